import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score

from skjmls import (
    JMLS,
    JMLSFilter,
    JMLSSegmenter,
    JMLSSmoother,
    datasets,
    metrics,
    models,
    plotting,
)

pytestmark = pytest.mark.filterwarnings("error")


def rhythms(regimes, seed=0, n_columns=1):
    """Each regime is noise that rings at its own frequency; all have one level."""
    noise = np.random.default_rng(seed).normal(size=(len(regimes), n_columns))
    rings = [lfilter([1], [1, -1.8 * np.cos(f), 0.81], noise, axis=0) for f in (0.5, 1.3, 2.2, 2.8)]
    return np.array(rings)[regimes, np.arange(len(regimes))]


def levels(regimes, seed=0):
    return 3.0 * regimes[:, None] + np.random.default_rng(seed).normal(size=(len(regimes), 1))


REGIMES = np.repeat([0, 1, 0, 2], [500, 400, 450, 550])
CHANGES = [500, 900, 1350]
X = rhythms(REGIMES)


def test_it_finds_the_changes_and_the_regime_that_comes_back():
    found = JMLSSegmenter().fit(X)
    assert_allclose(found.change_points_, CHANGES, atol=6)
    assert [each.regime for each in found.segments_] == [0, 1, 0, 2]
    assert found.n_modes_ == found.model_.n_modes == 3
    assert_array_equal(found.predict(X), found.labels_)
    assert_array_equal(JMLSSegmenter().fit_predict(X), found.labels_)
    assert (found.predict(X[:-1]) == found.labels_[:-1]).mean() > 0.99


def test_new_rows_get_the_regimes_learned():
    found, regimes = pickle.loads(pickle.dumps(JMLSSegmenter().fit(X))), np.repeat([2, 0, 1], 200)
    assert (found.predict(rhythms(regimes, 1)) == regimes).mean() > 0.97
    assert_array_equal(found.predict(rhythms(np.ones(100, int), 2)), 1)
    assert_array_equal(found.transform(X).argmax(axis=1), found.labels_)


def test_the_model_is_the_one_that_made_the_rows():
    found = JMLSSegmenter().fit(50 + 7 * X)
    model = found.model_
    assert_allclose(model.ar[:, 0].ravel(), 1.8 * np.cos([0.5, 1.3, 2.2]), atol=0.1)
    assert_allclose(model.R.ravel(), 49, rtol=0.25)
    assert found.score(50 + 7 * X) == JMLSFilter(model).fit(X).score(50 + 7 * X)
    assert (JMLSSmoother(model).fit(X).predict(50 + 7 * X) == REGIMES).mean() > 0.98


def test_given_lags_make_each_mode_least_squares():
    found = JMLSSegmenter(n_lags=1).fit(X)
    rows = np.flatnonzero(found.labels_ == 1)
    expected = np.linalg.lstsq(np.c_[X[rows - 1], np.ones(len(rows))], X[rows, 0], None)[0]
    assert_allclose([found.model_.ar[1].item(), found.model_.obs_offset[1].item()], expected, 1e-5)


STEADY = {
    "white": lambda rng, n: rng.normal(size=n),
    "heavy tails": lambda rng, n: rng.standard_t(2.5, n),
    "persistent": lambda rng, n: lfilter([1], [1, -0.9], rng.normal(size=n)),
    "seasonal": lambda rng, n: 2 * np.sin(np.arange(n) / rng.uniform(1, 20)) + rng.normal(size=n),
    "spiky cycle": lambda rng, n: np.sin(np.arange(n) / 25) ** 20 + 0.01 * rng.normal(size=n),
}


@pytest.mark.parametrize("kind", STEADY)
def test_steady_noise_is_seldom_split(kind):
    rng = np.random.default_rng(0)
    fits = [JMLSSegmenter().fit(STEADY[kind](rng, n)[:, None]) for n in 4 * [1000, 1500, 4000]]
    assert sum(each.n_modes_ > 1 for each in fits) <= 1


@pytest.mark.parametrize("stay", [30, 100, 400])
@pytest.mark.parametrize("is_regular", [False, True])
def test_two_levels_at_any_pace(stay, is_regular):
    chain = JMLS(transmat=models.sticky(2, 1 - 1 / stay), R=1)
    regimes = np.arange(3000) // stay % 2 if is_regular else chain.sample(3000, None, 0).modes
    found = JMLSSegmenter().fit(levels(regimes))
    assert found.n_modes_ == 2
    assert adjusted_rand_score(regimes, found.labels_) > 0.9
    assert adjusted_rand_score(regimes[::-1], found.predict(levels(regimes[::-1], 1))) > 0.9


