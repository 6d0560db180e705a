"""Fit a directed network with one label a node, starting from the fit with two."""

from __future__ import annotations

import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from dask_dclbm import files
from dask_dclbm.chunks import LoadedChunk
from dask_dclbm.errors import InputError
from dask_dclbm.fitting.diagnostics import Findings
from dask_dclbm.fitting.em import Ascent, given_labels
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.network.directed import Network
from dask_dclbm.fitting.network.tied_em import TiedProblem
from dask_dclbm.fitting.network.tied_shards import ShardedTiedProblem, packed_starts
from dask_dclbm.fitting.network.tied_starts import Starts
from dask_dclbm.fitting.outcome import Fit, Labeller, assigned_by
from dask_dclbm.fitting.planning import shard_folder
from dask_dclbm.fitting.search.checkpoint import Checkpoint
from dask_dclbm.fitting.search.state import State
from dask_dclbm.fitting.sizes import SizeRule, SizeTried, best_of_each_size
from dask_dclbm.model.parameters import Model, ranks
from dask_dclbm.model.posteriors import PackedPosterior, Posterior, whole
from dask_dclbm.model.steps.assignment import Assignment
from dask_dclbm.model.tied_model import TiedModel
from dask_dclbm.model.weighting import AS_GIVEN, Weighting
from dask_dclbm.options.settings import DEFAULT_CAP, HIGHEST_AUTO_CAP, FitSettings
from dask_dclbm.runtime import Runtime
from dask_dclbm.runtime.pools import one_thread

_NO_SCORE = HeldOutScore(reason="Tied labels are fitted to all events.")


def fit_tied(
    network: Network,
    settings: FitSettings,
    runtime: Runtime,
    *,
    start: Model | None = None,
    weighting: Weighting = AS_GIVEN,
    checkpoint: str | None = None,
    unchecked: float | None = None,
) -> Fit:
    """Fit with each node's sender and receiver cluster held equal.

    `start`, `weighting`, `checkpoint` and `unchecked` are as for `fit_matrix`.
    """
    settings = _one_size(settings)
    # Held-out events choose no tied size, so `auto` goes on from the default cap by the criterion.
    is_auto = settings.max_clusters == "auto"
    capped = replace(settings, max_clusters=DEFAULT_CAP) if is_auto else settings
    untied = fit_matrix(
        network.matrix,
        capped,
        runtime,
        start=start,
        weighting=weighting,
        checkpoint=checkpoint,
        unchecked=unchecked,
        tied_next=True,
    )
    rule = SizeRule.of(settings, untied.totals, HIGHEST_AUTO_CAP).up_to_ceiling()
    began, network = time.perf_counter(), replace(network, matrix=untied.matrix)
    saved = Checkpoint.of(
        checkpoint and files.join(checkpoint, "tied"),
        start,
        untied.matrix.token,
        settings,
        untied.gain,
    )
    problem: TiedProblem | ShardedTiedProblem
    with one_thread(), ExitStack() as stack:
        received = untied.model.column_degrees
        if isinstance(untied.model.column_posterior, PackedPosterior):
            folder = stack.enter_context(shard_folder(checkpoint, (), runtime))
            problem = ShardedTiedProblem(network, received, settings, runtime, folder)
            begin = partial(_best_packed_start, problem)
        else:
            problem = TiedProblem(network, received, settings, runtime)
            begin = partial(_best_start, problem)
        state = saved.load() if saved else None
        if state is None:
            best, sizes = begin(network, untied, start, settings, runtime)
            state = State(Ascent(best, (best.gain,)), _NO_SCORE, sizes=sizes)
        while not state.best.converged and len(state.best.gains) < settings.max_iter:
            if saved:
                saved.offer(state)
            state = replace(state, best=state.best.advanced(problem, problem.tol))
    ascent, model = state.best, _in_order(problem.tied(state.best.model))
    findings = Findings.of(model, settings, rule, ascent.converged, _NO_SCORE)
    findings.report(runtime.progress)
    return replace(
        untied,
        model=model,
        labeller=partial(
            _label_by_node,
            model.column_posterior,
            model.column_labels.astype(np.int16),
            network.row_nodes,
        ),
        lower_bounds=tuple(gain + model.null_bound for gain in ascent.gains),
        converged=ascent.converged,
        n_passes=untied.n_passes + problem.n_passes,
        sizes=state.sizes,
        settings=settings,
        findings=findings,
        held_out=_NO_SCORE,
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


def _cap(settings: FitSettings) -> int:
    return HIGHEST_AUTO_CAP if settings.max_clusters == "auto" else settings.max_clusters


def _best_start(
    problem: TiedProblem,
    network: Network,
    untied: Fit,
    earlier: Model | None,
    settings: FitSettings,
    runtime: Runtime,
) -> tuple[Model, tuple[SizeTried, ...]]:
    """Return the best start of the untied fit's size. For `auto`, change the size while it pays."""
    senders = runtime.map_chunks("tie", _posterior, untied.matrix, untied.labeller)
    problem.n_passes += 1
    sides = [network.by_node(np.concatenate(senders)), whole(untied.model.column_posterior)]
    starts, first = Starts(problem, sides, earlier, settings), max(untied.model.shape)
    best = starts.best(first)
    if not settings.chooses_sizes:
        return best, ()
    tried = [SizeTried.of(best)]
    for sizes in (
        range(first + 1, min(_cap(settings), starts.n_linked) + 1),
        range(first - 1, 0, -1),
    ):
        for size in sizes:
            model = starts.best(size)
            tried.append(SizeTried.of(model))
            if model.criterion <= best.criterion:
                break
            best = model
    return best, tuple(sorted(tried, key=lambda size: size.n_row_clusters))


def _best_packed_start(
    problem: ShardedTiedProblem,
    network: Network,
    untied: Fit,
    earlier: Model | None,
    settings: FitSettings,
    runtime: Runtime,
) -> tuple[Model, tuple[SizeTried, ...]]:
    """Return the best start. For `auto`, each has a size of its own."""
    parts = runtime.map_chunks("tie", _labels, untied.matrix, untied.labeller)
    problem.n_passes += 1
    senders = network.by_node(np.concatenate(parts))
    size = None if settings.chooses_sizes else untied.model.shape[0]
    models = map(problem.trial, packed_starts(senders, untied.model, earlier, size, _cap(settings)))
    best = next(models)
    tried = [SizeTried.of(best)]
    for model in models:
        tried.append(SizeTried.of(model))
        best = max(best, model, key=lambda one: one.criterion)
    return best, () if size else best_of_each_size(tried)


def _in_order(model: TiedModel) -> Model:
    """Number the clusters from the most events to the least, alike on both sides."""
    order = ranks(-model.blocks.sum(0) - model.blocks.sum(1))
    return model.regrouped(order, order)


def _posterior(loaded: LoadedChunk, labeller: Labeller) -> np.ndarray:
    return labeller(loaded).posterior


def _labels(loaded: LoadedChunk, labeller: Labeller) -> np.ndarray:
    return labeller(loaded).labels


def _label_by_node(
    posterior: Posterior,
    labels: np.ndarray,
    row_nodes: np.ndarray,
    loaded: LoadedChunk,
    former: np.ndarray | None = None,
) -> Assignment:
    nodes = given_labels(row_nodes, loaded)
    own = whole(posterior, nodes)
    return assigned_by(
        own, labels[nodes].astype(np.int32), loaded.chunk.untempered.row_degrees(), former
    )
