from contextlib import closing

import numpy as np
import pytest
from astropy.io import fits

from emccdproc.io.parser import open_stack
from emccdproc.io.windows import WindowReader

FRAMES = np.random.default_rng(0).integers(0, 2**16, (12, 200, 150), np.uint16)


def saved(folder):
    paths = [folder / "a.fits", folder / "b.fits"]
    for path, frames in zip(paths, np.split(FRAMES, [5]), strict=True):
        fits.writeto(path, frames)
    return paths


def places(n_frames):
    corners = np.random.default_rng(1).integers(-3, 9, (2, 2, n_frames, 1))
    return np.maximum(corners + np.arange(6), 0)


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("source", ["files", "array", "masked"])
def test_windows_hold_the_frames_pixels_in_any_order(tmp_path, source, moving):
    frames = np.ma.masked_greater(FRAMES, 60_000) if source == "masked" else FRAMES
    stack = open_stack(saved(tmp_path) if source == "files" else frames)
    with closing(WindowReader(stack, 3)) as reader:
        for start, stop in (4, 12), (0, 7), (10, 11):
            rows, columns = places(stop - start if moving else 1)
            pieces = zip(*reader.windows(start, stop, rows, columns), strict=True)
            for chunks, y, x in zip(pieces, rows, columns, strict=True):
                expected = frames[np.arange(start, stop)[:, None, None], y[..., None], x[:, None]]
                found = np.concatenate([chunk.samples() for chunk in chunks])
                np.testing.assert_array_equal(found, np.ma.filled(expected.astype(float), np.nan))


def test_a_file_that_shrinks_is_named(tmp_path):
    paths = saved(tmp_path)
    reader = WindowReader(open_stack(paths), 3)
    paths[1].write_bytes(paths[1].read_bytes()[:100_000])
    with pytest.raises(OSError, match=r"b\.fits.* shrank"):
        list(reader.windows(0, 12, *places(1)))
