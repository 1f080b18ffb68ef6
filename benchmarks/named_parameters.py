"""Named parameters: gradients, the coverage of intervals, and two real series.

--reference names a folder that holds flight.csv and coincident.csv; see reference_series.py.
Times are processor seconds on one thread.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from sklearn.metrics import roc_auc_score

from skjmls import JMLSFilter, ParametricJMLS, RBPSAEMIdentifier, models
from skjmls._core.table.series import Series
from skjmls._learning.named.density import NamedDensity
from skjmls._learning.named.fit import Request, set_up

from .reference_series import read, two_modes
from .tools import hardware, table, timed

POSITIVE, PROBABILITY = (0, None), (0, 1)
# Kim and Nelson's estimates.
PUBLISHED = {
    "stay": [0.8341, 0.9720],
    "intercept": [-1.4416, 0.2378],
    "ar": [0.3528, -0.0311],
    "loadings": [0.5805, 0.2179, 0.4567, 0.1305],
    "lagged": [-0.0033, 0.0377],
    "own_ar": [[-0.0583, -0.0008], [-0.3111, -0.0242], [-0.3722, -0.0346], [0.0196, 0.3216]],
    "own_std": [0.4816, 0.5561, 0.8023, 0.1442],
}


def turns(accel, noise, rate, stay=0.95):
    return models.coordinated_turn(
        [0, rate, -rate], dt=None, accel_std=accel, noise_std=noise, stay=stay
    )


def factor(stay, lagged, loadings, **others):
    on_lags = np.outer([0, 0, 0, 1], lagged)
    return models.dynamic_factor(two_modes(*stay), np.column_stack([loadings, on_lags]), **others)


def factor_with_real_roots(roots, own_roots, **others):
    def ar(pairs):
        return np.stack([pairs.sum(axis=-1), -pairs.prod(axis=-1)], axis=-1)

    return factor(ar=ar(roots), own_ar=ar(own_roots), **others)


def hamilton(stay, mean, ar, std):
    return models.switching_autoregression(two_modes(*stay), ar, std=std, mean=mean)


TRACKER = ParametricJMLS(
    turns,
    start={"accel": 0.5, "noise": 2.0, "rate": 0.15, "stay": 0.97},
    bounds={"accel": POSITIVE, "noise": POSITIVE, "stay": (1 / 3, 1)},
)
HAMILTON = ParametricJMLS(
    hamilton,
    start={"stay": [0.9, 0.95], "mean": [-1.0, 1.5], "ar": [0.4, -0.2], "std": 0.8},
    bounds={"stay": PROBABILITY, "std": POSITIVE},
)
FACTOR = ParametricJMLS(factor, PUBLISHED, {"stay": PROBABILITY, "own_std": POSITIVE})


def simulate(family, n_rows, seed):
    """Return rows from a family's start, with irregular time steps last if it reads any."""
    rng, model = np.random.default_rng(seed), family.start_model
    if model.n_inputs == 0:
        return model.sample(n_rows, random_state=rng).observations, None
    steps = rng.choice([0.5, 1.0, 2.0], (n_rows, 1))
    model = model.replace(init_mean=[0, 20, 0, 0], init_cov=1)
    return np.hstack([model.sample(n_rows, steps, rng).observations, steps]), [-1]


def gradients():
    for name, family, df in (
        ("Hamilton, R = 0", HAMILTON, None),
        ("turns at irregular times", TRACKER, None),
        ("the same, with `df` learned", TRACKER, 5.0),
        ("dynamic factor, 11 states, R = 0", FACTOR, None),
    ):
        X, _ = simulate(family, 500, 0)
        series = Series.of(*np.hsplit(X, [family.n_obs]))
        with np.errstate(all="ignore"):
            likelihood, point = set_up(Request(family, df, bool(df), 1, 1, 0, 0), series, None)
            density = NamedDensity(likelihood, point)
            gradient, moves = density.gradient(density.centre), 1e-3 * np.eye(density.size)
            changes = np.array([density.at(m).value - density.at(-m).value for m in moves])
        yield name, len(point), f"{abs(gradient - changes / 2e-3).max() / abs(gradient).max():.0e}"


