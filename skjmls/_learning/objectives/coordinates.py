"""Unconstrained coordinates for the free parameters around one point, and the gradient in them."""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import System
from skjmls._core.types import Floats, Mask
from skjmls._learning.em.e_step import Statistics
from skjmls._learning.em.m_step import information
from skjmls._learning.em.shrinkage import Pull
from skjmls._learning.em.transitions import Transitions
from skjmls._learning.initial_law.stationary import start_gradient, with_stationary_state
from skjmls._learning.parameters import degrees_of_freedom
from skjmls._learning.parameters.priors import above_floor, bounded_exp, floor_for, pooled_noise
from skjmls._learning.parameters.structure import Blocks, Equation, InitialState, side_by_side

# A variance at its floor starts this share of it higher, since its coordinate is a logarithm.
_ABOVE_FLOOR = 1e-6


class _Noise:
    """Free blocks: ``floor + (root M)(root M)'``, with M lower triangular and I at the origin."""

    def __init__(
        self,
        equation: Equation,
        blocks: Blocks,
        origin: System,
        floors: Floats,
        pooled: Floats,
        prior: float,
    ) -> None:
        self.equation, self.blocks, self.prior = equation, blocks, prior
        cov, width = blocks.pick(equation.noise(origin)), blocks.rows.shape[1]
        floor, self._identity = floor_for(cov, floors[blocks.rows]), np.eye(width)
        self._floor, self._pooled = floor[..., None] * self._identity, blocks.pick_shared(pooled)
        self._root = np.linalg.cholesky(above_floor(cov - self._floor, _ABOVE_FLOOR * floor))
        self._cells = np.flatnonzero(np.broadcast_to(np.tri(width), cov.shape))  # free in M
        self._on_diagonal = np.broadcast_to(self._identity > 0, cov.shape).take(self._cells)
        self.size = len(self._cells)

    def _factor(self, values: Floats) -> Floats:
        M = np.zeros(self._root.shape)
        M.put(self._cells, np.where(self._on_diagonal, bounded_exp(values), values))
        return M

    def _counts(self, statistics: Statistics) -> Floats:
        return getattr(statistics.rows, self.equation.arrays.name)[self.blocks.modes].sum(axis=1)

    def covariances(self, values: Floats) -> Floats:
        root = self._root @ self._factor(values)
        return self._floor + psd.symmetric(root @ psd.transpose(root))

    def tangents(self, changes: Floats) -> Floats:
        """Return the directions at the origin in which the covariances change like these."""
        white = np.linalg.inv(self._root)
        both_sides = white @ self.blocks.pick(changes) @ psd.transpose(white)
        return both_sides.reshape(-1, white.size)[:, self._cells] / (1 + self._on_diagonal)

    def log_prior(self, noise: Floats) -> float:
        if not self.prior:
            return 0.0
        cov = self.blocks.pick(noise)
        ratios = np.vdot(np.linalg.inv(cov), self._pooled)
        return -self.prior / 2 * (ratios + np.linalg.slogdet(cov).logabsdet.sum())

    def gradient(
        self,
        values: Floats,
        noise: Floats,
        precision: Floats,
        statistics: Statistics,
        extra: Floats | None,
    ) -> Floats:
        """Differentiate; ``extra`` is a further slope by the whole covariance."""
        blocks, M = self.blocks, self._factor(values)
        cov, precision = blocks.pick(noise), blocks.pick(precision)
        sums, counts = getattr(statistics, self.equation.arrays.name), self._counts(statistics)
        scatter = blocks.total(sums) + self.prior * self._pooled
        slope = precision @ (scatter - (counts + self.prior)[:, None, None] * cov) @ precision
        if extra is not None:
            slope += 2 * blocks.pick_shared(extra)
        by_entry = psd.transpose(self._root) @ slope @ self._root @ M
        return np.where(self._identity, by_entry * M, by_entry).take(self._cells)

    def information(self, statistics: Statistics) -> Floats:
        counts = (abs(self._counts(statistics)) + 1).repeat(self.size // len(self._root))
        return counts * (1 + self._on_diagonal)


class _Parts(NamedTuple):
    """A point, cut up."""

    coefficients: list[Floats]  # by equation
    noises: list[Floats]  # by batch of blocks
    df: Floats  # one step, or none
    transitions: Floats


class Coordinates:
    """Zero is the transitions' origin. Coefficients move additively."""

    def __init__(self, transitions: Transitions, occupancy: Floats, pulls: dict[str, Pull]) -> None:
        origin, structure, priors = transitions.origin, transitions.structure, transitions.priors
        self._transitions, self._pulls = transitions, pulls
        self._is_stationary = structure.initial_state is InitialState.STATIONARY
        self.origin, self.structure, self._noises = origin, structure, []
        for equation, floors in zip(structure.equations, priors.floors, strict=True):
            pooled = pooled_noise(equation.noise(origin), occupancy)
            for blocks in equation.batches:
                prior = priors.noise_rows(blocks.modes, origin.n_modes)
                self._noises.append(_Noise(equation, blocks, origin, floors, pooled, prior))
        sizes = [each.size for each in structure.equations] + [each.size for each in self._noises]
        sizes.append(int(structure.learns_df))
        self._cuts = [slice(*ends) for ends in pairwise([0, *accumulate(sizes), None])]
        self.size = int(sum(sizes) + transitions.size)

    @property
    def is_logarithm(self) -> Mask:
        """Whether each coordinate is a logarithm or a ratio; only the coefficients are not."""
        return np.arange(self.size) >= sum(each.size for each in self.structure.equations)

    def _for_df(self, value: float) -> Floats:
        return np.full(int(self.structure.learns_df), value)

    def _split(self, point: Floats) -> _Parts:
        *parts, df, transitions = (point[cut] for cut in self._cuts)
        n_equations = len(self.structure.equations)
        return _Parts(parts[:n_equations], parts[n_equations:], df, transitions)

    def system(self, point: Floats) -> System:
        """Return the parameters at a point."""
        parts, system, equations = self._split(point), self.origin, self.structure.equations
        noises = {each.arrays.noise: each.noise(system).copy() for each in equations}
        for each, values in zip(self._noises, parts.noises, strict=True):
            each.blocks.put(noises[each.equation.arrays.noise], each.covariances(values))
        for equation, values in zip(equations, parts.coefficients, strict=True):
            coefficients = equation.coefficients(system) + equation.scatter(values)
            system = equation.put(system, coefficients, noises[equation.arrays.noise])
        for step in parts.df:
            system = system._replace(df=degrees_of_freedom.moved(system.df, step))
        system = self._transitions.moved(system, parts.transitions)
        return with_stationary_state(system) if self._is_stationary else system

    def tangents(self, changes: dict[str, Floats]) -> Floats:
        """Return a direction for each change that keeps the ties and the transitions."""
        parts = [
            side_by_side(each.arrays, changes.__getitem__)[:, *each.first_entries]
            for each in self.structure.equations
        ]
        parts += [each.tangents(changes[each.equation.arrays.noise]) for each in self._noises]
        moving = np.hstack(parts)
        return np.hstack([moving, np.zeros((len(moving), self.size - moving.shape[1]))])

    def log_prior(self, system: System) -> float:
        """Return the priors' log density, up to a constant."""
        total = sum(each.log_prior(each.equation.noise(system)) for each in self._noises)
        total += sum(pull.log_prior(system) for pull in self._pulls.values())
        return total + self._transitions.log_prior(system)

    def gradient(self, point: Floats, system: System, statistics: Statistics) -> Floats:
        """Return the gradient of the log-likelihood plus ``log_prior``, by Fisher's identity."""
        equations, out = self.structure.equations, []
        precisions = {each.arrays.noise: psd.inverse(each.noise(system)) for each in equations}
        by_start = None
        if self._is_stationary:
            by_start = start_gradient(system, statistics.first)
        for equation, sums in zip(equations, statistics.sums, strict=True):
            precision = precisions[equation.arrays.noise]
            size = precision.shape[1]
            slope = precision @ sums[:, :size, size:]
            if by_start and equation is equations.state:
                slope += by_start.coefficients
            if pull := self._pulls.get(equation.arrays.name):
                slope += pull.slope(system)
            out.append(equation.gather(slope))
        for each, values in zip(self._noises, self._split(point).noises, strict=True):
            noise, precision = each.equation.noise(system), precisions[each.equation.arrays.noise]
            extra = by_start.Q if by_start and each.equation is equations.state else None
            out.append(each.gradient(values, noise, precision, statistics, extra))
        if self.structure.learns_df:
            held = degrees_of_freedom.is_at_a_limit(system.df) and (system.df > 2) == (
                statistics.df_slope > 0
            )
            out.append(self._for_df(0.0 if held else statistics.df_slope))
        return np.concatenate([*out, self._transitions.gradient(system, statistics)])

    def complete_information(self, statistics: Statistics) -> list[Floats]:
        """Return roughly the information at the origin if the states and modes were known.

        It comes as the blocks on its diagonal, of which one is only a diagonal itself.
        """
        matrices = []
        for equation, sums in zip(self.structure.equations, statistics.sums, strict=True):
            precision, curvature = psd.inverse(equation.noise(self.origin)), statistics.curvature
            if pull := self._pulls.get(equation.arrays.name):
                sums, curvature = pull.added_to(sums, self.origin), pull.steepened(curvature)
            matrices.append(information(equation, precision, sums, curvature))
        diagonal = [each.information(statistics) for each in self._noises]
        if self.structure.learns_df:
            n_rows = statistics.occupancy.sum()
            diagonal.append(self._for_df(degrees_of_freedom.information(self.origin.df, n_rows)))
        of_noises = np.concatenate([np.empty(0), *diagonal])
        return [*matrices, of_noises, self._transitions.information(statistics)]
