"""Exact smoothing: by Kalman with one mode, by HMM with no state, else by enumeration."""

from collections.abc import Iterator

import numpy as np

from skjmls._core.recursions import hmm
from skjmls._core.recursions.known_path import PathSmoother, filter_path, log_prior
from skjmls._core.smoothers.running_moments import Moments, add_paths, make_tally, moments
from skjmls._core.table.arrays import System
from skjmls._core.table.form import Form, form_of
from skjmls._core.table.rows import Rows, dimensions, take
from skjmls._core.table.series import Series
from skjmls._core.table.shared_terms import rows_and_shared
from skjmls._core.types import Floats, Ints
from skjmls._inference.filtering.filter import scatter_in
from skjmls._inference.moments.estimates import (
    Estimates,
    assemble,
    concatenate,
    only_modes,
    require_finite,
    row_scores,
)
from skjmls._inference.moments.filling import scattered_rows
from skjmls._inference.moments.mixtures import split_beliefs
from skjmls._inference.sampling.path_scales import for_paths
from skjmls._model.varying import Model

# Enumeration smooths (paths x rows) rows, at about a microsecond each for four states.
MAX_WORK = 3e7
_CHUNK_ROWS = 2**15


def _form_on_paths(model: Model, series: Series) -> Form:
    return form_of(model, series if series.misses_a_lag.any() else series.holding_nothing())


def is_closed_form(model: Model, series: Series) -> bool:
    """Say whether exact inference takes a single pass."""
    return _form_on_paths(model, series).is_closed


def enumeration_work(model: Model, series: Series, limit: float) -> float:
    """Return the sum over sequences of paths times rows, or infinity once past the limit."""
    system = model._system(series.u)
    allowed, paths, work = (system.transmat > 0).any(axis=0) * 1.0, (system.startprob > 0) * 1.0, 0
    n_scales = _form_on_paths(model, series).n_scales
    allowed, paths = allowed * n_scales, paths * n_scales
    for length, count in enumerate(np.bincount(series.lengths)[1:].tolist(), start=1):
        work += count * length * paths.sum()
        if max(work, length * paths.sum()) > limit:
            return np.inf
        paths = paths @ allowed
    return float(work)


def require_enumerable(model: Model, series: Series) -> None:
    """Refuse an enumeration that would not finish."""
    form = _form_on_paths(model, series)
    if not form.is_closed and enumeration_work(model, series, MAX_WORK) > MAX_WORK:
        scales = f" at {form.n_scales} noise scales each" if form.n_scales > 1 else ""
        gaps = " With lags, a gap acts as a state." if series.misses_a_lag.any() else ""
        raise ValueError(
            f"method='exact' enumerates every mode path, and {model.n_modes} modes{scales} over "
            f"{series.lengths.max():,} rows is too large: the limit is {MAX_WORK:,.0f} paths times "
            f"rows in all, which is 20 rows of two modes.{gaps} Use method='auto' or shorter "
            "sequences."
        )


def _all_paths(rows: Rows) -> Ints:
    """Return every path that the table allows, ``(paths, T)``."""
    links, modes = [], np.zeros(1, np.int64)
    for move, const in zip(rows.move, rows.const, strict=True):
        parents, modes = np.nonzero(rows.trans[move][modes] * (const != -np.inf))
        links.append((parents, modes))
    paths, index = np.empty((len(modes), len(links)), np.int64), np.arange(len(modes))
    for t, (parents, modes) in reversed(list(enumerate(links))):
        paths[:, t], index = modes[index], parents[index]
    return paths


def _prior_of_going_on(rows: Rows) -> Floats:
    """Return the log prior of all the ways on from each row and mode that the table allows."""
    out = np.zeros(rows.const.shape)
    for t in range(len(out) - 1 if (rows.const == -np.inf).any() else 0, 0, -1):
        allowed = np.where(rows.const[t] == -np.inf, -np.inf, out[t])
        out[t - 1] = np.logaddexp.reduce(rows.log_trans[rows.move[t]] + allowed, axis=1)
    return out


