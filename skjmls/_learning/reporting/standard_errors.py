"""How well the data determine the parameters that they can."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import DRIVER_VALUES, LEARNED, REGRESSIONS, SWITCHING, System
from skjmls._core.table.series import Series
from skjmls._core.table.switching import log_odds_of, slopes_of, transition_matrices
from skjmls._core.types import Floats
from skjmls._inference.filtering.durations import driver_means, stay_probabilities
from skjmls._inference.parallel.blas import single_threaded_blas
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.em.problem import Problem
from skjmls._learning.objectives.array_density import density_around
from skjmls._learning.objectives.log_density import LogDensity
from skjmls._learning.parameters import degrees_of_freedom
from skjmls._learning.parameters.redundant_inputs import widen
from skjmls._learning.parameters.symmetries import unseen_changes
from skjmls._learning.setup import Setup

# Standard errors cost one pass for each parameter, so larger models go without.
MAX_PARAMETERS = 150
# The step of a difference, in standard errors. Curvature below the second number is lost in them.
_STEP, _FLAT = 1e-3, 1e-5
# Up to this share of a variance may come from flat directions, and moves its error by 5% at most.
_DOUBTFUL = 0.1
# An entry that moves by less than this under a unit change that no data could show is unmoved.
_UNMOVED = 1e-6
# With drivers, the errors also hold those of the transitions at the drivers' means, by this name.
AT_MEANS = "transmat_at_means"
# By this name they hold *roots*: for each value, its changes along independent standard errors.
# Besides the parameters those have each mode's probability of staying, and with drivers the log
# odds of each move at zero, and their slopes. No keyword of a ``build`` can have such a name.
ROOTS, STAYS, LOG_ODDS, SLOPES = "all roots", "of the stays", "of the log odds", "of the slopes"
Values = dict[str, Any]


class Errors:
    """Standard errors by name, with NaN where there is none, which are found when first asked for.

    They can cost more than the fit, and a grid search never reads them. Until then this holds the
    training rows. It pickles as the plain result, so that a saved estimator does not.
    """

    def __init__(self, find: Callable[[], Values]) -> None:
        self._found: Callable[[], Values] | Values = find

    def __call__(self) -> Values:
        """Return them."""
        if callable(found := self._found):
            with single_threaded_blas(), np.errstate(all="ignore"):
                found = self._found = found()
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self(),)


class Precision(NamedTuple):
    """What the data determine of each learned array, and of ``df``."""

    n_parameters: int
    free: dict[str, Any]
    identified: dict[str, Any]
    errors: Errors


def roots_of(
    density: LogDensity, values: Callable[[Floats], Values], n_identified: int | None = None
) -> Values:
    """Invert the curvature at the centre, and carry it to some ``values`` by the delta method.

    Only the ``n_identified`` most curved directions count. A value that owes much of its
    variance to flat ones gets NaN.
    """
    moves, gradient = _STEP * np.eye(density.size), density.gradient(density.centre)
    information = np.empty_like(moves)
    for row, move in zip(information, moves, strict=True):
        if (beside := density.at(move)) is None:
            raise np.linalg.LinAlgError("The optimum borders on an infeasible region.")
        row[:] = (gradient - density.gradient(beside)) / _STEP
    curvatures, vectors = np.linalg.eigh(psd.symmetric(information))
    kept = np.argsort(-abs(curvatures))[:n_identified]
    axes = vectors.T[kept] / np.sqrt(np.maximum(abs(curvatures[kept]), 1e-14))[:, None]
    sides, roots = [(values(move), values(-move)) for move in moves], {}
    for name, value in values(density.centre.point).items():
        changes = [
            np.where(up[name] == down[name], 0.0, up[name] - down[name]) for up, down in sides
        ]
        root = np.tensordot(axes, np.reshape(changes, (len(moves), *np.shape(value))), 1) / (
            2 * _STEP
        )
        doubtful = (root[curvatures[kept] < _FLAT] ** 2).sum(axis=0)
        roots[name] = np.where(doubtful <= _DOUBTFUL * (root**2).sum(axis=0), root, np.nan)
    return roots


def errors_from(root: Floats) -> Floats:
    """Return the standard errors; a value that nothing moves has none."""
    variances = (root**2).sum(axis=0)
    return np.sqrt(np.where(variances > 0, variances, np.nan))


def of_the_chain(system: System, series: Series, proba: Floats) -> Values:
    """Return the further values that get roots, given the fit's probabilities of the modes."""
    found = {STAYS: stay_probabilities(system, series, lambda: proba)}
    if system.is_driven and len(system.transmat) == 1:
        found[AT_MEANS] = transition_matrices(system, driver_means(series)[None])[0]
        found |= {LOG_ODDS: log_odds_of(system)[0], SLOPES: slopes_of(system)}
    return found


