"""The limit on memory, checked before anything large is allocated."""

import os

from .jit import Floats
from .simd import aligned, padded

_ASSUMED_BYTES = 16 * 2**30


def memory_limit() -> float:
    """Return the bytes one request may take: ``SKJMLS_MAX_MEMORY_GB``, or half the RAM."""
    if setting := os.environ.get("SKJMLS_MAX_MEMORY_GB"):
        return float(setting) * 2**30
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    except (AttributeError, ValueError):  # Windows
        return _ASSUMED_BYTES / 2


def require_memory(n_numbers: float, purpose: str, way_out: str) -> None:
    """Refuse a request for more 8-byte numbers than the limit allows."""
    if 8 * n_numbers > 2**20 and 8 * n_numbers > memory_limit():
        raise ValueError(
            f"{purpose} would need {8 * n_numbers / 2**30:,.2f} GB of memory, over the limit of "
            f"{memory_limit() / 2**30:,.2f} GB. {way_out}, or raise the limit with the "
            "environment variable SKJMLS_MAX_MEMORY_GB."
        )


def beliefs(*shape: int, n: int) -> Floats:
    """Allocate an array of beliefs about ``n`` states."""
    return aligned(*shape, n + 1, padded(n))
