import signal
import threading
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skjmls import JMLS, JMLSFilter, JMLSSmoother, datasets, models
from skjmls._core.filters.particle_set import make_swarm
from skjmls._core.samplers.collapsed_gibbs import WindowSweeper
from skjmls._core.samplers.particle_gibbs import particle_gibbs
from skjmls._core.samplers.window import whole
from skjmls._core.table.series import Series
from skjmls._inference.parallel.workers import Workers
from skjmls._inference.sampling import samplers
from skjmls._inference.sampling.augmentation import Augmentation
from skjmls._inference.sampling.diagnostics import diagnose
from tests.textbook import (
    CASES,
    assert_same,
    break_function,
    case,
    chi_square_p,
    enumerate_paths,
    infer,
    random_model,
    simulate,
)

SAMPLERS = ["gibbs", "particle_gibbs", "ancestor_sampling", "data_augmentation"]
REVEALING = {"singular_q": "Q", "noiseless": "R", "dead_state": "Q"}


def assert_within_error(result, exact):
    """The error must cover the gap, and be too small to cover a chain that is stuck."""
    mcse = result.diagnostics.mcse
    assert result.diagnostics.converged
    assert mcse.max() < 0.04
    assert (abs(result.mode_proba - exact.mode_proba) < 4.5 * mcse + 1e-12).all()


@pytest.mark.parametrize("name", CASES)
def test_exact_matches_the_cases(name):
    problem = case(name)
    result = infer(
        JMLSSmoother(problem.model, method="exact", input_columns=problem.input_columns), problem.X
    )
    assert_same(result, problem, 1e-8, ("mode_proba", "state_mean", "state_cov", "log_likelihood"))


def test_exact_scores_are_the_prefixes_likelihoods():
    problem = case("ring")
    scores = JMLSSmoother(problem.model, method="exact").fit(problem.X).score_samples(problem.X)
    prefixes = [enumerate_paths(problem.model, problem.X[:t]).log_likelihood for t in range(1, 6)]
    assert_allclose(scores.cumsum()[:5], prefixes, atol=1e-9)


@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize("name", CASES)
def test_samplers_match_the_cases_or_say_why_not(name, method):
    problem = case(name)
    smoother = JMLSSmoother(problem.model, method=method, random_state=0)
    smoother.set_params(input_columns=problem.input_columns, n_iter=3000)
    if method == "data_augmentation" and name in REVEALING:
        with pytest.raises(ValueError, match=f"{REVEALING[name]} is singular"):
            smoother.fit(problem.X)
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = infer(smoother, problem.X)
    assert len(caught) == ((name, method) == ("ring", "gibbs"))
    if caught:
        return
    assert_within_error(result, problem)
    scale = np.sqrt(np.einsum("tii->ti", problem.state_cov)) + 1e-9
    error = 5 / np.sqrt(result.diagnostics.ess.min())
    assert (abs(result.state_mean - problem.state_mean) < error * scale).all()
    assert (
        abs(result.state_cov - problem.state_cov) < 2 * error * scale[:, None] * scale[..., None]
    ).all()


def ambiguous_problem():
    model = JMLS(
        transmat=[[0.8, 0.2], [0.3, 0.7]],
        A=[0.95, 0.6],
        Q=[0.3, 1],
        C=1,
        R=0.7,
        state_offset=[0.5, -0.4],
    )
    X = np.array([[0.3], [1.1], [0.2], [np.nan], [0.9]])
    return model, X, enumerate_paths(model, X)


@pytest.mark.parametrize("method", [*SAMPLERS, "exact"])
def test_whole_paths_have_their_posterior_frequencies(method, monkeypatch):
    """Many copies of one short sequence give independent chains, and so independent draws."""
    for kind in (samplers.Sampler, samplers.ParticleGibbs):  # their own starts are nearly exact
        monkeypatch.setattr(kind, "start", lambda self, rng: np.zeros(len(self.series), np.int64))
    model, X, exact = ambiguous_problem()
    copies, n_draws = (1, 20_000) if method == "exact" else (20_000, 1)
    many = np.column_stack([np.tile(X, (copies, 1)), np.repeat(np.arange(copies), 5)])
    smoother = JMLSSmoother(model, method=method, n_particles=2, n_iter=1, burn_in=25, n_chains=1)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        draws = (
            smoother.set_params(sequence_column=1, random_state=0)
            .fit(many)
            .sample_posterior(many, n_draws)
        )
    assert chi_square_p(exact.paths, draws.modes.reshape(-1, 5), exact.weights) > 1e-3
    assert_allclose(draws.states.reshape(-1, 5).mean(axis=0), exact.state_mean[:, 0], atol=0.03)
    assert_allclose(draws.states.reshape(-1, 5).var(axis=0), exact.state_cov[:, 0, 0], rtol=0.05)


