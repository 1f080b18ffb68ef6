from itertools import pairwise
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.dates import date2num
from matplotlib.lines import Line2D
from numpy.testing import assert_allclose
from scipy.signal import dfreqresp

from skjmls import (
    JMLS,
    JMLSFilter,
    JMLSMapEstimator,
    JMLSSmoother,
    RBPSAEMIdentifier,
    datasets,
    models,
    plotting,
)
from tests.textbook import infer, random_model

GNP = datasets.load_us_gnp(as_frame=True)


@pytest.fixture(autouse=True)
def offscreen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def colours(ax):
    return {each.get_label(): to_hex(each.get_facecolor()[0]).upper() for each in ax.collections}


@pytest.mark.parametrize("periods", [False, True])
def test_dates_names_and_colours_carry_through(periods):
    X = GNP.X.to_period("Q") if periods else GNP.X
    result, ax = infer(JMLSFilter(GNP.model), X), plt.subplots()[1]
    assert plotting.plot_series(X, result, ax=ax) is ax
    for axes in (ax, plotting.plot_mode_proba(result)):
        assert colours(axes) == {
            "recession": plotting.mode_color(0),
            "expansion": plotting.mode_color(1),
        }
        assert_allclose(axes.get_xlim(), date2num(GNP.dates[[0, -1]]))
    shaded = [
        any(p.contains_point((t, 0.5)) for p in ax.collections[0].get_paths())
        for t in date2num(GNP.dates[1:-1])
    ]
    assert shaded == list(result.modes[1:-1] == 0)


def test_a_mode_keeps_its_colour_when_others_are_absent():
    assert colours(plotting.plot_series(np.arange(4.0), [2, 2, 2, 2])) == {
        "mode 2": plotting.mode_color(2)
    }


def test_columns_of_unlike_scales_get_a_panel_each():
    y = np.random.default_rng(0).normal(size=(30, 2))
    modes, unlike = np.arange(30) // 15, pd.DataFrame(y + np.array([0, 900]), columns=["a", "b"])
    assert len(plotting.plot_series(y, modes).figure.axes) == 1
    assert len(plotting.plot_series(unlike, modes, ax=plt.subplots()[1]).figure.axes) == 1
    panels = plotting.plot_series(unlike, modes).figure.axes
    assert [ax.get_ylabel() for ax in panels] == ["a", "b"]
    for ax in panels:
        assert_allclose(ax.lines[0].get_ydata(), unlike[ax.get_ylabel()])
        assert list(colours(ax)) == ["mode 0", "mode 1"]


def test_outliers_are_marked_and_have_a_column():
    y = np.where(np.arange(20)[:, None] == 7, 50.0, 0.1)
    result = infer(JMLSFilter(JMLS(R=1, df=4)), y)
    marks = plotting.plot_series(y, result).collections[-1]
    assert (marks.get_label(), list(marks.get_offsets()[:, 0])) == ("outlier", [7])
    assert_allclose(result.to_frame().obs_weight, 5 / (4 + y[:, 0] ** 2))
    assert "obs_weight" not in infer(JMLSFilter(JMLS(R=1)), y).to_frame()


def test_states_and_tracks():
    data = datasets.make_turns(30, random_state=0)
    result = infer(JMLSFilter(data.model), data.X)
    band = plotting.plot_states(result, states=[1]).collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(
        band.max(), (result.state_mean[:, 1] + 1.959964 * np.sqrt(result.state_cov[:, 1, 1])).max()
    )
    lines = {
        each.get_label(): each.get_segments() for each in plotting.plot_track(result).collections
    }
    assert_allclose(
        [each[1] for each in lines["left"]], result.state_mean[1:][result.modes[1:] == 1][:, [0, 2]]
    )
    with pytest.raises(ValueError, match="mode_proba"):
        plotting.plot_mode_proba(infer(JMLSMapEstimator(data.model), data.X))


