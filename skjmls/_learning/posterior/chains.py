"""Metropolis-Hastings chains, which jump to independent proposals and take random steps between.

The jumps need no order, so their densities are found many at a time. The steps carry a chain
through whatever the proposal covers badly.
"""

import math
from typing import NamedTuple

import numpy as np

from skjmls._core.types import Floats, Ints
from skjmls._inference.parallel.blas import single_threaded_blas
from skjmls._inference.parallel.workers import Workers, generator
from skjmls._learning.random_streams import Stream
from skjmls._model.varying import Model

from .posterior import Posterior
from .proposal import Proposal, fitted

# The work grows with the square of the parameters, and the proposal then covers them badly.
MOST_PARAMETERS = 60
# Between two draws come about this many effective proposals, within these limits.
_EFFECTIVE, _MOST_JUMPS, _MOST_BATCHED_JUMPS = 2.0, 10, 200
# The draws that a chain drops at first.
_WARM_UP = 25
# Where each point takes a pass of its own, a step follows this many jumps.
_JUMPS_PER_STEP = 3
# See Roberts, Gelman and Gilks, *Weak convergence and optimal scaling of random walk Metropolis
# algorithms*.
_STRIDE = 2.38


class Drawn(NamedTuple):
    """The chains' draws, one chain after another."""

    models: list[Model]
    values: dict[str, Floats]
    chain: Ints


def require_few(n_parameters: int) -> None:
    """Refuse a model that the sampler could not get through."""
    if not 0 < n_parameters <= MOST_PARAMETERS:
        raise ValueError(
            f"sample_models takes from 1 to {MOST_PARAMETERS} free parameters, and this model has "
            f"{n_parameters}. Tie or fix some, use noise='diagonal', or read summary().intervals."
        )


def run_chain(
    posterior: Posterior,
    proposal: Proposal,
    n_draws: int,
    rng: np.random.Generator,
    workers: Workers,
) -> Floats:
    """Return points. A point's *excess* is its log density less the proposal's."""
    most = _MOST_BATCHED_JUMPS if posterior.is_batched else _MOST_JUMPS
    n_jumps = min(math.ceil(_EFFECTIVE / (proposal.efficiency + 1e-9)), most)
    size = len(proposal.centre)
    n_steps = 1 if posterior.is_batched else -(-n_jumps // _JUMPS_PER_STEP)
    n_rounds, stride = n_draws + _WARM_UP, _STRIDE / math.sqrt(size)
    jumps = proposal.draw(n_rounds * n_jumps, rng)
    excesses = posterior.log_density(jumps) - proposal.log_density(jumps)
    hurdles = excesses + rng.standard_exponential(len(jumps))
    first = int(np.isfinite(excesses).argmax())
    here, excess, out = jumps[first], excesses[first], []
    for own in np.arange(len(jumps)).reshape(n_rounds, n_jumps).tolist():
        for i in own:
            if hurdles[i] > excess:
                here, excess = jumps[i], excesses[i]
        for _ in range(n_steps):
            there = here + stride * proposal.axes @ rng.standard_normal(size)
            value = posterior.log_density(there[None])[0]
            at_here, at_there = proposal.log_density(np.array([here, there]))
            if value + rng.standard_exponential() > excess + at_here:
                here, excess = there, value - at_there
        out.append(here)
        workers.tick()
    if not np.isfinite(excess):
        raise ValueError("The sampler found no parameters under which X has a likelihood.")
    return np.array(out[_WARM_UP:])


def _drawn(
    posterior: Posterior,
    proposal: Proposal,
    n_draws: int,
    rng: np.random.Generator,
    workers: Workers,
) -> list[tuple[Model, dict[str, Floats]]]:
    return list(map(posterior.draw, run_chain(posterior, proposal, n_draws, rng, workers)))


def sample(posterior: Posterior, n_draws: int, n_chains: int, seed: int, workers: Workers) -> Drawn:
    """Share the draws among independent chains, which have one proposal."""
    require_few(len(posterior.start))
    sizes = [len(each) for each in np.array_split(np.arange(n_draws), min(n_chains, n_draws))]
    with single_threaded_blas(), np.errstate(all="ignore"):
        proposal = fitted(posterior, generator(seed, Stream.POSTERIOR))
        tasks = [
            (
                posterior,
                proposal,
                size,
                generator(seed, Stream.POSTERIOR, number + 1),
                workers.serial(),
            )
            for number, size in enumerate(sizes)
        ]
        draws = [
            each for chain in workers.map(_drawn, tasks, sizes[0] + _WARM_UP) for each in chain
        ]
    values = {name: np.array([own[name] for _, own in draws]) for name in draws[0][1]}
    return Drawn([model for model, _ in draws], values, np.repeat(np.arange(len(sizes)), sizes))
