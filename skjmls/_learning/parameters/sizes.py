"""Refuse sizes that the data cannot support, before anything of such a size is built."""

import numpy as np

from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.table.families import codes_of
from skjmls._core.table.series import Series
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Ints
from skjmls._learning.options import Options
from skjmls._model.family import why_unfit

# So many modes, states or rows of delay are tried on any number of rows.
_ALWAYS_TRIED = 50
# Sums of the squares of values up to this size, and their inverses, fit in floating point.
_LARGEST = 1e140


def require_rows(series: Series, n_lags: int, n_earlier: Ints) -> None:
    """Refuse a series with too few observed rows; each has ``n_earlier`` rows before it."""
    observed = ~np.isnan(series.y).all(axis=1)
    if observed.sum() < 2:
        raise ValueError(
            f"Learning needs at least 2 rows with an observation; got n_samples={len(series)}"
            f", of which {observed.sum()} have one."
        )
    if (observed & (n_earlier >= min(n_lags, int(n_earlier.max()) + 1))).sum() < 2:
        raise ValueError(
            f"Learning {n_lags} lag(s) needs at least 2 observed rows that have that many "
            f"rows before them; the longest sequence has n_samples={series.lengths.max()}."
        )


def require_magnitudes(series: Series) -> None:
    """Refuse a column whose squares would overflow or vanish."""
    for role, columns in (("Observation", series.y), ("Input", series.u)):
        for column, size in enumerate(np.nan_to_num(abs(columns)).max(axis=0)):
            if size and not 1 / _LARGEST < size < _LARGEST:
                raise ValueError(
                    f"{role} column {column} has values of size {size:.0e}, whose variance "
                    "floating point cannot hold. Rescale the column."
                )


def require_sizes(options: Options, series: Series) -> None:
    """Check the sizes asked for against whole sequences, which need not have their lags yet."""
    require_rows(series, options.n_lags, series.age)
    codes = codes_of(options.family, series.y.shape[1])
    if cause := why_unfit(codes, options.n_lags, has_tails(options)):
        raise ValueError(cause)
    n_rows, width = len(series), options.n_lags * series.y.shape[1]
    K, n, longest = options.n_modes, options.n_states, int(series.lengths.max())
    require_memory(
        longest * K * (K + n**2) + 4 * n_rows * width + 8 * K * width**2,
        f"Learning with n_modes={K:,}, n_states={n:,} and n_lags={options.n_lags:,}",
        "Use fewer",
    )
    for name in ("n_modes", "n_states", "input_delay") if options.init is None else ():
        if (size := getattr(options, name)) > max(n_rows, _ALWAYS_TRIED):
            raise ValueError(
                f"{name}={size:,} is more than the {n_rows:,} rows of X can support. Lower it."
            )


def size_error(options: Options, series: Series) -> ValueError | None:
    """Return what ``require_sizes`` would raise."""
    try:
        require_sizes(options, series)
    except ValueError as error:
        return error.with_traceback(None)
    return None
