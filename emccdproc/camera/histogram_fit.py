"""Fitting the camera's distribution to histograms (Appendix A of the paper)."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from emccdproc._utils import Array, Histogram, Mask
from emccdproc.camera.noise import Grid, Noise

BIAS, READ_NOISE, GAIN, SERIAL, RATE = range(5)

_MOST_STEPS = 60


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


@dataclass(frozen=True)
class HistogramFit:
    """Parameters indexed by `BIAS` to `RATE`, then any further terms of the rate."""

    noise: Noise
    values: Array
    covariance: Array
    signal: Array
    observed: Histogram
    expected: Histogram
    deviance: float
    degrees_of_freedom: int
    code_scatter: float

    @property
    def errors(self) -> Array:
        """Standard errors of `values`."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def misfit(self) -> float:
        """Deviance per sample that neither chance nor uneven codes explain."""
        chance = self.degrees_of_freedom + 5 * math.sqrt(2 * self.degrees_of_freedom)
        excess = max(self.deviance - chance, 0.0) / float(self.observed.sum())
        return max(excess - self.code_scatter**2, 0.0)


class _Likelihood:
    """Expected counts and their derivatives, for histograms that share a camera."""

    def __init__(
        self, bins: Bins, counts: Histogram, start: Noise, design: Array, contrast2: float
    ) -> None:
        self.counts, self.start = counts, start
        self.design, self.contrast2 = design, contrast2
        #: The bins that count, and the unevenness of their codes. The fit refines both.
        self.used, self.scatter = np.ones(counts.shape, bool), 0.0
        last = max(bins.centres[-1], start.reach(start.parallel)) + 5 * start.gain
        sharp = replace(start, read_noise=start.sigma * 0.6)
        self.grid = Grid(sharp, bins.first, last, bins.width)
        self.blur, self.size = bins.blur(self.grid), bins.size

    def noise(self, values: Array) -> Noise:
        read_noise, gain, serial = values[READ_NOISE:RATE].tolist()
        return replace(self.start, read_noise=read_noise, gain=gain, serial=serial, parallel=0.0)

    def cost(self, values: Array) -> float:
        return _cost(self.counts[self.used], self(values, self.used)[0][self.used], self.scatter)

    def __call__(self, values: Array, used: Mask) -> tuple[Array, Array]:
        noise, omega = self.noise(values), self.grid.omega
        one = noise.photon_transform(omega)
        low, high = (1 + 1j * omega * gain for gain in noise.serial_gains)
        rate = (self.design @ values[RATE:])[:, None]
        # Light that varies makes the number of photons negative binomial.
        spread = 1 - self.contrast2 * rate * (one - 1)
        light = -np.log(spread) / self.contrast2 if self.contrast2 else rate * (one - 1)
        exponent = noise.log_dark_transform(omega) + light - 1j * omega * values[BIAS]
        factors = np.empty((len(values) + 1, *exponent.shape), complex)
        factors[-1] = 1
        factors[BIAS] = -1j * omega
        factors[READ_NOISE] = -(omega**2) * noise.sigma
        factors[GAIN] = rate * one * (one - 1) / spread + noise.serial * (1 / high - 1 / low)
        factors[GAIN] /= noise.gain
        factors[SERIAL] = np.log(low / high)
        factors[RATE:-1] = self.design.T[..., None] * (one - 1) / spread
        curves = self.grid.probabilities(factors * np.exp(exponent) * self.blur)
        curves = curves[..., : self.size] * used
        # Only the shape inside the used bins counts, so outliers weigh nothing.
        sums = curves.sum(axis=-1, keepdims=True)
        curves *= (self.counts * used).sum(axis=-1, keepdims=True) / sums[-1]
        slopes = curves[:-1] - curves[-1] * sums[:-1] / sums[-1]
        return np.maximum(curves[-1], 1e-9), slopes


