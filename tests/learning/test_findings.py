"""A fit's warnings name their cause, and give advice that fits it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLS, VaryingJMLS, models
from skjmls._model import stationary
from tests.textbook import random_model

from .test_identify import fit, quiet_fit


def irregular_walk():
    truth = models.continuous_time(A=-0.5, Q=[1, 4], rates=[[0, 0.1], [0.1, 0]], C=1, R=0.1)
    steps = np.random.default_rng(0).exponential(1, (80, 1))
    return truth, np.c_[truth.sample(80, steps, 0).observations, steps]


def test_what_varies_by_row_is_named_as_not_learned():
    truth, X = irregular_walk()
    keywords = {"init": truth, "method": "em", "input_columns": 1, "tied": ["R"]}
    constants = ["C", "state_offset", "obs_offset"]
    with pytest.warns(UserWarning, match=r"A, Q, transmat \(the switching rates\).*not learned"):
        summary = fit(X, fixed=constants, **keywords).summary()
    assert summary.not_learned == ("A", "Q", "transmat")
    declared, said = quiet_fit(X, fixed=[*constants, "A", "Q", "transmat"], **keywords)
    assert "not learned" not in said
    assert "not learned: A, Q, transmat" in str(declared.summary())


def test_a_transmat_function_is_named_as_not_learned():
    base = JMLS(transmat=models.sticky(2, 0.9), R=1, obs_offset=[0, 5])
    model, u = VaryingJMLS(base, transmat=lambda u: np.full((len(u), 2, 2), 0.5)), np.ones((60, 1))
    X = np.c_[model.sample(60, u, 0).observations, u]
    said = quiet_fit(X, init=model, input_columns=1, method="em")[1]
    assert "transmat" in said
    assert "constant" not in said


def test_bounded_data_with_an_explosive_fit():
    """A sawtooth grows in one mode and falls in the other; a Markov chain can overstay."""
    rng, y = np.random.default_rng(0), [1.0]
    for _ in range(300):
        y.append((1.4 * y[-1] if y[-1] < 18 else 1.0) + 0.05 * rng.normal())
    X = np.array(y)[:, None]
    init = JMLS(transmat=[[0.9, 0.1], [0.9, 0.1]], A=[1.3, 0.1], Q=0.1, C=1, R=0.01, init_cov=1)
    identifier, said = quiet_fit(X, init=init, method="em", fixed=["C", "R", "obs_offset"])
    assert identifier.forecast(X, 200).obs_cov.max() > 1e20
    assert "explosive" in said
    assert "explosive" in str(identifier.summary())


@pytest.mark.parametrize(("A", "seed"), [(1.02, 0), (1, 0), (1, 1), (0.9, 2)])
def test_growth_that_the_data_show_is_no_fault(A, seed):
    X = JMLS(A=A, Q=1, C=1, R=0.5, init_cov=1).sample(300, random_state=seed).observations
    assert "explosive" not in quiet_fit(X, n_modes=1)[1]


def test_growth_rate(monkeypatch):
    chain, start = np.array([[0.9, 0.1], [0.2, 0.8]]), np.ones(2) / 2
    A = np.array([1.1, 0.5])[:, None, None]
    assert_allclose(
        stationary.growth_rate(chain, start, A), np.linalg.eigvals(chain * [1.21, 0.25]).max()
    )
    assert_allclose(stationary.growth_rate(np.eye(2), np.array([0, 1.0]), A), 0.25)
    model = random_model(0, K=3, n=3)
    dense = stationary.growth_rate(model.transmat, model.startprob, model.A)
    monkeypatch.setattr(stationary, "_DENSE_SPECTRUM", 0)
    assert_allclose(stationary.growth_rate(model.transmat, model.startprob, model.A), dense)


def test_real_modes_with_few_rows_are_not_called_unused():
    modes = np.repeat(np.arange(6), 8)
    X = np.random.default_rng(0).normal(50.0 * modes)[:, None]
    said = quiet_fit(X, modes=modes, n_modes=6, n_states=0)[1]
    assert "too few rows" in said
    assert "n_modes" not in said
    assert "floor" not in said


def test_the_prior_is_not_called_a_floor():
    modes = np.repeat([0, 1], [100, 4])
    X = np.random.default_rng(0).normal(size=(104, 6)) + 20 * modes[:, None]
    said = quiet_fit(X, modes=modes, n_states=0)[1]
    assert "noise_prior keeps R in mode 1" in said
    assert "floor" not in said
