"""The three MAP problems. Each can start, step at a temperature, ascend and read out a point.

A point is a mode path, or for ``States`` a path of states. Every step returns the new point
with each row's term of the objective.

DA is Doucet and Andrieu, *Iterative Algorithms for State Estimation of Jump Markov Linear
Systems*. DLK is Doucet, Logothetis and Krishnamurthy, *Stochastic Sampling Algorithms for State
Estimation of Jump Markov Linear Systems*. ``temperature`` is DLK's ``T(k)`` and DA's
``1 / gamma_k``.

``Modes`` maximises ``f(r | y)``, DLK (7). Its ``ascend`` and ``anneal`` are the two algorithms of
DA Section IV-A. Its ``metropolis`` is DLK's Algorithm III, which draws a candidate ``r_c``, our
``proposal``, by untempered data augmentation, (36) and (37), and accepts it with probability::

    alpha_k = min(1, [f(r_c | y) / f(r^(k-1) | y)]^(1 / T(k) - 1))                     (38)

``Joint`` maximises ``f(x, r | y)``, DLK (6), by their Algorithm II, of which ``ascend`` is the
limit at zero temperature. Given a path, the states are Gaussian with a covariance ``Sigma``, and
the best are their mean. That leaves::

    the best r = argmax f(r | y) |Sigma|^(-1/2)                                        (26)

We get this from the Kalman filter by leaving out the log determinants that come from integrating
over the states, which is ``volume=0``, and using the joint density's constants.

``States`` maximises ``p(x | y)``. Its ``ascend`` and ``anneal`` are those of DA Section V-A.

The modes are the table's, so under a mixture of noise scales a path includes each row's scale.

The papers start at random, and we start from a rough posterior draw. The beam searches and the
``polish`` of ``Joint`` and ``States`` are our additions.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.decoders.beam_search import beam_search
from skjmls._core.decoders.state_sweep import sweep_states
from skjmls._core.recursions import hmm
from skjmls._core.recursions.known_path import PathSmoother
from skjmls._core.samplers.collapsed_gibbs import Sweeper
from skjmls._core.table.arrays import System
from skjmls._core.table.form import form_of
from skjmls._core.table.joint_density import Complete, log_density
from skjmls._core.table.piecewise import Tables, path_tables
from skjmls._core.table.series import Series
from skjmls._core.table.shared_terms import rows_and_shared
from skjmls._core.types import Floats, Ints
from skjmls._inference.sampling.augmentation import (
    Augmentation,
    complete_table,
    require_hidden_modes,
    revealing_noise,
)
from skjmls._inference.sampling.samplers import rough_draw

from .state_ascent import block_ascent

Step = tuple[Any, Floats]
# Once two paths have agreed for this many rows, their scores have mostly stopped diverging.
_SETTLED = 8
# Gains in log p(x, y) per row: a sweep that makes less than the first has stalled, and states
# from which a step of the whole path makes more than the second are no peak.
_STALLED, _SHORT_OF_PEAK = 1e-9, 1e-6


def require_defined(system: System, series: Series, target: str, method: str) -> None:
    """Refuse a target that the model does not have, or a method that cannot reach it."""
    if target != "modes" and series.misses_a_lag.any():
        raise ValueError(
            f"target={target!r} cannot take a gap in a model with lags: it would fill the gap in, "
            "where it must be integrated out. Use target='modes'."
        )
    joint = psd.is_definite(system.R) and not revealing_noise(system)
    singular = [k for k in ("Q", "R", "init_cov") if not psd.is_definite(getattr(system, k))]
    working = "target='modes' or 'joint'" if joint else "target='modes'"
    if target == "joint" and not joint:
        require_hidden_modes(system, "target='joint'", working)
    if (target == "joint" and not joint) or (
        target == "states" and (singular or not system.n_states)
    ):
        cause = f"{singular[0]} is singular" if singular else "it has no continuous state"
        raise ValueError(f"target={target!r} is undefined for this model: {cause}. Use {working}.")
    if method not in TARGETS[target].methods:
        methods = ", ".join(map(repr, TARGETS[target].methods))
        raise ValueError(f"target={target!r} has no method {method!r}; use one of {methods}.")
    if method == "metropolis":
        require_hidden_modes(system, "method='metropolis'", "'auto', 'beam' or 'anneal'")


def _splice(smoother: PathSmoother, first: Ints, second: Ints) -> Ints:
    """Take the better path in each stretch where they part; never return a worse one."""
    apart = np.flatnonzero(first != second)
    partings = apart[np.diff(apart, prepend=-_SETTLED - 1) > _SETTLED]
    cuts = np.union1d(partings, np.flatnonzero(smoother.rows.age == 0))
    gains = np.add.reduceat(smoother.log_joint(second) - smoother.log_joint(first), cuts)
    spliced = np.where(np.repeat(gains > 0, np.diff(cuts, append=len(first))), second, first)
    return max(first, second, spliced, key=lambda path: smoother.log_joint(path).sum())


class Modes:
    """Maximise p(r, y), the states integrated out."""

    methods: tuple[str, ...] = ("auto", "ascent", "anneal", "metropolis", "beam")

    def __init__(self, system: System, series: Series, tick: Callable[[], None]) -> None:
        self.system, self.series, self.tick = system, series, tick
        rows, self.shared = rows_and_shared(system, series)  # which every point's terms leave out
        self.smoother = PathSmoother(rows)
        self.chain, self.form = hmm.chain_of(self.smoother.rows), form_of(system, series)

    @cached_property
    def complete(self) -> Complete:
        """The joint density of states and observations."""
        return complete_table(self.system, self.series, self.smoother.rows)

    @cached_property
    def sweeper(self) -> Sweeper:
        """Sweeps through the table whose path scores are the objective."""
        return Sweeper(self.smoother)

    def terms(self, point: Any) -> Floats:
        """Return each row's term of the objective."""
        return self.sweeper.smoother.log_joint(point)

    def start(self, rng: np.random.Generator) -> Any:
        """Draw a point from roughly the posterior."""
        return rough_draw(self.smoother, rng)

    def _beams(self, smoother: PathSmoother, width: int, memories: Sequence[int]) -> Ints:
        """Run a beam search for each memory, and splice their best stretches together."""
        if self.form.is_closed:
            return hmm.viterbi(self.chain, smoother.rows.const)
        tables = Tables.of_rows(self.system, self.series, smoother.rows)
        if self.system.n_states and self.series.held.size:  # only the rows near a gap need its room
            tables = path_tables(self.system, self.series)
        paths = (beam_search(tables, self.series, width, each, self.tick) for each in memories)
        return reduce(partial(_splice, smoother), paths)

    def searched(self, width: int, memories: Sequence[int]) -> list[Any]:
        """Return the points that beam searches find."""
        return [self._beams(self.sweeper.smoother, width, memories)]

    def anneal(self, point: Any, temperature: float, rng: np.random.Generator) -> Step:
        """Take one tempered collapsed sweep."""
        return point, self.sweeper.sweep(point, rng.random(len(point)), 1 / temperature)

    def metropolis(self, point: Ints, temperature: float, rng: np.random.Generator) -> Step:
        """Propose by data augmentation, which is reversible; each sequence accepts on its own."""
        draws = Augmentation(self.smoother, self.complete)
        proposal = draws.modes(draws.states(point, rng), rng)
        old, new = self.terms(point), self.terms(proposal)
        gains = np.add.reduceat(new - old, self.series.starts) * (1 / temperature - 1)
        accepted = np.repeat(-rng.standard_exponential(len(gains)) < gains, self.series.lengths)
        return np.where(accepted, proposal, point), np.where(accepted, new, old)

    def polish(self, point: Any) -> Iterator[Step]:
        """Yield ever better points, up to a local maximum."""
        while True:
            before = point.copy()
            yield point, self.sweeper.sweep(point, np.empty(0), np.inf)
            if (point == before).all():
                return

    def ascend(self, point: Any) -> Iterator[Step]:
        """Do the same by the papers' ascent for this target."""
        return self.polish(point)

    def is_peak(self, point: Any) -> bool:
        """Say whether an ascent that ended here found a local maximum; on paths, it always has."""
        return True

    def mean_states(self, path: Ints) -> Floats:
        """Return the smoothed states given a path."""
        return self.smoother.draw(path, np.zeros((len(path), self.form.n_states)))

    def read(self, point: Any) -> tuple[Ints, Floats]:
        """Return the modes and the states."""
        return point, self.mean_states(point)