def sampler_of_copies(method, model, X, copies, n_particles):
    y = np.tile(X, (copies, 1))
    series = Series.of(y, y[:, :0], np.arange(len(y)) % len(X))
    return samplers.SAMPLERS[method](model._system(series.u), series, n_particles)


def fit_after_a_poor_start(method, n_particles=2):
    """The p-value of many chains' last paths. Particle Gibbs runs without its sweep."""
    (model, X, exact), rng = ambiguous_problem(), np.random.default_rng(0)
    sampler = sampler_of_copies(method, model, X, 4000, n_particles)
    if method == "particle_gibbs":
        sampler.sweeper.sweep = lambda window, path, *_: np.zeros(len(path))
    path = np.zeros(len(sampler.series), np.int64)
    for _ in range(25):
        path, _ = sampler.advance(path, rng, None, None)
    return chi_square_p(exact.paths, path.reshape(-1, len(X)), exact.weights)


@pytest.mark.parametrize("method", SAMPLERS)
def test_each_kernel_reaches_the_posterior_from_a_poor_start(method):
    assert fit_after_a_poor_start(method) > 1e-3


@pytest.mark.parametrize("method", ["particle_gibbs", "ancestor_sampling"])
def test_that_check_rejects_a_single_particle(method):
    assert fit_after_a_poor_start(method, n_particles=1) < 1e-6


@pytest.mark.parametrize(
    ("method", "owner", "name", "changes"),
    [
        ("gibbs", WindowSweeper, "sweep", {"uniforms": lambda _: np.empty(0)}),
        ("gibbs", WindowSweeper, "sweep", {"power": lambda _: 0.8}),
        ("gibbs", WindowSweeper, "sweep", {"fresh_messages": lambda _: True}),
        ("particle_gibbs", samplers, "particle_gibbs", {"reference": lambda _: None}),
        ("ancestor_sampling", samplers, "ancestor_sampling", {"reference": np.zeros_like}),
        ("data_augmentation", Augmentation, "states", {"temperature": lambda _: 0.0}),
        ("data_augmentation", Augmentation, "modes", {"temperature": lambda _: 1.25}),
    ],
    ids=[
        "no move",
        "flattened weights",
        "stale messages",
        "no reference",
        "wrong reference",
        "mean states",
        "flattened modes",
    ],
)
def test_that_check_rejects_a_broken_kernel(method, owner, name, changes, monkeypatch):
    break_function(monkeypatch, owner, name, **changes)
    assert fit_after_a_poor_start(method) < 1e-3


@pytest.mark.parametrize("method", ["particle_gibbs", "ancestor_sampling"])
def test_few_particles_renew_the_early_rows_of_a_long_series(method):
    """Without backward or ancestor sampling the kernels are valid, but move only the last rows."""
    model, rng = ambiguous_problem()[0], np.random.default_rng(0)
    X = model.sample(1000, random_state=0).observations
    sampler = sampler_of_copies(method, model, X, 1, n_particles=3)
    start = sampler.start(rng)
    moved, _ = sampler.advance(start.copy(), rng, None, None)
    assert (moved != start)[:500].mean() > 0.1


