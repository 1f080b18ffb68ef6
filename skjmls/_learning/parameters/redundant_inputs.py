"""Keep out of a fit the inputs that cannot act, and put them back afterwards."""

from dataclasses import replace
from typing import Any

import numpy as np

from skjmls._core.table.arrays import ON_INPUTS, REGRESSIONS, System
from skjmls._core.table.series import Series
from skjmls._core.types import Mask

from .resolution import Dependency, dependencies
from .structure import Structure


def redundant_inputs(
    series: Series, structure: Structure, delay: int, raw: System
) -> dict[str, list[Dependency]]:
    """For each array on the inputs, find those whose coefficients the data cannot tell apart."""
    observed = ~np.isnan(series.y).all(axis=1)
    felt = {"B": series.u_state[series.age >= max(delay, 1)], "D": series.u[observed]}
    found = {}
    for regression in REGRESSIONS:
        slope, intercept = regression.slope, structure.can_absorb(regression)
        free = structure.free[slope]
        usable = np.asarray(free.all(axis=(0, 1)))
        every = dependencies(felt[slope], intercept, usable) if free.any() else []
        found[slope] = [each for each in every if free[..., each.column].any()]
    if len(driving := np.flatnonzero(structure.free["switch_input"].any(axis=(0, 1)))):
        intercept = structure.can_centre("switch_input", raw)
        found["switch_input"] = [
            each._replace(
                column=int(driving[each.column]), on=tuple(driving[list(each.on)].tolist())
            )
            for each in dependencies(series.u[series.age > 0][:, driving], intercept)
        ]
    return found


def acting_inputs(system: System, fixed: dict[str, Mask], varying: dict[str, Any]) -> Mask:
    """Say which inputs have a coefficient that is learned, varies or is not zero."""
    acts = [(system.by_mode(name) != 0) | ~fixed[name] | (name in varying) for name in ON_INPUTS]
    return np.any([entries.any(axis=(0, 1)) for entries in acts], axis=0)


def narrow_series(series: Series, acting: Mask) -> Series:
    """Keep these inputs."""
    u, u_state = (np.ascontiguousarray(each[:, acting]) for each in (series.u, series.u_state))
    return replace(series, u=u, u_state=u_state)


def narrow(arrays: dict[str, Any], acting: Mask) -> dict[str, Any]:
    """Keep these inputs' columns in arrays by name."""
    return arrays | {k: np.ascontiguousarray(arrays[k][..., acting]) for k in ON_INPUTS}


def narrow_system(system: System, acting: Mask) -> System:
    """Keep these inputs in a system."""
    center = system.switch_input_center[acting]
    return system._replace(**narrow(system.arrays(), acting), switch_input_center=center)


def widen(arrays: dict[str, Any], acting: Mask, fill: float = 0) -> dict[str, Any]:
    """Undo ``narrow``."""
    wide = {
        k: np.full((*arrays[k].shape[:-1], len(acting)), fill, arrays[k].dtype) for k in ON_INPUTS
    }
    for name in ON_INPUTS:
        wide[name][..., acting] = arrays[name]
    return arrays | wide
