"""Learning with Poisson and Bernoulli outputs."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from skjmls import (
    JMLS,
    JMLSClassifier,
    JMLSFilter,
    JMLSSmoother,
    ParametricJMLS,
    RBPSAEMIdentifier,
    RBPSAEMIdentifierCV,
    VaryingJMLS,
    datasets,
    metrics,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The estimates are pulled")


def sticky(n_modes, stay):
    return np.where(np.eye(n_modes) > 0, stay, (1 - stay) / (n_modes - 1))


def fit(X, *sizes, **keywords):
    return RBPSAEMIdentifier(*sizes, random_state=0, **keywords).fit(X)


@pytest.mark.parametrize(("n_modes", "published"), [(2, -342.3183), (3, -329.4603)])
def test_the_earthquakes_published_maxima(n_modes, published):
    X = datasets.load_earthquakes(as_frame=True).X
    found = fit(X, n_modes, 0, family="poisson", transition_prior=0)
    assert_allclose(found.score(X) * len(X), published, atol=1e-3)
    if n_modes == 3:
        assert_allclose(np.exp(found.model_.obs_offset[:, 0]), [13.146, 19.721, 29.714], atol=0.01)


def latent_ar(D, mean, ar, std):
    return JMLS(A=ar, Q=std**2, C=1, D=[D], obs_offset=mean, family="poisson")


def test_polio():
    """ADMB's Laplace fit has a trend of -3.8143 and an AR coefficient of 0.6274."""
    t, inputs = np.arange(168) - 72, [1, 2, 3, 4, 5]
    waves = [wave(t * np.pi / half) for half in (6, 3) for wave in (np.cos, np.sin)]
    X = np.column_stack([datasets.load_polio().X, t / 1000, *waves])
    start, bounds = (
        {"D": np.zeros(5), "mean": 0, "ar": 0.5, "std": 0.5},
        {"ar": (-1, 1), "std": (0, None)},
    )
    for found in (
        fit(X, 1, 1, family="poisson", fixed=["B"], input_columns=inputs),
        fit(X, init=ParametricJMLS(latent_ar, start, bounds), input_columns=inputs),
    ):
        assert_allclose(found.score(X) * len(X), -248.27, atol=0.06)
        assert abs(found.model_.D[0, 0, 0] + 3.8143) < 2.9 / 4
        assert abs(found.model_.A[0, 0, 0] - 0.6274) < 0.17 / 4


def test_one_mode_is_statsmodels_generalised_linear_model():
    rng = np.random.default_rng(0)
    u = np.column_stack([rng.normal(5, 3, 300), np.log(rng.uniform(1e5, 1e6, 300))])
    truth = JMLS(D=[[0.2, 1], [-0.5, 0]], obs_offset=[-13, 2], family=["poisson", "bernoulli"])
    y = truth.sample(300, u, rng).observations
    y[5, 0] = np.nan
    init, fixed = truth.replace(D=[[0, 1], [0, 0]], obs_offset=0), {"D": [[False, True]] * 2}
    summary = fit(np.hstack([y, u]), init=init, fixed=fixed, input_columns=[2, 3]).summary()
    for j, family in enumerate([sm.families.Poisson(), sm.families.Binomial()]):
        peer = sm.GLM(
            y[:, j], sm.add_constant(u[:, 0]), family, offset=u[:, 1] * (j == 0), missing="drop"
        ).fit()
        assert_allclose(
            [summary.model.obs_offset[0, j], summary.model.D[0, j, 0]], peer.params, atol=2e-3
        )
        errors = summary.standard_errors
        assert_allclose([errors["obs_offset"][0, j], errors["D"][0, j, 0]], peer.bse, rtol=0.01)


MIXED = JMLS(
    transmat=sticky(2, 0.95),
    family=["poisson", "gaussian", "bernoulli"],
    obs_offset=[[0, 0, -1], [1.2, 2, 1]],
    D=[[0.4], [0.5], [-1]],
    R=0.5,
)
STATE = MIXED.replace(A=0.8, Q=0.3, C=[[0.7], [1], [-1.5]], D=None)


