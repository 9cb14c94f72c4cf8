"""Setting up the frame meter on the first frames, and choosing those that are fit to calibrate."""

import math
from dataclasses import replace

import numpy as np

from emccdproc._utils import Array, Cube, Mask, PerFrame
from emccdproc._utils.arrays import read_only
from emccdproc._utils.significance import SIGMA_PER_MEDIAN, critical_sigmas
from emccdproc.bias.baseline import Baseline
from emccdproc.bias.probe import Probe
from emccdproc.calibration import pieces as columns
from emccdproc.calibration.bad_frames import GOOD, RESOLVED_READ_NOISE, BlankTest, plainly_bad
from emccdproc.calibration.gain_score import PATCHY_DOUBT, SPECKLE_DOUBT
from emccdproc.calibration.levels import Readings
from emccdproc.calibration.meter import LEAST_FLUX, PIECE_SAMPLES, Anchor, FrameMeter, Usual
from emccdproc.calibration.patches import LEAST_PIXELS
from emccdproc.calibration.pieces import Series, level_slopes
from emccdproc.calibration.posterior import SkyCalibration
from emccdproc.calibration.reading import measure
from emccdproc.camera.histogram_fit import BIAS
from emccdproc.camera.noise import Noise
from emccdproc.io.chunks import Chunk
from emccdproc.io.repeats import with_repeats
from emccdproc.io.stack import Stack

# On a camera that the model describes, the meter's gain and the histogram's agree to this share.
# On a real one whose histogram has another shape, they may differ by the second.
_AGREEMENT, _MISFIT = 0.002, 0.03
# Good frames are sought through so many times the length of the first frames.
_FURTHEST = 16
# The clock-induced charge of a usual camera, in electrons per sample.
_USUAL_CHARGE = 0.01
# Skies that differ by more than this factor make a histogram that is hard to fit.
_LIKE_LIGHT = 2
_ANY_PULL = 1e6
# A median of so many pools is not moved by a few that hold a jump.
_FEWEST_POOLS = 15


def first_frames(stack: Stack, length: int, noise: Noise, zero: float) -> Chunk:
    """Return the first frames. If most are blank or repeated, good ones further on stand in."""
    head = stack.head(asked := length)
    while noise.sigma >= RESOLVED_READ_NOISE:
        samples, repeated = head.samples(), with_repeats(head, None).repeated
        good = plainly_bad(BlankTest.for_frames(samples, noise, zero), samples, repeated) == GOOD
        if 2 * good.sum() >= length or len(head) < asked or asked >= _FURTHEST * length:
            return (
                head if asked == length or not good.any() else head[np.flatnonzero(good)[:length]]
            )
        head = stack.head(asked := 2 * asked)
    return head


def least_charge(dark: float, sky: float) -> float:
    """Return the electrons per sample that no frame lacks. A model of a lit ``sky`` has no dark."""
    return max(dark, min(sky, _USUAL_CHARGE))


def probe_on_sky(baseline: Baseline, sky: Mask, light: Noise) -> Probe | None:
    """Return the baseline's probe if it lies on the ``sky``, or else a new one if there is room."""
    if np.count_nonzero(sky) < LEAST_PIXELS:
        return None
    own = baseline.probe
    if own is not None and sky[own.rows, own.columns].all():
        return own
    return Probe.over(sky, light)


def used_to(meter: FrameMeter, samples: Cube, centred: bool = False) -> FrameMeter:
    """
    Return the meter that takes most of the ``samples`` as usual.

    If its zero is only a guess, it is to be ``centred`` on them.
    """
    if meter.probe is None:
        return meter
    still = np.zeros(len(samples), int)
    sky = meter.sky(samples, still, still)
    if not sky.samples.any():
        return meter
    flux = float(np.average(meter.flux(sky.moments, still), weights=sky.samples))
    flux = max(flux, meter.noise.parallel, LEAST_FLUX)
    sky = sky._replace(flux=meter.settled(sky.moments, sky.samples, still, flux))
    rough = meter.rough_zeros(sky, still)
    slopes = meter.plane(rough.values, rough.plain, rough.variance)[0][sky.samples > 0]
    tilt = np.median(slopes, axis=0)
    scatter = SIGMA_PER_MEDIAN * np.median(np.abs(slopes - tilt), axis=0)
    if meter.uses_overscan:
        rough = meter.rough_zeros(meter.sky(samples, still, still, overscan=True), still)
    means, weights = rough.per_frame()
    # The zero from a few samples is skewed, so its median would not be its mean.
    run = max(min(PIECE_SAMPLES // meter.probe.size, len(means) // _FEWEST_POOLS), 1)
    if centred:
        middle, baseline = _weighted_median(*_pooled(means, weights, run)), meter.baseline
        zero = baseline.zero + middle / baseline.offset_factor
        meter, means = replace(meter, baseline=replace(baseline, zero=zero)), means - middle
    bright = weights * rough.signal**2 * ~rough.faint
    offsets = (
        _clear_median(*_pooled(means, weights * rough.faint, run)),
        _clear_median(*_pooled(means / rough.signal, bright, run)),
    )
    usual = meter.usual._replace(flux=flux, rough_zero=offsets, tilt=tilt, tilt_scatter=scatter)
    return replace(meter, usual=usual)


def _pooled(values: Array, weights: Array, run: int) -> tuple[Array, Array]:
    """Return the weighted mean and the weight of each ``run`` of values."""
    total, weight = np.add.reduceat([values * weights, weights], np.arange(0, len(values), run), 1)
    return total / np.where(weight > 0, weight, np.inf), weight


def _weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])


