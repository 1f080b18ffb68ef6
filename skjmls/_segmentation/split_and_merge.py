"""Leave a surrogate's optimum by way of a model with one more mode.

Where the model is only roughly right, as on most real series, the best optimum can have a basin so
small that no fresh start falls into it. It often shares all but two modes with one that was found.
See Ueda, Nakano, Ghahramani and Hinton, *SMEM algorithm for mixture models*.
"""

from collections.abc import Iterator
from itertools import cycle, islice

import numpy as np

from skjmls._core.types import Ints

from .costs import RegressionCost
from .merging import merger_gains
from .row_guesses import split_mode
from .surrogate import Surrogate
from .surrogate_em import STEPS, Optimum, run_em

# The splits that are tried at once, and the steps of EM that are enough to rank them.
_SPLITS, _RANKING_STEPS = 12, 5
# The best splits that go on, and the mergers that each gets, of which one may only undo it.
_KEPT, _MERGERS = 3, 4
# Optima within this many nats count as one. Further rounds than these seldom find another.
_SAME, _ROUNDS = 1.0, 6


def _best_splits(surrogate: Surrogate, best: Optimum, rng: np.random.Generator) -> list[Optimum]:
    """Split the modes in turn, and return the best few distinct results."""
    n_modes = len(best.counts)
    modes = islice(cycle(range(n_modes)), max(_SPLITS, n_modes))
    paths = [split_mode(surrogate, best.path, mode, n_modes, rng) for mode in modes]
    found, kept = run_em(surrogate, paths, n_modes + 1, _RANKING_STEPS), list[Optimum]()
    for each in sorted(found, key=lambda each: -each.objective):
        if not kept or each.objective < kept[-1].objective - _SAME:
            kept.append(each)
    return kept[:_KEPT]


def _best_mergers(surrogate: Surrogate, split: Optimum) -> Iterator[Ints]:
    """Yield the paths in which the two modes that are most alike, or nearly so, have become one."""
    cost, path = RegressionCost(surrogate, split.noise), split.path
    pairs, gains = merger_gains(cost, cost.modes(path, len(split.counts)))
    for kept, freed in pairs[np.argsort(-gains)[:_MERGERS]]:
        merged = np.where(path == freed, kept, path)
        yield merged - (merged > freed)


def split_and_merge(surrogate: Surrogate, best: Optimum, rng: np.random.Generator) -> list[Optimum]:
    """Return the ever better optima that these moves lead to, if any."""
    found = [best]
    for _ in range(_ROUNDS):
        best = found[-1]
        splits = _best_splits(surrogate, best, rng)
        paths = [path for split in splits for path in _best_mergers(surrogate, split)]
        merged = run_em(surrogate, paths, len(best.counts), STEPS, best.objective)
        winner = max(merged, key=lambda each: each.objective)
        if not winner.objective > best.objective + _SAME:
            break
        found.append(winner)
    return found[1:]
