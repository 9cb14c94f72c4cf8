"""Measuring the trail on a sky, in whichever way shows it best."""

import numpy as np

from emccdproc._utils import Cube, Mask
from emccdproc._utils.arrays import subsample
from emccdproc.bias.trail import Trail
from emccdproc.calibration.sky import Centred
from emccdproc.camera.model import LARGEST_TRAIL
from emccdproc.camera.noise import Noise

# Huber's limit, in read noises: clipping a normal sample there loses 4% of its information.
_PEAK_REACH = 1.5
# The peak responds evenly to a mean trail of up to so many read noises.
_INSIDE_PEAK = 0.1
# So many samples give the share that lies in the peak.
_GLANCE = 2**18


def refined_trail(
    trail: Trail, cleaned: Cube, sky: Mask, zero: float, noise: Noise, *, settled: bool,
    centred: Centred | None = None,
) -> tuple[Trail, float]:  # fmt: skip
    """
    Return the trail that the ``sky`` shows after ``trail`` was undone, and its error.

    ``centred`` is that sky, if the caller has it already.
    """
    centred = centred or Centred.of(cleaned, sky)
    found, error = _measured(trail, cleaned, centred, zero, noise, settled)
    if np.abs(found.shares).sum() >= LARGEST_TRAIL:
        raise ValueError(
            f"Each event leaves {sum(found.shares):.0%} of itself in the next pixels, too much to "
            "undo. If the frames were interpolated, pass the raw frames; otherwise read the "
            "camera more slowly."
        )
    return found, error


def _measured(
    trail: Trail, cleaned: Cube, centred: Centred, zero: float, noise: Noise, settled: bool
) -> tuple[Trail, float]:
    residuals, sky = centred.residuals, centred.pixels
    # A small charge shows best in samples that hold no electron, if they stand out as a peak.
    # The share of those changes with the sky, so it is taken from frames all through.
    reach, some = _PEAK_REACH * noise.sigma, cleaned[:: cleaned.size // _GLANCE + 1]
    values = subsample(some[np.broadcast_to(sky, some.shape)])
    in_peak = np.mean(np.abs(values - zero) < reach) if values.size else 0.0
    if in_peak and np.clip(values - zero, -reach, reach).std() < in_peak * values.std():
        responses = Centred.of(cleaned, sky, zero - reach, zero + reach).residuals
        found, error = trail.refined(residuals, responses, settled=settled, response=float(in_peak))
        if found == trail:
            return found, error
        # A large one pushes them out of the peak, and only the samples themselves show its size.
        linear = trail.refined(residuals, residuals, settled=False)
        change = abs(linear[0].taps[0] - trail.taps[0])
        is_large = change > max(_INSIDE_PEAK * noise.sigma / noise.gain, 3 * linear[1])
        # A peak that was fitted where light has buried it gives any answer at all.
        is_wild = np.abs(found.shares).sum() >= LARGEST_TRAIL
        return linear if is_large or is_wild else (found, error)
    return trail.refined(residuals, residuals, settled=settled)
