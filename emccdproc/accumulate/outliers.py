"""Finding cosmic rays, and all that they spoil, in the rows that the counting pass has flagged."""

from typing import NamedTuple

import numpy as np

from emccdproc._utils import Array, Cube, Image, Mask, PerFrame
from emccdproc._utils.arrays import subsample
from emccdproc.accumulate.flagged import Flagged, Places
from emccdproc.accumulate.sharpness import (
    REACH,
    ends_in_a_cliff,
    is_compact,
    is_narrow_star,
    is_sharp,
    is_star,
)
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.levels import Levels
from emccdproc.calibration.limits import limit_lift

#: Hits within a square of this side are in the same place.
NEIGHBOURHOOD = 9
# Share of a limit at which a sample is looked at, since a grazing track may stay under it.
_NEAR = 0.55
# A median of three means has the variance of one mean of this share of the frames.
_MEDIAN_EFFICIENCY = 0.74
#: Charge spreads to the rows beside a hit, as far as the first that is faint, or as far as this.
SPREAD = 4
# A tail is a floor under the samples, so it has ended when so many of them are low.
_QUIET = 3
# Peaks within so many pixels may be speckles of one star.
_HALO = 12
# A tail that has filled the register is sought over so many pixels.
_TAIL = 48
# This bounds the memory that windows take.
_EVENTS_AT_ONCE = 2048


class Rays(NamedTuple):
    """What was found in some frames. Each is an array of flat indices into them."""

    #: The samples that cosmic rays have hit, with their tails and edges.
    spoilt: Array
    #: The peak of each ray, and of each sharp event that was left alone because it is on a star.
    peaks: Array
    doubtful: Array
    #: The peaks of compact flashes where no star is, those of them that are under two pixels
    #: wide, and the further samples that the flashes have spoilt if they turn out to be rays.
    flashes: Array
    narrow: Array
    flashed: Array


