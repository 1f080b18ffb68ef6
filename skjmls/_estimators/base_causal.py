"""The base of the estimators that never look ahead."""

from typing import Any, ClassVar

from sklearn.utils.validation import check_is_fitted

from skjmls._core.table.series import Series
from skjmls._inference.smoothing.choose_smoother import Smoothed
from skjmls._inference.streaming.stream import Stream

from .base_given_model import GivenModel
from .base_posterior import PosteriorEstimator


class CausalEstimator(GivenModel, PosteriorEstimator):
    """Estimates, scores and streams with ``_filter``."""

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **GivenModel._parameter_constraints,
        **PosteriorEstimator._parameter_constraints,
    }

    def _estimate(self, series: Series, states: bool) -> Smoothed:
        method = self._filter()
        with self._workers() as workers:
            filtered = method.run(series, workers, states)
        return Smoothed(filtered.estimates, method.method, filtered.log_likelihood)

    def stream(self, lag: int | None = None, gate: float | None = None) -> Stream:
        """Start a filter that takes one row at a time.

        Parameters
        ----------
        lag : int, optional
            Each update then also has ``lagged``: the estimates for the row this far back, given all
            the rows so far. Its time grows with the lag, and not with the rows.
        gate : float, optional
            A row outside the region that holds this probability, such as 0.999, is treated as
            missing, and its update has ``gated=True``.

        Returns
        -------
        Stream
            Its ``update(y, u=None)`` gives what ``infer`` gives for that row of one sequence. Its
            ``predict`` and ``score`` look at the next row without taking it.
        """
        check_is_fitted(self)
        return self._stream(self._example_inputs, lag, gate)
