"""
Measuring every frame: its flag, zero, sky and rough gain.

Frames are measured in blocks that are fixed by frame number. Nothing passes from one block to the
next, so results do not depend on how a pass is shared out.
"""

import math
from dataclasses import replace

import numpy as np

from emccdproc._utils import Array, Cube, FrameNumbers, Mask, PerFrame
from emccdproc._utils.arrays import read_only
from emccdproc._utils.runs import edges_of, labels_of
from emccdproc._utils.significance import critical_sigmas
from emccdproc.bias.baseline import pool_length
from emccdproc.bias.peak import ZeroFinder, can_locate, zero_finder
from emccdproc.calibration import bad_frames
from emccdproc.calibration import pieces as columns
from emccdproc.calibration.bad_frames import GOOD, LONG_NIGHT, RESOLVED_READ_NOISE
from emccdproc.calibration.evidence import Measured, Pools, pieces_of
from emccdproc.calibration.frame_zeros import Peaks, camera_at, kinds_of
from emccdproc.calibration.gain_score import flux_node
from emccdproc.calibration.levels import GAIN_STEP, Levels, Readings
from emccdproc.calibration.meter import PIECE_SAMPLES, FrameMeter, Sky
from emccdproc.calibration.patches import LOWEST, MEAN, NEAR
from emccdproc.calibration.pieces import Series

# A gain that is halved is found in three rounds.
_MOST_ROUNDS = 8
# The classes of gain run from a twentieth of the calibration's, which counts as off, to five times.
_LOWEST_STEP, _HIGHEST_STEP = -50, 27
# A gain keeps its class until it is this many steps from it. One round lowers it by at most this
# share, since its estimate may be under zero.
_HYSTERESIS, _LARGEST_FALL = 0.75, 2 / 3
# A finder serves for peaks whose width is within this share of its own.
_WIDTH_STEP = 0.02
# Frames with under this share of the read variance hold no noise. So many samples prove that.
_SILENT, _SAMPLES_FOR_SILENCE = 0.2, 128
# A bias may tilt by this many read noises across a frame. In bright light, a gradient of the sky
# adds up to this share of its signal.
_TILT, _TILT_OF_LIGHT = 1.0, 0.15


def measure(
    meter: FrameMeter, samples: Cube, frames: FrameNumbers, repeated: Mask | None = None
) -> Readings:
    """Measure one block, whose frames have the numbers ``frames``."""
    flags, baseline = bad_frames.plainly_bad(meter.blank, samples, repeated), meter.baseline
    steps, (jumps, zeros, flux) = np.zeros(len(flags), int), np.zeros((3, len(flags)))
    sky, pieces = np.full(len(flags), np.nan), np.zeros((0, columns.N_COLUMNS))
    width = 1.0
    for done in range(_MOST_ROUNDS):
        if not (good := flags == GOOD).any():
            pieces = pieces[:0]
            break
        some = samples if good.all() else read_only(samples[good])
        if meter.probe is None:
            zeros[good] = baseline.frame_zeros(some) - baseline.zero
            break
        found = _Round(meter, some, jumps[good], steps[good], width, frames[good])
        zeros[good], sky[good], flux[good] = found.zeros, found.own_flux, found.sky.flux
        jumps[good], pieces = found.jumps / baseline.offset_factor, found.pieces
        if done == _MOST_ROUNDS - 1 or (revised := found.revised()) is None:
            break
        flags[good], steps[good], width = revised
    good = flags == GOOD
    steps, zeros = steps * good, baseline.zero + zeros * good * meter.follows_zero
    rise, sky[~good] = np.maximum(flux - meter.usual.flux, 0) * good, np.nan
    levels = Levels(zeros, rise, np.exp(GAIN_STEP * steps))
    return Readings(frames, flags, levels, steps, sky, flux, jumps, pieces)


