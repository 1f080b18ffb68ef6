"""Search a surrogate from two kinds of start: persistent segments, and guesses row by row.

It goes on by stages until several starts have confirmed the best optimum.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.types import Ints

from .consensus import consensus
from .costs import RegressionCost
from .merging import from_windows
from .row_guesses import GUESSES, guess_path
from .segment_moves import regroup
from .surrogate import Surrogate
from .surrogate_em import STEPS, Optimum, run_em

# The windows' lengths in rows: for the coarse search, for the refinement, and for that of a series
# with so few rows for each parameter that it takes many paths to outvote their accidents.
_FIRST_WINDOW, _WINDOWS = 32, (10, 20, 80)
_MANY_WINDOWS, _FEW_ROWS = (*range(8, 20, 2), *range(20, 36, 4), 40, 80), 5
# The windows for each mode. With fewer a mode may get none to itself; more only slow the merging.
_FEWEST_WINDOWS, _WINDOWS_PER_MODE = 3, 64
# In nats a row. It is thirty times a rough fit's tolerance, since a slow one stops well short.
_SAME_OPTIMUM = 3e-3
# The cost's prior is this share of a typical mode's noise; a weak one merges more readily.
_PRIOR_SHARE = 0.3
# A short series has more optima and costs less, so the guesses get this many rows between them.
_GUESSED_ROWS, _MOST_GUESSES = 10_000, 60
_N_KINDS = len({guess.kind for guess in GUESSES})
# Further guesses come in batches that take each line of their table twice.
_AT_A_TIME = 2 * len(GUESSES)
# A start confirms the best if it ends within two of EM's last steps of it, in nats a row. It takes
# this many such starts, and more for a short series. With fewer, or a wider margin, 1 to 3 fits in
# 100 settled on a poorer optimum.
_CONFIRMING, _WITNESSES, _GUESSES_PER_WITNESS = 2e-4, 4, 5
# Steps of EM between moves of segments.
_FEW_STEPS = 8


class Optima(NamedTuple):
    """What a search found."""

    from_segments: list[Optimum]  # the one to trust, if there are few rows to judge by, is first
    from_rows: list[Optimum]

    @property
    def ranked(self) -> list[Optimum]:
        """All of them, with the best first."""
        return sorted(self.from_segments + self.from_rows, key=lambda each: -each.objective)

    @property
    def is_confirmed(self) -> bool:
        """Whether enough starts reached the best; the segments alone often share a mistake."""
        ranked, n_rows = self.ranked, len(self.from_rows[0].proba)
        near = ranked[0].objective - _CONFIRMING * n_rows
        n_needed = max(_WITNESSES, _n_first_guesses(n_rows) / _GUESSES_PER_WITNESS)
        n_near = sum(each.objective > near for each in ranked)
        return n_near >= n_needed and any(each.objective > near for each in self.from_rows)


def same_optimum_margin(n_rows: int) -> float:
    """Return how far apart, in nats, rough fits that head for one optimum can be."""
    return max(1.0, _SAME_OPTIMUM * n_rows)


def _fitting(surrogate: Surrogate, n_modes: int, lengths: tuple[int, ...]) -> list[int]:
    """Return the windows' lengths, brought within what the series allows."""
    per_mode = len(surrogate) // n_modes
    longest, shortest = max(2, per_mode // _FEWEST_WINDOWS), per_mode // _WINDOWS_PER_MODE
    return sorted({min(max(length, shortest), longest) for length in lengths})


def _n_first_guesses(n_rows: int) -> int:
    return min(max(_GUESSED_ROWS // n_rows, _N_KINDS), _MOST_GUESSES)


def _guesses(surrogate: Surrogate, n_modes: int, n: int, rng: np.random.Generator) -> list[Ints]:
    return [guess_path(surrogate, n_modes, GUESSES[i % len(GUESSES)], rng) for i in range(n)]


def _from_segments(
    surrogate: Surrogate, noise: float, n_modes: int, rng: np.random.Generator
) -> list[Optimum]:
    """Alternate EM with moves of whole segments, from each length of window.

    The paths' consensus comes first, unless it costs more than most of them. Where they differ it
    is because each has fitted some accident of the data, and a vote cancels that.
    """
    is_short = len(surrogate) < _FEW_ROWS * n_modes * surrogate.n_parameters
    cost = RegressionCost(surrogate, _PRIOR_SHARE * noise)
    lengths = _fitting(surrogate, n_modes, _MANY_WINDOWS if is_short else _WINDOWS)
    paths = [from_windows(cost, n_modes, length, rng) for length in lengths]
    for _ in range(2):
        optima = run_em(surrogate, paths, n_modes, _FEW_STEPS)
        paths = [regroup(cost, each.path, n_modes) for each in optima]
    optima = run_em(surrogate, paths, n_modes, STEPS)
    voted = consensus([each.path for each in optima], n_modes)
    optima += run_em(surrogate, [voted], n_modes, STEPS)
    totals = np.array([cost.of_path(each.path) for each in optima])
    if totals[-1] <= np.median(totals):
        totals[-1] = -np.inf
    return [optima[i] for i in np.argsort(totals, kind="stable")]


def coarse_search(surrogate: Surrogate, n_modes: int, rng: np.random.Generator) -> Optima:
    """Run EM from one merging of windows and from some guesses."""
    (length,) = _fitting(surrogate, n_modes, (_FIRST_WINDOW,))
    merged = from_windows(RegressionCost(surrogate), n_modes, length, rng)
    paths = [merged, *_guesses(surrogate, n_modes, _n_first_guesses(len(surrogate)), rng)]
    first, *from_rows = run_em(surrogate, paths, n_modes, STEPS, -np.inf, n_spared=1)
    return Optima([first], from_rows)


def refine(
    surrogate: Surrogate, found: Optima, n_modes: int, n_guesses: int, rng: np.random.Generator
) -> Optima:
    """Add starts from segments to a coarse search, and then up to ``n_guesses`` guesses."""
    if found.is_confirmed:
        return found
    segmented = _from_segments(surrogate, found.ranked[0].noise, n_modes, rng)
    found = found._replace(from_segments=segmented + found.from_segments)
    while n_guesses > 0 and not found.is_confirmed:
        paths = _guesses(surrogate, n_modes, min(n_guesses, _AT_A_TIME), rng)
        guessed = run_em(surrogate, paths, n_modes, STEPS, found.ranked[0].objective)
        found = found._replace(from_rows=found.from_rows + guessed)
        n_guesses -= len(paths)
    return found
