"""From offsets in pixels to separations and position angles."""

from dataclasses import dataclass
from typing import Any, Self

import astropy.units as u
import numpy as np

from emccdproc._utils import Array, Shifts, check_number

# North is up and east is left, as the sky is seen and as FITS viewers show the first row lowest.
_NORTH_UP = np.array([[1.0, 0.0], [0.0, -1.0]])


def checked_scale(pixel_scale: Any) -> float | None:
    """Return the user's scale in arcseconds per pixel."""
    if pixel_scale is None:
        return None
    if isinstance(pixel_scale, u.Quantity) and pixel_scale.unit.is_equivalent(u.arcsec / u.pix):
        pixel_scale = pixel_scale * u.pix
    return check_number("pixel_scale", pixel_scale, unit=u.arcsec, positive=True)


@dataclass(frozen=True)
class Orientation:
    """How the detector lies on the sky, near one star."""

    #: The offsets to the north and to the east, in columns, of a pixel's step in y and in x.
    matrix: Array
    unit: Any
    #: Whether north and east are known, and not just taken to be +y and -x.
    from_wcs: bool

    @classmethod
    def at(cls, star: Array, wcs: Any, pixel_scale: float | None) -> Self:
        """Return the orientation at a (y, x). A ``pixel_scale`` replaces the scale of the WCS."""
        if wcs is None or not getattr(wcs, "has_celestial", False):
            unit = u.pix if pixel_scale is None else u.arcsec
            return cls(_NORTH_UP * (pixel_scale or 1), unit, from_wcs=False)
        y, x = (star + np.array([[0, 0], [1, 0], [0, 1]])).T
        places = wcs.pixel_to_world(x, y)
        # Position angles count from the celestial pole, also on a map in galactic coordinates.
        places = places if hasattr(places, "ra") else places.icrs
        lengths = places[0].separation(places[1:]).arcsec
        angles = places[0].position_angle(places[1:]).radian
        matrix = np.column_stack([lengths * np.cos(angles), lengths * np.sin(angles)])
        if not (area := abs(float(np.linalg.det(matrix)))) > 0:
            raise ValueError(
                f"The frames' WCS gives no position on the sky at x={x[0]}, y={y[0]}. Mend it, "
                "or remove it and give pixel_scale."
            )
        if pixel_scale is not None:
            matrix *= pixel_scale / np.sqrt(area)
        return cls(matrix, u.arcsec, from_wcs=True)

    @property
    def scales(self) -> tuple[float, float]:
        """The least and the greatest length of a pixel, over all directions."""
        greatest, least = np.linalg.svd(self.matrix, compute_uv=False)
        return float(least), float(greatest)

    def polar(self, offsets: Shifts) -> tuple[Array, Array]:
        """Return the separations of rows of (dy, dx), and their position angles in degrees."""
        north, east = (offsets @ self.matrix).T
        return np.hypot(north, east), np.degrees(np.arctan2(east, north)) % 360

    def polar_errors(self, offset: Array, deviations: Shifts) -> tuple[float, float]:
        """Return the errors of both, from rows whose squares add up to the offset's variances."""
        north, east = offset @ self.matrix
        separation = np.hypot(north, east)
        turned = deviations @ self.matrix @ np.array([[north, -east], [east, north]]) / separation
        along, across = np.linalg.norm(turned, axis=0)
        return float(along), float(np.degrees(across / separation))
