"""When the search has looked enough."""

from dataclasses import dataclass, field

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.types import Floats
from skjmls._learning.climbing.problem import Fit, Problem, height
from skjmls._segmentation.find_hills import same_hill_margin

from .headroom import Headroom, headroom
from .mode_changes import can_change_basis
from .sketching import Sketched

# Restarts run in waves, so that results do not depend on the workers. With a state a wave is the
# whole of ``restarts.OPENING``, or on a plain problem its first few.
_WAVE, _OPENING_WAVE, _PLAIN_WAVE = 4, 5, 3
# A lack of headroom counts only on this many rows, and if chance moves it by less than this a row.
_TESTED_FROM, _TEST_ERROR = 2000, 0.005
# A right fit has adapted to its rows, so its headroom is about 2 deviations below chance. One
# must be below the first of these, or the second if a whole wave of restarts found nothing better.
_CLEARLY_BELOW, _ABOUT_CHANCE = -0.5, 0.5
# A wrong basis or pole leaves less than this a row, and a model that is wrong for the data more.
_NEAR_MISS = 0.1
# A mode is in use if it has this share of an average mode's rows.
_IN_USE = 0.1


@dataclass(frozen=True)
class StoppingRule:
    """Restarts stop when enough agree or the budget is spent, and moves when a round is no help.

    On a long series with a state, both stop as soon as a fit leaves nothing to explain.
    """

    problem: Problem
    template: System
    sketched: Sketched | None = None
    trusted: bool = False
    may_conclude: bool = False  # which it may not if the user has set the effort
    has_tails: bool = False  # of the model that the Gaussian fits stand in for
    # Fits are known by their log-likelihoods.
    _tested: dict[float, Headroom] = field(default_factory=dict)
    _confirmed: set[float] = field(default_factory=set)

    @property
    def margin(self) -> float:
        """Rough fits whose log-likelihoods are this close are on one hill."""
        return same_hill_margin(len(self.problem.series))

    @property
    def can_tell_hills_apart(self) -> bool:
        """Whether there are enough rows for a thorough search to mean anything."""
        return len(self.problem.series) >= 3 * self.problem.structure.n_free

    @property
    def sketches_agree(self) -> bool:
        """Whether two searches of the sketch found the same modes."""
        return bool(self.sketched and self.sketched.agreed)

    @property
    def is_plain(self) -> bool:
        """Whether a state's modes are beyond doubt, and none has a basis that could be wrong."""
        if not (self.sketched and self.sketched.paths) or self.trusted:
            return False
        return self.sketched.agreed and not can_change_basis(self.problem.structure)

    @property
    def tests_fits(self) -> bool:
        """Whether one fit can end the search."""
        long = len(self.problem.series) >= _TESTED_FROM
        return bool(self.may_conclude and long and self.template.n_states)

    def is_conclusive(self, fits: list[Fit]) -> bool:
        """Say whether the best of these fits has no headroom.

        Merged modes can hide from that test. So the sketches or two fits must also agree, until
        the opening restarts have tried other modes.
        """
        if not (self.tests_fits and self.sketched and any(height(fit) > -np.inf for fit in fits)):
            return False
        best = max(fits, key=height)
        if len(fits) >= _OPENING_WAVE:
            return self._has_less_headroom(best, _ABOUT_CHANCE)
        if self.sketches_agree or self._n_agreeing(fits) >= 2:
            self._confirmed.add(height(best))
        return height(best) in self._confirmed and self._has_less_headroom(best, _CLEARLY_BELOW)

    def is_a_near_miss(self, fit: Fit) -> bool:
        """Say whether so little is left to explain that the fit's modes are probably right."""
        return bool(self._headroom(fit).gain < _NEAR_MISS * len(self.problem.series))

    def _headroom(self, fit: Fit) -> Headroom:
        if height(fit) not in self._tested:
            try:
                self._tested[height(fit)] = headroom(self.problem, fit.system, self.has_tails)
            except np.linalg.LinAlgError:
                self._tested[height(fit)] = Headroom(np.inf, np.inf, 0.0)
        return self._tested[height(fit)]

    def _has_less_headroom(self, fit: Fit, deviations: float) -> bool:
        found = self._headroom(fit)
        sharp = found.deviation <= _TEST_ERROR * len(self.problem.series)
        none_left = found.gain <= deviations * found.deviation
        return bool(none_left and sharp and found.least_share > _IN_USE / fit.system.n_modes)

    def _n_agreeing(self, fits: list[Fit]) -> int:
        best = max(map(height, fits))
        return sum(height(fit) > best - self.margin for fit in fits)

    def wave(self, n_done: int) -> int:
        """Return the restarts to run before the next look at whether they agree."""
        size = _WAVE
        if self.sketched and self.template.n_states:
            size = _PLAIN_WAVE if self.is_plain else _OPENING_WAVE
        return size - n_done % size

    @property
    def budget(self) -> int:
        """The most restarts."""
        n_modes, n_states = self.template.n_modes, self.template.n_states
        if n_modes == 1 and not n_states:
            return 1
        if self.sketched and self.sketched.is_faithful:
            return len(self.sketched.hills) + self.trusted
        if not self.can_tell_hills_apart:
            return 2
        return 2 * _WAVE if n_states else min(16 * (n_modes - 1) ** 2, 64)

    def restarts_agree(self, fits: list[Fit]) -> bool:
        """Say whether enough restarts have reached the best hill; cheap ones must be many."""
        if self.sketched and self.sketched.is_faithful:
            return self.sketched.agreed and len(fits) >= self.budget
        agreeing = self._n_agreeing(fits)
        if self.template.n_states:
            return agreeing >= (2 if self.is_plain else 3)
        enough = _WAVE * (self.template.n_modes - 1) ** 2
        return len(fits) >= enough and agreeing >= 0.7 * len(fits)

    def needs_no_moves(self, agreed: bool, shares: Floats) -> bool:
        """Say whether the restarts agreed on a fit that uses all its modes."""
        return agreed and shares.min() > _IN_USE / len(shares)

    def round_was_no_help(self, before: Fit, after: Fit) -> bool:
        """Say whether a round of moves stayed on its hill."""
        return height(after) < height(before) + self.margin
