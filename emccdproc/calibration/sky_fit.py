"""Fitting a camera to the sky of some frames, at any flux. Darks are a sky of no light."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from emccdproc._utils import Array, Mask
from emccdproc._utils.significance import is_rare
from emccdproc.bias.peak import can_locate
from emccdproc.calibration.sky import SkySums, Unevenness
from emccdproc.camera.cumulants import Cumulants, CumulantTerm
from emccdproc.camera.histogram_fit import (
    BIAS,
    GAIN,
    KURTOSIS,
    N_PARAMETERS,
    RATE,
    READ_NOISE,
    SERIAL,
    SKEW,
    SPREAD,
    Bins,
    HistogramFit,
    HistogramTerm,
    goodness_of_fit,
    noise_from,
    parameters_of,
)
from emccdproc.camera.likelihood import Linked, Prior, Solution, Term, maximise
from emccdproc.camera.noise import Noise

#: After the sky's parameters come one further rate, and those from `BIAS` to `RATE` of the darks.
FURTHER_RATE, DARKS = N_PARAMETERS, N_PARAMETERS + 1
SIZE = DARKS + RATE + 1
UNITS = np.eye(SIZE)

#: Where light hides the read noise, its variance over the squared gain: a mean and an error. Two
#: errors reach from no read noise to a read noise as large as a photon.
HIDDEN_READ_NOISE = 0.25, 0.35
#: Where the data cannot tell serial charge from parallel: the paper's value, and an error that
#: covers no serial charge and the real cameras in the tests. Heavy tails leave room for more,
#: up to a few times the most that is plausible; beyond that it would stand in for light.
USUAL_SERIAL, MOST_SERIAL = (0.003, 0.004), 0.02
# Until there is a model to tell outliers, this share of the samples is left out at either end.
OUTLIERS = 1e-5
# A grid serves read noises and gains down to this share of its own.
_LEAST_SCALE = 0.3
_MOST_GRIDS = 5
# At this deviance per sample, a fit has lost its way: it is that of a width which is a tenth off.
LOST = 0.02
# Under simulated cloud, a histogram's gain was off by several errors beyond this
# `SkyFit.contrast_noise`, and a buried peak's width by so many of its errors.
MOST_CONTRAST_NOISE, _BURIED_DOUBT = 0.2, 4
# The error of the gain before any data, as a share. It keeps a fit of very few events finite.
_ANY_GAIN = 3
# Diagonal neighbours share two thirds of the variance of light with an FWHM of 2.6 pixels.
_UNSEEN_PATCHES = 0.5


@dataclass(frozen=True)
class SkyFit:
    """A likelihood with its maximum."""

    terms: list[Term]
    free: Mask
    lowest: Array
    solution: Solution
    histogram: HistogramFit
    #: What frames, pixels and passing patches share.
    unevenness: tuple[Unevenness, Unevenness, Unevenness]
    noise: Noise
    #: Whether the light was too uneven for the histogram, so that the cumulants gave the answer.
    by_cumulants: bool = False
    #: The best values before the skies were trusted less, if they were.
    at_full_weight: Array | None = None
    #: How far the gain that the skies show may be from the true one, beyond the fit's error.
    doubt: float = 0.0
    #: Whether it was fitted as speckles. Then the terms hold that doubt, and a tie needs no slack.
    speckled: bool = False

    @property
    def contrast_noise(self) -> float:
        """The variance of the light over that of its photons."""
        photons = max(self.noise.parallel, 1e-9) * self.noise.gain**2
        return float(self.solution.values[SPREAD]) / photons


@dataclass(frozen=True)
class SkyProblem:
    """Skies of one camera, each with how often it has the further rate, and what else is known."""

    bins: Bins
    skies: Sequence[tuple[float, SkySums]]
    #: Gives the terms besides the skies', for a camera near the one that it is passed.
    others: Callable[[Noise], list[Term]]
    #: Starting values from `FURTHER_RATE` on, and which of them are free.
    further: Array
    further_free: Mask
    #: The power of the skies' likelihood.
    weight: float = 1.0
    #: The share by which the choice of their pixels may have moved the gain.
    luck: float = 0.0
    #: The most that the variance of the light in passing patches is likely to be, if measured.
    passing: float = 0.0

    @property
    def _sums(self) -> SkySums:
        return max((sums for _, sums in self.skies), key=lambda sums: sums.samples[0])

    def fit(self, starts: Sequence[tuple[float, Noise]]) -> SkyFit:
        """Climb from each zero and camera in turn, until the histograms are well described."""
        fits = []
        for zero, noise in starts:
            fits.append(self._fit_histograms(zero, noise))
            if not fits[-1].histogram.excess:
                break
        best = min(fits, key=lambda fit: fit.histogram.deviance - fit.histogram.degrees_of_freedom)
        # What the model leaves unexplained is as likely to lie along each parameter, unseen.
        best = _weighted(best, 1 / max(best.histogram.excess / N_PARAMETERS, 1))
        best = self._checked_by_cumulants(best)
        # Neighbours see only part of the light in passing patches; the rest passes for gain.
        patches, noise = best.unevenness[2], best.noise
        unseen = patches.light / 2 + patches.skew / (6 * noise.gain)
        share = max(_UNSEEN_PATCHES, self.passing / patches.light - 1 if patches.light else 0)
        unseen *= share / (max(noise.parallel, 1e-9) * noise.gain)
        doubt = math.hypot(self.luck * noise.gain, unseen, best.doubt) / math.sqrt(self.weight)
        return replace(best, doubt=doubt * (2 * doubt > best.solution.errors[GAIN]))

    def _fit_histograms(self, zero: float, noise: Noise) -> SkyFit:
        values = np.concatenate([parameters_of(noise, zero), self.further])
        for attempt in range(_MOST_GRIDS):
            unevenness = self._sums.unevenness(noise)
            priors, free = self._light_priors(unevenness, noise)
            values[SPREAD:N_PARAMETERS] = sum(each.light for each in unevenness), 0, 0
            linked, histograms = [], []
            for times, sums in self.skies:
                design, offset = UNITS[:N_PARAMETERS].copy(), np.zeros(N_PARAMETERS)
                design[RATE, FURTHER_RATE] = times
                design[READ_NOISE, SPREAD], offset[READ_NOISE] = _offsets_of(unevenness)
                # The grid must suit the peak as the offsets have widened it.
                width = noise_from(design @ values + offset, noise).sigma if attempt else 0.0
                widened = replace(noise, read_noise=max(width, noise.sigma))
                term = HistogramTerm(self.bins, sums.counts, widened, zero)
                linked.append(Linked(term, design, offset, self.weight))
                histograms.append(term)
                if attempt:
                    term.refine(linked[-1].own(values))
                else:
                    term.trim(OUTLIERS)
            terms: list[Term] = [*linked, *self.others(noise), *priors]
            lowest = lowest_values(noise)
            solution = _off_the_saddle(terms, maximise(terms, values, free, lowest), free, lowest)
            before, values = noise, solution.values.copy()
            noise = noise_from(values, before)
            zero = float(values[BIAS])
            changes = np.log([noise.sigma / before.sigma, noise.gain / before.gain])
            if attempt and np.abs(changes).max() < _LEAST_SCALE / 2:
                break
        fitted = [(term, each.own(values)) for term, each in zip(histograms, linked, strict=True)]
        report = goodness_of_fit(fitted, int(free[:DARKS].sum()))
        return SkyFit(terms, free, lowest, solution, report, unevenness, noise)

    def _light_priors(
        self, unevenness: Sequence[Unevenness], noise: Noise
    ) -> tuple[list[Term], Mask]:
        """Return what is known of how the light varies, and the parameters that are free."""
        light = sum(each.light for each in unevenness)
        error = math.hypot(*(each.error for each in unevenness))
        if not self._sums.pixels[0]:
            # Too few frames to show if light changes from pixel to pixel, by twice its mean even.
            error = math.hypot(error, (2 * noise.parallel * noise.gain) ** 2)
        spread = light / noise.gain**2
        # Its skewness may be 1 either way, or twice a gamma distribution's.
        skew = max(spread**1.5, 2 * spread**2 / max(noise.parallel, 1e-9))
        skew = max(skew, sum(each.skew for each in unevenness) / noise.gain**3)
        # Its kurtosis may be as far from a normal one's as that of light which is on or off.
        kurtosis = max(2 * spread**2, 6 * spread**3 / max(noise.parallel, 1e-9) ** 2)
        priors = {SPREAD: (light, error), SKEW: (0.0, skew), KURTOSIS: (0.0, kurtosis)}
        free = np.r_[np.ones(SPREAD, bool), error > 0, skew > 0, kurtosis > 0, self.further_free]
        return [Prior(UNITS[k], *prior) for k, prior in priors.items() if free[k]], free

    def _checked_by_cumulants(self, fit: SkyFit) -> SkyFit:
        """Take the cumulants' answer if uneven light makes it the better; else check by it."""
        if len(self.skies) > 1 or not (self._sums.frames[0] and self._sums.pixels[0]):
            return fit
        values, measured, patches = fit.solution.values, self._sums.cumulants, fit.unevenness[2]
        measured = measured._replace(
            second=measured.second - max(patches.variance, patches.light),
            third=measured.third - 6 * fit.noise.gain * patches.light - patches.skew,
        )
        cameras = measured.cameras(fit.noise, HIDDEN_READ_NOISE[0])
        # Cloud inflates the fourth cumulant, so the camera that rests on it need only be lit.
        bright = bool(cameras) and not can_locate(cameras[0][1]) and cameras[-1][1].parallel > 0.5
        if bright and fit.histogram.deviance > LOST * measured.samples[0]:
            return self._by_cumulants_alone(fit, measured, *cameras[0])
        term = CumulantTerm(measured, values[:N_PARAMETERS])
        terms = [
            Linked(term, UNITS[:N_PARAMETERS], np.zeros(N_PARAMETERS), self.weight),
            *fit.terms[1:],
        ]
        # A peak's place and shape hold however the light varies, and a buried one's roughly.
        peak = values if fit.at_full_weight is None else fit.at_full_weight
        errors = fit.solution.errors * (1 if can_locate(fit.noise) else _BURIED_DOUBT)
        if (by_frame := fit.unevenness[0]).light:
            # The peak is that of the darkest frames, and a zero that wanders is another in those.
            errors[BIAS] = math.hypot(errors[BIAS], math.sqrt(by_frame.offsets))
            errors[READ_NOISE] = math.hypot(errors[READ_NOISE], by_frame.offsets)
        terms += [Prior(UNITS[k], peak[k], errors[k]) for k in (BIAS, READ_NOISE, SERIAL)]
        other = maximise(terms, values, fit.free, fit.lowest)
        error, other_error = fit.solution.errors[GAIN], other.errors[GAIN]
        better = values[SPREAD] > 0 and bool(fit.histogram.excess) and other_error < error
        if better or fit.contrast_noise > MOST_CONTRAST_NOISE:
            misfit = 2 * sum(each(other.values, fit.free).cost for each in (terms[0], *terms[-3:]))
            if bright and is_rare(misfit):
                return self._by_cumulants_alone(fit, measured, *cameras[0])
            noise = noise_from(other.values, fit.noise)
            fit = replace(fit, terms=list(terms), solution=other, noise=noise, at_full_weight=None)
            # Telling light from offsets takes the gain, which the histogram had wrong.
            return replace(fit, by_cumulants=True, unevenness=self._sums.unevenness(noise))
        difference = other.values[GAIN] - values[GAIN]
        return replace(fit, doubt=abs(difference) / 2 * is_rare((difference / other_error) ** 2))

    def _by_cumulants_alone(
        self, fit: SkyFit, measured: Cumulants, zero: float, noise: Noise
    ) -> SkyFit:
        """Start afresh, for light so uneven that its histogram has led nowhere."""
        values = np.concatenate([parameters_of(noise, zero), self.further])
        term = CumulantTerm(measured, values[:N_PARAMETERS])
        linked = Linked(term, UNITS[:N_PARAMETERS], np.zeros(N_PARAMETERS), self.weight)
        unevenness = self._sums.unevenness(noise)
        priors, free = self._light_priors(unevenness, noise)
        terms, lowest = [linked, *self.others(noise), *priors], lowest_values(noise)
        lowest[READ_NOISE] = min(lowest[READ_NOISE], fit.lowest[READ_NOISE])
        solution = maximise(terms, values, free, lowest)
        noise = noise_from(solution.values, noise)
        unevenness = self._sums.unevenness(noise)
        return SkyFit(terms, free, lowest, solution, fit.histogram, unevenness, noise, True)


