"""
The camera as a model and the sky of some frames show it together.

The model is the prior. Its zero, read noise, gain and serial charge are taken to be the frames'
too, unless the frames reject that; then their own are used. A stated model has no errors.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from emccdproc._utils import Array, Histogram
from emccdproc._utils.significance import is_rare
from emccdproc.calibration.sky import SkySums, sky_bins
from emccdproc.calibration.sky_fit import (
    DARKS,
    FURTHER_RATE,
    MOST_SERIAL,
    SIZE,
    UNITS,
    SkyFit,
    SkyProblem,
    vague_priors,
)
from emccdproc.calibration.speckled import PassingLight, speckled_fit
from emccdproc.camera.histogram_fit import (
    BIAS,
    GAIN,
    N_PARAMETERS,
    RATE,
    READ_NOISE,
    SERIAL,
    Bins,
    HistogramFit,
    HistogramTerm,
    parameters_of,
)
from emccdproc.camera.likelihood import Linked, Prior, Solution, Term, maximise, total_of
from emccdproc.camera.model import EMCCDModel
from emccdproc.camera.noise import Noise

# The rows of a design for a histogram whose light does not vary.
_EVEN_LIGHT = np.zeros((N_PARAMETERS - RATE - 1, SIZE))
_SHARED = frozenset({BIAS, READ_NOISE, GAIN, SERIAL})
# How far the frames' read variance and gain may be from the model's, as shares.
# These only keep a fit finite where the frames say nothing.
_VAGUE_VARIANCE, _VAGUE_GAIN = 2.0, 1.0
# A difference of so many standard errors needs no second fit to confirm it.
_BEYOND_DOUBT = 30
# The chi-square that a parameter must gain to improve an estimate: Akaike's criterion.
_WORTH_A_PARAMETER = 2


@dataclass(frozen=True)
class SkyCalibration:
    """The camera as these frames show it."""

    noise: Noise
    #: Of the zero, read noise, gain, serial and parallel charge, from `BIAS` to `RATE`.
    covariance: Array
    #: How the gain was checked, for the header.
    check: str
    #: The zero beyond the model's, as a signal.
    zero: float = 0.0
    #: The parameters in which the frames differ from the model.
    rejected: frozenset[int] = frozenset()
    #: Those, and any in which they may differ instead. All these are the frames' own.
    freed: frozenset[int] = frozenset()
    #: The variance of the frames' zeros that was not followed, in ADU squared.
    jitter: float = 0.0
    sky_fit: HistogramFit | None = None
    #: What an error of the trail moves between the zero and the sky. It leaves the flux as it is.
    trail_offset: float = 0.0
    #: The number of frames over which that jitter keeps its value.
    jitter_frames: float = 1.0
    trail_error: float = 0.0
    #: False if the histogram of a steady sky has another shape than the model's.
    described: bool = True
    #: The share by which the frames alone give another gain than the one that is used.
    gain_offset: float = 0.0
    #: Whether any light passes over the sky in patches, and whether it was fitted as speckles.
    patchy: bool = False
    speckled: bool = False

    @property
    def gain_error(self) -> float:
        """The standard error of the gain."""
        return math.sqrt(self.covariance[GAIN, GAIN])


@dataclass(frozen=True)
class ModelPrior:
    """
    A model as a likelihood: that of the histogram which its darks were expected to have.

    With few darks the gain, the charge and the bias trade along a curve. A covariance cannot
    hold that, and this does.
    """

    noise: Noise
    darks: Linked | None = None
    #: Of the darks alone, and what the model's errors of the zero and the dark charge have beyond.
    covariance: Array | None = None
    zero_variance: float = 0.0
    rate_variance: float = 0.0
    #: The samples of the sky, if the model was fitted on lit frames. It then has no dark charge.
    sky_samples: float = 0.0

    @classmethod
    def of(cls, model: EMCCDModel, noise: Noise, exposure: float | None) -> "ModelPrior":
        """Return the prior of a model whose frames of this ``exposure`` have this ``noise``."""
        if (fit := model.fit) is None:
            return cls(noise)
        if fit.sky is not None:
            return cls._of_lit_frames(model, noise)
        bins, values, n_samples = sky_bins(noise), parameters_of(noise), fit.observed.sum()
        term = HistogramTerm(bins, np.full(bins.size, n_samples / bins.size), noise)
        term.counts = term.expected(values)
        term.refine(values)
        design = np.vstack([UNITS[DARKS:], _EVEN_LIGHT])
        darks, free = Linked(term, design, np.zeros(N_PARAMETERS)), np.arange(SIZE) >= DARKS
        start, priors = values @ design, vague_priors(noise, DARKS, centred=True)

        def covariance_with(darks: Linked) -> Array:
            solution = maximise([darks, *priors], start, free, np.where(free, -np.inf, 0))
            return solution.covariance[DARKS:, DARKS:]

        # The fit may have widened its errors, or had fewer samples in effect.
        covariance, errors = covariance_with(darks), model.errors
        if (weight := covariance[GAIN, GAIN] / errors["adu_per_photon"] ** 2) < 1:
            darks = replace(darks, weight=weight)
            covariance = covariance_with(darks)
        charge = {"p_parallel": 1, "dark_current": exposure or 0}
        slopes = np.array([charge.get(name, 0) for name in fit.names])
        beyond = np.array([errors["bias"] ** 2, slopes @ fit.covariance @ slopes])
        beyond = np.maximum(beyond - covariance[[BIAS, RATE], [BIAS, RATE]], 0)
        return cls(noise, darks, covariance, *beyond.tolist())

    @classmethod
    def _of_lit_frames(cls, model: EMCCDModel, noise: Noise) -> "ModelPrior":
        """Return a normal prior. A sky has photons enough for that."""
        assert model.fit is not None
        index = [
            model.fit.names.index(n) for n in ("bias", "read_noise", "adu_per_photon", "p_serial")
        ]
        scale = [1, 2 * noise.sigma, 1, model.n_stages / math.log(model.em_gain)]
        covariance = np.zeros((RATE + 1, RATE + 1))
        covariance[:RATE, :RATE] = model.fit.covariance[np.ix_(index, index)] * np.outer(
            scale, scale
        )
        errors = np.sqrt(np.diag(covariance)[:RATE]) + 1e-12
        variances, axes = np.linalg.eigh(covariance[:RATE, :RATE] / np.outer(errors, errors))
        rows, values = axes.T / errors, parameters_of(noise)[:RATE]
        priors = [
            Prior(row @ UNITS[DARKS : DARKS + RATE], row @ values, math.sqrt(max(variance, 1e-12)))
            for row, variance in zip(rows, variances, strict=True)
        ]
        darks = _of_darks(priors)
        return cls(noise, darks, covariance, sky_samples=float(model.fit.observed.sum()))

    @property
    def values(self) -> Array:
        """The parameters of the darks, from `BIAS` to `RATE`."""
        return parameters_of(self.noise)[: RATE + 1]

    def unchecked(self, reason: str, wander: float = 0.0) -> SkyCalibration:
        """Return the model as it stands, for frames whose zero may ``wander`` by so much."""
        covariance = (
            np.zeros((RATE + 1,) * 2) if self.covariance is None else self.covariance.copy()
        )
        covariance[BIAS, BIAS] += self.zero_variance + wander**2
        return SkyCalibration(
            self.noise, self.scaled(covariance, self.noise), f"could not be checked: {reason}"
        )

    def scaled(self, covariance: Array, noise: Noise) -> Array:
        """Return a fit's covariance as that of the read noise, not its square."""
        scale = np.array([1, 0.5 / noise.sigma, 1, 1, 1])
        return covariance * np.outer(scale, scale) + np.diag([0, 0, 0, 0, self.rate_variance])


