"""What an index says about the order of the rows, and about the rows to come."""

import datetime
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import HalvingGridSearchCV, TimeSeriesSplit

from skjmls import JMLS, JMLSFilter, JMLSSmoother, RBPSAEMIdentifier, models
from skjmls._estimators.reading import time_index

from .test_inputs import ONE_OF_EACH, setting

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MODEL = JMLS(transmat=models.sticky(2, 0.9), A=0.5, Q=1, C=1, R=[1, 4])
DRIVEN = MODEL.replace(B=1)
DAYS = pd.date_range("2021-03-01", periods=24, name="date")
WEEKDAYS = pd.bdate_range("2021-03-01", periods=24)


def in_paris(wall):
    return wall.tz_localize("Europe/Paris", np.ones(len(wall), bool), "shift_forward")


def bare(index):
    """Forget the frequency, as reading a file does."""
    return pd.Index(list(index))


CALENDARS = {
    "days": DAYS,
    "bare days": bare(DAYS),
    "date objects": pd.Index(DAYS.date),
    "monthly date objects": pd.Index(pd.date_range("2020", periods=24, freq="ME").date),
    "mid-month": bare(pd.date_range("2020", periods=24, freq="MS") + pd.Timedelta(days=14)),
    "hours": bare(pd.date_range("2021-03-27 05:00", periods=24, freq="h", tz="Europe/Paris")),
    "into spring": in_paris(pd.date_range("2021-03-06 02:30", periods=24)),
    "from spring": in_paris(pd.date_range("2021-03-08 02:30", periods=24)),
    "into autumn": in_paris(pd.date_range("2021-10-09 02:30", periods=24)),
    "days in UTC": bare(pd.date_range("2021-03-20", periods=24, tz="UTC")).tz_convert("CET"),
    "years": pd.Index(np.arange(1990, 2014)),
    "months": pd.period_range("2020-01", periods=24, freq="M"),
    "every second quarter": pd.period_range("2000Q1", periods=48, freq="Q")[::2],
    "double quarters": pd.period_range("2000Q1", periods=24, freq="2Q"),
    "timedeltas": pd.timedelta_range(0, periods=24, freq="250ms"),
    "bare timedeltas": pd.to_timedelta(np.arange(24) * 5, unit="s"),
}
WORKING = {"weekdays": bare(WEEKDAYS), "weekday periods": WEEKDAYS.to_period("D")}
TEXT = {
    "ISO dates": DAYS.strftime("%Y-%m-%d"),
    "ISO times": DAYS.strftime("%Y-%m-%dT09:30:00+01:00"),
    "ISO months": CALENDARS["months"].astype(str),
    "ISO weeks": pd.date_range("2020-11-02", periods=24, freq="7D").strftime("%G-W%V"),
    "quarters as text": CALENDARS["every second quarter"].astype(str),
    "years as text": CALENDARS["years"].astype(str),
    "categories": pd.CategoricalIndex(DAYS),
}
DATED = CALENDARS | WORKING | TEXT
NUMBERS = {"rows": pd.RangeIndex(24), "seconds": pd.Index(0.1 * np.arange(24))}


def frame_on(index, columns=("y",)):
    values = np.random.default_rng(0).normal(size=(len(index), len(columns)))
    return pd.DataFrame(values, index, list(columns))


