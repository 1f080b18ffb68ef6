"""Add or remove changes one at a time, so that each partition holds all those of a coarser one."""

import heapq
from collections.abc import Iterator

import numpy as np

from skjmls._core.types import Floats, Ints
from skjmls._segmentation.costs import SegmentCost

# The places that are tried for a cut in a segment.
_PLACES = 32


def gains(cost: SegmentCost, firsts: Ints) -> Floats:
    """Return what the change that opens each segment saves; at a sequence's start it is NaN."""
    sums = cost.stretches(np.append(firsts, len(cost.age)))
    alone = cost(sums)
    saved = np.append(np.nan, cost(sums[:-1] + sums[1:]) - alone[:-1] - alone[1:])
    return np.where(cost.age[firsts] > 0, saved, np.nan)


def _best_cut(
    cost: SegmentCost, first: int, end: int, min_rows: int
) -> list[tuple[float, int, int, int]]:
    """Return it as an entry of a heap, or nothing if the segment is too short."""
    if end - first < 2 * min_rows:
        return []
    places = np.unique(np.linspace(first + min_rows, end - min_rows, _PLACES).astype(np.int64))
    so_far = cost.stretches(np.concatenate([[first], places, [end]])).running()
    before, whole = so_far[:-1], so_far[-1:]
    added = cost(before) + cost(whole - before) - cost(whole)
    return [(float(added.min()), first, int(places[added.argmin()]), end)]


def splits(cost: SegmentCost, firsts: Ints, min_rows: int) -> Iterator[tuple[float, int]]:
    """Yield the gain and the row of each further change, by binary segmentation."""
    spans = zip(firsts.tolist(), [*firsts[1:].tolist(), len(cost.age)], strict=True)
    heap = sorted(cut for span in spans for cut in _best_cut(cost, *span, min_rows))
    while heap:
        added, first, row, end = heapq.heappop(heap)
        yield -added, row
        for cut in _best_cut(cost, first, row, min_rows) + _best_cut(cost, row, end, min_rows):
            heapq.heappush(heap, cut)


def merges(cost: SegmentCost, firsts: Ints) -> Iterator[tuple[float, int]]:
    """Yield the gain and the row of each change, as the weakest is removed in turn."""
    sums, saved = cost.stretches(np.append(firsts, len(cost.age))), gains(cost, firsts)
    left = list(range(len(firsts)))
    while not np.isnan(saved).all():
        gone = int(np.nanargmin(saved))
        yield float(saved[gone]), int(firsts[gone])
        place, saved[gone] = left.index(gone), np.nan
        del left[place]
        sums[left[place - 1]] += sums[gone]
        for i in range(max(place - 1, 1), min(place + 1, len(left))):
            if cost.age[firsts[left[i]]]:
                earlier, later = sums[left[i - 1 : i]], sums[left[i : i + 1]]
                saved[left[i]] = (cost(earlier + later) - cost(earlier) - cost(later)).item()
