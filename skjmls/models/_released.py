"""The functions that a tracker with ``dt=None`` held in skjmls 0.2, which its pickles name."""

from collections.abc import Callable

import numpy as np

from skjmls._core.types import Floats
from skjmls._model.by_step import require_columns

from ._continuous import at_each_step
from ._kinematics import Motion


def _at_the_steps(function: Callable[[Floats], Floats], u: Floats) -> Floats:
    require_columns(["the time since the previous row"], u.shape[1])
    return at_each_step(function, u, 0)


def _coasting(order: int, n_dims: int, n_modes: int, steps: Floats) -> Floats:
    return Motion.integrated(order, n_dims, np.ones(n_modes)).by_step().at("A", steps)


def _gathered_noise(order: int, n_dims: int, variances: Floats, steps: Floats) -> Floats:
    return Motion.integrated(order, n_dims, variances).by_step().at("Q", steps)


def _turning(rates: Floats, steps: Floats) -> Floats:
    return Motion.turning(rates, np.ones(len(rates))).by_step().at("A", steps)


def _pushed(commands: Floats, steps: Floats) -> Floats:
    return Motion.pushed(commands, np.ones(len(commands))).by_step().at("state_offset", steps)


def _faded(n_modes: int, memory: float, steps: Floats) -> Floats:
    return Motion.integrated(1, 1, np.ones(n_modes)).by_step(memory).at("transmat", steps)
