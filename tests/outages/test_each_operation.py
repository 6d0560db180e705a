"""Fail storage at each operation of a command in turn, and see what is left."""

import json
import random
from collections import Counter

import pytest

from dask_dclbm import files, load_result, open_store
from dask_dclbm.results import verify_result
from dask_dclbm.store import is_store
from dask_dclbm.store.format.manifest import read_manifest, read_previous
from dask_dclbm.store.reading.opening import Store

# How many outages are drawn for each command. On the wrapper, all are tried.
SAMPLES = {"wrapper": None, "moto": 3, "disk": 25}


def cells_of(store):
    matrix, cells = store.matrix(), Counter()
    columns = matrix.column_ids().to_pylist()
    for source in matrix.sources:
        rows, block = source.row_ids().to_pylist(), source.load().to_scipy().tocoo()
        for row, column, weight in zip(block.row, block.col, block.data, strict=True):
            cells[rows[row], columns[column]] += int(weight)
    return cells


class Work:
    """A command, with the `old` state that it finds and the `new` one that it should leave."""

    def __init__(self, root, dclbm):
        self.root, self.dclbm, self.store = root, dclbm, f"{root}/events.zarr"
        self.events = Counter()

    def log(self, n_events):
        """Add a log in which two groups of users each keep to their own items."""
        draw = random.Random(n_events)
        users = [draw.randrange(20) for _ in range(n_events)]
        pairs = [(f"u{user}", f"i{user % 2 + 2 * draw.randrange(5)}") for user in users]
        text = "user,item\n" + "".join(f"{user},{item}\n" for user, item in pairs)
        files.write_atomically(f"{self.root}/logs/{n_events}.csv", text.encode())
        self.events = self.events + Counter(pairs)

    def succeed(self, *words):
        assert self.dclbm(*words) == (0, "")

    def stored(self):
        if not is_store(self.store):
            return None
        if previous := read_previous(self.store):
            assert cells_of(Store(self.store, previous)) <= self.events
        return cells_of(open_store(self.store))

    def check_finished(self):
        assert self.stored() == self.events


class Ingest(Work):
    def __init__(self, root, dclbm, n_old, n_new):
        super().__init__(root, dclbm)
        self.command = ["ingest", f"{root}/logs/*.csv", "--store", self.store]
        for n_events in n_old:
            self.log(n_events)
            self.succeed(*self.command)
        self.old, self.has_delta = self.events or None, n_new < 5
        self.log(n_new)
        self.new, self.state = self.events, self.stored

    def check_finished(self):
        super().check_finished()
        manifest = read_manifest(self.store)
        assert bool(manifest.chunks[0].delta) == self.has_delta
        kept = manifest.segments + (read_previous(self.store) or manifest).segments
        names = set(files.names(f"{self.store}/segments"))
        assert names == {"zarr.json", *(segment.name for segment in kept)}
        assert not {".scratch", ".unfinished"} & set(files.names(self.store))


class Overwrite(Work):
    def __init__(self, root, dclbm):
        super().__init__(root, dclbm)
        self.out = f"{root}/result"
        ingest = ["ingest", f"{root}/logs/*.csv", "--store", self.store]
        self.command = ["fit", self.store, "--out", self.out, "--overwrite", "--no-report"]
        self.command += ["-k", 2, "-l", 2, "--search", "none"]
        self.log(200)
        self.succeed(*ingest)
        self.succeed(*self.command)
        self.log(50)
        self.succeed(*ingest)
        self.old, self.new = 200, 250

    def state(self):
        verify_result(self.out)
        return load_result(self.out).summary["total_weight"]

    def check_finished(self):
        super().check_finished()
        assert not [name for name in files.names(self.out) if name.startswith(".incoming")]


