"""Which named entries the data determine, and why the others have no standard error."""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.types import Floats, Mask
from skjmls._learning.objectives.adjoint.outer_product import FLAT, OuterProduct

from .likelihood import NamedLikelihood

# An entry is at its bound if going all the way there loses less log-likelihood than this.
_NO_LOSS = 1e-3
# Moving a bounded coordinate this far takes its value 3,000 times nearer to the bound. The second
# move reaches the other end of the range even from there.
_ALL_THE_WAY, _FAR_BEYOND = 8.0, 24.0
# An entry is unidentified if more than rounding error of it lies in the flat directions.
_INVOLVED = 1e-6
# An edge may slope any way, so an entry backs off from it by each of these multiples.
_BACKING_OFF = 3, 30


class Identification(NamedTuple):
    """Masks of the entries that have no standard error, by cause."""

    at_bound: Mask
    blocked: Mask  # by a region in which ``build`` raises an error
    unidentified: Mask
    n_flat: int  # directions in which the likelihood does not change
    may_rise: bool  # along the edge of such a region, which involves several entries

    @property
    def held(self) -> Mask:
        """The entries that the others' standard errors take as given."""
        return self.at_bound | self.blocked


def _at_bounds(likelihood: NamedLikelihood, point: Floats, information: Floats) -> Mask:
    """Find the entries that lose nothing toward one end of their range, but do toward the other."""
    floor = likelihood.value(point) - _NO_LOSS
    found = likelihood.coordinates.bounded & (np.diag(information) < 1)
    for i in np.flatnonzero(found):
        axis = np.eye(len(point))[i]
        near, far = (
            np.array([likelihood.value(point + side * length * axis) for side in (1, -1)])
            for length in (_ALL_THE_WAY, _FAR_BEYOND)
        )
        found[i] = (near > floor).any() and not (far > floor).all()
    return found


def identification(
    likelihood: NamedLikelihood, point: Floats, measured: OuterProduct
) -> Identification:
    """Find the entries at a bound, blocked, or in a direction that changes no row's score."""
    at_bound = _at_bounds(likelihood, point, measured.information)
    blocked = np.where(at_bound, 0.0, measured.blocked)
    free, unidentified = ~at_bound & (blocked == 0), np.zeros(len(blocked), bool)
    _, values, vectors = psd.spectrum(measured.information[np.ix_(free, free)])
    unidentified[free] = (vectors[:, values < FLAT] ** 2).sum(axis=1) > _INVOLVED
    pairs = permutations(np.diag(blocked)[blocked != 0], 2)  # one may go on if the other backs off
    may_rise = any(
        likelihood.allows(point + on - k * off) for on, off in pairs for k in _BACKING_OFF
    )
    return Identification(at_bound, blocked != 0, unidentified, int(sum(values < FLAT)), may_rise)
