"""How well one regression explains a group of rows, with its parameters integrated out.

The prior is matrix-normal inverse-Wishart, centred on the pooled fit. It is worth about one row of
a typical mode's noise, not of the pooled residuals, which can dwarf that. With ``d`` regressors,
``m`` outputs and ``n`` rows, and ``L`` the Cholesky factor of the group's Gram matrix plus the
prior's, the log evidence is, up to terms that are the same for every grouping::

    - m sum_{i <= d} log L_ii  -  (m + n) sum_{i > d} log L_ii  +  log Gamma_m((m + n) / 2)
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import gammaln

from skjmls._core.types import Floats, Ints

from .sketch import Sketch


@dataclass(frozen=True)
class Sums:
    """The Gram matrices and the sizes of groups of rows; they add, subtract and index as arrays."""

    gram: Floats
    size: Ints

    @classmethod
    def of_stretches(cls, sketch: Sketch, firsts: Ints, end: int | None = None) -> "Sums":
        """Sum the rows from each of ``firsts`` up to the next."""
        ends = [*firsts[1:], len(sketch) if end is None else end]
        grams = [sketch.gram(slice(*span)) for span in zip(firsts, ends, strict=True)]
        return cls(np.array(grams), np.add.reduceat(sketch.used[: ends[-1]], firsts))

    @classmethod
    def of_modes(cls, sketch: Sketch, path: Ints, n_modes: int) -> "Sums":
        """Sum the rows of each mode."""
        rows = [np.flatnonzero(path == k) for k in range(n_modes)]
        sizes = [sketch.used[each].sum() for each in rows]
        return cls(np.array([sketch.gram(each) for each in rows]), np.array(sizes))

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


class Evidence:
    """Scores ``Sums``; ``noise`` is a typical mode's variance as a share of the pooled one."""

    def __init__(self, sketch: Sketch, noise: float) -> None:
        self.sketch, m = sketch, len(sketch.floor)
        # Differences of sums are exact only to a share of the whole series' sum.
        noise = max(noise, 1e-12 * len(sketch))
        scatter = noise * sketch.pooled + np.diag(sketch.floor) * (1 + 1e-2 * len(sketch))
        self._prior = block_diag(noise * np.eye(sketch.n_regressors), scatter)
        self._freedom = 1 if sketch.diagonal else m
        sizes = np.arange(2 * len(sketch) + m + 1)
        halves = np.append(0.0, gammaln(sizes[1:] / 2).cumsum())
        gammas = halves[self._freedom :] - halves[: -self._freedom]
        self._by_size = gammas * m / self._freedom
        self._by_size -= self(Sums(np.zeros_like(self._prior), np.zeros((), np.int64)))

    def __call__(self, sums: Sums) -> Floats:
        """Return each group's log evidence, which is 0 for an empty one."""
        root, d = np.linalg.cholesky(sums.gram + self._prior), self.sketch.n_regressors
        logs = np.log(root.diagonal(axis1=-2, axis2=-1))
        spread = logs[..., d:]
        if self.sketch.diagonal:
            spread = np.log((root[..., d:, d:] ** 2).sum(axis=-1)) / 2
        misfit = (self._freedom + sums.size) * spread.sum(axis=-1)
        return self._by_size[sums.size] - misfit - spread.shape[-1] * logs[..., :d].sum(axis=-1)
