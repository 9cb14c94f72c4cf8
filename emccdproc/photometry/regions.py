"""The user's apertures as regions, each with the small box of pixels that holds it."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from emccdproc._utils import Array, Image, Positions, Shape, Shifts, warn

# A box has a pixel on each side for the aperture to move into, and one more for its neighbours.
_MARGIN = 2
# Even a small aperture gets this many pixels on each side of its centre, which show a star's width.
_LEAST_REACH = 8
# Exact masks are made at so many places per pixel, and blended in between. That widens a star of
# three pixels by half a per cent at most.
_PHASES = 4
# Where optimal weights have no annulus, it lies between these multiples of the aperture's radius.
# It is never smaller than for a radius of three pixels, so that it is clear of the star.
_ANNULUS, _LEAST_RADIUS = (1.8, 3.0), 3.0


@dataclass(frozen=True, eq=False)
class Region:
    """One aperture. Its box is flattened, so that a stamp of it is a row of samples."""

    aperture: Any
    corner: Array
    shape: Shape

    @classmethod
    def around(cls, aperture: Any, reach: int = _LEAST_REACH) -> Self:
        """Return the region of a photutils aperture with one position, and at least this box."""
        box, middle = aperture.bbox, np.rint(aperture.positions[::-1]).astype(np.int64)
        low = np.minimum(np.array([box.iymin, box.ixmin]) - _MARGIN, middle - reach)
        high = np.maximum(np.array([box.iymax, box.ixmax]) + _MARGIN, middle + reach + 1)
        return cls(aperture, low, tuple((high - low).tolist()))

    @property
    def position(self) -> Array:
        """The y and x of the centre on the detector."""
        return np.asarray(self.aperture.positions[::-1], float)

    @property
    def centre(self) -> Array:
        """The same in the box."""
        return self.position - self.corner

    @property
    def radius(self) -> float:
        """That of a circle with the same area."""
        return float(np.sqrt(self.aperture.area / np.pi))

    @functools.cached_property
    def mask(self) -> Array:
        """The share of each pixel that lies in the aperture."""
        return self._mask_at(0, 0)

    def masks(self, phases: Shifts) -> Image:
        """Return that share for the aperture moved by each (dy, dx) of up to half a pixel."""
        if not phases.any():
            return self.mask[None]
        nodes = np.arange(-_PHASES // 2, _PHASES // 2 + 1)
        up, across = np.maximum(1 - np.abs(_PHASES * phases.T[..., None] - nodes), 0)
        blend = (up[:, :, None] * across[:, None]).reshape(len(phases), -1).astype(np.float32)
        used = np.flatnonzero(blend.any(axis=0))
        places = zip(*(nodes[axis].tolist() for axis in np.divmod(used, len(nodes))), strict=True)
        return blend[:, used] @ np.array([self._mask_at(*place) for place in places])

    @functools.cached_property
    def _masks(self) -> dict[tuple[int, int], Array]:
        return {}

    def _mask_at(self, up: int, across: int) -> Array:
        if (mask := self._masks.get((up, across))) is None:
            moved = _placed(self.aperture, self.centre + np.array([up, across]) / _PHASES)
            mask = moved.to_mask(method="exact").to_image(self.shape).astype(np.float32).ravel()
            self._masks[up, across] = mask
        return mask

    def with_shape_of(self, other: Self) -> Self:
        """Return the region that has another's aperture in this one's place and box."""
        if (moved := _placed(other.aperture, self.position)) == self.aperture:
            return self
        if other not in self._alike:
            self._alike[other] = replace(self, aperture=moved)
        return self._alike[other]

    @functools.cached_property
    def _alike(self) -> dict[Self, Self]:
        return {}

    def overlaps(self, other: Self) -> bool:
        """Tell whether some pixel lies wholly in both apertures."""
        ours, theirs = (
            set(
                map(tuple, (np.argwhere(each.mask.reshape(each.shape) == 1) + each.corner).tolist())
            )
            for each in (self, other)
        )
        return not ours.isdisjoint(theirs)

    def reaches(self, shape: Shape, offsets: Shifts) -> bool:
        """Tell whether the aperture covers a pixel of the detector at any of some offsets."""
        y, x = np.nonzero(self.mask.reshape(self.shape))
        y, x = y + self.corner[0], x + self.corner[1]
        low, high = np.rint(offsets.min(axis=0)), np.rint(offsets.max(axis=0))
        inside = (y + high[0] >= 0) & (y + low[0] < shape[0])
        return bool(np.any(inside & (x + high[1] >= 0) & (x + low[1] < shape[1])))


class Layout(NamedTuple):
    """The stars, of which the targets come first, and the regions of sky."""

    stars: list[Region]
    n_targets: int
    skies: list[Region]
    #: The number of each star's sky, if there are any.
    sky_of: list[int]
    #: Whether the user chose the skies.
    has_background: bool

    @classmethod
    def of(cls, apertures: Any, comparison: Any, background: Any, optimal: bool) -> Self:
        """Check the user's apertures, and pair each star with its sky."""
        targets = _each("apertures", apertures)
        stars = targets + ([] if comparison is None else _each("comparison", comparison))
        skies = [] if background is None else _each("background", background)
        if optimal and not skies:
            from photutils.aperture import CircularAnnulus

            radii = (max(Region.around(star).radius, _LEAST_RADIUS) for star in stars)
            sizes = (np.multiply(_ANNULUS, radius) for radius in radii)
            skies = [CircularAnnulus(s.positions, *r) for s, r in zip(stars, sizes, strict=True)]
        if len(skies) not in (0, 1, len(targets), len(stars)):
            raise ValueError("background must have one position, or one for each aperture.")
        # An annulus round each target stands for an annulus round each star.
        own = len(skies) == len(targets) and all(map(_surrounds, skies, targets))
        if own:
            skies += [_placed(skies[0], star.positions[::-1]) for star in stars[len(targets) :]]
        elif 1 < len(skies) < len(stars):
            raise ValueError(
                "background has a position for each target, but none for the comparison stars. "
                "Add theirs after those of the targets, or give one position for all."
            )
        sky_of = [min(n, len(skies) - 1) for n in range(len(stars))] if skies else []
        # For optimal weights, any star's box must hold any other's aperture.
        reach = max(max(Region.around(star).shape) // 2 for star in stars)
        boxes = [Region.around(star, reach if optimal else _LEAST_REACH) for star in stars]
        layout = cls(
            boxes, len(targets), list(map(Region.around, skies)), sky_of, background is not None
        )
        layout._warn_of_overlaps()
        return layout

    def _warn_of_overlaps(self) -> None:
        targets, others = self.stars[: self.n_targets], self.stars[self.n_targets :]
        if any(target.overlaps(other) for target in targets for other in others):
            warn(
                "A comparison star's aperture overlaps a target's, so the ratio hides some of the "
                "target's changes. Leave that star out, or use smaller apertures."
            )
        if any(self.stars[n].overlaps(self.skies[sky]) for n, sky in enumerate(self.sky_of)):
            warn(
                "The background overlaps the aperture that it belongs to, so some of the star's "
                "light comes off as sky. Use an annulus that starts well outside the aperture."
            )

    @property
    def regions(self) -> list[Region]:
        """The stars, and then the skies."""
        return self.stars + self.skies

    @property
    def positions(self) -> Positions:
        """Those of the stars."""
        return np.array([star.position for star in self.stars])

    def check_on_detector(self, shape: Shape, offsets: Shifts) -> None:
        """Raise if a region never has a pixel."""
        for n, region in enumerate(self.regions):
            if region.reaches(shape, offsets):
                continue
            if n >= len(self.stars) and not self.has_background:
                raise ValueError(
                    "Optimal weights need the sky, and the frames have no room for an annulus. "
                    "Pass a background, or use weights='aperture'."
                )
            starts = {"background": len(self.stars), "comparison": self.n_targets}
            name = next((name for name, start in starts.items() if n >= start), "apertures")
            raise ValueError(
                f"{name}[{n - starts.get(name, 0)}] lies outside the frames. Positions are (x, y)."
            )


def _each(name: str, apertures: Any) -> list[Any]:
    """Return an aperture for each position."""
    if not hasattr(apertures, "to_mask"):
        raise ValueError(
            f"{name} must be a photutils pixel aperture, got {type(apertures).__name__}. "
            "Convert a sky aperture with its to_pixel(wcs)."
        )
    each = [apertures.copy()] if apertures.isscalar else list(apertures)
    if not each:
        raise ValueError(f"{name} has no position. Give it at least one.")
    return each


def _placed(aperture: Any, position: Array) -> Any:
    """Return a copy of an aperture at another y and x."""
    moved = aperture.copy()
    moved.positions = position[::-1]
    return moved


def _surrounds(sky: Any, star: Any) -> bool:
    return bool(np.hypot(*(sky.positions - star.positions)) < Region.around(star).radius)
