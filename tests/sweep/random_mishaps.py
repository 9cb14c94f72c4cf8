"""The times and sizes of mishaps."""

from dataclasses import dataclass

import numpy as np

from tests.sweep import mishaps
from tests.sweep.camera import FULL_SCALE, Camera
from tests.sweep.chance import log_uniform, short, sometimes, uniform
from tests.sweep.scene import SHARPEST, Scene

#: Each is a method of ``Dice``. They act in this order, so a blank frame can be repeated.
KINDS = (
    "zero_step", "zero_drift", "gain_settling", "gain_drift", "gain_step", "gain_off", "blank",
    "repeated", "ramp", "lit_darks", "blank_darks", "offset_darks", "cosmic_rays", "saturation",
    "moonrise", "dusk", "pulses", "flare", "field_drift", "field_jump",
)  # fmt: skip
NEED_DARKS = {"lit_darks", "blank_darks", "offset_darks"}
NEED_STARS = {"saturation", "flare", "field_drift", "field_jump"}
ADD_LIGHT = {"moonrise", "dusk", "pulses", "flare"}


@dataclass(frozen=True)
class Dice:
    """Draws a mishap of each kind, to suit a camera and a scene."""

    rng: np.random.Generator
    camera: Camera
    scene: Scene
    n_darks: int
    #: The most photons that an ordinary event may add to a sample, so that it saturates none.
    room: float

    def zero_step(self):
        return mishaps.ZeroStep(self._run_or_rest(self._n), self._signed(0.5, 100))

    def zero_drift(self):
        return mishaps.ZeroDrift(self._time(0.7), self._span(0.1, 1), self._signed(0.5, 20))

    def gain_settling(self):
        return mishaps.GainSettling(self._signed(0.03, 0.2), self._span(0.03, 0.5))

    def gain_drift(self):
        first = sometimes(self.rng, 0.5, 0, self._time(0.7))
        return mishaps.GainDrift(first, self._n - first, self._signed(0.03, 0.2))

    def gain_step(self):
        return mishaps.GainStep(self._run_or_rest(self._n), uniform(self.rng, 0.5, 1.5))

    def gain_off(self):
        # A fifth of the night keeps its gain, or there would be nothing to count.
        rest = range(round(self._n * self.rng.uniform(0.2, 0.95)), self._n)
        return mishaps.GainOff(sometimes(self.rng, 0.5, rest, self._run(self._n / 2)))

    def blank(self):
        return self._blank(self._run_or_strewn(self._n / 10))

    def repeated(self):
        return mishaps.Repeated(self._run_or_strewn(self._n / 10, earliest=1))

    def ramp(self):
        axis = sometimes(self.rng, 0.5, "x", "y")
        return mishaps.Ramp(self._run_or_strewn(5), self._signed(3, 20), axis)

    def lit_darks(self):
        return mishaps.AmongDarks(mishaps.Pulses(self._few_darks(), self._light(0.1, 10)))

    def blank_darks(self):
        return mishaps.AmongDarks(self._blank(self._few_darks()))

    def offset_darks(self):
        return mishaps.AmongDarks(mishaps.ZeroStep(self._few_darks(), self._signed(0.5, 100)))

    def cosmic_rays(self):
        rng = self.rng
        rate = log_uniform(rng, 0.5, 10)
        return mishaps.CosmicRays(rate, log_uniform(rng, 0.01, 0.15), uniform(rng, 3, 25))

    def saturation(self):
        rng, gain = self.rng, self.camera.gain
        # The register holds 100 photons or more, if the ADC has room for them and for a trail.
        full = short(min(max(log_uniform(rng, 8e3, 4e4), 100 * gain), 4e4))
        peak, softness = short(full / gain * rng.uniform(1.2, 4)), log_uniform(rng, 5e-4, 0.02)
        length = self._count(self._n / 5)
        return mishaps.Saturation(self._time(0.8), length, peak, softness, full, self._star())

    def moonrise(self):
        several_fold = short(min(self.scene.sky * self.rng.uniform(1, 9), self.room))
        sky = sometimes(self.rng, 0.5, several_fold, self._light(0.3, 10))
        return mishaps.Moonrise(self._time(0.8), self._span(0.05, 0.7), sky)

    def dusk(self):
        return mishaps.Dusk(self._light(1, 30), self._span(0.03, 0.3))

    def pulses(self):
        period = 2 + self._count(min(200, self._n / 4))
        return mishaps.Pulses(range(self._time(0.7), self._n, period), self._light(0.1, 10))

    def flare(self):
        room = self.room * (SHARPEST**2 if self.scene.seeing else 1)
        peak = short(min(log_uniform(self.rng, 10, 500), room))
        return mishaps.Flare(self._run(30), peak, self._star())

    def field_drift(self):
        first = sometimes(self.rng, 0.5, 0, self._time(0.7))
        return mishaps.FieldDrift(first, self._n - first, *self._move())

    def field_jump(self):
        return mishaps.FieldJump(max(1, self._time()), *self._move())

    @property
    def _n(self):
        return self.scene.n_frames

    def _signed(self, low, high):
        return sometimes(self.rng, 0.5, 1, -1) * log_uniform(self.rng, low, high)

    def _light(self, low, high):
        return short(min(log_uniform(self.rng, low, high), self.room))

    def _star(self):
        return int(self.rng.integers(self.scene.n_stars))

    def _count(self, most):
        return round(max(most, 1) ** self.rng.random())

    def _span(self, low, high):
        return max(1, round(self._n * log_uniform(self.rng, low, high)))

    def _time(self, latest=1.0, n_frames=None):
        """Return a frame. The very first ones are favoured, because they are easily trusted."""
        end = int(latest * (n_frames or self._n))
        return int(self.rng.integers(self.rng.choice([1, min(10, end), end], p=[0.12, 0.08, 0.8])))

    def _run(self, longest, n_frames=None):
        first = self._time(n_frames=n_frames)
        return range(first, min(first + self._count(longest), n_frames or self._n))

    def _run_or_rest(self, longest):
        run = self._run(longest)
        return sometimes(self.rng, 0.5, run, range(run.start, self._n))

    def _run_or_strewn(self, most, earliest=0):
        first, count = max(earliest, self._time()), self._count(most)
        step = sometimes(self.rng, 0.6, 1, max(1, (self._n - first) // count))
        return range(first, min(first + count * step, self._n), step)

    def _few_darks(self):
        return self._run(min(5, self.n_darks / 8), self.n_darks)

    def _blank(self, frames):
        values = [0, round(self.camera.bias), FULL_SCALE, self.rng.integers(FULL_SCALE)]
        value = int(self.rng.choice(values, p=[0.55, 0.15, 0.15, 0.15]))
        fraction = sometimes(self.rng, 0.6, 1.0, uniform(self.rng, 0.1, 0.9))
        return mishaps.Blank(frames, value, fraction)

    def _move(self):
        distance = log_uniform(self.rng, 1, 0.3 * min(self.scene.shape))
        angle = self.rng.uniform(0, 2 * np.pi)
        return short(distance * np.sin(angle)), short(distance * np.cos(angle))
