"""What `--repeats 8` gains, whether `stability` comes true, and what both cost.

    python benchmarks/repeats.py agreement --data FOLDER [--size auto]
    python benchmarks/repeats.py planted
    python benchmarks/repeats.py speed --data FOLDER [--size auto] [--logs cards]

Real logs are fitted with binary weights, on four fifths of their cells. benchmarks/scale.py takes
`--repeats` to compare the peak memory with the plan.
"""

import argparse
import tempfile
import time
import warnings
from itertools import combinations
from pathlib import Path

import labelled
import lifelike
import numpy as np
from distributed import Client
from prediction import SMALL_LOGS
from sklearn.metrics import adjusted_rand_score

from dask_dclbm import DCLBM, FitWarning
from dask_dclbm.simulation import PlantedLog

REPEATS, FRESH_FITS, CONSENSUSES, CUT = 8, 8, 3, 8


def logs(arguments):
    for name in arguments.logs:
        yield name, *lifelike.split(labelled.read_log(arguments.data, name)[0])


def timed_fit(matrix, size, seed, n_repeats=1):
    start = time.perf_counter()
    model = DCLBM(size, size, random_state=seed, n_repeats=n_repeats).fit(matrix)
    return model, time.perf_counter() - start


def mean_agreement(models):
    pairs = combinations([model.row_labels_ for model in models], 2)
    return np.mean([adjusted_rand_score(*pair) for pair in pairs])


def by_thirds(table, fresh_labels):
    """Return (3, 2) the stated stability and the share that stays, in each third of the members."""
    labels, stated = table["cluster"].to_numpy(), table["stability"].to_numpy()
    stays = np.mean([lifelike.stays(labels, other) for other in fresh_labels], axis=0)
    thirds = np.array_split(np.argsort(stated, kind="stable"), 3)
    return np.array([(stated[third].mean(), stays[third].mean()) for third in thirds])


def calibration(model, matrix, fresh):
    """Return `by_thirds` of the rows and the columns, as fitted and in a cut."""
    with tempfile.TemporaryDirectory() as folder:
        result, cuts = model.save(folder, matrix, report=False), [f.cut(CUT, CUT) for f in fresh]
        return {
            "rows": by_thirds(result.rows(), [one.row_labels_ for one in fresh]),
            "columns": by_thirds(result.columns(), [one.column_labels_ for one in fresh]),
            "rows, cut": by_thirds(result.rows(n_clusters=CUT), [cut[0] for cut in cuts]),
            "columns, cut": by_thirds(result.columns(n_clusters=CUT), [cut[1] for cut in cuts]),
        }


def agreement(arguments):
    print("| log | ARI: single, consensus | score: single, consensus | s, single | time of 8 |")
    lines, gains = [], []
    for name, train, test in logs(arguments):
        DCLBM(2, 2, n_repeats=2).fit(train[:500])  # This loads the kernels.
        size, seeds = arguments.size, range(100, 100 + FRESH_FITS)
        fresh, single = zip(*(timed_fit(train, size, seed) for seed in seeds), strict=True)
        runs = (timed_fit(train, size, seed, REPEATS) for seed in range(CONSENSUSES))
        models, repeated = zip(*runs, strict=True)
        aris = [mean_agreement(fits) for fits in (fresh, models)]
        scores = [
            np.mean([lifelike.held_out(train, test, f.row_labels_, f.column_labels_) for f in fits])
            for fits in (fresh, models)
        ]
        gains.append(aris)
        print(
            f"| {name} | {aris[0]:.2f}, {aris[1]:.2f} | {scores[0]:.3f}, {scores[1]:.3f} | "
            f"{np.mean(single):.2f} | {np.mean(repeated) / np.mean(single):.1f} |",
            flush=True,
        )
        tables = [calibration(model, train, fresh) for model in models]
        for kind in tables[0]:
            thirds = np.array([table[kind] for table in tables])
            cells = " | ".join(f"{stated:.2f}, {stays:.2f}" for stated, stays in thirds.mean(0))
            lines.append(f"| {name}, {kind} | {cells} | {np.abs(np.diff(thirds)).max():.3f} |")
    print("Mean ARI: single {:.3f}, consensus {:.3f}".format(*np.mean(gains, axis=0)))
    print(
        "\n| members | each third: stated, stayed | | | largest gap in any run |", *lines, sep="\n"
    )


def planted(arguments):
    print("| log | stability of rows | of columns |")
    for name, log in {
        "clear 8 × 10": PlantedLog(20_000, 4_000, 8, 10, 1_500_000),
        "8 × 10 forced on noise": PlantedLog(20_000, 4_000, 1, 1, 500_000, "none"),
    }.items():
        model = DCLBM(8, 10, n_repeats=REPEATS).fit(log.draw().matrix)
        means = (np.nanmean(side) for side in (model.row_stability_, model.column_stability_))
        print("| {} | {:.3f} | {:.3f} |".format(name, *means), flush=True)


def speed(arguments):
    """Time the repeats against single fits on threads, and on two workers against one."""
    print("| log | s, single | time of 8 | s, one worker | time of two | same labels |")
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    local |= {"set_as_default": False}
    with Client(n_workers=1, **local) as one, Client(n_workers=2, **local) as two:
        for name, train, _ in logs(arguments):
            DCLBM(2, 2, n_repeats=2).fit(train[:500])
            single = np.mean([timed_fit(train, arguments.size, seed)[1] for seed in range(3)])
            runs = [timed_fit(train, arguments.size, 0, REPEATS)]
            for client in (one, two):
                with client.as_current():
                    DCLBM(20, 20, n_repeats=2).fit(train[:500])
                    runs.append(timed_fit(train, arguments.size, 0, REPEATS))
            (first, *others), seconds = zip(*runs, strict=True)
            same = all(np.array_equal(first.row_labels_, other.row_labels_) for other in others)
            print(
                f"| {name} | {single:.2f} | {seconds[0] / single:.1f} | {seconds[1]:.1f} | "
                f"{seconds[2] / seconds[1]:.2f} | {same} |",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["agreement", "planted", "speed"])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--logs", nargs="+", default=SMALL_LOGS)
    parser.add_argument(
        "--size", type=lambda text: text if text == "auto" else int(text), default=32
    )
    warnings.simplefilter("ignore", FitWarning)
    arguments = parser.parse_args()
    globals()[arguments.study](arguments)
