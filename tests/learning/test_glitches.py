"""Glitches do not number the modes, and a fit with lags names them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLS, ParametricJMLS, RBPSAEMIdentifier, RBPSAEMIdentifierCV
from skjmls._core.table.series import Series
from skjmls._learning.reporting.glitches import find_glitches
from tests.textbook import random_model

STICKY = [[0.97, 0.03], [0.03, 0.97]]
ROWS = [100, 200, 300, 400, 450]


def quiet_fit(identifier, X):
    with warnings.catch_warnings(action="ignore"):
        return identifier.set_params(random_state=0).fit(X)


@pytest.mark.parametrize("df", [None, "learn"])
@pytest.mark.parametrize(("size", "mode"), [(-1500, 1), (1500, 0)])
@pytest.mark.parametrize("column", ["first", "second", "constant first", "beside a gap"])
def test_the_lowest_mode_comes_first(column, size, mode, df):
    truth = JMLS(transmat=STICKY, obs_offset=[[0, 0], [4, 4]], R=np.eye(2))
    sample = truth.sample(400, random_state=0)
    X, rows = sample.observations, np.flatnonzero(sample.modes == mode)[[20, 90]]
    if column == "constant first":
        X[:, 0] = 1.0
    if column == "beside a gap":
        X[rows[0] + 1 : rows[0] + 40, 0] = np.nan
    X[rows, int(column == "second")] = size
    fit = quiet_fit(RBPSAEMIdentifier(2 if df else 3, n_states=0, df=df), X)
    found = fit.predict(X)
    low, high = (np.bincount(found[sample.modes == k]).argmax() for k in (0, 1))
    assert low < high


@pytest.mark.parametrize("seed", range(4))
def test_two_modes_that_tie_in_the_first_column_are_ordered_by_the_second(seed):
    rng = np.random.default_rng(seed)
    modes = np.repeat(rng.permutation(3), 100)
    X = np.column_stack([modes == 2, 10 * (modes == 1) + rng.normal(size=300)])
    assert (quiet_fit(RBPSAEMIdentifier(3, n_states=0), X).predict(X) == modes).all()


def test_a_skewed_mode_is_still_placed_by_its_mean():
    rng, skewed = np.random.default_rng(0), np.arange(1200) // 200 % 2 == 1
    X = np.where(skewed, 4 * rng.exponential(size=1200), rng.normal(3.4, 0.05, 1200))[:, None]
    assert np.median(X[skewed]) < 3.4 < X[skewed].mean()
    assert (quiet_fit(RBPSAEMIdentifier(n_states=0), X).predict(X) == skewed).mean() > 0.95


def spoiled(size=100.0):
    y = JMLS(ar=0.7, R=1).sample(500, random_state=0).observations
    y[ROWS] = size
    return y


@pytest.mark.parametrize(
    "identifier",
    [
        RBPSAEMIdentifier(1, n_lags=1),
        RBPSAEMIdentifier(1, n_lags=2, df="learn"),
        RBPSAEMIdentifier(2, n_lags=1),
        RBPSAEMIdentifier(
            init=ParametricJMLS(lambda a, r: JMLS(ar=a, R=np.exp(r)), {"a": 0.5, "r": 0})
        ),
        RBPSAEMIdentifierCV(n_modes=1, n_states=0, n_lags=[1, 2]),
    ],
    ids=["plain", "df", "two modes", "named", "search"],
)
@pytest.mark.filterwarnings("ignore:Modes")
def test_a_fit_with_lags_names_them(identifier):
    with pytest.warns(UserWarning, match="glitches") as caught:
        identifier.set_params(random_state=0).fit(spoiled())
    (said,) = (str(each.message) for each in caught if "glitches" in str(each.message))
    assert "column 0 at rows 100, 200, 300, 400, 450 (" in said
    assert said in identifier.summary().notes


@pytest.mark.parametrize("df", [None, "learn"])
def test_the_advice_recovers_the_coefficient(df):
    y = spoiled(np.nan)
    fit = RBPSAEMIdentifier(1, n_lags=1, df=df, random_state=0).fit(y)
    pairs = np.hstack([y[:-1], y[1:]])
    slope = np.polyfit(*pairs[~np.isnan(pairs).any(axis=1)].T, 1)[0]
    assert_allclose(fit.model_.ar.item(), slope, atol=0.01)
    assert not fit.summary().notes


def test_rows_are_those_of_x_when_sequences_are_interleaved():
    y = JMLS(ar=0.7, R=np.eye(2)).sample(600, random_state=0).observations
    X = pd.DataFrame(y.reshape(2, 300, 2).swapaxes(0, 1).reshape(600, 2), columns=["a", "b"])
    X.loc[[51, 53, 400], "b"] = -9999
    with pytest.warns(UserWarning, match=r"in column 'b' at rows 51, 53, 400 \("):
        RBPSAEMIdentifier(1, n_lags=1, sequence_column="id").fit(X.assign(id=np.arange(600) % 2))


@pytest.mark.parametrize("df", [None, 1.5, 3])
@pytest.mark.parametrize(
    "model",
    [
        *(JMLS(ar=ar, R=1) for ar in (-0.8, 0.0, 0.7, 1.0)),
        JMLS(transmat=STICKY, ar=0.1, obs_offset=[0, 6], R=1),
        JMLS(transmat=[[0.98, 0.02], [0.2, 0.8]], ar=[[0.9], [0.0]], R=[0.05, 9]),
        JMLS(A=0.95, Q=1, C=1, R=0.3, ar=0.0),
        random_model(0, n=0, m=3, p=2),
    ],
)
def test_the_models_own_shocks_are_no_glitches(model, df):
    model = model.replace(df=df)
    for seed in range(5):
        y = model.sample(1000, random_state=seed).observations
        series = Series.of(y, y[:, :0]).with_lags(model.n_lags)
        assert not find_glitches(model, series, model.n_lags).any()


@pytest.mark.parametrize("n_states", [0, 1])
def test_a_glitch_that_takes_a_mode_is_named_by_its_row_in_x(n_states):
    X = JMLS(A=0.9, Q=0.1, C=[[1], [0.5]], R=0.2).sample(600, random_state=0).observations
    X = np.column_stack([X, np.arange(600) % 2])  # two sequences, which take turns
    X[301, 0], X[100:104, :2] = 60, np.nan
    identifier = RBPSAEMIdentifier(2, n_states, sequence_column=2)
    note = quiet_fit(identifier, X).summary().notes[0]
    assert "only explain the outliers in row 301 " in note
    X[301, 0] = np.nan
    assert not any("outliers" in each for each in quiet_fit(identifier, X).summary().notes)
