"""What a user should be told about a finished fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dask_dclbm.errors import printable
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.sizes import LEAST_MEMBERS, SizeRule
from dask_dclbm.fitting.stages.context import Context
from dask_dclbm.fitting.stages.state import State
from dask_dclbm.model.identifiability import identifiability_warnings
from dask_dclbm.model.parameters import Model
from dask_dclbm.options.settings import HIGHEST_AUTO_CAP, FitSettings
from dask_dclbm.progress import Note

_SIDES = ("row", "column")
_WEIGHT_ADVICE = " If the weights are not plain counts, use --transform auto."


def findings(model: Model, state: State, context: Context) -> Iterator[Note]:
    """Yield warnings, which limit the trust that a fit deserves, and notes about what is usual."""
    settings, rule, run = context.settings, context.rule, state.best
    if state.fall:
        before, after = state.fall
        yield _warning(
            f"An iteration of EM lowered the gain from {before:,.1f} to {after:,.1f}, which is "
            "more than rounding explains. It was discarded, and the fit may be unfinished. If the "
            "weights span many orders of magnitude, try --transform log1p."
        )
    if not (run.has_converged(context.final_tol(model.shape)) or run.has_fallen):
        text = f"The fit had not converged after {settings.max_iter} iterations. Raise --max-iter."
        yield Note(text, warning=True, about="convergence")
    for side, features in zip(_SIDES, model.features, strict=True):
        if features and (idle := sorted(set(features.vocabulary.pins) - set(features.names))):
            yield _warning(
                f"No {side} that is pinned to '{printable(', '.join(idle), 200)}' has any events, "
                "so there is no cluster of that name yet."
            )
    advice = _WEIGHT_ADVICE if settings.could_use_auto else ""
    if _lacks_structure(model, state.held_out, settings, rule):
        yield _warning(
            "The data shows no structure: one cluster a side explains it as well as any "
            f"clusters that were found.{advice}"
        )
        return
    if state.held_out.is_doubtful:
        yield _warning(
            "The clusters do not predict held-out events clearly better than popularity alone "
            f"({state.held_out.figure}), so they may be noise.{advice}"
        )
    for side, sizes in zip(_SIDES, (model.row_sizes, model.column_sizes), strict=True):
        if empty := np.count_nonzero(sizes < LEAST_MEMBERS):
            yield _warning(f"{empty} of the {len(sizes)} {side} clusters are empty. Ask for fewer.")
    yield from map(_warning, identifiability_warnings(model))
    if cap_note := _cap_note(model, settings, rule):
        yield Note(cap_note, about="fit")


def _warning(text: str) -> Note:
    return Note(text, warning=True, about="fit")


def _lacks_structure(
    model: Model, score: HeldOutScore, settings: FitSettings, rule: SizeRule
) -> bool:
    # The penalty of a fine-grained fit exceeds its gain, however well it predicts.
    has_structure = model.criterion > 1e-3 or score.exceeds(3) or rule.is_fine_grained(model.shape)
    return (settings.chooses_sizes or max(model.shape) > 1) and not has_structure


def _cap_note(model: Model, settings: FitSettings, rule: SizeRule) -> str | None:
    members = model.row_sizes.sum(), model.column_sizes.sum()
    capped = [at for at in rule.free_sides if rule.ceiling[at] == model.shape[at] < members[at] - 1]
    if not capped:
        return None
    cap = rule.ceiling[capped[0]]
    reached = f"The fit has {cap:,} {' and '.join(_SIDES[side] for side in capped)} clusters"
    if settings.max_clusters != "auto":
        return (
            f"{reached}, which is the cap. That is usual for a real log; --max-clusters auto "
            "finds as many as the data supports."
        )
    if cap < HIGHEST_AUTO_CAP:
        return f"{reached}, the most that --max-clusters auto has room for in this memory."
    return f"{reached}, the most that --max-clusters auto tries."
