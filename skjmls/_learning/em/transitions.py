"""Coordinates for the transitions around one point, without drivers and with them.

With drivers, the moves out of each mode are a multinomial logistic regression whose responses are
the expected moves into each row. It has no closed form, so its M-step is a step of Newton's.
"""

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.algebra.shares import shares_of
from skjmls._core.table.arrays import System
from skjmls._core.table.switching import fill_moves, logarithm, slopes_of, transition_matrices
from skjmls._core.types import Floats
from skjmls._learning.parameters.priors import LEAST_INFORMATION, Priors, bounded_exp
from skjmls._learning.parameters.slopes import by_name
from skjmls._learning.parameters.structure import Structure

from .e_step import Statistics
from .m_step import with_transmat

# Newton's step is halved at most this often.
_HALVINGS = 12


class Transitions:
    """Zero is ``origin``, and the free moves change by their log odds."""

    def __init__(self, origin: System, structure: Structure, priors: Priors) -> None:
        self.origin, self.structure, self.priors = origin, structure, priors
        free = structure.free["transmat"].copy()
        free[np.arange(len(free)), np.where(free, origin.transmat[0], -1).argmax(axis=1)] = False
        self._moves, self._tied = free, "transmat" in structure.tied
        self._pseudo_counts = priors.moves(origin.n_modes)
        self.size = self._n_odds = self._per_move(free * 1.0).size

    def _per_move(self, by_entry: Floats) -> Floats:
        return by_entry.sum(axis=0)[self._moves[0]] if self._tied else by_entry[self._moves]

    def _by_entry(self, per_move: Floats) -> Floats:
        out = np.zeros(self._moves.shape)
        out[self._moves] = np.tile(per_move, len(out)) if self._tied else per_move
        return out

    def moved(self, system: System, point: Floats) -> System:
        """Give a system that has the origin's transitions those at a point."""
        if not self._n_odds:
            return system
        weights = system.transmat[0] * bounded_exp(self._by_entry(point))
        return with_transmat(system, self.structure, weights)

    def log_prior(self, system: System) -> float:
        """Return the priors' log density, up to a constant."""
        P, free = system.transmat[0], self.structure.free["transmat"]
        return self.priors.stays.log_prior(P) + self._pseudo_counts[free] @ np.log(P[free])

    def gradient(self, system: System, statistics: Statistics) -> Floats:
        """Return the gradient of the log-likelihood plus ``log_prior``."""
        return self._odds_gradient(system, statistics.counts, statistics.starts)

    def _odds_gradient(self, system: System, counts: Floats, starts: Floats) -> Floats:
        """Here ``counts`` is the log-likelihood's gradient by the logarithm of ``transmat``."""
        if not self._n_odds:
            return np.empty(0)
        P, share, free = system.transmat[0], system.startprob, self.structure.free["transmat"]
        by_log = counts + self._pseudo_counts + self.priors.stays.counts(P)
        if self.structure.stationary_start:
            onward = np.linalg.solve(np.eye(len(P)) - P + share, starts / share)
            by_log = by_log + P * share[:, None] * onward
        shares = shares_of(P * free)
        return self._per_move(by_log - shares * (by_log * free).sum(axis=1, keepdims=True))

    def information(self, statistics: Statistics) -> Floats:
        """Return roughly the information at the origin if the modes were known."""
        P, rows = self.origin.transmat[0], statistics.occupancy
        by_move = (rows[:, None] + self.priors.stays.rows) * P * (1 - P)
        return np.diag(self._per_move(by_move) + LEAST_INFORMATION)