class Enumeration:
    """Every mode path of one sequence, with its posterior weight."""

    def __init__(self, rows: Rows) -> None:
        require_finite(rows.const.max(axis=1))
        self.rows, self.paths = rows, _all_paths(rows)
        evidence, log_weights = np.full(len(rows.age), -np.inf), np.empty(len(self.paths))
        going_on = _prior_of_going_on(rows)
        for part, tiled, path in self._chunks():
            shape = -1, len(evidence)
            prior = log_prior(tiled, path).reshape(shape).sum(axis=1, keepdims=True)
            terms = filter_path(tiled, path, keep=False).log_likelihood.reshape(shape)
            joint = (
                prior + terms.cumsum(axis=1) - going_on[np.arange(shape[1]), path.reshape(shape)]
            )
            top = joint.max(axis=0)
            evidence = np.logaddexp(evidence, top + np.log(np.exp(joint - top).sum(axis=0)))
            log_weights[part] = joint[:, -1]
        require_finite(evidence)
        self.log_likelihood = np.diff(evidence, prepend=0.0)
        self.weights = np.exp(log_weights - log_weights.max())
        self.weights /= self.weights.sum()

    def _chunks(self) -> Iterator[tuple[slice, Rows, Ints]]:
        """Lay several paths end to end, each over its own copy of the rows."""
        n_paths, n_rows = self.paths.shape
        step = max(1, _CHUNK_ROWS // n_rows)
        for first in range(0, n_paths, step):
            path = self.paths[first : first + step].ravel()
            yield slice(first, first + step), take(self.rows, np.arange(len(path)) % n_rows), path

    def moments(self, scattered: Ints) -> Moments:
        """Return the exact posterior's, with the second moments by mode in some rows."""
        heaviest_first = np.argsort(-self.weights, kind="stable")  # it centres the tally
        self.paths, self.weights = self.paths[heaviest_first], self.weights[heaviest_first]
        tally = make_tally(*dimensions(self.rows), scattered=scattered)
        for part, tiled, path in self._chunks():
            add_paths(tally, path, self.weights[part], PathSmoother(tiled).smooth(path).beliefs)
        return moments(tally)


def _enumerations(rows: Rows, series: Series) -> Iterator[Enumeration]:
    for start, length in zip(series.starts, series.lengths, strict=True):
        yield Enumeration(take(rows, slice(start, start + length)))


def along_path(system: System, series: Series, path: Ints, beliefs: Floats) -> Estimates:
    """Return the estimates for a known path through the table, and the beliefs along it."""
    proba, (mean, cov) = np.eye(form_of(system, series).n_modes)[path], split_beliefs(beliefs)
    rows = scattered_rows(system, series)
    scatter = scatter_in(beliefs[rows, None], proba[rows], mean[rows])
    return assemble(
        system, series, Moments(proba, mean, cov, proba[..., None] * mean[:, None], scatter)
    )


def exact_smoother(model: Model, series: Series, states: bool) -> tuple[Estimates, Floats]:
    """Return the exact posterior moments and each row's log-likelihood, from one whole table."""
    system = model._system(series.u)
    series = for_paths(system, series)
    rows, shared = rows_and_shared(system, series)
    n_rows, n_modes, n_states = dimensions(rows)
    if n_states == 0:
        (proba, _), scores = hmm.posterior(hmm.chain_of(rows), rows.const)
        shapes = (n_rows, 0), (n_rows, 0, 0), (*proba.shape, 0), (0, n_modes, 0, 0)
        found = Moments(proba, *map(np.empty, shapes))
        estimates = assemble(system, series, found) if states else only_modes(proba)
    elif n_modes == 1:
        path = np.zeros(n_rows, np.int64)
        along, scores = PathSmoother(rows).smooth(path)
        estimates = along_path(system, series, path, along)
    else:
        scattered = np.split(
            wanted := scattered_rows(system, series), wanted.searchsorted(series.starts[1:])
        )
        each = zip(_enumerations(rows, series), scattered, series.starts, strict=True)
        parts = [(paths.moments(own - start), paths.log_likelihood) for paths, own, start in each]
        scores = np.concatenate([scores for _, scores in parts])
        estimates = assemble(system, series, concatenate(found for found, _ in parts))
    return estimates, row_scores(scores + shared, series)


def exact_scores(model: Model, series: Series) -> Floats:
    """Return each row's log-likelihood by enumeration."""
    system = model._system(series.u)
    rows, shared = rows_and_shared(system, for_paths(system, series))
    each = _enumerations(rows, series)
    return row_scores(np.concatenate([paths.log_likelihood for paths in each]) + shared, series)


def exact_draws(
    model: Model, series: Series, n_draws: int, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Return independent posterior draws of the modes and the states."""
    system = model._system(series.u)
    series = for_paths(system, series)
    rows, n_rows = rows_and_shared(system, series)[0], len(series)
    form = form_of(model, series)
    if form.is_closed:
        chain = hmm.chain_of(rows)
        filtered = hmm.forward(chain, rows.const)
        modes = np.array([hmm.sample(chain, filtered, rng.random(n_rows)) for _ in range(n_draws)])
    else:
        each = (rng.choice(e.paths, n_draws, p=e.weights) for e in _enumerations(rows, series))
        modes = np.hstack(list(each))
    smoother, states = PathSmoother(rows), rng.standard_normal((n_draws, n_rows, form.n_states))
    for path, normals in zip(modes, states, strict=True):
        normals[:] = smoother.draw(path, normals)
    return form.own_modes(modes), form.own_states(states)
