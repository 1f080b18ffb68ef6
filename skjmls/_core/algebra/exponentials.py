"""Many exponentials at once, four at a time."""

import math

from skjmls._core.compiling.jit import helper
from skjmls._core.compiling.packs import load, power_of_two, splat, store
from skjmls._core.compiling.padding import LANES
from skjmls._core.types import Floats

# Adding and then subtracting this rounds to a whole number.
_ROUNDER = 1.5 * 2.0**52
# log 2 in two parts. The first is short enough that its whole multiples are exact.
_LOG_2, _REST_OF_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10
_LOG2_E = 1 / math.log(2)
# Taylor's series, highest power first. It is exact to rounding within log 2 / 2 of zero.
_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


@helper
def exponentiate(values: Floats) -> None:
    """``values = exp(values)``, for padded rows of numbers between -700 and 700, or NaN."""
    for i in range(len(values)):
        for c in range(0, values.shape[1], LANES):
            exponent = load(values, i, c)
            doublings = exponent * splat(_LOG2_E) + splat(_ROUNDER) - splat(_ROUNDER)
            rest = exponent - doublings * splat(_LOG_2) - doublings * splat(_REST_OF_LOG_2)
            series = splat(0.0)
            for coefficient in _SERIES:
                series = series * rest + splat(coefficient)
            store(values, i, c, series * power_of_two(doublings))
