"""What the user asks of the guide, and the text in which a table of frames keeps that."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Cube, PerFrame, Region, Shape
from emccdproc._utils.validators import check_choice, check_number
from emccdproc.io.regions import region_mask
from emccdproc.lucky.guide import CORRELATION, FIELD, PAIR, STAR, Box
from emccdproc.photometry.profile import FWHM_PER_SIGMA

AUTO, PEAK = "auto", "peak"
_TEXT = re.compile(
    rf"({STAR}|{PAIR}|{FIELD}|{CORRELATION})(?: at x=(\d+) y=(\d+))?"
    r"(?: in x=(\d+):(\d+) y=(\d+):(\d+))?(?: fwhm=(\d+\.\d+))?"
)


def _energy(windows: Cube, operator: Callable[..., Array]) -> PerFrame:
    return np.sqrt([np.square(operator(window, 1.0), dtype=float).sum() for window in windows])


#: The qualities beside the peak. Each grows in proportion to the flux, by which it is divided.
MEASURES: dict[str, Callable[[Array], Array]] = {
    "brightest_pixel": lambda windows: windows.max(axis=(1, 2)),
    "sharpness": lambda windows: _energy(windows, ndimage.gaussian_filter),
    "gradient": lambda windows: _energy(windows, ndimage.gaussian_gradient_magnitude),
    "laplacian": lambda windows: _energy(windows, ndimage.gaussian_laplace),
}


@dataclass(frozen=True)
class Guiding:
    """The arguments of `select_frames` that steer the measuring."""

    #: The guide's (y, x), or the box in which it stays.
    position: Array | None
    box: Box | None
    align: str
    quality: Any
    core_fwhm: float | None

    @classmethod
    def checked(
        cls, shape: Shape, guide: Region = None, align: str = AUTO, quality: Any = PEAK,
        core_fwhm: float | None = None,
    ) -> Self:  # fmt: skip
        """Check the user's arguments against frames of this ``shape``."""
        check_choice("align", align, (AUTO, STAR, FIELD, CORRELATION))
        if not callable(quality):
            check_choice("quality, if not a function,", quality, (PEAK, *MEASURES))
        if core_fwhm is not None:
            core_fwhm = check_number("core_fwhm", core_fwhm, least=1)
        position, box = position_or_box(guide, shape)
        if position is not None and align in (FIELD, CORRELATION):
            raise ValueError(f"align={align!r} needs a region as its guide, or none, not a point.")
        return cls(position, box, align, quality, core_fwhm)

    @property
    def sigma(self) -> float | None:
        """The Gaussian width of the core, if it was given."""
        return self.core_fwhm and self.core_fwhm / FWHM_PER_SIGMA

    @property
    def measure(self) -> str:
        """The name of the quality."""
        return "function" if callable(self.quality) else str(self.quality)

    def text(self, chosen: str) -> str:
        """Return the words from which the guide that was ``chosen`` can be learnt again."""
        words = [chosen]
        if self.position is not None:
            words.append("at x={1:.0f} y={0:.0f}".format(*np.rint(self.position)))
        if self.box is not None:
            words.append("in x={1} y={0}".format(*(f"{s.start}:{s.stop}" for s in self.box)))
        if self.core_fwhm is not None:
            words.append(f"fwhm={self.core_fwhm!r}")
        return " ".join(words)

    @classmethod
    def from_text(cls, text: str, shape: Shape) -> Self | None:
        """Return the options that `text` has written, or None if they are for other frames."""
        if (match := _TEXT.fullmatch(text)) is None:
            raise ValueError(
                f"The table's 'guide' is {text!r}, which select_frames does not write. Restore "
                "that column, or pass skip='false_core' to stack without it."
            )
        name, x, y, left, right, low, high, fwhm = match.groups()
        guide: Region = x and (int(x), int(y))
        if left:
            guide = slice(int(low), int(high)), slice(int(left), int(right))
        if int(y or low or 0) >= shape[0] or int(x or left or 0) >= shape[1]:
            return None
        align = STAR if name == PAIR else name
        return cls.checked(shape, guide, align, PEAK, float(fwhm) if fwhm else None)


def position_or_box(guide: Region, shape: Shape) -> tuple[Array | None, Box | None]:
    """Return the user's ``guide`` as a (y, x) position, or as the box round a region."""
    if guide is None:
        return None, None
    is_pair = isinstance(guide, tuple | list | np.ndarray) and len(guide) == 2
    if not (is_pair and all(isinstance(v, int | float | np.number) for v in guide)):
        return None, ndimage.find_objects(region_mask("guide", guide, shape).astype(np.uint8))[0]
    position = np.array(guide[::-1], float)
    if not ((position >= 0) & (position <= np.array(shape) - 1)).all():
        raise ValueError(
            f"guide {tuple(guide)} lies outside frames of {shape[1]} x {shape[0]} pixels. "
            "Give it as (x, y), from 0."
        )
    return position, None
