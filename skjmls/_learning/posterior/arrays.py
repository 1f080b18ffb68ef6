"""The posterior of a model's free entries, under the likelihood that the fit maximised."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linear_sum_assignment

from skjmls._core.recursions import hmm
from skjmls._core.table.arrays import ARRAYS, LEARNED, ROWLESS, System
from skjmls._core.table.families import is_discrete
from skjmls._core.table.switching import logarithm
from skjmls._core.table.tabulate import known_residuals
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats, as_ints
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.initial_law.state import with_stationary_law
from skjmls._learning.initial_law.stationary import with_stationary_state
from skjmls._learning.initialize.mode_changes import reorder
from skjmls._learning.options import Options
from skjmls._learning.parameters.points import Parameters
from skjmls._learning.parameters.symmetries import state_symmetries
from skjmls._learning.reporting.user_units import as_model, with_storable_center
from skjmls._learning.setup import Setup
from skjmls._model.varying import Model, base_of

from .posterior import Posterior

# A batch has at most so many modes in all, and so many rows times modes.
_MOST_MODES, _MOST_CELLS = 256, 2**18
# The length of a step along a change of the state's basis, by which its direction is measured.
_TANGENT = 1e-6
# Directions that differ by less than this share are one, since a finite step blurs them.
_DEPENDENT = 1e-4


class ArrayPosterior(Posterior):
    """The fit is ``setup.start``. A state keeps its basis: points cannot move along a new one."""

    def __init__(self, options: Options, setup: Setup) -> None:
        fit, problem = setup.start, replace(setup.problem, workers=Workers())
        self._options = options
        self._setup = with_storable_center(setup, fit)
        self._problem = problem
        self._parameters = Parameters(fit, problem.structure)
        self._axes = self._without_new_bases(fit)
        self.start, self._is_stationary = np.zeros(self._axes.shape[1]), False
        if with_stationary_law(problem, fit):
            with suppress(np.linalg.LinAlgError):
                self._is_stationary = np.allclose(with_stationary_state(fit).init_cov, fit.init_cov)
        structure, is_free = problem.structure, problem.labels is None and not problem.varying
        hides_more = fit.n_states or problem.series.held.size or is_discrete(fit)
        self.is_batched = is_free and not (hides_more or structure.slopes or structure.learns_df)
        can_swap = is_free and fit.n_modes > 1 and structure.is_symmetric(setup.template)
        self._proba = problem.probabilities(fit) if can_swap else None

    def _without_new_bases(self, fit: System) -> Floats:
        problem, start = self._problem, self._parameters.start
        if not (fit.n_states and problem.structure.start_is_free) or problem.varying:
            return np.eye(len(start))
        found = state_symmetries(fit, problem.structure)
        moved = (
            fit._replace(**{k: getattr(fit, k) + _TANGENT * found[k][i] for k in LEARNED})
            for i in range(len(found["A"]))
        )
        tangents = [self._parameters.point(each) - start for each in moved]
        return null_space(tangents, _DEPENDENT) if tangents else np.eye(len(start))

    def _arrays(self, points: Floats) -> tuple[dict[str, Floats], Floats]:
        return self._parameters.arrays(self._parameters.start + points @ self._axes.T)

    def _system(self, arrays: dict[str, Floats], number: int) -> System:
        system = self._parameters.system(arrays, number)
        return with_stationary_state(system) if self._is_stationary else system

    def _one(self, arrays: dict[str, Floats], number: int) -> float:
        try:
            return self._problem.evaluate(self._system(arrays, number)).log_likelihood
        except np.linalg.LinAlgError:
            return -np.inf

    def _together(self, arrays: dict[str, Floats], n_points: int) -> Floats:
        """Tabulate every point's modes as those of one model, and filter the points end to end."""
        origin, series = self._parameters.origin, self._problem.series
        n_rows, n_modes = len(series), origin.n_modes
        tiled = {
            k: arrays[k] if k in arrays else origin.by_mode(k)[None].repeat(n_points, 0)
            for k in ARRAYS
        }
        flat = {k: each.reshape(n_points * n_modes, *each.shape[2:]) for k, each in tiled.items()}
        system = origin._replace(**{k: v if k in ROWLESS else v[None] for k, v in flat.items()})
        residuals = known_residuals(system, series, conditional=True)
        if has_tails(system):
            densities = residuals.log_density(system.df)
        else:
            densities = residuals.log_peak - residuals.distance / 2
        densities = densities.reshape(n_rows, n_points, n_modes).swapaxes(0, 1).reshape(-1, n_modes)
        starts = tiled["startprob"][:, None].repeat(n_modes, axis=1)
        trans = np.concatenate([starts, tiled["transmat"]])
        move = as_ints((np.arange(n_points)[:, None] + n_points * (series.age > 0)).ravel())
        filtering = hmm.Forward(
            hmm.Chain(move, trans, logarithm(trans)), np.ascontiguousarray(densities)
        )
        filtering.advance(0, len(move))
        return filtering.finish(all_logs=False).log_likelihood.reshape(n_points, -1).sum(axis=1)

    def _batch(self, points: Floats) -> Floats:
        (arrays, log_prior), found = self._arrays(points), None
        if self.is_batched:
            with suppress(np.linalg.LinAlgError):  # from one point, which must not end the others
                found = self._together(arrays, len(points))
        if found is None:
            found = np.array([self._one(arrays, number) for number in range(len(points))])
        return np.nan_to_num(found + log_prior, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def log_density(self, points: Floats) -> Floats:
        """Return that of each row."""
        most = min(_MOST_MODES, _MOST_CELLS // len(self._problem.series))
        size = max(most // self._parameters.origin.n_modes, 1)
        return np.concatenate(
            [self._batch(points[i : i + size]) for i in range(0, len(points), size)]
        )

    def draw(self, point: Floats) -> tuple[Model, dict[str, Floats]]:
        """Number the modes so that their rows overlap most with the fit's."""
        system, structure = self._system(self._arrays(point[None])[0], 0), self._problem.structure
        if self._proba is not None:
            overlap = self._proba.T @ self._problem.probabilities(system)
            system = reorder(system, linear_sum_assignment(overlap, maximize=True)[1])
        model = as_model(self._options, self._setup, system)
        names = [name for name in LEARNED if structure.free[name].any()] + [
            "df"
        ] * structure.learns_df
        return model, {name: np.asarray(getattr(base_of(model), name)) for name in names}
