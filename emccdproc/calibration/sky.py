"""The faintest, even part of some frames, and its statistics."""

import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Cube, Histogram, Image, Mask
from emccdproc._utils.arrays import DITHER, DITHER_SIZE, box_filter, subsample
from emccdproc._utils.compile import borrowing, summing
from emccdproc._utils.significance import critical_sigmas, is_rare
from emccdproc.camera.cumulants import Cumulants
from emccdproc.camera.histogram_fit import Bins
from emccdproc.camera.noise import Noise

#: Means come off an axis only if it has so many samples, as a third cumulant needs.
LEAST_TO_CENTRE = 3
# A pixel's light is judged in a box of this side, unless it has as many frames as ten such boxes.
_BOX = 5
_ALONE = 10 * _BOX**2
# The sky is the level of the faintest tenth of the pixels.
_FAINT_SHARE = 0.1
# Light that strays from the sky by d skews its histogram, and moves the gain by about
# d^3 / (24 flux). This many cube roots of the flux keep that near 0.1%. Faint light may
# stray by no more than itself.
_EVEN_WITHIN = 0.3
# The side of the square around a source that is left out, unless little sky would be left.
_CLEAR_OF_STARS = 5
_ZERO, _ONE = np.float32(0), np.float32(1)


def sky_pixels(
    mean_flux: Image, n_frames: int, noise: Noise, usable: Mask, slack: float = 0.0
) -> Mask:
    """
    Choose faint pixels of like light, from their ``mean_flux`` in photons per frame.

    The limits are wide, since cutting pixels for their luck would bias the gain. ``slack``
    widens them further, for offsets that are still in the frames.
    """
    sigmas = critical_sigmas(usable.sum())

    def width(flux: float, pixels: Any, sigmas: float = sigmas) -> Any:
        flux, samples = max(flux, 0), n_frames * pixels
        variance = 2 * flux + noise.dark_variance / noise.gain**2
        # The second term is the exponential tail of one electron.
        chance = sigmas * np.sqrt(variance / samples) + sigmas**2 / samples
        return chance + min(_EVEN_WITHIN * flux ** (1 / 3), max(flux, noise.parallel)) + slack

    def level(image: Image, pixels: int) -> float:
        values = subsample(image[usable], 2**14)
        faint = float(np.quantile(values, _FAINT_SHARE, method="lower"))
        return float(np.median(values[np.abs(values - faint) <= width(faint, pixels)]))

    sky, own_level = usable, level(mean_flux, 1)
    if n_frames < _ALONE:
        layers = np.where(usable, mean_flux, 0), usable
        total, number = (box_filter(np.add, layer.astype(np.float32), _BOX) for layer in layers)
        number = np.maximum(number, 1)
        around = level(total / number, _BOX**2)
        # Where the light changes from pixel to pixel, neighbours tell nothing.
        if around - own_level < width(own_level, 1, sigmas=1):
            sky, own_level = sky & (np.abs(total / number - around) < width(around, number)), around
    sky = sky & (np.abs(mean_flux - own_level) < width(own_level, 1))
    # In seeing, a star's light comes and goes far beyond where its mean shows.
    stars = usable & ~sky & (mean_flux > own_level + 2 * width(own_level, 1))
    clear = sky & ~box_filter(np.logical_or, stars, _CLEAR_OF_STARS)
    return clear if 4 * clear.sum() > sky.sum() else sky


def luck_of_sky(mean_flux: Image, n_frames: int, noise: Noise, sky: Mask) -> float:
    """
    Return the share by which the choice of the ``sky`` may have lowered the gain.

    Pixels near its upper limit are in it by luck, which acts on about one of their frames.
    """
    flux = np.maximum(mean_flux[sky], 0)
    if not flux.any() or n_frames >= _ALONE:
        return 0.0
    error = math.sqrt((2 * flux.max() + (noise.sigma / noise.gain) ** 2) / n_frames)
    return float(flux[flux > flux.max() - error].sum() / flux.sum()) / n_frames


def mask_cosmic_ray_rows(cleaned: Cube, pixels: Mask, limit: float) -> None:
    """Set to NaN the rows where one of ``pixels`` passes ``limit``, and those beside."""
    hit = np.any(cleaned > np.where(pixels, np.float32(limit), np.float32(np.inf)), axis=2)
    if hit.any():
        cleaned[ndimage.maximum_filter1d(hit, 5, axis=1)] = np.nan


