"""Nonlinear sensors and live streams: accuracy on the two-turn track, and speed beside the peers.

python -m benchmarks.tracking [accuracy | streams | speed]

The speeds need Stone Soup, which the extra ``tracking-bench`` installs.
"""

import sys
import warnings
from datetime import datetime, timedelta

import numpy as np
from filterpy.kalman import IMMEstimator, MerweScaledSigmaPoints, UnscentedKalmanFilter

from skjmls import JMLSFilter, JMLSSmoother, NonlinearJMLS, models

from .tools import hardware, ratio, seconds, table
from .two_turns import DT, INITIAL, SENSORS, readings, tracker, true_states

RADAR, POSITION = "Radar across ±π", [0, 2]


def errors(estimator, sensor, n_runs):
    """Return the squared position errors by run and row."""
    states = true_states()
    runs = (
        readings(tracker(sensor), states, np.random.default_rng(seed)) for seed in range(n_runs)
    )
    return np.array(
        [((estimator.fit_transform(y) - states)[:, POSITION] ** 2).mean(1) for y in runs]
    )


def calibration(estimator):
    """Return the squared error of the position and the velocity, in their own covariance."""
    sizes = []
    for seed in range(100):
        sample = estimator.model.sample(60, random_state=seed)
        found = estimator.fit(sample.observations).infer(sample.observations)
        gaps = (found.state_mean - sample.states)[:, :4, None]
        sizes.append((gaps * np.linalg.solve(found.state_cov[:, :4, :4], gaps)).mean())
    return f"{np.mean(sizes):.2f}"


def accuracy(sensor):
    model = tracker(sensor)
    filtered = errors(JMLSFilter(model), sensor, 100)
    unaided = errors(JMLSFilter(tracker(sensor, initial={})), sensor, 100)[:, 10:].mean(axis=1)
    return (
        sensor,
        f"{filtered.mean():.4f}",
        f"{errors(JMLSSmoother(model, method='adjoint'), sensor, 100).mean():.4f}",
        f"{errors(JMLSSmoother(model, random_state=0), sensor, 10).mean():.4f}",
        f"{unaided.mean() / filtered[:, 10:].mean():.2f}, {unaided.max():.3f}",
        f"{calibration(JMLSFilter(model))}, {calibration(JMLSSmoother(model, method='adjoint'))}",
    )


def streams():
    model, rng = models.constant_velocity(accel_std=[0.1, 1], noise_std=3), np.random.default_rng(0)
    sample = model.replace(init_cov=1).sample(5000, random_state=rng)
    y, truth, fitted = sample.observations, sample.states[:, POSITION], JMLSFilter(model)
    fitted.fit(y)

    def rms(means):
        return np.sqrt(np.mean((np.array(means)[:, POSITION] - truth[: len(means)])[20:] ** 2))

    late = fitted.stream(lag=5)
    lagged = [each.lagged.state_mean for each in map(late.update, y) if each.lagged]
    yield "`lag=5`: RMS error over the filter's", f"{rms(lagged) / rms(fitted.transform(y)):.2f}"
    is_false = (rng.random(len(y)) < 0.1) & (np.arange(len(y)) > 10)
    spoilt, gated = (
        y + is_false[:, None] * rng.uniform(-300, 300, y.shape),
        fitted.stream(gate=0.9999),
    )
    told = fitted.transform(np.where(is_false[:, None], np.nan, y))
    found = [gated.update(row).state_mean for row in spoilt]
    yield (
        "`gate=0.9999`, 10% false rows: the same over a filter told which",
        f"{rms(found) / rms(told):.3f}",
    )


def stone_soup(y):
    """Its UKF has one mode and four states, which is less work than ours."""
    from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
    from stonesoup.models.transition import linear
    from stonesoup.predictor.kalman import UnscentedKalmanPredictor
    from stonesoup.types.angle import Bearing
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import UnscentedKalmanUpdater

    motion = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(0.1)] * 2)
    noise, place = np.diag([0.05**2, 0.1**2]), np.array([[9.0], [0.0]])
    radar = CartesianToBearingRange(4, POSITION, noise, translation_offset=place)
    predictor, updater = UnscentedKalmanPredictor(motion), UnscentedKalmanUpdater(radar)
    times = [datetime(2000, 1, 1) + timedelta(seconds=DT * t) for t in range(len(y) + 1)]
    returns = [Detection([Bearing(b), r], t) for (r, b), t in zip(y, times[1:], strict=True)]

    def run():
        state = GaussianState(INITIAL["init_mean"][:4], 0.1 * np.eye(4), times[0])
        for each in returns:
            state = updater.update(SingleHypothesis(predictor.predict(state, each.timestamp), each))

    return run


