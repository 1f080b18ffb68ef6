"""A driver's origin: the centres of a model, and fits that do not depend on it."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

from skjmls import (
    JMLS,
    JMLSFilter,
    JMLSSmoother,
    ParametricJMLS,
    RBPSAEMIdentifier,
    RBPSAEMIdentifierCV,
    VaryingJMLS,
)
from skjmls._core.table.arrays import DRIVER_VALUES

NEAR = JMLS(
    transmat=[[0.8, 0.2], [0.3, 0.7]],
    obs_offset=[-1, 1.5],
    R=0.5,
    switch_input=[0, 2],
    switch_obs=[0, -0.8],
)
U = np.random.default_rng(0).normal(size=(600, 1))
X = np.hstack([NEAR.sample(600, U, 0).observations, U])
SHIFT = np.array([2000.0, 1013.0])
PANEL = np.column_stack([X, np.arange(600) // 30])
PANEL[np.arange(600) % 30 < 2, 0] = np.nan


def moved(model):
    return model.replace(
        obs_offset=model.obs_offset + SHIFT[0] * (1 - model.ar.sum(axis=(1, 2))),
        switch_obs_center=SHIFT[0],
        switch_input_center=SHIFT[1],
    )


def fit(rows, **keywords):
    usual = {"n_states": 0, "input_columns": 1, "switch_on": [0, 1], "sequence_column": 2}
    usual |= {"fixed": ["B", "D"], "method": "em", "random_state": 0}
    return RBPSAEMIdentifier(**usual | keywords).fit(rows)


@pytest.fixture(scope="module")
def centred():
    return fit(PANEL)


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("more", [{}, {"ar": 0.3}, {"A": 0.5, "Q": 1, "C": 1, "df": 4}])
def test_a_model_moved_with_its_data_gives_the_same_results(more, varies):
    rows, pair = X[:12].copy(), [NEAR.replace(**more), moved(NEAR.replace(**more))]
    rows[:3, 0] = np.nan
    if varies:
        pair = [VaryingJMLS(each, R=lambda u: np.full(len(u), 0.5)) for each in pair]
    results = []
    for model, shift in zip(pair, (0 * SHIFT, SHIFT), strict=True):
        own, inputs = rows + shift, U[:4] + shift[1]
        found = JMLSFilter(model, input_columns=1, random_state=0).fit(own)
        stream, streamed = found.stream(), []
        for row in own:
            stream = pickle.loads(pickle.dumps(stream)) if not varies else stream
            streamed.append(stream.update(row[:1], row[1:]).mode_proba)
        assert_allclose(streamed, found.predict_proba(own), atol=1e-6)
        smoother = JMLSSmoother(model, method="kim", input_columns=1).fit(own)
        results.append(
            [
                streamed,
                smoother.predict_proba(own),
                model.sample(4, inputs, 0).observations - shift[0],
                found.forecast(own[:2], 4, inputs).mode_proba,
                found.simulate(own[:2], 4, 10_000, inputs).modes.mean(axis=0),
            ]
        )
    simulated = 4 * np.sqrt(2 * 0.25 / 10_000)  # four errors of a difference between two shares
    for near, far, slack in zip(*results, [1e-6] * 3 + [simulated] * 2, strict=True):
        assert_allclose(far, near, atol=slack)


def test_an_output_not_yet_seen_counts_as_the_value_given():
    model = NEAR.replace(startprob=[1, 0], switch_obs_center=1, switch_obs_unseen=3)
    rows = np.array([[np.nan, 0.0], [np.nan, 0.5]])
    found = JMLSFilter(model, input_columns=1, random_state=0).fit(rows)
    expected = softmax(np.log([0.8, 0.2]) + np.array([0, 2 * 0.5 - 0.8 * (3 - 1)]))
    assert_allclose(found.predict_proba(rows)[1], expected)
    assert_allclose(found.forecast(rows[:1], 1, [[0.5]]).mode_proba[0], expected, atol=0.015)


def test_replace_and_older_pickles():
    far = moved(NEAR)
    assert far.replace() == far != NEAR
    assert far.replace(switch_obs_center=5).switch_obs_unseen == 5
    assert far.replace(switch_obs_unseen=1).replace(switch_obs_center=5).switch_obs_unseen == 1
    assert far.replace(switch_input=None, switch_obs=None, obs_offset=0, R=np.eye(3)).n_obs == 3
    older = JMLS.__new__(JMLS)
    older.__setstate__({k: v for k, v in vars(NEAR).items() if k not in DRIVER_VALUES})
    assert older == NEAR


@pytest.mark.parametrize("name", DRIVER_VALUES)
@pytest.mark.parametrize("value", [[1, 2], [[1]], np.nan, "far"])
def test_a_bad_centre_is_refused(name, value):
    with pytest.raises(ValueError, match=name):
        NEAR.replace(**{name: value})


@pytest.mark.parametrize("shift", [(20, 0), (0, 20), (3000, 0), (0, 1013), (-1e7, 1e9)])
def test_a_fit_does_not_depend_on_the_origins(centred, shift):
    rows = PANEL + np.append(shift, 0)
    found = fit(rows)
    assert_allclose(found.score_samples(rows), centred.score_samples(PANEL), atol=1e-3)
    assert found.n_parameters_ == centred.n_parameters_
    ours, theirs = found.summary(), centred.summary()
    assert_allclose(ours.transmat_at_means, theirs.transmat_at_means, atol=1e-4)
    assert_allclose(ours.transmat_at_means_errors, theirs.transmat_at_means_errors, 0.01)
    assert_allclose(found.model_.switch_obs_unseen, np.nanmean(rows[:, 0]))
    assert "at the drivers' means" in str(ours)
    assert all(hasattr(found.model_, name) for name in ours.standard_errors)
    if max(map(abs, shift)) < 100:  # transmat can be stored at zero, and so is
        assert not (found.model_.switch_input_center.any() or found.model_.switch_obs_center.any())
        assert "with the drivers at zero" in str(ours)
    else:
        assert_allclose(found.model_.transmat, ours.transmat_at_means, atol=1e-6)
        assert_allclose(ours.standard_errors["transmat"], ours.transmat_at_means_errors, 1e-3)


def test_transmat_and_the_slopes_alone_give_an_ordinary_fits_transitions():
    rows = PANEL + np.array([5, 20, 0])
    found = fit(rows)
    model, (y, u, _) = found.model_, np.nanmean(rows, axis=0)
    log_odds = (
        np.log(model.transmat) + model.switch_input[..., 0] * u + model.switch_obs[..., 0] * y
    )
    assert_allclose(softmax(log_odds, axis=1), found.summary().transmat_at_means)


def test_starts_constraints_and_warm_starts_honour_the_centres(centred):
    rows, far = PANEL + np.append(SHIFT, 0), moved(NEAR)
    for keywords in ({}, {"fixed": ["D", "transmat"]}, {"tied": ["transmat"]}):
        found, near = fit(rows, init=far, **keywords), fit(PANEL, init=NEAR, **keywords)
        assert_allclose(found.score_samples(rows), near.score_samples(PANEL), atol=1e-3)
        assert_allclose(found.model_.transmat, near.model_.transmat, atol=1e-4)
        assert_array_equal(found.model_.switch_input_center, SHIFT[1])
    resumed = fit(rows, warm_start=True).set_params(max_iter=3).fit(rows)
    assert resumed.score(rows) == pytest.approx(centred.score(PANEL), abs=1e-4)


def test_an_idle_input_beside_a_far_driver(centred):
    rows = np.column_stack([PANEL + np.append(SHIFT, 0), U[::-1] + 50])
    found = fit(rows, input_columns=[3, 1])
    assert_allclose(found.model_.switch_input_center, [0, rows[:, 1].mean()])
    assert found.score(rows) == pytest.approx(centred.score(PANEL), abs=1e-4)


def test_a_named_threshold_far_from_zero():
    far = moved(NEAR)
    family = ParametricJMLS(lambda at: far.replace(switch_input_center=at), {"at": 1012.0})
    found = RBPSAEMIdentifier(init=family, input_columns=1).fit(X + SHIFT)
    assert found.params_["at"] == pytest.approx(1013, abs=0.2)
    assert "at the drivers' means" in str(found.summary())


def test_the_search_does_not_depend_on_the_origins():
    narrow = {"n_lags": 0, "df": None, "tied": None, "shrinkage": 0.0, "noise_prior": 1.0}
    roles = {"input_columns": 1, "switch_on": [0, 1], "sequence_column": 2, "fixed": ["D"]}
    search = RBPSAEMIdentifierCV(2, 0, **narrow, **roles, transition_prior=0.01, random_state=0)
    near, far = (search.fit(PANEL + np.append(each, 0)).best_score_ for each in (0 * SHIFT, SHIFT))
    assert far == pytest.approx(near, abs=1e-4)
