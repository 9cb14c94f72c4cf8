"""Choosing what to guide on: the simplest guide that no other clearly beats."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Cube
from emccdproc.calibration.calibrate import Calibration
from emccdproc.io.stack import Stack, head_length
from emccdproc.lucky.drift import Drift
from emccdproc.lucky.field import extended_guide, field_guide
from emccdproc.lucky.guide import CORRELATION, STAR, Guide
from emccdproc.lucky.options import AUTO, Guiding
from emccdproc.lucky.sample import MOST_FRAMES, sample_of
from emccdproc.lucky.scene import Scene, View, moved
from emccdproc.lucky.star import HALO_WIDTHS, Star, autocorrelation, core_sigma, half_width, search_reach
from emccdproc.lucky.trial import Trial
from emccdproc.lucky.windows import brightest, gaussian, smoothed

# A field is learnt from up to so many samples, which take about 300 MiB while it is.
_SAMPLES_FOR_FIELD = 2**25
# An extended object is learnt from up to so many frames, and guides are tried on so many.
_FRAMES_FOR_EXTENDED, _FRAMES_FOR_TRIAL = 128, 400
# Other light is worth a trial if it may hold this share of the power of the guide's own detail.
_LEAST_GAIN = 0.1
# A wrong choice between guides that are this many errors apart costs little.
_CLEAR = 2
# The top of an image, over the mean that its light sees: 1 for a disc, 2 for a Gaussian, and more
# for a real star. A disc that the seeing has blurred by a quarter of its radius has 1.5.
_PEAKED = 1.75
# Extended objects are compared at so many scales, each as wide as the halo of the last.
_SCALES = 3
# An extended object is matched on coarser detail until this share of the peaks is light, or the
# detail is this share of the object's box.
_WELL_SEEN, _COARSEST = 0.85, 1 / 30
# A field's detail is no coarser than this, in pixels, unless the user says so.
_COARSEST_CORE = 1.5
# Speckles show at these lags up to five pixels per lambda/D. They bend the autocorrelation by 0.3
# of itself for one star and 0.1 for a cluster. Simulated planets stayed under zero.
_LAGS, _LEAST_CONTRAST = np.array([1, 3, 5]), 0.02


@dataclass(frozen=True)
class Chosen:
    """A guide, with all that is needed to find it in any frame."""

    guide: Guide
    view: View
    drift: Drift
    signal_fraction: float
    #: The guide's usual flux, and the share of its variance that is real, not photon noise.
    flux: float
    flicker: float


def choose_guide(stack: Stack, calibration: Calibration | None, guiding: Guiding) -> Chosen:
    """Learn the guide from the first frames. The same frames always give the same guide."""
    sample = sample_of(stack, calibration)
    scene = Scene.of(sample, View.of(sample), drifts=guiding.box is None)
    box = guiding.box or (slice(0, stack.shape[0]), slice(0, stack.shape[1]))
    align, on_star = STAR if guiding.position is not None else guiding.align, None
    speckled = _is_speckled(scene.photons[:, *box])
    if align in (AUTO, STAR):
        star = Star(scene, guiding.position, guiding.box, guiding.sigma)
        on_star = Trial.of(star.guide(), scene)
        if align == STAR or (
            _is_alone(on_star, star.sigma, box) and (speckled or _is_peaked(on_star))
        ):
            return _chosen(on_star, scene, sample.drift)

    sigma = guiding.sigma or min(core_sigma(scene.photons[:, *box]), _COARSEST_CORE)
    long = sample.long_exposure[box]
    reach = min(search_reach(half_width(long, brightest(long[None])[0])), max(long.shape) // 2)
    length = min(_SAMPLES_FOR_FIELD // math.prod(stack.shape), MOST_FRAMES)
    if length > head_length(stack.shape) and (stack.n_frames or length) > len(scene):
        scene = Scene.of(sample.lengthened(stack, length), scene.view, scene.drifts)
    guides = [] if on_star is None else [on_star.guide]
    if align == CORRELATION or (align == AUTO and not speckled):
        first = scene.first(_FRAMES_FOR_EXTENDED)
        guides.insert(0, _extended(first, box, reach, sigma, guiding.sigma))
    if align != CORRELATION:
        guides.append(field_guide(scene, box, reach, sigma))
    # Aligning on the middle of the light would sharpen a star's halo, but lose its core.
    scales = sigma * HALO_WIDTHS ** np.arange(1.0 if speckled else _SCALES)
    winner, *challengers = (Trial.of(guide, scene.first(_FRAMES_FOR_TRIAL)) for guide in guides)
    for trial in challengers:
        winner = trial if _beats(trial, winner, scales, _inside(stack.shape, box)) else winner
    if on_star is not None and winner.guide is on_star.guide:
        # The same as when the star is asked for, so that a table can be retraced.
        winner = on_star
    return _chosen(winner, scene, sample.drift)


def _inside(shape: tuple[int, ...], box: tuple[slice, slice]) -> np.ndarray:
    inside = np.zeros(shape, np.float32)
    inside[box] = 1
    return inside


def _is_alone(trial: Trial, sigma: float, box: tuple[slice, slice]) -> bool:
    """Tell whether next to all the detail in the stack is surely the guide's own."""
    guide, shape = trial.guide, trial.frames.shape[1:]
    cores = np.zeros(shape, bool)
    places = np.argwhere(guide.templates[0]) + (trial.place - guide.anchor).astype(int)
    cores[*np.clip(places, 0, np.subtract(shape, 1)).T] = True
    near = ndimage.maximum_filter(cores, 2 * math.ceil(HALO_WIDTHS * sigma) + 1)
    own, own_error = trial.sharpness(sigma, near)
    rest, rest_error = trial.sharpness(sigma, _inside(shape, box) * ~near)
    return rest + _CLEAR * rest_error < _LEAST_GAIN * (own - _CLEAR * own_error)


