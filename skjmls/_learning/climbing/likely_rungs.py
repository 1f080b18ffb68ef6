"""Climb under a ladder of noise scales, with each row kept to the modes and rungs likely there.

A ladder multiplies the modes, and GPB2 steps every pair of them, though few matter in any row.
Ruling the others out leaves a smooth lower bound that nearly touches the likelihood at the point
where they were chosen. So, as in EM, climbing it and choosing anew rises to the same peak.
"""

from dataclasses import replace

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.table.form import form_of
from skjmls._learning.parameters.structure import Mask

from .ascent import Ascent, climb
from .e_step import posterior_moments
from .problem import Block, Problem, height

# A row's mode and rung is ruled out if it is less probable than this, given all the rows.
_UNLIKELY = 1e-4
# Unless that would cost this much log-likelihood a row, as when those probabilities are poor.
_MOST_LOST = 2e-3
# They are chosen anew after this many iterations, and until a climb gains less than this.
_RENEWAL, _SETTLED = 60, 0.5


def _unlikely(block: Block, system: System) -> tuple[Mask, float]:
    moments, scores = posterior_moments(block.rows(system), negligible=_UNLIKELY**2)
    return abs(moments.weight) < _UNLIKELY, float(scores.sum())


def with_likely_rungs(problem: Problem, system: System) -> Problem:
    """Return the quicker problem near ``system``, or the same one if there is no ladder."""
    if form_of(system, problem.series).n_rungs == 1:
        return problem
    unlikely, scores = zip(*problem.map(_unlikely, system), strict=True)
    narrow = replace(problem, ruled_out=np.concatenate(unlikely))
    lost = sum(scores) - height(narrow.evaluate(system))
    return narrow if lost < _MOST_LOST * len(problem.series) else problem


def climb_likely_rungs(problem: Problem, system: System, max_iter: int, tol: float) -> Ascent:
    """Do as ``climb`` does."""
    history: list[float] = []
    while (narrow := with_likely_rungs(problem, system)) is not problem:
        before = height(narrow.evaluate(system))
        fit, more, converged = climb(narrow, system, min(_RENEWAL, max_iter - len(history)), tol)
        history, system = history + more, fit.system
        settled = not height(fit) - before > _SETTLED
        if len(history) >= max_iter or (settled and (converged or len(more) < _RENEWAL)):
            return Ascent(problem.evaluate(system), history, converged and settled)
    rest = climb(problem, system, max_iter - len(history), tol)
    return rest._replace(history=history + rest.history)
