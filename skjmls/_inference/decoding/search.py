"""Run MAP searches and keep the best path seen for each sequence."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.moments.estimates import require_finite
from skjmls._inference.parallel.workers import Workers, blocks, generator
from skjmls._model.varying import Model

from .map_targets import TARGETS, Step

# An ascent that is still rising after this many steps is reported as unconverged.
_MAX_ASCENT = 5000
# One that crawls hands over to the polish after this many.
_BEFORE_POLISH = 100
# For each beam search, how many recent modes must agree for two paths to merge.
_MEMORIES = {"auto": (20, 31), "beam": (20,)}


@dataclass(frozen=True)
class Plan:
    """The parameters of ``JMLSMapEstimator``, with the schedule worked out."""

    target: str
    method: str
    temperatures: Floats
    n_init: int
    beam_width: int
    polish: bool
    seed: int

    @property
    def n_runs(self) -> int:
        """Number of independent runs; a beam search has no randomness to repeat."""
        return 1 if self.method in _MEMORIES else self.n_init


class Decoded(NamedTuple):
    """The best point found, in the table's modes and states, with each row's term."""

    modes: Ints
    states: Floats
    terms: Floats
    trace: Floats
    converged: bool
    shared: Any = 0.0  # what a single run's terms leave out, by row


class _Best:
    """The best point so far, sequence by sequence."""

    def __init__(self, series: Series, point: Any, terms: Floats) -> None:
        self.series, self.point, self.terms = series, point.copy(), terms.copy()

    def offer(self, point: Any, terms: Floats) -> Any:
        """Take the sequences that are no worse, and return their rows."""
        gains = np.add.reduceat(terms - self.terms, self.series.starts)
        better = np.repeat(gains >= 0, self.series.lengths)
        self.point[better], self.terms[better] = point[better], terms[better]
        return better


def _run(
    model: Model, series: Series, plan: Plan, run: int, block: int, workers: Workers
) -> Decoded:
    target = TARGETS[plan.target](model._system(series.u), series, workers.tick)
    rng, memories = generator(plan.seed, run, block), _MEMORIES.get(plan.method)
    points = target.searched(plan.beam_width, memories) if memories else [target.start(rng)]
    best = _Best(series, points[0], target.terms(points[0]))
    trace = [best.terms.sum()]
    require_finite(best.terms)

    def follow(steps: Iterator[Step], limit: int = _MAX_ASCENT) -> bool:
        """Record up to ``limit`` steps, and say whether that was all of them."""
        for point, terms in islice(steps, limit):
            best.offer(point, terms)
            trace.append(terms.sum())
            workers.tick()
        return next(steps, None) is None

    def annealing(point: Any) -> Iterator[Step]:
        for temperature in plan.temperatures:
            point, terms = getattr(target, plan.method)(point, temperature, rng)
            yield point, terms

    converged = True
    if plan.method in ("anneal", "metropolis"):
        follow(annealing(points[0]), len(plan.temperatures))
    if plan.method == "ascent":
        converged = follow(target.ascend(points[0]), _BEFORE_POLISH if plan.polish else _MAX_ASCENT)
    if plan.polish:
        converged = follow(target.polish(best.point.copy()))
    for point in points[1:]:
        best.offer(point, target.terms(point))
        for step in islice(target.polish(point), _MAX_ASCENT if plan.polish else 0):
            best.offer(*step)
    if plan.polish or plan.method == "ascent":
        converged = converged and target.is_peak(best.point)
    return Decoded(*target.read(best.point), best.terms, np.array(trace), converged, target.shared)


def _best_run(series: Series, runs: list[Decoded]) -> Decoded:
    """Take each sequence from its best run, and the trace from the best run overall."""
    leader = max(runs, key=lambda run: run.terms.sum())
    best, states = _Best(series, leader.modes, leader.terms), leader.states.copy()
    converged = np.full(len(series), leader.converged)
    for run in runs:
        better = best.offer(run.modes, run.terms)
        states[better], converged[better] = run.states[better], run.converged
    trace = np.append(leader.trace, best.terms.sum())
    terms, trace = best.terms + leader.shared, trace + leader.shared.sum()
    return Decoded(best.point, states, terms, trace, bool(converged.all()))


def decode(model: Model, series: Series, plan: Plan, workers: Workers) -> Decoded:
    """Search; each run on each block of sequences is one task."""
    parts, runs = [series.take(rows) for rows in blocks(series)], range(plan.n_runs)
    tasks = [(model, part, plan, run, b, workers) for b, part in enumerate(parts) for run in runs]
    steps = len(plan.temperatures) if plan.method in ("anneal", "metropolis") else 0
    results = workers.map(_run, tasks, steps)
    found = [_best_run(part, list(islice(results, len(runs)))) for part in parts]
    length = max(len(each.trace) for each in found)
    traces = [np.pad(each.trace, (0, length - len(each.trace)), "edge") for each in found]
    modes, states, terms = (
        np.concatenate([getattr(each, name) for each in found])
        for name in ("modes", "states", "terms")
    )
    return Decoded(
        modes, states, terms, np.sum(traces, axis=0), all(each.converged for each in found)
    )
