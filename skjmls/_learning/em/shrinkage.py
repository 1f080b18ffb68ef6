"""Pseudo-rows that pull each mode's coefficients toward those that the modes would share.

They have the average row's regressors, and the response that the shared coefficients predict. They
leave the noise alone, which the distance between the modes would swamp. Like the noise prior they
are taken from the current fit, and held for a step of EM or a quasi-Newton cycle.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import System
from skjmls._core.types import Floats
from skjmls._learning.parameters.structure import Equation, Structure

from .e_step import Statistics


class Pull(NamedTuple):
    """The pseudo-rows of one regression."""

    equation: Equation
    shared: Floats  # (K, rows, columns), with each mode's own fixed entries
    gram: Floats  # of the regressors
    precision: Floats  # each mode's, of the noise

    def _gap(self, system: System) -> Floats:
        return self.shared - self.equation.coefficients(system)

    def added_to(self, sums: Floats, system: System) -> Floats:
        """Return sums from which to solve for the coefficients."""
        sums, size = sums.copy(), self.shared.shape[1]
        sums[:, :size, size:] += self._gap(system) @ self.gram
        sums[:, size:, size:] += self.gram
        return sums

    def slope(self, system: System) -> Floats:
        """Return the gradient of ``log_prior`` by each coefficient."""
        return self.precision @ self._gap(system) @ self.gram

    def log_prior(self, system: System) -> float:
        """Return the pseudo-rows' log-likelihood, less its maximum."""
        return -float((self.slope(system) * self._gap(system)).sum()) / 2


def _pull(equation: Equation, system: System, sums: Floats, n_rows: float) -> Pull:
    free, now = equation.free, equation.coefficients(system)
    grams, cross = sums[:, now.shape[1] :, now.shape[1] :], sums[:, : now.shape[1], now.shape[1] :]
    normal = np.einsum("kia,kab,kib->iab", free, grams, free)
    shared = psd.apply(psd.inverse(normal), (free * (cross + (free * now) @ grams)).sum(axis=0))
    gram = n_rows * grams.sum(axis=0) / max(grams[:, -1, -1].sum(), 1.0)
    return Pull(equation, np.where(free, shared, now), gram, psd.inverse(equation.noise(system)))


def pulls(
    system: System, statistics: Statistics, structure: Structure, n_rows: float
) -> dict[str, Pull]:
    """Return them, by the name of each regression in which the modes can differ."""
    return {
        each.arrays.name: _pull(each, system, sums, n_rows)
        for each, sums in zip(structure.equations, statistics.sums, strict=True)
        if n_rows and system.n_modes > 1 and (each.free & ~each.tied).any()
    }
