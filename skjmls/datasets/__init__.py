"""Real series that ship with the package, and simulated scenarios.

Everything returns a ``sklearn.utils.Bunch`` whose ``X`` is ready for an estimator.
"""

from ._real import (
    load_earthquakes,
    load_fed_funds,
    load_nile,
    load_polio,
    load_us_gnp,
    load_us_macro,
    load_us_production,
)
from ._simulated import (
    make_cdma,
    make_large,
    make_maneuver,
    make_neutron,
    make_no_jumps,
    make_oscillators,
    make_oval,
    make_random_planar,
    make_random_scalar,
    make_ring,
    make_scalar_jumps,
    make_spikes,
    make_turns,
    make_wide,
)

__all__ = [
    "load_earthquakes",
    "load_fed_funds",
    "load_nile",
    "load_polio",
    "load_us_gnp",
    "load_us_macro",
    "load_us_production",
    "make_cdma",
    "make_large",
    "make_maneuver",
    "make_neutron",
    "make_no_jumps",
    "make_oscillators",
    "make_oval",
    "make_random_planar",
    "make_random_scalar",
    "make_ring",
    "make_scalar_jumps",
    "make_spikes",
    "make_turns",
    "make_wide",
]
