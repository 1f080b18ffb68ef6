"""Starts that owe nothing to the best fit so far. ``proposals`` says when each is tried."""

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.types import Ints
from skjmls._learning.em.constraints import conform
from skjmls._segmentation.row_guesses import GUESSES, Guess, guess_path

from . import starting_values
from .context import Context
from .realignment import realign
from .starting_values import from_optimum, from_path
from .subspace import LONG, SHORT, subspace_start

Generator = np.random.Generator


def given(context: Context, best: System, number: int, rng: Generator) -> System:
    """Start from the user's ``init``."""
    return context.template


def near_given(context: Context, best: System, number: int, rng: Generator) -> System:
    """Start somewhere near it."""
    return starting_values.jittered_start(context.problem, context.template, rng)


def markov_chain(context: Context, best: System, number: int, rng: Generator) -> System | None:
    """Start from the best fit whose transitions have no drivers."""
    chain = context.without_drivers
    return chain and conform(context.problem, context.template, chain)


def _values(context: Context, path: Ints, horizon: int | None, rng: Generator) -> System:
    """Take states from the subspace method if the sensors are free to read them, or draw values."""
    problem, template = context.problem, context.template
    if context.has_init and not horizon:
        return starting_values.jittered_start(problem, template, rng)
    start = starting_values.random_start(problem, template, rng)
    if horizon and template.n_states and problem.structure.free["C"].all():
        return subspace_start(problem, start, path, horizon)
    return start


def one_mode(context: Context, best: System, number: int, rng: Generator) -> System:
    """Start from the subspace method with each horizon, and later from random values."""
    path, horizon = np.zeros(len(context.problem.series), np.int64), {0: SHORT, 1: LONG}.get(number)
    return from_path(context.problem, _values(context, path, horizon, rng), path)


def surrogate_optimum(context: Context, best: System, number: int, rng: Generator) -> System:
    """With no state, start from each optimum of the surrogate in turn."""
    optima = context.surrogates.optima(refined=not context.options.brief)
    return from_optimum(context.problem, context.template, optima[number % len(optima)], 2)


def guessed_modes(
    context: Context,
    best: System,
    number: int,
    rng: Generator,
    guess: Guess | None = None,
    horizon: int | None = SHORT,
) -> System:
    """Fit some values to a random guess at the modes; by default the kinds of guess take turns."""
    guess, template = guess or GUESSES[number % len(GUESSES)], context.template
    path = guess_path(context.surrogates.surrogate, template.n_modes, guess, rng)
    if template.n_states:
        template = _values(context, path, None if number % 2 else horizon, rng)
    return from_path(context.problem, template, path)


def subspace(context: Context, best: System, number: int, rng: Generator) -> System:
    """With a state, start from the surrogate's modes, and align the modes' bases.

    The states are the subspace method's, or in every other try random ones.
    """
    is_enough = context.options.brief or (not number and context.surrogates.is_clear)
    path = context.surrogates.path(refined=not is_enough, spare=True)
    system = context.fit_to(path, _values(context, path, None if number % 2 else SHORT, rng))
    return realign(context, system, path, rng) if context.has_bases else system
