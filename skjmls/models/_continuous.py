"""Continuous-time dynamics sampled at irregular times."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from skjmls._core.algebra import psd
from skjmls._core.types import Floats
from skjmls._model import checks
from skjmls._model.jmls import JMLS
from skjmls._model.keywords import mode_shapes
from skjmls._model.stationary import stationary_distribution
from skjmls._model.varying import VaryingJMLS


def _discretize(A: Floats, Q: Floats, steps: Floats) -> tuple[Floats, Floats, Floats]:
    """Return exp(A dt), its integral and the noise it gathers, as ``(steps, K, n, n)``.

    A Taylor series over a short step is doubled up to the whole, which stays accurate
    for stiff dynamics, where Van Loan's block exponential overflows.
    """
    halvings = np.ceil(np.log2(np.maximum(4 * steps * abs(A).sum(axis=(1, 2)).max(), 1.0)))
    h = (steps / 2**halvings)[:, None, None, None]
    term, spread = np.eye(A.shape[1]) + 0 * A * h, Q * h
    move, integral, noise = term.copy(), term * h, spread.copy()
    for order in range(1, 18):
        term = A @ term * (h / order)
        spread = (A @ spread + spread @ psd.transpose(A)) * (h / (order + 1))
        move, integral, noise = move + term, integral + term * (h / (order + 1)), noise + spread
    for done in range(int(halvings.max())):
        more = halvings > done
        half = move[more]
        noise[more] += half @ noise[more] @ psd.transpose(half)
        integral[more] += half @ integral[more]
        move[more] = half @ half
    return move, integral, psd.symmetric(noise)


def at_each_step(function: Callable[[Floats], Floats], u: Floats, column: int) -> Floats:
    """Return a function's value at each row's time step, finding it once for each distinct step."""
    steps, index = np.unique(u[:, column], return_inverse=True)
    if steps[0] < 0:
        raise ValueError(
            f"Input column {column} holds the time step {steps[0]:g}. Each must be the "
            "time since the previous row, which cannot be negative."
        )
    return function(steps)[index]


@dataclass(frozen=True, eq=False)
class _Sampled:
    """The discrete matrices as a function of the inputs; a class, so that it pickles."""

    A: Floats
    Q: Floats
    B: Floats
    drift: Floats
    rates: Floats
    column: int

    def at(self, name: str, steps: Floats) -> Floats:
        if name == "transmat":
            return np.maximum(expm(self.rates * steps[:, None, None]), 0.0) * self._reachable()
        move, integral, noise = _discretize(self.A, self.Q, steps)
        if name == "B":
            return integral @ self.B
        return {"A": move, "Q": noise, "state_offset": psd.apply(integral, self.drift)}[name]

    def _reachable(self) -> Floats:
        links = (self.rates > 0) | np.eye(len(self.rates), dtype=bool)
        return np.linalg.matrix_power(links, len(links)).astype(np.float64)

    def __call__(self, name: str, u: Floats) -> Floats:
        return at_each_step(partial(self.at, name), u, self.column)


def _generator(rates: ArrayLike | None) -> Floats:
    matrix = np.zeros((1, 1)) if rates is None else checks.as_floats("rates", rates)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise ValueError(f"rates must be a square matrix; got shape {matrix.shape}.")
    stated = np.diag(checks.require_finite("rates", matrix, ()))
    moves = matrix - np.diag(stated)
    leaving = moves.sum(axis=1)
    if (moves < 0).any() or (stated.any() and not np.allclose(stated, -leaving, 1e-2, 0)):
        raise ValueError(
            "rates[i, j] is the rate of moving from mode i to j and cannot be negative. The "
            "diagonal must be zero, or minus the sum of the rest of its row."
        )
    return moves - np.diag(leaving)


def continuous_time(
    *,
    A: ArrayLike | None = None,
    Q: ArrayLike | None = None,
    rates: ArrayLike | None = None,
    B: ArrayLike | None = None,
    state_offset: ArrayLike | None = None,
    dt_column: int = 0,
    **keywords: Any,
) -> VaryingJMLS:
    """Sample ``dx = (A x + B u + state_offset) dt + dW`` at irregular times.

    One input column holds the time since the previous row; at a sequence's first row any
    value that is not negative will do. The result is exact for one mode. With several, the
    mode at a row governs the whole step before it, so steps should be short beside the time
    between switches.

    Parameters
    ----------
    A : array-like of shape (K, n, n), optional
        The drift matrix. Shapes follow the rules of ``JMLS``.
    Q : array-like of shape (K, n, n), optional
        The covariance of ``dW`` per unit of time.
    rates : array-like of shape (K, K), optional
        ``rates[i, j]`` is the rate of switching from mode ``i`` to ``j``. The diagonal may be
        left at zero. Left out, there is one mode.
    B : array-like of shape (K, n, n_inputs), optional
        The effect of inputs, which are held over the step. Like ``D`` it spans every input
        column, with zeros for the time step.
    state_offset : array-like of shape (K, n), optional
        A constant drift.
    dt_column : int, default=0
        The time step's position among ``input_columns``.
    **keywords
        The rest of a ``JMLS``: ``C``, ``R``, ``D``, ``init_cov`` and so on.

    Returns
    -------
    VaryingJMLS
        Its base is the model at a step of 1.
    """
    generator, typed = _generator(rates), {"A": A, "Q": Q, "B": B, "state_offset": state_offset}
    if "transmat" in keywords:
        raise ValueError("In continuous time, give rates in place of transmat.")
    if "dt" in keywords:
        raise TypeError(
            "continuous_time takes no dt. Put each row's time step in a column of X, list that "
            "column in input_columns, and give its position among them as dt_column."
        )
    given = {name: value for name, value in typed.items() if value is not None}
    shapes = mode_shapes({**given, **keywords}, len(generator))
    A, Q, B, drift = (
        checks.per_mode(k, checks.as_floats(k, given.get(k, 0)), len(generator), shapes[k])
        for k in typed
    )
    column = checks.as_count("dt_column", dt_column, 0)
    sampled = _Sampled(A, checks.covariance("Q", Q), B, drift, generator, column)
    names = [*given, *(["transmat"] if rates is not None else [])]
    if keywords.get("startprob") is None:
        jumps = np.eye(len(generator)) + generator / (2 * abs(generator).max() or 1.0)
        keywords["startprob"] = stationary_distribution(jumps)
    base = JMLS(**{name: sampled.at(name, np.ones(1))[0] for name in names}, **keywords)
    return VaryingJMLS(base, **{name: partial(sampled, name) for name in names})
