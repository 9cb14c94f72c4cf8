"""
Saying how frames differ from their model.

Each finding must be significant. It must also pass a tolerance, since enough samples show that no
real camera is exactly like its darks.
"""

import math

import numpy as np

from emccdproc._utils import Cube, warn
from emccdproc._utils.significance import critical_sigmas
from emccdproc.calibration.posterior import SkyCalibration
from emccdproc.calibration.rough import rough_camera
from emccdproc.calibration.sky import SkySums
from emccdproc.calibration.sky_fit import SkyFit
from emccdproc.camera.histogram_fit import GAIN, READ_NOISE
from emccdproc.camera.noise import Noise
from emccdproc.io.checks import RAW_FRAMES
from emccdproc.io.parts import Part

_OTHER_CAMERA = "fit a model to darks taken with the same camera and settings"
# Ratios to the model within which a gain has only drifted, and the drift that is worth a warning.
_SAME_GAIN, _NOTABLE_DRIFT = (0.6, 1.6), 0.05
# Ratios to the model within which a read noise is the same camera's. Averaging two frames gives
# 0.71, and subtracting one raw frame as a bias gives 1.41.
_SAME_READ_NOISE, _WITH_A_MASTER = (0.87, 1.25), 1.6
# Beyond the square of those limits, or at this share of the tail, frames are refused.
_LEAST_TAIL = 0.1
# Deviance per sample at which a sky has another shape. Interpolated frames have several times
# this, and the real frames in the tests less. A master bias's own charge adds to it.
POOR_FIT, _POOR_FIT_WITH_A_MASTER = 0.01, 0.05


def _mismatch(part: Part, finding: str, fatal: bool) -> None:
    message = (
        f"{part.name} does not match the model: {finding}. If the frames were averaged, "
        f"interpolated, flat-fielded or gain-corrected: {RAW_FRAMES} Otherwise "
        f"{_OTHER_CAMERA}."
    )
    if fatal:
        raise ValueError(message)
    warn(message)


def check_noise_floor(part: Part, samples: Cube, noise: Noise, error: float) -> None:
    """Raise if the frames are quieter than a read noise of this ``error``. No light does that."""
    some = samples[:4] if samples[:4].size > 2**16 else samples
    sigma = rough_camera(some, noise, 2**16)[1].sigma
    # The rough value comes from a quartile of half the samples, and few samples shrink it.
    chance = critical_sigmas() * math.hypot(4 / math.sqrt(some.size), error / noise.sigma)
    if sigma < (_SAME_READ_NOISE[0] ** 4 - chance) * noise.read_noise:
        finding = f"its noise is {sigma:.2f} ADU, and the model's is {noise.read_noise:.2f}"
        _mismatch(part, finding, fatal=True)


def check_tail(part: Part, sums: SkySums, noise: Noise) -> None:
    """Raise if the sky lacks the skewness that amplified electrons give."""
    measured, gain = sums.cumulants, noise.gain
    # The darks alone give so much, and so does whatever variance the read noise cannot explain.
    of_darks = 2 * gain**3 * (3 * noise.parallel + noise.serial)
    of_light = 3 * gain * (measured.second - (_WITH_A_MASTER * noise.sigma) ** 2)
    expected = max(of_darks, of_light)
    # The third cumulant of n electrons has an error of sqrt(20 / n).
    chance = measured.third_error**2 + 120 * gain**3 * expected / measured.samples[2]
    if measured.third < _LEAST_TAIL * expected < expected - critical_sigmas() * math.sqrt(chance):
        cause = "EM gain seems to be off" if of_darks > of_light else "EM gain may be off"
        raise ValueError(
            f"{cause} in {part.name}: its histogram has {max(measured.third / expected, 0):.0%} of "
            "the tail that the model's camera would give. Such frames cannot be counted. If they "
            f"were averaged or scaled: {RAW_FRAMES} If the gain was on, {_OTHER_CAMERA}."
        )


def report_differences(part: Part, fit: SkyFit, found: SkyCalibration, known: Noise) -> None:
    """Warn or raise if the camera that was ``found`` is not the ``known`` one."""
    subtracted, histogram = part.info.subtracted, fit.histogram
    if READ_NOISE in found.rejected:
        sigma, least = found.noise.sigma, _SAME_READ_NOISE[0]
        if sigma > known.sigma:
            # A zero that jitters is no other camera.
            sigma = math.sqrt(max(sigma**2 - found.jitter, known.sigma**2))
        most = _WITH_A_MASTER if subtracted else _SAME_READ_NOISE[1]
        margin = critical_sigmas() * math.sqrt(found.covariance[READ_NOISE, READ_NOISE])
        if not least * known.sigma - margin < sigma < most * known.sigma + margin:
            finding = f"its read noise is {sigma:.2f} ADU, and the model's is {known.sigma:.2f}"
            _mismatch(part, finding, not least**2 < sigma / known.sigma < most**2)
    tolerance = _POOR_FIT_WITH_A_MASTER if "master" in subtracted else POOR_FIT
    if not fit.by_cumulants and histogram.excess > tolerance * np.sum(histogram.observed):
        _mismatch(part, "the histogram of its sky has another shape", fatal=False)
    gain, change = found.noise.gain, found.noise.gain / known.gain - 1
    if GAIN not in found.rejected:
        return
    if not _SAME_GAIN[0] < gain / known.gain < _SAME_GAIN[1]:
        finding = f"its sky gives {gain:.1f} ADU per photon, not {known.gain:.1f}"
        _mismatch(part, finding, fatal=False)
    elif abs(change) > _NOTABLE_DRIFT:
        warn(
            f"The gain has drifted: the sky of {part.name} gives {gain:.1f} ADU per photon, "
            f"{change:+.0%} from the model's {known.gain:.1f}, and that is used. Pass "
            "skip='gain_drift' to keep the model's."
        )
