"""Learning the modes apart, from a path whose switches are a little off."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLS
from skjmls._learning.initialize import joining_bases
from skjmls._learning.initialize.mode_changes import change_basis
from tests.learning.test_score_test import context_of

TRUTH = JMLS(
    transmat=[[0.96, 0.04], [0.04, 0.96]],
    A=[np.diag([-0.5, 0.8]), [[0.6, 0.3], [0.3, -0.7]]],
    B=[[[2], [1]], [[-1], [3]]],
    C=[[[1, 1]], [[-2, 1]]],
    Q=0.002,
    R=0.002,
)


def misplaced(seed):
    """Return a search's context, the true modes, and those with a third of the switches off."""
    rng, rows = np.random.default_rng(seed), np.arange(3000)
    u = rng.normal(size=(len(rows), 1))
    sample = TRUTH.sample(len(rows), u, rng)
    shifts = rng.choice([0, 0, 0, 0, -1, 1], len(rows) // 20).repeat(20)
    context = context_of(TRUTH, np.hstack([sample.observations, u]))
    return context, sample.modes, sample.modes.take(rows - shifts, mode="clip")


@pytest.mark.parametrize("seed", range(3))
def test_misplaced_switches_neither_spoil_the_modes_nor_survive(seed):
    context, modes, guess = misplaced(seed)
    apart = joining_bases.learn_inside(context, context.template, guess)
    assert_allclose(
        np.sort(np.linalg.eigvals(apart.A[0])), np.sort(np.linalg.eigvals(TRUTH.A)), atol=0.02
    )
    path = joining_bases.with_better_switches(context.problem, apart, guess)
    assert (path != modes).sum() < (guess != modes).sum() / 2
    joined = joining_bases.stitch(context.problem, apart, path)
    found = context.optimize(context.problem, joined)
    assert found.log_likelihood > context.problem.evaluate(context.template).log_likelihood


def test_short_stays_have_no_inside():
    context = misplaced(0)[0]
    assert joining_bases.learn_inside(context, context.template, np.arange(3000) // 5 % 2) is None


@pytest.mark.parametrize("n_modes", [3, 4])
def test_modes_that_follow_in_a_cycle_are_joined(n_modes):
    def turn(angle):
        return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

    chain = 0.97 * np.eye(n_modes) + 0.03 * np.roll(np.eye(n_modes), 1, axis=1)
    A = [0.98 * turn(0.2 + 0.5 * k) for k in range(n_modes)]
    truth = JMLS(transmat=chain, A=A, Q=0.1, C=np.eye(2), R=0.01)
    sample = truth.sample(3000, random_state=0)
    context = context_of(truth, sample.observations)
    apart = context.template
    for k in range(n_modes):
        apart = change_basis(apart, k, turn(2.1 * k) * [1, (-1) ** k], np.zeros(2))
    joined = joining_bases.stitch(context.problem, apart, sample.modes)
    true, before, after = (
        context.problem.evaluate(each).log_likelihood for each in (context.template, apart, joined)
    )
    assert true - after < (true - before) / 50
