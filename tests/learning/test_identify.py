import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

from skjmls import JMLS, JMLSFilter, RBPSAEMIdentifier, VaryingJMLS, datasets, metrics, models
from skjmls._core.table.series import Series
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.objectives.array_density import density_around
from skjmls._learning.setup import set_up
from tests.textbook import random_model, simulate

ARRAYS = ("transmat", "A", "B", "state_offset", "Q", "C", "D", "obs_offset", "R")
LOCAL_LEVEL = ["A", "C", "state_offset", "obs_offset"]
TWO_LEVELS = JMLS(
    transmat=models.sticky(2, 0.95), A=[0.8, 0.3], Q=[0.3, 0.5], C=1, R=0.2, obs_offset=[0, 6]
)


def fit(X, modes=None, **keywords):
    return RBPSAEMIdentifier(**{"random_state": 0, **keywords}).fit(X, modes=modes)


def quiet_fit(X, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        identifier = fit(X, **keywords)
    assert not [each for each in caught if each.category is RuntimeWarning]
    assert np.isfinite(identifier.score(X))
    return identifier, " ".join(str(each.message) for each in caught)


def score(model, X, **keywords):
    return JMLSFilter(model, **keywords).fit(X).score(X)


def assert_gradient_matches(density, distance, atol):
    point = distance * np.random.default_rng(0).normal(size=density.size)
    moves = 1e-3 * np.eye(density.size)
    changes = [density.at(point + move).value - density.at(point - move).value for move in moves]
    assert_allclose(density.gradient(density.at(point)), np.array(changes) / 2e-3, atol=atol)


def check_gradient(identifier, X, atol):
    """Compare the E-step's gradient with differences, on sequences of 40 rows."""
    identifier._seed, model = 0, identifier.init
    series = Series.of(*np.hsplit(X, [model.n_obs]), np.arange(len(X)) % 40, model.input_delay)
    setup = set_up(identifier._options(), series.with_lags(model.n_lags), None, Workers())
    assert_gradient_matches(density_around(setup.problem, setup.template), 0.3, atol)


@pytest.mark.parametrize(
    "constraints", [{}, {"tied": ["A", "R", "D", "transmat"], "noise": "diagonal"}]
)
@pytest.mark.parametrize("sizes", [{"K": 3}, {"K": 1, "n": 5}, {"n": 0}, {"input_delay": 1}])
def test_the_smoother_gives_the_exact_gradient(sizes, constraints):
    model = random_model(0, q=1, **sizes)
    X = simulate(model, 120, gaps=0.2)[0]
    identifier = RBPSAEMIdentifier(init=model, stickiness=2, **constraints)
    check_gradient(identifier, X, atol=1e-5)


def noise_by_row(u):
    return (1 + u[:, :1, None] ** 2) * np.eye(2)


@pytest.mark.parametrize("kind", ["varying", "noiseless", "tails"])
def test_without_an_m_step_the_adjoint_gives_the_gradient(kind):
    model = random_model(0, q=1, df=4 if kind == "tails" else None)
    X = simulate(model, 120, gaps=0.2)[0]
    init = model.replace(R=0) if kind == "noiseless" else VaryingJMLS(model, R=noise_by_row)
    check_gradient(RBPSAEMIdentifier(init=init, fixed=["R"], stickiness=2), X, atol=2e-3)


def test_arrays_that_vary_by_row_change_no_standard_error():
    model = JMLS(transmat=[[0.9, 0.1], [0.2, 0.8]], obs_offset=[0, 3], R=[1, 2], D=[1, -1])
    X, columns = simulate(model, 200)
    same = VaryingJMLS(model, transmat=lambda u: np.tile(model.transmat, (len(u), 1, 1)))
    constant, varying = (
        fit(X, init=init, fixed=["transmat"], method="em", **columns).summary().standard_errors
        for init in (model, same)
    )
    for name in ("obs_offset", "R", "D"):
        assert_allclose(varying[name], constant[name], rtol=5e-3)


@pytest.mark.parametrize("seed", [100, 101, 102])
def test_a_cold_start_scores_like_the_truth(seed):
    data = datasets.make_random_scalar(6000, random_state=seed)
    identifier = fit(data.X[:3000], input_columns=[1])
    assert (
        identifier.score(data.X[3000:]) > score(data.model, data.X[3000:], input_columns=[1]) - 0.03
    )
    assert identifier.converged_
    assert identifier.history_.shape == (identifier.n_iter_,)


def test_particle_saem_with_three_particles_approaches_the_truth():
    data = datasets.make_random_scalar(1500, random_state=1)
    init = data.model.replace(
        A=0.7 * data.model.A, B=1.3 * data.model.B, C=1.2 * data.model.C, R=1.4 * data.model.R
    )
    identifier = fit(
        data.X, method="psaem", init=init, input_columns=[1], max_iter=120, step_delay=80
    )
    before, after = (
        metrics.h2_error(data.model, m, match=False) for m in (init, identifier.model_)
    )
    best = fit(data.X, method="em", init=data.model, input_columns=[1]).model_
    assert after.sum() < 2 * metrics.h2_error(data.model, best).sum() < 0.2 * before.sum()
    assert identifier.n_iter_ == 120


@pytest.mark.parametrize("method", ["auto", "em"])
def test_nile_as_a_local_level(method):
    X = datasets.load_nile().X
    identifier = fit(X, method=method, init=JMLS(A=1, C=1, Q=1, R=1), fixed=LOCAL_LEVEL)
    assert_allclose(
        [identifier.model_.R.item(), identifier.model_.Q.item()], [15099, 1469.1], rtol=0.01
    )
    assert identifier.n_parameters_ == 2
    assert identifier.score(X + 3000) > identifier.score(X) - 0.01  # a walk can start anywhere


@pytest.mark.parametrize(
    ("n_modes", "n_inputs", "first", "maximum"),
    [(2, 0, 0, -508.63592), (2, 1, 1, -264.71069), (2, 3, 4, -229.25614), (3, 3, 4, -180.81)],
)
def test_fed_funds_reaches_the_reference_maxima(n_modes, n_inputs, first, maximum):
    rates = datasets.load_fed_funds().X
    X = np.column_stack([rates[:, 0], np.roll(rates[:, 0], 1), rates[:, 1:]])[
        first:, : 1 + n_inputs
    ]
    identifier = fit(
        X, n_modes=n_modes, n_states=0, tied=["R"], input_columns=list(range(1, 1 + n_inputs))
    )
    assert_allclose(identifier.score_samples(X).sum(), maximum, atol=0.1)
    assert_allclose(identifier.history_[-1] * len(X), maximum, atol=0.1)


def test_the_summary_matches_statsmodels():
    X = datasets.load_fed_funds().X[:, :1]
    identifier, peer = fit(X, n_states=0, tied=["R"]), MarkovRegression(X[:, 0], 2).fit()
    summary = identifier.summary()
    errors = summary.standard_errors
    assert_allclose(
        [*errors["transmat"][:, 0], *errors["obs_offset"][:, 0], errors["R"][0].item()],
        peer.bse,
        rtol=0.01,
    )
    assert_allclose(summary.expected_durations, peer.expected_durations, rtol=0.01)
    assert_allclose([identifier.aic(X), identifier.bic(X)], [peer.aic, peer.bic], atol=0.01)
    assert "expected duration" in str(summary)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("sizes", "keywords", "expected"),
    [
        ({"n": 1, "m": 1}, {}, 14 - 2),
        ({"n": 1, "m": 1}, {"fixed": ["C"]}, 12 - 1),
        ({"K": 1, "n": 2, "m": 1}, {}, 6),  # an ARMA(2, 2) with a mean
        ({"K": 1, "n": 2, "m": 2, "q": 1}, {}, 22 - 4 - 2),
        ({"n": 0}, {"noise": "diagonal", "tied": ["R"]}, 2 + 4 + 2),
    ],
)
def test_only_identifiable_parameters_count(sizes, keywords, expected):
    model = random_model(0, **sizes)
    X, columns = simulate(model, 200)
    assert (
        fit(X, init=model, method="em", max_iter=3, **keywords, **columns).n_parameters_ == expected
    )


