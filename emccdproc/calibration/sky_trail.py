"""Measuring the trail on a sky, in whichever way shows it best."""

import numpy as np

from emccdproc._utils import Cube, Mask
from emccdproc._utils.arrays import subsample
from emccdproc.bias.trail import Trail
from emccdproc.calibration.sky import Centred
from emccdproc.camera.noise import Noise

# Huber's limit, in read noises: clipping a normal sample there loses 4% of its information.
_PEAK_REACH = 1.5
# The peak responds evenly to a mean trail of up to so many read noises.
_INSIDE_PEAK = 0.1


def refined_trail(
    trail: Trail, cleaned: Cube, sky: Mask, zero: float, noise: Noise, *, settled: bool
) -> tuple[Trail, float]:
    """Return the trail that the ``sky`` shows after ``trail`` was undone, and its error."""
    residuals = Centred.of(cleaned, sky).residuals
    # A small charge shows best in samples that hold no electron, if they stand out as a peak.
    reach, some = _PEAK_REACH * noise.sigma, cleaned[: 2**18 // sky.size + 1]
    values = subsample(some[np.broadcast_to(sky, some.shape)])
    in_peak = np.mean(np.abs(values - zero) < reach) if values.size else 0.0
    if in_peak and np.clip(values - zero, -reach, reach).std() < in_peak * values.std():
        responses = Centred.of(cleaned, sky, zero - reach, zero + reach).residuals
        responses /= in_peak
        found, error = trail.refined(residuals, responses, settled=settled)
        if found == trail:
            return found, error
        # A large one pushes them out of the peak, and only the samples themselves show its size.
        linear = trail.refined(residuals, residuals, settled=False)
        change = abs(linear[0].taps[0] - trail.taps[0])
        is_large = change > max(_INSIDE_PEAK * noise.sigma / noise.gain, 3 * linear[1])
        return linear if is_large else (found, error)
    return trail.refined(residuals, residuals, settled=settled)
