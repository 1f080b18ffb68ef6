"""The cheapest partition into each number of segments, by dynamic programming over blocks of rows.

See Auger and Lawrence, *Algorithms for the optimal identification of segment neighborhoods*.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.types import Floats, Ints
from skjmls._segmentation.costs import SegmentCost, Sums


class Partitions(NamedTuple):
    """By the number of changes: the least cost, and the blocks at which segments begin or end."""

    costs: Floats
    edges: list[list[int]]
    table: Floats  # the cost of the blocks from one edge up to another

    def gain(self, first: int, middle: int, end: int) -> float:
        """Return what a change saves between two edges."""
        return float(self.table[first, end] - self.table[first, middle] - self.table[middle, end])


def cheapest_partitions(cost: SegmentCost, blocks: Ints, most: int, min_rows: int) -> Partitions:
    """Find those of up to ``most`` changes; ``blocks`` has each one's first row, and the end."""
    n_blocks, each = len(blocks) - 1, cost.stretches(blocks)
    so_far = Sums.joined([each[:1] - each[:1], each]).running()
    table = np.full((n_blocks + 1, n_blocks + 1), np.inf)
    for first in range(n_blocks):
        table[first, first + 1 :] = cost(so_far[first + 1 :] - so_far[first])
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
    return Partitions(np.array(costs), edges, table)
