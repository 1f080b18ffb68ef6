"""``RBPSAEMIdentifier``."""

import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._learning.fit import identify
from skjmls._learning.named.fit import fit_named
from skjmls._learning.online.stored import Stored
from skjmls._learning.options import Options, Schedule
from skjmls._learning.parameters import degrees_of_freedom
from skjmls._learning.parameters.sizes import require_sizes
from skjmls._learning.reporting.findings import Findings
from skjmls._learning.reporting.standard_errors import AT_MEANS, ROOTS, Errors
from skjmls._learning.setup import reach_of_fit
from skjmls._model.caller import warn
from skjmls._model.checks import as_level
from skjmls._model.family import ALL_GAUSSIAN, FamilyNames
from skjmls._model.jmls import JMLS
from skjmls._model.nonlinear import NonlinearJMLS, refuse_nonlinear
from skjmls._model.parametric import ParametricJMLS
from skjmls._model.varying import VaryingJMLS, base_of

from .base import MOST_RUNS, count, require_width
from .base_smoothing import SMOOTHERS, SmoothingEstimator
from .in_pieces import learn_a_piece, progress_of
from .named_parameters import params_of, request_of, summarize_named, why_unconverged
from .reading.data import Data, family_in, read
from .reading.drivers import drivers_in
from .reading.known_modes import all_names, known_modes, names_in
from .reading.numeric_columns import Cells
from .reading.prepared import Prepared
from .results.advice import STILL_IMPROVING, advice, biased_by, unconverged
from .results.glitch_note import glitch_notes, spent_mode_notes
from .results.model_draws import ModelDraws
from .results.residual_checks import ResidualNotes
from .results.summary import Summary, summarize
from .sampling_models import sample_models
from .shared_docstrings import documented
from .sklearn_private import Interval, StrOptions, _fit_context

_NOT_NEGATIVE = Interval(Real, 0, None, closed="left")
_ABOVE_ONE = Interval(Real, 1, None, closed="neither")


