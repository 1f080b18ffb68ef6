"""The Markov kernels on mode paths that leave p(r | y) unchanged."""

import numpy as np

from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.filters.particle_set import make_swarm
from skjmls._core.recursions.known_path import PathSmoother, log_prior
from skjmls._core.samplers.ancestor_sampling import ancestor_sampling
from skjmls._core.samplers.collapsed_gibbs import Sweeper
from skjmls._core.samplers.particle_gibbs import particle_gibbs
from skjmls._core.smoothers.running_moments import Tally, add_paths
from skjmls._core.table.arrays import System
from skjmls._core.table.rows import dimensions
from skjmls._core.table.series import Series
from skjmls._core.table.tabulate import build_rows
from skjmls._core.types import Floats, Ints

from .augmentation import Augmentation, complete_table


def default_particles(n_modes: int, n_rows: int) -> int:
    """Return a few more than the modes; just one more where their history would fill memory."""
    return n_modes + (3 if n_rows <= 250_000 else 1)


def rough_draw(smoother: PathSmoother, rng: np.random.Generator) -> Ints:
    """Draw a path from the discrete particle filter, which is close to the posterior."""
    n_rows, n_modes, _ = dimensions(smoother.rows)
    swarm = make_swarm(smoother.rows, default_particles(n_modes, n_rows), history=True)
    return particle_gibbs(smoother, swarm, None, rng.random((n_rows, 2)))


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

    def __init__(self, system: System, series: Series, n_particles: int) -> None:
        self.system, self.series, self.n_particles = system, series, n_particles
        self.rows = build_rows(system, series)
        self.smoother = PathSmoother(self.rows)
        self.sweeper = Sweeper(self.smoother)
        self._prepare()

    def _prepare(self) -> None:
        """Allocate what the method needs besides."""

    def start(self, rng: np.random.Generator) -> Ints:
        """Draw a first path."""
        return rough_draw(self.smoother, rng)

    def advance(
        self, path: Ints, rng: np.random.Generator, proba: Floats | None, tally: Tally | None
    ) -> tuple[Ints, float]:
        """Run one collapsed Gibbs sweep."""
        terms = self.sweeper.sweep(path, rng.random(len(path)), 1.0, proba, tally)
        return path, terms.sum()

    def draw_states(self, path: Ints, rng: np.random.Generator) -> Floats:
        """Draw the states given a path."""
        return self.smoother.draw(path, rng.standard_normal((len(path), self.system.n_states)))

    def count(
        self, path: Ints, rng: np.random.Generator, proba: Floats, tally: Tally | None
    ) -> None:
        """Add one draw to the empirical estimates."""
        proba[np.arange(len(path)), path] += 1.0
        if tally is not None:
            n = self.system.n_states
            points = beliefs(len(path), n=n)
            points[:, n, :n] = self.draw_states(path, rng)
            add_paths(tally, path, np.ones(1), points)


class ParticleGibbs(Sampler):
    """Particle Gibbs on the discrete particle filter, then a collapsed sweep."""

    def _prepare(self) -> None:
        self.swarm = make_swarm(self.rows, self.n_particles, history=True)

    def start(self, rng: np.random.Generator) -> Ints:
        """Run the filter with no reference path."""
        return particle_gibbs(self.smoother, self.swarm, None, rng.random((len(self.series), 2)))

    def advance(
        self, path: Ints, rng: np.random.Generator, proba: Floats | None, tally: Tally | None
    ) -> tuple[Ints, float]:
        """Run both kernels."""
        path = particle_gibbs(self.smoother, self.swarm, path, rng.random((len(path), 2)))
        terms = self.sweeper.sweep(path, rng.random(len(path)), 1.0, proba, tally, True)
        return path, terms.sum()


class AncestorSampling(Sampler):
    """The conditional particle filter with ancestor sampling."""

    def _prepare(self) -> None:
        self.swarm = make_swarm(self.rows, self.n_particles)

    def advance(
        self, path: Ints, rng: np.random.Generator, proba: Floats | None, tally: Tally | None
    ) -> tuple[Ints, float]:
        """Draw a path; a sweep that moves nothing gives the estimates."""
        path = ancestor_sampling(self.smoother, self.swarm, path, rng)[0].copy()
        if proba is None:
            return path, self.smoother.log_joint(path).sum()
        return path, self.sweeper.sweep(path, np.empty(0), 1.0, proba, tally).sum()


class DataAugmentation(Sampler):
    """Data augmentation, whose Rao-Blackwellised form is the mixture estimator."""

    def _prepare(self) -> None:
        self.draws = Augmentation(
            self.smoother, complete_table(self.system, self.series, self.rows)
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
        return path, (log_likelihood + log_prior(self.rows, path)).sum()


SAMPLERS = {
    "gibbs": Sampler,
    "particle_gibbs": ParticleGibbs,
    "ancestor_sampling": AncestorSampling,
    "data_augmentation": DataAugmentation,
}
