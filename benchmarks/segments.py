"""Recommendations, named segments, conditions and streams.

python benchmarks/segments.py recall --data FOLDER
python benchmarks/segments.py nights --data FOLDER [--days 7] [--keep FOLDER]
    python benchmarks/segments.py speed
python benchmarks/segments.py where
python benchmarks/segments.py stream
"""

import argparse
import os
import tempfile
import warnings
from functools import partial
from pathlib import Path

import duckdb
import lifelike
import numpy as np
import pandas as pd
import scipy.sparse as sp
from measure import MIB, peak_memory, timed

import dask_dclbm

N_JUDGED, TOP = 2_000, 20


def recall(arguments, folder):
    from implicit.als import AlternatingLeastSquares
    from threadpoolctl import threadpool_limits

    print("| log | most popular | `recommend`, each seed | implicit's ALS |")
    for name in ("retail", "citeulike", "anime"):
        log = pd.read_parquet(arguments.data / f"{name}.parquet")
        rows, columns = (pd.factorize(log.iloc[:, side])[0] for side in (0, 1))
        train, test = lifelike.split(sp.csr_matrix((np.ones(len(log)), (rows, columns))))
        known, wanted = train[:N_JUDGED], test[:N_JUDGED].toarray()
        popularity = np.where(known.toarray(), -1, train.sum(0).A1)
        ours = []
        for seed in range(3):
            options = {"max_clusters": "auto", "random_state": seed, "overwrite": True}
            table = dask_dclbm.fit(train, folder, **options).recommend(known, TOP, id_type="log")
            ours.append(recall_of(table["column"].to_numpy().reshape(-1, TOP), wanted))
        with threadpool_limits(1, "blas"):
            als = AlternatingLeastSquares(random_state=0)
            als.fit(train, show_progress=False)
        figures = [
            recall_of(np.argsort(-popularity)[:, :TOP], wanted),
            ", ".join(ours),
            recall_of(als.recommend(np.arange(N_JUDGED), known, TOP)[0], wanted),
        ]
        print(f"| {name} | {' | '.join(figures)} |")


def recall_of(columns, wanted):
    """Return the mean share of a row's held-out cells that are among its `columns`."""
    hits, counts = np.take_along_axis(wanted, columns, 1).sum(1), wanted.sum(1)
    return f"{(hits[counts > 0] / counts[counts > 0]).mean():.3f}"


JOB = """
[input]
paths = "logs"
row = "CustomerID"
column = "StockCode"
weight = "Quantity"
time = "InvoiceDate"
where = "Quantity > 0 AND CustomerID IS NOT NULL AND regexp_matches(StockCode, '^[0-9]{5}')"
[store]
path = "store"
[model]
row_attributes = "customers.parquet"
stickiness = 3
[output]
path = "out"
levels = [[6, 8]]
cluster_names = "names.csv"
column_names = "logs"
"""


def nights(arguments, folder):
    """Run a job on the raw Online Retail log, whose last nine spans of --days come one a night."""
    folder = arguments.keep or folder
    (folder / "logs").mkdir(parents=True)
    (folder / "job.toml").write_text(JOB)
    names = folder / "names.csv"
    names.write_text("side,n_clusters,cluster,name\n")
    database = duckdb.connect(folder / "shop.duckdb")
    database.read_parquet(str(arguments.data / "orders.parquet")).create("orders")
    night_of = f"greatest(9 - (DATE '2011-12-09' - InvoiceDate::DATE) // {arguments.days}, 0)"
    print("| night | customers | moved segment | in their first segment | names | seconds | said |")
    for night in range(10):
        lines = database.sql(f"FROM orders WHERE {night_of} = {night}")
        lines.write_csv(str(folder / "logs" / f"{night}.csv"))
        database.sql(
            f"SELECT CustomerID, min(Country) AS Country FROM orders WHERE {night_of} <= {night} "
            "AND CustomerID IS NOT NULL GROUP BY 1 ORDER BY 1"
        ).write_parquet(str(folder / "customers.parquet"))
        seconds = timed(partial(dask_dclbm.run_job, folder / "job.toml"))
        run = dask_dclbm.load_result(folder / "out")
        segments = dask_dclbm.load_result(f"{run.path}/levels/6x8").rows(id_type="log")
        database.from_df(segments).query("new", "CREATE OR REPLACE TABLE segments AS FROM new")
        if night == 0:
            database.sql("CREATE TABLE first AS FROM segments")
            with names.open("a") as file:
                file.writelines(f"rows,6,{number},Segment {number}\n" for number in range(6))
            continue
        both = "first JOIN segments USING (id)"
        kept = database.sql(f"SELECT avg((first.cluster = segments.cluster)::INT) FROM {both}")
        moved = run.summary["changes"]["levels"]["rows"]["6"]["moved_share"]
        said = [text for text in run.summary["warnings"] if text not in run.summary["remarks"]]
        print(
            f"| {night} | {len(segments):,} | {moved:.1%} | {kept.fetchall()[0][0]:.0%} "
            f"| {segments['name'].nunique()} | {seconds:.1f} | {' '.join(said)} |"
        )
    unmatched = "SELECT count(*) FROM segments ANTI JOIN orders ON id = CustomerID"
    print(f"Segments that join no order: {database.sql(unmatched).fetchall()[0][0]}")


