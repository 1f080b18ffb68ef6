"""Check the ``modes`` that a fit is told, and put them in the order of the series."""

from numbers import Real
from typing import Any

import numpy as np

from skjmls._core.types import Ints

from .data import Data


def known_modes(modes: Any, data: Data, n_modes: int) -> Ints | None:
    """Return each row's mode or -1, or None if no row has one."""
    if modes is None:
        return None
    labels = np.asarray(modes)
    if hasattr(modes, "iloc") and data.index is not None and not modes.index.equals(data.index):
        reordered = len(labels) == len(data.index) and modes.index.isin(data.index).all()
        if reordered:
            raise ValueError("modes has the index of X in another order; reindex it like X.")
    if labels.shape != (len(data.series),):
        raise ValueError(f"modes has shape {labels.shape}, but X needs ({len(data.series)},).")
    valid = (
        np.isin(labels, np.arange(-1, n_modes))
        if labels.dtype.kind in "iufb"
        else np.array(
            [isinstance(each, Real) and each in range(-1, n_modes) for each in labels.tolist()]
        )
    )
    if not valid.all():
        row = int(valid.argmin())
        raise ValueError(
            f"modes must hold integers from 0 to {n_modes - 1}, or -1 where the mode is "
            f"unknown; row {row} holds {labels[row]}."
        )
    labels = labels.astype(np.int64) if data.order is None else labels[data.order].astype(np.int64)
    return labels if (labels >= 0).any() else None
