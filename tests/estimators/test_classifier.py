import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import lfilter
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skjmls import JMLS, JMLSClassifier, JMLSSmoother

pytestmark = pytest.mark.filterwarnings("error")
NAMES = np.array(["run", "sit", "walk"])


def activities(n_rows=1200, seed=0, stay=50):
    """Three classes of one level and one spread, which differ in their rhythm."""
    rng = np.random.default_rng(seed)
    classes = np.cumsum(rng.integers(1, 3, n_rows // stay)).repeat(stay) % 3
    noise = rng.normal(size=(n_rows, 2))
    rings = np.array(
        [lfilter([1], [1, -1.6 * np.cos(f), 0.64], noise, axis=0) for f in (1, 1.6, 2.2)]
    )
    rings /= rings.std(axis=1, keepdims=True)
    return rings[classes, np.arange(n_rows)], NAMES[classes]


@pytest.fixture(scope="module")
def fitted():
    return JMLSClassifier().fit(*activities())


def test_it_finds_the_lags_and_returns_the_labels(fitted):
    X, y = activities(seed=1)
    assert fitted.best_params_["n_lags"] in (1, 2)
    assert fitted.classes_.tolist() == NAMES.tolist()
    assert fitted.score(X, y) == (fitted.predict(X) == y).mean() > 0.96
    assert (NAMES[JMLSSmoother(fitted.model_).fit(X).predict(X)] == y).mean() > 0.96


@pytest.mark.parametrize("causal", [False, True])
def test_the_probabilities_match_enumeration(causal):
    rng, y = np.random.default_rng(0), np.arange(400) // 20 % 2
    X = (y + rng.normal(size=400) + np.arange(400) // 40 % 2)[:, None]
    classifier, rows = JMLSClassifier(2, n_lags=0, causal=causal).fit(X, y), X[17:22]
    model, expected = classifier.model_, np.zeros((5, 2))
    densities = stats.t.pdf(rows, model.df, model.obs_offset[:, 0], np.sqrt(model.R[:, 0, 0]))
    for t in range(5):
        n_seen = t + 1 if causal else 5
        for path in map(np.array, itertools.product(range(4), repeat=n_seen)):
            prior = model.startprob[path[0]] * model.transmat[path[:-1], path[1:]].prod()
            expected[t, path[t] // 2] += prior * densities[np.arange(n_seen), path].prod()
    expected **= 1 / classifier.temperature_
    assert_allclose(classifier.predict_proba(rows), expected / expected.sum(axis=1)[:, None])


def test_a_wrong_model_is_calibrated():
    def draw(seed):
        """The noise is slow, which a model with no lags takes for much evidence."""
        rng = np.random.default_rng(seed)
        y = rng.integers(2, size=100).repeat(60)
        return (y + lfilter([0.44], [1, -0.9], rng.normal(size=6000)))[:, None], y

    classifier, (X, y) = JMLSClassifier(1, n_lags=0).fit(*draw(0)), draw(1)
    proba, raw = (
        classifier.predict_proba(X),
        JMLSSmoother(classifier.model_).fit(X).predict_proba(X),
    )
    assert log_loss(y, proba) < log_loss(y, raw) / 2
    assert abs(proba.max(axis=1).mean() - classifier.score(X, y)) < 0.05


def test_a_class_of_two_levels_gets_two_modes():
    rng = np.random.default_rng(0)
    levels = rng.integers(4, size=2000)
    X = (6 * levels + rng.normal(size=2000))[:, None]
    classifier = JMLSClassifier(n_lags=0).fit(X[:1000], levels[:1000] % 2)
    assert classifier.model_.mode_names[:2] == ("0 0", "0 1")
    assert classifier.score(X[1000:], levels[1000:] % 2) > 0.98


@pytest.mark.parametrize(
    ("unknown", "kind"), [(None, object), (np.nan, float), (-1, int), ("?", str)]
)
def test_unlabelled_rows_teach(unknown, kind):
    (X, y), fresh = activities(), activities(seed=1)
    numbers, is_known = np.searchsorted(NAMES, y), np.arange(len(y)) % 25 == 12
    partly = np.array([kind(k) if kind is not object else k for k in numbers], dtype=object)
    partly[~is_known] = unknown
    classifier = JMLSClassifier(1, n_lags=2, unknown=unknown).fit(X, partly.astype(kind))
    assert len(classifier.classes_) == 3
    assert (NAMES[classifier.predict_proba(fresh[0]).argmax(axis=1)] == fresh[1]).mean() > 0.95
    assert classifier.score(X, partly.astype(kind)) > 0.95


def test_whole_sequences_get_one_answer():
    (X, y), ids = activities(), np.arange(1200) // 50
    classifier = JMLSClassifier(unit="sequence", sequence_column=2).fit(np.c_[X, ids], y)
    X, y = activities(seed=1)
    X[60, 0], X[170, 1] = -9999, np.nan
    proba = classifier.predict_proba(np.c_[X, ids])
    assert_allclose(proba, proba[::50].repeat(50, axis=0), atol=1e-6)
    assert classifier.score(np.c_[X, ids], y) == 1


@pytest.mark.parametrize("causal", [False, True])
def test_a_class_that_falls_far_behind_can_still_win(causal):
    rng, y, ids = np.random.default_rng(0), np.arange(400) // 50 % 2, np.arange(400) // 50
    classifier = JMLSClassifier(1, n_lags=0, unit="sequence", causal=causal, sequence_column=1)
    classifier.fit(np.c_[20 * y + rng.normal(size=400), ids], y)
    X = np.c_[20.0 * (np.arange(2000) >= 400), np.zeros(2000)]
    assert classifier.predict(X)[[0, -1]].tolist() == [0 if causal else 1, 1]


@pytest.mark.parametrize("unit", ["row", "sequence"])
@pytest.mark.parametrize("causal", [False, True])
def test_gaps_glitches_inputs_and_interleaved_sequences_together(unit, causal):
    def frame(seed):
        (X, y), rng = activities(seed=seed), np.random.default_rng(seed + 9)
        push = rng.normal(size=1200)
        X += push[:, None]
        X[rng.random(X.shape) < 0.01], X[333, 0] = np.nan, -9999
        ids = np.arange(1200) // (50 if unit == "sequence" else 300)
        rows = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "push": push, "id": ids, "y": y})
        rows = rows.iloc[np.argsort(rows.groupby("id").cumcount(), kind="stable")]
        return rows.drop(columns="y"), rows.y

    keywords = {"unit": unit, "causal": causal, "input_columns": "push", "sequence_column": "id"}
    classifier, (X, y) = JMLSClassifier(1, n_lags=2, **keywords).fit(*frame(0)), frame(1)
    assert classifier.score(X, y) > (0.8 if causal else 0.93)
    proba = pickle.loads(pickle.dumps(classifier)).set_params(n_jobs=2).predict_proba(X)
    assert_array_equal(proba, classifier.predict_proba(X))
    if causal:
        stream, rows = classifier.stream(), X[X.id == 1].drop(columns="id").to_dict("records")
        updates = [stream.update(row) for row in rows[:20]]
        stream = pickle.loads(pickle.dumps(stream))
        updates += [stream.update(row) for row in rows[20:]]
        assert_allclose([each.proba for each in updates], proba[X.id == 1], atol=1e-6)
        assert [each.label for each in updates] == classifier.predict(X)[X.id == 1].tolist()


def test_pipelines_and_grouped_searches():
    (X, y), groups = activities(), np.arange(1200) // 400
    pipeline, cv = make_pipeline(StandardScaler(), JMLSClassifier(1, causal=True)), GroupKFold(3)
    search = GridSearchCV(
        pipeline, {"jmlsclassifier__n_lags": [0, 2]}, cv=cv, scoring="neg_log_loss"
    )
    assert search.fit(X, y, groups=groups).best_params_ == {"jmlsclassifier__n_lags": 2}
    assert (
        cross_val_predict(search.best_estimator_, X, y, groups=groups, cv=cv) == y
    ).mean() > 0.85


def test_the_model_is_saved_whole(fitted, tmp_path):
    fitted.model_.save(path := tmp_path / "model.npz")
    assert_array_equal(JMLS.load(path).transmat, fitted.model_.transmat)


def test_refusals_name_their_cause(fitted):
    X, y = activities(200)
    numbers = np.where(np.arange(200) == 7, np.nan, np.arange(200) // 100)
    for keywords, labels, cause in [
        ({}, y[1:], "199 labels, but X has 200 rows"),
        ({"unit": "sequence"}, y, "one class for each sequence"),
        ({}, numbers, "row 7.*set unknown"),
        ({}, ["sit"] * 200, "at least 2 classes"),
        ({}, ["sit", -1] * 100, "mixes text"),
        ({}, pd.Series(y)[::-1], "another order"),
    ]:
        with pytest.raises(ValueError, match=cause):
            JMLSClassifier(**keywords).fit(pd.DataFrame(X), labels)
    with pytest.raises(ValueError, match="causal=True"):
        fitted.stream()


def test_it_says_when_nothing_could_be_held_out():
    y = np.full(200, -1)
    y[[10, 190]] = 0, 1
    X = (8.0 * (np.arange(200) >= 100) + np.random.default_rng(0).normal(size=200))[:, None]
    with pytest.warns(UserWarning, match="not calibrated"):
        classifier = JMLSClassifier(unknown=-1).fit(X, y)
    assert classifier.score(X, np.arange(200) >= 100) > 0.95


def test_classes_that_each_come_once_still_choose_the_lags():
    def recording(seed):
        noise = np.random.default_rng(seed).normal(size=(2, 300))
        return np.append(lfilter([1], [1, -0.7], noise[0]), lfilter([1], [1, 0.7], noise[1]))[
            :, None
        ]

    y = np.repeat(["slow", "fast"], 300)
    classifier = JMLSClassifier().fit(recording(0), y)
    assert classifier.best_params_["n_lags"] > 0
    assert classifier.score(recording(1), y) > 0.97


def test_many_columns_and_few_rows_pull_the_noises_together():
    rng, y = np.random.default_rng(0), np.tile(np.repeat([0, 1, 2], 10), 4)
    X, new = rng.normal(size=(2, 120, 20)) + 1.2 * np.eye(20)[y]
    classifier = JMLSClassifier(1, n_lags=0).fit(X, y)
    assert classifier.best_params_["noise_prior"] > 20
    assert classifier.score(new, y) > 0.8


@pytest.mark.parametrize(
    ("unknown", "labels"), [("?", [0, 1]), (np.nan, [0, 1]), (-1, ["-1", "a"])]
)
def test_a_marker_that_cannot_match_the_labels_is_pointed_out(unknown, labels):
    X = np.random.default_rng(0).normal(size=(80, 1))
    with pytest.warns(UserWarning, match="marks no row"):
        JMLSClassifier(1, n_lags=0, unknown=unknown).fit(X, np.repeat(labels, 40))