class Joint(Modes):
    """Maximise p(x, r, y). A path stands with its best states, which are the smoothed ones."""

    methods: tuple[str, ...] = ("auto", "ascent", "anneal", "beam")

    @cached_property
    def sweeper(self) -> Sweeper:
        """Sweeps through the table that maximises over the states."""
        rows = self.smoother.rows._replace(const=self.complete.const, volume=0.0)
        return Sweeper(PathSmoother(rows))

    def anneal(self, point: Any, temperature: float, rng: np.random.Generator) -> Step:
        """Take one step of tempered data augmentation."""
        draws = Augmentation(self.smoother, self.complete)
        path = draws.modes(draws.states(point, rng, temperature), rng, temperature)
        return path, self.terms(path)

    def ascend(self, point: Any) -> Iterator[Step]:
        """Alternate the best states and the best modes: augmentation at zero temperature."""
        terms = self.terms(point)
        while True:
            path = hmm.viterbi(self.chain, log_density(self.complete, self.mean_states(point)))
            if not (new := self.terms(path)).sum() > terms.sum():
                yield point, terms
                return
            point, terms = path, new
            yield point, terms

    def polish(self, point: Any) -> Iterator[Step]:
        """Alternate that ascent with single changes of mode, the states following each."""
        while True:
            before = point.copy()
            for method in (super().polish, self.ascend):
                for point, terms in method(point):  # noqa: B020
                    yield point, terms
            if (point == before).all():
                return


