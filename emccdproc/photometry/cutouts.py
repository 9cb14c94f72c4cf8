"""All that a light curve keeps of whole frames: stamps, cosmic rays and a little of the log."""

from typing import NamedTuple, Self

import numpy as np

from emccdproc._utils import Array, Cube, FrameNumbers, Image, PerFrame
from emccdproc.calibration.levels import Levels
from emccdproc.io.chunks import Chunk
from emccdproc.photometry.plan import Plan
from emccdproc.photometry.rays import Hits
from emccdproc.photometry.stamps import cut


class Cutouts(NamedTuple):
    """Of some good frames, in the order of their numbers."""

    frames: FrameNumbers
    zeros: PerFrame
    #: The class of gain, and the electrons in a pixel of the sky, with the dark charge.
    steps: Array
    sky: PerFrame
    #: The dark current in a pixel beyond that of the first frame's exposure.
    dark: PerFrame
    #: The stamps of each region in ADU above the zero, and those of each star as they were stored.
    signals: list[Image]
    raw: list[Image]
    hits: Hits

    @classmethod
    def of(
        cls, plan: Plan, chunk: Chunk, samples: Cube, levels: Levels, steps: Array, sky: PerFrame
    ) -> Self:
        """Cut them from a chunk, given its usable ``samples``."""
        calibration, moves = plan.calibration, plan.moves[chunk.index]
        zeros = levels.zero.astype(np.float32)
        ready, left, pattern = calibration.baseline.for_kernels(samples, zeros)
        signals = [
            cut(ready, left, pattern, plan.skipped, region.corner + moves, region.shape)
            for region in plan.layout.regions
        ]
        bare = pattern._replace(offsets=np.zeros_like(pattern.offsets), taps=0 * pattern.taps)
        raw = [
            cut(samples, 0 * zeros, bare, plan.skipped, star.corner + moves, star.shape)
            for star in plan.layout.stars
        ]
        longer = np.nan_to_num(chunk.exposure - (calibration.exposure or 0.0))
        hits = plan.rays(ready, left, pattern, levels, chunk.index)
        dark = calibration.dark_current * longer
        return cls(chunk.index, levels.zero, steps, sky, dark, signals, raw, hits)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Return the cutouts of all, in new arrays."""
        *each, signals, raw, hits = zip(*sorted(parts, key=lambda p: p.frames[0]), strict=True)
        stamps = (list(map(np.concatenate, zip(*kind, strict=True))) for kind in (signals, raw))
        return cls._make([*map(np.concatenate, each), *stamps, Hits.joined(list(hits))])
