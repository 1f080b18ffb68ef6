"""A prior on how long a mode lasts."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import rel_entr

from skjmls._core.algebra.shares import shares_of
from skjmls._core.types import Floats


class Stays(NamedTuple):
    """Pseudo-rows in each mode, whose stays last ``duration``; they favour no way out."""

    rows: float = 0.0
    duration: float = 2.0

    def counts(self, weights: Floats) -> Floats | float:
        """Return them as pseudo-counts, with those that leave shared out as ``weights`` are."""
        if not self.rows:
            return 0.0
        staying = np.eye(weights.shape[-1])
        leaving = shares_of(weights * (1 - staying))
        return self.rows * (staying + (leaving - staying) / self.duration)

    def log_prior(self, transmat: Floats) -> Any:
        """Return their log-likelihood, less its maximum, for one matrix or for several."""
        if not self.rows:
            return 0.0
        stay, leave = transmat.diagonal(axis1=-2, axis2=-1), 1 / self.duration
        stay = stay.clip(1e-15, 1 - 1e-15)
        return -self.rows * (rel_entr(1 - leave, stay) + rel_entr(leave, 1 - stay)).sum(axis=-1)
