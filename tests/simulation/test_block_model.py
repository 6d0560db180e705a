import numpy as np
import pytest

from dask_dclbm import InputError
from dask_dclbm.simulation import draw_block_model, paper_mu


@pytest.mark.parametrize("distribution", ["poisson", "bernoulli"])
@pytest.mark.parametrize("degrees", [True, False])
def test_cells_have_the_models_mean_and_variance(distribution, degrees):
    mu, pi, rho = [[0.4, 0.1, 0.0], [0.05, 0.3, 0.2]], [0.7, 0.3], [0.2, 0.3, 0.5]
    draw = draw_block_model(900, 700, mu, pi, rho, distribution=distribution, degrees=degrees)
    rates = np.outer(draw.theta, draw.lambda_) * draw.mu[draw.row_labels][:, draw.column_labels]
    errors = draw.matrix.toarray() - rates
    variances = rates if distribution == "poisson" else rates * (1 - rates)
    rows, columns = np.eye(2)[draw.row_labels], np.eye(3)[draw.column_labels]
    assert np.all(abs(rows.T @ errors @ columns) <= 4 * np.sqrt(rows.T @ variances @ columns))
    assert (errors**2).sum() == pytest.approx(variances.sum(), rel=0.02)
    np.testing.assert_allclose([*rows.mean(0), *columns.mean(0)], pi + rho, atol=0.06)
    spread = [draw.theta.min(), draw.theta.max(), draw.lambda_.min(), draw.lambda_.max()]
    np.testing.assert_allclose(spread, [0.5, 1.5] * 2 if degrees else 1, atol=0.02)


def test_the_seed_decides_the_draw():
    first, again, other = (draw_block_model(50, 60, paper_mu(), seed=seed) for seed in (1, 1, 2))
    assert (first.matrix != again.matrix).nnz == 0
    assert (first.matrix != other.matrix).nnz > 0


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"mu": [[0.5]], "distribution": "bernoulli"}, "could pass 1"),
        ({"mu": [[1, 2]], "tied": True}, "square mu"),
        ({"mu": [[-1]]}, "negative"),
        ({"mu": [0.1, 0.2]}, "K × L"),
        ({"mu": [[0.1]], "pi": [0.5, 0.5]}, "pi"),
        ({"mu": [[0.1]], "distribution": "normal"}, "distribution"),
    ],
)
def test_impossible_models_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        draw_block_model(10, 10, **settings)
