"""The sequential parts of a simulation."""

from skjmls._core.algebra.log_weights import draw
from skjmls._core.compiling.jit import kernel
from skjmls._core.types import Floats, Ints


@kernel
def walk_modes(path: Ints, startprob: Floats, transmat: Floats, uniforms: Floats) -> None:
    """Draw a Markov chain; ``transmat`` is ``(1 or T, K, K)``."""
    for t in range(len(path)):
        weights = transmat[t % len(transmat), path[t - 1]] if t else startprob
        path[t] = draw(weights, len(weights), uniforms[t])


@kernel
def walk_states(states: Floats, A: Floats, path: Ints) -> None:
    """Turn shocks into states, in place; ``A`` is ``(1 or T, K, n, n)``."""
    for t in range(1, len(path)):
        matrix = A[t % len(A), path[t]]
        for i in range(len(matrix)):
            for j in range(len(matrix)):
                states[t, i] += matrix[i, j] * states[t - 1, j]


@kernel
def walk_lags(y: Floats, ar: Floats, version: Ints, path: Ints) -> None:
    """Add each row's lags to it, in place; ``ar`` is ``(versions, K, p, m, m)``."""
    for t in range(1, len(path)):
        matrices = ar[version[t], path[t]]
        for lag in range(min(t, len(matrices))):
            for i in range(y.shape[1]):
                for j in range(y.shape[1]):
                    y[t, i] += matrices[lag, i, j] * y[t - 1 - lag, j]