@pytest.mark.parametrize("method", ["gibbs", "ancestor_sampling"])
def test_kernels_keep_the_posterior_when_later_rows_tell_the_modes(method):
    """The state remembers every step and the early rows are missing, so wrong weights show."""
    model = JMLS(
        transmat=models.sticky(2, 0.8), A=1, Q=0.05, C=1, R=0.3, state_offset=[1, -1], init_cov=0.1
    )
    X, rng = np.array([[np.nan], [np.nan], [np.nan], [1.0], [0.5]]), np.random.default_rng(0)
    exact, sampler = enumerate_paths(model, X), sampler_of_copies(method, model, X, 20_000, 3)
    start = rng.choice(exact.paths, 20_000, p=exact.weights).ravel()
    path = start.copy()
    for _ in range(3):
        path, _ = sampler.advance(path, rng, None, None)
    assert (path != start).mean() > 0.05
    assert chi_square_p(exact.paths, path.reshape(-1, 5), exact.weights) > 1e-3


@pytest.mark.parametrize("size", [2, 3, 4])
def test_the_particle_kernel_alone_keeps_the_posterior(size):
    """The collapsed sweep that follows it in the estimator would hide wrong weights."""
    (model, X, exact), rng = ambiguous_problem(), np.random.default_rng(size)
    sampler = sampler_of_copies("particle_gibbs", model, X, 40_000, size)
    path = rng.choice(exact.paths, 40_000, p=exact.weights).ravel()
    swarm = make_swarm(sampler.table.whole(), size, history=True)
    moved = particle_gibbs(whole(sampler.smoother), swarm, path, rng.random((len(path), 2)))
    assert (moved != path).mean() > 0.1
    assert chi_square_p(exact.paths, moved.reshape(-1, 5), exact.weights) > 1e-3


@pytest.mark.parametrize("method", SAMPLERS)
def test_the_empirical_estimator_is_right_and_noisier(method):
    model, X, exact = ambiguous_problem()
    mixture, empirical = (
        infer(JMLSSmoother(model, method=method, rao_blackwell=flag, random_state=0), X)
        for flag in (True, False)
    )
    assert_same(empirical, exact, 0.1)
    assert empirical.diagnostics.mcse.mean() > mixture.diagnostics.mcse.mean()


def test_augmentation_accepts_singular_noise_that_hides_the_modes():
    cdma = datasets.make_cdma(6, noise_std=1, random_state=0)
    # With the neutron sensor's own background, the modes change too rarely to be checked.
    impulses = models.bernoulli_gaussian([1.51, -0.55], impulse_std=0.3, background_std=0.1)
    for model in (cdma.model, impulses):
        X = model.sample(6, random_state=0).observations
        smoother = JMLSSmoother(model, method="data_augmentation", random_state=0)
        assert_within_error(infer(smoother, X), enumerate_paths(model, X))
    spikes = datasets.make_spikes(random_state=0)
    with pytest.raises(ValueError, match="reveal the mode"):
        JMLSSmoother(spikes.model, method="data_augmentation").fit(spikes.X)


def textbook_kim(model, y):
    """Kim's filter and smoother as printed, for regular covariances and no offsets."""
    K, A, Q, C, R = model.n_modes, model.A, model.Q, model.C, model.R

    def update(m, P, k, row):
        S, gap = C[k] @ P @ C[k].T + R[k], row - C[k] @ m
        gain = P @ C[k].T @ np.linalg.inv(S)
        weight = np.exp(-gap @ np.linalg.solve(S, gap) / 2) / np.sqrt(np.linalg.det(2 * np.pi * S))
        return weight, m + gain @ gap, P - gain @ S @ gain.T

    def collapse(parts):
        total = sum(w for w, _, _ in parts)
        mean = sum(w * m for w, m, _ in parts) / total
        return total, mean, sum(w * (P + np.outer(m - mean, m - mean)) for w, m, P in parts) / total

    def scaled(factor, part):
        return factor * part[0], *part[1:]

    start = zip(model.startprob, model.init_mean, model.init_cov, strict=True)
    past = [[scaled(p, update(m, P, k, y[0])) for k, (p, m, P) in enumerate(start)]]
    for row in y[1:]:
        pairs = [
            [
                scaled(w * model.transmat[j, k], update(A[k] @ m, A[k] @ P @ A[k].T + Q[k], k, row))
                for j, (w, m, P) in enumerate(past[-1])
            ]
            for k in range(K)
        ]
        past.append([collapse(parts) for parts in pairs])
    smoothed = [past[-1]]
    for now in past[-2::-1]:
        ahead, merged = np.array([w for w, _, _ in now]) @ model.transmat, []
        for j, (w, m, P) in enumerate(now):
            parts = []
            for k, (ws, ms, Ps) in enumerate(smoothed[0]):
                predicted = A[k] @ P @ A[k].T + Q[k]
                J, weight = (
                    P @ A[k].T @ np.linalg.inv(predicted),
                    ws * w * model.transmat[j, k] / ahead[k],
                )
                parts.append((weight, m + J @ (ms - A[k] @ m), P + J @ (Ps - predicted) @ J.T))
            merged.append(collapse(parts))
        smoothed.insert(0, merged)
    return past, smoothed, collapse


