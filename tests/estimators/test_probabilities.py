"""Sums of probabilities pass 1 by rounding, and ``log_loss`` refuses those."""

import numpy as np
import pytest

from skjmls import JMLS, JMLSFilter, JMLSSmoother, PMCExactFilter, RBPSAEMIdentifier, models

PLAIN = JMLS(transmat=models.sticky(3, 0.9), obs_offset=[0, 9, 18], R=1)
HIDDEN = JMLS(transmat=models.sticky(2, 0.9), obs_offset=[0, 3e5], R=1, A=0.5, Q=1, C=1)


def assert_within(proba):
    assert 0 <= np.min(proba) <= np.max(proba) <= 1


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "model", [PLAIN, HIDDEN, HIDDEN.replace(df=30)], ids=["plain", "state", "df"]
)
@pytest.mark.parametrize(
    "estimator",
    [
        *(JMLSFilter(method=method) for method in ("gpb2", "imm", "particle")),
        *(JMLSSmoother(method=method, n_iter=8) for method in ("auto", "kim", "adjoint", "gibbs")),
    ],
    ids=lambda each: each.method,
)
def test_every_result_is_within_bounds(estimator, model):
    X = model.sample(200, random_state=0).observations
    estimator.set_params(model=model, features="modes", random_state=0).fit(X)
    for proba in (
        estimator.predict_proba(X),
        estimator.transform(X),
        estimator.infer(X).mode_proba,
    ):
        assert_within(proba)
    assert_within(estimator.forecast(X, 3).mode_proba)
    if hasattr(estimator, "stream"):
        stream = estimator.stream()
        assert_within([stream.update(row).mode_proba for row in X])


def test_so_are_a_fits_and_the_pairwise_filters():
    X = PLAIN.sample(500, random_state=0).observations
    fit = RBPSAEMIdentifier(3, n_states=0, random_state=0).fit(X)
    for proba in (fit.predict_proba(X), fit.summary().occupancy, fit.model_.transmat):
        assert_within(proba)
    assert_within(PMCExactFilter(PLAIN).fit(X).predict_proba(X))
