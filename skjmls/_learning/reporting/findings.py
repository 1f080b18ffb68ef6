"""What a user should know of a finished fit, each finding with its own cause."""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.log_weights import SMALL
from skjmls._core.table.arrays import LEARNED, System
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Mask
from skjmls._learning.em.discrete_outputs import covariances
from skjmls._learning.em.problem import ROWS_PER_PARAMETER, Problem, objective
from skjmls._learning.parameters.priors import floor_for, pooled_noise
from skjmls._learning.parameters.resolution import Dependency, dependencies, is_constant
from skjmls._learning.setup import Setup
from skjmls._model.lags import companion_of
from skjmls._model.stationary import growth_rate

# A model is explosive if its variance would grow by this factor within this many rows.
_EXPLOSION, _FORESEEABLE = 10, 1000
# The steps of EM in which the other modes adapt to a mode's rows.
_TAKEOVER_STEPS = 3
# A variance is held by a floor within these multiples of it. It lands on one that rounding sets,
# and only creeps toward the other. The prior holds one within the third multiple of what it adds.
_AT_ROUNDING, _AT_FLOOR, _AT_PRIOR = 1.05, 10.0, 1.5
# An output is named if it has this weight in the direction that vanishes.
_INVOLVED = 0.3
# The share of a sequence's rows that count as early, and as late.
_END = 0.25
# A log rate or log odds with a larger standard error than this is on its way to infinity.
_LOOSE = 5.0
# Fewer cells can be zeros and ones by chance.
_FEWEST_CELLS = 30


class Vanishing(NamedTuple):
    """A covariance that the likelihood would shrink further."""

    name: str
    modes: tuple[int, ...]
    held_by: str  # "rounding", "floor" or "prior"
    steps: dict[int, float]  # for "rounding", the outputs at fault and their steps


class Findings(NamedTuple):
    """Columns are numbered among the inputs, or among the outputs."""

    redundant_inputs: list[Dependency]
    redundant_outputs: list[Dependency]
    empty_outputs: list[int]
    vanishing: list[Vanishing]
    unused: list[int]  # modes with few rows, which the data can do without
    thin: list[int]  # modes that the data need, but have few rows of
    explosive: float | None  # the growth rate, if the data show no such growth
    not_learned: list[str]  # functions of the inputs that were not declared fixed
    unbounded: list[int]  # discrete outputs with a coefficient that the data would make infinite
    seem_discrete: list[int]  # Gaussian outputs that are choices, or counts that are mostly zero


def _thinnest(cov: Floats, variances: Floats) -> tuple[float, Floats]:
    """Return the least ratio of a covariance to ``diag(variances)``, and its direction."""
    scale = np.sqrt(variances)
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    return values[0], vectors[:, 0]


def _vanishing(setup: Setup, system: System, occupancy: Floats) -> list[Vanishing]:
    priors, found = setup.problem.priors, []
    for equation, floors in zip(setup.problem.structure.equations, priors.floors, strict=True):
        name, noise = equation.arrays.noise, equation.noise(system)
        pooled = np.diag(pooled_noise(noise, occupancy))
        for modes, rows in equation.blocks:
            cov, shared_by = noise[modes[0]][np.ix_(rows, rows)], tuple(modes.tolist())
            floor = floor_for(cov, floors[rows])
            rounded = setup.rounding[rows] > 0 if name == "R" else np.zeros(len(rows), bool)
            share = priors.noise_rows(modes, len(occupancy)) / max(occupancy[modes].sum(), 1)
            reach = np.where(rounded, _AT_ROUNDING, _AT_FLOOR) * floor
            ratio, direction = _thinnest(cov, reach)
            if ratio < 1:
                at_fault = rows[rounded & (abs(direction) > _INVOLVED)]
                steps = {int(i): float(setup.rounding[i]) for i in at_fault}
                found.append(Vanishing(name, shared_by, "rounding" if steps else "floor", steps))
            elif _thinnest(cov, reach + _AT_PRIOR * share * pooled[rows])[0] < 1:
                found.append(Vanishing(name, shared_by, "prior", {}))
    return found


def _without_mode(system: System, k: int) -> System:
    """Return the system in which mode ``k`` is entered only where there is no other way."""
    others = np.where(np.arange(system.n_modes) == k, SMALL, 1.0)
    transmat, startprob = system.transmat * others, system.startprob * others
    return system._replace(
        transmat=transmat / transmat.sum(axis=-1, keepdims=True),
        startprob=startprob / startprob.sum(),
    )


def _objective_without(problem: Problem, system: System, k: int) -> float:
    """Return the log-likelihood once the other modes have taken over mode ``k``'s rows."""
    fewer = _without_mode(system, k)
    for _ in range(_TAKEOVER_STEPS if problem.has_m_step(system) else 0):
        fewer = _without_mode(problem.m_step(fewer, problem.statistics(fewer)), k)
    return objective(problem.evaluate(fewer))


