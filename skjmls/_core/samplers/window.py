"""A run of rows to resample while the path outside it is held.

Given that path, the earlier rows reach the window only through a belief and a mode, and the
later rows only through a message and a transition. So a kernel on the window is exact, and
its work space need be no longer than the window.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.recursions.backward import Messages, make_messages, pass_back
from skjmls._core.recursions.kalman import Gains, memo_depth, row_gains
from skjmls._core.recursions.known_path import PathSmoother
from skjmls._core.table.by_window import Table
from skjmls._core.table.rows import Rows, dimensions, take
from skjmls._core.types import Floats, Ints


class Ends(NamedTuple):
    """What a window's kernels need of the path outside it, besides the last message."""

    belief: Floats  # filtered, at the row before
    mode: int  # of the row before
    onward: Floats  # (K,) log P(the mode of the row after | the last mode)
    leaving: Floats  # the kernels leave the filtered belief at the last row here


class Window(NamedTuple):
    """The table and the messages of some rows, with gains that outlast them."""

    rows: Rows
    messages: Messages  # the last is that of the rows after the window
    gains: Gains
    join_gains: Gains
    ends: Ends


def open_ends(rows: Rows) -> Ends:
    """Return the ends of a window that has nothing outside it."""
    _, n_modes, n = dimensions(rows)
    return Ends(beliefs(n=n), 0, np.zeros(n_modes), beliefs(n=n))


def whole(smoother: PathSmoother) -> Window:
    """Return all of a smoother's rows as one window."""
    rows = smoother.rows
    return Window(rows, smoother.messages, smoother.gains, smoother.join_gains, open_ends(rows))


class Windows:
    """Takes a table one window at a time, in work space for the ``longest``."""

    def __init__(self, table: Table, longest: int) -> None:
        rows = table.outline
        depth = memo_depth(rows)
        self._table, self._gains = table, row_gains(rows, depth)
        self._messages, self._join_gains = make_messages(take(rows, slice(longest + 1)), depth)
        self._nothing_later = self._messages.table[-1].copy(), 0
        self._open = open_ends(rows)

    def _ending_with(self, last: tuple[Floats, int], length: int) -> Messages:
        table, label = self._messages.table[:length], self._messages.label[:length]
        table[-1], label[-1] = last
        return self._messages._replace(table=table, label=label)

    def between(self, edges: list[int], path: Ints) -> Iterator[tuple[slice, Window]]:
        """Yield the windows between rising ``edges``, which start at 0.

        The caller may change the path inside each, and must fill its ``ends.leaving``. If the
        path holds -1, it is not drawn yet, and the windows take no heed of later rows.
        """
        table, spans, drawn = self._table, list(pairwise(edges)), path[-1] >= 0
        if len(spans) == 1:  # spares short series the slicing
            self._messages.table[-1], self._messages.label[-1] = self._nothing_later
            yield (
                slice(None),
                Window(table.whole(), self._messages, self._gains, self._join_gains, self._open),
            )
            return
        lasts = [self._nothing_later] * len(spans)
        for i in range(len(spans) - 1 if drawn else 0, 0, -1):
            start, stop = spans[i]
            messages = self._ending_with(lasts[i], stop - start + 1)
            pass_back(messages, table.take(slice(start - 1, stop)), path[start - 1 : stop])
            lasts[i - 1] = messages.table[0].copy(), messages.label[0]
        rows = table.outline
        ends = open_ends(rows)
        for (start, stop), last in zip(spans, lasts, strict=True):
            held = drawn and stop < len(path)
            ends.onward[:] = rows.log_trans[rows.move[stop], :, path[stop]] if held else 0.0
            span, messages = slice(start, stop), self._ending_with(last, stop - start)
            yield span, Window(table.take(span), messages, self._gains, self._join_gains, ends)
            ends = Ends(ends.leaving, int(path[stop - 1]), ends.onward, ends.belief)
