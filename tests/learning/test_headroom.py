import numpy as np
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLS, RBPSAEMIdentifier, datasets, models
from skjmls._core.table.series import Series
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.setup import set_up
from skjmls._learning.starting import search, stopping_rule
from skjmls._learning.starting.headroom import Headroom, headroom
from skjmls._learning.starting.mode_changes import change_basis
from skjmls._learning.starting.sketching import Sketched
from skjmls._segmentation.rough_columns import with_filled_lags
from tests.textbook import simulate

TRUTH = JMLS(
    transmat=models.sticky(2, 0.95), A=[0.8, -0.5], B=[2, 1], Q=0.05, C=[1, 3], R=0.05, D=0
)


def posed(model, X):
    """Return a fit's problem, and the model in its units."""
    identifier = RBPSAEMIdentifier(init=model)
    identifier._seed = 0
    series = Series.of(X[:, : model.n_obs], X[:, model.n_obs :]).with_lags(model.n_lags)
    setup = set_up(identifier._options(), with_filled_lags(series), None, Workers())
    return setup.problem, setup.template


@pytest.mark.parametrize("gaps", [0, 0.05])
@pytest.mark.parametrize("more", [{}, {"ar": [0.3]}])
def test_the_truth_has_none_beyond_chance(gaps, more):
    truth = TRUTH.replace(**more)
    found = [headroom(*posed(truth, simulate(truth, 2000, i, gaps=gaps)[0])) for i in range(5)]
    assert abs(np.mean([each.gain / each.deviation for each in found])) < 1.5
    assert min(each.least_share for each in found) > 0.3


def test_a_reflected_mode_shows_though_its_stays_are_right():
    problem, truth = posed(TRUTH, simulate(TRUTH, 2000)[0])
    found = headroom(problem, change_basis(truth, 1, -np.eye(1), np.zeros(1)))
    assert found.gain > 5 * found.deviation


def rule_that_finds(gain, agreed, monkeypatch):
    """Return a rule whose every test finds this headroom, and a fit to ask it about."""
    monkeypatch.setattr(stopping_rule, "headroom", lambda *_: Headroom(gain, 8.0, 0.4))
    problem, truth = posed(TRUTH, simulate(TRUTH, 2000)[0])
    sketched = Sketched(None, [], {}, agreed=agreed)
    rule = stopping_rule.StoppingRule(problem, truth, sketched, may_conclude=True)
    return rule, problem.evaluate(truth)


@pytest.mark.parametrize(
    ("gain", "agreed", "n_worse", "ends"),
    [
        (-1.0, True, 0, False),
        (-8.0, True, 0, True),
        (-8.0, False, 3, False),
        (1.0, False, 4, True),
        (8.0, True, 4, False),
    ],
)
def test_the_evidence_that_ends_the_search(gain, agreed, n_worse, ends, monkeypatch):
    rule, fit = rule_that_finds(gain, agreed, monkeypatch)
    worse = fit._replace(log_likelihood=fit.log_likelihood - 100)
    assert rule.is_conclusive([fit, *n_worse * [worse]]) == ends


def test_a_fit_that_another_has_confirmed_stays_so(monkeypatch):
    rule, fit = rule_that_finds(-8.0, False, monkeypatch)
    assert not rule.is_conclusive([fit])
    assert rule.is_conclusive([fit, fit._replace(log_likelihood=fit.log_likelihood - 0.1)])
    assert rule.is_conclusive([fit])


@pytest.mark.parametrize(("gain", "near"), [(100.0, True), (600.0, False)])
def test_a_near_miss_leaves_little_to_explain(gain, near, monkeypatch):
    rule, fit = rule_that_finds(gain, True, monkeypatch)
    assert rule.is_a_near_miss(fit) == near


def test_it_is_about_the_likelihood_that_was_lost():
    truth = JMLS(A=0.5, Q=1, C=1, R=0.1)
    X = simulate(truth, 10_000)[0]
    (problem, right), (_, wrong) = posed(truth, X), posed(truth.replace(A=0.3), X)
    lost = problem.evaluate(right).log_likelihood - problem.evaluate(wrong).log_likelihood
    assert lost > 100
    assert_allclose(headroom(problem, wrong).gain, lost, rtol=0.15)


def test_a_missed_change_of_variance_shows():
    truth = JMLS(transmat=models.sticky(2, 0.97), A=0.5, Q=[0.4, 1.6], C=1, R=0.1)
    found = headroom(*posed(JMLS(A=0.5, Q=1, C=1, R=0.1), simulate(truth, 3000)[0]))
    assert found.gain > 5 * found.deviation


def test_the_search_ends_early_only_if_the_model_fits(monkeypatch):
    attempts, attempt = [], search._attempt
    monkeypatch.setattr(search, "_attempt", lambda *a: attempts.append(a) or attempt(*a))

    def n_attempts(X):
        attempts.clear()
        RBPSAEMIdentifier(input_columns=[1], random_state=0).fit(X)
        return len(attempts)

    X = simulate(TRUTH, 2000)[0]
    assert n_attempts(X) <= 2
    X[:, 0] += 0.5 * np.roll(X[:, 1], 2)  # which one state cannot remember
    assert n_attempts(X) >= 5


def test_an_early_end_does_not_depend_on_the_workers():
    X = datasets.make_random_scalar(2000, random_state=3010).X
    one, two = (
        RBPSAEMIdentifier(input_columns=[1], random_state=10, n_jobs=n).fit(X) for n in (1, 2)
    )
    assert one.model_ == two.model_
