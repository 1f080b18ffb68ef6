"""The table under Student's t noise, for rows that depend on a state or on held cells.

``Rows`` keeps the matrices at scale 1, which ``kalman.prepare`` reads as usual. Beside them,
``Tails`` has each row in a form that holds at every scale ``s``::

    z    = H x + e,          Cov(e) = I + (s - 1) Y Y'
    x[t] = A x + a + w,      Cov(w, e) = K,     Cov(w) = noise + K K' + s V

``H`` and ``z`` keep only the outputs' directions that the state can reach. The others are pure
sensor noise, and leave just their squared length. ``V`` is the noise of the missing cells that the
row holds, given its observed ones. ``Rows.shift`` has ``[a | -z]``, so that a glitch is never added
in and taken out again.

The noise of a system's readings is not scaled. It is left out of ``Y``, and the directions that it
reaches are kept as the state's are.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

from skjmls._core.algebra.small_matrices import (
    TINY,
    add_gram,
    add_row,
    cholesky,
    clear,
    copy,
    copy_row,
    cross_products,
    deflate,
    triangularize,
)
from skjmls._core.compiling.jit import helper, inline, kernel
from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.compiling.padding import aligned_together, padded
from skjmls._core.compiling.scalars import exp, log, sqrt
from skjmls._core.types import Floats, Ints

from .fill import Scratch, allocate, condition, lay_out, map_slot, require_density
from .lags import Unlagged
from .rows import Moves, Rows
from .scale_mixture import ScaleMixture
from .series import Series, Slots

# What becomes of a slot's scale: it is integrated out; it has no effect; or, as the row is empty
# and only later rows can tell it, it takes the components of a scale mixture.
INTEGRATED, IRRELEVANT, DEFERRED = range(3)

# The nodes end where the rest is this many nats below the best.
NEGLIGIBLE = 11.5

# Beyond this the tails change no digit that matters, and their integral loses some.
_MOST_DF = 1e8

# What is left of a direction that the earlier ones span is below this share of its variance.
_SPANNED = 1e-22


class Lattice(NamedTuple):
    """The log scales ``i * step`` over which a row is integrated, by the trapezoid rule."""

    df: float
    step: float
    log_weight: float  # of the node at scale 1, plus df / 2
    df_slope: float  # of the log density of a log scale t by df, plus (t + exp(-t)) / 2
    first: int  # the lowest node that matters to any row
    first_scale: float


class Tails(NamedTuple):
    """What a step needs beside ``Rows``; an entry is ``slot * K + k``."""

    kind: Ints  # (slots,)
    n_seen: Ints  # (slots,) observed cells
    rank: Ints  # (entries,) the rows of H in use
    log_scale: Floats  # (entries,) the Gaussian normaliser at scale 1
    prior: Floats  # (entries, n, w + padded(p)): [A' | H']
    sensors: Floats  # (entries, p, w + padded(p)): [K' | Y]
    held_noise: Floats  # (entries, n, w): V
    leftover: Floats  # (T, K) minus half the squared length of the pure noise
    lattice: Lattice
    mixture: Floats  # (4, variants): see below
    precision: Floats  # (T or 0, table modes) where a filter sums weight / scale, as logarithms


# The rows of ``Tails.mixture``: a scale mixture, and the slopes of both by df.
SCALE, LOG_WEIGHT, SCALE_SLOPE, LOG_WEIGHT_SLOPE = range(4)


class Extra(NamedTuple):
    """Work space beside ``Scratch``."""

    before: Floats  # the state's columns of ``joint``, before the conditioning
    wide: Floats  # one row for each whitened output: [C | as in white | the root of R]
    kept: Floats
    variances: Floats


class StudentTable(NamedTuple):
    """A table with its work space, which a stream fills again for each row."""

    rows: Rows
    tails: Tails
    scratch: Scratch
    extra: Extra


@inline
def first_node(peak: float, degrees: float, step: float) -> int:
    """Return the lowest node that matters if no peak of the density lies below this scale.

    Below a peak it falls twice exponentially, at a rate set by ``df`` plus the observed cells.
    """
    reach = 2.0 * NEGLIGIBLE / degrees
    margin = 1.0 + reach + sqrt(reach * (2.0 - reach / (1.0 + reach)))
    return math.floor((log(peak / margin) if peak < 1e300 else 700.0) / step) + 1


def lattice_for(df: float, n_obs: int) -> Lattice:
    """Space the nodes so that the rule errs by about 1e-4 of the density."""
    df = min(df, _MOST_DF)
    half, step = df / 2, 1 / math.sqrt(0.275 * (df + n_obs) + 1.2)
    log_weight = math.log(step) + half * math.log(half) - gammaln(half)
    df_slope = (math.log(half) + 1 - digamma(half)) / 2
    first = min(first_node(df / (df + seen), df + seen, step) for seen in range(1, n_obs + 1))
    return Lattice(float(df), step, float(log_weight), float(df_slope), first, exp(first * step))


def scale_kinds(
    plain: Unlagged, series: Series, slots: Slots, conditional: bool
) -> tuple[Ints, Ints]:
    """Return ``Tails.kind`` and ``Tails.n_seen``."""
    examples, R = slots.examples, plain.system.R
    seen = ~np.isnan(series.y[examples])
    n_seen = np.count_nonzero(seen, axis=1).astype(np.int64)
    kind = np.where(plain.held[examples].any(axis=1), DEFERRED, IRRELEVANT)
    kind = np.where(seen[:, : plain.system.n_sensors].any(axis=1), INTEGRATED, kind)
    kind = kind.astype(np.int64)
    kind[~R[plain.version[examples] % len(R)].any(axis=(1, 2, 3))] = IRRELEVANT
    if conditional:  # a row that is taken as given has no scale
        kind[series.depth[examples] < series.n_lags] = IRRELEVANT
    return kind, n_seen


def student_table(
    plain: Unlagged,
    series: Series,
    slots: Slots,
    moves: Moves,
    components: ScaleMixture,
    mixture_slopes: Floats | float = 0.0,
    conditional: bool = False,
) -> StudentTable:
    """Tabulate a series. ``moves`` are between the modes' variants, one for each scale."""
    rows, scratch = allocate(plain, series, slots, moves, leftover=True)
    entries, n, width = rows.forward.shape
    n_modes, m = plain.system.R.shape[1:3]
    w = rows.noise.shape[2]
    require_memory(4 * rows.forward.size, f"The matrices of {len(series):,} rows", series.way_out)
    p, long = rows.backward.shape[1] - n, padded(n + scratch.white.shape[1] + m)
    prior, sensors, held_noise, *extra = aligned_together(
        (entries, n, width),
        (entries, p, width),
        (entries, n, w),
        (len(scratch.joint), w),
        (m, long),
        (p + 1, long),
        (n + m,),
    )
    by_component = np.zeros((4, len(components.scales)))
    by_component[:SCALE_SLOPE], by_component[SCALE_SLOPE:] = components, mixture_slopes
    n_table_modes = n_modes * len(components.scales)
    tails = Tails(
        kind=np.zeros(len(rows.entry), np.int64),
        n_seen=np.zeros(len(rows.entry), np.int64),
        rank=np.zeros(entries, np.int64),
        log_scale=np.zeros(entries),
        prior=prior,
        sensors=sensors,
        held_noise=held_noise,
        leftover=rows.const,
        lattice=lattice_for(plain.system.df, plain.system.n_sensors),
        mixture=by_component,
        precision=np.empty((0, n_table_modes)),
    )
    rows = rows._replace(const=np.zeros((len(series), n_table_modes)))
    table = StudentTable(rows, tails, scratch, Extra(*extra))
    fill_student(table, plain, series, slots, conditional)
    return table