def test_only_identified_parameters_have_standard_errors():
    tied = ["C", "R"]  # a short-lived state with its own R could trade that against Q
    errors = fit(simulate(TWO_LEVELS, 600)[0], tied=tied).summary().standard_errors
    assert np.isfinite(errors["A"]).all()
    assert np.isnan(errors["C"]).all()


def test_known_modes_give_least_squares():
    model = random_model(1, n=0, m=1, q=2)
    u = np.random.default_rng(0).normal(3, 2, size=(400, 2))
    sample = model.sample(400, u, 0)
    learned = fit(
        np.hstack([sample.observations, u]), sample.modes, n_states=0, input_columns=[1, 2]
    ).model_
    for k in range(2):
        rows = sample.modes == k
        coefficients, squares = np.linalg.lstsq(
            np.c_[u, np.ones(400)][rows], sample.observations[rows, 0], rcond=None
        )[:2]
        assert_allclose([*learned.D[k, 0], *learned.obs_offset[k]], coefficients, atol=1e-6)
        assert_allclose(learned.R[k].item(), squares / rows.sum(), rtol=1e-3)


def test_a_few_known_modes_set_the_order():
    sample = TWO_LEVELS.sample(400, random_state=0)
    labels = np.where(np.arange(400) % 25 == 0, 1 - sample.modes, -1)
    identifier = fit(sample.observations, labels, tied=["C"])
    assert (identifier.predict(sample.observations) == 1 - sample.modes).mean() > 0.98


