import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLSFilter, plotting
from tests.estimators.test_identifier_cv import X, search


def test_each_structure_is_shown_once_with_the_chosen_one_marked():
    estimator = JMLSFilter(search(n_modes=[1, 2, 3], noise_prior=[0.01, 1.0])).fit(X)
    ax = plotting.plot_cv_results(estimator)
    assert [each.get_text() for each in ax.get_yticklabels()] == ["1 mode", "2 modes", "3 modes"]
    (star,) = (line for line in ax.lines if line.get_label() == "chosen")
    assert_allclose(star.get_xydata(), [[estimator.identifier_.best_score_, 2]])
    plt.close(ax.figure)
    with pytest.raises(ValueError, match="fitted RBPSAEMIdentifierCV"):
        plotting.plot_cv_results(search())
