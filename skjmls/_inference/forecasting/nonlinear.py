"""The rows to come under a nonlinear model."""

import math
from collections.abc import Iterator

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.table.series import Series
from skjmls._inference.filtering.resuming import Belief, after
from skjmls._inference.linearizing.as_model import joined
from skjmls._inference.linearizing.forward import forward
from skjmls._inference.parallel.workers import generator
from skjmls._model.nonlinear import NonlinearJMLS
from skjmls._model.nonlinear_walk import walk

from .paths import STREAM, Drawn, Start, draw_walkers


def _each_sequence(future: Series, start: Start) -> Iterator[tuple[int, Series]]:
    length = len(future) // len(start.seen)
    return ((s, future.take(slice(s * length, (s + 1) * length))) for s in range(len(start.seen)))


def system_ahead(model: NonlinearJMLS, future: Series, start: Start) -> System:
    """Linearise each row about what the last belief predicts for it."""
    systems = []
    for s, rows in _each_sequence(future, start):
        belief = Belief.of(start.beliefs[s], start.log_proba[s], model.n_modes, model.n_states)
        linear, rows = after(belief, model._linear_system(rows.u)._replace(df=math.inf), rows)
        systems.append(forward(model, rows, linear=linear).system)
    whole = joined(systems, [len(future) // len(systems)] * len(systems))
    return whole._replace(df=model.df or math.inf)


def draw_paths(
    model: NonlinearJMLS, future: Series, start: Start, n_paths: int, seed: int
) -> Drawn:
    """Draw paths through the functions themselves."""
    sequences = []
    for s, rows in _each_sequence(future, start):
        linear, rng = model._linear_system(rows.u), generator(seed, s, STREAM)
        first = draw_walkers(linear, start, s, n_paths, rng)
        drawn = walk(model._functions, model._periods, linear, rows, first.mode, first.state, rng)
        sequences.append([field[:, 1:] for field in drawn])
    return Drawn(*(np.array(field) for field in zip(*sequences, strict=True)))