def _off_the_saddle(terms: list[Term], first: Solution, free: Mask, lowest: Array) -> Solution:
    """
    Climb again from the other side, if the charge seems to be mostly serial.

    Serial charge imitates parallel charge of two thirds the gain, and a climb can stall there.
    """
    start = first.values.copy()
    if start[RATE] > start[SERIAL]:
        return first
    start[[GAIN, RATE, SERIAL]] = start[GAIN] * 2 / 3, start[RATE] + start[SERIAL], 0
    return min(first, maximise(terms, start, free, lowest), key=lambda solution: solution.cost)


def _offsets_of(unevenness: Sequence[Unevenness]) -> tuple[float, float]:
    """
    Return the variance of offsets, as a slope by that of the light and a constant.

    What is shared and is not light widens the peak, as read noise does.
    """
    mixed = [each for each in unevenness if each.variance]
    doubt = sum(each.error**2 for each in unevenness)
    slope = -sum(each.error**2 for each in mixed) / doubt if doubt else 0.0
    offsets = sum(each.variance - each.light for each in mixed)
    return slope, offsets - slope * sum(each.light for each in unevenness)


def lowest_values(noise: Noise) -> Array:
    """Return the least that each parameter may be, in a fit that starts from this camera."""
    camera = [-np.inf, (_LEAST_SCALE * noise.sigma) ** 2, _LEAST_SCALE * noise.gain, 0, 0]
    return np.array([*camera, 0, -np.inf, -np.inf, 0, -np.inf, 1e-9, 1e-9, 0, 0])


