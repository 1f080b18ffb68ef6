"""``features``, and the identifier's ``smoother``."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skjmls import JMLS, JMLSFilter, JMLSSmoother, PMCExactFilter, RBPSAEMIdentifier, models
from skjmls._core.table.arrays import ARRAYS
from tests.textbook import assert_same, enumerate_paths, simulate

pytestmark = pytest.mark.filterwarnings("ignore:.*(too few rows|are unused)")

CHAIN = {"transmat": models.sticky(2, 0.9), "R": 0.2, "obs_offset": [0, 2]}
MODEL = JMLS(A=0.7, Q=1, C=1, mode_names=["low", "high"], **CHAIN)
NO_STATE = JMLS(**CHAIN)


def holding(model, **more):
    """An identifier that keeps the model as it is."""
    return RBPSAEMIdentifier(init=model, fixed=list(ARRAYS), method="em", **more)


every_kind = pytest.mark.parametrize("kind", [JMLSFilter, PMCExactFilter, JMLSSmoother, holding])


@every_kind
@pytest.mark.parametrize(
    ("features", "names"),
    [
        ("states", ["x0"]),
        ("modes", ["proba_low", "proba_high"]),
        ("both", ["x0", "proba_low", "proba_high"]),
    ],
)
def test_the_features_are_those_columns_of_infer(kind, features, names):
    X = pd.DataFrame({"y": simulate(MODEL, 40, gaps=0.1)[0][:, 0], "id": np.arange(40) % 2})
    X.index += 100
    estimator = kind(MODEL, features=features, sequence_column="id", random_state=0)
    found = estimator.set_output(transform="pandas").fit_transform(X)
    assert list(estimator.get_feature_names_out()) == names
    pd.testing.assert_frame_equal(found, estimator.infer(X).to_frame()[names])


@every_kind
@pytest.mark.parametrize("features", ["modes", "both"])
def test_a_model_with_no_state_gives_its_probabilities(kind, features):
    X = simulate(NO_STATE, 30)[0]
    estimator = kind(NO_STATE).fit(X)
    assert estimator.transform(X).shape == (30, 0)
    estimator.set_params(features=features)
    assert_array_equal(estimator.transform(X), estimator.predict_proba(X))
    assert list(estimator.get_feature_names_out()) == ["proba_0", "proba_1"]


def test_both_are_the_exact_posteriors():
    X = simulate(MODEL, 6)[0]
    exact, found = enumerate_paths(MODEL, X), JMLSSmoother(MODEL, features="both").fit_transform(X)
    assert_allclose(found, np.hstack([exact.state_mean, exact.mode_proba]), atol=1e-10)


def test_a_stream_gives_the_same_features():
    X = simulate(MODEL, 10)[0]
    estimator = JMLSFilter(MODEL, features="both").fit(X)
    updates = map(estimator.stream().update, X)
    assert_allclose([[*u.state_mean, *u.mode_proba] for u in updates], estimator.transform(X))


@every_kind
def test_unknown_features_are_refused_before_and_after_fit(kind):
    X = simulate(MODEL, 8)[0]
    with pytest.raises(ValueError, match="'features' parameter"):
        kind(MODEL, features="proba").fit(X)
    with pytest.raises(ValueError, match="'features' parameter"):
        kind(MODEL).fit(X).set_params(features="proba").transform(X)


def test_a_pipeline_classifies_from_the_modes_with_no_state():
    sample = JMLS(transmat=models.sticky(2, 0.97), R=[1, 25]).sample(800, random_state=0)
    X, y = sample.observations, sample.modes
    regimes = RBPSAEMIdentifier(2, 0, features="modes", random_state=0)
    pipeline = make_pipeline(StandardScaler(), regimes, LogisticRegression()).fit(X[:400], y[:400])
    assert pipeline.score(X[400:], y[400:]) > 0.9


@pytest.mark.parametrize("method", ["auto", "adjoint", "kim", "exact", "gibbs"])
def test_the_identifier_smooths_by_its_smoother_and_scores_by_gpb2(method):
    X = simulate(MODEL, 60)[0]  # too long to enumerate, which the fit must not try
    identifier, short = holding(MODEL, smoother=method, random_state=0).fit(X), X[:8]
    smoother = JMLSSmoother(identifier.model_, method=method, random_state=0).fit(short)
    found, expected = identifier.infer(short), smoother.infer(short)
    assert found.method == expected.method
    assert_same(found, expected, 0)
    assert_array_equal(identifier.transform(short), expected.state_mean)
    assert_array_equal(identifier.predict(short), expected.modes)
    scores = JMLSFilter(identifier.model_).fit(X).score_samples(X)
    assert_allclose(identifier.score_samples(X), scores, rtol=1e-12)
    assert_allclose(found.log_likelihood, scores[:8].sum(), rtol=1e-12)


def test_messages_name_the_identifiers_own_parameter():
    ring = JMLS(transmat=[[0.9, 0.1, 0], [0, 0.9, 0.1], [0.1, 0, 0.9]], A=0.5, Q=1, C=1, R=1)
    X = simulate(ring, 8)[0]
    identifier = holding(ring, smoother="gibbs", random_state=0).fit(X)
    with pytest.warns(ConvergenceWarning) as caught:
        identifier.predict(X)
    assert "Use smoother='auto'" in str(caught[0].message)
    with pytest.raises(ValueError, match="'smoother' parameter"):
        identifier.set_params(smoother="gpb2").predict(X)
