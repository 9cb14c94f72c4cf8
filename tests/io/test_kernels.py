import numpy as np
import pytest

from emccdproc.io.formats.fits import _to_unsigned
from tests.io import twins


@pytest.mark.parametrize("size", [0, 1, 31, 32, 33, 1000, 2**16])
def test_to_unsigned_agrees_with_its_twin(size, rng):
    values = rng.permutation(2**16)[:size].astype(np.uint16)
    expected = twins.to_unsigned(values)
    _to_unsigned(values)
    np.testing.assert_array_equal(values, expected)
