"""Giving a pole the other sign, which a local optimisation cannot do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLS, RBPSAEMIdentifier, datasets
from skjmls._learning.initialize.joining_bases import learn_inside
from skjmls._learning.initialize.pole_signs import flip_weakest, mirrored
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


@pytest.mark.parametrize("is_delayed", [False, True])
def test_a_mirrored_pole_keeps_the_first_effect_of_everything(is_delayed):
    basis = np.array([[1.0, 2], [-1, 0.5]])
    model = random_model(0, K=1, q=2, A=basis * [0.05, 0.8] @ np.linalg.inv(basis))
    system = model._system(np.zeros((1, 2)))

    def first_effects(s):
        C, B, D = s.C[0, 0], s.B[0, 0], s.D[0, 0]
        of_inputs = [D, C @ B] if is_delayed else [D + C @ B]
        offset = C @ s.state_offset[0, 0] + s.obs_offset[0, 0]
        return np.column_stack([C @ s.A[0, 0], *of_inputs, offset])

    found = sorted(mirrored(system, 0, is_delayed), key=lambda each: poles(each)[0])
    assert_allclose([poles(each) for each in found], [[-0.8, 0.05], [-0.4, 0.8]])
    for each in found:
        assert_allclose(first_effects(each), first_effects(system))


def two_modes(pole):
    A = [np.diag([pole, 0.8]), [[0.5, 0.3], [-0.3, 0.5]]]
    chain = [[0.95, 0.05], [0.05, 0.95]]
    return JMLS(transmat=chain, A=A, B=[[2], [1]], Q=0.05, C=[[[1, 1]], [[-2, 1]]], R=0.05)


def test_the_pole_sign_move_frees_a_mode_that_stalled_near_zero():
    context = context_of(two_modes(-0.4), simulate(two_modes(-0.4), 1000)[0])
    problem, truth = context.problem, context.template
    stalled = context.optimize(problem, mirrored(truth, 0, False)[0], 60)
    assert poles(stalled.system)[0] > 0
    freed = context.optimize(problem, flip_weakest(context, stalled.system, 0, None))
    assert_allclose(poles(freed.system), [-0.4, 0.8], atol=0.05)
    assert freed.log_likelihood > problem.evaluate(truth).log_likelihood


def test_poles_that_the_outputs_show_are_left_alone():
    context = context_of(two_modes(-0.7), simulate(two_modes(-0.7), 1000)[0])
    assert all(flip_weakest(context, context.template, k, None) is None for k in (0, 1))


def test_a_large_pole_that_its_own_sensor_hardly_sees_is_learned():
    """One mode has the poles 0.79 and 0.86. Without the move, the second comes out as -0.41."""
    data = datasets.make_random_planar(random_state=np.random.default_rng([4126310248, 8006]))
    fit = RBPSAEMIdentifier(3, 2, input_columns=1, random_state=0).fit(data.X)
    found, true = (np.sort(np.linalg.eigvals(m.A).real.ravel()) for m in (fit.model_, data.model))
    assert_allclose(found, true, atol=0.05)


def test_an_optimisation_stays_put_if_its_first_gradient_overflows(monkeypatch):
    two_modes = JMLS(transmat=[[0.9, 0.1], [0.1, 0.9]], A=0.5, Q=1, C=1, R=[0.05, 1])
    problem, truth = posed(two_modes, simulate(two_modes, 100)[0])
    monkeypatch.setattr(ByEStep, "gradient", lambda self, *_: np.full(self.size, np.nan))
    result = quasi_newton(problem, truth, 10, 1e-4)
    assert not result.converged
    assert_allclose(result.fit.log_likelihood, problem.evaluate(truth).log_likelihood)
