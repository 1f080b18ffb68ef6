"""The trackers' arrays as weights on the terms of ``by_step``, and the models made of them."""

from math import factorial
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.types import Floats
from skjmls._model.by_step import FIRST_TURN, MEMORY, VARIANCE, ByStep, StepFunction
from skjmls._model.checks import as_count
from skjmls._model.jmls import JMLS
from skjmls._model.varying import Model, VaryingJMLS

from ._arguments import sensor_variance, time_step
from ._chains import memory_of, sticky

# In the plane, with the state (px, vx, py, vy): the entries of A that the sine and the versine of a
# turn fill, in the velocities' rows and, over the rate, in the positions'.
_SINE = np.kron([[0, -1], [1, 0]], [[0, 0], [0, 1]]), np.kron(np.eye(2), [[0, 1], [0, 0]])
_VERSINE = -np.kron(np.eye(2), [[0, 0], [0, 1]]), np.kron([[0, -1], [1, 0]], [[0, 1], [0, 0]])


class Motion(NamedTuple):
    """The weights of the arrays that move the state, by name."""

    weights: dict[str, Floats]
    positions: Floats  # picks them out of the state
    turn_rates: tuple[float, ...] = ()

    @classmethod
    def integrated(cls, order: int, n_dims: int, variances: Floats, n_turns: int = 0) -> "Motion":
        """Return white noise integrated ``order`` times along each axis."""
        axes = np.eye(as_count("n_dims", n_dims, 1))
        A, Q = np.zeros((2, FIRST_TURN + 2 * n_turns, 1, order, order))
        for i, j in np.ndindex(order, order):
            if j >= i:
                A[j - i, 0, i, j] = 1 / factorial(j - i)
            power = 2 * order - 1 - i - j
            Q[power, 0, i, j] = 1 / (power * factorial(order - 1 - i) * factorial(order - 1 - j))
        weights = {
            "A": np.kron(axes, A).repeat(len(variances), axis=1),
            "Q": np.kron(axes, Q) * variances[:, None, None],
        }
        return cls(weights, np.kron(axes, np.eye(1, order)))

    @classmethod
    def turning(cls, rates: Floats, variances: Floats) -> "Motion":
        """Return white acceleration in the plane, with a turn rate for each mode."""
        turns = np.flatnonzero(rates)
        motion = cls.integrated(2, 2, variances, len(turns))
        A = motion.weights["A"]
        for i, k in enumerate(turns):
            A[1, k] = 0.0
            for term, (on_velocity, on_position) in enumerate(
                (_SINE, _VERSINE), FIRST_TURN + 2 * i
            ):
                A[term, k] = on_velocity + on_position / rates[k]
        return motion._replace(turn_rates=tuple(rates[turns].tolist()))

    @classmethod
    def pushed(cls, commands: Floats, variances: Floats) -> "Motion":
        """Return white acceleration around each mode's own."""
        motion = cls.integrated(2, commands.shape[1], variances)
        offset = np.zeros(motion.weights["A"].shape[:-1])
        offset[1], offset[2] = np.kron(commands, [0, 1]), np.kron(commands, [0.5, 0])
        return motion._replace(weights=motion.weights | {"state_offset": offset})

    def with_turn_rate(self, variance: float) -> "Motion":
        """Add a last state, which is zero in the first mode and a random walk in the second."""
        A, Q = (np.pad(self.weights[name], [(0, 0), (0, 0), (0, 1), (0, 1)]) for name in "AQ")
        A[0, 1, -1, -1], Q[1, 1, -1, -1] = 1.0, variance
        return Motion({"A": A, "Q": Q}, np.pad(self.positions, [(0, 0), (0, 1)]))

    def by_step(
        self, memory: float = 0.0, step: float | None = None, has_deviation: bool = False
    ) -> ByStep:
        """Add the chain and the sensor noise."""
        (n_terms, n_modes), n_dims = self.weights["A"].shape[:2], len(self.positions)
        chain = np.zeros((n_terms, n_modes, n_modes))
        R = np.zeros((n_terms, n_modes, n_dims, n_dims))
        chain[0] = 1 / n_modes
        chain[MEMORY] = np.eye(n_modes) - 1 / n_modes
        R[VARIANCE] = np.eye(n_dims)
        weights = self.weights | {"transmat": chain, "R": R}
        return ByStep(weights, self.turn_rates, memory, step, has_deviation)

    def model(
        self, dt: float | None, noise_std: float | None, stay: float, df: float | None
    ) -> Model:
        """Return the tracker whose positions are measured."""
        n_modes, step = self.weights["A"].shape[1], None if dt is None else time_step(dt)
        transmat, by_row = sticky(n_modes, stay), ["R"] * (noise_std is None)
        fades = dt is None and n_modes > 1
        by_step = self.by_step(
            memory_of(n_modes, transmat[0, 0]) if fades else 0.0, step, bool(by_row)
        )
        arrays: dict[str, Any] = {
            k: by_step.at(k, np.array([step or 1.0]))[0] for k in self.weights
        }
        R = 1.0 if noise_std is None else sensor_variance(noise_std, n_modes, len(self.positions))
        base = JMLS(transmat=transmat, C=self.positions, R=R, df=df, **arrays)
        by_row = [*self.weights] * (dt is None) + ["transmat"] * fades + by_row
        return (
            VaryingJMLS(base, **{k: StepFunction(by_step, k) for k in by_row}) if by_row else base
        )
