"""A model's free entries as points with no bounds, many at a time, with their prior.

A point has the coefficients, the noises' Cholesky factors with logarithms on the diagonal, the log
odds of the moves, the drivers' slopes and ``log(df - 1)``.
"""

from itertools import accumulate

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.algebra.shares import NOT_ZERO, shares_of
from skjmls._core.table.arrays import ARRAYS, ROWLESS, SWITCHING, System
from skjmls._core.table.switching import slopes_of
from skjmls._core.types import Floats

from .priors import bounded_exp, log_df_prior, log_weak_prior
from .structure import Structure

# A fit can leave a probability at nearly zero, from where no step could be seen to matter.
_LEAST_START = 1e-3


class Parameters:
    """The map from points to arrays ``(points, K, ...)``; ``origin`` has what is fixed.

    A move's probability is taken to be at least ``least``.
    """

    def __init__(self, origin: System, structure: Structure, least: float = _LEAST_START) -> None:
        self._least = least
        self.origin, self.structure = origin, structure
        self._blocks = [(each, *block) for each in structure.equations for block in each.blocks]
        self._free = structure.free["transmat"][: 1 if "transmat" in structure.tied else None]
        self._moves = self._free & (self._free.cumsum(axis=1) > 1)  # against the first that is free
        parts = self._parts_of(origin)
        self._cuts = list(accumulate(map(len, parts[:-1])))
        self.start = np.concatenate(parts)

    def _parts_of(self, system: System) -> list[Floats]:
        structure, parts = self.structure, []
        for each in structure.equations:
            parts.append(each.coefficients(system)[each.first_entries])
        for equation, modes, rows in self._blocks:
            root = np.linalg.cholesky(equation.noise(system)[modes[0]][np.ix_(rows, rows)])
            np.fill_diagonal(root, np.log(root.diagonal()))
            parts.append(root[np.tril_indices(len(rows))])
        logs = np.log(system.transmat[0, : len(self._free)].clip(self._least))
        first = np.take_along_axis(logs, self._free.argmax(axis=1)[:, None], axis=1)
        slopes = np.zeros(structure.slopes.size if structure.slopes else 0)
        if own := structure.slopes:
            slopes[own.index[own.free]] = slopes_of(own.referenced(system))[own.free]
        return [
            *parts,
            (logs - first)[self._moves],
            slopes,
            np.log([system.df - 1][: structure.learns_df]),
        ]

    def arrays(self, points: Floats) -> tuple[dict[str, Floats], Floats]:
        """Return the arrays that are learned, with any ``df``, and each point's log prior."""
        *parts, odds, slopes, df = np.split(points, self._cuts, axis=1)
        equations, found, n_points = self.structure.equations, dict[str, Floats](), len(points)
        log_prior = log_df_prior(df)
        for equation, values in zip(equations, parts, strict=False):
            whole = np.repeat(equation.coefficients(self.origin)[None], n_points, axis=0)
            whole[:, equation.free] = values[:, equation.index[equation.free]]
            found |= {
                k: ARRAYS[k].from_matrix(whole[..., at]) for k, at in equation.columns.items()
            }
            found[equation.arrays.noise] = np.repeat(
                equation.noise(self.origin)[None], n_points, axis=0
            )
            log_prior += log_weak_prior(values)
        for (equation, modes, rows), values in zip(
            self._blocks, parts[len(equations) :], strict=True
        ):
            root, own = np.zeros((n_points, len(rows), len(rows))), np.arange(len(rows))
            root[:, np.tri(len(rows), dtype=bool)] = values
            log_prior += (logs := root[:, own, own]).sum(axis=1)
            root[:, own, own] = np.exp(logs)
            log_prior += log_weak_prior(root.reshape(n_points, -1))
            cells = slice(None), modes[:, None, None], rows[:, None], rows
            found[equation.arrays.noise][cells] = (root @ psd.transpose(root))[:, None]
        log_prior += self._add_chain(found, odds) + self._add_slopes(found, slopes)
        return found | ({"df": 1 + np.exp(df[:, 0])} if df.size else {}), log_prior

    def _add_chain(self, found: dict[str, Floats], odds: Floats) -> Floats:
        """Each row's free moves are uniform on what the fixed ones leave."""
        old, free = self.origin.transmat[0], self.structure.free["transmat"]
        weights = np.repeat(self._free[None] * 1.0, len(odds), axis=0)
        weights[:, self._moves] = bounded_exp(odds)
        shares = shares_of(weights)
        room = 1 - (old * ~free).sum(axis=1, keepdims=True)
        found["transmat"] = transmat = np.where(free, room * shares, old)
        if self.structure.stationary_start:
            balance = psd.transpose(np.eye(len(old)) - transmat + 1)
            ones = np.ones((len(odds), len(old), 1))
            start = np.linalg.solve(balance + 1e-15 * np.eye(len(old)), ones)[..., 0].clip(NOT_ZERO)
            found["startprob"] = start / start.sum(axis=1, keepdims=True)
        return np.log(shares[:, self._free]).sum(axis=1)

    def _add_slopes(self, found: dict[str, Floats], values: Floats) -> Floats | float:
        if not (own := self.structure.slopes):
            return 0.0
        slopes = np.repeat(slopes_of(own.referenced(self.origin))[None], len(values), axis=0)
        slopes[:, own.free] = values[:, own.index[own.free]]
        found |= dict(zip(SWITCHING, np.split(slopes, [self.origin.n_inputs], axis=3), strict=True))
        return -np.einsum("bjki,jkli,bjli->b", slopes, own.precision, slopes) / 2

    def system(self, arrays: dict[str, Floats], number: int) -> System:
        """Return the system at one of the points."""
        own = {
            name: np.array(each[number] if name in ROWLESS else each[number, None], order="C")
            for name, each in arrays.items()
            if name != "df"
        }
        return self.origin._replace(
            **own, df=arrays["df"][number] if "df" in arrays else self.origin.df
        )

    def point(self, system: System) -> Floats:
        """Return the point that stands for a system."""
        return np.concatenate(self._parts_of(system))
