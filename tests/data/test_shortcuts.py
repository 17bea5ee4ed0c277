"""What a fit does without importing `scipy.stats` or scikit-learn is what they would do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.model_selection import ShuffleSplit

from flowgp.config.data import Split
from flowgp.data import densities, splits


def test_the_densities_are_scipys():
    z, dof = np.array([-1e100, -30, -1, 0, 1e-9, 0.4, 2]), np.array([[2.01], [7], [1e9]])
    assert_allclose(densities.log_normal(z), stats.norm.logpdf(z), 1e-14)
    assert_allclose(densities.log_student_t(z, dof), stats.t.logpdf(z, dof), 1e-14)
    assert_allclose(densities.log_cauchy(z * 1e200), stats.cauchy.logpdf(z * 1e200), 1e-14)
    assert_allclose(densities.log_cauchy(z), stats.cauchy.logpdf(z), 1e-14)
    k, mean = np.arange(40)[:, None], np.array([0, 1e-6, 0.5, 10])
    assert_allclose(densities.log_poisson(k, mean), stats.poisson.logpmf(k, mean), 1e-14)


@pytest.mark.parametrize("seed", [0, 7, 2**31])
def test_the_held_out_rows_are_those_of_shuffle_split(seed):
    found = splits.for_testing(np.arange(53), Split(test_fraction=0.2, seed=seed), None)
    wanted = next(ShuffleSplit(test_size=11, random_state=seed).split(np.arange(53)))
    for own, theirs in zip(found, wanted, strict=True):
        assert_array_equal(own, np.sort(theirs))