class RayFinder:
    """Judges each frame by itself, so that chunks, threads and bins do not matter."""

    def __init__(self, calibration: Calibration) -> None:
        self.noise, self.limits = calibration.grid.noise, calibration.cosmic_limits
        self.mean = np.nan_to_num(calibration.robust_mean)
        self.n_frames = calibration.n_frames
        self.sky = float(np.median(subsample(self.mean, 2**12)))
        flickers = calibration.contrast is not None
        # The limits for speckles leave no room below them.
        self.share = 1.0 if flickers else _NEAR
        #: The light that every frame is expected to have.
        self.steady = np.minimum(self.mean, self.sky) if flickers else self.mean
        self.lowest_limits = np.fmin.reduce(self.limits, axis=1)
        self.lowest_offsets = np.minimum(np.fmin.reduce(calibration.baseline.offsets, axis=1), 0)

    def lifts(self, levels: Levels) -> PerFrame:
        """Return what each frame's sky adds to the limits, at the calibration's gain."""
        return limit_lift(self.sky, levels.rise, self.noise)

    def near(self, limits: Array, lift: Array | float, gain: Array | float) -> Array:
        """Return the signal at which samples with these ``limits`` are looked at."""
        return self.share * gain * (limits + lift)

    def lowest(self, zeros: PerFrame, levels: Levels) -> Array:
        """Return by frame and row the value that a sample must pass to be looked at."""
        near = self.near(self.lowest_limits, self.lifts(levels)[:, None], levels.gain[:, None])
        return near + (zeros[:, None] + self.lowest_offsets)

    def __call__(self, frames: Flagged, levels: Levels) -> Rays:
        """Return the cosmic rays of frames in which every row with a sample `near` is flagged."""
        lifts, gains = self.lifts(levels), levels.gain
        lowest = self.lowest(frames.zeros, levels)
        found = [Rays(*np.zeros((len(Rays._fields), 0), np.intp))]
        for rows in frames.batches(frames.highest > lowest):
            frame, y, x = frames.above(*rows, lowest[rows])
            near = self.near(self.limits[y, x], lifts[frame], gains[frame])
            values = frames.cleaned(frame, y, x)
            passed = np.flatnonzero((values > near) & (frames.signal(frame, y, x) > near))
            if passed.size:
                passed = passed[np.argsort(values[passed], kind="stable")]
                heights = self.share * values[passed] / near[passed]
                bright = frame[passed], y[passed], x[passed]
                found.append(self._judge(frames, levels, bright, heights))
        return Rays(*map(np.concatenate, zip(*found, strict=True)))

    def _judge(self, frames: Flagged, levels: Levels, bright: Places, heights: Array) -> Rays:
        """Judge ``bright`` samples, faintest first, whose ``heights`` are in units of the limit."""
        shape = frames.samples.shape
        # A sample shares the verdict on its peak. A star's rings and faint speckles may be sharp,
        # so a peak is a ray only if the brightest one near it is sharp too.
        owner, leader = _peaks_of(bright, (1, REACH - 1, _HALO), shape)[1:]
        own = np.arange(len(owner))
        # One photon may be amplified nearly to the limit, so samples under it count only together.
        large = np.bincount(owner, heights, len(own)) > 1
        sharp = large & (leader == own)
        sharp[sharp] = self._sharp(frames, levels, _some(bright, sharp))
        tailed = self._tailed(frames, levels, bright, large & (leader == own) & ~sharp)
        owner = np.where(tailed[leader], leader, owner)
        sharp, index = sharp | tailed, np.ravel_multi_index(bright, shape)
        lone = (leader == own) & (heights > 1) & ~sharp
        narrow = np.zeros_like(lone)
        if lone.any():
            lone[lone] = ~is_star(*self._mean_photons(*_some(bright, lone)[1:]))
            compact, narrow[lone] = is_compact(*self._photons(frames, levels, *_some(bright, lone)))
            lone[lone] = compact
        flashes, flashed = (index[lone], index[narrow]), own[:0]
        if lone.any():
            flashed = self._spoilt(frames, levels, _some(bright, lone[leader]))
        if not sharp.any():
            return Rays(own[:0], own[:0], own[:0], *flashes, flashed)
        led = large & (owner == own) & sharp[leader] & ~sharp
        sharp[led] = self._sharp(frames, levels, _some(bright, led))
        peaks = own[sharp]
        kept = self._on_narrow_star(*_some(bright, peaks)[1:]) & _is_round(bright, owner)[peaks]
        doubtful, peaks = peaks[kept & (heights[peaks] > 1)], peaks[~kept]
        if not peaks.size:
            return Rays(peaks, peaks, index[doubtful], *flashes, flashed)
        spoilt = self._spoilt(frames, levels, _some(bright, np.isin(owner, peaks)))
        # A long track has several peaks, and must not pass for hits that recur.
        peaks = peaks[np.unique(_peaks_of(_some(bright, peaks), (NEIGHBOURHOOD - 1,), shape)[0])]
        flashed = np.setdiff1d(flashed, spoilt) if flashed.size else flashed
        return Rays(spoilt, index[peaks], index[doubtful], *flashes, flashed)

    def _sharp(self, frames: Flagged, levels: Levels, peaks: Places) -> Mask:
        sharp = np.zeros(len(peaks[0]), bool)
        for start in range(0, len(sharp), _EVENTS_AT_ONCE):
            some = slice(start, start + _EVENTS_AT_ONCE)
            frame, y, x = _some(peaks, some)
            rows, columns, _ = _windows(y, x, self.limits)
            windows, variance = self._photons(frames, levels, frame, y, x)
            on_edge = np.array(
                [(a == 0) | (a == n - 1) for a, n in zip((y, x), self.mean.shape, strict=True)]
            )
            steady = self.steady[rows, columns] / self.noise.gain + levels.rise[frame, None, None]
            sharp[some] = is_sharp(windows, np.maximum(steady, 0), variance, on_edge)
        return sharp

    def _tailed(self, frames: Flagged, levels: Levels, bright: Places, chosen: Mask) -> Mask:
        """
        Tell which ``chosen`` peaks have a long tail on one side, and a cliff on the other.

        The tails of a track that has filled the register run together into a wide block.
        """
        tailed, peaks = np.zeros(len(chosen), bool), np.flatnonzero(chosen)
        (frame, y, x), width = _some(bright, peaks), frames.samples.shape[2]
        columns = x[:, None] + np.outer([-1, 1], np.arange(_TAIL))[:, None]
        inside = (columns >= 0) & (columns < width)
        rows = frames.signal(frame[:, None], y[:, None], np.clip(columns, 0, width - 1)) * inside
        # How far each row stays over half of its peak, and over a tenth, to the left and right.
        high, lit = (np.cumprod(rows > s * rows[..., :1], axis=2).sum(axis=2) for s in (0.5, 0.1))
        for way, fall, other in zip((-1, 1), high, (lit - high)[::-1] - (lit - high), strict=True):
            if (some := np.flatnonzero(other > REACH)).size:
                head = np.clip(x[some] + way * (fall[some] - 1), 0, width - 1)
                found = ends_in_a_cliff(*self._photons(frames, levels, frame[some], y[some], head))
                tailed[peaks[some]] |= found
        return tailed

    def _photons(
        self, frames: Flagged, levels: Levels, frame: Array, y: Array, x: Array
    ) -> tuple[Cube, Array]:
        """Return the windows around some samples, and the variance of their read noise."""
        rows, columns, known = _windows(y, x, self.limits)
        gain = self.noise.gain * levels.gain[frame]
        photons = frames.cleaned(frame[:, None, None], rows, columns) / gain[:, None, None]
        return np.where(known, photons, np.nan), (self.noise.sigma / gain) ** 2

    def _on_narrow_star(self, y: Array, x: Array) -> Mask:
        """Tell which pixels touch a star that may itself be as sharp as a ray."""
        return is_narrow_star(*self._mean_photons(y, x))

    def _mean_photons(self, y: Array, x: Array) -> tuple[Cube, Array]:
        """Return windows on the first frames' sum, around the brightest pixel beside each."""
        rows, columns, known = _windows(y, x, self.limits, reach=1)
        beside = np.where(known, self.mean[rows, columns], -1).reshape(len(y), 9)
        (up, across), each = np.divmod(beside.argmax(axis=1), 3), np.arange(len(y))
        rows, columns, known = _windows(rows[each, up, 0], columns[each, 0, across], self.limits)
        n_frames = _MEDIAN_EFFICIENCY * self.n_frames
        windows = np.where(known, self.mean[rows, columns] * n_frames / self.noise.gain, np.nan)
        variance = n_frames * self.noise.dark_variance / self.noise.gain**2
        return windows, np.full(len(y), variance)

    def _light(self, levels: Levels, frame: Array, y: Array, x: Array) -> Array:
        """Return the signal that samples are expected to have."""
        light = self.mean[y, x] + self.noise.gain * levels.rise[frame]
        return np.maximum(light, 0) * levels.gain[frame]

    def _spoilt(self, frames: Flagged, levels: Levels, hits: Places) -> Array:
        """Return the flat indices of the hits, of the charge beside them, and of all tails."""
        _, height, width = shape = frames.samples.shape
        frame, y, x = (a[:, None, None] for a in hits)
        rows = y + np.outer([1, -1], np.arange(1, SPREAD + 1))
        frame, rows, x = np.broadcast_arrays(frame, rows, x)
        inside, rows = (rows >= 0) & (rows < height), np.clip(rows, 0, height - 1)
        faint = 2 * self._light(levels, frame, rows, x) + 1.5 * self.noise.gain * levels.gain[frame]
        lit = np.logical_and.accumulate(inside & (frames.signal(frame, rows, x) > faint), axis=2)
        inside[..., 1:] &= lit[..., :-1]
        edges = [
            np.ravel_multi_index((frame[inside], rows[inside], x[inside] + dx), shape, mode="clip")
            for dx in (-1, 0, 1)
        ]
        charged = np.union1d(np.ravel_multi_index(hits, shape), edges[1][lit[inside]])
        # Each run of charged samples has a tail either way, which may go on into the next row.
        apart = (np.diff(charged) > 1) | (charged[1:] % (height * width) == 0)
        first, last = charged[np.r_[True, apart]], charged[np.r_[apart, True]]
        start = self._tail_end(frames, levels, last, first, -1)
        stop = self._tail_end(frames, levels, first, last, 1)
        return np.union1d(np.concatenate(edges), _covered(start, stop + 1))

    def _tail_end(
        self, frames: Flagged, levels: Levels, start: Array, end: Array, way: int
    ) -> Array:
        """Return the last sample of the tail of each run from ``start`` to ``end``."""
        size, width = self.mean.size, self.mean.shape[1]
        frame, place = np.divmod(end, size)
        length, quiet = np.zeros((2, len(end)), np.intp)
        going, steps = np.arange(len(end)), np.arange(1, 33)
        while going.size:
            ahead = (place + way * length)[going, None] + way * steps
            at = frame[going, None], *np.divmod(np.clip(ahead, 0, size - 1), width)
            loud = frames.signal(*at) > np.maximum(self._light(levels, *at), self.noise.sigma)
            counts = quiet[going, None] + np.cumsum(~loud | (ahead < 0) | (ahead >= size), axis=1)
            length[going] += np.count_nonzero(counts < _QUIET, axis=1)
            quiet[going] = counts[:, -1]
            going = going[quiet[going] < _QUIET]
        # What is left under the noise goes on for about half as far again.
        length += 1 + (length + 1 + np.abs(end - start) - _QUIET) // 2
        return frame * size + np.clip(place + way * length, 0, size - 1)


