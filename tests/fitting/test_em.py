"""A fall of the bound is reported, by every kind of fit."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from dask_dclbm import DCLBM, FitWarning
from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.fitting.problems.dense import DenseProblem
from dask_dclbm.fitting.problems.sharded import ShardedProblem
from dask_dclbm.fitting.problems.tied_dense import TiedDenseProblem
from dask_dclbm.fitting.problems.tied_sharded import TiedShardedProblem
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.simulation import PlantedLog, draw_block_model

CELLS = draw_block_model(400, 400, 0.03 + 0.06 * np.eye(3), tied=True).matrix


def spoil(monkeypatch, kind, nats):
    """Make each iteration end `nats` under the one before it, in its own run of EM."""
    iterate, made = kind.iterate, []

    def falling(self, model, *arguments, **keywords):
        if any(model is earlier for earlier in made):
            return replace(model, row_entropy=model.row_entropy - nats)
        made.append(iterate(self, model, *arguments, **keywords))
        return made[-1]

    monkeypatch.setattr(kind, "iterate", falling)


@pytest.mark.parametrize(
    "kind", [DenseProblem, ShardedProblem, TiedDenseProblem, TiedShardedProblem]
)
def test_a_fall_is_shown_and_is_not_convergence(kind, monkeypatch, shard):
    if "Sharded" in kind.__name__:
        shard()
    spoil(monkeypatch, kind, 100)
    nodes = np.arange(400) if "Tied" in kind.__name__ else None
    settings = FitSettings(3, 3, tol=0)
    fit = fit_matrix(from_scipy(CELLS), settings, SerialRuntime(), tied_nodes=nodes)
    assert not fit.converged
    assert np.diff(fit.lower_bounds)[-1] == pytest.approx(-100)
    assert fit.lower_bound == pytest.approx(fit.gain + fit.model.null_bound)
    assert "lowered the gain" in fit.warnings[0]


def test_the_user_of_the_estimator_is_warned(monkeypatch):
    spoil(monkeypatch, DenseProblem, 100)
    with pytest.warns(FitWarning, match="more than rounding explains"):
        assert not DCLBM(3, 3, search="none").fit(CELLS).converged_


@pytest.mark.filterwarnings("error::dask_dclbm.FitWarning")
def test_a_fall_within_rounding_is_convergence(monkeypatch):
    spoil(monkeypatch, DenseProblem, 1e-4)
    model = DCLBM(3, 3, search="none", tol=0).fit(CELLS)
    assert (model.converged_, model.n_iter_) == (True, 1)


def test_many_rows_with_the_same_single_event_cause_no_warning_of_a_fall():
    drawn = PlantedLog(2_000, 300, 6, 6, 20_000, "overlapping").draw().matrix
    only_the_first = sp.csr_matrix((np.ones(30_000), (range(30_000), [0] * 30_000)), (30_000, 300))
    cells = from_scipy(sp.vstack([drawn, only_the_first], format="csr"))
    for seed in range(3):
        fit = fit_matrix(cells, FitSettings(8, 8, search="none", seed=seed, tol=0), SerialRuntime())
        assert not any("lowered" in text for text in fit.warnings)
