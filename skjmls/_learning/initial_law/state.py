"""The learned initial distribution, which must suit a series that starts anywhere.

It is the stationary law where the data bear that out. Otherwise it is that of a typical row,
widened if the state wanders.
"""

from contextlib import suppress

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.algebra.shares import NOT_ZERO
from skjmls._core.recursions.known_path import PathSmoother
from skjmls._core.smoothers.adjoint_smoother import smooth_rows
from skjmls._core.table.arrays import REGRESSIONS, System
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.moments.mixtures import split_beliefs
from skjmls._learning.em.constraints import conform
from skjmls._learning.em.e_step import along
from skjmls._learning.em.problem import Block, Fit, Problem, objective
from skjmls._learning.parameters.structure import InitialState
from skjmls._model.stationary import stationary_moments
from skjmls._segmentation.columns import filled

from .stationary import with_stationary_state

# A state that forgets more slowly than this share of the rows may wander far from where
# it was seen, so its variance is widened by this factor.
SLOW_SHARE, WIDENING = 0.05, 1e4
# A typical row was fitted to the data, so by chance alone it can beat the stationary law by
# this many nats, and one more for each state.
CHANCE = 3.0
# Dynamics that vary by row are judged at this many rows. A mode with less than this share of the
# rows has too little time to carry the state away.
_SAMPLED_ROWS, _COMMON = 100, 0.1
_DYNAMICS = ("transmat", *REGRESSIONS.state.coefficients, REGRESSIONS.state.noise)


def _state_sums(block: Block, system: System, path: Ints) -> tuple[int, Floats, Floats]:
    tables, n = block.tables(system), system.n_states
    if tables.is_one_gaussian_table:
        mean, cov = split_beliefs(PathSmoother(tables.parts[0].rows).smooth(path).beliefs)
        mean, cov = mean[:, :n], cov[:, :n, :n]
    else:
        found = smooth_rows(along(tables, path))
        mean = tables.cut.gather([each.mean[:, :n] for each in found])
        cov = tables.cut.gather([each.cov[:, :n, :n] for each in found])
    gaps = mean - mean.mean(axis=0)
    return len(mean), mean.mean(axis=0), cov.mean(axis=0) + gaps.T @ gaps / len(mean)


def _typical_state(problem: Problem, system: System, proba: Floats) -> tuple[Floats, Floats]:
    """Return the mean and covariance of the state over all the rows."""
    paths = [proba[rows].argmax(axis=1) for rows in problem.slices]
    counts, means, covs = map(np.array, zip(*problem.map(_state_sums, system, paths), strict=True))
    mean = counts @ means / counts.sum()
    free = problem.structure.free["init_mean"].all()
    gaps = means - (mean if free else system.init_mean.mean(axis=0))
    cov = np.tensordot(counts / counts.sum(), covs + gaps[:, :, None] * gaps[:, None, :], 1)
    return mean, psd.symmetric(cov) + system.Q[0].mean(axis=0)


def outputs_wander(series: Series) -> bool:
    """Say whether the data forget slowly; under ``switch_obs`` no mode's dynamics can tell.

    Those that just count as slow have half their variance between stretches of twice that share.
    """
    y = filled(series)
    stretches = np.array_split(y, min(round(0.5 / SLOW_SHARE), len(y)))
    between = np.var([each.mean(axis=0) for each in stretches], axis=0)
    return bool((between > y.var(axis=0) / 2).any())


