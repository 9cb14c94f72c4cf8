"""What has touched a star's aperture: an edge, a mask, saturation or a cosmic ray."""

from typing import NamedTuple, Self

import numpy as np

from emccdproc._utils import Array, Image, Mask
from emccdproc.accumulate.ceiling import TOLERATED_SATURATION, Brightest, least_gathered
from emccdproc.photometry.series import Series

#: The words of a flag, by their bits.
WORDS = ("edge", "masked", "saturated", "cosmic_ray")
EDGE, MASKED, SATURATED, COSMIC_RAY = (1 << bit for bit in range(len(WORDS)))
#: Of one star in one piece. The last two are the highest signal, and that which over the tolerated
#: share of the frames reach. They are infinite at the known ceiling, and a lower one may yet show.
FLAWS = np.dtype([("bits", "u1"), ("n_masked", "i4"), ("top", "f4"), ("reach", "f4")])


class Flaws(NamedTuple):
    """Those of one star in the pieces of a segment."""

    by_piece: Array
    #: The pixels that reach the known ceiling, and the samples that may show a lower one.
    n_saturated: int
    brightest: Brightest

    @classmethod
    def of(cls, star: Series, apertures: Image, raw: Image) -> Self:
        """Look at a star's samples, and at the ``raw`` values that they were stored with."""
        frames, calibration = star.frames, star.frames.plan.calibration
        found, inside = (
            np.zeros(len(frames.lengths), FLAWS),
            (apertures > 0)[star.rows_of(apertures)],
        )

        def mark(bit: int, samples: Mask) -> None:
            found["bits"][frames.total(np.any(samples & inside, axis=1), np.logical_or)] |= bit

        hit = np.zeros(raw.shape, bool)
        hit[*star.spoilt] = True
        if star.gaps is not None:
            outside = np.isnan(star.responses)[star.move_of]
            mark(EDGE, outside)
            mark(MASKED, star.gaps & ~outside & ~hit)
            found["n_masked"] = np.sum(frames.total(star.gaps & inside, np.logical_and), axis=1)
            inside_known = inside & ~star.gaps
        else:
            inside_known = inside
        hit[*star.doubtful] = True
        mark(COSMIC_RAY, hit)

        zeros = np.rint(frames.cutouts.zeros)
        highest = np.max(raw, axis=1, where=inside_known, initial=-np.inf)
        peaks = np.where(highest >= calibration.saturation, np.inf, np.rint(highest) - zeros)
        found["top"] = found["reach"] = frames.total(peaks, np.maximum)
        for n in np.flatnonzero(TOLERATED_SATURATION * frames.lengths >= 1):
            own = np.sort(peaks[frames.edges[n] : frames.edges[n + 1]])
            found["reach"][n] = own[-1 - int(TOLERATED_SATURATION * len(own))]
        n_saturated, brightest = 0, Brightest()
        if np.isposinf(found["reach"]).any():
            full = frames.total((raw >= calibration.saturation) & inside_known, np.logical_or)
            full = full & np.isposinf(found["reach"])[:, None]
            found["n_masked"] += np.sum(full, axis=1)
            n_saturated = int(np.count_nonzero(full.any(axis=0)))
        if (bright := np.flatnonzero(peaks >= (least := least_gathered(calibration)))).size:
            signal = np.rint(raw[bright]) - zeros[bright, None]
            frame, pixel = np.nonzero((signal >= least) & inside_known[bright])
            gains = np.empty(len(raw))
            for run, estimator in frames.classes:
                gains[run] = estimator.gain
            brightest += Brightest(
                np.array([signal[frame, pixel], 0 * frame + 1, gains[bright[frame]]])
            )
        return cls(found, n_saturated, brightest)
