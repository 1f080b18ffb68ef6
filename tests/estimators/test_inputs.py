"""Awkward inputs, for every estimator that they apply to."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from skjmls import (
    JMLS,
    JMLSFilter,
    JMLSMapEstimator,
    JMLSSmoother,
    PMCExactFilter,
    RBPSAEMIdentifier,
    TripletSmoother,
    datasets,
    models,
)
from tests.model.test_pairwise import admissible
from tests.textbook import assert_same, enumerate_paths, infer, simulate

pytestmark = pytest.mark.filterwarnings("ignore:.*(chains disagree|too few rows)")
EVERYTHING = "transmat startprob A B state_offset Q C D obs_offset R init_mean init_cov".split()  # noqa: SIM905


def sampler(method):
    return lambda model, **more: JMLSSmoother(
        model, method=method, n_iter=16, burn_in=2, random_state=0, **more
    )


CAUSAL = {
    "gpb2": JMLSFilter,
    "imm": lambda model, **more: JMLSFilter(model, method="imm", **more),
    "particle": lambda model, **more: JMLSFilter(
        model, method="particle", n_particles=8, random_state=0, **more
    ),
    "pmc": PMCExactFilter,
}
SWITCHING = {
    **CAUSAL,
    "adjoint": lambda model, **more: JMLSSmoother(model, method="adjoint", **more),
    "kim": lambda model, **more: JMLSSmoother(model, method="kim", **more),
    **{
        name: sampler(name)
        for name in ("particle_gibbs", "gibbs", "ancestor_sampling", "data_augmentation")
    },
    "map": JMLSMapEstimator,
    "joint": lambda model, **more: JMLSMapEstimator(model, target="joint", **more),
    "states": lambda model, **more: JMLSMapEstimator(model, target="states", **more),
}
ALL = {
    **SWITCHING,
    "triplet": TripletSmoother,
    "rts": lambda model, **more: TripletSmoother(model, method="rts", **more),
    "identifier": lambda model, **more: RBPSAEMIdentifier(
        init=model, fixed=EVERYTHING, method="em", random_state=0, **more
    ),
}
SINGLE = ("triplet", "rts")
ONE_OF_EACH = ["gpb2", "pmc", "kim", "map", "triplet", "identifier"]


def setting(name, n_rows=12, **changes):
    model = admissible(0, K=1 if name in SINGLE else 2, q=0, **changes)
    return ALL[name], model, simulate(model, n_rows)[0]


def assert_semidefinite(cov):
    assert_array_equal(cov, cov.swapaxes(-1, -2))
    values = np.linalg.eigvalsh(cov)
    assert (values[..., 0] >= -1e-12 * values[..., -1]).all()


@pytest.mark.parametrize("name", SWITCHING)
def test_one_huge_value_goes_to_the_noisy_mode(name):
    model = JMLS(transmat=models.sticky(2, 0.9), A=0.3, Q=1, C=1, R=[1, 4])
    X = simulate(model, 30)[0]
    X[15] = 1e4
    result = infer(SWITCHING[name](model), X)
    assert np.isfinite(result.state_mean).all()
    assert result.modes[15] == 1


@pytest.mark.parametrize("name", SWITCHING)
def test_modes_far_apart_over_many_rows(name):
    model = JMLS(transmat=models.sticky(2, 0.99), A=0.5, Q=0.5, C=1, R=0.5, obs_offset=[0, 100])
    sample = model.sample(10_000, random_state=0)
    assert_array_equal(infer(SWITCHING[name](model), sample.observations).modes, sample.modes)


@pytest.mark.parametrize("name", ["gpb2", "imm", "particle", "kim", "map", "identifier"])
@pytest.mark.parametrize("state", [{}, {"A": 0, "Q": 1e-3, "C": 1}])
def test_a_mode_that_fell_far_behind_can_still_win(name, state):
    model = JMLS(transmat=np.eye(2), R=1, obs_offset=[0, 100], **state)
    X = np.repeat([0.0, 100.0], [5, 6])[:, None]
    assert infer(ALL[name](model), X).modes[-1] == 1


@pytest.mark.parametrize("noise", [0.0, 1e-10, 1e-2])
@pytest.mark.parametrize(
    "name", ["gpb2", "imm", "particle", "kim", "particle_gibbs", "ancestor_sampling", *SINGLE]
)
def test_chained_integrators_keep_valid_covariances(name, noise):
    chain = (
        {}
        if name in SINGLE
        else {
            "transmat": models.sticky(2, 0.9),
            "Q": np.multiply.outer([noise, 9 * noise], np.eye(4)),
        }
    )
    parts = {"A": np.eye(4) + np.eye(4, k=1), "Q": noise, "C": np.eye(1, 4), "R": 1e-6, **chain}
    sample = JMLS(**parts, init_cov=1).sample(60, random_state=0)
    result = infer(ALL[name](JMLS(**parts, init_cov=1e8)), sample.observations)
    assert_semidefinite(result.state_cov)
    assert abs(result.state_mean - sample.states)[:, 0].max() < 1e-2


@pytest.mark.parametrize("name", [name for name in ALL if name not in ("pmc", *SINGLE)])
def test_a_track_in_map_coordinates(name):
    data, shift = datasets.make_maneuver(40, random_state=0), np.array([1e7, 0, -1e7, 0])
    near = infer(ALL[name](data.model), data.X)
    far = infer(ALL[name](data.model.replace(init_mean=shift)), data.X + shift)
    assert_array_equal(far.modes, near.modes)
    assert_allclose(
        far.state_mean - shift, near.state_mean, atol=1e-3 if name == "states" else 1e-6, rtol=0
    )


@pytest.mark.parametrize("scale", [1e-7, 1e7])
@pytest.mark.parametrize("name", ALL)
def test_scaling_the_data_and_the_model(name, scale):
    make, model, X = setting(name)
    scaled = model.replace(
        **{key: scale * getattr(model, key) for key in ("state_offset", "obs_offset", "init_mean")},
        **{key: scale**2 * getattr(model, key) for key in ("Q", "R", "init_cov")},
    )
    assert_allclose(
        make(scaled).fit_transform(scale * X) / scale, make(model).fit_transform(X), atol=1e-5
    )


@pytest.mark.parametrize("name", [name for name in ALL if name != "pmc"])
def test_a_dead_sensor_equals_no_sensor(name):
    make, model, X = setting(name)
    X[:, 1] = np.nan
    fewer = model.replace(
        C=model.C[:, :1], D=model.D[:, :1], obs_offset=model.obs_offset[:, :1], R=model.R[:, :1, :1]
    )
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        both, one = make(model).fit(X), make(fewer).fit(X[:, :1])
    assert_allclose(both.transform(X), one.transform(X[:, :1]), atol=1e-6)
    assert_allclose(both.score(X), one.score(X[:, :1]), atol=1e-9)


@pytest.mark.parametrize("name", ALL)
def test_empty_rows_add_nothing(name):
    make, model, X = setting(name)
    X[[0, 5, 6, 11]] = np.nan
    estimator = make(model).fit(X)
    assert np.isfinite(estimator.infer(X).obs_mean).all()
    if not isinstance(estimator, JMLSMapEstimator):
        assert_array_equal(estimator.score_samples(X)[[0, 5, 6, 11]], 0)
        assert_allclose(
            estimator.score_samples(X)[:11], estimator.score_samples(X[:11]), atol=1e-12
        )
        assert estimator.score(np.nan * X) == 0


@pytest.mark.parametrize("name", ["gpb2", "imm", "pmc", "kim", "map", "joint", "states", *SINGLE])
def test_interleaved_sequences_of_any_length_are_independent(name):
    make, model, X = setting(name, 208)
    ids = np.random.default_rng(0).permutation(np.repeat(["long", "one", "seven"], [200, 1, 7]))
    frame = pd.DataFrame({"a": X[:, 0], "id": ids, "b": X[:, 1]})
    together, alone = make(model, sequence_column="id").fit(frame), make(model).fit(X)
    for each in set(ids):
        rows = ids == each
        assert_allclose(
            together.transform(frame)[rows],
            alone.transform(X[rows]),
            atol=1e-4 if name == "states" else 1e-9,
        )
        assert_allclose(
            together.score_samples(frame)[rows].sum(), alone.score_samples(X[rows]).sum(), atol=1e-6
        )


@pytest.mark.parametrize(
    "method", ["auto", "particle_gibbs", "gibbs", "ancestor_sampling", "data_augmentation"]
)
def test_no_sampled_transition_crosses_a_boundary(method):
    model = JMLS(transmat=models.sticky(2, 0.8), startprob=[0.02, 0.98], A=0.9, Q=1, C=1, R=[1, 3])
    X, ids = simulate(model, 8)[0], np.array([4, 2, 4, 4, 9, 2, 4, 2])
    result = infer(
        JMLSSmoother(model, method=method, sequence_column=1, random_state=0), np.c_[X, ids]
    )
    for each in set(ids):
        assert_allclose(
            result.mode_proba[ids == each],
            enumerate_paths(model, X[ids == each]).mode_proba,
            atol=0.05,
        )


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


CONTAINERS = {
    "float32": lambda X: X.astype(np.float32),
    "list": lambda X: X.tolist(),
    "none": lambda X: np.where(np.isnan(X), None, X).tolist(),
    "read_only": read_only,
    "fortran": np.asfortranarray,
    "masked": lambda X: np.ma.array(np.nan_to_num(X, nan=99).astype(int), mask=np.isnan(X)),
    "nullable": lambda X: pd.DataFrame(X).astype("Int64"),
    "object": lambda X: pd.DataFrame(X).astype("Float64").astype(object),
    "polars": lambda X: (
        pl.DataFrame(X, nan_to_null=True, orient="row").fill_nan(None).cast(pl.Int32)
    ),
}


@pytest.mark.parametrize("kind", CONTAINERS)
@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_every_container_gives_the_float_answer(name, kind):
    make, model, X = setting(name)
    X = X.round()
    X[3, 0] = np.nan
    before, given = X.copy(), CONTAINERS[kind](X)
    assert_array_equal(make(model).fit(given).transform(given), make(model).fit(X).transform(X))
    assert_array_equal(X, before)


def spoiled(column, value):
    frame = pd.DataFrame({"a": np.arange(6.0), "b": 1.0, "push": 0.5, "id": 1.0})
    return frame.assign(**{column: [*frame[column][:4], value, 1.0]})


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (spoiled("b", np.inf), "inf in column 'b', row 4"),
        (spoiled("push", np.nan), "NaN in column 'push', row 4"),
        (spoiled("id", np.nan), "column 'id', row 4"),
        (spoiled("a", "1,5"), "column 'a', row 4 holds '1,5'.*decimal"),
        (spoiled("a", 1).assign(b=pd.date_range("2020", periods=6)), "column 'b'.*index"),
        (pl.from_dict({"a": ["x"], "b": [1], "push": [1], "id": [1]}), "column 'a'"),
        (spoiled("a", 1).drop(columns="b"), r"needs 2 observation.*shape \(6, 3\) has 1"),
        (spoiled("a", 1).drop(columns="push"), "names 'push'"),
        (np.ones((6, 4)), "no column names"),
        (np.ones(6), "Reshape your data"),
        (spoiled("a", 1)[:0], "0 sample"),
    ],
)
@pytest.mark.parametrize("name", [name for name in ONE_OF_EACH if name not in SINGLE])
def test_bad_data_are_refused_by_name(name, X, message):
    estimator = ALL[name](admissible(0), input_columns=["push"], sequence_column="id")
    with pytest.raises(ValueError, match=message):
        estimator.fit(X)
    with pytest.raises(NotFittedError):
        estimator.predict(X)


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_bad_data_are_refused_after_fit_too(name):
    make, model, X = setting(name)
    estimator = make(model).fit(X)
    with pytest.raises(ValueError, match="inf in column 1, row 0"):
        estimator.predict([[0, np.inf]])
    with pytest.raises(ValueError, match="3 features"):
        estimator.predict([[0, 1, 2]])
    with pytest.raises(ValueError, match=r"0 input column.*has 2 and 1"):
        make(model, input_columns=[2]).fit(np.ones((5, 3)))
    with pytest.raises(ValueError, match=r"1 input column.*has 2 and 0"):
        make(admissible(0)).fit(X)
    with pytest.raises(ValueError, match="overflowed"), np.errstate(all="ignore"):
        estimator.infer(1e200 * X)


@pytest.mark.parametrize("name", CAUSAL)
def test_causal_estimators_do_not_look_ahead(name):
    make, model, X = setting(name, 40)
    changed = np.vstack([X[:20], simulate(model, 20, seed=1, gaps=0.3)[0]])
    a, b = infer(make(model), X), infer(make(model), changed)
    for field in ("mode_proba", "state_mean", "state_cov"):
        assert_array_equal(getattr(a, field)[:20], getattr(b, field)[:20])


@pytest.mark.parametrize("name", [name for name in SWITCHING if name != "gibbs"])
def test_absorbing_and_unreachable_modes(name):
    model = admissible(
        1, K=3, q=0, transmat=[[0.9, 0.1, 0], [0, 1, 0], [0.5, 0, 0.5]], startprob=[1, 0, 0]
    )
    result = infer(SWITCHING[name](model), simulate(admissible(1, K=3, q=0), 30)[0])
    assert result.modes[0] == 0
    assert 2 not in result.modes
    assert not getattr(result, "mode_proba", np.zeros((1, 3)))[:, 2].any()


@pytest.mark.parametrize(
    "name", ["gpb2", "imm", "particle", "pmc", "kim", "particle_gibbs", "map", *SINGLE]
)
def test_one_noiseless_sensor(name):
    model = JMLS(A=0.5 * np.eye(2), Q=1, C=1, R=np.diag([1, 0]))
    X = simulate(model, 8)[0]
    assert_allclose(ALL[name](model).fit_transform(X)[:, 1], X[:, 1], atol=1e-12)


def test_a_first_row_without_any_noise_is_refused():
    estimator = JMLSFilter(JMLS(A=0.5, Q=1, C=1, R=0, init_cov=0)).fit([[0.0]])
    with pytest.raises(ValueError, match="init_cov"):
        estimator.predict([[0.0], [1.0]])
    assert_allclose(estimator.transform([[np.nan], [1.0]]), [[0], [1]])


def test_requests_that_are_too_large_are_refused_at_once(monkeypatch):
    data = datasets.make_maneuver(5000, random_state=0)
    with pytest.raises(ValueError, match=r"limit is 30,000,000.*method='auto'"):
        infer(JMLSSmoother(data.model, method="exact"), data.X[:100])
    monkeypatch.setenv("SKJMLS_MAX_MEMORY_GB", "1")
    for request in (
        lambda: infer(JMLSSmoother(data.model, n_particles=10**6), data.X),
        lambda: infer(JMLSFilter(data.model, method="particle", n_particles=10**9), data.X),
        lambda: infer(JMLSMapEstimator(data.model, beam_width=10**8), data.X),
        lambda: JMLSSmoother(data.model).fit(data.X).sample_posterior(data.X, 10**7),
        lambda: JMLSFilter(data.model).fit(data.X).forecast(data.X, 10**9),
        lambda: RBPSAEMIdentifier(n_states=10**5).fit(data.X),
        lambda: data.model.sample(10**10),
    ):
        with pytest.raises(ValueError, match=r"over the limit of 1\.00 GB"):
            request()


def test_frames_keep_their_index_and_names():
    gnp = datasets.load_us_gnp(as_frame=True)
    result = infer(JMLSFilter(gnp.model), gnp.X)
    frame = result.to_frame()
    assert frame.index.equals(gnp.X.index)
    assert_array_equal(frame["mode"] == "recession", result.modes == 0)
    assert_array_equal(frame["proba_expansion"], result.mode_proba[:, 1])
    assert_allclose(frame["growth_mean"], gnp.X["growth"], atol=1e-12)
    assert_same(infer(JMLSFilter(gnp.model), gnp.X.to_numpy()), result, 0)
    assert list(infer(JMLSMapEstimator(gnp.model), gnp.X).to_frame())[:2] == ["mode", "x0"]


def test_a_column_of_dates_as_text_is_told_to_be_the_index():
    X = pd.DataFrame({"day": ["2020-01-01", "2020-01-02"], "y": [0.0, 1.0]})
    with pytest.raises(ValueError, match=r"'day'.*parse_dates=True"):
        RBPSAEMIdentifier().fit(X)


def test_dates_that_run_backwards_get_a_warning():
    gnp = datasets.load_us_gnp(as_frame=True)
    with pytest.warns(UserWarning, match="back in time at 1984-07"):
        JMLSFilter(gnp.model).fit(gnp.X[::-1])
    with warnings.catch_warnings(action="error"):
        JMLSFilter(gnp.model, sequence_column="id").fit(
            pd.concat(gnp.X.assign(id=i) for i in (0, 1))
        )


@pytest.mark.parametrize("as_series", [pd.Series, pl.Series])
@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_a_series_is_one_column(name, as_series):
    model = JMLS(A=0.5, Q=1, C=1, R=0.1)
    X = simulate(model, 8)[0]
    column = as_series(X[:, 0])
    assert_array_equal(ALL[name](model).fit_transform(column), ALL[name](model).fit_transform(X))


@pytest.mark.xfail(
    sklearn.__version__.startswith("1.6."), reason="its set_output drops the index of a Series"
)
def test_a_series_keeps_its_name_and_index():
    gnp = datasets.load_us_gnp(as_frame=True)
    estimator = JMLSFilter(gnp.model).set_output(transform="pandas").fit(gnp.X["growth"])
    assert estimator.transform(gnp.X["growth"]).index.equals(gnp.X.index)
    assert "growth_mean" in estimator.infer(gnp.X).to_frame()


@pytest.mark.parametrize(
    "trials",
    [
        np.ones((3, 5, 2)),
        np.ones((3, 5, 2)).tolist(),
        [np.ones((5, 2)), np.ones((5, 2))],
        (np.ones((5, 2)), np.ones((7, 2))),
        [np.ones(5), np.ones(7)],
        [pd.DataFrame(np.ones((5, 2)))],
        [pl.DataFrame(np.ones((5, 2)))] * 2,
        {"first": pd.DataFrame(np.ones((5, 2)))},
        np.array([np.ones((5, 2)), np.ones((7, 2))], dtype=object),
    ],
)
@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_trials_are_shown_the_way_to_sequence_column(name, trials):
    make, model, X = setting(name)
    for call in (make(model).fit, make(model).fit(X).predict):
        with pytest.raises(ValueError, match="name their ids in sequence_column"):
            call(trials)


def test_the_advice_on_trials_works():
    make, model, X = setting("gpb2")
    names = {"trials": [X[:5], X[5:]], "numpy": np, "pandas": pd}
    with pytest.raises(ValueError, match="sequence_column") as refusal:
        make(model).fit(names["trials"])
    expected = np.vstack([make(model).fit_transform(trial) for trial in names["trials"]])
    recipes = [line.strip() for line in str(refusal.value).splitlines() if "X = " in line]
    for recipe, column in zip(recipes, ["trial", -1], strict=True):
        exec(recipe, names)
        assert_allclose(make(model, sequence_column=column).fit_transform(names["X"]), expected)


@pytest.mark.parametrize("as_frame", [pd.DataFrame, pl.DataFrame])
def test_durations_are_told_how_to_become_seconds(as_frame):
    estimator = JMLSFilter(models.continuous_time(A=-1, Q=1, C=1, R=1), input_columns="dt")
    steps = np.array([1500, 500], dtype="timedelta64[ms]")
    timed, X = as_frame({"y": [0, 1], "dt": steps}), as_frame({"y": [0, 1], "dt": [1.5, 0.5]})
    for call in (
        lambda: estimator.fit(timed),
        lambda: estimator.fit(X).forecast(X, 2, timed),
        lambda: estimator.fit(X).forecast(X, 2, timed["dt"]),
        lambda: estimator.model.sample(2, steps),
        lambda: estimator.fit(X).stream().update(timed[:1]),
        lambda: estimator.fit(X).stream().update([0], steps[:1]),
    ):
        with pytest.raises(ValueError, match=r"into seconds.*total_seconds"):
            call()
