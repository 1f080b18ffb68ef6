"""Choose the number of changes in one piece of a recording.

Real regimes are not Gaussian, so a likelihood always gains by a further change, and no fixed
penalty suits two recordings. Each change is judged instead by two measures that have no unit::

    evidence = separation + log(gain / sqrt(spurious gain * largest gain)) - THRESHOLD

The first is that of ``neighbours``. The second places the change's gain between that of a change
which is surely spurious and that of the strongest. The partition with the most evidence wins.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from skjmls._core.types import Ints

from .neighbours import Neighbours
from .partitions import Partitions, cheapest_partitions
from .recording import Recording
from .windows import WindowCost, Windows

# About three deviations of the separation by chance.
_THRESHOLD = 1.5
# A piece is cut into this many blocks, and into up to the second number of segments. It is taken to
# have at most the third number of changes, so that the later ones show what a spurious one gains.
BLOCKS, _MOST_SEGMENTS, MOST_CHANGES = 80, 30, 12
# In fewer rows, no separation could reach the threshold.
_FEWEST_ROWS = 24


class Choice(NamedTuple):
    """The rows of a piece's changes, and their evidence together."""

    changes: Ints
    evidence: float


def _usual_gain(partitions: Partitions) -> float:
    costs = partitions.costs
    real = min(MOST_CHANGES, (len(costs) - 1) // 2)
    spurious = (costs[real] - costs[-1]) / (len(costs) - 1 - real)
    largest = ((costs[0] - costs[1:]) / np.arange(1, len(costs))).max()
    return float(np.sqrt(max(spurious, 0.01) * max(largest, 0.01)))


def choose_changes(piece: Recording, n_lags: int, min_rows: int, n_changes: int | None) -> Choice:
    """Find the changes; ``n_changes`` sets their number, as far as the blocks allow."""
    if len(piece) < max(_FEWEST_ROWS, 2 * n_lags + 2):
        return Choice(np.empty(0, np.int64), 0.0)
    windows, n_blocks = Windows(piece, n_lags), min(BLOCKS, len(piece) // 2)
    blocks = np.linspace(0, len(piece), n_blocks + 1).round().astype(np.int64)
    # One block alone may differ from both its neighbours only because a change lies within it.
    min_rows = max(min_rows, 2 * (len(piece) // n_blocks))
    partitions = cheapest_partitions(WindowCost(windows), blocks, _MOST_SEGMENTS - 1, min_rows)
    if n_changes is not None or len(partitions.edges) == 1:
        return Choice(blocks[partitions.edges[: (n_changes or 0) + 1][-1][1:-1]], 0.0)
    neighbours, usual = Neighbours(windows, blocks), _usual_gain(partitions)

    @cache
    def evidence(first: int, middle: int, end: int) -> float:
        gain = max(partitions.gain(first, middle, end), 1e-9)
        return neighbours.separation(first, middle, end) + np.log(gain / usual) - _THRESHOLD

    candidates = partitions.edges[: 3 * MOST_CHANGES // 2]
    totals = [sum(map(evidence, edges, edges[1:], edges[2:])) for edges in candidates]
    return Choice(blocks[candidates[np.argmax(totals)][1:-1]], max(totals))
