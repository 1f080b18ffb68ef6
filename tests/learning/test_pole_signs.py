"""Carrying a pole through 0, which a local optimisation cannot do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLS
from skjmls._learning.initialize.joining_bases import learn_inside
from skjmls._learning.initialize.mode_changes import mirror_pole
from skjmls._learning.initialize.moves import flip_pole
from skjmls._learning.objectives.array_density import ByEStep
from skjmls._learning.optimize.local import quasi_newton
from tests.learning.test_score_test import context_of, posed
from tests.textbook import random_model, simulate

TRUTH = JMLS(A=np.diag([-0.4, 0.8]), B=[[2], [1]], Q=0.05, C=[[1, 1]], R=0.05, D=0.5, init_cov=10)


def poles(system):
    return np.sort(np.linalg.eigvals(system.A[0, 0]).real)


@pytest.mark.parametrize("seed", range(3))
def test_a_pole_changes_sign_where_an_optimisation_stalls(seed):
    X = simulate(TRUTH, 1000, seed)[0]
    context = context_of(TRUTH, X)
    problem, truth = context.problem, context.template
    start = posed(TRUTH.replace(A=np.diag([0.2, 0.8]), B=[[-4], [1]], D=6.5), X)[1]
    assert poles(context.optimize(problem, start, 60).system)[0] > 0
    found = learn_inside(context, start, np.zeros(len(X), np.int64))
    assert_allclose(poles(found), [-0.4, 0.8], atol=0.05)
    gains = problem.scores(found) - problem.scores(truth)
    assert gains[2:].sum() > 0  # the first rows depend on init_cov, which is held in any basis


def test_a_mirrored_pole_keeps_the_first_row_after_a_switch():
    basis = np.array([[1.0, 2], [-1, 0.5]])
    model = random_model(0, K=1, q=2, A=basis * [0.05, 0.8] @ np.linalg.inv(basis))
    system = model._system(np.zeros((1, 2)))
    mirrored = mirror_pole(system, 0, 0.1, 0.4)

    def first_row(s):
        C = s.C[0, 0]
        return np.column_stack(
            [
                C @ s.A[0, 0],
                C @ s.B[0, 0] + s.D[0, 0],
                C @ s.state_offset[0, 0] + s.obs_offset[0, 0],
            ]
        )

    assert_allclose(poles(mirrored), [-0.4, 0.8])
    assert_allclose(first_row(mirrored), first_row(system))
    assert mirror_pole(mirrored, 0, 0.1, 0.4) is None


def test_the_pole_sign_move_frees_a_stalled_mode():
    def two_modes(pole):
        A = [np.diag([pole, 0.8]), [[0.5, 0.3], [-0.3, 0.5]]]
        chain = [[0.95, 0.05], [0.05, 0.95]]
        return JMLS(transmat=chain, A=A, B=[[2], [1]], Q=0.05, C=[[[1, 1]], [[-2, 1]]], R=0.05)

    context = context_of(two_modes(-0.4), simulate(two_modes(-0.4), 1000)[0])
    problem, truth = context.problem, context.template
    start = mirror_pole(truth, 0, 0.5, 0.2)
    stalled = context.optimize(problem, start, 60)
    assert poles(stalled.system)[0] > 0
    freed = context.optimize(problem, flip_pole(context, stalled.system, 0, None))
    assert_allclose(poles(freed.system), [-0.4, 0.8], atol=0.05)
    assert freed.log_likelihood > problem.evaluate(truth).log_likelihood


def test_an_optimisation_stays_put_if_its_first_gradient_overflows(monkeypatch):
    two_modes = JMLS(transmat=[[0.9, 0.1], [0.1, 0.9]], A=0.5, Q=1, C=1, R=[0.05, 1])
    problem, truth = posed(two_modes, simulate(two_modes, 100)[0])
    monkeypatch.setattr(ByEStep, "gradient", lambda self, *_: np.full(self.size, np.nan))
    result = quasi_newton(problem, truth, 10, 1e-4)
    assert not result.converged
    assert_allclose(result.fit.log_likelihood, problem.evaluate(truth).log_likelihood)