class States(Joint):
    """Maximise p(x, y), the modes summed out."""

    methods = ("auto", "ascent", "anneal")

    def terms(self, point: Any) -> Floats:
        """Return each row's term of the objective."""
        return hmm.forward(self.chain, log_density(self.complete, point)).log_likelihood

    def start(self, rng: np.random.Generator) -> Any:
        """Return the smoothed states of a drawn path."""
        return self.mean_states(super().start(rng))

    def searched(self, width: int, memories: Sequence[int]) -> list[Any]:
        """Return the states of the best paths for the other two targets."""
        smoothers = self.sweeper.smoother, self.smoother
        return [self.mean_states(self._beams(each, width, memories)) for each in smoothers]

    def anneal(self, point: Any, temperature: float, rng: np.random.Generator) -> Step:
        """Redraw each state in turn."""
        sweep_states(self.complete, self.chain, point, 1 / temperature, rng)
        return point, self.terms(point)

    def _sweep(self, point: Floats, height: float) -> tuple[Floats, bool]:
        """Raise each state in turn; return the terms, and whether they rose above ``height``."""
        unused = np.random.default_rng(0)
        sweep_states(self.complete, self.chain, point, np.inf, unused)
        terms = self.terms(point)
        return terms, terms.sum() > height + _STALLED * len(terms)

    def ascend(self, point: Any) -> Iterator[Step]:
        """Repeat Doucet and Andrieu's coordinate sweep until it stalls."""
        height, rising = -np.inf, True
        while rising:
            terms, rising = self._sweep(point, height)
            yield point, terms
            height = terms.sum()

    def polish(self, point: Any) -> Iterator[Step]:
        """Alternate coordinate sweeps, which alone would crawl, with steps of all the states."""
        height = -np.inf
        while True:
            terms, rising = self._sweep(point, height)
            yield point, terms
            if not rising:
                return
            for point, terms in block_ascent(self.complete, self.chain, point):  # noqa: B020
                yield point, terms
            height = terms.sum()

    def is_peak(self, point: Any) -> bool:
        """Try one step of all the states, since sweeps also stall on a narrow ridge."""
        terms = self.terms(point)
        _, stepped = next(block_ascent(self.complete, self.chain, point), (point, terms))
        return bool((stepped - terms).mean() <= _SHORT_OF_PEAK)

    def read(self, point: Any) -> tuple[Ints, Floats]:
        """Return the best modes for these states, and the states."""
        return hmm.viterbi(self.chain, log_density(self.complete, point)), point


TARGETS = {"modes": Modes, "joint": Joint, "states": States}
