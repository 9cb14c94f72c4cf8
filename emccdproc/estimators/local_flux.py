"""The light around each pixel. It sets error bars and weights, never a pixel's value."""

import numpy as np

from emccdproc._utils import Array, Image, Planes
from emccdproc._utils.compile import borrowing, inlined

# A window's radius doubles until it holds so many photons, dark noise counted as photons.
_ENOUGH = 12.0
_WIDEST_RADIUS = 16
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
    table = np.zeros((photons.shape[1] + 1, photons.shape[2] + 1, 2))
    for plane in range(len(photons)):
        _local_flux(photons[plane], count[plane], dark, table, local[plane], around[plane])
    return local, around


@inlined
def _box(table: Array, y: int, x: int, radius: int) -> tuple[float, float]:
    """Return the photons and the samples in a square."""
    top, end = max(y - radius, 0), min(y + radius + 1, table.shape[0] - 1)
    start, stop = max(x - radius, 0), min(x + radius + 1, table.shape[1] - 1)
    return (
        table[end, stop, 0] - table[top, stop, 0] - table[end, start, 0] + table[top, start, 0],
        table[end, stop, 1] - table[top, stop, 1] - table[end, start, 1] + table[top, start, 1],
    )


@inlined
def _deviance(seen: float, expected: float) -> float:
    seen = max(seen, 1e-9)
    # The variance is up to twice that of photons.
    return (seen * np.log(seen / expected) - seen + expected) * 2 / 1.5


@inlined
def _curved(photons: Image, count: Image, y: int, x: int) -> float:
    """Return the middle of nine pixels from the other eight, exactly for a Gaussian star."""
    sides = corners = 1.0
    for row in range(y - 1, y + 2):
        for column in range(x - 1, x + 2):
            # The pedestal keeps the noise of faint pixels out of ratios.
            rate = (max(photons[row, column], 0.0) + _PEDESTAL) / count[row, column]
            sides *= rate if (row == y) != (column == x) else 1.0
            corners *= rate if row != y and column != x else 1.0
    return np.sqrt(sides / np.sqrt(corners)) - _PEDESTAL / count[y, x]


@borrowing
def _local_flux(
    photons: Image, count: Image, dark: float, table: Array, local: Image, around: Image
) -> None:
    """Fill in the two fluxes. The ``table`` is workspace, whose first row and column are zero."""
    height, width = photons.shape
    # A summed-area table, from which `_box` gives the totals of any square in four steps.
    for y in range(height):
        light = samples = 0.0
        for x in range(width):
            light, samples = light + photons[y, x], samples + count[y, x]
            table[y + 1, x + 1, 0] = table[y, x + 1, 0] + light
            table[y + 1, x + 1, 1] = table[y, x + 1, 1] + samples
    for y in range(height):
        for x in range(width):
            own, n = photons[y, x], count[y, x]
            light = samples = 0.0
            radius = 1
            while radius <= _WIDEST_RADIUS:
                wider, more = _box(table, y, x, radius)
                wider, more = wider - own, more - n
                if samples:
                    # A window that has run into a star is too wide.
                    seen, expected = light + dark * samples, (wider / more + dark) * samples
                    if expected > seen + 2 and _deviance(seen, expected) > 4:
                        break
                light, samples = wider, more
                if light + dark * samples >= _ENOUGH:
                    break
                radius *= 2
            if samples < 1 or n < 1:
                local[y, x] = around[y, x] = max(own + light, 1.0) / max(n + samples, 1.0)
                continue
            # A flux a little under zero must stay so, or an empty sky's errors grow.
            flux = around[y, x] = max(light / samples, -0.3 * dark)
            flux += (own / n - flux) * _OWN * n / samples
            # To have seen nothing is not to know that there is nothing.
            flux += max(1 - max(light, 0.0) - dark * samples, 0.0) / samples
            if flux * n > 3 and radius == 1 and 0 < y < height - 1 and 0 < x < width - 1:
                # With light to spare, follow the curvature of a star's image.
                curved = _curved(photons, count, y, x)
                if 0 < curved < np.inf:
                    curved = min(max(curved, 0.1 * flux), 4 * flux)
                    flux += (curved - flux) * flux * n / (flux * n + _BLEND)
            seen, expected = own + n * dark, n * (flux + dark)
            excess = seen - expected
            if excess * excess > 9 * expected and _deviance(seen, expected) > _DISTINCT:
                flux = max(own, 0.0) / n
            local[y, x] = flux
            if own > 4 * _ENOUGH + 2 * n * around[y, x]:
                around[y, x] = flux
