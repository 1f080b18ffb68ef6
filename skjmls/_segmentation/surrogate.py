"""The series as a plain switching regression, in which a mode is just a sum of squares.

A surrogate leaves out whatever would slow a search: the state, gaps, tails and masks. It only
proposes mode paths. The real problem judges them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skjmls._core.types import Floats, Ints

from .stays import Stays

# The most products of columns that are held at once.
_HELD = 2**24
# Pseudo-rows of noise and pseudo-counts of moves, which keep an emptied mode alive.
WEAK = 0.01


@dataclass(frozen=True)
class Surrogate:
    """A switching regression of the standardised residuals of one pooled regression.

    ``columns`` has the whitened regressors whose coefficients switch, then those whose coefficients
    the modes share, and then the residuals.
    """

    columns: Floats  # zero in the rows that are not used
    n_regressors: int
    levels: Floats  # the outputs, less what the inputs explain
    used: Ints  # 1 for a row that is used, else 0
    age: Ints
    floor: Floats  # on the variance of each residual
    labels: Ints | None = None
    noise_rows: float = WEAK  # pseudo-rows of the modes' mean noise
    diagonal: bool = False
    tied_noise: bool = False
    move_counts: Callable[[int], Floats] = np.zeros  # the pseudo-counts, for a number of modes
    stays: Stays = field(default_factory=Stays)

    def __len__(self) -> int:
        return len(self.age)

    @property
    def regressors(self) -> Floats:
        """Those whose coefficients switch."""
        return self.columns[:, : self.n_regressors]

    @property
    def residuals(self) -> Floats:
        """The last columns."""
        return self.columns[:, -len(self.floor) :]

    @property
    def n_parameters(self) -> int:
        """Those of one mode."""
        m = len(self.floor)
        return m * self.n_regressors + (m if self.diagonal else m * (m + 1) // 2)

    @cached_property
    def pooled(self) -> Floats:
        """The covariance of the residuals."""
        cov = self.residuals.T @ self.residuals / self.used.sum()
        return np.diag(np.diag(cov)) if self.diagonal else cov

    @cached_property
    def pooled_level(self) -> float:
        """Minus half the log determinant of that."""
        return -np.linalg.slogdet(self.pooled + np.diag(self.floor)).logabsdet / 2

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """The two columns of each product."""
        first, second = np.triu_indices(self.columns.shape[1])
        return first, second

    def _products(self, rows: slice) -> Floats:
        first, second = self.pairs
        return self.columns[rows][:, first] * self.columns[rows][:, second]

    @cached_property
    def _all_products(self) -> Floats:
        return self._products(slice(None))

    def products(self) -> Iterator[tuple[slice, Floats]]:
        """Yield stretches of rows, with each row's products of its columns in pairs."""
        length = max(1, _HELD // len(self.pairs[0]))
        for first in range(0, len(self), length):
            rows = slice(first, first + length)
            yield rows, self._all_products if length >= len(self) else self._products(rows)