def coverage(n_series):
    for name, family, n_rows in (("Hamilton", HAMILTON, 500), ("turns", TRACKER, 400)):
        covered = []
        for seed in range(n_series):
            X, inputs = simulate(family, n_rows, seed)
            summary = RBPSAEMIdentifier(init=family, input_columns=inputs).fit(X).summary()
            errors = summary.standard_errors
            hits = [abs(summary.params[k] - v) < 1.96 * errors[k] for k, v in family.start.items()]
            covered.append(np.hstack(hits))
        shares = np.mean(covered, axis=0)
        yield name, n_rows, ", ".join(family.start), ", ".join(f"{100 * s:.1f}" for s in shares)


def flight(folder):
    data = read(folder / "flight.csv")
    X = np.column_stack([data["east"], data["north"], data["dt"]])
    start = {"accel": 1.0, "noise": 80.0, "rate": 0.02}
    family = ParametricJMLS(turns, start, {"accel": POSITIVE, "noise": POSITIVE})
    with_stay = ParametricJMLS(turns, start | {"stay": 0.95}, {**family.bounds, "stay": (1 / 3, 1)})
    for name, init, df in (
        ("three parameters", family, None),
        ("and `stay`", with_stay, None),
        ('and `df="learn"`', family, "learn"),
    ):
        fit, seconds = timed(RBPSAEMIdentifier(init=init, df=df, input_columns=2).fit, X[:3000])
        values = ", ".join(f"{key} {value:.3g}" for key, value in fit.summary().params.items())
        yield name, values, f"{fit.score(X[3000:]):.3f}", f"{seconds:.1f}"


def by_differences(family, X):
    """Return the model that SciPy's BFGS finds, in the same unbounded coordinates."""
    with np.errstate(all="ignore"):
        likelihood, point = set_up(
            Request(family, None, False, 1, 1, 0, 0), Series.of(X, X[:, :0]), None
        )

        def loss(at):
            return -JMLSFilter(likelihood.model(at)).fit(X).score(X)

        return likelihood.model(minimize(loss, point, method="BFGS").x)


def coincident(folder):
    data = read(folder / "coincident.csv")
    levels = np.column_stack([data[name] for name in ("ip", "gmyxpq", "mtq", "lpnag")])
    X = 100 * np.diff(np.log(levels), axis=0)
    X -= X.mean(axis=0)

    def row(name, model, seconds=None):
        estimator = JMLSFilter(model).fit(X)
        auc = roc_auc_score(data["nber"][1:], estimator.predict_proba(X)[:, 0])
        total = estimator.score_samples(X)[1:].sum()
        return name, f"{total:.3f}", f"{auc:.3f}", "" if seconds is None else f"{seconds:.1f}"

    def roots(ar):  # rounding has made some of the published pairs just complex
        return np.roots([1, -ar[0], -ar[1]]).real + np.array([0.01, -0.01])

    start = {name: value for name, value in PUBLISHED.items() if name not in ("ar", "own_ar")}
    start |= {"roots": roots(PUBLISHED["ar"]), "own_roots": [*map(roots, PUBLISHED["own_ar"])]}
    bounds = {"stay": PROBABILITY, "own_std": POSITIVE, "roots": (-1, 1), "own_roots": (-1, 1)}
    real = ParametricJMLS(factor_with_real_roots, start, bounds)
    yield row("published values", FACTOR.start_model)
    for name, family in (("fit with real AR roots", real), ("free fit", FACTOR)):
        fit, seconds = timed(RBPSAEMIdentifier(init=family).fit, X)
        yield row(name, fit.model_, seconds)
    yield row("free fit, BFGS with finite differences", *timed(by_differences, FACTOR, X))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--series", type=int, default=200, help="how many to simulate")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(hardware("scipy"))
    table(["Model", "Parameters", "Largest error over largest slope"], gradients())
    if arguments.reference:
        table(["`flight`", "Estimates", "Held-out score", "Seconds"], flight(arguments.reference))
        header = ["`coincident`", "Terms after the first", "AUC against NBER", "Seconds"]
        table(header, coincident(arguments.reference))
    if arguments.series:
        table(["Model", "Rows", "Parameters", "Covered, %"], coverage(arguments.series))
