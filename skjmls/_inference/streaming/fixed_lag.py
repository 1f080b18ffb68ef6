"""Fixed-lag smoothing: the adjoint smoother on the latest rows, from the filter's belief before."""

from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.table.arrays import SWITCHING, VARIABLE, System
from skjmls._core.table.held_cells import LONG, held_cells
from skjmls._core.table.piecewise import smoother_tables
from skjmls._core.table.series import Series
from skjmls._core.types import Floats
from skjmls._inference.filtering.resuming import Belief, after
from skjmls._inference.smoothing.adjoint import smooth_tables

from .results import Update


class Seen(NamedTuple):
    """One row, as the filter met it and left it."""

    cells: tuple[Any, ...]  # the first fields of a series of that row
    arrays: dict[str, Floats]  # those that vary by row
    belief: tuple[Floats, ...]
    score: float
    gated: bool
    log_weight: Floats | None = None

    @property
    def has_gap(self) -> bool:
        """Whether it misses a lag or a cell that will be one, which no belief covers."""
        row = Series(*self.cells)
        return bool(row.n_lags and (np.isnan(row.y).any() or np.isnan(row.lags).any()))


@dataclass
class Window:
    """The rows from the one that is ``lag`` back, or from the last before it with no gap."""

    lag: int
    rows: list[Seen] = field(default_factory=list)
    is_from_the_start: bool = True

    def add(
        self,
        row: Series,
        system: System | None,
        transmat: Floats | None,
        belief: Belief,
        update: Update,
    ) -> None:
        """Keep a row, with its system and its transitions if they vary."""
        cells = tuple(
            each.copy() for each in (row.y, row.u, row.u_state, row.age, row.lags, row.depth)
        )
        arrays = {} if system is None else {name: getattr(system, name).copy() for name in VARIABLE}
        arrays |= {} if transmat is None else {"transmat": transmat.copy()}
        results = tuple(belief), update.log_likelihood, update.gated
        self.rows.append(Seen(cells, arrays, *results, copy(row.log_weight)))
        wanted = len(self.rows) - 1 - self.lag
        whole = (i for i in range(wanted, 0, -1) if not self.rows[i].has_gap)
        if (first := next(whole, wanted - LONG * (row.n_lags + 1))) > 0:
            self.rows, self.is_from_the_start = self.rows[first:], False

    def lagged(self, system: System) -> Update | None:
        """Smooth the row that is ``lag`` back."""
        if (wanted := len(self.rows) - 1 - self.lag) < 0:
            return None
        series = Series(*map(np.concatenate, zip(*(each.cells for each in self.rows), strict=True)))
        begins = np.arange(len(series)) * np.append(True, series.age[1:] == 0)
        age = np.arange(len(series)) - np.maximum.accumulate(begins)
        series = replace(series, age=age, held=held_cells(series.y, age, series.n_lags))
        if weights := [each.log_weight for each in self.rows if each.log_weight is not None]:
            series = replace(series, log_weight=np.concatenate(weights))
        arrays = {
            k: np.concatenate([each.arrays[k] for each in self.rows]) for k in self.rows[0].arrays
        }
        system = system._replace(
            **arrays, **{k: np.zeros_like(getattr(system, k)) for k in SWITCHING}
        )
        if not self.is_from_the_start:
            system, series = after(Belief(*self.rows[0].belief), system, series)
        found = smooth_tables(smoother_tables(system, series), series, True)[0]
        row = self.rows[wanted]
        update = Update(
            found.proba[wanted].clip(0, 1), found.mean[wanted], found.cov[wanted], row.score
        )
        update.gated = row.gated
        return update
