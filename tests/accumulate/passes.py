"""A pass whose calibration comes from other frames, so that all that it meets is new to it."""

import numpy as np
from scipy import special

from emccdproc.accumulate.driver import BinSums
from emccdproc.accumulate.runner import Runner
from emccdproc.calibration.levels import Levels
from emccdproc.calibration.options import count_options
from emccdproc.io.chunks import Chunk
from emccdproc.products.job import open_job

SIDE = 40


def star(y, x, fwhm):
    """A Gaussian star of one photon, summed over pixels. With arrays, an image for each frame."""
    edges, sigma = np.arange(SIDE + 1) - 0.5, np.asarray(fwhm)[..., None] / 2.355
    up, across = (np.diff(special.ndtr((edges - np.asarray(c)[..., None]) / sigma)) for c in (y, x))
    return up[..., :, None] * across[..., None, :]


def each(values):
    return np.asarray(values, float)[:, None, None]


class Pass:
    def __init__(self, camera, light, smear=None, **model):
        first = camera.expose(light + np.zeros((SIDE, SIDE)), 60, seed=99, smear=smear)
        options = count_options(camera.model.replace(**model), None, None, None, None, ())
        with open_job(first, options, Runner(1), "unbiased", False) as job:
            self.counting, self.bias = job.counting, camera.bias

    def _given(self, frames, rise, gain):
        n = len(frames)
        levels = Levels(*(np.zeros(n) + value for value in (self.bias, rise, gain)))
        return Chunk(frames, np.arange(n), np.full(n, np.nan)), levels

    def sums(self, frames, rise=0, gain=1, pieces=1):
        """Return the clean sums, of frames that are added apart in so many ``pieces``."""
        chunk, levels = self._given(frames, rise, gain)
        runs = np.array_split(np.arange(len(frames)), pieces)[::-1]
        total, *others = (self.counting.accumulator(chunk[r], levels[r], None) for r in runs)
        for sums in others:
            total += sums
        return self.counting.clean(BinSums({0: total}))[0]

    def dropped(self, frames, rise=0, gain=1):
        """Return the samples that are left out when each frame is judged alone."""
        nowhere = np.zeros(frames.shape[1:], bool)
        given = self._given(frames, rise, gain)
        return np.isnan(self.counting.accumulator.mask_cosmic_rays(*given, nowhere))
