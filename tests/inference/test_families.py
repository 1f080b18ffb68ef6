"""Poisson and Bernoulli outputs, against enumeration and against a filter on a grid."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, logsumexp, softmax

from skjmls import (
    JMLS,
    JMLSFilter,
    JMLSMapEstimator,
    JMLSSmoother,
    NonlinearJMLS,
    PMCExactFilter,
    TripletSmoother,
    VaryingJMLS,
    plotting,
)
from skjmls._core.table.families import BERNOULLI, expectations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CHAIN, MIXED = [[0.8, 0.2], [0.3, 0.7]], ["poisson", "gaussian", "bernoulli"]
SENSORS = {"obs_offset": [[0.2, 0, -1], [1.2, 1, 1]], "D": [[0.4], [0.5], [-1]], "R": 0.8}
PLAIN = JMLS(transmat=CHAIN, family=MIXED, **SENSORS)
STATE = PLAIN.replace(A=[0.8, 0.4], Q=[0.2, 0.4], C=[[0.7], [1], [-1.5]], B=0.3)


def exposure(u):
    return (0.3 * u**2 * [1, 0, 0])[:, None] + PLAIN.obs_offset


MODELS = {
    "plain": PLAIN,
    "none Gaussian": PLAIN.replace(family=["poisson", "poisson", "bernoulli"]),
    "drivers": PLAIN.replace(switch_input=[0, 1], switch_obs=[[0, 0, 0], [0.3, 0.2, -1]]),
    "varying": VaryingJMLS(PLAIN, obs_offset=exposure),
    "tails": PLAIN.replace(df=4),
    "lags": PLAIN.replace(ar=0.5),
    "lags and tails": PLAIN.replace(ar=0.5, df=4),
    "state": STATE,
    "state, none Gaussian": STATE.replace(family=["poisson", "poisson", "bernoulli"]),
    "state and drivers": STATE.replace(switch_obs=[[0, 0, 0], [0.3, 0.2, -1]]),
    "state, varying": VaryingJMLS(STATE, obs_offset=exposure),
}


def rows_of(model, n_rows=8, seed=0):
    u = np.random.default_rng(seed).normal(size=(n_rows, 1))
    X = np.hstack([model.sample(n_rows, u, seed).observations, u])
    X[2, 0] = X[3, 1] = X[5, :3] = np.nan
    return X


def log_density(model, y, signal):
    """Each cell's, with zero in a missing one."""
    noise = stats.t(model.df) if model.df else stats.norm
    laws = {
        "poisson": lambda y, eta: stats.poisson.logpmf(y, np.exp(eta)),
        "bernoulli": lambda y, eta: stats.bernoulli.logpmf(y, expit(eta)),
        "gaussian": lambda y, eta: noise.logpdf((y - eta) / 0.8**0.5) - np.log(0.8) / 2,
    }
    cells = zip(model.family, y, np.moveaxis(signal, -1, 0), strict=True)
    return sum(0 * eta if np.isnan(cell) else laws[name](cell, eta) for name, cell, eta in cells)


def means_of(model, signal):
    names = np.array(model.family)
    return np.select(
        [names == "poisson", names == "bernoulli"], [np.exp(signal), expit(signal)], signal
    )


def level(model, u):
    offset = exposure(u[None])[0] if isinstance(model, VaryingJMLS) else model.obs_offset
    return offset + PLAIN.D @ u


def moves(model, X):
    base, seen = getattr(model, "base", model), pd.DataFrame(X[:, :3]).ffill().to_numpy()
    odds = [base.switch_input @ X[t, 3:] + base.switch_obs @ seen[t - 1] for t in range(1, len(X))]
    return softmax(np.log(base.transmat) + odds, axis=2)


@pytest.mark.parametrize("name", ["plain", "none Gaussian", "drivers", "varying", "tails"])
def test_with_no_state_it_is_the_sum_over_paths(name):
    X = rows_of(model := MODELS[name])
    signal, times = np.array([level(model, row[3:]) for row in X]), np.arange(len(X))
    own = np.array([log_density(model, row[:3], each) for row, each in zip(X, signal, strict=True)])
    paths = np.array(list(product(range(2), repeat=len(X))))
    joint = np.log(PLAIN.startprob)[paths[:, 0]] + own[times, paths].sum(axis=1)
    joint += np.log(moves(model, X))[times[:-1], paths[:, :-1], paths[:, 1:]].sum(axis=1)
    proba = np.tensordot(softmax(joint), np.eye(2)[paths], 1)
    for method in ("auto", "kim", "adjoint"):
        found = JMLSSmoother(model, method=method, input_columns=3).fit(X).infer(X)
        assert_allclose(found.mode_proba, proba, atol=1e-10)
        assert_allclose(found.log_likelihood, logsumexp(joint))
        assert_allclose(found.obs_mean, (proba[..., None] * means_of(model, signal)).sum(axis=1))
        assert found.exact
    rate = np.exp(signal[2, :, 0])
    assert_allclose(found.obs_var[2, 0], proba[2] @ (rate + rate**2) - (proba[2] @ rate) ** 2)
    best = JMLSMapEstimator(model, input_columns=3).fit(X).infer(X)
    assert_array_equal(best.modes, paths[joint.argmax()])
    assert_allclose(best.objective, joint.max())
    drawn = JMLSSmoother(model, input_columns=3, random_state=0).fit(X).sample_posterior(X, 2000)
    assert_allclose(drawn.modes.mean(axis=0), proba[:, 1], atol=0.04)


