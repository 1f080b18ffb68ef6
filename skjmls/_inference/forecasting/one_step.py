"""Each row's law given the earlier rows, read from the beliefs that a filter leaves.

After row ``t - 1`` the filter has a probability and a Gaussian state for each of the table's modes
``j``. Row ``t`` is then a mixture with one part for each ``j`` and each of the model's modes ``k``.
The row's own noise scale is integrated out, whatever variants the table has for it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.filters.filter_output import make_report
from skjmls._core.filters.runner import in_turn, runners_for
from skjmls._core.table.arrays import System
from skjmls._core.table.families import is_discrete
from skjmls._core.table.lags import Unlagged
from skjmls._core.table.piecewise import Tables
from skjmls._core.table.rows import Rows, dimensions, take
from skjmls._core.table.series import Series
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats, Ints, as_ints
from skjmls._inference.discrete.laws import randomized_scores
from skjmls._inference.discrete.split import Columns, levels
from skjmls._inference.filtering.filter import Filter
from skjmls._inference.moments.estimates import concatenate, require_finite
from skjmls._inference.moments.mixtures import merged, split_beliefs
from skjmls._inference.parallel.workers import Workers, blocks, generator

from .forecast import obs_moments
from .intervals import Marginals
from .normal_scores import normal_scores

# Rows are taken a stretch at a time, so that their parts hold about this many numbers.
_STRETCH_SIZE = 2**20
# Sets the random numbers of the discrete outputs' scores apart from those of particles and paths.
_STREAM = 2
# The parts of each row's law that are kept for its intervals.
_KEPT_PARTS = 27


class Predicted(NamedTuple):
    """Each row given the earlier ones."""

    obs_mean: Floats  # (T, m)
    obs_cov: Floats  # (T, m, m)
    normal_scores: Floats  # (T, m)
    laws: list[tuple[Ints, Marginals]]  # of some rows at a time


class Before(NamedTuple):
    """The filter's belief before each row of a stretch, by the table's modes."""

    rows: Ints
    log_proba: Floats
    mean: Floats
    cov: Floats


class _Parts(NamedTuple):
    """A row's moments, with the leading axes (row, previous mode, mode); any may have length 1."""

    mean: Floats
    spread: Floats  # the covariance without the sensor noise
    noise: Floats


