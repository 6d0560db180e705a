"""Prepare a matrix under its weighting: named, inherited from an earlier fit, or chosen here."""

from __future__ import annotations

from dataclasses import replace

from dask_dclbm.chunks import ChunkedMatrix
from dask_dclbm.fitting.prepare import Prepared, prepare
from dask_dclbm.fitting.weights.dispersion import Cells
from dask_dclbm.fitting.weights.judge import WeightJudge
from dask_dclbm.fitting.weights.sample import draw_weight_sample
from dask_dclbm.model.weighting import Weighting
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.progress import Note
from dask_dclbm.runtime import Runtime

# Fewer cells cannot tell noise from structure, so their weights are left as they are.
_FEWEST_CELLS = 100
# A warm start is warned if the dispersion of its evidence leaves this range. Too little evidence
# does less harm, and tempering itself errs on that side.
_LEAST_DISPERSION, _MOST_DISPERSION = 1 / 3, 1.8


def prepare_weighted(
    matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime, inherited: Weighting | None
) -> Prepared:
    """Do what `prepare` does, measure the dispersion for the search, and tell the user.

    The transform "auto" keeps an `inherited` weighting, and warns if that does not suit the data.
    """
    prepared = _weighted(matrix, settings, runtime, inherited)
    for warning in prepared.warnings:
        runtime.progress(warning)
    if settings.min_row_degree or settings.min_column_degree:
        totals = prepared.totals
        left_out = f"{totals.n_rows_left_out:,} row(s) and {totals.n_columns_left_out:,} column(s)"
        runtime.progress(Note(f"Left out {left_out} under the least degree; they get cluster -1."))
    return prepared


def _weighted(
    matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime, inherited: Weighting | None
) -> Prepared:
    is_auto = settings.transform == "auto"
    prepared = prepare(matrix, settings, runtime, inherited if is_auto else None)
    if settings.search == "none" or prepared.totals.nnz < _FEWEST_CELLS:
        return prepared
    if is_auto and inherited is None:
        return replace(_with_chosen_weighting(matrix, prepared, settings, runtime), dispersion=1.0)
    dispersion, heaviest = prepared.weight_range
    if dispersion < heaviest:
        sample = draw_weight_sample(prepared, settings.seed, runtime, first_chunks_only=True)
        if is_auto:
            dispersion = WeightJudge(sample, settings.seed).dispersion(of_counts=1.0)
            dispersion += sample.outlier_dispersion(dispersion)
        else:
            dispersion = Cells.of(sample.cells).dispersion(sample.cells.weights)
    warnings = (*prepared.warnings, *(_harm_warnings(dispersion) if is_auto else ()))
    return replace(prepared, dispersion=dispersion, warnings=warnings)


def _with_chosen_weighting(
    matrix: ChunkedMatrix, raw: Prepared, settings: FitSettings, runtime: Runtime
) -> Prepared:
    (lightest, heaviest), n_passes = raw.weight_range, raw.n_passes
    weighting = Weighting.tempered(1 / lightest)
    if lightest < heaviest:
        sample, n_passes = draw_weight_sample(raw, settings.seed, runtime), n_passes + 1
        weighting = WeightJudge(sample, settings.seed).choose(runtime)
    if weighting == raw.weighting:
        return replace(raw, n_passes=n_passes)
    runtime.progress(Note(f"{weighting.describe()} --transform none uses them as they are."))
    # After a filter, the degrees that are known are not those that the filter needs.
    known_degrees = raw.raw_column_degrees if raw.matrix is matrix else None
    tempered = prepare(matrix, settings, runtime, weighting, known_degrees)
    return replace(tempered, n_passes=n_passes + tempered.n_passes)


def _harm_warnings(dispersion: float) -> tuple[Note, ...]:
    if _LEAST_DISPERSION < dispersion < _MOST_DISPERSION:
        return ()
    if dispersion > 1:
        effect = f"{dispersion:,.1f} times too much evidence, so clusters form around noise"
    else:
        effect = f"{1 / dispersion:,.1f} times too little evidence, which hides clusters"
    text = (
        f"This warm start treats the weights as its earlier result did. That gives them {effect}. "
        "To have them judged afresh, use `dclbm run --cold` once, or fit without a warm start."
    )
    return (Note(text, warning=True, about="fit"),)
