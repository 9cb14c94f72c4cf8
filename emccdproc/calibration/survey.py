"""Testing a model on the first frames: their trail, their zero, and the camera on their sky."""

import math
from dataclasses import dataclass, replace

import numpy as np

from emccdproc._utils import Cube, Image, Mask, PerFrame
from emccdproc._utils.significance import critical_sigmas
from emccdproc.bias.baseline import Baseline
from emccdproc.bias.peak import can_locate
from emccdproc.calibration import mismatch
from emccdproc.calibration.limits import mean_images
from emccdproc.calibration.posterior import ModelPrior, SkyCalibration, fit_with_prior, posterior
from emccdproc.calibration.sky import (
    Centred,
    SkySums,
    histogram,
    luck_of_sky,
    mask_cosmic_ray_rows,
    sky_bins,
    sky_pixels,
)
from emccdproc.calibration.sky_fit import HIDDEN_READ_NOISE, SkyFit
from emccdproc.calibration.sky_trail import refined_trail
from emccdproc.calibration.speckled import passing_light
from emccdproc.camera.histogram_fit import BIAS, GAIN
from emccdproc.camera.model import EMCCDModel
from emccdproc.camera.noise import Noise
from emccdproc.io.parts import Part

#: With fewer samples in the sky, a likelihood ratio does not follow a chi-square.
LEAST_SAMPLES = 100
# Each round leaves about the square of a trail.
_TRAIL_ROUNDS = 4
# The fewest runs of frames whose scatter is known to a factor of two.
_RUNS = 5


@dataclass(frozen=True)
class Head:
    """The first frames with a baseline off."""

    baseline: Baseline
    frame_zeros: PerFrame
    cleaned: Cube
    #: Each pixel's mean, and a mean that one cosmic ray cannot move.
    mean: Image
    robust_mean: Image

    def lifted(self, pedestal: float) -> "Head":
        """Put the frames on a ``pedestal``, in place."""
        for values in (self.cleaned, self.mean, self.robust_mean) if pedestal else ():
            values += np.float32(pedestal)
        return self


