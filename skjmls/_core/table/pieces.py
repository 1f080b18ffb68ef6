"""Cut a series into pieces, so that each row's table is no larger than its stretch needs.

Rows of one *kind* make up a *part*, which is tabulated as a series of its own. A *piece* is a run
of rows within one part. A recursion goes through the pieces in turn, and hands its beliefs from
part to part. So that it can, every piece but the series' first comes after a *lead* row, which
stands for the row before the piece and is never stepped through.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.compiling.padding import LANES
from skjmls._core.types import Ints, Mask, as_ints

from .held_cells import stretches
from .series import Series


class Piece(NamedTuple):
    """A run of rows, counted within its part."""

    part: int
    start: int
    stop: int


class Part(NamedTuple):
    """The rows of one kind, with their leads."""

    kind: int
    series: Series
    source: Any  # the index of its rows in the whole series; a lead repeats its piece's first
    own: Any  # the index of the rows that are not leads

    def own_rows(self, marked: Mask) -> Ints:
        """Return its rows, without the leads, that are marked in the whole series."""
        rows = np.arange(len(self.series))[self.own]
        return as_ints(rows[marked[self.source][rows]])


class Cut(NamedTuple):
    """A series in pieces."""

    parts: list[Part]
    pieces: list[Piece]
    n_rows: int

    @property
    def is_whole(self) -> bool:
        """Whether the one part is the series itself."""
        return len(self.pieces) == 1

    def gather(self, by_part: Sequence[Any]) -> Any:
        """Return in the series' order an array that each part has for its rows, or for none."""
        if self.is_whole or not len(by_part[0]):
            return by_part[0]
        out = np.empty((self.n_rows, *by_part[0].shape[1:]), by_part[0].dtype)
        for part, array in zip(self.parts, by_part, strict=True):
            out[part.source[part.own]] = array.take(part.own, axis=0)
        return out


def cut_by_kind(series: Series, kinds: Ints | None) -> Cut:
    """Cut wherever the rows' kind changes; with none given there is one piece."""
    starts = np.flatnonzero(np.diff(kinds, prepend=-1)) if kinds is not None else [0]
    if len(starts) == 1:
        kind, everything = 0 if kinds is None else int(kinds[0]), slice(None)
        return Cut(
            [Part(kind, series, everything, everything)], [Piece(0, 0, len(series))], len(series)
        )
    assert kinds is not None
    lengths, has_lead = np.diff(starts, append=len(series)), np.asarray(starts) > 0
    found, part_of = np.unique(kinds[starts], return_inverse=True)
    parts, stops = [], np.empty(len(starts), np.int64)
    for number, kind in enumerate(found.tolist()):
        mine = part_of == number
        sizes = lengths[mine] + has_lead[mine]
        stops[mine] = ends = np.cumsum(sizes)
        source = np.arange(ends[-1]) + np.repeat((starts + lengths)[mine] - ends, sizes)
        is_lead = np.zeros(len(source), bool)
        is_lead[(ends - sizes)[has_lead[mine]]] = True
        source += is_lead
        rows = series.take(source)
        age = np.where(is_lead, np.maximum(rows.age, 1), rows.age)
        parts.append(Part(kind, replace(rows, age=age), source, np.flatnonzero(~is_lead)))
    pieces = map(Piece, part_of.tolist(), (stops - lengths).tolist(), stops.tolist())
    return Cut(parts, list(pieces), len(series))


def spread_over(marked: Mask, age: Ints, values: Ints) -> Ints:
    """Give each run of marked rows the largest of its values, which are 0 in the other rows."""
    starts, stops = stretches(marked, age)
    out = np.zeros(len(marked), np.int64)
    out[marked] = np.repeat(np.maximum.reduceat(values, starts), stops - starts)
    return out


def size_kinds(series: Series, n_states: int, bridged: int = 0) -> Ints:
    """Number the stretches by the packs that their states fill, and the other rows 0.

    Stretches that fewer than ``bridged`` rows keep apart count as one, with those rows.
    """
    marked, age = series.n_held > 0, series.age
    if bridged:
        age = np.ones(len(series), np.int64)
        starts, stops = stretches(~marked, age)
        short = (stops - starts < bridged) & (starts > 0) & (stops < len(series))
        marked[~marked] = np.repeat(short, stops - starts)
    held = spread_over(marked, age, series.n_held)
    return as_ints(np.where(marked, -(-(n_states + held) // LANES), 0))