def _clear_median(values: Array, weights: Array) -> float:
    """Return the median of the values, or 0 if it may be that."""
    median = _weighted_median(values, weights)
    return median * bool(median**2 * weights.sum() > math.pi / 2 * critical_sigmas() ** 2)


def alike(readings: Readings, step: int | None = None) -> Mask:
    """Return the good frames whose gain is near that of class ``step``, or near the commonest."""
    good = readings.flags == GOOD
    if step is None and good.any():
        step = int(np.quantile(readings.steps[good], 0.5, method="nearest"))
    return good & (np.abs(readings.steps - (step or 0)) <= 1)


def of_like_light(flux: Array, chosen: Mask) -> Mask:
    """Return the most of the ``chosen`` frames whose skies are alike, and of those the faintest."""
    ordered = np.sort(flux[chosen])
    reach = _LIKE_LIGHT * (ordered + _USUAL_CHARGE)
    best = np.argmax(np.searchsorted(ordered, reach, "right") - np.arange(len(ordered)))
    return chosen & (flux >= ordered[best]) & (flux <= reach[best])


def levelled(samples: Cube, jumps: Array, chosen: Mask) -> Cube:
    """Return the ``chosen`` frames without the ``jumps`` of their zero."""
    samples, jumps = samples if chosen.all() else samples[chosen], jumps[chosen]
    return read_only(samples - jumps.astype(np.float32)[:, None, None] if jumps.any() else samples)


def calibrated_on(
    meter: FrameMeter, samples: Cube, zeros: PerFrame, camera: SkyCalibration
) -> FrameMeter:
    """
    Return the meter that reads the calibration's own values in its ``samples``, at ``zeros``.

    The meter rests on moments and the calibration on a histogram. They agree as far as the model
    describes the ``camera``. What they differ by beyond that is taken off all later readings.
    """
    meter = used_to(meter, samples)
    # What is left of a trail moves the meter's gain by up to twice its share.
    trail = 2 * (camera.trail_error + meter.baseline.trail.remainder)
    agreement = math.hypot(_AGREEMENT if camera.described else _MISFIT, trail)
    usual = meter.usual._replace(anchors=(Anchor(agreement), Anchor(agreement)))

    def read(usual: Usual) -> Readings:
        # These frames are to keep the zero and the gain that they were calibrated with.
        usual = usual._replace(pull_doubt=_ANY_PULL)
        held = replace(meter, usual=usual, follows_gain=False, follows_zero=True)
        return measure(held, samples, np.arange(len(samples)))

    if meter.probe is None or not len((readings := read(usual)).pieces):
        return meter
    peak = Series.of(readings.pieces, columns.PEAK).whole()
    # The peaks of a zero that wanders have been followed, so part of their mean is in the zeros.
    followed = (readings.levels.zero - zeros)[readings.flags == GOOD].mean()
    correction = -peak.value.item() - followed * meter.baseline.offset_factor
    usual = usual._replace(correction=correction)
    if correction**2 > critical_sigmas() ** 2 * (
        peak.noise.item() ** 2 + meter.covariance[BIAS, BIAS]
    ):
        readings = read(usual := usual._replace(pull=correction))
    pieces = readings.pieces
    gain, level = (Series.of(pieces, kind).whole() for kind in (columns.GAIN, columns.LEVEL))
    slope = level_slopes(pieces.sum(axis=0, keepdims=True)).item()
    # In a single frame, light that changes from pixel to pixel looks like another gain.
    gain_offset = camera.gain_offset * (len(samples) > 1)
    anchors = tuple(
        _anchor(mean, agreement, per_gain, gain_offset, camera.patchy)
        for mean, per_gain in ((gain, 1.0), (level, slope))
    )
    return replace(meter, usual=usual._replace(anchors=anchors))


def _anchor(
    mean: Series, doubt: float, per_gain: float, gain_offset: float, speckled: bool
) -> Anchor:
    """Return how much of a ``mean`` that should be zero is the error that all readings share."""
    if not mean.weight.item():
        return Anchor(doubt, speckle_doubt=SPECKLE_DOUBT / PATCHY_DOUBT if speckled else 1.0)
    # The frames may differ from their calibration by too little to have rejected it.
    mean = mean._replace(
        calibration=np.hypot(mean.calibration, mean.weight * per_gain * gain_offset)
    )
    value, shared = mean.value.item(), mean.mean_of(mean.shared).item()
    rest = mean.noise.item() ** 2 + mean.mean_of(mean.calibration).item() ** 2
    speckle, speckle_doubt = 0.0, 1.0
    if speckled:
        # What speckles leave grows with the correction, so it follows the seeing through the night.
        patchy = mean.mean_of(mean.patchy).item()
        variance = (SPECKLE_DOUBT * patchy) ** 2 + shared**2 + rest
        speckle = value * patchy * SPECKLE_DOUBT**2 / variance
        unknown = SPECKLE_DOUBT * math.sqrt((shared**2 + rest) / variance)
        speckle_doubt = math.hypot(1, speckle, unknown / PATCHY_DOUBT)
        value -= speckle * patchy
        mean = mean._replace(total=mean.weight * value)
    if mean.departs(np.arange(2)).item():
        doubt, shared = math.hypot(doubt, value / per_gain), math.hypot(shared, value)
    found, left = value * shared / (shared**2 + rest), math.sqrt(rest / (shared**2 + rest))
    return Anchor(doubt, found, left, speckle, speckle_doubt)
