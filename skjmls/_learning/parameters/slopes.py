"""Which of the drivers' slopes are learned, and their prior.

Adding one number to a driver's slopes on all the moves out of a mode changes no probability. So
where all of those are free, one is the reference and is held at zero: that of staying, or of the
first allowed move if staying is forbidden or the array is tied.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skjmls._core.table.arrays import SWITCHING, System
from skjmls._core.table.switching import slopes_of
from skjmls._core.types import Floats, Ints, Mask
from skjmls._segmentation.columns import BULK

# The prior's deviation of a slope about the mean of its rivals, in log odds for each deviation of
# the driver. Data that a boundary separates would otherwise send the slopes to infinity.
PRIOR_DEVIATION = 5.0
# The middle 90% of a normal law spans this many deviations.
_NORMAL_RANGE = 3.29


def _joined(by_name: dict[str, Any]) -> Any:
    return np.concatenate([by_name[name] for name in SWITCHING], axis=2)


def numbered(free: Mask, tied: Mask) -> Ints:
    """Number an array's free entries; tied ones share a number, and the rest get -1."""
    labels = np.arange(free.size).reshape(free.shape)
    labels, index = np.where(tied, labels[:1], labels), np.full(free.shape, -1)
    index[free] = np.unique(labels[free], return_inverse=True)[1]
    return index


def by_name(slopes: Any, n_inputs: int) -> dict[str, Any]:
    """Undo ``slopes_of``."""
    parts = np.split(slopes, [n_inputs], axis=2)
    return {name: part.copy() for name, part in zip(SWITCHING, parts, strict=True)}


@dataclass(frozen=True)
class Slopes:
    """Masks of shape ``(from, to, driver)``, with the inputs before the observations."""

    rivals: Mask  # the moves between which the driver chooses
    reference: Mask
    free: Mask  # without the references
    tied: Mask  # (drivers,)
    spread: Floats | float = 1.0  # of the bulk of each driver's values

    def measured(self, drivers: Floats) -> "Slopes":
        """Scale the prior to standardised drivers, whose deviation an outlier may have swollen."""
        low, high = np.quantile(drivers, BULK, axis=0)
        bulk = (high - low) / _NORMAL_RANGE
        return replace(self, spread=np.where(bulk > 0, np.minimum(bulk, 1.0), 1.0))

    @cached_property
    def columns(self) -> Ints:
        """The drivers that have a free slope."""
        return np.flatnonzero(self.free.any(axis=(0, 1)))

    @cached_property
    def index(self) -> Ints:
        """Each slope's number among the free ones; tied ones share it, and the rest are -1."""
        return numbered(self.free, self.tied)

    @property
    def size(self) -> int:
        """Number of free slopes."""
        return int(self.index.max()) + 1

    def is_symmetric(self, system: System) -> bool:
        """Say whether renumbering the modes would keep every fixed slope."""
        held = np.where(self.free | self.reference, np.inf, slopes_of(system))
        return bool((held == held[:1, :1]).all())

    def referenced(self, system: System) -> System:
        """Return the same transitions with every reference at zero."""
        slopes = slopes_of(system)
        shift = (slopes * self.reference).sum(axis=1, keepdims=True)
        return system._replace(**by_name(slopes - shift * self.rivals, system.n_inputs))

    def conform(self, template: System, proposal: System) -> System:
        """Take the free slopes from ``proposal`` and the rest from ``template``, honouring ties."""
        new = slopes_of(self.referenced(proposal))
        new = np.where(self.tied, new.mean(axis=0), new)
        slopes = np.where(self.free, new, slopes_of(template))
        return template._replace(**by_name(slopes, template.n_inputs))

    @cached_property
    def precision(self) -> Floats:
        """The prior's precision, ``(from, to, to, driver)``; a tied slope counts once."""
        rivals, n_modes = self.rivals * 1.0, len(self.rivals)
        shares = rivals / rivals.sum(axis=1, keepdims=True)
        centring = rivals[:, :, None] * (np.eye(n_modes)[..., None] - shares[:, None])
        weights = self.free.any(axis=(0, 1)) / np.where(self.tied, n_modes, 1)
        return centring * weights * (self.spread / PRIOR_DEVIATION) ** 2

    def prior_gradient(self, system: System) -> Floats:
        """Return the gradient of ``log_prior`` by every slope."""
        return -np.einsum("jkli,jli->jki", self.precision, slopes_of(system))

    def log_prior(self, system: System) -> float:
        """Return the prior's log density, up to a constant."""
        return float(np.vdot(self.prior_gradient(system), slopes_of(system)) / 2)


def rivals_of(system: System, tied: bool) -> Mask:
    """Return the moves on which an array of slopes can act, ``(from, to, 1)``."""
    allowed = system.transmat[0] > 0
    return np.broadcast_to(allowed.any(axis=0) if tied else allowed, allowed.shape)[..., None]


def make_slopes(system: System, free: dict[str, Mask], tied: frozenset[str]) -> Slopes:
    """Choose the references among the slopes that ``free`` does not hold."""
    shapes = {name: free[name].shape for name in SWITCHING}
    rivals = _joined({k: np.broadcast_to(rivals_of(system, k in tied), shapes[k]) for k in shapes})
    shared = _joined({name: np.full(shape, name in tied) for name, shape in shapes.items()})
    entries, modes = _joined(free) & rivals, np.arange(system.n_modes)
    preference = rivals * (1 + np.eye(system.n_modes)[..., None] * ~shared)
    reference = modes[:, None] == preference.argmax(axis=1, keepdims=True)
    reference &= (entries == rivals).all(axis=1, keepdims=True)
    return Slopes(rivals, reference, entries & ~reference, shared[0, 0])


def without_slopes(system: System) -> System:
    """Return the system in which nothing drives the transitions."""
    return system._replace(**{name: np.zeros_like(getattr(system, name)) for name in SWITCHING})
