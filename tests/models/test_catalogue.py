"""The ready-made models, the data sets, the metrics and the export of draws."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from skjmls import JMLS, JMLSFilter, JMLSMapEstimator, JMLSSmoother, datasets, metrics, models
from tests.textbook import infer, random_model


@pytest.mark.parametrize(
    ("ar", "ma"), [([1.2, -0.5, 0.1], [0.4, -0.3]), ([0.5], [1, 2, 3]), ([], [])]
)
def test_bernoulli_gaussian_is_the_arma_filter_of_its_impulses(ar, ma):
    sample = models.bernoulli_gaussian(ar, ma, rate=0.2, noise_std=0.1).sample(300, random_state=0)
    v = models.impulses(sample)
    assert_array_equal(v != 0, sample.modes == 1)
    assert_allclose(sample.states[:, 0], lfilter([1, *ma], [1, *-np.array(ar)], v), atol=1e-10)


def test_impulses_can_be_read_from_any_result():
    model = models.bernoulli_gaussian([1.2, -0.5], [0.4], rate=0.05, noise_std=0.01, dead_time=3)
    sample = model.sample(200, random_state=0)
    assert np.diff(np.flatnonzero(sample.modes == 1)).min() > 3
    for kind in (JMLSFilter, JMLSSmoother, JMLSMapEstimator):
        found = models.impulses(infer(kind(model, random_state=0), sample.observations))
        assert_allclose(found, models.impulses(sample), atol=0.08)


def test_several_users_send_a_binomial_sum():
    model = models.narrowband_interference(3)
    assert_allclose(model.obs_offset[:, 0], [-3, -1, 1, 3])
    assert_allclose(model.startprob, np.array([1, 3, 3, 1]) / 8)


def test_kinematic_models_are_their_continuous_dynamics_sampled():
    step, rate = np.array([[0.7]]), 0.3
    turning = np.array([[0, 1, 0, 0], [0, 0, 0, -rate], [0, 0, 0, 1], [0, rate, 0, 0]])
    for model, A, Q in (
        (models.constant_velocity(0.7, accel_std=2, n_dims=1), np.eye(2, k=1), np.diag([0, 4])),
        (
            models.constant_acceleration(0.7, jerk_std=2, n_dims=1),
            np.eye(3, k=1),
            np.diag([0, 0, 4]),
        ),
        (models.coordinated_turn([rate], 0.7, accel_std=0), turning, 0),
    ):
        sampled = models.continuous_time(A=A, Q=Q, C=1, R=1).functions
        assert_allclose(model.A, sampled["A"](step)[0], atol=1e-12)
        assert_allclose(model.Q, sampled["Q"](step)[0], atol=1e-12)
    assert_allclose(datasets.make_maneuver().model.state_offset[2], [1.225, 0.35, -1.225, -0.35])


def test_a_switching_autoregression_follows_its_equation():
    ar, intercept = np.array([[0.5, 0.2], [-0.3, 0.1]]), np.array([1, -2])
    model = models.switching_autoregression(
        models.sticky(2, 0.8), ar, std=[1e-6, 1], intercept=intercept
    )
    sample = model.sample(200, random_state=0)
    y, r = sample.observations[:, 0], sample.modes[2:]
    errors = y[2:] - intercept[r] - ar[r, 0] * y[1:-1] - ar[r, 1] * y[:-2]
    assert abs(errors[r == 0]).max() < 1e-5 < 0.7 < errors[r == 1].std()


@pytest.mark.parametrize("name", [name for name in datasets.__all__ if name.startswith("make")])
def test_generators_are_seeded_and_fit_their_model(name):
    data = getattr(datasets, name)(30, random_state=0)
    assert_array_equal(data.X, getattr(datasets, name)(30, random_state=0).X)
    assert (
        JMLSFilter(data.model, input_columns=data.input_columns).fit_transform(data.X).shape
        == data.states.shape
    )


@pytest.mark.parametrize(
    ("name", "shape", "first", "last"),
    [
        ("us_gnp", (135, 1), "1951-04", "1984-10"),
        ("fed_funds", (226, 3), "1954-07", "2010-10"),
        ("nile", (100, 1), "1871-01", "1970-01"),
        ("us_macro", (203, 12), "1959-01", "2009-07"),
    ],
)
def test_loaders(name, shape, first, last):
    data = getattr(datasets, f"load_{name}")(as_frame=True)
    assert data.X.shape == shape
    assert list(data.X.index[[0, -1]].strftime("%Y-%m")) == [first, last]
    assert "statsmodels" in data.DESCR


def test_label_matching():
    true, predicted = [0, 0, 1, 1, 2, 2], [5, 5, 3, 3, 3, 4]
    assert_array_equal(metrics.match_labels(true, predicted), [0, 0, 1, 1, 1, 2])
    assert metrics.mode_accuracy(true, predicted) == 5 / 6
    assert_array_equal(metrics.match_labels([0, 0, 0], [1, 1, 0]), [0, 0, 1])
    assert_array_equal(metrics.match_labels(["b", "a", "a"], [0, 1, 1]), ["b", "a", "a"])
    with pytest.raises(ValueError, match="3 rows"):
        metrics.mode_accuracy([0, 1, 1], [0, 1])


def test_change_point_f1():
    assert_array_equal(metrics.change_points([0, 0, 1, 1, 0]), [2, 4])
    assert metrics.change_point_f1([10, 50], [12, 13, 90]) == pytest.approx(0.4)
    assert metrics.change_point_f1([10, 14], [13, 18]) == 1
    assert metrics.change_point_f1([[10], [10, 50]], [10]) == pytest.approx(6 / 7)
    assert (metrics.change_point_f1([], []), metrics.change_point_f1([3], [])) == (1, 0)
    with pytest.raises(ValueError, match="change_points"):
        metrics.change_point_f1([0, 0, 1], [0, 1, 1])


def test_h2_error_is_the_distance_between_impulse_responses():
    a, b = random_model(0, q=2), random_model(1, n=3, q=2)

    def response(model, k):
        terms = np.array(
            [model.C[k] @ np.linalg.matrix_power(model.A[k], i) @ model.B[k] for i in range(300)]
        )
        terms[0] += model.D[k]
        return terms

    expected = [np.linalg.norm(response(a, k) - response(b, k)) for k in range(2)]
    assert_allclose(metrics.h2_error(a, b, match=False), expected)
    swapped = a.replace(A=a.A[::-1], B=2 * a.B[::-1], C=a.C[::-1] / 2, D=a.D[::-1])
    assert_allclose(metrics.h2_error(a, swapped), 0, atol=1e-6)
    unstable = JMLS(A=1.1, B=1, C=1, Q=1, R=1)
    assert metrics.h2_error(unstable.replace(A=0), unstable) == [np.inf]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_draws_convert_to_arviz_and_to_a_frame():
    gnp = datasets.load_us_gnp(as_frame=True)
    draws = (
        JMLSSmoother(gnp.model, n_iter=100, random_state=0).fit(gnp.X).sample_posterior(gnp.X, 40)
    )
    posterior = draws.to_arviz().posterior
    assert dict(posterior["states"].sizes) == {"chain": 4, "draw": 10, "time": 135, "state": 4}
    assert_array_equal(posterior["modes"][2, 3], draws.modes[23])
    assert_allclose(
        draws.states[..., 0] + gnp.model.obs_offset[draws.modes, 0],
        np.tile(gnp.X.T, (40, 1)),
        atol=1e-6,
    )
    assert_array_equal(draws.to_frame().loc[7, "x1"], draws.states[7, :, 1])


BUILDERS = {
    models.sticky: {"n_modes": 2, "stay": 0.9},
    models.constant_velocity: {"accel_std": [1, 2]},
    models.constant_acceleration: {},
    models.coordinated_turn: {"turn_rates": [0, 0.1]},
    models.maneuver_commands: {"accelerations": [[0, 0], [1, 0]]},
    models.level_shifts: {},
    models.bernoulli_gaussian: {},
    models.narrowband_interference: {},
}
SCALARS = [
    pytest.param(builder, name, id=f"{builder.__name__}-{name}")
    for builder in BUILDERS
    for name, parameter in inspect.signature(builder).parameters.items()
    if parameter.annotation in (float, float | None)
]


@pytest.mark.parametrize(("builder", "name"), SCALARS)
def test_an_array_for_one_number_is_told_the_way(builder, name):
    ways = {"dt": r"models\.continuous_time", "df": "all modes and rows share"}
    way = ways.get(name, r"\.replace\(.*VaryingJMLS")
    for array in (np.full(5, 0.1), [[0.1, 0.2]], [0.1, [0.1, 0.2], 0.3]):
        with pytest.raises(ValueError, match=f"^{name} must be one number.*{way}"):
            builder(**BUILDERS[builder] | {name: array})


def test_times_are_not_taken_for_numbers():
    steps = np.diff(np.array(["2020-01-01", "2020-01-02", "2020-01-05"], "datetime64[ns]"))
    with pytest.raises(ValueError, match="continuous_time"):
        models.constant_velocity(steps)
    with pytest.raises(ValueError, match="dt must be a plain number"):
        models.constant_velocity(steps[0])
    with pytest.raises(TypeError, match="dt_column"):
        models.continuous_time(A=-1, Q=1, C=1, R=1, dt=[1, 3])


def test_an_array_with_one_meaning_is_taken():
    assert models.constant_velocity(np.array([2])) == models.constant_velocity(2.0)
    assert_allclose(models.bernoulli_gaussian(noise_std=[1, 2]).R.ravel(), [1, 4])
    assert_allclose(models.constant_velocity(noise_std=np.diag([1, 2])).R[0], np.diag([1, 4]))
    with pytest.raises(ValueError, match=r"replace\(R="):  # by mode, or by axis?
        models.constant_velocity(accel_std=[1, 2], noise_std=[1, 2])
