"""Columns are known by their labels, whatever the labels' type."""

import collections
import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skjmls import (
    JMLS,
    JMLSFilter,
    PairwiseJMLS,
    PMCExactFilter,
    RBPSAEMIdentifier,
    TripletModel,
    TripletSmoother,
    VaryingJMLS,
)
from tests.model.test_pairwise import admissible
from tests.textbook import simulate

from .test_inputs import ALL, EVERYTHING, ONE_OF_EACH, setting

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LABELS = {
    "text": ["a", "b", "u", "v"],
    "integers": [101, 205, 7, 9],
    "default": [0, 1, 2, 3],
    "floats": [0.5, 2.0, 1e-3, float("nan")],
    "tuples": [("a", 1), ("a", 2), ("u", 1), ("u", 2)],
    "mixed": ["a", 5, 2.5, ("v", 1)],
    "lookalikes": [1, "1", 2, "2"],
    "timestamps": list(pd.date_range("2020", periods=4, freq="12h", tz="Europe/Paris")),
    "dates": [datetime.date(2020, 1, day) for day in (1, 2, 3, 4)],
    "periods": list(pd.period_range("2020", periods=4, freq="Q")),
    "intervals": list(pd.interval_range(0, 4)),
}
every_kind = pytest.mark.parametrize("kind", LABELS)
MODEL = admissible(0, q=2)
ROWS = simulate(MODEL, 10)[0]


def frame_of(kind):
    return pd.DataFrame(ROWS, columns=pd.Index(LABELS[kind]))


def learned_from(X, init=MODEL):
    return RBPSAEMIdentifier(init=init, fixed=EVERYTHING, method="em", input_columns=[2, 3]).fit(X)


def fitted(X, model=MODEL):
    return JMLSFilter(model, input_columns=[2, 3]).fit(X)


@every_kind
@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_columns_swapped_after_fit_are_refused(name, kind):
    make, model, rows = setting(name)
    X = pd.DataFrame(rows, columns=pd.Index(LABELS[kind][:2]))
    estimator = pickle.loads(pickle.dumps(make(model).fit(X)))
    assert_array_equal(estimator.predict(X), make(model).fit(rows).predict(rows))
    with pytest.raises(ValueError, match="same order as they were in fit"):
        estimator.predict(X.iloc[:, ::-1])


@every_kind
@pytest.mark.parametrize("order", [[1, 0, 2, 3], [0, 1, 3, 2], [2, 3, 0, 1]])
def test_a_saved_model_refuses_reordered_columns(kind, order, tmp_path):
    X = frame_of(kind)
    model = learned_from(X).model_
    model.save(tmp_path / "model.json")
    loaded = JMLS.load(tmp_path / "model.json")
    assert repr(loaded.obs_names + loaded.input_names) == repr(model.obs_names + model.input_names)
    assert_allclose(fitted(X, loaded).score(X), fitted(ROWS).score(ROWS))
    with pytest.raises(ValueError, match=r"another order than the model's.*Reorder"):
        fitted(X.iloc[:, order], loaded)


@pytest.mark.parametrize("kind", ["text", "integers", "default", "tuples", "mixed", "lookalikes"])
def test_plain_labels_keep_their_type(kind):
    fit = learned_from(frame_of(kind))
    assert repr([*fit.model_.obs_names, *fit.model_.input_names]) == repr(LABELS[kind])
    assert fit.summary().model.obs_names == fit.model_.obs_names


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_every_estimator_heeds_the_models_labels(name):
    _, model, rows = setting(name)
    estimator = ALL[name](model.replace(obs_names=[101, 205]))
    with pytest.raises(ValueError, match="another order than the model's"):
        estimator.fit(pd.DataFrame(rows, columns=[205, 101]))
    assert estimator.fit(rows).model_.obs_names == (101, 205)
    with pytest.raises(ValueError, match="another order than the model's"):
        estimator.predict(pd.DataFrame(rows, columns=[205, 101]))


@pytest.mark.parametrize("kind", ["integers", "dates"])
def test_labels_that_a_csv_file_turned_into_text_are_recognised(kind):
    model, X = learned_from(frame_of(kind)).model_, frame_of(kind).rename(columns=str)
    assert_allclose(fitted(X, model).score(X), fitted(ROWS).score(ROWS))
    with pytest.raises(ValueError, match="another order"):
        fitted(X.iloc[:, [1, 0, 2, 3]], model)


