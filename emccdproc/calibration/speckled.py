"""
Fitting a camera to a sky that is full of speckles.

Their brightness has no distribution that a few moments describe, and a fit that assumes one moves
the zero and the gain to make up for it. So here the light may have any distribution at all. The
read-noise peak still gives the zero and the read noise. Of the gain the histogram then gives only
an upper limit, since light that varies can imitate any higher one.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from emccdproc._utils import Array, Histogram, Mask
from emccdproc._utils.significance import is_rare
from emccdproc.bias.trail import Trail
from emccdproc.calibration.sky import Centred, SkySums, Unevenness
from emccdproc.calibration.sky_fit import (
    LOST,
    MOST_CONTRAST_NOISE,
    OUTLIERS,
    UNITS,
    SkyFit,
    SkyProblem,
    lowest_values,
)
from emccdproc.camera.histogram_fit import (
    BIAS,
    GAIN,
    N_PARAMETERS,
    RATE,
    READ_NOISE,
    SPREAD,
    Bins,
    HistogramFit,
    noise_from,
    parameters_of,
)
from emccdproc.camera.likelihood import Linked, Prior, Quadratic, Term, maximise
from emccdproc.camera.noise import Grid, Noise

# A speckle that is smaller than a pixel still falls on two. Their variance then rises from a pixel
# to itself by up to so many times what it rises from a corner to a side.
_STEEPEST = 10
# The share of that rise which may be wrong, for each unit of that factor. It is from simulated
# speckles of 1 to 2 pixels to lambda/D.
_SHAPE_DOUBT = 1 / 6
# The histogram is read up to so many read noises and photons above its lowest samples. The first
# hold the whole peak, and the second show how the light rises under it.
_PEAK_SPAN, _PHOTON_SPAN = 10, 4
# The roots of the fluxes that are mixed lie so far apart: a quarter of their deviation in a sample.
_ROOT_STEP = 0.25 / math.sqrt(2)
# Bins are merged until their counts are normal, and until there are no more than so many.
_LEAST_IN_BIN, _MOST_BINS = 50, 200
_FITTED = [BIAS, READ_NOISE, GAIN]


class AnyLightTerm:
    """The likelihood of a histogram's low end, under whichever mixture of fluxes suits it best."""

    def __init__(self, bins: Bins, counts: Histogram, camera: Noise) -> None:
        self.camera, below = replace(camera, parallel=0.0), np.cumsum(counts)
        low = int(np.searchsorted(below, max(OUTLIERS * below[-1], 1), "right"))
        span = _PEAK_SPAN * camera.sigma + _PHOTON_SPAN * camera.gain
        self.counts = counts[low : low + math.ceil(span / bins.width)]
        self.signal = bins.centres[low : low + len(self.counts)]
        below = np.cumsum(self.counts)
        labels = (below - self.counts) // max(_LEAST_IN_BIN, self.counts.sum() // _MOST_BINS)
        # The last of them may not be full, and joins the one before.
        self.starts = np.unique(labels, return_index=True)[1][:-1]
        self._errors = np.sqrt(np.add.reduceat(self.counts, self.starts))
        self._fluxes = np.arange(0, math.sqrt(span / camera.gain) + 1, _ROOT_STEP)[:, None] ** 2
        first = bins.first + low * bins.width
        finest = replace(camera, read_noise=max(camera.finest_detail / 2, bins.width / 2))
        last = first + camera.reach(self._fluxes.max())
        self._grid = Grid(finest, first, last, bins.width)
        self._blur = bins.blur(self._grid)

    def _mixture(self, values: Array) -> tuple[Array, Array, Array]:
        """Return the transform of each flux, its merged bins over their errors, and its weight."""
        noise, omega = replace(noise_from(values, self.camera), parallel=0.0), self._grid.omega
        noise = replace(noise, serial=self.camera.serial)
        dark = np.exp(noise.log_dark_transform(omega) - 1j * omega * values[BIAS]) * self._blur
        transforms = dark * np.exp(self._fluxes * (noise.photon_transform(omega) - 1))
        curves = self._merged(transforms)
        return transforms, curves, _best_weights(curves, self._errors)

    def _binned(self, transforms: Array) -> Array:
        return self._grid.probabilities(transforms)[..., : len(self.counts)]

    def _merged(self, transforms: Array) -> Array:
        return np.add.reduceat(self._binned(transforms), self.starts, axis=-1) / self._errors

    def __call__(self, values: Array, free: Mask) -> Quadratic:
        (transforms, curves, weights), omega = self._mixture(values), self._grid.omega
        pulls, whole = self._errors - weights @ curves, weights @ transforms
        per_gain = -1j * omega / (1 + 1j * omega * values[GAIN]) ** 2
        per_gain = per_gain * ((weights * self._fluxes[:, 0]) @ transforms)
        slopes = self._merged(np.array([-1j * omega * whole, -(omega**2) / 2 * whole, per_gain]))
        # What another mixture could imitate tells nothing. A weight may pass to its neighbours.
        leeway = curves * ndimage.maximum_filter1d(weights, 3)[:, None]
        shared = leeway @ slopes.T
        hidden = shared.T @ np.linalg.solve(np.eye(len(leeway)) + leeway @ leeway.T, shared)
        score, information = np.zeros(N_PARAMETERS), np.zeros((N_PARAMETERS, N_PARAMETERS))
        score[_FITTED] = slopes @ pulls
        information[np.ix_(_FITTED, _FITTED)] = slopes @ slopes.T - hidden
        return Quadratic(float(pulls @ pulls) / 2, score, information)

    def start(self, values: Array) -> Array:
        """Return the ``values`` with the best of the zeros that the lowest samples allow."""
        zeros = self.signal[0] + self.camera.sigma * np.arange(0, _PEAK_SPAN / 2, 0.5)
        trials = values + np.outer(zeros - values[BIAS], UNITS[BIAS])
        return np.array(min(trials, key=lambda each: self(each, np.zeros(0, bool)).cost))

    def report(self, values: Array) -> HistogramFit:
        """Compare the histogram with the best mixture."""
        transforms, curves, weights = self._mixture(values)
        deviance = float(np.sum((self._errors - weights @ curves) ** 2))
        freedom = max(len(self.starts) - int(np.count_nonzero(weights)) - len(_FITTED), 1)
        excess = deviance - freedom if is_rare(deviance, freedom) else 0.0
        shown = self.signal - values[BIAS], self.counts, self._binned(weights @ transforms)
        return HistogramFit(*shown, deviance, freedom, 0.0, excess)


