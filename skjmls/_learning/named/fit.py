"""A whole fit of named parameters: check the family, optimise from each start, and report."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from skjmls._core.smoothers.going_back import kims_probabilities
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.parallel.blas import single_threaded_blas
from skjmls._inference.parallel.workers import Workers, generator
from skjmls._learning.objectives.adjoint.groups import Grouped
from skjmls._learning.objectives.adjoint.outer_product import ROUNDING, outer_product
from skjmls._learning.optimize.quasi_newton import Maximum, maximize
from skjmls._learning.optimize.race import Race
from skjmls._learning.parameters import degrees_of_freedom
from skjmls._learning.reporting.standard_errors import (
    Errors,
    errors_from,
    gathered,
    of_the_chain,
    roots_of,
)
from skjmls._model.caller import warn
from skjmls._model.nonlinear import NonlinearJMLS
from skjmls._model.parametric import ParametricJMLS, Refused, Values, as_keywords, describe
from skjmls._model.varying import Model, VaryingJMLS, linear_part

from .coordinates import NamedCoordinates
from .density import NamedDensity, rescaled
from .identification import Identification, identification
from .likelihood import NamedLikelihood

# The open range of a ``df`` that the identifier learns.
_DF_BOUNDS = np.array(1.0), np.array(1 + degrees_of_freedom.MOST)
# A nonlinear model's rounds end when one gains less than this many nats, which is a move of about a
# third of a standard error.
_SETTLED, _MOST_ROUNDS = 0.05, 12
# The moves, in sizes of an entry, that show whether it acts. Long ones get past a ``max`` or a
# rounding in ``build``, and short ones stay feasible.
_PROBES = 1e-3, 0.3, 3.0
# Each draw of a start is this much nearer than the last, so the last is all but the user's own.
_NEARER, _DRAWS = 0.7, 50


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
    coordinates: NamedCoordinates
    identification: Identification
    errors: Errors
    occupancy: Floats  # expected rows in each mode


def set_up(request: Request, series: Series, labels: Ints | None) -> tuple[NamedLikelihood, Floats]:
    """Return the likelihood and the starting point."""
    family, df = request.family, request.df
    bounds, start = dict(family.bounds), dict(family.start)
    if request.learns_df:
        bounds["df"] = _DF_BOUNDS
        start["df"] = min(df or family.df or degrees_of_freedom.START, degrees_of_freedom.MOST)
    coordinates = NamedCoordinates(bounds)
    keys = series.u if isinstance(family.start_model, VaryingJMLS) else None
    if isinstance(family.start_model, NonlinearJMLS):  # every row has matrices of its own
        keys = np.arange(len(series), dtype=np.float64)[:, None]
    data = Grouped.of(series, keys)
    likelihood = NamedLikelihood(family, coordinates, data, labels, df, request.learns_df)
    point = coordinates.point(start)
    return likelihood.linearized_at(point), point


def _require_a_likelihood(likelihood: NamedLikelihood, point: Floats) -> None:
    start, u = linear_part(likelihood.family.start_model), likelihood.data.series.u
    start._system(u)  # to name a faulty row
    try:
        likelihood.run(point)
    except Refused as refusal:
        raise ValueError(f"At the start, {describe(likelihood.family.start)}, {refusal}") from None


def _changes(likelihood: NamedLikelihood, point: Floats, entries: Ints) -> Iterator[bool]:
    """Say whether moves of these entries change the model, from the point and from near it."""
    rng, sizes = generator(0), likelihood.sizes(point)
    chosen = np.isin(np.arange(len(point)), entries)
    for length, side in product(_PROBES, (1, -1)):
        move = side * length * rng.uniform(0.5, 1, len(point))
        for origin, own in ((point, sizes), (point + move * sizes, np.maximum(sizes, 1))):
            with suppress(Refused):
                old = likelihood.system(origin)
                new = likelihood.system(origin + chosen * move * own)
                yield not all(map(np.array_equal, old, new))


def _require_effects(likelihood: NamedLikelihood, point: Floats) -> None:
    entries = likelihood.coordinates.entries
    names = likelihood.family.start
    if ignored := [k for k in names if not any(_changes(likelihood, point, entries[k]))]:
        raise ValueError(
            f"build ignores {', '.join(ignored)}: no other value that was tried gave another "
            "model. Use the parameter in build, or remove it from start."
        )


def _scattered(
    likelihood: NamedLikelihood, point: Floats, spread: Floats, rng: np.random.Generator
) -> Floats:
    """Draw a start around the user's, and nearer to it until it is feasible."""
    tries = (point + _NEARER**i * spread * rng.normal(size=len(point)) for i in range(_DRAWS))
    return next((each for each in tries if np.isfinite(likelihood.value(each))), point)


