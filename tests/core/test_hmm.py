"""The scaled hidden Markov pass, against the same sums in logarithms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

from skjmls._core.algebra.exponentials import exponentiate
from skjmls._core.compiling.jit import kernel
from skjmls._core.recursions import hmm


def in_logarithms(chain, density):
    """Return the filtered log probabilities, the scores, the smoothed ones and the counts."""
    n_rows, n_modes = density.shape
    steps = chain.log_trans[chain.move] + density[:, None]
    filtered, scores = np.full((n_rows + 1, n_modes), -np.log(n_modes)), np.empty(n_rows)
    for t in range(n_rows):
        joint = logsumexp(filtered[t, :, None] + steps[t], axis=0)
        scores[t] = logsumexp(joint)
        filtered[t + 1] = joint - scores[t]
    later, pairs = np.zeros(n_modes), np.empty_like(steps)
    for t in reversed(range(n_rows)):
        pairs[t] = np.exp(filtered[t, :, None] + steps[t] + later - scores[t])
        later = logsumexp(steps[t] + later, axis=1) - scores[t]
    return filtered[1:], scores, pairs.sum(axis=1), pairs[chain.move == 1].sum(axis=0)


def problem(n_modes, kind, spread):
    rng = np.random.default_rng(n_modes)
    trans = rng.random((2, n_modes, n_modes))
    trans[0] = trans[0, 0]
    stays = np.eye(n_modes)
    trans[1] *= {"free": 1, "one way": np.tri(n_modes), "stuck": stays, "rare": stays + 1e-250}[
        kind
    ]
    trans /= trans.sum(axis=2, keepdims=True)
    move = np.minimum(np.arange(41, dtype=np.int64) % 25, 1)
    density = spread * rng.normal(size=(len(move), n_modes))
    density[30, :-1] = -np.inf if kind == "free" else density[30, :-1]
    with np.errstate(divide="ignore"):
        return hmm.Chain(move, trans, np.log(trans)), density


@pytest.mark.parametrize("spread", [1, 100, 300, 5000])
@pytest.mark.parametrize("kind", ["free", "one way", "stuck", "rare"])
@pytest.mark.parametrize("n_modes", [1, 2, 3, 4, 5, 11])
def test_no_mode_is_lost_to_underflow(n_modes, kind, spread):
    chain, density = problem(n_modes, kind, spread)
    log_proba, scores, smoothed, counts = in_logarithms(chain, density)
    filtered = hmm.forward(chain, density)
    assert_allclose(filtered.log_proba, log_proba, atol=1e-9, rtol=1e-12)
    assert_allclose(filtered.proba, np.exp(log_proba), atol=1e-300, rtol=1e-9)
    assert_allclose(filtered.log_likelihood, scores, atol=1e-9, rtol=1e-12)
    found = hmm.smooth(chain, filtered)
    assert_allclose(found.proba, smoothed, atol=1e-9)
    assert_allclose(found.counts[1], counts, atol=1e-8)
    at_once, its_scores = hmm.posterior(chain, density)
    assert_allclose(at_once.proba, found.proba, atol=1e-12)
    assert_allclose(at_once.counts, found.counts, atol=1e-12)
    assert_array_equal(its_scores, filtered.log_likelihood)


@pytest.mark.parametrize("row", [[np.nan, np.nan], [-np.inf, -np.inf], [np.inf, 0.0]])
def test_a_row_with_no_density_is_not_hidden(row):
    chain, density = problem(2, "free", 1)
    density[7] = row
    assert not np.isfinite(hmm.posterior(chain, density)[1].sum())


@kernel
def exponentiated(values):
    for i in range(len(values)):
        exponentiate(values, i, values.shape[1])


def test_exponentials_are_exact_to_rounding():
    exponents = np.r_[np.linspace(-700, 700, 20_001), 0.0, -1e-300, np.nan].reshape(-1, 4)
    values = exponents.copy()
    exponentiated(values)
    assert_allclose(values, np.exp(exponents), rtol=5e-16)
    assert values[-1, 1] == 1.0
