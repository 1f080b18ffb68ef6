"""``fit`` for the estimators that take a model, or an identifier that learns one."""

from typing import Any, ClassVar, Self

from .._core.series import Series
from .._model.jmls import JMLS
from .._model.varying import VaryingJMLS
from .base import SeriesEstimator, require_width
from .data import read
from .sklearn_private import _fit_context


class GivenModel(SeriesEstimator):
    """Leaves the model in ``model_``."""

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **SeriesEstimator._parameter_constraints,
        "model": [JMLS, VaryingJMLS, None],
    }
    model: Any

    def _accept(self, model: Any, series: Series) -> Any:
        """Check that the model suits this estimator, and return what ``model_`` should be."""
        return model

    @_fit_context(prefer_skip_nested_validation=False)  # type: ignore[untyped-decorator]
    def fit(self, X: Any, y: Any = None) -> Self:
        """Check ``X`` against the model, or learn the model if none was given.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.
        y : ignored
            Present for scikit-learn's interface.

        Returns
        -------
        self
            With the model in ``model_``.
        """
        model = self.model
        cells = self._begin_fit(X, getattr(self, "input_columns", None), self.sequence_column)
        series = read(cells, self._layout, model.input_delay).series
        require_width(model, self._layout, cells.shape)
        self._example_inputs = series.u[:1].copy()
        self.model_ = self._accept(model, series)
        return self
