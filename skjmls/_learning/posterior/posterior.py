"""What the sampler sees of a fit."""

from abc import ABC, abstractmethod

from skjmls._core.types import Floats
from skjmls._model.varying import Model


class Posterior(ABC):
    """A density on points with no bounds, of which ``start`` stands for the fit."""

    start: Floats
    is_batched = False  # whether many points cost much less each than one alone

    @abstractmethod
    def log_density(self, points: Floats) -> Floats:
        """Return that of each row, up to a constant; minus infinity if it is infeasible."""

    @abstractmethod
    def draw(self, point: Floats) -> tuple[Model, dict[str, Floats]]:
        """Return the model at a point, and its learned values by name."""
