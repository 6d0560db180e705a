#!/usr/bin/env python3
"""Run the study of Zhao, Hao and Zhu, and write its tables and figures. See docs/paper.md.

Finished trials are kept in OUT/records, so the same command goes on where it was stopped.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import cloudpickle
import paper_study
from dask.system import CPU_COUNT
from paper_study import consistency, draws, movielens, simulations, sms
from paper_study.methods import DCLBM_METHODS, METHODS
from paper_study.output import Output
from paper_study.records import Records

from dask_dclbm import InputError
from dask_dclbm.runtime import ClusterSettings, SerialRuntime, connect

REPLICATES = {"sms": 10, "movielens": 10, "consistency": 10, "simulations": 200}


@dataclass(frozen=True)
class Part:
    """One part of the study: what to fit, how to measure a fit, and how to show the records."""

    cases: Sequence
    measure: Callable
    report: Callable
    data: object = None
    methods: Sequence[str] = tuple(METHODS)


def parse(arguments):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, required=True, help="folder for the records, tables and figures")
    add("--quick", action="store_true", help="small matrices, one replicate: a check that it runs")
    add("--parts", nargs="+", choices=REPLICATES, help="default: all whose data is given")
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS), help="those to run")
    add("--replicates", type=int, help=f"draws, or seeds on real data; default: {REPLICATES}")
    add("--sms", type=Path, nargs=2, metavar=("COUNTS", "LABELS"), help="two CSV files")
    add("--movielens", type=Path, metavar="FOLDER", help="holds u.data and u.item")
    add("--no-run", action="store_true", help="only show the records that there are")
    add("--page", type=Path, help="a Markdown page whose tables and figures are to be renewed")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--workers", type=int, default=CPU_COUNT, help="local processes; 0 stays in this one")
    where("--scheduler", help="a Dask cluster; for true CPU times, one thread a worker")
    options = parser.parse_args(arguments)
    if options.replicates is not None and options.replicates < 1:
        parser.error("--replicates must be at least 1")
    if options.page and not options.page.is_file():
        parser.error(f"there is no page at {options.page}")
    for name in ("sms", "movielens"):
        if name in (options.parts or ()) and not getattr(options, name):
            parser.error(f"the part {name} needs its data: give --{name}")
    return options


def choose_parts(options):
    """Return the parts to run, the shortest first, with their data read and checked."""
    quick, parts = options.quick, {}
    if options.sms:
        data = sms.load(*options.sms)
        parts["sms"] = Part(sms.cases(data, quick), sms.measure, sms.report, data)
    if options.movielens:
        data = movielens.load(options.movielens)
        report = partial(movielens.report, data=data)
        parts["movielens"] = Part(movielens.cases(data, quick), movielens.measure, report, data)
    parts["consistency"] = Part(
        consistency.cases(quick), draws.measure, consistency.report, methods=DCLBM_METHODS
    )
    parts["simulations"] = Part(simulations.cases(quick), draws.measure, simulations.report)
    if not options.parts:
        for name in sorted(REPLICATES.keys() - parts.keys()):
            print(f"{name}: skipped, as --{name} is not given", file=sys.stderr)
    return {name: part for name, part in parts.items() if name in (options.parts or parts)}


def open_runtime(options):
    if options.no_run or (options.workers == 0 and not options.scheduler):
        return nullcontext(SerialRuntime())
    # Workers have the package, but need not have this folder.
    cloudpickle.register_pickle_by_value(paper_study)
    workers = None if options.scheduler else options.workers
    return connect(ClusterSettings(options.scheduler, workers))


def run(options):
    parts, output = choose_parts(options), Output(options.out)
    with open_runtime(options) as runtime:
        for name, part in parts.items():
            count = options.replicates or (1 if options.quick else REPLICATES[name])
            records = Records(options.out / "records" / name, part.cases, count, part.methods)
            if not options.no_run:
                records.complete(options.methods, part.measure, part.data, runtime)
            if len(trials := records.table()):
                part.report(trials, output)
            print(f"{name}: {len(trials)} of {count * len(part.cases) * len(part.methods)} trials")
    if options.page:
        output.update_page(options.page)
    print(f"Tables and figures are in {options.out}")


def main(arguments=None):
    try:
        run(parse(arguments))
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
