"""Run independent chains until their mode probabilities are accurate enough."""

from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import islice, product, zip_longest
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skjmls._core.smoothers.running_moments import make_tally, moments
from skjmls._core.table.form import form_of
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints, as_ints
from skjmls._inference.moments.estimates import (
    Estimates,
    assemble,
    blend,
    concatenate,
    needs_states_by_mode,
    only_modes,
    require_finite,
)
from skjmls._inference.moments.filling import scattered_rows
from skjmls._inference.parallel.workers import Workers, blocks, generator
from skjmls._model.varying import Model

from .block import Block
from .diagnostics import (
    MAX_R_HAT,
    N_BATCHES,
    Diagnostics,
    batch_sizes,
    diagnose,
    extend_batches,
    in_doubt,
)
from .focus import Focus, first_focus, refocus
from .focused_sampler import FocusedSampler
from .path_scales import for_paths
from .samplers import SAMPLERS, STRETCH, Sampler, default_particles

# Without n_iter, a chain first visits about this many rows, then doubles its length while
# some probability has a standard error above the target.
_FIRST_ROWS, _TARGET_ERROR = 100_000, 0.04
# Without n_particles either, chains that are stuck start again with this many times the
# particles, up to a limit on particles, and on particles times rows.
_GROWTH, _MOST_PARTICLES, _MOST_HELD = 8, 500, 4e6
# "auto" focuses its effort on a series of at least this many rows, times any components.
_FOCUS_FROM = 1000
# Focused chains take these iterations to burn in and try the pilot's effort, and then keep these.
# Each further round adds a quarter as many again, up to the limit.
_SURVEY, _FOCUSED, _MOST_FOCUSED = 4, 32, 512


