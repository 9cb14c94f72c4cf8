"""A first look at the first frames: their rough zero, their sky, and those that are unlike most."""

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from emccdproc._utils import Cube, Mask, PerFrame
from emccdproc.bias.baseline import Baseline
from emccdproc.bias.peak import ZERO_RANGE, shows_peak
from emccdproc.bias.trail import Trail
from emccdproc.calibration import screening
from emccdproc.calibration.bad_frames import BlankTest
from emccdproc.calibration.limits import mask_below
from emccdproc.calibration.meter import FrameMeter
from emccdproc.calibration.posterior import SkyCalibration
from emccdproc.calibration.reading import measure
from emccdproc.calibration.rough import rough_zero
from emccdproc.calibration.sky import LEAST_TO_CENTRE
from emccdproc.calibration.sunk_rows import mask_sunk_rows
from emccdproc.calibration.survey import Survey
from emccdproc.calibration.zero_level import ZeroSearch
from emccdproc.camera.model import bias_map
from emccdproc.camera.noise import Noise

_MANY = 0.1, 0.5, 0.9


@dataclass(frozen=True)
class FirstLook:
    """All that the survey starts from."""

    #: Its samples are without those under the ``floor``, and without rows that have sunk.
    survey: Survey
    search: ZeroSearch
    raw: bool
    floor: float
    #: With the model's structure and trail, and a rough zero.
    baseline: Baseline
    #: Whether the frames come round in a loop, so that more of them tell nothing new.
    loops: bool

    @classmethod
    def at(cls, survey: Survey, dtype: np.dtype[np.generic], raw: bool | None) -> Self:
        """Look at the survey's frames, which were stored as ``dtype``."""
        samples, model, noise = survey.samples, survey.model, survey.noise
        search = ZeroSearch(survey.part, dtype, samples, model.bias, noise)
        found, rate = rough_zero(samples, survey.usable, noise)
        if not shows_peak(rate) and survey.overscan.any():
            found, rate = rough_zero(samples, survey.overscan, noise)
        raw = search.looks_raw(found if shows_peak(rate) else None) if raw is None else raw
        # An ADC starts at 0, and subtracting a bias moves that down by as much.
        floor = min(min(found, search.expected(raw)) - abs(model.bias), 0)
        floor -= ZERO_RANGE * max(noise.sigma, 1)
        trail = Trail(model.trail, model.readout_direction, model.trail_axis)
        baseline = Baseline(found, bias_map(model, survey.part.shape) * raw, trail)
        if shows_peak(rate):
            zeros = np.full(len(samples), found)
            samples = mask_sunk_rows(samples, zeros, baseline.offsets, noise.sigma)
        survey = replace(survey, samples=_one_turn(mask_below(samples, floor)))
        return cls(survey, search, raw, floor, baseline, len(survey.samples) < len(samples))

    @functools.cached_property
    def sky(self) -> tuple[Mask, Noise]:
        """The sky's pixels, and the model's distribution under its light."""
        return self.survey.sky(self.baseline)

    def screened(self, dtype: np.dtype[np.generic], raw: bool | None) -> Self:
        """Look again without bad frames, jumps of the zero, and other gains or skies."""
        survey, samples = self.survey, self.survey.samples
        meter = self._meter(self.baseline, survey.prior(self.baseline).noise)
        first, meter = meter, screening.used_to(meter, samples, centred=True)
        readings = measure(meter, samples, np.arange(len(samples)))
        if readings.jumps.any() and survey.is_speckled(self.baseline, *self.sky):
            meter = screening.used_to(replace(first, speckled=True), samples, centred=True)
            readings = measure(meter, samples, readings.frames)
        chosen, jumps = screening.alike(readings), readings.jumps * meter.follows_zero
        if chosen.any():
            chosen = screening.of_like_light(readings.flux, chosen)
            # Of the levels that many frames have, that nearest to the model's is the camera's own.
            levels = np.quantile(jumps[chosen], _MANY, method="nearest")
            expected = self.search.expected(self.raw) - meter.baseline.zero
            jumps = jumps - levels[np.abs(levels - expected).argmin()]
        if self.loops or not chosen.any() or (chosen.all() and not jumps.any()):
            return self
        samples = screening.levelled(samples, jumps, chosen)
        return self.at(replace(survey, samples=samples), dtype, raw)

    def meter(
        self, baseline: Baseline, zeros: PerFrame, camera: SkyCalibration, blank: BlankTest
    ) -> FrameMeter:
        """Return the meter for the ``baseline``, its ``zeros`` and the ``camera`` of the survey."""
        if self.loops:
            return FrameMeter(baseline, camera.noise, blank)
        meter = replace(
            self._meter(baseline, camera.noise), blank=blank, covariance=camera.covariance,
            jitter=camera.jitter, jitter_frames=camera.jitter_frames, speckled=camera.speckled,
        )  # fmt: skip
        return screening.calibrated_on(meter, self.survey.samples, zeros, camera)

    def _meter(self, baseline: Baseline, noise: Noise) -> FrameMeter:
        skip, fit, (sky, light) = self.survey.skip, self.survey.model.fit, self.sky
        lit = fit is not None and fit.sky is not None
        return FrameMeter(
            baseline, noise, probe=screening.probe_on_sky(baseline, sky, light),
            least_charge=screening.least_charge(noise.parallel, light.parallel * lit),
            follows_zero="level" not in skip, follows_gain="gain_drift" not in skip,
        )  # fmt: skip


def _one_turn(samples: Cube) -> Cube:
    """Return one turn of frames that come round in a loop, whose noise would pass for light."""
    rows = samples.reshape(len(samples), -1)
    for period in np.flatnonzero((rows[:, :16] == rows[0, :16]).all(axis=1))[1:4]:
        if period >= LEAST_TO_CENTRE and np.array_equal(rows[period:], rows[:-period]):
            return samples[:period]
    return samples
