"""The integral over a row's noise scale: which nodes to visit, and their weights."""

import math

from skjmls._core.algebra.exponentials import exponentiate, logarithms
from skjmls._core.algebra.small_matrices import dot
from skjmls._core.compiling.jit import inline
from skjmls._core.compiling.packs import load, splat, store, total
from skjmls._core.compiling.padding import LANES
from skjmls._core.compiling.scalars import exp, log
from skjmls._core.table.student_rows import (
    NEGLIGIBLE,
    Lattice,
    Tails,
    first_node,
)

from .work import (
    CUT,
    ERROR,
    FIRST,
    HIGH,
    LEFTOVER,
    LOW,
    MEAN_INVERSE,
    MEAN_REST,
    MEAN_SCALE,
    MOST_NODES,
    N_NODES,
    NODE_LOG_SCALE,
    NODE_SCALE,
    NODE_WEIGHT,
    OFFSETS,
    RANK,
    RATIOS,
    SHARE,
    Work,
)

# The variants of a mode: the usual one, the last row as a glitch, and an unchecked row as one.
NEAR, FAR, DOUBTED = range(3)

# A row is split if its squared innovations exceed their number by this much, and then the near
# variant has the scales up to the second number.
_SURPRISE, _BELIEVED = 100.0, 10.0

# It is also split if the prediction has this many times the variance of a row's own noise. The
# doubted variant then has the scales from a tenth of that ratio on.
UNCHECKED = 1e3


@inline
def plan_nodes(
    work: Work, lattice: Lattice, n_seen: int, may_be_unchecked: bool, source: int
) -> None:
    """Decide which variants a step from the variant ``source`` reaches, and with which nodes."""
    size, narrowest = work.numbers[LEFTOVER], 1.0
    for i in range(work.counts[RANK]):
        share, size = work.innovations[SHARE, i], size + work.innovations[ERROR, i] ** 2
        narrowest = min(narrowest, share) if share > 1e-24 else narrowest
    work.counts[LOW], work.counts[HIGH], work.counts[FIRST] = NEAR, NEAR, lattice.first
    is_unchecked = may_be_unchecked and narrowest * UNCHECKED < 1.0
    if not (is_unchecked or size > n_seen + _SURPRISE):
        return
    work.counts[LOW] = DOUBTED if is_unchecked and source == DOUBTED else NEAR
    work.counts[HIGH] = DOUBTED if is_unchecked else FAR
    work.counts[CUT] = int(log(0.1 / narrowest if is_unchecked else _BELIEVED) / lattice.step)
    degrees, noise = lattice.df + n_seen, lattice.df + work.numbers[LEFTOVER]
    least = lattice.df / degrees  # no peak lies below one step of EM from this scale
    for i in range(work.counts[RANK]):
        share = work.innovations[SHARE, i]
        noise += share * (work.innovations[ERROR, i] * least / (1.0 + (least - 1.0) * share)) ** 2
    work.counts[FIRST] = first_node(noise / degrees, degrees, lattice.step)


@inline
def _weigh_nodes(work: Work, at: int, df: float, n_pure: int) -> float:
    """Write the log densities of a pack of nodes; return the most that any later one can have."""
    nodes, rank, scale = work.nodes, work.counts[RANK], load(work.nodes, NODE_SCALE, at)
    precision, determinant = splat(1.0) / scale, splat(1.0)
    size = splat(work.numbers[LEFTOVER]) * precision
    peak = splat(df + n_pure) * load(nodes, NODE_LOG_SCALE, at) + splat(df) * precision
    may_overflow = rank * nodes[NODE_LOG_SCALE, at + LANES - 1] > 600.0
    for i in range(rank):
        share = work.innovations[SHARE, i]
        variance = splat(1.0 - share) + splat(share) * scale
        store(work.inverse, i, at, splat(1.0) / variance)
        size += splat(work.innovations[ERROR, i] ** 2) * load(work.inverse, i, at)
        determinant = variance if may_overflow else determinant * variance
        if may_overflow or i == rank - 1:
            peak += logarithms(determinant)
    store(nodes, NODE_WEIGHT, at, splat(-0.5) * peak)
    bound = nodes[NODE_WEIGHT, at + LANES - 1]
    store(nodes, NODE_WEIGHT, at, splat(-0.5) * (peak + size))
    return bound