class DrivenTransitions(Transitions):
    """The log odds, and after them the free slopes, which move additively."""

    def __init__(
        self, origin: System, structure: Structure, priors: Priors, drivers: Floats
    ) -> None:
        super().__init__(origin, structure, priors)
        assert structure.slopes is not None
        self._slopes, self._drivers = structure.slopes, drivers
        self.size += self._slopes.size
        self._design = np.column_stack([np.ones(len(drivers)), drivers[:, self._slopes.columns]])

    def moved(self, system: System, point: Floats) -> System:
        """Give a system that has the origin's transitions those at a point."""
        slopes = slopes_of(system) + np.append(point[self._n_odds :], 0.0)[self._slopes.index]
        system = super().moved(system, point[: self._n_odds])
        return system._replace(**by_name(slopes, system.n_inputs))

    def log_prior(self, system: System) -> float:
        """Return the priors' log density, up to a constant."""
        return super().log_prior(system) + self._slopes.log_prior(system)

    def gradient(self, system: System, statistics: Statistics) -> Floats:
        """Return the gradient of the log-likelihood plus ``log_prior``."""
        counts, slopes = statistics.moves_by_row, self._slopes
        surprise = counts - _leaving(counts) * transition_matrices(system, self._drivers)
        scores = np.tensordot(surprise, self._design, (0, 0))
        by_slope = slopes.prior_gradient(system)
        by_slope[..., slopes.columns] += scores[..., 1:]
        by_odds = self._odds_gradient(system, scores[..., 0], statistics.starts)
        return np.append(by_odds, np.bincount(slopes.index[slopes.free], by_slope[slopes.free]))

    def information(self, statistics: Statistics) -> Floats:
        """Return the information at the origin if the modes were known, with the priors'."""
        slopes, (n_rows, width), n_modes = self._slopes, self._design.shape, self.origin.n_modes
        P = transition_matrices(self.origin, self._drivers)
        leaving = np.maximum(_leaving(statistics.moves_by_row), 0.0)
        odds = self._by_entry(np.arange(1.0, self._n_odds + 1)).astype(np.int64) - 1
        later = np.where(slopes.free, slopes.index + self._n_odds, -1)[..., slopes.columns]
        index, own = np.dstack([odds, later]), np.arange(1, width)
        out = np.zeros((self.size + 1, self.size + 1))  # the last takes what is not free
        pseudo_rows = self.priors.stays.rows + self._pseudo_counts.sum(axis=1)
        for j, at_zero in enumerate(self.origin.transmat[0]):
            weighted = (P[:, j, :, None] * self._design[:, None]).reshape(n_rows, -1)
            counted = weighted * leaving[:, j]
            block = -(counted.T @ weighted).reshape(n_modes, width, n_modes, width)
            for k, gram in enumerate((counted.T @ self._design).reshape(n_modes, width, width)):
                block[k, :, k] += gram
            block[:, 0, :, 0] += pseudo_rows[j] * (np.diag(at_zero) - np.outer(at_zero, at_zero))
            block[:, own, :, own] += np.moveaxis(slopes.precision[j][..., slopes.columns], 2, 0)
            out[index[j][..., None, None], index[j]] += block
        out[range(self._n_odds), range(self._n_odds)] += LEAST_INFORMATION
        return psd.symmetric(out[:-1, :-1])

    def _expected(self, system: System, counts: Floats) -> float:
        """Return the expected log probability of the moves, plus ``log_prior``."""
        trans, log_trans = np.empty((2, *counts.shape))
        fill_moves(trans, log_trans, logarithm(system.transmat), slopes_of(system), self._drivers)
        return float(np.vdot(counts, np.where(trans > 0, log_trans, 0.0))) + self.log_prior(system)

    def raised(self, statistics: Statistics) -> System:
        """Return the origin with transitions that raise the expected log-likelihood."""
        if not self.size:
            return self.origin
        counts = np.maximum(statistics.moves_by_row, 0.0)
        statistics = statistics._replace(moves_by_row=counts)
        step = np.linalg.solve(self.information(statistics), self.gradient(self.origin, statistics))
        before = self._expected(self.origin, counts)
        for halving in range(_HALVINGS):
            if (
                self._expected(system := self.moved(self.origin, step / 2**halving), counts)
                > before
            ):
                return system
        return self.origin


def _leaving(counts: Floats) -> Floats:
    """Return the expected moves out of each mode, ``(T, K, 1)``."""
    return (counts.reshape(-1, counts.shape[2]) @ np.ones(counts.shape[2])).reshape(
        len(counts), -1, 1
    )
