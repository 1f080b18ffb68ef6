"""The Markov kernels on mode paths that leave p(r | y) unchanged."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.filters.particle_set import make_swarm
from skjmls._core.recursions.known_path import PathSmoother, log_prior
from skjmls._core.samplers.ancestor_sampling import ancestor_sampling
from skjmls._core.samplers.collapsed_gibbs import WindowSweeper
from skjmls._core.samplers.particle_gibbs import particle_gibbs
from skjmls._core.samplers.window import Window, Windows, size_of, whole
from skjmls._core.smoothers.running_moments import Tally, add_paths, take_tally
from skjmls._core.table.arrays import System
from skjmls._core.table.by_window import Table, for_windows
from skjmls._core.table.rows import Rows, dimensions, take
from skjmls._core.table.series import Series
from skjmls._core.table.shared_terms import rows_and_shared
from skjmls._core.types import Floats, Ints

from . import diagnostics
from .augmentation import Augmentation, complete_table

# Particle Gibbs takes a longer table in stretches of this many rows, to bound its work space.
STRETCH = 2**15
# A window with gaps takes in up to this many rows on either side, since its ends are held.
_MARGIN = 48


def default_particles(n_modes: int, n_rows: int) -> int:
    """Return a few more than the modes; just one more where their history would fill memory."""
    return n_modes + (3 if n_rows <= diagnostics.VERY_LONG else 1)


def rough_draw(smoother: PathSmoother, rng: np.random.Generator, n_modes: int = 0) -> Ints:
    """Draw a path from the discrete particle filter, which is close to the posterior.

    It has particles enough for ``n_modes``, or by default for all the table's modes.
    """
    n_rows, n_table_modes, _ = dimensions(smoother.rows)
    swarm = make_swarm(
        smoother.rows, default_particles(n_modes or n_table_modes, n_rows), history=True
    )
    return particle_gibbs(whole(smoother), swarm, None, rng.random((n_rows, 2)))


def single_site_is_irreducible(system: System) -> bool:
    """Say whether some mode can be put in any row, through which every path reaches every other."""
    allowed, reached = system.transmat.min(axis=0) > 0, system.startprob > 0
    for _ in allowed:
        reached = reached | (reached @ (system.transmat > 0).any(axis=0))
    allowed = allowed[reached][:, reached]
    hubs = allowed.all(axis=0) & allowed.all(axis=1) & (system.startprob[reached] > 0)
    return bool(hubs.any())


class Sampler:
    """One chain's work space.

    ``advance`` takes a path and returns the next with its log p(r, y). It adds the
    Rao-Blackwellised estimates to ``proba`` and ``tally`` where those are given.
    """

    def __init__(
        self, system: System, series: Series, n_particles: int, rows: Rows | None = None
    ) -> None:
        self.system, self.series, self.n_particles = system, series, n_particles
        self.table = self._hold(rows or rows_and_shared(system, series)[0])
        self.sweeper = WindowSweeper(self.table.outline)
        self._prepare()

    @cached_property
    def smoother(self) -> PathSmoother:
        """Work space for whole paths."""
        return PathSmoother(self.table.whole())

    @cached_property
    def _whole(self) -> Window:
        return whole(self.smoother)

    def _hold(self, rows: Rows) -> Table:
        return Table(rows)

    def _prepare(self) -> None:
        """Allocate what the method needs besides."""

    def start(self, rng: np.random.Generator) -> Ints:
        """Draw a first path."""
        return rough_draw(self.smoother, rng)

    def advance(
        self, path: Ints, rng: np.random.Generator, proba: Floats | None, tally: Tally | None
    ) -> tuple[Ints, float]:
        """Run one collapsed Gibbs sweep."""
        terms = self.sweeper.sweep(self._whole, path, rng.random(len(path)), 1.0, proba, tally)
        return path, terms.sum()

    def draw_states(self, path: Ints, rng: np.random.Generator) -> Floats:
        """Draw the states given a path."""
        n = dimensions(self.table.outline).n_states
        return self.smoother.draw(path, rng.standard_normal((len(path), n)))

    def count(
        self, path: Ints, rng: np.random.Generator, proba: Floats, tally: Tally | None
    ) -> None:
        """Add one draw to the empirical estimates."""
        proba[np.arange(len(path)), path] += 1.0
        if tally is not None:
            n = dimensions(self.table.outline).n_states
            points = beliefs(len(path), n=n)
            points[:, n, :n] = self.draw_states(path, rng)
            add_paths(tally, path, np.ones(1), points)


class ParticleGibbs(Sampler):
    """Particle Gibbs on the discrete particle filter, then a collapsed sweep."""

    def _hold(self, rows: Rows) -> Table:
        return for_windows(rows, self.system, self.series, len(rows.age) > diagnostics.VERY_LONG)

    def _prepare(self) -> None:
        self.windows, self._work = Windows(self.table, STRETCH), {}
        for rows in self.table.outlines:
            swarm = make_swarm(take(rows, slice(STRETCH)), self.n_particles, history=True)
            sweeper = self.sweeper if rows is self.table.outline else WindowSweeper(rows)
            self._work[size_of(rows)] = swarm, sweeper

    def _edges(self, rng: np.random.Generator) -> list[int]:
        """Cut the rows into windows, at new places each time so that no row stays at an end."""
        n_rows, clear, edges = len(self.series), self.table.clear, [0, len(self.series)]
        if n_rows > STRETCH:
            edges += range(int(rng.integers(STRETCH)) + 1, n_rows, STRETCH)
        if len(clear):
            inwards = rng.integers(1, _MARGIN, clear.shape) * [1, -1]
            edges += (clear + inwards)[clear % n_rows > 0].tolist()
        return sorted(set(edges))

    def _parts(
        self, edges: list[int], path: Ints, proba: Floats | None, tally: Tally | None
    ) -> Iterator[tuple[slice, Window, Floats | None, Tally | None]]:
        """Yield each window with its rows of the estimates."""
        for span, window in self.windows.between(edges, path):
            yield (
                span,
                window,
                None if proba is None else proba[span],
                tally and take_tally(tally, span),
            )

    def _renew(
        self,
        window: Window,
        path: Ints,
        rng: np.random.Generator,
        proba: Floats | None,
        tally: Tally | None,
    ) -> float:
        """Run both kernels on a window's ``path``, in place; return its terms of log p(r, y)."""
        swarm, sweeper = self._work[size_of(window.rows)]
        path[:] = particle_gibbs(window, swarm, path, rng.random((len(path), 2)))
        terms = sweeper.sweep(window, path, rng.random(len(path)), 1.0, proba, tally, True)
        return float(terms.sum())

    def start(self, rng: np.random.Generator) -> Ints:
        """Run the filter with no reference path."""
        path = np.full(len(self.series), -1, np.int64)
        for span, window in self.windows.between(self._edges(rng), path):
            swarm, sweeper = self._work[size_of(window.rows)]
            path[span] = particle_gibbs(window, swarm, None, rng.random((len(path[span]), 2)))
            if path[-1] < 0:  # the next stretch starts from this one's last belief
                sweeper.sweep(window, path[span], np.empty(0), fresh_messages=True)
        return path

    def advance(
        self, path: Ints, rng: np.random.Generator, proba: Floats | None, tally: Tally | None
    ) -> tuple[Ints, float]:
        """Run both kernels on each stretch."""
        parts = self._parts(self._edges(rng), path, proba, tally)
        return path, sum(
            self._renew(window, path[span], rng, own_proba, own_tally)
            for span, window, own_proba, own_tally in parts
        )


