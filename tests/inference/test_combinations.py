"""Features in combination: every method's per-row results against the oracle.

A seed draws which features a problem has. To add one, draw it in ``draw``, and give the oracle
its mathematics. A result that calls itself exact must be; any other has its method's tolerance.
"""

import pickle
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp, ndtr

from skjmls import JMLS, JMLSFilter, JMLSMapEstimator, JMLSSmoother, NonlinearJMLS, VaryingJMLS
from tests import oracle
from tests.textbook import random_model

pytestmark = pytest.mark.parametrize("seed", range(48))

FILTERS = ("gpb2", "imm", "particle")
SAMPLERS = ("gibbs", "particle_gibbs", "ancestor_sampling")
FIELDS = ("mode_proba", "state_mean", "state_var", "obs_mean", "obs_var", "obs_weight")
LENGTHS = 4, 2
# In probability, in nats, and in deviations. With Gaussian noise and an exact method it is 1e-7.
TOLERANCE = {"gpb2": 0.05, "imm": 0.3, "kim": 0.3, "adjoint": 0.05, "other": 0.04, "sampler": 0.12}


def noise_by_row(u, n_obs):
    return (0.5 + u[:, :1, None] ** 2) * (np.eye(n_obs) + 0.2)


def stay_by_row(u):
    leave = 1 / (3 + u[:, :1, None] ** 2)
    return np.where(np.eye(2) > 0, 1 - leave, leave)


def draw_model(rng):
    def sometimes(chance=0.5):
        return rng.random() < chance

    sizes = {"K": 1 + sometimes(0.75), "n": rng.integers(3), "m": 1 + sometimes(0.7)}
    model = random_model(rng, **sizes, q=int(sometimes(0.7)), p=rng.integers(3))
    # Modes a deviation or so apart leave the paths in doubt, and a fault in their weights shows.
    arrays = ("A", "B", "C", "D", "obs_offset", "state_offset", "init_mean")
    model = model.replace(
        **{
            k: (a := getattr(model, k)) * 0.4 + a[:1] * 0.6
            for k in arrays
            if getattr(model, k).size
        },
        df=6 if sometimes() else None,
        input_delay=int(sometimes()),
    )
    if sometimes(0.3):
        model = model.replace(switch_obs=rng.normal(size=model.switch_obs.shape) / 2)
    if not model.n_inputs:
        return model
    if sometimes(0.3):
        model = model.replace(switch_input=rng.normal(size=model.switch_input.shape))
    functions = {"R": partial(noise_by_row, n_obs=model.n_obs)} if sometimes(0.3) else {}
    functions |= {"transmat": stay_by_row} if model.n_modes == 2 and sometimes(0.3) else {}
    return VaryingJMLS(model, **functions) if functions else model


def draw_rows(model, n_rows, rng, empty, missing):
    u = rng.normal(size=(n_rows, model.n_inputs))
    y = model.replace(df=None).sample(n_rows, u, rng).observations
    y[rng.random(y.shape) < missing] = y[rng.random(n_rows) < empty] = np.nan
    return np.hstack([y, u])


@cache
def draw(seed):
    rng = np.random.default_rng(seed)
    model = draw_model(rng)
    empty, missing = rng.choice([0, 0.25, 0.25]), rng.choice([0, 0.25, 0.25])
    parts = [draw_rows(model, n_rows, rng, empty, missing) for n_rows in LENGTHS]
    ids = rng.permutation(np.repeat([0, 1], LENGTHS))
    X = np.column_stack([np.empty((len(ids), parts[0].shape[1])), ids])
    for number, part in enumerate(parts):
        X[ids == number, :-1] = part
    inputs = list(range(model.n_obs, X.shape[1] - 1)) or None
    return SimpleNamespace(
        model=model,
        X=X,
        parts=parts,
        ids=ids,
        solved=[oracle.solve(model, part) for part in parts],
        settings={"input_columns": inputs, "sequence_column": -1, "random_state": 0},
    )


def expected(problem, name, rows_seen):
    """One field for the rows of X; ``rows_seen`` maps a row's position and length to a count."""
    by_sequence = [
        np.array([getattr(found.given(rows_seen(t, n)), name)[t] for t in range(n)])
        for found, n in zip(problem.solved, LENGTHS, strict=True)
    ]
    return in_order(problem, by_sequence)


