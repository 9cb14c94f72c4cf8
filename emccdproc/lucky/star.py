"""The guides that are one star or a pair, and are followed by their brightest speckle."""

import math

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Cube, Image, Positions
from emccdproc._utils.significance import SIGMA_PER_MEDIAN, critical_sigmas
from emccdproc.lucky.guide import CLEAR, PAIR, STAR, Box, Guide, within
from emccdproc.lucky.pair import LEAST_RATIO, TAPS, fitted_pair, second_core, tap_weights
from emccdproc.lucky.scene import Scene, batches, moved
from emccdproc.lucky.windows import brightest, detail_of, fit_peaks

# The guide is sought this far at least, in pixels, and its flux is summed this far at least.
LEAST_SEARCH, _LEAST_RADIUS = 20, 6
# Both reach so many half widths of the long exposure, which hold most of the light.
_WIDTHS = 2
# In a crowd the patch of light is no one star's, so a half width is at most this share of a frame.
_WIDEST_SHARE = 1 / 6
# The widths of filter, in pixels, that suit from two to twelve pixels per lambda/D.
NARROWEST, _WIDEST = 0.8, 5.0
# The lags that show the fall of the widest core.
_LAGS = 16
#: Light that is smooth over so many widths of the core is halo.
HALO_WIDTHS = 3
# A template ends where it has fallen to this, so that most samples do not touch it.
_FAINTEST = 0.01


def autocorrelation(windows: Cube, lags: Array) -> Array:
    """Return it by lag and frame, down the columns."""
    flat, width = windows.reshape(len(windows), -1), windows.shape[2]
    return np.array([np.vecdot(flat[:, n:], flat[:, :-n]) for n in lags * width], float)


