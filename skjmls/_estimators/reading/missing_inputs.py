"""Inputs that are missing where they act on nothing observed, and the results that they hide.

Another row's value stands in for each. No score and no estimate for an observed row depends on it,
and whatever does is blanked or refused.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints, Mask
from skjmls._model.input_reach import Reach

FILL = "Fill in the inputs alone, as X[inputs] = X[inputs].interpolate().bfill() does in pandas"


def with_stand_ins(u: Floats) -> Floats:
    """Fill each gap with a value from its column, which a model's functions will accept."""
    known = ~np.isnan(u)
    source = np.where(known, np.arange(len(u))[:, None], known.argmax(axis=0))
    filled = np.take_along_axis(u, np.maximum.accumulate(source), axis=0)
    return np.where(np.isnan(filled), 1.0, filled)


class MissingInputs(NamedTuple):
    """The missing cells of a series' inputs."""

    cells: Mask  # (T, n_inputs)
    place: Callable[[int, int], str]  # names a row and an input as X has them

    def refuse(self, cells: Mask, why: str, other_way: str = "") -> None:
        """Refuse the first of these cells, if there is one."""
        if cells.any():
            where = self.place(*np.argwhere(cells)[0].tolist())
            raise ValueError(f"X holds NaN in {where}, and {why}. {FILL}{other_way}.")


class Unknown(NamedTuple):
    """What the missing inputs leave unknown, in the order of the series."""

    missing: MissingInputs
    outputs: Mask  # (T, m)
    states: Mask  # (T,)
    on_states: Mask  # (T, n_inputs) the cells that hide a state
    on_modes: Mask  # (T, n_inputs) and those that hide a mode
    lead: Floats  # (T, n_inputs) the first step of a forecast that each cell reaches, or infinity
    idle: Mask  # (T,) the empty rows at a sequence's end, from the first with a lasting unknown

    def require_modes(self) -> None:
        """Refuse to give the modes if some are unknown."""
        why = "the modes from that row on depend on that input"
        self.missing.refuse(self.on_modes, why, ", or drop the empty rows at the end")

    def require_states(self) -> None:
        """Refuse a result that needs every mode and every state."""
        self.require_modes()
        why = "the last states, and so the best path, depend on that input"
        self.missing.refuse(self.on_states, why, ", or drop the empty rows at the end")

    def require_forecast(self, horizon: int) -> None:
        """Refuse rows to come that a missing input would reach."""
        self.missing.refuse(self.lead <= horizon, "the rows to come depend on that input")

    def require_later_rows(self) -> None:
        """Refuse a piece whose missing inputs would act on the next."""
        self.missing.refuse(np.isfinite(self.lead), "the next piece depends on that input")

    def blank(self, name: str, values: Any, restore: Callable[[Any], Any]) -> Any:
        """Put NaN in a field of a result, which ``restore`` has put in the order of X."""
        outputs, states = restore(self.outputs), restore(self.states)
        hidden = {
            "obs_mean": outputs,
            "obs_var": outputs,
            "obs_cov": outputs[:, :, None] | outputs[:, None, :],
            "states": states[:, None],
            "state_mean": states[:, None],
            "state_cov": states[:, None, None],
        }
        return np.where(hidden[name], np.nan, values) if name in hidden else values


def _from_then_on(rows: Mask, series: Series) -> Mask:
    """Mark each sequence from its first marked row."""
    counts = np.cumsum(rows)
    return np.asarray(counts > (counts - rows)[series.starts].repeat(series.lengths))


def _last_observed(series: Series) -> Ints:
    """Return for each row the age of its sequence's last observed row, or -1."""
    ages = np.where(np.isnan(series.y).all(axis=1), -1, series.age)
    return np.asarray(np.maximum.reduceat(ages, series.starts).repeat(series.lengths))


def find_unknown(missing: MissingInputs, series: Series, reach: Reach) -> Unknown:
    """Refuse a missing input that can act on an observation; say what the others hide."""
    cells, age, last = missing.cells, series.age[:, None], _last_observed(series)[:, None]
    end, arrival = series.lengths.repeat(series.lengths)[:, None] - 1, age + float(reach.delay)
    delayed = cells & reach.delayed & (arrival > 0)
    on_modes, at_once = (cells & acts & (age > 0) for acts in (reach.modes, reach.state))
    lagged = cells & reach.outputs.any(axis=0) & reach.has_lags

    missing.refuse(cells & reach.couples_rows, "a pairwise chain needs every row's matrices")
    missing.refuse(
        cells & (~np.isnan(series.y) @ reach.outputs),
        "that input acts on what is observed in the row",
        ", or make the row's observations NaN too" * (not _can_last(reach)),
    )
    for route, felt in (
        ("the state", delayed & (arrival <= last) | at_once & (age <= last)),
        ("the transitions", on_modes & (age <= last)),
        ("the lags", lagged & (age < last)),
    ):
        missing.refuse(felt, f"through {route} that input can act on a later observation")

    begins = np.asarray((at_once | on_modes).any(axis=1))
    arrives = delayed & (arrival <= end)
    begins[np.flatnonzero(arrives.any(axis=1)) + min(reach.delay, len(series))] = True
    states = _from_then_on(begins, series)
    after_lag = _from_then_on(np.roll(lagged.any(axis=1), 1) & (series.age > 0), series)
    outputs = cells @ reach.outputs.T | (states | after_lag)[:, None]
    lead = np.where(at_once | on_modes | lagged, 0.0, np.where(delayed, arrival - end, np.inf))
    idle = states | _from_then_on(lagged.any(axis=1) & (age > last)[:, 0], series)
    return Unknown(missing, outputs, states, at_once | arrives, on_modes, lead, idle)


def _can_last(reach: Reach) -> bool:
    return reach.has_lags or bool((reach.delayed | reach.state | reach.modes).any())
