"""The starts that the search tries, in order. To add one, write its function and give it a line.

``python -m benchmarks.ablation`` measures what each earns.
"""

from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.table.families import is_discrete
from skjmls._segmentation.row_guesses import (
    WINDOW,
    Guess,
    by_distinct_levels,
    by_level,
    by_stretches,
)

from . import moves, pole_signs, restarts, slicing
from .context import Context
from .subspace import LONG

# The tries of a start that is cheap, and of one that is also likely to miss.
_SEVERAL, _MANY = 4, 8
Start = Callable[[Context, System, int, np.random.Generator], System | None]


class Kind(Enum):
    """When the budget allows a proposal."""

    RESTART = auto()  # it counts toward ``n_init``, and toward the starts that must agree
    MOVE = auto()  # it starts from the best fit, so only ``method="auto"`` tries it
    CHECK = auto()  # a move that is tried even once the search is settled


class Proposal(NamedTuple):
    """``start`` takes the context, the best system so far, the try's number and a generator."""

    name: str
    kind: Kind
    start: Start
    n_tries: Callable[[Context], int]  # which is 0 where it does not apply
    is_random: bool = True  # or a later round would only repeat the first


def _n_given(context: Context) -> int:
    """An ``init`` without slopes has already been tried, in the search without drivers."""
    return context.has_init and (context.template.is_driven or not context.is_driven)


def _if_modes_and_a_state(context: Context) -> int:
    return context.can_guess_modes and context.template.n_states > 0


def _each_basis(context: Context) -> int:
    return context.has_bases * context.template.n_modes


def _n_one_mode(context: Context) -> int:
    return _MANY * (context.template.n_modes == 1 and context.has_m_step)


def _n_local_rates(context: Context) -> int:
    return 2 * (context.can_guess_modes and is_discrete(context.template))


def _is_all_discrete(context: Context) -> bool:
    return bool(context.problem.structure.equations.obs.discrete.all())


def _n_optima(context: Context) -> int:
    if not context.can_guess_modes or context.template.n_states or _is_all_discrete(context):
        return 0
    return len(context.surrogates.optima(refined=not context.options.brief))


def _n_guesses(context: Context) -> int:
    if not context.can_guess_modes or context.template.n_states:
        return 0
    if _is_all_discrete(context):  # which has no starts from the surrogate
        return _MANY
    return _SEVERAL if context.options.n_init or not context.surrogates.is_faithful else 0


def _n_splits(context: Context) -> int:
    n_modes, surrogates = context.template.n_modes, context.surrogates
    if not context.can_guess_modes or surrogates.sees_every_split(not context.options.brief):
        return 0
    return min(n_modes * (n_modes - 1), _SEVERAL if context.template.n_states else _MANY)


def _n_random_rebuilds(context: Context) -> int:
    return context.has_bases * min(context.template.n_states, 2)


def _n_near_given(context: Context) -> int:
    return _MANY * (not context.has_m_step and not context.is_driven)


RESTART, MOVE, CHECK = Kind
# Lags take levels that seldom switch for a random walk, and miss a rhythm in heavy noise. So these
# two starts do without the surrogate's modes. The subspace method's states would absorb the levels.
_levels = partial(restarts.guessed_modes, guess=Guess(by_distinct_levels), horizon=None)
_long_horizon = partial(restarts.guessed_modes, guess=Guess(by_stretches), horizon=LONG)
# One rare count or choice says too little for the surrogate, which takes each row alone.
_local_rates = partial(restarts.guessed_modes, guess=Guess(by_level, window=2 * WINDOW))

PROPOSALS = [
    Proposal("given", RESTART, restarts.given, _n_given, is_random=False),
    Proposal("near the given", RESTART, restarts.near_given, _n_near_given),
    Proposal(
        "Markov chain", RESTART, restarts.markov_chain, lambda c: c.is_driven, is_random=False
    ),
    Proposal("slices", RESTART, slicing.sliced, slicing.n_directions, is_random=False),
    Proposal("one mode", RESTART, restarts.one_mode, _n_one_mode),
    Proposal("local rates", RESTART, _local_rates, _n_local_rates),
    Proposal("surrogate", RESTART, restarts.surrogate_optimum, _n_optima, is_random=False),
    Proposal("guess", RESTART, restarts.guessed_modes, _n_guesses),
    Proposal("subspace", RESTART, restarts.subspace, _if_modes_and_a_state),
    Proposal("rebuild", MOVE, moves.rebuild, lambda c: c.has_bases),
    # Listed twice on purpose: this one runs if the first gained, and starts from better switches.
    Proposal("rebuild", MOVE, moves.rebuild, lambda c: c.has_bases),
    Proposal("random rebuild", MOVE, moves.rebuild_at_random, _n_random_rebuilds),
    Proposal("long horizon", RESTART, _long_horizon, _if_modes_and_a_state),
    Proposal("levels", RESTART, _levels, _if_modes_and_a_state),
    Proposal("redraw", MOVE, moves.redraw, _each_basis),
    Proposal("split and merge", MOVE, moves.split_and_merge, _n_splits),
    Proposal("pole sign", CHECK, pole_signs.flip_weakest, _each_basis),
]
