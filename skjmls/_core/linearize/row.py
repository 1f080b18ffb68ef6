"""Linearise one row of a filter, for each mode about its own belief.

The move is linearised about the belief that the mode inherits, mixed as in IMM, and the sensor
about the prediction that follows. With IMM that is the cubature IMM filter.

``linearize_row`` returns to its caller wherever it needs Python, and goes on from there.
"""

import math
from typing import NamedTuple

from skjmls._core.algebra.small_matrices import merge
from skjmls._core.compiling.jit import helper, inline, kernel
from skjmls._core.filters.filter_output import unpack
from skjmls._core.types import Floats, Ints

from .cubature import Line, Points, place, regress, whole_turns
from .discrete import Discrete, linearize_outputs
from .functions import GEODETIC, LINEAR, PYTHON, Formula, evaluate

# The stages of a row. Python must evaluate the move before the second, and the sensor before the
# third. Before the fourth it may choose other beliefs, where a line misses by more than the noise.
BEGIN, MOVE, OBSERVE, TOO_BENT, DONE = range(5)
# A row is far if some cell lies this many deviations from every mode's prediction.
_FAR = 4.0


class Equation(NamedTuple):
    """The move or the sensor. Arrays by row have ``T`` rows or one, and then the modes."""

    kind: Ints  # (K,)
    formula: Formula
    inputs: Floats
    on_inputs: Floats  # B or D, which is zero in the modes that have a function
    given_noise: Floats
    slope: Floats  # these three have as many rows, with the linear modes' arrays in place
    offset: Floats
    noise: Floats
    about_mean: Floats  # the beliefs about which it was linearised
    about_cov: Floats
    points: Points  # by mode
    line: Line


class Linearizer(NamedTuple):
    """All that the linearisation of a row reads and writes."""

    move: Equation
    sensor: Equation
    y: Floats
    age: Ints
    move_index: Ints  # as in ``Rows``, between the model's modes
    trans: Floats
    init_mean: Floats
    init_cov: Floats
    weights: Floats  # work space: one for each of the filter's modes
    product: Floats  # (n,)
    strain: Ints  # (1,) far rows less the others, and never below zero
    discrete: Discrete  # the outputs that the sensor's last ones stand for, if any


@inline
def _at(array: Floats, t: int) -> int:
    return t if len(array) > 1 else 0


