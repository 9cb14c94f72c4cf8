"""Choosing the darks that are fit to be fitted, and taking the jumps of their zero off."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from emccdproc._utils import Array, Cube, Mask, PerFrame
from emccdproc._utils.significance import critical_sigmas
from emccdproc.calibration.bad_frames import GOOD, LIT, LONG_NIGHT, RESOLVED_READ_NOISE, BlankTest
from emccdproc.calibration.levels import Readings
from emccdproc.calibration.meter import LEAST_FLUX, Anchor, FrameMeter, Usual
from emccdproc.calibration.patches import settled_flux
from emccdproc.calibration.reading import measure
from emccdproc.calibration.screening import alike, least_charge, levelled, probe_on_sky, used_to
from emccdproc.calibration.summary import LogSummary
from emccdproc.darks.sums import DarkPass, DarkSums
from emccdproc.io.chunks import Chunk

# A dark is lit if it clearly holds so many times the charge of the others.
_LIT = 2
# The meter's gain is within about this share of the fit's, on any real camera.
_ROUGH_GAIN = 0.03
# So many pixels of each frame give its quartiles.
_GLANCE, _QUARTILES = 2048, (0.25, 0.5, 0.75)
# Darks are summed in so many parts of a block, since that takes several copies of them.
_PARTS = 4


def quartiles_of(samples: Cube) -> Array:
    """Return the three quartiles of each frame, or NaN if it has no sample."""
    rows = samples.reshape(len(samples), -1)
    rows = np.sort(rows[:, :: rows.shape[1] // _GLANCE | 1].astype(np.float32), axis=1)
    known = np.count_nonzero(~np.isnan(rows), axis=1)
    return np.take_along_axis(rows, np.outer(known, _QUARTILES).astype(int), axis=1)


def roughly_alike(samples: Cube) -> Mask:
    """
    Return the frames whose quartiles are near those of most, which needs no model.

    The rest could lead a first fit astray. The meter from that fit judges them again.
    """
    quartiles = quartiles_of(samples)
    if not len(known := quartiles[~np.isnan(quartiles[:, 0])]):
        return np.ones(len(samples), bool)
    typical = known[np.argsort(known.sum(axis=1))[len(known) // 2]]
    # A quartile of n samples has an error of about its distribution's width over the root of n.
    chance = 2 * critical_sigmas(LONG_NIGHT) / math.sqrt(min(samples[0].size, _GLANCE))
    leeway = (np.median(np.ptp(known, axis=1)) + 1) * (1 + chance)
    return ~(np.abs(quartiles - typical) > leeway).any(axis=1)


@dataclass(frozen=True)
class DarkScreen:
    """Judges blocks of darks with a meter from the first of them."""

    meter: FrameMeter
    #: The exposures of those, whose charge the meter takes as usual. -1 is an unknown one.
    exposures: tuple[float, ...]
    #: Whether the frames are lit by right, whether bad ones are fitted all the same, and whether
    #: jumps come off.
    lit: bool
    keeps_bad: bool
    levels: bool

    @classmethod
    def of(
        cls, applied: DarkPass, jitter: float, head: Chunk, lit: bool, skip: frozenset[str]
    ) -> Self:
        """Return the screen for the camera and the ``jitter`` that were fitted on the ``head``."""
        noise, samples, blank, probe = applied.noise, head.samples(), None, None
        if noise.sigma >= RESOLVED_READ_NOISE:
            blank = BlankTest.for_frames(samples, noise, applied.baseline.zero)
            probe = probe_on_sky(applied.baseline, applied.sky, noise)
        least = least_charge(0.0 if lit else noise.parallel / _LIT, noise.parallel if lit else 0.0)
        usual = Usual(LEAST_FLUX, anchors=(Anchor(_ROUGH_GAIN), Anchor(_ROUGH_GAIN)))
        noise = replace(noise, parallel=least)
        meter = FrameMeter(applied.baseline, noise, blank, probe, usual, least, jitter=jitter)
        meter = used_to(meter, samples)
        exposures = tuple(np.unique(np.nan_to_num(head.exposure, nan=-1)).tolist())
        return cls(meter, exposures, lit, "bad_frames" in skip, "level" not in skip)

    def __call__(self, block: Chunk, log: LogSummary, step: int | None = 0) -> Chunk:
        """
        Return the frames to fit, and enter the bad ones in the ``log``.

        Their gain is that of the class ``step``, or else of the commonest.
        """
        samples = block.samples()
        readings = measure(self.meter, samples, block.index, block.repeated)
        brighter = self._brighter(readings, np.nan_to_num(block.exposure, nan=-1))
        if not self.lit:
            readings.flags[brighter & (readings.flags == GOOD)] = LIT
        bad = readings.flags != GOOD
        log.add(replace(readings, pieces=readings.pieces[:0]), bad & (not self.keeps_bad))
        # Frames of another gain or a far brighter sky are good, but would blur the histogram.
        chosen = alike(readings, step) & ~brighter | bad & self.keeps_bad
        data = levelled(samples, readings.jumps * self.levels, chosen)
        return Chunk(data, block.index[chosen], block.exposure[chosen])

    def _brighter(self, readings: Readings, exposures: PerFrame) -> Mask:
        """Return the frames whose variance and mean both show much more charge than is usual."""
        meter, found = self.meter, np.zeros(len(exposures), bool)
        if meter.probe is None:
            return found
        by_variance = readings.flux
        samples = np.isfinite(readings.sky) * float(meter.probe.size)
        for exposure in np.unique(exposures):
            frames, usual = exposures == exposure, meter.usual.flux
            if (exposure,) != self.exposures:
                # Dark current makes a longer exposure brighter.
                usual = float(np.median(by_variance[frames]))
            own, run = np.nan_to_num(readings.sky[frames]), math.ceil(_GLANCE / meter.probe.size)
            by_mean = settled_flux(own, samples[frames], _LIT * usual, meter.dark, run)
            found[frames] = np.minimum(by_mean, by_variance[frames]) > _LIT * usual
        return found


@dataclass
class ScreenedSums:
    """The totals of the darks that were fitted, if any were, and the log of all."""

    sums: DarkSums | None
    log: LogSummary

    def __iadd__(self, other: Self) -> Self:
        self.log += other.log
        if other.sums is not None:
            self.sums = other.sums if self.sums is None else self.sums + other.sums
        return self


@dataclass(frozen=True)
class ScreenedPass:
    """The work of a pass over all darks."""

    screen: DarkScreen
    applied: DarkPass

    def __call__(self, block: Chunk, total: ScreenedSums | None) -> ScreenedSums:
        total = total or ScreenedSums(None, LogSummary())
        chosen, length = self.screen(block, total.log), math.ceil(len(block) / _PARTS)
        for start in range(0, len(chosen), length):
            total.sums = self.applied(chosen[start : start + length], total.sums)
        return total
