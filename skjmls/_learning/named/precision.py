"""Which entries the data determine, and their standard errors."""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.types import Floats
from skjmls._inference.parallel.workers import generator
from skjmls._model.caller import warn
from skjmls._model.parametric import Refused

from .climb import Climb
from .gradient import gradient
from .likelihood import Likelihood
from .survey import FLAT

# An entry is at its bound if going all the way there loses less log-likelihood than this.
_NO_LOSS = 1e-3
# Moving a bounded coordinate this far takes its value 3,000 times nearer to the bound.
_ALL_THE_WAY = 8.0
# The second difference of the log-likelihood over a thirtieth of a standard error.
_SLIGHT = 1e-3


class Standing(NamedTuple):
    """Masks of the entries that have no standard error, by cause."""

    at_bound: Floats
    at_wall: Floats
    unidentified: Floats
    n_flat: int  # directions in which the likelihood does not change
    wedged: bool  # against a wall that involves several entries, along which it may still rise

    @property
    def held(self) -> Floats:
        """The entries that the others' standard errors take as given."""
        return self.at_bound | self.at_wall


def _at_bounds(likelihood: Likelihood, end: Climb) -> Floats:
    """Find the entries that lose nothing toward one end of their range, but do toward the other."""
    point, floor = end.point, end.history[-1] - _NO_LOSS
    found = likelihood.coordinates.bounded & (np.diag(end.survey.information) < 1)
    for i in np.flatnonzero(found):
        axis = np.eye(len(point))[i]
        near, far = (
            np.array([likelihood.value(point + side * length * axis) for side in (1, -1)])
            for length in (_ALL_THE_WAY, 3 * _ALL_THE_WAY)
        )
        found[i] = (near > floor).any() and not (far > floor).all()
    return found


def _walls(likelihood: Likelihood, end: Climb) -> Floats:
    """Return for each coordinate a small move that meets a wall, or zero."""
    blocked = np.zeros(len(end.point))
    together = end.survey.nudges * generator(0).uniform(1, 3, (2, len(blocked)))
    if all(likelihood.allows(end.point + move) for move in (*together, *-together)):
        return blocked
    for i, move in enumerate(np.diag(end.survey.nudges)):
        for side in (1, -1):
            if not likelihood.allows(end.point + side * move):
                blocked[i] = side * move[i]
    return blocked


def _is_wedged(likelihood: Likelihood, point: Floats, blocked: Floats) -> bool:
    """Say whether one coordinate can pass its wall when another backs away from its own."""
    pairs = permutations(np.diag(blocked)[blocked != 0], 2)
    return any(likelihood.allows(point + on - k * off) for on, off in pairs for k in (3, 30))


def assess(likelihood: Likelihood, end: Climb) -> Standing:
    """Find the entries at a bound, at a wall, or in a direction that changes no row's score."""
    at_bound = _at_bounds(likelihood, end)
    blocked = np.where(at_bound, 0.0, _walls(likelihood, end))
    free, unidentified = ~at_bound & (blocked == 0), np.zeros(len(blocked), bool)
    _, values, vectors = psd.spectrum(end.survey.information[np.ix_(free, free)])
    unidentified[free] = (vectors[:, values < FLAT] ** 2).sum(axis=1) > 1e-6
    wedged = _is_wedged(likelihood, end.point, blocked)
    return Standing(at_bound, blocked != 0, unidentified, int((values < FLAT).sum()), wedged)


def _limit(likelihood: Likelihood, end: Climb, i: int) -> float:
    """Return how far a coordinate may move, and stay where the likelihood is quadratic.

    The survey cannot tell that where every row's slope vanishes, as at a deviation of zero.
    """
    limit, length = 1e3 * end.survey.steps[i], end.survey.nudges[i]
    axis = np.eye(len(end.point))[i]
    for _ in range(12):
        beside = (likelihood.value(end.point + side * length * axis) for side in (1, -1))
        if abs(sum(beside) - 2 * end.history[-1]) < _SLIGHT:
            break
        limit = length = length / 3
    return float(limit)


def _axes(likelihood: Likelihood, end: Climb, free: Floats) -> Floats:
    """Return short moves, one a row, that are about independent and span what is identified."""
    information = end.survey.information
    scale, values, vectors = psd.spectrum(information[np.ix_(free, free)])
    span = np.zeros(((values >= FLAT).sum(), len(free)))
    span[:, free] = vectors[:, values >= FLAT].T / scale
    limits = np.array([_limit(likelihood, end, i) if free[i] else 1.0 for i in range(len(free))])
    metric = 1e4 * information + np.diag(limits**-2)  # about a hundredth of a standard error
    return psd.whitener(span @ metric @ span.T)[0] @ span


def standard_errors(likelihood: Likelihood, end: Climb, standing: Standing) -> Floats:
    """Invert the observed information, and carry it to the values by the delta method."""
    point = end.point
    if not np.isclose(likelihood.value(point), end.history[-1], rtol=1e-9, atol=1e-9):
        warn(
            "build no longer gives the model that was fitted, so there are no standard errors. It "
            "may read a variable that has changed since; call summary() before changing it."
        )
        return np.full(len(point), np.nan)
    axes = _axes(likelihood, end, ~standing.held)

    def slopes(at: Floats) -> Floats:
        return axes @ gradient(likelihood, likelihood.visit(at), end.survey.steps)

    try:
        falls = [(slopes(point - move) - slopes(point + move)) / 2 for move in axes]
    except Refused:
        return np.full(len(point), np.nan)
    scale, values, vectors = psd.spectrum(psd.symmetric(np.reshape(falls, (len(axes),) * 2)))
    shares = (axes.T / scale @ vectors) ** 2 / np.maximum(abs(values), 1e-14)
    variances, doubtful = shares.sum(axis=1), shares[:, values < 1e-6].sum(axis=1)
    known = (doubtful < 0.1 * variances) & ~standing.unidentified
    return np.where(known, np.sqrt(variances) * likelihood.coordinates.stretch(point), np.nan)
