import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from emccdproc._utils.arrays import DITHER
from emccdproc.camera.histogram_fit import Bins
from emccdproc.darks.sums import _add_lines, _add_pixels
from tests.darks import twins


@st.composite
def darks(draw):
    """Cleaned frames in whole eighths of an ADU, some with gaps."""
    widths = st.integers(1, 70) | st.sampled_from([2, 3, 31, 32, 33, 63, 64, 65])
    shape = draw(st.tuples(st.integers(1, 12), st.integers(1, 9), widths))
    rng = np.random.default_rng(shape)
    gaps = rng.random(shape) < draw(st.sampled_from([0, 0.1, 0.7]))
    return np.where(gaps, np.nan, rng.integers(-200, 400, shape) / 8).astype(np.float32)


@given(darks())
def test_add_pixels_agrees_with_its_twin(cleaned):
    sums = np.zeros((3, *cleaned.shape[1:]))
    _add_pixels(cleaned, 15.0, 40.0, sums)
    np.testing.assert_array_equal(sums, twins.add_pixels(cleaned, 15.0, 40.0))


@given(darks(), st.integers(0, 100), st.integers(1, 3))
def test_add_lines_agrees_with_its_twin(cleaned, first_frame, width):
    # Whole eighths and odd sixteenths never add up to the edge of a bin, where rounding decides.
    dither, bins = (np.floor(DITHER * 8) + 0.5) / 8, Bins(-6.0, width, 15)
    rows, columns = (np.zeros((n, bins.size), np.int64) for n in cleaned.shape[1:])
    _add_lines(cleaned, dither, first_frame, bins, columns, rows)
    expected_columns, expected_rows = twins.add_lines(cleaned, dither, first_frame, bins)
    np.testing.assert_array_equal(columns, expected_columns)
    np.testing.assert_array_equal(rows, expected_rows)
