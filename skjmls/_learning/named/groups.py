"""Rows that have the same matrices under every member of a family."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from skjmls._core.table.series import Series, Slots
from skjmls._core.types import Ints, as_ints


@dataclass(frozen=True)
class _Slotted(Series):
    """A series that is tabulated once for each group, not for each row, when its model varies."""

    groups: Any = None

    def slots(self, varies: bool) -> Slots:
        return self.groups


@dataclass(frozen=True)
class Grouped:
    """A series whose rows are grouped by all that their matrices can depend on."""

    series: Series
    group: Ints  # (T,)
    examples: Series  # one row of each group

    @classmethod
    def of(cls, series: Series, by_inputs: bool) -> "Grouped":
        """Group by gaps and place in the sequence, and by the inputs if the model varies."""
        keys = series.slots(False).of_row[:, None]
        keys = np.hstack([keys, series.u]) if by_inputs else keys
        _, examples, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return cls(series, as_ints(group.ravel()), series.take(examples))

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the cached series behind, and arrive writable, as the kernels expect."""
        return _rebuild, (self.series, self.group, self.examples)

    @cached_property
    def to_tabulate(self) -> Series:
        """The series, with the groups as its slots."""
        order, ends = np.argsort(self.group, kind="stable"), np.cumsum(np.bincount(self.group))
        slots = Slots(self.group, as_ints(order), as_ints(np.append(0, ends)))
        return _Slotted(
            **{k.name: getattr(self.series, k.name) for k in fields(Series)}, groups=slots
        )


def _rebuild(series: Series, group: Ints, examples: Series) -> Grouped:
    return Grouped(series, np.array(group), examples)
