import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLS, RBPSAEMIdentifier, datasets, models
from skjmls._core.table.series import Series
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.initialize.context import Context
from skjmls._learning.initialize.mode_changes import change_basis
from skjmls._learning.initialize.score_test import score_test
from skjmls._learning.setup import set_up
from skjmls._segmentation.columns import with_filled_lags
from tests.textbook import simulate

TRUTH = JMLS(
    transmat=models.sticky(2, 0.95), A=[0.8, -0.5], B=[2, 1], Q=0.05, C=[1, 3], R=0.05, D=0
)


def context_of(model, X):
    identifier = RBPSAEMIdentifier(init=model)
    identifier._seed = 0
    series = Series.of(X[:, : model.n_obs], X[:, model.n_obs :]).with_lags(model.n_lags)
    setup = set_up(identifier._options(), with_filled_lags(series), None, Workers())
    return Context(setup.problem, setup.template, identifier._options())


def posed(model, X):
    """Return a fit's problem, and the model in its units."""
    context = context_of(model, X)
    return context.problem, context.template


@pytest.mark.parametrize("gaps", [0, 0.05])
@pytest.mark.parametrize("more", [{}, {"ar": [0.3]}])
def test_the_truth_has_none_beyond_chance(gaps, more):
    truth = TRUTH.replace(**more)
    found = [score_test(*posed(truth, simulate(truth, 2000, i, gaps=gaps)[0])) for i in range(5)]
    assert abs(np.mean([each.gain / each.deviation for each in found])) < 1.5


def test_a_reflected_mode_shows_though_its_stays_are_right():
    problem, truth = posed(TRUTH, simulate(TRUTH, 2000)[0])
    found = score_test(problem, change_basis(truth, 1, -np.eye(1), np.zeros(1)))
    assert found.gain > 5 * found.deviation


def test_it_is_about_the_likelihood_that_was_lost():
    truth = JMLS(A=0.5, Q=1, C=1, R=0.1)
    X = simulate(truth, 10_000)[0]
    (problem, right), (_, wrong) = posed(truth, X), posed(truth.replace(A=0.3), X)
    lost = problem.evaluate(right).log_likelihood - problem.evaluate(wrong).log_likelihood
    assert lost > 100
    assert_allclose(score_test(problem, wrong).gain, lost, rtol=0.15)


def test_a_missed_change_of_variance_shows():
    truth = JMLS(transmat=models.sticky(2, 0.97), A=0.5, Q=[0.4, 1.6], C=1, R=0.1)
    found = score_test(*posed(JMLS(A=0.5, Q=1, C=1, R=0.1), simulate(truth, 3000)[0]))
    assert found.gain > 5 * found.deviation


@pytest.fixture
def search(caplog):
    """Return a function that fits, and gives the model and the names of the tries that ran."""
    caplog.set_level(logging.DEBUG, "skjmls.search")

    def run(X, **keywords):
        caplog.clear()
        fit = RBPSAEMIdentifier(input_columns=[1], random_state=0, **keywords).fit(X)
        *tries, _ending = (record.args[0] for record in caplog.records)
        return fit.model_, [each.name for each in tries if each.log_likelihood > -np.inf]

    return run


def test_the_search_ends_early_only_if_the_model_fits(search):
    X = simulate(TRUTH, 2000)[0]
    assert len(search(X)[1]) <= 2
    X[:, 0] += 0.5 * np.roll(X[:, 1], 2)  # which one state cannot remember
    assert len(search(X)[1]) >= 5


def test_gaps_and_tails_do_not_prevent_an_early_end(search):
    X = simulate(TRUTH.replace(df=5), 2000, gaps=0.02)[0]
    assert len(search(X, df=5)[1]) <= 3


def test_n_init_sets_the_restarts(search):
    X = simulate(TRUTH, 300)[0]
    assert len(search(X, n_init=9, method="em", max_iter=20, tol=1e-2)[1]) == 9


def test_an_early_end_does_not_depend_on_the_workers(search):
    X = datasets.make_random_scalar(2000, random_state=3010).X
    one, two = search(X), search(X, n_jobs=2)
    assert one == two
    assert len(one[1]) <= 3
