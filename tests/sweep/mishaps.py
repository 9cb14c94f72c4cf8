"""What can happen in a night: faults of the camera, and ordinary events in the sky."""

from dataclasses import dataclass

import numpy as np

from tests.sweep.camera import EM_GAIN

#: A cosmic ray's tail is followed for this many of its lengths.
TAIL_LENGTHS = 12


class Mishap:
    """Nothing happens. A kind overrides what it changes; ``t`` holds the numbers of all frames."""

    #: An ordinary event must get no warning.
    ordinary = False
    #: The star that ``photons`` brightens, or None for even light.
    star = None
    #: The charge at which the register is full, in ADU.
    full = np.inf

    @property
    def kind(self):
        return type(self).__name__

    def zero(self, t):
        """Return what is added to each frame's mean zero, in read noises."""
        return np.zeros(t.size)

    def gain(self, t):
        """Return the factor on each frame's gain."""
        return np.ones(t.size)

    def photons(self, t):
        """Return the light that each frame gains, in every pixel or in the centre of ``star``."""
        return np.zeros(t.size)

    def shift(self, t):
        """Return how far the stars have moved in each frame, in y and x."""
        return np.zeros((t.size, 2))

    def bad(self, t):
        """Return which frames are spoilt, and may be left out."""
        return np.zeros(t.size, bool)

    def in_register(self, charge, camera, rng):
        """Change the amplified charge of some frames in place."""

    def at_output(self, samples, t, camera):
        """Change the samples of the frames ``t`` in place, but not the mean of any."""

    def in_file(self, frames):
        """Change all the digitised frames in place."""


def _among(t, frames):
    return (t >= frames.start) & (t < frames.stop) & ((t - frames.start) % frames.step == 0)


def _rise(t, first, length):
    """Return 0 before the frame ``first``, and then rise to 1 in ``length`` frames."""
    return np.clip((t - first + 1) / length, 0, 1)


@dataclass(frozen=True)
class ZeroStep(Mishap):
    frames: range
    read_noises: float

    def zero(self, t):
        return self.read_noises * _among(t, self.frames)


@dataclass(frozen=True)
class ZeroDrift(Mishap):
    """The camera warms up, and its zero nears a new level by a factor e in ``length`` frames."""

    first: int
    length: int
    read_noises: float

    def zero(self, t):
        return -self.read_noises * np.expm1(-np.maximum(t - self.first, 0) / self.length)


@dataclass(frozen=True)
class GainSettling(Mishap):
    excess: float
    length: int

    def gain(self, t):
        return 1 + self.excess * np.exp(-t / self.length)


@dataclass(frozen=True)
class GainDrift(Mishap):
    first: int
    length: int
    change: float

    def gain(self, t):
        return 1 + self.change * _rise(t, self.first, self.length)


@dataclass(frozen=True)
class GainStep(Mishap):
    frames: range
    factor: float

    def gain(self, t):
        return np.where(_among(t, self.frames), self.factor, 1.0)


@dataclass(frozen=True)
class BadFrames(Mishap):
    frames: range

    def bad(self, t):
        return _among(t, self.frames)


@dataclass(frozen=True)
class GainOff(BadFrames):
    def gain(self, t):
        return np.where(self.bad(t), 1 / EM_GAIN, 1.0)


@dataclass(frozen=True)
class Blank(BadFrames):
    value: int = 0
    #: How much of the frame is lost, counted back from its last sample.
    fraction: float = 1.0

    def in_file(self, frames):
        first = round((1 - self.fraction) * frames[0].size)
        frames.reshape(len(frames), -1)[self.frames, first:] = self.value


@dataclass(frozen=True)
class Repeated(BadFrames):
    def in_file(self, frames):
        for frame in self.frames:
            frames[frame] = frames[frame - 1]


@dataclass(frozen=True)
class Ramp(BadFrames):
    """A bias that is right at the first row or column, and off by ``read_noises`` at the last."""

    read_noises: float
    axis: str = "y"

    def zero(self, t):
        return self.read_noises / 2 * self.bad(t)

    def at_output(self, samples, t, camera):
        turned = samples.swapaxes(1, 2) if self.axis == "y" else samples
        slope = np.linspace(-0.5, 0.5, turned.shape[2])
        turned[self.bad(t)] += self.read_noises * camera.read_noise * slope


@dataclass(frozen=True)
class CosmicRays(Mishap):
    """Hits of 100 to 2,000 electrons in each of one to three pixels, with tails along the row."""

    per_million_samples: float
    #: A tail starts at this fraction of its hit, and falls by a factor e in ``length`` pixels.
    tail: float
    length: float

    def in_register(self, charge, camera, rng):
        profile = self.tail * np.exp(-np.arange(round(TAIL_LENGTHS * self.length)) / self.length)
        profile[0] = 1
        for _ in range(rng.poisson(self.per_million_samples * charge.size / 1e6)):
            frame, y, x = rng.integers(charge.shape)
            dy, dx = ((0, 1), (1, 0), (1, 1), (1, -1))[rng.integers(4)]
            for step in range(rng.integers(1, 4)):
                row, column = y + step * dy, x + step * dx
                if row < charge.shape[1] and 0 <= column < charge.shape[2]:
                    hit = charge[frame, row, column : column + profile.size]
                    hit += camera.gain * 100 * 20 ** rng.random() * profile[: hit.size]


@dataclass(frozen=True)
class Saturation(Mishap):
    """A star brightens to ``peak`` photons, in a register that fills below the top of the ADC."""

    first: int
    length: int
    peak: float
    #: The relative rms of the charge at which the register is full.
    softness: float
    full: float = 12000.0
    star: int = 0

    def photons(self, t):
        return self.peak * _rise(t, self.first, self.length)

    def in_register(self, charge, camera, rng):
        near = charge > self.full * (1 - 6 * self.softness)
        limits = self.full * rng.normal(1, self.softness, near.sum())
        charge[near] = np.minimum(charge[near], limits)


@dataclass(frozen=True)
class AmongDarks(Mishap):
    """Another mishap, which befalls the darks instead of the frames."""

    mishap: Mishap

    @property
    def kind(self):
        return f"{self.mishap.kind} in darks"


class Event(Mishap):
    ordinary = True


@dataclass(frozen=True)
class Moonrise(Event):
    first: int
    length: int
    sky: float

    def photons(self, t):
        return self.sky * _rise(t, self.first, self.length)


@dataclass(frozen=True)
class Dusk(Event):
    sky: float
    length: int

    def photons(self, t):
        return self.sky * np.exp(-t / self.length)


@dataclass(frozen=True)
class Pulses(Event):
    frames: range
    sky: float

    def photons(self, t):
        return self.sky * _among(t, self.frames)


@dataclass(frozen=True)
class Flare(Event):
    frames: range
    peak: float
    star: int = 0

    def photons(self, t):
        return self.peak * _among(t, self.frames)


@dataclass(frozen=True)
class FieldDrift(Event):
    first: int
    length: int
    dy: float
    dx: float

    def shift(self, t):
        return np.outer(_rise(t, self.first, self.length), [self.dy, self.dx])


@dataclass(frozen=True)
class FieldJump(Event):
    first: int
    dy: float
    dx: float

    def shift(self, t):
        return np.outer(t >= self.first, [self.dy, self.dx])
