"""
Counting in single frames. ``docs/curves.rst`` derives it.

At a known flux, one function of a sample is unbiased and has the least variance. Here that flux,
the pilot, is the pixel's mean in the other frames of its run, within which the light shows no
change. A change that is too small to be seen would still be read too small, since a count
saturates. So each sample's departure from its pilot is stretched by as much as the departure of
its neighbours calls for. Neither the pilot nor the stretch has any of the sample's own noise.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from emccdproc._utils import Array, Image, Mask, PerFrame, Shape
from emccdproc._utils.compile import borrowing
from emccdproc._utils.runs import split_into_runs
from emccdproc.accumulate.kernel import COUNT, ROOT, SHOULDER, SIGNAL, STEP
from emccdproc.calibration.threshold import TermShape
from emccdproc.estimators.response import FLUXES
from emccdproc.estimators.unbiased import Unbiased

#: The weighted sums of a stamp: its photons in the plain sum and as counted, the variances of those
#: two, the photons that the pilots predict, the pixels per unit of response, and the usual light
#: of those that have a sample.
PLAIN, COUNTED, PLAIN_VARIANCE, VARIANCE, EXPECTED, AREA, PRESENT = range(7)
N_TOTALS = 7
#: The pixels whose departure stretches a sample's: three in the line on either side of it. Those
#: in its own line share its noise, through a trail.
N_NEIGHBOURS = 6
# The tables step evenly in the root of the flux. Half a step costs under 0.00003 photons.
_N_NODES = 512
_NODES = np.linspace(0, math.sqrt(FLUXES[-1]), _N_NODES) ** 2
_PER_ROOT = np.float32((_N_NODES - 1) / math.sqrt(FLUXES[-1]))
# After the weights of a sample's five terms, the tables hold these.
_LOSS, _WEIGHT, _SAVED = 5, 6, 7
#: Counting gets half its weight where the pilot rests on so many frames. In simulated runs of any
#: length, that keeps the bias from the pilot's noise under 0.5%.
FEW_FRAMES = np.float32(6)
# Past the inverse square of this many photons, runs end at a given share of change and not at a
# given significance. That share is about a fifth for one frame, which counting hardly feels.
_BRIGHT = 0.025
# A bias adds up over the pixels in the core of a star, which are about so many.
_CORE_PIXELS = 9
# The share of the frames that are marked as departing from their run which may not really do so.
_FALSE_MARKS = 0.1
_TINY = 1e-30


class Stamps(NamedTuple):
    """The stamps of one region in some frames, and their weights in its sum."""

    #: By frame and pixel, in photons on the detector.
    photons: Image
    #: The flat field's stamps, and the one that each frame has.
    responses: Image
    response_of: PerFrame
    #: The same for the weights.
    weights: Image
    weights_of: PerFrame
    #: Any image that is in proportion to the usual light, and a positive one of what may change.
    usual: Array
    profile: Array


def runs_in(photons: Image, weights: Image, dark_variance: float) -> tuple[Array, Mask]:
    """
    Return the edges of the runs of frames within which no sum with these ``weights`` changes.

    Also mark the frames that very likely depart from their run all the same, as each of many faint
    pulses does. That would be too weak a test to choose their estimate by, but sets their error.
    """
    edges, odd, series = np.array([0, len(photons)]), np.zeros(len(photons), bool), []
    for values, each in zip((photons @ weights.T).T.astype(float), weights, strict=True):
        if each.any():
            # No photon weighs more than one in a star of the weights' own shape does on average.
            size = np.sum(each**3) / np.sum(each**2)
            dark = dark_variance * np.sum(each**2) / (2 * size**2)
            # The root of amplified light has a variance of a half. Under zero lies only read noise.
            roots = np.sqrt(np.maximum(values / size, 0) + dark)
            roots += np.minimum(values / size, 0) / (2 * math.sqrt(dark))
            series.append(np.arcsinh(_BRIGHT * roots) / _BRIGHT)
            edges = np.union1d(edges, split_into_runs(series[-1], np.full(len(roots), 2.0)))
    for roots in series:
        means = np.add.reduceat(roots, edges[:-1]) / np.diff(edges)
        chances = special.erfc(np.abs(roots - np.repeat(means, np.diff(edges))))
        # The rule of Benjamini and Hochberg keeps the share of false marks to a given one.
        ranked = np.sort(chances)
        passed = ranked[ranked <= _FALSE_MARKS * np.arange(1, len(ranked) + 1) / len(ranked)]
        odd |= chances <= passed.max(initial=-1)
    return edges, odd


def neighbours_in(shape: Shape, trail_axis: int) -> Array:
    """Return the steps from a pixel of a flattened stamp to its neighbours."""
    along, across = (1, shape[1]) if trail_axis else (shape[1], 1)
    return np.array([way * across + step * along for way in (-1, 1) for step in (-1, 0, 1)])


@functools.lru_cache(maxsize=16)
def _by_root_of_flux(estimator: Unbiased) -> Array:
    weights, loss = (
        estimator.weights[:, [COUNT, SIGNAL, STEP, SHOULDER, ROOT]].T,
        estimator.flicker_loss,
    )
    in_darkness = estimator.influence() @ estimator.response.given_flux[0]
    left = FLUXES + (in_darkness - FLUXES) * (1 - loss * FLUXES)
    columns = *weights, loss, estimator.plain_variance, estimator.least_variance, left
    return np.array([np.interp(_NODES, FLUXES, column) for column in columns])


def tables_for(estimator: Unbiased, stretch: float, bin_frames: int) -> Array:
    """Return what the kernel needs at each pilot, if neighbours count for ``stretch`` in all."""
    *weights, loss, plain, least, left = _by_root_of_flux(estimator)
    # The stretch has noise of its own, so counting gets the weight that gives the least variance.
    gained, noise = (
        np.maximum(plain - least, 0),
        least * plain * (loss * stretch) ** 2 / N_NEIGHBOURS,
    )
    # It also leaves some bias where a bright pixel goes dark for one frame of a bin.
    cost = noise + _CORE_PIXELS * left**2 / bin_frames
    weight = gained / np.maximum(gained + cost, _TINY)
    saved = weight * (2 - weight) * gained - weight**2 * noise
    return np.array([*weights, loss, weight, saved], np.float32).T.copy()


def count(
    stamps: Stamps, edges: Array, neighbours: Array, estimator: Unbiased, bin_frames: int
) -> Array:
    """Return the `N_TOTALS` of each frame, given the ``edges`` of the runs."""
    noise, size = estimator.noise, stamps.photons.shape[1]
    pixels = np.flatnonzero(stamps.weights.any(axis=0))
    if pixels.size and not 0 <= pixels[0] + neighbours.min() < pixels[-1] + neighbours.max() < size:
        raise ValueError("The stamps have no margin round their weights.")
    # A change in the neighbours stands for a larger one at a star's peak, and a smaller beside it.
    profile = stamps.profile[pixels]
    stretches = profile / stamps.profile[pixels + neighbours[:, None]].sum(axis=0)
    typical = N_NEIGHBOURS * math.sqrt(profile @ stretches**2 / max(profile.sum(), _TINY))
    camera = noise.gain, noise.dark_mean, noise.dark_variance / noise.gain**2
    totals, work = np.zeros((len(stamps.photons), N_TOTALS)), np.zeros((5, size), np.float32)
    _count(
        *stamps[:-1], pixels, stretches.astype(np.float32), edges, neighbours,
        tables_for(estimator, typical, bin_frames),
        estimator.response.grid.term_shape, tuple(np.array(camera, np.float32)), work, totals,
    )  # fmt: skip
    return totals


@borrowing
def _count(
    photons: Image, responses: Image, response_of: PerFrame, weights: Image, weights_of: PerFrame,
    usual: Array, pixels: Array, stretches: Array, edges: Array, neighbours: Array, tables: Array,
    shape: TermShape, camera: tuple[float, ...], work: Array, totals: Array,
) -> None:  # fmt: skip
    (gain, dark_mean, dark_variance), (_, slope, start, knee, top, unit) = camera, shape
    zero, one, two = np.float32(0), np.float32(1), np.float32(2)
    light, seen, number, pilots, departures = work[0], work[1], work[2], work[3], work[4]
    per_root, lowest_root = one / np.sqrt(unit), np.sqrt(knee)
    for run in range(len(edges) - 1):
        for pixel in range(len(light)):
            light[pixel] = seen[pixel] = number[pixel] = 0
        for frame in range(edges[run], edges[run + 1]):
            line, response = photons[frame], responses[response_of[frame]]
            for pixel in range(len(light)):
                known = line[pixel] == line[pixel]
                light[pixel] += line[pixel] if known else zero
                seen[pixel] += response[pixel] if known else zero
                number[pixel] += one if known else zero
        for frame in range(edges[run], edges[run + 1]):
            line, response = photons[frame], responses[response_of[frame]]
            for pixel in range(len(light)):
                others = (light[pixel] - line[pixel]) / (seen[pixel] - response[pixel])
                # A sample that is alone in its run has only itself to go by.
                pilots[pixel] = others * response[pixel] if number[pixel] > one else line[pixel]
                departure = line[pixel] - pilots[pixel]
                departures[pixel] = departure if departure == departure else zero
            weight_of = weights[weights_of[frame]]
            plain = counted = plain_variance = variance = expected = area = present = 0.0
            for n, pixel in enumerate(pixels):
                x, pilot = line[pixel], pilots[pixel]
                if weight_of[pixel] == 0 or x != x:
                    continue
                flux, n_others = pilot if pilot > zero else zero, number[pixel] - one
                node = min(np.sqrt(flux) * _PER_ROOT + np.float32(0.5), np.float32(_N_NODES - 1))
                row, signal = tables[int(node)], x * gain + dark_mean
                ramp = min(max(signal * slope + start, zero), one)
                root = (np.sqrt(min(max(signal, knee), top)) - lowest_root) * per_root
                steps = ramp * ramp * (row[2] * (np.float32(3) - two * ramp) + row[3] * ramp * ramp)
                best = row[0] + row[1] * signal + steps + row[4] * root
                around = zero
                for step in neighbours:
                    around += departures[pixel + step]
                around *= stretches[n]
                own_variance = two * pilot + dark_variance
                # The pilot's own noise is a departure too, of a known mean square.
                missed = (best - flux) * around + own_variance / max(n_others, one)
                trust = n_others**2 / (n_others**2 + FEW_FRAMES**2)
                estimate = x + trust * row[_WEIGHT] * (best + row[_LOSS] * missed - x)
                weight = weight_of[pixel] / response[pixel]
                plain += weight * x
                counted += weight * estimate
                plain_variance += weight * weight * own_variance
                variance += weight * weight * (own_variance - trust * (two - trust) * row[_SAVED])
                expected += weight * pilot
                area += weight
                present += weight_of[pixel] * usual[pixel]
            total = totals[frame]
            total[PLAIN], total[COUNTED], total[EXPECTED] = plain, counted, expected
            total[PLAIN_VARIANCE], total[VARIANCE] = plain_variance, variance
            total[AREA], total[PRESENT] = area, present