def test_an_accent_matches_however_it_is_encoded():
    model = JMLS(R=np.eye(2), obs_names=["de\u0301bit", "niveau"])
    with pytest.raises(ValueError, match="another order"):
        JMLSFilter(model).fit(pd.DataFrame(ROWS[:, :2], columns=["niveau", "d\u00e9bit"]))


def test_other_labels_or_none_are_read_by_position():
    model, expected = learned_from(frame_of("text")).model_, fitted(ROWS).score(ROWS)
    for X in (ROWS, frame_of("default")):
        assert_allclose(fitted(X, model).score(X), expected)
    with pytest.warns(UserWarning, match="read by position") as caught:
        other = fitted(frame_of("integers"), model)
    assert [each.filename for each in caught] == [__file__]
    assert_allclose(other.score(frame_of("integers")), expected)
    with pytest.warns(UserWarning, match="labels have changed"):
        assert_allclose(other.score(frame_of("tuples")), expected)


def test_default_labels_may_shift_with_the_place_of_the_inputs():
    model, X = learned_from(frame_of("default")).model_, pd.DataFrame(ROWS[:, [2, 3, 0, 1]])
    assert_allclose(
        JMLSFilter(model, input_columns=[0, 1]).fit(X).score(X), fitted(ROWS).score(ROWS)
    )


def test_a_fit_on_a_frame_equals_the_fit_on_its_array():
    labelled, bare = learned_from(frame_of("text")).model_, learned_from(ROWS).model_
    assert (bare.obs_names, bare.input_names) == (None, None)
    assert labelled == bare
    assert hash(labelled) == hash(bare)


def test_labels_follow_a_model_into_its_relatives(tmp_path):
    model = MODEL.replace(obs_names=["a", "b"], input_names=[1, 2])
    varying, pairwise = VaryingJMLS(model, R=lambda u: 1 + u[:, 0] ** 2), PairwiseJMLS(model, 0, 0)
    pairwise.save(tmp_path / "pairwise.json")
    for each in (
        model.replace(R=3),
        pickle.loads(pickle.dumps(model)),
        varying.replace(Q=2),
        PairwiseJMLS.load(tmp_path / "pairwise.json"),
        PMCExactFilter(model, input_columns=[2, 3]).fit(ROWS).pairwise_model_,
    ):
        assert (each.obs_names, each.input_names) == (("a", "b"), (1, 2))
    single = JMLS(A=0.5, Q=1, C=1, R=1, obs_names="level")
    learner = RBPSAEMIdentifier(init=single.replace(obs_names=None), fixed=EVERYTHING, method="em")
    for triplet in (
        TripletModel.from_jmls(single).replace(init_cov=2),
        TripletModel.from_colored_noise(single, process_ar=0.5),
        TripletSmoother(learner).fit(pd.Series(ROWS[:, 0], name="level")).model_,
    ):
        assert triplet.obs_names == ("level",)


def test_a_varying_model_remembers_the_inputs_of_its_functions():
    init = VaryingJMLS(admissible(0, q=0), R=lambda u: 1 + u[:, 0] ** 2)
    X = frame_of("text")
    model = learned_from(X, init).model_
    assert model.input_names == ("u", "v")
    with pytest.raises(ValueError, match="another order"):
        JMLSFilter(model, input_columns=["v", "u"]).fit(X)
    assert np.isfinite(JMLSFilter(model.base).fit(X[["a", "b"]]).score(X[["a", "b"]]))


def test_replace_drops_labels_that_no_longer_fit():
    model = JMLS(R=np.eye(2), D=np.ones((2, 1)), obs_names=["a", "b"], input_names=["u"])
    assert model.replace(R=1, D=1).obs_names is None
    assert model.replace(R=1, D=1).input_names == ("u",)
    assert model.replace(D=None).input_names is None
    assert model.replace(obs_names=None).obs_names is None


@pytest.mark.parametrize("names", [["a"], "ab", {"a", "b"}, 2, ["a", {}]])
def test_wrong_names_are_refused(names):
    with pytest.raises(ValueError, match="obs_names must"):
        JMLS(R=np.eye(2), obs_names=names)


