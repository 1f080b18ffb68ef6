"""Reassign, split and merge whole segments of a mode path.

EM cannot: a mode has learned its own segments so well that it keeps them, row by row. The cost
judges a segment by the mode's *other* rows.
"""

import numpy as np

from skjmls._core.types import Floats, Ints

from .costs import SegmentCost
from .merging import merge_into, merger_gains

# Only this many of the longest stays move, for each mode; and the places tried for a cut.
_MOVABLE, _CUTS = 16, 16
# A move can make another worth while, so the segments are gone through up to this many times.
_SWEEPS = 4


def _change_point(cost: SegmentCost, first: int, end: int) -> list[int]:
    """Return the row at which a stay is best cut in two, if that is better than no cut."""
    if end - first < _CUTS:
        return []
    edges = first + np.arange(_CUTS + 1) * (end - first) // _CUTS
    so_far = cost.stretches(edges).running()
    up_to = cost(so_far)
    gains = up_to[-1] - up_to[:-1] - cost(so_far[-1] - so_far[:-1])
    return [int(edges[1 + gains.argmax()])] if gains.max() > cost.penalty else []


class _Grouping:
    """A path's longest stays as movable segments, with each mode's sums kept up to date."""

    def __init__(self, cost: SegmentCost, path: Ints, n_modes: int) -> None:
        self.cost, self.n_modes = cost, n_modes
        firsts = np.flatnonzero((cost.age == 0) | (np.diff(path, prepend=-1) != 0))
        ends = np.append(firsts[1:], len(path))
        self.spans: list[tuple[int, int]] = []
        for stay in np.sort(np.argsort(firsts - ends, kind="stable")[: _MOVABLE * n_modes]):
            cut = _change_point(cost, firsts[stay], ends[stay])
            self.spans += zip([firsts[stay], *cut], [*cut, ends[stay]], strict=True)
        self.path, self.modes = path.copy(), cost.modes(path, n_modes)
        self.segments = cost.sums([slice(*span) for span in self.spans])
        self._firsts, self._ends = np.array(self.spans).T
        self._halves: dict[bytes, Ints] = {}  # by the segments, since most modes keep theirs

    def _move(self, segment: int, mode: int) -> None:
        rows = slice(*self.spans[segment])
        self.modes[self.path[rows.start]] -= self.segments[segment]
        self.modes[mode] += self.segments[segment]
        self.path[rows] = mode

    def _gains(self, segments: Ints) -> Floats:
        """Return what each of these would gain in each mode, over staying in its own."""
        firsts, ends, age = self._firsts[segments], self._ends[segments], self.cost.age
        own = np.arange(len(segments)), self.path[firsts]
        sums, alone = self.segments[segments], self.cost(self.modes)
        changed = self.modes + sums[:, None]
        changed[own] = self.modes[self.path[firsts]] - sums
        gains = alone - self.cost(changed)
        gains[own] *= -1
        for borders, neighbours in ((firsts, firsts - 1), (ends % len(age), ends % len(age))):
            gains[own[0], self.path[neighbours]] += self.cost.penalty * (age[borders] > 0)
        return (gains - gains[own][:, None]) * (changed.size[own] > 0)[:, None]

    def reassign(self) -> bool:
        """Give each segment to the mode that best predicts it; say whether any moved."""
        every, before = np.arange(len(self.spans)), self.path.copy()
        for batch in np.array_split(every, self.n_modes):
            for segment in batch[self._gains(batch).max(axis=1, initial=0) > 0]:
                if (gains := self._gains(every[[segment]])).max() > 0:  # after the earlier moves
                    self._move(segment, int(gains.argmax()))
        return bool((self.path != before).any())

    def _split(self, mode: int) -> tuple[float, Ints]:
        """Return what a mode would gain by giving up some segments, and those."""
        members = np.flatnonzero(self.path[self._firsts] == mode)
        if len(members) < 2:
            return -np.inf, members
        if (halves := self._halves.get(key := members.tobytes())) is None:
            later = 1 + np.flatnonzero(self._firsts[members[1:]] == self._ends[members[:-1]])
            touching = np.column_stack([later - 1, later])
            halves = self._halves[key] = merge_into(self.cost, self.segments[members], touching, 2)
        whole, parts = self.modes[mode], self.segments[members].grouped(halves, 2)
        gains = self.cost(whole) - self.cost(parts) - self.cost(whole - parts)
        return float(gains.max()), members[halves == gains.argmax()]

    def merge_and_split(self) -> bool:
        """Merge two modes so that a third can split, if that gains; say whether it did."""
        if self.n_modes < 3:
            return False
        splits = [self._split(k) for k in range(self.n_modes)]
        merged, merges = merger_gains(self.cost, self.modes)
        kept, freed = merged.T
        gains, pairs = np.add.outer(merges, [gain for gain, _ in splits]), np.arange(len(kept))
        gains[pairs, kept] = gains[pairs, freed] = -np.inf
        if gains.max() <= 0:
            return False
        pair, divided = divmod(int(gains.argmax()), self.n_modes)
        self.path[self.path == freed[pair]] = kept[pair]
        self.modes = self.cost.modes(self.path, self.n_modes)
        for segment in splits[divided][1]:
            self._move(segment, freed[pair])
        return True


def regroup(cost: SegmentCost, path: Ints, n_modes: int) -> Ints:
    """Return the path once no move of its segments lowers the cost."""
    grouping = _Grouping(cost, path, n_modes)
    for _ in range(n_modes):
        for _ in range(_SWEEPS):
            if not grouping.reassign():
                break
        if not grouping.merge_and_split():
            break
    return grouping.path
