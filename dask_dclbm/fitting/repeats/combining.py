"""The course of a fit that begins from the consensus of its repeats."""

from __future__ import annotations

from functools import partial, reduce
from operator import add

import numpy as np

from dask_dclbm.chunks import LoadedChunk
from dask_dclbm.fitting.em import EMRun
from dask_dclbm.fitting.held_out import HeldOutScore, uniform_by_row
from dask_dclbm.fitting.repeats.searching import Repeater
from dask_dclbm.fitting.search.courses import search_of
from dask_dclbm.fitting.stages.course import Course
from dask_dclbm.fitting.stages.iterating import Iterate
from dask_dclbm.fitting.stages.state import State
from dask_dclbm.model.partition import ROWS
from dask_dclbm.model.repeats.consensus import Consensus, VoteSample
from dask_dclbm.model.repeats.repeat import Repeat
from dask_dclbm.model.repeats.voting import RowVoter


def consensus_course(repeater: Repeater, found: list[tuple[Repeat, State]]) -> Course:
    """Return the course from the repeats that were `found` to a finished fit."""
    context, begin = repeater.context, partial(_first_state, repeater, found)
    if repeater.tying:
        return Course(begin, [repeater.tying.iterating(context.final_tol)])
    search = search_of(context, repeater.plan, repeater.checkpoint)
    stages = search.after_consensus(repeater.sampling())
    return Course(begin, [*stages, Iterate.finishing(context, drops_empty=True)])


def _first_state(repeater: Repeater, found: list[tuple[Repeat, State]]) -> State:
    problem, tying = repeater.context.problem, repeater.tying
    repeats, states = [repeat for repeat, _ in found], [state for _, state in found]
    runtime, seed = problem.runtime, repeater.context.settings.seed
    consensus = Consensus(repeats, problem.is_sharded, runtime.map_in_driver)
    degrees = problem.column_degrees
    if tying:  # A node that only sends has a cluster too.
        degrees = degrees + degrees.mean()
    columns = VoteSample.of_columns(repeats, degrees, seed)
    if tying:
        model = tying.problem.from_posterior(consensus.nodes(columns))
    else:
        job = RowVoter(repeats), seed
        rows = reduce(add, runtime.map_chunks("consensus", _sample_rows, problem.matrix, job))
        problem.n_passes += 1
        model = consensus.model(rows, columns, degrees)
    state = State(
        EMRun(model),
        _mean_score([state.held_out for state in states]),
        n_passes=sum(state.n_passes for state in states),
        settled=all(state.settled for state in states),
    )
    return state.having_tried(size for state in states for size in state.sizes)


def _sample_rows(loaded: LoadedChunk, job: tuple[RowVoter, int]) -> VoteSample:
    (voter, seed), chunk = job, loaded.chunk
    uniform = uniform_by_row(loaded, [seed, 3])
    return VoteSample.of(voter.repeats, ROWS, voter(chunk), chunk.row_degrees(), uniform)


def _mean_score(scores: list[HeldOutScore]) -> HeldOutScore:
    """Return the score of a mean repeat. The consensus has seen all cells, so it has none."""
    figures = [
        (one.score, one.standard_error, one.n_cells) for one in scores if one.score is not None
    ]
    if not figures:
        return scores[0]
    score, standard_error, n_cells = np.mean(np.array(figures), axis=0).tolist()
    return HeldOutScore(score, standard_error, round(n_cells))
