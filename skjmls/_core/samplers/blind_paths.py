"""Carry the beliefs of many mode paths through a row that is not observed."""

from skjmls._core.compiling.jit import kernel
from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.recursions.kalman import Gains, make_gains, step
from skjmls._core.types import Floats, Ints, as_ints


def move_beliefs(
    before: Floats, parent: Ints, entry: Ints, F: Floats, f: Floats, noise: Floats
) -> Floats:
    """Return the laws of ``F x + f + noise``, each for a ``parent`` and an ``entry`` of those."""
    n = f.shape[1]
    forward, added = beliefs(2, len(f), n=n)
    forward[:, :n, :n], added[:, :n, :n], added[:, n, :n] = F.swapaxes(1, 2), noise, f
    after = beliefs(len(parent), n=n)
    _move(after, before, as_ints(parent), as_ints(entry), forward, added, make_gains(n, 0))
    return after


@kernel
def _move(
    after: Floats,
    before: Floats,
    parent: Ints,
    entry: Ints,
    forward: Floats,
    added: Floats,
    gains: Gains,
) -> None:
    n = after.shape[1] - 1
    for i in range(len(parent)):
        k = entry[i]
        step(gains, 0, k, forward[k], added[k], added[k], n, 0.0, before[parent[i]], after[i])
