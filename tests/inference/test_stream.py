import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLSFilter, PMCExactFilter, VaryingJMLS
from tests.model.test_pairwise import admissible
from tests.textbook import random_model, simulate

MODEL = admissible(0, input_delay=2)


def noise_by_row(u):
    return (1.2 + np.tanh(u))[:, :, None, None] * MODEL.R


def stay_by_row(u):
    return 0.5 + np.tanh(u)[:, :, None] * np.array([[0.4, -0.4], [-0.4, 0.4]])


ESTIMATORS = [
    JMLSFilter(MODEL),
    JMLSFilter(MODEL, method="imm"),
    JMLSFilter(MODEL, method="particle", n_particles=5, random_state=0),
    JMLSFilter(random_model(0, n=0, q=1)),
    JMLSFilter(VaryingJMLS(MODEL, R=noise_by_row, transmat=stay_by_row)),
    PMCExactFilter(MODEL),
    PMCExactFilter(VaryingJMLS(MODEL, R=noise_by_row)),
]
REFUSED = [
    ([np.inf, 0], [0]),
    ([0, 0], [np.nan]),
    ([0, 0, 0], [0]),
    ([0, 0], None),
    (["1,5", 0], [0]),
    ([1e200, 0], [1]),
]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_stream_equals_the_batch_through_refusals_and_pickles(estimator):
    X, keywords = simulate(estimator.model, 30)
    X[10, 0] = X[15, :2] = X[16, 1] = np.nan
    batch, stream = estimator.set_params(**keywords).fit(X).infer(X), estimator.stream()
    scores = estimator.score_samples(X)
    for t, row in enumerate(X):
        for y, u in REFUSED if t % 7 == 0 else ():
            with pytest.raises(ValueError, match=r"column|shape|text|overflowed"):
                stream.update(y, u)
        stream = pickle.loads(pickle.dumps(stream)) if t % 4 == 0 else stream
        update = stream.update(row[:2], row[2:])
        for name in ("mode_proba", "state_mean", "state_cov"):
            assert_allclose(getattr(update, name), getattr(batch, name)[t], atol=1e-10)
        assert_allclose(update.log_likelihood, scores[t], atol=1e-10)
    assert stream.n_updates == 30


@pytest.mark.parametrize(
    "y",
    [
        [None, 2],
        (np.nan, 2),
        pd.Series([pd.NA, 2]),
        np.ma.array([7, 2], mask=[1, 0]),
        np.float32([[np.nan, 2]]),
    ],
)
def test_a_row_may_come_in_any_container(y):
    estimator = JMLSFilter(random_model(0)).fit(np.zeros((1, 2)))
    assert_allclose(estimator.stream().update(y).state_mean, estimator.transform([[np.nan, 2]])[0])


def test_a_streams_state_does_not_grow():
    stream, sizes = JMLSFilter(MODEL, input_columns=[2]).fit(np.zeros((1, 3))).stream(), []
    for _ in range(2):
        for _ in range(300):
            stream.update([0.0, 1.0], 0.5)
        sizes.append(len(pickle.dumps(stream)))
    assert sizes[0] == sizes[1]


def test_a_named_row_is_matched_by_name():
    X = pd.DataFrame([[1.0, 2.0, 3.0]], columns=["a", "b", "u"])
    estimator, row = JMLSFilter(MODEL, input_columns=["u"]).fit(X), X.iloc[0, ::-1]
    assert_allclose(estimator.stream().update(row, dict(row)).state_mean, estimator.transform(X)[0])
    with pytest.raises(ValueError, match="lacks the column 'b'"):
        estimator.stream().update({"a": 1, "c": 2}, 3)
