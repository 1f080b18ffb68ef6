"""Whether the windows on each side of a change have their nearest neighbours on that side.

This sees shapes that no covariance does, and a large change elsewhere cannot drown it. The idea is
that of Ermshaus, Schäfer and Leser, *ClaSP: parameter-free time series segmentation*. Here a sample
of windows is compared once, and only the least distance to each block of rows is kept.
"""

import numpy as np

from skjmls._core.types import Floats, Ints

from .windows import Windows

# The windows whose neighbours are sought, and those among which they are.
_QUERIES, _REFERENCES = 1000, 4000
# A window is linked to this many blocks, those of its nearest neighbours.
_LINKS = 3


def _sample(n_rows: int, size: int) -> Ints:
    """Take one row from each of ``size`` equal stretches, at a phase that no cycle can share."""
    if n_rows <= size:
        return np.arange(n_rows)
    phases = np.arange(size) ** 2 * (np.sqrt(5) - 1) / 2 % 1
    return np.unique(((np.arange(size) + phases) * n_rows / size).astype(np.int64))


def _shapes(values: Floats, length: int) -> Floats:
    """Take away each window's level in every column, and its size."""
    by_time = values.reshape(len(values), length, -1)
    centred = (by_time - by_time.mean(axis=1, keepdims=True)).reshape(values.shape)
    return centred / np.sqrt((centred**2).mean(axis=1, keepdims=True) + 1e-6)


class Neighbours:
    """The windows are compared twice: as they are, and by their shapes alone."""

    def __init__(self, windows: Windows, blocks: Ints) -> None:
        n_rows, length, given = len(windows.recording), windows.n_lags + 1, windows.n_given
        self._references = _sample(n_rows, _REFERENCES)
        self._queries = _sample(len(self._references), _QUERIES)
        self._length, self._blocks, values = length, blocks, windows[self._references]
        self._first_queries = np.searchsorted(self._references[self._queries], blocks)
        self._n_independent = min(n_rows / length, len(self._queries))
        inputs, outputs = values[:, 1:given], values[:, given:]
        views = [outputs, _shapes(outputs, length)] if windows.n_lags else [outputs]
        self._views = [self._distances(np.hstack([inputs, each])) for each in views]
        self._of_inputs = self._distances(inputs) if given > 1 else None

    def _distances(self, values: Floats) -> Floats:
        """Return each query's least distance to each block, less a term of its own."""
        points, rows = values.astype(np.float32), self._references
        asked = np.column_stack(
            [-2 * points[self._queries], np.ones(len(self._queries), np.float32)]
        )
        distances = asked @ np.column_stack([points, (points**2).sum(axis=1)]).T
        reach = rows[self._queries, None] + [1 - self._length, self._length]
        for own, (first, end) in zip(distances, np.searchsorted(rows, reach).tolist(), strict=True):
            own[first:end] = np.inf  # these overlap the query
        return np.minimum.reduceat(
            distances, np.searchsorted(rows, self._blocks[:-1]), axis=1
        ).T.copy()

    def cost_table(self) -> Floats:
        """Return minus the links to neighbours within each run of blocks, beyond chance, per block.

        That is the cost of kernel change-point detection, with the modularity matrix as the kernel.
        """
        n_blocks, edges = len(self._blocks) - 1, np.arange(len(self._blocks))
        own = np.repeat(edges[:-1], np.diff(self._first_queries))
        links = np.zeros((n_blocks, n_blocks))
        for distances in self._views:
            np.add.at(links, (own, np.argpartition(distances, _LINKS, axis=0)[:_LINKS]), 1.0)
        links += links.T
        links -= np.outer(links.sum(axis=1), links.sum(axis=1)) / links.sum()
        np.fill_diagonal(links, 0.0)
        so_far, sizes = np.pad(links.cumsum(axis=0).cumsum(axis=1), (1, 0)), edges - edges[:, None]
        within = so_far.diagonal() + so_far.diagonal()[:, None] - 2 * so_far
        return np.where(sizes > 0, -within / np.maximum(sizes, 1), np.inf)

    def _informedness(self, distances: Floats, first: int, middle: int, end: int) -> float:
        """Return 1 if every neighbour is on its own side, and 0 by chance."""
        start, cut, stop = self._first_queries[[first, middle, end]]
        left, right = (
            distances[each, start:stop].min(axis=0)
            for each in (slice(first, middle), slice(middle, end))
        )
        sides = np.split((left < right) + (left == right) / 2, [cut - start])
        return float(sides[0].mean() - sides[1].mean()) if start < cut < stop else 0.0

    def separation(self, first: int, middle: int, end: int) -> float:
        """Return the informedness between two runs of blocks, times the root of their size.

        By chance it has a deviation of about a half. What the inputs alone tell does not count.
        """
        found = np.mean([self._informedness(each, first, middle, end) for each in self._views])
        if self._of_inputs is not None:
            found -= max(self._informedness(self._of_inputs, first, middle, end), 0.0)
        left, right = np.diff(self._blocks[[first, middle, end]]) / self._blocks[-1]
        return float(found * np.sqrt(self._n_independent * left * right / (left + right)))
