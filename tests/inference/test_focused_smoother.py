"""Windows, block updates, and the default smoother that shares its effort among the rows."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skjmls import JMLS, JMLSSmoother, datasets, models
from skjmls._core.recursions.known_path import PathSmoother
from skjmls._core.samplers import window as windows
from skjmls._core.samplers.block_metropolis import Walker, forward_runs
from skjmls._core.samplers.collapsed_gibbs import WindowSweeper
from skjmls._core.smoothers.running_moments import make_tally, moments
from skjmls._core.table.by_window import Table
from skjmls._core.table.series import Series
from skjmls._core.table.tabulate import build_rows
from skjmls._inference.parallel import workers as parallel
from skjmls._inference.sampling import focus, mcmc, samplers
from skjmls._inference.sampling.block import Block
from skjmls._inference.sampling.diagnostics import extend_batches
from skjmls._inference.sampling.focused_sampler import FocusedSampler
from skjmls._inference.smoothing.exact import is_closed_form
from tests.textbook import (
    CASES,
    break_function,
    case,
    chi_square_p,
    enumerate_paths,
    infer,
    random_model,
    simulate,
)

# Every row is in doubt, and the last one bears on all the others, so wrong weights show.
MODEL = JMLS(
    transmat=[[0.8, 0.2], [0.35, 0.65]],
    A=[1, 0.9],
    Q=[0.05, 0.2],
    C=1,
    R=0.3,
    state_offset=[1, -1],
    init_mean=0,
    init_cov=0.1,
)
X = np.array([[np.nan], [0.1], [np.nan], [np.nan], [0.5]])


@pytest.fixture(autouse=True)
def never_enumerate(monkeypatch):
    monkeypatch.setattr("skjmls._inference.smoothing.exact.MAX_WORK", 0)


def copies_of(model, X, copies):
    y = np.tile(X, (copies, 1))
    series = Series.of(y, y[:, :0], np.arange(len(y)) % len(X))
    return model._system(series.u), series


def fit_after(make_move, copies, n_moves=3):
    """Move many exact draws, laid end to end; return the p-value of where they end."""
    exact, rng = enumerate_paths(MODEL, X), np.random.default_rng(0)
    move = make_move(*copies_of(MODEL, X, copies), rng)
    start = rng.choice(exact.paths, copies, p=exact.weights).ravel()
    path = start.copy()
    for _ in range(n_moves):
        move(path)
    assert (path != start).mean() > 0.05
    return chi_square_p(exact.paths, path.reshape(-1, len(X)), exact.weights)


def block_updates(concentration):
    """Uneven visits under an arbitrary proposal. A lopsided one leaves few modes plausible.

    Every copy has the same proposal, so that a bias cannot average out over them.
    """

    def make_move(system, series, rng):
        rows, n_rows = build_rows(system, series), len(series)
        window, walker = windows.whole(PathSmoother(rows)), Walker(rows, n_rows)
        proposal = 0.002 + 0.996 * rng.dirichlet([concentration] * 2, (len(X), 2))
        proposal = np.tile(proposal, (n_rows // len(X), 1, 1))
        visits = rng.integers(1, 4, n_rows)
        return lambda path: walker.walk(window, proposal, visits, path, rng)

    return make_move


def stretches(system, series, rng):
    sampler = samplers.ParticleGibbs(system, series, 2)
    return lambda path: sampler.advance(path, rng, None, None)


def focused(system, series, rng):
    n_rows = len(series)
    proposal, passes = rng.dirichlet([2, 2], (n_rows, 2)), np.arange(n_rows) // 7 % 2
    effort = focus.Focus(proposal, proposal[:, 0], rng.integers(1, 3, n_rows), passes, passes > 0)
    sampler = FocusedSampler(system, series, 2, None, effort, n_done=15)  # so every kind of move
    return lambda path: sampler.advance(path, rng, None, None)


@pytest.mark.parametrize("concentration", [3, 0.3])
def test_block_updates_keep_the_posterior_whatever_the_proposal(concentration):
    assert fit_after(block_updates(concentration), 20_000) > 1e-3


@pytest.mark.parametrize("make_move", [stretches, focused])
def test_windows_keep_the_posterior(make_move, monkeypatch):
    monkeypatch.setattr(samplers, "STRETCH", 4)
    assert fit_after(make_move, 1500, 2) > 1e-3


def test_that_check_rejects_a_proposal_whose_draws_and_odds_differ(monkeypatch):
    break_function(monkeypatch, Walker, "walk", proposal=lambda proposal: proposal * [1.5, 1])
    assert fit_after(block_updates(3), 20_000) < 1e-3


def test_that_check_rejects_windows_that_ignore_the_later_rows(monkeypatch):
    monkeypatch.setattr(samplers, "STRETCH", 4)
    monkeypatch.setattr(windows, "pass_back", lambda messages, *_: messages.table[0].fill(0))
    assert fit_after(stretches, 1500, 2) < 1e-3


@pytest.mark.parametrize("shared", [False, True])
def test_a_sweep_by_windows_equals_a_sweep_of_the_whole(shared):
    model = datasets.make_maneuver().model if shared else random_model(0, K=3)
    rows = build_rows(*copies_of(model, simulate(model, 20, gaps=0.2)[0], 2))
    rng, sweeper = np.random.default_rng(0), WindowSweeper(rows)
    start, uniforms, results = rng.integers(3, size=40), rng.random(40), []
    for edges in ([0, 40], [0, 1, 7, 20, 21, 39, 40]):
        path, proba, terms = start.copy(), np.zeros((40, 3)), np.zeros(40)
        for span, window in windows.Windows(Table(rows), 40).between(edges, path):
            terms[span] = sweeper.sweep(window, path[span], uniforms[span], 1.0, proba[span])
        results.append(np.column_stack([path, proba, terms]))
    assert_allclose(*results, atol=1e-9)


@pytest.mark.parametrize(("n", "m"), [(1, 2), (4, 4), (5, 2)])
def test_the_sweep_of_shared_matrices_equals_the_general_one(n, m):
    varied = random_model(1, K=3, n=n, m=m)
    model = varied.replace(
        **{name: getattr(varied, name)[0] for name in ("A", "Q", "C", "R", "init_cov")}
    )
    rows, results = build_rows(*copies_of(model, simulate(model, 20, gaps=0.2)[0], 2)), []
    assert WindowSweeper(rows).shared
    for shared in (True, False):
        sweeper, rng, tally = WindowSweeper(rows), np.random.default_rng(0), make_tally(40, 3, n)
        sweeper.shared = shared
        path = rng.integers(3, size=40)
        window = windows.whole(PathSmoother(rows))
        terms = [sweeper.sweep(window, path, rng.random(40), 1.0, None, tally) for _ in range(3)]
        results.append([path, terms, *moments(tally)])
    for found, expected in zip(*results, strict=True):
        assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("more", [{}, {"df": 3.0}])
def test_modes_that_share_their_sensors_need_no_states_of_their_own(more, monkeypatch):
    model = random_model(0, K=3, q=1, C=[[1, 2], [0, -1]], **more)
    X, keywords = simulate(model, 30, gaps=0.2)
    smoother = JMLSSmoother(model, n_iter=200, random_state=0, **keywords).fit(X)
    summed = smoother.infer(X)
    monkeypatch.setattr(mcmc, "needs_states_by_mode", lambda *_: True)
    by_mode = smoother.infer(X)
    for field in ("state_mean", "state_cov", "obs_mean"):
        assert_allclose(getattr(summed, field), getattr(by_mode, field), atol=1e-10)


def test_runs_cross_each_row_as_often_as_asked():
    visits = np.random.default_rng(0).integers(1, 5, 30)
    forward, back, at = np.zeros(30), np.zeros(30), 30
    for start, stop in forward_runs(visits):
        assert start < min(at, stop)
        back[start:at] += 1
        forward[start:stop] += 1
        at = stop
    assert (start, stop) == (0, 30)
    assert_array_equal([forward, back], [visits, visits])


def test_the_trace_is_the_log_joint_of_the_path(monkeypatch):
    model, rng = random_model(0, K=3), np.random.default_rng(0)
    system, series = copies_of(model, simulate(model, 60)[0], 1)
    for stretch, passes in ((100, 0), (100, 2), (16, 2)):
        monkeypatch.setattr(samplers, "STRETCH", stretch)
        effort = focus.first_focus(Block(model, series))._replace(
            passes=passes * (np.arange(60) // 20 % 2)
        )
        sampler = FocusedSampler(system, series, 4, None, effort, n_done=10)
        path = sampler.start(rng)
        for _ in range(7):  # block updates alone, after windows, and after a whole pass
            path, log_joint = sampler.advance(path, rng, None, None)
            assert_allclose(log_joint, sampler.smoother.log_joint(path).sum())


def needs_sampling(problem):
    return not is_closed_form(problem.model, Series.of(problem.y, problem.u))


@pytest.mark.parametrize("name", [name for name in CASES if needs_sampling(case(name))])
def test_the_focused_smoother_matches_the_cases(name, monkeypatch):
    monkeypatch.setattr(mcmc, "_FOCUS_FROM", 0)
    problem = case(name)
    smoother = JMLSSmoother(problem.model, input_columns=problem.input_columns, random_state=0)
    result = infer(smoother.set_params(tol=0.01), problem.X)
    assert result.diagnostics.converged
    assert (
        abs(result.mode_proba - problem.mode_proba) < 4.5 * result.diagnostics.mcse + 1e-12
    ).all()
    scale = np.sqrt(np.einsum("tii->ti", problem.state_cov)) + 1e-9
    error = 5 / np.sqrt(result.diagnostics.ess.min())
    assert (abs(result.state_mean - problem.state_mean) < error * scale).all()
    assert (
        abs(result.state_cov - problem.state_cov) < 2 * error * scale[:, None] * scale[..., None]
    ).all()


def many_copies(copies):
    return np.column_stack([np.tile(X, (copies, 1)), np.repeat(np.arange(copies), len(X))])


@pytest.mark.parametrize("pilot", ["sound", "sure and wrong"])
def test_the_errors_are_honest_even_if_the_pilot_is_not(pilot, monkeypatch):
    if pilot != "sound":
        smooth_rows = focus.smooth_rows

        def biased(tables, *arguments, **asked):
            (part,) = tables.parts
            rows = part.rows._replace(const=part.rows.const - [0, 50])
            return smooth_rows(tables.of_rows(part.system, part.series, rows), *arguments, **asked)

        monkeypatch.setattr(focus, "smooth_rows", biased)
    exact = enumerate_paths(MODEL, X)
    result = infer(JMLSSmoother(MODEL, sequence_column=1, random_state=0), many_copies(200))
    errors = result.mode_proba.reshape(200, 5, 2) - exact.mode_proba
    assert result.diagnostics.converged
    assert np.mean((errors.reshape(-1, 2) / result.diagnostics.mcse) ** 2) < 1.5
    assert (abs(errors.mean(axis=0)) < 4.5 * errors.std(axis=0) / np.sqrt(200)).all()
    assert_allclose(result.state_mean.reshape(200, 5, 1).mean(axis=0), exact.state_mean, atol=0.01)
    assert_allclose(result.state_cov.reshape(200, 5, 1, 1).mean(axis=0), exact.state_cov, atol=0.01)


def test_rows_in_doubt_get_the_draws():
    data = datasets.make_wide(1000, random_state=0)
    result = infer(JMLSSmoother(data.model, random_state=0), data.X)
    found, top = result.diagnostics, result.mode_proba.max(axis=1)
    assert (result.method, found.converged) == ("particle_gibbs", True)
    assert np.median(found.ess[top < 0.7]) > 3 * found.trace.size
    assert np.median(found.ess[top > 0.9999]) < 2 * found.trace.size


def test_all_methods_of_a_focused_fit_agree_and_n_jobs_changes_nothing(monkeypatch):
    monkeypatch.setattr(parallel, "BLOCK_ROWS", 400)
    many = many_copies(200)
    smoother = JMLSSmoother(MODEL, sequence_column=1, random_state=0).fit(many)
    result = smoother.infer(many)
    assert_array_equal(smoother.predict_proba(many), result.mode_proba)
    again = pickle.loads(pickle.dumps(smoother)).set_params(n_jobs=2)
    assert_array_equal(again.transform(many), result.state_mean)


@pytest.mark.parametrize(
    "given", [{"n_iter": 64}, {"burn_in": 3}, {"n_particles": 3}, {"rao_blackwell": False}]
)
def test_a_given_effort_is_spread_evenly(given):
    many, shared = many_copies(200), {"sequence_column": 1, "random_state": 0, **given}
    auto, plain = (
        JMLSSmoother(MODEL, method=method, **shared).fit(many).predict_proba(many)
        for method in ("auto", "particle_gibbs")
    )
    assert_array_equal(auto, plain)


def test_stuck_chains_start_again_with_plain_particle_gibbs(monkeypatch):
    monkeypatch.setattr(
        FocusedSampler,
        "advance",
        lambda self, path, rng, proba, tally: self.count(path, rng, proba, tally) or (path, 0.0),
    )
    many = many_copies(200)
    auto, plain = (
        JMLSSmoother(MODEL, method=method, sequence_column=1, random_state=0)
        .fit(many)
        .predict_proba(many)
        for method in ("auto", "particle_gibbs")
    )
    assert_array_equal(auto, plain)


def test_the_proposal_has_the_models_moves_and_no_others():
    trans = np.array([[0.9, 0.1, 0], [0, 0.9, 0.1], [0.1, 0, 0.9]])[None].repeat(3, axis=0)
    pairs = np.stack([np.diag([1.0, 0, 0]), np.full((3, 3), np.nan), models.sticky(3, 0.5) / 3])
    proposal = focus.proposal_chain(pairs, trans)
    assert_array_equal(proposal > 0, trans > 0)
    assert_allclose(proposal.sum(axis=2), 1)
    assert proposal[0, 1, 1] > 0.5  # a mode that the pilot never saw can still last


@pytest.mark.parametrize("count", [4, 8])
def test_doubling_joins_neighbouring_batches(count):
    batches = np.arange(2.0 * count)[:, None] ** 2
    joined = extend_batches(batches[:count].copy(), batches[count:])
    assert_array_equal(joined, batches[::2] + batches[1::2])
