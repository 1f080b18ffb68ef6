"""The results of ``infer``, with one entry for each row of ``X``."""

from dataclasses import dataclass

from skjmls._core.types import Floats, Ints
from skjmls._inference.sampling.diagnostics import Diagnostics

from .labelled import Result


@dataclass(frozen=True, repr=False, eq=False)
class InferenceResult(Result):
    """Everything from one run of a filter or smoother, in the order of the rows.

    Attributes
    ----------
    modes : ndarray of shape (n_samples,)
        Each row's most probable mode. As a path it may hold a forbidden move; for the most
        probable path use ``JMLSMapEstimator``.
    mode_proba : ndarray of shape (n_samples, n_modes)
        The mode probabilities.
    state_mean : ndarray of shape (n_samples, n_states)
        The states' means.
    state_cov : ndarray of shape (n_samples, n_states, n_states)
        Their covariances.
    obs_mean : ndarray of shape (n_samples, n_obs)
        The observations without their noise. At a missing cell it is the cell's expected value,
        given the rest of its row and all the other rows that the estimator may see.
    log_likelihood : float
        The sum of ``score_samples``.
    method : str
        The method that ran.
    exact : bool
        False if the moments are approximate or carry Monte Carlo error.
    diagnostics : Diagnostics or None
        For samplers.
    obs_weight : ndarray of shape (n_samples,)
        Each row's expected precision factor under ``df``: near 1 for an ordinary row and near 0
        for an outlier. It is 1 for Gaussian noise, and for an empty row unless later rows, which
        have it as a lag, tell of its noise.
    obs_var : ndarray of shape (n_samples, n_obs)
        The variance of each missing cell about ``obs_mean``, sensor noise included, and 0 at an
        observed cell. With ``df`` of 2 or less it is infinite in a row whose weight is still 1.
    """

    modes: Ints
    mode_proba: Floats
    state_mean: Floats
    state_cov: Floats
    obs_mean: Floats
    log_likelihood: float
    method: str
    exact: bool
    diagnostics: Diagnostics | None = None
    obs_weight: Floats | None = None  # None only in a result pickled before there was df
    obs_var: Floats | None = None  # likewise, before there was this


@dataclass(frozen=True, repr=False, eq=False)
class MapResult(Result):
    """The best path found, in the order of the rows.

    Attributes
    ----------
    modes : ndarray of shape (n_samples,)
        Its modes.
    state_mean : ndarray of shape (n_samples, n_states)
        Its states; for ``target="modes"``, their mean given the modes.
    obs_mean : ndarray of shape (n_samples, n_obs)
        The observations that it implies without noise, and each missing cell's expected value.
    objective : float
        log p(r, y), log p(x, r, y) or log p(x, y), by the target.
    trace : ndarray of shape (n_steps + 2,)
        The best run's objective at its start and after each step, then ``objective``.
    exact : bool
        Whether the path is known to be the best of all.
    obs_weight : ndarray of shape (n_samples,)
        Each row's precision factor under ``df``, given the path; near 0 for an outlier.
    obs_var : ndarray of shape (n_samples, n_obs)
        The variance of each missing cell given the path's modes, and 0 at an observed cell.
    """

    modes: Ints
    state_mean: Floats
    obs_mean: Floats
    objective: float
    trace: Floats
    exact: bool
    obs_weight: Floats | None = None
    obs_var: Floats | None = None


@dataclass(frozen=True, repr=False, eq=False)
class TripletResult(Result):
    """Everything from one run of ``TripletSmoother``, in the order of the rows.

    Attributes
    ----------
    state_mean : ndarray of shape (n_samples, n_states)
        The states' means.
    state_cov : ndarray of shape (n_samples, n_states, n_states)
        Their covariances.
    obs_mean : ndarray of shape (n_samples, n_obs)
        The observations without their row's own noise, and each missing cell's expected value.
    log_likelihood : float
        log p(y).
    obs_var : ndarray of shape (n_samples, n_obs)
        The variance of each missing cell, and 0 at an observed cell.
    """

    state_mean: Floats
    state_cov: Floats
    obs_mean: Floats
    log_likelihood: float
    obs_var: Floats | None = None
