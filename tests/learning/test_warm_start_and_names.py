import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skjmls import JMLS, models
from skjmls._learning import fit as fitting
from tests.learning.test_identify import TWO_LEVELS, fit

SAMPLE = JMLS(transmat=models.sticky(3, 0.9), obs_offset=[0, 9, 18], R=1).sample(300, None, 0)
X, NAMES = SAMPLE.observations, np.array(["walk", "run", "sit"], object)


@pytest.mark.parametrize("structure", [{"n_states": 0, "df": "learn"}, {"n_lags": 1}, {}])
def test_a_warm_start_goes_on_without_a_search(structure, monkeypatch):
    X = 7 * TWO_LEVELS.sample(300, random_state=0).observations + 100
    with pytest.warns(ConvergenceWarning):
        identifier = fit(X, max_iter=1, warm_start=True, method="em", **structure)
    first = identifier.score(X)
    best = fit(X, method="em", **structure).score(X)
    monkeypatch.delattr(fitting, "search")
    identifier.set_params(max_iter=500).fit(X)
    assert identifier.history_[0] > first - 0.02
    assert identifier.score(X) > max(first, best - 0.01)


def test_a_warm_start_keeps_the_modes_and_their_names():
    identifier = fit(X, NAMES[SAMPLE.modes], n_states=0, warm_start=True).fit(X + 1)
    assert identifier.model_.mode_names == ("run", "sit", "walk")
    assert_allclose(identifier.model_.obs_offset.ravel(), [10, 19, 1], atol=0.4)


def test_a_refused_warm_start_keeps_the_model():
    identifier = fit(X, n_modes=3, n_states=0, warm_start=True)
    before = identifier.predict(X)
    with pytest.raises(ValueError, match="n_obs=1, now that n_obs is 2"):
        identifier.fit(np.hstack([X, X]))
    assert_array_equal(identifier.predict(X), before)
    with pytest.raises(ValueError, match="n_modes=3, now that n_modes is 2"):
        identifier.set_params(n_modes=2).fit(X)


@pytest.mark.parametrize("unknown", [None, np.nan, pd.NA])
@pytest.mark.parametrize(
    "form", [list, np.array, pd.Series, lambda v: pd.Series(v, dtype="string")]
)
def test_text_labels_name_the_modes(form, unknown):
    labels = NAMES[SAMPLE.modes]
    labels[100:] = unknown
    identifier = fit(X, form(labels), n_states=0)
    assert identifier.model_.mode_names == ("run", "sit", "walk")
    assert_array_equal(np.take(["run", "sit", "walk"], identifier.predict(X)), NAMES[SAMPLE.modes])


def test_categories_or_an_init_set_the_order():
    labels = NAMES[SAMPLE.modes]
    model = fit(X, pd.Categorical(labels, NAMES), n_states=0).model_
    assert model.mode_names == tuple(NAMES)
    assert_array_equal(fit(X, labels, init=model).predict(X), SAMPLE.modes)
    with pytest.raises(ValueError, match=r"the names \['walk', 'run', 'sit'\].* holds hop"):
        fit(X, ["hop", *labels[1:]], init=model)


def test_fewer_or_more_names_than_modes():
    labels = np.where(SAMPLE.modes == 1, "run", None)
    model = fit(X, labels, n_modes=3, n_states=0).model_
    assert model.mode_names == ("run", "mode 1", "mode 2")
    assert_allclose(model.obs_offset[0], 9, atol=0.4)
    with pytest.raises(ValueError, match=r"3 different names.* n_modes is 2"):
        fit(X, NAMES[SAMPLE.modes], n_modes=2)


def test_a_pickle_holds_the_standard_errors_but_not_the_rows():
    long = np.tile(X, (100, 1))
    identifier = fit(long, n_modes=3, n_states=0)
    stored = pickle.dumps(identifier)
    assert len(stored) < long.nbytes / 10
    errors = pickle.loads(stored).summary().standard_errors["obs_offset"]
    assert_array_equal(errors, identifier.summary().standard_errors["obs_offset"])
    expected = np.sqrt(identifier.model_.R.ravel() / np.bincount(SAMPLE.modes) / 100)
    assert_allclose(errors.ravel(), expected, rtol=0.01)
