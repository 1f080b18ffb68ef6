"""The plot of the transitions against a driver."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from skjmls import JMLS, JMLSFilter, datasets, plotting


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def curves(ax):
    return {line.get_label(): line.get_data() for line in ax.lines[:-1]}


def test_the_curves_are_filardos_logistic_functions():
    data = datasets.load_us_production(as_frame=True)
    tracker = JMLSFilter(data.model, input_columns="leading").fit(data.X)
    found = curves(plotting.plot_switching(tracker, data.X, "leading"))
    assert list(found) == ["expansion → recession", "recession → expansion"]
    x, proba = found["recession → expansion"]
    assert (x[0], x[-1]) == (data.X.leading.min(), data.X.leading.max())
    assert_allclose(proba, expit(-1.6493936 + 0.9945672 * x))
    found = curves(plotting.plot_switching(tracker, data.X, 1, origin="expansion"))
    assert_allclose(found["expansion → expansion"][1], expit(4.35941747 + 1.7702123 * x))
    assert "zero" in plotting.plot_transmat(tracker).get_title()


def test_the_other_drivers_are_at_their_means():
    model = JMLS(transmat=np.full((2, 2), 0.5), R=1, switch_obs=[0, 2], switch_input=[0, 1])
    X = np.array([[1.0, -1.0], [2.0, np.nan], [6.0, 1.0]])
    tracker = JMLSFilter(model, input_columns=[0]).fit(X)
    ax = plotting.plot_switching(tracker, X, 1)
    x, proba = curves(ax)["any → mode 1"]
    assert_allclose(proba, expit(3 + 2 * x))
    assert ax.get_xlabel() == "column 1 in the previous row"
    with pytest.raises(ValueError, match="fitted estimator"):
        plotting.plot_switching(model, X, 1)
    with pytest.raises(ValueError, match="No mode 2"):
        plotting.plot_switching(tracker, X, 1, origin=2)
