"""Rows that have the same matrices under every member of a family."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints, as_ints


@dataclass(frozen=True)
class Grouped:
    """A series whose rows are grouped by whatever its model's matrices depend on."""

    series: Series  # which is then tabulated once for each group, not for each row
    group: Ints  # (T,)
    examples: Ints  # one row of each group

    @classmethod
    def of(cls, series: Series, keys: Floats | None) -> "Grouped":
        """Group the rows that have the same ``keys``, or else all."""
        keys = np.zeros((len(series), 1)) if keys is None else keys
        _, examples, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        group = as_ints(group.ravel())
        return cls(replace(series, input_group=group), group, examples)

    def __reduce__(self) -> tuple[Any, ...]:
        """Arrive writable, as the kernels expect."""
        return _rebuild, (self.series, self.group, self.examples)


def _rebuild(series: Series, group: Ints, examples: Ints) -> Grouped:
    return Grouped(series, np.array(group), examples)
