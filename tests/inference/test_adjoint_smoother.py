"""``method="adjoint"``: exact where GPB2 is, close elsewhere, and safe on bad data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

from skjmls import JMLS, JMLSFilter, JMLSSmoother, datasets, models
from skjmls._core.smoothers.adjoint_smoother import smooth_rows
from skjmls._core.table.piecewise import filter_tables
from skjmls._core.table.series import Series
from tests.textbook import assert_same, enumerate_paths, infer, random_model, simulate

EVERYTHING = ("mode_proba", "state_mean", "state_cov", "obs_mean")


def adjoint(model, X, **columns):
    return infer(JMLSSmoother(model, method="adjoint", **columns), X)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize(("K", "n"), [(1, 1), (1, 4), (1, 5), (3, 2)])
def test_the_sweep_is_exact_with_one_mode_or_no_memory(K, n):
    """The estimator takes a shorter way with one mode, and gives no pairs of modes."""
    model = random_model(0, K=K, n=n, **({"A": np.zeros((n, n))} if K > 1 else {}))
    X = simulate(model, 5, gaps=0.2)[0]
    series, exact = Series.of(X, X[:, :0], np.arange(5)), enumerate_paths(model, X)
    (found,) = smooth_rows(filter_tables(model._system(series.u), series), pairs=True)
    assert_allclose(found.proba, exact.mode_proba, atol=1e-9)
    assert_allclose(found.mean, exact.state_mean, atol=1e-9)
    assert_allclose(found.cov, exact.state_cov, atol=1e-9)
    one_hot = np.eye(K)[exact.paths]
    pairs = np.einsum("p,ptj,ptk->tjk", exact.weights, one_hot[:, :-1], one_hot[:, 1:])
    assert_allclose(found.pairs[1:], pairs, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("n_rows", "changes"), [(2, {}), (5, {"A": np.zeros((2, 2))})], ids=["two rows", "no memory"]
)
def test_it_is_exact_where_merging_loses_nothing(seed, n_rows, changes):
    model = random_model(seed, K=3, q=1, **changes)
    X, columns = simulate(model, n_rows, seed, gaps=0.2)
    found, exact = adjoint(model, X, **columns), enumerate_paths(model, X)
    assert_same(found, exact, 1e-7)
    assert_allclose(found.log_likelihood, exact.log_likelihood)
    enumerated = infer(JMLSSmoother(model, method="exact", **columns), X)
    assert_allclose(found.obs_mean, enumerated.obs_mean, atol=1e-7)


def test_elsewhere_it_closes_most_of_the_filters_gap_to_the_posterior():
    errors = []
    for seed in range(8):
        model = random_model(seed)
        X = simulate(model, 7, seed, gaps=0.1)[0]
        exact, both = enumerate_paths(model, X), (adjoint(model, X), infer(JMLSFilter(model), X))
        errors.append(
            [
                [rms(getattr(r, name) - getattr(exact, name)) for name in EVERYTHING[:3]]
                for r in both
            ]
        )
    smoothed, filtered = np.mean(errors, axis=0)
    assert (smoothed < 0.1 * filtered).all()


def test_it_tracks_a_manoeuvre_as_well_as_the_sampler():
    data = datasets.make_maneuver(1000, random_state=0)
    sampled = JMLSSmoother(data.model, random_state=0).fit_transform(data.X)
    found = adjoint(data.model, data.X).state_mean
    assert rms(found - data.states) < 1.1 * rms(sampled - data.states)


TURN = models.coordinated_turn([0, 0.1, -0.1], accel_std=0.1, noise_std=20, stay=0.97)
TRACKER = models.constant_velocity(accel_std=[0.1, 3])


@pytest.mark.parametrize(
    "model",
    [TURN.replace(init_mean=[0, 50, 0, 0], init_cov=100), TRACKER, datasets.make_ring().model],
    ids=["turn", "diffuse", "ring"],
)
def test_its_covariances_cover_the_true_states_row_by_row(model):
    distances = []
    for seed in range(40):
        run = model.sample(200, random_state=seed)
        found = adjoint(model, run.observations)
        error = found.state_mean - run.states
        distances += [*(error * np.linalg.solve(found.state_cov, error[..., None])[..., 0]).sum(1)]
    assert 0.003 < np.mean(distances > chi2.isf(0.01, 4)) < 0.025
    assert max(distances) < 200


def test_a_diffuse_prior_does_not_widen_the_first_rows():
    model = models.constant_velocity(accel_std=[0.3, 1])
    for seed in range(10):
        X = model.sample(8, random_state=seed).observations
        found, exact = adjoint(model, X), infer(JMLSSmoother(model, method="exact"), X)
        assert_allclose(*(each.state_cov.diagonal(0, 1, 2) for each in (found, exact)), 0.25)


def test_a_state_that_the_next_row_reveals_stays_known_if_the_modes_are_clear():
    delayed = {"A": [[0.5, 0], [1, 0]], "Q": np.diag([1.0, 0]), "C": [[0, 1]], "R": 1e-3}
    model = JMLS(transmat=models.sticky(2, 0.9), obs_offset=[0, 30], **delayed)
    X = model.sample(7, random_state=0).observations
    assert_same(adjoint(model, X), enumerate_paths(model, X), 1e-7)


def with_outliers(data, rng):
    noise = np.sqrt(np.diag(data.model.R[0]))
    jumps = 50 * noise * rng.normal(size=data.X.shape) * (rng.random((len(data.X), 1)) < 0.03)
    return data.model, data.X + jumps


def overconfident(data, rng):
    model = data.model
    stays = models.sticky(model.n_modes, 0.999)
    return model.replace(Q=model.Q / 100, R=model.R / 100, transmat=stays), data.X


@pytest.mark.parametrize("spoil", [with_outliers, overconfident])
@pytest.mark.parametrize("name", ["maneuver", "ring", "oscillators", "spikes", "turns"])
def test_it_stays_a_distribution_near_the_filter_when_the_model_is_wrong(name, spoil):
    for seed in range(3):
        data = getattr(datasets, f"make_{name}")(random_state=seed)
        model, X = spoil(data, np.random.default_rng(seed))
        found, filtered = adjoint(model, X), infer(JMLSFilter(model), X)
        assert ((found.mode_proba >= 0) & (found.mode_proba <= 1)).all()
        assert_allclose(found.mode_proba.sum(axis=1), 1, atol=1e-12)
        assert_array_equal(found.state_cov, found.state_cov.swapaxes(1, 2))
        values = np.linalg.eigvalsh(found.state_cov)
        assert (values[:, 0] >= -1e-12 * values[:, -1]).all()
        ours, theirs = (abs(each.state_mean - data.states).max() for each in (found, filtered))
        assert ours <= 1.5 * theirs


def test_it_returns_what_the_other_smoothers_do():
    model = random_model(0, K=3, q=1)
    X, columns = simulate(model, 30, gaps=0.2)
    smoother = JMLSSmoother(model, method="adjoint", random_state=0, **columns).fit(X)
    found, kim = smoother.infer(X), infer(JMLSSmoother(model, method="kim", **columns), X)
    assert (found.method, found.exact, found.diagnostics) == ("adjoint", False, None)
    assert list(found.to_frame()) == list(kim.to_frame())
    assert np.isfinite(found.to_frame().to_numpy(float)).all()
    assert_array_equal(smoother.predict_proba(X), found.mode_proba)
    assert_array_equal(smoother.transform(X), found.state_mean)
    filtered = infer(JMLSFilter(model, **columns), X)
    assert_allclose(found.log_likelihood, filtered.log_likelihood)
    for name in EVERYTHING:  # the last row has no later ones
        assert_allclose(getattr(found, name)[-1], getattr(filtered, name)[-1], atol=1e-10)
    assert smoother.sample_posterior(X[:5], 3).states.shape == (3, 5, 2)


def test_sequences_are_smoothed_apart():
    model = random_model(1, K=3)
    X, ids = simulate(model, 41, gaps=0.2)[0], np.append(np.arange(40) % 2, 2)
    together = adjoint(model, np.column_stack([X, ids]), sequence_column=2)
    for each in range(3):
        alone = adjoint(model, X[ids == each])
        for name in EVERYTHING:
            assert_allclose(getattr(together, name)[ids == each], getattr(alone, name), atol=1e-9)
