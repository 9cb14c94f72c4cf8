"""Where the field lies in each frame."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from emccdproc._utils import Mask, Shifts
from emccdproc.io.stack import Stack


@dataclass(frozen=True)
class Track:
    """The place of the apertures in each frame of a stack."""

    #: The (dy, dx) to add to the given positions, to find the stars on the detector.
    offsets: Shifts
    #: The frames in which the stars were clearly not there.
    lost: Mask
    #: Whether any given star was bright enough to guide on, and whether the apertures follow it.
    guided: bool = False
    followed: bool = False
    #: Whether a star has drifted into an empty aperture, and was not followed.
    drifted_in: bool = False

    @classmethod
    def as_given(cls, stack: Stack) -> Self:
        """Return the track that only undoes the shifts which the frames carry, if they have any."""
        shifts = stack.shifts
        if shifts is None:
            by_part = np.array([part.shift or (0.0, 0.0) for part in stack.parts], np.float32)
            shifts = np.repeat(by_part, [part.n_frames for part in stack.parts], axis=0)
        # A frame that is moved right off the detector holds nothing, however far it goes.
        far = 2 * max(stack.shape)
        offsets = 0 - np.clip(shifts, -far, far).astype(np.float32)
        return cls(offsets, np.zeros(len(offsets), bool))
