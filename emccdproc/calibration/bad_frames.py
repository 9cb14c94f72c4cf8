"""Frames that hold no measurement of the light, and how they are named to the user."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from emccdproc._utils import Array, Cube, FrameNumbers, Mask, PerFrame
from emccdproc._utils.significance import FALSE_ALARM
from emccdproc.bias.peak import ZERO_RANGE
from emccdproc.bias.probe import Probe
from emccdproc.calibration.patches import HIGHEST, MEAN, RARE_ROOT, Patches, patch_size
from emccdproc.camera.noise import Noise

#: What the log says of a frame, by the number of its flag.
FLAGS = ("", "blank", "repeated", "ramp", "gain_off", "lit")
GOOD, BLANK, REPEATED, RAMP, GAIN_OFF, LIT = range(len(FLAGS))
_IN_WORDS = {
    BLANK: "blank in whole or in part",
    REPEATED: "identical to the frame before",
    RAMP: "a ramp in the bias",
    GAIN_OFF: "no EM gain",
    LIT: "lit, among darks",
}
#: Each test of single frames keeps to `FALSE_ALARM` over a stack of this many.
LONG_NIGHT = 1e6
#: Read noise that the ADC does not resolve is an idealised camera's. It cannot be fitted, and its
#: frames may be constant by right.
RESOLVED_READ_NOISE = 0.6
# No camera saturates within so many photons and read noises of its zero.
_LEAST_RANGE = 10
# A frame is searched for constant stretches at so many places.
_STATIONS = 128
# A pixel that keeps its value through so many frames is taken to be stuck at it.
_FRAMES_TO_STICK = 4
# An amplified electron shows as a sample so many read noises above its patch. Read noise alone
# does that in one patch of 10,000, and is allowed to at this share of the rate of the events.
_EVENT, _FALSE_EVENTS = 4.5, 0.05
# A night has about so many stretches that are long enough to show a lack of events.
_STRETCHES = 1000
# A warning names so many runs of frames.
_NAMED_RUNS = 8


def needed_to_agree(sigma: float) -> int:
    """Return how many samples must be equal before read noise of ``sigma`` cannot be the cause."""
    chance = special.erf(0.5 / math.sqrt(2) / sigma)
    return 1 + math.ceil(math.log(FALSE_ALARM / LONG_NIGHT / _STATIONS) / math.log(chance))


@dataclass(frozen=True)
class BlankTest:
    """Finds frames with a stretch of equal samples, which read noise never gives."""

    length: int
    #: Where in a frame's memory the stretches start that are looked at.
    starts: Array
    #: A stretch under the first is a mark for missing samples, and one above the second may be a
    #: saturated star's.
    floor: float
    ceiling: float

    @classmethod
    def for_frames(cls, samples: Cube, noise: Noise, zero: float) -> Self:
        """Leave out the places that are constant in all ``samples`` but the wholly blank."""
        length, size = needed_to_agree(noise.sigma), samples[0].size
        floor = -2 * (abs(zero) + ZERO_RANGE * noise.sigma)
        ceiling = max(zero, 0) + _LEAST_RANGE * (noise.gain + noise.sigma)
        places = np.linspace(0, size - length, min(size // length * 2, _STATIONS))
        test = cls(length, np.unique(places.astype(int)), floor, ceiling)
        constant = test._constant(samples)
        if not (partly := ~constant.all(axis=1)).any():
            return test
        frames = np.flatnonzero(partly)[:: partly.sum() // _STATIONS + 1, None, None]
        stretches = samples.reshape(-1, size)[frames, test.starts[:, None] + np.arange(length)]
        stuck = (stretches == stretches[0]).all(axis=0).any(axis=1)
        always = constant[partly].all(axis=0) | stuck & (partly.sum() >= _FRAMES_TO_STICK)
        return replace(test, starts=test.starts[~always])

    def _constant(self, samples: Cube) -> Mask:
        rows = samples.reshape(len(samples), -1)
        three = rows.take(self.starts[:, None] + np.arange(3), axis=1)
        first = three[..., 0]
        constant = (first == three[..., 1]) & (first == three[..., 2])
        frame, station = np.nonzero(constant)
        stretches = rows[frame[:, None], self.starts[station, None] + np.arange(self.length)]
        constant[frame, station] = (stretches == stretches[:, :1]).all(axis=1)
        # A frame that is cut short lacks its end, whatever stands in for it.
        return constant & (first > self.floor) & ((first < self.ceiling) | constant[:, -1:])

    def __call__(self, samples: Cube) -> Mask:
        return np.asarray(self._constant(samples).any(axis=1))


def plainly_bad(blank: BlankTest | None, samples: Cube, repeated: Mask | None) -> Array:
    """Return the flags that need no calibration, for frames with pixels enough to show them."""
    flags = np.zeros(len(samples), np.uint8)
    if blank is not None:
        for frame in np.flatnonzero(False if repeated is None else repeated):
            flags[frame] = REPEATED * (np.count_nonzero(~np.isnan(samples[frame])) >= blank.length)
        flags[blank(samples)] = BLANK
    return flags


def without_gain(patches: Patches, least: Noise) -> Mask:
    """
    Return the frames in runs that lack the events of ``least.parallel`` electrons per sample.

    With the gain on, clock-induced charge gives those under any sky. A run must also have no more
    events than read noise explains.
    """
    size, cut = patches.size, _EVENT * least.sigma
    electrons = least.parallel * math.exp(-cut / least.gain * size / (size - 1))
    on = -math.expm1(-size * electrons)
    off = max(size * special.ndtr(-_EVENT), _FALSE_EVENTS * on)
    found = np.zeros(len(patches.plain), bool)
    if on <= off:
        return found
    rises = patches.moments[HIGHEST] - patches.moments[MEAN]
    events, tried = ((rises > cut) & patches.plain).sum(axis=1), patches.plain.sum(axis=1)
    odds = events * math.log(off / on) + (tried - events) * math.log((1 - off) / (1 - on))
    while True:
        totals = np.r_[0, np.cumsum(odds)]
        stop = int(np.argmax(totals - np.minimum.accumulate(totals)))
        start = int(np.argmin(totals[: stop + 1]))
        if totals[stop] - totals[start] < math.log(_STRETCHES / FALSE_ALARM):
            return found
        allowed = off * tried[start:stop].sum()
        found[start:stop] = events[start:stop].sum() < allowed + RARE_ROOT * math.sqrt(allowed)
        odds[start:stop] = -odds[start:stop].sum()


class PlaneFit(NamedTuple):
    """Fits a plane through a value of each patch."""

    #: The y and x of the patches, each spanning 1, and the matrix that gives the slopes.
    places: Array
    inverse: Array

    @classmethod
    def over(cls, probe: Probe) -> Self:
        """Return the fit for the patches of a ``probe``."""
        size = patch_size(probe.size)
        places = np.array([probe.rows, probe.columns])[:, : probe.size // size * size]
        places = places.reshape(2, -1, size).mean(axis=2).T
        # Along an axis that the patches span by under a pixel, there is no slope to find.
        spans = np.ptp(places, axis=0)
        places = (places - places.mean(axis=0)) / np.where(spans > 1, spans, np.inf)
        return cls(places.astype(np.float32), np.linalg.pinv(places).astype(np.float32))

    def __call__(self, values: Array, plain: Mask, variance: PerFrame) -> tuple[Array, Array]:
        """Return each frame's rise along y and x, and the errors, for at least this variance."""
        number = np.maximum(plain.sum(axis=1, keepdims=True), 1).astype(np.float32)
        values = (values - (values * plain).sum(axis=1, keepdims=True) / number) * plain
        slopes = values @ self.inverse.T
        left = np.einsum("fp,fp->f", values, values - slopes @ self.places.T)
        variance = np.maximum(variance, left / number[:, 0])
        return slopes, np.sqrt(variance[:, None] * (self.inverse**2).sum(axis=1))


def runs_of(frames: FrameNumbers, flags: Array) -> Array:
    """Return rows of first frame, last frame and flag for the frames that are flagged."""
    frames, flags = frames[flags != GOOD], flags[flags != GOOD]
    return joined(np.column_stack([frames, frames, flags]))


def joined(runs: Array) -> Array:
    """Return the runs in order, with those that adjoin and have one flag made one."""
    runs = runs[np.argsort(runs[:, 0], kind="stable")]
    begins = np.ones(len(runs) + 1, bool)
    begins[1:-1] = (runs[1:, 0] != runs[:-1, 1] + 1) | (runs[1:, 2] != runs[:-1, 2])
    return np.column_stack([runs[begins[:-1], 0], runs[begins[1:], 1:]])


def describe(runs: Array) -> str:
    """Name the frames in some ``runs``, and what is wrong with them."""
    named = [
        f"{first}{f' to {last}' * (last > first)} ({_IN_WORDS[flag]})"
        for first, last, flag in runs[:_NAMED_RUNS].tolist()
    ]
    return ", ".join(named) + ", and more" * (len(runs) > _NAMED_RUNS)
