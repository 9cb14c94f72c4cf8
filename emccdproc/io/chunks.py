"""A chunk is some frames in memory, read from one part or several."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from emccdproc._utils import Array, Cube, FrameNumbers, Mask, PerFrame, Shifts
from emccdproc._utils.arrays import read_only
from emccdproc.io.instants import UNKNOWN
from emccdproc.io.parts import ArrayPart, Part, Reader, naming_damage
from emccdproc.io.wrapped import unwrap

_SIGMA_POWERS = {"std": 1, "var": 0.5, "ivar": -0.5}
#: Values beyond these stand for "no data". No ADC has 24 bits, which is also as far as float32
#: holds whole ADU. In other units, sums of squares would soon overflow float32.
LARGEST_ADU, LARGEST_VALUE = 2.0**24, 2.0**48


@dataclass(frozen=True)
class Chunk:
    """Some frames as they were stored, with their places in the stack."""

    data: Cube
    index: FrameNumbers
    #: Seconds for each frame, NaN where unknown.
    exposure: PerFrame
    mask: Mask | None = None
    sigma: Cube | None = None
    shifts: Shifts | None = None
    #: Whether each frame equals the one before it, once that has been looked at.
    repeated: Mask | None = None
    #: The instant at the middle of each exposure, or `UNKNOWN`.
    time: PerFrame | None = None
    #: The shifts that the frames' own WCS asks for, if it differs from the first frame's.
    offsets: Shifts | None = None

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, frames: slice | Array) -> Chunk:
        return Chunk(**{k: v[frames] for k, v in vars(self).items() if v is not None})

    def copy(self) -> Chunk:
        """Return a chunk that shares no memory with the user's arrays."""
        return Chunk(**{k: v.copy() for k, v in vars(self).items() if v is not None})

    def samples(self, largest: float = LARGEST_ADU) -> Cube:
        """Return the frames as kernels take them: uint16, or float32 with NaN gaps."""
        if self.data.dtype == np.uint16 and self.mask is None:
            return read_only(np.ascontiguousarray(self.data))
        with np.errstate(over="ignore"):
            values = self.data.astype(np.float32, order="C", copy=self.mask is not None)
        if not -largest < np.fmin.reduce(values, None) <= np.fmax.reduce(values, None) < largest:
            values = np.where(np.abs(values) >= largest, np.float32(np.nan), values)
        if self.mask is not None:
            values[self.mask] = np.nan
        if self.data.dtype.kind == "i" and self.data.dtype.itemsize == 2:
            unwrap(values)
        return read_only(values)


def join(chunks: list[Chunk]) -> Chunk:
    """Return the chunks as one. A mask, error or shift that only some have is zero in the rest."""
    if len(chunks) == 1:
        return chunks[0]
    joined = {}
    for name in vars(chunks[0]):
        arrays = [getattr(chunk, name) for chunk in chunks]
        if (like := next((array for array in arrays if array is not None), None)) is not None:
            for n in [n for n, array in enumerate(arrays) if array is None]:
                arrays[n] = np.zeros((len(chunks[n]), *like.shape[1:]), like.dtype)
            joined[name] = np.concatenate(arrays)
    return Chunk(**joined)


def _side_reader(files: ExitStack, side: Part | None) -> Reader | None:
    """Read a mask or uncertainty, which may be one image for all frames."""
    if side is None:
        return None
    read = files.enter_context(side.open())
    if side.n_frames > 1:
        return read
    image = read(0, 1)
    return lambda start, stop: np.broadcast_to(image, (stop - start, *side.shape))


def _runs(wanted: FrameNumbers | None, offset: int, n_frames: int) -> Iterable[tuple[int, int]]:
    """Return the wanted frames of a part as runs of neighbours."""
    if wanted is None:
        return [(0, n_frames)]
    low, high = np.searchsorted(wanted, (offset, offset + n_frames))
    frames = wanted[low:high] - offset
    if len(frames) < 2:
        return [(int(frame), int(frame) + 1) for frame in frames]
    runs = np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)
    return [(int(run[0]), int(run[-1]) + 1) for run in runs]


def _reader(files: ExitStack, part: Part, offset: int, with_sigma: bool) -> Callable[..., Chunk]:
    """Open a part, and return a function that reads its frames from ``start`` up to ``stop``."""
    read_data, read_mask = files.enter_context(part.open()), _side_reader(files, part.mask)
    read_sigma = _side_reader(files, part.uncertainty if with_sigma else None)

    def read(start: int, stop: int) -> Chunk:
        with nullcontext() if isinstance(part, ArrayPart) else naming_damage(part.name):
            data, sigma = read_data(start, stop), None
        mask = None if read_mask is None else np.asarray(read_mask(start, stop), bool)
        if isinstance(data, np.ma.MaskedArray):
            data, mask = data.data, np.ma.getmaskarray(data) | (False if mask is None else mask)
        if read_sigma is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                sigma = read_sigma(start, stop) ** _SIGMA_POWERS[part.uncertainty_type]
        data = np.asarray(data, data.dtype.newbyteorder("="))
        mask, n_frames = mask if mask is not None and mask.any() else None, stop - start
        if part.exposures is None:
            exposure = np.array([part.info.exposure], float).repeat(n_frames)
        else:
            exposure = part.exposures[start:stop]
        time = np.full(n_frames, UNKNOWN) if part.times is None else part.times[start:stop]
        shifts = None if part.shift is None else np.tile(part.shift, (n_frames, 1))
        away = part.offset_on_sky and part.offset_on_sky.shift
        offsets = np.tile(away, (n_frames, 1)) if away and any(away) else None
        index = np.arange(offset + start, offset + stop)
        return Chunk(data, index, exposure, mask, sigma, shifts, time=time, offsets=offsets)

    return read


def read_chunks(
    parts: Iterable[Part], size: int, wanted: FrameNumbers | None, shifts: Shifts | None,
    with_sigma: bool,
) -> Generator[Chunk, None, None]:  # fmt: skip
    """Yield ``size`` frames at a time: all, or those in the sorted ``wanted``."""
    held: list[Chunk] = []
    room, offset = size, 0

    def release() -> Chunk:
        chunk = join(held)
        held.clear()
        return chunk if shifts is None else replace(chunk, shifts=shifts[chunk.index])

    for part in parts:
        if wanted is not None and offset > wanted[-1]:
            break
        if runs := _runs(wanted, offset, part.n_frames):
            with ExitStack() as files:
                read = _reader(files, part, offset, with_sigma)
                for start, end in runs:
                    while start < end:
                        held.append(read(start, stop := min(end, start + room)))
                        room, start = room - (stop - start), stop
                        if not room:
                            room = size
                            yield release()
        offset += part.n_frames
    if held:
        yield release()
