"""The methods of the estimators that give mode probabilities."""

from typing import Any, ClassVar

import numpy as np

from skjmls._core.table.form import form_of
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference import forecast
from skjmls._inference.choose_smoother import Smoothed
from skjmls._inference.estimates import require_finite
from skjmls._inference.filtering import Filter
from skjmls._model.checks import as_count
from skjmls._model.column_labels import take_columns

from .base import SeriesEstimator
from .reading.data import Data
from .reading.future_inputs import Future, line_up, rows_by_sequence
from .reading.row_order import may_take_time_step
from .reading.time_index import continue_index
from .results.forecast import Forecast
from .results.per_row import InferenceResult
from .sklearn_private import StrOptions


class PosteriorEstimator(SeriesEstimator):
    """Subclasses supply ``_estimate``, and may choose the filter that scores and forecasts."""

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **SeriesEstimator._parameter_constraints,
        "features": [StrOptions({"states", "modes", "both"})],
    }
    features: str

    def _estimate(self, series: Series, states: bool) -> Smoothed:
        raise NotImplementedError

    def _is_exact(self, method: str, series: Series) -> bool:
        form = form_of(self.model_, series)
        if method == "exact":
            return form.n_rungs == 1
        return form.is_closed and method in ("kim", "adjoint", "gpb2", "imm", "particle")

    def _filter(self) -> Filter:
        return Filter(self.model_)

    def _score_rows(self, series: Series) -> Floats:
        with self._workers() as workers:
            return self._filter().run(series, workers, states=False).log_likelihood

    def _checked(self, data: Data, states: bool) -> Smoothed:
        result = self._estimate(data.series, states)
        require_finite(result.estimates.proba)
        require_finite(result.estimates.cov)
        return result

    def _wanted_features(self) -> tuple[bool, bool]:
        """Say whether ``transform`` gives the states, and whether the mode probabilities."""
        self._validate_params()
        return self.features != "modes", self.features != "states"

    def _feature_names(self) -> list[str]:
        states, modes = self._wanted_features()
        names = super()._feature_names() if states else []
        if modes:
            names += [f"proba_{k}" for k in self.model_.mode_names or range(self.model_.n_modes)]
        return names

    def predict_proba(self, X: Any) -> Floats:
        """Return the probability of each mode in each row.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.

        Returns
        -------
        ndarray of shape (n_samples, n_modes)
            Rows sum to 1.
        """
        data = self._read(X)
        return np.asarray(data.restore(self._checked(data, states=False).estimates.proba))

    def predict(self, X: Any) -> Ints:
        """Return each row's most probable mode.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.

        Returns
        -------
        ndarray of shape (n_samples,)
            The best mode row by row. For the best whole path use ``JMLSMapEstimator``.
        """
        return np.asarray(self.predict_proba(X).argmax(axis=1))

    def transform(self, X: Any) -> Floats:
        """Return the estimated states, the mode probabilities or both, as ``features`` says.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.

        Returns
        -------
        ndarray of shape (n_samples, n_features_out)
            The ``n_states`` posterior means, then the ``n_modes`` probabilities.
        """
        data, (states, modes) = self._read(X), self._wanted_features()
        found = self._checked(data, states).estimates
        if states and modes:
            return np.asarray(data.restore(np.hstack([found.mean, found.proba])))
        return np.asarray(data.restore(found.mean if states else found.proba))

    def infer(self, X: Any) -> InferenceResult:
        """Return everything from one run.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.

        Returns
        -------
        InferenceResult
            Modes, states, denoised observations, the likelihood and any diagnostics.
        """
        data = self._read(X)
        estimates, method, scores, diagnostics = self._checked(data, states=True)
        proba, mean, cov, obs_mean, obs_weight = map(data.restore, estimates)
        scores = self._score_rows(data.series) if scores is None else scores
        return InferenceResult(
            *(proba.argmax(axis=1), proba, mean, cov, obs_mean, float(scores.sum())),
            method=method,
            exact=self._is_exact(method, data.series),
            diagnostics=data.restore_diagnostics(diagnostics),
            obs_weight=obs_weight,
            labels=self._labels(data),
        )

    def forecast(self, X: Any, horizon: int, inputs: Any = None) -> Forecast:
        """Forecast the rows after ``X``, for each sequence on its own.

        The moments are exact given the filter's belief at the last row. Under ``switch_obs`` they
        come from 10,000 paths simulated from the estimator's seed, so a mean is off by about 1% of
        the forecast's deviation.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            The rows so far.
        horizon : int
            How many rows ahead.
        inputs : array-like or frame of shape (horizon, n_inputs), optional
            The future inputs, if the model has any. They serve every sequence, or give
            ``(n_sequences, horizon, n_inputs)`` in the order of first appearance. A frame is
            matched by its column labels, its dates and its sequence ids, where it has them.

        Returns
        -------
        Forecast
            Means, covariances, mode probabilities and ``interval(level)``.
        """
        data, horizon = self._read(X), as_count("horizon", horizon, 1)
        forecast.require_room(self.model_, len(data.series.starts) * horizon)
        future = self._future_inputs(inputs, data, horizon)
        with self._workers() as workers:
            by_mode = forecast.forecast(
                self._filter(), data.series, future.values, workers, self._seed
            )
        index = None
        if data.ids is None:
            by_mode = forecast.ByMode(*(field[0] for field in by_mode))
            index = future.index
            if index is None and data.index is not None:
                index = continue_index(data.index, horizon)
        return Forecast(
            *forecast.obs_moments(by_mode, self.model_.df),
            *forecast.mixture_moments(by_mode.proba, by_mode.state_mean, by_mode.state_cov),
            by_mode.proba,
            data.ids,
            by_mode,
            self.model_.df,
            labels=self._labels(data)._replace(index=index),
        )

    def _future_inputs(self, inputs: Any, data: Data, horizon: int) -> Future:
        wanted = self._known_roles(self.model_).input_names
        from_text_frame = hasattr(self, "feature_names_in_")
        if from_text_frame and not wanted and hasattr(inputs, "columns"):
            inputs = None  # none of its columns is an input
        own_rows = rows_by_sequence(inputs, self._sequence_name(), data)
        inputs = take_columns("inputs", inputs, wanted, strict=from_text_frame)
        return line_up(inputs, own_rows, data, horizon, may_take_time_step(self.model_))