def test_sequences_gaps_and_inputs_together():
    model = random_model(
        2,
        n=1,
        q=1,
        transmat=models.sticky(2, 0.95),
        init_mean=None,
        init_cov=None,
        startprob=None,
        input_delay=1,
    )
    X = np.vstack(
        [np.c_[simulate(model, 100, s, gaps=0.15)[0], np.full(100, s)] for s in range(30)]
    )
    columns = {"input_columns": [2], "sequence_column": 3}
    identifier = fit(X[:2000], input_delay=1, **columns)
    assert identifier.score(X[2000:]) > score(model, X[2000:], **columns) - 0.04


def assert_optimal(identifier, X, rebuild, start, **columns):
    """A general optimiser over the free parameters must find nothing better."""
    best = minimize(
        lambda p: -len(X) * score(rebuild(p), X, **columns),
        start,
        method="Nelder-Mead",
        options={"maxfev": 150},
    )
    assert -best.fun < len(X) * identifier.score(X) + 0.02


def test_a_fixed_wrong_value_stays_and_the_rest_is_optimal():
    X = 1e3 * simulate(TWO_LEVELS, 500)[0]
    init = TWO_LEVELS.replace(A=[0.1 / 3, 0.5], R=1e5 / 7, Q=1e5, obs_offset=[0, 6e3])
    identifier = fit(
        X, init=init, fixed={"A": [True, False], "R": True, "C": True, "state_offset": True}
    )
    model = identifier.model_
    assert_array_equal([model.A[0], model.R[1], model.C[0]], [init.A[0], init.R[1], init.C[0]])

    def rebuild(p):
        return model.replace(A=[0.1 / 3, p[0]], Q=np.exp(p[1:3]), obs_offset=p[3:])

    assert_optimal(
        identifier,
        X,
        rebuild,
        [model.A[1].item(), *np.log(model.Q.ravel()), *model.obs_offset.ravel()],
    )