@pytest.mark.parametrize("df", [None, 4])
def test_counts_that_tell_nothing_leave_a_model_with_lags_as_it_was(df):
    alone = JMLS(transmat=CHAIN, obs_offset=[0, 1], D=0.5, R=0.8, ar=0.5, df=df)
    mixed = PLAIN.replace(obs_offset=[[1, 0, 0], [1, 1, 0]], ar=0.5, df=df)
    X = rows_of(mixed, 20)
    ours, theirs = (
        JMLSSmoother(mixed, method="adjoint", input_columns=3).fit(X),
        JMLSSmoother(alone, method="adjoint", input_columns=1),
    )
    signal = mixed.obs_offset[0] + X[:, 3:] * mixed.D[0].T
    counts = [
        log_density(mixed, y * [1, np.nan, 1], each)
        for y, each in zip(X[:, :3], signal, strict=True)
    ]
    assert_allclose(
        ours.score_samples(X) - counts, theirs.fit(X[:, 1::2]).score_samples(X[:, 1::2]), atol=2e-3
    )
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X[:, 1::2]), atol=2e-3)
    ahead = ours.forecast(X, 3, np.ones(3)), theirs.forecast(X[:, 1::2], 3, np.ones(3))
    assert_allclose(ahead[0].obs_mean[:, 1:2], ahead[1].obs_mean, atol=1e-4)
    assert_allclose(np.array(ahead[0].interval())[..., 1:2], ahead[1].interval(), atol=0.05)


def on_a_grid(model, X):
    """Return the filtered and the smoothed masses by row, mode and state, and the scores."""
    base, x, chain = getattr(model, "base", model), np.linspace(-6, 6, 301), moves(model, X)
    masses, steps, scores, means = [], [], [], []
    for t, row in enumerate(X):
        signal = level(model, row[3:])[:, None] + x[:, None] * base.C[:, None, :, 0]
        own = np.exp(log_density(model, row[:3], signal)) * (x[1] - x[0])
        if t:
            centre = base.A * x[:, None] + base.B * row[3]
            step = (
                chain[t - 1][:, None, :, None]
                * stats.norm.pdf(x, centre, base.Q**0.5).swapaxes(0, 1)
                * own
            )
            mass = np.tensordot(masses[-1], step)
            steps.append(step)
        else:
            mass = (
                base.startprob[:, None]
                * stats.norm.pdf(x, base.init_mean, base.init_cov[:, 0] ** 0.5)
                * own
            )
        scores.append(np.log(mass.sum()))
        masses.append(mass / mass.sum())
        means.append(means_of(model, signal))
    later, smoothed = np.ones(mass.shape), [masses[-1]]
    for step, mass in zip(steps[::-1], masses[-2::-1], strict=True):
        later = np.tensordot(step, later)
        smoothed.insert(0, mass * later / (mass * later).sum())
    return x, np.array(masses), np.array(smoothed), scores, np.array(means)


@pytest.mark.parametrize("name", [name for name in MODELS if "state" in name])
def test_with_a_state_it_is_near_quadrature(name):
    X = rows_of(model := MODELS[name], 20)
    x, filtered, smoothed, scores, means = on_a_grid(model, X)
    cases = (
        (JMLSFilter(), filtered),
        (JMLSSmoother(method="adjoint"), smoothed),
        (JMLSSmoother(random_state=0), smoothed),
    )
    for estimator, mass in cases:
        found = estimator.set_params(model=model, input_columns=3).fit(X).infer(X)
        mean = mass.sum(axis=1) @ x
        assert_allclose(found.mode_proba, mass.sum(axis=2), atol=0.03)
        assert_allclose(found.state_mean[:, 0], mean, atol=0.03)
        assert_allclose(found.state_cov[:, 0, 0], mass.sum(axis=1) @ x**2 - mean**2, rtol=0.1)
        assert_allclose(
            found.obs_mean, np.einsum("tkx,tkxj->tj", mass, means), rtol=0.04, atol=0.03
        )
        assert_allclose(estimator.score_samples(X), scores, atol=0.02)
        assert not found.exact


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["data_augmentation", "gibbs"])
def test_a_counts_lack_of_a_variance_is_no_singular_noise(method):
    model = JMLS(
        transmat=[[0.8, 0.2], [0.2, 0.8]],
        A=0.8,
        Q=[0.2, 0.5],
        C=[[[1], [0.5]], [[0.5], [1]]],
        ar=[[[0, 0], [0, 0.3]]],
        R=np.eye(2),
        family=["poisson", "gaussian"],
    )
    X = model.sample(8, random_state=0).observations
    sampled = JMLSSmoother(model, method=method, n_iter=1000, random_state=0).fit(X)
    assert_allclose(
        sampled.predict_proba(X), JMLSSmoother(model).fit(X).predict_proba(X), atol=0.03
    )