@inline
def _inherit(
    work: Linearizer, beliefs: Floats, proba: Floats, merged: Floats, t: int, k: int
) -> None:
    """Mix the last row's beliefs; a mode that cannot be reached takes them all."""
    trans, mass, count = work.trans[work.move_index[t]], 0.0, len(proba)
    for j in range(count):
        work.weights[j] = proba[j] * trans[j * len(trans) // count, k]
        mass += work.weights[j]
    for j in range(count):
        work.weights[j] = work.weights[j] / mass if mass > 1e-300 else proba[j]
    merge(merged, beliefs, work.weights, count)
    kept = _at(work.move.about_mean, t)
    unpack(work.move.about_mean[kept, k], work.move.about_cov[kept, k], merged)


@inline
def _evaluate(equation: Equation, t: int, k: int) -> None:
    """Place a mode's points, and unless the function is Python's, find its values there."""
    points, kept = equation.points, _at(equation.about_mean, t)
    if equation.kind[k] != LINEAR:
        place(points, k, equation.about_mean[kept, k], equation.about_cov[kept, k])
    if equation.kind[k] > PYTHON:
        evaluate(equation.formula, points.at[k], equation.inputs[t], points.values[k])


@inline
def adopt(equation: Equation, line: Line, i: int, t: int, k: int) -> None:
    """Make line ``i`` the equation of row ``t`` in mode ``k``.

    The noise of a position on the globe is given in metres, so it goes through the slope.
    """
    slope, noise, x, y = line.slope[i], equation.noise[t, k], equation.formula.x, equation.formula.y
    given = equation.given_noise[_at(equation.given_noise, t), k]
    for out in range(len(slope)):
        equation.offset[t, k, out] = line.offset[i, out]
        for j in range(slope.shape[1]):
            equation.slope[t, k, out, j] = slope[out, j]
        for other in range(out + 1):
            own = given[out, other]
            if equation.kind[k] == GEODETIC:
                east, north = slope[other, x], slope[other, y]
                own = slope[out, x] * (given[0, 0] * east + given[0, 1] * north)
                own += slope[out, y] * (given[1, 0] * east + given[1, 1] * north)
            noise[out, other] = noise[other, out] = own + line.residual[i, out, other]


@inline
def _expected(equation: Equation, t: int, k: int, out: int) -> float:
    row, on_inputs = _at(equation.slope, t), equation.on_inputs[_at(equation.on_inputs, t), k]
    total, mean = equation.offset[row, k, out], equation.about_mean[_at(equation.about_mean, t), k]
    for j in range(len(mean)):
        total += equation.slope[row, k, out, j] * mean[j]
    for j in range(on_inputs.shape[1]):
        total += on_inputs[out, j] * equation.inputs[t, j]
    return total


@inline
def _predict(work: Linearizer, t: int, k: int) -> None:
    """Write the belief about which the sensor is linearised."""
    move, row, kept = work.move, _at(work.move.slope, t), _at(work.move.about_mean, t)
    mean = work.sensor.about_mean[kept, k]
    cov = work.sensor.about_cov[kept, k]
    n = len(work.product)
    if work.age[t] == 0:
        for i in range(n):
            mean[i] = work.init_mean[k, i]
            for j in range(n):
                cov[i, j] = work.init_cov[0, k, i, j]
        return
    A, before, noise = move.slope[row, k], move.about_cov[kept, k], move.noise[row, k]
    for i in range(n):
        mean[i] = _expected(move, t, k, i)
        for j in range(n):
            total = 0.0
            for c in range(n):
                total += A[i, c] * before[j, c]
            work.product[j] = total
        for j in range(i + 1):
            total = noise[i, j]
            for c in range(n):
                total += work.product[c] * A[j, c]
            cov[i, j] = cov[j, i] = total


@helper
def _narrow(work: Linearizer, t: int, k: int) -> None:
    """Move that belief to where the Gaussian cells put the state, as if their noises were apart.

    This only chooses where the discrete cells beside them are linearised. So a cell that misses a
    lag is passed over, and under ``df`` one that lies far out moves it little.
    """
    from_lags, df = work.discrete.from_lags[_at(work.discrete.from_lags, t), k], work.discrete.df
    sensor, y, gain = work.sensor, work.y[t], work.product
    kept = _at(sensor.about_mean, t)
    mean, cov = sensor.about_mean[kept, k], sensor.about_cov[kept, k]
    for out in range(len(y) - len(mean)):
        slope, variance = sensor.slope[t, k, out], sensor.noise[t, k, out, out]
        error = y[out] - _expected(sensor, t, k, out) - from_lags[out]
        for i in range(len(mean)):
            gain[i] = 0.0
            for j in range(len(mean)):
                gain[i] += cov[i, j] * slope[j]
            variance += slope[i] * gain[i]
        if not variance > 0 or math.isnan(error):
            continue
        variance = max(variance, (variance + error / df * error) / (1 + 1 / df))
        for i in range(len(mean)):
            mean[i] += gain[i] * error / variance
            for j in range(len(mean)):
                cov[i, j] -= gain[i] * gain[j] / variance


@inline
def align(sensor: Equation, y: Floats, t: int) -> None:
    """Put whole turns into the offsets, so that each angle is predicted near its reading.

    One that is missing is predicted within half a turn of zero, and alike by all the modes.
    """
    for out in range(len(y)):
        period, wanted = sensor.points.periods[out], y[out]
        for k in range(len(sensor.kind) if period else 0):
            expected = _expected(sensor, t, k, out)
            if math.isnan(wanted):
                wanted = expected - whole_turns(expected, period)
            sensor.offset[t, k, out] += whole_turns(wanted - expected, period)


@inline
def _is_too_bent(sensor: Equation, y: Floats, t: int, k: int) -> bool:
    found = False
    for out in range(len(y) if sensor.kind[k] != LINEAR else 0):
        own = sensor.noise[t, k, out, out] - sensor.line.residual[k, out, out]
        found |= sensor.line.bend[k, out] > own and not math.isnan(y[out])
    return found


@inline
def _is_far(sensor: Equation, y: Floats, t: int, k: int) -> bool:
    row, cov = _at(sensor.slope, t), sensor.about_cov[_at(sensor.about_cov, t), k]
    for out in range(len(y)):
        slope, variance = sensor.slope[row, k, out], sensor.noise[row, k, out, out]
        square = ((y[out] - _expected(sensor, t, k, out)) / _FAR) ** 2
        for i in range(len(cov) if square > variance else 0):
            for j in range(len(cov)):
                variance += slope[i] * cov[i, j] * slope[j]
        if square > variance:
            return True
    return False


@inline
def _needs_python(equation: Equation) -> bool:
    found = False
    for kind in equation.kind:
        found |= kind == PYTHON
    return found


@inline
def linearize_from(
    work: Linearizer, beliefs: Floats, proba: Floats, merged: Floats, t: int, stage: int
) -> int:
    """Do as ``linearize_row`` does, within another kernel."""
    move, sensor, y, is_later = work.move, work.sensor, work.y[t], work.age[t] > 0
    n_modes = len(move.kind)
    if stage == BEGIN and is_later:
        for k in range(n_modes):
            _inherit(work, beliefs, proba, merged, t, k)
            _evaluate(move, t, k)
        if _needs_python(move):
            return MOVE
    if stage <= MOVE:
        for k in range(n_modes):
            if is_later and move.kind[k] != LINEAR:
                regress(move.line, move.points, k)
                adopt(move, move.line, k, t, k)
            _predict(work, t, k)
            _evaluate(sensor, t, k)
        if _needs_python(sensor):
            return OBSERVE
    if len(work.discrete.codes):
        kept = _at(sensor.about_mean, t)
        for k in range(n_modes):
            _narrow(work, t, k)
            mean, cov = sensor.about_mean[kept, k], sensor.about_cov[kept, k]
            linearize_outputs(
                work.discrete, t, k, mean, cov, sensor.slope[t, k], sensor.offset[t, k]
            )
        return DONE
    is_bent, is_far, is_seen = False, True, False
    for k in range(n_modes if stage <= OBSERVE else 0):
        if sensor.kind[k] != LINEAR:
            regress(sensor.line, sensor.points, k)
            adopt(sensor, sensor.line, k, t, k)
        is_bent |= _is_too_bent(sensor, y, t, k)
    align(sensor, y, t)
    if is_bent:
        return TOO_BENT
    for k in range(n_modes):
        is_far = is_far and _is_far(sensor, y, t, k)
    for cell in y:
        is_seen |= not math.isnan(cell)
    work.strain[0] = max(work.strain[0] * is_later + is_seen * (1 if is_far else -1), 0)
    return DONE


@kernel
def linearize_row(
    work: Linearizer, beliefs: Floats, proba: Floats, merged: Floats, t: int, stage: int
) -> int:
    """Go on with row ``t`` from a stage, given a filter's memory; return the stage reached.

    ``merged`` is room for one more of the filter's beliefs.
    """
    return linearize_from(work, beliefs, proba, merged, t, stage)


@kernel
def adopt_all(equation: Equation, line: Line, rows: Ints, k: int) -> None:
    """Make each line the equation of its row, in mode ``k``."""
    for i in range(len(rows)):
        adopt(equation, line, i, rows[i], k)


@kernel
def align_all(sensor: Equation, y: Floats) -> None:
    """Do as ``align`` does in every row."""
    for t in range(len(y)):
        align(sensor, y[t], t)