CASES = {
    "ties": (MIXED, {"tied": ["D", "R"]}),
    "drivers": (MIXED.replace(switch_obs=[[0, 0, 0], [0.3, 0, -1]]), {"switch_on": [0, 2]}),
    "lags and tails": (MIXED.replace(ar=0.5, df=5), {"n_lags": 1, "df": "learn"}),
    "shrinkage": (MIXED, {"shrinkage": 1}),
    "choices alone": (
        MIXED.replace(family="bernoulli", D=[[[3], [0], [2]], [[0], [-3], [-1]]]),
        {},
    ),
    "state": (STATE, {"tied": ["A", "Q", "C", "state_offset"]}),
    "state, lags and tails": (
        STATE.replace(ar=0.5, df=5),
        {"n_lags": 1, "df": "learn", "tied": ["A", "Q", "C", "state_offset", "ar"]},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_cold_start_does_as_well_as_the_truth(name):
    truth, keywords = CASES[name]
    u = np.random.default_rng(0).normal(size=(1500, truth.n_inputs))
    X = np.column_stack([truth.sample(1500, u, 0).observations, u, np.arange(1500) // 500])
    X[7, 0] = X[8, 1] = X[40:43, :3] = np.nan
    roles = {"input_columns": [3] * truth.n_inputs, "sequence_column": -1}
    found = fit(X, 2, truth.n_states, family=truth.family, **roles, **keywords)
    gain = (found.score(X) - JMLSFilter(truth, **roles).fit(X).score(X)) * len(X)
    assert 0 < gain < found.n_parameters_ + 5
    summary = pickle.loads(pickle.dumps(found)).summary()
    assert not summary.residual_notes
    assert np.isfinite(summary.standard_errors["transmat"]).all()
    assert not summary.free["R"][:, 0].any()


def test_the_fit_is_the_maximum_and_its_errors_the_curvature():
    truth = JMLS(transmat=sticky(2, 0.9), obs_offset=[0, 1.5], D=0.5, family="poisson")
    u = np.random.default_rng(0).normal(size=(400, 1))
    X = np.hstack([truth.sample(400, u, 0).observations, u])
    found = fit(X, init=truth, fixed=["transmat"], tied=["D"], input_columns=1)

    def loss(p):
        return (
            -JMLSFilter(truth.replace(obs_offset=p[:2], D=p[2]), input_columns=1).fit(X).score(X)
            * 400
        )

    best = minimize(loss, [0, 1.5, 0.5]).x
    assert_allclose([*found.model_.obs_offset[:, 0], found.model_.D[0, 0, 0]], best, atol=1e-3)
    curvature = sm.tools.numdiff.approx_hess(best, loss)
    errors = found.summary().standard_errors
    expected = np.linalg.inv(curvature).diagonal() ** 0.5
    assert_allclose([*errors["obs_offset"][:, 0], errors["D"][0, 0, 0]], expected, rtol=0.01)
    varying = VaryingJMLS(truth, D=lambda u: np.full(len(u), best[2]))
    again = fit(X, init=varying, fixed=["transmat", "D"], input_columns=1)
    assert_allclose(again.model_.base.obs_offset[:, 0], best[:2], atol=2e-3)


def spikes(n_rows, mean=0.05):
    rates = mean * np.exp(0.7 * np.random.default_rng(0).normal(size=(3, 20)))
    truth = JMLS(transmat=sticky(3, 0.98), obs_offset=np.log(rates), family="poisson")
    return truth, truth.sample(n_rows, random_state=0)


def test_sparse_spikes():
    truth, sample = spikes(4000)
    X = sample.observations
    ours, best = (
        each.predict(X) for each in (fit(X, 3, 0, family="poisson"), JMLSSmoother(truth).fit(X))
    )
    assert metrics.mode_accuracy(sample.modes, ours) > (best == sample.modes).mean() - 0.02


def test_the_search_and_the_classifier_take_counts():
    truth, sample = spikes(1500, mean=0.3)
    X, y = sample.observations[:, :10], sample.modes
    search = RBPSAEMIdentifierCV(family="poisson", random_state=0).fit(X)
    assert (search.model_.n_modes, search.model_.n_states) == (3, 0)
    truth = truth.replace(obs_offset=truth.obs_offset[:, :10])
    best = (JMLSSmoother(truth).fit(X).predict(X[1000:]) == y[1000:]).mean()
    assert (
        JMLSClassifier(family="poisson").fit(X[:1000], y[:1000]).score(X[1000:], y[1000:])
        > best - 0.03
    )


def test_they_take_mixed_columns_by_name():
    sample = MIXED.replace(D=None, ar=0.6).sample(600, random_state=0)
    X = pd.DataFrame(sample.observations, columns=["n", "speed", "left"]).astype({"left": bool})
    family = {"n": "poisson", "left": "bernoulli"}
    search = RBPSAEMIdentifierCV([1, 2, 3], [0, 1], family=family, df=None, random_state=0).fit(X)
    assert (search.model_.n_modes, search.model_.n_lags, search.model_.family) == (
        2,
        1,
        MIXED.family,
    )
    assert JMLSClassifier(family=family).fit(X, sample.modes).score(X, sample.modes) > 0.95


def test_data_with_no_maximum_get_a_finite_fit_and_a_warning():
    u = np.random.default_rng(0).normal(size=(200, 1))
    for family, y in (("poisson", 0 * u), ("bernoulli", u > 0.3)):
        with pytest.warns(UserWarning, match="no bound .* column 0"):
            found = fit(np.hstack([y, u]), 1, 0, family=family, input_columns=1)
        assert -1e-3 < found.score(np.hstack([y, u])) <= 0


def test_the_wrong_family_is_pointed_out():
    rng = np.random.default_rng(0)
    for y in (rng.random(200) < 0.5, rng.poisson(0.3, 200)):
        with pytest.warns(UserWarning, match="family='bernoulli' or family='poisson'"):
            fit(y[:, None], 1, 0)
    (note,) = (
        fit(rng.negative_binomial(2, 0.2, (300, 1)), 1, 0, family="poisson")
        .summary()
        .residual_notes
    )
    assert "vary more than Poisson's" in note


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"family": "bernoulli"}, "2 in column 0, row 2"),
        ({"family": "poisson", "n_lags": 1}, "input columns"),
        ({"family": "poisson", "method": "psaem"}, "'auto' or 'em'"),
        ({"family": "poisson", "init": JMLS(R=1)}, "init has family='gaussian'"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        fit(np.arange(20)[:, None], **keywords)
    with pytest.raises(ValueError, match="not Gaussian"):
        RBPSAEMIdentifier(family="poisson").partial_fit(np.arange(20)[:, None])
