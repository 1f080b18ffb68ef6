"""Run independent chains until their mode probabilities are accurate enough."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skjmls._core.smoothers.running_moments import make_tally, moments
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._model.varying import Model

from .diagnostics import MAX_R_HAT, Diagnostics, batch_sizes, diagnose, extend_batches, in_doubt
from .estimates import Estimates, assemble, blend, concatenate, only_modes, require_finite
from .parallel import Workers, blocks, generator
from .samplers import SAMPLERS, default_particles

# Without n_iter, a chain first visits about this many rows, then doubles its length while
# some probability has a standard error above the target.
_FIRST_ROWS, _TARGET_ERROR = 100_000, 0.04
# Without n_particles either, chains that are stuck start again with this many times the
# particles, up to a limit on particles, and on particles times rows.
_GROWTH, _MOST_PARTICLES, _MOST_HELD = 8, 500, 4e6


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

    path: Ints | None
    rng: np.random.Generator
    state_rng: np.random.Generator  # apart, so that asking for states does not change the modes


class Round(NamedTuple):
    """What one chain did on one block in one round."""

    position: Position
    estimates: Estimates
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
    model: Model,
    series: Series,
    settings: Settings,
    position: Position,
    burn_in: int,
    sizes: Ints,
    states: bool,
    n_draws: int,
    workers: Workers,
) -> Round:
    system, shape = model._system(series.u), (len(series), model.n_modes)
    sampler = SAMPLERS[settings.method](system, series, settings.n_particles or 0)
    path, rng, state_rng = deepcopy(position)  # a task may be run twice if its worker dies
    path = sampler.start(rng) if path is None else path
    for _ in range(burn_in):
        path = sampler.advance(path, rng, None, None)[0]
        workers.tick()
    tally = make_tally(*shape, model.n_states) if states else None
    batches, total = np.empty((len(sizes), *shape), np.float32), np.zeros(shape)
    wanted = set((np.arange(1, n_draws + 1) * sizes.sum() // max(n_draws, 1)).tolist())
    trace, modes, draws = [], [], []
    for batch, size in zip(batches, sizes, strict=True):
        proba = np.zeros(shape)
        for _ in range(size):
            if settings.rao_blackwell:
                path, log_joint = sampler.advance(path, rng, proba, tally)
            else:
                path, log_joint = sampler.advance(path, rng, None, None)
                sampler.count(path, state_rng, proba, tally)
            trace.append(log_joint)
            if len(trace) in wanted:
                modes.append(path.copy())
                draws.append(sampler.draw_states(path, state_rng))
            workers.tick()
        batch[:] = proba
        total += proba
    del sampler  # its work space is the largest thing in memory
    total /= sizes.sum()
    estimates = only_modes(total)
    if tally is not None:
        estimates = assemble(system, series, *moments(tally))._replace(proba=total)
    return Round(
        Position(path, rng, state_rng),
        estimates,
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
        batches=np.hstack([part.batches for part in parts]),
        trace=np.sum([part.trace for part in parts], axis=0),
        modes=np.hstack([part.modes for part in parts]),
        states=np.hstack([part.states for part in parts]),
    )


class _Pool:
    """Every chain's results so far."""

    def __init__(self, n_chains: int) -> None:
        self.n_iter = 0
        self.traces: list[list[Floats]] = [[] for _ in range(n_chains)]
        self.batches: dict[int, tuple[Floats, Ints]] = {}
        self.modes: list[Ints] = []
        self.states: list[Floats] = []

    def add(self, chain: int, result: Round, sizes: Ints) -> None:
        self.n_iter += len(result.trace)
        share = len(result.trace) / self.n_iter
        new = result.estimates
        self.estimates: Estimates = blend(self.estimates, new, share) if share < 1 else new
        latest = result.batches, sizes
        earlier = self.batches.get(chain)
        self.batches[chain] = extend_batches(*earlier, *latest) if earlier else latest
        self.traces[chain].append(result.trace)
        self.modes.append(result.modes)
        self.states.append(result.states)

    def diagnostics(self, tol: float | None, doubtful: NDArray[np.bool_]) -> Diagnostics:
        trace = np.array([np.concatenate(parts) for parts in self.traces])
        require_finite(trace)
        chains, sizes = zip(*self.batches.values(), strict=True)
        r_hat, ess, mcse = diagnose(list(chains), sizes[0], doubtful)
        converged = r_hat.max() <= MAX_R_HAT and (tol is None or mcse.max() <= tol)
        return Diagnostics(r_hat, ess, mcse, trace, bool(converged))


def _is_stuck(diagnostics: Diagnostics) -> bool:
    """Say whether more iterations would be a poor cure, as when the process noise is very low."""
    return bool(
        diagnostics.r_hat.max() > 1.5 or diagnostics.ess.min() < 0.03 * diagnostics.trace.size
    )


def _rounds(
    model: Model, series: Series, settings: Settings, workers: Workers, states: bool, n_draws: int
) -> Iterator[Run]:
    """Yield the pooled result after each round; each chain on each block is one task."""
    parts, chains = [series.take(rows) for rows in blocks(series)], range(settings.n_chains)
    units = [(chain, block) for chain in chains for block in range(len(parts))]
    positions = {
        unit: Position(None, *(generator(settings.seed, *unit, i) for i in (0, 1)))
        for unit in units
    }
    draws = [len(range(chain, n_draws, settings.n_chains)) for chain in chains]
    (burn_in, n_iter, most), pool = settings.plan(len(series), n_draws), _Pool(settings.n_chains)
    doubtful = np.concatenate([in_doubt(model._system(part.u), part.age) for part in parts])
    while n_iter:
        sizes = batch_sizes(n_iter)
        tasks = [
            (model, parts[b], settings, positions[c, b], burn_in, sizes, states, draws[c], workers)
            for c, b in units
        ]
        results = workers.map(_run_round, tasks, burn_in + n_iter)
        for chain in chains:
            finished = list(islice(results, len(parts)))
            positions.update({(chain, b): each.position for b, each in enumerate(finished)})
            pool.add(chain, _whole_chain(finished), sizes)
            del finished  # before the next chain allocates its own
        diagnostics = pool.diagnostics(settings.tol, doubtful)
        yield Run(pool.estimates, diagnostics, pool.modes, pool.states)
        burn_in, n_iter = 0, min(diagnostics.n_iter, most - diagnostics.n_iter)


def run_chains(
    model: Model,
    series: Series,
    settings: Settings,
    workers: Workers,
    states: bool = True,
    n_draws: int = 0,
) -> Run:
    """Sample the posterior until it is accurate enough or the budget is spent."""
    adaptive = settings.method == "particle_gibbs" and not (settings.n_iter or settings.n_particles)
    size = settings.n_particles or default_particles(model.n_modes, int(series.lengths.max()))
    most = min(_MOST_PARTICLES, _MOST_HELD / series.lengths.max()) if adaptive else 0
    while True:
        for run in _rounds(
            model, series, replace(settings, n_particles=size), workers, states, n_draws
        ):
            found = run.diagnostics
            if found.converged and found.mcse.max() <= (settings.tol or _TARGET_ERROR):
                return run
            if size * _GROWTH <= most and _is_stuck(found):
                break
        else:
            return run
        size, settings = (
            size * _GROWTH,
            replace(settings, first_rows=settings.first_rows // _GROWTH),
        )
