"""A whole segmentation: find the changes, pool the segments, and meet the user's request."""

from itertools import chain, islice, takewhile
from typing import NamedTuple

import numpy as np

from skjmls._core.types import Floats, Ints
from skjmls._inference.parallel.workers import Workers

from .decoder import Decoder
from .evidence import MOST_CHANGES
from .levels import GROUP, MIN_ROWS, levels_of_groups, levels_of_rows
from .more_or_fewer import gains, merges, splits
from .paths import placed, segment_firsts
from .recording import Recording
from .regimes import Pool, regrouped
from .time_scale import Request, find_changes
from .windows import WindowCost, Windows

# In decoding, a switch costs this share of what a usual change gains. Between regimes of one
# size, a row under the wrong law loses about four times its part of that gain. A stay pays for two
# switches, so those a quarter as long as usual are still found.
_PENALTY_SHARE = 0.25
# Regimes that average this many stays are known well enough to label the rows one by one.
_RECURRING = 2
# Each round moves whole segments between them, and then single rows.
_ROUNDS = 2


class Segmentation(NamedTuple):
    """Each row's regime, and the cost that judged it."""

    path: Ints
    cost: WindowCost
    penalty: float | None = None  # of a switch, if the rows were decoded

    @property
    def firsts(self) -> Ints:
        """The first row of every segment."""
        return segment_firsts(self.path, self.cost.age)

    @property
    def n_changes(self) -> int:
        """The segments that do not begin a sequence."""
        return int(np.count_nonzero(self.cost.age[self.firsts]))

    @property
    def gains(self) -> Floats:
        """What each segment's opening change saves, in nats."""
        return gains(self.cost, self.firsts)

    @property
    def moments(self) -> Floats:
        """Each regime's law."""
        return self.cost.moments(self.cost.modes(self.path, self.path.max() + 1))

    def decoder(self, min_rows: int | None) -> Decoder:
        """Return what labels other rows."""
        n_lags, penalty, moments = self.cost.windows.n_lags, self.penalty, self.moments
        if penalty is None:
            penalty = (
                _PENALTY_SHARE * np.nanmedian(self.gains)
                if self.n_changes
                else np.log(len(self.path))
            )
        return Decoder(
            moments,
            self.cost.laws(moments),
            n_lags,
            max(float(penalty), 1.0),
            min_rows or _least_stay(n_lags),
        )


def _least_stay(n_lags: int) -> int:
    return max(MIN_ROWS, n_lags + 1)


