"""The ready-made sensors and motion, compiled. A bearing is anticlockwise from the x axis."""

import math
from typing import NamedTuple

import numpy as np

from skjmls._core.compiling.jit import inline, kernel
from skjmls._core.compiling.scalars import sqrt
from skjmls._core.types import Floats

# The kinds of function. The first is none, and the second is the user's.
LINEAR, PYTHON, RANGE_BEARING, BEARINGS, GEODETIC, TURN = range(6)
# The entries of ``Formula.numbers`` for ``GEODETIC``; the angles are in radians.
LATITUDE, LONGITUDE, EAST_RADIUS, NORTH_RADIUS = range(4)


class Formula(NamedTuple):
    """A ready-made function."""

    kind: int = PYTHON
    x: int = 0  # the states that hold the position
    y: int = 0
    column: int = -1  # the first input that takes the place of ``numbers``, if any does
    numbers: Floats = np.empty(0)  # the sensors' places, the origin, or the time step


@inline
def _number(formula: Formula, u: Floats, i: int) -> float:
    return formula.numbers[i] if formula.column < 0 else u[formula.column + i]


@inline
def _sense(formula: Formula, east: float, north: float, u: Floats, out: Floats) -> None:
    width = 2 if formula.kind == RANGE_BEARING else 1
    for sensor in range(len(out) // width):
        dx, dy = east - _number(formula, u, 2 * sensor), north - _number(formula, u, 2 * sensor + 1)
        out[width * sensor] = sqrt(dx * dx + dy * dy)
        out[width * sensor + width - 1] = math.atan2(dy, dx)


@inline
def _on_the_globe(origin: Floats, east: float, north: float, out: Floats) -> None:
    """Follow a great circle from the origin, on a sphere with the ellipsoid's scale there."""
    angle = sqrt(east * east + north * north) / origin[EAST_RADIUS]
    shrink = (math.sin(angle) / angle if angle else 1.0) / origin[EAST_RADIUS]
    sin, cos, up = math.sin(origin[LATITUDE]), math.cos(origin[LATITUDE]), math.cos(angle)
    outward, polar = up * cos - shrink * north * sin, up * sin + shrink * north * cos
    rise = math.atan2(polar, math.hypot(outward, shrink * east)) - origin[LATITUDE]
    out[0] = math.degrees(origin[LATITUDE] + rise * origin[EAST_RADIUS] / origin[NORTH_RADIUS])
    longitude = math.degrees(origin[LONGITUDE] + math.atan2(shrink * east, outward))
    out[1] = (longitude + 180.0) % 360.0 - 180.0


@inline
def _turn(state: Floats, step: float, out: Floats) -> None:
    px, vx, py, vy, rate = state[0], state[1], state[2], state[3], state[4]
    half_sin, half_cos = math.sin(0.5 * rate * step), math.cos(0.5 * rate * step)
    chord = 2.0 * half_sin / rate if abs(rate) > 1e-150 else step
    ahead, aside = chord * half_cos, chord * half_sin
    out[0], out[1] = px + ahead * vx - aside * vy, vx - rate * (aside * vx + ahead * vy)
    out[2], out[3] = py + aside * vx + ahead * vy, vy + rate * (ahead * vx - aside * vy)
    out[4] = rate


@inline
def evaluate(formula: Formula, states: Floats, u: Floats, out: Floats) -> None:
    """Write the function of some states that share one row of inputs."""
    for i in range(len(states)):
        east, north = states[i, formula.x], states[i, formula.y]
        if formula.kind == TURN:
            _turn(states[i], _number(formula, u, 0), out[i])
        elif i and east == states[0, formula.x] and north == states[0, formula.y]:
            for j in range(out.shape[1]):  # cubature points often differ only in their speed
                out[i, j] = out[0, j]
        elif formula.kind == GEODETIC:
            _on_the_globe(formula.numbers, east, north, out[i])
        else:
            _sense(formula, east, north, u, out[i])


@kernel
def evaluate_all(formula: Formula, states: Floats, u: Floats, out: Floats) -> None:
    """Do the same for groups of states, ``(N, points, n)``, each with its own inputs."""
    for i in range(len(states)):
        evaluate(formula, states[i], u[i], out[i])