def in_order(problem, by_sequence):
    return np.concatenate(by_sequence)[np.argsort(np.argsort(problem.ids, kind="stable"))]


def tolerance(problem, kind, is_exact):
    if problem.model.df is None and is_exact:
        return 1e-7
    return TOLERANCE["other" if is_exact or kind not in TOLERANCE else kind]


def assert_close(found, right, allowed, name):
    assert_allclose(
        found, right, 2 * allowed if "var" in name else allowed / 2, allowed, err_msg=name
    )


def assert_matches(problem, result, rows_seen, allowed, names=FIELDS):
    found = vars(result) | {"state_var": result.state_cov.diagonal(0, 1, 2)}
    for name in names:
        assert_close(found[name], expected(problem, name, rows_seen), allowed, name)


@pytest.mark.parametrize("method", FILTERS)
def test_filters(seed, method):
    problem = draw(seed)
    tracker = JMLSFilter(problem.model, method=method, **problem.settings).fit(problem.X)
    result, ahead = tracker.infer(problem.X), tracker.one_step(problem.X)
    allowed = tolerance(problem, method, result.exact or method == "particle")
    assert_matches(problem, result, lambda t, n: t + 1, allowed)
    scores = in_order(problem, [found.scores for found in problem.solved])
    assert_allclose(tracker.score_samples(problem.X), scores, 0, allowed)
    allowed = tolerance(problem, method, ahead.exact)
    for name, found in (
        ("cell_mean", ahead.obs_mean),
        ("cell_var", ahead.obs_cov.diagonal(0, 1, 2)),
    ):
        assert_close(found, expected(problem, name, lambda t, n: t), allowed, name)
    shares = [
        [found.given(t).cdf(t, row[: problem.model.n_obs]) for t, row in enumerate(part)]
        for found, part in zip(problem.solved, problem.parts, strict=True)
    ]
    assert_allclose(ndtr(ahead.normal_scores), in_order(problem, shares), 0, allowed)


@pytest.mark.parametrize("method", ["auto", "exact", "adjoint", "kim", "sampler"])
def test_smoothers(seed, method):
    problem, sampler = draw(seed), {"method": SAMPLERS[seed % 3], "n_iter": 600}
    settings = (sampler if method == "sampler" else {"method": method}) | problem.settings
    smoother = JMLSSmoother(problem.model, **settings).fit(problem.X)
    result = smoother.infer(problem.X)
    kind = "sampler" if result.diagnostics else result.method
    allowed = tolerance(problem, kind, result.exact)
    is_rough = method == "kim" and problem.model.n_modes > 1  # its states can be far off
    assert_matches(problem, result, lambda t, n: n, allowed, FIELDS[: 1 if is_rough else None])
    assert result.log_likelihood == pytest.approx(smoother.score_samples(problem.X).sum(), abs=1e-9)
    if method == "exact":
        scores = in_order(problem, [found.scores for found in problem.solved])
        assert_allclose(smoother.score_samples(problem.X), scores, 0, allowed)


def test_posterior_draws(seed):
    problem = draw(seed)
    smoother = JMLSSmoother(problem.model, **problem.settings).fit(problem.X)
    draws = smoother.sample_posterior(problem.X, 2000)
    found = {
        "mode_proba": np.eye(problem.model.n_modes)[draws.modes].mean(axis=0),
        "state_mean": draws.states.mean(axis=0),
        "state_var": draws.states.var(axis=0),
    }
    for name, value in found.items():
        assert_close(value, expected(problem, name, lambda t, n: n), TOLERANCE["sampler"], name)


def test_the_map_path(seed):
    problem = draw(seed)
    result = JMLSMapEstimator(problem.model, **problem.settings).fit(problem.X).infer(problem.X)
    reached, best = 0.0, sum(found.log_joint.max() for found in problem.solved)
    for number, found in enumerate(problem.solved):
        reached += found.log_joint[
            (found.paths == result.modes[problem.ids == number]).all(axis=1)
        ][0]
    if problem.model.df is None:
        assert_allclose([reached, result.objective], best, 0, 1e-7)
    else:  # with a state the path also chooses each row's scale
        assert reached > best - (1.0 if problem.model.n_states else 0.05)
    if problem.model.df is None and problem.model.n_modes == 1:
        for name in ("state_mean", "obs_mean", "obs_var"):
            assert_close(getattr(result, name), expected(problem, name, lambda t, n: n), 1e-7, name)


