"""A model's drivers: the shapes that their slopes and their centres may have."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skjmls._core.table.arrays import ARRAYS, DRIVER_VALUES, SWITCHING
from skjmls._core.table.switching import transition_matrices
from skjmls._core.types import Floats

from . import checks
from .column_labels import take_columns

_COLUMNS = {"switch_input": "input", "switch_obs": "output"}


def implied_sizes(typed: dict[str, Any]) -> dict[str, int]:
    """Return the numbers of inputs and outputs that the typed slopes settle."""
    shapes = {k: checks.as_floats(k, typed[k]).shape for k in SWITCHING if typed.get(k) is not None}
    sizes = {}
    if shape := shapes.get("switch_input"):
        sizes["q"] = shape[-1] if len(shape) > 1 else 1
    if len(shape := shapes.get("switch_obs", ())) == 3:
        sizes["m"] = shape[-1]
    return sizes


def switch_arrays(given: dict[str, Floats], sizes: dict[str, int]) -> dict[str, Floats]:
    """Expand what was typed to ``(K, K, columns)``; what was left out is zero."""
    found = {name: np.zeros(ARRAYS[name].shape(sizes)) for name in SWITCHING}
    for name in (name for name in SWITCHING if name in given):
        array, full = given[name], found[name].shape
        slopes = array[:, None] if array.ndim == 1 and full[2] == 1 else array
        if slopes.shape not in (full, full[1:]) and (array.ndim or array != 0):
            raise ValueError(
                f"{name} has shape {array.shape}, but with {full[0]} mode(s) and {full[2]} "
                f"{_COLUMNS[name]}(s) it must be {full} (from, to, {_COLUMNS[name]}), or "
                f"{full[1:]} if it is the same from every mode."
            )
        found[name][:] = slopes
        checks.require_finite(name, found[name])
    return found


def _default(name: str, values: Mapping[str, Any]) -> Any:
    return values["switch_obs_center"] if name == "switch_obs_unseen" else 0.0


def driver_values(typed: Mapping[str, Any], slopes: Mapping[str, Floats]) -> dict[str, Floats]:
    """Expand the centres, and the value of an output not yet seen, to one for each column."""
    found: dict[str, Floats] = {}
    for name, of in DRIVER_VALUES.items():
        value, width = typed.get(name), slopes[of].shape[-1]
        array = checks.as_floats(name, _default(name, found) if value is None else value)
        if array.shape != (width,) and (array.ndim or (array != 0 and not width)):
            raise ValueError(
                f"{name} has shape {array.shape}, but the model has {width} {_COLUMNS[of]}(s), "
                "and it must give one value for each, which the modes share."
            )
        found[name] = checks.require_finite(name, np.full(width, array), (_COLUMNS[of],))
    return found


def driver_defaults(values: Mapping[str, Any]) -> list[str]:
    """Name those of them that are at their defaults."""
    return [name for name in DRIVER_VALUES if (values[name] == _default(name, values)).all()]


def drivers_of(model: Any) -> list[str]:
    """Name the arrays through which a model's transitions depend on the data."""
    model = getattr(model, "_linear", model)
    base = getattr(model, "base", model)
    return [name for name in SWITCHING if np.count_nonzero(getattr(base, name, 0))]


def refuse_drivers(model: Any, what: str, way_out: str) -> None:
    """Refuse a model with ``switch_input`` or ``switch_obs``."""
    if names := drivers_of(model):
        raise ValueError(f"{what} cannot take a model with {names[0]}. Use {way_out}.")


def _given(name: str, values: Any, center: Floats, labels: Any) -> Floats:
    if values is None:
        return center
    is_a_row = hasattr(values, "keys") and not hasattr(values, "columns")
    if labels and is_a_row and all(label in values for label in labels):
        values = [values[label] for label in labels]
    array = np.atleast_1d(checks.as_floats(name, take_columns(name, values, labels)))
    array = array[:, None] if array.ndim == len(center) == 1 < len(array) else array
    if array.ndim > 2 or array.shape[-1] != len(center):
        raise ValueError(
            f"{name} has shape {array.shape}, but the model needs {len(center)} in a row."
        )
    return checks.require_finite(name, array, ("row", "column")[-array.ndim :])


def matrices_at(model: Any, inputs: Any, previous: Any) -> Floats:
    """Return a ``JMLS``'s transitions at one row of drivers, or at several."""
    u = _given("inputs", inputs, model.switch_input_center, model.input_names)
    y = _given("previous", previous, model.switch_obs_center, model.obs_names)
    if len(counts := {len(each) for each in (u, y) if each.ndim > 1}) > 1:
        raise ValueError(f"inputs has {len(u)} rows, but previous has {len(y)}.")
    u, y = (np.broadcast_to(each, (max(counts, default=1), each.shape[-1])) for each in (u, y))
    found = transition_matrices(model._system(u), np.hstack([u, y]))
    return found if counts else found[0]
