"""Check the ``modes`` that a fit is told, and put them in the order of the series."""

from itertools import count, islice
from numbers import Real
from typing import Any

import numpy as np

from skjmls._core.types import Ints

from .data import Data


def is_unknown(label: Any) -> bool:
    """None, NaN or pandas' NA, which alone differ from themselves or refuse to say."""
    return label is None or (label == label) is not True


def as_list(modes: Any) -> list[Any]:
    cells = np.asarray(modes, dtype=object).ravel()
    return [each.item() if isinstance(each, np.generic) else each for each in cells]


def names_in(modes: Any, model: Any) -> tuple[str, ...]:
    """Return the modes' names in their order, if ``modes`` is text; a model may set that order."""
    if modes is None or getattr(getattr(modes, "dtype", None), "kind", "O") in "iufb":
        return ()
    found = {each for each in as_list(modes) if isinstance(each, str)}
    if found and getattr(model, "mode_names", None):
        return tuple(model.mode_names)
    categories = getattr(getattr(modes, "dtype", None), "categories", None)
    return tuple(sorted(found) if categories is None else (k for k in categories if k in found))


def all_names(names: tuple[str, ...], n_modes: int) -> tuple[str, ...] | None:
    """Name the modes that no row was labelled with."""
    spare = (f"mode {k}" for k in count(len(names)) if f"mode {k}" not in names)
    return (*names, *islice(spare, n_modes - len(names))) if names else None


def _numbers(modes: Any, n_modes: int, names: tuple[str, ...]) -> Ints:
    if len(names) > n_modes:
        raise ValueError(
            f"modes has {len(names)} different names, {list(names)}, but n_modes is {n_modes}."
        )
    known: dict[Any, int] = {name: k for k, name in enumerate(names or range(n_modes))} | {-1: -1}
    labels = as_list(modes)
    numbers = [
        -1 if is_unknown(each) else known.get(each) if isinstance(each, str | Real) else None
        for each in labels
    ]
    if None in numbers:
        row = numbers.index(None)
        allowed = (
            f"the names {list(names)}, or None"
            if names
            else f"integers from 0 to {n_modes - 1}, or -1"
        )
        raise ValueError(
            f"modes must hold {allowed} where the mode is unknown; row {row} holds {labels[row]}."
        )
    return np.array(numbers, np.int64)


def require_order_of_x(name: str, labels: Any, data: Data) -> None:
    """Refuse pandas labels whose index shows that they are in another order than the rows."""
    if hasattr(labels, "iloc") and data.index is not None and not labels.index.equals(data.index):
        reordered = len(labels) == len(data.index) and labels.index.isin(data.index).all()
        if reordered:
            raise ValueError(f"{name} has the index of X in another order; reindex it like X.")


def known_modes(modes: Any, data: Data, n_modes: int, names: tuple[str, ...]) -> Ints | None:
    """Return each row's mode or -1, or None if no row has one."""
    if modes is None:
        return None
    labels = np.asarray(modes, dtype=object)
    require_order_of_x("modes", modes, data)
    if labels.shape != (len(data.series),):
        raise ValueError(f"modes has shape {labels.shape}, but X needs ({len(data.series)},).")
    labels = _numbers(modes, n_modes, names)
    labels = labels if data.order is None else labels[data.order]
    if data.unknown and (labels >= 0)[data.unknown.states].any():
        data.unknown.require_modes()
    return labels if (labels >= 0).any() else None
