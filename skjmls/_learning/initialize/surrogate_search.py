"""Search a problem's surrogate, as far as the proposals ask, and pick what they start from.

Just after a switch the lags that stand in for a state belong to the old mode, so those rows fit no
mode. Left alone they claim a mode for themselves and force two true ones to merge. So a model with
a state is also searched with a spare mode, which absorbs them.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.types import Ints
from skjmls._inference.parallel.workers import generator
from skjmls._learning.em.problem import Problem
from skjmls._learning.random_streams import Stream
from skjmls._segmentation.costs import RegressionCost
from skjmls._segmentation.merging import merge_into
from skjmls._segmentation.multistart import Optima, coarse_search, refine, same_optimum_margin
from skjmls._segmentation.split_and_merge import split_and_merge
from skjmls._segmentation.surrogate import Surrogate
from skjmls._segmentation.surrogate_em import Optimum

from .surrogate import is_faithful, surrogate_of

# The most optima that are handed on, and the share of the rows in which two of them must differ.
_HANDED_ON, _DISTINCT = 4, 0.02
# A spare mode has changed nothing that matters if it moves less than this share of the rows.
_ALIKE = 0.05
# A mode that stays with this probability is more than the rows after a switch.
_LASTING = 0.8
# A refinement makes this many guesses for each mode beyond the first, up to a limit. With a state
# the surrogate is only a rough guide, and gets fewer.
_GUESSES_PER_MODE, _GUESSES_WITH_STATE, _MOST_GUESSES = 10, 6, 30


def _disagreement(first: Ints, second: Ints) -> float:
    """Return the share of the rows in which two paths differ, however they number their modes."""
    overlap = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(overlap, (first, second), 1 / len(first))
    return 1 - min(overlap.max(axis=0).sum(), overlap.max(axis=1).sum())


def _without_spare(surrogate: Surrogate, optimum: Optimum) -> Ints:
    """Give the shortest-lived mode's rows to the mode that follows, or if all last, merge two."""
    path, stays = optimum.path, np.diag(optimum.counts) / (optimum.counts.sum(axis=1) + 1)
    transient, n_modes = int(stays.argmin()), len(stays)
    if stays[transient] > _LASTING:
        cost, none_touch = RegressionCost(surrogate, optimum.noise), np.empty((0, 2), np.int64)
        return merge_into(cost, cost.modes(path, n_modes), none_touch, n_modes - 1)[path]
    rows = np.flatnonzero(path != transient)
    if not len(rows):
        return np.zeros_like(path)
    path = path[rows[np.minimum(np.searchsorted(rows, np.arange(len(path))), len(rows) - 1)]]
    return path - (path > transient)


@dataclass(frozen=True)
class SurrogateSearch:
    """Each search runs once, when it is first needed."""

    problem: Problem
    template: System
    seed: int
    _found: dict[tuple[bool, bool], Optima] = field(default_factory=dict)

    @cached_property
    def surrogate(self) -> Surrogate:
        """The switching regression."""
        return surrogate_of(self.problem, self.template)

    @cached_property
    def is_faithful(self) -> bool:
        """Whether its best optimum is the problem's."""
        return is_faithful(self.problem, self.template)

    def _refined(self, found: Optima, rng: np.random.Generator) -> Optima:
        """With too few rows only the segments are tried, as a better optimum would overfit more."""
        n_modes, has_state = len(found.ranked[0].counts), self.template.n_states > 0
        if not self.problem.has_enough_rows:
            return refine(self.surrogate, found, n_modes, 0, rng)
        per_mode = _GUESSES_WITH_STATE if has_state else _GUESSES_PER_MODE
        n_guesses = min(per_mode * (n_modes - 1), _MOST_GUESSES)
        found = refine(self.surrogate, found, n_modes, n_guesses, rng)
        if has_state:  # where the moves below mended only 2 fits in 100
            return found
        moved = split_and_merge(self.surrogate, found.ranked[0], rng)
        return found._replace(from_rows=found.from_rows + moved)

    def _search(self, spare: bool, refined: bool) -> Optima:
        if (spare, refined) not in self._found:
            rng = generator(self.seed, Stream.MODE_GUESS, spare, refined)
            self._found[spare, refined] = (
                self._refined(self._search(spare, False), rng)
                if refined
                else coarse_search(self.surrogate, self.template.n_modes + spare, rng)
            )
        return self._found[spare, refined]

    def optima(self, refined: bool, spare: bool = False) -> list[Optimum]:
        """Return distinct optima, with the most promising first.

        With few rows for each parameter the best is mostly the one that overfits most, so of those
        from segments only the most trusted is kept.
        """
        found, kept = self._search(spare, refined), list[Optimum]()
        if not self.problem.has_enough_rows:
            found = found._replace(from_segments=found.from_segments[:1])
        reach = 2 * same_optimum_margin(len(self.surrogate)) if self.is_faithful else np.inf
        for each in (ranked := found.ranked):
            near = each.objective > ranked[0].objective - reach and len(kept) < _HANDED_ON
            if near and all(_disagreement(each.path, other.path) > _DISTINCT for other in kept):
                kept.append(each)
        return kept

    def path(self, refined: bool, spare: bool) -> Ints:
        """Return the best mode path for a model with a state."""
        if spare and self.problem.labels is None:
            return _without_spare(self.surrogate, self.optima(refined, spare)[0])
        return self.optima(refined)[0].path

    def sees_every_split(self, refined: bool) -> bool:
        """Say whether a split that gains in the problem would gain in the surrogate too."""
        return self.is_faithful and not self.optima(refined)[0].has_quiet_mode

    @cached_property
    def is_clear(self) -> bool:
        """Whether the coarse searches with and without a spare mode find the same modes."""
        with_it, without = (self.path(refined=False, spare=each) for each in (True, False))
        return _disagreement(with_it, without) < _ALIKE
