"""Fit one structure by EM, in which a labelled row may take any mode of its class."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.em.problem import Problem
from skjmls._learning.initial_law.presample import learn_presample
from skjmls._learning.optimize.local import em
from skjmls._learning.options import Options
from skjmls._learning.parameters.sizes import require_sizes
from skjmls._learning.reporting.user_units import as_model
from skjmls._learning.setup import set_up
from skjmls._model.family import ALL_GAUSSIAN
from skjmls._model.jmls import JMLS
from skjmls._model.varying import base_of
from skjmls._segmentation.columns import filled

from .probabilities import with_dearer_changes

# Student's t noise bounds what one glitch can say for a class, in learning and afterwards.
_DF = 5.0
# EM stops at this gain in nats a row, or after so many steps. The held-out rows judge the fit as
# it is, and later steps serve the density more than the classes.
_TOLERANCE, _MOST_STEPS = 5e-3, 10


class Candidate(NamedTuple):
    """A structure; the modes are those of each class."""

    n_modes: int
    n_lags: int
    rows_per_regressor: float  # the pseudo-rows of the shrinkage
    rows_per_output: float  # those of the noise prior

    def shrinkage(self, series: Series) -> float:
        """Return the pseudo-rows in all."""
        return self.rows_per_regressor * (1 + series.u.shape[1] + self.n_lags * series.y.shape[1])

    def noise_prior(self, series: Series) -> float:
        """Return the pseudo-rows in all."""
        return self.rows_per_output * series.y.shape[1]


@dataclass(frozen=True)
class Task:
    """Rows with their classes, which are numbered from 0, or are -1 where they are not known."""

    series: Series
    classes: Ints
    by_sequence: bool  # whether a sequence has one class
    options: Options  # what no candidate sets

    @property
    def n_classes(self) -> int:
        """Each has some rows."""
        return int(self.classes.max()) + 1

    @property
    def has_gaussian_outputs(self) -> bool:
        """Whether there is anything for lags and tails to act on."""
        family = self.options.family
        return ALL_GAUSSIAN in ([family] if isinstance(family, str) else family)


def _first_modes(task: Task, y: Floats, n_modes: int) -> Ints:
    """Share each class's rows among its modes, in order along their leading principal axis."""
    modes = np.where(task.classes < 0, -1, task.classes * n_modes)
    for k in range(task.n_classes if n_modes > 1 else 0):
        own = y[rows := np.flatnonzero(task.classes == k)]
        axis = np.linalg.eigh((own - own.mean(axis=0)).T @ own).eigenvectors[:, -1]
        modes[rows[np.argsort(own @ axis)]] += np.arange(len(rows)) * n_modes // len(rows)
    return modes


def _first_chain(modes: Ints, n_modes: int) -> Floats:
    """Switch as often as the labelled rows show, so that at first their neighbours follow them."""
    share = (1 + np.count_nonzero(np.diff(modes[modes >= 0]))) / (1 + len(modes))
    return (1 - share) * np.eye(n_modes) + share / n_modes


def _first_system(problem: Problem, system: System, task: Task, n_modes: int) -> System:
    """Fit each class's ``n_modes`` to their first rows."""
    modes = _first_modes(task, filled(problem.series), n_modes)
    system = system._replace(transmat=_first_chain(modes, system.n_modes)[None])
    statistics = replace(problem, labels=modes).statistics(system)
    if not np.isfinite(statistics.log_likelihood):
        raise ValueError("The rows have no finite likelihood. Check the columns' scales.")
    return problem.m_step(system, statistics)


def _without_changes(problem: Problem, system: System, n_classes: int) -> tuple[Problem, System]:
    """Forbid every change of class within a sequence."""
    transmat = with_dearer_changes(system.transmat[0], n_classes, np.inf)
    free = problem.structure.free | {"transmat": transmat > 0}
    structure = replace(problem.structure, free=free, stationary_start=False)
    return replace(problem, structure=structure), system._replace(transmat=transmat[None])


def fit_candidate(task: Task, candidate: Candidate, workers: Workers) -> JMLS:
    """Learn a model whose modes come class by class."""
    n_modes, series = task.n_classes * candidate.n_modes, task.series
    options = replace(
        task.options,
        n_modes=n_modes,
        n_lags=candidate.n_lags,
        shrinkage=candidate.shrinkage(series),
        df=_DF if task.has_gaussian_outputs else np.inf,
        noise_prior=candidate.noise_prior(series),
        transition_prior=1 / n_modes,
    )
    require_sizes(options, series)
    setup = set_up(options, series.with_lags(candidate.n_lags), None, workers)
    system = _first_system(setup.problem, setup.template, task, candidate.n_modes)
    classes, own = task.classes[:, None], np.arange(n_modes) // candidate.n_modes
    problem = replace(setup.problem, labels=((classes < 0) | (classes == own)).astype(np.int64))
    if task.by_sequence:
        problem, system = _without_changes(problem, system, task.n_classes)
    system = em(problem, system, _MOST_STEPS, _TOLERANCE).fit.system
    occupancy = problem.statistics(system).occupancy
    shares = (occupancy + 1) / (occupancy + 1).sum()
    system = learn_presample(problem, system, shares)
    return base_of(as_model(options, setup, system)).replace(startprob=shares)