class AncestorSampling(Sampler):
    """The conditional particle filter with ancestor sampling."""

    def _prepare(self) -> None:
        self.swarm = make_swarm(self.table.whole(), self.n_particles)

    def advance(
        self, path: Ints, rng: np.random.Generator, proba: Floats | None, tally: Tally | None
    ) -> tuple[Ints, float]:
        """Draw a path; a sweep that moves nothing gives the estimates."""
        path = ancestor_sampling(self.smoother, self.swarm, path, rng)[0].copy()
        if proba is None:
            return path, self.smoother.log_joint(path).sum()
        return path, self.sweeper.sweep(self._whole, path, np.empty(0), 1.0, proba, tally).sum()


class DataAugmentation(Sampler):
    """Data augmentation, whose Rao-Blackwellised form is the mixture estimator."""

    def _prepare(self) -> None:
        self.draws = Augmentation(
            self.smoother, complete_table(self.system, self.series, self.table.whole())
        )

    def advance(
        self, path: Ints, rng: np.random.Generator, proba: Floats | None, tally: Tally | None
    ) -> tuple[Ints, float]:
        """Draw the states, then the modes."""
        path = self.draws.modes(self.draws.states(path, rng), rng, proba=proba)
        if tally is None:
            return path, self.smoother.log_joint(path).sum()
        along, log_likelihood = self.smoother.smooth(path)
        add_paths(tally, path, np.ones(1), along)
        return path, (log_likelihood + log_prior(self.smoother.rows, path)).sum()


SAMPLERS = {
    "gibbs": Sampler,
    "particle_gibbs": ParticleGibbs,
    "ancestor_sampling": AncestorSampling,
    "data_augmentation": DataAugmentation,
}
