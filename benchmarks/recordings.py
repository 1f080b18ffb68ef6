"""Lags, tails and the search, on real recordings and on hard simulated ones.

python -m benchmarks.recordings [rows ...] --reference FOLDER

The folder holds flight.csv (see reference_series.py) and these:

mocap6.csv      12 joint angles, seq, label: labelled by Fox, Hughes, Sudderth and Jordan
monetary.csv    month, q, pi, c, s, r: Lütkepohl and Netšunajev's series, from R's svars
"""

import argparse
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

from skjmls import (
    JMLS,
    JMLSFilter,
    JMLSMapEstimator,
    JMLSSmoother,
    RBPSAEMIdentifier,
    datasets,
    metrics,
    models,
)

from . import reference_series
from .tools import hardware, table, timed

SEQUENCE = 12  # mocap6's column of ids
SHRINKAGES = [0, 3, 10, 30, 100, 300]


def read_mocap(folder):
    cells = np.loadtxt(folder / "mocap6.csv", delimiter=",", skiprows=1)
    return cells[:, :-1], np.unique(cells[:, -1], return_inverse=True)[1]


def switching_var(n_modes=12, **keywords):
    return RBPSAEMIdentifier(n_modes, n_lags=1, sequence_column=SEQUENCE, **keywords)


def mocap(folder):
    X, labels = read_mocap(folder)
    from_labels = switching_var(warm_start=True).fit(X, modes=labels).fit(X)
    fits, times = zip(*(timed(switching_var(random_state=i).fit, X) for i in range(5)), strict=True)
    right = [100 * metrics.mode_accuracy(labels, fit.predict(X)) for fit in fits]
    leads = [fit.score(X) - from_labels.score(X) for fit in fits]
    spread = f"{np.median(right):.0f}% ({min(right):.0f} to {max(right):.0f})"
    yield "`mocap6`, 12 modes and 1 lag: rows right, median of 5 seeds", spread
    yield "The same: least lead a row over EM from the labels", f"{min(leads):+.2f}"
    yield "The same: time", f"{np.median(times):.1f} s"


def mocap_held_out(folder):
    X = read_mocap(folder)[0]
    held = np.isin(X[:, SEQUENCE], [2, 5])
    train, test = X[~held], X[held]
    search = GridSearchCV(switching_var(random_state=0), {"shrinkage": SHRINKAGES})
    one = switching_var(1).fit(train).score(test)
    search.set_params(cv=LeaveOneGroupOut()).fit(train, groups=train[:, SEQUENCE])
    yield (
        "`mocap6`, sequences 2 and 5 held out, `shrinkage` chosen on the others: score a row",
        f"{search.score(test):.1f}, at {search.best_params_['shrinkage']}; one mode has {one:.1f}",
    )


def monetary(folder):
    X = np.loadtxt(folder / "monetary.csv", delimiter=",", skiprows=1, usecols=range(1, 6))
    for n_modes, published in [(1, -3159.3445), (2, -2826.567)]:
        fit = RBPSAEMIdentifier(n_modes, n_lags=3, tied=["ar", "obs_offset"], random_state=0).fit(X)
        work = f"`monetary`, VAR(3) with {n_modes} noise covariance(s): log-likelihood"
        yield f"{work}, published as {published}", f"{fit.score_samples(X)[3:].sum():.3f}"


def heavy_tails(folder, n_seeds=20):
    truth, right = JMLS(transmat=models.sticky(2, 0.97), obs_offset=[0, 3], R=1, df=2), []
    for seed in range(n_seeds):
        sample = truth.sample(1000, random_state=seed)
        fit = RBPSAEMIdentifier(2, 0, df="learn", random_state=seed).fit(sample.observations)
        right.append(metrics.mode_accuracy(sample.modes, fit.predict(sample.observations)))
    work = f"Two levels 3 apart under t(2) noise: rows right, worst of {n_seeds} series"
    yield work, f"{min(right):.1%}"


