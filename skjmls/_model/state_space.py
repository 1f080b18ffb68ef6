"""Conversion of a mode to and from ``scipy.signal.StateSpace``."""

from typing import Any

import numpy as np

from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.types import Floats


def export(A: Floats, B: Floats, C: Floats, D: Floats, ar: Floats, delay: int, dt: float) -> Any:
    """Return the system with the same transfer function, in SciPy's convention."""
    from scipy.signal import StateSpace  # slow to import, and seldom needed

    if not B.shape[1]:
        B, D = np.zeros((len(A), 1)), np.zeros((len(C), 1))
    if delay == 0:  # SciPy's state is ours before the input acts
        B, D = A @ B, D + C @ B
    q = B.shape[1]
    require_memory(3 * (delay * q) ** 2, f"The states of input_delay={delay:,}", "Lower it")
    for _ in range(delay - 1):  # each further row of delay is q more states
        A = np.block([[A, B], [np.zeros((q, len(A) + q))]])
        B, C = np.vstack([0 * B, np.eye(q)]), np.hstack([C, 0 * D])
    if size := len(ar) * len(C):  # the latest outputs are states too
        C, newest = np.hstack([C, *ar]), np.eye(size, len(C))
        shift = np.hstack([np.zeros((size, len(A))), np.eye(size, k=-len(C))])
        A = np.vstack([np.pad(A, [(0, 0), (0, size)]), shift + newest @ C])
        B = np.vstack([B, newest @ D])
    return StateSpace(*(np.array(matrix) for matrix in (A, B, C, D)), dt=dt)


def matrices(systems: Any) -> dict[str, Any]:
    """Return A, B, C and D by mode."""
    systems = list(systems) if isinstance(systems, list | tuple) else [systems]
    if not systems or not all(hasattr(system, "to_ss") for system in systems):
        raise TypeError("systems must be a scipy.signal system or a list of them.")
    if any(system.dt is None for system in systems):
        raise ValueError(
            "A system is in continuous time. Call its to_discrete(dt), or see "
            "skjmls.models.continuous_time."
        )
    if len({system.dt for system in systems}) > 1:
        raise ValueError("The systems have different sampling periods.")
    parts = {name: [getattr(system.to_ss(), name) for system in systems] for name in "ABCD"}
    return {name: part[0] if len(part) == 1 else part for name, part in parts.items()}
