"""The M-step, in closed form, under fixed entries, ties, priors and variance floors.

Without any of those it is Lemma 1 of Svensson, Schön and Lindsten, *Identification of jump Markov
linear models using particle filters*. For mode ``n``, with the blocks of ``S3_n`` named in (19)::

    pi_{n,m}  = S1_{n,m} / sum_l S1_{n,l}                                           (20a)
    [A_n B_n] = Psi_n Sigma_n^-1                                                    (20b)
    [C_n D_n] = Lambda_n Xi_n^-1                                                    (20c)
    Q_n       = (Phi_n - Psi_n Sigma_n^-1 Psi_n') / S2_n                            (20d)
    R_n       = (Omega_n - Lambda_n Xi_n^-1 Lambda_n') / S2_n                       (20e)

The two regressions have one form, so each is an ``Equation``. Its ``sums[n]`` is
``[[Phi, Psi], [Psi', Sigma]]``, or the same of ``Omega``, ``Lambda`` and ``Xi``, but with the
residual under the current coefficients in place of the response. So ``Psi Sigma^-1`` is the
*change* in the coefficients, and once ``shifted`` by it, the first block is the bracket of (20d).
The last regressor is 1, which gives the offsets and puts ``S2_n`` in the last corner. The state's
count leaves out each sequence's first row. ``S1`` is ``statistics.counts``.

The rest is not in the paper. Where ties or masks couple the coefficients, the change solves::

    sum_n Q_n^-1 (Psi_n - change_n Sigma_n) = 0        in each free coefficient

That holds the noise at its old value, so the step raises the expected log-likelihood without
reaching its maximum. Priors add pseudo-rows to (20d) and (20e), and pseudo-counts to (20a).
A stationary ``startprob`` is recomputed from the result of (20a), which does not allow for it.
``df`` takes one step of Fisher scoring. Transitions that have drivers are left to ``transitions``.
"""

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.algebra.shares import NOT_ZERO
from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.table.arrays import System
from skjmls._core.types import Floats
from skjmls._learning.parameters import degrees_of_freedom
from skjmls._learning.parameters.priors import Priors, above_floor, pooled_noise
from skjmls._learning.parameters.structure import Equation, InitialState, Structure
from skjmls._model.stationary import stationary_distribution

from .discrete_outputs import newton_step
from .e_step import Statistics, shifted
from .shrinkage import pulls

# A mode with fewer expected rows than this keeps its noise covariance.
_EMPTY = 1e-3
# A free move keeps this probability, as zero would forbid it. Drivers can make a rarer one likely.
_RAREST, _RAREST_DRIVEN = 1e-12, 1e-100


def _regressor_gram(equation: Equation, sums: Floats) -> Floats:
    """Return each mode's sums of squares of its regressors.

    An input can be constant within one mode, at a value that centring has made tiny. A trace of
    damping leaves that mode's level to the offset, and moves no maximum.
    """
    size = equation.free.shape[1]
    gram = sums[:, size:, size:].copy()
    inputs = np.arange(gram.shape[1])[equation.columns[equation.arrays.slope]]
    gram[:, inputs, inputs] += psd.NULL * abs(gram[:, -1:, -1])
    return gram


def information(
    equation: Equation, precision: Floats, sums: Floats, curvature: Floats | None = None
) -> Floats:
    """Return the free coefficients' information if the states and modes were known."""
    grams, out = _regressor_gram(equation, sums), np.zeros((equation.size, equation.size))
    for k, free in enumerate(equation.free):
        rows, columns = np.nonzero(free)
        index, gram = equation.index[k][free], grams[k]
        terms = precision[k][rows[:, None], rows] * gram[columns[:, None], columns]
        if curvature is not None and (own := equation.discrete[rows]).any():
            entries = curvature[k][rows[own, None], columns[own, None], columns]
            terms[own] = entries * (rows[own, None] == rows)
        out[index[:, None], index] += terms
    return out