def _of_darks(priors: Sequence[Term]) -> Linked:
    """Return priors on the darks' parameters as one term, which can be weighted."""
    design = UNITS * (np.arange(SIZE) >= DARKS)
    return Linked(functools.partial(total_of, priors), design, np.zeros(SIZE))


def fit_with_prior(
    prior: ModelPrior, sums: SkySums, overscan: Histogram | None, bins: Bins,
    starts: list[tuple[float, Noise]], luck: float, passing: PassingLight,
) -> SkyFit:  # fmt: skip
    """Fit the darks and the sky, not yet tied. Signals count from the model's zero."""
    known, others = prior.noise, list[Term]()
    weight = 1.0
    if prior.darks is not None:
        priors = _of_darks(vague_priors(known, DARKS, centred=True))
        if prior.sky_samples:
            # The model was most likely fitted on these very samples, which must not count twice.
            sizes = sorted([prior.sky_samples, float(sums.samples[0])])
            weight = 1 / (1 + sizes[0] / sizes[1])
            # Its covariance holds the vague priors, which do count once.
            priors = replace(priors, weight=1 - weight)
        others += [replace(prior.darks, weight=prior.darks.weight * weight), priors]
    drifts = {READ_NOISE: _VAGUE_VARIANCE * known.sigma**2, GAIN: _VAGUE_GAIN * known.gain}
    for k, error in (drifts | {SERIAL: MOST_SERIAL}).items():
        others.append(Prior(UNITS[k] - UNITS[DARKS + k], 0.0, error))
    if overscan is not None:
        term = HistogramTerm(bins, overscan, known, starts[0][0])
        term.refine(parameters_of(known, starts[0][0]))
        design = np.vstack([UNITS[:RATE], UNITS[FURTHER_RATE], _EVEN_LIGHT])
        others.append(Linked(term, design, np.zeros(N_PARAMETERS)))
    further = np.r_[known.parallel, prior.values]
    free = np.array([overscan is not None, *[prior.darks is not None] * len(prior.values)])
    free[-1] &= not prior.sky_samples
    problem = SkyProblem(
        bins,
        [(0, sums)],
        lambda _: others,
        further,
        free,
        weight,
        luck,
        passing.variance + passing.error,
    )
    fit = speckled_fit(problem, known, passing) if passing.is_speckle else None
    return fit or problem.fit(starts)