def _sparse_modes(
    problem: Problem, system: System, occupancy: Floats
) -> tuple[list[int], list[int]]:
    """Sort the modes with few cells for each parameter of their own into unused and thin.

    A mode is thin, not unused, if it adds more to the likelihood than BIC charges for it.
    """
    structure, n_modes = problem.structure, len(occupancy)
    own = [structure.free[k] for k in LEARNED if k not in structure.tied]
    sizes = sum((mask.reshape(n_modes, -1).sum(axis=1) for mask in own), np.zeros(n_modes))
    sizes -= structure.free["transmat"].any(axis=1)  # a row's probabilities sum to 1
    few = occupancy < np.maximum(ROWS_PER_PARAMETER * sizes / problem.series.y.shape[1], 0.5)
    if n_modes == 1 or not few.any():
        return [], []
    charge = (sizes + n_modes - 1) * np.log(len(problem.series)) / 2
    whole = objective(problem.evaluate(system))
    unused: list[int] = []
    thin: list[int] = []
    for k in np.flatnonzero(few).tolist():
        if problem.labels is not None and k in problem.labels:
            thin.append(k)
            continue
        gain = whole - _objective_without(problem, system, k)
        needed = occupancy[k] >= 0.5 and (gain > charge[k] or "transmat" in problem.varying)
        (thin if needed else unused).append(k)
    return unused, thin


def _growth_of(series: Series) -> float:
    """Return how many times further, in squares, late rows stray than early ones do."""
    progress = series.age / np.repeat(series.lengths, series.lengths)
    ratios = [1.0]
    for column in series.y.T:
        early, late = (
            column[rows & ~np.isnan(column)] for rows in (progress < _END, progress > 1 - _END)
        )
        if len(early) and len(late) and early.var() > 0:
            ratios.append(np.mean((late - early.mean()) ** 2) / early.var())
    return max(ratios)


def _explosive(problem: Problem, system: System) -> float | None:
    """Return the growth rate of learned dynamics that explode although the data do not."""
    free, series = problem.structure.free, problem.series
    learned = any(free[name].any() for name in ("A", "ar", "transmat"))
    if (
        not (system.n_states or system.n_lags)
        or problem.varying.keys() & {"A", "ar"}
        or not learned
        or system.switch_obs.any()  # a threshold can rein in an explosive mode
    ):
        return None
    transmat = problem.varying.get("transmat", system.transmat).mean(axis=0)
    if system.is_driven:
        counts = problem.statistics(system).counts.clip(0) + 1e-9 * transmat
        transmat = counts / counts.sum(axis=1, keepdims=True)
    A = system.A[0]
    if system.n_lags:
        A = companion_of(system)[0]
    rate = growth_rate(transmat, system.startprob, A, tol=1 / (_EXPLOSION * _FORESEEABLE))
    if rate < _EXPLOSION ** (1 / max(_FORESEEABLE, series.lengths.max())):
        return None
    expected = np.log(rate) * series.lengths.max() / 2
    return None if np.log(_growth_of(series)) > max(expected, np.log(_EXPLOSION)) else rate


def _redundant_outputs(y: Floats, is_discrete: Mask) -> list[Dependency]:
    seen = ~np.isnan(y).all(axis=0) & ~is_discrete
    constant = [j for j in np.flatnonzero(seen).tolist() if is_constant(y[:, j])]
    rest = [j for j in np.flatnonzero(seen).tolist() if j not in constant]
    whole_rows = y[:, rest][~np.isnan(y[:, rest]).any(axis=1)]
    return [Dependency(j, (), True) for j in constant] + [
        Dependency(rest[each.column], tuple(rest[i] for i in each.on), each.exact)
        for each in dependencies(whole_rows)
        if each.on
    ]


def _unbounded(problem: Problem, system: System, occupancy: Floats) -> list[int]:
    """The state's units are arbitrary, so its coefficients are left out, as are unused modes'."""
    equation = problem.structure.equations.obs
    if not equation.discrete.any() or not problem.has_m_step(system):
        return []
    variances = covariances(equation, problem.statistics(system).curvature).diagonal(0, 1, 2)
    variances = variances.reshape(len(variances), system.n_modes, -1)
    is_loose = (variances[:, occupancy > 1, system.n_states :] > _LOOSE**2).any(axis=(1, 2))
    is_seen = ~np.isnan(problem.series.y[:, equation.discrete]).all(axis=0)
    return np.flatnonzero(equation.discrete)[is_loose & is_seen].tolist()


def _seems_discrete(column: Floats) -> bool:
    seen = column[~np.isnan(column)]
    if len(seen) < _FEWEST_CELLS or seen.min() != 0 or not seen.any() or (seen % 1).any():
        return False
    return bool(seen.max() == 1 or (seen == 0).mean() > 0.5)


def examine(setup: Setup, system: System, occupancy: Floats, series: Series) -> Findings:
    """Look over a fit to ``series``, which is in the data's units."""
    unused, thin = _sparse_modes(setup.problem, system, occupancy)
    is_discrete = setup.problem.structure.equations.obs.discrete
    return Findings(
        redundant_inputs=list(dict.fromkeys(d for each in setup.redundant.values() for d in each)),
        redundant_outputs=_redundant_outputs(series.y, is_discrete),
        empty_outputs=np.flatnonzero(np.isnan(series.y).all(axis=0)).tolist(),
        vanishing=_vanishing(setup, system, occupancy),
        unused=unused,
        thin=thin,
        explosive=_explosive(setup.problem, system),
        not_learned=setup.not_learned,
        unbounded=_unbounded(setup.problem, system, occupancy),
        seem_discrete=[
            j for j in np.flatnonzero(~is_discrete).tolist() if _seems_discrete(series.y[:, j])
        ],
    )
