"""What every estimator shares: reading ``X``, seeding, and scikit-learn's conventions."""

import inspect
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skjmls._core.algebra import psd
from skjmls._core.table.families import is_discrete
from skjmls._core.table.lags import by_depth
from skjmls._core.table.series import Series
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats
from skjmls._inference.filtering.filter import Filter
from skjmls._inference.parallel.workers import Workers
from skjmls._inference.streaming.stream import Stream
from skjmls._model.caller import warn, warns_once
from skjmls._model.column_labels import Names
from skjmls._model.input_reach import Reach
from skjmls._model.jmls import JMLS
from skjmls._model.lags import has_diffuse_presample
from skjmls._model.nonlinear import NonlinearJMLS
from skjmls._model.simulation import as_generator
from skjmls._model.varying import base_of

from .reading.column_order import (
    Roles,
    check_against_fit,
    known_roles,
    require_model_order,
    warn_if_unlike_model,
)
from .reading.data import Data, Layout, find_layout, read
from .reading.numeric_columns import Cells
from .results.labelled import Labels
from .sklearn_private import Interval, _check_feature_names_in

# More starts or chains, or more iterations of a sampler, would never finish.
MOST_RUNS, MOST_ITERATIONS = 10**6, 10**9


def count(least: int, most: int | None = None) -> Interval:
    """Constrain a parameter to whole numbers."""
    return Interval(Integral, least, most, closed="left" if most is None else "both")


def require_width(model: Any, layout: Layout, shape: tuple[int, int]) -> None:
    """Refuse an ``X`` whose columns do not fit the model."""
    n_obs, n_inputs = len(layout.observations), len(layout.inputs)
    least = 0 if isinstance(model, NonlinearJMLS) else 1  # it says itself which it needs
    if n_obs != model.n_obs or n_inputs != (
        max(n_inputs, least) if model.n_inputs is None else model.n_inputs
    ):
        raise ValueError(
            f"The model needs {model.n_obs} observation column(s) and "
            f"{'some' if model.n_inputs is None else model.n_inputs} input column(s), but X of "
            f"shape {shape} has {n_obs} and {n_inputs}. Name the inputs in input_columns and any "
            "sequence id in sequence_column; every other column is an observation."
        )


def _warn_beyond_prior(model: Any, series: Series) -> None:
    """The default diffuse prior is wide, but map coordinates can lie outside it."""
    if getattr(model, "observe", None) is not None or is_discrete(model):
        return
    base = base_of(model)
    of_state = getattr(base, "_diffuse", False)
    of_lags = isinstance(base, JMLS) and has_diffuse_presample(base)
    if not (of_state or of_lags) or "C" in getattr(model, "functions", ()):
        return
    R, offset = base.R, base.obs_offset
    if base.n_lags:
        head = by_depth(base._system(series.u), series.depth[:1])[0]
        R, offset = head.R[0], head.obs_offset[0]
    spread = psd.deviations(base.C @ base.init_cov @ psd.transpose(base.C) + R)
    centre = psd.apply(base.C, base.init_mean) + offset
    firsts = series.first_seen
    centre = centre + psd.apply(base.D, series.u[firsts, None, : base.n_inputs])
    reach, effect = 30, "biases the first estimates"
    if has_tails(base):
        reach, effect = 5, "makes it, and any rows like it, count as glitches"
    if (abs(series.y[firsts, None] - centre) > reach * spread).all(axis=1).any():
        prior = "init" if of_state else "init_lag"
        warn(
            f"A first row lies far outside the default diffuse prior, which {effect}. "
            f"Give the model an {prior}_mean near the data, or a larger {prior}_cov."
        )


def _warn_of_wild_angles(model: Any, series: Series) -> None:
    """Degrees, or a range in a bearing's column, would be wrapped as radians are."""
    for column in getattr(model, "angles", ()):
        if (abs(series.y[:, column]) > 8 * np.pi).mean() > 0.5 and model._periods[column] < 360:
            warn(
                f"Observation {column} is an angle in radians, but most of its values lie beyond "
                "four turns. Convert degrees with np.radians, and check the order of the columns."
            )


