"""The stars of ``emccdproc curve``, and the sizes of their apertures and annuli."""

import math
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from photutils.aperture import CircularAnnulus, CircularAperture

from emccdproc._utils import Array, Shape, check_number, warn

#: The default radius, in FWHM. It holds all of a Gaussian, and 96% of a Moffat profile of index
#: 3.5 as seeing makes it, so that a change of the seeing costs little.
_RADIUS = 1.7
#: The default annulus, in such radii. It runs from 3 to 5 FWHM, clear of the star's wings, and has
#: six times the aperture's area, so that its noise adds a twelfth to the sky's.
_INNER, _OUTER = 1.75, 3.0


def checked_stars(arguments: Namespace, shape: Shape) -> Array:
    """Return rows of (x, y) with the target first, having checked them and any given sizes."""
    if len(arguments.target) > 1:
        raise ValueError("--target is given more than once. Run the command for each target.")
    stars = np.array(arguments.target + arguments.comparison)
    for n, (x, y) in enumerate(stars):
        name = f"{'--comparison' if n else '--target'} {x:g},{y:g}"
        if _to_edge(stars[n], shape) < 0:
            raise ValueError(
                f"{name} lies outside the frames of {shape[1]} x {shape[0]} pixels. Give X,Y "
                "counted from 0."
            )
        if (stars[:n] == stars[n]).all(axis=1).any():
            raise ValueError(f"{name} is a star that is given already. Leave it out.")
    if (radius := arguments.radius) is not None:
        check_number("--radius", radius, positive=True)
    if arguments.annulus:
        inner, outer = arguments.annulus
        if not (0 < inner < outer and inner >= (radius or 0)):
            raise ValueError(
                f"--annulus {inner:g},{outer:g} must be an inner and a larger outer radius, both "
                "outside the aperture. Widen it, or pass a smaller --radius."
            )
        if not _sky_area(stars, inner, outer, shape):
            raise ValueError(
                f"--annulus {inner:g},{outer:g} has no pixel in the frames of {shape[1]} x "
                f"{shape[0]}. Make it smaller, or pass --annulus none."
            )
    return stars


def _to_edge(stars: Array, shape: Shape) -> float:
    return float(np.minimum(stars + 0.5, np.array(shape[::-1]) - 0.5 - stars).min())


def _sky_area(stars: Array, inner: float, outer: float, shape: Shape) -> int:
    """Return the fewest pixels of the frames that any star's annulus has."""
    rows, columns = np.indices(shape)
    distances = (np.hypot(columns - x, rows - y) for x, y in stars)
    return min(int(np.count_nonzero((each >= inner) & (each <= outer))) for each in distances)


@dataclass(frozen=True)
class Apertures:
    """Circles of one size round the target and its comparison stars."""

    stars: Array
    radius: float
    #: The inner and the outer radius, or nothing if the sky stays in.
    annulus: tuple[float, ...]
    #: The width of the stars, if a size was chosen by it.
    fwhm: float | None

    @classmethod
    def sized(
        cls, stars: Array, radius: float | None, annulus: tuple[float, ...] | None, shape: Shape,
        width: Callable[[], float | None],
    ) -> Self:  # fmt: skip
        """Choose the sizes that are None, by the stars' ``width``."""
        fwhm = width() if radius is None or annulus is None else None
        if radius is None:
            if fwhm is None:
                raise ValueError(
                    "No star at the given positions is clear enough in the first frames to choose "
                    "an aperture by. Check that they are X,Y counted from 0, add a bright star "
                    "with --comparison, or pass --radius."
                )
            radius = round(_RADIUS * fwhm, 1)
            if min(shape) < 2 * _OUTER * radius:
                # In so small a window, an aperture over the edge would flag every point.
                radius = min(radius, max(_to_edge(stars, shape), round(fwhm, 1)))
            radius = min(radius, annulus[0]) if annulus else radius
        if annulus is None:
            annulus = _default_annulus(stars, radius, max(radius, _RADIUS * (fwhm or 0)), shape)
        return cls(stars, radius, annulus, fwhm)

    def options(self) -> dict[str, Any]:
        """Return the arguments of `light_curve`."""
        target, others = self.stars[0], self.stars[1:]
        return {
            "apertures": CircularAperture(target, self.radius),
            "background": CircularAnnulus(target, *self.annulus) if self.annulus else None,
            "comparison": CircularAperture(others, self.radius) if len(others) else None,
        }

    def cards(self) -> dict[str, Any]:
        """Return the cards that record them."""
        target, *others = (f"{x:.10g},{y:.10g}" for x, y in self.stars)
        inner, outer = self.annulus or (None, None)
        return {
            "EMTARGET": target, "EMCOMPAR": " ".join(others) or None, "EMRADIUS": self.radius,
            "EMANNIN": inner, "EMANNOUT": outer, "EMFWHM": self.fwhm and round(self.fwhm, 2),
        }  # fmt: skip

    def __str__(self) -> str:
        annulus = ",".join(f"{radius:g}" for radius in self.annulus) or "none"
        width = f"The stars have a FWHM of {self.fwhm:.1f} pixels. " if self.fwhm else ""
        return f"{width}Using --radius {self.radius:g} --annulus {annulus}."


def _default_annulus(stars: Array, radius: float, clear: float, shape: Shape) -> tuple[float, ...]:
    """Return an annulus beyond ``clear``, the radius that holds a star, if the frames have room."""
    outer = round(_OUTER * clear, 1)
    for inner in round(_INNER * clear, 1), math.ceil(10 * clear) / 10:
        # A sky from fewer pixels than the aperture has would more than double its variance.
        if _sky_area(stars, inner, outer, shape) >= math.pi * radius**2:
            return inner, outer
    warn(
        f"Frames of {shape[1]} x {shape[0]} pixels leave no room for an annulus, so the flux "
        "includes the sky. Pass --annulus IN,OUT to subtract it, or --annulus none to accept that."
    )
    return ()
