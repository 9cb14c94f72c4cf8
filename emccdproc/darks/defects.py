"""What in the darks is not the camera's even charge: hot pixels, sources and cosmic rays."""

import numpy as np
from scipy import ndimage, special

from emccdproc._utils import Cube, Image, Mask
from emccdproc._utils.significance import FALSE_ALARM
from emccdproc.calibration.sky import Centred
from emccdproc.camera.noise import Noise

_LEAST_HOT_RATE = 0.003
# A tail fainter than this may be only the cosmic rays of a camera without EM gain.
_LEAST_RATE = 5e-4


def are_cosmic_rays(cleaned: Cube, sky: Mask, noise: Noise) -> bool:
    """Tell whether rare events spread over rows, as cosmic rays do and electrons do not."""
    if noise.parallel > _LEAST_RATE:
        return False
    residuals = Centred.of(cleaned, sky).residuals
    squares = residuals * residuals
    own, across = np.vdot(squares, residuals), np.vdot(squares[:, :-1], residuals[:, 1:])
    return bool(across > 0.15 * own > 0)


def has_sources(number: Image, outliers: Image, usable: Mask) -> bool:
    """Tell whether some patch has events far more often than the rest."""
    events, samples = (
        ndimage.uniform_filter(np.where(usable, layer, 0), 5, mode="constant").clip(0) * 25
        for layer in (outliers, number)
    )
    rates = (events / np.maximum(samples, 1))[usable]
    expected = samples * (np.median(rates) if rates.size else 0)
    # One cosmic ray may fill the patch, and so may a second.
    return bool((events > 2 * expected + 6 * np.sqrt(expected) + 0.02 * samples + 50).any())


def find_hot_pixels(number: Image, outliers: Image, usable: Mask) -> Mask:
    """Flag pixels that leave the bias far more often than the pixels beside them."""
    rate = outliers / np.maximum(number, 1)
    typical = float(np.minimum(outliers, np.median(outliers[usable]) * 2 + 3)[usable].sum())
    typical /= max(float(number[usable].sum()), 1.0)
    # A star has lit neighbours both ways; a hot column has them only one way.
    beside = np.min([ndimage.correlate1d(rate, [0.5, 0, 0.5], n, mode="mirror") for n in (0, 1)], 0)
    ordinary = np.maximum(1.5 * typical + _LEAST_HOT_RATE, 4 * beside)
    suspects = outliers > np.maximum(ordinary * number, 2)
    trials = number[suspects].astype(int)
    chance = special.bdtrc(outliers[suspects] - 1, trials, np.minimum(ordinary[suspects], 1))
    suspects[suspects] = chance < FALSE_ALARM / rate.size
    return suspects & usable
