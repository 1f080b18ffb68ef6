"""Features in combination: a cold fit is as good as the truth, and all that follows it works.

A seed draws which features a problem has. To add one, draw it in ``draw``.
"""

import pickle
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLS, JMLSFilter, RBPSAEMIdentifier

pytestmark = [
    pytest.mark.parametrize("seed", range(16)),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
N_ROWS = 600


def draw_truth(rng):
    """Return a model with two outputs and one input, and the keywords that ask for its like."""

    def sometimes(chance=0.5):
        return rng.random() < chance

    arrays = {"transmat": [[0.95, 0.05], [0.1, 0.9]], "R": 0.3 * np.eye(2), "D": [[1.0], [0.3]]}
    arrays["obs_offset"] = [[0, -0.5], [5, 1]]
    keywords = {"n_states": int(sometimes(0.35)), "tied": ["D"] * sometimes()}
    if keywords["n_states"]:
        arrays |= {"A": 0.7, "Q": 0.2, "C": [[1], [0.5]]}
        keywords["tied"] += ["A", "Q", "C", "B", "state_offset"]
    if sometimes():
        arrays["switch_input"], keywords["switch_on"] = [0, 2.0], 2
    if "switch_on" in keywords and sometimes(0.4):
        keywords["focus"] = "simulation"
        arrays |= {"transmat": np.full((2, 2), 0.5), "switch_input": [0, 20.0]}
        arrays |= {name: arrays[name] / 10 for name in ("Q", "R") if name in arrays}
    elif sometimes():
        arrays["family"] = keywords["family"] = ["gaussian", rng.choice(["poisson", "bernoulli"])]
    if sometimes():
        arrays["ar"], keywords["n_lags"] = 0.4, 1
    if sometimes():
        arrays["df"] = keywords["df"] = 4
    return JMLS(**arrays), keywords


def draw_rows(truth, rng):
    """Two sequences, whose ids come last."""
    u = rng.normal(size=(2, N_ROWS // 10, 1)).repeat(5, axis=1)
    parts = [np.hstack([truth.sample(len(each), each, rng).observations, each]) for each in u]
    return np.column_stack([np.vstack(parts), np.arange(N_ROWS) // (N_ROWS // 2)])


@cache
def draw(seed):
    rng = np.random.default_rng(seed)
    truth, keywords = draw_truth(rng)
    X, new = draw_rows(truth, rng), draw_rows(truth, rng)
    X[rng.integers(N_ROWS, size=4), rng.integers(2, size=4)] = X[100:103, :2] = np.nan
    X[200, 0] = -9999 if truth.df else X[200, 0]
    roles = {"input_columns": 2, "sequence_column": 3, "smoother": "adjoint", "random_state": 0}
    fit = RBPSAEMIdentifier(2, **keywords, **roles)
    if truth.df and truth.n_lags:  # a glitch spoils the lags, so take the warning's advice
        with pytest.warns(UserWarning, match="glitches, in column 0 at rows? 200"):
            fit.fit(X)
        X[200, 0] = np.nan
    truth = JMLSFilter(truth, input_columns=2, sequence_column=3).fit(X)
    return SimpleNamespace(X=X, new=new, fit=fit.fit(X), truth=truth)


def run_error(estimator, rows):
    run = estimator.forecast(rows[:12], len(rows) - 12, rows[12:, 2:3]).obs_mean
    return np.sqrt(np.mean((run - rows[12:, :2]) ** 2))


def test_fresh_rows_suit_the_fit_as_they_do_the_truth(seed):
    problem = draw(seed)
    if problem.fit.focus == "simulation":
        rows = problem.new[: N_ROWS // 2]
        assert run_error(problem.fit, rows) < 1.2 * run_error(problem.truth, rows)
    else:
        assert problem.fit.score(problem.new) > problem.truth.score(problem.new) - 0.1


def test_what_is_stored_scores_and_streams_as_the_fit_does(seed, tmp_path):
    fit, X = draw(seed).fit, draw(seed).X
    scores = fit.score_samples(X)
    assert_allclose(pickle.loads(pickle.dumps(fit)).score_samples(X), scores)
    fit.model_.save(tmp_path / "model.json")
    loaded = JMLS.load(tmp_path / "model.json")
    stream = JMLSFilter(loaded, input_columns=2).fit(X[:, :3]).stream()
    streamed = [stream.update(row[:2], row[2:3]).log_likelihood for row in X[:210]]
    assert_allclose(streamed, scores[:210], 1e-6, 1e-6)


def test_the_reports_are_whole(seed):
    fit, new = draw(seed).fit, draw(seed).new
    low, high = fit.one_step(new).interval(0.9)
    assert 0.85 < np.mean((low <= new[:, :2]) & (new[:, :2] <= high)) < 0.99
    errors = fit.summary().standard_errors["D"]
    assert (np.isnan(errors) if fit.focus == "simulation" else errors > 0).all()
    assert_allclose(fit.predict_proba(draw(seed).X).sum(axis=1), 1)
    assert abs(fit.summary().mode_means).max() < 20
