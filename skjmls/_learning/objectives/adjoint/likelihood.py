"""The GPB2 log-likelihood of a family of systems, as a function of a point."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from skjmls._core.filters.filter_output import Report
from skjmls._core.filters.runner import log_likelihoods
from skjmls._core.smoothers.going_back import filter_and_keep
from skjmls._core.table.arrays import System
from skjmls._core.table.families import is_discrete
from skjmls._core.table.piecewise import Tables
from skjmls._core.types import Floats, Ints, Mask
from skjmls._inference.discrete.stand_in import tables_of
from skjmls._inference.parallel.workers import Workers
from skjmls._model.parametric import Refused

from .groups import Grouped


class Pass(NamedTuple):
    """A point, with the filter's pass there."""

    point: Floats
    system: System
    tables: Tables
    reports: list[Report]  # if they were kept for a sweep back
    scores: Floats  # each row's log-likelihood

    @property
    def log_likelihood(self) -> float:
        """That of all the rows."""
        return float(self.scores.sum())


class Likelihood(ABC):
    """A method that takes a point raises ``Refused`` if that is infeasible."""

    data: Grouped
    labels: Ints | None
    workers: Workers

    @property
    @abstractmethod
    def is_logarithm(self) -> Mask:
        """Whether each coordinate is the logarithm of a scale or of odds."""

    @abstractmethod
    def system(self, point: Floats) -> System:
        """Return the model's arrays, with one row for each group."""

    def log_prior(self, system: System) -> float:
        """Return the log density of any prior."""
        return 0.0

    def sizes(self, point: Floats) -> Floats:
        """Return a guess at what a large change of each coordinate is."""
        return np.where(self.is_logarithm | (point == 0), 1.0, abs(point))

    def allows(self, point: Floats) -> bool:
        """Say whether there is a model, which takes no pass of the filter."""
        try:
            self.system(point)
        except Refused:
            return False
        return True

    def run(self, point: Floats, keep: bool = False) -> Pass:
        """Run the filter. A gradient needs it to ``keep`` its beliefs."""
        self.workers.tick()
        system, series = self.system(point), self.data.series
        try:
            tables = tables_of(system.take(self.data.group), series, conditional=True)
        except np.linalg.LinAlgError as error:
            raise Refused(f"the model has no likelihood: {error}") from error
        if self.labels is not None:
            tables = tables.restricted(self.labels)
        if keep and not is_discrete(system) and all(part.tails is None for part in tables.parts):
            reports = filter_and_keep(tables)
            scores = tables.cut.gather([report.log_likelihood for report in reports])
        else:
            reports, scores = [], log_likelihoods(tables)
        if not np.isfinite(scores.sum()):
            raise Refused("the data, with any known modes, have no finite likelihood.")
        return Pass(point, system, tables, reports, scores)

    def value(self, point: Floats) -> float:
        """Return the log-likelihood, which is minus infinity at an infeasible point."""
        try:
            return self.run(point).log_likelihood
        except Refused:
            return -math.inf