def test_forecasts(seed):
    problem, horizon = draw(seed), 2
    model, past = problem.model, problem.parts[1]
    future = np.hstack(
        [np.full((horizon, model.n_obs), np.nan), np.ones((horizon, model.n_inputs))]
    )
    tracker = JMLSFilter(model, **problem.settings).fit(problem.X)
    found = tracker.forecast(
        problem.X, horizon, future[:, model.n_obs :] if model.n_inputs else None
    )
    right = oracle.solve(model, np.vstack([past, future])).given(len(past))
    own = list(found.sequences).index(1)
    simulated = getattr(model, "base", model).switch_obs.any()
    allowed = 0.1 if simulated else tolerance(problem, "gpb2", True)
    for step in range(1 if simulated else horizon):  # the oracle's drivers stand still in a gap
        row, variances = len(past) + step, found.obs_cov[own, step].diagonal()
        assert_close(found.obs_mean[own, step], right.cell_mean[row], allowed, "mean")
        assert_close(variances, right.cell_var[row], allowed, "var")
        for share, end in zip((0.1, 0.9), found.interval(0.8), strict=True):
            assert_allclose(right.cdf(row, end[own, step]), share, 0, 0.015)


def test_linear_functions_in_a_nonlinear_model(seed):
    problem = draw(seed)
    base = getattr(problem.model, "base", problem.model)
    if not base.n_states or base.n_lags or base.switch_obs.any():
        with pytest.raises(ValueError, match=r"no state|cannot have ar or switch_obs"):
            NonlinearJMLS(problem.model, observe=lambda x, u: x)
        return

    def observe(x, u, k):
        return x @ base.C[k].T + u @ base.D[k].T + base.obs_offset[k]

    model = NonlinearJMLS(
        problem.model, observe=[partial(observe, k=k) for k in range(base.n_modes)]
    )
    result = JMLSFilter(model, **problem.settings).fit(problem.X).infer(problem.X)
    assert_matches(problem, result, lambda t, n: t + 1, TOLERANCE["gpb2"])


def with_a_count_and_a_choice(model, signals):
    """Add two outputs that see the mode alone, so that they only weigh the oracle's paths."""
    m, lags = model.n_obs, (model.n_modes, model.n_lags, model.n_obs)

    def widened(array, *axes):
        return np.pad(array, [(0, 2 * (axis in axes)) for axis in range(array.ndim)])

    arrays = {k: getattr(model, k) for k in ("transmat", "startprob", "df", "input_delay")}
    arrays |= {"R": widened(model.R, 1, 2), "switch_obs": widened(model.switch_obs, 2)}
    if model.n_inputs:
        arrays |= {"D": widened(model.D, 1), "switch_input": model.switch_input}
    if model.n_states:
        own = ("A", "Q", "state_offset", "init_mean", "init_cov", *["B"][: model.n_inputs])
        arrays |= {k: getattr(model, k) for k in own} | {"C": widened(model.C, 1)}
    if model.n_lags:
        size, cov = model.n_lags * (m + 2), model.init_lag_cov.reshape(*lags, *lags[1:])
        arrays["ar"] = widened(model.ar, 2, 3)
        arrays["init_lag_mean"] = widened(model.init_lag_mean.reshape(lags), 2).reshape(-1, size)
        arrays["init_lag_cov"] = widened(cov, 2, 4).reshape(-1, size, size)
    family = ["gaussian"] * m + ["poisson", "bernoulli"]
    return JMLS(**arrays, obs_offset=np.hstack([model.obs_offset, signals]), family=family)


