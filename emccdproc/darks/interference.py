"""Faults that are reported and not undone: noise that pixels share, and two amplifiers."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import fft, ndimage

from emccdproc._utils import Cube, Mask
from emccdproc._utils.significance import is_rare
from emccdproc.calibration.sky import Centred, SkySums
from emccdproc.calibration.sky_fit import SkyFit
from emccdproc.camera.histogram_fit import BIAS, GAIN, Bins
from emccdproc.darks.rounds import fit_skies

# A gain that is off by less than this share is not worth a warning.
_NOTABLE_GAIN_ERROR = 0.01
# Nor is shared noise that holds less than this share of the read noise's variance. The real
# cameras in the tests have up to half of it.
_NOTABLE_SHARED_NOISE = 0.02
# A spectrum's smooth level is its median over so many frequencies. Pick-up fills only one or two.
_SMOOTH_OVER = 9
# A line stands so many times above that level. A trail bends a short spectrum by less.
_LINE = 2


@dataclass
class Interference:
    """What was found, and the variances that it adds to those of the bias and the gain."""

    shared_noise: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    bias_variance: float = 0.0
    gain_variance: float = 0.0


def find_shared_noise(cleaned: Cube, pixels: Mask, read_noise: float, found: Interference) -> None:
    """Look for lines in the noise's spectrum: at zero for whole rows, elsewhere for pick-up."""
    residuals = Centred.of(cleaned, pixels).residuals
    for axis, line in ((2, "row"), (1, "column")):
        length, n_samples = residuals.shape[axis], max(np.count_nonzero(residuals), 1)
        if len(residuals) < 2 or length < _SMOOTH_OVER:
            continue
        spectra = fft.rfft(residuals, axis=axis)
        power = (spectra.real**2 + spectra.imag**2).sum(axis=(0, 3 - axis), dtype=float)
        power /= n_samples
        smooth = ndimage.median_filter(power, _SMOOTH_OVER, mode="mirror")
        # Each line of each frame gives at least one degree of freedom, less the pixels' means.
        freedom = n_samples / length * (1 - 1 / len(residuals))
        lines = is_rare(freedom * power / np.maximum(_LINE * smooth, 1e-30), freedom, len(power))
        excess = np.where(lines, power - smooth, 0) / length
        # Every frequency but zero stands for its negative too.
        shared, pick_up = float(excess[0]), 2 * float(excess[1:].sum())
        found.bias_variance += shared * length / n_samples
        if shared > _NOTABLE_SHARED_NOISE * read_noise**2:
            found.shared_noise.append(
                f"each {line} shares a noise of {math.sqrt(shared):.2g} ADU, so a sum along a "
                f"{line} has {math.sqrt(power[0] / power.mean()):.1f} times its stated error"
            )
        if pick_up > _NOTABLE_SHARED_NOISE * read_noise**2:
            period = length / (1 + np.argmax(excess[1:]))
            found.findings.append(
                f"there is pick-up of {math.sqrt(pick_up):.2g} ADU, with a period of "
                f"{period:.1f} pixels along a {line}"
            )


def find_two_gains(
    cleaned: Cube, sky: Mask, bins: Bins, fit: SkyFit, least_samples: int, found: Interference
) -> None:
    """Fit the halves of the frames apart, as two amplifiers would split them."""
    if fit.contrast_noise > 2 * _NOTABLE_GAIN_ERROR:
        # Light that varies so much could differ between the halves as two gains would.
        return
    start = [(float(fit.solution.values[BIAS]), fit.noise)]
    for axis, names in ((1, "left and right"), (0, "lower and upper")):
        first = np.indices(sky.shape)[axis] < sky.shape[axis] // 2
        halves = [SkySums.of(cleaned, sky & half, bins) for half in (first, ~first)]
        if min(sums.counts.sum() for sums in halves) < least_samples:
            continue
        fits = [fit_skies(bins, [(0, sums)], start).solution for sums in halves]
        one, other = (float(each.values[GAIN]) for each in fits)
        variance = sum(each.covariance[GAIN, GAIN] for each in fits)
        # Compared as a ratio, since the error of a gain grows with it.
        if not is_rare(math.log(one / other) ** 2 * one * other / variance, trials=2):
            continue
        found.gain_variance += (one - other) ** 2 / 4
        if abs(one - other) / 2 > _NOTABLE_GAIN_ERROR * fit.noise.gain:
            found.findings.append(
                f"the {names} halves have gains of {one:.1f} and {other:.1f} ADU per photon, as "
                "two amplifiers would; fit and count each half by itself"
            )
