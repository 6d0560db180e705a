"""A pass of the search, which draws every label of the nested log once, on all cores.

The floor is a loop that makes only the pass's accesses to memory: it reads each cell and the other
side's label, and writes a label for each member. EM is one iteration from the same labels.
"""

from functools import partial

import lifelike
import numba
import numpy as np
from measure import timed
from prediction import NESTED

from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.problems.dense import DenseProblem
from dask_dclbm.fitting.samples.rows import RowChoice, Sampling
from dask_dclbm.fitting.samples.search_sample import hold_search_sample
from dask_dclbm.fitting.search.moves import Move, Mover
from dask_dclbm.fitting.search.sweeps import Sweeper
from dask_dclbm.fitting.sizes import SizeRule
from dask_dclbm.runtime import connect
from dask_dclbm.runtime.pools import one_thread


@numba.njit(nogil=True)
def touch(indptr, indices, weights, others, labels):
    for row in range(len(labels)):
        total = np.uint32(0)
        for cell in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            total += others[np.uint64(indices[cell])] + weights[cell]
        labels[row] = total


def touch_part(task, sample):
    side, part, n_parts, others = task
    cells = sample.sides[side]
    chunk = cells.rows(cells.n_rows * part // n_parts, cells.n_rows * (part + 1) // n_parts)
    labels = np.empty(chunk.n_rows, np.uint16)
    touch(chunk.indptr, chunk.indices, chunk.weights.view(np.uint32), others, labels)


def floor(runtime, sample, labels):
    for side in (0, 1):
        tasks = [(side, part, runtime.slots, labels[1 - side]) for part in range(runtime.slots)]
        runtime.map("floor", touch_part, tasks, sample)


def main():
    train, _ = lifelike.split(lifelike.nested(**NESTED))
    print(f"{train.nnz:,} nonzeros\n")
    print("| K = L | pass s | floor s | floor ÷ pass | EM s | exact EM s |\n|" + "---|" * 6)
    with connect() as runtime, one_thread():
        matrix, degrees = from_scipy(train), np.asarray(train.sum(0)).ravel()
        problems = [DenseProblem(matrix, degrees, True, runtime, exact) for exact in (False, True)]
        sample = hold_search_sample(problems[0], RowChoice(Sampling(train.nnz, 1.0, 1.0, 0)))
        sweeper, random = Sweeper(runtime, sample), np.random.default_rng(0)
        partition = sweeper.counted(*(np.zeros(count) for count in train.shape), (1, 1))
        for size in (16, 64, 256):
            rule = SizeRule.exactly((size, size))
            partition = Mover(sweeper, rule, Move((size,))).moved(partition)
            ours = timed(partial(sweeper.swept, partition, 1, random), 5)
            least = timed(partial(floor, runtime, sample, partition.labels), 5)
            model = problems[0].iterate(
                sweeper.summary.model_of([partition]).without_empty_blocks()
            )
            em = " | ".join(f"{timed(partial(p.iterate, model), 2):.2f}" for p in problems)
            print(f"| {size} | {ours:.3f} | {least:.3f} | {least / ours:.0%} | {em} |", flush=True)


if __name__ == "__main__":
    main()