def fill_student(
    table: StudentTable, plain: Unlagged, series: Series, slots: Slots, conditional: bool = False
) -> None:
    """Fill a table, refusing a row that has no density."""
    table.tails.kind[:], table.tails.n_seen[:] = scale_kinds(plain, series, slots, conditional)
    require_density(_fill(*table, plain, series.y, slots.order, slots.start))


@helper
def _split_off_held_noise(scratch: Scratch, extra: Extra, out: Floats, y: Floats) -> None:
    """Regress the held cells' sensor noise on the observed cells', and move the rest to ``out``."""
    joint, m, (n, w) = scratch.joint, len(y), out.shape
    sensor_noise, width = joint[n : n + m], joint.shape[1]
    for j in range(m):
        extra.variances[j] = cross_products(scratch.cross, 0, sensor_noise, w + j, m, width)
    for j in range(m):
        variance = cross_products(scratch.cross, 0, sensor_noise, w + j, m, width)
        if variance > max(TINY, 1e-14 * extra.variances[j]):
            for i in range(w, w + j + 1):  # these outputs stay as they are
                scratch.cross[0, i] = 0.0
            deflate(joint, w + j, len(joint), scratch.cross, 0, variance, width)
    clear(out, n)
    add_gram(out, out, sensor_noise, m, n)
    for i in range(m):
        for j in range(w):
            sensor_noise[i, j] = 0.0


