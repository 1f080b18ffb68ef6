"""The mean response of a model's outputs to its shocks."""

from typing import Any

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.types import Floats

from .lags import companion


def _ordered_root(cov: Floats) -> Floats:
    """Return Cholesky's factor, with a column of zeros for a variable with no noise of its own."""
    rest, root = cov.copy(), np.zeros(cov.shape)
    for j in range(len(cov)):
        if rest[j, j] > psd.NULL * cov[j, j]:
            root[j:, j] = rest[j:, j] / np.sqrt(rest[j, j])
            rest -= np.outer(root[:, j], root[:, j])
    return root


def impulse_response(model: Any, horizon: int, mode: int, stay: bool, orthogonal: bool) -> Floats:
    """Carry each shock's effect on ``(x, y, lags)`` forward, times the probability of each mode."""
    n, m = model.n_states, model.n_obs
    if model.switch_obs.any() and not stay:
        raise ValueError(
            "Under switch_obs a shock also moves the modes, so its effect depends on its size and "
            "on the rows before it. Pass stay=True, or compare paths from an estimator's simulate."
        )
    require_memory((horizon + 1) * m * (m + n), f"A response over {horizon:,} rows", "Shorten it")
    A = companion(vars(model), model.ar)[0]
    chain = np.eye(model.n_modes) if stay else model.transmat
    on_outputs, on_states = (
        _ordered_root(cov[mode]) if orthogonal else np.eye(len(cov[mode]))
        for cov in (model.R, model.Q)
    )
    effects, out = np.zeros((model.n_modes, A.shape[1], m + n)), np.empty((horizon + 1, m, m + n))
    effects[mode, :n, m:] = on_states
    effects[mode, n : n + m] = np.hstack([on_outputs, model.C[mode] @ on_states])
    for step in range(horizon + 1):
        out[step] = effects[:, n : n + m].sum(axis=0)
        effects = A @ np.tensordot(chain, effects, (0, 0))
    return out
