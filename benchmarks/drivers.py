"""Learned switching on inputs and on observations.

python -m benchmarks.drivers [regression] [production] [oval]
"""

import sys
import time
import warnings
from itertools import product

import numpy as np
from scipy.special import logit
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

from skjmls import JMLS, JMLSFilter, RBPSAEMIdentifier, datasets, models

from .tools import hardware, table

# The inputs are a regressor and the covariate of the switching.
REGRESSION = JMLS(
    transmat=[[0.9, 0.1], [0.15, 0.85]],
    switch_input=[[[0, 0], [0, 1.5]], [[0, -1], [0, 0]]],
    D=[[[0.5, 0]], [[-0.5, 0]]],
    obs_offset=[-1, 1],
    R=[0.5, 1],
)
SETTINGS = [
    {"method": method, "em_iter": em_iter, "cov_type": cov_type}
    for method, em_iter, cov_type in product(["bfgs", "lbfgs"], [0, 5], ["approx", "opg"])
]
TRAINING, HORIZON = 3000, 50


def cpu_seconds(call, repeats=1):
    """Return a call's result and its least processor time."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = call()
        times.append(time.process_time() - start)
    return result, min(times)


def into_mode_0(model, column):
    """Return the intercepts, then the slopes, of the log odds of a move into mode 0."""
    return np.r_[logit(model.transmat[:, 0]), -np.diff(model.switch_input[..., column])[:, 0]]


def in_statsmodels_order(summary):
    """Return a switching regression's estimates and standard errors."""
    model, errors = summary.model, summary.standard_errors
    values = np.r_[into_mode_0(model, 1), model.obs_offset[:, 0], model.D[:, 0, 0], model.R.ravel()]
    odds = errors["transmat"][:, 0] / model.transmat.prod(axis=1)
    slopes = errors["switch_input"][[0, 1], [1, 0], 1]
    rest = errors["obs_offset"][:, 0], errors["D"][:, 0, 0], errors["R"].ravel()
    return values, np.concatenate([odds, slopes, *rest])


def regression_row(n_rows):
    rng = np.random.default_rng(n_rows)
    u = rng.standard_normal((n_rows, 2))
    X = np.hstack([REGRESSION.sample(n_rows, u, rng).observations, u])
    identifier = RBPSAEMIdentifier(
        n_states=0,
        input_columns=[1, 2],
        switch_on=2,
        fixed={"D": np.array([[False, True]])},
        random_state=0,
    )
    summary, ours = cpu_seconds(lambda: identifier.fit(X).summary(), repeats=4)
    values, errors = in_statsmodels_order(summary)
    covariates = np.column_stack([np.ones(n_rows), u[:, 1]])
    peer = MarkovRegression(X[:, 0], 2, exog=u[:, 0], exog_tvtp=covariates, switching_variance=True)
    best = peer.fit(values)

    def with_errors(setting):
        result = peer.fit(**setting)
        return result.llf, result.bse

    runs = [(*cpu_seconds(lambda each=each: with_errors(each)), each) for each in SETTINGS]
    theirs, setting = min(
        ((seconds, each) for (llf, _), seconds, each in runs if llf > best.llf - 0.1),
        key=lambda run: run[0],
    )
    return (
        f"{n_rows:,}",
        f"{best.llf - peer.loglike(values):.3f}",
        f"{abs(errors / best.bse - 1).max():.1%}",
        f"{ours:.2f}",
        f"{theirs:.2f} ({', '.join(map(str, setting.values()))})",
        f"{theirs / ours:.1f}",
    )


def regression():
    """Fit with standard errors, beside the quickest statsmodels setting that finds its maximum."""
    header = ["rows", "nats below its maximum", "worst error of a standard error", "skjmls, s"]
    table([*header, "statsmodels, s", "ratio"], map(regression_row, [500, 2000, 5000]))


def filardos_coefficients(model):
    """Return them in statsmodels' order."""
    return np.r_[into_mode_0(model, 0), model.obs_offset[:, 0], model.Q[0, 0, 0], model.A[0, 0]]


