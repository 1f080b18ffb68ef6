"""The cheapest partition into each number of segments, by dynamic programming over blocks of rows.

See Auger and Lawrence, *Algorithms for the optimal identification of segment neighborhoods*.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.types import Floats, Ints
from skjmls._segmentation.costs import SegmentCost, Sums

# A gain counts as at least this, so that it has a logarithm.
LEAST_GAIN = 0.01


class Partitions(NamedTuple):
    """By the number of changes: the least cost, and the blocks at which segments begin or end."""

    costs: Floats
    edges: list[list[int]]

    @property
    def largest_gain(self) -> float:
        """The most that a change saves, on average over those of any one partition."""
        gains = (self.costs[0] - self.costs[1:]) / np.arange(1, len(self.costs))
        return float(gains.max(initial=LEAST_GAIN))


def cost_table(cost: SegmentCost, blocks: Ints) -> Floats:
    """Return the cost of the rows from each of ``blocks`` up to each later one."""
    each = cost.stretches(blocks)
    so_far = Sums.joined([each[:1] - each[:1], each]).running()
    table = np.full((len(blocks), len(blocks)), np.inf)
    for first in range(len(each)):
        table[first, first + 1 :] = cost(so_far[first + 1 :] - so_far[first])
    return table


def cheapest_partitions(table: Floats, blocks: Ints, most: int, min_rows: int) -> Partitions:
    """Find those of up to ``most`` changes."""
    n_blocks = len(blocks) - 1
    allowed = np.where(blocks - blocks[:, None] >= min_rows, table, np.inf)
    best, parents, costs, edges = allowed[0], list[Ints](), [table[0, -1]], [[0, n_blocks]]
    for _ in range(most):
        totals = best[:, None] + allowed
        best, found = totals.min(axis=0), [n_blocks]
        if best[-1] == np.inf:
            break
        parents.append(totals.argmin(axis=0))
        for parent in reversed(parents):
            found.append(int(parent[found[-1]]))
        costs.append(best[-1])
        edges.append([0, *reversed(found)])
    return Partitions(np.array(costs), edges)
