"""What is measured of each frame."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from emccdproc._utils import Array, FrameNumbers, PerFrame

#: Frames are counted in classes whose gains differ by this logarithm. Within half of it, an
#: estimate follows the gain in a straight line to about 0.1%.
GAIN_STEP = 0.06


@dataclass(frozen=True)
class Levels:
    """Each frame's zero, and how its sky and gain compare with those of the calibration."""

    #: In the frames' own values.
    zero: PerFrame
    #: Photons per pixel by which the sky is clearly brighter. It is never negative.
    rise: PerFrame
    #: The gain, roughly, as a multiple of the calibration's.
    gain: PerFrame

    @classmethod
    def steady(cls, zero: PerFrame) -> Self:
        """Return the levels of frames whose sky and gain are the calibration's."""
        return cls(zero, np.zeros(len(zero)), np.ones(len(zero)))

    def __getitem__(self, frames: Any) -> Self:
        return type(self)(self.zero[frames], self.rise[frames], self.gain[frames])


@dataclass(frozen=True)
class Readings:
    """The log of a block of frames."""

    frames: FrameNumbers
    flags: Array
    levels: Levels
    #: The class of each frame's gain, in steps of `GAIN_STEP`.
    steps: Array
    #: The electrons in a pixel of the sky, with the dark charge. NaN where it is unknown.
    sky: PerFrame
    #: The same from the variance, so free of the zero. It changes only where it clearly does.
    flux: PerFrame
    #: The zero beyond the calibration's that a jump gave, in the frames' own values.
    jumps: PerFrame
    pieces: Array