def test_hamiltons_model_is_learned_although_its_sensor_has_no_noise():
    gnp = datasets.load_us_gnp()
    init = models.switching_autoregression(models.sticky(2, 0.8), np.zeros(4), mean=[-1, 1])
    fixed = {
        "A": np.eye(4)[:, [0] * 4] == 0,
        "Q": np.diag([1, 0, 0, 0]) == 0,
        "C": True,
        "R": True,
        "state_offset": True,
    }
    model = fit(gnp.X, init=init, fixed=fixed, tied=["A", "Q"], method="em").model_
    assert_allclose(model.obs_offset, gnp.model.obs_offset, atol=0.15)
    assert_allclose(model.A, gnp.model.A, atol=0.1)
    assert not model.R.any()


def test_the_constants_of_a_varying_model():
    truth = VaryingJMLS(JMLS(A=0.9, Q=0.5, C=1, R=1), R=lambda u: u[:, 0] ** 2)
    u = np.random.default_rng(0).uniform(0.2, 2, (800, 1))
    X = np.hstack([truth.sample(800, u, 0).observations, u])
    identifier = fit(
        X,
        init=truth.replace(A=0.3, Q=3),
        fixed=["C", "state_offset", "obs_offset"],
        input_columns=[1],
    )
    model = identifier.model_
    assert_allclose([model.base.A.item(), model.base.Q.item()], [0.9, 0.5], atol=0.1)
    assert identifier.n_parameters_ == 2
    start = [model.base.A.item(), model.base.Q.item()]
    assert_optimal(identifier, X, lambda p: model.replace(A=p[0], Q=p[1]), start, input_columns=[1])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("method", ["auto", "em", "psaem"])
def test_ties_diagonal_noise_and_zeros_hold_exactly(method):
    init = random_model(3, K=3, transmat=[[0.8, 0.2, 0], [0, 0.8, 0.2], [0.2, 0, 0.8]])
    model = fit(
        simulate(init, 300)[0],
        init=init,
        method=method,
        tied=["C", "R"],
        noise="diagonal",
        max_iter=8,
    ).model_
    assert (model.C[0] == model.C).all()
    assert (model.R[0] == model.R).all()
    assert not (model.R[:, 0, 1].any() or model.Q[:, 0, 1].any())
    assert_array_equal(model.transmat == 0, init.transmat == 0)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_absorbing_and_unreachable_modes_survive():
    transmat = [[0.98, 0.02, 0], [0, 1, 0], [0.3, 0.3, 0.4]]
    init = JMLS(transmat=transmat, startprob=[1, 0, 0], R=1, obs_offset=[0, 3, 1])
    X = np.random.default_rng(0).normal(np.repeat([0.5, 4], 60))[:, None]
    identifier = fit(X, init=init)
    assert_array_equal(identifier.model_.transmat == 0, init.transmat == 0)
    assert not identifier.predict_proba(X)[:, 2].any()
    assert_array_equal(identifier.model_.startprob, [1, 0, 0])
    assert_array_equal(identifier.predict(X), np.repeat([0, 1], 60))


def test_stickiness_lengthens_stays():
    X = np.random.default_rng(0).normal(np.arange(200) // 4 % 2 * 3.0)[:, None]
    plain, sticky = (np.diag(fit(X, n_states=0, stickiness=s).model_.transmat) for s in (0, 100))
    assert (sticky > plain + 0.08).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"fixed": ["A"]}, "no init"),
        ({"fixed": ["G"]}, "choose from"),
        ({"init": TWO_LEVELS, "n_modes": 3}, "init has n_modes=2"),
        ({"init": TWO_LEVELS, "fixed": ["A"], "tied": ["A"]}, "A is tied"),
        ({"init": TWO_LEVELS, "fixed": {"A": [1, 0]}}, "boolean mask"),
        ({"init": random_model(0, m=1), "fixed": {"Q": np.eye(2) > 0}}, "cannot be honoured"),
        ({"init": TWO_LEVELS.replace(R=0), "fixed": ["R"], "method": "psaem"}, "closed-form"),
        ({"modes": np.full(20, 2)}, "from 0 to 1"),
        ({"modes": np.zeros(19)}, "modes has shape"),
        ({"init": TWO_LEVELS.replace(transmat=np.eye(2)), "modes": np.arange(20) % 2}, "forbid"),
    ],
)
def test_what_cannot_be_honoured_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        fit(simulate(TWO_LEVELS, 20)[0], **keywords)


