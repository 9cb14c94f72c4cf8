"""Following a guide star by its brightest speckle."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Cube, FrameNumbers, Image, Mask, PerFrame, Positions
from emccdproc.lucky.windows import (
    brightest,
    clean_windows,
    cutouts,
    fit_peaks,
    gaussian,
    long_exposure,
    smoothed,
)

_LEAST_SEARCH = 20
_MOST_MOVES = 4


@dataclass(frozen=True)
class GuideMeasurement:
    """The target in some frames: where, how sharp, how bright, and a window on it."""

    position: Positions
    peak: PerFrame
    flux: PerFrame
    #: The flux of all that was searched.
    surroundings: PerFrame
    windows: Cube


@dataclass(frozen=True)
class StarTracker:
    """Looks in a box for the peak of a filter matched to the core."""

    centre: Positions
    #: Half the height and width of the box, and half the side over which flux is summed.
    search: Array
    radius: int
    sigma: float
    noise_margin: float
    #: Whether the box may follow the star, and whether it may grow to find it.
    moves: bool
    grows: bool
    typical_peak: float = math.inf
    typical_flux: float = 0.0
    #: A companion is added onto the star, so that the pair always outshines either part.
    companion: tuple[int, int] = (0, 0)
    companion_weight: float = 0.0

    name = "star"

    def __call__(self, frames: Cube, index: FrameNumbers | None = None) -> GuideMeasurement:
        every = np.arange(len(frames))
        centres = np.tile(self.centre, (len(frames), 1))
        found = self._search(frames, every, centres, self.search)
        search = self.search
        for _ in range(_MOST_MOVES if self.moves else 0):
            lost = found.flux < 0.4 * self.typical_flux
            off_centre = (np.abs(found.position - centres) > 0.7 * self.search).any(axis=1) & ~lost
            centres[off_centre] = np.rint(found.position[off_centre])
            self._search_again(frames, found, every[off_centre], centres, self.search)
            growing = self.grows and lost.any() and (search < frames.shape[1:]).any()
            if growing:
                search = np.minimum(3 * search, frames.shape[1:])
                for frame in every[lost]:
                    self._search_again(frames, found, every[[frame]], centres, search)
            if not (growing or off_centre.any()):
                break
        return found

    def _search_again(
        self, frames: Cube, found: GuideMeasurement, chosen: FrameNumbers, centres: Positions,
        search: Array,
    ) -> None:  # fmt: skip
        if chosen.size:
            again = self._search(frames, chosen, centres[chosen], search)
            if search is not self.search:
                again.surroundings[:] = np.nan
            for name, values in vars(again).items():
                getattr(found, name)[chosen] = values

    def boxes(self, frames: Cube, chosen: FrameNumbers, centres: Positions, half: Array) -> Cube:
        """Return the cleaned boxes around ``centres``, with the companion added."""
        height, width = (2 * half + 1).tolist()

        def box(offset: tuple[int, int]) -> Array:
            windows = cutouts(frames, chosen, centres - half + offset, height, width)
            return clean_windows(windows, self.noise_margin, self.typical_peak)

        if not self.companion_weight:
            return box((0, 0))
        return box((0, 0)) + np.float32(self.companion_weight) * box(self.companion)

    def _search(
        self, frames: Cube, chosen: FrameNumbers, centres: Positions, search: Array
    ) -> GuideMeasurement:
        half, side = search + self.radius, 2 * self.radius + 1
        boxes = self.boxes(frames, chosen, centres, half)
        filtered = smoothed(boxes, gaussian(self.sigma))
        places = brightest(filtered, self.radius)
        positions, peaks = fit_peaks(filtered, places)
        windows = cutouts(boxes, np.arange(len(boxes)), places - self.radius, side, side)
        flux = windows.sum(axis=(1, 2), dtype=float)
        surroundings = boxes.sum(axis=(1, 2))
        return GuideMeasurement(positions + centres - half, peaks, flux, surroundings, windows)

    def signal_fraction(self, frames: Cube) -> float:
        """
        Return how much of the peaks that it follows is light, and not noise.

        The peak is found on the black squares of a chessboard, and checked on the white.
        """
        centres = np.rint(self(frames).position).astype(np.int64)
        each = np.arange(len(frames))
        boxes = self.boxes(frames, each, centres, self.search)
        black = np.indices(boxes.shape[1:]).sum(axis=0) % 2 == 0
        # A narrower filter would see the chessboard itself.
        taps = gaussian(max(self.sigma, 0.9))
        halves = [smoothed(boxes * colour, taps) for colour in (black, ~black)]
        seen = checked = 0.0
        for first, second in (halves, halves[::-1]):
            y, x = brightest(first).T
            seen += first[each, y, x].sum()
            checked += second[each, y, x].sum()
        return float(checked / seen) if seen > 0 else 0.0


def half_width(image: Image, centre: Positions) -> float:
    """Return the radius of a disc as large as the patch above half the value at ``centre``."""
    labels, _ = ndimage.label(image >= 0.5 * abs(image[tuple(centre)]))
    label = labels[tuple(centre)]
    return math.sqrt(np.count_nonzero(labels == label) / math.pi) if label else 1.0


def core_sigma(windows: Cube) -> float:
    """
    Return the Gaussian width of the finest detail, from the frames' autocorrelation.

    It runs down the columns, which a trail does not touch, and skips the noise at lag 0.
    """
    lags = np.arange(1, min(16, windows.shape[1] // 2))
    if lags.size < 3:
        return 1.0
    fall: Array = -np.diff([np.vdot(windows[:, lag:], windows[:, :-lag]) for lag in lags])
    # Speckles make a first steep fall, ahead of the slow one of the seeing disc.
    steepest = int(np.argmax(np.append(fall[1:] < 0.9 * np.maximum.accumulate(fall)[:-1], True)))
    lag = lags[np.argmax(fall[: steepest + 1])] + 0.5
    return float(np.clip(0.85 * lag / math.sqrt(2), 0.8, 5.0))


def star_tracker(
    frames: Cube, noise_margin: float, position: Positions | None, region: Mask | None,
    sigma: float | None,
) -> StarTracker:  # fmt: skip
    """Learn the guide star from some frames: at ``position``, in ``region``, or the brightest."""
    mean = long_exposure(frames, noise_margin)
    if position is not None:
        centre = np.rint(position).astype(np.int64)
    else:
        centre = brightest((mean if region is None else np.where(region, mean, -np.inf))[None])[0]
    width = min(half_width(mean, centre), max(mean.shape) / 6)
    search = np.minimum(max(_LEAST_SEARCH, round(2.5 * width)), mean.shape)
    if region is not None:
        low, high = (reduce(np.argwhere(region), axis=0) for reduce in (np.min, np.max))
        centre, search = (low + high) // 2, (high - low + 1) // 2
    radius, moves = max(round(2 * width), 6), region is None
    grows = moves and position is None
    tracker = StarTracker(centre, search, radius, sigma or 1.0, noise_margin, moves, grows)
    found = tracker(frames)
    typical_peak = float(np.median(found.windows.max(axis=(1, 2))))
    tracker = replace(tracker, typical_peak=typical_peak)
    if sigma is None:
        tracker = replace(tracker, sigma=core_sigma(tracker(frames).windows))
    tracker = _with_companion(tracker, frames, mean)
    return replace(tracker, typical_flux=max(float(np.median(tracker(frames).flux)), 0.0))


def _with_companion(tracker: StarTracker, frames: Cube, mean: Image) -> StarTracker:
    """Look in the aligned frames for a second star that could be taken for the first."""
    centres = np.rint(tracker(frames).position).astype(np.int64)
    reach = int(min(2 * tracker.search.max(), max(mean.shape)))
    boxes = tracker.boxes(frames, np.arange(len(frames)), centres, np.array([reach, reach]))
    aligned = boxes.mean(axis=0)[None]
    narrow, wide = (smoothed(aligned, gaussian(tracker.sigma * k))[0] for k in (1, 3))
    offsets = np.indices(narrow.shape) - reach
    rings = np.rint(np.hypot(*offsets) * 2).astype(int)
    detail = narrow - wide
    core = detail[reach, reach]
    # What is round, such as an Airy ring, is no companion.
    ring_means = np.bincount(rings.ravel(), detail.ravel()) / np.bincount(rings.ravel()).clip(1)
    detail -= ring_means[rings]
    detail[rings < 5 * tracker.sigma] = 0
    # If the alignment flips, half of the companion's light lies on the other side.
    both = detail + np.maximum(detail[::-1, ::-1], 0)
    y, x = brightest(detail[None])[0]
    around = np.abs(rings - rings[y, x]) <= 4 * tracker.sigma
    if core <= 0 or both[y, x] < max(0.3 * core, 8 * np.median(np.abs(both[around]))):
        return tracker
    offset = offsets[:, y, x]
    # The companion lies on the side where the long exposure has light.
    ahead, behind = (
        ndimage.map_coordinates(mean, (tracker.centre + way * offset)[:, None], order=0)[0]
        for way in (1, -1)
    )
    if detail[2 * reach - y, 2 * reach - x] > 0.1 * detail[y, x] and behind > ahead:
        offset = -offset
    weight = min(float(both[y, x] / core), 1.0)
    return replace(tracker, companion=(int(offset[0]), int(offset[1])), companion_weight=weight)
