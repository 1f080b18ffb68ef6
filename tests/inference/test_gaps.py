"""Gaps in a model with lags: what fills them, and how little of the series they touch."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from skjmls import JMLS, JMLSFilter, JMLSMapEstimator, JMLSSmoother, RBPSAEMIdentifier
from skjmls._core.table import by_window
from skjmls._core.table.piecewise import filter_tables, smoother_tables
from skjmls._core.table.rows import dimensions
from skjmls._core.table.series import Series
from skjmls._inference.sampling import mcmc, samplers
from tests.textbook import enumerate_outputs, infer, random_model

EXPLOSIVE = JMLS(transmat=[[0.95, 0.05], [0.2, 0.8]], ar=[[0.5], [1.3]], R=[1, 0.5])


@pytest.mark.parametrize("kind", [JMLSSmoother, JMLSMapEstimator])
def test_a_filled_cell_follows_the_later_rows(kind):
    result = infer(kind(JMLS(ar=0.9, R=1)), np.array([[2.0], [np.nan], [10.0]]))
    assert result.obs_mean[1, 0] == pytest.approx(0.9 * 12 / 1.81)
    assert_allclose(result.obs_var.ravel(), [0, 1 / 1.81, 0])
    assert result.to_frame().filter(like="_std").iloc[1, 0] == pytest.approx(1.81**-0.5)


@pytest.mark.parametrize("kind", [JMLSFilter, JMLSSmoother, JMLSMapEstimator])
@pytest.mark.parametrize("df", [None, 5])
def test_a_filled_cell_follows_the_rest_of_its_row(kind, df):
    result = infer(kind(JMLS(R=[[1, 0.95], [0.95, 1]], df=df)), np.array([[3.0, np.nan]]))
    scale = 1 if df is None else (df + 9) / (df - 1)
    assert_allclose(result.obs_mean, [[0, 2.85]], atol=1e-12)
    assert_allclose(result.obs_var, [[0, scale * (1 - 0.95**2)]])


def test_later_rows_tell_an_empty_rows_noise():
    def moment(weighted):
        def density(noise):
            weight = 5 / (4 + noise**2) if weighted else 1
            return weight * stats.t.pdf(noise, 4) * stats.t.pdf(20 - 0.9 * noise, 4)

        return integrate.quad(density, -100, 100, points=[0, 22])[0]

    result = infer(JMLSSmoother(JMLS(ar=0.9, R=1, df=4)), np.array([[0], [np.nan], [20.0]]))
    assert result.obs_weight[1] == pytest.approx(moment(True) / moment(False), abs=0.01)


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize("tables", [filter_tables, smoother_tables])
def test_only_the_rows_near_a_gap_have_a_state(tables, df):
    model = random_model(0, K=3, n=0, m=5, p=3, df=df)
    y = np.random.default_rng(0).normal(size=(1000, 5))
    y[0] = y[500, 2] = np.nan
    series = Series.of(y, y[:, :0]).with_lags(3)
    sizes = [dimensions(part.rows) for part in tables(model._system(series.u), series).parts]
    assert sum(size.n_rows for size in sizes if size.n_states) <= 10


def test_the_default_smoother_is_exact_across_short_gaps():
    model = random_model(3, K=2, n=0, m=2, p=2)
    y = np.random.default_rng(0).normal(size=(9, 2))
    y[0] = y[4, 1] = y[5] = np.nan
    expected, many = enumerate_outputs(model, y), np.tile(y, (50, 1))
    copies = np.column_stack([many, np.arange(len(many)) // len(y)])
    result = infer(JMLSSmoother(model, sequence_column=2), copies)
    assert result.exact
    assert_allclose(result.mode_proba[-9:], expected.mode_proba, atol=1e-9)
    assert_allclose(result.obs_mean[-9:], expected.obs_mean, atol=1e-8)


@pytest.mark.parametrize("df", [None, 4])
def test_rows_far_from_a_gap_do_not_feel_it(df):
    model = random_model(1, K=3, n=0, m=2, p=2, df=df)
    y = np.random.default_rng(0).normal(size=(300, 2))
    holed = np.where(np.arange(300)[:, None] == 150, np.nan, y)
    far = abs(np.arange(300) - 150) > 100
    for estimator in (JMLSFilter(model).fit(y), JMLSSmoother(model).fit(y)):
        assert_allclose(estimator.predict_proba(holed)[far], estimator.predict_proba(y)[far], 1e-9)
    decoder = JMLSMapEstimator(model).fit(y)
    assert_array_equal(decoder.predict(holed)[far], decoder.predict(y)[far])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("settings", [{}, {"n_iter": 6}], ids=["focused", "even"])
@pytest.mark.parametrize("df", [None, 5])
def test_a_sampler_drops_the_held_cells_where_there_are_none(df, settings, monkeypatch):
    """Windows in the same places must give what those of the whole table do."""
    monkeypatch.setattr(mcmc, "_FOCUS_FROM", 0)
    monkeypatch.setattr(mcmc, "_MOST_FOCUSED", mcmc._FOCUSED)
    monkeypatch.setattr(by_window, "_WORTH_A_WINDOW", 20)
    monkeypatch.setattr(samplers, "_MARGIN", 6)
    model = random_model(1, n=2, m=3, p=2, df=df)
    y = model.sample(90, random_state=0).observations
    y[0] = y[30] = y[35, 1] = np.nan
    smoother, sizes = JMLSSmoother(model, n_chains=1, random_state=0, **settings).fit(y), set()
    take = by_window.NarrowTable.take

    def noting_the_size(table, span):
        sizes.add(dimensions(rows := take(table, span)).n_states)
        return rows

    monkeypatch.setattr(by_window.NarrowTable, "take", noting_the_size)
    narrow = smoother.infer(y)
    monkeypatch.setattr(by_window.NarrowTable, "take", by_window.Table.take)
    wide = smoother.infer(y)
    assert sizes == {2, 5}
    for name in ("mode_proba", "state_mean", "state_cov", "obs_mean", "obs_var"):
        assert_allclose(getattr(narrow, name), getattr(wide, name), atol=1e-8)


def test_a_refusal_names_the_gap(monkeypatch):
    monkeypatch.setenv("SKJMLS_MAX_MEMORY_GB", "0.1")
    model = JMLS(transmat=np.full((2, 2), 0.5), ar=np.zeros((8, 10, 10)), R=1)
    y = np.random.default_rng(0).normal(size=(3000, 10))
    y[np.random.default_rng(1).random(y.shape) < 0.7] = np.nan
    for kind in (JMLSFilter, JMLSSmoother, JMLSMapEstimator):
        with pytest.raises(ValueError, match="missing cells become"):
            kind(model).fit(y[:0:-1500]).predict(y)
    with pytest.raises(ValueError, match="missing cells become"):
        RBPSAEMIdentifier(n_lags=8).fit(y)


@pytest.mark.parametrize(("root", "length"), [(1.05, 400), (1.3, 60), (1.0, 3000)])
def test_one_mode_fills_a_long_gap_however_unstable(root, length):
    y = np.vstack([[[0.1], [0.2]], np.full((length, 1), np.nan), [[0.3]]])
    result, powers = infer(JMLSSmoother(JMLS(ar=root, R=1)), y), root ** np.arange(length + 1.0)
    before, after = np.cumsum(powers**2)[:-1], (np.cumsum(powers**2)[:-1] / powers[1:] ** 2)[::-1]
    assert_allclose(result.obs_var[2:-1, 0], 1 / (1 / before + 1 / after), 1e-6)


def test_an_explosion_in_one_missing_column_gets_a_warning():
    roots = np.array([[np.diag([0.5, 0.5])], [np.diag([0.5, 1.3])]])
    model = JMLS(transmat=[[0.95, 0.05], [0.3, 0.7]], ar=roots, R=np.eye(2))
    y = np.random.default_rng(0).normal(size=(240, 2))
    tracker = JMLSFilter(model).fit(y)
    y[20:220, 0] = np.nan
    with warnings.catch_warnings(action="error"):
        tracker.score(y)
    with pytest.warns(UserWarning, match="not stable"):
        tracker.score(y[:, ::-1])


@pytest.mark.parametrize("far", [1e3, 1e6, 1e9])
def test_either_row_may_hold_a_far_shock(far):
    """The empty row holds it with probability 0.7⁴ / (1 + 0.7⁴), and is then ``far / 0.7``."""
    result = infer(JMLSSmoother(JMLS(ar=0.7, R=1, df=4)), np.array([[0], [np.nan], [far]]))
    assert result.obs_mean[1, 0] == pytest.approx(far * 0.7**3 / (1 + 0.7**4), rel=0.35)


def test_a_leading_gap_does_not_hide_a_far_origin():
    y = np.array([[np.nan], [5e6], [5e6]])
    with pytest.warns(UserWarning, match="far outside"):
        JMLSFilter(JMLS(A=1, Q=1, C=1, R=1)).fit(y).score(y)


def test_a_long_gap_does_not_explode():
    y = np.vstack([[[0.1], [0.2]], np.full((200, 1), np.nan), [[0.3], [0.1]]])
    tracker = JMLSFilter(EXPLOSIVE).fit(y[:2])
    with pytest.warns(UserWarning, match="explosive mode"):
        scores = tracker.score_samples(y)
    assert scores[-2] > -10  # the paths give -1.35, and their moments -29
    stream = tracker.stream()
    with pytest.warns(UserWarning, match="explosive mode"):
        streamed = [stream.update(row).log_likelihood for row in y]
    assert_allclose(streamed, scores, atol=1e-9)
