"""Frames that a camera's software has delivered twice."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from emccdproc._utils import Image
from emccdproc.io.chunks import Chunk

# Frames are compared whole only if so many pixels agree.
_GLANCE = 16


def marking_repeats(chunks: Iterable[Chunk], before: Image | None = None) -> Iterator[Chunk]:
    """Pass on chunks, with the frames marked that equal the one ``before`` them."""
    for chunk in chunks:
        marked, before = with_repeats(chunk, before), chunk.data[-1].copy()
        del chunk
        yield marked
        del marked


def with_repeats(chunk: Chunk, before: Image | None) -> Chunk:
    """Return the chunk with its `Chunk.repeated`, given the frame ``before`` it."""
    data, repeated = chunk.data, np.zeros(len(chunk), bool)
    y, x = np.divmod(np.arange(_GLANCE) * data[0].size // _GLANCE, data.shape[2])
    glance = np.vstack([(data[0] if before is None else before)[y, x], data[:, y, x]])
    differs = (glance[1:] != glance[:-1]) & (glance[1:] == glance[1:])
    differs[0] |= before is None
    for frame in np.flatnonzero(~differs.any(axis=1)):
        previous = data[frame - 1] if frame else before
        assert previous is not None
        repeated[frame] = np.array_equal(data[frame], previous, equal_nan=data.dtype.kind == "f")
    return replace(chunk, repeated=repeated)
