import os

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dask_dclbm.runtime import ClusterSettings, SerialRuntime, connect
from dask_dclbm.runtime import exchange as exchanging
from dask_dclbm.runtime.exchange import Exchange


def drawn(seed, n_buckets):
    rng = np.random.default_rng(seed)
    size = rng.choice([0, 1, 300])
    return rng.integers(0, 10**6, size), rng.integers(0, n_buckets, size)


def write_numbers(seed, exchange):
    numbers, buckets = drawn(seed, exchange.n_buckets)
    return exchange.write({"number": numbers, "half": numbers / 2}, buckets)


def expected(seeds, n_buckets):
    numbers, buckets = map(np.concatenate, zip(*(drawn(s, n_buckets) for s in seeds), strict=True))
    return [numbers[buckets == bucket].tolist() for bucket in range(n_buckets)]


@given(
    seeds=st.lists(st.integers(0, 99), min_size=1, max_size=6),
    n_buckets=st.integers(1, 40),
    most_groups=st.sampled_from([2, 5, 100]),
    task_memory=st.sampled_from([1, 10_000, 2**30]),
)
def test_a_bucket_has_its_records_in_the_order_written_whatever_the_rounds(
    tmp_path_factory, seeds, n_buckets, most_groups, task_memory
):
    exchange, runtime = Exchange(str(tmp_path_factory.mktemp("x")), n_buckets), SerialRuntime()
    runtime.task_memory = task_memory
    bundles = []
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(exchanging, "MOST_GROUPS", most_groups)
        for seed in seeds:  # The writers differ in their types and in their fields.
            numbers, buckets = drawn(seed, n_buckets)
            kind = [pa.int32(), pa.int64(), pa.string(), pa.large_string()][seed % 4]
            extra = {"extra": numbers} if seed % 3 else {}
            bundles.append(exchange.write({"id": pa.array(numbers).cast(kind)} | extra, buckets))
        found = exchange.regroup(bundles, runtime)
    ids = [[int(id) for part in one.parts() for id in part["id"].to_pylist()] for one in found]
    assert ids == expected(seeds, n_buckets)
    assert [bucket.n_records for bucket in found] == list(map(len, ids))


def test_the_parts_grow_with_the_records_and_replaced_files_go(tmp_path, monkeypatch):
    monkeypatch.setattr(exchanging, "MOST_GROUPS", 8)
    exchange, runtime, every = Exchange(str(tmp_path), 64), SerialRuntime(), np.arange(6400)
    runtime.task_memory = 4 * 2 * every.nbytes
    bundles = [exchange.write({"number": every}, every % 64) for _ in range(64)]
    buckets = exchange.regroup(bundles, runtime)
    assert {len(bundle.counts) for bundle in bundles} == {8}
    assert max(len(bucket.urls) for bucket in buckets) <= 8
    assert {str(file) for file in tmp_path.iterdir()} == {u for b in buckets for u in b.urls}


def test_a_cluster_exchanges_in_rounds(client, tmp_path):
    exchange, seeds = Exchange(str(tmp_path), exchanging.MOST_GROUPS + 1), range(8)

    def write(records, shared):
        return shared.write({"number": records[0]}, records[1])

    with connect(ClusterSettings(client.scheduler.address)) as runtime:
        tasks = [drawn(seed, exchange.n_buckets) for seed in seeds]
        buckets = exchange.regroup(runtime.map("write", write, tasks, exchange), runtime)
    found = [bucket.read()["number"].tolist() if bucket.urls else [] for bucket in buckets]
    assert found == expected(seeds, exchange.n_buckets)


def test_object_storage_serves_and_a_repeated_task_adds_nothing(s3_bucket):
    exchange, seeds = Exchange(f"{s3_bucket}/scratch", 2), range(30)
    write_numbers(0, exchange)
    buckets = exchange.regroup([write_numbers(seed, exchange) for seed in seeds], SerialRuntime())
    assert [(2 * bucket.read()["half"]).tolist() for bucket in buckets] == expected(seeds, 2)


def test_a_file_cut_short_and_a_stray_record_are_errors(tmp_path):
    exchange, numbers = Exchange(str(tmp_path), 2), np.arange(10)
    bundle = exchange.write({"number": numbers}, numbers % 2)
    os.truncate(bundle.url, bundle.offsets[-1] - 1)
    with pytest.raises(OSError, match="cut short"):
        exchange.regroup([bundle], SerialRuntime())[1].read()
    with pytest.raises(ValueError, match="not among the 2"):
        exchange.write({"number": numbers}, numbers % 3)
