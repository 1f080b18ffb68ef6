"""When the search has looked enough."""

from dataclasses import dataclass

from skjmls._core.table.arrays import System
from skjmls._core.types import Floats
from skjmls._learning.climbing.problem import Fit, Problem, height
from skjmls._learning.segmenting.find_hills import same_hill_margin

from .mode_changes import can_change_basis
from .sketching import Sketched

# Restarts run in waves, so that results do not depend on the workers. With a state a wave is the
# whole of ``restarts.OPENING``, or on a plain problem its first few.
_WAVE, _OPENING_WAVE, _PLAIN_WAVE = 4, 5, 3


@dataclass(frozen=True)
class StoppingRule:
    """Restarts stop when enough agree or the budget is spent, and moves when a round is no help."""

    problem: Problem
    template: System
    sketched: Sketched | None = None
    trusted: bool = False

    @property
    def margin(self) -> float:
        """Rough fits whose log-likelihoods are this close are on one hill."""
        return same_hill_margin(len(self.problem.series))

    @property
    def can_tell_hills_apart(self) -> bool:
        """Whether there are enough rows for a thorough search to mean anything."""
        return len(self.problem.series) >= 3 * self.problem.structure.n_free

    @property
    def is_plain(self) -> bool:
        """Whether a state's modes are beyond doubt, and none has a basis that could be wrong."""
        if not (self.sketched and self.sketched.paths) or self.trusted:
            return False
        return self.sketched.agreed and not can_change_basis(self.problem.structure)

    @property
    def wave(self) -> int:
        """The restarts between two looks at whether they agree."""
        if not (self.sketched and self.template.n_states):
            return _WAVE
        return _PLAIN_WAVE if self.is_plain else _OPENING_WAVE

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
        best = max(map(height, fits))
        agreeing = sum(height(fit) > best - self.margin for fit in fits)
        if self.template.n_states:
            return agreeing >= (2 if self.is_plain else 3)
        enough = _WAVE * (self.template.n_modes - 1) ** 2
        return len(fits) >= enough and agreeing >= 0.7 * len(fits)

    def needs_no_moves(self, agreed: bool, shares: Floats) -> bool:
        """Say whether the restarts agreed on a fit that uses all its modes."""
        return agreed and shares.min() > 0.1 / len(shares)

    def round_was_no_help(self, before: Fit, after: Fit) -> bool:
        """Say whether a round of moves stayed on its hill."""
        return height(after) < height(before) + self.margin
