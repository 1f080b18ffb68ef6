"""Hand posterior draws to ArviZ."""

from typing import Any

import numpy as np

from skjmls._core.types import Floats, Ints
from skjmls._estimators.reading.time_index import as_times, or_none
from skjmls._learning.posterior.diagnostics import by_chain


@or_none
def _time_coordinate(index: Any) -> Any:
    """Return distinct labels of a kind that netCDF stores; None leaves the row numbers."""
    import pandas as pd

    if index.nlevels > 1:
        labels = pd.Index([", ".join(map(str, row)) for row in index])
    elif index.inferred_type in ("string", "interval") or (labels := as_times(index)) is None:
        labels = index.map(str)
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if getattr(labels, "tz", None) is not None:
        labels = labels.tz_convert(None)
    return np.asarray(labels) if labels.is_unique and not labels.hasnans else None


def as_arviz(values: dict[str, Any], chain: Ints, **about: Any) -> Any:
    """Return draws as ArviZ data, with every chain cut to the shortest."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: install skjmls's 'arviz' extra.") from error
    posterior = {name: by_chain(each, chain) for name, each in values.items()}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior, **about)
    return arviz.from_dict({"posterior": posterior}, **about)


def to_arviz(modes: Ints, states: Floats, chain: Ints, index: Any) -> Any:
    """Do that for draws of the modes and the states."""
    times = None if index is None else _time_coordinate(index)
    return as_arviz(
        {"modes": modes, "states": states},
        chain,
        coords=None if times is None else {"time": times},
        dims={"modes": ["time"], "states": ["time", "state"]},
    )
