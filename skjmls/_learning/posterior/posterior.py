"""What the sampler sees of a fit."""

from abc import ABC, abstractmethod

import numpy as np

from skjmls._core.types import Floats
from skjmls._model.varying import Model

# The priors are Student's, with these degrees of freedom, and this scale in standard units.
_PRIOR_DF, _PRIOR_SCALE = 3.0, 2.5


def log_weak_prior(values: Floats) -> Floats:
    """Return the log density of each row of values, up to a constant."""
    return -(_PRIOR_DF + 1) / 2 * np.log1p((values / _PRIOR_SCALE) ** 2 / _PRIOR_DF).sum(axis=1)


def log_df_prior(logs: Floats) -> Floats:
    """Do the same for ``log(df - 1)``, which is normal with 95% of ``df`` from 1.5 to 170."""
    return -(((logs - np.log(9)) / 1.5) ** 2).sum(axis=1) / 2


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
