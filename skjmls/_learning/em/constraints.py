"""Make any values honour a problem's fixed entries, ties and variance floors."""

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import IN_EQUATIONS, System
from skjmls._core.table.tails import has_tails
from skjmls._learning.parameters.priors import above_floor

from .m_step import with_transmat
from .problem import Problem

# The share of a singular covariance that is added to it: enough for EM to move, and little else.
_LIFT = 1e-3


def conform(problem: Problem, template: System, values: System) -> System:
    """Take the free entries from ``values`` and the rest from ``template``, honouring ties."""
    structure, arrays = problem.structure, {}
    for name in IN_EQUATIONS:
        new = getattr(values, name)
        new = new.mean(axis=1, keepdims=True) if name in structure.tied else new
        arrays[name] = np.ascontiguousarray(
            np.where(structure.free[name], new, getattr(template, name))
        )
    for equation, floor in zip(structure.equations, problem.priors.floors, strict=True):
        noise = arrays[equation.arrays.noise][0]
        for modes, rows in equation.blocks:
            cells = (modes[:, None, None], rows[:, None], rows)
            cov = noise[cells][0]
            if not psd.is_definite(cov):  # EM never leaves a singular covariance
                cov = cov + _LIFT * (np.trace(cov) or 1.0) * np.eye(len(rows))
            noise[cells] = above_floor(cov, floor[rows])
    if structure.slopes:
        template = structure.slopes.conform(template, values)
    df = values.df if structure.learns_df and has_tails(values) else template.df
    return with_transmat(template._replace(**arrays, df=df), structure, values.transmat[0])
