"""Beam search for the best mode path, with merging.

Two paths whose last few modes agree have nearly the same belief, so the worse one can
hardly catch up. Dropping it keeps the beam from filling with near copies. With no state,
paths have the very same belief once no missing cell is a lag, so there only the last mode counts.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from skjmls._core.compiling.jit import helper, inline, kernel
from skjmls._core.filters.handover import hand_on_particles
from skjmls._core.filters.particle_set import Swarm, adopt, extend, make_swarm
from skjmls._core.recursions.kalman import Gains, row_gains
from skjmls._core.recursions.student.work import Student, make_student
from skjmls._core.table.piecewise import PartTable, Tables
from skjmls._core.table.rows import Rows, dimensions
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints, Mask

# The search returns to Python after about this many Kalman steps, so that Ctrl-C is heard.
_STRETCH = 500_000


class _Beam(NamedTuple):
    children: Ints  # (T, width) the child that became each particle
    leader: Ints  # (T,) the best particle
    code: Ints  # (width,) each particle's recent modes, as bit fields
    child_code: Ints
    buckets: Ints  # a hash table of children by code
    heap: Ints  # (width,) the children kept so far, worst first
    forgets: Mask  # (T,) whether later rows depend on nothing before this row's mode
    n_variants: int  # the table's modes for each of the model's
    bits: int  # of a mode in a code
    recent: int  # the bits of a code that count


class _Search:
    """The beam on one part's table."""

    def __init__(self, part: PartTable, forgets: Mask, width: int, bits: int, memory: int) -> None:
        self.rows, (n_rows, self.n_modes, n) = part.rows, dimensions(part.rows)
        width = width if n else min(width, self.n_modes)
        sizes = {
            "children": (n_rows, width),
            "leader": n_rows,
            "code": width,
            "child_code": width * self.n_modes,
            "buckets": 2 ** (2 * width * self.n_modes).bit_length(),
            "heap": width,
        }
        self.swarm = make_swarm(part.rows, width)
        self.stretch = 1 + _STRETCH // (width * self.n_modes)
        arrays = {name: np.zeros(size, np.int64) for name, size in sizes.items()}
        recent = (1 << min(memory, 62 // bits) * bits) - 1
        self.beam = _Beam(
            **arrays, forgets=forgets, n_variants=part.n_variants, bits=bits, recent=recent
        )
        held = (self.beam, self.swarm, row_gains(part.rows), part.rows)
        student = make_student(part.tails)
        self.advance = (
            partial(_student_advance, student, *held)
            if student
            else partial(_gaussian_advance, *held)
        )

    def take_over(self, other: "_Search", n_own_modes: int) -> None:
        hand_on_particles(self.swarm, other.swarm, other.n_modes, self.n_modes, n_own_modes)
        alive = self.swarm.alive[0]
        self.beam.code[:alive] = other.beam.code[:alive]


def beam_search(
    tables: Tables, series: Series, width: int, memory: int, tick: Callable[[], None]
) -> Ints:
    """Return the best path found, in each part's modes; paths merge if their last modes agree."""
    system, cut, last = tables.parts[0].system, tables.cut, None
    forgets = np.append(~series.misses_a_lag[1:], True) & (system.n_states == 0)
    bits = max(max(dimensions(part.rows).n_modes - 1 for part in tables.parts).bit_length(), 1)
    searches = [
        _Search(table, forgets[part.source], width, bits, memory)
        for part, table in zip(cut.parts, tables.parts, strict=True)
    ]
    for number, first, stop in cut.pieces:
        search = searches[number]
        if last is not None:
            search.take_over(last, system.n_modes)
        for start in range(first, stop, search.stretch):
            search.advance(start, min(start + search.stretch, stop))
            tick()
        last = search
    paths, particle = [np.zeros(len(each.rows.age), np.int64) for each in searches], -1
    for number, start, stop in reversed(cut.pieces):
        beam, rows = searches[number].beam, searches[number].rows
        n_modes = dimensions(rows).n_modes
        particle = _trace_back(paths[number], beam, rows.age, n_modes, start, stop, particle)
    return cut.gather(paths)


@helper
def _merge(beam: _Beam, weights: Floats, count: int, n_modes: int, forgets: bool) -> None:
    """Among children with the same recent modes, rule out all but the best."""
    mask = len(beam.buckets) - 1
    while mask > 4 * count:
        mask >>= 1
    for i in range(mask + 1):
        beam.buckets[i] = -1
    for i in range(count // n_modes):
        for k in range(n_modes):
            code = (beam.code[i] << beam.bits | k) & beam.recent
            beam.child_code[i * n_modes + k] = k // beam.n_variants if forgets else code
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


@inline
def _advance(
    student: Student | None,
    beam: _Beam,
    swarm: Swarm,
    gains: Gains,
    rows: Rows,
    start: int,
    stop: int,
) -> None:
    n_modes, weights = rows.const.shape[1], swarm.child_log_weight
    for t in range(start, stop):
        count = extend(swarm, gains, rows, t, student)
        _merge(beam, weights, count, n_modes, beam.forgets[t])
        for i in range(_select(beam.heap, swarm.child_weight, weights, count, n_modes)):
            child = beam.children[t, i] = beam.heap[i]
            adopt(swarm, t, i, child, n_modes)
            beam.code[i] = 0 if beam.forgets[t] else beam.child_code[child]
            if weights[child] > swarm.log_weight[0, beam.leader[t]]:
                beam.leader[t] = i


@kernel
def _gaussian_advance(
    beam: _Beam, swarm: Swarm, gains: Gains, rows: Rows, start: int, stop: int
) -> None:
    _advance(None, beam, swarm, gains, rows, start, stop)


@kernel
def _student_advance(
    student: Student, beam: _Beam, swarm: Swarm, gains: Gains, rows: Rows, start: int, stop: int
) -> None:
    _advance(student, beam, swarm, gains, rows, start, stop)


@kernel
def _trace_back(
    path: Ints, beam: _Beam, age: Ints, n_modes: int, start: int, stop: int, particle: int
) -> int:
    """Follow a particle back through some rows; -1 stands for the best at a sequence's end."""
    for t in range(stop - 1, start - 1, -1):
        particle = beam.leader[t] if particle < 0 else particle
        particle, path[t] = divmod(beam.children[t, particle], n_modes)
        particle = particle if age[t] else -1
    return particle
