"""
Following the zero through a block of frames.

A rough zero from each frame finds jumps of any size. The read-noise peak, where the light leaves
one, then gives the zero precisely.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from emccdproc._utils import Array, Mask, PerFrame
from emccdproc._utils.runs import edges_of, excess_variance, labels_of, split_into_runs
from emccdproc._utils.significance import critical_sigmas, is_rare
from emccdproc.bias.baseline import trusted
from emccdproc.calibration.bad_frames import LONG_NIGHT
from emccdproc.calibration.gain_score import flux_node, lowest_of
from emccdproc.calibration.levels import GAIN_STEP
from emccdproc.calibration.patches import FAR, LOWEST, MEAN, NEAR, RARE_ROOT, Patches
from emccdproc.camera.noise import Noise

# Up to this flux, all but one patch in 3,000 have a pixel without a photon.
_FAINT = 1.5
# How far a rough zero may be off, in read noises. In bright light it also moves by the signal of
# the sky times any unseen change of gain, and by a change of the sky times any error of the model.
_ROUGH, _UNSEEN_GAIN, _MODEL_ERROR = 0.5, 0.02, 0.15


def camera_at(noise: Noise, step: int, flux: float) -> Noise:
    """Return the distribution under ``flux`` electrons, in the class of gain ``step``."""
    return replace(noise, gain=noise.gain * math.exp(GAIN_STEP * step), parallel=flux)


def kinds_of(steps: Array, flux: Array) -> list[tuple[int, float, Mask]]:
    """Return each class of gain and `flux_node` that occurs, and where."""
    keys = steps + 1j * flux_node(flux)
    distinct = keys[:1] if (keys == keys[0]).all() else np.unique(keys)
    return [(int(key.real), float(key.imag), keys == key) for key in distinct]


class RoughZeros(NamedTuple):
    """A zero from each patch: from its lowest sample in faint light, else from its moments."""

    values: Array
    plain: Mask
    #: For each frame: the variance of one value, whether the light is faint, and its signal.
    variance: PerFrame
    faint: Mask
    signal: PerFrame
    #: How far one highly amplified sample may lower the value of its patch.
    dip: PerFrame
    #: About how far light that changes from pixel to pixel, as speckles do, may have moved them.
    patchy: PerFrame

    @classmethod
    def of(
        cls, patches: Patches, noise: Noise, read_variance: float, steps: Array, flux: PerFrame,
        speckled: bool = False,
    ) -> Self:  # fmt: skip
        """Estimate them for frames with these classes of gain and this ``flux``."""
        gain, faint, moments = (
            noise.gain * np.exp(GAIN_STEP * steps),
            flux < _FAINT,
            patches.moments,
        )
        second = read_variance + 2 * flux * gain**2
        variance = (second + 3 * (second / (2 * gain)) ** 2) / patches.size
        values = np.empty(patches.plain.shape, np.float32)
        patchy = np.zeros(len(flux))
        if speckled:
            # The variance tells nothing, but there is darkness between speckles. The lowest
            # sample of a patch lies above the zero by less than the signal.
            values[:], patchy = moments[LOWEST], flux * gain * ~faint / critical_sigmas()
        elif not faint.all():
            per_variance = (0.5 / gain[:, None]).astype(np.float32)
            values[:] = moments[MEAN] - (moments[NEAR] - np.float32(read_variance)) * per_variance
            patchy = ((moments[FAR] - moments[NEAR]) * patches.plain).sum(axis=1) * ~faint
            patchy = patchy / (2 * gain * np.maximum(patches.plain.sum(axis=1), 1))
        for step, node, where in kinds_of(steps, flux):
            if (where := where & faint).any():
                lowest, variance[where] = lowest_of(camera_at(noise, step, node), patches.size)
                values[where] = moments[LOWEST, where] - lowest
        dip = (RARE_ROOT * (RARE_ROOT + 2 * np.sqrt(flux))) ** 2 * gain / (2 * patches.size)
        return cls(values, patches.plain, variance, faint, flux * gain, dip * ~faint, patchy)

    def per_frame(self) -> tuple[PerFrame, PerFrame]:
        """Return the mean of each frame, and its inverse variance."""
        number = self.plain.sum(axis=1)
        means = (self.values * self.plain).sum(axis=1) / np.maximum(number, 1)
        return means, number / self.variance

    def jumps(self, offsets: PerFrame, usual_signal: float, sigma: float) -> PerFrame:
        """Return the zero of the runs that are clearly off by more than ``offsets``, else 0."""
        means, weights = self.per_frame()
        light = _UNSEEN_GAIN * self.signal + _MODEL_ERROR * np.abs(self.signal - usual_signal)
        leeway, means = _ROUGH * sigma + light * ~self.faint, means - offsets
        if not np.any((np.abs(means) > leeway) & (weights > 0)):
            return np.zeros(len(means))
        softened = weights / (1 + weights * leeway**2)
        edges = split_into_runs(means, softened)
        variances = softened**2 / np.maximum(weights, math.ulp(1))
        columns = softened, softened * means, softened * leeway, softened * self.patchy, variances
        weight, total, leeways, patchy, variance = np.add.reduceat(columns, edges[:-1], axis=1)
        leeways = np.hypot(leeways, np.maximum(patchy, 0))
        chance = critical_sigmas(LONG_NIGHT) * np.sqrt(variance)
        dips = softened * self.dip / np.maximum(self.plain.sum(axis=1), 1)
        chance += np.maximum.reduceat(dips, edges[:-1]) * (total < 0)
        clear = np.abs(total) > np.hypot(chance, critical_sigmas() * leeways)
        return (total / np.where(clear, weight, np.inf))[labels_of(edges)]


class Followed(NamedTuple):
    """The zeros that come off pools of frames."""

    zero: Array
    #: Whether only a jump gave it, with no peak in its run.
    guessed: Mask
    #: Its error squared, as if each pool's were its own. It is 0 for the calibration's zero.
    variance: Array


@dataclass(frozen=True)
class Peaks:
    """The peaks of pools of frames, as signals beyond the calibration's zero."""

    centre: Array
    #: Infinite where no peak is seen.
    error: Array
    #: How far light may pull a peak from the zero.
    doubt: Array

    def followed(self, jumps: Array, scatter: float, correction: float) -> Followed:
        """
        Return each pool's zero.

        A run of pools that has clearly moved gets its own mean, and any other the calibration's.
        Each pool then moves towards its own peak as far as the ``scatter`` of the zero warrants.
        ``correction`` makes the mean of the calibration's own frames come out as it was fitted.
        """
        zeros, guessed, variance = jumps.copy(), np.ones(len(jumps), bool), np.zeros(len(jumps))
        for run in (slice(*ends) for ends in pairwise(edges_of(jumps))):
            centre, error = self.centre[run], self.error[run]
            if not (seen := np.isfinite(error)).any():
                continue
            weights = 1 / (error**2 + scatter**2)
            weights /= excess_variance(centre, weights)
            edges = split_into_runs(centre, weights)
            weight, total, doubt = np.add.reduceat(
                [weights, weights * centre, weights * self.doubt[run]], edges[:-1], axis=1
            )
            chance = critical_sigmas(LONG_NIGHT) * np.sqrt(weight)
            leeway = critical_sigmas() * np.hypot(scatter * weight, doubt)
            moved = (np.abs(total) > np.hypot(chance, leeway)) | bool(jumps[run.start])
            weight, labels = np.where(moved & (weight > 0), weight, np.inf), labels_of(edges)
            level = (total / weight)[labels]
            departure = (centre - level + correction * ~moved[labels]) * seen
            own = _scatter_of(departure[seen], error[seen], scatter)
            zeros[run], guessed[run] = level + trusted(departure, error, own), False
            variance[run] = (np.diff(edges) / weight)[labels] * (not own)
        return Followed(zeros, guessed, variance)


def _scatter_of(departures: Array, errors: Array, known: float) -> float:
    """Return the scatter of some zeros if it is clearly more than is ``known``, and else that."""
    pulls = departures**2 / (errors**2 + known**2)
    # A few zeros that have jumped are no jitter of the others.
    if not is_rare(np.minimum(pulls, critical_sigmas() ** 2).sum(), pulls.size):
        return known
    return math.sqrt(max(np.mean(departures**2 - errors**2), known**2))
