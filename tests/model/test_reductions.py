import numpy as np
import pytest

from dimerode.model.reductions import has_all, has_any, max_of, min_of


@pytest.mark.parametrize("seed", range(20))
def test_reductions_are_numpys(seed):
    rng = np.random.default_rng(seed)
    values = rng.permutation([0.0, -2.0, 3.0, np.inf, np.nan])[: 1 + seed % 3]
    array = rng.choice(values, rng.integers(1, 4, 3)).T[::-1]
    assert (has_any(array), has_all(array)) == (array.any(), array.all())
    np.testing.assert_array_equal([min_of(array), max_of(array)], [array.min(), array.max()])
