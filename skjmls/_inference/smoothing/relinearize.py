"""A linear stand-in for a nonlinear model, on which the methods that see every row then run.

It starts as the filter linearised the model. Each pass runs the adjoint smoother, and linearises
again about its beliefs. See García-Fernández, Svensson and Särkkä, *Iterated posterior
linearization smoother*. A cold start, in place of the filter's, loses most tracks that pass a
radar.
"""

from typing import Any

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import ByEquation, System
from skjmls._core.table.families import is_discrete
from skjmls._core.table.piecewise import smoother_tables
from skjmls._core.table.series import Series
from skjmls._inference.discrete.stand_in import stand_in
from skjmls._inference.linearizing.as_model import as_model, joined
from skjmls._inference.linearizing.equations import Beliefs, linearize_about
from skjmls._inference.linearizing.forward import forward
from skjmls._inference.linearizing.row_by_row import warn_of_lost_track
from skjmls._inference.parallel.workers import Workers, blocks
from skjmls._model.caller import warn
from skjmls._model.nonlinear import NonlinearJMLS

from .adjoint import smooth_tables

# The passes end once no mean moves by the first number of its deviations. The adjoint smoother's
# moves never die out, so after the most passes only a move above the second gets a warning.
_SETTLED, _UNSETTLED, _MOST_PASSES = 0.5, 2.0, 10


def _passes(model: NonlinearJMLS, series: Series) -> tuple[System, int | None, int | None]:
    """Also return any row by which the filter lost the track, and any that did not settle."""
    first = forward(model, series)
    system, before, moves = first.system, None, np.zeros(1)
    for _ in range(_MOST_PASSES):
        found = smooth_tables(smoother_tables(system, series), series, states=True)[0]
        now = Beliefs(found.mean[:, None], found.cov[:, None])
        earlier = Beliefs(*(np.roll(each, 1, axis=0) for each in now))
        system = linearize_about(model, series, ByEquation(earlier, now))
        if before is not None:
            deviations = psd.deviations(np.maximum(found.cov, before.cov))
            if (moves := (abs(found.mean - before.mean) / deviations).max(axis=1)).max() < _SETTLED:
                break
        before = found
    unsettled = int(series.age[moves.argmax()]) if moves.max() > _UNSETTLED else None
    return system, first.lost_at, unsettled


def linear_stand_in(model: Any, series: Series, workers: Workers) -> tuple[Any, Series]:
    """Return a linear Gaussian model and its series; those of such a model are themselves."""
    if is_discrete(model):
        return as_model(*stand_in(model._system(series.u), series))
    if not isinstance(model, NonlinearJMLS):
        return model, series
    tasks = [(model, series.take(rows)) for rows in blocks(series)]
    systems, lost, unsettled = zip(*workers.map(_passes, tasks), strict=True)
    for row in [row for row in lost if row is not None][:1]:
        warn_of_lost_track(row)
    for row in [row for row in unsettled if row is not None][:1]:
        warn(
            f"The smoother's linearisation had not settled after {_MOST_PASSES} passes, chiefly "
            f"near row {row} of its sequence, so the estimates there can be far off. That happens "
            "where a function bends sharply within the state's uncertainty, as when a target "
            "passes a radar."
        )
    return as_model(joined(list(systems), [len(rows) for _, rows in tasks]), series)
