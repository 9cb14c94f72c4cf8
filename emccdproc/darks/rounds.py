"""Learning a camera by rounds: each defect that is known sharpens the others."""

import copy
import math
from dataclasses import dataclass, field, replace

import numpy as np

from emccdproc._utils import Array, Cube, Image, Mask
from emccdproc._utils.significance import critical_sigmas
from emccdproc.bias.baseline import Baseline
from emccdproc.bias.peak import can_locate, zero_finder
from emccdproc.bias.trail import Trail
from emccdproc.calibration.rough import rough_camera
from emccdproc.calibration.sky import LEAST_TO_CENTRE, SkySums, luck_of_sky, sky_bins, sky_pixels
from emccdproc.calibration.sky_fit import (
    FURTHER_RATE,
    HIDDEN_READ_NOISE,
    SIZE,
    UNITS,
    USUAL_SERIAL,
    SkyFit,
    SkyProblem,
    vague_priors,
)
from emccdproc.calibration.sky_trail import refined_trail
from emccdproc.calibration.survey import LEAST_SAMPLES
from emccdproc.camera.histogram_fit import BIAS, GAIN, Bins
from emccdproc.camera.noise import Noise
from emccdproc.darks import defects, profiles
from emccdproc.darks.sums import DarkPass, DarkSums

#: No usable camera has this much clock-induced charge per pixel.
LIT_RATE = 0.1
# Until the bias structure is off, pixels may differ by so many read noises and still be sky.
_STRUCTURE_SLACK = 4
# Rounds end when the bias structure moves by less than this many read noises, and the sky's
# pixels and the camera's scales by less than these shares. More would not move the fit.
_SETTLED_BIAS, _SETTLED_SKY, _SETTLED_SCALE = 0.03, 0.01, 0.1


