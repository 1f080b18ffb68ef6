import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from skjmls import JMLS, JMLSMapEstimator, datasets
from skjmls._core.table.series import Series
from skjmls._inference.decoding import map_targets
from skjmls._inference.decoding import search as decoding
from skjmls._inference.decoding.map_targets import TARGETS, Joint, Modes
from skjmls._inference.decoding.schedules import SCHEDULES, temperatures
from skjmls._inference.sampling.augmentation import Augmentation
from tests.textbook import (
    CASES,
    break_function,
    case,
    chi_square_p,
    complete_log_density,
    enumerate_paths,
    infer,
    random_model,
    simulate,
)

from .test_smoothers import ambiguous_problem

WAYS = [(target, method) for target, kind in TARGETS.items() for method in kind.methods]
REGULAR = ["plain", "inputs", "gaps", "ring"]


def decoded(problem, **keywords):
    return infer(
        JMLSMapEstimator(
            problem.model, input_columns=problem.input_columns, random_state=0, **keywords
        ),
        problem.X,
    )


@pytest.mark.parametrize("name", CASES)
def test_auto_reaches_the_enumerated_optimum(name):
    problem = case(name)
    result = decoded(problem)
    assert_array_equal(result.modes, problem.map_modes)
    assert_allclose(result.objective, problem.map_objective, atol=1e-8)
    if name in REGULAR:
        result = decoded(problem, target="joint")
        assert_array_equal(result.modes, problem.joint_map_modes)
        assert_allclose(result.objective, problem.joint_map_objective, atol=1e-8)
    else:
        for target in ("joint", "states"):
            with pytest.raises(ValueError, match="Use target='modes'"):
                decoded(problem, target=target)


@pytest.mark.parametrize("method", ["auto", "ascent", "anneal"])
@pytest.mark.parametrize("name", ["gaps", "ring"])
def test_the_state_path_is_a_local_maximum_of_the_sum_over_modes(name, method):
    problem, rng = case(name), np.random.default_rng(0)
    problem.X = problem.X[:5]
    paths, result = (
        enumerate_paths(problem.model, problem.X).paths,
        decoded(problem, target="states", method=method),
    )

    def by_path(states):
        return [complete_log_density(problem.model, problem.X, path, states) for path in paths]

    assert_allclose(result.objective, logsumexp(by_path(result.state_mean)), atol=1e-8)
    assert_array_equal(result.modes, paths[np.argmax(by_path(result.state_mean))])
    for step in 1e-3 * rng.normal(size=(4, *result.state_mean.shape)):
        assert (
            max(logsumexp(by_path(result.state_mean + s * step)) for s in (1, -1))
            < result.objective
        )


@pytest.mark.parametrize("target", TARGETS)
def test_ascent_never_lowers_its_objective(target):
    model = random_model(5, K=3, q=1)
    X, keywords = simulate(model, 300, gaps=0.3)
    trace = infer(
        JMLSMapEstimator(model, target=target, method="ascent", random_state=0, **keywords), X
    ).trace
    assert np.diff(trace).min() > -1e-9
    assert trace[-1] > trace[0] + 1


def test_the_state_ascent_is_one_coordinate_at_a_time():
    """With one mode each conditional is Gaussian, so a sweep is one of Gauss and Seidel's."""
    model = random_model(0, K=1, n=1, m=1)
    X = simulate(model, 6)[0]
    exact, problem = enumerate_paths(model, X), copies("states", model, X, 1)
    precision, peak, expected = np.linalg.inv(exact.covs[0]), exact.state_mean[:, 0], np.zeros(6)
    steps = [states[:, 0].copy() for states, _ in problem.ascend(np.zeros((6, 1)))]
    assert len(steps) > 3
    for states in steps:
        for t in range(6):
            expected[t] -= precision[t] @ (expected - peak) / precision[t, t]
        assert_allclose(states, expected, atol=1e-10)


def test_the_state_ascent_alone_reaches_the_polished_maximum():
    alone, polished = (
        decoded(case("gaps"), target="states", method="ascent", polish=polish)
        for polish in (False, True)
    )
    assert_allclose(alone.objective, polished.objective, atol=1e-6)


