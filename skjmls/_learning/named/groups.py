"""Rows that have the same matrices under every member of a family."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints, as_ints


@dataclass(frozen=True)
class Grouped:
    """A series whose rows are grouped by their inputs, if its model's matrices depend on those."""

    series: Series  # which is then tabulated once for each group, not for each row
    group: Ints  # (T,)
    inputs: Floats  # of each group

    @classmethod
    def of(cls, series: Series, by_inputs: bool) -> "Grouped":
        """Group the rows."""
        keys = series.u if by_inputs else np.zeros((len(series), 1))
        _, examples, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        group = as_ints(group.ravel())
        return cls(replace(series, input_group=group), group, series.u[examples])

    def __reduce__(self) -> tuple[Any, ...]:
        """Arrive writable, as the kernels expect."""
        return _rebuild, (self.series, self.group, self.inputs)


def _rebuild(series: Series, group: Ints, inputs: Floats) -> Grouped:
    return Grouped(series, np.array(group), inputs)