def posterior(prior: ModelPrior, fit: SkyFit, wander: float) -> SkyCalibration:
    """
    Tie the frames' parameters to the model's wherever they do not reject it.

    The zero may ``wander`` from the model's by so much in any case; at infinity it is not tied.
    """
    wander = math.sqrt(wander**2 + prior.zero_variance)
    shared = _SHARED - {BIAS} if math.isinf(wander) else _SHARED
    differences = UNITS[:RATE] - UNITS[DARKS : DARKS + RATE]
    scatter = differences @ fit.solution.covariance @ differences.T
    scatter[BIAS, BIAS] += wander**2 if BIAS in shared else 0
    scatter[GAIN, GAIN] += fit.doubt**2
    far = np.abs(differences @ fit.solution.values) > _BEYOND_DOUBT * np.sqrt(np.diag(scatter))

    @functools.cache
    def tied(which: frozenset[int]) -> Solution:
        return _tied(fit, which, wander) if which else fit.solution

    def chi_square(which: frozenset[int]) -> float:
        return 2 * (tied(which).cost - fit.solution.cost)

    kept = near = frozenset(k for k in shared if not far[k])
    while is_rare(chi_square(kept)):
        gains = {k: chi_square(kept) - chi_square(kept - {k}) for k in kept}
        best = max(gains.values())
        # Where the frames cannot tell which of several has changed, none of them is trusted.
        if not (changed := {k for k in kept if is_rare(gains[k]) and not is_rare(best - gains[k])}):
            break
        kept -= changed
    proven = {k for k in near - kept if is_rare(chi_square(kept | {k}) - chi_square(kept))}
    rejected, solution = (shared - near) | proven, tied(kept)
    if BIAS in kept and prior.darks is not None and chi_square(kept) > _WORTH_A_PARAMETER:
        # A zero often moves between darks and night, and by too little to prove. So the tie
        # gives way by as much as the difference has beyond chance.
        gained = chi_square(kept) - chi_square(kept - {BIAS})
        if gained > _WORTH_A_PARAMETER:
            moved = differences[BIAS] @ tied(kept - {BIAS}).values
            further = moved * math.sqrt(1 - _WORTH_A_PARAMETER / gained)
            solution = _tied(fit, kept, math.hypot(wander, further))
    chosen = [BIAS, READ_NOISE, GAIN + DARKS * (GAIN in kept), DARKS + SERIAL, DARKS + RATE]
    zero, variance, gain, serial, rate = solution.values[chosen].tolist()
    by_frame, by_pixel, patches = fit.unevenness
    noise = replace(prior.noise, gain=gain, serial=serial, parallel=rate)
    offsets = by_frame.offsets + by_pixel.offsets
    if offsets or variance != prior.values[READ_NOISE]:
        noise = replace(noise, read_noise=math.sqrt(variance + offsets))
    covariance = prior.scaled(solution.covariance[np.ix_(chosen, chosen)], noise)
    covariance[GAIN, GAIN] += fit.doubt**2 * (GAIN not in kept)
    return SkyCalibration(
        noise, covariance, _check(fit, scatter, kept, rejected), zero, rejected, _SHARED - kept,
        by_frame.offsets, fit.histogram, patchy=patches.light > 0, speckled=fit.speckled,
    )  # fmt: skip


