"""Figures on real series that do not ship with the package. Each reads a folder of CSV files.

hamilton_probabilities.csv    ar4_smoothed_high: E-Views' output, from statsmodels' tests
lam_gnp.csv                   growth, in_likelihood: Kim and Nelson, statsmodels pull request 2921
kim_tvp_money.csv             m1, dint, inf, surp, m1lag: the same source
well_log.csv                  response: the Turing change point data set
well_log_annotations.csv      annotator, index: its five annotators' marks
run_log.csv                   stage, pace: the same data set
flight.csv                    east, north, dt, speed: ADS-B positions, from the traffic library
coincident.csv                ip, gmyxpq, mtq, lpnag, nber: Kim and Nelson, pull request 2921 again
"""

import numpy as np
from sklearn.utils import Bunch

from skjmls import (
    JMLS,
    JMLSFilter,
    JMLSMapEstimator,
    JMLSSmoother,
    RBPSAEMIdentifier,
    VaryingJMLS,
    datasets,
    metrics,
    models,
)


def read(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def two_modes(first, second):
    return [[first, 1 - first], [1 - second, second]]


def flight(folder, accel=3.0, noise=80.0, rate=0.025, outliers=False):
    """A straight mode and two turns in continuous time, with or without copies for outliers."""
    data = read(folder / "flight.csv")
    X, n_copies = np.column_stack([data["east"], data["north"], data["dt"]]), 1 + outliers
    turns = [[[0, 1, 0, 0], [0, 0, 0, -w], [0, 0, 0, 1], [0, w, 0, 0]] for w in (0, rate, -rate)]
    rates = 0.01 * (1 - np.eye(3))
    if outliers:
        rates = np.kron(np.eye(2), rates) + np.kron([[0, 0.02], [2, 0]], np.eye(3))
    model = models.continuous_time(
        A=turns * n_copies,
        Q=np.diag([0, accel**2, 0, accel**2]),
        rates=rates,
        C=[[1, 0, 0, 0], [0, 0, 1, 0]],
        R=[(noise * size) ** 2 * np.eye(2) for size in (1, 20)[:n_copies] for _ in turns],
        init_mean=[X[0, 0], 0, X[0, 1], 0],
        init_cov=np.diag([1e4, 4e4, 1e4, 4e4]),
    )
    return Bunch(X=X, model=model, input_columns=[2], speed=data["speed"])


def hamilton(folder):
    gnp, published = datasets.load_us_gnp(), read(folder / "hamilton_probabilities.csv")
    proba = JMLSSmoother(gnp.model, random_state=0).fit(gnp.X).predict_proba(gnp.X)
    gap = np.nanmax(abs(proba[:, 1] - published["ar4_smoothed_high"]))
    yield "`us_gnp`: largest gap to E-Views' probabilities", "0", f"{gap:.3f}"


def lam(folder):
    X = read(folder / "lam_gnp.csv")["growth"][1:, None]
    model = models.switching_autoregression(
        two_modes(0.442799, 0.950262),
        [1.260842, -0.353435],
        std=0.801414,
        mean=[-1.291663, 0.945767],
    ).replace(C=[[1, -1]])
    yield (
        "`lam_gnp`: log-likelihood",
        "-178.915776",
        f"{JMLSFilter(model).fit(X).score_samples(X)[-129:].sum():.6f}",
    )


def money(folder):
    data = read(folder / "kim_tvp_money.csv")
    X = np.column_stack(
        [data["m1"], np.ones(len(data)), *(data[k] for k in ("dint", "inf", "surp", "m1lag"))]
    )
    Q = np.diag([0.073293919, 0.042611190, 0.023588799, 2.47e-7, 1.59e-7]) ** 2
    R, chain = np.square([0.36080117, 0.89090006]), two_modes(0.96090206, 0.93362125)
    base = JMLS(transmat=chain, A=1, Q=Q, C=np.ones((1, 5)), R=R, init_cov=100 * np.eye(5) + Q)
    estimator = JMLSFilter(VaryingJMLS(base, C=lambda u: u[:, None]), input_columns=[1, 2, 3, 4, 5])
    yield (
        "`kim_tvp_money`: log-likelihood",
        "-106.76969",
        f"{estimator.fit(X).score_samples(X)[10:].sum():.5f}",
    )


def well_log(folder):
    X, marks = (
        read(folder / "well_log.csv")["response"][::6, None],
        read(folder / "well_log_annotations.csv"),
    )
    noise = np.median(abs(np.diff(X[:, 0]))) / 0.6745 / np.sqrt(2)
    modes = JMLSMapEstimator(models.level_shifts(noise_std=noise)).fit(X).predict(X)
    # The Turing benchmark counts the first row as a change point of everyone's.
    truths = [
        {0, *marks["index"][marks["annotator"] == each]} for each in np.unique(marks["annotator"])
    ]
    f1 = metrics.change_point_f1(
        [sorted(each) for each in truths], sorted({0, *np.flatnonzero(modes == 1)})
    )
    yield "`well_log`: change-point F1, untuned", "0.923 (the Turing benchmark's best)", f"{f1:.3f}"


def run_log(folder):
    data = read(folder / "run_log.csv")
    X, running = data["pace"][:, None], np.char.isdigit(data["stage"])
    modes = RBPSAEMIdentifier(n_states=0, random_state=0).fit(X).predict(X)
    yield (
        "`run_log`: rows right, no state",
        "the app's stages",
        f"{metrics.mode_accuracy(running, modes):.1%}",
    )


EXPERIMENTS = (hamilton, lam, money, well_log, run_log)