def test_gpb2_and_kim_match_the_printed_recursions():
    model = random_model(4, K=3, state_offset=0, obs_offset=0)
    X = simulate(model, 25)[0]
    past, smoothed, collapse = textbook_kim(model, X)
    for estimator, expected in (
        (JMLSFilter(model), past),
        (JMLSSmoother(model, method="kim"), smoothed),
    ):
        result = infer(estimator, X)
        for t, parts in enumerate(expected):
            total, mean, cov = collapse(parts)
            assert_allclose(result.mode_proba[t], [w / total for w, _, _ in parts], atol=1e-10)
            assert_allclose(result.state_mean[t], mean, atol=1e-9)
            assert_allclose(result.state_cov[t], cov, atol=1e-9)
        assert not result.exact


@pytest.mark.parametrize("name", REVEALING)
def test_kim_stays_near_the_posterior_with_singular_noise(name):
    problem = case(name)
    result = infer(JMLSSmoother(problem.model, method="kim"), problem.X)
    assert abs(result.state_mean - problem.state_mean).max() < 2 * np.sqrt(problem.state_cov.max())


@pytest.mark.parametrize("transmat", [np.eye(2), [[0.98, 0.02], [0, 1]]])
def test_auto_is_exact_when_there_are_few_paths(transmat):
    data = datasets.make_oscillators(150, random_state=1)
    model = data.model.replace(transmat=transmat, startprob=[0.5, 0.5])
    result = infer(JMLSSmoother(model), data.X)
    sampled = infer(JMLSSmoother(model, method="particle_gibbs", random_state=0), data.X)
    assert result.exact
    assert_allclose(sampled.mode_proba, result.mode_proba, atol=0.06)


@pytest.mark.parametrize(
    "make", [datasets.make_ring, datasets.make_oscillators, datasets.make_spikes]
)
def test_two_seeds_agree_with_defaults(make):
    data = make(600, random_state=11)
    a, b = (
        JMLSSmoother(data.model, random_state=s).fit(data.X).predict_proba(data.X) for s in (0, 1)
    )
    assert abs(a - b).max() < 0.2


def test_hamilton_finds_the_nber_recessions():
    gnp = datasets.load_us_gnp()
    modes = JMLSSmoother(gnp.model, random_state=0).fit(gnp.X).predict(gnp.X)
    assert ((modes == 0) == gnp.recession)[4:].sum() >= 118


def test_chains_that_disagree_get_a_warning():
    data = datasets.make_oscillators(random_state=0)
    with pytest.warns(ConvergenceWarning, match="disagree.*method='auto'"):
        result = infer(JMLSSmoother(data.model, method="gibbs", n_iter=30, random_state=0), data.X)
    assert not result.diagnostics.converged


def test_diagnostics_of_a_chain_with_known_autocorrelation():
    rng = np.random.default_rng(0)
    draws = (np.cumsum(rng.random((4, 4000, 200)) < 0.1, axis=1) % 2).astype(float)
    sums = draws.reshape(4, 8, 500, 200).sum(axis=2)
    r_hat, ess, mcse = diagnose(list(np.stack([sums, 500 - sums], -1)), np.ones((200, 2), bool))
    assert_allclose(np.median(ess), 16_000 * 0.2 / 1.8, rtol=0.1)
    assert_allclose(mcse.mean(), draws.mean(axis=(0, 1)).std(), rtol=0.15)
    assert r_hat.max() < 1.02


