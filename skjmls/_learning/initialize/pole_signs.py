"""Give a weak pole the other sign, which no local optimisation can.

A pole is weak if its mode's own outputs hardly show it, because it is near 0 or nearly hidden from
the sensors. The state that it carries still matters to the next mode, after a switch.
"""

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._learning.em.constraints import conform

from . import joining_bases
from .context import STEPS, Context
from .starting_values import from_path

# A mirrored pole has at least this size, since one near 0 would only stall there again.
_LEAST_SIZE = 0.4
# A pole is weak if mirroring it costs its mode's stays less than this many nats a row. On
# ``random_planar`` the flips that won cost up to 0.12.
_WEAK = 0.2


def mirrored(system: System, k: int, is_delayed: bool) -> list[System]:
    """Return the system with each real pole of mode ``k`` mirrored in turn.

    ``C A`` stays as it was, and so do the first effects of the inputs and the offset.
    """
    poles, directions = np.linalg.eig(system.A[0, k])
    found = []
    for pole, right, left in zip(poles, directions.T, np.linalg.pinv(directions), strict=True):
        if pole.imag or not pole:
            continue
        onto, factor = np.outer(right, left).real, -max(1.0, _LEAST_SIZE / abs(pole))
        A, B, C, D = (each.copy() for each in (system.A, system.B, system.C, system.D))
        offset = system.obs_offset.copy()
        lost = (1 - 1 / factor) * C[0, k] @ onto
        A[0, k] += (factor - 1) * onto @ A[0, k]
        C[0, k] -= lost
        if is_delayed:  # so D acts on another row's input than B does
            B[0, k] += (factor - 1) * onto @ B[0, k]
        else:
            D[0, k] += lost @ B[0, k]
        offset[0, k] += lost @ system.state_offset[0, k]
        found.append(system._replace(A=A, B=B, C=C, D=D, obs_offset=offset))
    return found


def flip_weakest(
    context: Context, best: System, number: int, rng: np.random.Generator
) -> System | None:
    """Mirror one mode's weakest pole and refit, if it has a weak one."""
    problem, k = context.problem, number % best.n_modes
    starts = mirrored(best, k, is_delayed=context.options.input_delay > 0)
    starts = [conform(problem, best, each) for each in starts]
    if not starts:
        return None
    path = problem.modes(best)
    cut = joining_bases.cut_at_switches(problem, path)
    # A stay's first rows only show how well the initial distribution suits it.
    inside = (path == k) & (cut.series.age >= best.n_states)
    if not inside.any():
        return None
    before, *after = (joining_bases.scores_apart(cut, x)[inside].mean() for x in [best, *starts])
    if not before - max(after) < _WEAK:
        return None
    start = from_path(problem, starts[np.argmax(after)], path)
    return context.optimize(problem.near(path), start, STEPS // 2).system