def _weighted(fit: SkyFit, weight: float) -> SkyFit:
    """Trust the skies less, which widens the errors. They are the first terms of the fit."""
    if weight == 1:
        return fit
    terms = [
        replace(term, weight=term.weight * weight)
        if isinstance(term, Linked) and term.design[RATE, RATE]
        else term
        for term in fit.terms
    ]
    solution = maximise(terms, fit.solution.values, fit.free, fit.lowest)
    first = fit.solution.values if fit.at_full_weight is None else fit.at_full_weight
    return replace(fit, terms=terms, solution=solution, at_full_weight=first)


def vague_priors(noise: Noise, first: int = 0, centred: bool = False) -> list[Term]:
    """
    Return what is known of any camera near this one, whose parameters start at ``first``.

    A camera that was fitted with these priors is ``centred`` where they have left it.
    """
    (variance, variance_error), (serial, serial_error) = HIDDEN_READ_NOISE, USUAL_SERIAL
    variance, serial = (
        (noise.sigma**2, noise.serial) if centred else (variance * noise.gain**2, serial)
    )
    # A read noise that is larger than the photon is plain to see, and must not be pulled down.
    scale = max(noise.gain, noise.sigma) ** 2
    return [
        Prior(UNITS[first + GAIN], noise.gain, _ANY_GAIN * noise.gain),
        Prior(UNITS[first + READ_NOISE], variance, variance_error * scale),
        Prior(UNITS[first + SERIAL], serial, serial_error, heavy_tails=True),
        Prior(UNITS[first + SERIAL], serial, MOST_SERIAL / 2),
    ]