def test_the_fan_follows_the_history():
    forecast = JMLSFilter(GNP.model).fit(GNP.X).forecast(GNP.X, 4)
    ax = plotting.plot_forecast(forecast, GNP.X.tail(8), column="growth")
    assert ax.lines[1].get_xdata()[0] == np.datetime64("1985-01-01")
    assert_allclose(
        ax.collections[0].get_paths()[0].vertices[:, 1].min(), forecast.interval(0.95)[0].min()
    )


def test_traces_and_the_transition_matrix():
    sampled = infer(JMLSSmoother(GNP.model, n_iter=60, random_state=0), GNP.X)
    annealed = infer(JMLSMapEstimator(GNP.model, method="anneal", n_iter=5), GNP.X)
    identifier = RBPSAEMIdentifier(n_states=0, random_state=0).fit(GNP.X)
    for source, last in [
        (sampled, sampled.diagnostics.trace[3]),
        (annealed, annealed.trace),
        (identifier, identifier.history_),
    ]:
        assert_allclose(plotting.plot_trace(source).lines[-1].get_ydata(), last)
    assert [text.get_text() for text in plotting.plot_transmat(GNP.model).texts][:2] == [
        "0.755",
        "0.245",
    ]


@pytest.mark.filterwarnings("ignore:Badly conditioned")
@pytest.mark.parametrize("n_lags", [0, 2])
def test_bode_matches_scipy(n_lags):
    model = random_model(0, m=1, q=1, p=n_lags)
    frequencies, gain = plotting.plot_bode(model).lines[1].get_data()
    assert_allclose(
        gain, 20 * np.log10(abs(dfreqresp(model.to_state_space(1), frequencies)[1])), atol=1e-8
    )


def test_interleaved_sequences_are_drawn_apart():
    X = pd.DataFrame({"who": list("abab"), "y": [1.0, 10, 2, 20], "z": 0.0})
    estimator = JMLSFilter(random_model(0), sequence_column="who").fit(X)
    result, forecast = estimator.infer(X), estimator.forecast(X, 1)
    assert list(result.to_frame()["sequence"]) == list("abab")
    assert_allclose(plotting.plot_series(X, result).lines[0].get_ydata(), [1, 2, 10, 20])
    assert_allclose(
        plotting.plot_states(result, sequence="b").lines[0].get_ydata(), result.state_mean[1::2, 0]
    )
    assert sum(len(each.get_segments()) for each in plotting.plot_track(result).collections) == 2
    assert_allclose(plotting.plot_forecast(forecast, X, sequence="a").lines[0].get_ydata(), [1, 2])
    with pytest.raises(ValueError, match="lacks the forecast column 'y'"):
        plotting.plot_forecast(forecast, X["z"], sequence="a")
    with pytest.raises(ValueError, match="order of the arguments"):
        plotting.plot_series(result, X)


def crowded(n):
    """A result with ``n`` modes and ``n`` states, and a model with ``n`` modes."""
    modes = np.repeat(np.arange(n), 3)
    mean = np.random.default_rng(0).normal(size=(len(modes), n))
    result = SimpleNamespace(modes=modes, mode_proba=np.eye(n)[modes], state_mean=mean)
    return result, JMLS(transmat=models.sticky(n, 0.9), A=0.5, B=1, Q=1, C=1, R=1)


WITH_LEGENDS = {
    "series": lambda result, model, ax: plotting.plot_series(result.state_mean, result, ax=ax),
    "mode_proba": lambda result, model, ax: plotting.plot_mode_proba(result, ax=ax),
    "states": lambda result, model, ax: plotting.plot_states(result, ax=ax),
    "track": lambda result, model, ax: plotting.plot_track(result, ax=ax),
    "bode": lambda result, model, ax: plotting.plot_bode(model, ax=ax),
    "trace": lambda result, model, ax: plotting.plot_trace(
        SimpleNamespace(trace=result.state_mean.T), ax=ax
    ),
}