@pytest.mark.parametrize(("Q", "stalls"), [(1e-4, False), (1e-12, True)])
def test_a_state_ascent_that_crawls_or_stalls_says_so(Q, stalls, monkeypatch):
    monkeypatch.setattr(decoding, "_MAX_ASCENT", 200)
    monkeypatch.setattr(map_targets.States, "start", lambda self, rng: np.zeros((30, 1)))
    model = JMLS(transmat=[[0.9, 0.1], [0.1, 0.9]], A=1, Q=Q, C=1, R=[1, 2], init_cov=10)
    X = np.random.default_rng(0).normal(3, 1, (30, 1))
    estimator = JMLSMapEstimator(model, target="states", method="ascent", polish=False)
    with pytest.warns(ConvergenceWarning, match="no local maximum.*polish=True"):
        alone = infer(estimator, X)
    assert (len(alone.trace) < 200) == stalls
    assert infer(estimator.set_params(polish=True), X).objective > alone.objective + 10


def copies(target, model, X, count):
    y = np.tile(X, (count, 1))
    series = Series.of(y, y[:, :0], np.arange(len(y)) % len(X))
    return TARGETS[target](model._system(series.u), series, lambda: None)


def check_tempered_distribution(target, method, temperature):
    (model, X, exact), rng = ambiguous_problem(), np.random.default_rng(0)
    log_weights = exact.log_joint / temperature
    if target == "joint":  # the tempered Gaussian in x integrates to a power of its determinant
        log_weights += (1 - 1 / temperature) / 2 * np.linalg.slogdet(exact.covs)[1]
    weights, problem = (
        np.exp(log_weights - logsumexp(log_weights)),
        copies(target, model, X, 20_000),
    )
    start = rng.choice(exact.paths, 20_000, p=weights).ravel()
    path = start.copy()
    for _ in range(3):
        path = getattr(problem, method)(path, temperature, rng)[0]
    assert (path != start).mean() > 0.05
    assert chi_square_p(exact.paths, path.reshape(-1, 5), weights) > 1e-3


@pytest.mark.parametrize("temperature", [0.5, 2.0])
@pytest.mark.parametrize(
    ("target", "method"), [("modes", "anneal"), ("modes", "metropolis"), ("joint", "anneal")]
)
def test_annealers_keep_the_tempered_distribution(target, method, temperature):
    check_tempered_distribution(target, method, temperature)


@pytest.mark.parametrize(
    ("target", "method", "owner", "name", "temperature"),
    [
        ("modes", "anneal", Modes, "anneal", 0.6),
        ("modes", "metropolis", Modes, "metropolis", 1.0),
        ("modes", "metropolis", Augmentation, "modes", 0.5),
        ("joint", "anneal", Joint, "anneal", 0.6),
        ("joint", "anneal", Augmentation, "states", 1.0),
    ],
    ids=["warm sweep", "accepts all", "tempered proposal", "warm draws", "untempered states"],
)
def test_that_check_rejects_a_wrong_temperature(
    target, method, owner, name, temperature, monkeypatch
):
    break_function(monkeypatch, owner, name, temperature=lambda _: temperature)
    with pytest.raises(AssertionError):
        check_tempered_distribution(target, method, 0.5)