@documented
class RBPSAEMIdentifier(SmoothingEstimator):
    """Learn a jump Markov linear system from data, with no starting values needed.

    The fit maximises the GPB2 likelihood, which is exact with one mode or no state.
    Afterwards the estimator smooths as ``JMLSSmoother`` does. Modes are numbered by their means in
    the first column where those differ, lowest first and glitches aside, unless ``init``,
    ``modes`` or a mask that differs between modes sets the order.

    Parameters
    ----------
    n_modes : int, optional
        Number of modes: that of ``init``, or the number of names in ``modes``, or 2.
    n_states : int, optional
        Length of the continuous state: that of ``init``, or 1, or with lags 0. With 0 the model
        is an HMM, a switching regression or a switching autoregression.
    method : {"auto", "psaem", "em"}, default="auto"
        ``"psaem"`` is Rao-Blackwellised particle SAEM. ``"em"`` is deterministic: EM, finished
        by quasi-Newton steps. ``"auto"`` searches more widely for a start, and finishes as ``"em"``
        does. With both a state and several modes it runs 2 to 20 iterations of SAEM in between.
    init : JMLS, VaryingJMLS or ParametricJMLS, optional
        A start, and the values of whatever is fixed. Zeros in its ``transmat`` and ``startprob``
        stay zero. Of a ``VaryingJMLS`` only the constant parameters are learned, with a warning
        unless ``fixed`` names the others. Of a ``ParametricJMLS`` only the named parameters are
        learned, by maximum likelihood from its start; ``fixed``, ``tied``, ``noise``, the priors
        and the settings of SAEM are then refused.
    fixed : list of str or dict, optional
        Names of arrays to leave as in ``init``, or a mapping from name to a boolean mask that
        is true where an entry is fixed. Without ``init``, ``B``, ``D``, ``ar`` and the offsets can
        be fixed at zero.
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
        three agree or a fit passes a test of its residuals, and the other methods try 4, or
        ``init`` alone. A ``ParametricJMLS`` has one, and any others are scattered about it.
    max_iter : int, default=500
        The most iterations after the search. ``"psaem"`` runs them all.
    tol : float, optional
        The fit has converged when iterations raise the log-likelihood by less than this per
        row; by default 1e-6, or 1e-5 with both a state and several modes. For ``"psaem"`` it
        bounds what a few deterministic steps still gain, and is 3e-3 by default. For a
        ``ParametricJMLS`` the default is 1e-7.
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
    n_lags : int, default=0
        Earlier rows on which each row is regressed, through ``ar``; 0 takes that of ``init``. The
        fit is conditional on each sequence's first ``n_lags`` rows, but scores include them.
    df : float or "learn", optional
        Degrees of freedom of Student's t sensor noise, above 1. By default that of ``init``, or
        Gaussian noise. A learned value is at most 1001, which means that the tails are not heavy.
    expected_duration : float, optional
        The number of rows for which you expect a mode to last, above 1. This is a strong prior:
        it counts as five times as many rows as ``X`` has, however long that is.
    shrinkage : float, default=0.0
        Pseudo-rows that pull each mode's coefficients and offsets toward those that the modes would
        share. Use it when a mode has few rows for each coefficient.
    warm_start : bool, default=False
        Whether a further ``fit`` goes on from the last one's model, in place of the search.
    switch_on : column or list of columns, optional
        Columns of ``X``, by name or position, on which the transitions depend: an input in its own
        row, through ``switch_input``, and an observation in the next, through ``switch_obs``.
        The model's ``transmat`` holds with them at zero, or at the centres that ``init`` has. Only
        if floating point cannot store it there are the centres moved to the columns' means.
    forgetting : float, optional
        For ``partial_fit``, the number of rows after which a row's weight has halved. By default
        all rows weigh alike, as they always do in ``fit``.
    family : str, list of str or dict, default="gaussian"
        ``"gaussian"``, ``"poisson"`` or ``"bernoulli"``: one for all the observation columns, one
        for each, or a mapping from some of their names. The default takes that of ``init``. Lags
        and ``df`` act among the Gaussian columns only.
    focus : {"prediction", "simulation"}, default="prediction"
        Whether the fit makes the next row likely, or makes the free run from the inputs follow the
        outputs, by least squares. The latter needs inputs, and with several modes ``switch_on``.
        Its noise is learned by likelihood, and it has no standard errors.

    Attributes
    ----------
    model_ : JMLS or VaryingJMLS
        The learned model. Unless fixed, its initial distribution is the stationary one, or for
        a drifting series a wide one, so that it suits a series that starts anywhere.
    params_ : dict
        Only for a ``ParametricJMLS``: the keywords of its ``build``, as floats or arrays.
    n_iter_ : int
        Iterations after the search.
    converged_ : bool
        Whether ``tol`` was met.
    history_ : ndarray of shape (n_iterations,)
        The log-likelihood per row after each iteration, under the initial distribution held
        during the fit. A prior can make it fall.
    n_parameters_ : int
        Free parameters, less those that only express the state's arbitrary basis.
    $features

    References
    ----------
    Svensson, Schön and Lindsten, *Identification of jump Markov linear models using particle
    filters*.

    Kim, *Dynamic linear models with Markov-switching*.

    Cappé, *Online EM algorithm for hidden Markov models*.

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
        "init": [JMLS, VaryingJMLS, NonlinearJMLS, ParametricJMLS, None],
        "fixed": [str, list, tuple, set, frozenset, dict, None],
        "tied": [str, list, tuple, set, frozenset, None],
        "noise": [StrOptions({"full", "diagonal", "diag"})],
        "input_delay": [count(0), None],
        "n_particles": [count(2)],
        "n_init": [count(1, MOST_RUNS), None],
        "max_iter": [count(1)],
        "tol": [_NOT_NEGATIVE, None],
        "step_delay": [count(0)],
        "step_decay": [Interval(Real, 0.5, 1, closed="right")],
        "noise_prior": [_NOT_NEGATIVE],
        "transition_prior": [_NOT_NEGATIVE],
        "stickiness": [_NOT_NEGATIVE],
        "n_lags": [count(0)],
        "df": [_ABOVE_ONE, StrOptions({"learn"}), None],
        "expected_duration": [_ABOVE_ONE, None],
        "shrinkage": [_NOT_NEGATIVE],
        "warm_start": ["boolean"],
        "switch_on": "no_validation",
        "forgetting": [Interval(Real, 1, None, closed="left"), None],
        "family": "no_validation",
        "focus": [StrOptions({"prediction", "simulation"})],
    }
    _method_parameter = "smoother"
    _errors: Errors | dict[str, Any] | None = None  # an older pickle has them in its summary
    _residual_notes: Iterable[str] = ()
    _progress: Stored | None = None  # what partial_fit goes on from
    _fitted_with: dict[str, Any] | None = None  # the parameters, which may since have been set
    _knew_modes = False
    _summary: Summary
    history_: Floats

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
        n_lags: int = 0,
        df: float | str | None = None,
        expected_duration: float | None = None,
        shrinkage: float = 0.0,
        warm_start: bool = False,
        switch_on: Any = None,
        forgetting: float | None = None,
        family: Any = "gaussian",
        focus: str = "prediction",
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
        self.n_lags = n_lags
        self.df = df
        self.expected_duration = expected_duration
        self.shrinkage = shrinkage
        self.warm_start = warm_start
        self.switch_on = switch_on
        self.forgetting = forgetting
        self.family = family
        self.focus = focus

    def _size(self, name: str, default: int) -> int:
        asked, given = getattr(self, name), getattr(self.init, name, None)
        asked = None if name == "n_lags" and not asked else asked
        if None not in (asked, given) and asked != given:
            raise ValueError(f"{name}={asked}, but init has {name}={given}. Leave {name} out.")
        return next(int(v) for v in (asked, given, default) if v is not None)

    def _family(self, cells: Cells, start: Any) -> FamilyNames:
        asked = family_in(self.family, cells, self._layout)
        if start is not None and asked not in (ALL_GAUSSIAN, start.family):
            raise ValueError(
                f"family={asked!r}, but init has family={start.family!r}. Set it in init."
            )
        return asked if start is None else start.family

    def _starting_df(self) -> float:
        given = getattr(self.init, "df", None)
        if self.df == "learn":
            return given or degrees_of_freedom.START
        return float(self.df or given or math.inf)

    def _options(self, n_names: int = 0, resumed: JMLS | None = None) -> Options:
        n_modes, n_lags = self._size("n_modes", max(n_names, 2)), self._size("n_lags", 0)
        n_states = self._size("n_states", 0 if n_lags else 1)
        exact = n_modes == 1 or not n_states
        default_tol = 3e-3 if self.method == "psaem" else 1e-6 if exact else 1e-5
        return Options(
            n_modes=n_modes,
            n_states=n_states,
            n_lags=n_lags,
            df=self._starting_df(),
            learns_df=self.df == "learn",
            input_delay=self._size("input_delay", 0),
            resumed=resumed,
            expected_duration=self.expected_duration,
            shrinkage=self.shrinkage,
            method=self.method,
            focus=self.focus,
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

    def _check_resumed(
        self, resumed: JMLS, options: Options, series: Series, call: str = "warm_start"
    ) -> None:
        sizes = {
            name: getattr(options, name) for name in ("n_modes", "n_states", "n_lags", "family")
        }
        sizes["n_obs"] = series.y.shape[1]
        if self.init is None:
            sizes["n_inputs"] = series.u.shape[1]
        for name, size in sizes.items():
            if size != getattr(resumed, name):
                raise ValueError(
                    f"{call} cannot go on from a model with {name}={getattr(resumed, name)}, now "
                    f"that {name} is {size}. Clone the estimator, or fit with warm_start=False."
                )
        self._check_labels(resumed)

    @_fit_context(prefer_skip_nested_validation=True)
    def fit(self, X: Any, y: Any = None, *, modes: Any = None) -> Self:
        """Learn the model.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.
        y : ignored
            To learn classes from labels, use ``JMLSClassifier``; for known modes, see ``modes``.
        modes : array-like of shape (n_samples,), optional
            Each row's mode where it is known: a number, with -1 where it is not, or a name, with
            None or NaN where it is not. Names become ``mode_names``, in sorted order unless
            ``init`` or a categorical's categories set it.

        Returns
        -------
        self
            With the model in ``model_``.
        """
        if not (self.warm_start and hasattr(self, "model_")):
            return self._fit(X, modes, None)
        with self._restored_on_failure():
            return self._fit(X, modes, base_of(self.model_))

    @contextmanager
    def _restored_on_failure(self) -> Iterator[None]:
        """Refused data must not cost the model that was to be resumed."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    @_fit_context(prefer_skip_nested_validation=True)
    def partial_fit(self, X: Any, y: Any = None, *, modes: Any = None) -> Self:
        """Learn from the next piece of a series, by online EM.

        Its time and memory do not grow with the rows that came before. It goes on from the belief
        at the end of the last piece, or of the rows that ``fit`` saw. With ``sequence_column``
        each sequence goes on from its own last row. A piece that is refused changes nothing.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            The next rows. The first piece needs enough for a ``fit``; later ones may have one.
        y : ignored
            To learn classes from labels, use ``JMLSClassifier``; for known modes, see ``modes``.
        modes : array-like of shape (n_samples,), optional
            Known modes, as in ``fit``.

        Returns
        -------
        self
            With the model so far in ``model_``.
        """
        with self._restored_on_failure(), self._workers() as workers:
            learn_a_piece(self, X, modes, workers)
        return self

    def _prepare(self, X: Any, modes: Any, resumed: JMLS | None) -> Prepared:
        """Forget any earlier fit, and read the rows and the parameters."""
        refuse_nonlinear(self.init, "init", "a ParametricJMLS whose build returns one")
        cells = self._begin_fit(X, self.input_columns, self.sequence_column)
        start = self.init.start_model if isinstance(self.init, ParametricJMLS) else self.init
        names = names_in(modes, start or resumed)
        options = self._options(len(names or getattr(resumed, "mode_names", None) or ()), resumed)
        drivers = drivers_in(self.switch_on, cells, self._layout)
        options = replace(options, drivers=drivers, family=self._family(cells, start))
        data = read(cells, self._layout, options.input_delay, start, options.family)
        if start is not None:
            require_width(start, self._layout, cells.shape)
            self._check_labels(start)
        if isinstance(self.init, ParametricJMLS):
            data = self._with_unknown(data, start)
        else:
            require_sizes(options, data.series)
            data = data.under(reach_of_fit(options, data.series)) if data.missing else data
        if resumed is not None:
            self._check_resumed(resumed, options, data.series)
        labels = known_modes(modes, data, options.n_modes, names)
        self._fitted_with, self._knew_modes = self.get_params(deep=False), labels is not None
        named = all_names(names, options.n_modes) or getattr(resumed, "mode_names", None)
        return Prepared(options, data, labels, named, cells)

    def _fit(
        self,
        X: Any,
        modes: Any,
        resumed: JMLS | None,
        vetted: bool = False,
        tried_lags: bool = False,
    ) -> Self:
        """If ``vetted``, held-out rows have shown that the modes earn their place.

        If a search ``tried_lags``, glitches may be why it chose none, so they are still named.
        """
        params, self._progress = self.__dict__.pop("params_", None), None
        options, data, labels, named, cells = self._prepare(X, modes, resumed)
        data, labels = data.to_learn_from(labels)
        data = replace(data, series=data.series.with_lags(options.n_lags))
        if isinstance(self.init, ParametricJMLS):
            shortfall = self._learn_named(options, data, labels, named, params)
        else:
            shortfall = self._learn_arrays(options, data, labels, named, cells, vetted)
        self._name_glitches(data, cells, options.n_lags or int(tried_lags))
        self.history_ *= len(data.series) / cells.shape[0]  # for each row of X, as score is
        remarks = ResidualNotes(self.model_, data.series, self._summary)
        # A fit for simulation does not try to leave independent residuals.
        self._residual_notes = () if options.is_for_simulation else remarks
        self.n_iter_, self.n_parameters_ = len(self.history_), self._summary.n_parameters
        self.converged_ = self._summary.converged
        if not self.converged_:
            warnings.warn(shortfall, ConvergenceWarning, stacklevel=4)
        for note in self._summary.notes:
            warn(note)
        return self

    def _keep(self, model: Any, mode_names: Any) -> None:
        """Store a learned model with its labels."""
        self.model_ = self._labelled(model, self.init)
        if mode_names:
            self.model_ = self.model_.replace(mode_names=mode_names)

    def _learn_named(
        self, options: Options, data: Data, labels: Ints | None, mode_names: Any, params: Any
    ) -> str:
        """Fit a family, and return what to say if that has not converged."""
        with self._workers() as workers:
            fit = fit_named(request_of(self, options, params), data.series, labels, workers)
        self._with_unknown(data, fit.model)  # a coefficient may have started at zero
        self._keep(fit.model, mode_names)
        log_likelihood = float(self._score_rows(data.series).sum())
        self._summary = summarize_named(self.model_, fit, data, log_likelihood)
        self._errors, self.history_ = fit.errors, fit.history
        self.params_ = params_of(fit, self.init)
        return why_unconverged(fit, self.max_iter)

    def _learn_arrays(
        self,
        options: Options,
        data: Data,
        labels: Ints | None,
        mode_names: Any,
        cells: Cells,
        vetted: bool,
    ) -> str:
        """Fit the model's arrays, and return the same."""
        with self._workers() as workers:
            learned = identify(options, data.series, labels, workers)
        self._keep(learned.model, mode_names)
        self._errors, self.history_ = learned.precision.errors, learned.history
        findings = learned.findings._replace(unused=[]) if vetted else learned.findings
        notes = spent_mode_notes(learned, data) + self._advice(findings, learned.occupancy, cells)
        log_likelihood = float(self._score_rows(data.series).sum())
        self._summary = summarize(self.model_, learned, log_likelihood, notes, data.obs_names)
        self._progress = progress_of(self, options, learned, data, labels)
        return (
            STILL_IMPROVING
            if options.is_for_simulation
            else unconverged(len(learned.history), self.max_iter)
        )

    def _advice(self, findings: Findings, occupancy: Floats, cells: Cells) -> tuple[str, ...]:
        outputs = [cells.label(column) for column in self._layout.observations]
        inputs = [cells.label(column) for column in self._layout.inputs]
        return tuple(advice(findings, occupancy, outputs, inputs))

    def _name_glitches(self, data: Data, cells: Cells, n_lags: int) -> None:
        outputs = [cells.label(column) for column in self._layout.observations]
        notes = (*glitch_notes(self.model_, data, outputs, n_lags), *self._summary.notes)
        self._summary = replace(self._summary, notes=notes)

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

    def sample_models(
        self, X: Any, n_draws: int = 1000, *, n_chains: int = 4, modes: Any = None
    ) -> ModelDraws:
        """Draw the parameters from their posterior, for intervals that suit a short series.

        The priors are weak and free of units; the manual's page on uncertainty states them. They
        take the place of the fit's own, ``shrinkage`` included. The structure is taken as known. A
        run that has not converged gets a warning.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            Usually the training rows.
        n_draws : int, default=1000
            Draws in all the chains together.
        n_chains : int, default=4
            Independent chains, which ``n_jobs`` shares out.
        modes : array-like of shape (n_samples,), optional
            Known modes, as in ``fit``.

        Returns
        -------
        ModelDraws
            With ``models``, ``values``, ``diagnostics`` and ``to_arviz()``.
        """
        return sample_models(self, X, n_draws, n_chains, modes)

    def summary(self, level: float = 0.95) -> Summary:
        """Return the estimates with their standard errors, and the modes' expected durations.

        It also says if the residuals of the training rows are autocorrelated or heavy-tailed. That
        and the standard errors are found at the first call, or when the estimator is pickled.

        Parameters
        ----------
        level : float, default=0.95
            The probability inside each of its ``intervals``.

        Returns
        -------
        Summary
            Print it for a table, or call its ``to_frame()``.
        """
        check_is_fitted(self)
        errors = self._errors() if callable(self._errors) else self._errors
        summary = replace(
            self._summary, residual_notes=tuple(self._residual_notes), level=as_level(level)
        )
        settings = self._fitted_with or self.get_params(deep=False)
        strong = [name for name in ("shrinkage", "expected_duration") if settings[name]]
        if strong and self.model_.n_modes > 1:
            warn(note := biased_by(strong))
            summary = replace(summary, notes=(*summary.notes, note))
        if errors is None:
            return summary
        own = {name: each for name, each in errors.items() if name not in (AT_MEANS, ROOTS)}
        at_means, roots = errors.get(AT_MEANS), errors.get(ROOTS)
        return replace(
            summary, standard_errors=own, transmat_at_means_errors=at_means, _roots=roots
        )
