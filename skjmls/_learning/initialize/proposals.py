"""The starts that the search tries, in order. To add one, write its function and give it a line.

``python -m benchmarks.ablation`` measures what each earns.
"""

from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._segmentation.row_guesses import Guess, by_distinct_levels, by_stretches

from . import moves, restarts
from .context import Context

Start = Callable[[Context, System, int, np.random.Generator], System | None]


class Kind(Enum):
    """When the budget allows a proposal."""

    RESTART = auto()  # it counts toward ``n_init``, and is a witness if it reaches the best optimum
    MOVE = auto()  # it starts from the best fit, so only ``method="auto"`` tries it
    CHECK = auto()  # a move that is tried even once the search is settled


class Proposal(NamedTuple):
    """``start`` takes the context, the best system so far, the try's number and a generator."""

    name: str
    kind: Kind
    start: Start
    n_tries: Callable[[Context], int]  # which is 0 where it does not apply


def _regressions(c: Context) -> bool:
    return c.has_modes and not c.template.n_states


def _states(c: Context) -> bool:
    return c.has_modes and c.template.n_states > 0


def _n_optima(c: Context) -> int:
    return _regressions(c) and len(c.surrogates.optima(refined=not c.options.brief))


def _n_guesses(c: Context) -> int:
    is_needed = _regressions(c) and (c.options.n_init or not c.surrogates.is_faithful)
    return 4 * bool(is_needed)


def _each_basis(c: Context) -> int:
    return c.has_bases * c.template.n_modes


def _n_splits(c: Context) -> int:
    K = c.template.n_modes
    if not c.has_modes or (c.surrogates.is_faithful and (K == 2 or c.surrogates.is_unanimous)):
        return 0
    return min(K * (K - 1), 4 if c.template.n_states else 8)


def _n_one_mode(c: Context) -> int:
    return c.has_m_step and not c.has_modes and (8 if c.template.n_states else 1)


RESTART, MOVE, CHECK = Kind
AR = restarts.autoregression
PROPOSALS = [
    Proposal("given", RESTART, restarts.given, lambda c: c.has_init),
    Proposal("near given", RESTART, restarts.near_given, lambda c: 7 * (not c.has_m_step)),
    Proposal("one mode", RESTART, restarts.one_mode, _n_one_mode),
    Proposal("surrogate", RESTART, restarts.surrogate_optimum, _n_optima),
    Proposal("guess", RESTART, restarts.guessed_modes, _n_guesses),
    Proposal("subspace", RESTART, AR, _states),
    Proposal("rebuild", MOVE, moves.rebuild, lambda c: 2 * c.has_bases),
    Proposal("random", RESTART, partial(AR, subspace=False, refined=True), lambda c: c.has_bases),
    Proposal(
        "levels", RESTART, partial(restarts.guessed_modes, guess=Guess(by_distinct_levels)), _states
    ),
    Proposal("no spare", RESTART, partial(AR, subspace=False, spare=False, refined=True), _states),
    Proposal("subspace2", RESTART, partial(AR, refined=True), _states),
    Proposal("redraw", MOVE, moves.redraw, _each_basis),
    Proposal(
        "stretches",
        RESTART,
        partial(restarts.guessed_modes, guess=Guess(by_stretches)),
        lambda c: 2 * _states(c),
    ),
    Proposal(
        "segments",
        MOVE,
        moves.move_segments,
        lambda c: c.has_modes and not c.surrogates.is_faithful,
    ),
    Proposal("negate", MOVE, moves.negate, _each_basis),
    Proposal("split", MOVE, moves.split_and_merge, _n_splits),
    Proposal("pole sign", CHECK, moves.flip_pole, _each_basis),
]
