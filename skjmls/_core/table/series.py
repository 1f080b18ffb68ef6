"""Observations and inputs, as sequences laid end to end."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.types import Floats, Ints, as_ints


class Slots(NamedTuple):
    """Groups of rows with equal matrices: slot ``s`` holds ``order[start[s]:start[s + 1]]``."""

    of_row: Ints
    order: Ints
    start: Ints

    @property
    def examples(self) -> Ints:
        """One row of each slot."""
        return self.order[self.start[:-1]]


@dataclass(frozen=True)
class Series:
    """Sequences laid end to end.

    ``y`` is ``(T, n_obs)`` with NaN for missing cells. ``u`` drives the observations and
    ``u_state`` the states, both ``(T, n_inputs)``. ``age`` is each row's position in its
    sequence, so 0 marks a start.
    """

    y: Floats
    u: Floats
    u_state: Floats
    age: Ints

    def __post_init__(self) -> None:
        object.__setattr__(self, "age", as_ints(self.age))

    @classmethod
    def of(cls, y: Floats, u: Floats, age: Ints | None = None, delay: int = 0) -> "Series":
        """Build a series; inputs from before a sequence's start count as zero."""
        age = np.arange(len(y)) if age is None else age
        y, u = (np.require(array, np.float64, ["C", "W", "E"]) for array in (y, u))
        u_state = np.where((age >= delay)[:, None], np.roll(u, delay, axis=0), 0.0) if delay else u
        return cls(y, u, u_state, age)

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the cached properties behind, and arrive writable, as the kernels expect."""
        return _rebuild, (self.y, self.u, self.u_state, self.age)

    def __len__(self) -> int:
        return len(self.age)

    def take(self, index: slice | Ints) -> "Series":
        """Select rows."""
        return Series(self.y[index], self.u[index], self.u_state[index], self.age[index])

    def blind(self) -> "Series":
        """Hide every observation."""
        return replace(self, y=np.full_like(self.y, np.nan))

    @cached_property
    def starts(self) -> Ints:
        """First row of each sequence."""
        return np.flatnonzero(self.age == 0)

    @cached_property
    def lengths(self) -> Ints:
        """Number of rows in each sequence."""
        return np.diff(self.starts, append=len(self))

    @cached_property
    def _has_gaps(self) -> bool:
        return bool(np.isnan(self.y).any())

    @cached_property
    def empty(self) -> Ints:
        """The rows with no observed cell."""
        if not self._has_gaps:
            return np.empty(0, np.int64)
        return np.flatnonzero(np.isnan(self.y).all(axis=1))

    @cached_property
    def stacked(self) -> Floats:
        """Each row's (y, u_state, u, 1), with zero in missing cells."""
        y = np.where(np.isnan(self.y), 0.0, self.y)
        return np.ascontiguousarray(np.column_stack([y, self.u_state, self.u, np.ones(len(y))]))

    def slots(self, varies: bool) -> Slots:
        """Group the rows by their missing cells and by whether they start a sequence."""
        if varies:
            index = np.arange(len(self) + 1, dtype=np.int64)
            return Slots(index[:-1], index[:-1], index)
        return self._pattern_slots

    @cached_property
    def _pattern_slots(self) -> Slots:
        later = self.age > 0
        if not self._has_gaps and len(self) > 1 and not later[0] and later[1:].all():
            order = np.arange(len(self), dtype=np.int64)  # one whole sequence needs no sorting
            return Slots(as_ints(later), order, np.array([0, 1, len(self)], np.int64))
        code: Ints = later.astype(np.uint8)
        if self._has_gaps:
            bits = np.packbits(np.column_stack([code, np.isnan(self.y)]), axis=1)
            code = np.unique(bits.view(f"V{bits.shape[1]}").ravel(), return_inverse=True)[1]
        code = code - code.min()
        of_row = code.astype(np.int64)
        start = np.concatenate([[0], np.cumsum(np.bincount(of_row))])
        return Slots(of_row, as_ints(np.argsort(code, kind="stable")), as_ints(start))


def _rebuild(*arrays: Any) -> Series:
    return Series(*(np.require(array, requirements=["C", "W"]) for array in arrays))
