"""Where each frame's samples land, and the flat with them. Nothing is interpolated."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from astropy.nddata import NDData, StdDevUncertainty

from emccdproc._utils import Array, Cube, Image, Mask, PerFrame, Planes, Shape, Shifts, SumsByKind
from emccdproc._utils.arrays import aligned_zeros
from emccdproc._utils.validators import check_count
from emccdproc.io.chunks import LARGEST_VALUE, Chunk
from emccdproc.io.parser import open_stack, read_frames
from emccdproc.io.stack import OpenFrames, Stack

#: Shifts are kept to one part in so many of a pixel, at most.
FINEST = 8


def check_upsample(upsample: Any) -> int:
    """Return ``upsample`` if it is a whole number that is not too large."""
    if check_count("upsample", upsample) > FINEST:
        raise ValueError(f"upsample must be at most {FINEST}, got {upsample}.")
    return int(upsample)


class Flat(NamedTuple):
    """A flat field with a mean of 1, and the pixels where it can be used."""

    #: The response, its error, and 1. All are 0 where it cannot be used.
    layers: Array
    valid: Mask

    @classmethod
    def checked(cls, flat: Any, frames: Stack | None = None) -> Self | None:
        """Normalise the user's flat, as `ccdproc.flat_correct` does."""
        if flat is None:
            return None
        if isinstance(flat, str | os.PathLike | OpenFrames):
            flat = read_flat(flat, frames)
        values = np.array(flat.data if isinstance(flat, NDData) else flat, float)
        errors = np.zeros(values.shape)
        if getattr(flat, "uncertainty", None) is not None:
            errors = np.nan_to_num(flat.uncertainty.represent_as(StdDevUncertainty).array)
        valid = (values > 0) & (np.maximum(values, np.abs(errors)) < LARGEST_VALUE)
        if getattr(flat, "mask", None) is not None:
            valid &= ~np.asarray(flat.mask, bool)
        if not valid.any():
            raise ValueError("flat has no pixel that is positive and unmasked. Check it.")
        scaled = np.where(valid, [values, errors], 0) / values[valid].mean()
        return cls(np.array([*scaled, valid]), valid)


def read_flat(source: Any, frames: Stack | None = None) -> NDData:
    """Return the one image in a file, which must not be among the ``frames``."""
    flat = open_stack(source)
    if flat.n_frames != 1:
        raise ValueError(f"The flat holds {flat.n_frames} frames. Combine them into one.")
    if frames and any(part.name == flat.first.name for part in frames.parts):
        raise ValueError(
            f"The flat {flat.first.name} is among the frames, and would be counted as one. Move it "
            "to another folder, or select the frames."
        )
    return read_frames(flat)[0]


def divide_by_flat(values: Array, variance: Array, flat: Array | None) -> tuple[Array, Array]:
    """Correct values and their variance for the response and its error in ``flat``."""
    if flat is None:
        return values, variance
    response = np.where(flat[0] > 0, flat[0], 1)
    values = values / response
    return values, (variance + (values * flat[1]) ** 2) / response**2


