"""Say which segments are alike.

Two segments differ by the Jensen-Shannon divergence of their laws. They are pooled by average
linkage while they differ little more than the two halves of one segment usually do.
"""

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage

from skjmls._core.types import Floats, Ints
from skjmls._segmentation.columns import RESOLVED, lagged, unexplained, whitened
from skjmls._segmentation.costs import RegressionCost, Sums
from skjmls._segmentation.segment_moves import regroup
from skjmls._segmentation.surrogate import Surrogate

from .paths import cheapest_path
from .windows import WindowCost

# A regime that comes back differs more from itself than the halves of one stay do.
_TOLERANCE = 1.5
# Where those barely differ, so may segments that differ by this share of the weakest change.
_OF_WEAKEST = 0.25
# Linkage compares all pairs, so it takes this many segments, and then up to as many that fit badly.
_MOST_LINKED = 100
# A distance or a cost that rules something out.
_NEVER = 1e9


def _divergence(cost: WindowCost, first: Floats, second: Floats) -> Floats:
    return cost.per_row((first + second) / 2) - (cost.per_row(first) + cost.per_row(second)) / 2


def _laws(cost: WindowCost, sums: Sums, size: float) -> Floats:
    """Count every group as of one size, so that the prior pulls them all alike."""
    return cost.moments(
        Sums(sums.gram * (size / sums.size)[:, None, None], np.full(len(sums), size))
    )


def regrouped(cost: WindowCost, path: Ints) -> Ints:
    """Where regimes have few rows for their parameters, move segments by the marginal likelihood.

    The divergence is then mostly noise, while that integrates the parameters out. It also finds a
    change within a segment whose parts are known from elsewhere.
    """
    recording, n_lags, n_regimes = cost.windows.recording, cost.windows.n_lags, path.max() + 1
    if len(path) > n_regimes * cost.windows.size**2 / 2:
        return path
    u, y = np.hsplit(recording.values, [recording.n_inputs])
    lags = range(1, (n_lags + 1) // 2 + 1)  # the mean of the orders in a window
    used = recording.age >= len(lags)
    regressors = (
        np.column_stack([lagged(y, recording.age, lags), u, np.ones(len(y))]) * used[:, None]
    )
    residuals, own = unexplained(y * used[:, None], regressors), whitened(regressors)
    columns = np.hstack([own, residuals / (residuals.std(axis=0) + RESOLVED)])
    floor = np.full(y.shape[1], RESOLVED)
    surrogate = Surrogate(columns, own.shape[1], y, used.astype(np.int64), recording.age, floor)
    return regroup(RegressionCost(surrogate), path, n_regimes)


class Pool:
    """The segments that begin at ``firsts``."""

    def __init__(self, cost: WindowCost, firsts: Ints) -> None:
        self._cost, self._edges = cost, np.append(firsts, len(cost.age))
        self._age, self.sums = cost.age[firsts], cost.stretches(self._edges)
        self._size = float(np.median(self.sums.size))
        self._laws = _laws(cost, self.sums, self._size)
        self._sample = np.unique(np.linspace(0, len(firsts) - 1, _MOST_LINKED).astype(np.int64))

    def _usual_divergence(self) -> float:
        starts, ends = self._edges[self._sample].tolist(), self._edges[self._sample + 1].tolist()
        spans = [(a, (a + b) // 2, b) for a, b in zip(starts, ends, strict=True) if b - a > 1]
        if not spans:
            return 0.0
        halves = [slice(*span[i : i + 2]) for span in spans for i in range(2)]
        laws = _laws(self._cost, self._cost.sums(halves), self._size)
        return float(np.median(_divergence(self._cost, laws[::2], laws[1::2])))

    def _limit(self) -> float:
        later = self._sample[self._age[self._sample] > 0]
        of_changes = _divergence(self._cost, self._laws[later - 1], self._laws[later])
        return max(_TOLERANCE * self._usual_divergence(), _OF_WEAKEST * min(of_changes, default=0))

    def _linked(self, chosen: Ints, n_regimes: int | None, limit: float, apart: bool) -> Ints:
        laws, (first, second) = self._laws[chosen], np.triu_indices(len(chosen), 1)
        distances = np.concatenate(
            [_divergence(self._cost, laws[i], laws[i + 1 :]) for i in range(len(laws) - 1)]
        ).clip(0)
        if apart:
            touch = (chosen[second] == chosen[first] + 1) & (self._age[chosen[second]] > 0)
            distances[touch] = _NEVER
        # Rounding among exact ties can leave SciPy with an invalid tree.
        tree = linkage(distances * np.linspace(1, 1 + 1e-6, len(distances)), "average")
        return cut_tree(tree, n_regimes or 1 + np.count_nonzero(tree[:, 2] > limit)).ravel()

    def _moments(self, chosen: Ints, regimes: Ints) -> Floats:
        return self._cost.moments(self.sums[chosen].grouped(regimes, regimes.max() + 1))

    def regimes(self, n_regimes: int | None, apart: bool) -> Ints:
        """Return each segment's regime. If ``apart``, neighbours get different ones."""
        if len(self.sums) == 1:
            return np.zeros(1, np.int64)
        chosen, limit = self._sample, self._limit()
        if len(chosen) < (n_regimes or 0):
            chosen = np.arange(len(self.sums))
        regimes = self._linked(chosen, n_regimes, limit, apart)
        if len(chosen) < len(self.sums):
            laws = self._moments(chosen, regimes)
            misfits = np.min([_divergence(self._cost, law, self._laws) for law in laws], axis=0)
            worst = np.argsort(-misfits)[:_MOST_LINKED]
            chosen = np.union1d(chosen, worst[misfits[worst] > limit])
            regimes = self._linked(chosen, n_regimes, limit, apart)
        elif not (apart and (np.diff(regimes) == 0)[self._age[1:] > 0].any()):
            return regimes
        if apart and not regimes.any():
            regimes = self._linked(chosen, 2, limit, apart)
        return self.decoded(self._moments(chosen, regimes), -_NEVER * apart)

    def decoded(self, moments: Floats, penalty: float) -> Ints:
        """Give each segment one of these laws, at a cost for each switch."""
        costs = self._cost.laws(moments).of_groups(self.sums)
        return cheapest_path(costs.__getitem__, self._age, penalty)
