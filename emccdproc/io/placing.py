"""Steps that place the parts of a stack, in time and on the sky, as they pass."""

import copy
import math
from collections.abc import Callable

import numpy as np

from emccdproc._utils import PerFrame
from emccdproc._utils.warning import WarnsOnce
from emccdproc.io.labels import UNLIT
from emccdproc.io.parts import Part
from emccdproc.io.pointing import Offset, Reference
from emccdproc.io.timekeeper import Timekeeper

Step = Callable[[Part], Part]

#: The card of a cube from `read_frames` that holds frames of several pointings.
DITHERED = "EMDITHER"
#: Each sample lands in the nearest pixel, so a smaller offset would move none.
_HALF_PIXEL = 0.5


class Placer:
    """Gives each part the times of its frames, and its offset from the first part on the sky."""

    def __init__(self, timekeeper: Timekeeper | None = None) -> None:
        self.timekeeper = timekeeper or Timekeeper()
        self._reference: Reference | None = None

    def place(self, part: Part) -> Part:
        """Fill in the part itself."""
        part.times, part.exposures = self.timekeeper.times(part), _exposures(part)
        part.offset_on_sky = self.offset(part)
        return part

    def offset(self, part: Part) -> Offset | None:
        """Return a part's offset from the first that had a WCS, or None if it has none."""
        if part.pointing is None:
            return None
        self._reference = self._reference or Reference(part.pointing, part.shape)
        return self._reference.offset(part.pointing)

    def __call__(self, part: Part) -> Part:
        """Return a copy of the part, which may be in a stack that the user holds."""
        return self.place(copy.copy(part))


def _exposures(part: Part) -> PerFrame | None:
    """Return the exposure of each frame, if the file gives them."""
    if part.clock is None or part.clock.exposures is None:
        return None
    given = part.clock.exposures[: part.n_frames]
    exposures = np.pad(given.astype(float), (0, part.n_frames - len(given)), constant_values=np.nan)
    usual = np.nan if part.info.exposure is None else part.info.exposure
    return np.where(np.isfinite(exposures), exposures, usual)


def dither_of(part: Part) -> float:
    """Return how far a part's stars are from the first part's, in pixels, if that matters."""
    if (offset := part.offset_on_sky) is None or part.labels.kind in (*UNLIT, "flat"):
        return 0.0
    off = math.hypot(*offset.shift) + offset.residual
    return off if off > _HALF_PIXEL else 0.0


class Dithering(WarnsOnce):
    """A step that warns of a part that points elsewhere than the first."""

    def __init__(self, remedy: str) -> None:
        self._remedy = remedy

    def __call__(self, part: Part) -> Part:
        if off := dither_of(part):
            how_far = f"by {off:.3g} pixels" if math.isfinite(off) else "altogether"
            self.warn(
                f"The WCS of {part.name} differs from that of the first frames {how_far}, so their "
                f"stars do not fall on the same pixels. {self._remedy}"
            )
        return part


class Aligning(WarnsOnce):
    """A step that shifts each part by the offset of its WCS, to the nearest output pixel."""

    def __init__(self, upsample: int) -> None:
        self._upsample = upsample

    def __call__(self, part: Part) -> Part:
        if DITHERED in (part.header or ()):
            raise ValueError(
                f"{part.name} was loaded from files of several pointings, and has only the first "
                "one's WCS. For shifts='wcs', pass the files themselves."
            )
        if (offset := part.offset_on_sky) is None:
            raise ValueError(
                f"shifts='wcs' needs a celestial WCS in every file, and {part.name} has none that "
                "can be read. Solve its astrometry, or give the shifts as numbers."
            )
        if any(abs(d) >= size for d, size in zip(offset.shift, part.shape, strict=True)):
            raise ValueError(
                f"By its WCS, {part.name} shows no part of the first frames' field, so it cannot "
                "be aligned with them. Count each target on its own."
            )
        if offset.residual > _HALF_PIXEL:
            self.warn(
                f"The WCS of {part.name} is turned or scaled against that of the first frames. "
                f"Shifts align the centre, but leave the corners {offset.residual:.2g} pixels "
                "off. Count each pointing on its own, and join the images with ccdproc.wcs_project."
            )
        part = copy.copy(part)
        dy, dx = (math.floor(d * self._upsample + 0.5) / self._upsample for d in offset.shift)
        part.shift = dy, dx
        return part
