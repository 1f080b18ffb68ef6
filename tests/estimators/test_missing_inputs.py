"""An input may be missing where nothing observed depends on it, and nothing is made up."""

from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skjmls import (
    JMLS,
    JMLSFilter,
    JMLSMapEstimator,
    JMLSSmoother,
    ParametricJMLS,
    PMCExactFilter,
    RBPSAEMIdentifier,
    RBPSAEMIdentifierCV,
    VaryingJMLS,
)

CHAIN = {"transmat": [[0.8, 0.2], [0.3, 0.7]], "obs_offset": [[0, 0], [1, 2]], "R": 1}
PLAIN = JMLS(**CHAIN, D=[[[1], [0]], [[-2], [0]]])  # the input acts on the first output
STATE = JMLS(**CHAIN, A=0.6, Q=1, C=np.eye(2))
PUSHED = STATE.replace(B=[[1], [2]])
EMPTY = [2, 5, 6]  # of seven rows; row 3 lacks its first output
# Each model, with the rows in which its input may be missing.
CASES = {
    "D": (PLAIN, [2, 3, 5, 6]),
    "D and a state": (STATE.replace(D=PLAIN.D), [2, 3, 5, 6]),
    "D and lags": (PLAIN.replace(ar=0.5), [5, 6]),
    "D and switch_obs": (PLAIN.replace(switch_obs=[[0, 0], [1, 1]]), [2, 3, 5, 6]),
    "B": (PUSHED, [0, 5, 6]),
    "B delayed": (PUSHED.replace(input_delay=1), [4, 5, 6]),
    "B long delayed": (PUSHED.replace(input_delay=4), [1, 2, 3, 4, 5, 6]),
    "driver": (JMLS(**CHAIN, switch_input=[0, 2]), [0, 5, 6]),
    "R function": (VaryingJMLS(STATE, R=lambda u: u[:, 0]), EMPTY),
    "Q function": (VaryingJMLS(STATE, Q=lambda u: u[:, 0]), [0, 5, 6]),
}
ESTIMATORS = {
    "filter": lambda model: JMLSFilter(model, input_columns=2, random_state=0),
    "smoother": lambda model: JMLSSmoother(model, method="exact", input_columns=2, random_state=0),
    "map": lambda model: JMLSMapEstimator(model, method="beam", input_columns=2, random_state=0),
    "pairwise": lambda model: PMCExactFilter(model, input_columns=2),
}
CALLS = {
    "score_samples": (),
    "transform": (),
    "predict": (),
    "infer": (),
    "one_step": (),
    "sample_posterior": (3,),
    "forecast": (2, [[1.0], [2.0]]),
    "simulate": (2, 3, [[1.0], [2.0]]),
}


def rows_with(row, value):
    X = np.random.default_rng(0).uniform(0.5, 2, (7, 3))
    X[EMPTY, :2] = X[3, 0] = np.nan
    X[row, 2] = value
    return X


def arrays_of(result):
    fields = {"": result} if isinstance(result, np.ndarray) else vars(result)
    return {k: v for k, v in fields.items() if isinstance(v, np.ndarray | float) and k != "trace"}


@pytest.mark.parametrize("case", CASES)
def test_only_an_input_that_reaches_an_observation_is_refused(case):
    model, allowed = CASES[case]
    found = ESTIMATORS["filter"](model).fit(rows_with(0, 1.0))
    for row in range(7):
        low, high = (found.score_samples(rows_with(row, value)) for value in (0.1, 9.0))
        assert np.allclose(low, high) == (row in allowed)
        if row in allowed:
            assert_allclose(found.score_samples(rows_with(row, np.nan)), low, atol=1e-12)
        else:
            with pytest.raises(ValueError, match=f"NaN in column 2, row {row}, .* Fill in"):
                found.score_samples(rows_with(row, np.nan))


@pytest.mark.parametrize(("case", "name"), list(product(CASES, ESTIMATORS)))
def test_whatever_is_returned_holds_for_any_value_of_the_input(case, name):
    model, allowed = CASES[case]
    if name == "pairwise" and case in ("D and lags", "D and switch_obs", "driver"):
        return
    found = ESTIMATORS[name](model).fit(rows_with(0, 1.0))
    for row, (method, arguments) in product(allowed, CALLS.items()):
        if not hasattr(found, method):
            continue
        call = getattr(found, method)
        try:
            given = arrays_of(call(rows_with(row, np.nan), *arguments))
        except ValueError as error:
            assert f"column 2, row {row}" in str(error)
            continue
        for value in (0.1, 9.0):
            for field, filled in arrays_of(call(rows_with(row, value), *arguments)).items():
                kept = np.where(np.isnan(given[field]), filled, given[field])
                assert_allclose(kept, filled, atol=1e-8, err_msg=f"{method} {field}, row {row}")


def test_no_more_is_hidden_than_must_be():
    X = rows_with(2, np.nan)
    found, hidden = ESTIMATORS["filter"](CASES["D and a state"][0]).fit(X), np.zeros((7, 2), bool)
    hidden[2, 0] = True
    for result in (found.infer(X), found.one_step(X)):
        assert_array_equal(np.isnan(result.obs_mean), hidden)
    assert np.isfinite(found.transform(X)).all()
    assert np.isfinite(found.forecast(X, 2, [[1.0], [1.0]]).obs_mean).all()
    X = rows_with(5, np.nan)
    found = ESTIMATORS["filter"](CASES["B long delayed"][0]).fit(X)
    assert np.isfinite(found.forecast(X, 2, np.ones((2, 1))).obs_mean).all()
    with pytest.raises(ValueError, match=r"row 5, and the rows to come"):
        found.forecast(X, 3, np.ones((3, 1)))


