"""Four doubles as one value, a *pack*, for the inner loops of ``small_matrices``."""

from typing import TYPE_CHECKING

from .jit import INTERPRETED

if TYPE_CHECKING or INTERPRETED:
    from .packs_plain import equal, load, splat, store, total
else:
    from .packs_llvm import equal, load, splat, store, total

__all__ = ["equal", "load", "splat", "store", "total"]
