"""The folds that a search takes from a splitter, and the table of its results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.model_selection import BaseCrossValidator, GridSearchCV, KFold, TimeSeriesSplit

from skjmls import RBPSAEMIdentifier, RBPSAEMIdentifierCV

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def panel(*spans):
    """Stack sequences that each cover a span of times."""
    parts = [pd.DataFrame({"id": "cab"[i], "t": range(*span)}) for i, span in enumerate(spans)]
    frame = pd.concat(parts, ignore_index=True)
    return frame.assign(y=np.random.default_rng(0).normal(frame.t / 20))


def search(X, cv):
    found = RBPSAEMIdentifierCV(1, 0, n_lags=0, df=None, cv=cv, sequence_column="id")
    return found.fit(X.drop(columns="t", errors="ignore")).cv_results_


def dated(frame):
    return frame.set_axis(pd.Timestamp("2020") + pd.to_timedelta(frame.t.to_numpy(), unit="D"))


TOGETHER, STAGGERED = panel((0, 60), (0, 45), (0, 60)), panel((20, 60), (0, 50), (10, 60))
LAYOUTS = {
    "stacked": (TOGETHER, lambda frame: frame),
    "row numbers": (TOGETHER, lambda frame: frame.set_axis(np.arange(len(frame)) * 2)),
    "ids as the index": (TOGETHER, lambda frame: frame.set_axis(pd.factorize(frame.id)[0])),
    "dates": (STAGGERED, dated),
    "levels": (STAGGERED, lambda frame: frame.set_index(["id", "t"])),
    "steps": (STAGGERED, lambda frame: frame.set_index("t")),
    "interleaved dates": (STAGGERED, lambda frame: dated(frame).sort_index()),
    "interleaved": (
        panel((0, 60), (20, 60), (10, 50)),
        lambda frame: frame.sort_values("t", kind="stable").reset_index(drop=True),
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_backtest_of_a_panel_learns_only_from_earlier_times(layout):
    (frame, arrange), cv = LAYOUTS[layout], TimeSeriesSplit(3, gap=2)
    results = search(arrange(frame), cv)
    for k, split in enumerate(cv.split(np.arange(60))):
        train, test = (frame.y[frame.t.isin(times)] for times in split)
        expected = stats.norm.logpdf(test, train.mean(), train.std(ddof=0)).mean()
        assert_allclose(results[f"split{k}_test_score"], expected, atol=2e-3)


class Plain:
    def get_n_splits(self, X=None, y=None, groups=None):
        return 1

    def split(self, X, y=None, groups=None):
        self.groups = groups
        yield np.flatnonzero(groups != "a"), np.flatnonzero(groups == "a")


class Derived(BaseCrossValidator):
    get_n_splits = Plain.get_n_splits

    def _iter_test_indices(self, X=None, y=None, groups=None):
        self.groups = groups
        yield np.flatnonzero(groups == "a")


@pytest.mark.parametrize("kind", [Plain, Derived])
def test_a_custom_splitter_gets_the_ids(kind):
    frame, cv = STAGGERED.sort_values("t", kind="stable").reset_index(drop=True), kind()
    train, test = frame.y[frame.id != "a"], frame.y[frame.id == "a"]
    expected = stats.norm.logpdf(test, train.mean(), train.std(ddof=0)).mean()
    assert_allclose(search(frame, cv)["mean_test_score"], expected, atol=2e-3)
    assert_array_equal(cv.groups, frame.id)


def test_the_results_have_a_grid_searchs_columns_and_a_mean_over_rows():
    results = search(TOGETHER, KFold(2))
    grid = GridSearchCV(RBPSAEMIdentifier(1, 0), {"n_modes": [1]}, cv=2).fit(TOGETHER[["y"]])
    assert grid.cv_results_.keys() <= results.keys()
    by_fold = [results[f"split{k}_test_score"][0] for k in range(2)]
    assert_allclose(results["mean_test_score"], np.average(by_fold, weights=[83, 82]))
