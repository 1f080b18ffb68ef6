"""A size that could never be served is refused before anything is built."""

import numpy as np
import pytest

from skjmls import (
    JMLS,
    JMLSFilter,
    JMLSMapEstimator,
    JMLSSmoother,
    RBPSAEMIdentifier,
    RBPSAEMIdentifierCV,
)

X = np.random.default_rng(0).normal(size=(100, 2))
MODEL = JMLS(transmat=[[0.9, 0.1], [0.2, 0.8]], A=[0.5, 0.9], Q=1, C=1, R=1, B=1)
SMALL = {"n_modes": 1, "n_states": 0, "n_lags": 0, "df": None}
CAUSES = {"n_modes": "n_modes=", "n_states": "n_states=", "n_lags": r"lag\(s\) needs"}


@pytest.mark.parametrize("size", [2000, 10**6, 10**30])
@pytest.mark.parametrize("kind", [RBPSAEMIdentifier, RBPSAEMIdentifierCV])
@pytest.mark.parametrize("name", [*CAUSES, "input_delay"])
def test_a_structure_larger_than_the_data(name, kind, size):
    with pytest.raises(ValueError, match=CAUSES.get(name, name)):
        kind(**SMALL | {name: size}).fit(X)


@pytest.mark.parametrize("name", CAUSES)
def test_a_search_goes_on_past_such_a_candidate(name):
    found = RBPSAEMIdentifierCV(**SMALL | {name: [1, 10**10]}, random_state=0).fit(X[:, :1])
    assert found.best_params_[name] == 1
    assert "failed" in found.cv_results_["status"]


def test_lags_that_the_rows_allow_and_memory_does_not(monkeypatch):
    monkeypatch.setenv("SKJMLS_MAX_MEMORY_GB", "1")
    with pytest.raises(ValueError, match="n_lags=50,000 would need"):
        RBPSAEMIdentifier(n_lags=50_000).fit(np.arange(100_000.0)[:, None])
    with pytest.raises(ValueError, match="Shorten ar"):
        JMLS(ar=np.zeros(100_000), R=1)


@pytest.mark.parametrize(
    ("estimator", "name"),
    [
        (RBPSAEMIdentifier(), "n_init"),
        (RBPSAEMIdentifierCV(), "cv"),
        *((JMLSSmoother(MODEL), name) for name in ("n_iter", "burn_in", "n_chains")),
        *((JMLSMapEstimator(MODEL), name) for name in ("n_iter", "n_init")),
    ],
)
def test_counts_that_would_never_finish(estimator, name):
    with pytest.raises(ValueError, match=name):
        estimator.set_params(**{name: 10**13}, input_columns=1).fit(X)


def test_endless_candidates():
    with pytest.raises(ValueError, match="n_lags has over"):
        RBPSAEMIdentifierCV(n_lags=range(10**12)).fit(X)


@pytest.mark.parametrize("delay", [10**12, 10**30])
def test_a_delay_too_long_to_keep(delay):
    found = JMLSFilter(MODEL.replace(input_delay=delay), input_columns=1).fit(X)
    idle = JMLSFilter(MODEL.replace(B=[0, 0]), input_columns=1).fit(X)
    assert found.score(X) == pytest.approx(idle.score(X))
    for call in (
        found.stream,
        found.model_.to_state_space,
        lambda: found.forecast(X, 1, [[0.0]]),
        lambda: found.simulate(X, 1, 1, [[0.0]]),
    ):
        with pytest.raises(ValueError, match="input_delay="):
            call()
