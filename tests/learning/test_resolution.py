"""Constant, collinear, rescaled, shifted and rounded columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skjmls import JMLS, RBPSAEMIdentifier, models
from skjmls._learning.parameters.resolution import is_constant, rounding_step

from .test_identify import fit, quiet_fit

CHAIN = models.sticky(2, 0.95)


def clean_data(rng, n_states):
    state = {"A": 0.7, "Q": 0.5, "C": 1} if n_states else {}
    truth = JMLS(transmat=CHAIN, R=0.5, D=[1.5, -1], obs_offset=[0, 8], **state)
    u = rng.normal(size=(200, 1))
    return truth.sample(200, u, rng).observations[:, 0], u[:, 0]


def magnitude(rng, low, high):
    return rng.choice([-1, 1]) * 10 ** rng.uniform(low, high)


def constant(y, u, rng):
    value = magnitude(rng, -6, 9) * rng.choice([0, 1, 1, 1])
    return [y, u, np.full(len(y), value)], "column 2 is constant"


def clock_steps(y, u, rng):
    times = 10 ** rng.uniform(1, 9) + np.arange(len(y) + 1) * rng.choice([0.1, 0.3, 1 / 3])
    return [y, np.diff(times), u], "column 1 is constant"


def collinear(y, u, rng):
    copy = magnitude(rng, -3, 3) * (u + magnitude(rng, -1, 11))
    return [y, u, copy], "column 2 is collinear with column 1"


def collinear_and_rounded(y, u, rng):
    return [y, u, np.round(18 * u + 32, rng.integers(0, 5))], "collinear with column 1"


def rescaled(y, u, rng):
    return [y * abs(magnitude(rng, -12, 12)), u * magnitude(rng, -12, 12)], None


def shifted(y, u, rng):
    return [y + magnitude(rng, 0, 10), u + magnitude(rng, 0, 10)], None


def finely_rounded(y, u, rng):
    return [np.round(y, rng.integers(2, 5)), u.astype(np.float32)], None


def coarsely_rounded(y, u, rng):
    return [8 * np.round(y / 8), u], "rounding of column 0 to steps of 8"


KEEP_THE_FIT = [constant, clock_steps, collinear, rescaled, shifted, finely_rounded]


@pytest.mark.parametrize(("n_states", "seed"), [(0, 0), (0, 1), (0, 2), (0, 3), (0, 4), (1, 5)])
@pytest.mark.parametrize("flaw", [*KEEP_THE_FIT, collinear_and_rounded, coarsely_rounded])
def test_the_fit_is_that_of_the_clean_data_or_a_warning_names_the_cause(flaw, n_states, seed):
    rng = np.random.default_rng(seed)
    y, u = clean_data(rng, n_states)
    columns, cause = flaw(y, u, rng)
    structure = {"n_states": n_states, "tied": ["A", "B", "Q", "C", "state_offset"]}
    X, inputs = np.column_stack(columns), list(range(1, len(columns)))
    flawed, said = quiet_fit(X, input_columns=inputs, **structure)
    if cause:
        assert cause in said
    if flaw in KEEP_THE_FIT:
        clean, scale = (
            quiet_fit(np.c_[y, u], input_columns=1, **structure)[0],
            X[:, 0].std() / y.std(),
        )
        assert_allclose(flawed.score(X) + np.log(scale), clean.score(np.c_[y, u]), atol=3e-3)
        assert flawed.n_parameters_ == clean.n_parameters_
        ahead = flawed.forecast(X, 3, X[:3, 1:]).obs_mean - X[:, 0].mean()
        expected = clean.forecast(np.c_[y, u], 3, u[:3]).obs_mean - y.mean()
        assert_allclose(ahead / scale, expected, atol=0.03)


@pytest.mark.parametrize("value", [9.99, 0.1, 1e-30, -273.15, 1.7e18])
def test_a_constant_input_leaves_the_fit_without_it(value):
    y = JMLS(transmat=CHAIN, R=1, obs_offset=[100, 104]).sample(200, random_state=0).observations
    with pytest.warns(UserWarning, match="input in column 1 is constant"):
        model = fit(np.c_[y, np.full(200, value)], n_states=0, input_columns=1).model_
    assert not model.D.any()
    assert_array_equal(model.obs_offset, fit(y, n_states=0).model_.obs_offset)


def test_a_constant_input_can_stand_in_for_a_fixed_offset():
    y = JMLS(transmat=CHAIN, R=1, obs_offset=[100, 104]).sample(200, random_state=0).observations
    X = np.c_[y, np.full(200, 9.99)]
    identifier, said = quiet_fit(X, n_states=0, input_columns=1, fixed="obs_offset")
    assert not said
    assert_allclose(9.99 * identifier.model_.D.ravel(), [100, 104], atol=0.3)


def test_an_input_that_varies_only_where_nothing_is_observed():
    y = JMLS(transmat=CHAIN, R=1, obs_offset=[0, 4]).sample(200, random_state=0).observations
    X = np.c_[y, np.full(200, 0.7)]
    X[[50, 51]] = [np.nan, 0.6], [np.nan, 0.8]
    identifier, said = quiet_fit(X, n_states=0, input_columns=1)
    assert "constant" in said
    assert not identifier.model_.D.any()


def test_an_input_that_is_constant_within_one_mode():
    rng, modes = np.random.default_rng(0), np.repeat([0, 1], 100)
    u = np.where(modes, 0.7 + np.resize([-0.3, 0.3], 200), 0.7)
    X = np.c_[5 * modes + 2 * u + rng.normal(size=200), u]
    model = fit(X, modes, n_states=0, input_columns=1).model_
    assert abs(model.D).max() < 5


@pytest.mark.parametrize(
    "second", [lambda y: 0 * y + 0.1 + 0.2 * y - 0.2 * y, lambda y: 32 + 1.8 * y]
)
def test_an_observation_that_says_nothing_new_is_named(second):
    sample = JMLS(transmat=CHAIN, R=1, obs_offset=[0, 6]).sample(200, random_state=0)
    X = np.c_[sample.observations, second(sample.observations)]
    identifier, said = quiet_fit(X, n_states=0)
    assert "observation in column 1 is" in said
    assert (identifier.predict(X) == sample.modes).mean() > 0.98


def rounded_levels(n_rows, seed):
    truth = JMLS(transmat=CHAIN, R=1, obs_offset=[20, 23])
    return truth.sample(n_rows, random_state=seed).observations.round()


@pytest.mark.parametrize(("n_rows", "unit"), [(200, 1), (600, 0.37), (2000, 5)])
def test_no_mode_collapses_on_a_rounded_value(n_rows, unit):
    X = unit * rounded_levels(n_rows, n_rows)
    two, three = (quiet_fit(X, n_modes=K, n_states=0)[0] for K in (2, 3))
    assert three.model_.R.min() >= unit**2 / 12
    assert two.bic(X) < three.bic(X)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_cross_validation_is_not_fooled_by_rounding():
    identifier = RBPSAEMIdentifier(n_states=0, random_state=0)
    search = GridSearchCV(identifier, {"n_modes": [2, 3]}, cv=TimeSeriesSplit(3), refit=False)
    assert search.fit(rounded_levels(600, 0)).best_params_ == {"n_modes": 2}


def test_rounding_is_told_from_repeats_of_other_kinds():
    rng = np.random.default_rng(0)
    smooth, whole = rng.normal(size=300), rng.normal(20, 2, 300).round()
    interpolated = np.where(np.arange(300) % 60, whole, whole + rng.random(300))
    for column in (whole, interpolated, np.diff(np.cumsum(whole / 100)) * 100, whole + 1e9):
        assert_allclose(rounding_step(column), 1, rtol=1e-6)
    assert rounding_step(smooth) == 0
    for column in (np.clip(smooth, -0.1, 0.1), np.maximum(smooth, 0), np.repeat(smooth, 3)):
        assert rounding_step(column) < 0.01
    assert not is_constant(1e6 + whole / 10)
    assert is_constant(
        np.array([9.99, np.nextafter(np.float32(9.99), 0)], np.float32).astype(float)
    )


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_values_whose_squares_do_not_fit_are_refused(scale):
    with pytest.raises(ValueError, match="Rescale the column"):
        fit(scale * rounded_levels(50, 0))