@dataclass
class DarkRounds:
    """What is known of the camera so far."""

    #: Its read noise includes what the zero's jitter and the trail's undoing add.
    noise: Noise
    zero: float
    overscan: Mask
    skip: frozenset[str]
    trail: Trail = Trail()  # noqa: RUF009 - it is immutable.
    structure_variance: float = 0.0
    has_sources: bool = False
    luck: float = 0.0
    #: None while the histogram shows no tail.
    fit: SkyFit | None = None
    exposures: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.rows, self.columns = (np.zeros(size) for size in self.overscan.shape)
        #: Each pixel's mean above the zero and the bias structure, without cosmic rays.
        self.signal = np.zeros(self.overscan.shape)
        self.hot = np.zeros_like(self.overscan)
        self.sky = self.faint = ~self.overscan
        self.quiet = np.ones_like(self.overscan)

    def choose_pixels(self, signal: Image, n_frames: int, usable: Mask, slack: bool) -> None:
        """Choose the sky by each pixel's mean ``signal``, and the pixels that are not far above."""
        noise = replace(self.noise, parallel=min(self.noise.parallel, LIT_RATE))
        flux, room = signal / noise.gain, slack * _STRUCTURE_SLACK * noise.sigma / noise.gain
        self.sky = sky_pixels(flux, n_frames, noise, usable, room)
        self.luck = luck_of_sky(flux, n_frames, noise, self.sky)
        self.faint = sky_pixels(flux, n_frames, noise, usable, room + 1 + self.noise.parallel)

    def next_pass(self, samples: Cube) -> DarkPass:
        """Return the pass that applies all that is known."""
        offsets = (self.rows[:, None] + self.columns).astype(np.float32)
        baseline, noise, where = Baseline(self.zero, offsets, self.trail), self.noise, self.sky
        if not can_locate(noise):
            noise, where = replace(noise, parallel=0.0), self.overscan
        if "level" not in self.skip and where.any():
            # The fit finds the mean zero. Its bins were laid out for the present one.
            baseline = baseline.following(samples, noise, where).at(self.zero)
        self.finder = zero_finder(self.noise if where is self.sky else noise)
        bins, lines = sky_bins(self.noise), self.faint | self.overscan
        quiet = self.quiet | self.sky | self.overscan
        return DarkPass(baseline, self.noise, bins, self.finder.bins, self.sky, lines, quiet)

    def update(self, applied: DarkPass, sums: DarkSums, head: Cube | None = None) -> bool:
        """
        Take in a pass's sums, and tell whether another pass would change nothing.

        ``head`` is the pass's cleaned frames, if they are few enough to hold.
        """
        before = copy.copy(self)
        residual = self._fit(applied, sums)
        number, outliers, total = sums.pixels
        usable, signal = (number > 0) & ~self.overscan, total / np.maximum(number, 1) - residual
        if "hot_pixels" not in self.skip:
            self.hot = defects.find_hot_pixels(number, outliers, usable)
        usable &= ~self.hot
        self.quiet = (outliers <= np.maximum(0.3 * number, 1)) & ~self.hot
        self.has_sources = defects.has_sources(number, outliers, usable)
        clean = sums.clean_pixels[2] / np.maximum(sums.clean_pixels[0], 1) - residual
        if "bias_structure" not in self.skip:
            self._measure_structure(applied, sums, head, clean)
        change = (self.rows - before.rows)[:, None] + self.columns - before.columns
        signal, self.signal = np.array([signal, clean]) - change * applied.baseline.offset_factor
        moved = float(change.std()) / self.noise.sigma
        self.choose_pixels(signal, int(sums.zero_sums[0]), usable, slack=moved > 1)
        if head is not None:
            sky = applied.sky & self.sky
            if 4 * sky.sum() < usable.sum():
                # So small a sky has too few neighbours to show a trail.
                sky = applied.lines & usable
            if "trail" not in self.skip:
                self.trail, _ = refined_trail(
                    self.trail, head, sky, residual, self.noise, settled=False
                )
            if self.trail == before.trail and defects.are_cosmic_rays(head, sky, self.noise):
                self.fit = None
        scales = [self.noise.sigma / before.noise.sigma, self.noise.gain / before.noise.gain]
        return bool(
            moved < _SETTLED_BIAS + math.sqrt(self.structure_variance) / self.noise.sigma
            and self.trail == before.trail
            and not (before.sky & self.hot).any()
            and np.sum(self.sky != before.sky) <= _SETTLED_SKY * self.sky.sum()
            and (self.fit is None or np.abs(np.log(scales)).max() < _SETTLED_SCALE)
            and can_locate(self.noise) == can_locate(before.noise)
        )

    def _fit(self, applied: DarkPass, sums: DarkSums) -> float:
        """Fit the camera, and return the signal at which its zero lay in this pass."""
        self.exposures = sorted(sums.skies)
        bins, skies = applied.bins, [sums.skies[exposure] for exposure in self.exposures]
        total, largest = sum(sky.counts for sky in skies), max(skies, key=lambda s: s.samples[0])
        self.zero, previous, self.fit = sums.zero_sums[1] / sums.zero_sums[0], self.fit, None
        if np.sum(total) < LEAST_SAMPLES:
            return 0.0
        rough = rough_camera(_as_samples(bins, np.asarray(total)), self.noise)
        measured = largest.cumulants
        residual, self.noise = rough
        if measured.third > critical_sigmas() * measured.third_error:
            others = measured.cameras(self.noise, HIDDEN_READ_NOISE[0])[::-1]
            # Where most samples hold light, the rough values are of a peak that is not there.
            lit = bool(others) and others[0][1].parallel > 1
            starts = [*others, rough] if lit else [rough, *others]
            starts = [(z, replace(n, serial=min(n.parallel, USUAL_SERIAL[0]))) for z, n in starts]
            starts = starts if previous is None else [(0.0, previous.noise), starts[0]]
            self.fit = fit_skies(
                bins, list(zip(self.exposures, skies, strict=True)), starts, self.luck
            )
            jitter = self.fit.unevenness[0].offsets
            sigma = math.sqrt(self.fit.noise.sigma**2 + jitter)
            self.noise = replace(self.fit.noise, read_noise=sigma)
            residual = float(self.fit.solution.values[BIAS])
            if self.fit.free[FURTHER_RATE]:
                current = self.fit.solution.values[FURTHER_RATE] * np.mean(self.exposures)
                self.noise = replace(self.noise, parallel=self.noise.parallel + current)
            offsets = jitter + self.fit.unevenness[1].offsets
            shown = offsets if self.fit.histogram.excess else offsets - jitter
            if others and shown > self.fit.noise.sigma**2 and not self.fit.by_cumulants:
                # Offsets beyond the read noise spoil a histogram, and leave the cumulants alone.
                (residual, self.noise), self.fit = others[0], replace(self.fit, noise=others[0][1])
        self.zero += residual / applied.baseline.offset_factor
        return residual

    def _measure_structure(
        self, applied: DarkPass, sums: DarkSums, head: Cube | None, signal: Image
    ) -> None:
        noise, pixels, scale = self.noise, applied.lines, 1 / applied.baseline.offset_factor
        lit = noise.parallel > LIT_RATE
        zeros = [self.finder.locate(counts)[:2] for counts in (sums.rows, sums.columns)]
        if not can_locate(noise):
            zeros = [(0 * centre, np.inf + error) for centre, error in zeros]
        bright = noise.parallel > 1 or not can_locate(noise)
        if bright and head is None:
            return
        if bright and head is not None and len(head) >= LEAST_TO_CENTRE:
            others = profiles.zeros_from_variance(head, pixels, noise)
            zeros = list(map(profiles.more_precise, zeros, others))
        found = []
        for before, (centre, error), axis in zip(
            (self.rows, self.columns), zeros, (1, 0), strict=True
        ):
            mean, number = profiles.line_means(signal * scale, pixels, axis)
            samples = sums.zero_sums[0] * max(np.median(number), 1)
            means = (mean, noise.dark_variance * scale**2 / samples) if lit else None
            found.append(profiles.bias_profile(before, centre * scale, error * scale, means))
        (self.rows, row_variance), (self.columns, column_variance) = found
        self.structure_variance = row_variance + column_variance


def fit_skies(
    bins: Bins,
    skies: list[tuple[float, SkySums]],
    starts: list[tuple[float, Noise]],
    luck: float = 0.0,
) -> SkyFit:
    """Fit one camera to the skies of some exposure times. Two or more give a dark current."""
    timed = len(skies) > 1 and skies[0][0] >= 0
    free = np.arange(SIZE - FURTHER_RATE) < timed
    skies = [(exposure * timed, sums) for exposure, sums in skies]
    fit = SkyProblem(bins, skies, vague_priors, np.zeros(len(free)), free, luck=luck).fit(starts)
    # A poor fit has wider errors, but that is no reason to let vague priors move it.
    values = fit.solution.values if fit.at_full_weight is None else fit.at_full_weight
    covariance = fit.solution.covariance + np.outer(UNITS[GAIN], UNITS[GAIN]) * fit.doubt**2
    return replace(fit, solution=replace(fit.solution, values=values, covariance=covariance))


def _as_samples(bins: Bins, counts: Array) -> Array:
    """Return quantiles of a histogram, to stand in for its samples."""
    quantiles = np.linspace(0, counts.sum(), min(counts.sum(), 2**18), endpoint=False) + 0.5
    edges = np.append(bins.centres - bins.width / 2, bins.centres[-1] + bins.width / 2)
    return np.interp(quantiles, np.append(0, np.cumsum(counts)), edges)
