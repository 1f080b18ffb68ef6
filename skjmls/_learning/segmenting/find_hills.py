"""Search a sketch from two kinds of start: persistent segments, and guesses row by row.

Starts of one kind can all agree on a poor hill, so the search ends early only if both kinds agree.
"""

from itertools import cycle, islice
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

# The windows' lengths in rows: for a first look, and for a thorough one.
_FIRST_WINDOW, _WINDOWS = 32, (8, 10, 12, 14, 16, 20, 24, 28, 40, 80)
# The most windows for each mode, beyond which they are lengthened.
_WINDOWS_PER_MODE = 400
# What a mode's variance is taken to be, as a share of the pooled one, until a fit says.
_PRESUMED_NOISE = 0.1
# The first guesses get about this many rows of work between them, so a short series has more.
_FIRST_ROWS, _FEWEST_GUESSES, _MOST_GUESSES = 12_000, 10, 80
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


def _window_paths(
    evidence: Evidence, n_modes: int, lengths: tuple[int, ...], rng: np.random.Generator
) -> list[Ints]:
    per_mode = len(evidence.sketch) // n_modes
    longest, shortest = max(2, per_mode // 3), per_mode // _WINDOWS_PER_MODE
    fitting = sorted({min(max(length, shortest), longest) for length in lengths})
    return [from_windows(evidence, n_modes, length, rng) for length in fitting]


def _guessed_hills(
    sketch: Sketch, n_modes: int, count: int, bar: float, rng: np.random.Generator
) -> list[Hill]:
    paths = [guess_path(sketch, n_modes, guess, rng) for guess in islice(cycle(GUESSES), count)]
    return climb_from(sketch, paths, n_modes, _LONG_CLIMB, bar)


def _segment_hills(evidence: Evidence, n_modes: int, rng: np.random.Generator) -> list[Hill]:
    """Alternate EM with moves of whole segments, from each length of window.

    The paths' consensus comes first, unless its evidence is below most of theirs. Where they
    differ it is because each has fitted some accident of the data, and a vote cancels that.
    """
    sketch, paths = evidence.sketch, _window_paths(evidence, n_modes, _WINDOWS, rng)
    for _ in range(2):
        hills = climb_from(sketch, paths, n_modes, _SHORT_CLIMB)
        distinct = {_numbered_in_order(hill.path).tobytes(): hill.path for hill in hills}
        moved = {key: regroup(evidence, path, n_modes) for key, path in distinct.items()}
        paths = [moved[_numbered_in_order(hill.path).tobytes()] for hill in hills]
    hills = climb_from(sketch, paths, n_modes, _LONG_CLIMB)
    voted = consensus([hill.path for hill in hills], n_modes)
    hills += climb_from(sketch, [voted], n_modes, _LONG_CLIMB)
    merits = np.array([path_evidence(evidence, hill.path, n_modes) for hill in hills])
    if merits[-1] >= np.median(merits):
        merits[-1] = np.inf
    return [hills[i] for i in np.argsort(-merits, kind="stable")]


def _numbered_in_order(path: Ints) -> Ints:
    _, firsts, inverse = np.unique(path, return_index=True, return_inverse=True)
    return firsts[inverse]


def find_hills(sketch: Sketch, n_modes: int, n_guesses: int, rng: np.random.Generator) -> Hills:
    """Search; ``n_guesses`` is the most that are added if the first starts disagree."""
    first = _window_paths(Evidence(sketch, _PRESUMED_NOISE), n_modes, (_FIRST_WINDOW,), rng)
    from_segments = climb_from(sketch, first, n_modes, _LONG_CLIMB)
    count = int(np.clip(_FIRST_ROWS // len(sketch), _FEWEST_GUESSES, _MOST_GUESSES))
    from_rows = _guessed_hills(sketch, n_modes, count, from_segments[0].height, rng)
    best = Hills(from_segments, from_rows, False).ranked()[0]
    near_best = best.height - same_hill_margin(len(sketch))
    agreeing = np.mean([hill.height > near_best for hill in from_rows])
    if agreeing >= 0.5 and from_segments[0].height > near_best:
        return Hills(from_segments, from_rows, True)
    evidence = Evidence(sketch, best.noise)
    from_segments = _segment_hills(evidence, n_modes, rng) + from_segments
    bar = max(best.height, *(hill.height for hill in from_segments))
    from_rows += _guessed_hills(sketch, n_modes, n_guesses, bar, rng)
    best_guess = max(from_rows, key=lambda hill: hill.height)
    regrouped = regroup(evidence, best_guess.path, n_modes)
    from_segments += climb_from(sketch, [regrouped], n_modes, _LONG_CLIMB, bar)
    return Hills(from_segments, from_rows, False)