@pytest.mark.parametrize("rao_blackwell", [True, False])
def test_an_unvisited_mode_has_an_error_and_holds_up_tol(rao_blackwell):
    model, X, _ = ambiguous_problem()
    rarely = [1 - 1e-6, 1e-6]
    model = model.replace(transmat=[rarely, rarely], startprob=rarely, init_mean=0, init_cov=1)
    smoother = JMLSSmoother(model, method="gibbs", n_iter=50, rao_blackwell=rao_blackwell)
    result = infer(smoother.set_params(random_state=0), X)
    assert result.mode_proba[:, 1].max() < 1e-4
    assert_allclose(result.diagnostics.mcse, 1 / (4 * 50 + 2))
    assert_within_error(result, enumerate_paths(model, X))
    diagnostics = infer(smoother.set_params(n_iter=5000, tol=0.002), X).diagnostics
    assert diagnostics.n_iter == 128  # the first doubling with 1 / tol draws


def test_only_what_the_chain_rules_out_has_no_error():
    model = random_model(
        0, K=3, transmat=[[0.7, 0.3, 0], [0, 0.7, 0.3], [0, 0, 1]], startprob=[1, 0, 0]
    )
    X = np.column_stack([simulate(model, 8)[0], np.arange(8) // 4])
    smoother = JMLSSmoother(model, method="particle_gibbs", sequence_column=2, random_state=0)
    in_doubt = [[0, 0, 0], [1, 1, 0], [1, 1, 1], [1, 1, 1]]
    assert_array_equal(infer(smoother, X).diagnostics.mcse > 0, 2 * in_doubt)


def test_tol_stops_early_or_warns():
    model, X, _ = ambiguous_problem()
    smoother = JMLSSmoother(
        model, method="data_augmentation", n_iter=5000, tol=0.02, random_state=0
    )
    diagnostics = infer(smoother, X).diagnostics
    assert diagnostics.n_iter < 1000
    assert diagnostics.mcse.max() <= 0.02
    with pytest.warns(ConvergenceWarning, match="above tol"):
        assert infer(smoother.set_params(n_iter=300, tol=1e-4), X).diagnostics.n_iter == 300


def test_all_methods_of_one_fit_agree_and_n_jobs_changes_nothing():
    model, X, _ = ambiguous_problem()
    smoother = JMLSSmoother(model, method="particle_gibbs", n_iter=100, rao_blackwell=False).fit(X)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = smoother.infer(X)
        assert_array_equal(smoother.predict_proba(X), result.mode_proba)
        assert_array_equal(smoother.set_params(n_jobs=2).transform(X), result.state_mean)


def test_verbose_shows_a_bar(capsys):
    model, X, _ = ambiguous_problem()
    infer(
        JMLSSmoother(model, method="gibbs", n_iter=200, burn_in=0, verbose=True, random_state=0), X
    )
    assert "800/800" in capsys.readouterr().err


@pytest.fixture
def interruptible():
    """Make SIGINT raise KeyboardInterrupt; a background job starts with it ignored."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_interrupt_stops_every_chain(n_jobs, monkeypatch):
    model, X, _ = ambiguous_problem()
    tick, first, stopped = Workers.tick, threading.Lock(), threading.Event()

    def interrupting_tick(workers):
        if first.acquire(blocking=False):
            signal.raise_signal(signal.SIGINT)
        try:
            tick(workers)
        except Exception:
            stopped.set()
            raise

    monkeypatch.setattr(Workers, "tick", interrupting_tick)
    with pytest.raises(KeyboardInterrupt):
        infer(JMLSSmoother(model, method="gibbs", n_iter=100_000, n_jobs=n_jobs), X)
    assert n_jobs == 1 or stopped.wait(60)


def test_auto_takes_more_particles_when_the_process_noise_is_tiny():
    offsets, chain = [[0, 0], [0, 0.3], [0, -0.3]], 0.955 * np.eye(3) + 0.015
    model = JMLS(
        transmat=chain,
        A=[[1, 1], [0, 1]],
        Q=1e-8,
        C=[[1, 0]],
        R=1,
        state_offset=offsets,
        init_cov=1,
    )
    X = model.sample(300, random_state=0).observations
    a, b = (JMLSSmoother(model, random_state=seed).fit(X).predict_proba(X) for seed in (0, 1))
    assert abs(a - b).max() < 0.2
