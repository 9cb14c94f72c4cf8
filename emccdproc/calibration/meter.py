"""
Measuring every frame: its flag, zero, sky and rough gain.

Frames are measured in blocks that are fixed by frame number. Nothing passes from one block to the
next, so results do not depend on how a pass is shared out.
"""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Cube, FrameNumbers, Mask, PerFrame
from emccdproc._utils.runs import edges_of, labels_of, starts_of
from emccdproc._utils.significance import critical_sigmas
from emccdproc.bias.baseline import Baseline, pool_length
from emccdproc.bias.peak import ZeroFinder, can_locate, zero_finder
from emccdproc.bias.probe import ENOUGH_EVENTS, Probe
from emccdproc.calibration import bad_frames
from emccdproc.calibration import pieces as columns
from emccdproc.calibration.bad_frames import GOOD, LONG_NIGHT, BlankTest, PlaneFit
from emccdproc.calibration.frame_zeros import (
    Peaks,
    RoughZeros,
    camera_at,
    kinds_of,
)
from emccdproc.calibration.gain_score import (
    READ_VARIANCE_DRIFT,
    dark_moments,
    flux_node,
    gain_and_level,
)
from emccdproc.calibration.levels import GAIN_STEP, Levels, Readings
from emccdproc.calibration.patches import (
    MEAN,
    N_MOMENTS,
    NEAR,
    Patches,
    patch_size,
    settled_flux,
)
from emccdproc.calibration.pieces import Series, merged
from emccdproc.camera.histogram_fit import BIAS, GAIN, RATE, READ_NOISE
from emccdproc.camera.noise import Noise

#: No sky is taken to hold fewer electrons, so that every weight is finite.
LEAST_FLUX = 1e-3
# A piece has at least so many samples, and `ENOUGH_EVENTS`.
_PIECE_SAMPLES = 4096
# A gain that is halved is found in three rounds.
_MOST_ROUNDS = 6
# The classes of gain run from a twentieth of the calibration's, which counts as off, to five times.
_LOWEST_STEP, _HIGHEST_STEP = -50, 27
# A gain keeps its class until it is this many steps from it.
_HYSTERESIS = 0.75
# A piece's gain counts for at most so many errors above its neighbours', which is too few for a run
# of its own. It does not count at all at twice that. The mean gain loses about 0.01% by this.
_OUTLYING = 3.5
# Frames with under this share of the read variance hold no noise. So many samples prove that.
_SILENT, _SAMPLES_FOR_SILENCE = 0.2, 128
# A bias may tilt by this many read noises across a frame. In bright light, a gradient of the sky
# adds up to this share of its signal.
_TILT, _TILT_OF_LIGHT = 1.0, 0.15
# What is unknown of the pull of light on a peak, in read noises at one electron per sample.
_PULL = 0.003


class Usual(NamedTuple):
    """What the meter reads in the calibration's own frames."""

    flux: float
    #: The rough zero in faint light, and in bright light for each ADU of the sky.
    rough_zero: tuple[float, float] = (0.0, 0.0)
    #: The rise of the bias along y and x, and how far it scatters.
    tilt: Array = np.zeros(2)
    tilt_scatter: Array = np.zeros(2)
    #: How far the peak lies under the zero, if it clearly does.
    pull: float = 0.0
    pull_doubt: float = _PULL
    #: What the gain and the level read too high, as shares of the gain, and the errors of that.
    offsets: tuple[float, float] = (0.0, 0.0)
    doubts: tuple[float, float] = (0.0, 0.0)


class Sky(NamedTuple):
    """The sky of some frames, read with a zero off and at a class of gain."""

    signal: Array
    patches: Patches
    #: By kind and frame, and the samples that they rest on.
    moments: Array
    samples: PerFrame
    #: From the variance, so free of the zero. It is the usual one unless it clearly differs.
    flux: PerFrame


