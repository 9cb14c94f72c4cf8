"""What pools of frames say of the gain and the zero, as the pieces of a log."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, FrameNumbers, Mask, PerFrame
from emccdproc._utils.runs import starts_of
from emccdproc.bias.peak import zero_finder
from emccdproc.bias.probe import ENOUGH_EVENTS
from emccdproc.calibration import pieces as columns
from emccdproc.calibration.frame_zeros import Followed, Peaks, camera_at, kinds_of
from emccdproc.calibration.gain_score import dark_moments, flux_node, gain_and_level, lowest_of
from emccdproc.calibration.levels import GAIN_STEP
from emccdproc.calibration.meter import LEAST_FLUX, PIECE_SAMPLES, FrameMeter
from emccdproc.calibration.patches import LOWEST, N_MOMENTS, patch_size, settled_flux
from emccdproc.calibration.pieces import Series, merged
from emccdproc.camera.histogram_fit import BIAS, GAIN, READ_NOISE

# A piece's gain counts for at most so many errors above its neighbours', and not at all at twice
# that. The mean gain loses about 0.01% by this.
_OUTLYING = 3.5
# In simulated frames, the estimates under different skies agreed to this share of the gain.
_BETWEEN_SKIES = 0.001
# Under this flux, the lowest samples of patches give the read noise, at best to this share.
_FAINT, _WIDTH_DOUBT = 0.5, 0.003
# The flux from a variance is right to this factor, even in a gain that is a class or two off.
_ROUGH_FLUX = 1.5
# No gain changes by so many times itself. Such an estimate comes from a flux that was misjudged.
_WILDEST = 10


class Pools(NamedTuple):
    """Frames that share one zero. No pool crosses one of the ``edges``."""

    edges: Array
    length: int
    starts: Array
    lengths: Array

    @classmethod
    def within(cls, edges: Array, length: int) -> "Pools":
        """Return pools of up to ``length`` frames."""
        starts = starts_of(edges, length)
        return cls(edges, length, starts, np.concatenate([starts[1:], edges[-1:]]) - starts)

    def total(self, values: Array) -> Array:
        """Return the sum over each pool, along the last axis."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def mean(self, values: PerFrame) -> Array:
        """Return the mean over each pool."""
        return self.total(values) / self.lengths


class Measured(NamedTuple):
    """For each frame: its number, class of gain, moments above its zero, and samples."""

    frames: FrameNumbers
    steps: Array
    moments: Array
    samples: PerFrame
    #: From the mean, and more roughly from the variance.
    flux: PerFrame
    rough_flux: PerFrame


def pieces_of(
    meter: FrameMeter, measured: Measured, pools: Pools, peaks: Peaks, zeros: Followed
) -> tuple[Array, Array]:
    """Return the pieces of some frames, and the place of each one's first frame among them."""
    assert meter.probe is not None
    frames, steps, moments, samples, own, rough = measured
    least = max(meter.noise.parallel, LEAST_FLUX)
    mean = max(float(own @ samples / max(samples.sum(), 1)), least)
    needed = max(PIECE_SAMPLES, ENOUGH_EVENTS / mean)
    run = pools.length * math.ceil(needed / meter.probe.size / pools.length)
    # Weights that followed each pool's own noise would bias the estimates.
    flux = np.maximum(pools.mean(settled_flux(own, samples, mean, meter.dark, run)), least)
    number, steps = pools.total(samples), steps[pools.starts]
    seen = np.isfinite(peaks.error) & (meter.trusts_peaks and not meter.uses_overscan)
    # Without a peak, a zero that has wandered passes for light in the mean.
    # And the variance shows too little if the calibration has taken light for read noise.
    rough = np.maximum(pools.mean(rough), least)
    bounds = rough / _ROUGH_FLUX, (rough + meter.dark) * _ROUGH_FLUX
    flux = np.where(seen, flux, np.clip(flux, *bounds))
    residual, guess = (peaks.centre - zeros.zero) * seen, zeros.zero * zeros.guessed
    read = np.vstack([residual, pools.total(moments[:N_MOMENTS] * samples) / np.maximum(number, 1)])

    rows, n_frames = np.zeros((columns.N_COLUMNS, len(steps))), pools.lengths
    rows[columns.FIRST] = frames[pools.starts]
    rows[columns.STOP] = frames[pools.starts + n_frames - 1] + 1
    rows[columns.FRAMES], rows[columns.PEAKLESS] = n_frames, n_frames * ~seen
    rows[columns.SKY], rows[columns.GAIN_USED] = pools.total(own), n_frames * GAIN_STEP * steps
    rows[columns.ZERO_GUESSED] = n_frames * guess
    rows[columns.ZERO_VARIANCE] = n_frames**2 * zeros.variance
    rows[columns.PEAK] = Series.weighted(seen / peaks.error**2, residual, (0, peaks.doubt, 0, 0))
    for step, node, where in kinds_of(steps, flux):
        for has_peak in np.unique(seen[where]).tolist():
            some: Mask = where & (seen == has_peak)
            pooled = read[:, some], number[some], flux[some] / node, n_frames[some], guess[some]
            rows[columns.FROM_MOMENTS, some] = _from_moments(meter, step, node, has_peak, *pooled)
            if has_peak and node < _FAINT and meter.baseline.probe is None:
                depth = residual[some] - pools.total(moments[LOWEST] * samples)[some] / np.maximum(
                    number[some], 1
                )
                rows[columns.WIDTH, some] = _widths(
                    meter, step, node, depth, number[some], flux[some]
                )
    starts = starts_of(pools.edges, run)
    return _without_outliers(merged(rows.T, np.searchsorted(pools.starts, starts))), starts


