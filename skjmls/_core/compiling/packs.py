"""Four doubles as one value, a *pack*, for the inner loops of ``small_matrices``."""

from typing import TYPE_CHECKING

from .jit import INTERPRETED

if TYPE_CHECKING or INTERPRETED:
    from .packs_plain import equal, exponent_of, load, power_of_two, splat, store, total
else:
    from .packs_llvm import equal, exponent_of, load, power_of_two, splat, store, total

__all__ = ["equal", "exponent_of", "load", "power_of_two", "splat", "store", "total"]