def glitch(folder):
    X = reference_series.flight(folder).X[:1500]
    model = reference_series.flight(folder).model.replace(df=4)
    estimators = {
        "filter": JMLSFilter(model),
        "default smoother": JMLSSmoother(model, random_state=0),
        '`"adjoint"`': JMLSSmoother(model, method="adjoint"),
        '`"kim"`': JMLSSmoother(model, method="kim"),
        "MAP path": JMLSMapEstimator(model, random_state=0),
    }
    for name, estimator in estimators.items():
        clean, changed = estimator.set_params(input_columns=[2]).fit(X).predict(X), []
        for row in range(150, len(X), 300):
            spoilt = X.copy()
            spoilt[row, 0] += 20_000
            changed.append(np.count_nonzero(estimator.predict(spoilt) != clean))
        work = f"`flight`, `df=4`: rows that a 20 km glitch relabels in the {name}, at 5 places"
        yield work, ", ".join(map(str, changed))


def levels_in_turn(folder, n_seeds=10):
    modes, found = np.arange(2000) // 50 % 20, 0
    for seed in range(n_seeds):
        rng = np.random.default_rng(seed)
        y = 100 * rng.permutation(20)[modes, None] + rng.normal(size=(len(modes), 1))
        fit = RBPSAEMIdentifier(20, 0, random_state=seed).fit(y)
        found += metrics.mode_accuracy(modes, fit.predict(y)) == 1
    yield "20 levels visited in turn: series in which all are found", f"{found} of {n_seeds}"


def short_regressions(folder, n_seeds=40):
    leads = []
    for seed in range(n_seeds):
        rng = np.random.default_rng(seed)
        slopes, offsets = rng.normal(size=(2, 2))
        truth = JMLS(transmat=models.sticky(2, 0.9), D=slopes, obs_offset=offsets, R=1)
        u = rng.normal(size=(150, 1))
        y = truth.sample(150, u, rng).observations
        X = np.hstack([y, u])
        fit = RBPSAEMIdentifier(2, 0, tied=["R"], input_columns=[1], random_state=seed).fit(X)
        leads.append(fit.score_samples(X).sum() - MarkovRegression(y, 2, exog=u).fit().llf)
    yield (
        f"{n_seeds} two-mode regressions of 150 rows: fits 0.1 below, and above, statsmodels'",
        f"{np.sum(np.array(leads) < -0.1)}, {np.sum(np.array(leads) > 0.1)}",
    )


def _cost(identifier, X):
    seconds = timed(identifier.fit, X)[1]
    tracemalloc.start()
    identifier.fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak])


def growth(folder):
    rng = np.random.default_rng(0)
    ar = 0.9 * np.linalg.qr(np.eye(4) + 0.4 * rng.normal(size=(4, 1, 4, 4))).Q
    drawn = JMLS(transmat=models.sticky(4, 0.98), ar=ar, R=np.eye(4)).sample(100_000, None, rng)
    X, identifier = drawn.observations, RBPSAEMIdentifier(4, n_lags=1, random_state=0)
    costs = np.array([_cost(identifier, X[:n_rows]) for n_rows in (1000, 10_000, 100_000)])
    for name, ratios in zip(("time", "memory"), (costs[1:] / costs[:-1]).T, strict=True):
        work = f"A switching VAR's fit at ten times the rows, to 10,000 and 100,000: {name}"
        yield work, ", ".join(f"{each:.1f}×" for each in ratios)


REAL = (mocap, mocap_held_out, monetary, glitch)
SIMULATED = (heavy_tails, levels_in_turn, short_regressions, growth)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help="names of this file's functions; by default all")
    parser.add_argument("--reference", type=Path)
    arguments = parser.parse_args()
    known = {each.__name__: each for each in (*(REAL if arguments.reference else ()), *SIMULATED)}
    if unknown := set(arguments.rows) - set(known):
        parser.error(f"no rows named {', '.join(unknown)}; choose from {', '.join(known)}")
    warnings.simplefilter("ignore")
    print(hardware("statsmodels"))
    RBPSAEMIdentifier(n_lags=1).fit(datasets.load_nile().X)  # compile
    rows = (row for name in arguments.rows or known for row in known[name](arguments.reference))
    table(["Work", "Measured"], rows)


if __name__ == "__main__":
    main()