@pytest.mark.parametrize(
    ("target", "method"), [way for way in WAYS if way[1] in ("anneal", "metropolis")]
)
def test_annealing_follows_its_schedule_with_no_polish_to_help(target, method):
    model = ambiguous_problem()[0]
    X = np.column_stack([model.sample(500, random_state=0).observations, np.arange(500) // 5])
    estimator = JMLSMapEstimator(model, target=target, method=method, polish=False, n_iter=90)
    estimator.set_params(schedule=lambda i: (3, 1, 0.05)[i // 30], sequence_column=1)
    hot, posterior, cold = infer(estimator.set_params(random_state=0), X).trace[[30, 60, 90]]
    assert hot + 20 < posterior < cold - 20


@pytest.mark.parametrize("temperature", [0.4, 2.5])
def test_the_state_annealer_keeps_the_tempered_distribution(temperature):
    model = JMLS(
        transmat=[[0.7, 0.3], [0.4, 0.6]],
        A=[0.8, -0.3],
        Q=[0.2, 1],
        C=1,
        R=[2, 1],
        state_offset=[1, -1],
    )
    X, grid, rng = np.array([[0.4], [-0.1]]), np.linspace(-10, 10, 401), np.random.default_rng(0)
    points, density = np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2), 0.0

    def normal(gap, variance):
        return np.exp(-(gap**2) / (2 * variance.item())) / np.sqrt(variance.item())

    for j, k in itertools.product(range(2), repeat=2):
        first = normal(points[:, 0] - model.init_mean[j], model.init_cov[j]) * normal(
            X[0] - points[:, 0], model.R[j]
        )
        moved = points[:, 1] - model.A[k, 0] * points[:, 0] - model.state_offset[k]
        second = normal(moved, model.Q[k]) * normal(X[1] - points[:, 1], model.R[k])
        density += model.startprob[j] * model.transmat[j, k] * first * second
    weights = density ** (1 / temperature) / (density ** (1 / temperature)).sum()
    problem, states = copies("states", model, X, 20_000), np.zeros((40_000, 1))
    for _ in range(25):
        problem.anneal(states, temperature, rng)
    for statistic in (lambda x: x[:, 0], lambda x: x[:, 1] ** 2, lambda x: x[:, 0] * x[:, 1]):
        drawn = statistic(states.reshape(-1, 2))
        assert abs(drawn.mean() - weights @ statistic(points)) < 4 * drawn.std() / np.sqrt(20_000)


@pytest.mark.parametrize(("target", "method"), WAYS)
def test_no_path_uses_a_forbidden_move(target, method):
    model = random_model(
        0, K=3, q=1, transmat=[[0.7, 0.3, 0], [0, 0.7, 0.3], [0.3, 0, 0.7]], startprob=[0, 1, 0]
    )
    X = simulate(random_model(1, K=3, q=1), 90, gaps=0.2)[0]
    X = np.column_stack([X, np.arange(90) // 30])
    estimator = JMLSMapEstimator(
        model, target=target, method=method, start_temperature=20, n_iter=20, n_init=2
    )
    result = infer(estimator.set_params(input_columns=[2], sequence_column=3, random_state=0), X)
    paths = result.modes.reshape(3, 30)
    assert (paths[:, 0] == 1).all()
    assert (model.transmat[paths[:, :-1], paths[:, 1:]] > 0).all()
    assert_allclose(estimator.score(X), result.objective / 90)
    assert result.objective >= result.trace.max() - 1e-9
    assert_array_equal(estimator.set_params(n_jobs=2).predict(X), result.modes)


@pytest.mark.parametrize(
    "make", [datasets.make_maneuver, datasets.make_spikes, datasets.make_oscillators]
)
def test_auto_beats_annealing(make):
    data = make(random_state=3)
    auto = JMLSMapEstimator(data.model).fit(data.X)
    annealed = JMLSMapEstimator(data.model, method="anneal", random_state=0).fit(data.X)
    assert auto.score(data.X) >= annealed.score(data.X) - 1e-12


def test_no_state_is_viterbi():
    model = random_model(0, K=3, n=0)
    X = simulate(model, 6)[0]
    exact, result = enumerate_paths(model, X), infer(JMLSMapEstimator(model, target="joint"), X)
    assert_array_equal(result.modes, exact.paths[exact.log_joint.argmax()])
    assert_allclose(result.objective, exact.log_joint.max())
    assert result.exact


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_schedules_run_from_start_to_end(schedule):
    values, steps = temperatures(schedule, 10, 0.1, 50), np.arange(50)
    assert_allclose(values[[0, -1]], [10, 0.1])
    x = steps if schedule in ("linear", "exponential") else np.log1p(steps)
    y = 1 / values if schedule in ("linear", "logarithmic") else np.log(values)
    assert_allclose(np.polyval(np.polyfit(x, y, 1), x), y, atol=1e-9)


def test_callable_schedules():
    assert_allclose(temperatures(lambda i: 0.8**i, 1, 1, 3), [1, 0.8, 0.64])
    assert_allclose(temperatures(lambda i, n: 1 - i / n, 1, 1, 2), [1, 0.5])
    with pytest.raises(ValueError, match="positive"):
        temperatures(lambda i: 1 - i, 1, 1, 3)


def test_a_grid_search_ranks_schedules_without_labels():
    data = datasets.make_spikes(random_state=0)
    grid = {"schedule": ["linear", "exponential"], "end_temperature": [0.05, 2.0]}
    annealer = JMLSMapEstimator(
        data.model, method="anneal", start_temperature=2, polish=False, random_state=0
    )
    search = GridSearchCV(annealer, grid, cv=[(np.arange(400),) * 2]).fit(data.X)
    scores = search.cv_results_["mean_test_score"]
    assert search.best_params_["end_temperature"] == 0.05
    assert scores[:2].min() > scores[2:].max() + 0.01


def test_a_method_that_does_not_fit_the_target_is_refused():
    data = datasets.make_spikes(random_state=0)
    with pytest.raises(ValueError, match="reveal the mode"):
        JMLSMapEstimator(data.model, method="metropolis").fit(data.X)
    with pytest.raises(ValueError, match="no method 'beam'"):
        decoded(case("plain"), target="states", method="beam")
    with pytest.raises(ValueError, match=r"Q is singular\. Use target='modes' or 'joint'"):
        JMLSMapEstimator(datasets.make_cdma().model, target="states").fit(data.X)
