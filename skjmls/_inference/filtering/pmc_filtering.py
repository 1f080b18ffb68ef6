"""Filtering in the pairwise model that stands in for a JMLS.

The model is that of Petetin and Desbouvries, *A class of fast exact Bayesian filters in dynamical
models with jumps*. For each pair of modes, ``H2`` solves ``H_k F_k = H2 H_{k-1}``, their (59), and
``F2`` is (64) unless it is given. With the blocks of ``Sigma`` from (48)-(50), Corollary 1 is::

    C_k       = F_k - F2 H_{k-1}                                                  (60)
    D_k       = F2 y_{k-1} + Sigma21' Sigma22^-1 (y_k - H2 y_{k-1})               (61)
    Sigma^x_k = Sigma11 - Sigma21' Sigma22^-1 Sigma21                             (62)
    p(y_k | y_{k-1}, r_{k-1:k}) = N(y_k; H2 y_{k-1}, Sigma22)                     (63)

The first term of (61) is misprinted as ``F2 y_k``. Their ``F_k`` and ``H_k`` are the model's ``A``
and ``C``. In ``_pair_table``, ``F`` is ``C_k``, ``spread`` is ``Sigma22``, ``gain`` is
``Sigma21' Sigma22^-1``, ``left`` is a root of ``Sigma^x_k``, and ``parts`` holds ``D_k`` and the
whitened residual of (63). The paper has no inputs or offsets. We take the sensor's from each
``y``, which leaves ``sensed``, and add the state's as ``drive``.

Up to a sequence's first gap the compiled exact filter runs. From there on, and for models
that vary by row, GPB2 runs on the state and the sensor noise together. That gives the same
result between complete rows, and matches moments across a gap. It also takes over from a huge
reading on, since it can keep that from swamping the modes' weights.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.compiling.padding import aligned, padded
from skjmls._core.filters.filter_output import make_report
from skjmls._core.filters.pmc_exact import PairTable, exact_filter
from skjmls._core.recursions import hmm
from skjmls._core.smoothers.running_moments import Moments
from skjmls._core.table.arrays import System
from skjmls._core.table.rows import LOG_2PI, moves
from skjmls._core.table.series import Series
from skjmls._core.table.shared_terms import HUGE
from skjmls._core.types import Floats, Ints
from skjmls._inference.moments.estimates import assemble, row_scores
from skjmls._model import noise_coupling
from skjmls._model.pairwise import PairwiseJMLS

from .filter import Filter, Filtered, RowWriter


def _pad(matrices: Floats) -> Floats:
    out = aligned(*matrices.shape[:-1], padded(matrices.shape[-1]))
    out[..., : matrices.shape[-1]] = matrices
    return out


def _pair_table(model: PairwiseJMLS, shared: bool) -> PairTable:
    """Work out equations 60 to 63, with offsets and inputs, for first rows and later ones."""
    base, n, m, q = model.model, model.n_states, model.n_obs, model.n_inputs
    y, y_before, u_state, u, u_before, one = np.split(
        np.eye(2 * m + 3 * q + 1), np.cumsum([m, m, q, q, q])
    )
    sensed = y - base.D @ u - base.obs_offset[..., None] * one
    sensed_before = (y_before - base.D @ u_before - base.obs_offset[..., None] * one)[:, None]
    drive = base.B @ u_state + base.state_offset[..., None] * one
    start = base.init_mean[..., None] * one + 0 * model.F2 @ sensed_before
    pushed = np.stack([start, drive + model.F2 @ sensed_before])
    expected = np.stack([base.C @ start, base.C @ drive + model.H2 @ sensed_before])
    system = model._augmented()
    noise = np.stack([system.init_cov[0], system.Q[0]]).reshape(
        2, *model.F2.shape[:2], n + m, n + m
    )
    sensor, state = system.C[0, : model.n_modes], np.eye(n, n + m)
    spread = psd.symmetric(sensor @ noise @ psd.transpose(sensor))
    white, log_det = psd.whitener(spread, np.full(spread.shape[:-2], m))
    gain = psd.transpose(white @ sensor @ noise @ state.T) @ white
    left = (state - gain @ sensor) @ psd.factor(noise)
    F = base.A - model.F2 @ base.C[:, None]
    parts = pushed + gain @ (sensed - expected), white @ (sensed - expected)
    return PairTable(
        _pad(np.concatenate([_pad(psd.transpose(part)) for part in parts], axis=-1)),
        -0.5 * (log_det + m * LOG_2PI),
        _pad(psd.transpose(np.stack([0 * F, F]))),
        _pad(psd.symmetric(left @ psd.transpose(left))),
        shared,
    )


@dataclass(frozen=True)
class PairwiseFilter(Filter):
    """``model`` gives the laws; ``pairwise`` is its stand-in, unless that varies by row."""

    method: str = "pairwise"
    pairwise: PairwiseJMLS | None = None
    F2: Floats | None = None  # None for the optimal one
    general: bool = False  # always keep the sensor noise in the state

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached table behind."""
        return {name: value for name, value in vars(self).items() if name != "_table"}

    @cached_property
    def _table(self) -> PairTable:
        assert self.pairwise is not None
        return _pair_table(self.pairwise, self.F2 is None and bool((self.model.transmat > 0).all()))

    def noise(self, system: System, age: Ints) -> noise_coupling.Noise:
        """Solve for the coupling of each row and the one before."""
        used = (system.transmat > 0) & (age > 0)[:, None, None]
        return noise_coupling.pair_noise(
            system, noise_coupling.solve_coupling(system, self.F2, used), used
        )

    def _system(self, u: Floats, age: Ints) -> System:
        if self.pairwise is not None:
            return self.pairwise._augmented()
        system = self.model._system(u)
        return noise_coupling.augment(system, self.noise(system, age))

    def system(self, series: Series) -> System:
        """Return the system of the state and the sensor noise."""
        return self._system(series.u, series.age)

    def row_writer(self, example: Floats) -> RowWriter | None:
        """Return a function for a stream's arrays, if they depend on the row."""
        return self._row_system if self.pairwise is None else None

    def _row_system(self, u: Floats, previous: Floats | None) -> System:
        both = u if previous is None else np.vstack([previous, u])
        return self._system(both, np.arange(len(both))).last_row()

    def resumable(self) -> "PairwiseFilter":
        """Return the form whose beliefs hold all that later rows depend on."""
        return replace(self, general=True)

    def _general(self, series: Series, states: bool) -> Filtered:
        """Run GPB2 on the state and the sensor noise; an observed cell's mean leaves that out."""
        found, n = Filter.run_block(self, series, states, 0), self.model.n_states
        if not states:
            return found
        obs_mean = np.where(np.isnan(series.y), found.obs_mean, found.obs_mean - found.mean[:, n:])
        mean, cov = found.mean[:, :n].copy(), found.cov[:, :n, :n].copy()
        return found._replace(mean=mean, cov=cov, obs_mean=obs_mean)

    def run_block(self, series: Series, states: bool, block: int) -> Filtered:
        """Filter one block of sequences."""
        system, model = self.model._system(series.u), self.model
        if self.general or self.pairwise is None:
            return self._general(series, states)
        report = make_report(len(series), model.n_modes, model.n_states, states)
        exact_filter(report, self._table, hmm.Chain(*moves(system, series.age)), series)
        moments = Moments(report.proba, report.mean, report.cov, report.mode_sum, np.empty(0))
        whole = replace(series, y=np.nan_to_num(series.y)) if series.has_gaps else series
        found = Filtered(*assemble(system, whole, moments), report.log_likelihood)
        if series.has_gaps or report.log_likelihood.min() < -HUGE:
            gaps = np.isnan(series.y).any(axis=1) | (report.log_likelihood < -HUGE)
            so_far = np.cumsum(gaps)
            after = so_far > np.repeat((so_far - gaps)[series.starts], series.lengths)
            for own, general in zip(found, self._general(series, states), strict=True):
                rows = after[: len(own)]  # what was not asked for has no rows
                own[rows] = general[rows]
        row_scores(found.log_likelihood, series)
        return found
