"""Testing a model on the first frames: their trail, their zero, and the camera on their sky."""

import math
from dataclasses import dataclass, replace

import numpy as np

from emccdproc._utils import Cube, Image, Mask
from emccdproc._utils.significance import critical_sigmas
from emccdproc.bias.baseline import Baseline
from emccdproc.bias.peak import shows_peak
from emccdproc.calibration import mismatch
from emccdproc.calibration.limits import mean_images
from emccdproc.calibration.posterior import ModelPrior, SkyCalibration, fit_with_prior, posterior
from emccdproc.calibration.sky import (
    Centred,
    SkySums,
    histogram,
    mask_cosmic_ray_rows,
    sky_bins,
    sky_pixels,
)
from emccdproc.calibration.sky_fit import HIDDEN_READ_NOISE
from emccdproc.camera.histogram_fit import BIAS, GAIN
from emccdproc.camera.model import EMCCDModel
from emccdproc.camera.noise import Noise
from emccdproc.io.parts import Part

#: With fewer samples in the sky, a likelihood ratio does not follow a chi-square.
LEAST_SAMPLES = 500
# Each round leaves about the square of a trail.
_TRAIL_ROUNDS = 4


@dataclass(frozen=True)
class Head:
    """The first frames with a baseline off."""

    baseline: Baseline
    cleaned: Cube
    #: Each pixel's mean, and a mean that one cosmic ray cannot move.
    mean: Image
    robust_mean: Image


def cleaned_head(baseline: Baseline, samples: Cube) -> Head:
    """Take the ``baseline`` off the samples."""
    cleaned = baseline.subtract(samples, baseline.frame_zeros(samples))
    return Head(baseline, cleaned, *mean_images(cleaned))


