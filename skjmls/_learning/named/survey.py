"""How strongly the rows respond to each coordinate, which sets the scales of a climb.

A survey takes about one filter pass for each coordinate, and a fit needs only a few surveys.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.types import Floats
from skjmls._model.parametric import Refused

from .likelihood import Likelihood, Visit

# The first step tried, as a share of the coordinate's size, and the factor between tries.
_STEP, _FACTOR = 1e-6, 100.0
# A step should change the rows' scores by a vector at least this long. Below the second length,
# the change may be rounding alone.
_CLEAR, _ROUNDING = 1e-6, 1e-9
# On the scale of correlations, a direction with less information than this has none.
FLAT = 1e-8


class Survey(NamedTuple):
    """Steps over which to difference, and the sums of the rows' slopes and outer products."""

    steps: Floats
    gradient: Floats
    information: Floats

    @property
    def nudges(self) -> Floats:
        """A hundredth of each coordinate's standard error given the rest, or a small move."""
        return np.minimum(0.01 / np.sqrt(np.diag(self.information)), 1e3 * self.steps)

    def curvature(self) -> Floats:
        """Return the information, made stiff where there is none so that those stay put."""
        scale, values, vectors = psd.spectrum(self.information)
        scale = np.where(np.diag(self.information) > 0, scale, _STEP / self.steps)
        vectors = vectors * scale[:, None]
        return vectors * np.where(values < FLAT, 1.0, values) @ vectors.T


def _response(likelihood: Likelihood, here: Visit, move: Floats) -> Floats:
    """Return the change in each row's score, from the other side at a wall, or else zeros."""
    for side in (1, -1):
        try:
            return side * (likelihood.visit(here.point + side * move, False).scores - here.scores)
        except Refused:
            continue
    return np.zeros_like(here.scores)


def _probe(likelihood: Likelihood, here: Visit, i: int) -> tuple[float, Floats]:
    """Return a step that is small but clear of rounding, and each row's slope over it."""
    coordinates = likelihood.coordinates
    axis, first = np.eye(coordinates.size)[i], _STEP * coordinates.sizes(here.point)[i]
    step, change = first, _response(likelihood, here, first * axis)
    too_much, grows = 1e-4 * (100 + np.linalg.norm(here.scores)), np.linalg.norm(change) < _CLEAR
    for _ in range(6 if grows and not coordinates.bounded[i] else 2):
        length = np.linalg.norm(change)
        if length >= _CLEAR if grows else length <= too_much:
            break
        step = step * _FACTOR if grows else step / _FACTOR
        change = _response(likelihood, here, step * axis)
    return (step, change / step) if np.linalg.norm(change) > _ROUNDING else (first, 0 * change)


def survey(likelihood: Likelihood, here: Visit) -> Survey:
    """Probe every coordinate."""
    steps, by_row = zip(*(_probe(likelihood, here, i) for i in range(len(here.point))), strict=True)
    slopes = np.array(by_row)
    centred = slopes - slopes.mean(axis=1)[:, None]  # far from the peak the mean swamps the rest
    return Survey(np.array(steps), slopes.sum(axis=1), centred @ centred.T)
