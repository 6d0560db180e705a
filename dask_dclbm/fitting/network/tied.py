"""Fit a directed network with one label a node, starting from the fit with two."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from dask_dclbm.chunks import LoadedChunk
from dask_dclbm.errors import InputError
from dask_dclbm.fitting.diagnostics import Findings
from dask_dclbm.fitting.em import given_labels
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.network.directed import Network
from dask_dclbm.fitting.network.tied_em import TiedProblem
from dask_dclbm.fitting.network.tied_starts import Starts
from dask_dclbm.fitting.outcome import Fit, Labeller
from dask_dclbm.fitting.search.sizes import SizeRule, SizeTried
from dask_dclbm.fitting.settings import DEFAULT_CAP, HIGHEST_AUTO_CAP, FitSettings
from dask_dclbm.model.assignment import Assignment
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.tied_model import TiedModel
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
    # Held-out events choose no tied size, so `auto` goes on from the default cap by the criterion.
    is_auto = settings.max_clusters == "auto"
    capped = replace(settings, max_clusters=DEFAULT_CAP) if is_auto else settings
    untied = fit_matrix(
        network.matrix, capped, runtime, start=start, checkpoint=checkpoint, tell_findings=False
    )
    rule = SizeRule.of(settings, untied.totals, HIGHEST_AUTO_CAP).up_to_ceiling()
    cap = HIGHEST_AUTO_CAP if settings.max_clusters == "auto" else settings.max_clusters
    began = time.perf_counter()
    with one_thread():
        prepared = replace(network, matrix=untied.matrix)
        problem = TiedProblem(prepared, untied.model.column_degrees, settings, runtime)
        senders = runtime.map_chunks("tie", _posterior, untied.matrix, untied.labeller)
        sides = [problem.by_node(np.concatenate(senders)), untied.model.column_posterior]
        starts = Starts(problem, sides, start, settings)
        best, sizes = _choose_size(starts, max(untied.model.shape), cap, settings)
        ascent = problem.climb(best.column_posterior, settings.max_iter)
    model = _in_order(ascent.model)
    score = HeldOutScore(reason="Tied labels are fitted to all events.")
    findings = Findings.of(model, settings, rule, ascent.converged, score)
    findings.report(runtime.progress)
    return replace(
        untied,
        model=model,
        labeller=partial(_label_by_node, model, network.row_nodes),
        lower_bounds=tuple(gain + model.null_bound for gain in ascent.gains),
        converged=ascent.converged,
        n_passes=untied.n_passes + 1 + problem.n_passes,
        sizes=sizes,
        settings=settings,
        findings=findings,
        held_out=score,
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
    starts: Starts, first: int, cap: int, settings: FitSettings
) -> tuple[Model, tuple[SizeTried, ...]]:
    """Return the best start of the size `first`. For `auto`, change the size while it pays."""
    best = starts.best(first)
    if not settings.chooses_sizes:
        return best, ()
    tried = [SizeTried.of(best)]
    for sizes in (
        range(first + 1, min(cap, starts.n_linked) + 1),
        range(first - 1, 0, -1),
    ):
        for size in sizes:
            model = starts.best(size)
            tried.append(SizeTried.of(model))
            if model.criterion <= best.criterion:
                break
            best = model
    return best, tuple(sorted(tried, key=lambda size: size.n_row_clusters))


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