@dataclass(frozen=True)
class Survey:
    """Some frames, and the model that they are to test."""

    part: Part
    samples: Cube
    model: EMCCDModel
    #: The model's distribution in raw frames of this exposure.
    noise: Noise
    exposure: float | None
    #: The image area without its hot pixels.
    usable: Mask
    overscan: Mask
    skip: frozenset[str]

    def prior(self, baseline: Baseline) -> ModelPrior:
        """Return the model as it applies to frames that this baseline is off."""
        variance = self.noise.read_noise**2 * baseline.trail.variance_factor(self.part.shape)
        if baseline.offsets.any() and self.model.fit is not None:
            variance += self.model.fit.structure_error**2
        unchanged = variance == self.noise.read_noise**2
        noise = self.noise if unchanged else replace(self.noise, read_noise=math.sqrt(variance))
        return ModelPrior.of(self.model, noise, self.exposure)

    def run(self, baseline: Baseline, expected: float, raw: bool) -> tuple[Head, SkyCalibration]:
        """
        Return the frames as they will be counted, and the camera.

        ``baseline`` has a rough zero, and ``expected`` is the one from the model or the header.
        """
        head = cleaned_head(baseline, self.samples)
        sky, light = self._sky(head)
        head, trail_error = self._with_trail(head, sky, light)
        prior, baseline = self.prior(head.baseline), head.baseline
        light = replace(prior.noise, parallel=light.parallel)
        in_overscan = not shows_peak(light.parallel) and bool(self.overscan.any())
        if "level" not in self.skip and (in_overscan or shows_peak(light.parallel)):
            where = (prior.noise, self.overscan) if in_overscan else (light, sky)
            baseline = baseline.following(self.samples, *where)
        # From here on, signals count from the expected zero.
        found = (baseline.zero - expected) * baseline.offset_factor
        head = cleaned_head(baseline.at(expected), self.samples)
        cleaned, bins = head.cleaned, sky_bins(light, found)
        self._mask_cosmic_rays(head, sky, light, found)
        sums = SkySums.of(cleaned, sky, bins)
        wander = math.hypot(baseline.scatter, self.model.fit.level_scatter if self.model.fit else 0)
        if sums.counts.sum() < LEAST_SAMPLES:
            return head, prior.unchecked("too few samples", wander)
        mismatch.check_tail(self.part, sums, prior.noise)

        overscan = histogram(cleaned, self.overscan, bins) if in_overscan else None
        rate = max(sums.cumulants.mean - found - light.serial_mean, 0) / light.gain
        starts = [(found, replace(light, parallel=rate))]
        starts += sums.cumulants.cameras(light, HIDDEN_READ_NOISE[0])
        fit = fit_with_prior(prior, sums, overscan, bins, starts)
        # A trail that is a little off moves the sky as a zero does.
        wander = math.hypot(wander, trail_error * light.parallel * light.gain)
        wander = math.hypot(wander, math.sqrt(fit.unevenness[0].offsets))
        # A header tells only roughly what has come off, so a peak knows better.
        camera = posterior(prior, fit, wander if raw or baseline.probe is None else math.inf)
        if "gain_drift" in self.skip:
            camera = _with_the_models_gain(camera, prior)
        mismatch.report_differences(self.part, fit, camera, prior.noise)
        if "level" in self.skip or not camera.zero:
            return cleaned_head(head.baseline, self.samples), camera
        zero = expected + camera.zero / baseline.offset_factor
        return cleaned_head(baseline.at(zero), self.samples), camera

    def _sky(self, head: Head) -> tuple[Mask, Noise]:
        """Return the sky's pixels, and the model's distribution under its light."""
        usable, gain = self.usable & np.isfinite(head.mean), self.noise.gain
        if not usable.any():
            raise ValueError(
                f"Every pixel of {self.part.name} is masked, hot or overscan. Check the masks."
            )
        sky = sky_pixels(head.mean / gain, len(head.cleaned), self.noise, usable)
        rate = max(float(head.mean[sky].mean()) / gain, self.noise.parallel)
        return sky, replace(self.noise, parallel=rate)

    def _mask_cosmic_rays(self, head: Head, sky: Mask, light: Noise, zero: float = 0.0) -> Mask:
        """Mask them in the sky and wherever else light is under a photon, and return where."""
        quiet = sky | (self.usable & (head.robust_mean < zero + light.gain))
        mask_cosmic_ray_rows(head.cleaned, quiet, zero + light.reach(0))
        return quiet

    def _with_trail(self, head: Head, sky: Mask, light: Noise) -> tuple[Head, float]:
        """Return the frames without any trail that the darks have missed, and a trail's error."""
        error = 0.0
        for done in range(0 if "trail" in self.skip else _TRAIL_ROUNDS):
            quiet = self._mask_cosmic_rays(head, sky, light)
            residuals = Centred.of(head.cleaned, quiet).residuals
            trail, error = head.baseline.trail.refined(residuals, settled=not done)
            if trail == head.baseline.trail:
                break
            head = cleaned_head(replace(head.baseline, trail=trail), self.samples)
        if (outside := head.baseline.trail.from_outside(head.robust_mean)).any():
            baseline = replace(head.baseline, offsets=head.baseline.offsets + outside)
            head = cleaned_head(baseline, self.samples)
        return head, error * bool(head.baseline.trail.shares)


def _with_the_models_gain(camera: SkyCalibration, prior: ModelPrior) -> SkyCalibration:
    """Keep only the zero and the read noise of what the frames show."""
    kept = prior.unchecked("switched off")
    covariance = kept.covariance.copy()
    covariance[:GAIN], covariance[:, :GAIN] = 0, 0
    covariance[:GAIN, :GAIN] = camera.covariance[:GAIN, :GAIN]
    noise = replace(prior.noise, read_noise=camera.noise.read_noise)
    rejected = camera.rejected - {GAIN}
    return replace(camera, noise=noise, covariance=covariance, check=kept.check, rejected=rejected)


def zero_margin(camera: SkyCalibration) -> float:
    """Return how far chance may have moved the zero."""
    return critical_sigmas() * math.sqrt(camera.covariance[BIAS, BIAS])
