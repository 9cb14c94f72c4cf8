import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emccdproc import EMCCDWarning, read_frames
from tests.io.reading import assert_damage_is_named, noise, parts, pixels


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("npy") / "f.npy"


@given(
    st.sampled_from([(4, 5), (1, 4, 5), (6, 4, 5), (6, 1, 4, 5), (3, 1, 7)]),
    st.sampled_from(["u1", "<u2", ">u2", ">i4", "i8", "f2", ">f4", "f8"]),
    st.sampled_from("CF"),
    st.sampled_from([(1, 0), (2, 0), (3, 0)]),
)
def test_any_real_array(path, shape, dtype, order, version):
    array = np.asarray(noise(*shape, dtype=dtype), order=order)
    with path.open("wb") as file:
        np.lib.format.write_array(file, array, version)
    (part,) = parts(path)
    np.testing.assert_array_equal(pixels(part), array.reshape(-1, *shape[-2:]))


@pytest.mark.parametrize(
    "array",
    [np.array([[{}, {}]]), np.zeros((2, 2), complex), np.zeros((2, 2), "u2,u2"), np.zeros(4),
     np.zeros((2, 2, 2, 2))],
)  # fmt: skip
def test_other_arrays_are_refused(path, array):
    np.save(path, array)
    with pytest.raises(ValueError, match=r"f\.npy' (must hold real|has shape)"):
        parts(path)


@pytest.mark.parametrize(("order", "lost", "whole"), [("C", 50, 4), ("F", 4, 4), ("F", 50, 0)])
def test_a_file_cut_short(path, order, lost, whole):
    cube = noise(6, 4, 5)
    np.save(path, np.asarray(cube, order=order))
    path.write_bytes(path.read_bytes()[:-lost])
    (part,) = parts(path)
    assert (part.n_frames, part.promised) == (whole, 6)
    if whole:
        np.testing.assert_array_equal(pixels(part), cube[:whole])


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::SyntaxWarning")
@pytest.mark.parametrize("order", "CF")
def test_damage(path, order):
    for seed in range(100):
        np.save(path, np.asarray(noise(6, 4, 5), order=order))
        assert_damage_is_named(path, seed, np.arange(6, 80))


def test_a_fortran_cube_that_is_cut_short_gives_its_whole_frames(tmp_path):
    cube, path = np.arange(10 * 4 * 5, dtype="u2").reshape(10, 4, 5), tmp_path / "a.npy"
    np.save(path, np.asfortranarray(cube))
    path.write_bytes(path.read_bytes()[:-6])
    with pytest.warns(EMCCDWarning, match="cut short"):
        np.testing.assert_array_equal(read_frames(path, partial=True).data, cube[:7])
