"""What it costs, in nats, to describe a group of rows by one regime."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import gammaln

from skjmls._core.algebra import psd
from skjmls._core.algebra.pivots import pivots
from skjmls._core.types import Floats, Ints

from .surrogate import Surrogate

# What a mode's variance is taken to be, as a share of the pooled one, until a fit says.
_PRESUMED_NOISE = 0.1
# The prior holds the variance floor for a group with this share of the rows, so that one of
# repeated values cannot gain without limit.
_FLOORED_SHARE = 0.01


@dataclass(frozen=True)
class Sums:
    """The Gram matrices and the sizes of groups of rows; they add, subtract and index as arrays."""

    gram: Floats
    size: Any

    @classmethod
    def joined(cls, parts: list["Sums"]) -> "Sums":
        """Lay several lists of groups end to end."""
        return cls(
            np.vstack([each.gram for each in parts]), np.hstack([each.size for each in parts])
        )

    def __len__(self) -> int:
        return len(self.size)

    def __getitem__(self, index: Any) -> "Sums":
        return Sums(self.gram[index], self.size[index])

    def __setitem__(self, index: Any, value: "Sums") -> None:
        self.gram[index], self.size[index] = value.gram, value.size

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.gram + other.gram, self.size + other.size)

    def __sub__(self, other: "Sums") -> "Sums":
        return Sums(self.gram - other.gram, self.size - other.size)

    def grouped(self, groups: Ints, n_groups: int) -> "Sums":
        """Add up the members of each group."""
        members = groups == np.arange(n_groups)[:, None]
        return Sums(np.tensordot(members, self.gram, 1), members @ self.size)

    def running(self) -> "Sums":
        """Return the cumulative sums."""
        return Sums(self.gram.cumsum(axis=0), self.size.cumsum())


class SegmentCost(ABC):
    """A cost that depends on a group of rows only through its ``Sums``."""

    age: Ints  # each row's position in its sequence
    penalty: float  # the cost of a switch

    @abstractmethod
    def sums(self, groups: list[slice] | list[Ints]) -> Sums:
        """Sum each of some groups of rows."""

    @abstractmethod
    def __call__(self, sums: Sums) -> Floats:
        """Return each group's cost, which is 0 for an empty one."""

    def stretches(self, edges: Ints) -> Sums:
        """Sum the rows from each of ``edges`` up to the next."""
        return self.sums([slice(*span) for span in pairwise(edges.tolist())])

    def modes(self, path: Ints, n_modes: int) -> Sums:
        """Sum the rows of each mode."""
        return self.sums([np.flatnonzero(path == k) for k in range(n_modes)])

    def of_path(self, path: Ints) -> float:
        """Return the cost of a path's modes and of its switches."""
        n_switches = np.count_nonzero(np.diff(path)[self.age[1:] > 0])
        return float(self(self.modes(path, path.max() + 1)).sum() + self.penalty * n_switches)


class RegressionCost(SegmentCost):
    """Minus the log marginal likelihood of one regression, with its parameters integrated out.

    The prior is matrix-normal inverse-Wishart, centred on the pooled fit. It is worth about one row
    of a typical mode's noise, which is the share ``noise`` of the pooled residuals' variance. With
    ``d`` regressors, ``m`` outputs and ``n`` rows, and ``L`` the Cholesky factor of the Gram matrix
    plus the prior's, the cost is, up to terms that are the same for every grouping::

        m sum_{i <= d} log L_ii  +  (m + n) sum_{i > d} log L_ii  -  log Gamma_m((m + n) / 2)
    """

    penalty = 5.0  # the log odds against a switch in a row, for stays of about 150 rows

    def __init__(self, surrogate: Surrogate, noise: float = _PRESUMED_NOISE) -> None:
        self._surrogate, self.age, m = surrogate, surrogate.age, len(surrogate.floor)
        self._columns = np.hstack([surrogate.regressors, surrogate.residuals])
        # Differences of sums are exact only to a share of the whole series' sum.
        noise = max(noise, psd.NULL * len(surrogate))
        scatter = noise * surrogate.pooled + np.diag(surrogate.floor) * (
            1 + _FLOORED_SHARE * len(surrogate)
        )
        self._prior = block_diag(noise * np.eye(surrogate.n_regressors), scatter)
        self._freedom = 1 if surrogate.diagonal else m
        halves = np.append(0.0, gammaln(np.arange(1, 2 * len(surrogate) + m + 1) / 2).cumsum())
        self._by_size = (halves[: -self._freedom] - halves[self._freedom :]) * m / self._freedom
        self._by_size -= self(Sums(np.zeros_like(self._prior), 0))

    def sums(self, groups: list[slice] | list[Ints]) -> Sums:
        """Sum each of some groups of rows."""
        grams = [(picked := self._columns[rows]).T @ picked for rows in groups]
        return Sums(np.array(grams), np.array([self._surrogate.used[g].sum() for g in groups]))

    def __call__(self, sums: Sums) -> Floats:
        """Return each group's cost."""
        d, m = self._surrogate.n_regressors, len(self._surrogate.floor)
        logs = np.log(pivots(sums.gram, self._prior, d if self._surrogate.diagonal else d + m))
        misfit = (self._freedom + sums.size) * logs[..., d:].sum(axis=-1)
        return self._by_size[sums.size] + (misfit + m * logs[..., :d].sum(axis=-1)) / 2
