"""The table: each row, under each mode, in a form that needs no special cases.

Given the mode and the previous state ``x``, a row factors into a likelihood and a move::

    p(y[t] | x)        = exp(const - |H x - z|^2 / 2)
    x[t] | x, y[t]     ~ N(F x + f, G G')

Missing cells, inputs and offsets end up in ``z``, ``f`` and ``const``. The noise of ``z`` is
always the identity, so nothing later inverts A, Q or R, and ``H`` has at most ``n`` rows
however many outputs there are. A sequence's first row has ``H = F = 0`` and takes
``startprob`` as every row of its transition matrix, so sequences laid end to end are
independent without further care.
"""

import math
from typing import NamedTuple

import numpy as np

from skjmls._core.types import Floats, Ints, as_ints

from .arrays import System

LOG_2PI = math.log(2 * math.pi)
# The move into the first row of a sequence. Those of ``transmat`` follow it.
START = 0


class Rows(NamedTuple):
    """The table that every kernel reads; ``w`` is the padded number of states."""

    age: Ints  # (T,) position in the sequence
    move: Ints  # (T,) index into trans of the move into the row
    trans: Floats  # (moves, K, K)
    log_trans: Floats
    slot: Ints  # (T,)
    entry: Ints  # (slots, K) index of the matrices below; equal modes share one
    forward: Floats  # (entries, n, w + padded(p)): [F' | H']
    noise: Floats  # (entries, n, w): G G'
    backward: Floats  # (entries, n + p, 2 w): [F | G] above [H | 0]
    shift: Floats  # (T, K, w + padded(p)): [f | -z]
    const: Floats  # (T, K)
    volume: float  # 1 integrates the states out; 0 maximises over them


class Moves(NamedTuple):
    """The transitions into each row, as in ``Rows``."""

    move: Ints
    trans: Floats
    log_trans: Floats


class Dimensions(NamedTuple):
    """The size of a table."""

    n_rows: int
    n_modes: int
    n_states: int


def dimensions(rows: Rows) -> Dimensions:
    """Return the numbers of rows, modes and states."""
    return Dimensions(len(rows.age), rows.trans.shape[1], rows.noise.shape[1])


def take(rows: Rows, index: slice | Ints) -> Rows:
    """Select rows."""
    names = ("age", "move", "slot", "shift", "const")
    return rows._replace(**{name: getattr(rows, name)[index] for name in names})


def restrict(rows: Rows, labels: Ints, n_variants: int = 1) -> Rows:
    """Rule out the model's other modes wherever a label is not -1.

    Labels of shape ``(T, K)`` give a set of modes instead: those whose entries are not 0.
    """
    modes = np.arange(rows.const.shape[1]) // n_variants
    if labels.ndim == 2:
        allowed = labels[:, modes] != 0
    else:
        allowed = (labels[:, None] < 0) | (labels[:, None] == modes)
    return rows._replace(const=np.where(allowed, rows.const, -np.inf))


def weighted(rows: Rows, log_weight: Floats | None) -> Rows:
    """Add a series' ``log_weight`` to its table, in place."""
    if log_weight is not None:
        rows.const[:] += log_weight.repeat(rows.const.shape[1] // log_weight.shape[1], axis=1)
    return rows


def moves(system: System, age: Ints) -> Moves:
    """Return the transitions, without any drivers' effect."""
    trans = np.empty((1 + len(system.transmat), *system.transmat.shape[1:]))
    trans[START], trans[START + 1 :] = system.startprob, system.transmat
    move = (age > 0) * np.arange(1, len(age) + 1) if len(trans) > 2 else age > 0
    with np.errstate(divide="ignore"):
        return Moves(as_ints(move), trans, np.log(trans))
