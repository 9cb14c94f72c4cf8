"""
How much the light varies in the first frames.

Seeing and cloud move many pixels together, and the camera's noise does not. So these tests look
for what different pixels share, and need the gain and the read noise only for their weights.
They notice flicker far sooner than the sums do.
"""

import math

import numpy as np

from emccdproc._utils import Array, Cube, Image
from emccdproc._utils.significance import critical_sigmas, is_rare
from emccdproc.calibration.limits import cosmic_limits
from emccdproc.camera.noise import Noise

# The sides of the cells that are compared, from a speckle to a wide star.
_SIDES = (1, 2, 4)
# Rows are read in strips that hold two of the largest cells.
_STRIP = 2 * _SIDES[-1]
# The samples that are read, unless one strip has more. This bounds the cost.
_MOST_SAMPLES = 2**19
# Cells are clipped at so many standard deviations and one photon, so that a cosmic ray that is
# too weak to be masked counts for little. Any value gives a valid test.
_CLIP = 3
# With fewer, a few cosmic rays move the mean flux that is used to find them.
_LEAST_FRAMES = 6
# Two kinds of weight and two signs at each side, and the test of whole frames.
_N_TESTS = 4 * len(_SIDES) + 1
_TINY = 1e-12


def measure_contrast(cleaned: Cube, mean_flux: Image, noise: Noise) -> float | None:
    """
    Return the contrast (rms over mean) of the light in some frames, or None if it is steady.

    ``mean_flux`` is each pixel's flux, and NaN where it is not to be used.
    """
    n_frames, height, width = cleaned.shape
    usable = np.isfinite(mean_flux)
    if n_frames < _LEAST_FRAMES or min(height, width) < 2 or not usable.any():
        return None
    flux = np.fmax(mean_flux, 0)
    sky = float(np.median(flux[usable][:: usable.sum() // 2**14 | 1]))
    dark_variance = noise.dark_variance / noise.gain**2
    # Stars stand above the sky by more than two errors of a pixel's mean.
    sky += 2 * math.sqrt((2 * sky + dark_variance) / n_frames)
    rows = _brightest_strips(
        np.maximum(flux - sky, 0), _MOST_SAMPLES // (n_frames * _STRIP * width)
    )
    limits = np.where(usable, cosmic_limits(flux * noise.gain, noise, False), np.nan)
    # Weights come from the plain mean, which favours no frame over another.
    residuals, flux = _residuals(cleaned[:, rows], limits[rows], noise.gain)

    found = [_whole_frames(residuals, float(flux.mean()))]
    flux = np.maximum(flux, 0)
    layers = np.array([flux, np.maximum(flux - sky, 0), (2 * flux + dark_variance) * usable[rows]])
    for side in _SIDES:
        if side > 1:
            residuals, layers = _binned(residuals), _binned(layers)
        found += _neighbours(residuals, layers, side**2)
    squares = [value for value in found if value is not None]
    return math.sqrt(max(squares)) if squares else None


def _brightest_strips(stars: Image, most: int) -> Array:
    """Return the rows of the strips that hold the most starlight, by strip."""
    size = min(_STRIP, len(stars))
    # Tapered, so that a star comes to lie in the middle of its strip.
    score = np.convolve(np.sqrt(stars).sum(axis=1), np.hanning(size + 2)[1:-1], "valid")
    starts: list[int] = []
    while len(starts) < max(most, 1) and score.max() >= 0:
        starts.append(int(score.argmax()))
        score[max(starts[-1] - size + 1, 0) : starts[-1] + size] = -1
    return np.array(starts)[:, None] + np.arange(size)


def _residuals(samples: Array, limits: Array, gain: float) -> tuple[Array, Array]:
    """Return photons less their pixel's mean, with 0 for gaps and cosmic rays, and the means."""
    known, hit = samples <= limits, samples > limits
    if hit.any():
        # The faint edge of a hit is shared by neighbours too.
        for axis in (-1, -2):
            source, hit = hit.swapaxes(0, axis), hit.copy()
            hit.swapaxes(0, axis)[1:] |= source[:-1]
            hit.swapaxes(0, axis)[:-1] |= source[1:]
        known &= ~hit
    samples = np.where(known, samples, np.float32(0)) / np.float32(gain)
    mean = samples.sum(axis=0) / np.maximum(known.sum(axis=0, dtype=np.float32), 1)
    return (samples - mean) * known, mean


def _binned(cells: Array) -> Array:
    """Add squares of two by two, along the last two axes."""
    height, width = (size // 2 * 2 for size in cells.shape[-2:])
    rows = cells[..., 0:height:2, :] + cells[..., 1:height:2, :]
    return rows[..., 0:width:2] + rows[..., 1:width:2]


def _neighbours(residuals: Array, layers: Array, area: int) -> list[float | None]:
    """
    Test the covariance of cells that touch at a corner, and return any squared contrasts.

    Such cells share no row and no column, and so no trail. The level of its row comes off each
    cell, which takes the frame's zero with it.
    """
    (flux, stars, variance), (height, width) = layers, residuals.shape[-2:]
    if height < 2 or width < 4:
        return []
    inverse = np.where(variance > 0, 1 / np.maximum(variance, _TINY), np.float32(0))
    # The fainter half of a row gives its level, since a star's own flicker must stay.
    shares = inverse * (stars <= np.median(stars, axis=-1, keepdims=True))
    shares /= np.maximum(shares.sum(axis=-1, keepdims=True), _TINY)
    cells = residuals - np.einsum("fsyx,syx->fsy", residuals, shares)[..., None]
    cells *= variance > 0
    limit = _CLIP * np.sqrt(variance) + 1
    clipped = np.clip(cells, -limit, limit)
    clipped -= clipped.mean(axis=0)
    squares = clipped**2
    mean_squares = squares.mean(axis=0)
    upper, lower = np.s_[..., :-1, :], np.s_[..., 1:, :]

    def pairs(image: Array, total: str = "") -> Array:
        """Multiply each cell by the two at its lower corners, and sum over any frames."""
        above, below, rule = image[upper], image[lower], f"{total}syx,{total}syx->syx"
        ends = np.s_[..., 1:], np.s_[..., :-1]
        products = [np.einsum(rule, above[a], below[b]) for a, b in (ends, ends[::-1])]
        return np.array(products, float)

    products = pairs(clipped, "f")
    # The products' own scatter keeps one large event from counting as many.
    scatter = np.maximum(pairs(squares, "f"), len(cells) * pairs(mean_squares))
    # All products of two rows share the noise of their levels.
    level_variance = (shares**2 * mean_squares).sum(axis=-1)
    shared = len(cells) * level_variance[:, :-1] * level_variance[:, 1:]
    found: list[float | None] = []
    # Speckles may also fill the frame. Under a photon per pixel, pick-up would pass for them.
    for light in stars, flux * (flux > area):
        weights = pairs(light * inverse)
        covariance = _dot(weights, products)
        chance = _dot(weights**2, scatter) + _dot(weights.sum(axis=(0, -1)) ** 2, shared)
        # The pixels' means took one frame's worth of freedom.
        error = math.sqrt(chance * len(cells) / (len(cells) - 1))
        # A star that moves takes from one cell what it gives to another, so both signs count.
        if abs(covariance) > critical_sigmas(_N_TESTS) * error:
            unclipped = abs(_dot(weights, pairs(cells, "f"))) / (len(cells) - 1)
            found.append(unclipped / _dot(weights, pairs(flux)))
    return found


def _dot(first: Array, second: Array) -> float:
    """Sum the products without BLAS, whose threads take far longer to start than this does."""
    return float((first * second).sum())


def _whole_frames(residuals: Array, flux: float) -> float | None:
    """
    Test whether whole frames brighten and fade, and return the squared contrast if they do.

    A wandering zero moves the level of all rows too, but only light adds to their noise.
    """
    # A trail along the columns would tie each row to the next.
    rows = residuals[:, :, ::2].reshape(len(residuals), -1, residuals.shape[-1])
    known = rows != 0
    number = np.maximum(known.sum(axis=-1), 1).astype(np.float32)
    levels = rows.sum(axis=-1) / number
    deviations = np.abs(rows - levels[..., None]) * known
    if flux <= 0 or not (_in_step(levels) and _in_step(deviations.sum(axis=-1) / number)):
        return None
    # The variance is twice the flux. Each measure of the light can only err upwards: the first
    # by the zero, and the second by its noise.
    measures = levels, (deviations**2).sum(axis=-1) / number / 2
    return max(min(map(_shared_variance, measures)), _TINY) / flux**2


def _in_step(series: Array) -> bool:
    """Tell whether the columns rank the frames alike (Friedman's test)."""
    n_frames, n_series = series.shape
    # Equal values get the mean of their ranks from the two directions.
    forward, backward = (
        np.argsort(np.argsort(x, axis=0, kind="stable"), axis=0) for x in (series, series[::-1])
    )
    ranks = (forward + backward[::-1] - (n_frames - 1)) / 2
    # A frame that is masked has no residuals, and would rank alike in every column.
    known = series != 0
    ranks = (ranks - (ranks * known).sum(axis=0) / np.maximum(known.sum(axis=0), 1)) * known
    freedom = int(known.any(axis=1).sum()) - 1
    if n_series < 2 or freedom < 1:
        return False
    chi_square = freedom * (ranks.sum(axis=1) ** 2).sum() / max((ranks**2).sum(), _TINY)
    return bool(is_rare(chi_square, freedom, _N_TESTS))


def _shared_variance(series: Array) -> float:
    """Return the mean covariance between different columns."""
    n = series.shape[1]
    return float(series.sum(axis=1).var(ddof=1) - series.var(axis=0, ddof=1).sum()) / (n * (n - 1))
