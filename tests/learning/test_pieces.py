import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skjmls import JMLS, JMLSFilter, JMLSSmoother, RBPSAEMIdentifier, VaryingJMLS, models

LEVELS = JMLS(transmat=models.sticky(2, 0.97), obs_offset=[0, 4], R=[1, 0.5])
TRUTHS = {
    "levels": LEVELS,
    "lags and tails": LEVELS.replace(ar=[[0.7], [-0.3]], df=4),
    "state": JMLS(transmat=models.sticky(2, 0.97), A=0.9, Q=[0.05, 2], C=1, R=0.5),
}


def rows(truth, n_rows, seed=0):
    return truth.sample(n_rows, random_state=seed).observations


def fed(learner, X, size=100):
    for first in range(0, len(X), size):
        learner.partial_fit(X[first : first + size])
    return learner


def learner_for(truth, **keywords):
    sizes = {name: getattr(truth, name) for name in ("n_modes", "n_states", "n_lags")}
    return RBPSAEMIdentifier(**sizes, df=truth.df and "learn", random_state=0, **keywords)


def shortfall(learner, truth):
    fresh = rows(truth, 5000, seed=99)
    return JMLSFilter(truth).fit(fresh).score(fresh) - learner.score(fresh)


@pytest.mark.parametrize("name", TRUTHS)
def test_from_nothing_it_nears_the_truth_on_rows_with_gaps(name):
    truth = TRUTHS[name]
    X = rows(truth, 4000)
    X[np.random.default_rng(0).random(len(X)) < 0.03] = np.nan
    X[1234] = -9999 if truth.df else np.nan
    assert shortfall(fed(learner_for(truth), X), truth) < 0.02


