"""How often intervals cover, the sampler's calibration, and its speed.

python -m benchmarks.uncertainty [wald | posterior | calibration | speed | one_step]
"""

import sys
import warnings

import numpy as np
from scipy import stats

from skjmls import JMLS, JMLSFilter, ParametricJMLS, RBPSAEMIdentifier
from skjmls._estimators.sampling_models import _posterior

from .tools import hardware, table, timed

TRUTH = JMLS(transmat=[[0.9, 0.1], [0.15, 0.85]], obs_offset=[0, 2], ar=0.4, R=[0.5, 1])
ENTRIES = [("transmat", (k, k)) for k in range(2)] + [("ar", (0, 0, 0, 0))]
ENTRIES += [("obs_offset", (k, 0)) for k in range(2)] + [("R", (k, 0, 0)) for k in range(2)]


def fitted(n_rows, seed):
    X = TRUTH.sample(n_rows, random_state=seed).observations
    return RBPSAEMIdentifier(2, n_lags=1, tied=["ar"], random_state=seed).fit(X), X


def coverage(intervals):
    """Give the mean and the range over the parameters; a missing interval has not covered."""
    inside = [
        [each[name][0][at] <= getattr(TRUTH, name)[at] <= each[name][1][at] for name, at in ENTRIES]
        for each in intervals
    ]
    shares = 100 * np.mean(inside, axis=0)
    return f"{shares.mean():.1f}% ({shares.min():.1f} to {shares.max():.1f})"


def wald():
    for n_rows in (60, 120, 300, 1000):
        found = [fitted(n_rows, seed)[0].summary().intervals for seed in range(200)]
        yield f"`summary().intervals`, {n_rows:,} rows: covered", coverage(found)


def posterior():
    intervals, converged = [], []
    for fit, X in (fitted(120, seed) for seed in range(200)):
        draws = fit.sample_models(X, 400)
        intervals.append(
            {k: np.quantile(v, [0.025, 0.975], axis=0) for k, v in draws.values.items()}
        )
        converged.append(draws.diagnostics.converged)
    yield "`sample_models` with 400 draws, 120 rows: covered", coverage(intervals)
    yield "The same: runs that converged", f"{np.mean(converged):.0%}"


def chain(first, second):
    return JMLS(transmat=[[first, 1 - first], [1 - second, second]], obs_offset=[0, 2], R=1)


def calibration():
    """Draw the truth from the prior; its rank among the posterior's draws is then uniform."""
    rng, ranks = np.random.default_rng(0), []
    family = ParametricJMLS(
        chain, {"first": 0.5, "second": 0.5}, {"first": (0, 1), "second": (0, 1)}
    )
    for seed in range(150):
        X = chain(*(truth := rng.random(2))).sample(40, random_state=rng).observations
        init = (
            {"init": family}
            if seed % 5 == 0
            else {"init": chain(0.5, 0.5), "fixed": ["obs_offset", "R"]}
        )
        models = RBPSAEMIdentifier(**init, random_state=seed).fit(X).sample_models(X, 99).models
        ranks += list((np.array([each.transmat.diagonal() for each in models]) < truth).sum(axis=0))
    counts = np.bincount(np.array(ranks) // 10, minlength=10)
    yield (
        "Simulation-based calibration, 300 ranks: p-value of their being uniform",
        f"{stats.chisquare(counts).pvalue:.2f}",
    )


def speed():
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    runs = [
        timed(fit.sample_models, X, 600) for fit, X in (fitted(120, seed) for seed in range(21))
    ][1:]
    seconds = [400 * time / draws.diagnostics.min_ess for draws, time in runs]
    yield (
        "Time for 400 effective draws of every parameter: median, worst of 20 series",
        f"{np.median(seconds):.1f} s, {max(seconds):.1f} s",
    )
    fit, X = fitted(120, 0)
    own = _posterior(fit, X, None)
    points = own.start + 0.05 * np.random.default_rng(0).normal(size=(5000, len(own.start)))
    peer = MarkovRegression(X[1:], 2, exog=X[:-1], switching_exog=False, switching_variance=True)
    start = peer.start_params
    theirs = timed(lambda: [peer.loglike(start) for _ in points])[1]
    yield (
        "One likelihood among the sampler's jumps: speed over statsmodels'",
        f"{theirs / timed(own.log_density, points)[1]:.0f}×",
    )
    X[60], X[30] = np.nan, 9
    yield (
        "600 draws with a gap and a glitch: time",
        f"{timed(fit.fit(X).sample_models, X, 600)[1]:.1f} s",
    )


def one_step():
    state = TRUTH.replace(ar=None, A=[0.9, 0.4], Q=0.5, C=1)
    cases = {
        "lags": TRUTH,
        "a state and `df=3`": state.replace(df=3),
        "counts": state.replace(family="poisson"),
    }
    for name, model in cases.items():
        X = model.sample(20_000, random_state=0).observations
        low, high = JMLSFilter(model).fit(X).one_step(X).interval(0.9)
        yield (
            f"`one_step(X).interval(0.9)` with {name}: covered",
            f"{np.mean((low <= X) & (high >= X)):.1%}",
        )


if __name__ == "__main__":
    print(hardware())
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ("wald", "posterior", "calibration", "speed", "one_step"):
        table(("Work", "Measured"), globals()[name]())
