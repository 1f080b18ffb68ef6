"""What every estimator shares: reading ``X``, seeding, and scikit-learn's conventions."""

import inspect
import warnings
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._core import psd
from .._core.jit import Floats
from .._core.series import Series
from .._inference.parallel import Workers
from .._model.simulation import as_generator
from .cells import Cells
from .data import Data, Layout, find_layout, read
from .results import Labels
from .sklearn_private import Interval, _check_feature_names_in


def count(least: int) -> Interval:
    """Constrain a parameter to whole numbers."""
    return Interval(Integral, least, None, closed="left")


def require_width(model: Any, layout: Layout, shape: tuple[int, int]) -> None:
    """Refuse an ``X`` whose columns do not fit the model."""
    n_obs, n_inputs = len(layout.observations), len(layout.inputs)
    if n_obs != model.n_obs or n_inputs != (
        max(n_inputs, 1) if model.n_inputs is None else model.n_inputs
    ):
        raise ValueError(
            f"The model needs {model.n_obs} observation column(s) and "
            f"{'some' if model.n_inputs is None else model.n_inputs} input column(s), but X of "
            f"shape {shape} has {n_obs} and {n_inputs}. Name the inputs in input_columns and any "
            "sequence id in sequence_column; every other column is an observation."
        )


def _warn_beyond_prior(model: Any, series: Series) -> None:
    """The default diffuse prior is wide, but map coordinates can lie outside it."""
    base = getattr(model, "base", model)
    if not getattr(base, "_diffuse", False) or "C" in getattr(model, "functions", ()):
        return
    spread = psd.deviations(base.C @ base.init_cov @ psd.transpose(base.C) + base.R)
    centre = psd.apply(base.C, base.init_mean) + base.obs_offset
    centre = centre + psd.apply(base.D, series.u[series.starts, None, : base.n_inputs])
    if (abs(series.y[series.starts, None] - centre) > 30 * spread).all(axis=1).any():
        warnings.warn(
            "A first row lies far outside the default diffuse prior, which biases the first "
            "estimates. Give the model an init_mean near the data, or a larger init_cov.",
            UserWarning,
            stacklevel=5,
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
    model_: Any
    input_columns: Any
    sequence_column: Any
    n_jobs: int | None
    random_state: Any
    verbose: int

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give a parameter that is newer than the pickle its default."""
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | state)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _begin_fit(self, X: Any, input_columns: Any, sequence_column: Any) -> Cells:
        """Forget any earlier fit, resolve the columns, and fix the seed of later calls."""
        for name in ("model_", "identifier_"):
            self.__dict__.pop(name, None)
        cells = Cells(X)
        validate_data(self, cells.data, skip_check_array=True)
        self._layout = find_layout(cells, input_columns, sequence_column)
        self._seed = int(as_generator(self.random_state).integers(2**63))
        return cells

    def _read(self, X: Any) -> Data:
        check_is_fitted(self)
        cells = Cells(X)
        validate_data(self, cells.data, skip_check_array=True, reset=False)
        data = read(cells, self._layout, self.model_.input_delay)
        _warn_beyond_prior(self.model_, data.series)
        return data

    def _workers(self) -> Workers:
        return Workers(self.n_jobs, self.verbose, type(self).__name__)

    def _labels(self, data: Data) -> Labels:
        names, column = getattr(self, "feature_names_in_", None), self._layout.sequence
        key = None if names is None or column is None else names[column]
        return Labels(data.index, self.model_.mode_names, data.obs_names, data.row_ids, key)

    def _score_rows(self, series: Series) -> Floats:
        raise NotImplementedError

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
        ndarray of shape (n_states,)
            ``x0``, ``x1`` and so on.
        """
        check_is_fitted(self)
        _check_feature_names_in(self, input_features)
        return np.array([f"x{i}" for i in range(self.model_.n_states)], dtype=object)
