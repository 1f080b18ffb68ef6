"""The short cuts that make a ladder of noise scales quick to learn under."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLS, RBPSAEMIdentifier, models
from skjmls._core.table.series import Series
from skjmls._inference.parallel import Workers
from skjmls._learning.climbing import likely_rungs, problem
from skjmls._learning.climbing.ascent import climb
from skjmls._learning.setup import set_up
from tests.textbook import simulate

LAGGED = JMLS(transmat=models.sticky(2, 0.95), ar=[[0.8], [-0.5]], obs_offset=[0, 2], R=1, df=3)
HIDDEN = JMLS(transmat=models.sticky(2, 0.95), A=0.8, Q=0.3, C=1, obs_offset=[0, 5], R=1, df=3)


def posed(model, **keywords):
    """Return the problem of a series with gaps, and the model in its units."""
    identifier = RBPSAEMIdentifier(init=model, **keywords)
    identifier._seed = 0
    y = simulate(model, 300, gaps=0.05)[0]
    series = Series.of(y, y[:, :0]).with_lags(model.n_lags)
    setup = set_up(identifier._options(), series, None, Workers())
    return setup.problem, setup.template


def test_gathering_the_rungs_of_whole_rows_changes_no_likelihood(monkeypatch):
    whole, system = posed(LAGGED)
    gathered = whole.evaluate(system).log_likelihood
    monkeypatch.setattr(problem, "gather_rungs", lambda *arguments: None)
    assert_allclose(whole.evaluate(system).log_likelihood, gathered, atol=1e-6)


def test_a_rough_fit_keeps_a_rung_of_tiny_weight_that_stands_for_all():
    whole, system = posed(LAGGED)
    rough = replace(whole, negligible=1e-6).evaluate(system)
    assert_allclose(rough.log_likelihood, whole.evaluate(system).log_likelihood, atol=0.01)


@pytest.mark.parametrize("truth", [LAGGED, HIDDEN])
def test_the_likely_rungs_lead_to_the_peak_of_them_all(truth):
    whole, system = posed(truth, fixed=["C", "state_offset"] if truth.n_states else None)
    assert np.mean(likely_rungs.with_likely_rungs(whole, system).ruled_out) > 0.5
    quick = likely_rungs.climb_likely_rungs(whole, system, 200, 1e-7)
    full = climb(whole, system, 200, 1e-7)
    assert quick.converged
    assert full.fit.log_likelihood > whole.evaluate(system).log_likelihood + 1
    assert_allclose(quick.fit.log_likelihood, full.fit.log_likelihood, atol=0.05)


def test_no_rung_is_ruled_out_if_that_would_cost_much(monkeypatch):
    monkeypatch.setattr(likely_rungs, "_UNLIKELY", 0.1)
    whole, system = posed(HIDDEN)
    assert likely_rungs.with_likely_rungs(whole, system) is whole