def _numbered(path: Ints) -> Ints:
    """Number the regimes in the order in which they first appear."""
    _, firsts, inverse = np.unique(path, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[inverse]


def _of_segments(cost: WindowCost, firsts: Ints, regimes: Ints) -> Segmentation:
    return Segmentation(_numbered(regimes).repeat(np.diff(firsts, append=len(cost.age))), cost)


def _placed(cost: WindowCost, firsts: Ints, reach: int, min_rows: int) -> Ints:
    moments = cost.moments(cost.stretches(np.append(firsts, len(cost.age))))
    return placed(cost.windows, firsts, moments, max(reach, cost.windows.n_lags), min_rows)


def _by_windows(recording: Recording, request: Request, workers: Workers) -> Segmentation:
    found = find_changes(recording, request, workers)
    cost = WindowCost(Windows(recording, found.n_lags))
    firsts = _placed(cost, found.firsts, found.reach, request.min_rows or 1)
    pooled = _of_segments(cost, firsts, Pool(cost, firsts).regimes(None, apart=True))
    if pooled.n_changes <= MOST_CHANGES or len(firsts) < _RECURRING * (pooled.path.max() + 1):
        return pooled
    for _ in range(_ROUNDS):
        decoder = Segmentation(_numbered(regrouped(cost, pooled.path)), cost).decoder(
            request.min_rows
        )
        pooled = Segmentation(_numbered(decoder(recording)), cost, decoder.penalty)
    return pooled


def _beyond_the_inputs(found: Segmentation) -> Segmentation:
    """Drop the changes of level that the inputs explain, in a regression for each segment."""
    cost = found.cost
    if not cost.windows.recording.n_inputs:
        return found
    weak = takewhile(lambda each: each[0] < cost.penalty, merges(cost, found.firsts))
    firsts = np.setdiff1d(found.firsts, [row for _, row in weak])
    if len(firsts) == len(found.firsts):
        return found
    return _of_segments(cost, firsts, Pool(cost, firsts).regimes(None, apart=True))


def _by_default(recording: Recording, request: Request, workers: Workers) -> Segmentation:
    """Take the levels, unless the windows' segments describe the rows more cheaply."""
    windowed = _by_windows(recording, request, workers)
    if request.n_lags:
        return windowed
    for find, reach in ((levels_of_rows, 0), (levels_of_groups, GROUP)):
        if levels := find(recording, request.min_rows):
            cost = WindowCost(Windows(recording, 0))
            cost.penalty, firsts = levels.penalty, segment_firsts(levels.path, recording.age)
            moved = _placed(cost, firsts, reach, request.min_rows or 1) if reach else firsts
            path = _beyond_the_inputs(_of_segments(cost, moved, levels.path[firsts])).path
            judges = cost, windowed.cost  # of the single rows, and of their dynamics
            if sum(c.of_path(path) - c.of_path(windowed.path) for c in judges) < levels.penalty:
                return Segmentation(path, cost, levels.penalty)
    return windowed


def _with_n_changes(found: Segmentation, n_changes: int, min_rows: int | None) -> Ints:
    cost, firsts, extra = found.cost, found.firsts, n_changes - found.n_changes
    if extra <= 0:
        return np.setdiff1d(firsts, [row for _, row in islice(merges(cost, firsts), -extra)])
    for least in [min_rows] if min_rows else [_least_stay(cost.windows.n_lags), 1]:
        if len(added := [row for _, row in islice(splits(cost, firsts, least), extra)]) == extra:
            return np.union1d(firsts, added)
    raise ValueError(
        f"Only {found.n_changes + len(added)} changes could be placed at least min_duration="
        f"{least} rows apart, and {n_changes} are needed. Lower min_duration, n_changes or n_modes."
    )


def _with_sensitivity(found: Segmentation, request: Request) -> Ints:
    """Divide the gain that a change needs, which lies between the weakest kept and the next."""
    cost, firsts = found.cost, found.firsts
    further = list(
        islice(
            more := splits(cost, firsts, request.min_rows or _least_stay(cost.windows.n_lags)), 1
        )
    )
    next_gain = max(further[0][0] if further else 0.0, 1.0)
    weakest = max(np.nanmin(found.gains), 1.0) if found.n_changes else 2 * next_gain
    between = np.sqrt(weakest * next_gain)
    if request.sensitivity < 1:
        needed = min(between, weakest) / request.sensitivity
        weak = takewhile(lambda each: each[0] < needed, merges(cost, firsts))
        return np.setdiff1d(firsts, [row for _, row in weak])
    needed = max(between, next_gain) / request.sensitivity
    strong = takewhile(lambda each: each[0] > needed, chain(further, more))
    return np.union1d(firsts, [row for _, row in strong]).astype(np.int64)


def _with_n_modes(found: Segmentation, request: Request, n_modes: int) -> Segmentation:
    """Pool the segments into so many regimes, between which the sensitivity prices a switch."""
    cost, n_regimes = found.cost, found.path.max() + 1
    if n_regimes != n_modes:
        needed = max(found.n_changes, n_modes - len(cost.windows.recording.starts))
        firsts = _with_n_changes(found, needed, request.min_rows)
        found = _of_segments(cost, firsts, Pool(cost, firsts).regimes(n_modes, apart=False))
    if request.sensitivity == 1 or not found.n_changes:
        return found
    least = request.min_rows or _least_stay(cost.windows.n_lags)
    cuts = islice(splits(cost, found.firsts, least), 4 * (found.n_changes + MOST_CHANGES))
    firsts = np.union1d(found.firsts, [row for _, row in cuts]).astype(np.int64)
    penalty = max(np.nanmin(found.gains), 1.0) / 2 / request.sensitivity
    other = _of_segments(cost, firsts, Pool(cost, firsts).decoded(found.moments, penalty))
    return other if (other.n_changes > found.n_changes) == (request.sensitivity > 1) else found


def segment(recording: Recording, request: Request, workers: Workers) -> Segmentation:
    """Segment a recording."""
    found = _by_default(recording, request, workers)
    if request.n_changes is not None:
        firsts = _with_n_changes(found, request.n_changes, request.min_rows)
    elif request.n_modes is not None:
        return _with_n_modes(found, request, request.n_modes)
    else:
        firsts = found.firsts if request.sensitivity == 1 else _with_sensitivity(found, request)
    if np.array_equal(firsts, found.firsts) and request.n_modes in (None, found.path.max() + 1):
        return found
    cost, reach = found.cost, len(recording) // len(firsts) // 16
    firsts = _placed(cost, firsts, reach, request.min_rows or 1)
    return _of_segments(cost, firsts, Pool(cost, firsts).regimes(request.n_modes, apart=True))