def sky_bins(noise: Noise, zero: float = 0.0) -> Bins:
    """Return bins that hold the sky of a camera like this one."""
    margin = 8 * noise.sigma + 2 + noise.parallel * noise.gain / 2
    return Bins.spanning(noise.finest_detail, zero - margin, zero + noise.reach(0))


class Centred(NamedTuple):
    """Samples split into each frame's mean, each pixel's mean beyond that, and the rest."""

    #: Zero where there is no sample.
    residuals: Cube
    #: The pixels, and the known samples of those frames that lack some of them.
    pixels: Mask
    gappy: Mask
    frame_means: Array
    frame_counts: Array
    pixel_means: Image
    pixel_counts: Image

    @classmethod
    def of(
        cls, cleaned: Cube, pixels: Mask, low: float = -math.inf, high: float = math.inf
    ) -> Self:  # fmt: skip
        """
        Split the samples of some ``pixels``, clipped between ``low`` and ``high``.

        An axis that is too short keeps its means.
        """
        cleaned, blank = np.ascontiguousarray(cleaned, np.float32), _blank(pixels)
        residuals = np.empty(cleaned.shape, np.float32)
        frame_means, frame_counts = np.zeros((2, len(cleaned)))
        pixel_means, pixel_counts = np.zeros((2, *pixels.shape), np.float32)
        level, n_pixels = math.nan, np.count_nonzero(pixels)
        if n_pixels < LEAST_TO_CENTRE:
            values = subsample(cleaned[:, pixels].clip(low, high), cleaned.size + 1)
            level = float(values.sum(dtype=float)) / max(values.size, 1)
        _centre(
            cleaned, blank, np.float32(low), np.float32(high), level, frame_means, frame_counts,
            pixel_means, pixel_counts, residuals,
        )  # fmt: skip
        gappy = pixels & ~np.isnan(cleaned[frame_counts < n_pixels])
        frame_counts, pixel_counts = frame_counts.astype(int), pixel_counts.astype(int)
        return cls(residuals, pixels, gappy, frame_means, frame_counts, pixel_means, pixel_counts)

    def pairs(self, down: int, across: int) -> int:
        """Return how many pairs of samples lie so far apart in a frame."""
        height, width = self.pixels.shape
        whole, gappy = (
            np.count_nonzero(
                known[..., down:, across:] & known[..., : height - down, : width - across]
            )
            for known in (self.pixels, self.gappy)
        )
        return int(whole * (len(self.residuals) - len(self.gappy)) + gappy)


def _blank(pixels: Mask) -> Image:
    """Return what, added to a frame, leaves only the ``pixels`` known."""
    return np.ascontiguousarray(np.where(pixels, np.float32(0), np.float32(np.nan)))


@summing
def _centre(
    cleaned: Cube, blank: Image, low: np.float32, high: np.float32, level: float,
    frame_means: Array, frame_counts: Array, pixel_means: Image, pixel_counts: Image,
    residuals: Cube,
) -> None:  # fmt: skip
    """Fill in the parts of `Centred`. A ``level`` other than NaN is taken as each frame's mean."""
    n_frames, height, width = cleaned.shape
    for frame in range(n_frames):
        frame_total = 0.0
        for y in range(height):
            total = number = _ZERO
            for x in range(width):
                value = cleaned[frame, y, x] + blank[y, x]
                value = low if value < low else value
                value = residuals[frame, y, x] = high if value > high else value
                total += value if value == value else _ZERO
                number += _ONE if value == value else _ZERO
            frame_total += float(total)
            frame_counts[frame] += number
        frame_means[frame] = level if level == level else frame_total / max(frame_counts[frame], 1)
        mean = np.float32(frame_means[frame])
        for y in range(height):
            for x in range(width):
                value = residuals[frame, y, x]
                pixel_means[y, x] += value - mean if value == value else _ZERO
                pixel_counts[y, x] += _ONE if value == value else _ZERO
    for y in range(height):
        for x in range(width):
            enough = n_frames >= LEAST_TO_CENTRE and pixel_counts[y, x] > 0
            pixel_means[y, x] = pixel_means[y, x] / pixel_counts[y, x] if enough else _ZERO
    for frame in range(n_frames):
        mean = np.float32(frame_means[frame])
        for y in range(height):
            for x in range(width):
                value = residuals[frame, y, x] - mean - pixel_means[y, x]
                residuals[frame, y, x] = value if value == value else _ZERO