def core_sigma(windows: Cube) -> float:
    """Return the Gaussian width of the finest detail. The noise, at lag 0, is skipped."""
    lags = np.arange(1, min(_LAGS, windows.shape[1] // 2))
    if lags.size <= 2:
        return 1.0
    falls = -np.diff(autocorrelation(windows, lags), axis=0)
    fall, error = falls.mean(axis=1), np.diff(falls, axis=0).std(axis=1) / math.sqrt(len(windows))
    # Speckles make a first steep fall, ahead of the slow one of the seeing disc.
    eased = np.append(fall[1:] + CLEAR * error < np.maximum.accumulate(fall)[:-1], True)
    lag = lags[np.argmax(fall[: np.argmax(eased) + 1])] + 0.5
    # A Gaussian's autocorrelation falls fastest at the root of two widths. An Airy core's is later.
    return float(np.clip(0.85 * lag / math.sqrt(2), NARROWEST, _WIDEST))


def half_width(image: Image, centre: Positions) -> float:
    """Return the radius of a disc as large as the patch above half the value at ``centre``."""
    labels, _ = ndimage.label(image >= 0.5 * abs(image[tuple(centre)]))
    label = labels[tuple(centre)]
    width = math.sqrt(np.count_nonzero(labels == label) / math.pi) if label else 1.0
    return min(width, _WIDEST_SHARE * max(image.shape))


def _search_reach(width: float) -> int:
    """Return how far speckles are sought from the middle of a long exposure of this half width."""
    return max(LEAST_SEARCH, round(_WIDTHS * width))


class Star:
    """The guide star, learnt from a scene: at ``position``, in a ``box``, or the brightest."""

    def __init__(
        self, scene: Scene, position: Array | None, box: Box | None,
        sigma: float | None,
    ) -> None:  # fmt: skip
        self._scene, long = scene, scene.view.long_exposure
        self._neighbours = np.zeros_like(long)
        if position is not None:
            self._centre, self._neighbours = _named(long, np.rint(position).astype(int))
        else:
            start = [0, 0] if box is None else [box[0].start, box[1].start]
            self._centre = brightest(long[box or ...][None])[0] + start
        self._own = long - self._neighbours
        width = half_width(self._own, self._centre)
        self._reach = np.minimum(_search_reach(width), long.shape)
        if box is not None:
            low, high = np.array([(span.start, span.stop - 1) for span in box]).T
            self._centre, self._reach = (low + high) // 2, (high - low + 1) // 2
        self._radius = max(round(_WIDTHS * width), _LEAST_RADIUS)
        self.sigma = sigma or core_sigma(
            scene.view.light.across_trail(scene.windows(self.shaped(1.0)))
        )
        self._radius = max(self._radius, math.ceil(HALO_WIDTHS * self.sigma))

    def guide(self) -> Guide:
        """Return the star as a guide, or the pair if a companion could be taken for it."""
        scene, single = self._scene, self.shaped(self.sigma)
        if (offset := second_core(*self._detail(single), self.sigma)) is None:
            return single
        around = self.shaped(self.sigma, offset, 1.0)
        offset, ratio = fitted_pair(scene, around, offset, self.sigma)
        if ratio < LEAST_RATIO:
            return single
        for way in (offset, -offset):
            if _at(self._neighbours, self._centre + way) > _at(self._own, self._centre):
                return self.shaped(self.sigma, way, 1 / ratio)
        # The spectrum leaves the side open. The template that lies the right way fits better.
        pairs = (self.shaped(self.sigma, way, ratio) for way in (offset, -offset))
        return max(pairs, key=lambda pair: scene.peaks(pair)[1].sum())

    def shaped(self, sigma: float, offset: Array | None = None, ratio: float = 0.0) -> Guide:
        """Return the guide with a core of this width, and any companion at an ``offset``."""
        stars = np.outer(TAPS, [0, 0] if offset is None else offset)
        # The flux is summed over the template, so that reaches far round the two real stars.
        reach = np.where(np.isin(TAPS, (0, 1)), self._radius, HALO_WIDTHS * sigma)[:, None]
        low = np.floor(stars - reach).min(axis=0).astype(int)
        y, x = np.indices(np.ceil(stars + reach).max(axis=0).astype(int) + 1 - low)
        cores = [
            np.exp(-((y - dy) ** 2 + (x - dx) ** 2) / (2 * sigma**2)) for dy, dx in stars - low
        ]
        template = np.tensordot(
            tap_weights(ratio), np.where(np.greater(cores, _FAINTEST), cores, 0), 1
        )
        allowed, first = within(self._reach), self._centre - self._reach - 1
        if ratio < 1 and self._neighbours.any():
            own = np.array([self._own >= self._neighbours], np.float32)
            allowed &= moved(own, np.zeros(1, int), first[None], allowed.shape)[0] > 0
            allowed[tuple(self._reach + 1)] = True
        templates = (template / template.clip(0).sum()).astype(np.float32)[None]
        name = STAR if offset is None else PAIR
        return Guide(name, templates, -low, first + low, allowed, self._scene.drifts)

    def _detail(self, guide: Guide) -> tuple[Image, Image]:
        """Return the cores in the stack that could rival the guide, and a draw of their noise."""
        scene, every, reach = self._scene, np.arange(len(self._scene)), 2 * self._reach.max()
        corners = scene.peaks(guide)[0] + guide.corner + guide.anchor - reach
        halves = np.zeros((2, 2 * reach + 1, 2 * reach + 1), np.float32)
        for half, frames in zip(halves, (every[::2], every[1::2]), strict=True):
            for some in batches(len(frames), half.shape):
                half += moved(scene.photons, frames[some], corners[frames[some]], half.shape).sum(0)
        even, odd = detail_of(halves, self.sigma / 2, 2 * self.sigma)
        return even + odd, even - odd


def _at(image: Image, place: Array) -> float:
    return float(ndimage.map_coordinates(image, np.reshape(place, (2, 1)), order=1)[0])


def _named(long: Image, place: Array) -> tuple[Array, Image]:
    """
    Return the middle of the star that was named by a ``place``, and its brighter neighbours' light.

    A star is the same when turned by half a circle. So what the far side of a neighbour lacks
    belongs to another star, and if that is nothing, the place was a rough one for the neighbour.
    """
    tops = np.argwhere((long == ndimage.maximum_filter(long, 3)) & (long >= long[tuple(place)]))
    distances, own = np.hypot(*(tops - place).T), long
    for top in sorted(tops[distances <= 2 * LEAST_SEARCH], key=lambda top: -long[tuple(top)]):
        if own[tuple(top)] < own[tuple(place)]:
            continue
        middle = fit_peaks(own[None], top[None])[0][0]
        turned = ndimage.affine_transform(own, [-1, -1], 2 * middle, order=1)
        noise = SIGMA_PER_MEDIAN * np.median(np.abs(own - turned)[turned != 0])
        rest = np.maximum(own - turned, 0)
        if rest[tuple(place)] > max(critical_sigmas() * noise, own[tuple(place)] / 2):
            own = rest
        elif np.hypot(*(top - place)) <= _search_reach(half_width(own, top)):
            return top, long - own
    return place, long - own