def test_counts_and_choices_beside_the_other_columns(seed):
    problem, rng = draw(seed), np.random.default_rng([seed, 2])
    base = getattr(problem.model, "base", problem.model)
    signals, part = rng.normal(size=(base.n_modes, 2)), problem.parts[0]
    cells = np.column_stack([rng.poisson(2, len(part)), rng.integers(2, size=len(part))]) * 1.0
    cells[rng.random(cells.shape) < 0.2] = np.nan
    counts = stats.poisson.logpmf(cells[:, :1], np.exp(signals[:, 0]))
    choices = stats.bernoulli.logpmf(cells[:, 1:], expit(signals[:, 1]))
    weights, found = np.nansum([counts, choices], axis=0), oracle.solve(base, part)
    log_joint = found.log_joint + weights[np.arange(len(part)), found.paths].sum(axis=1)
    total = logsumexp(log_joint)
    proba = np.tensordot(np.exp(log_joint - total), np.eye(base.n_modes)[found.paths], 1)

    X = np.hstack([part[:, : base.n_obs], cells, part[:, base.n_obs :]])
    inputs = list(range(base.n_obs + 2, X.shape[1])) or None
    model = with_a_count_and_a_choice(base, signals)
    result = JMLSSmoother(model, method="adjoint", input_columns=inputs).fit(X).infer(X)
    allowed = tolerance(problem, "adjoint", result.exact)
    assert_allclose(result.mode_proba, proba, 0, allowed)
    is_exact = base.n_modes == 1 or not (base.n_states or base.n_lags)  # the scores are GPB2's
    assert_allclose(result.log_likelihood, total, 0, tolerance(problem, "gpb2", is_exact))


@cache
def longer(seed):
    """A model, rows with stretches of every size, a glitch and a long gap, and the settings.

    Some models also get a count and a choice that see their state.
    """
    problem, rng = draw(seed), np.random.default_rng([seed, 1])
    X = draw_rows(problem.model, 70, rng, 0.06, 0.06)
    X[rng.integers(10, 60), 0] = 1e6 if problem.model.df else 30
    X[30:60:2, -1 - problem.model.n_inputs] = np.nan
    settings = problem.settings | {"sequence_column": None, "n_particles": 12}
    if seed % 3 or not isinstance(problem.model, JMLS):
        return problem.model, X, settings
    m, signals = problem.model.n_obs, np.zeros((problem.model.n_modes, 2))
    model = with_a_count_and_a_choice(problem.model, signals)
    if model.n_states:
        model = model.replace(C=model.C + 0.3 * (np.arange(m + 2) >= m)[:, None])
    X = np.minimum(X, 100)  # as a lag, a huge glitch leaves rounding that reorders particles
    cells = np.column_stack([rng.poisson(1, 70), rng.integers(2, size=70)])
    X = np.hstack([X[:, :m], np.where(rng.random((70, 2)) < 0.3, np.nan, cells), X[:, m:]])
    return model, X, settings | {"input_columns": list(range(m + 2, X.shape[1])) or None}


@pytest.mark.parametrize("method", FILTERS)
def test_a_later_row_never_changes_a_filters_earlier_ones(seed, method):
    model, X, settings = longer(seed)
    tracker = JMLSFilter(model, method=method, **settings).fit(X)

    def results(rows):
        result, ahead = tracker.infer(rows), tracker.one_step(rows)
        names = ("mode_proba", "state_mean", "state_cov", "obs_mean", "obs_var", "obs_weight")
        return [*(getattr(result, k) for k in names), ahead.obs_mean, tracker.score_samples(rows)]

    whole = results(X)
    for stop in (1, 9, 31, 44):
        for early, late in zip(results(X[:stop]), whole, strict=True):
            assert_allclose(early, late[:stop], 1e-7, 1e-8)


@pytest.mark.parametrize("method", FILTERS)
def test_a_stream_gives_what_its_filter_does(seed, method):
    model, X, settings = longer(seed)
    tracker, m = JMLSFilter(model, method=method, **settings).fit(X), model.n_obs
    stream, result, scores = tracker.stream(), tracker.infer(X), tracker.score_samples(X)
    for t, row in enumerate(X):
        stream = pickle.loads(pickle.dumps(stream)) if t % 11 == 0 else stream
        update = stream.update(row[:m], row[m:] if len(row) > m else None)
        right = result.mode_proba[t], result.state_mean[t], result.state_cov[t], scores[t]
        for found, wanted in zip(update, right, strict=True):
            assert_allclose(found, wanted, 1e-6, 1e-7)
