"""Transitions that depend on the inputs and on the previous observation."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from scipy.stats import norm

from skjmls import (
    JMLS,
    JMLSFilter,
    JMLSMapEstimator,
    JMLSSmoother,
    PairwiseJMLS,
    PMCExactFilter,
    VaryingJMLS,
)
from tests import oracle
from tests.textbook import (
    assert_same,
    chi_square_p,
    complete_log_density,
    enumerate_outputs,
    enumerate_paths,
    infer,
    random_model,
    simulate,
)

UNDRIVEN = {"switch_input": None, "switch_obs": None}
SAMPLERS = ["gibbs", "particle_gibbs", "ancestor_sampling", "data_augmentation"]


def driven(K=2, n=1, p=0, **changes):
    rng = np.random.default_rng(K)
    slopes = {"switch_input": rng.normal(size=(K, K, 1)), "switch_obs": rng.normal(size=(K, K, 2))}
    return random_model(K + n, K=K, n=n, q=1, p=p, input_delay=1, **slopes | changes)


def rows_of(model, n_rows=6, gaps=True):
    X, columns = simulate(model, n_rows)
    if gaps:
        X[0, 1] = X[2, :2] = X[3, 0] = np.nan
    return X, columns


def chain_by_row(u):
    leave = 1 / (2 + u[:, :, None] ** 2)
    return np.where(np.eye(2) > 0, 1 - leave, leave)


MODELS = {
    "no state": driven(n=0),
    "state": driven(),
    "lags": driven(n=0, p=2),
    "state and lags": driven(p=1),
    "input alone": driven(switch_obs=None),
    "observation alone": driven(switch_input=None),
    "forbidden move": driven(transmat=[[0.7, 0.3], [0, 1]]),
    "by row": VaryingJMLS(
        driven(), transmat=chain_by_row, R=lambda u: 1 + u[..., None] ** 2 * np.eye(2)
    ),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@each_model
def test_exact_methods_match_enumeration(model):
    X, columns = rows_of(model, gaps=model is not MODELS["state and lags"])
    expected = enumerate_outputs(model, X)
    result = infer(JMLSSmoother(model, method="exact", **columns), X)
    assert_same(result, expected, 1e-9, ("mode_proba", "state_mean", "state_cov", "log_likelihood"))
    every_path = infer(JMLSFilter(model, method="particle", n_particles=64, **columns), X)
    assert every_path.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-9)
    best = infer(JMLSMapEstimator(model, **columns), X)
    assert_array_equal(best.modes, expected.paths[expected.log_joint.argmax()])
    assert best.objective == pytest.approx(expected.log_joint.max(), abs=1e-9)


def test_the_scale_mixture_of_tails_keeps_the_drivers():
    model = driven(df=4)
    X, columns = rows_of(model, 2, gaps=False)
    result = infer(JMLSSmoother(model, method="exact", **columns), X)
    assert_same(result, oracle.solve(model, X).given(2), 0.01, ("mode_proba",))  # both err


@pytest.mark.parametrize(
    ("kind", "method"),
    [(JMLSFilter, "gpb2"), (JMLSFilter, "imm"), (JMLSSmoother, "kim"), (JMLSSmoother, "adjoint")],
)
def test_approximate_methods_treat_drivers_as_known_transitions(kind, method):
    model = driven(K=3, n=2)
    X = rows_of(model, 30, gaps=False)[0]
    plain = model.replace(
        **UNDRIVEN, **{k: np.pad(getattr(model, k), [(0, 0), (0, 0), (0, 2)]) for k in "BD"}
    )

    def chain(u):
        slopes = np.concatenate([model.switch_input, model.switch_obs], axis=2)
        weights = model.transmat * np.exp(np.einsum("jki,ti->tjk", slopes, u))
        return weights / weights.sum(axis=2, keepdims=True)

    known = kind(VaryingJMLS(plain, transmat=chain), method=method, input_columns=[2, 3, 4])
    expected = infer(known, np.hstack([X, np.roll(X[:, :2], 1, axis=0)]))
    assert_same(infer(kind(model, method=method, input_columns=[2]), X), expected, 1e-10)


@pytest.mark.parametrize("method", SAMPLERS)
def test_samplers_draw_paths_by_their_driven_weights(method):
    model = driven(R=4, Q=2)
    X, columns = rows_of(model, 5)
    smoother = JMLSSmoother(model, method=method, random_state=0, **columns).fit(X)
    result, right = smoother.set_params(n_iter=800).infer(X), enumerate_paths(model, X)
    bound = 5 * result.diagnostics.mcse
    assert (abs(result.mode_proba - right.mode_proba) < bound).all()
    for name in UNDRIVEN:
        wrong = enumerate_paths(model.replace(**{name: None}), X)
        assert (abs(result.mode_proba - wrong.mode_proba) > bound).any()


def test_the_default_smoother_on_a_long_series():
    model = driven(A=0, R=3)  # with no memory in the state, Kim's probabilities are exact
    X, columns = rows_of(model, 60)
    result = infer(JMLSSmoother(model, random_state=0, **columns), X)
    expected = infer(JMLSSmoother(model, method="kim", **columns), X)
    assert abs(result.mode_proba - expected.mode_proba).max() < 0.05


def test_the_joint_objective_is_the_dense_density():
    model = driven()
    X, columns = rows_of(model)
    result = infer(JMLSMapEstimator(model, target="joint", random_state=0, **columns), X)
    expected = complete_log_density(model, X, result.modes, result.state_mean)
    assert result.objective == pytest.approx(expected, abs=1e-8)


def test_no_driver_crosses_into_another_sequence():
    model = driven()
    X = rows_of(model)[0]
    panel = np.column_stack([np.repeat(X, 2, axis=0), np.tile([0, 1], len(X))])
    both = infer(JMLSFilter(model, input_columns=[2], sequence_column=3), panel)
    alone = infer(JMLSFilter(model, input_columns=[2]), X)
    assert_allclose(both.mode_proba[1::2], alone.mode_proba, atol=1e-12)


@pytest.mark.parametrize("method", ["exact", "kim", "adjoint"])
@pytest.mark.parametrize("state", [{}, {"A": 0, "Q": 0.5, "C": 0}])
def test_the_data_can_overrule_a_move_too_rare_for_floating_point(method, state):
    model = JMLS(transmat=np.full((2, 2), 0.5), obs_offset=[0, 100], R=1, **state)
    X = np.array([[100.0], [100.0]])
    result = infer(JMLSSmoother(model.replace(switch_obs=[0, -20]), method=method), X)
    assert_array_equal(result.modes, [1, 1])
    assert result.log_likelihood == pytest.approx(np.log(0.5) + 2 * norm.logpdf(0) - 2000)


@pytest.mark.parametrize("model", [*MODELS.values(), driven(p=1, df=5)], ids=[*MODELS, "tails"])
def test_a_stream_matches_the_batch(model):
    X, columns = rows_of(model, 10)
    tracker = JMLSFilter(model, **columns).fit(X)
    stream, expected = tracker.stream(), tracker.predict_proba(X)
    for t, row in enumerate(X):
        if t == 3 and isinstance(model, JMLS):
            stream = pickle.loads(pickle.dumps(stream))
            with pytest.raises(ValueError, match="refused"):
                stream.update([5.0, 5.0], [np.nan])
        assert_allclose(stream.update(row[:2], row[2:]).mode_proba, expected[t], atol=1e-10)


def test_samples_switch_at_the_stated_rates():
    model = driven(p=1)
    u = np.random.default_rng(0).normal(size=(40_000, 1))
    drawn = model.sample(len(u), u, random_state=0)
    j, z = drawn.modes[:-1], np.hstack([u[1:], drawn.observations[:-1]])
    slopes = np.concatenate([model.switch_input, model.switch_obs], axis=2)
    odds = np.diff(np.log(model.transmat))[j, 0] + (np.diff(slopes, axis=1)[j, 0] * z).sum(axis=1)
    scores = (drawn.modes[1:] - expit(odds))[:, None] * np.column_stack([z, j, 1 - j])
    assert (abs(scores.sum(axis=0)) < 4 * np.sqrt((scores**2).sum(axis=0))).all()


@pytest.mark.parametrize("changes", [{"p": 2, "df": 9}])
def test_faint_drivers_leave_the_law_of_a_sample(changes):
    plain = driven(**changes).replace(**UNDRIVEN)
    u, rng = np.arange(4.0)[:, None] - 1, np.random.default_rng(0)
    first, second = (
        np.array([model.sample(4, u, rng).observations.ravel() for _ in range(400)])
        for model in (plain, plain.replace(switch_input=[0, 1e-9]))
    )
    for power in (1, 2):
        error = np.sqrt(((first**power).var(axis=0) + (second**power).var(axis=0)) / 400)
        assert (abs((first**power - second**power).mean(axis=0)) < 4 * error).all()


def test_exact_draws_follow_the_driven_weights():
    model = driven(R=4)
    X, columns = rows_of(model, 5)
    smoother = JMLSSmoother(model, method="exact", random_state=0, **columns).fit(X)
    draws, right = smoother.sample_posterior(X, 1000).modes, enumerate_paths(model, X)
    assert chi_square_p(right.paths, draws, right.weights) > 0.01
    wrong = enumerate_paths(model.replace(**UNDRIVEN), X)
    assert chi_square_p(wrong.paths, draws, wrong.weights) < 1e-6


@each_model
def test_forecasts_match_enumeration_while_the_drivers_are_known(model):
    X, columns = rows_of(model)
    horizon, simulated = (1, True) if getattr(model, "base", model).switch_obs.any() else (2, False)
    X[4:, :2] = np.nan  # the last row seen has a gap, so its driver is older than its lag
    expected = enumerate_outputs(model, X[: 4 + horizon])
    tracker = JMLSFilter(model, method="particle", n_particles=64, random_state=0, **columns).fit(X)
    found = tracker.forecast(X[:4], horizon, X[4 : 4 + horizon, 2:])
    spread, error = np.sqrt(expected.y_cov.max(initial=1.0)), 0.04 if simulated else 1e-9
    assert_allclose(found.mode_proba, expected.mode_proba[4:], atol=error / 2)
    assert_allclose(found.obs_mean, expected.y_mean[4:], atol=error * spread)
    assert_allclose(found.obs_cov, expected.y_cov[4:], atol=2 * error * spread**2)
    assert_allclose(found.state_mean, expected.state_mean[4:], atol=error * spread)


def test_a_simulated_forecast_matches_quadrature():
    ar, offset, sd, slope = np.array([0.5, -0.7]), np.array([1.0, -0.5]), np.array([0.4, 0.8]), 3.0
    model = JMLS(transmat=np.full((2, 2), 0.5), ar=ar[:, None], obs_offset=offset, R=sd**2).replace(
        switch_obs=[0, slope]
    )
    grid = np.linspace(-8, 8, 801)
    shares = expit(slope * grid[:, None] * [-1, 1])
    kernel = (shares * norm.pdf(grid[:, None, None], ar * grid[:, None] + offset, sd)).sum(axis=2)
    mass, X = 1.0 * np.isclose(grid, 0.4), np.array([[0.0], [0.4]])
    tracker = JMLSFilter(model).fit(X)
    assert_array_equal(tracker.forecast(X, 2).obs_mean, tracker.forecast(X, 2).obs_mean)
    found = tracker.set_params(random_state=0).fit(X).forecast(X, 4)
    for step, (lower, upper) in enumerate(np.hstack(found.interval(0.8))):
        mass = kernel @ mass * 0.02
        assert found.obs_mean[step, 0] == pytest.approx(mass @ grid, abs=0.04)
        assert found.obs_cov[step, 0, 0] == pytest.approx(np.cov(grid, aweights=mass, ddof=0), 0.06)
        below = np.interp([lower, upper], grid + 0.01, mass.cumsum())
        assert_allclose(below, [0.1, 0.9], atol=0.012)
    with pytest.raises(ValueError, match="too few"):
        found.interval(0.9999)


def test_a_sequence_is_forecast_alike_in_a_panel():
    model = driven(p=1, df=5)
    X, future = rows_of(model, 12, gaps=False)[0], np.ones((3, 1))
    panel = np.column_stack([X, np.arange(12) // 6])
    both = JMLSFilter(model, input_columns=[2], sequence_column=3, random_state=0).fit(panel)
    alone = JMLSFilter(model, input_columns=[2], random_state=0).fit(X).forecast(X[6:], 3, future)
    assert_allclose(both.forecast(panel, 3, future).interval()[1][1], alone.interval()[1], 1e-6)


def test_shapes_and_defaults():
    chain = {"transmat": np.full((2, 2), 0.5), "R": 1}
    assert JMLS(**chain).switch_obs.shape == (2, 2, 1)
    assert JMLS(**chain, switch_obs=np.ones((2, 2, 3))).n_obs == 3
    model = JMLS(**chain, switch_input=[0, 2])
    assert_array_equal(model.switch_input, [[[0], [2]]] * 2)
    assert (model.n_inputs, model.replace(switch_input=None).n_inputs) == (1, 0)
    assert JMLS(**chain, switch_obs=0).replace(R=np.eye(2)).n_obs == 2
    for bad in (1.0, np.eye(2), np.ones((3, 3, 1))):
        with pytest.raises(ValueError, match=r"must be \(2, 2, 1\)"):
            JMLS(**chain, switch_obs=bad)
    with pytest.raises(ValueError, match="not finite"):
        JMLS(**chain, switch_obs=[0, np.nan])


@pytest.mark.parametrize("model", [driven(), JMLS(transmat=np.eye(2), R=1, switch_input=[0, 1])])
def test_files_keep_the_drivers_and_may_lack_them(model, tmp_path):
    model.save(path := tmp_path / "model.json")
    assert JMLS.load(path) == model
    assert JMLS.load(path)._defaults == model._defaults
    document = json.loads(path.read_text())
    document["model"] = {k: v for k, v in document["model"].items() if k not in UNDRIVEN}
    path.write_text(json.dumps(document))
    assert JMLS.load(path) == model.replace(**UNDRIVEN, D=model.D)


def test_pairwise_models_refuse_drivers():
    model = driven(switch_input=None)
    X, columns = rows_of(model)
    with pytest.raises(ValueError, match=r"switch_obs\. Use JMLSFilter"):
        PMCExactFilter(model, **columns).fit(X)
    with pytest.raises(ValueError, match=r"switch_obs\. Use JMLSFilter"):
        PairwiseJMLS(model, F2=0, H2=0)
