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
from skjmls._core.recursions.backward import Messages, make_messages, pass_back, take_message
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


class _Space:
    """Work space for the windows that have one number of states."""

    def __init__(self, rows: Rows, longest: int) -> None:
        depth, self._n_states = memo_depth(rows), size_of(rows)
        self._gains = row_gains(rows, depth)
        self._messages, self._join_gains = make_messages(take(rows, slice(longest + 1)), depth)
        self.nothing_later = self._messages.table[-1].copy(), 0

    def ending_with(self, last: tuple[Floats, int], length: int) -> Messages:
        """Return room for some rows' messages, given the last one and its label."""
        table, label = self._messages.table[:length], self._messages.label[:length]
        table[-1], label[-1] = (
            last if last[0].shape == table[0].shape else take_message(self._messages, last[0])
        )
        return self._messages._replace(table=table, label=label)

    def window(self, rows: Rows, last: tuple[Floats, int] | None, ends: Ends) -> Window:
        """Return a window, whose ``ends`` may be those of a table of another size."""
        messages, n = self.ending_with(last or self.nothing_later, len(rows.age)), self._n_states
        if len(ends.belief) != n + 1:
            (belief, leaving), shared = beliefs(2, n=n), min(n, len(ends.belief) - 1)
            belief[:shared, :shared] = ends.belief[:shared, :shared]
            belief[n, :shared] = ends.belief[-1, :shared]
            ends = ends._replace(belief=belief, leaving=leaving)
        return Window(rows, messages, self._gains, self._join_gains, ends)


class Windows:
    """Takes a table one window at a time, in work space for the ``longest``."""

    def __init__(self, table: Table, longest: int) -> None:
        self._table, self._open = table, open_ends(table.outline)
        self._spaces = {size_of(rows): _Space(rows, longest) for rows in table.outlines}

    def between(self, edges: list[int], path: Ints) -> Iterator[tuple[slice, Window]]:
        """Yield the windows between rising ``edges``, which start at 0.

        The caller may change the path inside each, and must fill its ``ends.leaving``. If the
        path holds -1, it is not drawn yet, and the windows take no heed of later rows.
        """
        table, spans, drawn = self._table, list(pairwise(edges)), path[-1] >= 0
        if len(spans) == 1:  # spares short series the slicing
            rows = table.whole()
            yield slice(None), self._spaces[size_of(rows)].window(rows, None, self._open)
            return
        lasts: list[tuple[Floats, int] | None] = [None] * len(spans)
        for i in range(len(spans) - 1 if drawn else 0, 0, -1):
            span = slice(spans[i][0] - 1, spans[i][1])
            space = self._spaces[size_of(rows := table.take(span))]
            messages = space.ending_with(lasts[i] or space.nothing_later, len(rows.age))
            pass_back(messages, rows, path[span])
            lasts[i - 1] = messages.table[0].copy(), messages.label[0]
        log_trans = table.outline.log_trans
        move = table.outline.move
        ends = open_ends(table.outline)
        for (start, stop), last in zip(spans, lasts, strict=True):
            held = drawn and stop < len(path)
            ends.onward[:] = log_trans[move[stop], :, path[stop]] if held else 0.0
            rows = table.take(span := slice(start, stop))
            window = self._spaces[size_of(rows)].window(rows, last, ends)
            yield span, window
            ends = Ends(window.ends.leaving, int(path[stop - 1]), ends.onward, window.ends.belief)


def size_of(rows: Rows) -> int:
    """Return the number of states, by which work space for windows is kept."""
    return rows.noise.shape[1]
