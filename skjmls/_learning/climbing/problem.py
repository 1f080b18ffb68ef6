"""Data and constraints together: everything that a fit evaluates."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.filters.filter_output import make_report
from skjmls._core.filters.imm_gpb2 import run_gpb2
from skjmls._core.recursions import hmm
from skjmls._core.table.arrays import System
from skjmls._core.table.form import form_of
from skjmls._core.table.rows import START, Rows, dimensions, restrict
from skjmls._core.table.series import Series
from skjmls._core.table.tabulate import rows_for_learning
from skjmls._core.types import Floats, Ints, as_ints
from skjmls._inference.blocks_on_workers import Resident
from skjmls._inference.parallel import Workers, blocks
from skjmls._learning.parameters.priors import Priors
from skjmls._learning.parameters.structure import Mask, Structure

from .chain import DrivenChain, MarkovChain
from .e_step import Statistics, joined, posterior_moments, summarize
from .m_step import maximize
from .shrinkage import Pull, pulls
from .tails import gather_rungs


class Block(NamedTuple):
    """Whole sequences, with their known modes and any arrays that vary by row."""

    series: Series
    labels: Ints | None
    varying: dict[str, Floats]
    negligible: float = 0.0
    ruled_out: Mask | None = None

    def rows(self, system: System) -> Rows:
        """Return the table, without the modes that the labels or ``ruled_out`` exclude."""
        system = system._replace(**self.varying)
        rows = rows_for_learning(system, self.series)
        if self.series.given_drivers is not None and not system.is_driven:
            rows = _with_a_move_for_each(rows)
        n_rungs = form_of(system, self.series).n_rungs
        if n_rungs > 1 and not system.n_states:
            gather_rungs(rows, system, self.series)
        if self.ruled_out is not None:
            rows.const[self.ruled_out] = -np.inf
        return rows if self.labels is None else restrict(rows, self.labels, n_rungs)


def _with_a_move_for_each(rows: Rows) -> Rows:
    """Keep the rows' moves apart, as the gradient needs even while every slope is zero."""
    moves = np.append(START, rows.move)
    move = as_ints((rows.age > 0) * np.arange(1, len(moves)))
    return rows._replace(move=move, trans=rows.trans[moves], log_trans=rows.log_trans[moves])


def _statistics(block: Block, system: System, path: Ints | None) -> Statistics:
    return summarize(
        *posterior_moments(block.rows(system), path, block.negligible), system, block.series
    )


def _filter(rows: Rows, negligible: float) -> hmm.Filtered:
    return run_gpb2(rows, make_report(*dimensions(rows), states=False), negligible).filtered


def _scores(block: Block, system: System) -> Floats:
    return _filter(block.rows(system), block.negligible).log_likelihood


def _log_likelihood(block: Block, system: System) -> float:
    return float(_scores(block, system).sum())


def table_probabilities(block: Block, system: System) -> Floats:
    """Return Kim's smoothed probabilities of the table's modes."""
    rows = block.rows(system)
    if not dimensions(rows).n_states:
        return hmm.posterior(hmm.chain_of(rows), rows.const)[0].proba
    return hmm.smooth(hmm.chain_of(rows), _filter(rows, block.negligible)).proba


def _probabilities(block: Block, system: System) -> Floats:
    return form_of(system, block.series).over_rungs(table_probabilities(block, system))


class Fit(NamedTuple):
    """Parameters with their log-likelihood; one that failed has minus infinity."""

    system: System
    log_likelihood: float


def height(fit: Fit) -> float:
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
    ruled_out: Mask | None = None  # (T, the table's modes)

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

    def take(self, rows: slice | Ints, series: Series) -> "Problem":
        """Return the problem on some rows, whose series is given."""
        labels = None if self.labels is None else self.labels[rows]
        ruled_out = None if self.ruled_out is None else self.ruled_out[rows]
        varying = {name: array[rows] for name, array in self.varying.items()}
        stays, share = self.priors.stays, len(series) / len(self.series)
        priors = self.priors._replace(stays=stays._replace(rows=share * stays.rows))
        return replace(
            self, series=series, labels=labels, varying=varying, priors=priors, ruled_out=ruled_out
        )

    def holding(self, path: Ints) -> "Problem":
        """Return the problem with the modes held; known modes stay as they are."""
        path = path if self.labels is None else np.where(self.labels < 0, path, self.labels)
        return replace(self, path=path, labels=None)

    def near(self, path: Ints) -> "Problem":
        """Return the problem with the modes held, except in the two rows each side of a switch."""
        switches = np.convolve(np.diff(path, prepend=path[0]) != 0, np.ones(4))[2 : len(path) + 2]
        guess = np.where(switches > 0, -1, path)
        return replace(self, labels=guess if self.labels is None else self.labels)

    def map(self, function: Callable[..., Any], system: System, *each: list[Any]) -> list[Any]:
        """Call ``function(block, system, ...)`` on every block; ``each`` has one item for each."""
        tasks = [(system, *(items[i] for items in each)) for i in range(len(self.slices))]
        self.workers.tick()
        return self._resident.map(self.workers, function, tasks)

    def statistics(self, system: System) -> Statistics:
        """Run the E-step."""
        paths = [None if self.path is None else self.path[rows] for rows in self.slices]
        return joined(self.map(_statistics, system, paths))

    @property
    def priors_are_strong(self) -> bool:
        """Whether they can pull a fit well away from the likelihood's peak."""
        return self.priors.are_strong or self.structure.slopes is not None

    def chain(self, origin: System) -> MarkovChain:
        """Return coordinates for the transitions."""
        if self.structure.slopes:
            return DrivenChain(origin, self.structure, self.priors, self.series.drivers)
        return MarkovChain(origin, self.structure, self.priors)

    def maximize(self, system: System, statistics: Statistics) -> System:
        """Run the M-step."""
        system = maximize(system, statistics, self.structure, self.priors)
        if not self.structure.slopes:
            return system
        chain = DrivenChain(system, self.structure, self.priors, self.series.drivers)
        return chain.raised(statistics)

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
        return np.concatenate(self.map(_probabilities, system))

    def modes(self, system: System) -> Ints:
        """Return each row's most probable mode."""
        return self.probabilities(system).argmax(axis=1)

    def has_m_step(self, system: System) -> bool:
        """Say whether the statistics can drive this fit."""
        return not self.varying and self.structure.has_m_step(system)
