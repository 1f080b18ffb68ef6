import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from skjmls import JMLS, JMLSSmoother, TripletModel, TripletSmoother
from tests.textbook import assert_same, condition, diagonal_blocks, infer, random_cov, random_model


def dense(model, T):
    """The joint law of x[0..T-1] and y[0..T-1], straight from the definition."""
    n, d = model.n_states, model.F.shape[-1]
    F, Q = (np.broadcast_to(each, (model.n_rows or T, d, d))[:T] for each in (model.F, model.Q))
    lift = np.eye((T + 1) * d) - np.pad(block_diag(*F), [(d, 0), (0, d)])
    drive = np.r_[model.init_mean, np.zeros(d - n), np.tile(model.offset, T)]
    index = np.arange((T + 1) * d).reshape(-1, d)
    spread = np.linalg.inv(lift)[np.r_[index[:-1, :n].ravel(), index[1:, n:].ravel()]]
    return spread @ drive, spread @ block_diag(
        model.init_cov, np.zeros((d - n,) * 2), *Q
    ) @ spread.T


def general(seed, *rows, rank=None):
    rng = np.random.default_rng(seed)
    return TripletModel(
        F=0.3 * rng.normal(size=(*rows, 5, 5)),
        Q=random_cov(rng, *rows, 5, rank=rank),
        n_obs=2,
        offset=rng.normal(size=5),
        init_mean=rng.normal(size=3),
        init_cov=random_cov(rng, 3),
    )


MODELS = {
    "constant": general(0),
    "by_row": general(1, 30),
    "singular": general(2, rank=3),
    "no_own_noise": general(3).replace(Q=block_diag(np.eye(3), np.zeros((2, 2)))),
    "colored": TripletModel.from_colored_noise(
        random_model(0, K=1), process_ar=0.7, measurement_ar=-0.5
    ),
    "colored_tracking": TripletModel.from_colored_noise(
        JMLS(A=[[1, 1], [0, 1]], Q=1, C=[[1, 0]], R=1, init_cov=1),
        G=[[0.5], [1]],
        process_cov=0.1,
        process_ar=0.9,
        measurement_ar=0.8,
    ),
    "scaled_lag": TripletModel(
        F=[[0.5, 0.2, 0], [1, 0, 0], [2.3, 0, 0]], Q=np.diag([1.0, 0, 0]), n_obs=1
    ),
}


@pytest.mark.parametrize("gaps", [0, 0.25])
@pytest.mark.parametrize("name", MODELS)
def test_every_method_equals_dense_conditioning(name, gaps):
    model, T = MODELS[name], 25
    X = model.sample(T, random_state=0).observations
    X[np.random.default_rng(0).random(X.shape) < gaps] = np.nan
    mean, cov, log_density = condition(*dense(model, T), X)
    for method in ("rts", "two_filter"):
        result = infer(TripletSmoother(model, method=method), X)
        assert_allclose(result.state_mean.ravel(), mean, atol=1e-8, rtol=0)
        assert_allclose(result.state_cov, diagonal_blocks(cov, T), atol=1e-8, rtol=0)
        assert_allclose(result.log_likelihood, log_density, atol=1e-8, rtol=0)
    filtered = infer(TripletSmoother(model, method="filter"), X)
    for t in (0, 7):
        mean, cov, _ = condition(*dense(model, t + 1), X[: t + 1])
        assert_allclose(filtered.state_mean[t], mean[-model.n_states :], atol=1e-8)
        assert_allclose(filtered.state_cov[t], diagonal_blocks(cov, t + 1)[t], atol=1e-8)


def test_samples_have_the_dense_law():
    model, rng = MODELS["by_row"], np.random.default_rng(0)
    draws = (model.sample(2, rng) for _ in range(1500))
    values = np.array([[*each.states.ravel(), *each.observations.ravel()] for each in draws])
    mean, cov = dense(model, 2)
    white = np.linalg.solve(np.linalg.cholesky(cov), (values - mean).T)
    assert_allclose(white @ white.T / 1500, np.eye(10), atol=0.13)


def test_a_one_mode_jmls_gives_the_same_answer():
    model = random_model(1, K=1)
    X = model.sample(20, random_state=0).observations
    names = ("state_mean", "state_cov", "obs_mean", "log_likelihood")
    assert_same(infer(TripletSmoother(model), X), infer(JMLSSmoother(model), X), 1e-10, names)


def test_modelling_the_colour_lowers_the_error():
    model = TripletModel.from_colored_noise(
        JMLS(A=0.5, Q=0.2, C=1, R=1), process_ar=0.9, measurement_ar=-0.8
    )
    white = JMLS(A=0.5, Q=model.init_cov[1, 1], C=1, R=model.init_cov[2, 2])
    sample = model.sample(2000, random_state=0)
    errors = [
        np.mean((each.fit_transform(sample.observations)[:, 0] - sample.states[:, 0]) ** 2)
        for each in (TripletSmoother(model), JMLSSmoother(white))
    ]
    assert errors[0] < 0.6 * errors[1]


def test_matrices_by_row_restart_with_each_sequence():
    model = MODELS["by_row"]
    X = model.sample(30, random_state=0).observations
    both = np.column_stack([np.vstack([X, X[:9]]), np.repeat([0, 1], [30, 9])])
    states = TripletSmoother(model, sequence_column=2).fit(both).predict(both)
    assert_allclose(states[30:], TripletSmoother(model).fit(X).predict(X[:9]), atol=1e-12)
    with pytest.raises(ValueError, match="30 rows, but a sequence has 39"):
        TripletSmoother(model).fit(both[:, :2])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": 0}, "without noise"),
        ({"Q": -np.eye(5)}, "Q is not positive semidefinite"),
        ({"n_obs": 5}, "no state"),
        ({"init_mean": [0, 0]}, "init_mean has shape"),
        (
            {"F": np.zeros((3, 5, 5)), "Q": np.tile(np.eye(5), (4, 1, 1))},
            "different numbers of rows",
        ),
    ],
)
def test_bad_models_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        general(0).replace(**changes)
