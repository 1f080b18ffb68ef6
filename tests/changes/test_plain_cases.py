"""Small recordings whose answer anyone can see."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from skjmls import JMLSSegmenter, metrics
from skjmls._changes.short_gaps import redrawn

pytestmark = pytest.mark.filterwarnings("error")
ROWS = np.arange(600)
STEP = 5.0 * (ROWS >= 300)


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


def changes(*columns, **keywords):
    return JMLSSegmenter(**keywords).fit(np.column_stack(columns)).change_points_.tolist()


def test_more_gaps_are_no_change(rng):
    u, noise = rng.normal(size=(2, 600))
    gaps = np.where((ROWS > 300) & (ROWS % 2 == 1), np.nan, 0.0)
    assert changes(noise + gaps) == []
    assert changes(5 * u + 0.3 * noise + gaps, u, input_columns=[1]) == []


def test_a_drawn_cell_has_its_conditional_law(rng):
    y = lfilter([1], [1, -0.6], rng.normal(size=(40_000, 1)), axis=0)
    missing = (np.arange(len(y)) % 20 == 10)[:, None]
    (rows,) = np.nonzero(missing[:, 0])
    drawn = redrawn(np.where(missing, 0.0, y), missing, rng)
    errors = drawn[rows] - 0.6 / 1.36 * (y[rows - 1] + y[rows + 1])
    assert_allclose([errors.mean(), errors.var()], [0, 1 / 1.36], atol=0.08)
    assert_array_equal(drawn[~missing], y[~missing])


def test_flags_and_coarse_sensors_change_only_when_their_rate_does(rng):
    assert changes(STEP + rng.normal(size=600), rng.random(600) < 0.02) == [300]
    assert changes((0.3 * rng.normal(size=600)).round()) == []
    flags = rng.random(600) < np.where(STEP, 0.4, 0.02)
    assert len(changes(1.0 * flags)) == 1


def test_one_glitch_is_no_regime(rng):
    assert changes(1.0 + (ROWS == 100)) == []
    assert changes((STEP + rng.normal(size=600) + 50 * (ROWS == 280))[270:330]) == [30]


def test_a_step_in_an_input_is_no_change(rng):
    u = 1.0 * (ROWS >= 150)
    assert changes(3 * u + STEP + rng.normal(size=600), u, input_columns=[1]) == [300]


def test_a_clean_wave_is_one_regime(rng):
    assert changes(np.sin(0.3 * ROWS) + 0.05 * rng.normal(size=600)) == []


@pytest.mark.parametrize("min_duration", [200, 250])
def test_a_long_least_stay_keeps_a_step(min_duration):
    y = STEP + np.random.default_rng(4).normal(size=600)
    assert changes(y, min_duration=min_duration) == [300]


def test_a_step_in_twenty_rows():
    assert changes(STEP[290:310]) == [10]


def test_sensors_that_never_share_a_row(rng):
    y = STEP + rng.normal(size=600)
    with pytest.warns(UserWarning, match="left out"):
        found = changes(np.where(ROWS % 10 == 0, y, np.nan), np.where(ROWS % 10 == 5, y, np.nan))
    assert_allclose(found, [300], atol=5)


def test_rows_that_cannot_be_labelled_get_a_warning(rng):
    X = STEP[:, None] + rng.normal(size=(600, 2))
    segmenter = JMLSSegmenter().fit(X)
    with pytest.warns(UserWarning, match="400 rows lie in a long gap"):
        segmenter.predict(np.where((ROWS >= 200)[:, None], X * [1, np.nan], X))
    with pytest.warns(UserWarning, match="1 sequence"):
        changes(np.where(ROWS < 500, X[:, 0], np.nan), ROWS // 500, sequence_column=1)


def test_a_refused_fit_leaves_no_old_labels():
    segmenter = JMLSSegmenter().fit(STEP[:, None])
    with pytest.raises(ValueError, match="cannot be met"):
        segmenter.set_params(n_changes=1000).fit(STEP[:, None])
    assert not hasattr(segmenter, "labels_")


def test_covering_names_a_wrong_shape():
    with pytest.raises(ValueError, match="is a column"):
        metrics.covering(STEP[:, None], STEP)
    with pytest.raises(ValueError, match="600 labels, but n_samples=500"):
        metrics.covering([300], STEP, n_samples=500)
    with pytest.raises(TypeError, match="must be a list"):
        metrics.covering({"first": [300]}, STEP)
