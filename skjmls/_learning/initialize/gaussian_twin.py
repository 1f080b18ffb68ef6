"""A Gaussian problem with nearly the optima of one that sees a state through discrete outputs.

Each such output becomes a noisy reading of its signal, in standard units. The search then has all
its starts, at the cost of a Gaussian fit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.table.families import POISSON, expectations, with_noise
from skjmls._core.types import Floats, Ints
from skjmls._learning.em.problem import Problem
from skjmls._learning.parameters.discrete_outputs import mean_signals
from skjmls._learning.parameters.structure import equations_of
from skjmls._learning.parameters.units import column_moments


def _readings(family: Ints, y: Floats) -> Floats:
    """Return columns whose expectations rise one for one with the signals, near their means.

    A count's logarithm is taken after adding its mean, which leaves a rare count nearly as it is.
    Its slope by the log rate is the rate times what one more count would add.
    """
    signal = mean_signals(family, y)
    _, mean, variance = expectations(family, signal)
    is_count = family == POISSON
    counts = np.where(is_count, y, 0.0) + mean
    readings = np.where(is_count, np.log(counts), y)
    slope = variance * np.where(is_count, column_moments(np.log1p(1 / counts))[0], 1.0)
    slope = np.where(slope > 0, slope, 1.0)  # a column may be all missing
    return np.where(family, signal + (readings - column_moments(readings)[0]) / slope, y)


def _standardized(system: System, mean: Floats, scale: Floats) -> System:
    slopes = {name: getattr(system, name) / scale[:, None] for name in ("C", "D")}
    return system._replace(**slopes, obs_offset=(system.obs_offset - mean) / scale)


class Twin(NamedTuple):
    """The problem with its template, and the way back."""

    problem: Problem
    template: System
    family: Ints
    mean: Floats
    scale: Floats

    def restored(self, system: System) -> System:
        """Return a system of the twin as one with discrete outputs."""
        system = _standardized(system, -self.mean / self.scale, 1 / self.scale)
        return system._replace(family=self.family, R=with_noise(system.R, self.family, 1.0))


def gaussian_twin(problem: Problem, template: System) -> Twin:
    """Hold each discrete output's noise at what its family implies, or what its steps allow.

    If the modes had noises of their own, they would become the values of a choice.
    """
    family, y = template.family, problem.series.y
    readings = _readings(family, y)
    mean, scale = column_moments(readings)
    mean, scale = np.where(family, mean, 0.0), np.where(family, scale, 1.0)
    series = replace(problem.series, y=(readings - mean) / scale)
    implied = 1 / (expectations(family, mean_signals(family, y)).variance * scale**2)
    noise = np.minimum(implied, column_moments(np.diff(series.y, axis=0))[1] ** 2 / 2)
    R = np.where(np.diag(family), np.diag(noise), template.R)
    template = _standardized(template.signals(), mean, scale)._replace(R=R)
    structure = problem.structure
    structure = replace(structure, equations=equations_of(template, structure.free, structure.tied))
    return Twin(replace(problem, series=series, structure=structure), template, family, mean, scale)
