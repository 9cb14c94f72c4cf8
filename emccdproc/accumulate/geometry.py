"""Where each frame's samples land. Samples are moved, never interpolated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from emccdproc._utils.types import Array
from emccdproc._utils.validators import check_count

_FINEST = 8


@dataclass(frozen=True)
class Geometry:
    """
    Shifts, as whole detector pixels and a phase on the finer grid.

    Sums are kept in one plane of detector pixels for each phase.
    """

    shape: tuple[int, int]
    upsample: int = 1
    shifts: Array | None = None

    @classmethod
    def checked(
        cls, shape: tuple[int, int], shifts: Any, upsample: int, n_frames: int | None
    ) -> Geometry:
        """Check the arguments that `bayes_photon_count` documents."""
        upsample = check_count("upsample", upsample)
        if upsample > _FINEST:
            raise ValueError(f"upsample must be at most {_FINEST}, got {upsample}.")
        if shifts is not None:
            shifts = np.array(shifts, float)
            if shifts.ndim != 2 or shifts.shape[1] != 2 or not np.isfinite(shifts).all():
                raise ValueError(
                    "shifts must be finite numbers of shape (n_frames, 2), as (dy, dx); got "
                    f"shape {shifts.shape}. Leave out frames whose shift is unknown."
                )
        geometry = cls(shape, upsample, shifts)
        if n_frames is not None:
            geometry.check_length(n_frames)
        return geometry

    def check_length(self, n_frames: int, at_least: bool = False) -> None:
        """Raise unless there is a shift for each frame."""
        if self.shifts is None or len(self.shifts) == n_frames:
            return
        if not at_least or len(self.shifts) < n_frames:
            raise ValueError(
                f"shifts has {len(self.shifts)} rows for {'at least ' * at_least}{n_frames} "
                "frames. Give one (dy, dx) for each frame."
            )

    def moves(self, index: Array) -> tuple[Array, Array]:
        """Return the whole-pixel (dy, dx) and the plane of the frames at ``index``."""
        if self.shifts is None:
            return np.zeros((len(index), 2), np.int64), np.zeros(len(index), np.int64)
        self.check_length(int(index[-1]) + 1, at_least=True)
        # A frame that is moved right off the image adds nothing, however far it goes.
        shifts = np.clip(self.shifts[index], np.negative(self.shape), self.shape)
        whole, phase = np.divmod(
            np.floor(shifts * self.upsample + 0.5).astype(np.int64), self.upsample
        )
        return whole, phase[:, 0] * self.upsample + phase[:, 1]

    def overlap(self, move: Array) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """Return the pixels of a frame that stay on the image, and where they land."""
        source, target = (
            tuple(
                slice(max(sign * d, 0), size + min(sign * d, 0))
                for d, size in zip(move.tolist(), self.shape, strict=True)
            )
            for sign in (-1, 1)
        )
        return source, target

    def covered(self, planes: Array) -> Array:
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

    def image(self, planes: Array) -> Array:
        """Interleave the planes into one image on the finer grid."""
        fine, (height, width) = self.upsample, self.shape
        image = planes.reshape(fine, fine, height, width).transpose(2, 0, 3, 1)
        return image.reshape(height * fine, width * fine)

    def averaged(self, images: Array, valid: Array, index: Array) -> Array:
        """Return the mean over the frames at ``index`` of images fixed to the detector."""
        layers = np.concatenate([np.where(valid, images, 0), valid[None]])
        total = np.zeros((self.upsample**2, *layers.shape))
        places, counts = np.unique(np.column_stack(self.moves(index)), axis=0, return_counts=True)
        for place, count in zip(places, counts, strict=True):
            source, target = self.overlap(place[:2])
            total[(place[2], slice(None), *target)] += count * layers[(slice(None), *source)]
        total = self.covered(total)
        return np.moveaxis(total[:, :-1] / np.maximum(total[:, -1:], 1), 1, 0)

    def moved_wcs(self, wcs: Any) -> Any:
        """Return the WCS of the result. That of the input is for its mean position."""
        if wcs is None or (self.shifts is None and self.upsample == 1):
            return wcs
        from astropy.wcs import Sip

        wcs, fine = wcs.deepcopy(), self.upsample
        mean = np.zeros(2) if self.shifts is None else self.shifts.mean(axis=0)[::-1]
        wcs.wcs.crpix = (wcs.wcs.crpix + mean - 0.5) * fine + 0.5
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
