"""The samples of one region through the frames of one segment."""

import numpy as np

from emccdproc._utils import Array, Image, PerFrame
from emccdproc._utils.runs import labels_of
from emccdproc.photometry.frames import GoodFrames
from emccdproc.photometry.regions import Region
from emccdproc.photometry.spikes import spikes_in
from emccdproc.photometry.stamps import cut_map, in_stamps


class Series:
    """The stamps of a region in photons. It takes over the ``signal``, and changes it."""

    def __init__(self, frames: GoodFrames, region: Region, signal: Image, rays: Array) -> None:
        self.frames, self.region, self.photons = frames, region, signal
        for run, estimator in frames.classes:
            signal[run] -= np.float32(estimator.dark_mean)
            signal[run] *= np.float32(1 / estimator.gain)
        moves, self.move_of = frames.moves
        self.corners = region.corner + moves
        #: Of the flat, for each move. They are NaN off the detector.
        self.responses = cut_map(frames.plan.response, self.corners, region.shape)
        #: The frame and pixel of the samples that rays have spoilt, and of those in doubt.
        self.spoilt, self.doubtful = np.zeros((2, 2, 0), np.intp)
        self._leave_out(self._in_stamps(rays))

    def _in_stamps(self, hits: Array) -> Array:
        return np.array(in_stamps(tuple(hits), self.corners[self.move_of], self.region.shape))

    def _leave_out(self, samples: Array) -> None:
        self.spoilt = np.hstack([self.spoilt, samples])
        values = self.photons
        values[*samples] = np.nan
        if self.frames.plan.flat is not None:
            values = values / self.responses[self.move_of]
        total, self.gaps = values.sum(axis=0), None
        self.samples = np.full(len(total), len(values), np.float32)
        if np.isnan(total).any():
            self.gaps = np.isnan(values)
            total = np.sum(values, axis=0, where=~self.gaps)
            self.samples -= np.count_nonzero(self.gaps, axis=0)
        #: Each pixel's mean with the flat off, and the frames with that mean in their gaps.
        self.mean = total / np.maximum(self.samples, 1)
        self.filled = values if self.gaps is None else np.where(self.gaps, self.mean, values)

    def look_for_rays_on_a_star(self, kept: Array) -> None:
        """Leave out the rays that a star has hidden. Events that were ``kept`` in doubt stay in."""
        shape, self.doubtful = self.region.shape, self._in_stamps(kept)
        values = self.filled if self.gaps is None else np.where(self.gaps, np.nan, self.filled)
        found = spikes_in(
            values.reshape(-1, *shape), self.mean.reshape(shape), self.region.centre,
            self.frames.dark_variance,
        )  # fmt: skip
        if found is not None:
            spoilt, doubtful = (mask.reshape(values.shape) for mask in found)
            spoilt[self.doubtful[0]] = False
            self.doubtful = np.hstack([self.doubtful, np.nonzero(doubtful)])
            if spoilt.any():
                self._leave_out(np.array(np.nonzero(spoilt & ~np.isnan(values))))

    def rows_of(self, weights: Image) -> PerFrame:
        """Return the row that each frame has among ``weights`` for each piece, or for all."""
        return labels_of(self.frames.edges) * (len(weights) > 1)

    def usual_map(self, image: Image) -> Array:
        """Return an image of the detector where the region most often lies."""
        corner = self.corners[np.bincount(self.move_of).argmax()]
        return np.nan_to_num(cut_map(image, corner[None], self.region.shape)[0])