@inline
def integrate(work: Work, tails: Tails, n_seen: int, first: int, last: int) -> float:
    """Weigh the nodes from ``first`` up to ``last`` that matter; return the log of their sum."""
    nodes, df, step = work.nodes, tails.lattice.df, tails.lattice.step
    top, worst, at = -math.inf, math.inf, 0
    scale = tails.lattice.first_scale if first == tails.lattice.first else exp(first * step)
    while at < MOST_NODES:
        store(nodes, NODE_SCALE, at, splat(scale) * load(nodes, RATIOS, 0))
        store(nodes, NODE_LOG_SCALE, at, splat(first * step) + load(nodes, OFFSETS, 0))
        bound, best = _weigh_nodes(work, at, df, n_seen - work.counts[RANK]), -math.inf
        for lane in range(last + 1 - first, LANES):
            nodes[NODE_WEIGHT, at + lane] = -math.inf
        for lane in range(LANES):
            best = max(best, nodes[NODE_WEIGHT, at + lane])
            worst = min(worst, nodes[NODE_WEIGHT, at + lane])
        if at and best > top + 2.0 * NEGLIGIBLE:  # start again from this pack
            top, at = -math.inf, 0
            continue
        top, highest = max(top, best), scale * nodes[RATIOS, LANES - 1]
        at += LANES if best >= top - 2.0 * NEGLIGIBLE else 0
        first, scale = first + LANES, highest * nodes[RATIOS, 1]
        if first > last or not 0.0 < scale < 1e300 or (highest > 1.0 and bound < top - NEGLIGIBLE):
            break
    for c in range(0, at, LANES):
        store(nodes, NODE_WEIGHT, c, load(nodes, NODE_WEIGHT, c) - splat(top))
    for i in range(at if worst < top - 600.0 else 0):
        nodes[NODE_WEIGHT, i] = max(nodes[NODE_WEIGHT, i], -600.0)
    exponentiate(nodes, NODE_WEIGHT, at)
    mass = splat(0.0)
    for c in range(0, at, LANES):
        mass += load(nodes, NODE_WEIGHT, c)
    unit = splat(1.0 / total(mass))
    for c in range(0, at, LANES):
        store(nodes, NODE_WEIGHT, c, unit * load(nodes, NODE_WEIGHT, c))
    work.counts[N_NODES] = at
    return tails.lattice.log_weight + top + log(total(mass))


@inline
def one_node(work: Work, scale: float, n_seen: int) -> float:
    """Put all the weight on one scale; return the log density there, less its normaliser."""
    nodes, work.counts[N_NODES] = work.nodes, LANES
    store(nodes, NODE_SCALE, 0, splat(scale))
    store(nodes, NODE_LOG_SCALE, 0, splat(log(scale)))
    _weigh_nodes(work, 0, 0.0, n_seen - work.counts[RANK])
    log_density = nodes[NODE_WEIGHT, 0]
    store(nodes, NODE_WEIGHT, 0, splat(1.0 / LANES))
    return log_density


@inline
def average(work: Work) -> None:
    """Take the means and covariances over the nodes."""
    nodes, found, inverse, count = work.nodes, work.innovations, work.inverse, work.counts[N_NODES]
    work.numbers[MEAN_SCALE] = dot(nodes, NODE_WEIGHT, nodes, NODE_SCALE, count)
    for i in range(work.counts[RANK]):
        rest = splat(0.0)
        for c in range(0, count, LANES):
            excess = load(nodes, NODE_SCALE, c) - splat(1.0)
            rest += load(nodes, NODE_WEIGHT, c) * excess * load(inverse, i, c)
        found[MEAN_REST, i] = found[SHARE, i] * total(rest)
        found[MEAN_INVERSE, i] = dot(nodes, NODE_WEIGHT, inverse, i, count)
        for j in range(i + 1):
            pack = splat(0.0)
            for c in range(0, count, LANES):
                own = splat(found[ERROR, i]) * (load(inverse, i, c) - splat(found[MEAN_INVERSE, i]))
                other = load(inverse, j, c) - splat(found[MEAN_INVERSE, j])
                pack += load(nodes, NODE_WEIGHT, c) * own * (splat(found[ERROR, j]) * other)
            work.spread[i, j] = work.spread[j, i] = total(pack)