def _some(places: Places, chosen: Array | slice) -> Places:
    return places[0][chosen], places[1][chosen], places[2][chosen]


def _covered(starts: Array, stops: Array) -> Array:
    """Return the whole numbers in some ranges, each once."""
    order = np.argsort(starts)
    starts, stops = starts[order], np.maximum.accumulate(stops[order])
    starts[1:] = np.maximum(starts[1:], stops[:-1])
    lengths = stops - starts
    return np.repeat(stops - np.cumsum(lengths), lengths) + np.arange(lengths.sum())


def _windows(y: Array, x: Array, limits: Image, reach: int = REACH) -> tuple[Array, Array, Mask]:
    """Return the y and x of a window around each pixel, mirrored at edges, and which count."""

    def mirrored(centres: Array, size: int) -> Array:
        places = centres[:, None] + np.arange(-reach, reach + 1)
        return np.minimum(places % (2 * size), (-1 - places) % (2 * size))

    rows, columns = mirrored(y, limits.shape[0])[:, :, None], mirrored(x, limits.shape[1])[:, None]
    return rows, columns, ~np.isnan(limits[rows, columns])


def _peaks_of(places: Places, steps: tuple[int, ...], shape: tuple[int, ...]) -> list[Array]:
    """
    Return the peak that each sample climbs to, in steps of up to each of some growing lengths.

    The samples are in order from the faintest up, and a peak is given as its place in that order.
    """
    (frame, y, x), reach = places, steps[-1]
    line, x = frame * (shape[1] + reach) + y + reach, x + reach
    # Only the lines that hold a sample are laid out. All others share the first, which is empty.
    slots = np.zeros(shape[0] * (shape[1] + reach) + reach, np.intp)
    used = np.unique(line)
    slots[used] = np.arange(1, len(used) + 1)
    ranks = np.zeros((len(used) + 1, shape[2] + 2 * reach), np.int32)
    ranks[slots[line], x] = own = np.arange(len(x))
    peaks = [own]
    for step in steps:
        higher, near = peaks[-1].copy(), np.arange(-step, step + 1)
        left = own[higher == own]
        for some in np.split(left, range(_EVENTS_AT_ONCE, len(left), _EVENTS_AT_ONCE)):
            rows, columns = slots[line[some] + near[:, None, None]], x[some] + near[:, None]
            higher[some] = ranks[rows, columns].max(axis=(0, 1), initial=0)
        while (higher[higher] != higher).any():
            higher = higher[higher]
        peaks.append(higher)
    return peaks[1:]


def _is_round(places: Places, owner: Array) -> Mask:
    """Tell for each peak whether its samples reach about as far along the rows as across them."""
    reaches = np.zeros((2, len(owner)), np.intp)
    for reach, place in zip(reaches, places[1:], strict=True):
        np.maximum.at(reach, owner, np.abs(place - place[owner]))
    return reaches.max(axis=0) <= 2 * reaches.min(axis=0) + 2