def _beliefs_before(method: Filter, tables: Tables, block: int) -> Iterator[tuple[int, Before]]:
    """Yield a part's number with some of its rows; each part's come in order."""
    runners, waiting = runners_for(tables, method.choice(block)), [[] for _ in tables.parts]  # type: ignore[var-annotated]
    reports = [make_report(*dimensions(part.rows), states=False) for part in tables.parts]
    for number, first, last in in_turn(tables, runners, reports):
        n_rows, n_modes, n = dimensions(tables.parts[number].rows)
        system = tables.parts[number].system
        length = max(_STRETCH_SIZE // (n_modes * system.n_modes * (n + method.model.n_obs) ** 2), 1)
        runner, report = runners[number], reports[number]
        if not len(report.keep):
            kept, keep = beliefs(min(length, n_rows), n_modes, n=n), np.arange(n_rows) % length
            report = reports[number] = report._replace(keep=as_ints(keep), kept=kept)
        for start in range(first, last, length):
            rows, bank = np.arange(start, min(start + length, last)), runner.bank
            log_proba, kept = bank.log_proba[None].copy(), bank.belief[None].copy()
            runner.run(report, start, start + len(rows))
            require_finite(report.log_likelihood[rows])
            log_proba = np.concatenate([log_proba, report.log_proba[rows[:-1]]])
            kept = np.concatenate([kept, report.kept[rows[:-1] % length]])
            kept[log_proba == -np.inf] = 0.0
            waiting[number].append(Before(rows, log_proba, *split_beliefs(kept)))
            if rows[-1] + 1 == n_rows or rows[-1] + 1 - waiting[number][0].rows[0] >= length:
                yield number, concatenate(waiting[number])
                waiting[number].clear()


def _parts(plain: Unlagged, before: Before, is_first: Floats) -> _Parts:
    system, rows = plain.system, before.rows

    def by_pair(array: Floats) -> Floats:
        """Only a pairwise model's arrays depend on the previous mode."""
        array = array[plain.version[rows]] if len(array) > 1 else array
        n_previous = array.shape[1] // system.n_modes
        return array.reshape(len(array), n_previous, system.n_modes, *array.shape[2:])

    level = psd.apply(by_pair(system.D), plain.u[rows, None, None]) + by_pair(system.obs_offset)
    C, R = by_pair(system.C), by_pair(system.R)
    if not system.n_states:
        return _Parts(level, np.zeros_like(R), R)
    first = is_first[:, None, None, None]
    drift = psd.apply(by_pair(system.B), plain.u_state[rows, None, None])
    drift = np.where(first, by_pair(system.init_mean[None]), drift + by_pair(system.state_offset))
    fresh = np.where(first[..., None], by_pair(system.init_cov), by_pair(system.Q))
    H = np.where(first[..., None], 0.0, C @ by_pair(system.A))
    mean = psd.apply(H, before.mean[:, :, None]) + psd.apply(C, drift) + level
    spread = H @ before.cov[:, :, None] @ psd.transpose(H) + C @ fresh @ psd.transpose(C)
    return _Parts(mean, psd.symmetric(spread), R)


class Mixture(NamedTuple):
    """Each row's law, with the leading axes (row, part)."""

    log_weights: Floats
    mean: Floats
    spread: Floats  # the covariance without the sensor noise
    noise: Floats
    family: Ints = np.empty(0, np.int64)  # a discrete output has the moments of its signal

    def moments(self, df: float | None) -> tuple[Floats, Floats]:
        """Return each row's mean and covariance."""
        cov = self.spread + self.noise
        return obs_moments(np.exp(self.log_weights), self.mean, cov, self.noise, df, self.family)


def mixture(plain: Unlagged, rows: Rows, before: Before) -> Mixture:
    """Return the law of some rows of a table."""
    log_trans = rows.log_trans[:, :, :: rows.trans.shape[1] // plain.system.n_modes]
    log_weights = before.log_proba[..., None] + log_trans[rows.move[before.rows]]
    parts = _parts(plain, before, rows.age[before.rows] == 0)
    if parts.mean.shape[1] == 1:  # nothing depends on the previous mode
        log_weights = np.logaddexp.reduce(log_weights, axis=1, keepdims=True)

    def flat(array: Floats) -> Floats:
        whole = np.broadcast_to(array, (*log_weights.shape, *array.shape[3:]))
        return whole.reshape(len(before.rows), -1, *array.shape[3:])

    require_finite(parts.spread)
    return Mixture(flat(log_weights), flat(parts.mean), flat(parts.spread), flat(parts.noise))


def _with_signals(plain: Unlagged, rows: Ints, system: System, u: Floats) -> Unlagged:
    """Return some rows of a stand-in, with the discrete outputs' signals in place of its readings.

    ``system`` and ``u`` are the model's, for just those rows.
    """
    columns, stand_in = Columns.of(system), plain.system.take(plain.version[rows])
    gaussian, m = columns.gaussian, len(columns.gaussian)
    level, arrays = levels(system, u), {}
    for name in ("C", "D", "obs_offset"):
        own = getattr(stand_in, name)[:, :, :m]
        n_rows = max(len(own), {"C": len(system.C), "obs_offset": len(level)}.get(name, 1))
        arrays[name] = np.zeros((n_rows, system.n_modes, system.n_obs, *own.shape[3:]))
        arrays[name][:, :, gaussian] = own
    arrays["C"][:, :, columns.discrete, : system.n_states] = system.C[:, :, columns.discrete]
    arrays["obs_offset"][:, :, columns.discrete] = level
    arrays["R"] = np.zeros((*stand_in.R.shape[:2], system.n_obs, system.n_obs))
    arrays["R"][..., gaussian[:, None], gaussian] = stand_in.R[..., :m, :m]
    return plain._replace(
        system=stand_in._replace(**arrays),
        version=np.arange(len(rows)),
        u=plain.u[rows],
        u_state=plain.u_state[rows],
    )


def with_discrete_outputs(
    system: System, u: Floats, plain: Unlagged, table: Rows, before: Before
) -> Mixture:
    """Return the law of every output in some rows of a stand-in's table; see ``_with_signals``."""
    n_rows, n_modes = len(before.rows), system.n_modes
    signals, own = (
        _with_signals(plain, before.rows, system, u),
        before._replace(rows=np.arange(n_rows)),
    )
    law = mixture(signals, take(table, before.rows), own)._replace(family=system.family)
    if has_tails(system) or not system.n_states:
        return law
    # Each mode's parts are merged, which spares most of the work.
    log_weights, mean, spread = (
        each.reshape(n_rows, -1, n_modes, *each.shape[2:]).swapaxes(1, 2) for each in law[:3]
    )
    return Mixture(*merged(log_weights, mean, spread), law.noise[:, :n_modes], law.family)


def _predict(law: Mixture, y: Floats, df: float | None, uniforms: Floats) -> tuple[Floats, ...]:
    spread, noise = law.spread.diagonal(0, 2, 3), law.noise.diagonal(0, 2, 3)
    gaussian = np.where(law.family, np.nan, y) if len(law.family) else y
    scores = normal_scores(law.log_weights, gaussian[:, None] - law.mean, spread, noise, df)
    if len(law.family):
        others = randomized_scores(
            law.family, y, uniforms, np.exp(law.log_weights), law.mean, spread
        )
        scores = np.where(law.family, others, scores)
    return *law.moments(df), scores


def laws(method: Filter, series: Series, block: int) -> Iterator[tuple[Ints, Mixture]]:
    """Yield some rows of a block of sequences at a time, with their law."""
    tables = method.tabulate(series)
    system = method.system(series) if is_discrete(method.model) else None
    sources = [np.arange(len(series))[part.source] for part in tables.cut.parts]
    for number, before in _beliefs_before(method, tables, block):
        part, rows = tables.parts[number], sources[number][before.rows]
        if system is None:
            yield rows, mixture(part.plain, part.rows, before)
        else:
            whole = system.take(rows), series.u[rows]
            yield rows, with_discrete_outputs(*whole, part.plain, part.rows, before)


def _predict_block(method: Filter, series: Series, block: int, seed: int, first: int) -> Predicted:
    n_rows, m = series.y.shape
    out = Predicted(np.empty((n_rows, m)), np.empty((n_rows, m, m)), np.empty((n_rows, m)), [])
    uniforms = generator(seed, block, _STREAM).random((n_rows, m * is_discrete(method.model)))
    for rows, law in laws(method, series, block):
        found = _predict(law, series.y[rows], method.model.df, uniforms[rows])
        out.obs_mean[rows], out.obs_cov[rows], out.normal_scores[rows] = found
        spread, noise = law.spread.diagonal(0, 2, 3), law.noise.diagonal(0, 2, 3)
        marginals = Marginals(np.exp(law.log_weights), law.mean, spread + noise, noise)
        out.laws.append((first + rows, marginals.fewer(max(_KEPT_PARTS, 2 * method.model.n_modes))))
    return out


def one_step(method: Filter, series: Series, workers: Workers, seed: int = 0) -> Predicted:
    """Predict every row from the earlier rows of its sequence."""
    tasks = [
        (method, series.take(rows), i, seed, rows.start) for i, rows in enumerate(blocks(series))
    ]
    *arrays, kept = zip(*workers.map(_predict_block, tasks, steps=1), strict=True)
    mean, cov, scores = (each[0] if len(each) == 1 else np.concatenate(each) for each in arrays)
    return Predicted(mean, cov, scores, [each for own in kept for each in own])
