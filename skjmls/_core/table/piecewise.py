"""The tables of the filters, and of the smoothers and gradients that are built on them.

A series is cut into ``pieces``, and each part has a table of its own size. There, each of the
model's modes can have several *variants*, which the filter keeps apart as it does modes: the
table's mode ``k * n_variants + v`` is variant ``v`` of mode ``k``. Under ``df`` the variants differ
in the noise scale. For a smoother with no state they differ in the modes of the rows before, so
that a short stretch is summed over all its paths.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.compiling.padding import padded
from skjmls._core.types import Floats, Ints, as_ints

from . import scale_mixture
from .arrays import System
from .fill import Scratch
from .held_cells import LONG
from .lags import Unlagged, unlag
from .pieces import Cut, Part, Piece, cut_by_kind, size_kinds, spread_over
from .rows import START, Moves, Rows, restrict, weighted
from .series import Series
from .shared_terms import take_out_shared
from .student_rows import Tails, student_table
from .switching import transitions
from .tabulate import build_rows, gaussian_rows, residuals_in
from .tails import Residuals, either_side, has_tails

# A row's scale is merged into at most this many variants; see ``recursions.student``. Where an
# empty row becomes a lag, a filter gives it the second number of scales.
SPLIT_VARIANTS, DEFERRED_VARIANTS = 3, 5

# The most modes that a table has for the paths through a stretch.
MOST_PATHS = 32

# Keeping just some of a stretch's paths apart gains little, and is done only while the rows that
# miss a lag are less than this share of all.
_FEW_ROWS = 0.25

# To hand over to another part and back costs about this many of a Kalman step's multiplications.
_HANDOVER = 8000


class PartTable(NamedTuple):
    """The table of one part."""

    system: System  # for its rows
    series: Series
    plain: Unlagged
    rows: Rows
    scratch: Scratch
    tails: Tails | None = None  # if a step must integrate the scale
    residuals: Residuals | None = None  # if instead the rows have Student's own density
    is_exact: bool = False  # whether no merging loses anything
    shared: Floats | None = None  # what ``shared_terms`` took out of each row's log density

    @property
    def n_variants(self) -> int:
        """The table's modes for each of the model's."""
        return self.rows.trans.shape[1] // self.system.n_modes


class Tables(NamedTuple):
    """The tables of a series."""

    cut: Cut
    parts: list[PartTable]

    @classmethod
    def of_rows(cls, system: System, series: Series, rows: Rows) -> "Tables":
        """Wrap a whole Gaussian table, for a pass that reads nothing else."""
        nothing: Any = None
        cut = cut_by_kind(series, None)._replace(pieces=[Piece(0, 0, len(rows.age))])
        return cls(cut, [PartTable(system, series, nothing, rows, nothing)])

    @property
    def is_one_gaussian_table(self) -> bool:
        """Whether the methods on whole paths can read the one part's rows as they are."""
        return self.cut.is_whole and self.parts[0].tails is None

    def gather_moves(self, counts: list[Floats]) -> Floats:
        """Add up, for the series' moves, an array that each part has for its own."""
        if self.cut.is_whole or all(len(each) == 2 for each in counts):
            return np.asarray(sum(counts[1:], counts[0]))
        starts = sum(each[START] for each in counts)
        return np.concatenate([[starts], self.cut.gather([each[START + 1 :] for each in counts])])

    def restricted(self, labels: Ints) -> "Tables":
        """Rule out the other modes wherever a label is not -1."""
        tables = [
            table._replace(rows=restrict(table.rows, labels[part.source], table.n_variants))
            for part, table in zip(self.cut.parts, self.parts, strict=True)
        ]
        return Tables(self.cut, tables)


def filter_tables(
    system: System,
    series: Series,
    conditional: bool = False,
    moves: Moves | None = None,
    may_bridge: bool = True,
) -> Tables:
    """Tabulate for a filter; if ``conditional``, each sequence's first lags are taken as given.

    If it ``may_bridge``, a few clear rows between two stretches can be treated as one of theirs.
    """
    cut, moves = filter_cut(system, series, may_bridge), moves or transitions(system, series)

    def tabulate(part: Part) -> PartTable:
        own = system.take(part.source)
        components = filter_scales(own, part.series)
        return part_table(own, part.series, moves_of(part, moves), components, conditional)

    return Tables(cut, list(map(tabulate, cut.parts)))


