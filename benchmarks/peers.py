"""The other packages, set up to do the same work as a model of ours."""

import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter
from hmmlearn.hmm import GaussianHMM
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother


def filterpy_imm(model, X):
    def run():
        filters = [KalmanFilter(model.n_states, model.n_obs) for _ in range(model.n_modes)]
        for k, each in enumerate(filters):
            each.F, each.Q, each.H, each.R = model.A[k], model.Q[k], model.C[k], model.R[k]
            each.x, each.P = model.init_mean[k][:, None].copy(), model.init_cov[k].copy()
        imm = IMMEstimator(filters, model.startprob, model.transmat)
        for t, row in enumerate(X):
            if t:
                imm.predict()
            imm.update(row)

    return run


def one_pass(model, X):
    """statsmodels' Kalman smoother under the first mode, with its steady-state shortcut off."""
    smoother = KalmanSmoother(model.n_obs, model.n_states, tolerance=0)
    smoother.bind(np.ascontiguousarray(X))
    smoother["transition"], smoother["state_cov"] = model.A[0], model.Q[0]
    smoother["design"], smoother["obs_cov"] = model.C[0], model.R[0]
    smoother["selection"] = np.eye(model.n_states)
    smoother.initialize_known(model.init_mean[0].copy(), model.init_cov[0].copy())
    return smoother.smooth


def hmmlearn_proba(model, X):
    peer = GaussianHMM(model.n_modes, "full")
    peer.startprob_, peer.transmat_ = model.startprob, model.transmat
    peer.means_, peer.covars_ = model.obs_offset, model.R
    return lambda: peer.predict_proba(X)
