"""``RBPSAEMIdentifierCV``."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar, Self

from sklearn.utils.validation import check_is_fitted
from tqdm.auto import tqdm

from skjmls._core.table.families import codes_of
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.options import Drivers, Options
from skjmls._learning.selecting.candidates import (
    LISTED,
    Candidate,
    Space,
    without_gaussian_settings,
)
from skjmls._learning.selecting.plan import choose
from skjmls._learning.selecting.plant_plan import choose_plant
from skjmls._learning.selecting.trials import Trial, Trials
from skjmls._model.caller import warns_once
from skjmls._model.family import FamilyNames

from .base_smoothing import SmoothingEstimator
from .identifier import RBPSAEMIdentifier
from .reading.choices import choices, folds_of
from .reading.data import family_in, key_of, read
from .reading.drivers import drivers_among, drivers_in
from .reading.known_modes import known_modes, names_in
from .reading.usable_space import usable_space
from .results.cv_results import cv_results
from .results.model_draws import ModelDraws
from .results.summary import Summary
from .shared_docstrings import documented
from .sklearn_private import _fit_context

# These go to every identifier as they are.
_PASSED_ON = (
    *("fixed", "input_delay", "switch_on", "max_iter", "input_columns", "sequence_column"),
    *("n_jobs", "features", "smoother", "family", "focus"),
)
_ALWAYS_GIVEN = ("noise", "expected_duration")
# Known modes are checked against this many, until the search has said how many there are.
_ANY_MODES = 1000


@documented
class RBPSAEMIdentifierCV(SmoothingEstimator):
    """Choose a model's structure by held-out likelihood, and learn it from all the rows.

    The search is greedy. It tries one mode, then switching autoregressions, then models with a
    state, and varies one parameter at a time from the best so far. Among near ties it takes the
    fewest modes, and then the fewest parameters. Its modes are those that best predict the next
    row; for the lasting regimes that a person would mark, use ``JMLSSegmenter``.

    Each parameter from ``n_modes`` to ``expected_duration`` is as in ``RBPSAEMIdentifier``, and may
    be a value or a list of candidates. ``"auto"`` is the list below, as far as the rows allow.

    Parameters
    ----------
    n_modes : "auto", int or list, default="auto"
        From 1 to 20.
    n_states : "auto", int or list, default="auto"
        From 0 to 6.
    n_lags : "auto", int or list, default="auto"
        From 0 to 12.
    df : "auto", None, float, "learn" or list, default="auto"
        None and ``"learn"``.
    tied : "auto", None, list of str or list of those, default="auto"
        Ties that leave the modes to differ in everything, in all but ``R``, in level, in noise, and
        in both of those or, with a state, in its dynamics. A list of names is one candidate.
    shrinkage : "auto", float or list, default="auto"
        From 0 to 300.
    noise_prior : "auto", float or list, default="auto"
        From 0.01 to 100.
    transition_prior : "auto", float or list, default="auto"
        0.01 and 0.3.
    noise : {"full", "diagonal"} or list, default="full"
        The form of ``Q`` and ``R``.
    expected_duration : float or list, optional
        A prior on the rows that a stay lasts.
    cv : int, splitter or iterable of (train, test), optional
        By default 4 folds of whole sequences, or if there are too few, of unbroken stretches. A
        held-out row is scored given all the rows before it. A splitter's groups are the sequences.
        With several sequences, ``TimeSeriesSplit`` splits the times that they share.
    fixed : list of str, optional
        Names of arrays to fix at zero, such as ``["B", "D"]``.
    input_delay : int, optional
        As in ``JMLS``.
    switch_on : column or list of columns, optional
        Columns of ``X`` on which the transitions depend.
    max_iter : int, default=500
        The most iterations of the last fit. A candidate's fit has at most 60.
    $input_columns
    $common
    $transform
    smoother : str, default="auto"
        The ``method`` of ``JMLSSmoother`` behind ``predict``, ``transform`` and ``infer``.
    family : str, list of str or dict, default="gaussian"
        ``"gaussian"``, ``"poisson"`` or ``"bernoulli"``: one for all the observation columns, one
        for each, or a mapping from some of their names.
    focus : {"prediction", "simulation"}, default="prediction"
        With ``"simulation"`` each candidate is fitted to its free run, and scored by that run's
        squared error in the held-out rows. The search then chooses the modes, the lags or states,
        and unless ``switch_on`` is given, whether the outputs, the inputs or both drive the
        switching.

    Attributes
    ----------
    best_estimator_ : RBPSAEMIdentifier
        The chosen structure, fitted to all the rows.
    best_params_ : dict
        Its parameters that were chosen.
    best_score_ : float
        Its held-out score a row, which having been chosen flatters a little.
    best_index_ : int
        Its row in ``cv_results_``.
    cv_results_ : dict of arrays
        For ``pandas.DataFrame``: a row for each candidate, in the order tried, with the columns of
        ``GridSearchCV``. Unlike there, ``mean_test_score`` weighs each fold by the rows that it
        scores, so it is the mean over held-out rows; ``std_test_score`` weighs the folds alike.
        ``gap_error`` is the standard error of a candidate's gap to the chosen one, and
        ``status`` is ``"finished"``, ``"dropped"`` early, or ``"failed"`` with an ``error``.
    model_ : JMLS
        The learned model.
    n_iter_ : int
        As in ``best_estimator_``.
    converged_ : bool
        The same.
    history_ : ndarray of shape (n_iterations,)
        The same.
    n_parameters_ : int
        The same.
    $features

    References
    ----------
    Svensson, Schön and Lindsten, *Identification of jump Markov linear models using particle
    filters*.

    Celeux and Durand, *Selecting hidden Markov model state number with cross-validated
    likelihood*.

    Examples
    --------
    >>> from skjmls import JMLS, RBPSAEMIdentifierCV
    >>> truth = JMLS(transmat=[[0.95, 0.05], [0.05, 0.95]], obs_offset=[0, 4], R=1)
    >>> X = truth.sample(300, random_state=0).observations
    >>> search = RBPSAEMIdentifierCV(n_states=0, n_lags=[0, 1], df=None, random_state=0).fit(X)
    >>> search.best_params_["n_modes"], search.best_params_["n_lags"]
    (2, 0)
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **SmoothingEstimator._parameter_constraints,
        **{name: RBPSAEMIdentifier._parameter_constraints[name] for name in _PASSED_ON},
        **{name: [Real, Iterable, None] for name in LISTED},  # see _given
        "cv": ["cv_object"],
    }
    _method_parameter = "smoother"

    def __init__(
        self,
        n_modes: Any = "auto",
        n_states: Any = "auto",
        *,
        n_lags: Any = "auto",
        df: Any = "auto",
        tied: Any = "auto",
        shrinkage: Any = "auto",
        noise_prior: Any = "auto",
        transition_prior: Any = "auto",
        noise: Any = "full",
        expected_duration: Any = None,
        cv: Any = None,
        fixed: Any = None,
        input_delay: int | None = None,
        switch_on: Any = None,
        max_iter: int = 500,
        input_columns: Any = None,
        sequence_column: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = False,
        features: str = "states",
        smoother: str = "auto",
        family: Any = "gaussian",
        focus: str = "prediction",
    ) -> None:
        self.n_modes = n_modes
        self.n_states = n_states
        self.n_lags = n_lags
        self.df = df
        self.tied = tied
        self.shrinkage = shrinkage
        self.noise_prior = noise_prior
        self.transition_prior = transition_prior
        self.noise = noise
        self.expected_duration = expected_duration
        self.cv = cv
        self.fixed = fixed
        self.input_delay = input_delay
        self.switch_on = switch_on
        self.max_iter = max_iter
        self.input_columns = input_columns
        self.sequence_column = sequence_column
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.features = features
        self.smoother = smoother
        self.family = family
        self.focus = focus

    def _is_open(self, name: str) -> bool:
        """Say whether the search picks a parameter's candidates itself."""
        value = getattr(self, name)
        if value is None:
            return name in ("n_modes", "n_states", "n_lags")
        return isinstance(value, str) and value == "auto" and name not in _ALWAYS_GIVEN

    def _given(self) -> dict[str, tuple[Any, ...]]:
        """Return the candidates of the parameters that are not left open, each one checked."""
        names = [name for name in LISTED if not self._is_open(name)]
        given = {name: choices(name, getattr(self, name)) for name in names}
        for name, values in given.items():
            for each in values:
                RBPSAEMIdentifier(**{name: each})._validate_params()
        return given

    def _identifier(self, candidate: Candidate) -> RBPSAEMIdentifier:
        params = {name: getattr(self, name) for name in _PASSED_ON} | candidate.as_params()
        return RBPSAEMIdentifier(**params, random_state=self._seed % 2**32)

    def _options(self, candidate: Candidate, drivers: Drivers, family: FamilyNames) -> Options:
        identifier = self._identifier(candidate)
        identifier._seed = self._seed
        drivers = (
            drivers_among(candidate.switch_on, self._layout) if candidate.switch_on else drivers
        )
        drivers = drivers if candidate.n_modes > 1 else Drivers()
        return replace(identifier._options(), drivers=drivers, family=family)

    def _choose(self, trials: Trials, space: Space) -> Trial:
        if self.focus == "prediction":
            return choose(trials, space)
        outputs, inputs = tuple(self._layout.observations), tuple(self._layout.inputs)
        return choose_plant(
            trials, space, [outputs, inputs, outputs + inputs] if self.switch_on is None else [()]
        )

    @warns_once
    @_fit_context(prefer_skip_nested_validation=False)
    def fit(self, X: Any, y: Any = None, *, modes: Any = None) -> Self:
        """Search, and learn the chosen structure.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.
        y : ignored
            To learn classes from labels, use ``JMLSClassifier``; for known modes, see ``modes``.
        modes : array-like of shape (n_samples,), optional
            Known modes, as in ``RBPSAEMIdentifier.fit``. Held-out rows are scored without them.

        Returns
        -------
        self
            With the model in ``model_``.
        """
        given, cells = self._given(), self._begin_fit(X, self.input_columns, self.sequence_column)
        family = family_in(self.family, cells, self._layout)
        data = read(cells, self._layout, self.input_delay or 0, family=family)
        drivers = drivers_in(self.switch_on, cells, self._layout)
        options_of = partial(self._options, drivers=drivers, family=family)
        given = without_gaussian_settings(codes_of(family, data.series.y.shape[1])) | given
        labels = known_modes(modes, data, _ANY_MODES, names_in(modes, None))
        space = Space.of(given, data.series, 1 if labels is None else int(labels.max()) + 1)
        if data.missing:
            space = usable_space(space, data, options_of)
        folds = folds_of(self.cv, data)
        bar = tqdm(desc=type(self).__name__, unit="fit", disable=not self.verbose)

        def count_fit(candidate: Candidate) -> None:
            bar.set_postfix_str(candidate.in_words(), refresh=False)
            bar.update()

        with bar, Workers(self.n_jobs) as workers:
            trials = Trials(data.series, labels, folds, options_of, workers, count_fit)
            chosen = self._choose(trials, space)
            start = trials.start_for_all_rows(chosen)
        self.cv_results_ = cv_results(list(trials.tried.values()), chosen)
        self.best_index_ = list(trials.tried).index(chosen.candidate)
        self.best_params_ = chosen.candidate.as_params()
        if drivers_chosen := chosen.candidate.switch_on:
            self.best_params_["switch_on"] = [key_of(column, cells) for column in drivers_chosen]
        self.best_score_ = float(self.cv_results_["mean_test_score"][self.best_index_])
        best = self._identifier(chosen.candidate)
        best.set_params(**self.best_params_, verbose=self.verbose)
        if chosen.candidate.n_modes == 1:
            best.set_params(switch_on=None)
        self.best_estimator_ = best._fit(
            X,
            modes,
            start,
            vetted=best.n_modes > min(space.values["n_modes"]),
            tried_lags=any(candidate.n_lags for candidate in trials.tried),
        )
        self.model_, self._seed, self.history_ = best.model_, best._seed, best.history_
        self.n_iter_, self.converged_ = best.n_iter_, best.converged_
        self.n_parameters_ = best.n_parameters_
        return self

    def aic(self, X: Any) -> float:
        """Return Akaike's information criterion of ``best_estimator_``; lower is better.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            Usually the training rows.

        Returns
        -------
        float
            It makes no allowance for the search.
        """
        check_is_fitted(self)
        return self.best_estimator_.aic(X)

    def bic(self, X: Any) -> float:
        """Return the Bayesian information criterion of ``best_estimator_``; lower is better.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            Usually the training rows.

        Returns
        -------
        float
            It makes no allowance for the search.
        """
        check_is_fitted(self)
        return self.best_estimator_.bic(X)

    def sample_models(
        self, X: Any, n_draws: int = 1000, *, n_chains: int = 4, modes: Any = None
    ) -> ModelDraws:
        """Draw the parameters of ``best_estimator_`` from their posterior, as it does.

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
        check_is_fitted(self)
        return self.best_estimator_.sample_models(X, n_draws, n_chains=n_chains, modes=modes)

    def summary(self, level: float = 0.95) -> Summary:
        """Return the summary of ``best_estimator_``.

        Parameters
        ----------
        level : float, default=0.95
            The probability inside each of its ``intervals``.

        Returns
        -------
        Summary
            Its standard errors take the structure as known.
        """
        check_is_fitted(self)
        return self.best_estimator_.summary(level)
