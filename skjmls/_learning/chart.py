"""Unconstrained coordinates for the free parameters around one point, and the gradient in them."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._core import psd
from .._core.jit import Floats, Ints
from .._core.series import System
from .maximization import Priors, above_floor, floor_for, information, pooled_noise, with_transmat
from .stationary_start import start_gradient, with_stationary_state
from .statistics import Statistics
from .structure import Structure


class _Noise(NamedTuple):
    """A free block: ``floor + (root M)(root M)'``, with M lower triangular and I at the origin."""

    equation: int
    modes: Ints
    cells: tuple[Ints, Ints]
    floor: Floats
    root: Floats
    lower: tuple[Ints, ...]
    prior: float

    def factor(self, values: Floats) -> Floats:
        M = np.zeros_like(self.root)
        M[self.lower] = values
        np.fill_diagonal(M, np.exp(np.clip(np.diag(M), -30, 30)))
        return M


class Chart:
    """Zero is ``origin``. Coefficients move additively, and moves by their log odds."""

    def __init__(
        self, origin: System, structure: Structure, priors: Priors, occupancy: Floats
    ) -> None:
        self.origin, self.structure, self.priors, self._blocks = origin, structure, priors, []
        self._pooled = [pooled_noise(each.noise(origin), occupancy) for each in structure.equations]
        for number, equation in enumerate(structure.equations):
            for modes, rows in equation.blocks:
                cells, floor = (rows[:, None], rows), priors.floors[number][rows]
                cov, prior = (
                    equation.noise(origin)[modes[0]][cells],
                    priors.noise_rows(modes, len(occupancy)),
                )
                floor = floor_for(cov, floor)
                excess = cov - np.diag(floor)
                root = np.linalg.cholesky(above_floor(excess, 1e-6 * floor))
                lower = np.tril_indices(len(rows))
                self._blocks.append(
                    _Noise(number, modes, cells, np.diag(floor), root, lower, prior)
                )
        free = structure.free["transmat"].copy()
        free[np.arange(len(free)), np.where(free, origin.transmat[0], -1).argmax(axis=1)] = False
        self._moves, self._tied_moves = free, "transmat" in structure.tied
        sizes = [each.size for each in structure.equations] + [
            len(b.lower[0]) for b in self._blocks
        ]
        self._cuts = np.cumsum(sizes)
        self.size = int(self._cuts[-1] + self._per_move(free * 1.0).size)

    def _per_move(self, by_entry: Floats) -> Floats:
        return by_entry.sum(axis=0)[self._moves[0]] if self._tied_moves else by_entry[self._moves]

    def system(self, point: Floats) -> System:
        """Return the parameters at a point."""
        parts, system = np.split(point, self._cuts), self.origin
        noises = [equation.noise(system).copy() for equation in self.structure.equations]
        for block, values in zip(self._blocks, parts[2:], strict=False):
            root = block.root @ block.factor(values)
            cov = block.floor + psd.symmetric(root @ root.T)
            noises[block.equation][block.modes[:, None, None], *block.cells] = cov
        for equation, values, noise in zip(self.structure.equations, parts, noises, strict=False):
            coefficients = equation.coefficients(system) + equation.scatter(values)
            system = equation.put(system, coefficients, noise)
        odds = np.zeros(self._moves.shape)
        odds[self._moves] = np.tile(parts[-1], len(odds) if self._tied_moves else 1)
        weights = system.transmat[0] * np.exp(np.clip(odds, -50, 50))
        system = with_transmat(system, self.structure, weights)
        return with_stationary_state(system) if self.structure.stationary_state else system

    def log_prior(self, system: System) -> float:
        """Return the priors' log density, up to a constant."""
        free, total = self.structure.free["transmat"], 0.0
        for block in self._blocks:
            cov = self.structure.equations[block.equation].noise(system)[block.modes[0]][
                block.cells
            ]
            ratio = np.linalg.solve(cov, self._pooled[block.equation][block.cells])
            total -= block.prior / 2 * (np.trace(ratio) + np.linalg.slogdet(cov)[1])
        return total + self.priors.moves(len(free))[free] @ np.log(system.transmat[0][free])

    def gradient(self, point: Floats, system: System, statistics: Statistics) -> Floats:
        """Return the gradient of the log-likelihood plus ``log_prior``, by Fisher's identity."""
        parts, out = np.split(point, self._cuts), []
        noises = [equation.noise(system) for equation in self.structure.equations]
        precisions = [psd.inverse(noise) for noise in noises]
        by_start = None
        if self.structure.stationary_state:
            by_start = start_gradient(system, statistics.first)
        for equation, precision, sums in zip(
            self.structure.equations, precisions, statistics.sums, strict=True
        ):
            size = precision.shape[1]
            slope = precision @ sums[:, :size, size:]
            if by_start and "A" in equation.names:
                slope += by_start.coefficients
            out.append(equation.gather(slope))
        for block, values in zip(self._blocks, parts[2:], strict=False):
            at, prior = (block.modes[0], *block.cells), block.prior
            sums, precision = (
                statistics.sums[block.equation][block.modes].sum(axis=0),
                precisions[block.equation][at],
            )
            scatter = sums[block.cells] + prior * self._pooled[block.equation][block.cells]
            slope = (
                precision
                @ (scatter - (sums[-1, -1] + prior) * noises[block.equation][at])
                @ precision
            )
            if by_start and "Q" in self.structure.equations[block.equation].names:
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
            count = abs(statistics.sums[block.equation][block.modes, -1, -1].sum()) + 1
            diagonal.append(count * np.where(np.equal(*block.lower), 2.0, 1.0))
        P = self.origin.transmat[0]
        diagonal.append(self._per_move(statistics.occupancy[:, None] * P * (1 - P)) + 0.1)
        return block_diag(*matrices, np.diag(np.concatenate(diagonal)))
