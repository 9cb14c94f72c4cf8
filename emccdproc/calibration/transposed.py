"""
Models that the first release fitted on Solis text, which it read with rows for columns.

Such a model does not record its origin. Its shape, its settings and the frames may each show it.
"""

import numpy as np
from scipy import ndimage, special

from emccdproc._utils import Array, Cube, Image, Shape, warn
from emccdproc._utils.significance import FALSE_ALARM, SIGMA_PER_MEDIAN, critical_sigmas
from emccdproc.camera.model import MAPS, EMCCDModel, bias_map, maps_fit
from emccdproc.io.formats.solis_settings import is_solis_text
from emccdproc.io.parts import Part

# All the settings that the first release took from text. It took more from SIF and Andor's FITS.
_FROM_TEXT = frozenset({"camera", "preamplifier", "amplifier", "EM gain"})
# Solis's text of an EMCCD has at least these.
_ALWAYS_IN_TEXT = frozenset({"camera", "preamplifier"})
# The frames must show a map at its own size, to within this share. Light that merely resembles it
# rarely does.
_SIZE_AGREES = 0.5


def as_the_frames_lie(model: EMCCDModel, part: Part, samples: Cube) -> EMCCDModel:
    """Return the model, transposed if the first release fitted it on Solis text."""
    if not model.maybe_transposed:
        return model
    settings, turned = dict(model.settings).keys(), model.transposed()
    has_maps = any(getattr(model, name) is not None for name in MAPS)
    if not (has_maps or model.trail) or not settings <= _FROM_TEXT:
        return model
    solis, theirs = is_solis_text(part.header), dict(part.info.settings).keys()
    fits, fits_turned = maps_fit(model, part.shape), maps_fit(turned, part.shape)
    if fits and not fits_turned:
        return model
    # A map of one axis alone may fit by chance, in frames that were trimmed.
    both_axes = model.hot_pixels is not None or not (
        model.row_bias is None or model.column_bias is None
    )
    if fits_turned and not fits and (solis or both_axes):
        return turned
    if (shown := _shown_transposed(model, turned, samples, solis)) is not None:
        return turned if shown else model
    if solis and settings and settings == theirs & _FROM_TEXT:
        return turned
    suspect = solis or (settings >= _ALWAYS_IN_TEXT and settings != theirs)
    if suspect and (fits or model.trail):
        warn(
            "The model was stored by the first release of emccdproc, which read Solis text "
            f"transposed, and {part.name} does not show which way round it is. It is used as it "
            "stands. Fit it again; or else pass model.transposed() if its darks were Solis text, "
            "and model.replace(maybe_transposed=False) if they were not."
        )
    return model


def _shown_transposed(
    model: EMCCDModel, turned: EMCCDModel, samples: Cube, solis: bool
) -> bool | None:
    """Tell whether the frames have the defects of the ``turned`` model, or None if in doubt."""
    shape = samples.shape[1:]
    pair = [
        each if maps_fit(each, shape) else each.replace(**dict.fromkeys(MAPS))
        for each in (model, turned)
    ]
    values = samples.astype(np.float32)
    if (missing := np.isnan(values)).any():
        values[missing] = np.median(values[~missing])
    mean = values.mean(axis=0, dtype=float)
    # The lower half of each pixel's samples holds little of the light.
    half = (len(values) + 1) // 2
    floor = np.partition(values, half - 1, axis=0)[:half].mean(axis=0, dtype=float)
    # A slope of the sky could pass for a smooth bias, so only steps between lines count, unless
    # the frames' own format makes the model suspect.
    votes = [_vote_of_bias(pair, floor, order) for order in ((0, 1) if solis else (1,))]
    votes += [_vote_of_hot_pixels(pair, mean), _vote_of_trail(model, values, mean)]
    cast = {vote for vote in votes if vote is not None}
    return cast.pop() if len(cast) == 1 else None


def _profiles(image: Image, order: int) -> Array:
    """Return the level of each row and each column, or their differences of some ``order``."""
    lines = [np.diff(np.median(image, axis=axis), order) for axis in (1, 0)]
    return np.concatenate([line - line.mean() for line in lines if line.size] or [[]])


def _vote_of_bias(pair: list[EMCCDModel], floor: Image, order: int) -> bool | None:
    stored, turned = (_profiles(bias_map(each, _shape(floor)), order) for each in pair)
    seen, change = _profiles(floor, order) - (stored + turned) / 2, (turned - stored) / 2
    # The slope and the two means take three degrees of freedom.
    if (freedom := len(change) - 3) < 1 or not (size := float(change @ change)):
        return None
    # It is 1 if the frames have the turned maps, and -1 if they have the stored ones.
    slope = float(seen @ change) / size
    error = np.linalg.norm(seen - slope * change) / np.sqrt(freedom * size)
    significant = abs(slope) > -special.stdtrit(freedom, FALSE_ALARM) * error
    return slope > 0 if significant and abs(abs(slope) - 1) < _SIZE_AGREES else None


def _vote_of_hot_pixels(pair: list[EMCCDModel], mean: Image) -> bool | None:
    nothing = np.zeros(mean.shape, bool)
    stored, turned = (nothing if each.hot_pixels is None else each.hot_pixels for each in pair)
    if np.array_equal(stored, turned) or not (others := ~(stored | turned)).any():
        return None
    # Against its brightest neighbour but one, a hot pixel stands out and a star hardly does.
    around = np.arange(9).reshape(3, 3) != 4
    excess = mean - ndimage.rank_filter(mean, -2, footprint=around, mode="mirror")
    usual = excess[others]
    spread = SIGMA_PER_MEDIAN * np.median(np.abs(usual - np.median(usual)))

    def stand_out(pixels: Array) -> bool:
        if not pixels.size or (typical := np.median(pixels)) <= critical_sigmas() * spread:
            return False
        # Few frames have lone photons everywhere, so ask how often other pixels are as bright.
        chance = special.bdtrc((pixels.size - 1) // 2, pixels.size, np.mean(usual >= typical))
        return bool(chance < FALSE_ALARM)

    as_stored, as_turned = stand_out(excess[stored & ~turned]), stand_out(excess[turned & ~stored])
    return None if as_stored == as_turned else as_turned


def _vote_of_trail(model: EMCCDModel, values: Cube, mean: Image) -> bool | None:
    if not model.trail:
        return None
    residuals = values - mean
    residuals -= residuals.mean(axis=(1, 2), keepdims=True)

    def trails_along(axis: int) -> bool:
        # An event and its trail are lopsided, and whatever else neighbours share is not.
        lines = residuals.swapaxes(axis + 1, -1)[..., :: model.readout_direction]
        first, second = lines[..., :-1], lines[..., 1:]
        lopsided = first * second * (first - second) * np.sign(model.trail[0])
        return bool(lopsided.sum() > critical_sigmas() * np.linalg.norm(lopsided))

    as_stored, as_turned = trails_along(model.trail_axis), trails_along(1 - model.trail_axis)
    return None if as_stored == as_turned else as_turned


def _shape(image: Image) -> Shape:
    return image.shape[0], image.shape[1]
