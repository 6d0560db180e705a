"""What a user should be told about a finished fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.sizes import SizeRule
from dask_dclbm.model.identifiability import identifiability_warnings
from dask_dclbm.model.parameters import Model
from dask_dclbm.options.settings import HIGHEST_AUTO_CAP, FitSettings
from dask_dclbm.progress import Note, Progress

_SIDES = ("row", "column")
_NOT_CONVERGED = "The fit had not converged"
_WEIGHT_ADVICE = " If the weights are not plain counts, use --transform auto."


@dataclass(frozen=True)
class Findings:
    """Warnings limit the trust that a fit deserves. Notes are about what is usual."""

    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        model: Model,
        settings: FitSettings,
        rule: SizeRule,
        converged: bool,
        held_out: HeldOutScore,
    ) -> Findings:
        warnings = []
        if not converged:
            warnings.append(
                f"{_NOT_CONVERGED} after {settings.max_iter} iterations. Raise --max-iter."
            )
        # The criterion charges a fine fit more than it gains, however well that predicts.
        has_structure = model.criterion > 1e-3 or held_out.exceeds(3)
        could_have = settings.chooses_sizes or max(model.shape) > 1
        advice = _WEIGHT_ADVICE if settings.could_be_tempered else ""
        if could_have and not has_structure and not rule.is_fine(model.shape):
            warnings.append(
                "The data shows no structure: one cluster a side explains it as well as any "
                f"clusters that were found.{advice}"
            )
            return cls(tuple(warnings))
        if held_out.is_doubtful:
            warnings.append(
                "The clusters do not predict held-out events clearly better than popularity alone "
                f"({held_out.figure}), so they may be noise.{advice}"
            )
        for side, sizes in zip(_SIDES, (model.row_sizes, model.column_sizes), strict=True):
            if empty := np.count_nonzero(sizes < 0.5):
                warnings.append(
                    f"{empty} of the {len(sizes)} {side} clusters are empty. Ask for fewer."
                )
        return cls((*warnings, *identifiability_warnings(model)), _cap_note(model, settings, rule))

    @property
    def sentences(self) -> tuple[str, ...]:
        return self.warnings + self.notes

    def report(self, progress: Progress) -> None:
        for sentence in self.sentences:
            is_warning, unfinished = sentence in self.warnings, sentence.startswith(_NOT_CONVERGED)
            progress(Note(sentence, is_warning, "convergence" if unfinished else "fit"))


def _cap_note(model: Model, settings: FitSettings, rule: SizeRule) -> tuple[str, ...]:
    members = model.row_sizes.sum(), model.column_sizes.sum()
    capped = [at for at in rule.free_sides if rule.ceiling[at] == model.shape[at] < members[at] - 1]
    if not capped:
        return ()
    cap = rule.ceiling[capped[0]]
    reached = f"The fit has {cap:,} {' and '.join(_SIDES[side] for side in capped)} clusters"
    if settings.max_clusters != "auto":
        return (
            f"{reached}, which is the cap. That is usual for a real log; --max-clusters auto "
            "finds as many as the data supports.",
        )
    if cap < HIGHEST_AUTO_CAP:
        return (f"{reached}, the most that --max-clusters auto has room for in this memory.",)
    return (f"{reached}, the most that --max-clusters auto tries.",)
