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
    curvature: Floats  # by output, what takes its place; only a discrete output's differs
    precision: Floats  # each mode's, of the noise

    def _gap(self, system: System) -> Floats:
        return self.shared - self.equation.coefficients(system)

    def _times_gram(self, gap: Floats) -> Floats:
        return np.einsum("kia,iab->kib", gap, self.curvature)

    def steepened(self, curvature: Floats) -> Floats:
        """Add to the information about the discrete outputs' coefficients."""
        return curvature + self.curvature if self.equation.discrete.any() else curvature

    def added_to(self, sums: Floats, system: System) -> Floats:
        """Return sums from which to solve for the coefficients."""
        sums, size = sums.copy(), self.shared.shape[1]
        sums[:, :size, size:] += self._times_gram(self._gap(system))
        sums[:, size:, size:] += self.gram
        return sums

    def slope(self, system: System) -> Floats:
        """Return the gradient of ``log_prior`` by each coefficient."""
        return self.precision @ self._times_gram(self._gap(system))

    def log_prior(self, system: System) -> float:
        """Return the pseudo-rows' log-likelihood, less its maximum."""
        return -float((self.slope(system) * self._gap(system)).sum()) / 2


def _pull(
    equation: Equation, system: System, sums: Floats, statistics: Statistics, n_rows: float
) -> Pull:
    free, now = equation.free, equation.coefficients(system)
    grams, cross = sums[:, now.shape[1] :, now.shape[1] :], sums[:, : now.shape[1], now.shape[1] :]
    by_output = np.broadcast_to(grams[:, None], (*free.shape, free.shape[2]))
    share = n_rows / max(grams[:, -1, -1].sum(), 1.0)
    if equation.discrete.any():
        by_output = np.where(equation.discrete[:, None, None], statistics.curvature, by_output)
    normal = np.einsum("kia,kiab,kib->iab", free, by_output, free)
    pooled = (free * (cross + psd.apply(by_output, free * now))).sum(axis=0)
    shared = np.where(free, psd.apply(psd.inverse(normal), pooled), now)
    precision = psd.inverse(equation.noise(system))
    return Pull(
        equation, shared, share * grams.sum(axis=0), share * by_output.sum(axis=0), precision
    )


def pulls(
    system: System, statistics: Statistics, structure: Structure, n_rows: float
) -> dict[str, Pull]:
    """Return them, by the name of each regression in which the modes can differ."""
    return {
        each.arrays.name: _pull(each, system, sums, statistics, n_rows)
        for each, sums in zip(structure.equations, statistics.sums, strict=True)
        if n_rows and system.n_modes > 1 and (each.free & ~each.tied).any()
    }