def is_inside(box, figure):
    return (box.min >= figure.bbox.min).all() and (box.max <= figure.bbox.max).all()


def color_of(handle):
    if isinstance(handle, Line2D):
        return to_hex(handle.get_color())
    return to_hex(handle.get_facecolor())


# matplotlib 3.8 calls names that pyparsing has deprecated.
@pytest.mark.filterwarnings("error", "ignore:.*deprecated:DeprecationWarning")
@pytest.mark.parametrize("plot", WITH_LEGENDS)
@pytest.mark.parametrize(
    ("n", "layout"), [(12, "ours"), (30, "ours"), (12, "none"), (12, "constrained")]
)
def test_crowded_plots_are_legible(plot, n, layout):
    given = None if layout == "ours" else plt.subplots(figsize=(8, 3.2), layout=layout)[1]
    ax = WITH_LEGENDS[plot](*crowded(n), given)
    ax.figure.draw_without_rendering()
    assert is_inside(ax.get_legend().get_window_extent(), ax.figure)
    assert (ax.bbox.size / ax.figure.dpi > (4, 2.3)).all()
    colors = [color_of(handle) for handle in ax.get_legend().legend_handles]
    assert len(set(colors)) == len(colors) >= n
    assert given is None or (ax is given and tuple(ax.figure.get_size_inches()) == (8, 3.2))


def test_a_legend_keeps_off_its_neighbour_and_shared_axes_stay_aligned():
    result, _ = crowded(12)
    (left, right), (below, _) = plt.subplots(2, 2, sharex="col", figsize=(12, 6))[1]
    plotting.plot_series(result.state_mean, result, ax=left)
    assert left.get_legend().get_window_extent().x1 < right.get_tightbbox().x0
    assert_allclose(left.bbox.intervalx, below.bbox.intervalx)


@pytest.mark.parametrize(("n", "given"), [(12, False), (12, True), (50, False)])
def test_a_large_transition_matrix_is_legible(n, given):
    ax = plotting.plot_transmat(crowded(n)[1], ax=plt.subplots()[1] if given else None)
    ax.figure.draw_without_rendering()
    assert len(ax.texts) == (n * n if n == 12 else 0)
    for texts in (ax.texts[:n], ax.get_xticklabels(), ax.get_yticklabels()):
        boxes = [text.get_window_extent() for text in texts]
        assert all(is_inside(box, ax.figure) for box in boxes)
        assert not any(box.overlaps(following) for box, following in pairwise(boxes))


def test_mode_colours_begin_with_okabe_and_itos_and_do_not_repeat():
    colors = [plotting.mode_color(k) for k in range(1000)]
    first = "#E69F00 #56B4E9 #009E73 #CC79A7 #0072B2 #D55E00 #F0E442 #999999"
    assert colors[:8] == first.split()
    assert len(set(colors)) == len(colors)


@pytest.mark.parametrize(
    "index",
    [pd.date_range("2020-01-01", periods=30).date, pd.timedelta_range(0, periods=30, freq="2s")],
)
def test_a_forecast_is_drawn_after_its_history(index):
    X = pd.DataFrame({"y": np.sin(np.arange(30))}, index)
    forecast = JMLSFilter(JMLS(A=0.9, Q=1, C=1, R=1)).fit(X).forecast(X, 5)
    history, ahead = (line.get_xdata() for line in plotting.plot_forecast(forecast, X).lines)
    assert ahead[0] - history[-1] == history[1] - history[0]


def test_a_panels_forecast_is_drawn_after_its_own_sequence():
    index = pd.MultiIndex.from_product([range(10), ["a", "b"]], names=["step", "id"])
    X = pd.DataFrame({"y": np.arange(20.0)}, index)
    forecast = JMLSFilter(JMLS(A=1, Q=1, C=1, R=1), sequence_column="id").fit(X).forecast(X, 2)
    history = plotting.plot_forecast(forecast, X, sequence="b").lines[0].get_ydata()
    assert list(history) == list(range(1, 20, 2))
