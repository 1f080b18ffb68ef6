"""``RBPSAEMIdentifier``."""

import warnings
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from skjmls._learning.identify import identify
from skjmls._learning.options import Options, Schedule
from skjmls._model.caller import warn
from skjmls._model.jmls import JMLS
from skjmls._model.varying import VaryingJMLS

from .base import count, require_width
from .base_smoothing import SMOOTHERS, SmoothingEstimator
from .reading.data import read
from .reading.known_modes import known_modes
from .results.advice import advice, unconverged
from .results.summary import Summary, summarize
from .shared_docstrings import documented
from .sklearn_private import Interval, StrOptions, _fit_context

_NOT_NEGATIVE = Interval(Real, 0, None, closed="left")
_DEFAULT_SIZES = {"n_modes": 2, "n_states": 1, "input_delay": 0}


@documented
class RBPSAEMIdentifier(SmoothingEstimator):
    """Learn a jump Markov linear system from data, with no starting values needed.

    The fit maximises the GPB2 likelihood, which is exact with one mode or no state.
    Afterwards the estimator smooths as ``JMLSSmoother`` does. Modes are numbered by
    the mean of the first observation column in each, lowest first, unless ``init``, ``modes`` or
    a mask that differs between modes sets the order.

    Parameters
    ----------
    n_modes : int, optional
        Number of modes: that of ``init``, or 2.
    n_states : int, optional
        Length of the continuous state: that of ``init``, or 1. With 0 the model is a Gaussian
        HMM or a switching regression.
    method : {"auto", "psaem", "em"}, default="auto"
        ``"psaem"`` is Rao-Blackwellised particle SAEM. ``"em"`` is deterministic: EM, finished
        by quasi-Newton steps. ``"auto"`` searches for a start, escapes merged and unused modes,
        runs SAEM, finishes the best model seen as ``"em"`` does, and returns it.
    init : JMLS or VaryingJMLS, optional
        A start, and the values of whatever is fixed. Zeros in its ``transmat`` and ``startprob``
        stay zero. Of a ``VaryingJMLS`` only the constant parameters are learned, with a warning
        unless ``fixed`` names the others.
    fixed : list of str or dict, optional
        Names of arrays to leave as in ``init``, or a mapping from name to a boolean mask that
        is true where an entry is fixed. Without ``init``, ``B``, ``D`` and the offsets can be fixed
        at zero.
    tied : list of str, optional
        Names of arrays that the modes share. A tied ``transmat`` has equal rows.
    noise : {"full", "diagonal"}, default="full"
        The form of ``Q`` and ``R``.
    input_delay : int, optional
        As in ``JMLS``: that of ``init``, or 0.
    n_particles : int, default=3
        Particles in SAEM.
    n_init : int, optional
        Starting points, of which ``init`` is the first. By default ``"auto"`` tries more until
        enough agree, and the other methods try 4, or ``init`` alone.
    max_iter : int, default=500
        The most iterations after the search. ``"psaem"`` runs them all.
    tol : float, optional
        The fit has converged when iterations raise the log-likelihood by less than this per
        row; by default 1e-6, or 1e-5 with both a state and several modes. For ``"psaem"`` it
        bounds what a short deterministic climb still gains, and is 3e-3 by default.
    step_delay : int, default=200
        SAEM iterations with a step size of 1.
    step_decay : float, default=0.7
        After those, the ``i``-th step size is ``i ** -step_decay``; above 0.5 and at most 1.
    noise_prior : float, default=0.01
        Pseudo-rows that pull each mode's ``Q`` and ``R`` toward the well-used modes' harmonic mean.
    transition_prior : float, default=0.01
        Pseudo-count of every allowed move.
    stickiness : float, default=0.0
        Further pseudo-count of staying in each mode.
    $input_columns
    $common
    $transform
    smoother : str, default="auto"
        The ``method`` of ``JMLSSmoother`` behind ``predict``, ``transform``, ``infer`` and
        ``sample_posterior``. ``"adjoint"`` is deterministic and far quicker than the default. It
        changes neither the fit nor the scores.

    Attributes
    ----------
    model_ : JMLS or VaryingJMLS
        The learned model. Unless fixed, its initial distribution is the stationary one, or for
        a drifting series a wide one, so that it suits a series that starts anywhere.
    n_iter_ : int
        Iterations after the search.
    converged_ : bool
        Whether ``tol`` was met.
    history_ : ndarray of shape (n_iterations,)
        The log-likelihood per row after each iteration, under the initial distribution held
        during the fit.
    n_parameters_ : int
        Free parameters, less those that only express the state's arbitrary basis.
    $features

    Examples
    --------
    >>> from skjmls import RBPSAEMIdentifier
    >>> from skjmls.datasets import load_nile
    >>> X = load_nile().X
    >>> identifier = RBPSAEMIdentifier(n_modes=2, n_states=0, random_state=0).fit(X)
    >>> identifier.model_.obs_offset.round(-1).ravel()
    array([ 850., 1100.])
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **SmoothingEstimator._parameter_constraints,
        "smoother": [SMOOTHERS],
        "n_modes": [count(1), None],
        "n_states": [count(0), None],
        "method": [StrOptions({"auto", "psaem", "em"})],
        "init": [JMLS, VaryingJMLS, None],
        "fixed": [str, list, tuple, set, frozenset, dict, None],
        "tied": [str, list, tuple, set, frozenset, None],
        "noise": [StrOptions({"full", "diagonal", "diag"})],
        "input_delay": [count(0), None],
        "n_particles": [count(2)],
        "n_init": [count(1), None],
        "max_iter": [count(1)],
        "tol": [_NOT_NEGATIVE, None],
        "step_delay": [count(0)],
        "step_decay": [Interval(Real, 0.5, 1, closed="right")],
        "noise_prior": [_NOT_NEGATIVE],
        "transition_prior": [_NOT_NEGATIVE],
        "stickiness": [_NOT_NEGATIVE],
    }
    _method_parameter = "smoother"

    def __init__(
        self,
        n_modes: int | None = None,
        n_states: int | None = None,
        *,
        method: str = "auto",
        init: Any = None,
        fixed: Any = None,
        tied: Any = None,
        noise: str = "full",
        input_delay: int | None = None,
        n_particles: int = 3,
        n_init: int | None = None,
        max_iter: int = 500,
        tol: float | None = None,
        step_delay: int = 200,
        step_decay: float = 0.7,
        noise_prior: float = 0.01,
        transition_prior: float = 0.01,
        stickiness: float = 0.0,
        input_columns: Any = None,
        sequence_column: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = False,
        features: str = "states",
        smoother: str = "auto",
    ) -> None:
        self.n_modes = n_modes
        self.n_states = n_states
        self.method = method
        self.init = init
        self.fixed = fixed
        self.tied = tied
        self.noise = noise
        self.input_delay = input_delay
        self.n_particles = n_particles
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.step_delay = step_delay
        self.step_decay = step_decay
        self.noise_prior = noise_prior
        self.transition_prior = transition_prior
        self.stickiness = stickiness
        self.input_columns = input_columns
        self.sequence_column = sequence_column
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.features = features
        self.smoother = smoother

    def _size(self, name: str) -> int:
        asked, given = getattr(self, name), getattr(self.init, name, None)
        if None not in (asked, given) and asked != given:
            raise ValueError(f"{name}={asked}, but init has {name}={given}. Leave {name} out.")
        return next(int(v) for v in (asked, given, _DEFAULT_SIZES[name]) if v is not None)

    def _options(self) -> Options:
        exact = self._size("n_modes") == 1 or not self._size("n_states")
        default_tol = 3e-3 if self.method == "psaem" else 1e-6 if exact else 1e-5
        return Options(
            **{name: self._size(name) for name in _DEFAULT_SIZES},
            method=self.method,
            init=self.init,
            fixed=self.fixed,
            tied=self.tied,
            diagonal=self.noise != "full",
            n_init=self.n_init,
            max_iter=self.max_iter,
            tol=default_tol if self.tol is None else self.tol,
            schedule=Schedule(self.n_particles, self.step_delay, self.step_decay),
            noise_prior=self.noise_prior,
            transition_prior=self.transition_prior,
            stickiness=self.stickiness,
            # "em" promises the same fit every time, even without a seed.
            seed=0 if self.method == "em" and self.random_state is None else self._seed,
        )

    @_fit_context(prefer_skip_nested_validation=True)
    def fit(self, X: Any, y: Any = None, *, modes: Any = None) -> Self:
        """Learn the model.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.
        y : ignored
            Present for scikit-learn's interface.
        modes : array-like of shape (n_samples,), optional
            Each row's mode where it is known, and -1 where it is not.

        Returns
        -------
        self
            With the model in ``model_``.
        """
        cells = self._begin_fit(X, self.input_columns, self.sequence_column)
        options = self._options()
        data = read(cells, self._layout, options.input_delay, self.init)
        if self.init is not None:
            require_width(self.init, self._layout, cells.shape)
            self._check_labels(self.init)
        labels = known_modes(modes, data, options.n_modes)
        with self._workers() as workers:
            learned = identify(options, data.series, labels, workers)
        self.model_ = self._labelled(learned.model, self.init)
        self.history_, self.n_iter_ = learned.history, len(learned.history)
        self.converged_, self.n_parameters_ = learned.converged, learned.precision.n_parameters
        outputs = [cells.label(column) for column in self._layout.observations]
        inputs = [cells.label(column) for column in self._layout.inputs]
        notes = tuple(advice(learned.findings, learned.occupancy, outputs, inputs))
        log_likelihood = float(self._score_rows(data.series).sum())
        self._summary = summarize(self.model_, learned, data, log_likelihood, notes)
        if not learned.converged:
            warnings.warn(
                unconverged(self.n_iter_, self.max_iter), ConvergenceWarning, stacklevel=3
            )
        for note in notes:
            warn(note)
        return self

    def aic(self, X: Any) -> float:
        """Return Akaike's information criterion; lower is better.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            Usually the training rows.

        Returns
        -------
        float
            ``2 n_parameters_ - 2 log-likelihood``.
        """
        return float(-2 * self.score_samples(X).sum() + 2 * self.n_parameters_)

    def bic(self, X: Any) -> float:
        """Return the Bayesian information criterion; lower is better.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            Usually the training rows.

        Returns
        -------
        float
            ``log(rows with an observation) n_parameters_ - 2 log-likelihood``.
        """
        series = self._read(X).series
        penalty = np.log(max(len(series) - len(series.empty), 1)) * self.n_parameters_
        return float(penalty - 2 * self._score_rows(series).sum())

    def summary(self) -> Summary:
        """Return the estimates with their standard errors, and the modes' expected durations.

        Returns
        -------
        Summary
            Print it for a table.
        """
        check_is_fitted(self)
        return self._summary
