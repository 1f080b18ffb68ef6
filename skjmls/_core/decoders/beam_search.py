"""Beam search for the best mode path, with merging.

Two paths whose last few modes agree have nearly the same belief, so the worse one can
hardly catch up. Dropping it keeps the beam from filling with near copies.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skjmls._core.compiling.jit import helper, inline, kernel
from skjmls._core.filters.particle_set import Swarm, adopt, extend, make_swarm
from skjmls._core.recursions.kalman import Gains, row_gains
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.types import Floats, Ints

# The search returns to Python after about this many Kalman steps, so that Ctrl-C is heard.
_STRETCH = 500_000


class _Beam(NamedTuple):
    children: Ints  # (T, width) the child that became each particle
    leader: Ints  # (T,) the best particle
    code: Ints  # (width,) each particle's recent modes, as bit fields
    child_code: Ints
    buckets: Ints  # a hash table of children by code
    heap: Ints  # (width,) the children kept so far, worst first


def beam_search(rows: Rows, width: int, memory: int, tick: Callable[[], None]) -> Ints:
    """Return the best path found; paths merge if their last ``memory`` modes agree."""
    (n_rows, n_modes, _), swarm = dimensions(rows), make_swarm(rows, width)
    sizes = {
        "children": (n_rows, width),
        "leader": n_rows,
        "code": width,
        "child_code": width * n_modes,
        "buckets": 2 ** (2 * width * n_modes).bit_length(),
        "heap": width,
    }
    beam = _Beam(**{name: np.zeros(size, np.int64) for name, size in sizes.items()})
    bits = (n_modes - 1).bit_length()
    recent = (1 << min(memory, 62 // bits) * bits) - 1
    gains, stretch = row_gains(rows), 1 + _STRETCH // (width * n_modes)
    for start in range(0, n_rows, stretch):
        _advance(beam, swarm, gains, rows, bits, recent, start, min(start + stretch, n_rows))
        tick()
    path = np.empty(n_rows, np.int64)
    _trace_back(path, beam.children, beam.leader, rows.age, n_modes)
    return path


@helper
def _merge(beam: _Beam, weights: Floats, count: int, n_modes: int, bits: int, recent: int) -> None:
    """Among children with the same recent modes, rule out all but the best."""
    mask = len(beam.buckets) - 1
    for i in range(len(beam.buckets)):
        beam.buckets[i] = -1
    for i in range(count // n_modes):
        for k in range(n_modes):
            beam.child_code[i * n_modes + k] = (beam.code[i] << bits | k) & recent
    for child in range(count):
        code = beam.child_code[child]
        at = (code * 0x2545F4914F6CDD1D >> 40) & mask
        while beam.buckets[at] >= 0 and beam.child_code[beam.buckets[at]] != code:
            at = (at + 1) & mask
        rival = beam.buckets[at]
        if rival >= 0 and weights[rival] >= weights[child]:
            weights[child] = -math.inf
        else:
            beam.buckets[at] = child
            if rival >= 0:
                weights[rival] = -math.inf


@inline
def _sift(heap: Ints, size: int, at: int, rank: Floats) -> None:
    while 2 * at + 1 < size:
        low = 2 * at + 1
        if low + 1 < size and rank[heap[low + 1]] < rank[heap[low]]:
            low += 1
        if rank[heap[at]] <= rank[heap[low]]:
            break
        heap[at], heap[low], at = heap[low], heap[at], low


@helper
def _select(heap: Ints, rank: Floats, weights: Floats, count: int, n_modes: int) -> int:
    """Put the best children in the heap, each mode's best before any other; return how many."""
    for k in range(n_modes):
        best = k
        for child in range(k, count, n_modes):
            rank[child] = weights[child]
            best = child if weights[child] > weights[best] else best
        if len(heap) > n_modes:
            rank[best] = math.inf
    size = 0
    for child in range(count):
        if not weights[child] > -math.inf:
            continue
        if size < len(heap):
            heap[size] = child
            size += 1
            for at in range(size // 2 if size == len(heap) else -1, -1, -1):
                _sift(heap, size, at, rank)
        elif rank[child] > rank[heap[0]]:
            heap[0] = child
            _sift(heap, size, 0, rank)
    return size


@kernel
def _advance(
    beam: _Beam,
    swarm: Swarm,
    gains: Gains,
    rows: Rows,
    bits: int,
    recent: int,
    start: int,
    stop: int,
) -> None:
    n_modes, weights = rows.const.shape[1], swarm.child_log_weight
    for t in range(start, stop):
        count = extend(swarm, gains, rows, t)
        _merge(beam, weights, count, n_modes, bits, recent)
        for i in range(_select(beam.heap, swarm.child_weight, weights, count, n_modes)):
            child = beam.children[t, i] = beam.heap[i]
            adopt(swarm, t, i, child, n_modes)
            beam.code[i] = beam.child_code[child]
            if weights[child] > swarm.log_weight[0, beam.leader[t]]:
                beam.leader[t] = i


@kernel
def _trace_back(path: Ints, children: Ints, leader: Ints, age: Ints, n_modes: int) -> None:
    i = 0
    for t in range(len(path) - 1, -1, -1):
        if t == len(path) - 1 or age[t + 1] == 0:
            i = leader[t]
        i, path[t] = divmod(children[t, i], n_modes)
