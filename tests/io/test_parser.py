import ccdproc
import dask.array as da
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData

from emccdproc import EMCCDWarning, bayes_photon_count, read_frames
from tests.scenes import PAPER, assert_same_image


def files(cube, folder):
    paths = [folder / f"étoile {n}.fits" for n in range(len(cube))]
    for path, frame in zip(paths, cube, strict=True):
        fits.writeto(path, frame)
    (folder / "night.log").write_text("1,2,3\n")
    (folder / "._étoile 1.fits").write_text("a resource fork")
    return paths


def saved(cube, folder):
    CCDData(cube, unit="adu").write(folder / "cube.fits")
    return folder / "cube.fits"


def mapped(cube, folder):
    np.save(folder / "cube.npy", cube.astype(">i2"))
    return np.load(folder / "cube.npy", mmap_mode="r")


def collection(cube, folder):
    for n, frame in enumerate(cube):
        fits.writeto(folder / f"{n:02}.fits", frame)
    return ccdproc.ImageFileCollection(folder)


INPUTS = {
    "array": lambda cube, _: cube,
    "floats in another order": lambda cube, _: np.asfortranarray(cube, float),
    "memory map": mapped,
    "dask": lambda cube, _: da.from_array(cube, (7, 16, 48)),
    "list": lambda cube, _: list(cube),
    "generator": lambda cube, _: (CCDData(frame, unit="adu") for frame in cube),
    "cubes": lambda cube, _: [cube[:11], cube[11:]],
    "path": lambda cube, folder: str(saved(cube, folder)),
    "paths": files,
    "folder": lambda cube, folder: files(cube, folder)[0].parent,
    "collection": collection,
}


@pytest.mark.parametrize("kind", INPUTS)
def test_every_kind_of_input(kind, frames, tmp_path_factory):
    def source():
        return INPUTS[kind](frames.data, tmp_path_factory.mktemp("input"))

    np.testing.assert_array_equal(read_frames(source()).data, frames.data)
    assert_same_image(bayes_photon_count(source(), PAPER), bayes_photon_count(frames, PAPER))


def test_a_mask_in_the_file_is_used(frames, tmp_path):
    frames.mask = np.indices(frames.shape)[2] == 3
    frames.write(tmp_path / "cube.fits")
    np.testing.assert_array_equal(
        bayes_photon_count(tmp_path / "cube.fits", PAPER).mask, frames.mask[0]
    )


def test_more_files_than_handles(frames, tmp_path):
    resource = pytest.importorskip("resource")
    fits.writeto(tmp_path / "0.fits", frames.data[0])
    for n in range(1, 5000):
        (tmp_path / f"{n}.fits").hardlink_to(tmp_path / "0.fits")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        assert read_frames(tmp_path).shape == (5000, 40, 48)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize(
    ("source", "message"),
    [([], "no frames"), (iter([]), "no frames"), (np.zeros((0, 4, 4)), "no frames"),
     ([np.zeros((4, 4)), np.zeros((4, 5))], "one shape"), (np.zeros(5), "neither"),
     (None, "must be a cube"), (np.zeros((2, 2), complex), "real numbers"),
     ("no such file.fits", "no file")],
)  # fmt: skip
def test_bad_input(source, message):
    with pytest.raises((ValueError, OSError), match=message):
        read_frames(source)


def test_mixed_settings_warn(frames):
    both = [CCDData(frames.data[0], unit="adu", meta={"emgain": gain}) for gain in (100, 300)]
    with pytest.warns(EMCCDWarning, match="different settings"):
        read_frames(both)