def test_two_states_and_many_counts_agree_with_importance_sampling():
    rng = np.random.default_rng(0)
    model = JMLS(
        A=0.5 * np.eye(2), Q=0.3, C=rng.normal(size=(6, 2)), obs_offset=-1, family="poisson"
    )
    y, x = model.sample(1, random_state=1).observations, rng.normal(size=(400_000, 2)) * 0.4**0.5
    weights = np.exp(stats.poisson.logpmf(y, np.exp(x @ model.C[0].T - 1)).sum(axis=1))
    found = JMLSFilter(model).fit(y).infer(y)
    assert_allclose(found.log_likelihood, np.log(weights.mean()), atol=0.01)
    assert_allclose(found.state_mean[0], weights @ x / weights.sum(), atol=0.01)
    assert_allclose(found.state_cov[0], np.cov(x.T, aweights=weights), atol=0.01)


def test_the_logistic_functions_means_are_those_of_quadrature():
    z, mean, variance = np.linspace(-9, 9, 4001), np.array([[-3.0], [0.5]]), np.array([[0.3], [25]])
    signal, weights = mean + variance**0.5 * z, softmax(-(z**2) / 2)
    expected = np.logaddexp(0, signal), expit(signal), expit(signal) * expit(-signal)
    found = expectations(np.array([BERNOULLI]), mean, variance)
    assert_allclose(np.array(found)[..., 0], np.array(expected) @ weights, atol=2e-4)


def test_a_diffuse_start_copes_with_zeros_and_with_millions():
    y = np.array([0, 0, 0, 2, 1, 3e6, 3.1e6, 2.9e6])[:, None]
    model = JMLS(transmat=CHAIN, A=1, Q=[0.01, 50], C=1, family="poisson")
    found = JMLSFilter(model).fit(y).infer(y)
    assert_allclose(found.obs_mean[5:], y[5:], rtol=1e-3)
    assert 1 < found.obs_mean[4, 0] < 2


