"""The summary's labels, its frame, its HTML and its remarks on the residuals."""

import pickle
from pathlib import Path
from xml.etree import ElementTree

import joblib
import numpy as np
import pandas as pd
import pytest

from skjmls import JMLS, ParametricJMLS, RBPSAEMIdentifier
from skjmls._core.table.series import Series
from skjmls._estimators.results import residual_checks
from tests.textbook import random_model, simulate

CORRELATED = JMLS(ar=0.5, R=1).sample(400, random_state=0).observations
HEAVY = JMLS(R=1, df=3).sample(400, random_state=0).observations


def fit(X, **keywords):
    return RBPSAEMIdentifier(1, 0, method="em", **keywords).fit(X)


def level(mean, std):
    return JMLS(obs_offset=mean, R=std**2)


@pytest.fixture(scope="module")
def summary():
    model = random_model(0, n=0, q=1, p=1, mode_names=["calm", "<b>wild</b>"])
    X = pd.DataFrame(simulate(model, 300)[0], columns=["sales", "R&D", "price"])
    identifier = RBPSAEMIdentifier(init=model, method="em", tied=["R"], input_columns="price")
    return identifier.fit(X).summary()


def test_entries_are_labelled_by_name(summary):
    frame = summary.to_frame()
    for label, name, index in [
        ("ar[calm, lag 1, sales, R&D]", "ar", (0, 0, 0, 1)),
        ("D[<b>wild</b>, R&D, price]", "D", (1, 1, 0)),
        ("transmat[calm, <b>wild</b>]", "transmat", (0, 1)),
        ("R[:, R&D, sales]", "R", (0, 1, 0)),
    ]:
        expected = [getattr(summary.model, name)[index], summary.standard_errors[name][index], ""]
        assert list(frame.loc[label]) == expected
        assert label in str(summary)
    assert len({len(line) for line in str(summary).split("\n\n")[3].splitlines()}) == 1


def test_each_columns_mean_is_given_by_mode():
    modes = np.arange(200) // 50 % 2
    y = np.random.default_rng(0).normal(size=(200, 2)) + np.outer(modes, [50, -20])
    y[::7, 0] = np.nan
    found = RBPSAEMIdentifier(2, 0).fit(y, modes=modes).summary()
    expected = pd.DataFrame(y).groupby(modes).mean()
    np.testing.assert_allclose(found.mode_means, expected)
    assert f"{expected.loc[1, 0]:.4g}" in str(found).split("mean in mode")[1].splitlines()[1]


def test_the_html_is_escaped_and_has_every_entry(summary):
    tree = ElementTree.fromstring(summary._repr_html_())
    assert not list(tree.iter("b"))
    labels = [row[0].text for row in tree.iterfind("table/tbody/tr")]
    assert labels == [*summary.model.mode_names, "sales", "R&D", *summary.to_frame().index]


@pytest.mark.parametrize(
    ("X", "words", "remedy"),
    [
        (CORRELATED, r"autocorrelated in y0 \(0.\d+ at lag 1\).*n_lags or n_states", {"n_lags": 1}),
        (HEAVY, 'heavy-tailed in y0.*df="learn"', {"df": "learn"}),
    ],
)
def test_a_remark_names_the_remedy_that_removes_it(X, words, remedy):
    found = fit(X).summary()
    assert list(pd.Series(found.residual_notes).str.contains(words)) == [True]
    assert "The residuals are" in str(found)
    assert "The residuals are" in found._repr_html_()
    assert fit(X, **remedy).summary().residual_notes == ()


def test_named_parameters_have_a_frame_and_remarks():
    family = ParametricJMLS(level, {"mean": 0.0, "std": 1.0}, {"std": (0, None)})
    identifier = RBPSAEMIdentifier(init=family).fit(CORRELATED)
    assert identifier.summary().to_frame().estimate.to_dict() == identifier.params_
    assert "states in build" in identifier.summary().residual_notes[0]


def test_remarks_are_rare_under_the_true_model():
    model, summary, rng = JMLS(R=np.eye(3)), fit(HEAVY).summary(), np.random.default_rng(0)
    y = np.where(rng.random((100, 120, 3)) < 0.1, np.nan, rng.normal(size=(100, 120, 3)))
    each = (Series.of(rows, np.empty((120, 0))) for rows in y)
    assert sum(bool(list(residual_checks.ResidualNotes(model, s, summary))) for s in each) <= 4


def test_remarks_wait_until_asked_for_and_a_pickle_holds_no_rows(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(residual_checks, "testable_scores", None)
        identifier = fit(CORRELATED)
    stored = pickle.dumps(identifier)
    assert CORRELATED[5:9].tobytes() not in stored
    assert (
        pickle.loads(stored).summary().residual_notes == identifier.summary().residual_notes != ()
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_released_summary_has_a_frame_and_html():
    for path in Path(__file__).parents[1].glob("data/released/*/identifier.joblib"):
        summary = joblib.load(path).summary()
        assert summary.to_frame().index[0] in summary._repr_html_()
