"""An initial distribution that suits a series starting anywhere."""

import numpy as np

from .._core import psd
from .._core.jit import Floats, Ints
from .._core.path import PathSmoother
from .._core.series import System
from .._inference.exact import split_beliefs
from .problem import Block, Problem

# A state that forgets more slowly than this share of the rows may wander far from where
# it was seen, so its variance is widened by this factor.
_SLOW_SHARE, _WIDENING = 0.05, 1e4


def _state_sums(block: Block, system: System, path: Ints) -> tuple[int, Floats, Floats]:
    mean, cov = split_beliefs(PathSmoother(block.rows(system)).smooth(path)[0])
    gaps = mean - mean.mean(axis=0)
    return len(mean), mean.mean(axis=0), cov.mean(axis=0) + gaps.T @ gaps / len(mean)


def _wanders(problem: Problem, system: System, shares: Floats) -> bool:
    A = problem.varying.get("A", system.A)[:: max(1, len(problem.series) // 100)]
    radius = abs(np.linalg.eigvals(A)).max(axis=-1).mean(axis=0)
    decay = 1 - radius[shares >= min(0.1, shares.max())].max()
    return bool(decay * _SLOW_SHARE * len(problem.series) < 1)


def start_anywhere(problem: Problem, system: System, modes: bool = True) -> System:
    """Set the initial distribution, where it is free, to that of a typical row."""
    free, proba = problem.structure.free, problem.probabilities(system)
    shares = proba.mean(axis=0)
    if modes and free["startprob"].all() and not problem.structure.stationary_start:
        system = system._replace(startprob=shares / shares.sum())
    if not system.A.size:
        return system
    paths = [proba[rows].argmax(axis=1) for rows in problem.slices]
    counts, means, covs = map(np.array, zip(*problem.map(_state_sums, system, paths), strict=True))
    mean = counts @ means / counts.sum()
    gaps = means - (mean if free["init_mean"].all() else system.init_mean.mean(axis=0))
    cov = np.tensordot(counts / counts.sum(), covs + gaps[:, :, None] * gaps[:, None, :], 1)
    cov = psd.symmetric(cov) + system.Q[0].mean(axis=0)
    cov *= _WIDENING if _wanders(problem, system, shares) else 1.0
    return system._replace(
        init_mean=np.where(free["init_mean"], mean, system.init_mean),
        init_cov=np.where(free["init_cov"], cov, system.init_cov),
    )
