"""Observations and inputs, as sequences laid end to end."""

from dataclasses import dataclass, field, replace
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

    ``lags`` is ``(T, n_lags, n_obs)``: each row's earlier rows, the latest first. The first
    ``depth`` of them exist, and the rest are zero. A window of a sequence keeps both, so its first
    rows have their true lags. But if ``lags_in_state``, as a missing lag requires, a row cannot
    look back past a start.

    ``given_drivers`` takes the place of the ``drivers`` that ``u`` and ``y`` would give.
    """

    y: Floats
    u: Floats
    u_state: Floats
    age: Ints
    lags: Floats = field(default_factory=lambda: np.empty(0))
    depth: Ints = field(default_factory=lambda: np.empty(0))
    lags_in_state: bool = False
    given_drivers: Floats | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "age", as_ints(self.age))
        if not self.lags.size:
            object.__setattr__(self, "lags", np.empty((len(self.y), 0, self.y.shape[1])))
            object.__setattr__(self, "depth", np.zeros(len(self.y), np.int64))
        elif self.lags_in_state:
            object.__setattr__(self, "depth", np.minimum(self.depth, self.age))

    @classmethod
    def of(cls, y: Floats, u: Floats, age: Ints | None = None, delay: int = 0) -> "Series":
        """Build a series; inputs from before a sequence's start count as zero."""
        age, delay = np.arange(len(y)) if age is None else age, min(delay, len(y))
        y, u = (np.require(array, np.float64, ["C", "W", "E"]) for array in (y, u))
        u_state = np.where((age >= delay)[:, None], np.roll(u, delay, axis=0), 0.0) if delay else u
        return cls(y, u, u_state, age)

    def with_lags(self, n_lags: int) -> "Series":
        """Give each row of whole sequences its earlier rows."""
        if not n_lags and not self.n_lags:
            return self
        lags = np.zeros((len(self), n_lags, self.y.shape[1]))
        for lag in range(1, n_lags + 1):
            rows = np.flatnonzero(self.age >= lag)
            lags[rows, lag - 1] = self.y[rows - lag]
        depth, has_gaps = np.minimum(self.age, n_lags), bool(np.isnan(lags).any())
        return replace(self, lags=lags, depth=depth, lags_in_state=has_gaps)

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the cached properties behind, and arrive writable, as the kernels expect."""
        return _rebuild, (self.lags_in_state, self.given_drivers, *self._by_row)

    def __len__(self) -> int:
        return len(self.age)

    @property
    def _by_row(self) -> tuple[Floats, Floats, Floats, Ints, Floats, Ints]:
        return self.y, self.u, self.u_state, self.age, self.lags, self.depth

    @property
    def n_lags(self) -> int:
        """Number of lags."""
        return self.lags.shape[1]

    def take(self, index: slice | Ints) -> "Series":
        """Select rows."""
        y, u, u_state, age, lags, depth = (array[index] for array in self._by_row)
        drivers = None if self.given_drivers is None else self.given_drivers[index]
        return Series(y, u, u_state, age, lags, depth, self.lags_in_state, drivers)

    def with_known_lags(self) -> tuple[Ints, "Series"]:
        """Return the rows that miss no lag, and those rows with their lags as regressors."""
        rows = np.flatnonzero(~np.isnan(self.lags).any(axis=(1, 2)))
        return rows, replace(self.take(rows), lags_in_state=False)

    def blind(self, driven: bool) -> "Series":
        """Hide every observation, though not as a lag, nor as a driver if the model has any."""
        drivers = self.drivers if driven else None
        return replace(self, y=np.full_like(self.y, np.nan), given_drivers=drivers)

    @cached_property
    def last_seen(self) -> Floats:
        """Each column's latest value up to and including each row, or NaN before it has one."""
        if not self._has_gaps:
            return self.y
        rows = np.arange(len(self))[:, None]
        fresh = ~np.isnan(self.y) | (self.age == 0)[:, None]
        return np.take_along_axis(self.y, np.maximum.accumulate(rows * fresh), axis=0)

    @cached_property
    def drivers(self) -> Floats:
        """What the move into each row can depend on: its inputs, and ``last_seen`` before it."""
        if self.given_drivers is not None:
            return self.given_drivers
        before = np.roll(self.last_seen, 1, axis=0)
        before[self.starts] = np.nan
        return np.ascontiguousarray(np.hstack([self.u, before]))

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
        """Each row's (y, u_state, u, lags, 1), with zero in missing cells."""
        y, lags = (np.where(np.isnan(cells), 0.0, cells) for cells in (self.y, self._flat_lags))
        columns = [y, self.u_state, self.u, lags, np.ones(len(y))]
        return np.ascontiguousarray(np.column_stack(columns))

    @property
    def _flat_lags(self) -> Floats:
        return self.lags.reshape(len(self), self.n_lags * self.y.shape[1])

    @cached_property
    def inputs_and_lags(self) -> tuple[Floats, Floats]:
        """``u`` and ``u_state``, each followed by the lags."""
        u = np.ascontiguousarray(np.hstack([self.u, self._flat_lags]))
        if self.u_state is self.u or not self.u.size:
            return u, u
        return u, np.ascontiguousarray(np.hstack([self.u_state, self._flat_lags]))

    def slots(self, varies: bool) -> Slots:
        """Group the rows by their missing cells, their depth and whether they start a sequence."""
        if varies:
            index = np.arange(len(self) + 1, dtype=np.int64)
            return Slots(index[:-1], index[:-1], index)
        return self._pattern_slots

    @cached_property
    def _pattern_slots(self) -> Slots:
        later = self.age > 0
        alike = not self._has_gaps and not self.n_lags
        if alike and len(self) > 1 and not later[0] and later[1:].all():
            order = np.arange(len(self), dtype=np.int64)  # one whole sequence needs no sorting
            return Slots(as_ints(later), order, np.array([0, 1, len(self)], np.int64))
        code: Ints = later.astype(np.uint8)
        if self._has_gaps:
            bits = np.packbits(np.column_stack([code, np.isnan(self.y)]), axis=1)
            code = np.unique(bits.view(f"V{bits.shape[1]}").ravel(), return_inverse=True)[1]
        if self.n_lags:
            code = as_ints(code) * (self.n_lags + 1) + self.depth
            code = (np.cumsum(np.bincount(code) > 0) - 1)[code]
        code = code - code.min()
        of_row = code.astype(np.int64)
        start = np.concatenate([[0], np.cumsum(np.bincount(of_row))])
        return Slots(of_row, as_ints(np.argsort(code, kind="stable")), as_ints(start))


def _rebuild(lags_in_state: bool, drivers: Floats | None, *arrays: Any) -> Series:
    y, u, u_state, age, lags, depth = (np.require(a, requirements=["C", "W"]) for a in arrays)
    drivers = None if drivers is None else np.require(drivers, requirements=["C", "W"])
    return Series(y, u, u_state, age, lags, depth, lags_in_state, drivers)
