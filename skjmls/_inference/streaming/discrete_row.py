"""The Gaussian stand-in for a stream's next row, if the model has discrete outputs."""

from dataclasses import replace

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.table.series import Series
from skjmls._inference.discrete.split import Columns, log_densities, split_afresh
from skjmls._inference.discrete.stand_in import outputs_to_linearize
from skjmls._model.family import require_values


class DiscreteRow:
    """Keeps ``row``, and the ``outputs`` to linearise, up to date with the stream's whole row."""

    def __init__(self, system: System, whole: Series) -> None:
        self.system, self._whole, self._columns = system, whole, Columns.of(system)
        cells = split_afresh(self._columns, whole)
        self.outputs = outputs_to_linearize(system, cells)
        self.row = replace(cells.gaussian, log_weight=self.outputs.log_weight)

    def take_lags(self) -> None:
        """Copy the Gaussian outputs' earlier rows."""
        if self.row.n_lags:
            self.row.lags[:] = self._columns.gaussian_lags(self._whole.lags)

    def renew(self, system: System) -> None:
        """Take the whole row, under the model's arrays for it."""
        require_values(system.family, self._whole.y, lambda row, column: f"cell {column} of y")
        cells, self.system = split_afresh(self._columns, self._whole), system
        self.row.y[:] = cells.gaussian.y
        self.take_lags()
        if not system.n_states:
            self.outputs.log_weight[:] = log_densities(system, cells)
            return
        fresh = outputs_to_linearize(system, cells)
        for name in ("y", "C", "level", "log_base", "from_lags"):
            np.copyto(getattr(self.outputs, name), getattr(fresh, name))