def _wanders(problem: Problem, system: System, shares: Floats) -> bool:
    if system.switch_obs.any():
        return outputs_wander(problem.series)
    A = problem.varying.get("A", system.A)[:: max(1, len(problem.series) // _SAMPLED_ROWS)]
    radius = abs(np.linalg.eigvals(A)).max(axis=-1).mean(axis=0)
    decay = 1 - radius[shares >= min(_COMMON, shares.max())].max()
    return bool(decay * SLOW_SHARE * len(problem.series) < 1)


def _starting_at(problem: Problem, system: System, mean: Floats, cov: Floats) -> System:
    free = problem.structure.free
    return system._replace(
        init_mean=np.where(free["init_mean"], mean, system.init_mean),
        init_cov=np.where(free["init_cov"], cov, system.init_cov),
    )


def _is_driven(problem: Problem, system: System) -> bool:
    """Say whether the inputs move the state, which then has no stationary law of its own."""
    free = problem.structure.free["B"]
    return bool(system.B.any() or free.any() or problem.varying.keys() & _DYNAMICS)


def covering(first: Floats, second: Floats) -> Floats:
    """Return covariances that are, direction by direction, the larger of the two."""
    root, white = psd.factor(first), psd.whitener(first)[0]
    values, vectors = np.linalg.eigh(white @ second @ white.T)
    root = root @ vectors * np.sqrt(np.maximum(values, 1.0))[..., None, :]
    return psd.symmetric(root @ psd.transpose(root))


def _stationary(problem: Problem, system: System, typical_cov: Floats) -> Fit:
    """Start from the stationary law, at the average input and covering the swings it causes."""
    if problem.structure.slopes:  # it is not that of any one transition matrix
        return Fit(system, -np.inf)
    mean = {k: problem.varying.get(k, getattr(system, k)).mean(axis=0) for k in _DYNAMICS}
    offset = mean["state_offset"] + mean["B"] @ problem.series.u_state.mean(axis=0)
    scale = psd.deviations(typical_cov) ** 2
    moments = stationary_moments(mean["transmat"], mean["A"], mean["Q"], offset, scale)
    if moments is None:
        return Fit(system, -np.inf)
    centre, cov = moments
    cov = covering(typical_cov, cov) if _is_driven(problem, system) else cov
    return problem.evaluate(_starting_at(problem, system, centre, cov))


class InitialLaws:
    """The initial distributions between which a fit chooses; fixed parts stay as they are."""

    def __init__(
        self, problem: Problem, system: System, proba: Floats, may_widen: bool = True
    ) -> None:
        self.problem, self.system = problem, system
        self.mean, self.cov = _typical_state(problem, system, proba)
        wanders = may_widen and _wanders(problem, system, proba.mean(axis=0))
        cov = self.cov * WIDENING if wanders else self.cov
        self.typical = _starting_at(problem, system, self.mean, cov)
        chance = 0.0 if wanders else CHANCE + len(self.mean)
        self.to_beat = objective(problem.evaluate(self.typical)) - chance

    def best(self) -> System:
        """Return the system with the stationary start, unless the data speak against it."""
        stationary = _stationary(self.problem, self.system, self.cov)
        return stationary.system if objective(stationary) > self.to_beat else self.typical

    def stable_fit(self) -> Fit:
        """Return one mode with its stationary start, made more stable if that helps."""
        system, radius = self.system, abs(np.linalg.eigvals(self.system.A)).max()
        A = system.A * min(1.0, (1 - 1 / len(self.problem.series)) / max(radius, NOT_ZERO))
        pulled = system._replace(A=A, state_offset=self.mean - A @ self.mean)
        fits = [Fit(system, -np.inf)]
        for option in (system, conform(self.problem, system, pulled)):
            with suppress(np.linalg.LinAlgError):
                fits.append(self.problem.evaluate(with_stationary_state(option)))
        return max(fits, key=objective)


def with_initial_law(
    problem: Problem, system: System, modes: bool = True, may_widen: bool = True
) -> System:
    """Learn the initial distribution, where it is free; that of the modes only if asked."""
    free, proba = problem.structure.free["startprob"], problem.probabilities(system)
    if modes and free.any() and not problem.structure.stationary_start:
        shares = (proba.mean(axis=0) + NOT_ZERO) * free
        system = system._replace(startprob=shares / shares.sum())
    return InitialLaws(problem, system, proba, may_widen).best() if system.n_states else system


def with_stationary_law(problem: Problem, system: System) -> Problem | None:
    """Return the problem whose start is always the stationary one, if the fit can have that."""
    possible = system.n_modes == 1 and system.n_states and not _is_driven(problem, system)
    if not (possible and problem.structure.start_is_free):
        return None
    return problem.starting(InitialState.STATIONARY)