def test_many_changes_of_rhythm_or_of_spread():
    regimes = np.repeat(np.arange(40) % 3, np.random.default_rng(0).integers(100, 250, 40))
    found = JMLSSegmenter().fit(rhythms(regimes))
    assert adjusted_rand_score(regimes, found.labels_) > 0.95
    assert_array_equal(JMLSSegmenter(n_jobs=2).fit_predict(rhythms(regimes)), found.labels_)
    spread = 5.0 ** (regimes % 2)[:, None] * np.random.default_rng(1).normal(size=(len(regimes), 1))
    assert adjusted_rand_score(regimes % 2, JMLSSegmenter().fit_predict(spread)) > 0.9


@pytest.mark.parametrize("flaw", ["cells", "rows", "long gap", "one column", "glitch", "sentinel"])
@pytest.mark.parametrize("make", [rhythms, levels])
def test_gaps_and_glitches_make_no_change(flaw, make):
    Y, rng = np.hstack([make(REGIMES, 0), make(REGIMES, 1)]), np.random.default_rng(2)
    if flaw in ("glitch", "sentinel"):
        Y[[200, 1100], 0] = [30, 80] if flaw == "glitch" else -9999
    else:
        cells, rows = rng.random(Y.shape) < 0.1, rng.random(len(Y)) < 0.05
        Y[
            {
                "cells": cells,
                "rows": rows,
                "long gap": np.r_[:3, 100:300],
                "one column": (slice(100, 180), 0),
            }[flaw]
        ] = np.nan
    found = JMLSSegmenter().fit(Y)
    assert_allclose(found.change_points_, CHANGES, atol=12)
    assert np.isfinite(found.score(Y))


def test_what_the_search_passes_over_is_named():
    Y = pd.DataFrame(rhythms(REGIMES, n_columns=2), columns=["a", "b"])
    with pytest.warns(UserWarning, match="left out .*'b'"):
        found = JMLSSegmenter().fit(Y.assign(b=Y["b"].where(Y.index > 1200)))
    assert_allclose(found.change_points_, CHANGES, atol=10)
    with pytest.warns(UserWarning, match="200 rows lie in a long gap"):
        JMLSSegmenter().fit(Y.assign(b=Y["b"].where(Y.index >= 200)))


def test_a_change_of_response_counts_and_a_change_of_input_does_not():
    rng, later = np.random.default_rng(0), np.arange(1500) >= 1000
    u = rng.normal(size=1500) * np.where(np.arange(1500) < 400, 1, 3) + 4 * (np.arange(1500) >= 400)
    noise = 0.5 * rng.normal(size=1500)
    assert JMLSSegmenter(input_columns=1).fit(np.c_[2 * u + noise, u]).n_modes_ == 1
    found = JMLSSegmenter(input_columns=1).fit(np.c_[np.where(later, 1, 2) * u + noise, u])
    assert_allclose(found.change_points_, [1000], atol=5)
    assert_allclose(found.model_.D.ravel(), [2, 1], atol=0.05)


def test_interleaved_sequences_share_their_regimes():
    first, second = np.repeat([0, 1], [400, 300]), np.repeat([1, 2], [250, 450])
    dates = pd.date_range("2020-01-01", periods=700)
    frames = {
        k: pd.DataFrame(rhythms(r, i), dates, ["y"])
        for i, (k, r) in enumerate([("a", first), ("b", second)])
    }
    panel = pd.concat(frames, names=["id", "date"]).sort_index(level="date")
    found = JMLSSegmenter(sequence_column="id").fit(panel)
    assert (found.labels_ == np.c_[first, second].ravel()).mean() > 0.99
    assert_allclose(found.change_points_, [501, 800], atol=12)
    table = pd.DataFrame(found.segments_)
    assert table[["sequence", "regime"]].to_numpy().tolist() == [
        ["a", 0],
        ["b", 1],
        ["b", 2],
        ["a", 1],
    ]
    assert table["start_label"].tolist() == panel.index[table["start"]].tolist()
    assert table["end_label"].tolist() == panel.index[table["end"] - 1].tolist()
    assert table["strength"].isna().tolist() == [True, True, False, False]
    assert found.model_.obs_names == ("y",)
    ax = plotting.plot_segments(panel, found, sequence="a")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["regime 0", "regime 1"]
    assert len(ax.collections[-1].get_segments()) == 1


def test_many_short_sequences_are_pooled():
    regimes = np.arange(300).repeat(20) % 2
    found = JMLSSegmenter(sequence_column=1).fit(np.c_[levels(regimes), np.arange(300).repeat(20)])
    assert (len(found.change_points_), found.n_modes_) == (0, 2)
    assert_array_equal(found.labels_, regimes)


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e8)])
def test_units_change_nothing(scale, shift):
    assert_array_equal(*(JMLSSegmenter().fit_predict(each) for each in (X, scale * X + shift)))


SERIES = {"rhythms": X, "levels": levels(REGIMES), "noise": levels(0 * REGIMES)}


