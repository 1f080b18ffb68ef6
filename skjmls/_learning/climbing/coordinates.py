"""Unconstrained coordinates for the free parameters around one point, and the gradient in them."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import System
from skjmls._core.types import Floats, Ints
from skjmls._learning.parameters.priors import Priors, above_floor, floor_for, pooled_noise
from skjmls._learning.parameters.structure import Equation, Structure

from .e_step import Statistics
from .m_step import information, with_transmat
from .stationary_start import start_gradient, with_stationary_state


class _Noise(NamedTuple):
    """A free block: ``floor + (root M)(root M)'``, with M lower triangular and I at the origin."""

    equation: Equation
    modes: Ints
    cells: tuple[Ints, Ints]
    floor: Floats
    root: Floats
    lower: tuple[Ints, ...]
    prior: float  # pseudo-rows
    pooled: Floats  # their covariance

    @property
    def size(self) -> int:
        return len(self.root) * (len(self.root) + 1) // 2

    def factor(self, values: Floats) -> Floats:
        M = np.zeros_like(self.root)
        M[self.lower] = values
        np.fill_diagonal(M, np.exp(np.clip(np.diag(M), -30, 30)))
        return M

    def pick(self, by_mode: Floats) -> Floats:
        return by_mode[self.modes[0]][self.cells]

    def sums(self, statistics: Statistics) -> Floats:
        return getattr(statistics, self.equation.arrays.name)[self.modes].sum(axis=0)


class _Parts(NamedTuple):
    """A point, cut up."""

    coefficients: list[Floats]  # by equation
    noises: list[Floats]  # by block
    odds: Floats