def gathered(errors: Values, roots: Values) -> Values:
    """Add to the parameters' errors what else a summary needs."""
    return (
        errors
        | {ROOTS: roots}
        | ({AT_MEANS: errors_from(roots[AT_MEANS])} if AT_MEANS in roots else {})
    )


def _roots(problem: Problem, system: System, setup: Setup, n_identified: int) -> Values:
    """Return those of the learned arrays, of ``df`` and of the chain, in the data's units."""
    if problem.structure.learns_df and degrees_of_freedom.is_at_a_limit(system.df):
        # It is not at a maximum there, and would pass that on to the noise.
        problem = replace(problem, structure=replace(problem.structure, learns_df=False))
        n_identified -= 1
    density = density_around(problem, system)
    proba = problem.probabilities(system)
    back = setup.units.inverse()
    rows = back._replace(drivers=None).series(problem.series)
    origins = {}
    if drivers := setup.units.drivers:
        values = *np.split(drivers.center, [system.n_inputs]), drivers.unseen[system.n_inputs :]
        origins = dict(zip(DRIVER_VALUES, values, strict=True))
    given = {k: v for k, v in problem.varying.items() if k == "transmat"}

    def in_users_units(point: Floats) -> Values:
        raw = back.system(density.system(point))
        arrays = widen({name: raw.by_mode(name) for name in LEARNED}, setup.acting)
        centred = raw._replace(**given, **origins)
        chain = of_the_chain(centred, rows, proba)
        if SLOPES in chain:
            chain[SLOPES] = np.concatenate([arrays[name] for name in SWITCHING], axis=2)
        return arrays | chain | {"df": raw.df if problem.structure.learns_df else 0.0}

    return roots_of(density, in_users_units, n_identified)


def _identified(unseen: dict[str, Floats], problem: Problem, setup: Setup) -> dict[str, Any]:
    """Say which entries no unseen change moves, among all the inputs' columns."""
    moved = {name: abs(each).max(axis=0, initial=0.0) > _UNMOVED for name, each in unseen.items()}
    for each, centre in zip(REGRESSIONS, setup.units.u_mean, strict=True):
        moved[each.offset] |= (moved[each.slope] & (centre != 0)).any(axis=-1)
    free = problem.structure.free
    identified = widen({name: free[name] & ~moved[name] for name in LEARNED}, setup.acting)
    for slope, found in setup.redundant.items():
        identified[slope][..., [j for each in found if each.exact for j in each.on]] = False
    return identified


def assess(problem: Problem, system: System, setup: Setup) -> Precision:
    """Count the identifiable parameters, and prepare the standard errors in the data's units."""
    structure, acting = problem.structure, setup.acting
    unseen = unseen_changes(system, structure, problem.series, problem.varying)
    n_unseen, identified = len(unseen["transmat"]), _identified(unseen, problem, setup)
    free = widen({name: structure.free[name] for name in LEARNED}, acting)
    if structure.learns_df:
        free["df"] = np.array(True)
        identified["df"] = np.array(not degrees_of_freedom.is_at_a_limit(system.df))
    n_identified = structure.n_free - n_unseen
    alone = replace(problem, workers=Workers()) if 0 < structure.n_free <= MAX_PARAMETERS else None

    def find() -> Values:
        roots = {name: np.full((1, *each.shape), np.nan) for name, each in free.items()}
        with suppress(np.linalg.LinAlgError):
            roots = roots if alone is None else _roots(alone, system, setup, n_identified)
        roots |= {name: np.where(identified[name], roots[name], np.nan) for name in free}
        return gathered({name: errors_from(roots[name]) for name in free}, roots)

    return Precision(n_identified, free, identified, Errors(find))
