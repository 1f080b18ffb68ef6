"""``JMLSClassifier``."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_consistent_length, check_is_fitted

from skjmls._core.types import Floats
from skjmls._inference.parallel.blas import single_threaded_blas
from skjmls._learning.classes.choose import choose, final_model
from skjmls._learning.classes.fit import Task
from skjmls._learning.classes.probabilities import class_logs, mode_proba, tempered
from skjmls._model.caller import warn
from skjmls._segmentation.columns import without_sentinels

from .base import SeriesEstimator, count
from .identifier import RBPSAEMIdentifier
from .reading.classes import labels_in, read_classes
from .reading.data import family_in, read
from .results.class_stream import ClassStream
from .shared_docstrings import documented
from .sklearn_private import StrOptions, _fit_context


@documented
class JMLSClassifier(ClassifierMixin, SeriesEstimator):
    """Learn classes from labelled rows of a series, and label other rows.

    Each class has one or more modes of a switching autoregression with Student's t noise.
    Cross-validation over whole sequences, or else over stretches of time, chooses the modes, the
    lags and how far the modes are pulled together, and calibrates the probabilities.

    Parameters
    ----------
    n_modes : int or "auto", default="auto"
        The modes of each class. A class's probability is the sum over its modes.
    n_lags : int or "auto", default="auto"
        The earlier rows on which each row is regressed.
    unit : {"row", "sequence"}, default="row"
        Whether the class may change within a sequence, or each sequence has one class.
    causal : bool, default=False
        Whether a row's answer uses only the rows up to it. ``stream`` needs that.
    unknown : object, default=None
        The value in ``y`` that marks an unlabelled row, such as None, NaN or -1. Those rows still
        teach the model.
    $input_columns
    $common
    family : str, list of str or dict, default="gaussian"
        ``"gaussian"``, ``"poisson"`` or ``"bernoulli"``: one for all the observation columns, one
        for each, or a mapping from some of their names. Lags and Student's t noise act among the
        Gaussian ones.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    model_ : JMLS
        Its modes come class by class, and its changes of class are as dear as did best.
    best_params_ : dict
        The ``n_modes``, ``n_lags``, ``shrinkage`` and ``noise_prior`` that were used.
    temperature_ : float
        The classes' log odds under ``model_`` are divided by this.
    log_loss_ : float
        The held-out rows' mean log loss, in nats. It is optimistic, since it guided the choices,
        and it is NaN if no row could be held out.
    $features

    References
    ----------
    Friedman, *Regularized discriminant analysis*.

    Guo, Pleiss, Sun and Weinberger, *On calibration of modern neural networks*.

    Examples
    --------
    >>> import numpy as np
    >>> from skjmls import JMLSClassifier
    >>> y = np.tile(np.repeat(["calm", "wild"], 50), 6)
    >>> X = (np.random.default_rng(0).normal(size=600) * np.where(y == "calm", 1, 5))[:, None]
    >>> JMLSClassifier().fit(X[:400], y[:400]).score(X[400:], y[400:]) > 0.95
    True
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **SeriesEstimator._parameter_constraints,
        "n_modes": [count(1), StrOptions({"auto"})],
        "n_lags": [count(0), StrOptions({"auto"})],
        "unit": [StrOptions({"row", "sequence"})],
        "causal": ["boolean"],
        "unknown": "no_validation",
        "family": "no_validation",
    }

    def __init__(
        self,
        n_modes: int | str = "auto",
        *,
        n_lags: int | str = "auto",
        unit: str = "row",
        causal: bool = False,
        unknown: Any = None,
        input_columns: Any = None,
        sequence_column: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = False,
        family: Any = "gaussian",
    ) -> None:
        self.n_modes = n_modes
        self.n_lags = n_lags
        self.unit = unit
        self.causal = causal
        self.unknown = unknown
        self.input_columns = input_columns
        self.sequence_column = sequence_column
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.family = family

    @_fit_context(prefer_skip_nested_validation=True)
    def fit(self, X: Any, y: Any) -> Self:
        """Learn the classes.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.
        y : array-like of shape (n_samples,)
            Each row's class, as a number or as text, or else the value of ``unknown``.

        Returns
        -------
        self
            With the labels in ``classes_``.
        """
        cells = self._begin_fit(X, self.input_columns, self.sequence_column)
        family = family_in(self.family, cells, self._layout)
        data, by_sequence = read(cells, self._layout, 0, family=family), self.unit == "sequence"
        classes, numbers = read_classes(y, self.unknown, data, by_sequence)
        options = replace(RBPSAEMIdentifier(n_states=0, method="em")._options(), family=family)
        task = Task(without_sentinels(data.series), numbers, by_sequence, options)
        n_modes, n_lags = (None if v == "auto" else int(v) for v in (self.n_modes, self.n_lags))
        n_lags = n_lags if task.has_gaussian_outputs else n_lags or 0
        with single_threaded_blas(), self._workers() as workers:
            choice = choose(task, n_modes, n_lags, self.causal, workers)
            model = final_model(task, choice, workers)
        self._with_unknown(data, model)
        if np.isnan(choice.log_loss):
            warn(
                "Too few labelled rows could be held out, so the structure is the simplest, and "
                "the probabilities are not calibrated. Label each class in several stretches."
            )
        self.classes_, best = classes, choice.candidate
        self.best_params_: dict[str, Any] = {"n_modes": best.n_modes, "n_lags": best.n_lags}
        self.best_params_["shrinkage"] = best.shrinkage(data.series)
        self.best_params_["noise_prior"] = best.noise_prior(data.series)
        self.temperature_, self.log_loss_ = choice.temperature, choice.log_loss
        self._example_inputs = data.series.u[:1].copy()
        self.model_ = self._labelled(model.replace(mode_names=self._mode_names()), None)
        return self

    def _mode_names(self) -> list[str]:
        n_modes = self.best_params_["n_modes"]
        endings = [f" {k}" for k in range(n_modes)] if n_modes > 1 else [""]
        return [f"{label}{ending}" for label in self.classes_ for ending in endings]

    def predict_proba(self, X: Any) -> Floats:
        """Return each row's calibrated class probabilities.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The columns follow ``classes_``.
        """
        series = (data := self._read(X)).series
        if not self.causal:  # or a wild reading would speak again through the next rows' lags
            series = without_sentinels(series.with_lags(0)).with_lags(series.n_lags)
        with self._workers() as workers:
            proba = mode_proba(self.model_, series, self.causal, workers)
        logs = tempered(class_logs(proba, len(self.classes_)), self.temperature_)
        return np.asarray(data.restore(np.exp(logs)))

    def predict(self, X: Any) -> Any:
        """Return each row's most probable class.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.

        Returns
        -------
        ndarray of shape (n_samples,)
            Labels from ``classes_``.
        """
        numbers = self.predict_proba(X).argmax(axis=1)
        return self.classes_[numbers]

    def transform(self, X: Any) -> Floats:
        """Return the result of ``predict_proba``, as features for a later step.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The columns are named ``proba_<class>``.
        """
        return self.predict_proba(X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the share of the labelled rows that ``predict`` gets right.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.
        y : array-like of shape (n_samples,)
            Each row's class, or else the value of ``unknown``.
        sample_weight : array-like of shape (n_samples,), optional
            Each row's weight.

        Returns
        -------
        float
            The accuracy, between 0 and 1.
        """
        predicted, (known, is_known) = self.predict(X), labels_in(y, self.unknown)
        check_consistent_length(predicted, is_known, sample_weight)
        weights = None if sample_weight is None else np.asarray(sample_weight)[is_known]
        return float(accuracy_score(known, predicted[is_known], sample_weight=weights))

    def stream(self) -> ClassStream:
        """Start a classifier that takes one row at a time.

        Returns
        -------
        ClassStream
            Its ``update(y, u=None)`` gives what ``predict_proba`` gives for that row of a sequence.
        """
        check_is_fitted(self)
        if not self.causal:
            raise ValueError("A stream cannot see later rows. Fit with causal=True.")
        return ClassStream(self._stream(self._example_inputs), self.classes_, self.temperature_)

    def _feature_names(self) -> list[str]:
        return [f"proba_{label}" for label in self.classes_]
