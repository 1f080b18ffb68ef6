"""A whole fit of named parameters: check the family, climb from each start, and assess the best."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.parallel.blas import single_threaded_blas
from skjmls._inference.parallel.workers import Workers, generator
from skjmls._learning.parameters import degrees_of_freedom
from skjmls._learning.random_streams import Stream
from skjmls._learning.reporting.standard_errors import Errors
from skjmls._model.parametric import ParametricJMLS, Refused, Values, as_keywords, describe
from skjmls._model.varying import Model, VaryingJMLS

from .climb import Climb, climb
from .coordinates import Coordinates
from .groups import Grouped
from .likelihood import Likelihood
from .precision import Standing, assess, standard_errors
from .survey import survey

# The open range of a ``df`` that the identifier learns.
_DF_BOUNDS = np.array(1.0), np.array(1001.0)


class Request(NamedTuple):
    """What the user asked of a fit."""

    family: ParametricJMLS
    df: float | None  # in place of that of ``build``; the start, if it is learned
    learns_df: bool
    n_init: int
    max_iter: int
    tol: float
    seed: int


class NamedFit(NamedTuple):
    """The best model found, and the record of its fit. ``values`` ends with any learned ``df``."""

    model: Model
    values: dict[str, Floats]
    history: Floats  # per row
    converged: bool
    coordinates: Coordinates
    standing: Standing
    errors: Errors
    occupancy: Floats  # expected rows in each mode


def set_up(request: Request, series: Series, labels: Ints | None) -> tuple[Likelihood, Floats]:
    """Return the likelihood and the starting point."""
    family, df = request.family, request.df
    bounds, start = dict(family.bounds), dict(family.start)
    if request.learns_df:
        bounds["df"] = _DF_BOUNDS
        start["df"] = min(df or family.df or degrees_of_freedom.START, 1000.0)
    coordinates = Coordinates(bounds)
    data = Grouped.of(series, by_inputs=isinstance(family.start_model, VaryingJMLS))
    likelihood = Likelihood(family, coordinates, data, labels, df, request.learns_df)
    return likelihood, coordinates.point(start)


def _require_a_likelihood(likelihood: Likelihood, point: Floats) -> None:
    likelihood.family.start_model._system(likelihood.data.series.u)  # to name a faulty row
    try:
        likelihood.visit(point, keep=False)
    except Refused as refusal:
        raise ValueError(f"At the start, {describe(likelihood.family.start)}, {refusal}") from None


def _changes(likelihood: Likelihood, point: Floats, entries: Ints) -> Iterator[bool]:
    """Say whether moves of these entries change the model, from the point and from near it."""
    rng, sizes = generator(0), likelihood.coordinates.sizes(point)
    chosen = np.isin(np.arange(len(point)), entries)
    for length in (1e-3, -1e-3, 0.3, -0.3, 3.0, -3.0):
        move = length * rng.uniform(0.5, 1, len(point))
        for origin, own in ((point, sizes), (point + move * sizes, np.maximum(sizes, 1))):
            with suppress(Refused):
                old, new = (
                    likelihood.system(origin),
                    likelihood.system(origin + chosen * move * own),
                )
                yield not all(map(np.array_equal, old, new))


def _require_effects(likelihood: Likelihood, point: Floats) -> None:
    entries = likelihood.coordinates.entries
    names = likelihood.family.start
    if ignored := [k for k in names if not any(_changes(likelihood, point, entries[k]))]:
        raise ValueError(
            f"build ignores {', '.join(ignored)}: no other value that was tried gave another "
            "model. Use the parameter in build, or remove it from start."
        )


def _other_starts(likelihood: Likelihood, point: Floats, request: Request) -> Iterator[Floats]:
    """Scatter the start: a logarithm by 1, and any other entry by what one row can tell of it."""
    here = likelihood.visit(point, keep=False)
    coordinates, information = likelihood.coordinates, survey(likelihood, here).information
    spread = 0.5 * np.sqrt(len(here.scores) / np.diag(information))
    spread = np.where(np.isfinite(spread), spread, coordinates.sizes(here.point))
    spread[coordinates.bounded] = 1.0
    for number in range(1, request.n_init):
        rng = generator(request.seed, Stream.RESTART, number)
        tries = (here.point + 0.7**i * spread * rng.normal(size=len(spread)) for i in range(50))
        yield next((each for each in tries if np.isfinite(likelihood.value(each))), here.point)


def _climb(likelihood: Likelihood, point: Floats, request: Request, workers: Workers) -> Climb:
    return climb(likelihood, point, request.max_iter, request.tol, workers.tick)


def _with_a_fitting_prior(
    likelihood: Likelihood, end: Climb, request: Request, workers: Workers
) -> tuple[Likelihood, Climb]:
    """Climb on if the diffuse prior that was held is far from the fitted model's own."""
    while (renewed := likelihood.held_at(end.point)) is not likelihood:
        if (left := request.max_iter - len(end.history)) <= 0:
            return likelihood, end._replace(converged=False)
        more = _climb(renewed, end.point, request._replace(max_iter=left), workers)
        likelihood, end = renewed, more._replace(history=end.history + more.history)
    return likelihood, end


def _errors_by_name(likelihood: Likelihood, end: Climb, standing: Standing) -> Values:
    return as_keywords(likelihood.coordinates.by_name(standard_errors(likelihood, end, standing)))


def fit_named(request: Request, series: Series, labels: Ints | None, workers: Workers) -> NamedFit:
    """Learn the parameters."""
    with single_threaded_blas(), np.errstate(all="ignore"):
        likelihood, point = set_up(request, series, labels)
        coordinates = likelihood.coordinates
        _require_a_likelihood(likelihood, point)
        _require_effects(likelihood, point)
        likelihood = likelihood.held_at(point)
        starts = [point, *(_other_starts(likelihood, point, request) if request.n_init > 1 else ())]
        tasks = [(likelihood, each, request, workers.serial()) for each in starts]
        end, *others = workers.map(_climb, tasks)
        for other in others:  # a tie, as between relabelled modes, goes to the user's own start
            end = other if other.history[-1] > end.history[-1] + 0.01 else end
        likelihood, end = _with_a_fitting_prior(likelihood, end, request, workers)
        standing = assess(likelihood, end)
        return NamedFit(
            model=likelihood.model(end.point),
            values=coordinates.values(end.point),
            history=np.array(end.history) / len(series),
            converged=end.converged and not standing.wedged,
            coordinates=coordinates,
            standing=standing,
            errors=Errors(partial(_errors_by_name, likelihood, end, standing)),
            occupancy=likelihood.occupancy(likelihood.visit(end.point, keep=False)),
        )
