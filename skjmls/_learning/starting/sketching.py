"""Search a sketch of the problem, and pick what the restarts should work from."""

from typing import NamedTuple

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.types import Ints
from skjmls._inference.parallel.workers import generator
from skjmls._learning.climbing.problem import Problem
from skjmls._learning.random_streams import Stream
from skjmls._segmentation.evidence import Evidence, Sums
from skjmls._segmentation.find_hills import Hills, find_hills, glance, same_hill_margin
from skjmls._segmentation.merging import merge_into
from skjmls._segmentation.sketch import Sketch
from skjmls._segmentation.sketch_em import Hill

from .simplify import is_faithful, sketch_of

# The most hills that are handed on, and the share of the rows in which two of them must differ.
_HANDED_ON, _DISTINCT = 4, 0.02
# A spare mode has changed nothing that matters if it moves less than this share of the rows.
_ALIKE = 0.05
# A mode that stays with this probability is more than the rows after a switch.
_LASTING = 0.8
# Guesses for each mode beyond the first, if the first ones disagree; and the most of them.
_GUESSES_PER_MODE, _MOST_GUESSES = 20, 60


class Sketched(NamedTuple):
    """A model with no state starts from the ``hills``, and one with a state from the ``paths``."""

    sketch: Sketch
    hills: list[Hill]
    paths: dict[bool, Ints]  # found with a spare mode, and without
    is_faithful: bool = False  # so that no other restart is needed
    agreed: bool = False


def _disagreement(first: Ints, second: Ints) -> float:
    """Return the share of the rows in which two paths differ, however they number their modes."""
    overlap = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(overlap, (first, second), 1 / len(first))
    return 1 - min(overlap.max(axis=0).sum(), overlap.max(axis=1).sum())


def _worth_climbing(found: Hills, faithful: bool, enough_rows: bool) -> list[Hill]:
    """Return distinct hills, the most promising first.

    With few rows for each parameter the highest is mostly the one that overfits most, so of those
    from segments only the most trusted is kept.
    """
    found = found if enough_rows else found._replace(from_segments=found.from_segments[:1])
    ranked, kept = found.ranked(), list[Hill]()
    reach = 2 * same_hill_margin(len(ranked[0].proba)) if faithful else np.inf
    for hill in ranked:
        near = hill.height > ranked[0].height - reach and len(kept) < _HANDED_ON
        if near and all(_disagreement(hill.path, other.path) > _DISTINCT for other in kept):
            kept.append(hill)
    return kept


def _without_spare(sketch: Sketch, hill: Hill) -> Ints:
    """Give the shortest-lived mode's rows to the mode that follows, or if all last, merge two."""
    path, stays = hill.path, np.diag(hill.counts) / (hill.counts.sum(axis=1) + 1)
    transient, n_modes = int(stays.argmin()), len(stays)
    if stays[transient] > _LASTING:
        sums, none_touch = Sums.of_modes(sketch, path, n_modes), np.empty((0, 2), np.int64)
        return merge_into(Evidence(sketch, hill.noise), sums, none_touch, n_modes - 1)[path]
    rows = np.flatnonzero(path != transient)
    if not len(rows):
        return np.zeros_like(path)
    path = path[rows[np.minimum(np.searchsorted(rows, np.arange(len(path))), len(rows) - 1)]]
    return path - (path > transient)


def search_sketch(
    problem: Problem, template: System, enough_rows: bool, seed: int, brief: bool
) -> Sketched:
    """Find the hills of a regression, or segment a model with a state by an autoregression.

    Just after a switch the lags that stand in for a state belong to the old mode, so those rows fit
    no mode. Left alone they claim a mode for themselves and force two true ones to merge; a spare
    mode absorbs them.
    """
    sketch, n_modes = sketch_of(problem, template), template.n_modes
    faithful = is_faithful(problem, template)
    n_guesses = min(_GUESSES_PER_MODE * (n_modes - 1), _MOST_GUESSES) if faithful else 4 * n_modes

    def best_with(spare: bool) -> tuple[list[Hill], bool]:
        rng = generator(seed, Stream.MODE_GUESS, spare)
        if brief:
            found = glance(sketch, n_modes + spare, rng)
        else:
            found = find_hills(sketch, n_modes + spare, n_guesses if enough_rows else 0, rng)
        return _worth_climbing(found, faithful, enough_rows), found.agreed

    hills, agreed = best_with(spare=False)
    if not template.n_states:
        return Sketched(sketch, hills, {}, faithful, agreed)
    paths = dict.fromkeys((True, False), hills[0].path)
    if problem.labels is None:
        paths[True] = _without_spare(sketch, best_with(spare=True)[0][0])
    return Sketched(sketch, [], paths, agreed=_disagreement(*paths.values()) < _ALIKE)
