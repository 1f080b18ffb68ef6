"""The first key of each random stream of a fit, which keeps them apart."""

from enum import IntEnum


class Stream(IntEnum):
    """What the random numbers are for."""

    SAEM = 1
    MODE_GUESS = 2
    RACE = 3
    POSTERIOR = 4