def _best_weights(curves: Array, target: Array) -> Array:
    """Return the weights, none of them negative, whose sum of ``curves`` is nearest the target."""
    # Neighbouring curves are so alike that the solver needs a slight ridge to be sure of an end.
    rows = np.vstack([curves.T, np.eye(len(curves)) / (target @ target)])
    padded = np.r_[target, np.zeros(len(curves))]
    return np.asarray(optimize.nnls(rows, padded, maxiter=100 * len(curves))[0])


@dataclass(frozen=True)
class _ShotNoise:
    """The knowledge that a ``variance`` is the read noise's and that of a ``mean`` signal."""

    mean: float
    variance: float
    error: float

    def __call__(self, values: Array, free: Mask) -> Quadratic:
        signal, gain = self.mean - values[BIAS], values[GAIN]
        pull = (self.variance - values[READ_NOISE] - 2 * gain * signal) / self.error
        slope = (UNITS[READ_NOISE] + 2 * signal * UNITS[GAIN] - 2 * gain * UNITS[BIAS]) / self.error
        return Quadratic(pull**2 / 2, pull * slope, np.outer(slope, slope))


class PassingLight(NamedTuple):
    """The variance of the light that passes over a sky in patches, and its error."""

    variance: float = 0.0
    error: float = 0.0
    #: Whether it makes the sky too uneven for the usual fit.
    is_speckle: bool = False


