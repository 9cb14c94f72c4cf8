"""What the counting pass needs to know of each frame."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from emccdproc._utils import PerFrame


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