def cleaned_head(baseline: Baseline, samples: Cube) -> Head:
    """Take the ``baseline`` off the samples."""
    cleaned = baseline.subtract(samples, zeros := baseline.frame_zeros(samples))
    return Head(baseline, zeros, cleaned, *mean_images(cleaned))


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
        if baseline.offsets.any() and (fit := self.model.fit) is not None and fit.sky is None:
            # The noise of the darks is in their bias structure.
            variance += fit.structure_error**2
        unchanged = variance == self.noise.read_noise**2
        noise = self.noise if unchanged else replace(self.noise, read_noise=math.sqrt(variance))
        return ModelPrior.of(self.model, noise, self.exposure)

    def run(
        self, baseline: Baseline, sky: Mask, light: Noise, expected: float, raw: bool
    ) -> tuple[Head, SkyCalibration]:
        """
        Return the frames as they will be counted, and the camera.

        ``baseline`` has a rough zero, and ``expected`` is the one from the model or the header.
        """
        head, centred, trail_error = self._without_trail(baseline, sky, light)
        baseline = head.baseline
        prior = self.prior(baseline)
        light = replace(prior.noise, parallel=light.parallel)
        # From here on, signals count from the expected zero. Its distance is added after the trail
        # is undone, which would leave more of it in the first pixels of a line than in the others.
        found = (baseline.zero - expected) * baseline.offset_factor
        head = head.lifted(found)
        centred = centred._replace(
            frame_means=centred.frame_means + found * (centred.frame_counts > 0)
        )
        sums = SkySums.of(head.cleaned, sky, sky_bins(light, found), centred=centred)
        wander = math.hypot(baseline.scatter, self.model.fit.level_scatter if self.model.fit else 0)
        if sums.counts.sum() < LEAST_SAMPLES:
            baseline = replace(baseline, probe=None, finder=None).at(expected)
            return cleaned_head(baseline, self.samples), prior.unchecked("too few samples", wander)
        mismatch.check_tail(self.part, sums, prior.noise)

        rate = max(sums.cumulants.mean - found - light.serial_mean, 0) / light.gain
        fit = self._fit(prior, head, centred, sums, light, (found, replace(light, parallel=rate)))
        # A trail that is a little off moves the sky as a zero does.
        trail_offset = math.hypot(trail_error, baseline.trail.remainder) * rate * light.gain
        wander = math.hypot(wander, trail_offset, math.sqrt(fit.unevenness[0].offsets))
        # A header tells only roughly what has come off, so a peak knows better.
        camera = posterior(prior, fit, wander if raw or baseline.probe is None else math.inf)
        # Light that varies gives a histogram another shape too.
        described = not fit.histogram.excess or any(each.light for each in fit.unevenness)
        camera = replace(
            camera, trail_offset=trail_offset, trail_error=trail_error, described=described
        )
        if camera.jitter:
            camera = replace(camera, jitter_frames=_memory(centred.frame_means, camera.jitter))
        if self.model.fit is not None and prior.sky_samples:
            structure_variance = self.model.fit.structure_error**2
            camera.covariance[BIAS, BIAS] += _lopsided_share(sky) * structure_variance
        if "gain_drift" in self.skip:
            camera = _with_the_models_gain(camera, prior)
        if not fit.speckled:
            camera = replace(camera, gain_offset=fit.noise.gain / camera.noise.gain - 1)
        mismatch.report_differences(self.part, fit, camera, prior.noise)
        if "level" in self.skip or not camera.zero:
            return cleaned_head(baseline.at(expected), self.samples), camera
        zero = expected + camera.zero / baseline.offset_factor
        return cleaned_head(baseline.at(zero), self.samples), camera

    def _needs_overscan(self, light: Noise) -> bool:
        return not can_locate(light) and bool(self.overscan.any())

    def _following(self, baseline: Baseline, sky: Mask, light: Noise) -> Baseline:
        """Return the baseline that follows each frame's zero, wherever a peak shows it."""
        if "level" in self.skip:
            return baseline
        if self._needs_overscan(light):
            return baseline.following(self.samples, self.noise, self.overscan)
        return baseline.following(self.samples, light, sky) if can_locate(light) else baseline

    def _without_trail(
        self, baseline: Baseline, sky: Mask, light: Noise
    ) -> tuple[Head, Centred, float]:
        """Return the frames without trail, zeros and rays, their sky, and that trail's error."""
        baseline, error = self._following(baseline, sky, light), 0.0
        for done in range(0 if "trail" in self.skip else _TRAIL_ROUNDS):
            head = self._without_rays(baseline, sky, light)
            before, pixels = baseline.trail, sky
            if 4 * sky.sum() < self.usable.sum():
                # So small a sky has too few neighbours, so the sources' faint wings must help.
                pixels = self.usable & (head.mean < (2 * light.parallel + 1) * light.gain) | sky
            centred = Centred.of(head.cleaned, pixels)
            trail, error = refined_trail(
                before, head.cleaned, pixels, 0.0, light, settled=not done, centred=centred
            )
            if trail == before:
                if not (outside := trail.from_outside(head.robust_mean)).any():
                    return head, centred if pixels is sky else Centred.of(head.cleaned, sky), error
                baseline = replace(baseline, offsets=baseline.offsets + outside)
                break
            baseline = self._following(replace(baseline, trail=trail), sky, light)
        head = self._without_rays(baseline, sky, light)
        return head, Centred.of(head.cleaned, sky), error

    def _fit(
        self, prior: ModelPrior, head: Head, centred: Centred, sums: SkySums, light: Noise,
        start: tuple[float, Noise],
    ) -> SkyFit:  # fmt: skip
        """Fit the sky beside the darks, and the overscan too if light hides the sky's peak."""
        zero, n_frames, sky = start[0], len(head.cleaned), centred.pixels
        bins, overscan = sky_bins(light, zero), None
        if self._needs_overscan(light):
            overscan = histogram(head.cleaned, self.overscan, bins)
        luck = luck_of_sky((head.mean - zero) / light.gain, n_frames, light, sky)
        if n_frames == 1:
            # In one frame, light that changes from pixel to pixel by its mean adds half of it.
            luck = math.hypot(luck, start[1].parallel / 2)
        starts = [start, *sums.cumulants.cameras(light, HIDDEN_READ_NOISE[0])]
        passing = passing_light(centred, head.baseline.trail, sums, light)
        return fit_with_prior(prior, sums, overscan, bins, starts, luck, passing)

    def sky(self, baseline: Baseline) -> tuple[Mask, Noise]:
        """Return the sky's pixels, and the model's distribution under its light."""
        head = cleaned_head(baseline, self.samples)
        usable, gain = self.usable & np.isfinite(head.mean), self.noise.gain
        if not usable.any():
            raise ValueError(
                f"Every pixel of {self.part.name} is masked, hot or overscan. Check the masks."
            )
        sky = sky_pixels(head.mean / gain, len(head.cleaned), self.noise, usable)
        rate = max(float(head.mean[sky].mean()) / gain, self.noise.parallel)
        return sky, replace(self.noise, parallel=rate)

    def is_speckled(self, baseline: Baseline, sky: Mask, light: Noise) -> bool:
        """Tell whether speckles fill the sky, whatever each frame's zero is."""
        head = self._without_rays(baseline, sky, light)
        centred = Centred.of(head.cleaned, sky)
        sums = SkySums.of(head.cleaned, sky, sky_bins(light), centred=centred)
        return passing_light(centred, baseline.trail, sums, light).is_speckle

    def _without_rays(self, baseline: Baseline, sky: Mask, light: Noise) -> Head:
        """Mask cosmic rays in the sky, and wherever else light is under a photon."""
        head = cleaned_head(baseline, self.samples)
        quiet = sky | (self.usable & (head.robust_mean < light.gain))
        mask_cosmic_ray_rows(head.cleaned, quiet, light.reach(0))
        return head


