"""Loaders for the bundled series."""

import csv
import inspect
import textwrap
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.utils import Bunch

from skjmls.models import switching_autoregression

_USAGE = """
    Parameters
    ----------
    as_frame : bool, default=False
        Return ``X`` as a pandas frame indexed by date.

    Returns
    -------
    Bunch
        ``X`` (also ``data``) of shape (n_samples, n_columns), ``feature_names``, ``dates`` of
        shape (n_samples,), and ``DESCR`` with the credit.
    """


def _loader(function: Callable[..., Bunch]) -> Callable[..., Bunch]:
    function.__doc__ = inspect.cleandoc(function.__doc__ or "") + "\n" + textwrap.dedent(_USAGE)
    return function


def _columns(name: str) -> dict[str, tuple[str, ...]]:
    text = (files(__package__) / "data" / f"{name}.csv").read_text(encoding="utf-8")
    return {column[0]: column[1:] for column in zip(*csv.reader(text.splitlines()), strict=True)}


def _dates(columns: dict[str, tuple[str, ...]]) -> Any:
    """Remove the columns that give the date, and return each period's first day."""
    if "date" in columns:
        return np.array(columns.pop("date"), dtype="datetime64[s]")
    if "month" in columns:
        return np.array(columns.pop("month"), dtype="datetime64[s]")
    years, quarters = columns.pop("year", None), columns.pop("quarter", None)
    labels = years or quarters or ()
    months = [3 * int(quarter[-1]) - 2 for quarter in quarters] if quarters else [1] * len(labels)
    days = [f"{label[:4]}-{month:02}-01" for label, month in zip(labels, months, strict=True)]
    return np.array(days, dtype="datetime64[s]")


def _bunch(columns: dict[str, tuple[str, ...]], as_frame: bool, credit: str, **more: Any) -> Bunch:
    dates = _dates(columns)
    X = np.array(
        [[float(cell or "nan") for cell in row] for row in zip(*columns.values(), strict=True)]
    )
    if as_frame:
        import pandas as pd

        X = pd.DataFrame(X, pd.DatetimeIndex(dates, name="date", freq="infer"), list(columns))
    return Bunch(X=X, data=X, feature_names=list(columns), dates=dates, DESCR=credit, **more)


@_loader
def load_us_gnp(*, as_frame: bool = False) -> Bunch:
    """Load the quarterly growth of US real GNP in percent, 1951Q2 to 1984Q4.

    The result also has ``recession``, NBER's dates as booleans, and ``model``, Hamilton's
    estimates as a ``JMLS``.
    """
    columns = _columns("us_gnp")
    recession = np.array(columns.pop("recession")) == "1"
    model = switching_autoregression(
        [[0.754673, 0.245327], [0.095915, 0.904085]],
        [0.013486, -0.057521, -0.246983, -0.212923],
        std=np.sqrt(0.5913685),
        mean=[-0.358811, 1.163516],
        mode_names=["recession", "expansion"],
    )
    credit = (
        "100 times the growth of US real GNP, as used by Hamilton (1989), with NBER's recession "
        "dates. US government figures, read from statsmodels 0.15 (BSD-3)."
    )
    return _bunch(columns, as_frame, credit, recession=recession, model=model)


@_loader
def load_us_production(*, as_frame: bool = False) -> Bunch:
    """Load the monthly growth of US industrial production in percent, March 1948 to April 1991.

    The second column, ``leading``, is an input: the previous month's growth of the leading index,
    less its mean. The result also has ``model``, Filardo's estimates as a ``JMLS`` whose
    transitions depend on that column.
    """
    # The log odds of a move into the expansion, from each mode: an intercept and a slope.
    odds = np.array([[4.35941747, 1.7702123], [-1.6493936, 0.9945672]])
    model = switching_autoregression(
        expit(odds[:, :1] * [1, -1]),
        [0.189474, 0.079344, 0.110944, 0.122251],
        std=np.exp(-0.362469),
        mean=[0.517298, -0.865888],
        mode_names=["expansion", "recession"],
    ).replace(switch_input=odds[:, None, 1:] * [[1], [0]])
    credit = (
        "Monthly growth of US industrial production, with the previous month's demeaned growth of "
        "the leading index, as used by Filardo (1994). US government figures, read from "
        "statsmodels 0.15 (BSD-3)."
    )
    return _bunch(_columns("us_production"), as_frame, credit, model=model)


@_loader
def load_fed_funds(*, as_frame: bool = False) -> Bunch:
    """Load the federal funds rate, the output gap and inflation, 1954Q3 to 2010Q4.

    Inflation is missing in the first four quarters.
    """
    credit = (
        "The federal funds rate, output gap and inflation of Stata's usmacro data set. "
        "US government figures, read from statsmodels 0.15 (BSD-3)."
    )
    return _bunch(_columns("fed_funds"), as_frame, credit)


@_loader
def load_nile(*, as_frame: bool = False) -> Bunch:
    """Load the yearly flow of the Nile at Aswan, 1871 to 1970."""
    credit = "Nile flow at Aswan, from Cobb (1978). Public domain, read from statsmodels."
    return _bunch(_columns("nile"), as_frame, credit)


@_loader
def load_us_macro(*, as_frame: bool = False) -> Bunch:
    """Load twelve quarterly US macroeconomic series, 1959 to 2009."""
    credit = (
        "US quarterly series from FRED and the BLS, compiled by Skipper Seabold. "
        "Public domain, read from statsmodels."
    )
    return _bunch(_columns("us_macro"), as_frame, credit)


@_loader
def load_earthquakes(*, as_frame: bool = False) -> Bunch:
    """Load the yearly number of earthquakes of magnitude 7 or more, 1900 to 2006."""
    credit = (
        "Counts of the US Geological Survey, as in Zucchini, MacDonald and Langrock, Hidden Markov "
        "Models for Time Series. They are a work of the US government."
    )
    return _bunch(_columns("earthquakes"), as_frame, credit)


@_loader
def load_polio(*, as_frame: bool = False) -> Bunch:
    """Load the monthly number of polio cases in the US, 1970 to 1983."""
    credit = (
        "Counts of the US Centers for Disease Control, as in Zeger, A regression model for time "
        "series of counts. They are a work of the US government."
    )
    return _bunch(_columns("polio"), as_frame, credit)
