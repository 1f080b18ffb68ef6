"""The growth of a model's second moments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from skjmls import JMLS, VaryingJMLS, models
from tests.textbook import random_model

CHAIN = [[0.5, 0.5], [0.1, 0.9]]


def by_kronecker_products(model):
    """Costa, Fragoso and Marques's matrix, for the state and the lags together."""
    n, m, size = model.n_states, model.n_obs, model.n_lags * model.n_obs
    squares = []
    for A, C, ar in zip(model.A, model.C, model.ar, strict=True):
        whole = block_diag(A, np.eye(size, k=-m)) if n else np.eye(size, k=-m)
        if size:
            whole[n : n + m] = np.hstack([C @ A, *ar])
        squares.append(np.kron(whole, whole))
    mixing = np.kron(model.transmat.T, np.eye(len(squares[0])))
    return abs(np.linalg.eigvals(block_diag(*squares) @ mixing)).max()


@pytest.mark.parametrize("sizes", [{"K": 3}, {"n": 0, "p": 2}, {"p": 1}, {"n": 0, "m": 5, "p": 3}])
@pytest.mark.parametrize("scale", [1, 4])
def test_equals_the_radius_of_the_textbook_matrix(sizes, scale):
    model = random_model(0, **sizes)
    model = model.replace(ar=scale * model.ar)
    assert_allclose(model.growth_rate, by_kronecker_products(model), 1e-6)


def test_known_rates():
    assert JMLS(transmat=CHAIN, R=[1, 2]).growth_rate == 0
    assert_allclose(JMLS(ar=[1.3, -0.4], R=1).growth_rate, 0.8**2)
    assert_allclose(models.coordinated_turn([0, 0.1, -0.1]).growth_rate, 1)
    coin = JMLS(transmat=np.full((2, 2), 0.5), ar=[[1.2], [0.4]], R=1)
    assert_allclose(coin.growth_rate, (1.2**2 + 0.4**2) / 2)


def test_it_is_refused_only_where_the_data_would_change_it():
    shared, switching = JMLS(transmat=CHAIN, ar=0.5, R=1), JMLS(transmat=CHAIN, ar=[[1], [0]], R=1)
    chain = {"transmat": lambda u: np.tile(CHAIN, (len(u), 1, 1))}
    assert shared.replace(switch_obs=[0, 1]).growth_rate == 0.25
    assert VaryingJMLS(shared, **chain).growth_rate == 0.25
    assert VaryingJMLS(switching, R=np.exp).growth_rate == switching.growth_rate
    for cause, model in {
        "switch_obs": switching.replace(switch_obs=[0, 1]),
        "switch_input": VaryingJMLS(switching.replace(switch_input=[0, 1]), R=np.exp),
        "transmat": VaryingJMLS(switching, **chain),
        "ar": VaryingJMLS(shared, ar=np.exp),
        "A": models.constant_velocity(dt=None),
    }.items():
        with pytest.raises(ValueError, match=f"undefined, because through {cause}"):
            _ = model.growth_rate
