"""Arrays that depend on a row's time step, and on its fix's own accuracy.

In every ready-made tracker each such array is a weighted sum of a few functions of those two
numbers. So one product of matrices gives all of a row's arrays, which keeps a stream quick.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.types import Floats

# The terms: powers of the step, the modes' memory over it, the fix's variance, and then for each
# turn rate the sine and the versine of the angle turned.
N_POWERS = 6
MEMORY, VARIANCE, FIRST_TURN = range(N_POWERS, N_POWERS + 3)


@dataclass(frozen=True, eq=False)
class ByStep:
    """The time step is the first input if it is one, and the fix's deviation the next."""

    weights: dict[str, Floats]  # by array, ``(terms, K, ...)``
    turn_rates: tuple[float, ...]
    memory: float  # the share of a mode's excess probability that a unit of time leaves
    step: float | None  # unless it is an input
    has_deviation: bool

    @property
    def columns(self) -> list[str]:
        """What each input holds."""
        step, deviation = "the time since the previous row", "the fix's standard deviation"
        return [step] * (self.step is None) + [deviation] * self.has_deviation

    def _terms(self, step: Any, deviation: Any, sin: Callable[[Any], Any]) -> list[Any]:
        square = step * step
        terms = [0 * step + 1, step, square, square * step, square * square, square * square * step]
        terms += [self.memory**step, deviation * deviation]
        for rate in self.turn_rates:
            terms += [sin(rate * step), 2 * sin(rate * step / 2) ** 2]
        return terms

    def require_width(self, width: int) -> None:
        """Refuse any other number of inputs."""
        require_columns(self.columns, width)

    def _require_valid(self, u: Floats) -> None:
        self.require_width(min(u.shape[1], len(self.columns)))
        for column, least in enumerate(u[:, : len(self.columns)].min(axis=0, initial=np.inf)):
            if least < 0:
                kind = "time step" if self.step is None and not column else "deviation"
                raise ValueError(
                    f"Input column {column} holds the {kind} {least:g}. Each must be "
                    f"{self.columns[column]}, which cannot be negative."
                )

    def at(self, name: str, steps: Floats, deviations: Floats | None = None) -> Floats:
        """Return an array at each of some steps."""
        terms = self._terms(steps, 0 * steps + 1 if deviations is None else deviations, np.sin)
        return np.tensordot(np.transpose(terms), self.weights[name], 1)

    def of_inputs(self, name: str, u: Floats) -> Floats:
        """Return an array in each row."""
        self._require_valid(u)
        steps = u[:, 0] if self.step is None else np.full(len(u), self.step)
        return self.at(name, steps, u[:, len(self.columns) - 1] if self.has_deviation else None)

    def writer(self, system: System, names: list[str]) -> Callable[[Floats], System]:
        """Return a function from one row's inputs to its system, which it overwrites each time."""
        weights = np.hstack([self.weights[k].reshape(len(self.weights[k]), -1) for k in names])
        flat, last = np.zeros(weights.shape[1]), len(self.columns) - 1
        parts = np.split(flat, np.cumsum([self.weights[name][0].size for name in names])[:-1])
        shaped = (
            each.reshape(1, *self.weights[k].shape[1:])
            for k, each in zip(names, parts, strict=True)
        )
        system = system._replace(**dict(zip(names, shaped, strict=True)))

        def write(u: Floats) -> System:
            first, deviation = u.item(0), u.item(last)
            if first < 0 or deviation < 0:
                self._require_valid(u)
            np.dot(self._terms(self.step or first, deviation, math.sin), weights, flat)
            return system

        return write


@dataclass(frozen=True)
class StepFunction:
    """One array of a ``ByStep``, as a ``VaryingJMLS`` takes it."""

    arrays: ByStep
    name: str

    def __call__(self, u: Floats) -> Floats:
        """Return the array in each row."""
        return self.arrays.of_inputs(self.name, u)

    @property
    def reads(self) -> list[int]:
        """The inputs that it depends on."""
        return [len(self.arrays.columns) - 1 if self.name == "R" else 0]


def shared_by(functions: Mapping[str, Any]) -> ByStep | None:
    """Return the ``ByStep`` behind some functions, if there is one behind them all."""
    found = {
        f.arrays if isinstance(f, StepFunction) and f.name == k else None
        for k, f in functions.items()
    }
    return found.pop() if len(found) == 1 else None


def require_columns(columns: list[str], width: int) -> None:
    """Refuse inputs other than those that a ready-made model reads."""
    if width != len(columns):
        needed = "one column" if len(columns) == 1 else f"{len(columns)} columns"
        raise ValueError(
            f"input_columns must name {needed} for this model: {', then '.join(columns)}; got "
            f"{width}. For further inputs, use continuous_time or functions of your own."
        )
