"""The files that the jobs read. Each is simulated when it is first needed."""

import functools
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

import emccdproc

PAPER = emccdproc.EMCCDModel(84.03, 3.88, 500, 3.9e-3, 4.1e-5)
N_FRAMES, SIDE = 2000, 512
SHAPE = SIDE, SIDE


def _flawed_camera():
    rng = np.random.default_rng(0)
    return PAPER.replace(
        trail=0.18, column_bias=7 * np.exp(-np.arange(SIDE) / 60), row_bias=rng.normal(0, 1, SIDE),
        hot_pixels=rng.random(SHAPE) < 1e-4,
    )  # fmt: skip


def _star_field():
    # The scenes import more than a job should have in its memory.
    from tests.scenes import star

    places = np.random.default_rng(1).uniform(0, SIDE, (30, 2))
    stars = zip(np.geomspace(1, 300, len(places)), places, strict=True)
    return 0.05 + sum(flux * star(SHAPE, *place) for flux, place in stars)


def _write(path, light, model, n_frames, **options):
    fits.writeto(path, emccdproc.simulate_frames(light, model, n_frames, rng=1, **options).data)


def _flawed(path):
    levels = np.random.default_rng(2).normal(0, 2, N_FRAMES)
    _write(path, _star_field(), _flawed_camera(), N_FRAMES, level_offsets=levels, cosmic_rate=0.05)


#: The x, y and photons of the stars of a light curve.
FIVE_STARS = [(100, 120, 20), (300, 80, 300), (400, 400, 100), (220, 300, 50), (60, 450, 5)]


def _five_stars(path):
    from tests.scenes import star

    light = 0.05 + sum(flux * star(SHAPE, y, x) for x, y, flux in FIVE_STARS)
    _write(path, light, PAPER, N_FRAMES // 2, cosmic_rate=0.05)


def _small_frames(n_frames, path):
    from tests.scenes import star

    _write(path, 0.05 + 20 * star((16, 16), 8, 8), PAPER, n_frames)


_CLUSTER = np.random.default_rng(1).integers((30, 30, 5), (226, 226, 50), (200, 3))


def _speckle(stars, path):
    from tests.scenes import speckle_field, speckles

    light = speckle_field(speckles(500), (256, 256), stars)
    cube = emccdproc.simulate_frames(light, PAPER, 500, rng=1).data
    fits.writeto(path, np.tile(cube, (4, 1, 1)))


_CAMERA_CARDS = {
    "IMAGETYP": "LIGHT", "OBJECT": "M31", "FILTER": "r", "EXPTIME": 0.1, "EMGAIN": 300, "HBIN": 1,
    "VBIN": 1, "OUTPTAMP": "Electron Multiplying", "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN",
    "CRVAL1": 120.0, "CRPIX1": 32.0, "CRPIX2": 32.0, "CDELT1": -1e-4, "CDELT2": 1e-4,
}  # fmt: skip


def _files(path):
    path.mkdir()
    cube = emccdproc.simulate_frames(np.full((64, 64), 0.1), PAPER, 5000, rng=1).data
    for n, frame in enumerate(cube):
        # As in a real night, each file has its own time, and a pointing that trembles.
        own = {"DATE-OBS": f"2026-03-01T02:{n // 600:02}:{n % 600 / 10:06.3f}"}
        own["CRVAL2"] = 30 + 1e-6 * (n % 7)
        fits.writeto(path / f"{n}.fits", frame, fits.Header(_CAMERA_CARDS | own))


_WRITERS = {
    "camera.fits": lambda path: _flawed_camera().write(path),
    "paper.fits": PAPER.write,
    "clean.fits": lambda path: _write(path, _star_field(), PAPER, N_FRAMES),
    "flawed.fits": _flawed,
    "small.fits": lambda path: _write(path, _star_field()[:64, :64], PAPER, 50),
    "darks.fits": lambda path: _write(path, np.zeros(SHAPE), PAPER, 20),
    "speckle.fits": functools.partial(_speckle, [(128, 128, 1000), (90, 150, 10)]),
    "double.fits": functools.partial(_speckle, [(128, 128, 1000), (133, 135, 300)]),
    "cluster.fits": functools.partial(_speckle, _CLUSTER),
    "five_stars.fits": _five_stars,
    "files": _files,
    **{f"{n}_small.fits": functools.partial(_small_frames, n) for n in (10**5, 10**6)},
}


def prepared(folder, name):
    """Return the path of an input, which is simulated unless it is there."""
    if not (path := folder / name).exists():
        # An input that was cut short must not pass for a whole one in a later run.
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            _WRITERS[name](Path(scratch) / name)
            (Path(scratch) / name).rename(path)
    return path
