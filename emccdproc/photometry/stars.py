"""The stars of a segment: where they lie, how wide they are, and how their pixels are weighted."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np

from emccdproc._utils import Array, Image, PerFrame, Positions
from emccdproc._utils.smoothing import smoothed
from emccdproc.estimators.response import FLUXES
from emccdproc.photometry import profile
from emccdproc.photometry.counting import AREA, EXPECTED, PLAIN_VARIANCE, VARIANCE
from emccdproc.photometry.profile import Gaussian, Reference
from emccdproc.photometry.series import Series
from emccdproc.photometry.summing import totals_of

# The profile comes from up to so many stars. One with under this share of the best one's
# significance would add more noise than light.
_MOST_REFERENCES, _LEAST_SHARE = 3, 0.5


@dataclass(frozen=True, eq=False)
class Star:
    """One star in one segment."""

    series: Series
    #: The sky under it in each piece, per pixel and frame, and the variance of that.
    levels: PerFrame
    level_variances: PerFrame

    @functools.cached_property
    def apertures(self) -> Image:
        """Its aperture in each piece, or in all."""
        return self.series.region.masks(self.series.frames.phases)

    @functools.cached_property
    def sky(self) -> float:
        """The mean of its ``levels``."""
        return float(np.average(self.levels, weights=self.series.frames.lengths))

    @functools.cached_property
    def light(self) -> Array:
        """Its mean image above the sky."""
        return (self.series.mean - self.sky) * (self.series.samples > 0)

    @property
    def is_whole(self) -> bool:
        """Whether each pixel of its aperture has a sample in most frames."""
        samples = self.series.samples[self.series.region.mask > 0]
        return bool(np.all(2 * samples > len(self.series.photons)))

    @functools.cached_property
    def _phase(self) -> Array:
        return np.asarray(self.series.frames.phases.mean(axis=0))

    @functools.cached_property
    def fit(self) -> Gaussian | None:
        """The fit of that image, if the star is bright enough."""
        series, region = self.series, self.series.region
        variance = 2 * np.maximum(series.mean, 0) + series.frames.dark_variance
        variance /= np.maximum(series.samples, 1)
        light, variance = np.reshape([self.light, variance], (2, *region.shape))
        return profile.fit_star(light, variance, region.centre + self._phase, region.radius)

    @functools.cached_property
    def _centre(self) -> Array:
        given = self.series.region.centre + self._phase
        return self.fit.placed(given) if self.fit else given

    @property
    def _centres(self) -> Positions:
        """Its centre in each piece, or in all."""
        return np.asarray(self._centre - self._phase + self.series.frames.phases)

    def _gaussian(self, width: float) -> Array:
        return np.asarray(profile.gaussians(self._centre[None], width, self.series.region.shape)[0])

    def totals(self, weights: Image, width: float) -> Array:
        """Return its sums in each piece. If it is too faint to fit, it has this ``width``."""
        sky = np.repeat(self.levels, self.series.frames.lengths)
        shape = self._gaussian(self.fit.width if self.fit else width)
        return totals_of(self.series, weights, sky, shape)

    def _expected(self, totals: Array) -> Array:
        return np.asarray(totals[:, EXPECTED] - self.sky * totals[:, AREA])

    def as_reference(self, totals: Array) -> Reference:
        """Return what shows the profile, given the ``totals`` in its aperture."""
        series, frames = self.series, self.series.frames
        levels, doubt = self.levels, self.level_variances
        if doubt.any():
            levels, doubt = smoothed(levels, doubt)
        sky, shared = np.array([levels * frames.lengths, doubt * frames.lengths**2], np.float32)
        light = (frames.total(series.filled) - sky[:, None]) * (series.samples > 0)
        brightness = self._expected(totals) / (self.apertures.mean(axis=0) @ self.light)
        expected = np.outer(brightness.astype(np.float32), self.light)
        floor = (frames.lengths * (2 * max(self.sky, 0) + frames.dark_variance)).astype(np.float32)
        return Reference(
            series.region.shape, self._centres, self.apertures, light, expected, floor, shared
        )

    def optimally(self, bright: dict[Self, Reference], width: float) -> tuple[Image, Array]:
        """Return its optimal weights, and its sums with them."""
        region, phases = self.series.region, self.series.frames.phases
        # The references are seen through this star's aperture, so that it keeps its own loss.
        references = [
            each._replace(aperture=star.series.region.with_shape_of(region).masks(phases))
            for star, each in bright.items()
        ]
        window, counted = self._gaussian(width), self.series.frames.plan.estimator().reference
        fluxes = max(self.sky, 0) + np.array([0, max(window @ self.light / (window @ window), 0)])
        beyond = 2 * np.maximum(fluxes - FLUXES[-1], 0)
        dark, lit = np.interp(fluxes, FLUXES, counted.least_variance) + beyond
        weights, doubt = profile.optimal_weights(
            references, width, lit / dark - 1, self._centres, self.series.region.shape
        )
        # Where the references tell nothing, the plain aperture is still right.
        known = np.isfinite(doubt)
        weights = np.where(known[:, None], weights, 1) * self.apertures
        totals = self.totals(weights, width)
        added = self._expected(totals) ** 2 * np.where(known, doubt, 0)
        totals[:, [PLAIN_VARIANCE, VARIANCE]] += added[:, None]
        return weights, totals


def brightest_of(stars: list[Star]) -> tuple[list[Star], float]:
    """Return the stars that can show the profile, and its variance."""
    fitted = [(star.fit, star) for star in stars if star.fit]
    fitted = [(fit, star) for fit, star in fitted if star.apertures.mean(axis=0) @ star.light > 0]
    if not fitted:
        return [], profile.USUAL_WIDTH
    # A star that lacks some of its pixels shows a false profile.
    fitted = [(fit, star) for fit, star in fitted if star.is_whole] or fitted
    fitted.sort(key=lambda each: -each[0].significance)
    least = _LEAST_SHARE * fitted[0][0].significance
    chosen = [star for fit, star in fitted[:_MOST_REFERENCES] if fit.significance >= least]
    return chosen, fitted[0][0].width
