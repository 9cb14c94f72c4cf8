"""Comparing the first frames with the model, and measuring their own gain."""

import math
from dataclasses import dataclass, replace

import numpy as np

from emccdproc._utils import Array, Cube, Mask, warn
from emccdproc.calibration.sky import SkySums, mask_cosmic_ray_rows, rough_noise, sky_bins
from emccdproc.camera.histogram_fit import GAIN, READ_NOISE, SERIAL, HistogramFit, fit_histograms
from emccdproc.camera.model import EMCCDModel
from emccdproc.camera.noise import Noise, given_light
from emccdproc.io.checks import RAW_FRAMES
from emccdproc.io.parts import Part

_OTHER_CAMERA = "fit a model to darks taken with the same camera and settings"
_LEAST_EVENTS = 300
# A camera is never known better than this, whatever the statistics say.
_SYSTEMATIC = 0.003
_POOR_FIT = 0.01
_CLEARLY_BETTER = 30


@dataclass(frozen=True)
class SkyCalibration:
    """The camera as these frames show it."""

    noise: Noise
    gain_error: float
    gain_from_sky: bool = False
    sky_fit: HistogramFit | None = None

    @property
    def covariance(self) -> Array:
        """Of the zero, read noise, gain, serial and parallel charge, from `BIAS` to `RATE`."""
        return np.diag([0, 0, self.gain_error**2, 0, 0])


def _mismatch(part: Part, finding: str, fatal: bool) -> None:
    message = (
        f"{part.name} does not match the model: {finding}. If the frames were averaged, "
        f"interpolated, flat-fielded or gain-corrected: {RAW_FRAMES} Otherwise "
        f"{_OTHER_CAMERA}."
    )
    if fatal:
        raise ValueError(message)
    warn(message)


def check_noise_floor(part: Part, samples: Cube, noise: Noise) -> None:
    """Raise if the frames are quieter than the read noise, which no light can cause."""
    sigma = rough_noise(samples[:4] if samples[:4].size > 2**16 else samples, 2**16).sigma
    if samples.size > 1000 and sigma < 0.55 * noise.read_noise:
        finding = f"its noise is {sigma:.2f} ADU, and the model's is {noise.read_noise:.2f}"
        _mismatch(part, finding, fatal=True)


def check_bright(part: Part, cleaned: Cube, sky: Mask, noise: Noise) -> None:
    """Check frames that show no read-noise peak: they must be bright, and noisy to match."""
    values = cleaned[:64, sky][:, : 2**14] / noise.gain
    if len(values) == 1:
        values = values.T
    steps = np.diff(values, axis=0)
    steps = steps[np.isfinite(steps)]
    if steps.size < 400:
        return
    flux = max(float(np.nanmedian(values)), 0.0)
    # The mean deviation, of which a cosmic ray moves little.
    variance = float(np.mean(np.minimum(np.abs(steps), np.quantile(np.abs(steps), 0.99)))) ** 2
    ratio = variance * math.pi / 4 / (2 * flux + noise.dark_variance / noise.gain**2)
    if flux < 0.7:
        _mismatch(part, "it is faint, yet shows no peak of the model's read noise", fatal=True)
    if ratio < 0.6:
        finding = (
            f"its variance is {ratio:.2f} of what {flux:.1f} photons per pixel give, so "
            "EM gain may be off, or the bias wrong"
        )
        _mismatch(part, finding, fatal=ratio < 0.4)