def said_by(call, *args):
    """Return a call's warnings, all of which must point at this file."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*args)
    assert {each.filename for each in caught} <= {__file__}
    return [str(each.message) for each in caught]


def said_of(X, model=MODEL, **keywords):
    return said_by(JMLSFilter(model, **keywords).fit, X)


@pytest.mark.parametrize("kind", DATED | NUMBERS)
def test_rows_newest_first_get_a_warning(kind):
    X = frame_on((DATED | NUMBERS)[kind])
    assert said_of(X) == []
    (message,) = said_of(X[::-1])
    assert "goes back in time" in message


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_each_call_warns_once_at_the_users_line(name):
    make, model, rows = setting(name)
    estimator, X = make(model), pd.DataFrame(rows, DAYS[:12].date[::-1])
    for method in ("fit", "fit_transform", "predict", "transform", "score", "infer"):
        assert len(said_by(getattr(estimator, method), X)) == 1, method


def test_a_fit_that_learns_its_model_warns_once():
    identifier = RBPSAEMIdentifier(1, 0, method="em")
    assert len(said_of(frame_on(DAYS[::-1]), identifier)) == 1


@pytest.mark.parametrize("kind", CALENDARS | TEXT)
def test_a_calendar_that_skips_dates_gets_a_warning(kind):
    (message,) = said_of(frame_on(DATED[kind].delete([5, 6, 15])))
    assert "skips dates in 2 place(s)" in message


def test_working_days_may_have_holidays_but_not_long_gaps():
    assert said_of(frame_on(WEEKDAYS.delete([4, 5, 13]))) == []
    assert "skips dates in 1" in said_of(frame_on(WEEKDAYS.delete(range(5, 15))))[0]


@pytest.mark.parametrize(
    "index",
    [
        DAYS[0] + pd.to_timedelta(np.random.default_rng(0).exponential(size=40).cumsum(), "D"),
        DAYS[0] + pd.to_timedelta(np.random.default_rng(0).integers(1, 6, 40).cumsum(), "D"),
        bare(pd.date_range("2021-03-01 09:00", periods=60, freq="bh")),
        bare(pd.date_range("2020", periods=30, freq="BME")),
        bare(pd.date_range("2020", periods=30, freq="YS")),
        bare(pd.bdate_range("2020", periods=30, freq="C", weekmask="Sun Mon Tue Wed Thu")),
        pd.Index([0, 1, 2, 3, 5, 6, 7]),
        pd.Index(["z", "y", "x"]),
        pd.Index([3, "a", None]),
        DAYS.insert(3, pd.NaT),
        pd.MultiIndex.from_product([[2020, 2021], range(1, 13)], names=["year", "month"]),
        pd.MultiIndex.from_product([["only"], DAYS]),
    ],
)
def test_an_index_with_nothing_wrong_gets_no_warning(index):
    assert said_of(frame_on(index)) == []


def test_a_model_that_takes_the_time_step_may_skip_dates():
    X = frame_on(DAYS.delete([5, 6, 15]), ["y", "u"])
    assert len(said_of(X, DRIVEN, input_columns="u")) == 1
    X["u"] = X.index.to_series().diff().dt.total_seconds().fillna(0) / 86400
    for model in (DRIVEN, models.continuous_time(A=-0.1, Q=1, C=1, R=1)):
        assert said_of(X, model, input_columns="u") == []


def test_a_search_that_shuffles_rows_gets_a_warning():
    grid = {"model": [MODEL, MODEL.replace(A=0.9)]}
    search = HalvingGridSearchCV(JMLSFilter(MODEL), grid, cv=TimeSeriesSplit(2), random_state=0)
    with pytest.warns(UserWarning, match="shuffled.*HalvingGridSearchCV"):
        search.fit(frame_on(pd.RangeIndex(90)))


@pytest.mark.parametrize("ids", [["b", "a"], [1, 2], [2001, 2002]])
@pytest.mark.parametrize("times", [DAYS[:6], pd.Index(range(6), name="step")])
@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_a_level_of_the_index_may_hold_the_sequence_ids(name, times, ids):
    make, model, rows = setting(name)
    X = pd.DataFrame(rows, pd.MultiIndex.from_product([times, ids], names=[times.name, "id"]))
    flat = np.c_[rows, np.tile([0, 1], 6)]
    result = make(model, sequence_column="id").fit(X).infer(X)
    assert_allclose(result.state_mean, make(model, sequence_column=2).fit_transform(flat))
    assert list(result.to_frame()["sequence"]) == 6 * ids
    for panel in (X, X.swaplevel().sort_index()):
        (message,) = said_by(make(model).fit, panel)
        assert "sequence_column='id'" in message


def test_faults_in_a_panels_index():
    X = frame_on(pd.MultiIndex.from_product([DAYS, ["a", "b"]], names=["date", "id"]))
    assert "back in time" in said_of(X[::-1], sequence_column="id")[0]
    assert "skips dates" in said_of(X.drop(X.index[7]), sequence_column="id")[0]
    assert "rename_axis" in said_of(X.rename_axis([None, None]))[0]
    with pytest.raises(ValueError, match=r"index levels \['date', 'id'\]"):
        JMLSFilter(MODEL, sequence_column="firm").fit(X)
    with pytest.raises(ValueError, match="no such level"):
        JMLSFilter(MODEL, sequence_column="id").fit(X).predict(X.droplevel("id"))
    with pytest.raises(ValueError, match="NaN in index level 'id', row 1"):
        JMLSFilter(MODEL, sequence_column="id").fit(X.rename(index={"b": None}))


def forecast_index(index, horizon):
    X = frame_on(index)
    return JMLSFilter(MODEL).fit(X).forecast(X, horizon).to_frame().index


@pytest.mark.parametrize("kind", CALENDARS | WORKING)
def test_a_forecast_continues_at_the_calendars_own_step(kind):
    index = DATED[kind]
    following = forecast_index(index[:21], 3)
    assert list(following) == list(index[21:])
    assert (type(following[0]), following.name) == (type(index[0]), index.name)


def test_a_forecast_crosses_a_clock_change_with_a_stated_frequency():
    index = pd.date_range("2021-03-20 02:30", periods=7, tz="Europe/Paris")
    assert list(forecast_index(index, 3).strftime("%d %H:%M")) == [
        "27 02:30",
        "28 03:00",
        "29 02:30",
    ]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2262-04-07", periods=5).as_unit("ns"),
        pd.Index([datetime.date(9999, 12, day) for day in (29, 30, 31)]),
        DAYS[[0, 1, 4, 6]],
        TEXT["ISO dates"],
    ],
)
def test_an_index_that_cannot_be_continued_gives_steps(index):
    assert list(forecast_index(index, 2)) == [1, 2]


def driven(index, n_past=21, model=DRIVEN):
    """Return a forecasting function, the future inputs, and the right answer."""
    X = frame_on(index, ["y", "u"])
    past, future = X.iloc[:n_past], X[["u"]].iloc[n_past:]
    estimator = JMLSFilter(model, input_columns="u").fit(past)

    def forecast(inputs):
        return estimator.forecast(past, len(future), inputs).obs_mean

    return forecast, future, forecast(future.to_numpy())


@pytest.mark.parametrize("kind", DATED | NUMBERS)
def test_future_inputs_are_matched_by_date(kind):
    forecast, future, expected = driven((DATED | NUMBERS)[kind])
    undated = future.reset_index(drop=True), pl.DataFrame(future.to_dict("list"))
    for inputs in (future, future[::-1], future["u"].iloc[[1, 2, 0]], *undated):
        assert_array_equal(forecast(inputs), expected)


@pytest.mark.parametrize("kind", DATED)
def test_future_inputs_under_other_dates_are_refused(kind):
    forecast, future, _ = driven(DATED[kind])
    for rows in ([20, 21, 22], [0, 1, 2], [21, 21, 22]):
        with pytest.raises(ValueError, match=r"inputs (is dated|has a date).*to_numpy"):
            forecast(future.set_axis(DATED[kind][rows]))


def test_future_dates_may_be_of_another_kind_or_cover_more():
    forecast, future, expected = driven(DAYS)
    for index in (future.index.date, future.index.to_period("D"), future.index.astype(str)):
        assert_array_equal(forecast(future.set_axis(index)[::-1]), expected)
    assert_array_equal(forecast(frame_on(DAYS, ["y", "u"])), expected)
    assert_array_equal(forecast(future.set_axis([7, 3, 5])), expected)


def test_future_inputs_after_irregular_or_undated_rows_are_sorted():
    times = DAYS[[0, 1, 4, 6, 9, 10, 15]]
    forecast, future, expected = driven(times, 4)
    assert_array_equal(forecast(future[::-1]), expected)
    with pytest.raises(ValueError, match="X goes on to 2021-03-07"):
        forecast(future.set_axis(times[2:5]))
    assert_array_equal(driven(pd.RangeIndex(7), 4)[0](future[::-1]), expected)


def test_in_continuous_time_the_inputs_set_the_dates():
    X = frame_on(DAYS[:5]).assign(dt=1.0)
    future = pd.DataFrame({"dt": [2.0, 5.0]}, DAYS[[6, 11]])
    estimator = JMLSFilter(models.continuous_time(A=-0.1, Q=1, C=1, R=1), input_columns="dt").fit(X)
    forecast = estimator.forecast(X, 2, future[::-1])
    assert forecast.to_frame().index.equals(future.index)
    assert_array_equal(forecast.obs_cov, estimator.forecast(X, 2, future.to_numpy()).obs_cov)


@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.parametrize("as_column", [False, True])
def test_a_panels_future_inputs_are_matched_by_id_and_date(as_column, horizon):
    index = pd.MultiIndex.from_product([DAYS[: 5 + horizon], [9, 4]], names=["date", "id"])
    X = frame_on(index, ["y", "u"])
    X = X.reset_index("id") if as_column else X
    past, future = X[:10], X[10:]
    estimator = JMLSFilter(DRIVEN, input_columns="u", sequence_column="id").fit(past)
    by_sequence = future["u"].to_numpy().reshape(horizon, 2).T[..., None]
    assert_array_equal(
        estimator.forecast(past, horizon, future[::-1]).obs_mean,
        estimator.forecast(past, horizon, by_sequence).obs_mean,
    )
    shared = pd.DataFrame({"u": by_sequence[0, :, 0]}, DAYS[5 : 5 + horizon])
    assert_array_equal(
        estimator.forecast(past, horizon, shared[::-1]).obs_mean,
        estimator.forecast(past, horizon, by_sequence[0]).obs_mean,
    )
    with pytest.raises(ValueError, match="needs each step from 2021-03-05"):
        estimator.forecast(past[:-1], horizon, future)


def test_unlabelled_inputs_are_not_taken_for_sequence_ids():
    X, inputs = pd.DataFrame([[0, 0.5, 1], [1, 0.7, 0]]), np.array([[1], [0]])
    estimator = JMLSFilter(DRIVEN, sequence_column=0, input_columns=2).fit(X)
    assert_array_equal(
        estimator.forecast(X, 2, pd.DataFrame(inputs)).obs_mean,
        estimator.forecast(X, 2, inputs).obs_mean,
    )


PANEL = pd.MultiIndex.from_product([DAYS[:2], ["a", "b"]], names=["date", "id"])


@pytest.mark.parametrize("model", [MODEL, JMLS(transmat=MODEL.transmat, R=[1, 4])])
@pytest.mark.parametrize(
    ("index", "first"),
    [
        (CALENDARS["months"][:4], np.datetime64("2020-01-01")),
        (CALENDARS["hours"][:4], np.datetime64("2021-03-27T04:00")),
        (CALENDARS["date objects"][:4], np.datetime64("2021-03-01")),
        (CALENDARS["timedeltas"][:4], np.timedelta64(0, "s")),
        (TEXT["ISO dates"][:4], "2021-03-01"),
        (pd.interval_range(0, 4), "(0, 1]"),
        (pd.Index([3, "a", 2.5, (1, 2)]), "3"),
        (pd.Index([5, 6, 7, 8], dtype="Int64"), 5),
        (PANEL, "2021-03-01 00:00:00, a"),
        (DAYS[[0, 0, 1, 1]], 0),
    ],
)
def test_arviz_stores_and_summarises_any_index(index, first, model, tmp_path):
    arviz, X = pytest.importorskip("arviz"), frame_on(index)
    smoother = JMLSSmoother(model, sequence_column="id" if index is PANEL else None, random_state=0)
    with nullcontext() if index.is_unique else pytest.warns(UserWarning, match="repeats a date"):
        draws = smoother.fit(X).sample_posterior(X, 8)
    data = draws.to_arviz()
    assert data.posterior["time"].to_numpy()[0] == first
    data.to_netcdf(str(tmp_path / "draws.nc"))
    summary = arviz.summary(data, kind="stats", round_to="none")
    assert_allclose(summary["mean"][:4], draws.modes.mean(axis=0))
    assert len(summary) == 4 * (1 + model.n_states)
    assert len(draws.to_frame()) == 32


def scored(index, model=MODEL, **keywords):
    X = pd.DataFrame({"y": np.sin(np.arange(len(index)))}, index)
    X = X.assign(**keywords.pop("columns", {}))
    return JMLSFilter(model, **keywords).fit(X).score(X)


@pytest.mark.parametrize("name", ["days", "hours", "years", "months", "timedeltas", "ISO dates"])
def test_a_repeated_date_gets_a_warning(name):
    index = (CALENDARS | TEXT)[name]
    for repeated in (index.repeat(2), index.insert(5, index[5])):
        with pytest.warns(UserWarning, match="repeats a date.*sequence_column"):
            scored(repeated)


def test_dates_may_repeat_between_sequences_and_in_continuous_time():
    scored(DAYS.repeat(2), columns={"id": np.arange(48) % 2}, sequence_column="id")
    scored(DAYS[:4].repeat(6), columns={"id": np.arange(24) // 6}, sequence_column="id")
    scored(pd.MultiIndex.from_product([[2020, 2021], range(1, 13)], names=["year", "month"]))
    model = models.continuous_time(A=-0.1, Q=1, C=1, R=1)
    scored(DAYS.repeat(2), model, columns={"dt": 1.0 - np.arange(48) % 2}, input_columns="dt")


def test_working_days_use_nothing_deprecated():
    follows = np.ones(len(WEEKDAYS) - 1, bool)
    with warnings.catch_warnings(action="error"):  # outside or_none, which would hide it
        assert (time_index._calendar_steps(WEEKDAYS, follows).lengths == 1).all()
        assert (time_index._calendar_steps(WEEKDAYS[3:8], follows[:4]).lengths == 1).all()
        following = time_index._next_periods(WORKING["weekday periods"], np.arange(1, 3))
    assert list(following.astype(str)) == ["2021-04-02", "2021-04-05"]
