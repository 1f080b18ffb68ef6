"""Learning maximises the density that ``score`` reports, whatever the gaps and glitches."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLS, JMLSFilter, RBPSAEMIdentifier, RBPSAEMIdentifierCV

LEVEL = JMLS(A=0.9, Q=0.3, C=1, R=0.5)
EXPLOSIVE = JMLS(transmat=[[0.95, 0.05], [0.2, 0.8]], ar=[[0.5], [1.3]], R=[1, 0.5])


def fit(X, *sizes, **settings):
    return RBPSAEMIdentifier(*sizes, random_state=0, **settings).fit(X)


@pytest.mark.parametrize("df", [4, "learn"])
def test_the_history_ends_at_the_score(df):
    X = LEVEL.replace(df=3).sample(300, random_state=0).observations
    X[[50, 51, 200]], X[120] = np.nan, 1e6
    found = fit(X, 1, 1, df=df, init=LEVEL.replace(init_cov=2), fixed=["init_mean", "init_cov"])
    assert found.history_[-1] == pytest.approx(found.score(X), abs=1e-8)


@pytest.mark.parametrize("sentinel", [-9999, 1e9, 1e37])
@pytest.mark.parametrize(("n_modes", "n_states"), [(1, 1), (2, 0)])
def test_a_sentinel_fits_as_a_gap_does(n_modes, n_states, sentinel):
    levels = JMLS(transmat=[[0.95, 0.05], [0.05, 0.95]], obs_offset=[0, 4], R=1)
    X = (LEVEL if n_states else levels).sample(500, random_state=0).observations
    found, holed = (
        fit(np.insert(X, 250, cell, 0), n_modes, n_states, df=4) for cell in (sentinel, np.nan)
    )
    assert found.converged_
    assert found.score(X) == pytest.approx(holed.score(X), abs=1e-3)


def test_a_stuck_sensor_does_not_trap_the_fit():
    X = np.insert(LEVEL.sample(400, random_state=0).observations, [200] * 40, -9999, 0)
    assert fit(X, 1, 1, df=4).score(X) > JMLSFilter(LEVEL.replace(df=4)).fit(X).score(X)


@pytest.mark.filterwarnings("ignore:Modes")
def test_a_rare_far_level_is_no_sentinel():
    X = np.random.default_rng(0).normal(size=(600, 1))
    X[300:320] += 5000
    assert (fit(X, 2, df=4).predict(X) == (X[:, 0] > 2500)).all()


@pytest.mark.parametrize("rows", [[0], [100, 101, 102, 103, 104], [199]])
def test_a_fit_with_lags_names_any_sentinel(rows):
    X = JMLS(ar=0.7, R=1).sample(400, random_state=0).observations
    X[rows], X[200] = -9999, np.nan
    with pytest.warns(UserWarning) as said:
        fit(X, 1, n_lags=1, df="learn")
    assert any(re.search(f"glitches, in .* rows? {rows[0]}", str(each.message)) for each in said)


def test_one_gap_does_not_change_what_df_discounts():
    X = JMLS(ar=0.6, R=1, df=3).sample(600, random_state=0).observations
    X[-1] = 1e5
    whole, holed = (fit(rows, 1, n_lags=1, df="learn") for rows in (X, np.insert(X, 99, np.nan, 0)))
    assert_allclose(
        [holed.model_.df, *holed.model_.R.flat], [whole.model_.df, *whole.model_.R.flat], 0.02
    )


@pytest.mark.filterwarnings("ignore:.*explosive")
@pytest.mark.parametrize("length", [200, 2000])
def test_an_explosive_mode_is_learned_across_a_long_gap(length):
    X = EXPLOSIVE.sample(400, random_state=1).observations
    found = fit(np.insert(X, [200] * length, np.nan, 0), n_lags=1)
    assert found.converged_
    assert_allclose(
        np.sort(found.model_.ar.ravel()), np.sort(fit(X, n_lags=1).model_.ar.ravel()), 0.02
    )


def test_the_search_scores_a_candidate_by_its_real_density():
    X = JMLS(ar=[0.0, 0.0, 0.85], R=1).sample(600, random_state=0).observations
    X[np.random.default_rng(0).random(600) < 0.3] = np.nan
    grid = {"n_modes": 1, "n_states": 0, "n_lags": [0, 3], "df": None}
    split = [(np.arange(400), np.arange(400, 600))]
    search = RBPSAEMIdentifierCV(**grid, cv=split, random_state=0).fit(X)
    expected = JMLSFilter(fit(X[:400], 1, n_lags=3).model_).fit(X).score_samples(X)[400:].mean()
    assert search.best_params_["n_lags"] == 3
    assert search.best_score_ == pytest.approx(expected, abs=0.01)
