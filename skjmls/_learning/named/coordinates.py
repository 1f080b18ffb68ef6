"""Named values as one vector with no bounds.

An entry with one bound, a *scale*, becomes the logarithm of its distance from it. One with two
becomes the logit of its place between them. The others stay as they are.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit

from skjmls._core.types import Floats
from skjmls._model.parametric import Refused


class NamedCoordinates:
    """The map between named values and a point."""

    def __init__(self, bounds: Mapping[str, tuple[Floats, Floats]]) -> None:
        self.shapes = {name: low.shape for name, (low, _) in bounds.items()}
        self.low = self.flatten({name: low for name, (low, _) in bounds.items()})
        self.high = self.flatten({name: high for name, (_, high) in bounds.items()})
        self._has_low, self._has_high = np.isfinite(self.low), np.isfinite(self.high)
        self.bounded, self.size = self._has_low | self._has_high, len(self.low)
        self.is_scale = self._has_low != self._has_high
        self._cases = [self._has_low & self._has_high, self._has_low, self._has_high]
        ends = np.cumsum([low.size for low, _ in bounds.values()])
        self.entries = dict(zip(bounds, np.split(np.arange(self.size), ends[:-1]), strict=True))

    def flatten(self, values: Mapping[str, Any]) -> Floats:
        """Lay named values end to end."""
        return np.concatenate([np.ravel(values[name]) for name in self.shapes])

    def by_name(self, flat: Any) -> dict[str, Any]:
        """Undo ``flatten``."""
        return {name: flat[at].reshape(self.shapes[name]) for name, at in self.entries.items()}

    def labels(self, chosen: Any) -> str:
        """List the entries where ``chosen`` is true, as in ``noise, rate[1]``."""
        named = self.by_name(chosen).items()
        return ", ".join(label(k, index) for k, mask in named for index in np.argwhere(mask))

    def point(self, values: Mapping[str, Any]) -> Floats:
        """Return the point that stands for these values."""
        flat = self.flatten(values)
        above, below = np.log(flat - self.low), np.log(self.high - flat)
        return np.select(self._cases, [above - below, above, below], flat)

    def values(self, point: Floats) -> dict[str, Floats]:
        """Return the values at a point, unless rounding would put one on its bound."""
        between, distance = self.low + (self.high - self.low) * expit(point), np.exp(point)
        flat = np.select(self._cases, [between, self.low + distance, self.high - distance], point)
        inside = (self.low < flat) & (flat < self.high)
        if not inside.all():
            raise Refused(f"{self.labels(~inside)} reached a bound.")
        return self.by_name(flat)


def label(name: str, index: Any) -> str:
    """Name one entry of a value."""
    return f"{name}[{', '.join(map(str, index))}]" if len(index) else name