@dataclass(frozen=True)
class Settings:
    """The parameters of ``JMLSSmoother`` that a sampler reads."""

    method: str
    n_iter: int | None
    burn_in: int | None
    n_chains: int
    n_particles: int | None
    tol: float | None
    rao_blackwell: bool
    seed: int
    first_rows: int = _FIRST_ROWS

    def focuses(self, n_rows: int, n_draws: int) -> bool:
        """Say whether the effort is ours to share out among the rows."""
        free = self.n_iter is None and self.burn_in is None and self.n_particles is None
        wanted = self.method == "auto" and self.rao_blackwell and not n_draws
        return free and wanted and n_rows >= _FOCUS_FROM

    def plan(self, n_rows: int, n_draws: int = 0) -> tuple[int, int, int]:
        """Return the burn-in, the first round's iterations and the most to run."""
        usual = int(np.clip(self.first_rows // n_rows, 64, 1000))
        first, most = (self.n_iter,) * 2 if self.n_iter else (usual, max(8 * usual, 1024))
        burn_in = max(10, min(first, 1000) // 10) if self.burn_in is None else self.burn_in
        if n_draws:
            first = most = max(first, -(-n_draws // self.n_chains))
        elif self.tol is not None:
            first = min(most, 32)
        return burn_in, first, most


class Position(NamedTuple):
    """Where a chain stands between rounds."""

    path: NDArray[np.integer] | None  # in the smallest type that holds it
    rng: np.random.Generator
    state_rng: np.random.Generator  # apart, so that asking for states does not change the modes


class Round(NamedTuple):
    """What one chain did on one block in one round."""

    position: Position
    estimates: Estimates
    drawn: Floats  # (T, 1) how often each row added to them
    batches: Floats  # (batches, T, K) sums of probabilities
    trace: Floats
    modes: Ints  # (draws, T)
    states: Floats  # (draws, T, n)


class Run(NamedTuple):
    """The pooled result of all chains; draws are listed chain by chain."""

    estimates: Estimates
    diagnostics: Diagnostics
    modes: list[Ints]
    states: list[Floats]


def _run_round(
    block: Block,
    settings: Settings,
    focus: Focus | None,
    n_done: int,
    position: Position,
    burn_in: int,
    sizes: Ints,
    states: bool,
    n_draws: int,
    workers: Workers,
) -> Round:
    model, series, (system, rows, shared) = block.model, block.series, block.table()
    form = form_of(model, series)
    shape, parts = (len(series), model.n_modes), (system, series, settings.n_particles or 0, rows)
    sampler: Sampler = (
        FocusedSampler(*parts, focus, n_done) if focus else SAMPLERS[settings.method](*parts)
    )
    del parts, rows  # of which the sampler may hold only an outline
    held, rng, state_rng = deepcopy(position)  # a task may be run twice if its worker dies
    path = sampler.start(rng) if held is None else as_ints(held)
    for _ in range(burn_in):
        path = sampler.advance(path, rng, None, None)[0]
        workers.tick()
    by_mode = needs_states_by_mode(system, series)
    sizes_of_table = (len(series), form.n_modes, form.n_states)
    scattered = scattered_rows(system, series)
    tally = make_tally(*sizes_of_table, by_mode, scattered) if states else None
    batches, total = np.empty((len(sizes), *shape), np.float32), np.zeros(shape)
    n_iter = int(sizes.sum())  # a Python integer, whose products cannot overflow
    wanted = {number * n_iter // n_draws for number in range(1, n_draws + 1)}
    trace, modes, draws = [], [], []
    for batch, size in zip(batches, sizes, strict=True):
        proba = np.zeros((len(series), form.n_modes))
        for _ in range(size):
            if settings.rao_blackwell:
                path, log_joint = sampler.advance(path, rng, proba, tally)
            else:
                path, log_joint = sampler.advance(path, rng, None, None)
                sampler.count(path, state_rng, proba, tally)
            trace.append(log_joint + shared)
            if len(trace) in wanted:
                modes.append(form.own_modes(path))
                draws.append(form.own_states(sampler.draw_states(path, state_rng)))
            workers.tick()
        batch[:] = proba = form.over_scales(proba)
        total += proba
    del sampler, proba  # the moments need their room
    drawn = np.rint(total.sum(axis=1, keepdims=True))
    total /= drawn
    estimates = only_modes(total)
    if tally is not None:
        estimates = assemble(system, series, moments(tally))._replace(proba=total)
    return Round(
        Position(path.astype(np.min_scalar_type(form.n_modes)), rng, state_rng),
        estimates,
        drawn,
        batches,
        np.array(trace),
        np.array(modes, np.int64).reshape(n_draws, len(series)),
        np.array(draws).reshape(n_draws, len(series), model.n_states),
    )


def _whole_chain(parts: list[Round]) -> Round:
    """Join one chain's blocks."""
    if len(parts) == 1:
        return parts[0]
    return parts[0]._replace(
        estimates=concatenate(part.estimates for part in parts),
        drawn=np.concatenate([part.drawn for part in parts]),
        batches=np.hstack([part.batches for part in parts]),
        trace=np.sum([part.trace for part in parts], axis=0),
        modes=np.hstack([part.modes for part in parts]),
        states=np.hstack([part.states for part in parts]),
    )


class _Pool:
    """Every chain's results so far."""

    def __init__(self, n_chains: int, n_rows: int) -> None:
        self.drawn = np.zeros((n_rows, 1))
        self.traces: list[list[Floats]] = [[] for _ in range(n_chains)]
        self.batches: dict[int, Floats] = {}
        self.modes: list[Ints] = []
        self.states: list[Floats] = []

    def add(self, chain: int, result: Round, focused: bool) -> None:
        self.drawn += result.drawn
        new, share = result.estimates, result.drawn / self.drawn
        if self.batches:
            blend(self.estimates, new, share)
        else:  # a copy, where it is a view of the chain's padded tally
            self.estimates: Estimates = Estimates(*map(np.ascontiguousarray, new))
        if chain not in self.batches:
            self.batches[chain] = result.batches
        elif focused:  # the effort changes between rounds, so each batch takes a part of each
            self.batches[chain] += result.batches
        else:
            self.batches[chain] = extend_batches(self.batches[chain], result.batches)
        self.traces[chain].append(result.trace)
        self.modes.append(result.modes)
        self.states.append(result.states)

    def summary(self, tol: float | None, doubtful: NDArray[np.bool_]) -> Run:
        trace = np.array([np.concatenate(parts) for parts in self.traces])
        require_finite(trace)
        r_hat, ess, mcse = diagnose(list(self.batches.values()), doubtful)
        converged = r_hat.max() <= MAX_R_HAT and (tol is None or mcse.max() <= tol)
        diagnostics = Diagnostics(r_hat, ess, mcse, trace, bool(converged))
        return Run(self.estimates, diagnostics, self.modes, self.states)


class _Chains:
    """Independent chains, run a round at a time; each chain on each block is one task."""

    def __init__(self, model: Model, series: Series, settings: Settings, workers: Workers) -> None:
        self.settings, self.workers = settings, workers
        self.n_rows, self.blocks = len(series), blocks(series)
        self.parts = [
            Block(model, series.take(rows), len(series) <= STRETCH) for rows in self.blocks
        ]
        self.doubtful = np.concatenate(
            [in_doubt(part.system(), part.series.age) for part in self.parts]
        )
        self.positions = {
            unit: Position(None, *(generator(settings.seed, *unit, i) for i in (0, 1)))
            for unit in product(range(settings.n_chains), range(len(self.parts)))
        }
        self.focus: list[Focus] = []  # by block, if the chains are focused
        self.forget()

    def forget(self) -> None:
        """Count the iterations so far as burn-in."""
        self.pool = _Pool(self.settings.n_chains, self.n_rows)

    def run(self, burn_in: int, n_iter: int, states: bool, n_draws: int = 0) -> Run:
        """Run one more round, and return the pooled result."""
        settings, sizes = self.settings, batch_sizes(n_iter, self.n_rows)
        draws = [
            len(range(chain, n_draws, settings.n_chains)) for chain in range(settings.n_chains)
        ]
        n_done = sum(map(len, self.pool.traces[0]))
        where = [
            (part, settings, focus, n_done) for part, focus in zip_longest(self.parts, self.focus)
        ]
        tasks = [
            (*where[b], position, burn_in, sizes, states, draws[chain], self.workers)
            for (chain, b), position in self.positions.items()
        ]
        results = self.workers.map(_run_round, tasks, burn_in + n_iter)
        for chain in range(settings.n_chains):
            finished = list(islice(results, len(self.parts)))
            self.positions.update({(chain, b): each.position for b, each in enumerate(finished)})
            self.pool.add(chain, _whole_chain(finished), bool(self.focus))
            del finished  # before the next chain allocates its own
        return self.pool.summary(settings.tol, self.doubtful)

    def refocus(self, run: Run, wanting: NDArray[np.bool_]) -> None:
        """Raise the effort in each block by a result, and most in the ``wanting`` rows."""
        found = run.diagnostics
        for b, rows in enumerate(self.blocks):
            own = replace(
                found, r_hat=found.r_hat[rows], ess=found.ess[rows], mcse=found.mcse[rows]
            )
            proba, drawn = run.estimates.proba[rows], self.pool.drawn[rows, 0]
            self.focus[b] = refocus(self.focus[b], proba, own, drawn, wanting[rows])


def _is_accurate(diagnostics: Diagnostics, tol: float | None) -> bool:
    return diagnostics.converged and bool(diagnostics.mcse.max() <= (tol or _TARGET_ERROR))


def _wanting(found: Diagnostics, target: float) -> NDArray[np.bool_]:
    """Mark the rows that keep a run from being accurate, and not those that share their floor."""
    floors = 1 / (found.ess + 2)
    rough = (found.mcse > max(target, floors.max())) | (floors > target)
    return np.asarray((rough | (found.r_hat > MAX_R_HAT)).any(axis=1))


def _is_stuck(diagnostics: Diagnostics) -> bool:
    """Say whether more iterations would be a poor cure, as when the process noise is very low."""
    return bool(
        diagnostics.r_hat.max() > 1.5 or diagnostics.ess.min() < 0.03 * diagnostics.trace.size
    )


def _run_focused(chains: _Chains, states: bool) -> Run | None:
    """Spend the effort where the rows are in doubt; return None if the chains stay stuck."""
    tol, tasks = chains.settings.tol, [(part,) for part in chains.parts]
    chains.focus = list(chains.workers.map(first_focus, tasks))
    chains.refocus(chains.run(0, _SURVEY, states=False), np.zeros(chains.n_rows, bool))
    chains.forget()
    n_iter = _FOCUSED
    while True:
        run = chains.run(0, n_iter, states)
        done = run.diagnostics.n_iter
        if _is_accurate(run.diagnostics, tol):
            return run
        if done >= 2 * _FOCUSED and _is_stuck(run.diagnostics):
            return None
        if done >= _MOST_FOCUSED:
            return run
        chains.refocus(run, _wanting(run.diagnostics, tol or _TARGET_ERROR))
        n_iter = min(done // 4 // N_BATCHES * N_BATCHES, _MOST_FOCUSED - done)
        del run  # its diagnostics, before the chains allocate


def _run_evenly(chains: _Chains, states: bool, n_draws: int, may_give_up: bool) -> Run | None:
    """Double the chains' length as needed; return None on giving up because they are stuck."""
    burn_in, n_iter, most = chains.settings.plan(chains.n_rows, n_draws)
    while True:
        run = chains.run(burn_in, n_iter, states, n_draws)
        done = run.diagnostics.n_iter
        if _is_accurate(run.diagnostics, chains.settings.tol):
            return run
        if may_give_up and _is_stuck(run.diagnostics):
            return None
        if done >= most:
            return run
        burn_in, n_iter = 0, min(done, most - done)
        del run  # its diagnostics, before the chains allocate


def run_chains(
    model: Model,
    series: Series,
    settings: Settings,
    workers: Workers,
    states: bool = True,
    n_draws: int = 0,
) -> Run:
    """Sample the posterior until it is accurate enough or the budget is spent."""
    series = for_paths(model._system(series.u), series)
    form = form_of(model, series)
    focused = settings.focuses(len(series) * form.n_scales, n_draws)
    method = "particle_gibbs" if settings.method == "auto" else settings.method
    adaptive = method == "particle_gibbs" and not (settings.n_iter or settings.n_particles)
    # A missing lag is forgotten within a few rows, so its scales need no particles of their own.
    n_modes = form.n_modes if model.n_states else model.n_modes
    size = settings.n_particles or default_particles(n_modes, int(series.lengths.max()))
    most = min(_MOST_PARTICLES, _MOST_HELD / series.lengths.max()) if adaptive else 0
    settings = replace(settings, method=method, n_particles=size)
    run = _run_focused(_Chains(model, series, settings, workers), states) if focused else None
    while run is None:
        size *= _GROWTH  # for the next try, if this one is stuck
        run = _run_evenly(_Chains(model, series, settings, workers), states, n_draws, size <= most)
        settings = replace(settings, n_particles=size, first_rows=settings.first_rows // _GROWTH)
    return run