def _cost(observed: Histogram, expected: Histogram, scatter: float) -> float:
    """Minus the log likelihood: Poisson, or negative binomial for uneven codes."""
    if not scatter:
        return float((expected - observed * np.log(expected)).sum())
    shape = scatter**-2
    terms = (observed + shape) * np.log1p(expected / shape) - observed * np.log(expected)
    return float(terms.sum())


def _maximise(model: _Likelihood, values: Array, free: Mask) -> tuple[Array, Array]:
    """Run Fisher scoring within the bounds. Return the values and their information."""
    lowest = np.zeros(len(values))
    lowest[[BIAS, READ_NOISE, GAIN]] = -np.inf, model.start.sigma / 3, model.start.sigma / 5
    used, scatter, observed = model.used, model.scatter, model.counts[model.used]
    expected, slopes = model(values, used)
    for _ in range(_MOST_STEPS):
        mean, jacobian = expected[used], slopes[:, used]
        weighted = jacobian / (mean + (scatter * mean) ** 2)
        information, score = weighted @ jacobian.T, weighted @ (observed - mean)
        step = _bounded_step(information, score, free, lowest - values)
        if step @ score < 1e-3:
            break
        # A step that changes a scale by over a fifth has left the quadratic region.
        step /= max(1.0, 5 * np.abs(step / (values + 1e-30))[[READ_NOISE, GAIN]].max())
        cost = _cost(observed, mean, scatter)
        for _ in range(12):
            trial = np.maximum(values + step, lowest)
            outcome = model(trial, used)
            if _cost(observed, outcome[0][used], scatter) <= cost:
                break
            step /= 2
        else:
            break
        values, (expected, slopes) = trial, outcome
    return values, information


def _bounded_step(information: Array, score: Array, free: Mask, room: Array) -> Array:
    """Return the Newton step, with parameters that would cross a bound held at it."""
    moving, step = free.copy(), np.zeros(len(score))
    while True:
        step[moving] = 0
        step += _inverse(information, moving) @ (score - information @ step)
        crossing = moving & (step < room)
        if not crossing.any():
            return step
        first = np.argmin(np.where(crossing, room / np.where(crossing, step, 1), np.inf))
        moving[first], step[first] = False, room[first]


def _inverse(information: Array, free: Mask) -> Array:
    block = np.ix_(free, free)
    scale = np.sqrt(np.diag(information)[free]) + 1e-30
    scales = np.outer(scale, scale)
    inverse = np.zeros_like(information)
    inverse[block] = np.linalg.inv(information[block] / scales + 1e-10 * np.eye(len(scale)))
    inverse[block] /= scales
    return inverse


def _at_gain(model: _Likelihood, values: Array, gain: float, free: Mask) -> Array:
    """Return the best values for a fixed gain."""
    start, others = values.copy(), free.copy()
    start[GAIN], others[GAIN] = gain, False
    return _maximise(model, start, others)[0]


def _off_the_saddle(
    model: _Likelihood, values: Array, information: Array, free: Mask
) -> tuple[Array, Array]:
    """
    Try again from a lower gain.

    Serial charge alone, at a higher gain, imitates a little parallel charge. The likelihood is
    flat there, so a climb can stall on it.
    """
    start = _at_gain(model, values, 0.7 * values[GAIN], free)
    outcomes = (values, information), _maximise(model, start, free)
    return min(outcomes, key=lambda outcome: model.cost(outcome[0]))


def _limit_gain_error(model: _Likelihood, values: Array, information: Array, free: Mask) -> None:
    """
    Add to ``information`` what the likelihood knows of the gain beyond its curvature.

    With little parallel charge, the gain trades against it to first order, and only the
    profile of the likelihood shows that the gain is still bounded.
    """
    variance = _inverse(information, free)[GAIN, GAIN]
    if variance < (0.15 * values[GAIN]) ** 2:
        return
    lower = _at_gain(model, values, 0.7 * values[GAIN], free)
    best, worse = (model.cost(each) for each in (values, lower))
    information[GAIN, GAIN] += max(2 * (worse - best) / (0.3 * values[GAIN]) ** 2 - 1 / variance, 0)


