"""Data augmentation: draw the states given the modes, then the modes given the states.

This is Algorithm I (Fig. 1) of Doucet, Logothetis and Krishnamurthy, *Stochastic Sampling
Algorithms for State Estimation of Jump Markov Linear Systems*. Their Algorithm II (Fig. 2) raises
both conditionals to the power ``1 / T(k)``, where ``T(k)`` is our ``temperature``::

    x^(k) ~ f(x | y, r^(k-1))        (8), tempered in (21)        Augmentation.states
    r^(k) ~ f(r | y, x^(k))          (9), tempered in (22)        Augmentation.modes

The first law is Gaussian, so its power has the same mean and ``T(k)`` times the covariance. It is
drawn forwards and not by (58) and (59), for the reason that ``known_path`` gives.

The second is a hidden Markov chain whose emission is ``p(y_t, x_t | x_{t-1}, r_t)``, our
``log_density``. ``hmm.forward`` is (61) and (62), and ``hmm.sample`` is (63). Its power raises both
the emissions and the transitions. ``proba`` sums the terms of the mixture estimator (16).

The paper assumes ``B B' > 0``, our ``Q``, and its footnote 1 says that a singular model can be
transformed. But the method works only if the states cannot reveal the modes; otherwise the chain
never leaves its first path. ``revealing_noise`` tests for that.
"""

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.recursions import hmm
from skjmls._core.recursions.known_path import PathSmoother
from skjmls._core.table.arrays import ARRAYS, REGRESSIONS, System
from skjmls._core.table.form import form_of
from skjmls._core.table.joint_density import Complete, complete_rows, log_density
from skjmls._core.table.rows import Rows
from skjmls._core.table.series import Series
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats, Ints


def _within_range(cov: Floats, columns: Floats) -> bool:
    projector = cov @ psd.inverse(cov)
    size = abs(projector) @ abs(columns) + abs(columns)
    size = size + psd.deviations(cov)[..., None] * (np.diagonal(cov, 0, -2, -1) > 0)[..., None]
    return bool((abs(columns - projector @ columns) <= 1e-7 * size).all())


def revealing_noise(system: System) -> str | None:
    """Name a singular covariance through which the states give the mode away, if any."""
    equations = {}
    for each in REGRESSIONS:
        maps = [ARRAYS[name].as_matrix(getattr(system, name)) for name in each.coefficients]
        equations[each.noise] = [getattr(system, each.noise), *maps]
    equations["init_cov"] = [system.init_cov, system.init_mean[None, ..., None]]
    for name, (cov, *maps) in equations.items():
        if psd.is_definite(cov):
            continue
        others = [np.roll(cov, 1, axis=1), *(part - part[:, :1] for part in maps)]
        if not all(_within_range(cov, columns) for columns in others):
            return name
    if not psd.is_definite(system.R) and (system.n_lags or has_tails(system)):
        return "R"  # the noise's range, or its size there, then differs within a mode
    return None


def require_hidden_modes(system: System, what: str, way_out: str) -> None:
    """Refuse a model whose states reveal its modes."""
    if name := revealing_noise(system):
        cause = "the modes differ in a direction that has no noise, so the states reveal the mode"
        if name == "R" and (system.n_lags or has_tails(system)):
            cause = "with lags or df it must be regular"
        raise ValueError(
            f"{what} is not valid for this model: {name} is singular, and {cause}. Use {way_out}."
        )


def complete_table(system: System, series: Series, rows: Rows) -> Complete:
    """Return the joint density of states and observations."""
    examples = series.slots(system.varies).examples
    seen = ~np.isnan(series.y[examples])[:, None]
    first = (series.age[examples] == 0)[:, None]
    ranks = np.where(first, psd.rank(system.init_cov), psd.rank(system.Q))
    if not psd.is_definite(system.R):  # each noiseless output pins one direction of the state
        ranks += psd.rank(system.R * (seen[..., None] & seen[..., None, :])) - seen.sum(axis=-1)
    if series.held.size:  # and each missing one adds a direction
        ranks += (~seen).sum(axis=-1)
    return complete_rows(rows, np.repeat(ranks.ravel(), form_of(system, series).n_scales))


class Augmentation:
    """The two conditional draws, at any temperature."""

    def __init__(self, smoother: PathSmoother, complete: Complete) -> None:
        self.smoother, self.complete = smoother, complete

    def states(self, path: Ints, rng: np.random.Generator, temperature: float = 1.0) -> Floats:
        """Draw from p(x | r, y) to the power ``1 / temperature``."""
        normals = rng.standard_normal((len(path), self.smoother.rows.noise.shape[1]))
        return self.smoother.draw(path, normals * np.sqrt(temperature))

    def modes(
        self,
        states: Floats,
        rng: np.random.Generator,
        temperature: float = 1.0,
        proba: Floats | None = None,
    ) -> Ints:
        """Draw from p(r | x, y) to that power, and add its marginals to ``proba``."""
        chain = hmm.chain_of(self.smoother.rows, 1 / temperature)
        filtered = hmm.forward(chain, log_density(self.complete, states) / temperature)
        if proba is not None:
            proba += hmm.smooth(chain, filtered).proba
        return hmm.sample(chain, filtered, rng.random(len(states)))
