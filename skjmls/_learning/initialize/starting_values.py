"""Starting values for the parameters."""

from collections.abc import Callable

import numpy as np

from skjmls._core.smoothers.lag_one_moments import no_moments
from skjmls._core.table.arrays import COVARIANCES, IN_EQUATIONS, System
from skjmls._core.table.families import is_discrete
from skjmls._core.table.rows import START
from skjmls._core.table.series import Series
from skjmls._core.types import Ints
from skjmls._inference.discrete.stand_in import tables_of
from skjmls._learning.em.constraints import conform
from skjmls._learning.em.discrete_outputs import summarize_all
from skjmls._learning.em.e_step import Statistics, given
from skjmls._learning.em.problem import Problem
from skjmls._segmentation.columns import filled, lagged
from skjmls._segmentation.surrogate_em import Optimum

# For standardised data, the multiple of the identity that each matrix starts as, if not zero.
_NEUTRAL = {"A": 0.5, "Q": 0.5, "C": 1.0, "R": 0.5, "init_cov": 10.0}
# The chance that a neutral chain draws its mode afresh: it persists, and forbids nothing.
_SWITCHING = 0.1
# A random start's poles are stable and mostly positive, as those of sampled processes are. Its
# inputs act mildly, and each noise is between the neutral one and this share of it.
_POLES, _SPREAD, _QUIETEST = (-0.5, 0.99), 0.3, 0.03
# A start near the user's moves by this share: enough to part twin modes, and still to be near.
_JITTER = 0.2
# The steps of EM that fit values to a path. A state needs more than one, as it is hidden too.
_PATH_STEPS = 3
# Newton's steps end once a typical offset moves by less than the first number.
_ARRIVED, _MOST_NEWTON_STEPS = 0.1, 40


def blank_system(**sizes: int) -> System:
    """Return neutral parameters for standardised data, in sizes named as the axes are."""
    blank, n_modes = System.zeros(**sizes), sizes["K"]
    for name, size in _NEUTRAL.items():
        matrices = blank.by_mode(name)
        matrices[:] = size * np.eye(*matrices.shape[1:])
    transmat = (1 - _SWITCHING) * np.eye(n_modes) + _SWITCHING / n_modes
    return blank._replace(transmat=transmat[None], startprob=np.full(n_modes, 1 / n_modes))


def with_typical_lags(system: System, series: Series) -> System:
    """Give the rows before a sequence's first the law of any run of rows."""
    if not system.n_lags:
        return system
    whole = np.flatnonzero(series.depth == series.n_lags)
    runs = lagged(filled(series), series.age, range(1, series.n_lags + 1))[whole]
    gaps = runs - runs.mean(axis=0)
    cov = gaps.T @ gaps / len(gaps) + np.eye(runs.shape[1]) / len(gaps) ** 2
    return system._replace(
        init_lag_mean=np.tile(runs.mean(axis=0), (system.n_modes, 1)),
        init_lag_cov=np.tile(cov, (system.n_modes, 1, 1)),
    )


def random_start(problem: Problem, template: System, rng: np.random.Generator) -> System:
    """Draw stable dynamics that the modes share, so that their bases begin aligned."""
    n, m, q = template.n_states, template.n_obs, template.n_inputs
    basis, blank = np.linalg.qr(rng.standard_normal((n, n))).Q, blank_system(**template.sizes)
    proposal = blank._replace(
        A=np.broadcast_to(basis * rng.uniform(*_POLES, n) @ basis.T, blank.A.shape),
        B=blank.B + _SPREAD * rng.standard_normal((n, q)),
        C=0 * blank.C + rng.standard_normal((m, n)) / np.sqrt(max(n, 1)),
        Q=blank.Q * _QUIETEST ** (1 - rng.random()),
        R=blank.R * _QUIETEST ** (1 - rng.random()),
    )
    return conform(problem, template, proposal)


def jittered_start(problem: Problem, template: System, rng: np.random.Generator) -> System:
    """Move each free entry by a share of its size, differently in each mode."""
    arrays = {name: getattr(template, name) for name in IN_EQUATIONS}
    for name, array in arrays.items():
        if name in COVARIANCES:
            arrays[name] = array * np.exp(rng.standard_normal((*array.shape[:2], 1, 1)))
        elif name not in ("A", "ar"):
            arrays[name] = array + _JITTER * (abs(array) + 0.5) * rng.standard_normal(array.shape)
    return conform(problem, template, template._replace(**arrays))


def _steps(
    problem: Problem, system: System, n_iter: int, e_step: Callable[[System], Statistics]
) -> System:
    """Take some steps of EM, and more while Newton's method is still far from a discrete output."""
    for step in range(1, _MOST_NEWTON_STEPS if is_discrete(system) else n_iter + 1):
        before, system = system, problem.m_step(system, e_step(system))
        if step >= n_iter and np.median(abs(system.obs_offset - before.obs_offset)) < _ARRIVED:
            break
    return system


def from_path(problem: Problem, system: System, path: Ints, n_iter: int = _PATH_STEPS) -> System:
    """Fit the parameters to a guess at the modes, with a chain that can leave the guess."""
    held = problem.holding(path)

    def e_step(system: System) -> Statistics:
        statistics = held.statistics(system)
        return statistics._replace(counts=statistics.counts + 1.0)

    return _steps(held, system, n_iter, e_step)


def from_optimum(problem: Problem, system: System, optimum: Optimum, n_iter: int) -> System:
    """Fit a model with no state to the probabilities that a surrogate gave the modes."""

    def e_step(system: System) -> Statistics:
        tables = tables_of(system, problem.series, conditional=True)
        moments = no_moments(tables.parts[0].rows)._replace(weight=optimum.proba)
        moments.counts[START + 1] = optimum.counts
        return summarize_all(system, problem.series, tables, given(moments), np.zeros(1))

    return _steps(problem, system, n_iter, e_step)


def has_identical_modes(problem: Problem, system: System) -> bool:
    """Say whether two modes are alike, which is a saddle that no optimisation leaves."""
    arrays = [problem.varying.get(name, getattr(system, name)) for name in IN_EQUATIONS]
    by_mode = np.hstack([a.swapaxes(0, 1).reshape(system.n_modes, -1) for a in arrays])
    return problem.labels is None and len({row.tobytes() for row in by_mode}) < len(by_mode)