@pytest.mark.parametrize("method", ["gpb2", "imm"])
@pytest.mark.parametrize("name", MODELS)
def test_a_stream_gives_the_batch(name, method):
    X = rows_of(model := MODELS[name], 12)
    fitted = JMLSFilter(model, method=method, input_columns=3).fit(X)
    found, ahead, stream = fitted.infer(X), fitted.one_step(X), fitted.stream(lag=2)
    smoother = JMLSSmoother(model, method="adjoint", input_columns=3).fit(X)
    for t, (row, score) in enumerate(zip(X, fitted.score_samples(X), strict=True)):
        stream = pickle.loads(pickle.dumps(stream))
        assert_allclose(stream.predict(row[3]).obs_cov, ahead.obs_cov[t], atol=1e-6)
        with pytest.raises(ValueError, match=r"-1 in cell 0"):
            stream.update([-1, 0, 0], 0)
        update = stream.update(row[:3], row[3])
        assert_allclose(update.mode_proba, found.mode_proba[t], atol=1e-7)
        assert_allclose(update.log_likelihood, score, atol=1e-7)
        if update.lagged and method == "gpb2":
            expected = smoother.predict_proba(X[: t + 1])[t - 2]
            assert_allclose(update.lagged.mode_proba, expected, atol=0.03 if model.df else 1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_forecasts_are_those_of_simulated_paths(name):
    X, u = rows_of(model := MODELS[name]), np.array([0.5, -1, 1])
    fitted = JMLSFilter(model, input_columns=3, random_state=0).fit(X)
    ahead, drawn = fitted.forecast(X, 3, u), fitted.simulate(X, 3, 100_000, u).observations
    deviation = ahead.obs_cov.diagonal(0, 1, 2) ** 0.5
    assert abs((drawn.mean(axis=0) - ahead.obs_mean) / deviation).max() < 0.04
    gaps = (drawn - drawn.mean(axis=0)).swapaxes(0, 1)
    errors = gaps.swapaxes(1, 2) @ gaps / len(drawn) - ahead.obs_cov
    assert abs(errors / deviation[:, None] / deviation[..., None]).max() < 0.12
    ends = np.array(ahead.interval(0.9))[..., ::2]
    assert_array_equal(ends, ends.round())
    assert (((drawn[..., ::2] >= ends[0]) & (drawn[..., ::2] <= ends[1])).mean(axis=0) > 0.89).all()
    assert abs(ends - np.quantile(drawn[..., ::2], [0.05, 0.95], axis=0)).max() <= 1
    step = fitted.one_step(np.vstack([X, [0, 0, 0, u[0]]]))
    assert abs((step.obs_mean[-1] - ahead.obs_mean[0]) / deviation[0]).max() < 0.04


@pytest.mark.parametrize(
    "model", [PLAIN, STATE, STATE.replace(obs_offset=[7, 0, 0])], ids=["plain", "state", "high"]
)
def test_normal_scores_are_standard_normal(model):
    X = rows_of(model, 3000)
    fitted = JMLSFilter(model, input_columns=3, random_state=0).fit(X)
    scores = fitted.one_step(X).normal_scores
    assert_array_equal(np.isnan(scores), np.isnan(X[:, :3]))
    assert (stats.kstest(scores[6:], "norm").pvalue > 0.005).all()
    assert_array_equal(scores, fitted.one_step(X).normal_scores)


def test_frames_files_and_plots(tmp_path):
    names = ["spikes", "speed", "left"]
    model = PLAIN.replace(obs_names=names, family={"spikes": "poisson", "left": "bernoulli"})
    model.save(tmp_path / "model.json")
    assert JMLS.load(tmp_path / "model.json") == pickle.loads(pickle.dumps(model)) == PLAIN
    X = pd.DataFrame(np.nan_to_num(rows_of(model, 40)), columns=[*names, "u"])
    fitted = JMLSSmoother(model, input_columns="u").fit(X)
    assert fitted.score(X.astype({"left": bool, "spikes": int})) == fitted.score(X)
    assert np.size(plotting.plot_residuals(fitted.one_step(X)))
    X.loc[7, "spikes"] = 1.5
    with pytest.raises(ValueError, match=r"1.5 in .*spikes.*row 7"):
        fitted.score(X)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: JMLS(family="binomial"), "choose from"),
        (lambda: JMLS(family=["poisson", "gaussian"]), "R is required"),
        (lambda: PLAIN.replace(family=["poisson"]), "lists 1 name"),
        (lambda: PLAIN.replace(family={"a": "poisson"}), "have no names"),
        (lambda: PLAIN.replace(ar=np.ones((1, 3, 3)) / 9), "ar must be zero"),
        (lambda: JMLS(family="poisson", df=4), "leaves none"),
        (lambda: NonlinearJMLS(STATE, move=np.sin), "needs Gaussian"),
        (lambda: JMLSFilter(JMLS(family="bernoulli")).fit([[2]]), "takes 0 and 1"),
        (lambda: JMLSFilter(JMLS(family="poisson")).fit([[2]]).stream(gate=0.9), "needs Gaussian"),
        (lambda: PMCExactFilter(STATE, input_columns=3).fit(np.ones((2, 4))), "Use JMLSFilter"),
        (
            lambda: TripletSmoother(JMLS(A=1, Q=1, C=1, family="poisson")).fit([[2]]),
            "Use JMLSSmoother",
        ),
        (
            lambda: JMLSMapEstimator(STATE, target="joint", input_columns=3).fit(np.ones((2, 4))),
            "'modes'",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("glitch", [100, 1e4, -1e4, 1e7])
def test_a_count_holds_its_rate_against_a_glitch_in_a_gaussian_cell(glitch):
    C, y = np.array([[0.8, 0.3], [1.0, -0.5], [-0.4, 0.1]]), np.array([3, glitch, 1])
    family = ["poisson", "gaussian", "poisson"]
    model = JMLS(A=0.5 * np.eye(2), Q=1, C=C, R=1, init_mean=0, init_cov=1, family=family)
    X = np.vstack([y, np.ones((60, 3))])
    result = JMLSFilter(model).fit(X).infer(X)
    state = result.state_mean[0]
    signal = C @ state
    pulls = C.T * (y - np.where([1, 0, 1], np.exp(signal.clip(None, 100)), signal))
    assert_allclose(pulls.sum(axis=1), state, 0, 0.02 * abs(pulls).max())  # at the posterior's mode
    assert np.isfinite(result.log_likelihood) and abs(result.state_mean[-1]).max() < 2
