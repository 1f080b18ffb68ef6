"""``fit`` for the estimators that take a model, or an identifier that learns one."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import clone

from skjmls._core.table.series import Series
from skjmls._model.caller import warns_once
from skjmls._model.jmls import JMLS
from skjmls._model.nonlinear import NonlinearJMLS
from skjmls._model.varying import VaryingJMLS

from .base import SeriesEstimator, require_width
from .identifier import RBPSAEMIdentifier
from .identifier_cv import RBPSAEMIdentifierCV
from .reading.data import read
from .sklearn_private import _fit_context

Identifier = RBPSAEMIdentifier | RBPSAEMIdentifierCV


class GivenModel(SeriesEstimator):
    """Leaves the model in ``model_``."""

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **SeriesEstimator._parameter_constraints,
        "model": [JMLS, VaryingJMLS, NonlinearJMLS, RBPSAEMIdentifier, RBPSAEMIdentifierCV, None],
    }
    model: Any
    # The candidates that take the place of a search's "auto", if this estimator cannot use all.
    _usable: ClassVar[dict[str, Any]] = {}

    def _accept(self, model: Any, series: Series) -> Any:
        """Check that the model suits this estimator, and return what ``model_`` should be."""
        return model

    def _default_identifier(self) -> RBPSAEMIdentifier:
        return RBPSAEMIdentifier()

    def _columns(self, model: Any) -> dict[str, Any]:
        """Return the columns' roles, which either this estimator or its identifier may give."""
        columns = {}
        for name in ("input_columns", "sequence_column"):
            ours, theirs = getattr(self, name, None), getattr(model, name, None)
            if (
                ours is not None
                and theirs is not None
                and not np.array_equal(np.ravel(ours), np.ravel(theirs))
            ):
                raise ValueError(f"{name} is {ours!r} here but {theirs!r} in the identifier.")
            columns[name] = theirs if ours is None else ours
        return columns

    def _learn(self, identifier: Identifier, X: Any, modes: Any) -> Any:
        """Fit the identifier, lending it the settings that it lacks."""
        lent = {"random_state": self._seed % 2**32, "n_jobs": self.n_jobs}
        identifier.set_params(verbose=identifier.verbose or self.verbose)
        identifier.set_params(**{k: v for k, v in lent.items() if getattr(identifier, k) is None})
        if isinstance(identifier, RBPSAEMIdentifierCV):
            identifier.set_params(
                **{k: v for k, v in self._usable.items() if identifier._is_open(k)}
            )
        self.identifier_ = identifier.fit(X, modes=modes)
        return identifier.model_

    @warns_once
    @_fit_context(prefer_skip_nested_validation=False)
    def fit(self, X: Any, y: Any = None, *, modes: Any = None) -> Self:
        """Check ``X`` against the model, or learn the model if none was given.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.
        y : ignored
            Present for scikit-learn's interface.
        modes : array-like of shape (n_samples,), optional
            Known modes for the identifier to learn from, as in ``RBPSAEMIdentifier.fit``.

        Returns
        -------
        self
            With the model in ``model_``.
        """
        model = self._default_identifier() if self.model is None else self.model
        if modes is not None and not isinstance(model, Identifier):
            raise ValueError(
                "modes serves to learn a model, but this one is given. Pass "
                "RBPSAEMIdentifier(init=model) as the model, or leave modes out."
            )
        columns = self._columns(model)
        cells = self._begin_fit(X, **columns)
        if isinstance(model, Identifier):
            model = self._learn(clone(model).set_params(**columns), X, modes)
        data = read(cells, self._layout, model.input_delay, model)
        require_width(model, self._layout, cells.shape)
        self._check_labels(model)
        series = self._with_unknown(data, model).series
        if isinstance(model, NonlinearJMLS):
            model._linear_system(series.u[:1])  # which refuses the wrong inputs
        self._example_inputs = series.u[:1].copy()
        self.model_ = self._accept(model, series)
        return self
