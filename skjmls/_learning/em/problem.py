"""Data and constraints together: everything that a fit evaluates."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.filters.runner import log_likelihoods
from skjmls._core.smoothers.going_back import kims_probabilities
from skjmls._core.table.arrays import System
from skjmls._core.table.form import form_of
from skjmls._core.table.piecewise import Tables
from skjmls._core.table.rows import Rows, restrict
from skjmls._core.table.series import Series
from skjmls._core.table.switching import driven_moves
from skjmls._core.table.tabulate import build_rows
from skjmls._core.types import Floats, Ints
from skjmls._inference.discrete.stand_in import tables_of
from skjmls._inference.parallel.blocks_on_workers import Resident
from skjmls._inference.parallel.workers import Workers, blocks
from skjmls._inference.sampling.path_scales import for_paths
from skjmls._learning.parameters.priors import Priors
from skjmls._learning.parameters.structure import InitialState, Structure

from .discrete_outputs import summarize_all
from .e_step import Statistics, expected_moments, joined
from .m_step import m_step
from .shrinkage import Pull, pulls
from .transitions import DrivenTransitions, Transitions

# With fewer rows than this for each parameter, a fit mostly learns their noise.
ROWS_PER_PARAMETER = 3
# A guessed switch is often this many rows early or late.
_LOOSE_ROWS = 2


class Block(NamedTuple):
    """Whole sequences, with their known modes and any arrays that vary by row."""

    series: Series
    labels: Ints | None
    varying: dict[str, Floats]
    negligible: float = 0.0

    def tables(self, system: System) -> Tables:
        """Tabulate the likelihood that a fit maximises, without the modes that labels exclude.

        It is conditional on each sequence's first lags. With drivers every row has a move of its
        own, as the gradient needs even while every slope is zero.
        """
        system, is_driven = system._replace(**self.varying), self.series.given_drivers is not None
        moves = driven_moves(system, self.series) if is_driven else None
        tables = tables_of(system, self.series, conditional=True, moves=moves)
        return tables if self.labels is None else tables.restricted(self.labels)

    def path_rows(self, system: System) -> Rows:
        """Tabulate the same for a sampler of whole paths."""
        system = system._replace(**self.varying)
        series = for_paths(system, self.series)
        rows = build_rows(system, series, conditional=True)
        n_scales = form_of(system, series).n_scales
        return rows if self.labels is None else restrict(rows, self.labels, n_scales)


def _statistics(block: Block, system: System, path: Ints | None) -> Statistics:
    tables = block.tables(system)
    moments = expected_moments(tables, path, block.negligible)
    return summarize_all(system, block.series, tables, *moments)


def _scores(block: Block, system: System) -> Floats:
    return log_likelihoods(block.tables(system), block.negligible)


def _log_likelihood(block: Block, system: System) -> float:
    return float(_scores(block, system).sum())


def _probabilities(block: Block, system: System) -> Floats:
    return kims_probabilities(block.tables(system), block.negligible)


class Fit(NamedTuple):
    """Parameters with their log-likelihood; one that failed has minus infinity."""

    system: System
    log_likelihood: float


def objective(fit: Fit) -> float:
    """Return the log-likelihood, for ranking fits."""
    return fit.log_likelihood if np.isfinite(fit.log_likelihood) else -np.inf


@dataclass(frozen=True)
class Problem:
    """What to learn, and from what.

    With a ``path`` the modes are held there, and the likelihood is that of the data given it.
    """

    series: Series
    structure: Structure
    priors: Priors
    labels: Ints | None = None
    varying: dict[str, Floats] = field(default_factory=dict)
    path: Ints | None = None
    workers: Workers = field(default_factory=Workers)
    negligible: float = 0.0  # modes and moves less probable than this are skipped

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached properties behind."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def slices(self) -> list[slice]:
        """The rows of each block."""
        return blocks(self.series)

    @cached_property
    def _resident(self) -> Resident:
        parts = [self]
        if len(self.slices) > 1:
            parts = [self.take(rows, self.series.take(rows)) for rows in self.slices]
        return Resident([Block(*(getattr(part, k) for k in Block._fields)) for part in parts])

    @cached_property
    def _last_e_step(self) -> list[tuple[System, Statistics]]:
        return []

    def take(self, rows: slice | Ints, series: Series) -> "Problem":
        """Return the problem on some rows, whose series is given."""
        labels = None if self.labels is None else self.labels[rows]
        varying = {name: array[rows] for name, array in self.varying.items()}
        stays, share = self.priors.stays, len(series) / len(self.series)
        priors = self.priors._replace(stays=stays._replace(rows=share * stays.rows))
        return replace(self, series=series, labels=labels, varying=varying, priors=priors)

    def starting(self, how: InitialState) -> "Problem":
        """Return the problem with another treatment of the state's initial moments."""
        return replace(self, structure=replace(self.structure, initial_state=how))

    def learning_only(
        self, names: Iterable[str], system: System, tied: frozenset[str]
    ) -> "Problem":
        """Return the problem in which only some arrays are learned, of which none is a slope."""
        structure = self.structure.only(names, system, tied)
        return replace(self, series=replace(self.series, given_drivers=None), structure=structure)

    def holding(self, path: Ints) -> "Problem":
        """Return the problem with the modes held; known modes stay as they are."""
        path = path if self.labels is None else np.where(self.labels < 0, path, self.labels)
        return replace(self, path=path, labels=None)

    def near(self, path: Ints) -> "Problem":
        """Return the problem with the modes held, except in a few rows each side of a switch."""
        is_first = np.diff(path, prepend=path[0]) != 0
        switches = np.convolve(is_first, np.ones(2 * _LOOSE_ROWS))[_LOOSE_ROWS:][: len(path)]
        guess = np.where(switches > 0, -1, path)
        return replace(self, labels=guess if self.labels is None else self.labels)

    def map(self, function: Callable[..., Any], system: System, *each: list[Any]) -> list[Any]:
        """Call ``function(block, system, ...)`` on every block; ``each`` has one item for each."""
        tasks = [(system, *(items[i] for items in each)) for i in range(len(self.slices))]
        self.workers.tick()
        return self._resident.map(self.workers, function, tasks)

    def statistics(self, system: System) -> Statistics:
        """Run the E-step, unless the last was of this system, as when two methods take turns."""
        for last, found in self._last_e_step.copy():
            if all(map(np.array_equal, system, last)):
                return found
        paths = [None if self.path is None else self.path[rows] for rows in self.slices]
        self._last_e_step[:] = [(system, found := joined(self.map(_statistics, system, paths)))]
        return found

    @property
    def has_enough_rows(self) -> bool:
        """Whether the best optimum is worth finding, and not just the one that overfits most."""
        return len(self.series) >= ROWS_PER_PARAMETER * self.structure.n_free

    @property
    def priors_are_strong(self) -> bool:
        """Whether they can pull a fit well away from the likelihood's maximum."""
        return self.priors.are_strong or self.structure.slopes is not None

    def transitions(self, origin: System) -> Transitions:
        """Return coordinates for the transitions, of which a held path leaves none."""
        if self.path is not None:
            held = self.structure.free | {"transmat": np.zeros(origin.transmat.shape[1:], bool)}
            return Transitions(origin, replace(self.structure, free=held), self.priors)
        if self.structure.slopes:
            return DrivenTransitions(origin, self.structure, self.priors, self.series.drivers)
        return Transitions(origin, self.structure, self.priors)

    def m_step(self, system: System, statistics: Statistics) -> System:
        """Run the M-step."""
        system = m_step(system, statistics, self.structure, self.priors)
        if not self.structure.slopes:
            return system
        driven = DrivenTransitions(system, self.structure, self.priors, self.series.drivers)
        return driven.raised(statistics)

    def pulls(self, system: System, statistics: Statistics) -> dict[str, Pull]:
        """Return the pseudo-rows of ``shrinkage``."""
        return pulls(system, statistics, self.structure, self.priors.shrinkage)

    def prior_gain(self, old: System, new: System, statistics: Statistics) -> float:
        """Return how much the strong priors prefer ``new``; the statistics are those of ``old``."""
        stays, shrinking = self.priors.stays, self.pulls(old, statistics).values()
        gain = sum(pull.log_prior(new) - pull.log_prior(old) for pull in shrinking)
        if slopes := self.structure.slopes:
            gain += slopes.log_prior(new) - slopes.log_prior(old)
        return gain + stays.log_prior(new.transmat[0]) - stays.log_prior(old.transmat[0])

    def scores(self, system: System) -> Floats:
        """Return each row's GPB2 log-likelihood."""
        return np.concatenate(self.map(_scores, system))

    def evaluate(self, system: System) -> Fit:
        """Attach the GPB2 log-likelihood."""
        try:
            total = sum(self.map(_log_likelihood, system))
        except np.linalg.LinAlgError:
            total = np.nan
        return Fit(system, total if np.isfinite(total) else -np.inf)

    def probabilities(self, system: System) -> Floats:
        """Return Kim's smoothed mode probabilities."""
        if system.n_modes == 1:
            return np.ones((len(self.series), 1))
        return np.concatenate(self.map(_probabilities, system))

    def modes(self, system: System) -> Ints:
        """Return each row's most probable mode."""
        return self.probabilities(system).argmax(axis=1)

    def hides_nothing(self, system: System) -> bool:
        """Say whether the fit is a regression for each mode, on rows that are known."""
        is_labelled = system.n_modes == 1 or (self.labels is not None and self.labels.min() >= 0)
        is_plain = not (system.n_states or self.structure.slopes)
        return bool(is_labelled and is_plain and self.has_m_step(system))

    def has_m_step(self, system: System) -> bool:
        """Say whether the statistics can drive this fit."""
        return not self.varying and self.structure.has_m_step(system)
