"""Take out of a table the huge terms that its likely modes share.

A reading 1e9 deviations out adds -5e17 to the log density. If that is so under several modes, it
rounds away all that tells them apart: their prior, the row's other cells, and in a sum over a path
every other row. So it is kept apart, and added only to the row's score.
"""

import math

import numpy as np

from skjmls._core.compiling.jit import inline, kernel
from skjmls._core.types import Floats

from .arrays import System
from .lags import Unlagged, unlag
from .rows import Moves, Rows
from .series import Series
from .tabulate import build_rows, gaussian_rows
from .tails import has_tails

# A term of this many nats rounds what is added to it by about 1e-8.
HUGE = 1e8
# Log densities that agree to this share of their size may differ by rounding alone.
_TIED = 1e-8


def rows_and_shared(system: System, series: Series) -> tuple[Rows, Floats]:
    """Tabulate a series; also return what each row's log density has besides."""
    rows, shared = build_rows(system, series), np.zeros(len(series))
    if has_tails(system) or not _find_huge(shared, rows):
        return rows, shared
    return rows, take_out_shared(rows, unlag(system, series), series)


def take_out_shared(rows: Rows, plain: Unlagged, series: Series) -> Floats:
    """Change a series' table in place, and return what was taken from each row's log density."""
    shared, w = np.zeros(len(series)), rows.noise.shape[2]
    if has_tails(plain.system) or not _find_huge(shared, rows):  # Student's are never huge
        return shared
    huge = np.flatnonzero(shared)
    # The entries of z that no state can explain move into const.
    unheard = np.asarray(~rows.forward[:, :, w:].any(axis=1))[rows.entry[rows.slot[huge]]]
    idle = rows.shift[huge, :, w:] * unheard
    rows.shift[huge, :, w:] -= idle
    with np.errstate(over="ignore"):
        fixed = rows.const[huge] - (idle**2).sum(axis=2) / 2
    shared[huge] = top = fixed.max(axis=1)
    rows.const[huge] = fixed - top[:, None]
    if series.log_weight is not None:  # which is not among the parts below
        return shared
    for i in np.flatnonzero((rows.const[huge] > _TIED * top[:, None]).sum(axis=1) > 1):
        log_peak, unexplained = _parts(rows, plain, series, huge[i])
        with np.errstate(over="ignore"):
            squares = np.hstack([idle[i], unexplained]) ** 2 / 2
        best = squares[fixed[i].argmax()]
        rows.const[huge[i]], shared[huge[i]] = log_peak - (squares - best).sum(axis=1), -best.sum()
    return shared


@kernel
def _find_huge(found: Floats, rows: Rows) -> bool:
    """Mark the rows that are far from every mode whatever the state; say if there are any."""
    n, w, any_found = rows.noise.shape[1], rows.noise.shape[2], False
    for t in range(len(found)):
        top = -math.inf
        for k in range(rows.const.shape[1]):
            fixed = rows.const[t, k]
            for j in range(w, rows.shift.shape[2]):
                square = rows.shift[t, k, j] ** 2
                if square > HUGE and _is_zero(rows.forward[rows.entry[rows.slot[t], k]], j, n):
                    fixed -= square / 2
            top = max(top, fixed)
            if top >= -HUGE:
                break
        if -math.inf < top < -HUGE:
            found[t], any_found = 1.0, True
    return any_found


@inline
def _is_zero(matrix: Floats, column: int, n: int) -> bool:
    i = 0
    while i < n and matrix[i, column] == 0.0:
        i += 1
    return i == n


def _parts(rows: Rows, plain: Unlagged, series: Series, t: int) -> tuple[Floats, Floats]:
    """Return by mode what row ``t``'s ``const`` is made of: a constant, and whitened residuals."""
    row = np.array([t])
    plain = plain._replace(
        **{k: getattr(plain, k)[row] for k in ("version", "u", "u_state", "held")}
    )
    moves = Moves(rows.move[row], rows.trans, rows.log_trans)
    rows, scratch = gaussian_rows(plain, series.take(row), True, moves)
    return scratch.log_scale[0], scratch.vectors[0] @ scratch.linear[:, :, rows.shift.shape[2] :]
