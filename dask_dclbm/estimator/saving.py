"""Save an estimator's fit as a result folder."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_dclbm import files
from dask_dclbm.chunks import ChunkedMatrix
from dask_dclbm.errors import InputError
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.outcome import Fit, RowStepLabeller
from dask_dclbm.fitting.prepare import prepare
from dask_dclbm.fitting.sizes import SizeTried
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.repeats.repeat import Repeats
from dask_dclbm.model.weighting import Weighting
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.progress import Note
from dask_dclbm.public_result import Result, load_result
from dask_dclbm.readers.fields.conventions import Conventions
from dask_dclbm.results import StoredResult
from dask_dclbm.results.format.levels import Trees
from dask_dclbm.results.writing.publishing import write_result
from dask_dclbm.runtime import Runtime
from dask_dclbm.store.format.result_records import begin_result, find_store

_NO_SCORE = {"reason": "The saved fit did not record one."}


def fit_of(
    matrix: ChunkedMatrix,
    model: Model,
    repeats: Repeats | None,
    summary: Mapping[str, Any],
    runtime: Runtime,
) -> Fit:
    """Join a model to the matrix that it was fitted to. `summary` has a result's keys."""
    settings = FitSettings(**summary["settings"])
    weighting = Weighting.of_summary(summary)
    prepared = prepare(matrix, settings, runtime, weighting) if matrix.nnz else None
    same = prepared and prepared.column_degrees.shape == model.column_degrees.shape
    if same and any(matrix.features.vocabularies):
        same = list(matrix.features.vocabularies) == model.vocabularies
    if not (prepared and same and np.allclose(prepared.column_degrees, model.column_degrees)):
        raise InputError(
            "X is not the matrix that the estimator was fitted to: its columns have other totals, "
            "or a table of its members has changed. Give that matrix, or fit again first."
        )
    model = model.untied()  # The estimator labels rows by their own events alone.
    return Fit(
        model,
        settings,
        replace(prepared, warnings=()),
        labeller=RowStepLabeller.of(model),
        lower_bounds=tuple(summary["lower_bounds"]),
        converged=summary["converged"],
        n_passes=summary["n_passes"],
        held_out=HeldOutScore(**summary.get("held_out", _NO_SCORE)),
        findings=tuple(map(Note, summary["warnings"])),
        sizes=tuple(SizeTried(**size) for size in summary["sizes_tried"]),
        timings=summary["timings"],
        repeats=repeats,
    )


def save_fit(
    fit: Fit,
    trees: Trees,
    path: files.PathLike,
    runtime: Runtime,
    extra: dict[str, Any],
    report: bool,
    stores: Sequence[str],
    **options: Any,
) -> Result:
    """Write the result as `dclbm fit` would. `options` are those of `write_result`.

    `stores` are the places where the store that was fitted may be.
    """
    complete = begin_result(files.absolute(path), find_store(stores, runtime.progress))

    def finish(draft: StoredResult) -> dict[str, Any]:
        if report:
            from dask_dclbm.report import write_report  # Fitting alone does not need Jinja.

            write_report(draft)
        return complete(draft.summary)

    fields = Conventions().describe()
    extra = {"method": "dclbm", "directed": False, "tie_labels": False, "fields": fields} | extra
    write_result(fit, path, runtime, trees=trees, extra=extra, finish=finish, **options)
    return load_result(path)