def passing_light(centred: Centred, trail: Trail, sums: SkySums, camera: Noise) -> PassingLight:
    """
    Measure the light that passes over a sky, if its ``sums`` show any.

    In one pixel it cannot be told from the gain's noise. So what pixels share is carried on to no
    distance at all, as a Gaussian on top of what is smooth.
    """
    if not sums.unevenness(camera)[2].light:
        return PassingLight()
    height, width = centred.pixels.shape

    def shared(down: int, across: int) -> tuple[float, float]:
        if down >= height or across >= width:
            return 0.0, 0.0
        ends = np.s_[:, down:, across:], np.s_[:, : height - down, : width - across]
        number = max(centred.pairs(down, across), 1)
        products = np.einsum("fyx,fyx->f", *(centred.residuals[end] for end in ends)).astype(float)
        return products.sum() / number, products.std() * math.sqrt(len(products)) / number

    # Electronics link the pixels along one axis, so the other is the light's. Undoing a trail makes
    # them unlike each other instead.
    sides, (corner, chance) = (shared(1, 0)[0], shared(0, 1)[0]), shared(1, 1)
    side = sides[1 - trail.axis] if trail.shares else min(sides)
    # What is smooth falls with the squared distance, which is 1, 2, 8 and 18 for these pairs.
    far, further = shared(2, 2)[0], shared(3, 3)[0]
    fall = max(far - further, 0) / 10
    rise, sharp = max(side - corner - fall, 0), corner - far - 6 * fall
    steepness = 1 + rise / max(sharp, rise / (_STEEPEST - 1), math.ulp(1))
    variance = max(side, corner) + fall + steepness * rise
    error = steepness * math.hypot(_SHAPE_DOUBT * steepness * rise, 2 * chance)
    shot = sums.cumulants.second - replace(camera, parallel=0.0).dark_variance - variance
    return PassingLight(variance, error, variance + error > MOST_CONTRAST_NOISE * shot / 2)


def speckled_fit(problem: SkyProblem, camera: Noise, light: PassingLight) -> SkyFit | None:
    """Fit the problem's one sky, if it shows a peak under this ``light``."""
    ((_, sums),) = problem.skies
    unevenness, measured = sums.unevenness(camera), sums.cumulants
    passing, doubt, _ = light
    variance = measured.second - replace(camera, parallel=0.0).dark_variance
    term = AnyLightTerm(problem.bins, sums.counts, camera)
    if len(term.starts) < _MOST_BINS / _PEAK_SPAN:
        return None
    values = term.start(np.concatenate([parameters_of(camera), problem.further]))
    chance = math.sqrt((abs(measured.fourth) + 2 * measured.second**2) / measured.samples[1])
    error = math.hypot(doubt, chance, problem.luck * variance) / math.sqrt(problem.weight)
    shot = _ShotNoise(
        measured.mean - camera.serial_mean, variance + camera.sigma**2 - passing, error
    )
    values[RATE] = max(shot.mean - values[BIAS], 0) / camera.gain
    # No term rests on the rate, which a prior only keeps finite.
    others: list[Term] = [shot, Prior(UNITS[RATE], values[RATE], 1.0), *problem.others(camera)]
    free = np.r_[np.arange(N_PARAMETERS) < SPREAD, problem.further_free]
    linked = Linked(term, UNITS[:N_PARAMETERS], np.zeros(N_PARAMETERS), problem.weight)
    solution = maximise([linked, *others], values, free, lowest := lowest_values(camera))
    report = term.report(solution.values)
    if report.excess:
        # What the mixture leaves unexplained widens the errors.
        linked = replace(linked, weight=linked.weight * report.degrees_of_freedom / report.deviance)
        solution = maximise([linked, *others], solution.values, free, lowest)
    # Without a peak, the cumulants know the zero better, although the patches move theirs so far.
    moved = unevenness[2].light / (2 * camera.gain)
    if report.excess > LOST * term.counts.sum() or solution.errors[BIAS] > moved:
        return None
    if (signal := shot.mean - solution.values[BIAS]) <= 0:
        return None
    noise = noise_from(solution.values, camera)
    noise, widened = replace(noise, parallel=signal / noise.gain), noise.sigma**2 - camera.sigma**2
    # Speckles skew the light so much that they pass for offsets. True ones widen the peak.
    by_frame = _at_most(unevenness[0], widened)
    by_pixel = _at_most(unevenness[1], widened - by_frame.offsets)
    if offsets := by_frame.offsets + by_pixel.offsets:
        linked = replace(linked, offset=offsets * UNITS[READ_NOISE, :N_PARAMETERS])
        values = solution.values - offsets * UNITS[READ_NOISE]
        solution = maximise([linked, *others], values, free, lowest)
    unevenness = by_frame, by_pixel, unevenness[2]
    # The curvature at the maximum does not show that every lower gain fits the histogram as well.
    return SkyFit(
        [linked, *others], free, lowest, solution, report, unevenness, noise, by_cumulants=True,
        doubt=error / (2 * signal), speckled=True,
    )  # fmt: skip


def _at_most(found: Unevenness, offsets: float) -> Unevenness:
    """Take as light whatever was ``found`` beyond these ``offsets``."""
    offsets = min(found.offsets, max(offsets, 0.0))
    light = max(found.variance, found.light) - offsets
    return Unevenness((light + offsets) * bool(offsets), light)
