import json

import numpy as np
import pandas as pd
import pytest

from dask_dclbm.runtime import connection

JOB = """
[input]
paths = ["logs/*.csv"]
row = "user"
column = "item"
{input}
[store]
path = "events.zarr"
[model]
{model}
[output]
path = "results"
{output}
"""


class Shop:
    """A folder with a job file, and users who mostly pick the items of their own group."""

    def __init__(self, folder):
        self.folder, self.job, self.results = folder, folder / "job.toml", folder / "results"
        self.random = np.random.default_rng(0)
        self.users, self.items = np.empty(0, int), np.empty(0, int)
        self.n_logs = self.n_events = 0
        (folder / "logs").mkdir(parents=True)
        self.configure()

    def configure(self, model="row_clusters = 3\ncolumn_clusters = 3", input="", output=""):
        self.job.write_text(JOB.format(input=input, model=model, output=output))

    def add_items(self, groups):
        self.items = np.append(self.items, groups)

    def add_users(self, groups):
        """Return the new users."""
        self.users = np.append(self.users, groups)
        return np.arange(len(self.users) - len(groups), len(self.users))

    def log(self, users, loyalty=0.5, first_item=0, **fields):
        """Draw an event for each entry of `users`, and log those from `first_item` on."""
        popularity = 1 / (1 + np.arange(len(self.items)) % 7)
        items = np.empty(len(users), int)
        for group in np.unique(self.users[users]):
            own = popularity * (self.items == group)
            taste = loyalty * own / own.sum() + (1 - loyalty) * popularity / popularity.sum()
            theirs = self.users[users] == group
            items[theirs] = self.random.choice(len(self.items), theirs.sum(), p=taste)
        events = pd.DataFrame({"user": users, "item": items, **fields})[items >= first_item]
        self.n_logs, self.n_events = self.n_logs + 1, self.n_events + len(events)
        events.to_csv(self.folder / f"logs/{self.n_logs:03}.csv", index=False)

    def welcome(self, groups, **details):
        """Log 50 events of each of some new users."""
        self.log(self.add_users(groups).repeat(50), **details)

    def latest(self):
        return json.loads((self.results / "latest.json").read_text())["run"]

    def runs(self):
        return sorted(path.name for path in (self.results / "runs").iterdir())


@pytest.fixture(autouse=True)
def one_thread(monkeypatch):
    """On such small logs threads only contend, and these tests make a hundred runs."""
    monkeypatch.setattr(connection, "CPU_COUNT", 1)


@pytest.fixture
def empty_shop(tmp_path):
    # Brackets, which a careless join with "logs/*.csv" would make a pattern of.
    shop = Shop(tmp_path / "shop [1]")
    shop.add_items(np.arange(45) % 3)
    return shop


@pytest.fixture
def shop(empty_shop):
    empty_shop.welcome(np.arange(90) % 3)
    return empty_shop
