from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skjmls import JMLS, RBPSAEMIdentifier, datasets, metrics, models
from skjmls._core.table.series import Series
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.initialize.subspace import subspace_start
from skjmls._learning.initialize.surrogate import surrogate_of
from skjmls._learning.setup import set_up
from skjmls._segmentation import surrogate as surrogate_module
from skjmls._segmentation.consensus import consensus
from skjmls._segmentation.costs import RegressionCost
from skjmls._segmentation.merging import from_windows
from skjmls._segmentation.multistart import Optima
from skjmls._segmentation.segment_moves import regroup
from skjmls._segmentation.split_and_merge import split_and_merge
from skjmls._segmentation.surrogate_em import Optimum, run_em
from tests.learning.test_identify import fit, quiet_fit, score


def surrogate(y, n_modes=2, n_lags=0, **keywords):
    identifier = RBPSAEMIdentifier(n_modes, 0, n_lags=n_lags, **keywords)
    identifier._seed = 0
    setup = set_up(identifier._options(), Series.of(y, y[:, :0]).with_lags(n_lags), None, Workers())
    return surrogate_of(setup.problem, setup.template)


def levels(modes, gap=10.0, seed=0):
    return gap * modes[:, None] + np.random.default_rng(seed).normal(size=(len(modes), 1))


@pytest.mark.parametrize("noise", ["full", "diagonal"])
def test_the_cost_is_that_of_a_product_of_student_predictions(noise):
    rough = surrogate(np.random.default_rng(0).normal(size=(40, 2)), n_lags=1, noise=noise)
    cost, rows = RegressionCost(rough, 0.3), slice(1, 12)
    expected = 0.0
    for outputs in [[0, 1]] if noise == "full" else [[0], [1]]:
        gram, slopes = 0.3 * np.eye(3), np.zeros((3, len(outputs)))
        scatter = 0.3 * rough.pooled[np.ix_(outputs, outputs)]
        pairs = zip(rough.regressors[rows], rough.residuals[rows][:, outputs], strict=True)
        for freedom, (x, y) in enumerate(pairs, 1):
            spread, error = 1 + x @ np.linalg.solve(gram, x), y - x @ slopes
            shape = scatter * spread / freedom
            expected += stats.multivariate_t.logpdf(error, shape=shape, df=freedom)
            gram, scatter = gram + np.outer(x, x), scatter + np.outer(error, error) / spread
            slopes = slopes + np.outer(np.linalg.solve(gram, x), error)
    found = -cost(cost.sums([rows])) - 11 * np.log(np.pi)
    assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("held", [2**24, 500])
def test_a_surrogate_learns_as_the_real_problem_does(held, monkeypatch):
    monkeypatch.setattr(surrogate_module, "_HELD", held)
    modes = np.arange(600) // 30 % 2
    y = levels(modes, 1.5)
    optima = run_em(surrogate(y), [(y[:, 0] > 0.7) * 1, modes, 1 - modes], 2, 100)
    proba = fit(y, n_states=0).predict_proba(y)
    for optimum, order in zip(optima, ([0, 1], [0, 1], [1, 0]), strict=True):
        assert abs(optimum.proba[:, order] - proba).mean() < 0.005


@pytest.mark.parametrize("tied", [["ar"], ["ar", "R"]])
def test_a_surrogate_learns_shared_coefficients_as_the_real_problem_does(tied):
    truth = JMLS(transmat=models.sticky(2, 0.95), ar=0.4, obs_offset=[0, 3], R=1)
    truth = truth if "R" in tied else truth.replace(R=[0.3, 2])
    sample = truth.sample(800, random_state=0)
    y = sample.observations
    (optimum,) = run_em(surrogate(y, n_lags=1, tied=tied), [sample.modes], 2, 100)
    assert abs(optimum.proba - fit(y, n_lags=1, tied=tied).predict_proba(y)).mean() < 0.005


def test_windows_are_merged_block_by_block():
    modes = np.arange(6000) // 200 % 3
    cost = RegressionCost(surrogate(levels(modes, 3.0), 3), 0.1)
    path = from_windows(cost, 3, 10, np.random.default_rng(0))
    assert metrics.mode_accuracy(modes, path) > 0.95


@pytest.mark.parametrize(
    "wrong",
    [[0, 1, 2, 0, 1, 2, 0, 2, 1], [0, 1, 1, 2, 1, 1, 0, 1, 1], [0, 1, 1, 0, 1, 1, 0, 1, 1]],
    ids=["misplaced", "one split and two merged", "one unused"],
)
def test_segment_moves_mend_a_path(wrong):
    modes = np.arange(9 * 48) // 48 % 3
    path = regroup(RegressionCost(surrogate(levels(modes), 3), 0.01), np.repeat(wrong, 48), 3)
    assert metrics.mode_accuracy(modes, path) == 1