def _extended(
    scene: Scene, box: tuple[slice, slice], reach: int, sigma: float, given: float | None
) -> Guide:
    """Where fine detail drowns in noise, coarser detail may still give the shift."""
    while True:
        guide = extended_guide(scene, box, reach, sigma)
        if given or sigma > _COARSEST * min(guide.templates.shape[1:]):
            return guide
        if Trial.of(guide, scene).signal_fraction > _WELL_SEEN:
            return guide
        sigma *= HALO_WIDTHS


def _beats(challenger: Trial, holder: Trial, scales: Array, where: np.ndarray) -> bool:
    """Let the finest scale decide at which the two stacks clearly differ."""
    for scale in scales:
        (new, new_error), (old, old_error) = (
            trial.sharpness(scale, where) for trial in (challenger, holder)
        )
        if DEBUG: print(challenger.guide.name, holder.guide.name, f"{scale:.1f} {new:.3g}+-{new_error:.2g} {old:.3g}+-{old_error:.2g}  sf {challenger.signal_fraction:.2f} {holder.signal_fraction:.2f}")
        if abs(new - old) > max(_CLEAR * math.hypot(new_error, old_error), _LEAST_GAIN * abs(old)):
            return new > old
    return False

import os; DEBUG=os.environ.get("DBG")

def _chosen(trial: Trial, scene: Scene, drift: Drift) -> Chosen:
    # The black and the white squares of a chessboard share the light's changes, but no noise.
    steps, shared = np.diff(trial.fluxes, axis=0), 0.0
    if len(steps) > 1:
        ranks = steps.argsort(axis=0).argsort(axis=0)
        shared = max(np.corrcoef(ranks.T)[0, 1] - _CLEAR / math.sqrt(len(steps)), 0.0)
    flux, flicker = float(np.median(trial.fluxes.sum(axis=1))), 2 * shared / (1 + shared)
    return Chosen(trial.guide, scene.view, drift, trial.signal_fraction, flux, flicker)


def _is_speckled(frames: Cube) -> bool:
    """
    Tell whether the light comes from points.

    Their speckles make the autocorrelation fall steeply and then level off. That of a resolved
    object starts with a round top, or falls evenly.
    """
    if frames.shape[1] <= _LAGS[-1] or len(frames) == 1:
        return False
    near, middle, far = autocorrelation(frames, _LAGS)
    excess = near - 2 * middle + far - _LEAST_CONTRAST * middle
    return bool(excess.mean() > _CLEAR * excess.std(ddof=1) / math.sqrt(len(excess)))


def _is_peaked(trial: Trial) -> bool:
    """Tell whether the stack has the pointed top of a star, and not the flat one of a disc."""
    corner, shape = trial.place - trial.guide.anchor, trial.guide.templates.shape[1:]
    stack = moved(trial.frames.sum(axis=0)[None], np.zeros(1, int), corner[None], shape)
    image = smoothed(stack, gaussian(1.0)).astype(float)
    return bool(image.max() * image.sum() > _PEAKED * np.square(image).sum())
