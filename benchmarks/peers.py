"""The other packages, each at the fastest of its settings that returns the numbers we do."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter
from hmmlearn.hmm import GaussianHMM
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

from skjmls import JMLS, JMLSFilter, JMLSSmoother

from .tools import seconds

FINALISTS = 4
FILTERS = {
    "conventional": kalman_filter.FILTER_CONVENTIONAL,
    "univariate": kalman_filter.FILTER_UNIVARIATE,
    "Chandrasekhar": kalman_filter.FILTER_CONVENTIONAL | kalman_filter.FILTER_CHANDRASEKHAR,
    "collapsed": kalman_filter.FILTER_CONVENTIONAL | kalman_filter.FILTER_COLLAPSED,
    "collapsed univariate": kalman_filter.FILTER_UNIVARIATE | kalman_filter.FILTER_COLLAPSED,
}
SMOOTHERS = {
    "default": 0,
    "classical": kalman_smoother.SMOOTH_CLASSICAL,
    "alternative": kalman_smoother.SMOOTH_ALTERNATIVE,
}
# Its smoothers read everything else that the filter stores.
MEMORIES = {
    "all stored": kalman_filter.MEMORY_STORE_ALL,
    "less stored": kalman_filter.MEMORY_NO_STD_FORECAST | kalman_filter.MEMORY_NO_LIKELIHOOD,
}
# The change in covariance below which it takes the filter to be steady; its default is first.
STEADY = (1e-19, 1e-14)


class Peer(NamedTuple):
    setting: str
    run: Callable


def fastest(candidates, agrees):
    """Return the quickest of the named calls whose result ``agrees`` with ours."""
    times = {}
    for setting, run in candidates.items():
        try:
            if agrees(run()):
                times[setting] = seconds(run, repeats=1).item()
        except (ValueError, RuntimeError, NotImplementedError):  # the peer refuses this setting
            continue
    if not times:
        raise RuntimeError(f"None of these gives our numbers: {'; '.join(candidates)}.")
    finalists = sorted(times, key=times.get)[:FINALISTS]
    if len(finalists) > 1:
        medians = np.median(seconds(*map(candidates.get, finalists), repeats=3), axis=0)
        finalists = [finalists[medians.argmin()]]
    return Peer(finalists[0], candidates[finalists[0]])


def same_as(*ours):
    """Return a check that a peer's arrays equal these."""
    return lambda theirs: all(
        np.allclose(found, expected, rtol=1e-6, atol=1e-6)
        for found, expected in zip(theirs, ours, strict=True)
    )


def filterpy_imm(model, X):
    """filterpy's IMM, which has no settings, recording every row's estimates."""

    def run():
        filters = [KalmanFilter(model.n_states, model.n_obs) for _ in range(model.n_modes)]
        for k, each in enumerate(filters):
            each.F, each.Q, each.H, each.R = model.A[k], model.Q[k], model.C[k], model.R[k]
            each.x, each.P = model.init_mean[k][:, None].copy(), model.init_cov[k].copy()
        imm = IMMEstimator(filters, model.startprob, model.transmat)
        proba, mean = np.empty((len(X), model.n_modes)), np.empty((len(X), model.n_states))
        cov = np.empty((len(X), model.n_states, model.n_states))
        for t, row in enumerate(X):
            if t:
                imm.predict()
            imm.update(row)
            proba[t], mean[t], cov[t] = imm.mu, imm.x[:, 0], imm.P
        return proba, mean, cov

    ours = JMLSFilter(model, method="imm").fit(X).infer(X)
    return fastest({"": run}, same_as(ours.mode_proba, ours.state_mean, ours.state_cov))


def _smoothing(model, X, **settings):
    smoother = kalman_smoother.KalmanSmoother(model.n_obs, model.n_states, **settings)
    smoother.bind(np.ascontiguousarray(X))
    smoother["transition"], smoother["state_cov"] = model.A[0], model.Q[0]
    smoother["design"], smoother["obs_cov"] = model.C[0], model.R[0]
    smoother["selection"] = np.eye(model.n_states)
    smoother.initialize_known(model.init_mean[0].copy(), model.init_cov[0].copy())
    result = smoother.smooth(
        kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV,
        update_representation=False,
        update_filter=False,
    )
    return result.smoothed_state.T, result.smoothed_state_cov.T


def one_pass(model, X):
    """statsmodels' smoothed states and covariances under the first mode."""
    names = ("A", "Q", "C", "R", "init_mean", "init_cov")
    first = JMLS(**{name: getattr(model, name)[:1] for name in names})
    candidates = {
        f"{kind} filter, {smoother} smoother, {memory}, steady at {steady:g}": partial(
            _smoothing,
            first,
            X,
            filter_method=FILTERS[kind],
            smooth_method=SMOOTHERS[smoother],
            conserve_memory=MEMORIES[memory],
            tolerance=steady,
        )
        for kind, smoother, memory, steady in product(FILTERS, SMOOTHERS, MEMORIES, STEADY)
    }
    ours = JMLSSmoother(first).fit(X).infer(X)
    return fastest(candidates, same_as(ours.state_mean, ours.state_cov))


def markov_regression(y, u, log_likelihood):
    """statsmodels' estimates alone, with no standard errors, to within 0.01 of our likelihood."""
    peer = MarkovRegression(y, 2, exog=u, switching_variance=True)
    candidates = {
        f"{em_iter} EM steps, {method}": partial(
            peer.fit, method=method, em_iter=em_iter, return_params=True
        )
        for em_iter, method in product((0, 5, 10, 20, 40, 80), ("bfgs", "lbfgs"))
    }
    return fastest(candidates, lambda found: peer.loglike(found) > log_likelihood - 0.01)


def hmmlearn_proba(model, X):
    """hmmlearn's smoothed mode probabilities."""
    variances = np.diagonal(model.R, axis1=1, axis2=2)
    covariances = {
        "full": model.R,
        "tied": model.R[0],
        "diag": variances,
        "spherical": variances[:, 0],
    }
    candidates = {}
    for kind, implementation in product(covariances, ("log", "scaling")):
        peer = GaussianHMM(model.n_modes, kind, implementation=implementation)
        peer.startprob_, peer.transmat_ = model.startprob, model.transmat
        peer.means_, peer.covars_ = model.obs_offset, covariances[kind]
        candidates[f"{implementation}, {kind}"] = partial(peer.predict_proba, X)
    agrees = same_as(JMLSSmoother(model).fit(X).predict_proba(X))
    return fastest(candidates, lambda proba: agrees([proba]))
