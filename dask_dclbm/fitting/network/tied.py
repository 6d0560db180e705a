"""Fit a directed network with one label a node, starting from the fit with two."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from dask_dclbm.chunks import LoadedChunk
from dask_dclbm.errors import InputError
from dask_dclbm.fitting.diagnostics import warnings_of
from dask_dclbm.fitting.em import given_labels
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.fitting.network.directed import Network
from dask_dclbm.fitting.network.tied_em import TiedAscent, TiedProblem
from dask_dclbm.fitting.network.tied_starts import Starts
from dask_dclbm.fitting.outcome import Fit, Labeller, SizeTried
from dask_dclbm.fitting.settings import FitSettings
from dask_dclbm.model.assignment import Assignment
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.tied import TiedModel
from dask_dclbm.progress import Note, Step
from dask_dclbm.runtime import Runtime
from dask_dclbm.runtime.pools import one_thread


def fit_tied(
    network: Network,
    settings: FitSettings,
    runtime: Runtime,
    *,
    start: Model | None = None,
    checkpoint: str | None = None,
) -> Fit:
    """Fit with each node's sender and receiver cluster held equal.

    `start` and `checkpoint` are as for `fit_matrix`; the checkpoint covers the untied fit.
    """
    settings = _one_size(settings)
    with _warnings_held_back(runtime):
        untied = fit_matrix(network.matrix, settings, runtime, start=start, checkpoint=checkpoint)
    began = time.perf_counter()
    with one_thread():
        prepared = replace(network, matrix=untied.matrix)
        problem = TiedProblem(prepared, untied.model.column_degrees, settings, runtime)
        senders = runtime.map_chunks("tie", _posterior, untied.matrix, untied.labeller)
        sides = [problem.by_node(np.concatenate(senders)), untied.model.column_posterior]
        starts = Starts(problem, sides, start, settings)
        best, sizes = _choose_size(starts, max(untied.model.shape), settings)
        ascent = problem.climb(best.column_posterior, settings.max_iter)
    model = _in_order(ascent.model)
    warnings = _warnings(untied, replace(ascent, model=model))
    for warning in warnings:
        runtime.progress(Note(warning, warning=True))
    return replace(
        untied,
        model=model,
        labeller=partial(_label_by_node, model, network.row_nodes),
        lower_bounds=tuple(gain + model.null_bound for gain in ascent.gains),
        converged=ascent.converged,
        n_passes=untied.n_passes + 1 + problem.n_passes,
        sizes=sizes,
        warnings=warnings,
        timings={**untied.timings, "tie": time.perf_counter() - began},
    )


def _one_size(settings: FitSettings) -> FitSettings:
    given = {size for size in settings.sizes if size != "auto"}
    if len(given) > 1:
        raise InputError(
            "Tied labels need as many sender as receiver clusters, but -k is {} and -l is {}. "
            "Give the same number for both.".format(*settings.sizes)
        )
    size = next(iter(given), settings.n_row_clusters)
    return replace(settings, n_row_clusters=size, n_column_clusters=size)


def _choose_size(
    starts: Starts, first: int, settings: FitSettings
) -> tuple[Model, tuple[SizeTried, ...]]:
    """Return the best start of the size `first`. For `auto`, change the size while it pays."""
    best = starts.best(first)
    if not settings.chooses_sizes:
        return best, ()
    tried = [SizeTried.of(best)]
    for sizes in (
        range(first + 1, min(settings.max_clusters, starts.n_linked) + 1),
        range(first - 1, 0, -1),
    ):
        for size in sizes:
            model = starts.best(size)
            tried.append(SizeTried.of(model))
            if model.criterion <= best.criterion:
                break
            best = model
    return best, tuple(sorted(tried, key=lambda size: size.n_row_clusters))


def _warnings(untied: Fit, ascent: TiedAscent) -> tuple[str, ...]:
    """Keep the untied fit's warnings about the data, and replace those about its model."""
    stale = warnings_of(untied.model, untied.settings, untied.converged)
    about_data = (warning for warning in untied.warnings if warning not in stale)
    return (*about_data, *warnings_of(ascent.model, untied.settings, ascent.converged))


@contextmanager
def _warnings_held_back(runtime: Runtime) -> Iterator[None]:
    progress = runtime.progress

    def all_but_warnings(event: Step | Note) -> None:
        if not (isinstance(event, Note) and event.warning):
            progress(event)

    runtime.progress = all_but_warnings
    try:
        yield
    finally:
        runtime.progress = progress


def _in_order(model: TiedModel) -> TiedModel:
    """Number the clusters from the most events to the least, alike on both sides."""
    events = model.blocks.sum(0) + model.blocks.sum(1)
    order = np.eye(len(events))[:, np.argsort(-events, kind="stable")]
    return cast(TiedModel, model.regrouped(order, order))


def _posterior(loaded: LoadedChunk, labeller: Labeller) -> np.ndarray:
    return labeller(loaded).posterior


def _label_by_node(model: TiedModel, row_nodes: np.ndarray, loaded: LoadedChunk) -> Assignment:
    nodes = given_labels(row_nodes, loaded)
    posterior = model.column_posterior[nodes]
    labels = np.where(model.linked[nodes], posterior.argmax(1), -1).astype(np.int32)
    return Assignment(labels, posterior.max(1), loaded.chunk.row_degrees(), posterior)