@helper
def _keep_reachable(scratch: Scratch, extra: Extra, C: Floats, n_readings: int) -> int:
    """Rotate the whitened outputs that are not pure noise into ``kept``; return their number."""
    (m, n), wide, kept, white = C.shape, extra.wide, extra.kept, scratch.white
    on_noise, width, rank = n + white.shape[1], wide.shape[1], 0
    clear(wide, m)
    for j in range(m):
        for i in range(white.shape[1]):
            wide[j, n + i] = white[j, i]
        for output in range(m):
            factor = -white[j, n + output]
            for i in range(n):
                wide[j, i] += factor * C[output, i]
            for i in range(m):
                wide[j, on_noise + i] += factor * scratch.root[i, output]
    to_readings = on_noise + m - n_readings - n
    for i in range(n + n_readings):
        extra.variances[i] = 0.0
        for j in range(m):
            extra.variances[i] += wide[j, i if i < n else i + to_readings] ** 2
    for i in range(n + n_readings):
        column = i if i < n else i + to_readings
        variance = cross_products(kept, len(kept) - 1, wide, column, m, width)
        if rank < len(kept) - 1 and variance > max(TINY, _SPANNED * extra.variances[i]):
            deflate(wide, column, m, kept, len(kept) - 1, variance, width)
            clear(kept[rank : rank + 1], 1)
            add_row(kept, rank, 1.0 / sqrt(variance), kept, len(kept) - 1, width)
            rank += 1
    clear(kept[rank:], len(kept) - rank)
    return rank


@helper
def _store(
    rows: Rows, tails: Tails, scratch: Scratch, extra: Extra, entry: int, k: int, n_readings: int
) -> None:
    joint, linear, before, kept = scratch.joint, scratch.linear[k], extra.before, extra.kept
    forward, prior, sensors = rows.forward[entry], tails.prior[entry], tails.sensors[entry]
    (n, width), m, p, w = forward.shape, len(extra.wide), len(sensors), before.shape[1]
    on_noise = n + scratch.white.shape[1]
    triangularize(scratch.root, joint, n + m, n, w)
    clear(rows.noise[entry], n)
    add_gram(rows.noise[entry], rows.noise[entry], scratch.root, n, n)
    for i in range(n):
        copy_row(forward, i, joint, n + m + i, w)
        copy_row(prior, i, before, n + m + i, w)
        for j in range(p):
            forward[i, w + j] = prior[i, w + j] = kept[j, n + i]
    for i in range(len(linear)):
        copy_row(linear, i, before, 2 * n + m + i, w)
        for j in range(p):
            linear[i, w + j] = kept[j, 2 * n + i]
        for j in range(m):
            linear[i, width + j] = extra.wide[j, 2 * n + i]
    clear(sensors, p)
    for j in range(p):
        for i in range(n):  # through each row of the root of the state's noise
            effect = 0.0
            for c in range(n):
                effect += before[i, c] * kept[j, c]
            add_row(sensors, j, effect, before, i, w)
        for other in range(p):
            scratch.cov[j, other] = 0.0
            for i in range(on_noise, on_noise + m - n_readings):
                scratch.cov[j, other] += kept[j, i] * kept[other, i]
    cholesky(scratch.root, scratch.cov, p)
    for j in range(p):
        for i in range(p):
            sensors[j, w + i] = scratch.root[i, j]


@kernel
def _fill(
    rows: Rows,
    tails: Tails,
    scratch: Scratch,
    extra: Extra,
    plain: Unlagged,
    y: Floats,
    order: Ints,
    start: Ints,
) -> int:
    """Fill the table; return -1, or a mode under which some row has no density."""
    return fill_student_slots(rows, tails, scratch, extra, plain, y, order, start)


@inline
def fill_student_slots(
    rows: Rows,
    tails: Tails,
    scratch: Scratch,
    extra: Extra,
    plain: Unlagged,
    y: Floats,
    order: Ints,
    start: Ints,
) -> int:
    """Do the same within another kernel."""
    n_modes, (_, n, w), C = len(scratch.linear), rows.noise.shape, plain.system.C
    n_readings = plain.system.n_readings
    for slot in range(len(start) - 1):
        example = order[start[slot]]
        for k in range(n_modes):
            entry = rows.entry[slot, k] = slot * n_modes + k
            regular = lay_out(scratch, plain, y[example], example, k, rows.age[example] == 0)
            if plain.held.shape[1]:
                _split_off_held_noise(scratch, extra, tails.held_noise[entry], y[example])
            copy(extra.before, scratch.joint, len(extra.before), w)
            tails.log_scale[entry] = condition(scratch, y[example], n, regular)
            if math.isnan(tails.log_scale[entry]):
                return k
            tails.rank[entry] = _keep_reachable(
                scratch, extra, C[plain.version[example] % len(C), k], n_readings
            )
            _store(rows, tails, scratch, extra, entry, k, n_readings)
        own = order[start[slot] : start[slot + 1]]
        map_slot(rows.shift, tails.leftover, scratch, slot, plain, y, own)
    return -1
