import numpy as np
from numpy.testing import assert_allclose

from ris_gym.support import arrays


def test_the_products_are_the_sums_that_they_stand_for(normal):
    A, x, y = normal(2, 1, 3, 4), normal(5, 4), normal(5, 3)
    assert_allclose(arrays.matvec(A, x), np.einsum("...ij,...j->...i", A, x))
    assert_allclose(arrays.vecmat(y, A), np.einsum("...i,...ij->...j", y.conj(), A))