@every_kind
def test_inputs_given_apart_are_matched_by_label(kind):
    X = frame_of(kind)
    model, future = learned_from(X).model_, X.iloc[:3, ::-1]
    expected = fitted(ROWS).forecast(ROWS, 3, ROWS[:3, 2:]).obs_mean
    assert_allclose(fitted(X).forecast(X, 3, future).obs_mean, expected)
    assert_allclose(fitted(ROWS, model).forecast(ROWS, 3, future.iloc[:, :2]).obs_mean, expected)
    for each in (model, VaryingJMLS(model), PairwiseJMLS(model, 0, 0)):
        by_label, by_position = (each.sample(3, u, 0) for u in (future, ROWS[:3, 2:]))
        assert_array_equal(by_label.observations, by_position.observations)


def test_inputs_without_the_labels():
    X, inputs = frame_of("integers"), ROWS[:3, 2:]
    estimator = fitted(X)
    expected = estimator.forecast(X, 3, inputs).obs_mean
    assert_array_equal(estimator.forecast(X, 3, pd.DataFrame(inputs)).obs_mean, expected)
    with pytest.warns(UserWarning, match="read by position"):
        renamed = estimator.forecast(X, 3, pd.DataFrame(inputs, columns=["p", "q"]))
    assert_array_equal(renamed.obs_mean, expected)
    with pytest.raises(ValueError, match="lacks the column 7"):
        estimator.forecast(X, 3, pd.DataFrame(inputs, columns=[9, 8]))


def test_the_pairwise_filter_matches_frames():
    X, modes = frame_of("text"), np.zeros(10, int)
    pairwise = PairwiseJMLS(learned_from(X).model_, 0, 0)
    assert_array_equal(
        pairwise.filter(X[["b", "a"]], modes, pl.DataFrame(dict(X[["v", "u"]]))).state_mean,
        pairwise.filter(ROWS[:, :2], modes, ROWS[:, 2:]).state_mean,
    )


ROW_KINDS = {
    "named tuple": lambda X: next(X.itertuples()),
    "dict": lambda X: X.iloc[0].to_dict(),
    "pandas row": lambda X: X.iloc[0],
    "pandas frame": lambda X: X,
    "polars frame": lambda X: pl.DataFrame(X.to_dict("list")),
    "record": lambda X: X.to_records()[0],
    "structured array": lambda X: np.asarray(X.to_records(index=False)),
}


@pytest.mark.parametrize("row_kind", ROW_KINDS)
@pytest.mark.parametrize("source", ["frame", "model"])
def test_a_stream_matches_a_row_by_name(source, row_kind):
    X, as_row = frame_of("text"), ROW_KINDS[row_kind]
    estimator = fitted(X) if source == "frame" else fitted(ROWS, learned_from(X).model_)
    stream, expected = pickle.loads(pickle.dumps(estimator.stream())), fitted(ROWS).transform(ROWS)
    assert_allclose(stream.update(as_row(X.iloc[:1, ::-1])).state_mean, expected[0])
    apart = as_row(X[["b", "a"]][1:2]), as_row(X[["v", "u"]][1:2])
    assert_allclose(stream.update(*apart).state_mean, expected[1])
    with pytest.raises(ValueError, match="lacks the column 'u'"):
        stream.update(as_row(X[["a", "b"]][2:3]))
    with pytest.raises(ValueError, match="lacks the column 'a'"):
        stream.update(as_row(X[["b", "u"]][2:3]), [0, 0])


@every_kind
def test_a_stream_matches_labels_of_any_type(kind):
    X = frame_of(kind)
    for row in (X.iloc[0, ::-1], X.iloc[:1, ::-1], X.iloc[0, ::-1].to_dict()):
        assert_allclose(fitted(X).stream().update(row).state_mean, fitted(X).transform(X)[0])


def test_a_stream_reads_rows_with_other_labels_by_position():
    X, (y, u) = frame_of("integers"), np.split(ROWS[0], 2)
    stream, expected = fitted(X).stream, fitted(X).transform(X)[0]
    for row in (pd.Series(y), next(X.iloc[:, :2].itertuples(index=False))):
        assert_allclose(stream().update(row, pd.Series(u)).state_mean, expected)
    with pytest.warns(UserWarning, match="read by position"):
        update = stream().update(collections.namedtuple("Point", "x y")(*y), u)
    assert_allclose(update.state_mean, expected)
    with pytest.raises(ValueError, match="2 rows"):
        stream().update(X[:2])
    with pytest.raises(ValueError, match="no column labels are known"):
        fitted(ROWS).stream().update({"a": 1, "b": 2}, u)