class PublishAndPrune(Work):
    """A held run is accepted, which publishes it and prunes the one before."""

    def __init__(self, root, dclbm):
        super().__init__(root, dclbm)
        self.out, job = f"{root}/results", f"{root}/job.toml"
        text = (
            f'[input]\npaths = ["{root}/logs/*.csv"]\n[store]\npath = "{self.store}"\n'
            '[model]\nrow_clusters = 2\ncolumn_clusters = 2\nsearch = "none"\n'
            f'[output]\npath = "{self.out}"\nreport = false\n'
        )
        files.write_atomically(job, text.encode())
        self.command = ["run", job]
        self.log(200)
        self.succeed(*self.command)
        pointer = files.read_bytes(f"{self.out}/latest.json")
        self.log(50)
        self.succeed(*self.command)
        files.write_atomically(f"{self.out}/latest.json", pointer)
        files.write_atomically(job, f"{text}keep = 1\n".encode())
        self.old, self.new = 200, 250

    def latest(self):
        return json.loads(files.read_bytes(f"{self.out}/latest.json"))["run"]

    def state(self):
        run = f"{self.out}/runs/{self.latest()}"
        verify_result(run)
        return load_result(run).summary["total_weight"]

    def check_finished(self):
        super().check_finished()
        assert files.names(f"{self.out}/runs") == [self.latest()]
        assert self.latest().startswith("000002")


WORK = {
    "first ingest": lambda *given: Ingest(*given, [], 50),
    "append": lambda *given: Ingest(*given, [300, 1], 2),
    "compaction": lambda *given: Ingest(*given, [300, 100], 200),
    "fit --overwrite": Overwrite,
    "publish and prune": PublishAndPrune,
}


@pytest.mark.parametrize("name", WORK)
@pytest.mark.parametrize(
    ("storage", "n_samples"), SAMPLES.items(), indirect=["storage"], ids=list(SAMPLES)
)
def test_an_outage_leaves_the_old_or_the_new_and_the_next_run_finishes(
    name, storage, n_samples, outage_of, brief_outages_of, dclbm
):
    work = WORK[name](storage.root, dclbm)
    saved = storage.save()
    storage.restore(saved)  # It gives the logs new times, so the calm run must come after it too.
    with storage.during(outage_of()) as calm:
        work.succeed(*work.command)
    outages = [
        outage_of(point, extent, after_writing)
        for point, (_, writes) in enumerate(calm.operations)
        for extent in ("once", "all")
        for after_writing in (False, True)[: 1 + writes]
    ]
    # One file that cannot be seen, while all else works, is what most resembles absence.
    outages += [
        outage_of(point, "file") for point, (_, writes) in enumerate(calm.operations) if not writes
    ]
    outcomes, recovered, left_when_calm = set(), set(), storage.listing()

    def check(outage):
        """Run the command during an outage, and then again. Return the files that it first left."""
        storage.restore(saved)
        with storage.during(outage):
            status, said = dclbm(*work.command)
        state, case = work.state(), f"{outage}\n{said}"
        assert outage.struck, case
        assert state in (work.old, work.new), case
        assert status in ((0,) if outage.extent == "once" else (0, 1)), case
        assert state == work.new or status == 1, case
        assert len(said.splitlines()) == status, case
        outcomes.add((status, state == work.new))
        # Many outages leave the same files behind, but for the random parts of their names.
        left = storage.listing()
        if (state == work.new, *left) not in recovered:
            recovered.add((state == work.new, *left))
            assert dclbm(*work.command) == (0, ""), case
            assert work.state() == work.new, case
            work.check_finished()
        return left

    if n_samples:
        for outage in random.Random(name).sample(outages, n_samples):
            check(outage)
        return
    for outage in outages:
        if outage.extent != "once":
            check(outage)
    # A single failure is retried and the run goes on, so one run can try many of them.
    for after_writing in (False, True):
        points = {
            at for at, (_, writes) in enumerate(calm.operations) if writes or not after_writing
        }
        while points:
            several = brief_outages_of(calm.operations, points, after_writing)
            if check(several) != left_when_calm:  # What one failure leaves may hide another's.
                for point in several.struck:
                    check(outage_of(point, "once", after_writing))
            points -= set(several.struck)
    assert outcomes == {(0, True), (1, False), (1, True)}
