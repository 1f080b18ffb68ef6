"""Learning the modes apart, from a path whose switches are a little off."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLS
from skjmls._learning.initialize import joining_bases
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