def _code_scatter(observed: Histogram, expected: Histogram) -> float:
    """Measure bin-to-bin unevenness, which no smooth misfit can imitate."""
    pulls = (observed - expected) / np.sqrt(expected)
    filled = expected[:, 1:-1] > 100
    ripple = (np.diff(pulls, 2) ** 2 / 6)[filled]
    if ripple.size < 6 or ripple.mean() < 1 + 8 / math.sqrt(ripple.size):
        return 0.0
    return math.sqrt((ripple.mean() - 1) / expected[:, 1:-1][filled].mean())


def _deviance(observed: Histogram, expected: Histogram) -> tuple[float, int]:
    """Return the deviance and the number of bins, merged until each expects five."""
    groups = np.unique(np.cumsum(np.minimum(expected, 5)) // 5, return_index=True)[1]
    seen, due = np.add.reduceat(observed, groups), np.add.reduceat(expected, groups)
    terms = seen * np.log(np.maximum(seen, 1e-300) / due) - (seen - due)
    return 2 * float(terms.sum()), len(groups)


def fit_histograms(
    bins: Bins, counts: Histogram, start: Noise, *, design: Array | None = None,
    fixed: tuple[int, ...] = (), contrast2: float = 0.0,
) -> HistogramFit:  # fmt: skip
    """
    Fit one camera to the histograms in the rows of ``counts``, by maximum likelihood.

    The electrons ahead of the register have the mean ``design @ values[RATE:]`` in each
    histogram, and vary from sample to sample with the squared contrast ``contrast2``.
    """
    design = np.ones((1, 1)) if design is None else design
    values = np.zeros(RATE + design.shape[1])
    values[READ_NOISE : RATE + 1] = start.sigma, start.gain, start.serial, start.parallel
    free = ~np.isin(np.arange(len(values)), fixed)
    model = _Likelihood(bins, counts, start, design, contrast2)

    # The first round leaves out the top thousandth of the tail, in case it is cosmic rays.
    above = np.cumsum(counts[:, ::-1], axis=1)[:, ::-1]
    tail = counts[:, bins.centres > 4 * start.sigma].sum(axis=1, keepdims=True)
    model.used = (above > 1e-3 * tail) & (bins.centres > -4 * start.sigma)
    if free[SERIAL]:
        # The peak comes first: its errors would throw the far weaker tail off its optimum.
        peak = free & ~np.isin(np.arange(len(values)), (GAIN, SERIAL))
        values, _ = _maximise(model, values, peak)
    # Whole ADU leave a ripple on a narrow peak.
    model.scatter = 0.015 / start.sigma**3 if start.sigma < 3 else 0.0
    values, _ = _maximise(model, values, free)
    expected, _ = model(values, np.ones_like(model.used))
    model.scatter = max(_code_scatter(counts, expected), model.scatter)
    used = model.used = np.cumsum(expected[:, ::-1], axis=1)[:, ::-1] > 2
    used &= (np.cumsum(expected, axis=1) > 2) & (bins.centres > -5 * values[READ_NOISE])
    values, information = _maximise(model, values, free)
    on_saddle = free[GAIN] and (design @ values[RATE:]).max() < 0.2 * values[SERIAL]
    if on_saddle:
        values, information = _off_the_saddle(model, values, information, free)
    if free[GAIN]:
        _limit_gain_error(model, values, information, free)

    covariance = _inverse(information, free)
    # There the curvature understates the scatter that simulations show.
    covariance[GAIN, GAIN] += on_saddle * (0.06 * values[GAIN]) ** 2
    expected, _ = model(values, used)
    deviance, n_bins = _deviance(counts[used], expected[used])
    freedom = max(n_bins - int(free.sum()) - len(counts), 1)
    shown = used.any(axis=0)
    noise = replace(model.noise(values), parallel=float((design @ values[RATE:]).mean()))
    observed, due = ((each * used).sum(axis=0)[shown].astype(float) for each in (counts, expected))
    curves = bins.centres[shown] - values[BIAS], observed, due
    return HistogramFit(noise, values, covariance, *curves, deviance, freedom, model.scatter)
