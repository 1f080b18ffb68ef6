"""Ready-made models. Each is a plain, varying or nonlinear model, which ``replace`` can adjust."""

from ._chains import sticky
from ._continuous import continuous_time
from ._factor import dynamic_factor
from ._impulses import bernoulli_gaussian, impulses, narrowband_interference
from ._nonlinear_tracking import bearings, free_turn, geodetic, range_bearing
from ._regimes import level_shifts, switching_autoregression
from ._tracking import constant_acceleration, constant_velocity, coordinated_turn, maneuver_commands

__all__ = [
    "bearings",
    "bernoulli_gaussian",
    "constant_acceleration",
    "constant_velocity",
    "continuous_time",
    "coordinated_turn",
    "dynamic_factor",
    "free_turn",
    "geodetic",
    "impulses",
    "level_shifts",
    "maneuver_commands",
    "narrowband_interference",
    "range_bearing",
    "sticky",
    "switching_autoregression",
]
