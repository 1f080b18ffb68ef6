"""Search a sketch from two kinds of start: persistent segments, and guesses row by row.

Starts of one kind can all agree on a poor hill, so the search ends early only if both kinds agree.
"""

from itertools import cycle
from typing import NamedTuple

import numpy as np

from skjmls._core.types import Ints

from .consensus import consensus
from .evidence import Evidence
from .merging import from_windows
from .row_guesses import GUESSES, guess_path
from .segment_moves import path_evidence, regroup
from .sketch import Sketch
from .sketch_em import Hill, climb_from

# The windows' lengths in rows: for a first look, for a second, and for a second one on a series
# with so few rows for each parameter that it takes many paths to outvote their accidents.
_FIRST_WINDOW, _WINDOWS = 32, (10, 20, 80)
_MANY_WINDOWS, _FEW_ROWS = (8, 10, 12, 14, 16, 18, 20, 24, 28, 32, 40, 80), 5
# The most windows for each mode, beyond which they are lengthened.
_WINDOWS_PER_MODE = 64
# What a mode's variance is taken to be, as a share of the pooled one, until a fit says.
_PRESUMED_NOISE = 0.1
# The strengths of the evidence's prior, which take turns: a weaker one merges more readily.
_PRIOR_SHARES = (1.0, 0.3, 0.1)
# The first guesses get about this many rows of work between them, so a short series has more.
_FIRST_ROWS, _FEWEST_GUESSES, _MOST_GUESSES = 12_000, 10, 80
# With this many rows, one guess of each kind is enough if most reach the segments' hill, and none
# passes it.
_PLENTY, _N_KINDS = 1000, len({guess.kind for guess in GUESSES})
_SHORT_CLIMB, _LONG_CLIMB = 8, 40


class Hills(NamedTuple):
    """What a search found."""

    from_segments: list[Hill]  # the one to trust, if there are few rows to judge by, is first
    from_rows: list[Hill]
    agreed: bool

    def ranked(self) -> list[Hill]:
        """Return them all, highest first."""
        return sorted(self.from_segments + self.from_rows, key=lambda hill: -hill.height)


def same_hill_margin(n_rows: int) -> float:
    """Return how close the log-likelihoods of rough fits on one hill are."""
    return max(1.0, 3e-3 * n_rows)