def speed(arguments, folder):
    cells = lifelike.nested(1_000_000, 100_000, 22_000_000, seed=1).tocoo()
    log = folder / "log.parquet"
    pd.DataFrame({"user": cells.row, "item": cells.col, "count": cells.data}).to_parquet(log)
    del cells
    store, out = dask_dclbm.ingest(log, folder / "store"), folder / "out.parquet"
    print("| clusters | source | predict | recommend | ratio | added memory |")
    for cap in (32, "auto"):
        result = dask_dclbm.fit(store, folder / "result", max_clusters=cap, overwrite=True)
        for name, source in (("store", store), ("log", log)):
            predicting = timed(partial(result.predict, source, out), 3)
            with peak_memory(os.getpid()) as before:
                result.predict(source, out)
            with peak_memory(os.getpid()) as peaks:
                seconds = timed(partial(result.recommend, source, out=out), 3)
            added = (peaks[os.getpid()] - before[os.getpid()]) / MIB
            print(
                f"| {result.model.shape} | {name} | {predicting:.2f} | {seconds:.2f} | "
                f"{seconds / predicting:.1f} | {added:,.0f} MiB |"
            )


def events(count):
    """Return a query of an order log, in which 2% are samples of quantity 0 and 1% is postage."""
    return f"""
        SELECT (hash(i) % 1000000)::BIGINT AS customer,
            if(i % 100 = 7, 'POST', 'P' || hash(i, 1) % (1 + hash(i, 2) % 50000)) AS product,
            if(i % 50 = 3, 0, 1 + i % 12) AS quantity, (1 + i % 400) / 4 AS price,
            ['France', 'Spain', 'United Kingdom'][1 + i % 3] AS country
        FROM range({count}) AS numbers(i)"""


def where(arguments, folder):
    conditions = (
        "quantity > 0 AND product <> 'POST'",
        "quantity * price > 0 AND country NOT IN ('Malta', 'Peru')",
    )
    print("| format | condition | plain | with it | ratio |")
    for suffix in ("csv", "parquet"):
        log = folder / f"log.{suffix}"
        duckdb.sql(f"COPY ({events(20_000_000)}) TO '{log}'")
        options = {"row": "customer", "column": "product", "weight": "quantity", "rebuild": True}
        ingest = partial(dask_dclbm.ingest, log, folder / "store", **options)
        times = [
            [timed(partial(ingest, where=text)) for text in (None, *conditions)] for _ in range(4)
        ]
        plain, *filtered = np.min(times, axis=0)
        for text, seconds in zip(conditions, filtered, strict=True):
            print(f"| {suffix} | {text} | {plain:.2f} | {seconds:.2f} | {seconds / plain:.2f} |")


def stream(arguments, folder):
    """The peak is that of the whole process, DuckDB's query included."""
    query = duckdb.sql(events(100_000_000))
    for name, make in (
        ("an Arrow stream", lambda: query),
        ("an iterator", lambda: (batch for batch in query.to_arrow_reader(50_000))),
    ):
        options = {"row": "customer", "column": "product", "rebuild": True}
        with peak_memory(os.getpid()) as peaks:
            seconds = timed(partial(dask_dclbm.ingest, make(), folder / "store", **options))
        n_events = dask_dclbm.open_store(folder / "store").info()["n_events"]
        print(f"{name}: {n_events:,} events, {seconds:.0f} s, {peaks[os.getpid()] / MIB:,.0f} MiB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (recall, nights, speed, where, stream)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--keep", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dask_dclbm.DCLBMWarning)
    with tempfile.TemporaryDirectory() as scratch:
        parts[arguments.part](arguments, Path(scratch))