def _from_moments(
    meter: FrameMeter, step: int, node: float, has_peak: bool, read: Array, samples: Array,
    scale: Array, n_frames: Array, guess: Array,
) -> Array:  # fmt: skip
    """Return `FROM_MOMENTS` for pools of one kind, which have ``scale`` times the node's flux."""
    camera, used = camera_at(meter.noise, step, node), GAIN_STEP * step
    read_doubt = meter.read_variance_error / camera.sigma**2
    finder = zero_finder(camera) if has_peak else None
    estimates = gain_and_level(camera, finder, max(read_doubt, meter.read_drift))
    read[1:] -= dark_moments(camera, meter.read_variances)[:, None]
    # An error that was found under one sky and gain may not hold under others.
    unlike = abs(math.log(node / flux_node(meter.usual.flux))) + abs(used)
    errors = []
    for estimate, anchor in zip(estimates[: 2 - has_peak], meter.usual.anchors, strict=False):
        slopes, per_gain = estimate.slopes.copy(), abs(estimate.slopes[GAIN]) * camera.gain
        slopes[GAIN] *= math.exp(used)
        tied = math.sqrt(max(slopes @ meter.covariance @ slopes, 0))
        slopes[[BIAS, GAIN]] = 0
        shared = math.sqrt(max(slopes @ meter.covariance @ slopes, 0))
        shared = math.hypot(shared, per_gain * anchor.doubt)
        drift = slopes[READ_NOISE] * camera.sigma * meter.read_drift / 2
        own = math.hypot(drift, per_gain * _BETWEEN_SKIES, anchor.found * shared * unlike)
        errors.append((anchor.found * shared, own, anchor.left * shared, tied))

    found = np.zeros((columns.FROM_MOMENTS.stop, len(samples)))
    (gain, level), (of_gain, of_level) = estimates, meter.usual.anchors
    patchy = gain.patchy @ read / scale
    value = gain.weights @ read / scale - of_gain.speckle * patchy
    patchy *= of_gain.speckle_doubt
    offset, *doubts = errors[0]
    weight = samples * scale**2 / gain.variance * (np.abs(value) < _WILDEST)
    found[columns.GAIN] = Series.weighted(weight, used + value - offset, (*doubts, patchy))
    if not has_peak:
        slope, (offset, *doubts) = level.slopes[GAIN] * camera.gain * scale, errors[1]
        jitter = meter.jitter * np.minimum(meter.jitter_frames / n_frames, 1)
        weight = samples / (level.variance + jitter * samples)
        patchy = level.patchy @ read
        value = level.weights @ read + guess + slope * used - offset - of_level.speckle * patchy
        patchy *= of_level.speckle_doubt
        found[columns.LEVEL] = Series.weighted(weight, value, (*doubts, patchy))
        found[columns.LEVEL_SLOPE] = weight * slope
    return found[columns.FROM_MOMENTS]


def _widths(
    meter: FrameMeter, step: int, node: float, depth: Array, samples: Array, flux: Array
) -> list[Array]:
    """Return the share by which the read noise is higher, from the ``depth`` of lowest samples."""
    assert meter.probe is not None
    sigma, size = math.sqrt(meter.read_variances.mean()), patch_size(meter.probe.size)
    camera = replace(camera_at(meter.noise, step, node), read_noise=sigma)
    (lowest, variance), darkest = (
        lowest_of(camera, size),
        lowest_of(replace(camera, parallel=0), size)[0],
    )
    expected = -(darkest + (lowest - darkest) * flux / node)
    weight, doubt = samples / size * darkest**2 / variance, _WIDTH_DOUBT * (1 + flux / _FAINT)
    return Series.weighted(weight, (expected - depth) / darkest, (0, doubt, 0, 0))


def _without_outliers(pieces: Array) -> Array:
    """
    Lower any piece's gain that stands far above its neighbours'.

    One strongly amplified electron or a weak cosmic ray can do that, and is no change of gain.
    """
    series = Series(*pieces[:, columns.GAIN].T)
    values, noise = series.value, series.noise
    if len(pieces) > 2 and np.any(values - values.min() > _OUTLYING * noise):
        around, typical = ndimage.median_filter(
            [values, noise], (1, columns.NEIGHBOURS), mode="mirror"
        )
        limit = _OUTLYING * np.hypot(noise, typical / 2)
        series.total[:] = series.weight * np.minimum(values, around + limit)
        pieces[values > around + 2 * limit, columns.FROM_MOMENTS] = 0
    return pieces