@pytest.mark.parametrize("size", [1, 7])
def test_one_regression_in_pieces_is_least_squares(size):
    """Lags and delayed inputs must reach across the pieces."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=(190, 1))
    y = JMLS(ar=[0.5, 0.2], D=2, obs_offset=1000, R=1).sample(190, u, rng).observations
    X, learner = np.hstack([y, u]), RBPSAEMIdentifier(1, n_lags=2, input_columns=1)
    model = fed(learner.partial_fit(X[:100]), X[100:], size).model_
    design = np.column_stack([y[1:-1], y[:-2], u[2:], np.ones(188)])
    slopes, squares = np.linalg.lstsq(design, y[2:, 0], rcond=None)[:2]
    found = np.hstack([model.ar.ravel(), model.D.ravel(), model.obs_offset.ravel()])
    assert_allclose(found, slopes, rtol=1e-6)
    assert_allclose(model.R.item(), squares / 188, rtol=1e-6)


def test_a_state_goes_on_from_the_last_belief():
    """With all else fixed, one more row moves R by its filtered squared error."""
    init = JMLS(A=0.9, Q=0.3, C=1, R=1, B=1, input_delay=1, init_cov=2)
    held = ["A", "B", "Q", "C", "D", "state_offset", "obs_offset", "init_mean", "init_cov"]
    u = np.random.default_rng(0).normal(size=(61, 1))
    X = np.hstack([init.sample(61, u, 0).observations, u])
    learner = RBPSAEMIdentifier(init=init, fixed=held, input_columns=1, tol=1e-12).fit(X[:60])
    before = learner.model_
    last = JMLSFilter(before, input_columns=1).fit(X).infer(X)
    error = (X[60, 0] - last.state_mean[60, 0]) ** 2 + last.state_cov[60, 0, 0]
    after = learner.partial_fit(X[60:]).model_
    assert_allclose(after.R.item(), (60 * before.R.item() + error) / 61, rtol=1e-5)
    assert_array_equal(after.A, init.A)


def test_interleaved_sequences_each_go_on_from_their_own_row():
    modes = LEVELS.sample(360, random_state=1).modes.reshape(3, 120)
    y = 50.0 * modes + np.random.default_rng(0).normal(size=modes.shape)
    X = pd.DataFrame({"y": y.T.ravel(), "unit": list("abc") * 120})
    learner = RBPSAEMIdentifier(2, 0, sequence_column="unit", transition_prior=0, random_state=0)
    model = fed(learner.partial_fit(X[:240]), X[240:], 2).model_
    counts = pd.crosstab(modes[:, :-1].ravel(), modes[:, 1:].ravel(), normalize="index")
    assert_allclose(model.transmat, counts, atol=1e-9)


def test_a_rows_weight_halves_in_the_time_given():
    X = np.repeat([0.0, 1.0], [4000, 300])[:, None] + np.tile([[3.0], [-3.0]], (2150, 1))
    learner = fed(RBPSAEMIdentifier(1, 0, forgetting=300), X, 430)
    assert_allclose(learner.model_.obs_offset, 0.5, atol=0.01)
    assert_allclose(fed(RBPSAEMIdentifier(1, 0), X, 430).model_.obs_offset, X.mean())


def test_it_recovers_from_a_shift_that_would_leave_a_mode_behind():
    moved = LEVELS.replace(obs_offset=[30, 34])
    learner = fed(
        learner_for(LEVELS, forgetting=300), np.vstack([rows(LEVELS, 1500), rows(moved, 1500)])
    )
    assert shortfall(learner, moved) < 0.03


def test_a_mode_that_comes_late_is_found():
    truth = JMLS(transmat=models.sticky(3, 0.97), obs_offset=[0, 6, 12], R=1)
    X = np.vstack([rows(JMLS(R=1), 400), rows(truth, 1400)])
    assert_allclose(fed(learner_for(truth), X).model_.obs_offset.ravel(), [0, 6, 12], atol=0.2)


def test_it_pickles_and_does_not_grow():
    X, learner, sizes = rows(LEVELS, 40_000), learner_for(LEVELS), []
    twin = clone(learner)
    for piece in np.split(X, 40):
        sizes.append(len(stored := pickle.dumps(learner.partial_fit(piece))))
        learner = pickle.loads(stored)
        assert twin.partial_fit(piece).model_ == learner.model_
    assert max(sizes[20:]) < 1.1 * max(sizes[:10])
    assert b"skjmls" not in pickle.dumps(learner._progress)
    assert learner.summary().n_samples == len(X)
    assert "learned in pieces" in str(learner.summary())


def test_known_modes_name_and_number_the_modes():
    sample = LEVELS.sample(600, random_state=0)
    names, learner = np.array(["low", "high"])[sample.modes], learner_for(LEVELS)
    for first in (0, 300):
        piece = slice(first, first + 300)
        learner.partial_fit(sample.observations[piece], modes=names[piece])
    assert learner.model_.mode_names == ("high", "low")
    assert_allclose(learner.model_.obs_offset[0], sample.observations[names == "high"].mean())


@pytest.mark.parametrize(
    ("piece", "changes", "message"),
    [
        ([[np.inf]], {}, "inf"),
        ([[1e200]], {}, "overflowed"),
        ([[1.0, 2.0]], {}, "features"),
        ([[1.0]], {"n_modes": 3}, "n_modes"),
        ([[1.0]], {"tied": ["R"]}, "tied has changed"),
    ],
)
def test_a_refused_piece_changes_nothing(piece, changes, message):
    X = rows(LEVELS, 300)
    learner, twin = (learner_for(LEVELS).partial_fit(X[:200]) for _ in range(2))
    with pytest.raises(ValueError, match=message):
        learner.set_params(**changes).partial_fit(piece)
    learner.set_params(**twin.get_params())
    assert learner.partial_fit(X[200:]).model_ == twin.partial_fit(X[200:]).model_


@pytest.mark.parametrize(
    "keywords",
    [{"switch_on": 0}, {"init": VaryingJMLS(LEVELS, R=lambda u: u[:, 0] ** 2), "input_columns": 1}],
)
def test_what_has_no_running_statistics_is_refused(keywords):
    learner = RBPSAEMIdentifier(**keywords)
    with pytest.raises(ValueError, match="warm_start=True"):
        learner.partial_fit(np.random.default_rng(0).normal(size=(100, 2)))
    assert not hasattr(learner, "model_")


def test_known_modes_reach_the_identifier_inside_another_estimator():
    sample = LEVELS.sample(200, random_state=0)
    X, modes = sample.observations, 1 - sample.modes
    smoother = JMLSSmoother(RBPSAEMIdentifier(2, 0)).fit(X, modes=modes)
    assert (smoother.predict(X) == modes).mean() > 0.97
    with pytest.raises(ValueError, match="init=model"):
        JMLSSmoother(LEVELS).fit(X, modes=modes)


def test_a_glitch_that_takes_a_mode_gets_a_warning():
    truth = JMLS(transmat=[[0.97, 0.03], [0.03, 0.97]], obs_offset=[0, 4], R=1)
    X, learner = truth.sample(3000, random_state=0).observations, RBPSAEMIdentifier(2, 0)
    X[2050] = 9999
    with pytest.warns(UserWarning, match="may hold a glitch"):
        list(map(learner.set_params(random_state=0).partial_fit, np.split(X, 30)))
