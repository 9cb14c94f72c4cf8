import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emccdproc import read_frames
from emccdproc.io.parser import open_stack
from tests.io import andor_writers
from tests.io.test_formats import CUBE, assert_reads_as, cube_of, shapes


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("text")


@given(
    shapes, st.sampled_from(",;\t"), st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), st.sampled_from([None, "above", "below"]),
    st.booleans(),
)  # fmt: skip
def test_andor_text(folder, shape, separator, ending, encoding, block, restart):
    restart = restart or block is None
    shape = shape if block else (shape[0] + 1, *shape[1:])
    path = andor_writers.lab_text(
        folder / "f.asc", cube_of(shape), separator, ending, encoding, block, restart
    )
    assert_reads_as(path, cube_of(shape))
    assert open_stack(path).first.info.exposure == (0.25 if block else None)


def test_text_that_does_not_say_where_frames_end(folder):
    path = andor_writers.lab_text(folder / "f.asc", CUBE[:, :7, :9], restart=False)
    with pytest.raises(ValueError, match="frame_rows"):
        read_frames(path)
    np.testing.assert_array_equal(read_frames(path, frame_rows=7).data, CUBE[:, :7, :9])
