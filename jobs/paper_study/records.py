"""Runs the trials that have no record yet, and keeps a record of each."""

import json
import sys
import uuid
from dataclasses import asdict
from itertools import islice

import pandas as pd

from dask_dclbm import files

# A kill loses at most this many draws for each worker.
DRAWS_A_SAVE = 8


class Records:
    """The records of one part of the study, as JSON files in a folder.

    A trial is a case, a replicate and a method. A case is a frozen dataclass of all that decides
    the answer, so a record made with other settings or data is never taken for this one.
    """

    def __init__(self, folder, cases, n_replicates, methods):
        self._folder = folder
        self._trials = [
            (case, replicate, method)
            # Replicates come outermost, so that an interrupted run covers all cases equally.
            for replicate in range(n_replicates)
            for case in cases
            for method in methods
        ]

    def complete(self, wanted, measure, data, runtime):
        """Call `measure(case, replicate, methods, data)` for each missing `wanted` trial.

        It returns a dictionary of measurements for each of the methods.
        """
        done, draws = self._read(), {}
        for case, replicate, method in self._trials:
            if method in wanted and _key(asdict(case), replicate, method) not in done:
                draws.setdefault((case, replicate), []).append(method)
        waiting, left = iter(draws.items()), len(draws)
        while batch := list(islice(waiting, DRAWS_A_SAVE * runtime.slots)):
            print(f"{self._folder.name}: {left} to go", file=sys.stderr)
            answers = runtime.map(self._folder.name, _run, batch, (measure, data))
            content = json.dumps([record for answer in answers for record in answer])
            files.write_atomically(self._folder / f"{uuid.uuid4().hex}.json", content.encode())
            left -= len(batch)

    def table(self):
        """Return a line for each finished trial: the case's fields, and its measurements."""
        done = self._read()
        keys = (_key(asdict(case), replicate, method) for case, replicate, method in self._trials)
        return pd.DataFrame(done[key] for key in keys if key in done)

    def _read(self):
        return {
            _key(case, replicate, method): case | {"replicate": replicate, "method": method} | found
            for file in sorted(self._folder.glob("*.json"))
            for case, replicate, method, found in json.loads(file.read_text())
        }


def _key(case, replicate, method):
    return json.dumps([case, replicate, method], sort_keys=True)


def _run(draw, shared):
    ((case, replicate), methods), (measure, data) = draw, shared
    figures = measure(case, replicate, methods, data)
    return [(asdict(case), replicate, method, figures[method]) for method in methods]
