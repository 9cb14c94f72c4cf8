"""Type aliases that say what an array, or an argument from the user, holds."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

#: For arrays that none of the names below fits.
Array = NDArray[Any]
#: Values by (frame, y, x), by (y, x), and by (plane, y, x). An upsampled image has a plane for
#: each phase of its finer grid, and any other image has one plane.
Cube = Array
Image = Array
Planes = Array
#: True or false for each pixel, sample or parameter.
Mask = NDArray[np.bool_]
#: One value for each frame, and the places of frames in their stack, from 0.
PerFrame = Array
FrameNumbers = NDArray[np.intp]
#: Rows of (dy, dx) by which frames move, and of (y, x), in pixels.
Shifts = Array
Positions = Array
#: The rows and the columns of some pixels, as NumPy takes them for an index.
Pixels = tuple[Array, Array]
#: The sums of the counting pass, with their kind on the first axis.
SumsByKind = Array
#: Numbers of samples in bins of the signal, along the last axis.
Histogram = Array
#: Values at each of the fluxes that the estimators tabulate, along the first axis.
FluxTable = Array
Shape = tuple[int, int]

#: Anything that `read_frames` takes, and anything that `region_mask` takes.
Frames: TypeAlias = Any
Region: TypeAlias = Any
#: A `~astropy.io.fits.Header`, or a mapping that stands in for one.
Header: TypeAlias = Any