@pytest.mark.parametrize("name", SERIES)
@pytest.mark.parametrize("n_modes", ["auto", 2])
def test_more_sensitivity_never_finds_fewer(name, n_modes):
    fits = [
        JMLSSegmenter(n_modes, sensitivity=s).fit(SERIES[name]) for s in (0.01, 0.5, 1, 1.1, 3, 100)
    ]
    counts = [len(each.change_points_) for each in fits]
    assert counts == sorted(counts)
    assert counts[0] == 0 < counts[-1]


@pytest.mark.parametrize("name", SERIES)
@pytest.mark.parametrize(
    ("n_changes", "n_modes"), [(0, "auto"), (1, 2), (3, "auto"), (7, 2), (7, 8), (150, 3)]
)
def test_a_request_is_met(name, n_changes, n_modes):
    found = JMLSSegmenter(n_modes, n_changes=n_changes, min_duration=4).fit(SERIES[name])
    assert len(found.change_points_) == n_changes
    assert n_modes in ("auto", found.n_modes_)
    assert min(each.end - each.start for each in found.segments_) >= 4
    if n_changes == 3 and name != "noise":
        assert_allclose(found.change_points_, CHANGES, atol=6)


@pytest.mark.parametrize("name", SERIES)
def test_min_duration_and_n_modes_alone(name):
    found = JMLSSegmenter(min_duration=520, sensitivity=5).fit(SERIES[name])
    assert min(each.end - each.start for each in found.segments_) >= 520
    assert [JMLSSegmenter(k).fit(SERIES[name]).n_modes_ for k in (1, 2, 5)] == [1, 2, 5]


def test_every_row_can_be_a_segment():
    assert JMLSSegmenter(n_changes=9).fit(X[:10]).change_points_.tolist() == [*range(1, 10)]


@pytest.mark.parametrize(
    "Y", [np.full((500, 2), 0.1), X[:1], X[:9], np.array([[np.nan], [1], [np.nan]])]
)
def test_a_constant_or_very_short_series_is_one_segment(Y):
    found = JMLSSegmenter().fit(Y)
    assert [(each.start, each.end, each.regime) for each in found.segments_] == [(0, len(Y), 0)]
    assert not found.predict(Y + 1).any()
    assert np.isfinite(found.score(Y))


def test_idle_columns_and_levels_without_noise():
    Y = np.c_[REGIMES, REGIMES, np.ones(len(X)), np.full(len(X), np.nan)]
    assert_array_equal(JMLSSegmenter().fit_predict(Y), REGIMES)


def test_wide_rows():
    Y = rhythms(REGIMES, n_columns=3) @ np.random.default_rng(0).normal(size=(3, 60))
    Y += np.random.default_rng(1).normal(size=Y.shape)
    assert_allclose(JMLSSegmenter().fit(Y).change_points_, CHANGES, atol=6)


@pytest.mark.parametrize(
    ("Y", "keywords", "message"),
    [
        (X[:10], {"n_changes": 10}, "room for 9 changes"),
        (X, {"n_changes": 4, "min_duration": 400}, "room for 3 changes with min_duration=400"),
        (X[:10], {"n_modes": 11}, "n_modes=11 cannot be met"),
        (X, {"n_modes": 4, "n_changes": 2}, "needs as many segments"),
        (X, {"n_modes": 1, "n_changes": 2}, "at least two regimes"),
        (X[:10], {"n_lags": 10}, "longer sequence"),
        (0 * X, {"n_changes": 1}, "no column of X varies"),
        (np.nan * X, {}, "every cell is missing"),
        (X, {"sensitivity": 0}, "sensitivity"),
        (np.c_[X, np.where(REGIMES, 1, np.nan) * X[::-1, 0]], {"input_columns": 1}, "missing|NaN"),
    ],
)
def test_what_cannot_be_met_is_refused(Y, keywords, message):
    with pytest.raises(ValueError, match=message):
        JMLSSegmenter(**keywords).fit(Y)


def test_the_nile_changes_in_1899():
    flow = datasets.load_nile(as_frame=True).X
    first, second = JMLSSegmenter().fit(flow).segments_
    assert (first.end, str(second.start_label)[:4]) == (28, "1899")


def test_covering_by_its_definition():
    rng = np.random.default_rng(0)
    true, predicted = (np.sort(rng.choice(np.arange(1, 60), k, replace=False)) for k in (4, 7))
    own, other = ([set(each) for each in np.split(np.arange(60), c)] for c in (true, predicted))
    expected = sum(len(a) * max(len(a & b) / len(a | b) for b in other) for a in own) / 60
    paths = [np.searchsorted(each, np.arange(60), "right") % 2 for each in (true, predicted)]
    for arguments in ((true, predicted, 60), paths, (true, paths[1]), ([true, true], paths[1])):
        assert metrics.covering(*arguments) == pytest.approx(expected)
    assert metrics.covering([[], [30]], [], n_samples=60) == 0.75
    with pytest.raises(ValueError, match="pass n_samples"):
        metrics.covering(true, predicted)
    with pytest.raises(ValueError, match="from 0 to 60"):
        metrics.covering([70], predicted, 60)
