import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

from skjmls import (
    JMLS,
    JMLSFilter,
    JMLSMapEstimator,
    JMLSSmoother,
    NonlinearJMLS,
    ParametricJMLS,
    PMCExactFilter,
    RBPSAEMIdentifier,
    TripletSmoother,
    VaryingJMLS,
    models,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

START = {"init_mean": [0, 1, 0, 0, 0], "init_cov": np.diag([0.1, 0.1, 0.1, 0.1, 0.05])}


def radar(dt=0.2, at=(9, 0), **keywords):
    motion = models.free_turn(dt, accel_std=0.1, turn_std=0.2, stay=0.9, **keywords)
    return models.range_bearing(motion, at=at, range_std=0.1, bearing_std=0.03).replace(**START)


def wrapped(angles):
    return (angles + np.pi) % (2 * np.pi) - np.pi


def sense(x, u=None):
    return np.column_stack([np.hypot(x[:, 0] - 9, x[:, 2]), np.arctan2(x[:, 2], x[:, 0] - 9)])


def turn(x, u=None, dt=0.2):
    position, velocity, rate = x[:, 0] + 1j * x[:, 2], x[:, 1] + 1j * x[:, 3], x[:, 4]
    half = np.exp(0.5j * rate * dt)
    position = position + velocity * dt * np.sinc(rate * dt / 2 / np.pi) * half
    velocity = velocity * half**2
    return np.column_stack([position.real, velocity.real, position.imag, velocity.imag, rate])


def cubature_imm(model, y):
    """The textbook filter, which knows nothing of lines."""
    base, n = model.base, model.n_states
    moves = [lambda x: x @ base.A[0].T, turn]

    def points(mean, cov):
        root = np.sqrt(n) * np.linalg.cholesky(cov + 1e-14 * np.eye(n)).T
        return mean + np.vstack([root, -root])

    def mixed(weights):
        mean = weights @ means
        return mean, np.tensordot(weights, covs, 1) + (means - mean).T * weights @ (means - mean)

    means, covs, proba, out = base.init_mean, base.init_cov, base.startprob, []
    for t, row in enumerate(y):
        prior, beliefs, densities = proba @ base.transmat if t else proba, [], []
        for k in range(2):
            mean, cov = means[k], covs[k]
            if t:
                moved = moves[k](points(*mixed(proba * base.transmat[:, k] / prior[k])))
                mean, cov = moved.mean(axis=0), np.cov(moved.T, bias=True) + base.Q[k]
            x = points(mean, cov)
            errors = row - sense(x)
            errors[:, 1] = wrapped(errors[:, 1])
            joint = np.cov(np.hstack([x, -errors]).T, bias=True)
            S = joint[n:, n:] + model.R[k]
            gain = joint[:n, n:] @ np.linalg.inv(S)
            beliefs.append((mean + gain @ errors.mean(axis=0), cov - gain @ S @ gain.T))
            densities.append(stats.multivariate_normal.pdf(errors.mean(axis=0), cov=S))
        means, covs = map(np.array, zip(*beliefs, strict=True))
        proba = prior * densities / (prior @ densities)
        out.append((proba, *mixed(proba), np.log(prior @ densities)))
    return list(map(np.array, zip(*out, strict=True)))


@pytest.mark.parametrize("own", [False, True])
def test_imm_is_the_cubature_imm(own):
    model = radar()
    y = model.sample(30, random_state=1).observations
    assert np.ptp(y[:, 1]) > 6  # the bearing crosses the cut
    if own:
        model = NonlinearJMLS(model.base, observe=sense, move=[None, turn], R=model.R, angles=[1])
    fitted = JMLSFilter(model, method="imm").fit(y)
    found = fitted.infer(y)
    ours = found.mode_proba, found.state_mean, found.state_cov, fitted.score_samples(y)
    for each, expected in zip(ours, cubature_imm(model, y), strict=True):
        assert_allclose(each, expected, atol=1e-6)
    assert not found.exact


def particles(model, y, size=200_000):
    """Return the score, and the states' means and deviations up to three rows beyond ``y``."""
    base, rng = model.base, np.random.default_rng(0)
    modes, score = rng.choice(2, size, p=base.startprob), 0.0
    paths = rng.multivariate_normal(base.init_mean[0], base.init_cov[0], (size, 1))
    for t, row in enumerate([*y, *np.full((3, 2), np.nan)]):
        if t:
            modes = (rng.random(size) < base.transmat[modes, 1]).astype(int)
            noise = np.where(
                modes[:, None],
                *(rng.multivariate_normal(np.zeros(5), Q, size) for Q in base.Q[::-1]),
            )
            x = np.where(modes[:, None], turn(paths[:, -1]), paths[:, -1] @ base.A[0].T) + noise
            paths = np.hstack([paths, x[:, None]])
        errors = row - sense(paths[:, -1])
        errors[:, 1] = wrapped(errors[:, 1])
        weights = np.exp(np.nansum(stats.norm.logpdf(errors, scale=[0.1, 0.03]), axis=1))
        if t < len(y):
            kept, score = (
                rng.choice(size, size, p=weights / weights.sum()),
                score + np.log(weights.mean()),
            )
            paths, modes = paths[kept], modes[kept]
    return score, paths.mean(axis=0), paths.std(axis=0)


def test_filter_smoother_and_forecast_agree_with_many_particles():
    model = radar()
    y = model.sample(8, random_state=2).observations
    y[3], y[5, 0] = np.nan, np.nan
    score, mean, deviation = particles(model, y)
    smoother = JMLSSmoother(model, random_state=0).fit(y)
    found, ahead = smoother.infer(y), smoother.forecast(y, 3)
    assert_allclose(found.log_likelihood, score, atol=0.15)
    assert abs((np.vstack([found.state_mean, ahead.state_mean]) - mean) / deviation).max() < 0.1
    assert_allclose(found.state_cov.diagonal(0, 1, 2) ** 0.5, deviation[:8], rtol=0.1)
    # One normal for each mode misses the spread of the turn rate times the velocity, so the
    # velocity's deviation ahead is up to a fifth too small here. docs/limits.md says so.
    position = [0, 2]
    spread = ahead.state_cov.diagonal(0, 1, 2) ** 0.5
    assert_allclose(spread[:, position], deviation[8:, position], rtol=0.1)
    assert not ahead.exact


def test_simulated_paths_go_through_the_functions_themselves():
    model, y = radar(), np.full((1, 2), np.nan)
    _, mean, deviation = particles(model, y)
    drawn = JMLSFilter(model, random_state=0).fit(y).simulate(y, 3, 20_000).states
    assert_allclose(drawn.mean(axis=0), mean[1:], atol=0.01)
    assert_allclose(drawn.std(axis=0), deviation[1:], rtol=0.03)


LINEAR = JMLS(
    transmat=[[0.9, 0.1], [0.2, 0.8]],
    A=[[[0.9, 0.2], [0, 0.7]], [[0.3, 0], [0.4, 0.8]]],
    Q=[0.3 * np.eye(2), np.diag([1, 0])],
    B=[[1.0], [0.5]],
    C=[[[1, 0], [1, 1], [0, 2]], [[0, 1], [1, 0], [1, 1]]],
    D=[[0.5], [0], [-1]],
    obs_offset=[[0, 0, 0], [2, 1, 0]],
    R=0.4 * np.eye(3),
    switch_input=[0, 1],
    input_delay=1,
)


def written_out(model, k):
    def move(x, u):
        return x @ model.A[k].T + u @ model.B[k].T

    def observe(x, u):
        return x @ model.C[k].T + u @ model.D[k].T + model.obs_offset[k]

    return move, observe


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize(
    "estimator",
    [
        *(JMLSFilter(method=method, n_particles=10) for method in ("gpb2", "imm", "particle")),
        *(JMLSSmoother(method=method) for method in ("adjoint", "kim")),
        JMLSMapEstimator(),
    ],
    ids=repr,
)
def test_linear_functions_change_nothing(estimator, df):
    linear, u = LINEAR.replace(df=df), np.random.default_rng(0).normal(size=(40, 1))
    X = np.column_stack([linear.sample(40, u, 0).observations, u, np.arange(40) % 2])
    X[4, 0] = X[7, :3] = X[1, :3] = np.nan
    X[20, 1] = 50 if df else X[20, 1]
    (first_move, _), (_, last_observe) = written_out(linear, 0), written_out(linear, 1)
    model = NonlinearJMLS(linear, move=[first_move, None], observe=[None, last_observe])
    roles = {"input_columns": 3, "sequence_column": 4, "random_state": 0}
    ours, theirs = (clone(estimator).set_params(model=m, **roles).fit(X) for m in (model, linear))
    calls = {"infer": ("state_mean", "obs_mean", "obs_var", "obs_weight", "modes")}
    if hasattr(ours, "one_step"):
        calls["one_step"] = ("obs_mean", "obs_cov", "normal_scores")
        forecasts = [each.forecast(X, 3, u[:3]) for each in (ours, theirs)]
        assert_allclose(*(each.interval(0.9) for each in forecasts), atol=1e-5)
    for call, fields in calls.items():
        found, expected = (getattr(each, call)(X) for each in (ours, theirs))
        for field in fields:
            assert_allclose(getattr(found, field), getattr(expected, field), atol=1e-6)
    assert_allclose(ours.score_samples(X), theirs.score_samples(X), atol=1e-6)


@pytest.mark.parametrize("method", ["gpb2", "imm", "particle"])
@pytest.mark.parametrize("df", [None, 4])
def test_a_stream_gives_the_batch_with_irregular_time_and_a_moving_radar(method, df):
    model, rng = radar(None, None, df=df), np.random.default_rng(0)
    model = model.replace(init_mean=None, init_cov=None)
    u = np.column_stack([rng.uniform(0.1, 0.4, 25), np.linspace(9, 10, 25), np.zeros(25)])
    X = np.hstack([model.replace(**START).sample(25, u, rng).observations, u])
    X[[0, 9], :2] = X[12, 1] = np.nan
    X[9, 3:] = np.nan  # the radar's place is not needed where it saw nothing
    fitted = JMLSFilter(model, method=method, input_columns=[2, 3, 4], random_state=0).fit(X)
    stream, means = fitted.stream(), []
    for row in X:
        stream = pickle.loads(pickle.dumps(stream))
        means.append(stream.update(row[:2], row[2:]).state_mean)
    assert_allclose(means, fitted.transform(X), atol=1e-6)


FAR = models.constant_velocity(5, accel_std=[0.5, 5])
SENSORS = {
    "radar": models.range_bearing(FAR, at=(5e5, 4e6), range_std=5, bearing_std=0.003),
    "bearings": models.bearings(
        FAR, at=[(5e5, 4e6), (5.6e5, 4e6), (5e5, 4.1e6)], bearing_std=0.003
    ),
    "globe": models.geodetic(FAR.replace(R=100), origin=(-16, 150)),
}


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize("name", SENSORS)
def test_a_track_starts_from_its_first_usable_rows(name, df):
    model = SENSORS[name].replace(df=df)
    told = model.replace(init_mean=[6e5, 200, 4.05e6, 0], init_cov=np.diag([1e4, 100, 1e4, 100]))
    samples = [told.replace(df=None).sample(40, random_state=seed) for seed in range(5)]
    for sample in samples:
        y = sample.observations
        y[0], y[1, 1:] = np.nan, np.nan
        y[25, 0] = -9999 if df else np.nan

    def error(estimator):
        errors = [estimator.fit_transform(each.observations) - each.states for each in samples]
        return np.mean(np.array(errors)[:, 12:, ::2] ** 2)

    for kind in (JMLSFilter, lambda model: JMLSSmoother(model, method="adjoint")):
        assert error(kind(model)) < 1.3 * error(kind(told))


def test_a_users_sensor_starts_from_a_diffuse_prior():
    motion = models.constant_velocity(0.2, accel_std=0.1)
    model = NonlinearJMLS(motion, observe=sense, R=np.diag([0.01, 0.001]), angles=1)
    sample = model.replace(init_mean=[-5, 1, 8, 0], init_cov=0.1).sample(30, random_state=0)
    assert (
        abs(JMLSFilter(model).fit_transform(sample.observations) - sample.states)[10:].max() < 0.8
    )


def test_a_track_crosses_the_date_line_in_metres():
    """At 60 degrees north, a degree of WGS 84 is 55,800 m east and 111,412 m north."""
    model = models.geodetic(models.constant_velocity(accel_std=0.01, noise_std=2), origin=(60, 180))
    steps = np.arange(-20, 20)
    y = np.column_stack([60 + 30 * steps / 111_412, (40 * steps / 55_800) % 360 - 180])
    found = JMLSSmoother(model).fit(y).infer(y)
    assert_allclose(found.state_mean[:, 1::2], np.tile([40, 30], (40, 1)), atol=0.02)
    assert_allclose(found.obs_mean, y, atol=1e-6)
    drawn = model.replace(init_mean=0, init_cov=0, Q=0).sample(4000, random_state=0).observations
    assert_allclose((drawn % 360).std(axis=0) * [111_412, 55_800], 2, rtol=0.05)


@pytest.mark.parametrize("make", [models.constant_velocity, models.free_turn])
def test_irregular_time_and_each_fixs_accuracy_work_together(make):
    rng = np.random.default_rng(0)
    u = np.column_stack([rng.uniform(0.5, 2, 30), rng.choice([0.5, 20], 30)])
    model, by_hand = make(None, noise_std=None), make(None).replace(R=lambda u: u[:, 1] ** 2)
    X = np.hstack([model.replace(init_cov=0.01).sample(30, u, rng).observations, u])
    ours, theirs = (JMLSFilter(m, input_columns=[2, 3]).fit(X) for m in (model, by_hand))
    assert_allclose(ours.transform(X), theirs.transform(X), atol=1e-6)
    X[5, [0, 1, 3]] = np.nan
    stream = ours.stream()
    means = [stream.update(row[:2], row[2:]).state_mean for row in X]
    assert_allclose(means, ours.transform(X), atol=1e-5)
    with pytest.raises(ValueError, match="deviation -1"):
        stream.update([0, 0], [1, -1])
    with pytest.raises(ValueError, match=r"2 columns.*time since.*standard deviation"):
        JMLSFilter(model, input_columns=[2]).fit_transform(X[:, :3])


def test_a_varying_model_can_be_the_base_of_another():
    model = VaryingJMLS(models.constant_velocity(None), R=lambda u: u[:, 1] ** 2)
    assert set(model.functions) == {"A", "Q", "R"}


POSTS = models.range_bearing(
    models.constant_velocity(accel_std=0.2), at=[(30, 0), (0, 40)], range_std=1, bearing_std=1
)


def biased(noise, accel, bias):
    return NonlinearJMLS(
        models.constant_velocity(accel_std=accel).replace(init_mean=[-20, 0, -20, 0], init_cov=1),
        observe=lambda x, u: POSTS.observe(x, u) + np.array([bias, 0, 0, 0]),
        R=np.diag([noise**2, 1e-4] * 2),
        angles=[1, 3],
    )


def test_noise_levels_and_a_bias_are_learned():
    truth = {"noise": 0.5, "accel": 0.05, "bias": 2.0}
    y, positive = biased(**truth).sample(300, random_state=0).observations, (0, None)
    family = ParametricJMLS(
        biased, {"noise": 2, "accel": 0.5, "bias": 0}, {"noise": positive, "accel": positive}
    )
    fit = RBPSAEMIdentifier(init=family).fit(y)
    errors = fit.summary().standard_errors
    for name, value in truth.items():
        assert abs(fit.params_[name] - value) < 3 * errors[name] < 0.5 * value
    assert fit.score(y) > JMLSFilter(biased(**truth)).fit(y).score(y)


def test_frames_pickles_and_draws():
    model = pickle.loads(pickle.dumps(radar()))
    assert model == radar() == clone(JMLSFilter(model)).model != radar(at=(8, 0))
    X = pd.DataFrame(model.sample(15, random_state=0).observations, columns=["range", "bearing"])
    smoother = JMLSSmoother(model, n_iter=64, random_state=0).fit(X)
    assert "bearing_mean" in smoother.infer(X).to_frame()
    assert (
        abs(smoother.sample_posterior(X, 200).states.mean(axis=0) - smoother.transform(X)).max()
        < 0.1
    )


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (lambda x, u: np.where(u > 2.5, np.nan, x), r"observe \(<lambda>\), at row 3.*NaN"),
        (lambda x, u: np.hstack([x, x]) if u[0] > 2.5 else x, r"observe .*row 3.*shape \(3, 2\)"),
    ],
)
def test_a_faulty_function_is_named_and_a_stream_is_left_as_it_was(observe, message):
    model = NonlinearJMLS(JMLS(A=0.5, Q=1, C=1, R=1), observe=observe)
    X = np.column_stack([np.ones(5), np.arange(5)])
    fitted = JMLSFilter(model, input_columns=1).fit(X)
    with pytest.raises(ValueError, match=message):
        fitted.transform(X)
    stream, twin = fitted.stream(lag=1), fitted.stream(lag=1)
    for row in X[:3]:
        stream.update(*row), twin.update(*row)
    with pytest.raises(ValueError, match=message):
        stream.update(*X[3])
    assert_array_equal(*(each.update(2, 0).lagged.state_mean for each in (stream, twin)))


