"""The plots of the normal scores."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.stattools import acf

from skjmls import JMLS, JMLSFilter, plotting

X = pd.DataFrame(
    np.random.default_rng(0).normal(size=(90, 2)),
    columns=["a", "b"],
    index=pd.date_range("2020-01-01", periods=90),
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def one_step(X, **keywords):
    """Under this model the scores are the data."""
    return JMLSFilter(JMLS(R=np.eye(2)), **keywords).fit(X).one_step(X)


def test_the_three_panels():
    over_time, quantiles, correlations = plotting.plot_residuals(one_step(X), n_lags=5)
    assert [line.get_label() for line in over_time.lines] == ["a", "b"]
    assert (over_time.lines[1].get_xdata() == X.index).all()
    assert_allclose(over_time.lines[1].get_ydata(), X.b)
    assert_allclose(quantiles.lines[1].get_ydata(), np.sort(X.b))
    assert_allclose(correlations.lines[1].get_ydata(), acf(X.b, adjusted=True, nlags=5)[1:])


def test_pairs_stay_within_a_sequence_and_skip_gaps():
    rows = pd.DataFrame({"a": [1, -1, 1, -1, np.nan, np.nan], "b": np.nan, "id": [0, 1] * 3})
    axes = plt.subplots(1, 3)[1]
    assert plotting.plot_residuals(one_step(rows, sequence_column="id"), axes=axes) == list(axes)
    assert_allclose(axes[2].lines[0].get_ydata(), [1])


def test_an_outlier_leaves_the_rest_readable():
    result = one_step(X.assign(b=np.where(np.arange(90) == 7, 5e3, X.b)))
    assert plotting.plot_residuals(result, columns="b")[0].get_yscale() == "symlog"
    assert plotting.plot_residuals(result, columns=[0])[0].get_yscale() == "linear"


@pytest.mark.parametrize(
    ("rows", "keywords", "message"),
    [
        (X, {"columns": "c"}, "columns must be"),
        (X, {"n_lags": 0}, "n_lags"),
        (X, {"axes": []}, "three axes"),
        (X, {"sequence": 3}, "no sequence"),
        (X.assign(a=np.nan), {"columns": "a"}, "is missing"),
    ],
)
def test_refusals(rows, keywords, message):
    with pytest.raises(ValueError, match=message):
        plotting.plot_residuals(one_step(rows), **keywords)
    with pytest.raises(ValueError, match="one_step"):
        plotting.plot_residuals(rows)