def _memory(means: PerFrame, jitter: float) -> float:
    """Return the frames over which a ``jitter`` of the zero keeps its value, from means of runs."""
    runs = [run.mean() for run in np.array_split(means, min(_RUNS, len(means)))]
    # Light that drifts adds to their scatter, so no more than the jitter's own is taken.
    share = min(float(np.var(runs, ddof=1)) / jitter, 1)
    return max(share * len(means) / len(runs), 1)


def _lopsided_share(sky: Mask) -> float:
    """Return the share of the variance of the lines' bias that is in its mean over the ``sky``."""
    shares = (sky.sum(axis=axis) / sky.sum() for axis in (0, 1))
    return sum(float(share.var()) * len(share) for share in shares) / 2


def _with_the_models_gain(camera: SkyCalibration, prior: ModelPrior) -> SkyCalibration:
    """Keep only the zero and the read noise of what the frames show."""
    kept = prior.unchecked("switched off")
    covariance = kept.covariance.copy()
    covariance[:GAIN], covariance[:, :GAIN] = 0, 0
    covariance[:GAIN, :GAIN] = camera.covariance[:GAIN, :GAIN]
    noise = replace(prior.noise, read_noise=camera.noise.read_noise)
    camera = replace(camera, rejected=camera.rejected - {GAIN}, freed=camera.freed - {GAIN})
    return replace(camera, noise=noise, covariance=covariance, check=kept.check)


def zero_margin(camera: SkyCalibration) -> float:
    """Return how far chance may have moved the zero."""
    return critical_sigmas() * math.sqrt(camera.covariance[BIAS, BIAS])
