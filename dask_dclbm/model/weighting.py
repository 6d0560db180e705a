"""How a log's weights become the evidence that the model is fitted to."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from dask_dclbm.chunks import Chunk, ChunkedMatrix, derive, token_of

# The kernels work in float32, so a smaller weight is taken as no event.
SMALLEST_WEIGHT = 1e-20
_CELLS_AT_ONCE = 2**16
_ROOTS = {0.5: "square", 0.25: "fourth"}
_DESCRIPTIONS = {
    "none": "The weights are taken as counts of independent events.",
    "binary": "Each pair counts once, whatever its weight.",
    "log1p": "Each weight x is replaced by log(1 + x).",
}


@dataclass(frozen=True)
class Weighting:
    """A function of each summed cell.

    With the transform "auto", a cell of weight x is *tempered* to `scale` × min(x, `cap`)^`power`.
    Under a half-life that is done as of the cell's newest event, and the outcome fades from then
    on. The other transforms have no parameters.
    """

    transform: str = "none"
    scale: float = 1.0
    cap: float | None = None
    power: float = 1.0

    @classmethod
    def tempered(cls, scale: float, cap: float | None = None, power: float = 1.0) -> Weighting:
        """Return the tempering with these parameters, or "none" if that would change nothing."""
        if (scale, cap, power) == (1, None, 1):
            return cls()
        return cls("auto", float(scale), None if cap is None else float(cap), float(power))

    @classmethod
    def of_summary(cls, summary: Mapping[str, Any]) -> Weighting:
        """Return the weighting of a result. Those of formats 1 and 2 only name a transform."""
        return cls(**summary.get("weighting") or {"transform": summary["settings"]["transform"]})

    def describe(self) -> str:
        """Return a sentence that says what is done to the weights."""
        if self.transform != "auto":
            return _DESCRIPTIONS[self.transform]
        if self.power == 0:
            return "The weights say little of taste, so each pair counts once, whatever its weight."
        steps = [f"capped at {_rounded(self.cap)}"] if self.cap else []
        steps += [f"replaced by their {_ROOTS[self.power]} root"] if self.power < 1 else []
        unit = f"a weight of {_rounded(self.scale ** (-1 / self.power))} counts as one event"
        if not steps:
            return f"The weights are rescaled, so that {unit}."
        return f"The weights are not plain counts, so they are {' and '.join(steps)}; {unit}."

    def applied_to(self, matrix: ChunkedMatrix) -> ChunkedMatrix:
        """Return the matrix whose chunks are weighted as they are loaded."""
        if self.transform == "none":
            return matrix
        return derive(matrix, self, token_of(asdict(self)))

    def __call__(self, chunk: Chunk) -> Chunk:
        """Return the weighted chunk. A tempered one keeps the log's own weights as `raw`."""
        weights, raw = self.of(chunk.weights, chunk.fades), None
        if self.transform == "auto":
            raw = chunk.weights
        return replace(chunk, weights=weights, fades=None, raw=raw)

    def of(self, weights: np.ndarray, fades: np.ndarray | None = None) -> np.ndarray:
        """Return the evidence (cells,) of summed weights. `fades` are as in `Chunk`."""
        if self.transform == "none":
            return weights
        if self.transform == "log1p":
            return np.log1p(weights, dtype=np.float64)
        if self.transform == "binary" or (self.power, self.scale, fades is None) == (0, 1, True):
            return (weights > 0).view(np.uint8)
        evidence = np.empty(len(weights), np.float32)
        for start in range(0, len(weights), _CELLS_AT_ONCE):
            some = slice(start, start + _CELLS_AT_ONCE)
            evidence[some] = self._tempered(weights[some], 1.0 if fades is None else fades[some])
        return evidence

    def shown(self, weights: np.ndarray) -> np.ndarray:
        """Return summed weights in the units of a result's degrees."""
        return weights if self.transform == "auto" else self.of(weights)

    def _tempered(self, weights: np.ndarray, fades: np.ndarray | float) -> np.ndarray:
        values = np.divide(weights, fades, dtype=np.float64)
        np.minimum(values, math.inf if self.cap is None else self.cap, out=values)
        values **= self.power
        values *= self.scale * fades
        # A cell still counts as an event, however little evidence it carries.
        return np.maximum(values, 2 * SMALLEST_WEIGHT) * (weights > 0)


AS_GIVEN = Weighting()


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e12 else f"{value:.3g}"
