"""Linearise each row about a filter's belief before it, calling Python where the kernel asks."""

import numpy as np

from skjmls._core.filters.imm_gpb2 import Bank
from skjmls._core.linearize.discrete import NONE, Discrete
from skjmls._core.linearize.functions import LINEAR, PYTHON
from skjmls._core.linearize.row import (
    BEGIN,
    DONE,
    MOVE,
    TOO_BENT,
    Equation,
    Linearizer,
    linearize_row,
)
from skjmls._core.table.arrays import REGRESSIONS, System
from skjmls._core.table.piecewise import DEFERRED_VARIANTS
from skjmls._core.table.rows import Moves
from skjmls._core.table.series import Series
from skjmls._core.types import Ints
from skjmls._model.caller import warn
from skjmls._model.functions import Named, ReadyMade
from skjmls._model.nonlinear import NonlinearJMLS
from skjmls._model.varying import base_of

from .equations import equations_of, functions_of, system_of
from .wide_prior import about_the_posterior

# A track is lost once this many more of its latest rows lie far from the prediction than near it.
LOST = 8


def warn_of_lost_track(row: int) -> None:
    """Say that the filter's estimates are not to be trusted."""
    warn(
        f"The track seems to be lost by row {row} of its sequence: row after row lies far from the "
        "prediction, so the estimates can be far off. Check the sensor's angles and units, raise "
        "the motion's noise, or give an init_mean and init_cov that suit the first rows."
    )


def _in_python(equation: Equation, functions: list[Named]) -> list[Named]:
    return [each for each in functions if equation.kind[each.modes[0]] == PYTHON]


class RowByRow:
    """Writes each row's arrays into ``system``, for a series that a stream may overwrite."""

    def __init__(
        self,
        model: NonlinearJMLS | None,
        linear: System,
        series: Series,
        moves: Moves,
        keep: bool = False,
        discrete: Discrete = NONE,
    ) -> None:
        (move, observe), n = functions_of(model), linear.n_states
        for each in observe if model and base_of(model)._diffuse else ():
            if isinstance(each.function, ReadyMade):
                each.function.require_a_start()
        self.equations = equations = equations_of(model, linear, series, keep)
        self.system = system_of(equations, linear)
        self.work = Linearizer(
            *equations,
            series.y,
            series.age,
            moves.move,
            moves.trans,
            linear.init_mean,
            linear.init_cov,
            np.zeros(linear.n_modes * DEFERRED_VARIANTS),
            np.zeros(n),
            np.zeros(1, np.int64),
            discrete,
        )
        self._in_python = _in_python(equations.state, move), _in_python(equations.obs, observe)
        self._sensors = [each._replace(modes=[k]) for each in observe for k in each.modes]

    @property
    def is_compiled(self) -> bool:
        """Whether no function is the user's."""
        return not any(self._in_python)

    def take_linear(self, linear: System, varying: list[str]) -> None:
        """Take a stream's linear arrays for the next row."""
        for names, each in zip(REGRESSIONS, self.equations, strict=True):
            for name in varying:
                if name == names.slope:
                    each.on_inputs[:, each.kind == LINEAR] = getattr(linear, name)[
                        :, each.kind == LINEAR
                    ]
                elif name == names.noise:
                    each.noise[:] = each.given_noise[:] = getattr(linear, name)
                elif name in names.coefficients:
                    getattr(self.system, name)[:] = getattr(linear, name)

    def linearize(self, bank: Bank, t: int, age: Ints) -> None:
        """Write row ``t``; ``age`` is what an error should call each row."""
        work, stage, merged = self.work, BEGIN, bank.spare[0, 0]
        while (stage := linearize_row(work, bank.belief, bank.proba, merged, t, stage)) != DONE:
            if stage == TOO_BENT:
                for each in self._sensors:
                    about_the_posterior(work.sensor, each, work.y[t], t, age)
                continue
            equation = work.move if stage == MOVE else work.sensor
            points, row = equation.points, slice(t, t + 1)
            for each in self._in_python[stage != MOVE]:
                own = slice(each.modes[0], each.modes[-1] + 1)
                states = points.at[own].reshape(1, -1, points.at.shape[2])
                points.values[own] = each(states, equation.inputs[row], age[row]).reshape(
                    points.values[own].shape
                )
