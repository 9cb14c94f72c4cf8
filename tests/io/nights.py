"""Small files with chosen cards."""

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.time import Time

from tests.plain_camera import HIGH

START = Time("2026-03-01T02:00:00", precision=6)


def at(seconds):
    return (START + seconds * u.s).isot


def header_of(**cards):
    return fits.Header({key.replace("__", "-"): value for key, value in cards.items()})


def save(path, frames, **cards):
    path.parent.mkdir(exist_ok=True, parents=True)
    fits.writeto(path, frames, header_of(**cards), overwrite=True)
    return path


def noise(n_frames, seed, shape=(6, 8)):
    """Frames that tell files apart, for tests that count nothing."""
    return np.random.default_rng(seed).integers(380, 420, (n_frames, *shape)).astype(np.uint16)


def sky(n_frames, seed, flux=0.2, side=32):
    return HIGH.expose(np.full((side, side), flux), n_frames, seed=seed)
