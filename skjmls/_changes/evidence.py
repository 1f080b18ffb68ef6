"""Choose the changes in one piece of a recording.

There are two candidate partitions for each number of changes: the cheapest by the cost of the
``windows``, and the cheapest by that together with the cost of their nearest ``neighbours``.

Real regimes are not Gaussian, so a likelihood always gains by a further change, and no fixed
penalty suits two recordings. Each change is judged instead by two measures that have no unit::

    evidence = separation + weight * log(gain / sqrt(spurious gain * largest gain)) - threshold

The first is that of the neighbours. The second places the change's gain between that of a change
which is surely spurious and that of the strongest. The partition with the most evidence wins.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from skjmls._core.types import Ints

from .neighbours import Neighbours
from .partitions import LEAST_GAIN, Partitions, cheapest_partitions, cost_table
from .recording import Recording
from .windows import WindowCost, Windows

# The threshold is about three deviations of the separation by chance. The weights, of the gain in
# the evidence and of the neighbours in a candidate's cost, did best on public benchmarks; a third
# more or less of either changes little.
_THRESHOLD, _GAIN_WEIGHT, _NEIGHBOUR_WEIGHT = 1.6, 0.8, 2.0
# A piece is cut into this many blocks, and into up to the second number of segments. It is taken to
# have at most the third number of changes, so that the later ones show what a spurious one gains.
BLOCKS, _MOST_SEGMENTS, MOST_CHANGES = 80, 30, 12
# A cut anywhere gains up to this many times the logarithm of the rows. Below that the neighbours do
# not count, since in a clean cycle they follow the slow drift of the sampled phase.
_BY_CHANCE = 2.0
# In fewer rows, no separation could reach the threshold.
_FEWEST_ROWS = 24


class Choice(NamedTuple):
    """The rows of a piece's changes, and their evidence together."""

    changes: Ints
    evidence: float


def _usual_gain(partitions: Partitions) -> float:
    costs = partitions.costs
    real = min(MOST_CHANGES, (len(costs) - 1) // 2)
    spurious = max((costs[real] - costs[-1]) / (len(costs) - 1 - real), LEAST_GAIN)
    return float(np.sqrt(spurious * partitions.largest_gain))


def choose_changes(piece: Recording, n_lags: int, min_rows: int, n_changes: int | None) -> Choice:
    """Find the changes; ``n_changes`` sets their number, as far as the blocks allow."""
    if len(piece) < max(_FEWEST_ROWS, 4 * n_lags, 2 * min_rows):
        return Choice(np.empty(0, np.int64), 0.0)
    windows, n_blocks = Windows(piece, n_lags), min(BLOCKS, len(piece) // 2)
    blocks = np.linspace(0, len(piece), n_blocks + 1).round().astype(np.int64)
    # One block alone may differ from both its neighbours only because a change lies within it.
    min_rows = max(min_rows, 2 * (len(piece) // n_blocks))
    cheapest = partial(
        cheapest_partitions, blocks=blocks, most=_MOST_SEGMENTS - 1, min_rows=min_rows
    )
    table, neighbours = cost_table(WindowCost(windows), blocks), Neighbours(windows, blocks)
    partitions = by_windows = cheapest(table)
    if len(partitions.edges) == 1:
        return Choice(blocks[:0], 0.0)
    if not piece.n_inputs:  # whose own changes the neighbours would follow
        links = neighbours.cost_table()
        weight = _NEIGHBOUR_WEIGHT * by_windows.largest_gain / cheapest(links).largest_gain
        partitions = cheapest(table + weight * links)
    if n_changes is not None:
        return Choice(blocks[partitions.edges[: n_changes + 1][-1][1:-1]], 0.0)
    usual = _usual_gain(by_windows)

    @cache
    def evidence(first: int, middle: int, end: int) -> float:
        gain = max(table[first, end] - table[first, middle] - table[middle, end], LEAST_GAIN)
        is_beyond_chance = gain > _BY_CHANCE * np.log(len(piece))
        separation = neighbours.separation(first, middle, end) if is_beyond_chance else 0.0
        return separation + _GAIN_WEIGHT * np.log(gain / usual) - _THRESHOLD

    candidates = [
        edges for each in (partitions, by_windows) for edges in each.edges[: 3 * MOST_CHANGES // 2]
    ]
    totals = [sum(map(evidence, edges, edges[1:], edges[2:])) for edges in candidates]
    return Choice(blocks[candidates[np.argmax(totals)][1:-1]], max(totals))