def _coefficient_change(equation: Equation, noise: Floats, sums: Floats) -> Floats:
    size, change = noise.shape[1], np.zeros(equation.free.shape)
    if not equation.size:
        return change
    if equation.separable:
        columns = np.flatnonzero(equation.free[0, 0])
        gram = _regressor_gram(equation, sums)[:, columns[:, None], columns]
        change[:, :, columns] = sums[:, :size, size + columns] @ psd.inverse(gram)
        return change
    purpose = f"Solving for {equation.size:,} tied or masked coefficients"
    require_memory(5 * equation.size**2, purpose, "Tie less, or fix whole columns")
    precision = psd.inverse(noise)
    gradient = equation.gather(precision @ sums[:, :size, size:])
    return equation.scatter(psd.inverse(information(equation, precision, sums)) @ gradient)


def _noise(
    equation: Equation, noise: Floats, sums: Floats, counts: Floats, priors: Priors, floor: Floats
) -> Floats:
    out = noise.copy()
    pooled = pooled_noise(noise, counts)
    for blocks in equation.batches:
        prior = priors.noise_rows(blocks.modes, len(noise))
        count = counts[blocks.modes].sum(axis=1)[:, None, None]
        scatter = blocks.total(sums) + prior * blocks.pick_shared(pooled)
        cov = psd.symmetric(scatter / (np.maximum(count, _EMPTY) + prior))
        cov = above_floor(cov, floor[blocks.rows])
        blocks.put(out, np.where(count > _EMPTY, cov, blocks.pick(noise)))
    return out


def with_transmat(system: System, structure: Structure, weights: Floats) -> System:
    """Share what the fixed moves leave of each row in proportion to ``weights``."""
    free, old = structure.free["transmat"], system.transmat[0]
    if not free.any():
        return system
    if "transmat" in structure.tied:
        weights = np.broadcast_to(weights.sum(axis=0), weights.shape)
    least = _RAREST_DRIVEN if structure.slopes else _RAREST
    weights = np.where(
        free, np.maximum(weights, least * weights.sum(axis=1, keepdims=True) + _RAREST_DRIVEN), 0.0
    )
    room = 1 - (old * ~free).sum(axis=1, keepdims=True)
    transmat = np.where(free, room * weights / (weights.sum(axis=1, keepdims=True) + NOT_ZERO), old)
    start = stationary_distribution(transmat) if structure.stationary_start else system.startprob
    return system._replace(transmat=transmat[None], startprob=start)


def _with_typical_state(system: System, statistics: Statistics) -> System:
    """Start where the state usually is, so that the likelihood does not depend on its basis."""
    sums, states = statistics.obs.sum(axis=0), slice(system.n_obs, system.n_obs + system.n_states)
    mean = sums[states, -1] / sums[-1, -1]
    cov = psd.symmetric(sums[states, states] / sums[-1, -1] - np.outer(mean, mean))
    if not psd.is_definite(cov):
        return system
    each_mode = (system.n_modes, 1)
    return system._replace(
        init_mean=np.tile(mean, each_mode), init_cov=np.tile(cov, (1, *each_mode, 1))
    )


def m_step(system: System, statistics: Statistics, structure: Structure, priors: Priors) -> System:
    """Raise the expected log-likelihood: the coefficients given the noise, then the noise."""
    shrinking = pulls(system, statistics, structure, priors.shrinkage)
    for equation, sums, counts, floor in zip(
        structure.equations, statistics.sums, statistics.rows, priors.floors, strict=True
    ):
        noise, pull = equation.noise(system), shrinking.get(equation.arrays.name)
        if noise.size:
            pulled, curvature = sums, statistics.curvature
            if pull is not None:
                pulled, curvature = pull.added_to(sums, system), pull.steepened(curvature)
            change = _coefficient_change(equation.gaussian, noise, pulled)
            change += newton_step(equation, pulled, curvature)
            noise = _noise(equation, noise, shifted(sums, change), counts, priors, floor)
            system = equation.put(system, equation.coefficients(system) + change, noise)
    if structure.initial_state is InitialState.TYPICAL:
        system = _with_typical_state(system, statistics)
    if structure.learns_df:
        scale = degrees_of_freedom.information(system.df, statistics.obs_rows.sum())
        step = float(np.clip(statistics.df_slope / scale, -0.5, 0.5))
        system = system._replace(df=degrees_of_freedom.moved(system.df, step))
    if structure.slopes:
        return system
    weights = np.maximum(statistics.counts, 0.0) + priors.moves(system.n_modes)
    old = system.transmat[0]
    weights += priors.stays.counts(weights * (old > 0) + _RAREST * old)
    return with_transmat(system, structure, weights)