@pytest.mark.parametrize("n_states", [0, 1])
@pytest.mark.parametrize("flaw", ["stretch", "constant", "equal", "first"])
def test_degenerate_data_give_a_finite_fit(flaw, n_states):
    X = np.random.default_rng(0).normal(size=(120, 2))
    if flaw == "stretch":
        X[40:80] = 0.5
    elif flaw == "first":
        X[0] = 100
    else:
        X[:, 1] = 7.0 if flaw == "constant" else X[:, 0]
    said = quiet_fit(X, n_states=n_states, max_iter=100)[1]
    assert "floor" in said or flaw == "first"


@pytest.mark.parametrize("n_states", [0, 1])
def test_too_many_modes_are_named(n_states):
    X = np.random.default_rng(0).normal(size=(80, 1))
    assert "unused" in quiet_fit(X, n_modes=5, n_states=n_states, max_iter=60)[1]


@pytest.mark.parametrize("method", ["auto", "em", "psaem"])
def test_running_out_of_iterations_is_reported(method):
    X = datasets.make_random_scalar(500, random_state=0).X
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not fit(X, method=method, max_iter=2, input_columns=[1]).converged_


@pytest.fixture(scope="module")
def in_plain_units():
    data = datasets.make_random_scalar(600, random_state=2)
    return data, fit(data.X, input_columns=[1])


@pytest.mark.parametrize(("scale", "shift"), [(1e7, 0), (1e-7, 0), (1, 1e6)])
def test_units_change_nothing(in_plain_units, scale, shift):
    data, plain = in_plain_units
    X = data.X * scale + shift
    moved = fit(X, input_columns=[1])
    assert_array_equal(
        *(
            JMLSFilter(i.model_, input_columns=[1]).fit(x).predict(x)
            for i, x in ((plain, data.X), (moved, X))
        )
    )
    assert_allclose(moved.score(X), plain.score(data.X) - np.log(scale), atol=1e-3)


def test_seeds_and_workers():
    X, before = simulate(TWO_LEVELS, 400)[0], np.random.get_state()[1].copy()  # noqa: NPY002
    first = fit(X, tied=["C"])
    assert fit(X, tied=["C"], n_jobs=2).model_ == first.model_
    assert (
        fit(X, tied=["C"], method="em", random_state=None).model_
        == fit(X, tied=["C"], method="em", random_state=None).model_
    )
    assert_array_equal(fit(X, tied=["C"], random_state=5).predict(X), first.predict(X))
    assert X[first.predict(X) == 0].mean() < X[first.predict(X) == 1].mean()
    assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_the_order_of_init_is_kept():
    X = simulate(TWO_LEVELS, 400)[0]
    init = TWO_LEVELS.replace(obs_offset=[5, 1], mode_names=["high", "low"])
    identifier = fit(X, init=init, tied=["C"])
    assert X[identifier.predict(X) == 0].mean() > 4
    assert identifier.model_.mode_names == ("high", "low")


@pytest.mark.parametrize("sizes", [{"K": 1}, {"n": 0}])
def test_exact_em_never_lowers_the_likelihood(sizes):
    X = simulate(random_model(0, **sizes), 300, gaps=0.1)[0]
    history = fit(
        X, method="em", init=random_model(1, **sizes), noise_prior=0, transition_prior=0
    ).history_
    assert np.diff(history).min() > -1e-12
    assert history[-1] > history[0] + 0.01
