"""Learning a camera by rounds: each defect that is known sharpens the others."""

from dataclasses import dataclass, field, replace

import numpy as np

from emccdproc._utils import Cube, Mask
from emccdproc.bias.baseline import Baseline, fit_baseline, trail_filter
from emccdproc.bias.peak import zero_finder
from emccdproc.calibration.sky import rough_noise, sky_bins, sky_pixels
from emccdproc.camera.histogram_fit import GAIN, HistogramFit, fit_histograms
from emccdproc.camera.noise import Noise
from emccdproc.darks import defects
from emccdproc.darks.sums import DarkPass, DarkSums

# A tail fainter than this may be only the cosmic rays of a camera without EM gain.
_LEAST_RATE = 5e-4

GAIN_OFF = (
    "EM gain seems to be off, or too low to fit: the histogram of {name} has no tail of "
    "amplified electrons beyond its read noise. Use the EM amplifier at a gain of some "
    "hundreds; if it was on, pass more frames, or fainter ones."
)


@dataclass
class DarkRounds:
    """What is known of the camera so far."""

    name: str
    noise: Noise
    zero: float
    overscan: Mask
    skip: frozenset[str]
    trail: tuple[float, ...] = ()
    direction: int = 1
    structure_variance: float = 0.0
    has_sources: bool = False
    fit: HistogramFit | None = None
    exposures: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.rows, self.columns = (np.zeros(size) for size in self.overscan.shape)
        self.hot = np.zeros_like(self.overscan)
        self.sky = ~self.overscan
        self.quiet = np.ones_like(self.overscan)

    def next_pass(self, samples: Cube) -> DarkPass:
        """Return the pass that applies all that is known."""
        offsets = (self.rows[:, None] + self.columns).astype(np.float32)
        baseline = Baseline(self.zero, offsets, trail_filter(self.trail), self.direction)
        unlit = self.sky | self.overscan
        camera = replace(self.noise, parallel=0.0)
        if "level" not in self.skip:
            baseline = fit_baseline(baseline, samples, camera, unlit, self.overscan) or baseline
            # One zero for all frames adds no noise, and the fit measures it anyway.
            baseline = replace(baseline, steady=not baseline.scatter)
        self.finder = zero_finder(camera, round(self.noise.parallel, 1))
        bins, quiet = sky_bins(self.noise), self.quiet | unlit
        return DarkPass(baseline, self.noise, bins, self.finder.bins, self.sky, unlit, quiet)

    def update(self, applied: DarkPass, sums: DarkSums, first_round: bool = False) -> bool:
        """Take in a pass's sums, and tell whether another pass would change nothing."""
        before = (self.noise, self.rows, self.columns, self.trail, self.sky)
        self._fit(applied, sums)
        number, outliers, total = sums.pixels
        usable = (number > 0) & ~self.overscan
        if "hot_pixels" not in self.skip:
            self.hot = defects.find_hot_pixels(number, outliers, usable)
        self.quiet = (outliers <= np.maximum(0.3 * number, 1)) & ~self.hot
        self.has_sources = defects.has_sources(number, outliers, usable & ~self.hot)
        if self.noise.parallel < _LEAST_RATE and defects.are_clustered(sums.moments):
            self.fit = None
        if "bias_structure" not in self.skip:
            scale = 1 / (1 - float(applied.baseline.taps.sum()))
            found = []
            for profile, counts in ((self.rows, sums.rows), (self.columns, sums.columns)):
                peaks = self.finder.locate(counts)
                peaks = peaks._replace(centre=peaks.centre * scale, error=peaks.error * scale)
                found.append(defects.measure_profile(profile, peaks))
            (self.rows, row_variance), (self.columns, column_variance) = found
            self.structure_variance = row_variance + column_variance
        moved = max(np.std(self.rows - before[1]), np.std(self.columns - before[2]))
        # Structure that was still in the samples would pass for light, or for a trail.
        if moved < 0.01 * self.noise.gain or not first_round:
            mean_flux = total / np.maximum(number, 1) / self.noise.gain
            n_frames = int(sums.zero_sums[0])
            self.sky = sky_pixels(mean_flux, n_frames, self.noise, usable & ~self.hot)
        converged = moved < 0.1 * self.noise.sigma or not first_round
        # Even if the fit has failed: a trail's small events may be the reason.
        if "trail" not in self.skip and not self.trail and converged:
            self.trail, self.direction = defects.measure_trail(sums.moments)
        return bool(
            self.fit is not None
            and moved < 0.03 * self.noise.sigma
            and self.trail == before[3]
            and not (before[4] & self.hot).any()
            and np.mean(self.sky != before[4]) < 1e-3
            and abs(self.noise.sigma / before[0].sigma - 1) < 0.05
            and abs(self.noise.gain / before[0].gain - 1) < 0.35
        )

    def _fit(self, applied: DarkPass, sums: DarkSums) -> None:
        self.exposures = sorted(sums.skies)
        counts = np.array([sums.skies[exposure].counts for exposure in self.exposures])
        bins, total = applied.bins, counts.sum(axis=0)
        self.zero = sums.zero_sums[1] / sums.zero_sums[0]
        self.fit = None
        if total.sum() < 100:
            return
        # Quantiles of the histogram stand in for the samples.
        quantiles = np.linspace(0, total.sum(), min(total.sum(), 2**18), endpoint=False) + 0.5
        edges = np.append(bins.centres - bins.width / 2, bins.centres[-1] + bins.width / 2)
        rough = rough_noise(np.interp(quantiles, np.append(0, np.cumsum(total)), edges))
        start = replace(self.noise, read_noise=rough.sigma, gain=rough.gain, parallel=rough.rate)
        if not rough.has_tail:
            self.noise, self.zero = start, self.zero + rough.centre
            return
        timed = len(self.exposures) > 1 and self.exposures[0] >= 0
        design = np.vander(self.exposures, 2 if timed else 1, increasing=True)
        # Darks of different exposures differ in level, but each set is even.
        sky = max(sums.skies.values(), key=lambda sums: sums.counts.sum())
        contrast2 = sky.contrast2(start) if rough.rate > 0.1 else 0.0
        bins = bins._replace(first=bins.first - rough.centre)
        guess = replace(start, serial=min(rough.rate / 4, 0.003))
        fit = fit_histograms(bins, counts, guess, design=design, contrast2=contrast2)
        self.noise = fit.noise
        self.zero += (rough.centre + fit.values[0]) / (1 - float(applied.baseline.taps.sum()))
        if fit.errors[GAIN] < 0.35 * fit.noise.gain and fit.noise.gain > fit.noise.sigma:
            self.fit = fit
        else:
            self.noise = replace(start, gain=max(start.gain, 3 * start.sigma))