def _tied(fit: SkyFit, which: frozenset[int], wander: float) -> Solution:
    """Return the best fit in which the sky has ``which`` of the darks' parameters."""
    terms, design, free = list(fit.terms), UNITS.copy(), fit.free.copy()
    for k in which:
        if slack := {BIAS: wander, GAIN: fit.doubt * (not fit.speckled)}.get(k):
            terms.append(Prior(UNITS[k] - UNITS[DARKS + k], 0.0, slack))
        else:
            design[k], free[k] = UNITS[DARKS + k], False
    # Start from whichever side knows each parameter better, and keep the sky's mean signal.
    own, errors = fit.solution.values, fit.solution.errors
    start = own.copy()
    for k in which:
        if errors[k] < errors[DARKS + k]:
            start[DARKS + k] = own[k]
    start = design @ start
    start[RATE] = max(own[BIAS] + own[RATE] * own[GAIN] - start[BIAS], 0) / start[GAIN]
    whole = Linked(functools.partial(total_of, terms), design, np.zeros(SIZE))
    solution = maximise([whole], start, free, fit.lowest)
    return Solution(
        design @ solution.values, design @ solution.covariance @ design.T, solution.cost
    )


def _check(fit: SkyFit, scatter: Array, kept: frozenset[int], rejected: frozenset[int]) -> str:
    """Say how the gain was checked, and how small a change would have shown."""
    others, variance = sorted(kept - {GAIN}), scatter[GAIN, GAIN]
    if others:
        # Less what the other ties explain of it.
        shared = scatter[others, GAIN]
        variance -= shared @ np.linalg.lstsq(scatter[np.ix_(others, others)], shared, None)[0]
    share = math.sqrt(max(variance, 0)) / fit.solution.values[DARKS + GAIN]
    if not share < _VAGUE_GAIN / 2:
        return "could not be checked: too few photons"
    verdict = "agrees with" if GAIN in kept else "differs from" if GAIN in rejected else "replaces"
    source = "cumulants" if fit.by_cumulants else "histogram"
    return f"sky {source}, to {100 * share:.2g}%: {verdict} the model"