def test_interleaved_sequences_keep_their_rows():
    first, second = rows_with(5, np.nan), rows_with(0, 1.0)
    X = np.column_stack([np.stack([first, second], axis=1).reshape(14, 3), np.arange(14) % 2])
    found = JMLSFilter(PUSHED, input_columns=2, sequence_column=3).fit(X)
    for states in (found.transform(X), found.infer(X).state_mean):
        assert_array_equal(np.flatnonzero(np.isnan(states[:, 0])), [10, 12])
    X[5, 2] = np.nan
    with pytest.raises(ValueError, match="column 2, row 5, and through the state"):
        found.score(X)


@pytest.mark.parametrize("case", CASES)
def test_a_stream_refuses_or_agrees(case):
    found, taken = ESTIMATORS["filter"](CASES[case][0]).fit(rows_with(0, 1.0)), []
    for row in range(7):
        stream = found.stream()
        with suppress(ValueError):
            proba = [
                stream.update(each[:2], each[2:]).mode_proba for each in rows_with(row, np.nan)
            ]
            taken.append(row)
        if row in taken:
            assert_allclose(proba, found.predict_proba(rows_with(row, 9.0)), atol=1e-9)
    first = [0] * (case in ("B", "driver", "Q function"))
    assert taken == (CASES[case][1] if 2 in CASES[case][1] and "B" not in case else first)


def skipped_dates():
    rng = np.random.default_rng(5)
    u = rng.normal(size=200)
    X = pd.DataFrame(
        {"y": 2 * u + rng.normal(size=200), "u": u}, pd.date_range("2020", periods=200)
    )
    return X.drop(X.index[[33, 63]])


def test_a_regression_on_skipped_dates_is_least_squares():
    X = skipped_dates()
    found = RBPSAEMIdentifier(1, 0, input_columns="u").fit(X.asfreq("D"))
    assert found.model_.D.item() == pytest.approx(np.polyfit(X.u, X.y, 1)[0], abs=1e-4)
    held = RBPSAEMIdentifier(1, 1, input_columns="u", fixed=["B"], random_state=0)
    assert held.fit(X.asfreq("D")).model_.D.item() == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    ("keywords", "route"),
    [
        ({"n_modes": 1, "n_states": 1}, "state"),
        ({"n_modes": 1, "n_lags": 1}, "lags"),
        ({"n_modes": 2, "n_states": 0, "switch_on": "u"}, "transitions"),
    ],
)
@pytest.mark.filterwarnings("ignore:Modes")
def test_the_advice_works_where_the_input_is_needed(keywords, route):
    identifier = RBPSAEMIdentifier(**keywords, input_columns="u", method="em")
    with pytest.warns(UserWarning, match="asfreq.*interpolate"):
        identifier.fit(skipped_dates())
    X = skipped_dates().asfreq("D")
    for each in (identifier, RBPSAEMIdentifierCV(**keywords, input_columns="u")):
        with pytest.raises(ValueError, match=rf"'u', row 33 \(2020-02-03.*through the {route}"):
            each.fit(X)
    X[["u"]] = X[["u"]].interpolate().bfill()
    assert np.isfinite(identifier.fit(X).score(X))


def test_the_search_keeps_to_what_can_do_without_the_inputs():
    X = skipped_dates()
    with pytest.warns(UserWarning, match="keeps to n_lags=0 and n_states=0.*row 33.*Fill in"):
        found = RBPSAEMIdentifierCV([1, 2], input_columns="u", random_state=0).fit(X.asfreq("D"))
    assert found.model_.D.item() == pytest.approx(np.polyfit(X.u, X.y, 1)[0], abs=1e-3)


def test_a_named_coefficient_that_starts_at_zero_counts():
    family = ParametricJMLS(lambda b: JMLS(A=0.5, Q=1, C=1, R=1, B=b), {"b": 0.0})
    with pytest.raises(ValueError, match="row 33"):
        RBPSAEMIdentifier(init=family, input_columns="u").fit(skipped_dates().asfreq("D"))


def test_a_known_mode_is_an_observation():
    identifier = RBPSAEMIdentifier(init=CASES["driver"][0], input_columns=2, fixed=["D"])
    with pytest.raises(ValueError, match="row 6, and the modes"):
        identifier.fit(rows_with(6, np.nan), modes=[-1] * 6 + [1])


# These rows have no state, so one for each mode would be too rich a model to converge.
SHARED_STATE = {"tied": ["A", "B", "state_offset", "Q", "C"]}


@pytest.mark.parametrize("keywords", [{"n_states": 0, "switch_on": 1}, {"n_lags": 1}, SHARED_STATE])
def test_empty_rows_at_the_end_leave_a_fit_as_it_was(keywords):
    u = np.random.default_rng(0).normal(size=(200, 1))
    truth = JMLS(transmat=CHAIN["transmat"], obs_offset=[0, 4], R=1, D=1, switch_input=[0, 2])
    X = np.hstack([truth.sample(200, u, 0).observations, u])
    padded = np.vstack([X, np.full((100, 2), np.nan)])
    short, long = (
        RBPSAEMIdentifier(**keywords, method="em", input_columns=1).fit(rows)
        for rows in (X, padded)
    )
    assert long.model_ == short.model_
    assert_array_equal(long.summary().expected_durations, short.summary().expected_durations)
    assert_allclose(300 * long.history_, 200 * short.history_)
