"""Particle Gibbs with block updates, each where a ``Focus`` wants it."""

import numpy as np

from skjmls._core.samplers.block_metropolis import Walker
from skjmls._core.samplers.window import size_of
from skjmls._core.smoothers.running_moments import Tally
from skjmls._core.table.arrays import System
from skjmls._core.table.rows import Rows
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints, as_ints

from . import samplers
from .focus import Focus

# One iteration in this many starts with particle Gibbs on every row, which needs no proposal.
_WHOLE_EVERY = 16
# Windows need a filter through all the rows, so one iteration in this many takes all their passes.
_WINDOWS_EVERY = 4
# The ends of particle Gibbs's windows move by up to this many rows, so that none is always held.
_JITTER = 4


class FocusedSampler(samplers.ParticleGibbs):
    """In an iteration a row adds to the estimates once for each visit and each pass."""

    def __init__(
        self,
        system: System,
        series: Series,
        n_particles: int,
        rows: Rows | None,
        focus: Focus,
        n_done: int = 0,
    ) -> None:
        super().__init__(system, series, n_particles, rows)
        # A proposal that came from another process may be read-only.
        self.focus = focus._replace(proposal=np.require(focus.proposal, requirements=["C", "W"]))
        self._n_done, self._has_walked = n_done, False
        self._walkers = {
            size_of(each): Walker(each, samplers.STRETCH) for each in self.table.outlines
        }
        self._cuts = np.flatnonzero(np.diff(focus.passes > 0)) + 1
        # Slow block updates must not outweigh the passes.
        self._visits = np.where(focus.passes, np.minimum(focus.visits, focus.passes), focus.visits)

    def advance(
        self, path: Ints, rng: np.random.Generator, proba: Floats | None, tally: Tally | None
    ) -> tuple[Ints, float]:
        """Run any passes of particle Gibbs, then the block updates, on the path last returned."""
        self._n_done += 1
        whole = self._n_done % _WHOLE_EVERY == 0
        windowed = self._n_done % _WINDOWS_EVERY == 0 and self.focus.passes.any()
        if whole:
            super().advance(path, rng, proba, tally)
        if windowed:
            self._renew_windows(path, rng, proba, tally)
        edges, log_joint = self._edges(rng), 0.0
        fresh = self._has_walked and not (whole or windowed) and len(edges) == 2
        self._has_walked = True
        for span, window, own_proba, own_tally in self._parts(edges, path, proba, tally):
            proposal, visits = self.focus.proposal[span], as_ints(self._visits[span])
            log_joint += self._walkers[size_of(window.rows)].walk(
                window, proposal, visits, path[span], rng, own_proba, own_tally, fresh
            )
        return path, log_joint

    def _renew_windows(
        self, path: Ints, rng: np.random.Generator, proba: Floats | None, tally: Tally | None
    ) -> None:
        """Give each run of rows that has passes its most, and filter through the rest."""
        shift, n_rows = rng.integers(-_JITTER, _JITTER + 1), len(path)
        edges = np.union1d(self._edges(rng), np.clip(self._cuts + shift, 0, n_rows))
        passes = np.maximum.reduceat(self.focus.passes, np.clip(edges[:-1] - shift, 0, n_rows - 1))
        parts = self._parts(edges.tolist(), path, proba, tally)
        for (span, window, own_proba, own_tally), n_passes in zip(parts, passes, strict=True):
            for _ in range(_WINDOWS_EVERY * n_passes):
                self._renew(window, path[span], rng, own_proba, own_tally)
            if not n_passes:
                self._walkers[size_of(window.rows)].filter(
                    window, self.focus.proposal[span], path[span]
                )