def _fitting(sketch: Sketch, n_modes: int, lengths: tuple[int, ...]) -> list[int]:
    """Return the windows' lengths, brought within what the series allows."""
    per_mode = len(sketch) // n_modes
    longest, shortest = max(2, per_mode // 3), per_mode // _WINDOWS_PER_MODE
    return sorted({min(max(length, shortest), longest) for length in lengths})


def _guesses(sketch: Sketch, n_modes: int, numbers: range, rng: np.random.Generator) -> list[Ints]:
    return [guess_path(sketch, n_modes, GUESSES[i % len(GUESSES)], rng) for i in numbers]


def _guessed_hills(
    sketch: Sketch, n_modes: int, numbers: range, bar: float, rng: np.random.Generator
) -> list[Hill]:
    return climb_from(sketch, _guesses(sketch, n_modes, numbers, rng), n_modes, _LONG_CLIMB, bar)


def _regrouped(hills: list[Hill], judges: list[Evidence], n_modes: int) -> list[Ints]:
    """Move each hill's segments, but only once for those that have come to the same path."""
    moved: dict[tuple[bytes, Evidence], Ints] = {}
    keys = [(_numbered_in_order(h.path).tobytes(), e) for h, e in zip(hills, judges, strict=True)]
    for key, hill, judge in zip(keys, hills, judges, strict=True):
        if key not in moved:
            moved[key] = regroup(judge, hill.path, n_modes)
    return [moved[key] for key in keys]


def _segment_hills(
    sketch: Sketch, noise: float, n_modes: int, windows: tuple[int, ...], rng: np.random.Generator
) -> list[Hill]:
    """Alternate EM with moves of whole segments, from each length of window.

    The paths' consensus comes first, unless its evidence is below most of theirs. Where they
    differ it is because each has fitted some accident of the data, of its windows or of its prior,
    and a vote cancels that.
    """
    priors = [Evidence(sketch, share * noise) for share in _PRIOR_SHARES]
    runs = list(zip(cycle(priors), _fitting(sketch, n_modes, windows)))
    paths = [from_windows(judge, n_modes, length, rng) for judge, length in runs]
    for _ in range(2):
        hills = climb_from(sketch, paths, n_modes, _SHORT_CLIMB)
        paths = _regrouped(hills, [judge for judge, _ in runs], n_modes)
    hills = climb_from(sketch, paths, n_modes, _LONG_CLIMB)
    voted = consensus([hill.path for hill in hills], n_modes)
    hills += climb_from(sketch, [voted], n_modes, _LONG_CLIMB)
    merits = np.array([path_evidence(priors[0], hill.path, n_modes) for hill in hills])
    if merits[-1] >= np.median(merits):
        merits[-1] = np.inf
    return [hills[i] for i in np.argsort(-merits, kind="stable")]


def _numbered_in_order(path: Ints) -> Ints:
    _, firsts, inverse = np.unique(path, return_index=True, return_inverse=True)
    return firsts[inverse]


def _first_look(
    sketch: Sketch, n_modes: int, n_guesses: int, rng: np.random.Generator
) -> tuple[list[Hill], list[Hill]]:
    (length,) = _fitting(sketch, n_modes, (_FIRST_WINDOW,))
    first = from_windows(Evidence(sketch, _PRESUMED_NOISE), n_modes, length, rng)
    at_once = _N_KINDS if len(sketch) >= _PLENTY else n_guesses
    paths = [first, *_guesses(sketch, n_modes, range(at_once), rng)]
    merged, *from_rows = climb_from(sketch, paths, n_modes, _LONG_CLIMB, -np.inf, n_spared=1)
    bar, heights = merged.height, np.array([hill.height for hill in from_rows])
    top = max(bar, heights.max())
    near_top = top - same_hill_margin(len(sketch))
    if bar < near_top or np.mean(heights > near_top) <= 0.5:
        from_rows += _guessed_hills(sketch, n_modes, range(at_once, n_guesses), top, rng)
    return [merged], from_rows


def glance(sketch: Sketch, n_modes: int, rng: np.random.Generator) -> Hills:
    """Search with a few starts of each kind. Of two modes there is little to regroup."""
    from_segments, from_rows = _first_look(sketch, n_modes, _FEWEST_GUESSES, rng)
    if n_modes > 2:
        best = Hills(from_segments, from_rows, False).ranked()[0]
        regrouped = regroup(Evidence(sketch, best.noise), best.path, n_modes)
        from_segments = climb_from(sketch, [regrouped], n_modes, _LONG_CLIMB) + from_segments
    return Hills(from_segments, from_rows, False)


def find_hills(sketch: Sketch, n_modes: int, n_guesses: int, rng: np.random.Generator) -> Hills:
    """Search; ``n_guesses`` is the most that are added if the first starts disagree."""
    count = int(np.clip(_FIRST_ROWS // len(sketch), _FEWEST_GUESSES, _MOST_GUESSES))
    from_segments, from_rows = _first_look(sketch, n_modes, count, rng)
    best = Hills(from_segments, from_rows, False).ranked()[0]
    near_best = best.height - same_hill_margin(len(sketch))
    agreeing = np.mean([hill.height > near_best for hill in from_rows])
    if agreeing >= 0.5 and from_segments[0].height > near_best:
        return Hills(from_segments, from_rows, True)
    is_short = len(sketch) < _FEW_ROWS * n_modes * sketch.n_parameters
    windows = _MANY_WINDOWS if is_short else _WINDOWS
    from_segments = _segment_hills(sketch, best.noise, n_modes, windows, rng) + from_segments
    bar = max(best.height, *(hill.height for hill in from_segments))
    from_rows += _guessed_hills(sketch, n_modes, range(n_guesses), bar, rng)
    best_guess = max(from_rows, key=lambda hill: hill.height)
    regrouped = regroup(Evidence(sketch, best.noise), best_guess.path, n_modes)
    from_segments += climb_from(sketch, [regrouped], n_modes, _LONG_CLIMB, bar)
    return Hills(from_segments, from_rows, False)
