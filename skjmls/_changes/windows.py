"""A regime as a Gaussian law of windows of ``n_lags + 1`` rows, and what a group of rows costs.

The Cholesky factor of such a law holds the autoregressions of every order up to ``n_lags``. A row's
cost is their mean, which needs no choice of order. Order 0 is left out if there are others, since
it takes any slow drift for a series of changes. The inputs' windows are given, not explained.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skjmls._core.types import Floats, Ints
from skjmls._segmentation.costs import SegmentCost, Sums

from .recording import Recording

# The numbers in a window; its cost is cubic in them, and longer ones found no more changes.
_WIDTH = 32
# Noise of this share of a column's variance is presumed, so that the last digits decide nothing.
_FLOOR = 1e-4
# The pseudo-rows of the whole recording's spread in each regime, for each number in a window.
_PRIOR = 0.5
# The most windows that are held at once.
_BATCH = 2**14


def usual_lags(n_rows: int, n_columns: int) -> int:
    """Return the lags that a piece supports: an eighth of it has enough rows for a covariance."""
    return max(1, int(min(_WIDTH / n_columns, np.sqrt(n_rows / n_columns) / 2)))


class Windows:
    """Each row is the middle of one. Its numbers are 1, the inputs, and the outputs by time."""

    def __init__(self, recording: Recording, n_lags: int) -> None:
        self.recording, self.n_lags, before = recording, n_lags, n_lags // 2
        padded = np.pad(recording.values, ((before, n_lags - before), (0, 0)), "edge")
        self._view = sliding_window_view(padded, n_lags + 1, axis=0).swapaxes(1, 2)
        self.n_given = 1 + recording.n_inputs * (n_lags + 1)
        self.size = self.n_given + recording.n_outputs * (n_lags + 1)
        last_ages = np.pad(recording.age, (0, n_lags - before))[n_lags - before :]
        self.is_whole = (last_ages >= n_lags) & (recording.age >= before)  # within its sequence

    @property
    def order_weights(self) -> Floats:
        """The share of each order in a row's cost."""
        orders = np.arange(self.n_lags + 1)
        return (orders > 0) / self.n_lags if self.n_lags else np.ones(1)

    def __getitem__(self, rows: slice | Ints) -> Floats:
        picked, q = self._view[rows], self.recording.n_inputs
        out = np.ones((len(picked), self.size))
        out[:, 1 : self.n_given] = picked[..., :q].reshape(len(out), self.n_given - 1)
        out[:, self.n_given :] = picked[..., q:].reshape(len(out), self.size - self.n_given)
        return out

    def batches(self, rows: slice | Ints = slice(None)) -> Iterator[tuple[Ints, Floats]]:
        """Yield some of these rows at a time, with their windows."""
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(len(self.recording)))
        for first in range(0, len(rows), _BATCH):
            yield rows[first : first + _BATCH], self[rows[first : first + _BATCH]]


def _squares(windows: Floats, whitener: Floats) -> Floats:
    whitened = windows @ whitener.T
    return np.einsum("ti,ti->t", whitened, whitened)


def _weight(squared_distance: Floats) -> Floats:
    return 1 / (0.5 + squared_distance)


class Bulk(NamedTuple):
    """Where a recording's windows mostly lie; their mean squared distance from it is 1."""

    whitener: Floats
    mean_weight: float

    def weights(self, windows: Floats) -> Floats:
        """Return each window's weight."""
        return _weight(_squares(windows, self.whitener)) / self.mean_weight


class Laws(NamedTuple):
    """In regime ``k``, window ``w`` costs its weight times ``w' forms[k] w + constants[k]``."""

    forms: Floats
    constants: Floats
    bulk: Bulk

    def of_groups(self, sums: Sums) -> Floats:
        """Return the cost of each group under each regime."""
        return np.tensordot(sums.gram, self.forms, ([1, 2], [1, 2])) + np.outer(
            sums.size, self.constants
        )

    def of_rows(self, windows: Windows, rows: slice) -> Floats:
        """Return the same for each row."""
        values = windows[rows]
        costs = np.column_stack(
            [np.einsum("ti,ti->t", values @ each, values) for each in self.forms]
        )
        costs += self.constants + _FLOOR * np.einsum("kii->k", self.forms[:, 1:, 1:])
        return costs * (self.bulk.weights(values) * windows.is_whole[rows])[:, None]


class WindowCost(SegmentCost):
    """Minus the log-likelihood of a regime's rows at its best fit, against the whole recording's.

    A window far from the recording's bulk is weighted down, as under Student's law. A regime then
    owes little to a glitch or to its few largest events.
    """

    penalty = 0.0

    def __init__(self, windows: Windows) -> None:
        self.windows, self.age, given = windows, windows.recording.age, windows.n_given
        self._floor = _FLOOR * np.diag(np.arange(windows.size) > 0)
        self._weights = np.repeat(windows.order_weights, windows.recording.n_outputs)
        self.row_weights = windows.is_whole + 1e-9
        for _ in range(2):
            self.bulk = self._measure_the_bulk()
        pooled = self._pooled()
        self._prior_rows, root = _PRIOR * windows.size, np.linalg.cholesky(pooled)
        self._pooled_cost = self.per_row(pooled)
        # The prior holds only the spread, so a regime's level and its response are its own.
        self._prior = self._prior_rows * root[:, given:] @ root[:, given:].T
        self._prior[range(given), range(given)] += 1e-6

    def _pooled(self) -> Floats:
        whole = self.sums([slice(None)])
        return whole.gram[0] / whole.size[0]

    def _measure_the_bulk(self) -> Bulk:
        whitener = np.linalg.inv(np.linalg.cholesky(self._pooled()))[self.windows.n_given :]
        squares = np.concatenate([_squares(each, whitener) for _, each in self.windows.batches()])
        mean = max(squares.mean(), 1e-12)
        weights = _weight(squares / mean)
        self.row_weights = (self.windows.is_whole + 1e-9) * weights / weights.mean()
        return Bulk(whitener / np.sqrt(mean), float(weights.mean()))

    def sums(self, groups: list[slice] | list[Ints]) -> Sums:
        """Sum each of some groups of rows."""
        grams = np.zeros((len(groups), *self._floor.shape))
        for i in range(len(groups)):
            for rows, windows in self.windows.batches(groups[i]):
                grams[i] += windows.T * self.row_weights[rows] @ windows
        sizes = grams[:, 0, 0].copy()
        return Sums(grams + sizes[:, None, None] * self._floor, sizes)

    def moments(self, sums: Sums) -> Floats:
        """Return the second moments of each group's law."""
        return (sums.gram + self._prior) / (sums.size + self._prior_rows)[..., None, None]

    def per_row(self, moments: Floats) -> Floats:
        """Return what a typical row costs under its own law, which has these second moments."""
        roots = np.linalg.cholesky(moments).diagonal(0, -2, -1)
        return np.log(roots[..., self.windows.n_given :]) @ self._weights

    def laws(self, moments: Floats) -> Laws:
        """Return the laws that have these second moments."""
        whiteners = np.linalg.inv(np.linalg.cholesky(moments))[:, self.windows.n_given :]
        forms = whiteners.swapaxes(1, 2) * self._weights @ whiteners / 2
        return Laws(forms, self.per_row(moments), self.bulk)

    def __call__(self, sums: Sums) -> Floats:
        """Return each group's cost."""
        size = sums.size + self._prior_rows
        scaling = self._weights.sum() * np.log(size) / 2
        return size * (self.per_row(sums.gram + self._prior) - scaling - self._pooled_cost)