class Unevenness(NamedTuple):
    """Variance of the light in ADU squared, with its error."""

    #: Where offsets may share in it, the variance of both together; else 0.
    variance: float = 0.0
    light: float = 0.0
    error: float = 0.0
    #: The third cumulant of the light, in ADU cubed, if it is significant.
    skew: float = 0.0

    @property
    def offsets(self) -> float:
        """The part that is surely not light, but a zero that varies."""
        rest = self.variance - self.light
        return rest if rest > critical_sigmas() * self.error else 0.0


@dataclass
class SkySums:
    """A histogram, and the sums that tell the camera's noise from light that is not even."""

    counts: Histogram
    #: What the samples are worth for the first three cumulants.
    samples: Array
    #: The sum of the samples, and those of the second to fourth powers of their residuals.
    powers: Array
    #: For frames and for pixels: their number, and the sums over samples of their mean's
    #: square, and of their mean times the squared residual.
    frames: Array
    pixels: Array
    #: The number of diagonal neighbours, and the sums of one's residual times the other's, and
    #: times its square.
    pairs: Array

    @classmethod
    def of(
        cls, cleaned: Cube, pixels: Mask, bins: Bins, first_frame: int = 0,
        centred: Centred | None = None,
    ) -> Self:  # fmt: skip
        """Total the samples of ``pixels`` in frames whose baseline is off, maybe ``centred``."""
        centred = centred or Centred.of(cleaned, pixels)
        residuals, _, _, frame_means, frame_counts, pixel_means, pixel_counts = centred
        n = float(frame_counts.sum())
        n_frames = np.count_nonzero(frame_counts) * (pixels.sum() >= LEAST_TO_CENTRE)
        n_pixels = np.count_nonzero(pixel_counts) * (len(cleaned) >= LEAST_TO_CENTRE)
        # A mean of k samples takes 1/k of the second cumulant, and then 2/k of the third.
        taken = np.minimum(np.array([n_frames, n_pixels]) / max(n, 1), 1 / LEAST_TO_CENTRE)
        second = n * np.prod(1 - taken)
        samples = np.array([n, second, second * np.prod(1 - 2 * taken)])

        by_frame, pixel_squares = np.zeros((len(cleaned), 5)), np.zeros(pixels.shape, np.float32)
        _add_moments(residuals, by_frame, pixel_squares)
        by_frame, totals = by_frame[:, 0], by_frame.sum(axis=0)
        powers, products = np.r_[frame_counts @ frame_means, totals[:3]], totals[3:]
        by_frames = np.array([n_frames, frame_counts @ frame_means**2, frame_means @ by_frame])
        means = pixel_means.astype(float)
        by_pixel = (np.sum(means * each) for each in (pixel_counts * means, pixel_squares))
        by_pixels = np.array([n_pixels, *by_pixel])
        # Electronics link the pixels of a row or of a column, but only light those of a diagonal.
        n_pairs = centred.pairs(1, 1)
        # Taking off a frame's mean has made its samples a little unlike each other.
        products += n_pairs * powers[1:3] / max(n, 1) * taken[0]
        counts = histogram(cleaned, pixels, bins, first_frame)
        return cls(counts, samples, powers, by_frames, by_pixels, np.r_[n_pairs, products])

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @property
    def cumulants(self) -> Cumulants:
        """Those of one pixel over time, without what whole frames share."""
        n, for_second, for_third = np.maximum(self.samples, 1).tolist()
        total, squares, cubes, fourths = self.powers.tolist()
        fourth = (fourths - 3 * squares**2 / n) / (for_third * for_second / n)
        worth = n, for_second, for_third
        return Cumulants(total / n, squares / for_second, cubes / for_third, fourth, worth)

    def unevenness(self, noise: Noise) -> tuple[Unevenness, Unevenness, Unevenness]:
        """
        Return what is significant between frames, between pixels, and in passing patches.

        In a histogram, light that varies looks just like a higher gain. But it is shared by
        samples, and the gain's noise is not. Unlike an offset, it brings its own variance.
        """
        mean, second, third, fourth, (n, for_second, for_third) = self.cumulants
        # A sample's variance rises by twice the gain times its light.
        per_light, of_squares = 2 * noise.gain * for_third / for_second, abs(fourth) + 2 * second**2

        def split(variance: float, slope: float, slope_error: float) -> Unevenness:
            light, error = slope / per_light, slope_error / per_light
            margin, most = critical_sigmas() * error, variance
            if light < margin:
                # Unless it clearly does, light varies by no more than its own mean.
                most = min(most, (noise.parallel * noise.gain) ** 2)
            if most == variance and variance - light < margin:
                # Light explains it, so any offsets that hide in it are left to the read noise.
                skew = 2 * noise.gain * (light - variance) * (light - variance > margin)
                return Unevenness(0.0, variance, min(error, variance), skew)
            return Unevenness(variance, float(np.clip(light, 0, most)), min(error, most))

        found = [Unevenness()] * 3
        for k, (number, squares, mixed) in enumerate((self.frames, self.pixels)):
            centre, freedom = 0.0 if k else mean, number - 1
            scatter = squares - n * centre**2
            if freedom >= 1 and second > 0 and is_rare(scatter / second, freedom):
                slope = (mixed - centre * self.powers[1]) / for_second - third * freedom / n
                error = math.sqrt(scatter * of_squares / for_second / n)
                found[k] = split((scatter - second * freedom) / n, slope, error)
        n_pairs, products, mixed = self.pairs
        if n_pairs and products * n / for_second > critical_sigmas() * second * math.sqrt(n_pairs):
            scale, error = n / for_second / n_pairs, math.sqrt(second * of_squares / n_pairs / 2)
            found[2] = split(products * scale, mixed * scale, error)
        return found[0], found[1], found[2]


