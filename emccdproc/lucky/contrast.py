"""The faintest companion that the search would have detected, by separation."""

import math

import astropy.units as u
import numpy as np
from astropy.table import Table

from emccdproc._utils import Array
from emccdproc.lucky.band import Band
from emccdproc.lucky.companion import shares_at
from emccdproc.lucky.detection import DETECTION_SIGMAS, Search
from emccdproc.lucky.fringes import SMEAR_REACH
from emccdproc.lucky.orientation import Orientation
from emccdproc.lucky.spectrum import Spectra

# Companions are planted at so many speckles, and the curve begins at the first. Any closer, the
# fit often slips inside one speckle, where a companion does not count.
_PLANTED = np.array([1.25, 1.5, 1.8, 2.25, 3.0, 4.5, SMEAR_REACH])
# The brightness of each is adjusted so many times at most, until it is right to this share.
_MOST_ROUNDS, _TOLERANCE = 4, 0.05
# Rows are this share of their separation apart, and at least this share of the closest.
_STEP, _LEAST_STEP = 0.1, 0.2


def contrast_table(
    search: Search, spectra: Spectra, orientation: Orientation, ratio: float
) -> Table:
    """Return the limits beside a model, whose own companion has this ``ratio``, or 0."""
    band = search.model.band
    shares = shares_at(search.dy[:, 0], search.dx[0], spectra)
    searched = np.isfinite(search.error)
    offsets = np.column_stack([search.dy[searched], search.dx[searched]])
    pixels = np.hypot(*offsets.T)
    # The fringes of a third star are measured against the power of the other two.
    visibility = DETECTION_SIGMAS * search.error[searched] * (1 + ratio**2)
    planted = [n for n in _PLANTED if n / band.cutoff < min(band.shape) / 2]
    costs = [_cost_of_smear(search, n / band.cutoff) for n in planted]
    visibility *= np.interp(pixels * band.cutoff, planted, costs)
    separations = orientation.polar(offsets)[0]
    closest, reach = searched_range(band, orientation)
    radii, limits = _radii(closest, reach), []
    for radius in radii:
        # Half of the position angles are better than the median, and half are worse.
        ring = np.abs(separations - radius) <= _step(radius, closest) / 2
        misfit = search.misfit(float(np.median(pixels[ring])))
        limits.append(np.median(_ratio_of(misfit * visibility[ring], shares[searched][ring])))
    columns = {
        "separation": radii * orientation.unit,
        "delta_mag": 2.5 * np.log10(1 / np.array(limits)) * u.mag,
    }
    table = Table(columns, meta={"NCOMBINE": spectra.n_used})
    for column in table.itercols():
        column.format = ".4g"
    return table


def _ratio_of(visibility: Array, share: Array) -> Array:
    """
    Return the flux ratio r, at most 1, for which the visibility is 2 r f / (1 + r**2 f).

    The share f of the brighter star's speckles have their twin within the window.
    """
    share = np.maximum(share, np.finfo(np.float32).tiny)
    visibility = np.clip(visibility, 0, 2 * share / (1 + share))
    root = np.sqrt(np.maximum(share**2 - share * visibility**2, 0))
    return np.minimum(visibility / (share + root), 1)


def searched_range(band: Band, orientation: Orientation) -> tuple[float, float]:
    """Return the least and the greatest separation that are searched in every direction."""
    finest, coarsest = orientation.scales
    return _PLANTED[0] * coarsest / band.cutoff, finest * min(band.shape) / 2


def _step(radius: float, closest: float) -> float:
    return max(_STEP * radius, _LEAST_STEP * closest)


def _radii(closest: float, reach: float) -> Array:
    radii = [closest]
    while (radius := radii[-1] + _step(radii[-1], closest)) <= reach:
        radii.append(radius)
    return np.array(radii)


def _cost_of_smear(search: Search, separation: float) -> float:
    """
    Return how many times stronger than its error says a companion must be, to pass for no smear.

    The fit of a smear is not linear, so this plants the companion's fringes and tries it.
    """
    model = search.model
    # Halfway between along and across any smear that the star has.
    direction = np.pi / 4 + (model.smear[0] if model.smear.size else np.pi / 8)
    offset = separation * np.array([math.sin(direction), math.cos(direction)])
    excess = search.at(search.excess_variance, offset)
    ring = np.isfinite(search.error) & (
        np.abs(np.hypot(search.dy, search.dx) - separation) * model.band.cutoff <= 1 / 8
    )
    expected = visibility = min(DETECTION_SIGMAS * float(np.median(search.error[ring])), 1)
    for _ in range(_MOST_ROUNDS):
        planted = model.planted(offset, visibility)
        chi_square = min(planted.fitted().chi_square, planted.smeared(direction).chi_square)
        shortfall = DETECTION_SIGMAS / math.sqrt(max(chi_square / excess, 1))
        visibility, before = min(visibility * shortfall, 1), visibility
        if abs(visibility / before - 1) < _TOLERANCE:
            break
    return visibility / expected