@dataclass(frozen=True)
class Geometry:
    """
    The grid of a result, and the flat field of the detector.

    A shift is split into whole detector pixels and a phase on the finer grid. Sums are kept in
    one plane of detector pixels for each phase.
    """

    shape: Shape
    upsample: int = 1
    flat: Flat | None = None

    def __post_init__(self) -> None:
        if self.flat is not None and (shape := self.flat.valid.shape) != self.shape:
            raise ValueError(f"flat must have the frames' shape {self.shape}, got {shape}.")

    def moves(self, chunk: Chunk) -> tuple[Shifts, PerFrame]:
        """Return the whole-pixel (dy, dx) and the plane of each frame."""
        if chunk.shifts is None:
            return np.zeros((len(chunk), 2), np.int64), np.zeros(len(chunk), np.int64)
        return self.split(chunk.shifts)

    def split(self, shifts: Shifts) -> tuple[Shifts, PerFrame]:
        """Return the whole pixels and the plane of each (dy, dx)."""
        # A frame that is moved right off the image adds nothing, however far it goes.
        shifts = np.clip(shifts, np.negative(self.shape), self.shape)
        steps = np.floor(shifts * self.upsample + 0.5).astype(np.int64, order="C")
        whole, phase = np.divmod(steps, self.upsample)
        return whole, phase[:, 0] * self.upsample + phase[:, 1]

    def overlap(self, move: Iterable[int]) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """Return the pixels of a frame that stay on the image, and where they land."""
        axes = list(zip(move, self.shape, strict=True))
        source = tuple(slice(max(-d, 0), size + min(-d, 0)) for d, size in axes)
        target = tuple(slice(max(d, 0), size + min(d, 0)) for d, size in axes)
        return source, target

    def moved(self, frames: Cube, moves: Shifts) -> Cube:
        """Return frames of floats after their whole-pixel moves, with NaN where nothing lands."""
        if not moves.any():
            return frames
        moved = np.full(frames.shape, np.nan, frames.dtype)
        for frame, result, move in zip(frames, moved, moves.tolist(), strict=True):
            source, target = self.overlap(move)
            result[target] = frame[source]
        return moved

    def covered(self, planes: Planes) -> Planes:
        """Spread sums, planes first, over all the fine pixels that each sample covers."""
        fine = self.upsample
        if fine == 1:
            return planes
        spread = planes.reshape(fine, fine, *planes.shape[1:])
        for phase_axis, pixel_axis in ((0, -2), (1, -1)):
            begun = np.cumsum(spread, axis=phase_axis)
            # Samples that begin later in the pixel before reach into this one.
            later = np.moveaxis(np.take(begun, [-1], phase_axis) - begun, pixel_axis, 0)
            np.moveaxis(begun, pixel_axis, 0)[1:] += later[:-1]
            spread = begun
        return spread.reshape(planes.shape)

    def image(self, planes: Planes) -> Image:
        """Interleave the planes into one image on the finer grid, for each of any leading axes."""
        fine, (height, width), leading = self.upsample, self.shape, planes.shape[:-3]
        image = planes.reshape(-1, fine, fine, height, width).transpose(0, 3, 1, 4, 2)
        return image.reshape(*leading, height * fine, width * fine)

    def zeros(self, n_kinds: int) -> Array:
        """Return empty sums by plane, kind and pixel. A flat has three more kinds at the end."""
        return aligned_zeros((self.upsample**2, n_kinds + 3 * (self.flat is not None), *self.shape))

    def add_flat(self, sums: Array, chunk: Chunk, counted: Mask) -> None:
        """Add the flat, its error and 1 for the ``counted`` samples, or pixels of every frame."""
        assert self.flat is not None
        moves = np.column_stack(self.moves(chunk))
        for move in np.unique(moves, axis=0):
            frames, (source, target) = (moves == move).all(axis=1), self.overlap(move[:2])
            n = counted[frames].sum(axis=0) if counted.ndim == 3 else counted * frames.sum()
            sums[move[2], -3:][:, *target] += n[source] * self.flat.layers[:, *source]

    def mean_flat(self, sums: SumsByKind) -> Array | None:
        """Return the mean response of each pixel's samples and its error, if there is a flat."""
        return None if self.flat is None else sums[-3:-1] / np.maximum(sums[-1], 1)

    def moved_wcs(self, wcs: Any, mean_shift: Array) -> Any:
        """Return the WCS of the result. That of the input is for its mean position."""
        if wcs is None or (self.upsample == 1 and not mean_shift.any()):
            return wcs
        from astropy.wcs import Sip

        wcs, fine = wcs.deepcopy(), self.upsample
        wcs.wcs.crpix = (wcs.wcs.crpix + mean_shift[::-1] - 0.5) * fine + 0.5
        if wcs.wcs.has_cd():
            wcs.wcs.cd = wcs.wcs.cd / fine
        else:
            wcs.wcs.cdelt = wcs.wcs.cdelt / fine
        if wcs.sip is not None:
            polynomials = [
                None if p is None else p * float(fine) ** (1 - np.indices(p.shape).sum(axis=0))
                for p in (wcs.sip.a, wcs.sip.b, wcs.sip.ap, wcs.sip.bp)
            ]
            wcs.sip = Sip(*polynomials, wcs.wcs.crpix)
        wcs.pixel_shape = (self.shape[1] * fine, self.shape[0] * fine)
        wcs.wcs.set()
        return wcs