def calibrate_on_sky(
    part: Part, cleaned: Cube, sky: Mask, quiet: Mask, model: EMCCDModel, noise: Noise,
    use_sky_gain: bool,
) -> SkyCalibration:  # fmt: skip
    """Fit the sky. Rows where it or a ``quiet`` pixel is hit are set to NaN in ``cleaned``."""
    unchanged = SkyCalibration(noise, model.errors.get("adu_per_photon", 0.0))
    rate = max(float(np.nanmean(cleaned[:8, sky][:, :: 1 + sky.sum() // 2**14])) / noise.gain, 0)
    start = replace(noise, parallel=min(max(rate, noise.parallel, 1e-3), 4.0))
    mask_cosmic_ray_rows(cleaned, sky | quiet, start.reach(0))
    bins = sky_bins(start)
    sums = SkySums.of(cleaned, sky, bins)
    total = int(sums.counts.sum())
    if total < 500:
        return unchanged
    events = int(sums.counts[bins.centres > 5 * noise.sigma].sum())
    _check_tail(part, noise, events, total)

    contrast2 = sums.contrast2(noise)
    fixed = (SERIAL,) if events >= _LEAST_EVENTS else (SERIAL, GAIN)
    fit = fit_histograms(bins, sums.counts[None], start, fixed=fixed, contrast2=contrast2)
    if GAIN not in fixed and fit.deviance > fit.degrees_of_freedom + _CLEARLY_BETTER:
        # Under light, real registers make more small events than in the dark.
        freer = fit_histograms(bins, sums.counts[None], fit.noise, contrast2=contrast2)
        if freer.deviance < fit.deviance - _CLEARLY_BETTER and freer.noise.serial > noise.serial:
            fit = freer
    noise = replace(noise, read_noise=_read_noise(part, fit, noise))
    rate = fit.noise.parallel
    if contrast2 * start.parallel > (0.03 if contrast2 > 0.5 else 0.25):
        # Light so uneven has a histogram of its own.
        return replace(unchanged, noise=noise)
    if fit.misfit > _POOR_FIT * (5 if "master" in part.info.subtracted else 1):
        _mismatch(part, "the histogram of its sky has another shape", fatal=False)
    unchanged = replace(unchanged, noise=noise, sky_fit=fit)
    if GAIN in fixed or not use_sky_gain:
        return unchanged

    gain = fit.noise.gain
    serial_error = model.errors.get("p_serial", 0.0) * model.n_stages / math.log(model.em_gain)
    relative_errors = (_SYSTEMATIC, 0.2 * contrast2 * rate, 0.5 * serial_error / (rate + 1e-3))
    error = math.hypot(fit.errors[GAIN], *(gain * tolerance for tolerance in relative_errors))
    # Light that varies in each pixel on its own would look exactly like a higher gain.
    # That is no reason to keep a gain from old darks, but it is to keep a stated one.
    # In a single frame, so would light that changes from pixel to pixel.
    unseen = 4.0 if len(cleaned) == 1 else 1.0 if model.fit is None else 0.0
    ambiguous = 0.55 * unseen * start.parallel * noise.gain * (gain > noise.gain)
    if abs(gain - noise.gain) < 3.5 * error + ambiguous:
        return unchanged
    _report_drift(part, gain, noise.gain, math.hypot(error, unchanged.gain_error))
    return SkyCalibration(replace(noise, gain=gain), error, True, fit)


def _check_tail(part: Part, noise: Noise, events: int, total: int) -> None:
    x, chance = given_light(noise)
    expected = total * chance[x > 5 * noise.sigma].sum()
    if expected > 25 and events < 0.15 * expected:
        raise ValueError(
            f"EM gain seems to be off in {part.name}: {events} samples stand above the read "
            f"noise where the model's darks alone would give {expected:.0f}. Such frames "
            f"cannot be counted. If it was on, {_OTHER_CAMERA}."
        )


def _read_noise(part: Part, fit: HistogramFit, noise: Noise) -> float:
    """Return the frames' own read noise if it differs: a master bias adds to it."""
    found, error = fit.noise.read_noise, fit.errors[READ_NOISE]
    tolerance = 4 * error + 0.005 * noise.sigma + 0.15 / max(noise.sigma, 0.3) ** 2
    if abs(found - noise.sigma) < tolerance:
        return noise.read_noise
    least, most = (found + way * 3 * error for way in (-1, 1))
    allowed = 1.6 if part.info.subtracted else 1.25
    if most < 0.87 * noise.sigma or least > allowed * noise.sigma:
        finding = f"its read noise is {found:.2f} ADU, and the model's is {noise.sigma:.2f}"
        _mismatch(part, finding, not 0.7 < found / noise.sigma < 1.4 * allowed)
    return found


def _report_drift(part: Part, gain: float, before: float, error: float) -> None:
    change = gain / before - 1
    if not 0.6 < gain / before < 1.6:
        _mismatch(part, f"its sky gives {gain:.1f} ADU per photon, not {before:.1f}", fatal=False)
    elif abs(change) > 0.05 and abs(gain - before) > 3.5 * error:
        warn(
            f"The gain has drifted: the sky of {part.name} gives {gain:.1f} ADU per photon, "
            f"{change:+.0%} from the model's {before:.1f}, and that is used. Pass "
            "skip='gain_drift' to keep the model's."
        )
