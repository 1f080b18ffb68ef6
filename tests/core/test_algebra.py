import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from skjmls._core.algebra import psd
from skjmls._core.algebra.pivots import pivots


def covariances(n, rank=None, seed=0):
    roots = np.random.default_rng(seed).normal(size=(2, 3, n, rank or 2 * n))
    return roots @ psd.transpose(roots)


@pytest.mark.parametrize(("n", "n_given"), [(1, 1), (3, 0), (4, 4), (6, 2), (13, 13), (13, 5)])
def test_pivots_are_conditional_variances(n, n_given):
    matrices, added = covariances(n, rank=2), covariances(n, seed=1)[0, 0]
    found, whole = pivots(matrices, added, n_given), matrices + added
    for i in range(n):
        kept = [*range(min(i, n_given)), i]
        precision = np.linalg.inv(whole[..., kept, :][..., kept])
        assert_allclose(found[..., i], 1 / precision[..., -1, -1])


def test_an_indefinite_matrix_has_no_pivots():
    with pytest.raises(np.linalg.LinAlgError):
        pivots(np.array([[1.0, 2], [2, 1]]), np.zeros((2, 2)), 2)


@pytest.mark.parametrize("n", [3, 12])
@pytest.mark.parametrize("lacking", [0, 1])
def test_an_inverse_has_no_units_and_ignores_null_directions(n, lacking):
    cov = covariances(n, rank=n - lacking if lacking else None)
    cov /= psd.deviations(cov)[..., None] * psd.deviations(cov)[..., None, :]
    units = np.outer(*2 * [np.logspace(-60, 60, n)])
    expected = np.linalg.pinv(cov, 1e-12, hermitian=True)
    assert_allclose(psd.inverse(cov * units) * units, expected, rtol=1e-6, atol=1e-8)


def test_a_spectrum_by_blocks_is_that_of_the_whole():
    first, diagonal = covariances(3)[0, 0], np.array([4.0, 9])
    scale, values, vectors = psd.block_spectrum([first, np.empty((0, 0)), diagonal])
    root = scale[:, None] * vectors
    assert_allclose(root * values @ root.T, block_diag(first, np.diag(diagonal)), atol=1e-12)
