"""Pass off a series' own system as a model, for the methods that take one."""

from dataclasses import dataclass, replace

import numpy as np

from skjmls._core.table.arrays import ARRAYS, ON_INPUTS, ROWLESS, System
from skjmls._core.table.series import Series
from skjmls._core.types import Floats
from skjmls._model.varying import Delegating


@dataclass(frozen=True)
class Linearized(Delegating):
    """A model whose arrays are looked up by a last input, which numbers the rows."""

    system: System
    _held = "system"

    @property
    def df(self) -> float | None:
        """As in a model."""
        return self.system.df if np.isfinite(self.system.df) else None

    def _system(self, u: Floats) -> System:
        system = self.system.take(u[:, -1].astype(np.int64))
        widened = (*ON_INPUTS, "switch_input_center")
        arrays = {name: getattr(system, name) for name in widened}
        return system._replace(
            **{k: np.pad(v, [(0, 0)] * (v.ndim - 1) + [(0, 1)]) for k, v in arrays.items()}
        )


def joined(systems: list[System], lengths: list[int]) -> System:
    """Lay the systems of several runs of rows end to end."""
    arrays = {}
    for name in (name for name in ARRAYS if name not in ROWLESS and len(systems) > 1):
        parts = [getattr(each, name) for each in systems]
        if any(len(each) > 1 or not np.array_equal(each, parts[0]) for each in parts):
            whole = (
                np.broadcast_to(a, (n, *a.shape[1:])) for a, n in zip(parts, lengths, strict=True)
            )
            arrays[name] = np.ascontiguousarray(np.concatenate(list(whole)))
    return systems[0]._replace(**arrays)


def as_model(system: System, series: Series) -> tuple[Linearized, Series]:
    """Return the model, and the series with its rows numbered."""
    number = np.arange(len(series), dtype=np.float64)[:, None]
    u, u_state = (np.hstack([each, number]) for each in (series.u, series.u_state))
    return Linearized(system), replace(series, u=u, u_state=u_state)