@dataclass(frozen=True, eq=False)
class FrameMeter:
    """Measures blocks of frames. It pickles, and several threads may use it at once."""

    baseline: Baseline
    #: The camera, with the dark charge as ``parallel``.
    noise: Noise
    #: None for an ideal camera, whose frames may be constant by right.
    blank: BlankTest | None = None
    #: None if the sky has too few pixels. The baseline's probe is this one, or on the overscan.
    probe: Probe | None = None
    usual: Usual = Usual(LEAST_FLUX)  # noqa: RUF009 - it is immutable.
    #: The electrons per sample that no sky lacks while the gain is on.
    least_charge: float = 0.0
    covariance: Array = field(default_factory=lambda: np.zeros((RATE + 1, RATE + 1)))
    #: The variance of the zeros that the baseline does not follow, and the frames that share one.
    jitter: float = 0.0
    jitter_frames: float = 1.0
    follows_zero: bool = True
    follows_gain: bool = True

    def measure(self, samples: Cube, repeated: Mask | None, frames: FrameNumbers) -> Readings:
        """Measure one block, whose frames have the numbers ``frames``."""
        flags, baseline = bad_frames.plainly_bad(self.blank, samples, repeated), self.baseline
        steps, (jumps, zeros, flux) = np.zeros(len(flags), int), np.zeros((3, len(flags)))
        sky, pieces = np.full(len(flags), np.nan), np.zeros((0, columns.N_COLUMNS))
        good = flags == GOOD
        if self.probe is None and good.any():
            zeros[good] = baseline.frame_zeros(_only(samples, good)) - baseline.zero
        for done in range(0 if self.probe is None else _MOST_ROUNDS):
            if not (good := flags == GOOD).any():
                pieces = pieces[:0]
                break
            found = _Round(self, _only(samples, good), jumps[good], steps[good], frames[good])
            zeros[good], sky[good], pieces = found.zeros, found.own_flux, found.pieces
            flux[good] = found.sky.flux
            if done == _MOST_ROUNDS - 1 or not found.revise(flags, jumps, steps, good):
                break
        good = flags == GOOD
        steps, zeros = steps * good, baseline.zero + zeros * good * self.follows_zero
        levels = Levels(
            zeros, np.maximum(flux - self.usual.flux, 0) * good, np.exp(GAIN_STEP * steps)
        )
        sky[~good] = np.nan
        return Readings(frames, flags, levels, steps, sky, flux, jumps, pieces)

    def sky(self, samples: Cube, jumps: PerFrame, steps: Array, overscan: bool = False) -> Sky:
        """Read the sky, or the ``overscan``, of frames whose zero has these ``jumps``."""
        probe = self.baseline.probe if overscan else self.probe
        assert probe is not None
        signal = self.baseline.probed(probe, samples, self.baseline.zero + jumps)
        gain = self.noise.gain * np.exp(GAIN_STEP * steps)
        patches = Patches.of(signal, gain)
        moments, number = patches.per_frame()
        return Sky(signal, patches, moments, number, self.settled(moments, number, steps, overscan))

    def settled(
        self, moments: Array, samples: PerFrame, steps: Array, overscan: bool = False
    ) -> PerFrame:
        """Return the flux that each frame's variance shows."""
        assert self.probe is not None
        gain = self.noise.gain * np.exp(GAIN_STEP * steps)
        own = (moments[NEAR] - self.read_variances[0]) / (2 * gain**2) - self.noise.serial / 2
        usual = self.noise.parallel if overscan else self.usual.flux
        # A variance tells the flux less well than a mean does, and ever less in bright light.
        worth = samples / (3 + 1.5 * (np.maximum(own, usual) + self.dark))
        run = math.ceil(_PIECE_SAMPLES / self.probe.size)
        return np.maximum(settled_flux(own, worth, usual, self.dark, run), LEAST_FLUX)

    @property
    def dark(self) -> float:
        """The flux whose noise equals the read noise."""
        return (self.noise.sigma / self.noise.gain) ** 2 / 2

    @property
    def uses_overscan(self) -> bool:
        """Whether the zero is measured beside the sky, not in it."""
        probe = self.baseline.probe
        return probe is not None and probe is not self.probe and patch_size(probe.size) > 2

    @functools.cached_property
    def read_variances(self) -> Array:
        """What read noise gives to the probe's variances between one and two steps."""
        assert self.probe is not None
        trail, size = self.baseline.trail, patch_size(self.probe.size)
        filters = np.r_[1, -trail.taps]
        # Undoing a trail makes the noise of a line's pixels unlike each other.
        alike = np.r_[np.correlate(filters, filters, "full")[len(filters) - 1 :], 0]
        places = np.array([self.probe.rows, self.probe.columns])
        places = places[:, : self.probe.size // size * size].reshape(2, -1, size)
        shares = []
        for lag in (1, 2):
            apart = np.abs(places - np.roll(places, lag, axis=2))
            along = np.where(apart[1 - trail.axis], len(filters), apart[trail.axis])
            shares.append(1 - alike[np.minimum(along, len(filters))].mean() / alike[0])
        variance = max(self.noise.sigma**2 - self.jitter, self.noise.sigma**2 / 4) + alike[0] / 12
        return variance * np.array(shares)

    @functools.cached_property
    def plane(self) -> PlaneFit:
        """The fit of a ramp to the sky's patches."""
        assert self.probe is not None
        return PlaneFit.over(self.probe)

    def finder(self, step: int, flux: float) -> ZeroFinder | None:
        """Return the finder for the zero's pixels, if this sky leaves a peak in them."""
        own = self.baseline.finder
        if own is not None and not step and flux == flux_node(np.array(self.usual.flux)):
            return own
        sky = camera_at(self.noise, step, flux)
        return zero_finder(sky) if can_locate(sky) else None


def _only(samples: Cube, chosen: Mask) -> Cube:
    if chosen.all():
        return samples
    some = samples[chosen]
    some.flags.writeable = False
    return some


class _Round:
    """One measurement of a block's good frames, given their jumps and classes of gain so far."""

    def __init__(
        self, meter: FrameMeter, samples: Cube, jumps: PerFrame, steps: Array, frames: FrameNumbers
    ) -> None:
        self.meter, self.steps, self.factor = meter, steps, meter.baseline.offset_factor
        self.sky = meter.sky(samples, jumps, steps)
        self.gain = meter.noise.gain * np.exp(GAIN_STEP * steps)
        #: Signals count from the calibration's zero, and these have come off them.
        self.origins = jumps * self.factor
        beside = meter.sky(samples, jumps, steps, overscan=True) if meter.uses_overscan else None
        self.rough = self._rough(self.sky)
        rough, usual = self.rough if beside is None else self._rough(beside), meter.usual
        offsets = np.where(rough.faint, usual.rough_zero[0], usual.rough_zero[1] * rough.signal)
        usual_signal = usual.flux * meter.noise.gain
        self.jumps = rough.jumps(offsets - self.origins, usual_signal, meter.noise.sigma)
        self._follow_peaks(beside)
        self.pieces = self._pieces(frames)

    def _rough(self, sky: Sky) -> RoughZeros:
        meter = self.meter
        return RoughZeros.of(
            sky.patches, meter.noise, meter.read_variances[0], self.steps, sky.flux
        )

    def _follow_peaks(self, overscan: Sky | None) -> None:
        """Find the pools, their peaks and their zeros."""
        meter, baseline, sky = self.meter, self.meter.baseline, overscan or self.sky
        probe = meter.probe if overscan is None else baseline.probe
        assert probe is not None
        flux = sky.flux if overscan is None else np.full(len(sky.flux), meter.usual.flux)
        finder = baseline.finder if overscan else meter.finder(0, float(flux_node(flux.min())))
        self.edges = edges_of(self.jumps, self.steps)
        self.pool = 1 if finder is None else pool_length(finder, probe.size, baseline.scatter > 0)
        if finder is None:
            self.pool = math.ceil(_PIECE_SAMPLES / probe.size)
        self.starts = starts_of(self.edges, self.pool)
        self.lengths = np.diff(self.starts, append=len(flux))
        flux, jumps = self._mean(flux), self.jumps[self.starts]
        centre, error = np.zeros(len(flux)), np.full(len(flux), np.inf)
        # The bins stay where they were when the mean zero was fitted, since that allows for them.
        correction = baseline.correction * self.factor
        origins = self.jumps - self.origins - correction
        for step, node, where in kinds_of(self.steps[self.starts], flux):
            if (finder := baseline.finder if overscan else meter.finder(step, node)) is not None:
                labels = np.repeat(np.where(where, np.cumsum(where) - 1, -1), self.lengths)
                counts = probe.histograms(sky.signal, origins, labels, finder.bins)
                centre[where], own, _ = finder.locate(counts)
                # A peak's own error goes with its noise, so weights from it would bias a mean.
                expected = finder.unit_error / np.sqrt(np.maximum(counts.sum(axis=1), 1))
                error[where] = np.where(np.isfinite(own), expected, np.inf)
        pull = meter.usual.pull * np.sqrt(np.minimum(flux / meter.usual.flux, 1))
        doubt = meter.usual.pull_doubt * meter.noise.sigma * np.sqrt(self._mean(sky.flux))
        self.peaks = Peaks(jumps + centre - correction + pull, error, doubt)
        scatter = baseline.scatter * self.factor
        self.pooled, self.guessed, self.variance = self.peaks.followed(
            jumps, scatter, correction - meter.usual.pull
        )
        self.zeros = np.repeat(self.pooled, self.lengths) / self.factor
        light = self.sky.moments[MEAN] + self.origins - self.zeros * self.factor
        self.own_flux = light / self.gain - meter.noise.serial_mean / meter.noise.gain
        self.own_flux[self.sky.samples == 0] = np.nan

    def _mean(self, values: PerFrame) -> Array:
        """Return the mean over each pool."""
        return np.add.reduceat(values, self.starts) / self.lengths

    def _pieces(self, frames: FrameNumbers) -> Array:
        """Return what the pools say of the gain and the zero, merged into pieces."""
        meter, sky, starts = self.meter, self.sky, self.starts
        assert meter.probe is not None
        own, steps = np.nan_to_num(self.own_flux), self.steps[starts]
        least = max(meter.noise.parallel, LEAST_FLUX)
        mean = max(float(own @ sky.samples / max(sky.samples.sum(), 1)), least)
        needed = max(_PIECE_SAMPLES, ENOUGH_EVENTS / mean)
        run = self.pool * math.ceil(needed / meter.probe.size / self.pool)
        # Weights that followed each pool's own noise would bias the estimates.
        flux = np.maximum(self._mean(settled_flux(own, sky.samples, mean, meter.dark, run)), least)
        samples = np.add.reduceat(sky.samples, starts)
        moments = sky.moments[:N_MOMENTS].astype(float)
        moments[MEAN] += self.origins - self.zeros * self.factor
        moments = np.add.reduceat(moments * sky.samples, starts, axis=1) / np.maximum(samples, 1)
        seen = np.isfinite(self.peaks.error) & (not meter.uses_overscan)
        residual = (self.peaks.centre - self.pooled) * seen

        pools = np.zeros((len(starts), columns.N_COLUMNS))
        pools[:, columns.FIRST] = frames[starts]
        pools[:, columns.STOP] = frames[starts + self.lengths - 1] + 1
        guess, used = self.pooled * self.guessed, GAIN_STEP * steps
        totals = (
            np.ones(len(starts)),
            ~seen,
            self._mean(own),
            used,
            guess,
            self.variance * self.lengths,
        )
        pools[:, columns.FRAMES : columns.LEVEL_SLOPE] = (totals * self.lengths).T
        weight = self.peaks.error**-2 * seen
        pools[:, columns.PEAK][:, :3] = (weight * [1 + 0 * weight, residual, self.peaks.doubt]).T
        for step, node, where in kinds_of(steps, flux):
            camera = camera_at(meter.noise, step, node)
            for has_peak in np.unique(seen[where]).tolist():
                rows = np.flatnonzero(where & (seen == has_peak))
                excess = moments[:, rows].T - dark_moments(camera, meter.read_variances)
                pools[rows, columns.LEVEL_SLOPE : columns.LEVEL.stop] = self._evidence(
                    camera, has_peak, np.column_stack([residual[rows], excess]), samples[rows],
                    flux[rows] / node, self.lengths[rows], step, guess[rows],
                ).T  # fmt: skip
        self.piece_starts = starts_of(self.edges, run)
        return _without_spoilt(merged(pools, np.searchsorted(starts, self.piece_starts)))

    def _evidence(
        self, camera: Noise, has_peak: bool, measured: Array, samples: Array, scale: Array,
        n_frames: Array, step: int, guess: Array,
    ) -> Array:  # fmt: skip
        """Return the columns on gain and level, for pools with ``scale`` times the camera's flux."""
        meter, used = self.meter, GAIN_STEP * step
        estimates = gain_and_level(camera, zero_finder(camera) if has_peak else None)
        offsets, doubts = meter.usual.offsets, meter.usual.doubts
        drift = meter.noise.sigma * READ_VARIANCE_DRIFT / 2
        slope = estimates[1].slopes[GAIN] * camera.gain * scale
        found = []
        for is_level, estimate in enumerate(estimates):
            slopes = estimate.slopes.copy()
            slopes[GAIN] *= math.exp(used)
            tied = math.sqrt(max(slopes @ meter.covariance @ slopes, 0))
            slopes[[BIAS, GAIN]] = 0
            own = slopes @ meter.covariance @ slopes + (slopes[READ_NOISE] * drift) ** 2
            value, patchy = measured @ estimate.weights, measured @ estimate.patchy
            if is_level:
                shared = meter.jitter * np.minimum(meter.jitter_frames, n_frames) / n_frames
                weight = samples / (estimate.variance + shared * samples) * (not has_peak)
                value += guess + slope * (used - offsets[1])
                doubt = np.sqrt(max(own, 0) + (slope * doubts[1]) ** 2)
                found += [weight * each for each in (1, value, doubt, tied, patchy)]
                found.insert(0, weight * slope)
            else:
                weight, value = samples * scale**2 / estimate.variance, value / scale
                doubt = math.sqrt(max(own, 0) + doubts[0] ** 2)
                each_piece = 1, value + used - offsets[0], doubt, tied, patchy / scale
                found += [weight * each for each in each_piece]
        return np.array(found)

    def revise(self, flags: Array, jumps: PerFrame, steps: Array, good: Mask) -> bool:
        """Enter what this round has found for the ``good`` frames, and tell whether it is new."""
        meter, sky = self.meter, self.sky
        found = np.zeros(len(self.steps), np.uint8)
        least = replace(meter.noise, parallel=meter.least_charge)
        found[bad_frames.without_gain(sky.patches, least)] = bad_frames.GAIN_OFF
        silent = sky.moments[NEAR] < _SILENT * meter.read_variances[0]
        found[silent & (sky.samples >= _SAMPLES_FOR_SILENCE)] = bad_frames.BLANK
        # A jump leaves a trace in the first pixels of each line, until it is off before the trail.
        moved = np.abs(self.jumps - self.origins).max() > meter.noise.sigma
        jumps[good] = self.jumps / self.factor
        if not found.any() and not (moved and meter.baseline.trail.shares):
            classes = self._classes()
            found[classes <= _LOWEST_STEP] = bad_frames.GAIN_OFF
            if moved := not np.array_equal(classes, self.steps):
                steps[good] = classes
            else:
                found[self._ramps()] = bad_frames.RAMP
        flags[good] = found
        return bool(moved or found.any())

    def _classes(self) -> Array:
        """Return each frame's class of gain, which is 0 unless its run is clearly another."""
        series = Series.of(self.pieces, columns.GAIN)
        if not self.meter.follows_gain or not (
            self.steps.any() or np.any(np.abs(series.value) > GAIN_STEP / 2)
        ):
            return self.steps
        edges = series.runs()
        used = np.add.reduceat(
            self.pieces[:, columns.GAIN_USED] / self.pieces[:, columns.FRAMES] * series.weight,
            edges[:-1],
        )
        runs = series.pooled(edges)
        used /= np.maximum(runs.weight, math.ulp(1))
        # The estimate is of the ratio, less one. A step down of over two thirds takes two rounds.
        wanted = (used + np.log1p(np.maximum(runs.value - used, -2 / 3))) / GAIN_STEP
        labels = np.repeat(labels_of(edges), np.diff(self.piece_starts, append=len(self.steps)))
        wanted = (wanted * series.departs(edges))[labels]
        classes = np.where(np.abs(wanted - self.steps) < _HYSTERESIS, self.steps, np.rint(wanted))
        return classes.clip(_LOWEST_STEP, _HIGHEST_STEP).astype(int)

    def _ramps(self) -> Mask:
        """Return the frames whose bias is tilted."""
        rough, usual, sigma = self.rough, self.meter.usual, self.meter.noise.sigma
        slopes, errors = self.meter.plane(rough.values, rough.plain, rough.variance)
        light = np.where(
            rough.faint, np.minimum(rough.signal, sigma), _TILT_OF_LIGHT * rough.signal
        )
        chance = critical_sigmas(LONG_NIGHT) * np.maximum(errors, usual.tilt_scatter)
        allowed = _TILT * sigma + light[:, None] + chance
        return (np.minimum(np.abs(slopes - usual.tilt), np.abs(slopes)) > allowed).any(axis=1)


def _without_spoilt(pieces: Array) -> Array:
    """
    Lower any piece's gain that stands far above its neighbours'.

    One strongly amplified electron or a weak cosmic ray can do that, and is no change of gain.
    """
    series = Series(*pieces[:, columns.GAIN].T)
    values, noise = series.value, series.noise
    if len(pieces) > 2 and np.any(values - np.median(values) > _OUTLYING * noise):
        around, typical = ndimage.median_filter([values, noise], (1, 5), mode="mirror")
        limit = _OUTLYING * np.hypot(noise, typical / 2)
        pieces[:, columns.GAIN.start + 1] = series.weight * np.minimum(values, around + limit)
        pieces[values > around + 2 * limit, columns.LEVEL_SLOPE : columns.LEVEL.stop] = 0
    return pieces
