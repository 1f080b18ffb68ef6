"""Resolve ``switch_on`` into inputs and observations."""

from collections.abc import Collection
from typing import Any

import numpy as np

from skjmls._learning.options import Drivers

from .data import Layout, position
from .numeric_columns import Cells


def drivers_in(switch_on: Any, cells: Cells, layout: Layout) -> Drivers:
    """Return the columns that ``switch_on`` names, numbered among their own kind."""
    if switch_on is None:
        return Drivers()
    keys = switch_on if np.iterable(switch_on) and not isinstance(switch_on, str) else [switch_on]
    columns = [position("switch_on", key, cells) for key in keys]
    for column in columns:
        if column == layout.sequence:
            raise ValueError(
                f"switch_on has {cells.label(column)}, which is the sequence_column. Choose from "
                "the inputs and the observations."
            )
        if columns.count(column) > 1:
            raise ValueError(f"{cells.label(column)} appears twice in switch_on.")
    return drivers_among(columns, layout)


def drivers_among(columns: Collection[int], layout: Layout) -> Drivers:
    """Do the same for positions in X."""
    return Drivers(
        switch_input=tuple(i for i, column in enumerate(layout.inputs) if column in columns),
        switch_obs=tuple(i for i, column in enumerate(layout.observations) if column in columns),
    )