def test_a_vote_cancels_each_paths_own_mistake():
    rng, modes, paths = np.random.default_rng(0), np.arange(800) // 50 % 4, []
    for stay in range(5):
        path = modes.copy()
        path[50 * stay : 50 * stay + 50] += 1
        paths.append(rng.permutation(4)[path % 4])
    assert metrics.mode_accuracy(modes, consensus(paths, 4)) == 1


@pytest.mark.parametrize(("n_levels", "stay", "gap"), [(20, 37, 100), (15, 100, 10), (20, 11, 1e4)])
def test_levels_visited_in_turn_are_all_found(n_levels, stay, gap):
    modes = np.arange(n_levels * stay) // stay
    y = levels(modes, gap)
    assert_array_equal(quiet_fit(y, n_modes=n_levels, n_states=0)[0].predict(y), modes)


@pytest.mark.parametrize("seed", range(3))
def test_levels_that_last_one_row_are_all_found(seed):
    modes = np.random.default_rng(seed).permutation(16)[np.arange(800) % 16]
    y = levels(modes, 30, seed)
    assert_array_equal(quiet_fit(y, n_modes=16, n_states=0)[0].predict(y), modes)


@pytest.mark.parametrize("seed", [3, 17, 20, 58, 95])
def test_a_shared_lag_does_not_hide_the_levels_of_a_short_series(seed):
    truth = JMLS(transmat=[[0.75, 0.25], [0.07, 0.93]], ar=0.2, obs_offset=[-0.8, 0.8], R=0.49)
    X, shared = truth.sample(120, random_state=seed).observations, {"tied": ["ar", "R"]}
    cold, warm = fit(X, n_lags=1, **shared), fit(X, init=truth, method="em", **shared)
    assert 120 * (warm.history_[-1] - cold.history_[-1]) < 0.05


def test_many_levels_are_found_under_a_state():
    modes = np.arange(1200) // 100 % 6
    y = 30 * modes[:, None] + JMLS(A=0.8, Q=1, C=1, R=0.5).sample(1200, None, 0).observations
    identifier = fit(y, n_modes=6, tied=["A", "Q", "C", "R", "state_offset"], smoother="adjoint")
    assert_array_equal(identifier.predict(y), modes)


def test_fast_switching_is_still_found():
    truth = JMLS(transmat=np.full((3, 3), 1 / 3), D=[-2, 0, 2], obs_offset=[0, 1, 0], R=0.05)
    u = np.random.default_rng(0).normal(size=(600, 1))
    X = np.hstack([truth.sample(600, u, 0).observations, u])
    identifier = fit(X, n_modes=3, n_states=0, input_columns=[1])
    assert identifier.score(X) > score(truth, X, input_columns=[1])


def test_behaviours_with_few_rows_for_each_coefficient():
    rng = np.random.default_rng(0)
    ar = 0.9 * np.linalg.qr(np.eye(6) + 0.4 * rng.normal(size=(6, 1, 6, 6))).Q
    truth = JMLS(transmat=models.sticky(6, 0.98), ar=ar, R=np.eye(6))
    sample = truth.sample(900, random_state=0)
    identifier = quiet_fit(sample.observations, n_modes=6, n_lags=1)[0]
    from_truth = quiet_fit(sample.observations, init=truth, method="em")[0]
    found, known = (each.score_samples(sample.observations) for each in (identifier, from_truth))
    assert found[1:].sum() > known[1:].sum() - 1


def test_a_mode_of_nearly_collinear_rows_has_a_density():
    """Three rows fit three regressors exactly, and with huge slopes if they are nearly in line."""
    rng = np.random.default_rng(0)
    for _ in range(30):
        y = rng.normal(size=(6, 2))
        y[2] = (y[0] + y[1]) / 2 + 2e-4 * rng.normal(size=2)
        rough = replace(surrogate(y, n_lags=1), floor=np.full(2, 1e-10))
        (optimum,) = run_em(rough, [np.array([0, 0, 0, 0, 1, 1])], 2, 1)
        assert np.isfinite(optimum.objective)


