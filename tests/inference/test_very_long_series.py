"""What the samplers do to save memory on a very long series changes none of their results."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skjmls import JMLSSmoother
from skjmls._core.table import by_window
from skjmls._inference.sampling import diagnostics, mcmc, samplers
from tests.textbook import random_model, simulate

MODELS = {
    "inputs": random_model(0, K=3, q=2, input_delay=1),
    "more outputs than states": random_model(1, n=1, m=3),
    "lags": random_model(2, n=1, p=2),
    "tails": random_model(4, n=1, df=3.0),
}


@pytest.fixture(autouse=True)
def treat_as_very_long(monkeypatch):
    monkeypatch.setattr(diagnostics, "VERY_LONG", 0)
    monkeypatch.setattr(samplers, "STRETCH", 16)
    monkeypatch.setattr(mcmc, "_FOCUS_FROM", 0)
    monkeypatch.setattr(mcmc, "_MOST_FOCUSED", mcmc._FOCUSED)


def with_and_without_a_lean_table(model, ask, monkeypatch, **settings):
    X, keywords = simulate(model, 60, gaps=0.0 if model.n_lags else 0.1)
    X = np.column_stack([X, np.arange(60) // 37])
    smoother = JMLSSmoother(
        model, sequence_column=X.shape[1] - 1, n_chains=2, random_state=0, **keywords, **settings
    ).fit(X)
    windows, take = [], by_window.LeanTable.take
    monkeypatch.setattr(by_window.LeanTable, "take", lambda *a: windows.append(a) or take(*a))
    lean = ask(smoother, X)
    assert windows
    monkeypatch.setattr(by_window, "_MOST_SLOTS", 0)
    windows.clear()
    whole = ask(smoother, X)
    assert not windows
    return lean, whole


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("settings", [{}, {"n_iter": 8}], ids=["focused", "even"])
def test_a_lean_table_gives_the_same_posterior(name, settings, monkeypatch):
    lean, whole = with_and_without_a_lean_table(
        MODELS[name], JMLSSmoother.infer, monkeypatch, **settings
    )
    for field in ("mode_proba", "state_mean", "state_cov", "obs_mean"):
        assert_allclose(getattr(lean, field), getattr(whole, field), atol=1e-10)
        assert getattr(lean, field).flags.c_contiguous


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_lean_table_gives_the_same_draws(monkeypatch):
    lean, whole = with_and_without_a_lean_table(
        MODELS["lags"], lambda smoother, X: smoother.sample_posterior(X, 4), monkeypatch, n_iter=8
    )
    assert_array_equal(lean.modes, whole.modes)
    assert lean.modes.dtype == np.int64
    assert_allclose(lean.states, whole.states, atol=1e-10)
