"""Many exponentials or logarithms at once, four at a time."""

import math
from typing import Any

from skjmls._core.compiling.jit import helper, inline
from skjmls._core.compiling.packs import exponent_of, load, power_of_two, splat, store
from skjmls._core.compiling.padding import LANES
from skjmls._core.types import Floats

# Adding and then subtracting this rounds to a whole number.
_ROUNDER = 1.5 * 2.0**52
# log 2 in two parts. The first is short enough that its whole multiples are exact.
_LOG_2, _REST_OF_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10
_LOG2_E = 1 / math.log(2)
# Taylor's series, highest power first. It is exact to rounding within log 2 / 2 of zero.
_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
# The same for log(x) / z in powers of z squared, where z = (x - 1) / (x + 1) is within 0.18 of 0.
_LOG_SERIES = tuple(2 / power for power in range(17, 0, -2))


@inline
def logarithms(pack: Any) -> Any:
    """Return the logarithms of a pack of numbers between 1e-305 and 1e305, or NaN."""
    doublings = exponent_of(pack * splat(math.sqrt(2.0)))
    rest = pack * power_of_two(splat(0.0) - doublings)
    z, series = (rest - splat(1.0)) / (rest + splat(1.0)), splat(0.0)
    for coefficient in _LOG_SERIES:
        series = series * (z * z) + splat(coefficient)
    return series * z + doublings * splat(_LOG_2 + _REST_OF_LOG_2)


@helper
def exponentiate(values: Floats, i: int, count: int) -> None:
    """``values[i, :count] = exp(values[i, :count])``, for numbers between -700 and 700, or NaN."""
    for c in range(0, count, LANES):
        exponent = load(values, i, c)
        doublings = exponent * splat(_LOG2_E) + splat(_ROUNDER) - splat(_ROUNDER)
        rest = exponent - doublings * splat(_LOG_2) - doublings * splat(_REST_OF_LOG_2)
        series = splat(0.0)
        for coefficient in _SERIES:
            series = series * rest + splat(coefficient)
        store(values, i, c, series * power_of_two(doublings))
