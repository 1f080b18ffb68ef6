"""Observations and inputs, as sequences laid end to end."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.types import Floats, Ints, Mask, as_ints

from .held_cells import held_cells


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
    rows have their true lags, unless one of those is missing.

    ``held`` marks the cells, among each row's outputs and then its lags, that its table holds as
    further states; see ``held_cells``. It has no columns if there are none. ``far_scale`` gives
    each row the level of its mixture of noise scales; see ``scale_mixture``.

    ``given_drivers`` takes the place of the ``drivers`` that ``u`` and ``y`` would give. Rows with
    the same ``input_group`` have the same matrices even if the model's vary by row.

    ``log_weight`` is ``(T, K)``, and is added to each row's log density under each mode. It stands
    for cells that are not in ``y``.
    """

    y: Floats
    u: Floats
    u_state: Floats
    age: Ints
    lags: Floats = field(default_factory=lambda: np.empty(0))
    depth: Ints = field(default_factory=lambda: np.empty(0))
    held: Mask = field(default_factory=lambda: np.empty(0, bool))
    far_scale: Ints | None = None
    given_drivers: Floats | None = None
    input_group: Ints | None = None
    log_weight: Floats | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "age", as_ints(self.age))
        if not self.lags.size:
            object.__setattr__(self, "lags", np.empty((len(self.y), 0, self.y.shape[1])))
            object.__setattr__(self, "depth", np.zeros(len(self.y), np.int64))
        if not self.held.any():
            object.__setattr__(self, "held", np.empty((len(self.y), 0), bool))
        elif (self.age < self.depth).any():
            self._hold_nothing_before_a_start()

    def _hold_nothing_before_a_start(self) -> None:
        """No state comes before a start, so a row that misses a lag there cannot look past it."""
        earlier = np.arange(self.n_lags) >= self.age[:, None]
        cut = np.asarray((np.isnan(self.lags).any(axis=2) & earlier).any(axis=1))
        lags = np.where((earlier & cut[:, None])[..., None], 0.0, self.lags)
        n_obs, held = self.y.shape[1], self.held.copy()
        held[:, n_obs:] &= ~earlier.repeat(n_obs, axis=1)
        depth = np.where(cut, self.age, self.depth)
        for name, value in (("lags", lags), ("depth", depth), ("held", held)):
            object.__setattr__(self, name, value)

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
        held = held_cells(self.y, self.age, n_lags if self.has_gaps else 0)
        return replace(self, lags=lags, depth=np.minimum(self.age, n_lags), held=held)

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the cached properties behind, and arrive writable, as the kernels expect."""
        return _rebuild, self._by_row

    def __len__(self) -> int:
        return len(self.age)

    @property
    def _by_row(self) -> tuple[Any, ...]:
        return tuple(getattr(self, name) for name in _FIELDS)

    @property
    def n_lags(self) -> int:
        """Number of lags."""
        return self.lags.shape[1]

    def take(self, index: slice | Ints) -> "Series":
        """Select rows."""
        return Series(*(None if array is None else array[index] for array in self._by_row))  # type: ignore[arg-type]

    @cached_property
    def n_held(self) -> Ints:
        """The number of cells that each row holds as states."""
        return np.bincount(np.flatnonzero(self.held) // max(self.held.shape[1], 1), None, len(self))

    @property
    def most_held(self) -> int:
        """The most that any row holds."""
        return int(self.n_held.max()) if self.held.size else 0

    @cached_property
    def misses_a_lag(self) -> Mask:
        """Whether each row has a missing cell among its lags."""
        if not self.held.size:
            return np.zeros(len(self), bool)
        rows, found = np.flatnonzero(self.n_held), np.zeros(len(self), bool)
        found[rows] = np.isnan(self.flat_lags[rows]).any(axis=1)
        return found

    @property
    def way_out(self) -> str:
        """What to advise if the rows need too much memory."""
        if not self.held.size:
            return "Pass fewer rows at a time"
        return (
            f"With lags, the missing cells become up to {self.most_held} hidden states. Pass "
            "fewer rows at a time, lower n_lags, or drop a column that is mostly missing"
        )

    def holding_nothing(self) -> "Series":
        """Return rows that miss no lag with all their lags as regressors."""
        return replace(self, held=np.empty(0, bool)) if self.held.size else self

    @cached_property
    def cuts(self) -> dict[Any, Any]:
        """The ways in which ``pieces`` has cut these rows, which a fit needs at every step."""
        return {}

    @cached_property
    def splits(self) -> dict[Any, Any]:
        """The same for the ways in which their discrete columns were set apart."""
        return {}

    def blind(self) -> "Series":
        """Hide every observation, though not as a lag."""
        return replace(self, y=np.full_like(self.y, np.nan), log_weight=None)

    @cached_property
    def last_seen(self) -> Floats:
        """Each column's latest value up to and including each row, or NaN before it has one."""
        if not self.has_gaps:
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

    @property
    def first_seen(self) -> Ints:
        """The first row that is not empty, of each sequence that has one."""
        if not len(self.empty):
            return self.starts
        seen = np.delete(np.arange(len(self)), self.empty)
        return seen[np.diff(seen - self.age[seen], prepend=-1) != 0]

    @cached_property
    def lengths(self) -> Ints:
        """Number of rows in each sequence."""
        return np.diff(self.starts, append=len(self))

    @cached_property
    def has_gaps(self) -> bool:
        """Whether any cell is missing."""
        return bool(np.isnan(self.y).any())

    @cached_property
    def empty(self) -> Ints:
        """The rows with no observed cell."""
        if not self.has_gaps:
            return np.empty(0, np.int64)
        rows = self.gappy[np.isnan(self.y[self.gappy]).all(axis=1)]
        return rows if self.log_weight is None else rows[~self.log_weight[rows].any(axis=1)]

    @cached_property
    def gappy(self) -> Ints:
        """The rows with a missing cell."""
        if not self.has_gaps:
            return np.empty(0, np.int64)
        return np.flatnonzero(np.bincount(np.flatnonzero(np.isnan(self.y)) // self.y.shape[1]))

    @cached_property
    def stacked(self) -> Floats:
        """Each row's (y, u_state, u, lags, 1), with zero in missing cells."""
        y, lags = (np.where(np.isnan(cells), 0.0, cells) for cells in (self.y, self.flat_lags))
        columns = [y, self.u_state, self.u, lags, np.ones(len(y))]
        return np.ascontiguousarray(np.column_stack(columns))

    @property
    def flat_lags(self) -> Floats:
        """The lags side by side."""
        return self.lags.reshape(len(self), self.n_lags * self.y.shape[1])

    @cached_property
    def inputs_and_lags(self) -> Floats:
        """``u``, followed by the lags; those that are held as states count as zero."""
        lags = self.flat_lags
        if self.held.size:
            lags = np.where(self.held[:, self.y.shape[1] :], 0.0, lags)
        return np.ascontiguousarray(np.hstack([self.u, lags]))

    def slots(self, varies: bool) -> Slots:
        """Group the rows by all that their matrices depend on: gaps, depth, start and scales."""
        if varies and self.input_group is not None:
            return self._group_slots
        if varies:
            index = np.arange(len(self) + 1, dtype=np.int64)
            return Slots(index[:-1], index[:-1], index)
        return self._pattern_slots

    @cached_property
    def _pattern_slots(self) -> Slots:
        later = self.age > 0
        alike = not self.has_gaps and not self.n_lags and self.far_scale is None
        if alike and len(self) > 1 and not later[0] and later[1:].all():
            order = np.arange(len(self), dtype=np.int64)  # one whole sequence needs no sorting
            return Slots(as_ints(later), order, np.array([0, 1, len(self)], np.int64))
        code: Ints = as_ints(later)
        if self.has_gaps or self.held.size:
            code = code + 2 * _patterns(np.hstack([np.isnan(self.y), self.held]))
        for more in (self.depth if self.n_lags else None, self.far_scale):
            code = code if more is None else _renumbered(code) * (more.max() + 1) + more
        return _slots_by(_renumbered(code))

    @cached_property
    def _group_slots(self) -> Slots:
        assert self.input_group is not None
        code = self.input_group * len(self._pattern_slots.start) + self._pattern_slots.of_row
        return _slots_by(np.unique(code, return_inverse=True)[1])


_FIELDS = tuple(each.name for each in fields(Series))


def _slots_by(code: Ints) -> Slots:
    order = np.argsort(code.astype(np.min_scalar_type(code.max())), kind="stable")  # sooner so
    return Slots(as_ints(code), as_ints(order), as_ints(np.append(0, np.cumsum(np.bincount(code)))))


def _patterns(marks: Mask) -> Ints:
    """Number the rows by their marks; those that have none get 0."""
    rows, code = np.flatnonzero(marks.any(axis=1)), np.zeros(len(marks), np.int64)
    bits = np.ascontiguousarray(np.packbits(marks[rows], axis=1))
    code[rows] = 1 + np.unique(bits.view(f"V{bits.shape[1]}").ravel(), return_inverse=True)[1]
    return code


def _renumbered(code: Ints) -> Ints:
    """Close the gaps between the numbers in use."""
    return np.asarray((np.cumsum(np.bincount(code) > 0) - 1)[code])


def _rebuild(*arrays: Any) -> Series:
    writable: list[Any] = [a if a is None else np.require(a, None, ["C", "W"]) for a in arrays]
    return Series(*writable)