class SeriesEstimator(TransformerMixin, BaseEstimator):
    """Base of all the estimators."""

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        "input_columns": ["array-like", str, Integral, None],
        "sequence_column": [str, Integral, None],
        "n_jobs": [Integral, None],
        "random_state": ["random_state", np.random.Generator],
        "verbose": ["verbose"],
    }
    _param_names: ClassVar[list[str]]
    _last_passed: ClassVar[list[Any] | None] = None
    _is_pairwise: ClassVar[bool] = False
    model_: Any
    input_columns: Any
    sequence_column: Any
    n_jobs: int | None
    random_state: Any
    verbose: int
    _column_labels: Names | None = None  # of the frame that fit saw

    @classmethod
    def _get_param_names(cls) -> list[str]:
        """Read the signature once for each class: most calls check the parameters."""
        if "_param_names" not in vars(cls):
            cls._param_names = super()._get_param_names()
        return list(cls._param_names)

    def _validate_params(self) -> None:
        """Skip parameters like the last that passed, since a short call would notice the check."""
        values = (getattr(self, name) for name in self._get_param_names())
        checked = [
            type(self),
            *((type(v), v if isinstance(v, Real | str) else None) for v in values),
        ]
        if checked != self._last_passed:
            super()._validate_params()
            type(self)._last_passed = checked

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give a parameter that is newer than the pickle its default."""
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        if "feature_names_in_" in state:
            defaults["_column_labels"] = tuple(state["feature_names_in_"])
        super().__setstate__(defaults | state)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _begin_fit(self, X: Any, input_columns: Any, sequence_column: Any) -> Cells:
        """Forget any earlier fit, resolve the columns, and fix the seed of later calls."""
        for name in ("model_", "identifier_"):
            self.__dict__.pop(name, None)
        cells = Cells(X)
        validate_data(self, cells.for_sklearn, skip_check_array=True)
        self._column_labels = cells.labels
        self._layout = find_layout(cells, input_columns, sequence_column)
        self._seed = int(as_generator(self.random_state).integers(2**63))
        return cells

    def _check_labels(self, model: Any) -> None:
        """Compare a given model's labels with those of the frame being fitted."""
        if self._column_labels is not None:
            require_model_order(model, self._column_labels, self._layout)
            warn_if_unlike_model(model, self._column_labels, self._layout)

    def _known_roles(self, model: Any) -> Roles:
        return known_roles(self._column_labels, self._layout, model)

    def _labelled(self, learned: Any, init: Any) -> Any:
        """Give a learned model the labels of the frame, or else those of its start."""
        roles = self._known_roles(init)
        return learned.replace(**roles._asdict()) if roles.joined else learned

    def _read(self, X: Any) -> Data:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        cells = Cells(X)
        has_labels = cells.is_frame or hasattr(self, "feature_names_in_")
        if has_labels or cells.shape[1] != getattr(self, "n_features_in_", None):  # else it passes
            validate_data(self, cells.for_sklearn, skip_check_array=True, reset=False)
        if cells.labels is not None and cells.labels != self._column_labels:
            if self._column_labels is not None:
                check_against_fit(self._column_labels, cells.labels)
            require_model_order(self.model_, cells.labels, self._layout)
        data = read(cells, self._layout, self.model_.input_delay, self.model_)
        _warn_beyond_prior(self.model_, data.series)
        _warn_of_wild_angles(self.model_, data.series)
        return self._with_unknown(data, self.model_)

    def _with_unknown(self, data: Data, model: Any) -> Data:
        """Refuse missing inputs that would act on an observation, and note what the rest hide."""
        if data.missing is None:
            return data
        return data.under(Reach.of(model, data.series.u.shape[1], self._is_pairwise))

    def _workers(self) -> Workers:
        return Workers(self.n_jobs, self.verbose, type(self).__name__)

    def _sequence_name(self) -> Any:
        """Return the label of the column or index level that holds the sequence ids, if any."""
        if self._layout.sequence is None or self._column_labels is None:
            return self._layout.sequence_level
        return self._column_labels[self._layout.sequence]

    def _labels(self, data: Data) -> Labels:
        key = self._sequence_name()
        return Labels(data.index, self.model_.mode_names, data.obs_names, data.row_ids, key)

    def _filter(self) -> Filter:
        return Filter(self.model_)

    def _score_rows(self, series: Series) -> Floats:
        with self._workers() as workers:
            return self._filter().run(series, workers, states=False).log_likelihood

    def _stream(
        self, example_inputs: Floats, lag: int | None = None, gate: float | None = None
    ) -> Stream:
        known = self._known_roles(self.model_)
        names = {"y": known.obs_names or (), "u": known.input_names or ()}
        from_text_frame = hasattr(self, "feature_names_in_")
        return Stream(self._filter(), example_inputs, names, from_text_frame, lag, gate)

    def _feature_names(self) -> list[str]:
        return [f"x{i}" for i in range(self.model_.n_states)]

    @warns_once
    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Fit, and return what ``transform`` gives for the same rows.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.
        y : ignored
            Present for scikit-learn's interface.
        **fit_params
            Passed on to ``fit``.

        Returns
        -------
        ndarray of shape (n_samples, n_features_out)
            The result of ``transform``.
        """
        return super().fit_transform(X, y, **fit_params)

    def score_samples(self, X: Any) -> Floats:
        """Return each row's log-likelihood given the earlier rows of its sequence.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.

        Returns
        -------
        ndarray of shape (n_samples,)
            Zero for a row with no observation.
        """
        data = self._read(X)
        return np.asarray(data.restore(self._score_rows(data.series)))

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean of ``score_samples``; higher is better.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step.
        y : ignored
            Present for scikit-learn's interface.

        Returns
        -------
        float
            The score per row.
        """
        return float(self.score_samples(X).mean())

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Name the columns of ``transform``.

        Parameters
        ----------
        input_features : array-like of str, optional
            Only checked against the names seen in ``fit``.

        Returns
        -------
        ndarray of shape (n_features_out,)
            ``x0``, ``x1`` and so on for the states, and ``proba_<mode>`` for mode probabilities.
        """
        check_is_fitted(self)
        _check_feature_names_in(self, input_features)
        return np.array(self._feature_names(), dtype=object)
