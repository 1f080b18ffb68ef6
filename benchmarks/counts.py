"""Poisson and Bernoulli outputs: published fits, sparse spikes, and speed beside hmmlearn.

python -m benchmarks.counts [published | spikes | hmm | state | mixed | growth]
"""

import sys
import tracemalloc

import numpy as np
from scipy.linalg import expm

from skjmls import JMLS, JMLSSmoother, RBPSAEMIdentifier, datasets, metrics

from .tools import hardware, table, timed


def sticky(n_modes, stay):
    return np.where(np.eye(n_modes) > 0, stay, (1 - stay) / (n_modes - 1))


def polio():
    """Return Zeger's trend and seasons beside the counts."""
    t = np.arange(1, 169) - 73
    seasons = [wave(2 * np.pi * t / period) for period in (12, 6) for wave in (np.cos, np.sin)]
    return np.column_stack([datasets.load_polio().X, t / 1000, *seasons])


def published():
    X = datasets.load_earthquakes().X
    for n_modes, known in ((2, -342.3183), (3, -329.4603)):
        fit = RBPSAEMIdentifier(n_modes, 0, family="poisson", random_state=0).fit(X)
        yield (
            f"`earthquakes`, {n_modes} modes: log-likelihood, published as {known}",
            f"{fit.summary().log_likelihood:.4f}",
        )
    fit = RBPSAEMIdentifier(
        1, 1, family="poisson", fixed=["B"], input_columns=[1, 2, 3, 4, 5], random_state=0
    )
    summary, model = fit.fit(polio()).summary(), fit.model_
    yield (
        "`polio`: log-likelihood, which is -248.273 by quadrature at ADMB's fit",
        f"{summary.log_likelihood:.3f}",
    )
    for title, name in (("trend, published as -3.814", "D"), ("AR, published as 0.627", "A")):
        value, error = getattr(model, name).flat[0], summary.standard_errors[name].flat[0]
        yield f"The same: {title}", f"{value:.3f} ± {error:.3f}"


def spikes():
    shares = []
    for seed in range(10):
        rates = 0.05 * np.exp(0.7 * np.random.default_rng(seed).normal(size=(3, 20)))
        truth = JMLS(transmat=sticky(3, 0.98), obs_offset=np.log(rates), family="poisson")
        sample = truth.sample(4000, random_state=seed)
        estimators = (
            RBPSAEMIdentifier(3, 0, family="poisson", random_state=seed),
            JMLSSmoother(truth),
        )
        found = (each.fit(sample.observations).predict(sample.observations) for each in estimators)
        shares.append([metrics.mode_accuracy(sample.modes, each) for each in found])
    ours, best = np.transpose(shares)
    yield (
        "Sparse spikes, 10 series: rows right, and under the true parameters",
        f"{ours.mean():.3f}, {best.mean():.3f}",
    )
    yield "The same: the largest gap between the two", f"{(best - ours).max():.3f}"


def hmm():
    from hmmlearn.hmm import PoissonHMM

    rates = np.exp(0.3 * np.random.default_rng(0).normal(size=(3, 50)))
    truth = JMLS(transmat=sticky(3, 0.98), obs_offset=np.log(rates), family="poisson")
    X = truth.sample(100_000, random_state=0).observations
    RBPSAEMIdentifier(3, 0, family="poisson").fit(X[:2000]).predict_proba(X[:2000])
    fit, ours = timed(RBPSAEMIdentifier(3, 0, family="poisson", random_state=0).fit, X)
    counts, arrived = X.astype(int), []
    for seed in range(3):
        peer, seconds = timed(
            PoissonHMM(3, n_iter=100, tol=1, implementation="scaling", random_state=seed).fit,
            counts,
        )
        if peer.score(counts) > fit.score(X) * len(X) - 3:
            arrived.append((seconds, peer))
    seconds, peer = min(arrived, key=lambda each: each[0])
    yield (
        "An HMM of 100,000 rows and 50 counts: a fit's speed over hmmlearn's best of 3 starts",
        f"{seconds / ours:.1f}×",
    )
    yield (
        "The same: `predict_proba`",
        f"{timed(peer.predict_proba, counts)[1] / timed(fit.predict_proba, X)[1]:.1f}×",
    )
    X[500, 0], X[900, 1] = np.nan, 60
    yield (
        "The same with a gap and a glitch: a fit's time over that on whole rows",
        f"{timed(fit.fit, X)[1] / ours:.1f}×",
    )


