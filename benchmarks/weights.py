"""What `--transform auto` gains on real weights, and what it costs.

    python benchmarks/weights.py scores --data FOLDER
    python benchmarks/weights.py classes --data FOLDER
    python benchmarks/weights.py cost --data FOLDER

Figures are medians over --seeds seeds, but for the ARI, which is a mean.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import labelled
import lifelike
import numpy as np
import prediction
from sklearn.metrics import adjusted_rand_score

from dask_dclbm import DCLBM

LOGS = ("journey", "playtime", "orders", "cards")
LABELLED = "sms classic3 cstr reviews cora citeseer blogcatalog tr41 hitech flickr news20"


def changed(method, change, matrix, seed):
    return method(change(matrix), seed)


def scores(arguments):
    """Print the held-out score by cell and by weight."""
    logs = [lifelike.split_weights(labelled.read_log(arguments.data, name)[0]) for name in LOGS]
    as_given = partial(prediction.ours, weight_transform="none")
    methods = {"default": prediction.ours, "`--transform none`": as_given}
    for power in (0.5, 0.25, 0):
        tempering = partial(lifelike.temper, power=power)
        methods[f"fixed power {power:g}"] = partial(changed, as_given, tempering)
    for name, peer in (("Louvain", prediction.louvain), ("PLM", prediction.plm)):
        methods[f"{name}, raw"] = peer
        methods[f"{name}, binary"] = partial(changed, peer, lambda matrix: matrix.sign())
    print("| method | " + " | ".join(LOGS) + " |\n|" + "---|" * (len(LOGS) + 1))
    sums = {}
    for name, method in methods.items():
        figures = [
            np.median(
                [
                    lifelike.held_out_both(train, test, *method(train, seed)[:2])
                    for seed in range(arguments.seeds)
                ],
                axis=0,
            )
            for train, test in logs
        ]
        sums[name] = np.sum(figures, axis=1)
        print(f"| {name} | " + " | ".join(f"{a:.3f}, {b:.3f}" for a, b in figures) + " |")
    shares = sums.pop("default") / np.max(list(sums.values()), axis=0)
    print("| default's sum ÷ the best other | " + " | ".join(f"{x:.0%}" for x in shares) + " |")


def classes(arguments):
    """With K given, print the row ARI with and without the transform."""
    print("| data | K | `none` | default | power | median gain |\n|" + "---|" * 6)
    figures = []
    for name in LABELLED.split():
        matrix, known = labelled.load(arguments.data, name)
        fits = [
            [
                DCLBM(len(set(known)), weight_transform=transform, random_state=seed).fit(matrix)
                for seed in range(arguments.seeds)
            ]
            for transform in ("none", "auto")
        ]
        figures.append(
            [np.mean([adjusted_rand_score(known, m.row_labels_) for m in some]) for some in fits]
        )
        power, gain = np.median([(m.weighting_.power, m.gain_) for m in fits[1]], axis=0)
        agreements = " | ".join(f"{x:.3f}" for x in figures[-1])
        print(f"| {name} | {len(set(known))} | {agreements} | {power:g} | {gain:,.0f} |")
    print("| mean | | {:.3f} | {:.3f} | | |".format(*np.mean(figures, axis=0)))


def cost(arguments):
    """Print the time that a default fit spends on its weights, beside that of all the rest."""
    print("| log | choosing, s | the rest of the fit, s | ratio |\n|" + "---|" * 4)
    DCLBM().fit(labelled.read_log(arguments.data, "cstr")[0])
    for name in (*LOGS, "retail", "tr41", "anime"):
        matrix, times = labelled.read_log(arguments.data, name)[0], []
        for seed in range(arguments.seeds):
            start = time.perf_counter()
            model = DCLBM(random_state=seed).fit(matrix)
            whole = time.perf_counter() - start
            # Algorithm 1 counts the cells too, and does nothing else to their weights.
            plain = DCLBM(1, 1, search="none").fit(matrix)
            choosing = model._summary["timings"]["count"] - plain._summary["timings"]["count"]
            times.append((choosing, whole - choosing))
        choosing, rest = np.median(times, axis=0)
        print(f"| {name} | {choosing:.3f} | {rest:.2f} | {choosing / rest:.2f} |")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (scores, classes, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the real logs")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    parts[arguments.part](arguments)
