"""The loop of variational EM, which is the paper's Algorithm 1."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

from dask_dclbm.model.parameters import Model

# Float32 sums leave this much noise in the gain, for each nat of entropy.
_NOISE = 1e-8


class Iteration(Protocol):
    """One iteration of EM on some matrix."""

    def iterate(self, model: Model) -> Model:
        """Take the E step of both sides, and the M step."""

    def rounding(self, model: Model) -> float:
        """Return the nats by which rounding alone may lower the gain in an iteration."""


@dataclass(frozen=True)
class EMRun:
    """A run of EM so far.

    Attributes
    ----------
    model : the best that the run has reached
    gains : after each iteration. If the bound fell, the last is that of the discarded model
    at_rest : whether a further iteration is known to add nothing
    """

    model: Model
    gains: tuple[float, ...] = ()
    at_rest: bool = False

    @classmethod
    def after_m_step(cls, model: Model) -> EMRun:
        """Begin with a model whose gain is already a bound for the matrix."""
        return cls(model, (model.gain,))

    @property
    def has_fallen(self) -> bool:
        """Whether the last iteration lowered the bound by more than rounding explains."""
        return len(self.gains) > 1 and not self.gains[-1] >= self.gains[-2]  # NaN is a fall too.

    def has_converged(self, tol: float) -> bool:
        """Tell whether the last iteration raised the gain by at most the share `tol` of it."""
        if self.at_rest or len(self.gains) < 2:
            return self.at_rest
        noise = _NOISE * (self.model.row_entropy + self.model.column_entropy) if tol else 0.0
        return bool(0 <= self.gains[-1] - self.gains[-2] <= tol * abs(self.gains[-1]) + noise)

    def is_over(self, tol: float, max_iter: int) -> bool:
        return self.has_converged(tol) or self.has_fallen or len(self.gains) >= max_iter


def run_em(problem: Iteration, run: EMRun, tol: float, max_iter: int) -> EMRun:
    """Iterate until the run converges, its bound falls, or it has `max_iter` gains."""
    while not run.is_over(tol, max_iter):
        model = problem.iterate(run.model)
        if not run.gains or model.gain >= run.gains[-1]:
            run = EMRun(model, (*run.gains, model.gain))
        elif run.gains[-1] - model.gain <= problem.rounding(run.model):
            run = replace(run, at_rest=True)
        else:
            run = replace(run, gains=(*run.gains, model.gain))
    return run