def rotations(seed):
    """Three modes turn three states about different axes, and fifty counts see them."""
    rng = np.random.default_rng(seed)
    turns = [0.97 * expm(0.15 * (each - each.T)) for each in rng.normal(size=(3, 3, 3))]
    sensors = {"C": 0.4 * rng.normal(size=(50, 3)), "obs_offset": 0.5 * rng.normal(size=50) - 0.5}
    return JMLS(transmat=sticky(3, 0.98), A=turns, Q=0.05, **sensors, family="poisson")


def state():
    for seed in range(3):
        truth = rotations(seed)
        gaussian = (
            truth.replace(family="gaussian", R=1).sample(5000, random_state=seed).observations
        )
        X, new = np.split(truth.sample(10_000, random_state=seed).observations, 2)
        for tied in (None, ["C", "obs_offset"]):
            fit, ours = timed(
                RBPSAEMIdentifier(3, 3, family="poisson", tied=tied, random_state=0).fit, X
            )
            plain = RBPSAEMIdentifier(3, 3, noise="diagonal", tied=tied, random_state=0)
            short = JMLSSmoother(truth).fit(new).score(new) - fit.score(new)
            yield (
                f"3 modes, 3 states and 50 counts, system {seed}{', sensors tied' * bool(tied)}: "
                "shortfall a row; time, and over a Gaussian fit's",
                f"{short:.3f}; {ours:.0f} s, {ours / timed(plain.fit, gaussian)[1]:.1f}×",
            )


def mixed():
    """Time lags and tails in a Gaussian column that shares a state with ten counts."""
    counts, family = rotations(0), ["gaussian"] + ["poisson"] * 10
    sensors = {"C": counts.C[:, :11], "obs_offset": counts.obs_offset[:, :11]}
    plain = JMLS(transmat=counts.transmat, A=counts.A, Q=0.05, R=1, **sensors, family=family)
    model = plain.replace(ar=0.5, df=4)
    X = model.sample(5000, random_state=0).observations
    flawed = X.copy()
    flawed[500, 0], flawed[900, 0] = np.nan, -9999
    without, whole, with_flaws = (
        cost(JMLSSmoother(each, method="adjoint").fit(rows).infer, rows)[0]
        for each, rows in ((plain, X), (model, X), (model, flawed))
    )
    yield (
        "Smoothing 10 counts and a Gaussian column: time with a lag and `df`",
        f"{whole / without:.1f}×",
    )
    yield "The same with a gap and a glitch, over whole rows", f"{with_flaws / whole:.1f}×"


def cost(call, X):
    """Return the least of three times, and the peak of the memory."""
    seconds = min(timed(call, X)[1] for _ in range(3))
    tracemalloc.start()
    call(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak])


def growth():
    def hmm_fit(n_rows, n_obs):
        rates = 0.5 * np.random.default_rng(0).normal(size=(3, n_obs))
        truth = JMLS(transmat=sticky(3, 0.98), obs_offset=rates, family="poisson")
        fit = RBPSAEMIdentifier(3, 0, family="poisson", random_state=0).fit
        return cost(fit, truth.sample(n_rows, random_state=0).observations)

    def smoothing(n_rows, n_obs):
        truth, copies = rotations(0), np.arange(n_obs) % 50
        truth = truth.replace(C=truth.C[:, copies], obs_offset=truth.obs_offset[:, copies])
        X = truth.sample(n_rows, random_state=0).observations
        return cost(JMLSSmoother(truth, method="adjoint").fit(X).infer, X)

    for name, work in (("An HMM's fit", hmm_fit), ("Smoothing with 3 states", smoothing)):
        first = work(5000, 50)
        for what, sizes in (("rows", (50_000, 50)), ("counts", (5000, 500))):
            seconds, memory = work(*sizes) / first
            yield f"{name}, ten times the {what}: time, memory", f"{seconds:.1f}×, {memory:.1f}×"


if __name__ == "__main__":
    print(hardware())
    for name in sys.argv[1:] or ("published", "spikes", "hmm", "state", "mixed", "growth"):
        table(("Work", "Measured"), globals()[name]())
