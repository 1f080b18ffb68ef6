"""What every proposal works from."""

import math
from dataclasses import dataclass
from functools import cached_property

from skjmls._core.table.arrays import System
from skjmls._core.types import Ints
from skjmls._learning.em.problem import Fit, Problem
from skjmls._learning.optimize.local import em, optimize
from skjmls._learning.options import Options

from .mode_changes import can_change_basis
from .starting_values import from_path, has_identical_modes
from .surrogate_search import SurrogateSearch

# The search's tolerance in nats a row, and the steps that each start gets.
_ROUGH, STEPS = 1e-4, 40
# EM hands over at this gain a row, which saves a tenth of the passes over the data.
_HASTY = 3e-2
# With the modes held, one state gets this many steps, and several twice as many. The path is only a
# guess, so there is no point in converging.
_HELD_STEPS = 15


@dataclass(frozen=True)
class Context:
    """A simplified problem. ``template`` has the fixed entries, and is the user's start if any."""

    problem: Problem
    template: System
    options: Options
    without_drivers: System | None = None  # if the transitions have drivers, the best fit without

    @property
    def is_driven(self) -> bool:
        """Whether the transitions have drivers."""
        return self.without_drivers is not None

    @cached_property
    def log_likelihood_without_drivers(self) -> float:
        """That of the best fit without drivers, on this problem's rows."""
        assert self.without_drivers is not None
        return self.problem.evaluate(self.without_drivers).log_likelihood

    @cached_property
    def has_m_step(self) -> bool:
        """Whether parameters can be learned from a guess at the modes."""
        return self.problem.has_m_step(self.template)

    @property
    def has_init(self) -> bool:
        """Whether the template is a start worth trying."""
        return self.options.init is not None

    @property
    def has_usable_init(self) -> bool:
        """Whether it is one that an optimisation can leave."""
        return self.has_init and not has_identical_modes(self.problem, self.template)

    @property
    def can_guess_modes(self) -> bool:
        """Whether there are modes to guess, which the search without drivers has not tried."""
        return self.has_m_step and self.template.n_modes > 1 and not self.is_driven

    @cached_property
    def has_bases(self) -> bool:
        """Whether each mode's state has a basis of its own, which may be wrong."""
        has_states = self.can_guess_modes and self.template.n_states > 0
        return has_states and can_change_basis(self.problem.structure)

    @cached_property
    def surrogates(self) -> SurrogateSearch:
        """The search of a switching regression."""
        return SurrogateSearch(self.problem, self.template, self.options.seed)

    def optimize(
        self, problem: Problem, system: System, n_iter: int = STEPS, rival: float = -math.inf
    ) -> Fit:
        """Optimise roughly, and give up once the ``rival`` is out of reach."""
        limits = min(n_iter, self.options.max_iter), _ROUGH, rival
        if self.has_m_step and not (system.n_states or problem.structure.slopes):
            return em(problem, system, *limits).fit
        return optimize(problem, system, *limits, _HASTY).fit

    def fit_to(self, path: Ints, system: System) -> System:
        """Optimise with the modes held."""
        start, n_iter = from_path(self.problem, system, path), _HELD_STEPS * min(system.n_states, 2)
        held = self.optimize(self.problem.holding(path), start, n_iter)
        return from_path(self.problem, held.system, path, 1)
