"""Frames of double stars, through HCIPy's turbulence and a camera that is not the package's."""

import numpy as np
from scipy import fft

from tests.plain_camera import Camera
from tests.scenes import speckles

CAMERA = Camera(84.0, 3.9, 4e-3)
MODEL = CAMERA.model
N_SCREENS = 1000


def line(length, angle):
    """Return the transfer function of a smear along a line, whose length may vary by frame."""
    length = np.asarray(length, np.float32)[..., None, None]
    return lambda ky, kx: np.sinc(length * (ky * np.sin(angle) + kx * np.cos(angle)))


def light_of(stars, n_frames=200, *, shape=(64, 64), wraps=False, smear=None, rng=None):
    """Put the same speckles at each (dy, dx, photons) from the centre. The edges cut them off."""
    chosen = np.arange(n_frames) if rng is None else rng.permutation(N_SCREENS)[:n_frames]
    whole = shape if wraps else tuple(max(size, 64) + 32 for size in shape)
    images = np.pad(speckles(N_SCREENS)[chosen], [(0, 0), *((n // 2 - 32,) * 2 for n in whole)])
    ky, kx = fft.fftfreq(whole[0])[:, None], fft.rfftfreq(whole[1])
    field = sum(flux * np.exp(-2j * np.pi * (ky * dy + kx * dx)) for dy, dx, flux in stars)
    field = field if smear is None else field * smear(ky, kx)
    light = fft.irfft2(fft.rfft2(images) * field.astype(np.complex64), whole)
    kept = (slice((n - size) // 2, (n + size) // 2) for n, size in zip(whole, shape, strict=True))
    return np.maximum(light[:, *kept], 0) + 0.01


def frames_of(stars, n_frames=200, seed=1, **options):
    return CAMERA.expose(light_of(stars, n_frames, **options), seed=seed)


def pair(dy, dx, ratio, photons=2000, centre=(0, 0)):
    return [(*centre, photons), (centre[0] + dy, centre[1] + dx, photons * ratio)]


def assert_pair(fit, dy, dx, ratio):
    """Allow four stated errors, which must be small enough for that to mean something."""
    assert fit.detected
    assert fit.quadrant_settled
    for name, truth, most in (("dy", dy, 0.15), ("dx", dx, 0.15), ("flux_ratio", ratio, ratio / 8)):
        assert abs(getattr(fit, name) - truth) < 4 * fit.errors[name] < 4 * most