class Coordinates:
    """Zero is ``origin``. Coefficients move additively, and moves by their log odds."""

    def __init__(
        self, origin: System, structure: Structure, priors: Priors, occupancy: Floats
    ) -> None:
        self.origin, self.structure, self.priors, self._blocks = origin, structure, priors, []
        for equation, floors in zip(structure.equations, priors.floors, strict=True):
            pooled = pooled_noise(equation.noise(origin), occupancy)
            for modes, rows in equation.blocks:
                cells, lower = (rows[:, None], rows), np.tril_indices(len(rows))
                cov = equation.noise(origin)[modes[0]][cells]
                floor = floor_for(cov, floors[rows])
                root = np.linalg.cholesky(above_floor(cov - np.diag(floor), 1e-6 * floor))
                prior = priors.noise_rows(modes, origin.n_modes)
                self._blocks.append(
                    _Noise(
                        equation, modes, cells, np.diag(floor), root, lower, prior, pooled[cells]
                    )
                )
        free = structure.free["transmat"].copy()
        free[np.arange(len(free)), np.where(free, origin.transmat[0], -1).argmax(axis=1)] = False
        self._moves, self._tied_moves = free, "transmat" in structure.tied
        sizes = [each.size for each in structure.equations] + [each.size for each in self._blocks]
        self._cuts = np.cumsum(sizes)
        self.size = int(sum(sizes) + self._per_move(free * 1.0).size)

    def _per_move(self, by_entry: Floats) -> Floats:
        return by_entry.sum(axis=0)[self._moves[0]] if self._tied_moves else by_entry[self._moves]

    def _split(self, point: Floats) -> _Parts:
        *parts, odds = np.split(point, self._cuts)
        n_equations = len(self.structure.equations)
        return _Parts(parts[:n_equations], parts[n_equations:], odds)

    def system(self, point: Floats) -> System:
        """Return the parameters at a point."""
        parts, system, equations = self._split(point), self.origin, self.structure.equations
        noises = {each.arrays.noise: each.noise(system).copy() for each in equations}
        for block, values in zip(self._blocks, parts.noises, strict=True):
            root = block.root @ block.factor(values)
            cov = block.floor + psd.symmetric(root @ root.T)
            noises[block.equation.arrays.noise][block.modes[:, None, None], *block.cells] = cov
        for equation, values in zip(equations, parts.coefficients, strict=True):
            coefficients = equation.coefficients(system) + equation.scatter(values)
            system = equation.put(system, coefficients, noises[equation.arrays.noise])
        odds = np.zeros(self._moves.shape)
        odds[self._moves] = np.tile(parts.odds, len(odds) if self._tied_moves else 1)
        weights = system.transmat[0] * np.exp(np.clip(odds, -50, 50))
        system = with_transmat(system, self.structure, weights)
        return with_stationary_state(system) if self.structure.stationary_state else system

    def log_prior(self, system: System) -> float:
        """Return the priors' log density, up to a constant."""
        free, total = self.structure.free["transmat"], 0.0
        for block in self._blocks:
            cov = block.pick(block.equation.noise(system))
            ratio = np.linalg.solve(cov, block.pooled)
            total -= block.prior / 2 * (np.trace(ratio) + np.linalg.slogdet(cov).logabsdet)
        return total + self.priors.moves(len(free))[free] @ np.log(system.transmat[0][free])

    def gradient(self, point: Floats, system: System, statistics: Statistics) -> Floats:
        """Return the gradient of the log-likelihood plus ``log_prior``, by Fisher's identity."""
        equations, out = self.structure.equations, []
        precisions = {each.arrays.noise: psd.inverse(each.noise(system)) for each in equations}
        by_start = None
        if self.structure.stationary_state:
            by_start = start_gradient(system, statistics.first)
        for equation, sums in zip(equations, statistics.sums, strict=True):
            precision = precisions[equation.arrays.noise]
            size = precision.shape[1]
            slope = precision @ sums[:, :size, size:]
            if by_start and equation is equations.state:
                slope += by_start.coefficients
            out.append(equation.gather(slope))
        for block, values in zip(self._blocks, self._split(point).noises, strict=True):
            cov = block.pick(block.equation.noise(system))
            precision, sums = (
                block.pick(precisions[block.equation.arrays.noise]),
                block.sums(statistics),
            )
            scatter, count = (
                sums[block.cells] + block.prior * block.pooled,
                sums[-1, -1] + block.prior,
            )
            slope = precision @ (scatter - count * cov) @ precision
            if by_start and block.equation is equations.state:
                slope += 2 * by_start.Q[block.cells]
            M = block.factor(values)
            by_entry = block.root.T @ slope @ block.root @ M
            np.fill_diagonal(by_entry, np.diag(by_entry) * np.diag(M))
            out.append(by_entry[block.lower])
        return np.concatenate([*out, self._per_move(self._move_gradient(system, statistics))])

    def _move_gradient(self, system: System, statistics: Statistics) -> Floats:
        P, share, free = system.transmat[0], system.startprob, self.structure.free["transmat"]
        by_log = statistics.counts + self.priors.moves(len(P))
        if self.structure.stationary_start:
            onward = np.linalg.solve(np.eye(len(P)) - P + share, statistics.starts / share)
            by_log = by_log + P * np.outer(share, onward)
        shares = P * free / ((P * free).sum(axis=1, keepdims=True) + 1e-300)
        return by_log - shares * (by_log * free).sum(axis=1, keepdims=True)

    def complete_information(self, statistics: Statistics) -> Floats:
        """Return roughly the information at the origin if the states and modes were known."""
        diagonal, matrices = [], []
        for equation, sums in zip(self.structure.equations, statistics.sums, strict=True):
            precision = psd.inverse(equation.noise(self.origin))
            matrices.append(information(equation, precision, sums))
        for block in self._blocks:
            count = abs(block.sums(statistics)[-1, -1]) + 1
            diagonal.append(count * np.where(np.equal(*block.lower), 2.0, 1.0))
        P = self.origin.transmat[0]
        diagonal.append(self._per_move(statistics.occupancy[:, None] * P * (1 - P)) + 0.1)
        return block_diag(*matrices, np.diag(np.concatenate(diagonal)))
