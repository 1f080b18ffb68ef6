import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skjmls import (
    JMLS,
    JMLSClassifier,
    JMLSFilter,
    JMLSMapEstimator,
    JMLSSegmenter,
    JMLSSmoother,
    PMCExactFilter,
    RBPSAEMIdentifier,
    RBPSAEMIdentifierCV,
    TripletSmoother,
    datasets,
    models,
)
from tests.textbook import simulate

QUICK = RBPSAEMIdentifier(max_iter=2, n_init=1)
ORDERED = dict.fromkeys(
    ["check_methods_sample_order_invariance", "check_methods_subset_invariance"], "rows are ordered"
)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(
    [
        RBPSAEMIdentifier(max_iter=2, n_init=1, n_states=0),
        RBPSAEMIdentifierCV(1, 0, n_lags=[0, 1], df=None, cv=2, max_iter=2),
        JMLSSegmenter(),
        JMLSClassifier(1, n_lags=0),
        JMLSFilter(QUICK),
        JMLSSmoother(QUICK, method="gibbs", n_iter=8),
        JMLSMapEstimator(QUICK),
        PMCExactFilter(RBPSAEMIdentifier(n_modes=1, max_iter=2, n_init=1)),
        TripletSmoother(RBPSAEMIdentifier(max_iter=2, n_init=1)),
    ],
    expected_failed_checks=lambda estimator: ORDERED,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", [JMLSFilter, JMLSSmoother, JMLSMapEstimator, PMCExactFilter])
def test_without_a_model_one_is_learned(kind):
    truth = JMLS(transmat=models.sticky(2, 0.97), A=0.7, Q=1, C=1, R=0.1, obs_offset=[0, 12])
    sample = truth.sample(300, random_state=0)
    estimator = kind(random_state=0).fit(sample.observations)
    assert (estimator.predict(sample.observations) == sample.modes).mean() > 0.97


def test_a_pipeline_classifies_from_the_states():
    sample = JMLS(A=0.97, Q=0.1, C=1, R=2).sample(1200, random_state=0)
    X, y = 50 + 9 * sample.observations, sample.states[:, 0] > 0
    pipeline = make_pipeline(
        StandardScaler(), RBPSAEMIdentifier(1, random_state=0), LogisticRegression()
    )
    pipeline.set_output(transform="pandas").fit(X[:800], y[:800])
    raw = LogisticRegression().fit(X[:800], y[:800]).score(X[800:], y[800:])
    assert pipeline.score(X[800:], y[800:]) > raw + 0.08
    assert list(pipeline[:-1].get_feature_names_out()) == ["x0"]


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_grid_search_finds_the_number_of_modes_with_inputs():
    data = datasets.make_random_scalar(1200, random_state=5)
    X = pd.DataFrame(data.X, columns=["output", "drive"])
    estimator = JMLSFilter(RBPSAEMIdentifier(max_iter=100), input_columns=["drive"], random_state=0)
    search = GridSearchCV(
        estimator, {"model__n_modes": [1, 2, 3]}, cv=TimeSeriesSplit(2), refit=False
    )
    assert search.fit(X).best_params_ == {"model__n_modes": 2}


def test_cross_validation_over_named_sequences():
    truth = JMLS(transmat=models.sticky(2, 0.9), R=[0.5, 1], obs_offset=[0, 4])
    X = pd.DataFrame(
        {"speed": simulate(truth, 900)[0][:, 0], "animal": np.repeat(list("abcdef"), 150)}
    )
    scores = [
        cross_val_score(each, X, groups=X.animal, cv=GroupKFold(3), error_score="raise").mean()
        for each in (
            RBPSAEMIdentifier(1, 0, sequence_column="animal"),
            RBPSAEMIdentifier(2, 0, sequence_column="animal", random_state=0),
            JMLSFilter(truth, sequence_column="animal"),
        )
    ]
    assert scores[0] + 0.4 < scores[1]
    assert abs(scores[1] - scores[2]) < 0.02