def production():
    """Fit Filardo's model from a neutral start, and compare with his estimates."""
    data, first = datasets.load_us_production(), np.arange(4) == 0
    init = models.switching_autoregression(models.sticky(2, 0.9), [0] * 4, std=1, mean=[0.5, -0.5])
    fixed = dict.fromkeys(["B", "D", "C", "R", "state_offset"], True)
    fixed |= {"A": np.tile(~first[:, None], 4), "Q": ~np.outer(first, first)}
    identifier = RBPSAEMIdentifier(
        init=init.replace(switch_input=[0, 0]),
        fixed=fixed,
        tied=["A", "Q"],
        input_columns=[1],
        switch_on=1,
        random_state=0,
    )
    seconds = cpu_seconds(lambda: identifier.fit(data.X))[1]
    ours, his = map(filardos_coefficients, (identifier.model_, data.model))
    covariates = np.column_stack([np.ones(len(data.X)), data.X[:, 1]])
    peer = MarkovAutoregression(data.X[:, 0], 2, 4, switching_ar=False, exog_tvtp=covariates)
    errors = peer.smooth(his, cov_type="approx").bse
    columns = np.column_stack([his, errors, ours, (ours - his) / errors]).round(3)
    rows = ([name, *row] for name, row in zip(peer.param_names, columns, strict=True))
    table(["parameter", "Filardo", "standard error", "skjmls", "gap in standard errors"], rows)
    score = identifier.score_samples(data.X)[4:].sum()
    print(f"\nLog-likelihood after the first 4 terms: {score:.2f}, in {seconds:.1f} s")


def forecast_error(model, data):
    """Return the RMS distance from the true position, 50 steps after each of 20 held-out rows."""
    tracker, errors = JMLSFilter(model, random_state=0).fit(data.X), []
    for end in np.linspace(TRAINING, len(data.X) - HORIZON, 20).astype(int):
        mean = tracker.forecast(data.X[end - 200 : end], HORIZON).obs_mean[-1]
        errors.append(np.linalg.norm(mean - data.model.C[0] @ data.states[end + HORIZON - 1]))
    return np.sqrt(np.mean(np.square(errors)))


def stays_on_track(model, data, seed):
    """Say whether 1,000 simulated rows, from where the data end, lap as the true system does.

    Its own lane drifts, so they must stay within 1 of the lanes seen, and make at least half as
    many laps as the data do.
    """
    last = JMLSFilter(model).fit(data.X).infer(data.X[:TRAINING])
    start = {"init_mean": last.state_mean[-1], "init_cov": last.state_cov[-1]}
    drawn = model.replace(**start, startprob=last.mode_proba[-1]).sample(1000, random_state=seed)
    simulated, seen = drawn.observations @ data.model.C[0], data.states[:TRAINING]
    lane, lanes = (np.hypot(np.maximum(abs(x[:, 0]) - 2, 0), x[:, 1]) for x in (simulated, seen))
    laps, usual = (np.diff(np.unwrap(np.arctan2(*x.T))).mean() for x in (simulated, seen))
    return lanes.min() - 1 < lane.min() and lane.max() < lanes.max() + 1 and laps > usual / 2


def oval_row(seed):
    data = datasets.make_oval(TRAINING + 1000, random_state=seed)
    identifier = RBPSAEMIdentifier(
        4, 2, tied=["C", "R", "obs_offset"], switch_on=range(10), random_state=seed
    )
    seconds = cpu_seconds(lambda: identifier.fit(data.X[:TRAINING]))[1]
    both = identifier.model_, data.model
    scores = (JMLSFilter(each).fit(data.X).score_samples(data.X)[TRAINING:] for each in both)
    return (
        seed,
        *(f"{forecast_error(each, data):.2f}" for each in both),
        *(f"{each.mean():.2f}" for each in scores),
        "yes" if stays_on_track(identifier.model_, data, seed) else "no",
        f"{seconds:.0f}",
    )


def oval():
    """Learn the oval from a cold start, with sensors that the modes share."""
    header = ["seed", "RMS error", "with the true dynamics", "held-out score", "true dynamics"]
    table([*header, "keeps to the track", "seconds"], map(oval_row, range(10)))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="statsmodels")
    print(hardware("statsmodels"))
    parts = {each.__name__: each for each in (regression, production, oval)}
    for name in sys.argv[1:] or parts:
        parts[name]()