@summing
def _add_moments(residuals: Cube, by_frame: Array, pixel_squares: Image) -> None:
    """
    Add five sums for each frame, and the squares of each pixel.

    They are the second to fourth powers, the product of diagonal neighbours, and that times their
    mean. Only a row at a time is summed in float32, so that nothing is lost.
    """
    n_frames, height, width = residuals.shape
    for frame in range(n_frames):
        for y in range(height):
            squares = cubes = fourths = products = mixed = _ZERO
            for x in range(width):
                value = residuals[frame, y, x]
                square = value * value
                pixel_squares[y, x] += square
                squares += square
                cubes += square * value
                fourths += square * square
            for x in range(width - 1 if y else 0):
                here, there = residuals[frame, y, x + 1], residuals[frame, y - 1, x]
                products += here * there
                mixed += here * there * (here + there)
            by_frame[frame, 0] += squares
            by_frame[frame, 1] += cubes
            by_frame[frame, 2] += fourths
            by_frame[frame, 3] += products
            by_frame[frame, 4] += mixed / 2


def histogram(cleaned: Cube, pixels: Mask, bins: Bins, first_frame: int = 0) -> Histogram:
    """Return the histogram of the dithered samples of some ``pixels``."""
    counts, blank = np.zeros(bins.size, np.int64), _blank(pixels)
    _add_sky(cleaned, blank, DITHER, first_frame, bins, counts)
    return counts


@borrowing
def _add_sky(
    cleaned: Cube, blank: Array, dither: Array, first_frame: int, bins: Bins, counts: Histogram
) -> None:
    n_frames, height, n_columns = cleaned.shape
    scale, start = np.float32(1 / bins.width), np.float32(0.5 - bins.first / bins.width)
    size = np.float32(counts.size)
    for frame in range(n_frames):
        for y in range(height):
            turn = ((first_frame + frame) * height + y) * (n_columns | 1)
            for x in range(n_columns):
                value = cleaned[frame, y, x] + blank[y, x]
                place = (value + dither[(turn + x) & (DITHER_SIZE - 1)]) * scale + start
                if _ZERO <= place < size:
                    counts[np.uint32(place)] += 1
