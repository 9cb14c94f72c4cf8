"""The light around each pixel. It sets error bars and weights, never a pixel's value."""

import numpy as np

from emccdproc._utils import Image, Planes
from emccdproc._utils.compile import inlined, kernel

# A window grows until it holds so many photons, dark noise counted as photons.
_ENOUGH = 12.0
_RADII = (1, 2, 4, 8, 16)
# A pixel keeps its own value if that differs from the neighbours' by this deviance.
_DISTINCT = 14.0
# Weight of a pixel in its own local flux. At 0 a weighted fit reads high, and at 1 low.
_OWN = 0.12
# In photons: added before ratios are taken, and where curvature gets half its weight.
_PEDESTAL, _BLEND = 3.0, 15.0


def local_flux(photons: Planes, count: Planes, dark: float) -> tuple[Planes, Planes]:
    """
    Return the flux per sample, for each image in a stack of ``photons``.

    An error bar from a pixel's own value is too large on an empty sky, and as a weight it
    favours pixels that fell low. So the neighbours decide, unless the pixel is clearly
    unlike them. ``dark`` is the flux whose noise equals that of darkness.

    The second result is free of each pixel's own noise, for sorting pixels by flux.
    """
    local, around = np.empty((2, *photons.shape), np.float32)
    for plane in range(len(photons)):
        _local_flux(photons[plane], count[plane], dark, local[plane], around[plane])
    return local, around


@inlined
def _box(table: Image, y: int, x: int, radius: int) -> float:
    top, bottom = max(y - radius, 0), min(y + radius + 1, table.shape[0] - 1)
    left, right = max(x - radius, 0), min(x + radius + 1, table.shape[1] - 1)
    return table[bottom, right] - table[top, right] - table[bottom, left] + table[top, left]


@inlined
def _deviance(seen: float, expected: float) -> float:
    seen = max(seen, 1e-9)
    # The variance is up to twice that of photons.
    return (seen * np.log(seen / expected) - seen + expected) * 2 / 1.5


@inlined
def _curved(rate: Image, y: int, x: int) -> float:
    """Return the middle of nine pixels from the other eight, exactly for a Gaussian star."""
    sides = rate[y - 1, x] * rate[y + 1, x] * rate[y, x - 1] * rate[y, x + 1]
    corners = rate[y - 1, x - 1] * rate[y - 1, x + 1] * rate[y + 1, x - 1] * rate[y + 1, x + 1]
    return np.sqrt(sides / np.sqrt(corners))


@kernel
def _local_flux(photons: Image, count: Image, dark: float, local: Image, around: Image) -> None:
    height, width = photons.shape
    # Summed-area tables, from which `_box` gives the total of any square in four steps.
    all_photons, all_samples = np.zeros((height + 1, width + 1)), np.zeros((height + 1, width + 1))
    for y in range(height):
        all_photons[y + 1, 1:] = all_photons[y, 1:] + np.cumsum(photons[y])
        all_samples[y + 1, 1:] = all_samples[y, 1:] + np.cumsum(count[y])
    # The pedestal keeps the noise of faint pixels out of ratios.
    rate = (np.maximum(photons, 0) + _PEDESTAL) / count
    for y in range(height):
        for x in range(width):
            own, n = photons[y, x], count[y, x]
            light = samples = 0.0
            for radius in _RADII:
                wider = _box(all_photons, y, x, radius) - own
                more = _box(all_samples, y, x, radius) - n
                if samples:
                    # A window that has run into a star is too wide.
                    seen, expected = light + dark * samples, (wider / more + dark) * samples
                    if expected > seen + 2 and _deviance(seen, expected) > 4:
                        break
                light, samples = wider, more
                if light + dark * samples >= _ENOUGH:
                    break
            if samples < 1 or n < 1:
                local[y, x] = around[y, x] = max(own + light, 1) / max(n + samples, 1)
                continue
            # A flux a little under zero must stay so, or an empty sky's errors grow.
            flux = around[y, x] = max(light / samples, -0.3 * dark)
            flux += (own / n - flux) * _OWN * n / samples
            # To have seen nothing is not to know that there is nothing.
            flux += max(1 - max(light, 0) - dark * samples, 0) / samples
            if flux * n > 3 and radius == 1 and 0 < y < height - 1 and 0 < x < width - 1:
                # With light to spare, follow the curvature of a star's image.
                curved = _curved(rate, y, x) - _PEDESTAL / n
                if 0 < curved < np.inf:
                    curved = min(max(curved, 0.1 * flux), 4 * flux)
                    flux += (curved - flux) * flux * n / (flux * n + _BLEND)
            seen, expected = own + n * dark, n * (flux + dark)
            if (seen - expected) ** 2 > 9 * expected and _deviance(seen, expected) > _DISTINCT:
                flux = max(own, 0) / n
            local[y, x] = flux
            if own > 4 * _ENOUGH + 2 * n * around[y, x]:
                around[y, x] = flux
