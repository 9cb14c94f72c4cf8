"""The paper's measures of an estimator's noise."""

from typing import Any

import numpy as np
from astropy.nddata import NDData


def _values(image: Any) -> np.ma.MaskedArray[Any, Any]:
    if isinstance(image, NDData):
        return np.ma.array(image.data, float, mask=image.mask)
    return np.ma.asarray(getattr(image, "value", image), float)


def _per_photon(square: Any, photons: Any) -> float:
    if not photons > 0:
        raise ValueError("The light level must be above zero, since the result is per photon.")
    return float(square / photons)


def efficiency(counts: Any, level: float) -> float:
    """
    Return E of eq. 9: 0 for a perfect detector, 1 for one proportional frame.

    Parameters
    ----------
    counts : array or `~astropy.nddata.CCDData`
        Estimated photons in evenly lit pixels.
    level : float
        The true mean photons per pixel, in all frames together.

    Examples
    --------
    >>> from emccdproc import efficiency
    >>> efficiency([8, 12, 4, 16], 10)
    1.0
    """
    return misfit(counts, level) - 1


def misfit(counts: Any, photons: Any) -> float:
    """
    Return M of eq. 10: the mean squared error per photon.

    Parameters
    ----------
    counts : array or `~astropy.nddata.CCDData`
        Estimates: an image for the misfit of the sum, or a cube from `count_each_frame`
        for that of single frames.
    photons : array
        The photons that really arrived.
    """
    errors = _values(counts) - _values(photons)
    truth = np.ma.array(np.broadcast_to(_values(photons), errors.shape), mask=errors.mask)
    return _per_photon((errors**2).mean(), truth.mean())


def measured_efficiency(counts: Any, proportional: Any) -> float:
    """
    Return E of eq. 13, which needs no known light level.

    Parameters
    ----------
    counts : array or `~astropy.nddata.CCDData`
        Estimated photons in evenly lit pixels.
    proportional : array or `~astropy.nddata.CCDData`
        The same pixels in one proportional frame of the whole exposure. Their mean is the
        light level.
    """
    counted, plain = _values(counts), _values(proportional)
    level = plain.mean()
    return _per_photon(((counted - level) ** 2).mean() - plain.var() + level, level)
