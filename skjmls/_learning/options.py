"""What the user asked of a fit."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from skjmls._model.family import ALL_GAUSSIAN, FamilyNames
from skjmls._model.jmls import JMLS
from skjmls._model.varying import Model, base_of


class Schedule(NamedTuple):
    """The particles, and step sizes of 1 for ``delay`` iterations and then ``i ** -decay``."""

    n_particles: int
    delay: int
    decay: float

    def step(self, iteration: int) -> float:
        """Return the step size, counting iterations from 0."""
        return float(max(iteration + 1 - self.delay, 1) ** -self.decay)


class Drivers(NamedTuple):
    """The columns of each array of slopes that ``switch_on`` names."""

    switch_input: tuple[int, ...] = ()
    switch_obs: tuple[int, ...] = ()


@dataclass(frozen=True)
class Options:
    """The identifier's parameters, with the sizes resolved."""

    n_modes: int
    n_states: int
    n_lags: int
    df: float  # infinite for Gaussian noise; the start, if it is learned
    learns_df: bool
    input_delay: int
    method: str
    init: Model | None
    resumed: JMLS | None  # an earlier fit, which takes the place of the search
    fixed: Any
    tied: Any
    diagonal: bool
    n_init: int | None
    max_iter: int
    tol: float
    schedule: Schedule
    noise_prior: float
    transition_prior: float
    stickiness: float
    expected_duration: float | None
    shrinkage: float
    seed: int
    drivers: Drivers = field(default_factory=Drivers)
    family: FamilyNames = ALL_GAUSSIAN
    focus: str = "prediction"
    brief: bool = False  # one candidate of many: search less far, and optimise more roughly

    @property
    def is_for_simulation(self) -> bool:
        """Whether the fit minimises the free run's error, and not the next row's."""
        return self.focus == "simulation"

    @property
    def learns_initial_state(self) -> bool:
        """Whether the initial moments that are held during the fit are ours to choose."""
        given = self.init is not None and "init_cov" not in base_of(self.init)._defaults
        return bool(self.n_states) and not given