@pytest.mark.parametrize("seed", range(3))
def test_split_and_merge_mends_what_em_cannot(seed):
    """Two modes share the lowest level, and one has the two highest. The modes switch at random."""
    rng = np.random.default_rng(seed)
    modes = rng.integers(4, size=800)
    rough = surrogate(levels(modes), n_modes=4)
    (stuck,) = run_em(rough, [np.choose(modes, [rng.integers(2, size=800), 2, 3, 3])], 4, 40)
    assert metrics.mode_accuracy(modes, stuck.path) < 0.8
    mended = split_and_merge(rough, stuck, rng)[-1]
    assert metrics.mode_accuracy(modes, mended.path) == 1


@pytest.mark.parametrize("seed", range(3))
def test_two_very_quiet_modes_are_told_apart(seed):
    """The surrogate's prior on the noise is louder than both."""
    modes = np.tile(np.repeat([0, 1, 0, 2], 50), 5)
    noise = np.array([1, 1e-3, 1e-5])[modes] * np.random.default_rng(seed).normal(size=1000)
    found = quiet_fit(noise[:, None], n_modes=3, n_states=0)[0]
    assert metrics.mode_accuracy(modes, found.predict(noise[:, None])) > 0.99


def shortfall(truth, X, **keywords):
    """Return the nats by which a cold fit ends below one from the truth."""
    sizes = {name: getattr(truth, name) for name in ("n_modes", "n_states", "n_lags")}
    cold, warm = (
        quiet_fit(X, **start, **keywords)[0] for start in (sizes, {"init": truth, "method": "em"})
    )
    return len(X) * (warm.score(X) - cold.score(X))


@pytest.mark.parametrize("seed", [22, 30, 50])
def test_a_shared_state_does_not_absorb_levels_that_switch_fast(seed):
    sensors = {"C": [[1], [0.5]], "D": [[1], [0.3]], "obs_offset": [[0, -0.5], [2.5, 1]], "R": 0.3}
    chain = {"transmat": [[0.95, 0.05], [0.1, 0.9]], "switch_input": [0, 2.0]}
    truth, rng = JMLS(A=0.7, Q=0.2, **sensors, **chain), np.random.default_rng(seed)
    u = rng.normal(size=(600, 1))
    X = np.hstack([truth.sample(600, u, rng).observations, u])
    tied = ["A", "Q", "C", "B", "state_offset"]
    assert shortfall(truth, X, tied=tied, input_columns=2, switch_on=2) < 1


def test_rows_after_switches_that_claim_two_spare_modes():
    data = datasets.make_random_planar(16_000, random_state=1001)
    X, roles = data.X[:8000], {"input_columns": [1]}
    found = RBPSAEMIdentifier(3, 2, **roles, random_state=1001).fit(X)
    assert found.score(X) > score(data.model, X, **roles) - 0.02


def test_the_subspace_start_of_a_smooth_series_is_nearly_noiseless():
    turn = 0.999 * np.array([[np.cos(0.1), np.sin(0.1)], [-np.sin(0.1), np.cos(0.1)]])
    y = JMLS(A=turn, Q=np.diag([0, 1.0]), C=[[1, 0]], R=1e-8).sample(1000, None, 0).observations
    identifier = RBPSAEMIdentifier(1, 2)
    identifier._seed = 0
    setup = set_up(identifier._options(), Series.of(y, y[:, :0]), None, Workers())
    start = subspace_start(setup.problem, setup.template, np.zeros(1000, np.int64))
    assert start.R.item() < 1e-4  # of the series' variance


@pytest.mark.parametrize("seed", range(3))
def test_fast_levels_are_found_in_one_column_of_twenty(seed):
    rng = np.random.default_rng(seed)
    modes, X = rng.integers(2, size=3000), rng.normal(size=(3000, 20))
    X[:, 0] += 6 * modes
    found = RBPSAEMIdentifier(2, 0, random_state=seed).fit(X)
    assert metrics.mode_accuracy(modes, found.predict(X)) > 0.99


@pytest.mark.parametrize(
    ("segments", "guesses", "n_rows", "expected"),
    [
        ([0], [0, 0, 0, -50], 1000, True),
        ([0, 0, 0, 0, 0], [-50], 1000, False),
        ([0], [-1, -1, -1, -1], 1000, False),
        ([0], [0, 0, 0, -50], 200, False),
    ],
)
def test_an_optimum_is_confirmed_by_close_starts_of_which_one_is_a_guess(
    segments, guesses, n_rows, expected
):
    def optima(objectives):
        return [
            Optimum(each, np.ones((n_rows, 1)), np.ones((1, 1)), 1.0, False) for each in objectives
        ]

    assert Optima(optima(segments), optima(guesses)).is_confirmed == expected
