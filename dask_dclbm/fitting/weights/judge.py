"""Choose the scale, the cap and the power of `--transform auto`, from a sample of the cells."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from dask_dclbm.fitting.held_out import CAP_QUANTILE
from dask_dclbm.fitting.weights.dispersion import Cells, unfitted_dispersion
from dask_dclbm.fitting.weights.sample import WeightSample
from dask_dclbm.fitting.weights.trial import Trial
from dask_dclbm.model.partition import Partition
from dask_dclbm.model.weighting import Weighting
from dask_dclbm.runtime import Runtime

# Weights behave as counts if their dispersion is within this factor of that of Poisson counts.
_COUNT_TOLERANCE = 1.3
_POWERS, _STARTING_POWER = (1, 0.5, 0.25, 0), 0.5
# A higher power keeps more of the data, so it wins if its score is within this share of the best.
_CLOSE_ENOUGH = 0.03
# The sample shows clusters if they score this many standard errors. If not, the power is the
# highest at which a mean cell is still worth this many independent events.
_STANDARD_ERRORS, _LEAST_EVENTS_A_CELL = 3, 0.5
# A rough fit of a well-filled sample explains more than a fit of the log will, so the dispersion
# that it leaves is raised by this factor.
_ROUGH_FIT_MARGIN = 1.3
# One heavy cell can pull a member with few others into a cluster of noise. So where a mean member
# has fewer cells than this, the evidence is lowered in proportion, by at most this factor.
_FEW_CELLS, _LARGEST_MARGIN = 15, 1.35


class WeightJudge:
    """Measures the weights of one sample, with no more fitting than each question needs."""

    def __init__(self, sample: WeightSample, seed: int) -> None:
        self._sample, self._seed, self._chunk = sample, seed, sample.cells
        self._cells, weights, fades = Cells.of(self._chunk), self._chunk.weights, self._chunk.fades
        self._unfaded = weights if fades is None else weights / fades
        self._mean_fade = 1.0 if fades is None else float(np.average(fades, weights=weights))

    def dispersion(self, of_counts: float) -> float:
        """Return the weights' dispersion. Clusters are fitted only if it exceeds `of_counts`."""
        dispersion = self._cells.dispersion(self._chunk.weights)
        if dispersion > _COUNT_TOLERANCE * of_counts:
            return self._dispersion_around(self._start)
        return dispersion

    def choose(self, runtime: Runtime) -> Weighting:
        """Return the weighting under which a unit of evidence is as noisy as one Poisson event."""
        lightest = float(self._unfaded.min())
        of_counts = lightest * self._mean_fade
        dispersion, candidates = self.dispersion(of_counts), list(map(self._capped, _POWERS))
        if self._sample.outlier_dispersion(dispersion) > (_COUNT_TOLERANCE - 1) * dispersion:
            return self._scaled(*self._best(candidates, runtime))
        units = [unit for unit in (lightest, 1.0) if self._are_multiples_of(unit)]
        rescaled = Weighting.tempered(1 / dispersion)
        if counts := _as_counts(units, dispersion):
            return counts
        if dispersion <= _COUNT_TOLERANCE * of_counts:
            return rescaled
        # Whole numbers may be counts whose clusters the rough fit has missed. A cap distorts those.
        best, partition = self._best([rescaled, *candidates] if units else candidates, runtime)
        if units and best.power == 1:
            finer = self._trial.doubled(partition, rescaled)
            counts = _as_counts(units, self._dispersion_around(finer))
        return counts or self._scaled(best, partition)

    def _best(self, candidates: list[Weighting], runtime: Runtime) -> tuple[Weighting, Partition]:
        """Return the first candidate that predicts held-out cells about as well as any."""
        outcomes = runtime.map_in_driver(partial(self._trial.refit, self._start), candidates)
        top = max(outcomes, key=lambda outcome: outcome.score)
        shows_clusters = top.score > _STANDARD_ERRORS * top.standard_error
        for candidate, outcome in zip(candidates, outcomes, strict=True):
            if shows_clusters:
                serves = outcome.score >= (1 - _CLOSE_ENOUGH) * top.score
            else:
                weights = candidate(self._chunk).weights
                least = _LEAST_EVENTS_A_CELL * self._cells.dispersion(weights)
                serves = np.mean(candidate.of(self._unfaded)) * self._mean_fade >= least
            if serves:
                break
        return candidate, outcome.partition

    def _scaled(self, weighting: Weighting, partition: Partition) -> Weighting:
        """Return the weighting with the scale that removes the unit of its weights."""
        if weighting.power == 0 and self._chunk.fades is None:
            return weighting
        weights = weighting(self._chunk).weights
        dispersion = _ROUGH_FIT_MARGIN * self._cells.dispersion(
            weights, self._trial.labels(partition)
        )
        margin = np.clip(_FEW_CELLS * self._sample.members_per_cell, 1, _LARGEST_MARGIN)
        dispersion = margin * min(dispersion, unfitted_dispersion(weights))
        return Weighting.tempered(weighting.scale / dispersion, weighting.cap, weighting.power)

    def _dispersion_around(self, partition: Partition) -> float:
        return self._cells.dispersion(self._chunk.weights, self._trial.labels(partition))

    def _are_multiples_of(self, unit: float) -> bool:
        counts = self._chunk.weights / unit
        return np.allclose(counts, counts.round(), rtol=1e-6, atol=0)

    def _capped(self, power: float) -> Weighting:
        return Weighting.tempered(self._cap**-power, self._cap if power else None, power)

    @cached_property
    def _cap(self) -> float:
        return float(np.quantile(self._unfaded, CAP_QUANTILE, method="lower"))

    @cached_property
    def _trial(self) -> Trial:
        return Trial(self._chunk, self._cells, self._capped(1), self._seed)

    @cached_property
    def _start(self) -> Partition:
        return self._trial.start(self._capped(_STARTING_POWER))


def _as_counts(units: list[float], dispersion: float) -> Weighting | None:
    """Return the weighting that counts one of the `units`, if the dispersion is that of counts."""
    for unit in units:
        if 1 / _COUNT_TOLERANCE <= dispersion / unit <= _COUNT_TOLERANCE:
            return Weighting.tempered(1 / unit)
    return None
