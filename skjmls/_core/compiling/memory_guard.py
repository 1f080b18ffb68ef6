"""The limit on memory, checked before anything large is allocated."""

import math
import os

from skjmls._core.types import Floats

from .available_memory import usable_memory
from .padding import aligned, padded

_SETTING = "SKJMLS_MAX_MEMORY_GB"
_ALWAYS_ALLOWED = 2**20  # bytes


def memory_limit() -> float:
    """Return the bytes one request may take: ``SKJMLS_MAX_MEMORY_GB``, or half of what we have."""
    setting = os.environ.get(_SETTING, "").strip()
    if not setting:
        return usable_memory() / 2
    try:
        gigabytes = float(setting)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes > 0:
        raise ValueError(
            "The environment variable SKJMLS_MAX_MEMORY_GB must be a positive number of "
            f"gigabytes with no unit, such as 8 or 0.5; got {setting!r}."
        )
    return gigabytes * 2**30


def require_memory(n_numbers: float, purpose: str, way_out: str) -> None:
    """Refuse a request for more 8-byte numbers than the limit allows."""
    if 8 * n_numbers <= _ALWAYS_ALLOWED and _SETTING not in os.environ:
        return  # without asking the system; a setting is always read, so that a bad one is named
    limit = memory_limit()
    if 8 * n_numbers > max(limit, _ALWAYS_ALLOWED):
        raise ValueError(
            f"{purpose} would need {8 * n_numbers / 2**30:,.2f} GB of memory, over the limit of "
            f"{limit / 2**30:,.2f} GB. {way_out}, or raise the limit with the "
            "environment variable SKJMLS_MAX_MEMORY_GB."
        )


def beliefs(*shape: int, n: int) -> Floats:
    """Allocate an array of beliefs about ``n`` states."""
    return aligned(*shape, n + 1, padded(n))
