"""Trackers at irregular times, and the dynamic factor model."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import fractional_matrix_power
from scipy.signal import lfilter

from skjmls import JMLSFilter, models

TRACKERS = [
    partial(models.constant_velocity, accel_std=[1, 3], n_dims=3),
    partial(models.constant_acceleration, jerk_std=2),
    partial(models.coordinated_turn, [0, 0.2, -0.1], accel_std=[1, 2, 3], df=4),
    partial(models.maneuver_commands, [[0, 0], [1, -2]]),
]


@pytest.mark.parametrize("tracker", TRACKERS, ids=lambda each: each.func.__name__)
def test_each_row_has_the_tracker_of_its_own_step(tracker):
    steps = np.array([[2.5], [0.3], [1.0], [0.3]])
    model = pickle.loads(pickle.dumps(tracker(dt=None, stay=0.8)))
    system = model._system(steps)
    assert model.base == tracker(dt=1, stay=0.8)
    for row, step in enumerate(steps[:, 0]):
        fixed, found = tracker(dt=step), system.take(np.array([row]))
        for name in ("A", "Q", "state_offset", "C", "R"):
            assert_allclose(found.by_mode(name), getattr(fixed, name))
        assert_allclose(found.transmat[0], fractional_matrix_power(model.base.transmat, step))


def test_time_steps_are_checked():
    model = models.constant_velocity(None, accel_std=[1, 2], n_dims=1)
    X = np.array([[0, 0], [1, 1.5], [1.2, 0]])
    assert np.isfinite(JMLSFilter(model, input_columns=1).fit(X).score(X))
    with pytest.raises(ValueError, match="cannot be negative"):
        model.sample(2, [[1], [-1]])
    with pytest.raises(ValueError, match="must name one column"):
        model.sample(2, np.ones((2, 2)))
    with pytest.raises(ValueError, match="stay must be at least 1/2"):
        models.constant_velocity(None, accel_std=[1, 2], stay=0.3)


@pytest.mark.parametrize("own_ar", [None, [0.5, -0.3], [[0.5, 0.2], [-0.3, 0.1]]])
def test_a_dynamic_factor_follows_its_equations(own_ar):
    loadings, intercept = np.array([[1, 0, 0], [0.5, -0.4, 0.3]]), np.array([-2, 1])
    model = models.dynamic_factor(
        models.sticky(2, 0.9),
        loadings,
        ar=[0.6, -0.2],
        std=0.7,
        intercept=intercept,
        own_ar=own_ar,
        own_std=[0.3, 2],
    )
    sample = model.sample(4000, random_state=0)
    factor, own = sample.states[:, 0], np.reshape(own_ar or [], (2, -1))
    shocks = [lfilter([1, -0.6, 0.2], 1, factor) - intercept[sample.modes]]
    for y, weights, ar in zip(sample.observations.T, loadings, own, strict=True):
        shocks.append(lfilter([1, *-ar], 1, y - lfilter(weights, 1, factor)))
    white = np.array(shocks)[:, 4:] / np.array([[0.7], [0.3], [2]])
    white = np.vstack([white[:, 1:], white[:, :-1]])
    assert_allclose(white @ white.T / 3995, np.eye(6), atol=0.08)


def test_a_dynamic_factor_names_a_wrong_shape():
    with pytest.raises(ValueError, match=r"own_ar must have shape \(3,\)"):
        models.dynamic_factor([[1]], [1, 2, 3], own_ar=[0.1, 0.2])
    with pytest.raises(ValueError, match="own_std must be one number or 3"):
        models.dynamic_factor([[1]], [1, 2, 3], own_std=[1, 2])
