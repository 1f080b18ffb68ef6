"""Bring back a variance that an optimisation has let vanish."""

from collections.abc import Iterator

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._learning.em.problem import Fit, Problem
from skjmls._learning.parameters.units import typical_change, visibility

# The shares of a typical change's square at which a variance is tried, since it may belong at any
# scale. It is raised only from far below.
SHARES, _VANISHED = (1e-4, 1e-2, 1e-1), 0.01


def revived(problem: Problem, system: System, shares: tuple[float, ...] = SHARES) -> Iterator[Fit]:
    """Yield the fit with its small variances raised to several shares of the data's."""
    changes = typical_change(problem.series)
    seen = visibility(problem.varying.get("C", system.C).mean(axis=0), changes)
    units = np.divide(1.0, seen, out=np.zeros_like(seen), where=seen > 0), changes
    for equation, unit in zip(problem.structure.equations, units, strict=True):
        for share in shares:
            noise, raised = equation.noise(system).copy(), False
            for modes, rows in equation.blocks:
                small = rows[noise[modes[0], rows, rows] < _VANISHED * share * unit[rows]]
                noise[modes[:, None], small, small] += share * unit[small]
                raised = raised or bool(len(small))
            if raised:
                yield problem.evaluate(equation.put(system, equation.coefficients(system), noise))
