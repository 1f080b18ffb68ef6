"""The learned law of the rows before a sequence's first, which must suit any start.

A fit is conditional on each sequence's first lags, so this law is chosen afterwards, as the state's
is: the stationary one where the data bear that out, and otherwise that of any run of rows, with its
level widened if the outputs wander.
"""

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.filters.runner import log_likelihoods
from skjmls._core.table.arrays import IN_EQUATIONS, System
from skjmls._core.types import Floats
from skjmls._inference.discrete.stand_in import tables_of
from skjmls._learning.em.problem import Problem
from skjmls._model.lags import companion
from skjmls._model.stationary import stationary_moments

from .state import CHANCE, SLOW_SHARE, WIDENING, covering, outputs_wander

# Several modes' stationary moments are not worth solving for beyond this many unknowns.
_MOST_UNKNOWNS = 1200


def _first_rows_score(problem: Problem, system: System) -> float:
    first = np.flatnonzero(problem.series.depth < system.n_lags)
    whole = system._replace(**problem.varying).take(first)
    return float(log_likelihoods(tables_of(whole, problem.series.take(first))).sum())


def _wanders(problem: Problem, A: Floats, shares: Floats) -> bool:
    """Say whether the average dynamics forget too slowly for the data to show their range."""
    decay = 1 - abs(np.linalg.eigvals(np.tensordot(shares, A, 1))).max()
    return bool(decay * SLOW_SHARE * len(problem.series) < 1)


def learn_presample(problem: Problem, system: System, shares: Floats) -> System:
    """Choose the law, where it is free; the system comes with that of any run of rows."""
    p, m, free = system.n_lags, system.n_obs, problem.structure.free
    if not p:
        return system

    def starting_at(mean: Floats, cov: Floats) -> System:
        return system._replace(
            init_lag_mean=np.where(free["init_lag_mean"], mean, system.init_lag_mean),
            init_lag_cov=np.where(free["init_lag_cov"], cov, system.init_lag_cov),
        )

    series, mean, cov = problem.series, system.init_lag_mean[0], system.init_lag_cov[0]
    names = ("transmat", *IN_EQUATIONS)
    average = {k: problem.varying.get(k, getattr(system, k)).mean(axis=0) for k in names}
    average["state_offset"] += average["B"] @ series.u_state.mean(axis=0)
    average["obs_offset"] += average["D"] @ series.u.mean(axis=0)
    A, Q, offset = companion(average, average["ar"])
    wanders = outputs_wander(series) if system.switch_obs.any() else _wanders(problem, A, shares)
    typical = starting_at(mean, cov + wanders * WIDENING * np.tile(cov[:m, :m], (p, p)))
    if problem.structure.slopes or (system.n_modes > 1 and A.size > _MOST_UNKNOWNS):
        return typical
    scale = psd.deviations(Q.mean(axis=0)) ** 2
    if (moments := stationary_moments(average["transmat"], A, Q, offset, scale)) is None:
        return typical
    centre, spread = moments[0][:, -p * m :], moments[1][:, -p * m :, -p * m :]
    driven = average["B"].any() or average["D"].any()
    stationary = starting_at(centre, covering(cov, spread) if driven else spread)
    chance = 0.0 if wanders else CHANCE + p * m
    gain = _first_rows_score(problem, stationary) - _first_rows_score(problem, typical)
    return stationary if gain > -chance else typical
