"""Choosing what to guide on: the guide that suits the scene, unless another clearly beats it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from emccdproc._utils import Cube
from emccdproc._utils.significance import critical_sigmas
from emccdproc.calibration.calibrate import Calibration
from emccdproc.io.stack import Stack, head_length
from emccdproc.lucky.drift import Drift
from emccdproc.lucky.field import extended_guide, field_guide
from emccdproc.lucky.guide import CLEAR, CORRELATION, STAR, Box, Guide
from emccdproc.lucky.options import AUTO, Guiding
from emccdproc.lucky.ranking import scatter
from emccdproc.lucky.sample import MOST_FRAMES, sample_of
from emccdproc.lucky.scene import Scene, View
from emccdproc.lucky.star import HALO_WIDTHS, NARROWEST, Star, autocorrelation, core_sigma
from emccdproc.lucky.trial import Trial

# A field is learnt from up to so many samples, which take about 400 MiB while it is.
_SAMPLES_FOR_FIELD = 2**25
# An extended object is learnt from up to so many frames, and guides are tried on so many.
_FRAMES_FOR_EXTENDED, _FRAMES_FOR_TRIAL = 128, 400
# The stacks of an extended object are compared at so many scales, from the core's width up.
_SCALES = 3
# An extended object is matched on coarser detail until this share of the peaks is light, or the
# detail is this share of the object's box.
_WELL_SEEN, _COARSEST = 0.85, 1 / 30
# The finest detail of a field or an object is no coarser than this, in pixels. What looks coarser
# is the size of its features, and not of the telescope's core.
_COARSEST_CORE = 1.5
# Over steps of so many widths of the core, speckles bend the autocorrelation by 0.3 of itself for
# one star and 0.1 for a cluster. Simulated planets stayed under zero for cores of one pixel, and
# under 0.06 for wider ones.
_LAG_WIDTHS, _BEND_OF_ONE, _BEND_OF_MANY = 2.4, 0.2, 0.1


@dataclass(frozen=True)
class Chosen:
    """A guide, with all that is needed to find it in any frame."""

    guide: Guide
    view: View
    drift: Drift
    signal_fraction: float
    #: The guide's usual flux, its scatter, and the share of that variance which is not noise.
    flux: float
    flux_scatter: float
    flicker: float


def choose_guide(
    stack: Stack, calibration: Calibration | None, guiding: Guiding, threads: int
) -> Chosen:
    """Learn the guide from the first frames. The same frames always give the same guide."""
    sample = sample_of(stack, calibration)
    scene = Scene.of(sample, View.of(sample), guiding.box is None, threads)
    box = guiding.box or (slice(0, stack.shape[0]), slice(0, stack.shape[1]))
    align, on_star = STAR if guiding.position is not None else guiding.align, None
    crowded = wide_star = False
    if align in (AUTO, STAR):
        star = Star(scene, guiding.position, guiding.box, guiding.sigma)
        on_star, seen = _tried(star, scene, box), scene.upright(box)
        alone, crowded = on_star.company(star.sigma)
        wide_star = not crowded and on_star.is_peaked(star.sigma)
        wide_star = wide_star and _bend(seen, star.sigma, _BEND_OF_ONE) > CLEAR
        # A third star may hide among the ghosts of a pair.
        alone &= on_star.guide.name == STAR and (wide_star or _bend(seen, 1, 0) > CLEAR)
        if align == STAR or alone or len(scene) == 1:
            return _chosen(on_star, scene, sample.drift)

    length = min(_SAMPLES_FOR_FIELD // math.prod(stack.shape), MOST_FRAMES)
    if length > head_length(stack.shape) and (stack.n_frames or length) > len(scene):
        scene = Scene.of(sample.lengthened(stack, length), scene.view, scene.drifts, threads)
    tried, seen = scene.first(_FRAMES_FOR_TRIAL), scene.upright(box)
    sigma = guiding.sigma or min(core_sigma(tried.upright(box)), _COARSEST_CORE)
    # A close pair along one axis hides its speckles along that.
    extended = not wide_star and _lacks_speckles(seen) and _lacks_speckles(seen.swapaxes(1, 2))
    # The guides stand in the order in which they suit the scene.
    guides = [] if on_star is None else [on_star.guide]
    if align != CORRELATION:
        guides.insert(0 if crowded else 1, field_guide(scene, box, sigma))
    if align == CORRELATION or (align == AUTO and extended):
        guides.insert(0, _extended(scene.first(_FRAMES_FOR_EXTENDED), box, sigma, guiding.sigma))
    # Aligning on the middle of the light would sharpen a star's halo, but lose its core.
    scales = sigma * HALO_WIDTHS ** np.arange(_SCALES if extended else 1.0)
    winner, *challengers = (Trial.of(guide, tried, box) for guide in guides)
    for trial in challengers:
        winner = trial if trial.beats(winner, scales) else winner
    if on_star is not None and winner.guide is on_star.guide:
        # The same as when the star is asked for, so that a table can be retraced.
        winner = on_star
    return _chosen(winner, scene, sample.drift)


def _tried(star: Star, scene: Scene, box: Box) -> Trial:
    trial = Trial.of(star.guide(), scene, box)
    if star.sigma >= NARROWEST:
        return trial
    # A core of one pixel cannot be checked on its neighbours, and would pass for noise.
    wider = Trial.of(star.shaped(NARROWEST), scene, box)
    return replace(trial, signal_fraction=wider.signal_fraction)


def _lacks_speckles(frames: Cube) -> bool:
    """Light that is too faint to tell, or surely has some speckles, is taken for stars."""
    return _bend(frames, 1, _BEND_OF_MANY) < -CLEAR and _bend(frames, 1, 0) < critical_sigmas()


def _bend(frames: Cube, sigma: float, share: float) -> float:
    """
    Return by how many errors the autocorrelation bends up by more than a ``share`` of itself.

    Speckles of the width ``sigma`` make it fall steeply and then level off. That of a resolved
    object starts with a round top, or falls evenly.
    """
    lags = 1 + np.arange(3) * round(_LAG_WIDTHS * sigma)
    if frames.shape[1] <= lags[-1] or len(frames) == 1:
        return 0.0
    near, middle, far = autocorrelation(frames, lags)
    # What is even is sky, of which some may be left.
    level = np.square(frames.sum(axis=(1, 2))) / frames[0].size
    excess = near - 2 * middle + far - share * np.maximum(middle - level, 0)
    error = excess.std(ddof=1) / math.sqrt(len(excess))
    return float(excess.mean() / error) if error else 0.0


def _extended(scene: Scene, box: Box, sigma: float, given: float | None) -> Guide:
    """Where fine detail drowns in noise, coarser detail may still give the shift."""
    while True:
        guide = extended_guide(scene, box, sigma)
        if given or sigma > _COARSEST * min(guide.templates.shape[1:]):
            return guide
        if Trial.of(guide, scene, box).signal_fraction > _WELL_SEEN:
            return guide
        sigma *= HALO_WIDTHS


def _chosen(trial: Trial, scene: Scene, drift: Drift) -> Chosen:
    # The black and the white squares of a chessboard share the light's changes, but no noise.
    steps, shared = np.diff(trial.fluxes, axis=0), 0.0
    if len(steps) > 1:
        black, white = steps.argsort(axis=0).argsort(axis=0).T - (len(steps) - 1) / 2
        shared = max(black @ white / (black @ black) - CLEAR / math.sqrt(len(steps)), 0.0)
    flux = trial.fluxes.sum(axis=1)
    usual = float(np.median(flux)), scatter(flux), 2 * shared / (1 + shared)
    return Chosen(trial.guide, scene.view, drift, trial.signal_fraction, *usual)