def filter_cut(system: System, series: Series, may_bridge: bool = True) -> Cut:
    """Return the pieces of ``filter_tables``."""
    if not series.held.size:
        return cut_by_kind(series, None)
    n, step = system.n_states, (system.n_modes * (system.n_states + series.most_held + 4)) ** 2
    bridged = _HANDOVER // step if may_bridge and not has_tails(system) else 0
    return _remembered(series, (n, bridged), lambda: size_kinds(series, n, bridged))


def smoother_tables(system: System, series: Series, most_paths: int = MOST_PATHS) -> Tables:
    """Tabulate for a smoother, which with no state can afford more variants than a filter."""
    if system.n_states or not series.held.size:
        return filter_tables(system, series)
    longest = LONG * (series.n_lags + 1)
    if series.misses_a_lag.mean() > _FEW_ROWS:
        longest = min(longest, _rows_within(most_paths, system.n_modes))
    is_long = _linked_rows(series) > longest
    kinds = 2 * size_kinds(series, 0) + spread_over(series.n_held > 0, series.age, is_long)
    cut, moves = cut_by_kind(series, kinds), transitions(system, series)

    def tabulate(part: Part) -> PartTable:
        own, rows, own_moves = system.take(part.source), part.series, moves_of(part, moves)
        if has_tails(system):
            components = filter_scales(own, rows)
            if rows.held[rows.empty, : system.n_obs].any():
                components = (
                    scale_mixture.evenly_spaced(system.df, _widest_distance(own, rows)),
                    0.0,
                )
            return part_table(own, rows, own_moves, components)
        most = 1 if part.kind % 2 else most_paths
        return _with_histories(part_table(own, rows, own_moves, None), part, most)

    return Tables(cut, list(map(tabulate, cut.parts)))


def path_tables(system: System, series: Series) -> Tables:
    """Tabulate each part as ``build_rows`` would a whole series, if there is a state."""
    cut, moves = filter_cut(system, series), transitions(system, series)

    def tabulate(part: Part) -> PartTable:
        own = system.take(part.source)
        rows = build_rows(own, part.series, moves=moves_of(part, moves))
        take_out_shared(rows, unlag(own, part.series), part.series)
        return Tables.of_rows(own, part.series, rows).parts[0]

    return Tables(cut, list(map(tabulate, cut.parts)))


def paths_in_a_stretch(n_modes: int, series: Series) -> float:
    """Return the table modes that it takes to sum over every path of every stretch."""
    longest = int(_linked_rows(series).max())
    return n_modes**longest if longest <= LONG * (series.n_lags + 1) or n_modes == 1 else math.inf


def _rows_within(most_paths: int, n_modes: int) -> int:
    return int(math.log(most_paths + 0.5, max(n_modes, 2)))


def _linked_rows(series: Series) -> Ints:
    """Return for each row that misses a lag how many such rows it has had in a row."""
    rows = np.arange(len(series))
    return as_ints(rows - np.maximum.accumulate(rows * ~series.misses_a_lag))


def _remembered(series: Series, key: tuple[int, int], kinds: Callable[[], Ints]) -> Cut:
    if key not in series.cuts:
        cut = cut_by_kind(series, kinds())
        if cut.is_whole:  # which would hold the series that holds it
            return cut
        series.cuts[key] = cut
    return series.cuts[key]


def moves_of(part: Part, moves: Moves) -> Moves:
    """Keep the part's moves; where each row has its own, they follow ``START`` in its order."""
    move = moves.move[part.source]
    if isinstance(part.source, slice) or len(moves.trans) <= 2:
        return moves._replace(move=move)
    kept = np.append(START, move)
    own = as_ints((move != START) * np.arange(1, len(kept)))
    return Moves(own, moves.trans[kept], moves.log_trans[kept])


def _widest_distance(system: System, series: Series) -> float:
    """Return the squared distance, in the least noise, across the range of the rows."""
    noise = system.R.diagonal(0, 2, 3).min(axis=(0, 1))
    cells = np.concatenate([series.y[:, None], series.lags], axis=1).reshape(-1, len(noise))
    ranges = np.nan_to_num(np.fmax.reduce(cells) - np.fmin.reduce(cells))
    return float((ranges[noise > 0] ** 2 / noise[noise > 0]).sum())


