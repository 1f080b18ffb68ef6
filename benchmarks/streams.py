"""``RBPSAEMIdentifier.partial_fit`` from nothing, in pieces of 100 rows.

A shortfall is the true model's score on fresh rows less the learned model's, in nats a row.
"""

import pickle
import time
import warnings

import numpy as np

from skjmls import JMLS, JMLSFilter, RBPSAEMIdentifier, datasets, models

from .tools import hardware, table

N_ROWS, PIECE, N_SEEDS, HALF_LIFE = 20_000, 100, 5, 500


def levels(rng):
    return JMLS(
        transmat=models.sticky(3, 0.99), obs_offset=3 * rng.normal(size=(3, 2)), R=np.eye(2)
    )


def switching_var(rng):
    ar = 0.8 * np.linalg.qr(rng.normal(size=(2, 1, 3, 3))).Q
    return JMLS(transmat=models.sticky(2, 0.97), ar=ar, R=np.eye(3))


def flawed_var(rng):
    return switching_var(rng).replace(df=4)


def noisy_level(rng):
    return JMLS(transmat=models.sticky(2, 0.97), A=0.9, Q=[0.05, 2], C=1, R=0.5)


def random_scalar(rng):
    return datasets.make_random_scalar(10, random_state=rng).model


def draw(truth, n_rows, rng):
    u = rng.normal(size=(n_rows, truth.n_inputs))
    return np.hstack([truth.sample(n_rows, u, rng).observations, u])


def learner_for(truth, **keywords):
    sizes = {name: getattr(truth, name) for name in ("n_modes", "n_states", "n_lags")}
    inputs = list(range(truth.n_obs, truth.n_obs + truth.n_inputs))
    df = truth.df and "learn"
    return RBPSAEMIdentifier(**sizes, df=df, input_columns=inputs, random_state=0, **keywords)


def feed(learner, X):
    """Return the seconds that each piece took."""
    times = [time.process_time()]
    for first in range(0, len(X), PIECE):
        learner.partial_fit(X[first : first + PIECE])
        times.append(time.process_time())
    return np.diff(times)


def shortfall(learner, truth, X):
    return JMLSFilter(truth, input_columns=learner.input_columns).fit(X).score(X) - learner.score(X)


def steady(make):
    shortfalls, times, sizes = [], [], []
    for rng in map(np.random.default_rng, range(N_SEEDS)):
        truth = make(rng)
        X, learner = draw(truth, N_ROWS, rng), learner_for(truth)
        if make is flawed_var:
            X[rng.random(N_ROWS) < 0.01, 0], X[N_ROWS // 3, 1] = np.nan, -9999
        times.append(feed(learner, X))
        shortfalls.append(shortfall(learner, truth, draw(truth, N_ROWS, rng)))
        sizes.append(len(pickle.dumps(learner)))
    return (
        make.__name__.replace("_", " "),
        f"{np.median(shortfalls):.4f}, {max(shortfalls):.4f}",
        f"{1000 * np.median(times):.0f}",
        f"{np.median(np.sum(times, axis=1)):.1f}",
        f"{max(sizes) / 1000:.0f}",
    )


def shifted(make, shift):
    shortfalls = []
    for rng in map(np.random.default_rng, range(N_SEEDS)):
        truth = make(rng)
        learner = learner_for(truth, forgetting=HALF_LIFE)
        feed(learner, draw(truth, 10 * HALF_LIFE, rng))
        truth = truth.replace(obs_offset=truth.obs_offset + shift)
        X, fresh = draw(truth, 8 * HALF_LIFE, rng), draw(truth, 5000, rng)
        for part in np.split(X, 4):
            feed(learner, part)
            shortfalls.append(shortfall(learner, truth, fresh))
    worst = np.reshape(shortfalls, (N_SEEDS, 4)).max(axis=0)
    return make.__name__.replace("_", " "), shift, *(f"{each:.3f}" for each in worst)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(hardware())
    header = ["Truth", "Shortfall: median, worst", "Median piece, ms", "All, s", "Pickle, kB"]
    table(header, map(steady, (levels, switching_var, flawed_var, noisy_level, random_scalar)))
    header = ["Truth", "Shift", "Worst shortfall after 2 half-lives", "4", "6", "8"]
    table(header, (shifted(make, by) for make in (levels, noisy_level) for by in (2, 20)))