def test_a_lost_track_gets_a_warning():
    model = radar()
    y = model.sample(60, random_state=0).observations
    y[30:] = np.random.default_rng(0).uniform([1, -3], [30, 3], (30, 2))
    fitted = JMLSFilter(model).fit(y)
    with pytest.warns(UserWarning, match="lost by row"):
        fitted.transform(y)
    with pytest.warns(UserWarning, match="lost by row"):
        list(map(fitted.stream().update, y))


def test_passes_that_do_not_settle_get_a_warning():
    model = NonlinearJMLS(
        JMLS(A=1, Q=4, C=1, R=1, init_cov=4), observe=lambda x, u: np.sin(3 * x), R=1e-4
    )
    y = 1.5 * np.random.default_rng(0).uniform(-1, 1, (40, 1))
    with warnings.catch_warnings(record=True, action="always") as caught:
        JMLSSmoother(model).fit_transform(y)
    assert any("had not settled" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("estimator", "way_out"),
    [
        (PMCExactFilter(radar()), "JMLSFilter"),
        (TripletSmoother(radar()), "JMLSSmoother"),
        (RBPSAEMIdentifier(init=radar()), "ParametricJMLS"),
        (JMLSMapEstimator(radar(), target="joint"), "target='modes'"),
    ],
)
def test_estimators_that_cannot_take_it_name_one_that_can(estimator, way_out):
    with pytest.raises(ValueError, match=f"cannot take a NonlinearJMLS. Use .*{way_out}"):
        estimator.fit(np.ones((5, 2)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: NonlinearJMLS(JMLS(R=1), observe=sense), "no state"),
        (lambda: NonlinearJMLS(LINEAR.replace(ar=0.5), move=turn), "ar or switch_obs"),
        (lambda: NonlinearJMLS(LINEAR, move=[turn]), "lists 1 function"),
        (lambda: NonlinearJMLS(LINEAR, angles=[3]), "angles must list"),
        (lambda: NonlinearJMLS(LINEAR, observe=sense, R=np.diag([1, 0])), "positive definite"),
        (lambda: NonlinearJMLS(LINEAR, move=radar().move), "needs states"),
        (lambda: radar().replace(obs_offset=1), "To add a bias"),
        (
            lambda: models.bearings(models.constant_velocity(n_dims=3), at=(0, 0), bearing_std=1),
            "plane",
        ),
        (lambda: models.geodetic(FAR, origin=(170, 20)), "latitude, longitude"),
        (
            lambda: JMLSFilter(models.bearings(FAR, at=(0, 0), bearing_std=1)).fit_transform([[1]]),
            "single bearing",
        ),
        (lambda: JMLSFilter(radar(at=None)).fit(np.ones((3, 2))), "x of sensor 0"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_function_that_mixes_rows_is_refused():
    base, u = JMLS(A=1, Q=0.01, C=1, R=0.01, init_cov=1), np.arange(20.0)
    X = np.column_stack([u + 1, u])
    right = NonlinearJMLS(base, observe=lambda x, u: x + u[:, :1], R=0.01)
    assert_allclose(JMLSSmoother(right, input_columns=1).fit_transform(X), 1, atol=0.02)
    with pytest.raises(ValueError, match="beside other rows"):
        JMLSSmoother(right.replace(observe=lambda x, u: x + u[0]), input_columns=1).fit_transform(X)


def test_bearings_in_degrees_get_a_warning():
    y = radar().sample(5, random_state=0).observations * [1, 180 / np.pi]
    with pytest.warns(UserWarning, match="np.radians"):
        JMLSFilter(radar()).fit_transform(y)