def radar(x, u=None):
    return np.stack([np.hypot(x[..., 0] - 9, x[..., 2]), np.arctan2(x[..., 2], x[..., 0] - 9)], -1)


def turn(x, u=None):
    px, vx, py, vy, rate = x.T
    sin, cos = np.sin(rate * DT), np.cos(rate * DT)
    ahead = DT * np.sinc(rate * DT / np.pi)
    aside = DT * np.sin(rate * DT / 2) * np.sinc(rate * DT / 2 / np.pi)
    moved = px + ahead * vx - aside * vy, cos * vx - sin * vy, py + aside * vx + ahead * vy
    return np.stack([*moved, sin * vx + cos * vy, rate], -1)


def filterpy_imm(model, y):
    def residual(a, b):
        return np.array([a[0] - b[0], (a[1] - b[1] + np.pi) % (2 * np.pi) - np.pi])

    def run():
        points, moves = MerweScaledSigmaPoints(5, 1, 0, 0), (model.base.A[0].dot, turn)
        filters = [
            UnscentedKalmanFilter(
                5, 2, DT, radar, lambda x, dt, f=f: f(x), points, residual_z=residual
            )
            for f in moves
        ]
        for each, Q in zip(filters, model.base.Q, strict=True):
            each.x, each.P = model.base.init_mean[0].copy(), 0.1 * np.eye(5)
            each.Q, each.R = Q + 1e-9 * np.eye(5), model.R[0]
        imm = IMMEstimator(filters, model.base.startprob, model.base.transmat)
        for row in y:
            imm.predict()
            imm.update(row)

    return run


def streaming(model, y, u=None, **keywords):
    X, inputs = (y, None) if u is None else (np.hstack([y, u]), [2])
    fitted = JMLSFilter(model, input_columns=inputs).fit(X)

    def run():
        stream = fitted.stream(**keywords)
        for t, row in enumerate(y):
            stream.update(row, None if u is None else u[t])

    return run


def batch(model, y):
    return lambda fitted=JMLSFilter(model).fit(y): fitted.transform(y)  # noqa: B008


def speeds():
    model, rng = tracker(RADAR), np.random.default_rng(0)
    y = model.sample(2000, random_state=rng).observations
    own = NonlinearJMLS(model.base, observe=radar, move=[None, turn], R=model.R, angles=[1])
    soup, ours = stone_soup(y), batch(model, y)
    yield "Batch filter: microseconds a row", f"{np.median(seconds(ours)) / len(y) * 1e6:.1f}"
    yield "Its speed over Stone Soup's UKF", f"{ratio(soup, ours, 3):.0f}×"
    yield "Its speed over filterpy's IMM of UKFs", f"{ratio(filterpy_imm(model, y), ours, 3):.0f}×"
    yield (
        "A streamed update: speed over Stone Soup's",
        f"{ratio(soup, streaming(model, y), 3):.1f}×",
    )
    yield (
        "The same with the sensor and the turn in NumPy",
        f"{ratio(soup, streaming(own, y), 3):.1f}×",
    )
    flawed = y.copy()
    flawed[500], flawed[1000, 0] = np.nan, -9999
    robust = batch(model.replace(df=4), flawed)
    yield (
        "Batch with `df=4`, a gap and a glitch: time over the first",
        f"{ratio(robust, ours):.1f}×",
    )
    long = model.sample(20_000, random_state=rng).observations
    yield "Ten times the rows: time", f"{ratio(batch(model, long), ours):.1f}×"
    fixed, timed = (models.coordinated_turn([0, 0.1, -0.1], dt) for dt in (1.0, None))
    y, steps = fixed.sample(2000, random_state=rng).observations, rng.uniform(0.5, 1.5, (2000, 1))
    plain = streaming(fixed, y)
    yield (
        "A linear update with `dt=None`: time over a fixed step's",
        f"{ratio(streaming(timed, y, steps), plain):.1f}×",
    )
    for keywords in ({"gate": 0.999}, {"lag": 5}):
        yield (
            f"The same with {keywords}",
            f"{ratio(streaming(fixed, y, **keywords), plain, 2):.0f}×",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(hardware("filterpy"))
    wanted = sys.argv[1:] or ["accuracy", "streams", "speed"]
    if "accuracy" in wanted:
        header = ["Sensors", "Filter", "Adjoint", "Sampler", "No initial moments: ratio, worst run"]
        table([*header, "Normalised squared error: filter, adjoint"], map(accuracy, SENSORS))
    for name, rows in (("streams", streams), ("speed", speeds)):
        if name in wanted:
            table(["Work", "Measured"], rows())