def _spread(likelihood: NamedLikelihood, point: Floats) -> Floats:
    """Scatter a logarithm by 1, and any other entry by half of what one row can tell of it."""
    information = np.diag(outer_product(likelihood, likelihood.run(point)).information)
    spread = 0.5 * np.sqrt(len(likelihood.data.series) / information)
    is_known = np.isfinite(spread) & ~likelihood.is_logarithm
    return np.where(is_known, spread, likelihood.sizes(point))


class _Finish(NamedTuple):
    """An optimum, with its log-likelihood under the diffuse prior that every start shares."""

    maximum: Maximum
    log_likelihood: float


def _attempt(
    likelihood: NamedLikelihood,
    point: Floats,
    spread: Floats | None,
    request: Request,
    number: int,
    rng: np.random.Generator,
) -> _Finish:
    start = point if spread is None else _scattered(likelihood, point, spread, rng)
    density = NamedDensity(likelihood, rescaled(likelihood, start))
    found = maximize(density, request.max_iter, request.tol)
    if likelihood.about:
        found = _relinearized(found, request)
        likelihood = likelihood.linearized_at(found.end.kept.point)
    # That prior may be too narrow to give this end a likelihood at all.
    return _Finish(found, max(likelihood.value(found.end.kept.point), np.finfo(float).min))


def _relinearized(found: Maximum, request: Request) -> Maximum:
    """Linearise a nonlinear model at the optimum and optimise again, until that gains little."""
    for _ in range(_MOST_ROUNDS):
        assert isinstance(found.density, NamedDensity)
        point, n_steps = found.end.kept.point, request.max_iter - len(found.history)
        if n_steps <= 0:
            break
        density = NamedDensity(found.density.likelihood.linearized_at(point), point)
        again = maximize(density, n_steps, request.tol)
        found = again._replace(history=found.history + again.history)
        if again.log_likelihood - density.centre.log_likelihood < _SETTLED:
            return found
    return found._replace(converged=False)


def _errors_by_name(density: NamedDensity, found: Identification) -> Values:
    likelihood, coordinates = density.likelihood, density.likelihood.coordinates
    roots = coordinates.by_name(np.full(coordinates.size, np.nan))
    roots = {name: each[None] for name, each in roots.items()}
    if np.isclose(likelihood.value(density.origin), density.centre.value, ROUNDING, ROUNDING):
        free = NamedDensity(likelihood, density.origin, density.measured, found.held)
        series, proba = likelihood.data.series, kims_probabilities(free.centre.kept.tables)

        def values(at: Floats) -> Values:
            system = free.system(at).take(likelihood.data.group)
            return coordinates.values(free.unwhitened(at)) | of_the_chain(system, series, proba)

        with suppress(Refused, np.linalg.LinAlgError):
            roots = roots_of(free, values)
    else:
        warn(
            "build no longer gives the model that was fitted, so there are no standard errors. It "
            "may read a variable that has changed since; call summary() before changing it."
        )
    known = coordinates.by_name(~(found.held | found.unidentified))
    roots |= {name: np.where(each, roots[name], np.nan) for name, each in known.items()}
    return gathered(as_keywords({name: errors_from(roots[name]) for name in known}), roots)


def fit_named(request: Request, series: Series, labels: Ints | None, workers: Workers) -> NamedFit:
    """Learn the parameters."""
    with single_threaded_blas(), np.errstate(all="ignore"):
        likelihood, point = set_up(request, series, labels)
        _require_a_likelihood(likelihood, point)
        _require_effects(likelihood, point)
        likelihood = replace(likelihood.held_at(point), workers=workers.serial())
        race = Race[_Finish](workers, request.seed)
        race.run("given", partial(_attempt, likelihood, point, None, request), 1)
        if request.n_init > 1:
            scattered = partial(_attempt, likelihood, point, _spread(likelihood, point), request)
            race.run("scattered", scattered, request.n_init - 1)
        if race.best is None:
            raise ValueError("The likelihood has no finite derivative at the start. Try another.")
        density, end, history, converged = race.best.maximum
        assert isinstance(density, NamedDensity)
        likelihood, point = replace(density.likelihood, workers=Workers()), end.kept.point
        density = NamedDensity(likelihood, point, density.measured if converged else None)
        found = identification(likelihood, point, density.measured)
        return NamedFit(
            model=likelihood.model(point),
            values=likelihood.coordinates.values(point),
            history=np.array(history) / len(series),
            converged=converged and not found.may_rise,
            coordinates=likelihood.coordinates,
            identification=found,
            errors=Errors(partial(_errors_by_name, density, found)),
            occupancy=kims_probabilities(end.kept.tables).sum(axis=0),
        )
