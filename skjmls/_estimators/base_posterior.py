"""The methods of the estimators that give mode probabilities."""

from typing import Any, ClassVar

import numpy as np

from skjmls._core.table.families import codes_of, is_discrete
from skjmls._core.table.series import Series
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats, Ints
from skjmls._inference.filtering.gap_growth import warn_of_long_gaps
from skjmls._inference.forecasting import forecast, paths
from skjmls._inference.forecasting.one_step import one_step
from skjmls._inference.moments.estimates import require_finite
from skjmls._inference.moments.mixtures import mixture_moments
from skjmls._inference.smoothing.choose_smoother import Smoothed, stretches_are_short
from skjmls._inference.smoothing.exact import is_closed_form
from skjmls._model.checks import as_count, require_room_for_delay
from skjmls._model.column_labels import take_columns
from skjmls._model.nonlinear import NonlinearJMLS

from .base import SeriesEstimator
from .reading.data import Data
from .reading.future_inputs import Future, line_up, rows_by_sequence
from .reading.row_order import may_take_time_step
from .reading.time_index import continue_index
from .results.forecast import Forecast
from .results.labelled import Labels
from .results.one_step import OneStep
from .results.paths import Paths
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
        model = self.model_
        if isinstance(model, NonlinearJMLS) or (is_discrete(model) and model.n_states):
            return False
        if is_closed_form(model, series):
            return method in ("exact", "kim", "adjoint", "gpb2", "imm", "particle")
        if method == "adjoint" and stretches_are_short(model, series):
            return True
        return method == "exact" and not has_tails(model)

    def _read(self, X: Any) -> Data:
        data = super()._read(X)
        if data.series.has_gaps and self._filter().method != "particle":
            warn_of_long_gaps(self.model_, data.series)
        return data

    def _checked(self, data: Data, states: bool) -> Smoothed:
        if data.unknown:
            data.unknown.require_modes()
        result = self._estimate(data.series, states)
        require_finite(result.estimates.proba)
        require_finite(result.estimates.cov)
        result.estimates.proba.clip(0.0, 1.0, out=result.estimates.proba)  # sums pass 1 by rounding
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
        if states and data.unknown:
            found = found._replace(mean=np.where(data.unknown.states[:, None], np.nan, found.mean))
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
        proba, mean, cov, obs_mean, obs_weight, obs_var = map(data.restore, estimates)
        scores = self._score_rows(data.series) if scores is None else scores
        result = InferenceResult(
            *(proba.argmax(axis=1), proba, mean, cov, obs_mean, float(scores.sum())),
            method=method,
            exact=self._is_exact(method, data.series),
            diagnostics=data.restore_diagnostics(diagnostics),
            obs_weight=obs_weight,
            obs_var=obs_var,
            labels=self._labels(data),
        )
        return data.blanked(result)

    def one_step(self, X: Any) -> OneStep:
        """Predict each row from the earlier rows of its sequence, to check the model.

        A row is a mixture over its mode, the previous mode and any noise scale. It starts from the
        filter that ``forecast`` uses, which keeps one normal state for each mode. That is exact
        with no state, or with one mode and no ``df``; with lags, the rows after a gap have a state.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            One row for each time step; NaN is a missing observation.

        Returns
        -------
        OneStep
            With ``obs_mean``, ``obs_cov``, ``residuals``, ``normal_scores`` and
            ``interval(level)``.
        """
        data, method = self._read(X), self._filter()
        with self._workers() as workers:
            found = one_step(method, data.series, workers, self._seed)
        result = OneStep(
            obs_mean=data.restore(found.obs_mean),
            obs_cov=data.restore(found.obs_cov),
            residuals=data.restore(data.series.y - found.obs_mean),
            normal_scores=data.restore(found.normal_scores),
            exact=self._is_exact(method.method, data.series),
            _laws=tuple(
                (rows if data.order is None else data.order[rows], law) for rows, law in found.laws
            ),
            _df=self.model_.df,
            _family=tuple(codes_of(self.model_.family, self.model_.n_obs).tolist()),
            labels=self._labels(data),
        )
        return data.blanked(result)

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
            by_mode, outlook = forecast.forecast(
                self._filter(), data.series, future.values, workers, self._seed
            )
        if data.ids is None:
            by_mode = forecast.ByMode(*(field[0] for field in by_mode))
        of_outputs = by_mode.obs_mean, by_mode.obs_cov, by_mode.obs_noise
        family = codes_of(self.model_.family, self.model_.n_obs)
        return Forecast(
            *forecast.obs_moments(by_mode.proba, *of_outputs, self.model_.df, family),
            *mixture_moments(by_mode.proba, by_mode.state_mean, by_mode.state_cov),
            by_mode.proba,
            data.ids,
            by_mode,
            self.model_.df,
            outlook,
            exact=self._is_exact(self._filter().method, data.series)
            and not by_mode.obs_quantiles.size,
            _family=tuple(family.tolist()),
            labels=self._future_labels(data, future, horizon),
        )

    def simulate(self, X: Any, horizon: int, n_paths: int, inputs: Any = None) -> Paths:
        """Draw paths that continue ``X``, for each sequence on its own.

        They start from the filter's belief at the last row, as ``forecast`` does, and take the
        model as known. They are independent of each other, and drawn from the estimator's seed, so
        a second call gives the same ones.

        Parameters
        ----------
        X : array-like or frame of shape (n_samples, n_columns)
            The rows so far.
        horizon : int
            How many rows ahead.
        n_paths : int
            How many paths for each sequence.
        inputs : array-like or frame of shape (horizon, n_inputs), optional
            The future inputs, in any form that ``forecast`` takes.

        Returns
        -------
        Paths
            With ``observations``, ``states`` and ``modes``.
        """
        data, horizon = self._read(X), as_count("horizon", horizon, 1)
        n_paths, n_rows = as_count("n_paths", n_paths, 1), len(data.series.starts) * horizon
        forecast.require_room(self.model_, n_rows)
        paths.require_room(self.model_, n_rows * n_paths)
        future = self._future_inputs(inputs, data, horizon)
        with self._workers() as workers:
            drawn = forecast.simulate(
                self._filter(), data.series, future.values, n_paths, workers, self._seed
            )
        if data.ids is None:
            drawn = paths.Drawn(*(field[0] for field in drawn))
        return Paths(*drawn, data.ids, labels=self._future_labels(data, future, horizon))

    def _future_labels(self, data: Data, future: Future, horizon: int) -> Labels:
        index = future.index if data.ids is None else None
        if data.ids is None and index is None and data.index is not None:
            index = continue_index(data.index, horizon)
        return self._labels(data)._replace(index=index)

    def _future_inputs(self, inputs: Any, data: Data, horizon: int) -> Future:
        if data.unknown:
            data.unknown.require_forecast(horizon)
        require_room_for_delay(self.model_, len(data.series.starts), data.series.u.shape[1])
        wanted = self._known_roles(self.model_).input_names
        from_text_frame = hasattr(self, "feature_names_in_")
        if from_text_frame and not wanted and hasattr(inputs, "columns"):
            inputs = None  # none of its columns is an input
        own_rows = rows_by_sequence(inputs, self._sequence_name(), data)
        inputs = take_columns("inputs", inputs, wanted, strict=from_text_frame)
        return line_up(inputs, own_rows, data, horizon, may_take_time_step(self.model_))
