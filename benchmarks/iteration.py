"""One whole iteration on all cores, against the same iteration in plain SciPy float64.

The floor is a loop that reads and writes each cell's row of both tables, and computes next to
nothing. The kernels can pass it where certain posteriors spare them those accesses.
"""

import argparse
from functools import partial

import numba
import numpy as np
from measure import timed
from scipy.special import softmax

from dask_dclbm.chunks import from_scipy
from dask_dclbm.compiling.intrinsics import AHEAD
from dask_dclbm.fitting.problems.base import given_labels
from dask_dclbm.fitting.problems.dense import DenseProblem
from dask_dclbm.model.kernels import vectors as v
from dask_dclbm.model.kernels.padding import lanes_for, new_table
from dask_dclbm.runtime import connect
from dask_dclbm.runtime.pools import one_thread
from dask_dclbm.simulation import PlantedLog


def plain_iteration(cells, degrees, model):
    """Return the block sums after both E steps, from the same parameters."""
    (d, e), r, mu = degrees, model.column_posterior.astype(np.float64), model.mu
    rows = (cells @ r) @ np.log(mu).T - np.outer(d, mu @ (e @ r) / d.sum()) + np.log(model.pi)
    q = softmax(rows, axis=1)
    b = cells.T @ q
    columns = b @ np.log(mu) - np.outer(e, (d @ q) @ mu / d.sum()) + np.log(model.rho)
    return b.T @ softmax(columns, axis=1)


@numba.njit(nogil=True)
def touch(indices, table, sums, lanes):
    width = np.uint64(table.shape[1])
    for cell in range(len(indices) - AHEAD):
        at, soon = np.uint64(indices[cell]) * width, np.uint64(indices[cell + AHEAD]) * width
        v.prefetch(table, soon, lanes)
        v.prefetch(sums, soon, lanes)
        v.store(sums, at, v.add(v.load(sums, at, lanes), v.load(table, at, lanes)))


def touch_chunk(sums, loaded, table):
    sums = new_table(*table.shape) if sums is None else sums
    touch(loaded.chunk.indices, table, sums, lanes_for(table.shape[1]))
    return sums


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = parser.parse_args().rows
    planted = PlantedLog(rows, rows // 10, 16, 16, 21 * rows).draw()
    cells = planted.matrix.astype(np.float64)
    degrees = [np.asarray(cells.sum(axis)).ravel() for axis in (1, 0)]
    print(f"{cells.nnz:,} nonzeros\n")
    print("| K = L | SciPy s | ours s | ratio | M nonzeros/s | floor ÷ ours |\n|" + "---|" * 6)
    with connect() as runtime:
        problem = DenseProblem(
            from_scipy(planted.matrix.astype(np.uint8)), degrees[1], True, runtime
        )
        for size in (4, 16, 64):
            z, w = (
                (labels + 16 * np.arange(len(labels))) % size
                for labels in (planted.row_labels, planted.column_labels)
            )
            model = problem.from_labels(partial(given_labels, z), w, (size, size))
            expected = plain_iteration(cells, degrees, model)
            # At 64 the clusters are near copies, among which float32 shares out a busy column
            # a little differently. So the measure is the share of all events that moved.
            moved = np.abs(problem.iterate(model).blocks - expected).sum() / expected.sum()
            assert moved < 1e-3, moved
            plain = timed(partial(plain_iteration, cells, degrees, model), 2)
            table = new_table(cells.shape[1], size)
            table += 1
            floor = partial(
                runtime.fold, "floor", touch_chunk, lambda a, _: a, problem.matrix, table
            )
            with one_thread():
                ours, least = timed(partial(problem.iterate, model), 5), timed(floor, 5)
            speed = f"{plain / ours:.1f} | {cells.nnz / ours / 1e6:.0f} | {least / ours:.0%}"
            print(f"| {size} | {plain:.2f} | {ours:.3f} | {speed} |", flush=True)


if __name__ == "__main__":
    main()