class _Round:
    """One measurement of a block's good frames, given their jumps and classes of gain so far."""

    def __init__(
        self, meter: FrameMeter, samples: Cube, jumps: PerFrame, steps: Array, width: float,
        frames: FrameNumbers,
    ) -> None:  # fmt: skip
        #: Of the peak, as a multiple of the calibration's read noise.
        self.width = width
        usual, factor = meter.usual, meter.baseline.offset_factor
        self.meter, self.steps, self.sky = meter, steps, meter.sky(samples, jumps, steps)
        #: Signals count from the calibration's zero, and these have come off them.
        self.origins = jumps * factor
        rough = self.rough = meter.rough_zeros(sky := self.sky, steps)
        if meter.uses_overscan:
            rough = meter.rough_zeros(sky := meter.sky(samples, jumps, steps, overscan=True), steps)
        offsets = np.where(rough.faint, usual.rough_zero[0], usual.rough_zero[1] * rough.signal)
        usual_signal = usual.flux * meter.noise.gain
        self.jumps = rough.jumps(offsets - self.origins, usual_signal, meter.noise.sigma)

        pools, peaks = self._peaks(sky)
        scatter, correction = meter.baseline.scatter * factor, usual.correction - usual.pull
        followed = peaks.followed(self.jumps[pools.starts], scatter, correction)
        zeros, moments = (
            np.repeat(followed.zero, pools.lengths),
            self.sky.moments.copy(),
        )
        moments[[MEAN, LOWEST]] += self.origins - zeros
        flux = moments[MEAN] / meter.gains(steps) - meter.noise.serial_mean / meter.noise.gain
        known = self.sky.samples > 0
        self.zeros, self.own_flux = zeros / factor, np.where(known, flux, np.nan)
        measured = Measured(frames, steps, moments, self.sky.samples, flux * known, self.sky.flux)
        self.pieces, self.piece_starts = pieces_of(meter, measured, pools, peaks, followed)

    def _finder(self, step: int, flux: float) -> ZeroFinder | None:
        """Return the finder for the zero's pixels, if they show a peak under this ``flux``."""
        if self.meter.uses_overscan:
            return self.meter.baseline.finder
        sky = camera_at(self.meter.noise, step, flux)
        sky = replace(sky, read_noise=sky.read_noise * self.width)
        trusted = self.meter.trusts_peaks or self.meter.baseline.probe is not None
        return zero_finder(sky) if trusted and can_locate(sky) else None

    def _peaks(self, sky: Sky) -> tuple[Pools, Peaks]:
        """Return the pools of frames, and their peaks in the ``sky``, which may be an overscan."""
        meter, usual = self.meter, self.meter.usual
        probe = meter.baseline.probe if meter.uses_overscan else meter.probe
        assert probe is not None
        length = math.ceil(PIECE_SAMPLES / probe.size)
        if (finder := self._finder(0, float(flux_node(sky.flux.min())))) is not None:
            length = pool_length(finder, probe.size, meter.baseline.scatter > 0)
        pools = Pools.within(edges_of(self.jumps, self.steps), length)
        flux, origins = pools.mean(sky.flux), self.jumps - self.origins
        centre, error = np.zeros(len(flux)), np.full(len(flux), np.inf)
        for step, node, where in kinds_of(self.steps[pools.starts], flux):
            if (finder := self._finder(step, node)) is not None:
                labels = np.repeat(np.where(where, np.cumsum(where) - 1, -1), pools.lengths)
                counts = probe.histograms(sky.signal, origins, labels, finder.bins)
                centre[where], own, _ = finder.locate(counts)
                # A peak's own error goes with its noise, so weights from it would bias a mean.
                expected = finder.unit_error / np.sqrt(np.maximum(counts.sum(axis=1), 1))
                error[where] = np.where(np.isfinite(own), expected, np.inf)
        pull = usual.pull * (
            1 if meter.uses_overscan else np.sqrt(np.minimum(flux / usual.flux, 1))
        )
        doubt = usual.pull_doubt * meter.noise.sigma * np.sqrt(flux)
        return pools, Peaks(self.jumps[pools.starts] + centre + pull, error, doubt)

    def revised(self) -> tuple[Array, Array, float] | None:
        """Return the flags, classes of gain and width for another round, if that would differ."""
        meter, sky, flags = self.meter, self.sky, np.zeros(len(self.steps), np.uint8)
        least = replace(meter.noise, parallel=meter.least_charge)
        flags[bad_frames.without_gain(sky.patches, least)] = bad_frames.GAIN_OFF
        least_variance = meter.read_variances[0] - critical_sigmas() * meter.read_variance_error
        if meter.baseline.probe is None:
            # Light has hidden the read noise from the calibration.
            least_variance = min(least_variance, RESOLVED_READ_NOISE**2)
        silent = sky.moments[NEAR] < _SILENT * least_variance
        flags[silent & (sky.samples >= _SAMPLES_FOR_SILENCE)] = bad_frames.BLANK
        # A jump leaves a trace in the first pixels of each line, until it is off before the trail.
        moved = np.abs(self.jumps - self.origins).max() > meter.noise.sigma
        if flags.any() or (moved and meter.baseline.trail.shares):
            return flags, self.steps, self.width
        if (width := self._width()) != self.width:
            return flags, self.steps, width
        if not np.array_equal(steps := self._classes(), self.steps):
            return flags + (steps <= _LOWEST_STEP) * bad_frames.GAIN_OFF, steps, width
        flags[self._ramps()] = bad_frames.RAMP
        return (flags, steps, width) if flags.any() else None

    def _width(self) -> float:
        """Return the width of the peak, if the calibration had none to go by and is clearly off."""
        if self.meter.baseline.probe is not None:
            return self.width
        found = Series(*self.pieces[:, columns.WIDTH].sum(axis=0, keepdims=True).T)
        width = max(1 + found.value.item(), _WIDTH_STEP)
        if not found.weight or abs(width - self.width) < max(
            _WIDTH_STEP, critical_sigmas() * found.noise.item()
        ):
            return self.width
        return round(width / _WIDTH_STEP) * _WIDTH_STEP

    def _classes(self) -> Array:
        """Return each frame's class of gain, which is 0 unless its run is clearly another."""
        if not self.meter.follows_gain:
            return self.steps
        series = Series.of(self.pieces, columns.GAIN)
        if not (
            (departs := series.departs(edges := series.lasting_runs())).any() or self.steps.any()
        ):
            return self.steps
        runs, used = series.pooled(edges), GAIN_STEP * self.steps[self.piece_starts]
        used = np.add.reduceat(used * series.weight, edges[:-1]) * runs.noise**2
        # Beyond its class, the estimate is of the ratio of the gains, less one.
        wanted = (used + np.log1p(np.maximum(runs.value - used, -_LARGEST_FALL))) / GAIN_STEP
        labels = np.repeat(labels_of(edges), np.diff(self.piece_starts, append=len(self.steps)))
        wanted = (wanted * departs)[labels]
        steps = np.where(np.abs(wanted - self.steps) < _HYSTERESIS, self.steps, np.rint(wanted))
        return steps.clip(_LOWEST_STEP, _HIGHEST_STEP).astype(int)

    def _ramps(self) -> Mask:
        """Return the frames whose bias is tilted."""
        rough, usual, sigma = self.rough, self.meter.usual, self.meter.noise.sigma
        slopes, errors = self.meter.plane(rough.values, rough.plain, rough.variance)
        light = np.where(
            rough.faint, np.minimum(rough.signal, sigma), _TILT_OF_LIGHT * rough.signal
        )
        chance = critical_sigmas(LONG_NIGHT) * np.maximum(errors, usual.tilt_scatter)
        chance = chance + np.outer(rough.dip, np.abs(self.meter.plane.inverse).max(axis=1))
        # Speckles that gather on one side lower the rough zeros there.
        light = light + critical_sigmas(LONG_NIGHT) * np.maximum(rough.patchy, 0)
        allowed = _TILT * sigma + light[:, None] + chance
        return (np.minimum(np.abs(slopes - usual.tilt), np.abs(slopes)) > allowed).any(axis=1)
