"""Switch off each rule of fitting/tuning.py in turn, on logs that the rules were not tuned on.

    python benchmarks/tuning.py --data FOLDER [--rules NAME ...]

Each line compares fits without one rule to fits with all, as means over the logs and the seeds.
Fits run on one thread each, and times are processor seconds.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from unittest.mock import patch

import labelled
import lifelike
import numpy as np
import scipy.sparse as sp

from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.fitting.outcome import apply_labeller
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.runtime import SerialRuntime

LOGS = ("playtime", "orders", "movielens", "journey")
# With these, a small log is treated as a large one is: it is about six times its first sample.
SAMPLED = {"sample_cells_per_column": 0, "most_held_out": 20_000}
SAMPLE_SHARE, NIGHTS = 1 / 6, 6
CASES = {
    "default": FitSettings(),
    "given": FitSettings(8, 8),
    "auto": FitSettings(max_clusters="auto"),
    "sampled": FitSettings(),
    "sampled given": FitSettings(8, 8),
    "sampled auto": FitSettings(max_clusters="auto"),
    "warm": FitSettings(max_clusters=16),
    "warm given": FitSettings(8, 8),
}
# Each rule, with the values that switch it off and the cases in which it acts.
RULES = {
    "budget_factor_for_given_size": ({"budget_factor_for_given_size": 1}, ["given"]),
    "doubtful_merge": ({"doubtful_merge": np.inf}, ["given", "sampled given", "warm given"]),
    "annealing_sweeps": ({"annealing_sweeps": 0}, ["given"]),
    "algorithm_1_size": ({"algorithm_1_size": 0}, ["given"]),
    "large_rise": ({"quick": replace(TUNING.quick, large_rise=0)}, ["sampled given"]),
    "few_clusters": ({"few_clusters": np.inf}, ["default"]),
    "first_moves": ({"first_moves": 1, "slow": np.inf}, ["default"]),
    "cells_to_settle": ({"cells_to_settle": 0}, ["default", "auto"]),
    "start_size": ({"start_size": 64}, ["default"]),
    "keeps_growing": ({"keeps_growing": np.inf}, ["default", "sampled"]),
    "moves_in_a_round": ({"moves_in_a_round": 1}, ["sampled given"]),
    "power_iterations": ({"power_iterations": 1}, ["default"]),
    "rough_tol": ({"rough_tol": TUNING.judging_tol}, ["default"]),
    "judging_iterations": ({"judging_iterations": 500}, ["given"]),
    "overshoot": ({"overshoot": 10**6}, ["auto"]),
    "fine_rise": ({"quick": replace(TUNING.quick, fine_rise=0)}, ["auto"]),
    "averaged_sweeps": ({"averaged_sweeps": 0}, ["auto"]),
    "few_merges": ({"few_merges": 1}, ["auto"]),
    "fine_tol_factor": ({"fine_tol_factor": 1}, ["auto"]),
    "large_move": ({"large_move": TUNING.quick.fine_moves[1]}, ["sampled", "sampled auto"]),
    "large_sample": ({"large_sample": 1}, ["sampled"]),
    "large_sample_if_fine": ({"large_sample_if_fine": TUNING.large_sample}, ["sampled auto"]),
    "rows_to_notice": ({"rows_to_notice": np.inf}, ["sampled", "sampled given"]),
    "clear_rise": ({"clear_rise": 0}, ["warm"]),
    "clear_nats": ({"clear_nats": 0}, ["warm"]),
    "nats_to_move_a_column": ({"nats_to_move_a_column": 0}, ["warm"]),
    "most_change_to_rest": ({"most_change_to_rest": 0}, ["warm"]),
    "rise_per_change": ({"rise_per_change": 0}, ["warm"]),
    "most_unchecked": ({"most_unchecked": 0}, ["warm"]),
    "gain_per_shortfall": ({"gain_per_shortfall": 0}, ["warm"]),
}


@cache
def training_and_test(folder, name):
    return lifelike.split(labelled.read_log(folder, name)[0])


def fit(cells, settings, **options):
    found = fit_matrix(from_scipy(cells), settings, SerialRuntime(), **options)
    parts = SerialRuntime().map_chunks("labels", apply_labeller, found.matrix, found.labeller)
    return found, np.concatenate([part.labels for part in parts])


def nights(train, settings):
    """Yield the log as it grows by 1% a night. Its smallest group of rows appears halfway."""
    _, labels = fit(train, replace(settings, seed=1000))
    cells = train.tocoo()
    night = np.random.default_rng(0).integers(NIGHTS - 100, NIGHTS, cells.nnz) + 1
    sizes = np.bincount(labels[cells.row])
    newcomers = labels[cells.row] == np.where(sizes, sizes, np.inf).argmin()
    night[newcomers] = np.maximum(night[newcomers], NIGHTS // 2)
    for number in range(NIGHTS + 1):
        so_far = night <= number
        yield sp.csr_matrix(
            (cells.data[so_far], (cells.row[so_far], cells.col[so_far])), cells.shape
        )


@cache
def first_night(folder, name, settings):
    first, *later = nights(training_and_test(folder, name)[0], settings)
    return fit(first, settings), later


def measure(folder, case, values, job):
    """Return the held-out score, the gain, the seconds, and the share of rows that move a night."""
    warnings.simplefilter("ignore")
    name, settings = job[0], replace(CASES[case], seed=job[1])
    (train, test), moved = training_and_test(folder, name), []
    if case.startswith("warm"):
        (found, rows), later = first_night(folder, name, settings)
    if case.startswith(("warm", "sampled")):
        values = values | SAMPLED | {"sample_cells": int(SAMPLE_SHARE * train.nnz)}
    with patch.dict(vars(TUNING), values):
        began = time.process_time()
        if case.startswith("warm"):
            for cells in later:
                before = rows
                found, rows = fit(cells, settings, start=found.model, unchecked=found.unchecked)
                pairs = sp.coo_matrix((1.0 * (before >= 0), (before + 1, rows + 1))).toarray()
                moved.append(1 - pairs.max(1).sum() / pairs.sum())
        else:
            found, rows = fit(train, settings)
        seconds = time.process_time() - began
    labels = rows.clip(0), found.model.column_labels.clip(0)
    return lifelike.held_out(train, test, *labels), found.gain, seconds, np.mean(moved or 0)


def change(with_rule, without):
    """Write the mean change in percent, with its standard error."""
    percent = 100 * (without / with_rule - 1)
    return f"{percent.mean():+.2f} ± {percent.std(ddof=1) / np.sqrt(len(percent)):.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=RULES)
    parser.add_argument("--logs", nargs="+", default=LOGS)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    jobs = list(product(arguments.logs, range(arguments.seeds)))
    print("| without | case | score, % | gain, % | time | rows moved |\n|" + "---|" * 6)
    with ProcessPoolExecutor(2) as pool:

        def run(case, values):
            return np.array(list(pool.map(partial(measure, arguments.data, case, values), jobs))).T

        run("given", {"algorithm_1_size": 0})  # This loads the kernels.
        with_all = cache(partial(run, values={}))
        for rule in arguments.rules:
            values, cases = RULES[rule]
            for case in cases:
                usual, off = with_all(case), run(case, values)
                slower = np.exp(np.log(off[2] / usual[2]).mean())
                moved = f"{usual[3].mean():.1%} to {off[3].mean():.1%}" if usual[3].any() else ""
                figures = change(usual[0], off[0]), change(usual[1], off[1]), f"{slower:.2f}", moved
                print(f"| {rule} | {case} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    main()
