"""The likelihood of a histogram under the camera's distribution (Appendix A of the paper)."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from emccdproc._utils import Array, Histogram, Mask
from emccdproc._utils.significance import is_rare
from emccdproc.camera.likelihood import Quadratic
from emccdproc.camera.noise import Grid, Noise

#: What a histogram depends on. A fit holds the square of the read noise, on which the data depend
#: evenly even where it is hidden. The last four are the mean of the electrons ahead of the
#: register, and how that mean varies among the samples: its variance, in ADU squared, and what its
#: third and fourth cumulants have beyond a gamma distribution's.
BIAS, READ_NOISE, GAIN, SERIAL, RATE, SPREAD, SKEW, KURTOSIS = range(8)
N_PARAMETERS = 8

# The tails in which the model expects fewer samples are left out, so that outliers weigh nothing.
_LEAST_IN_TAIL = 2
# The deviance follows a chi-square where each bin expects so many: Cochran's rule.
_LEAST_IN_BIN = 5
# With so many in a bin its count is normal, as the test for uneven codes needs.
_FULL_BIN = 100
_WIDEST_GRID = 8
# More is a misfit: the worst real ADC in the tests has a third of it.
_MOST_CODE_SCATTER = 0.3


class Bins(NamedTuple):
    """
    Bins of a whole number of ADU, centred on ``first + width * i``.

    Samples get a triangular dither before they are binned. Their histogram then has
    one known width, wherever the ADC's codes lie after offsets have come off.
    """

    first: float
    width: int
    size: int

    @classmethod
    def spanning(cls, sigma: float, low: float, high: float) -> Self:
        """Return bins that resolve read noise ``sigma``, from ``low`` to ``high``."""
        width = max(1, round(sigma / 4))
        first = width * math.floor(low / width)
        return cls(float(first), width, math.ceil((high - first) / width) + 1)

    @property
    def centres(self) -> Array:
        """Signal at the middle of each bin."""
        return self.first + self.width * np.arange(self.size, dtype=float)

    def blur(self, grid: Grid) -> Array:
        """Fourier transform of rounding, dithering and binning."""
        return grid.box(1.0) ** 3 * grid.box(self.width)


def parameters_of(noise: Noise, zero: float = 0.0) -> Array:
    """Return the parameters of even light of ``noise.parallel`` electrons."""
    return np.array([zero, noise.sigma**2, noise.gain, noise.serial, noise.parallel, 0, 0, 0])


def noise_from(values: Array, register: Noise) -> Noise:
    """Return the distribution of a pixel that has these parameters."""
    variance, gain, serial, rate = values[READ_NOISE:SPREAD].tolist()
    sigma = math.sqrt(max(variance, 0))
    return replace(register, read_noise=sigma, gain=gain, serial=serial, parallel=rate)


@dataclass(frozen=True)
class HistogramFit:
    """How well a model describes some histograms."""

    signal: Array
    observed: Histogram
    expected: Histogram
    deviance: float
    degrees_of_freedom: int
    code_scatter: float
    #: The deviance that neither chance nor uneven codes explain; 0 unless it is significant.
    excess: float


class HistogramTerm:
    """The likelihood of one histogram, for cameras near ``start``."""

    def __init__(self, bins: Bins, counts: Histogram, start: Noise, zero: float = 0.0) -> None:
        self.bins, self.counts, self.start = bins, counts, start
        #: The bins that count, and the unevenness of their codes. `refine` measures both.
        self.used = np.ones(bins.size, bool)
        # Whole ADU leave a ripple on a narrow peak; this size is from simulated darks.
        self.scatter = min(0.015 / start.finest_detail**3, _MOST_CODE_SCATTER) * (
            start.finest_detail < 3
        )
        last = max(bins.centres[-1], zero + start.reach(0)) + 5 * start.gain
        # A camera far wider or finer than the bins is no fit, and must not take the memory.
        last = min(last, bins.first + _WIDEST_GRID * bins.width * bins.size)
        finest = max(start.finest_detail / 2, bins.width / _WIDEST_GRID)
        self._grid = Grid(replace(start, read_noise=finest), bins.first, last, bins.width)
        self._blur = bins.blur(self._grid)

    def trim(self, share: float) -> None:
        """Leave out a ``share`` of the samples at either end, before a model can judge them."""
        below = np.cumsum(self.counts)
        above = below[-1] - below + self.counts
        self.used = np.minimum(below, above) > share * below[-1]

    def refine(self, values: Array) -> None:
        """Choose the bins that a camera with these parameters fills, and measure its codes."""
        self.used = np.ones(self.bins.size, bool)
        expected = self.expected(values)
        self.scatter = max(_code_scatter(self.counts, expected), self.scatter)
        tails = np.minimum(np.cumsum(expected), np.cumsum(expected[::-1])[::-1])
        self.used = tails > min(_LEAST_IN_TAIL, tails.max() / 100)

    def expected(self, values: Array) -> Histogram:
        """Return the samples that each bin should hold."""
        return self._curves(values, np.zeros(N_PARAMETERS, bool))[0]

    def __call__(self, values: Array, free: Mask) -> Quadratic:
        expected, slopes = self._curves(values, free)
        mean, observed = expected[self.used], self.counts[self.used]
        jacobian = np.zeros((N_PARAMETERS, mean.size))
        jacobian[free] = slopes[:, self.used]
        weighted = jacobian / (mean + (self.scatter * mean) ** 2)
        cost = _deviances(observed, mean, self.scatter).sum() / 2
        return Quadratic(float(cost), weighted @ (observed - mean), weighted @ jacobian.T)

    def _curves(self, values: Array, free: Mask) -> tuple[Histogram, Array]:
        """Return the expected counts, and their derivatives by the ``free`` parameters."""
        noise, omega = replace(noise_from(values, self.start), parallel=0.0), self._grid.omega
        rate, one = values[RATE], noise.photon_transform(omega)
        low, high = (1 + 1j * omega * gain for gain in noise.serial_gains)
        # Light that varies makes the number of photons negative binomial.
        variance, jump = max(values[SPREAD], 0) / noise.gain**2, one - 1
        extra = variance / max(rate, 1e-9)
        spread = 1 - extra * jump
        per_rate = -np.log(spread) / extra if extra > 1e-6 else jump + extra * jump**2 / 2
        per_spread = (jump / spread - per_rate) / extra if extra > 1e-6 else jump**2 / 2
        exponent = noise.log_dark_transform(omega) + rate * per_rate - 1j * omega * values[BIAS]
        per_skew, per_kurtosis = (jump / spread) ** 3 / 6, (jump / spread) ** 4 / 24
        skewed = 1 + values[SKEW] * per_skew + values[KURTOSIS] * per_kurtosis
        per_gain = rate * one * jump / spread + noise.serial * (1 / high - 1 / low)
        per_gain -= 2 * variance * per_spread
        derivatives = (
            -1j * omega, -(omega**2) / 2, per_gain / noise.gain, np.log(low / high),
            per_rate - extra * per_spread, per_spread / noise.gain**2, per_skew / skewed,
            per_kurtosis / skewed,
        )  # fmt: skip
        transform = np.exp(exponent) * skewed * self._blur
        wanted = [each * transform for each, due in zip(derivatives, free, strict=True) if due]
        curves = self._grid.probabilities(np.array([*wanted, transform]))
        curves = curves[:, : self.bins.size] * self.used
        # Only the shape inside the used bins counts.
        sums = curves.sum(axis=-1, keepdims=True)
        share = max(sums[-1].item(), 1e-12)
        curves *= self.counts[self.used].sum() / share
        slopes = (curves[:-1] - curves[-1] * sums[:-1] / share) * (curves[-1] > 1e-9)
        return np.clip(curves[-1], 1e-9, 1e30), slopes


def _deviances(observed: Histogram, expected: Histogram, scatter: float) -> Array:
    """Return the deviance of each bin: Poisson, or negative binomial for uneven codes."""
    terms = observed * np.log(np.maximum(observed, 1e-100) / expected)
    if not scatter:
        return 2 * (terms - observed + expected)
    shape = scatter**-2
    return 2 * (terms - (observed + shape) * np.log((observed + shape) / (expected + shape)))


def _code_scatter(observed: Histogram, expected: Histogram) -> float:
    """Measure bin-to-bin unevenness, which no smooth misfit can imitate."""
    pulls = (observed - expected) / np.sqrt(expected)
    filled = expected[1:-1] > _FULL_BIN
    ripple = (np.diff(pulls, 2) ** 2 / 6)[filled]
    # Second differences overlap, which leaves them half as many degrees of freedom.
    if ripple.size < 2 or not is_rare(ripple.sum() / 2, ripple.size / 2):
        return 0.0
    return min(math.sqrt((ripple.mean() - 1) / expected[1:-1][filled].mean()), _MOST_CODE_SCATTER)


def goodness_of_fit(fitted: list[tuple[HistogramTerm, Array]], n_free: int) -> HistogramFit:
    """Compare histograms that have the same bins with their parameters' predictions."""
    (first, values), deviance, uneven, freedom = fitted[0], 0.0, 0.0, -n_free
    observed, expected = np.zeros((2, first.bins.size))
    for term, own in fitted:
        seen, due = term.counts[term.used], term.expected(own)[term.used]
        observed[term.used] += seen
        expected[term.used] += due
        merged = np.cumsum(np.minimum(due, _LEAST_IN_BIN)) // _LEAST_IN_BIN
        starts = np.unique(merged, return_index=True)[1]
        seen, due = np.add.reduceat(seen, starts), np.add.reduceat(due, starts)
        deviance += _deviances(seen, due, 0.0).sum()
        uneven += _deviances(seen, due, term.scatter).sum()
        freedom += len(starts) - 1
    freedom, shown = max(freedom, 1), expected > 0
    # Bins that expect only five raise the mean deviance by a sixth of 1/5: Williams's correction.
    uneven /= 1 + 1 / (6 * _LEAST_IN_BIN)
    excess = float(uneven - freedom) if is_rare(uneven, freedom) else 0.0
    curves = first.bins.centres[shown] - values[BIAS], observed[shown], expected[shown]
    return HistogramFit(*curves, float(deviance), freedom, first.scatter, excess)
