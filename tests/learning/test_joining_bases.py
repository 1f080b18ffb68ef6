"""Learning the modes apart, each from its own stays."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLS
from skjmls._learning.climbing.ascent import quasi_newton
from skjmls._learning.climbing.objective import Objective
from skjmls._learning.starting.joining_bases import learn_apart
from skjmls._learning.starting.rough_climb import Climb
from tests.learning.test_headroom import posed
from tests.textbook import simulate

TRUTH = JMLS(A=np.diag([-0.4, 0.8]), B=[[2], [1]], Q=0.05, C=[[1, 1]], R=0.05, D=0.5, init_cov=10)


def poles(system):
    return np.sort(np.linalg.eigvals(system.A[0, 0]).real)


@pytest.mark.parametrize("seed", range(3))
def test_a_pole_changes_sign_where_a_plain_climb_stalls(seed):
    X, rough = simulate(TRUTH, 1000, seed)[0], Climb(1000)
    problem, truth = posed(TRUTH, X)
    start = posed(TRUTH.replace(A=np.diag([0.2, 0.8]), B=[[-4], [1]], D=6.5), X)[1]
    assert poles(rough(problem, start, 60).system)[0] > 0
    found = learn_apart(problem, lambda _: start, rough)
    assert_allclose(poles(found), [-0.4, 0.8], atol=0.05)
    gains = problem.scores(found) - problem.scores(truth)
    assert gains[2:].sum() > 0  # the first rows depend on init_cov, which is held in any basis


def test_a_climb_stays_put_if_its_first_gradient_overflows(monkeypatch):
    two_modes = JMLS(transmat=[[0.9, 0.1], [0.1, 0.9]], A=0.5, Q=1, C=1, R=[0.05, 1])
    problem, truth = posed(two_modes, simulate(two_modes, 100)[0])
    monkeypatch.setattr(Objective, "_gradient", lambda self, *_: np.full(self.size, np.nan))
    result = quasi_newton(problem, truth, 10, 1e-4)
    assert not result.converged
    assert_allclose(result.fit.log_likelihood, problem.evaluate(truth).log_likelihood)
