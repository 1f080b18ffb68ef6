"""Group stretches of rows by merging, each time, the two groups that save the most cost."""

from itertools import combinations

import numpy as np

from skjmls._core.types import Floats, Ints

from .costs import SegmentCost, Sums

# Merging compares all pairs, so it takes this many stretches at a time for each group wanted.
_BLOCK_PER_GROUP, _LEAST_BLOCK = 8, 48
# A block is thinned out by this factor, which leaves it two groups for each that is wanted.
_THINNING = _BLOCK_PER_GROUP // 2
# A sequence's first window joins the next if it is this many times too short to be judged.
_STUB = 3
# The pairs are scored in batches that hold about half this many numbers.
_BATCH = 2**15


def merger_gains(cost: SegmentCost, groups: Sums) -> tuple[Ints, Floats]:
    """Return a row for each two groups, and the cost that their merger would save."""
    pairs, alone = np.array(list(combinations(range(len(groups)), 2))), cost(groups)
    first, second = pairs.T
    return pairs, alone[first] + alone[second] - cost(groups[first] + groups[second])


def _merge_block(cost: SegmentCost, sums: Sums, borders: Floats, n_groups: int) -> Ints:
    """``borders`` counts the places where each two stretches touch."""
    size, sums, borders = len(sums), sums[np.arange(len(sums))], borders.copy()
    alone, group, gains = cost(sums), np.arange(size), np.full((size, size), -np.inf)

    def compare(i: int | Ints, others: Ints) -> None:
        gain = alone[others] + alone[i] - cost(sums[others] + sums[i])
        gains[i, others] = gains[others, i] = gain + cost.penalty * borders[i, others]

    pairs = np.array(np.tril_indices(size, -1))
    for first, second in np.array_split(pairs, 1 + min(size * sums.gram.size // _BATCH, size), 1):
        compare(first, second)
    for _ in range(size - n_groups):
        kept, gone = divmod(int(gains.argmax()), size)
        alone[kept] += alone[gone] - gains[kept, gone] + cost.penalty * borders[kept, gone]
        sums[kept] += sums[gone]
        borders[kept] += borders[gone]
        borders[:, kept], group[group == gone] = borders[kept], kept
        gains[gone] = gains[:, gone] = -np.inf
        compare(kept, np.flatnonzero(gains[kept] > -np.inf))
    return np.unique(group, return_inverse=True)[1]


def merge_into(cost: SegmentCost, sums: Sums, touching: Ints, n_groups: int) -> Ints:
    """Return each stretch's group; ``touching`` has a row for each two stretches that touch.

    Many stretches are first thinned out block by block, so the work grows in step with them.
    """
    block = max(_LEAST_BLOCK, _BLOCK_PER_GROUP * n_groups)
    n_blocks = -(-len(sums) // block)
    groups, merged = np.empty(len(sums), np.int64), list[Sums]()
    for members in np.array_split(np.arange(len(sums)), n_blocks):
        inside = touching[np.isin(touching, members).all(axis=1)] - members[0]
        borders = np.zeros((len(members), len(members)))
        np.add.at(borders, tuple(inside.T), 1.0)
        wanted = n_groups if n_blocks == 1 else block // _THINNING
        own = _merge_block(cost, sums[members], borders + borders.T, wanted)
        groups[members] = own + sum(map(len, merged))
        merged.append(sums[members].grouped(own, own.max() + 1))
    if n_blocks == 1:
        return groups
    return merge_into(cost, Sums.joined(merged), groups[touching], n_groups)[groups]


def from_windows(cost: SegmentCost, n_modes: int, length: int, rng: np.random.Generator) -> Ints:
    """Cut the rows into windows at a random phase, and merge those into a mode path."""
    age = cost.age
    begins = (age == 0) | ((age % length == rng.integers(length)) & (age > length // _STUB))
    firsts = np.flatnonzero(begins)
    later = np.flatnonzero(age[firsts] > 0)
    sums = cost.stretches(np.append(firsts, len(age)))
    touching = np.column_stack([later - 1, later])
    return merge_into(cost, sums, touching, n_modes)[np.cumsum(begins) - 1]