FilterScales = tuple[scale_mixture.ScaleMixture, Floats | float]


def filter_scales(system: System, series: Series) -> FilterScales | None:
    """Return a scale for each variant, with the slopes by ``df``, if a step must integrate it."""
    if not has_tails(system) or not (system.n_states or series.held.size):
        return None
    if not series.held.size:
        return scale_mixture.ScaleMixture(np.ones(SPLIT_VARIANTS), np.zeros(SPLIT_VARIANTS)), 0.0
    above, below, _ = either_side(system.df)
    at, up, down = (
        scale_mixture.by_quadrature(df, DEFERRED_VARIANTS) for df in (system.df, above, below)
    )
    return at, np.subtract(up, down) / (above - below)


def part_table(
    system: System,
    series: Series,
    moves: Moves,
    components: FilterScales | None,
    conditional: bool = False,
) -> PartTable:
    """Tabulate the rows of one part."""
    plain = unlag(system, series, conditional)
    if components is not None:
        slots = series.slots(system.varies)
        moves = between_variants(moves, len(components[0].scales))
        rows, tails, scratch, _ = student_table(
            plain, series, slots, moves, *components, conditional
        )
        return PartTable(system, series, plain, weighted(rows, series.log_weight), scratch, tails)
    rows, scratch = gaussian_rows(plain, series, system.varies, moves)
    is_exact = system.n_modes == 1 or not (system.n_states or series.misses_a_lag.any())
    if not has_tails(system):
        shared = None if conditional else take_out_shared(rows, plain, series)
        rows = weighted(rows, series.log_weight)
        return PartTable(system, series, plain, rows, scratch, is_exact=is_exact, shared=shared)
    residuals = residuals_in(rows, scratch, series, conditional)
    rows.const[:] = residuals.log_density(system.df)
    rows = weighted(rows, series.log_weight)
    return PartTable(system, series, plain, rows, scratch, None, residuals, is_exact)


def between_variants(moves: Moves, n_variants: int) -> Moves:
    """Let every variant move to every other; a row's density then says which it can reach."""
    size = 2 * moves.trans.size * n_variants**2
    require_memory(size, f"The transitions of {len(moves.move):,} rows", "Pass fewer at a time")
    trans = (each.repeat(n_variants, axis=1).repeat(n_variants, axis=2) for each in moves[1:])
    return Moves(moves.move, *trans)


def _with_histories(table: PartTable, part: Part, most: int) -> PartTable:
    """Give each mode a variant for the modes of the last few rows, while those can matter."""
    rows, n_modes = table.rows, table.system.n_modes
    linked = np.zeros(len(rows.age), bool)
    linked[part.own] = table.series.misses_a_lag[part.own]
    needed = int(np.diff(np.flatnonzero(~np.concatenate([[False], linked, [False]]))).max()) - 1
    depth = max(1, min(needed, _rows_within(most, n_modes)))
    if (n_variants := n_modes ** (depth - 1)) == 1:
        return table._replace(is_exact=table.is_exact or needed <= depth)
    size = (
        len(rows.age) * n_modes * n_variants * (n_modes * n_variants + padded(rows.noise[0].size))
    )
    require_memory(2 * size, f"The paths through {len(rows.age):,} rows", table.series.way_out)
    # Each move is there twice: forgetting the history, and then adding the mode left to it.
    forgets, old = np.arange(n_variants) == 0, np.arange(n_modes * n_variants)
    adds = np.arange(n_variants) == ((old * n_modes + old // n_variants) % n_variants)[:, None]
    allowed = np.tile(np.stack(np.broadcast_arrays(forgets, adds)), n_modes)
    move, trans, log_trans = between_variants(
        Moves(rows.move, rows.trans, rows.log_trans), n_variants
    )
    shape = (2 * len(trans), *trans.shape[1:])
    rows = rows._replace(
        move=2 * move + (linked & np.append(linked[1:], False)),
        trans=np.where(allowed, trans[:, None], 0.0).reshape(shape),
        log_trans=np.where(allowed, log_trans[:, None], -np.inf).reshape(shape),
        **{k: getattr(rows, k).repeat(n_variants, axis=1) for k in ("entry", "shift", "const")},
    )
    return table._replace(rows=rows, is_exact=needed <= depth)
