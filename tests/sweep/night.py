"""
One night: a camera, a scene and some darks, with one or two mishaps.

To look into a night, and to see whether a mishap is to blame::

    night = random_night(17)
    night = replace(night, mishaps=night.mishaps[1:])
    darks, frames, truth = night.darks(), night.frames(), night.truth(~night.bad)

Switching a mishap off changes no other random numbers, except that stars which stop moving get
other photons, and so does their sky.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tests.sweep.camera import FULL_SCALE, SAMPLES_AT_ONCE, Camera, random_camera
from tests.sweep.chance import log_uniform, short, sometimes, stream
from tests.sweep.draw import Draw, Truth
from tests.sweep.mishaps import AmongDarks, Mishap
from tests.sweep.random_mishaps import ADD_LIGHT, KINDS, NEED_DARKS, NEED_STARS, Dice
from tests.sweep.scene import SHARPEST, Scene, random_scene

SAMPLES = {"usual": (6e6, 1.2e7), "small": (2e5, 4e5)}
DARK_SAMPLES = {"usual": (2e6, 6e6), "small": (1e5, 3e5)}
FEWEST_FRAMES, FEWEST_DARKS = 40, 20
#: Added light below this many photons is taken as none, which saves most of its cost.
FAINTEST = 1e-5


@dataclass(frozen=True)
class Night:
    seed: int
    camera: Camera
    scene: Scene
    n_darks: int
    mishaps: tuple[Mishap, ...] = ()

    @cached_property
    def gains(self):
        """The factor on each frame's gain."""
        return np.prod(self._of_each("gain"), 0)

    @cached_property
    def zero_changes(self):
        """What the mishaps add to each frame's mean zero, in ADU."""
        return self.camera.read_noise * np.sum(self._of_each("zero"), 0)

    @cached_property
    def bad(self):
        """Which frames are spoilt."""
        return np.any(self._of_each("bad"), 0)

    @property
    def full(self):
        """The raw sample at which the register or the ADC is full."""
        return min([FULL_SCALE, *(self.camera.bias + mishap.full for mishap in self.mishaps)])

    @property
    def darks_as_night(self):
        mishaps = tuple(each.mishap for each in self.mishaps if isinstance(each, AmongDarks))
        return Night(self.seed, self.camera, Scene(self.scene.shape, self.n_darks, 0), 0, mishaps)

    def darks(self):
        """Return the darks, or None if there are none."""
        return self.darks_as_night._expose("darks") if self.n_darks else None

    def frames(self):
        return self._expose("frames")

    def truth(self, kept=None):
        """Return the truth of the frames that ``kept`` marks. A bad one has its time's light."""
        camera, scene = self.camera, self.scene
        kept = self._numbers if kept is None else self._numbers[kept]
        if scene.steady and not self._shifts.any():
            image = kept.size * scene.light(kept)
        else:
            image = sum(self._light(part).sum(0) for part in self._parts(kept))
        image = image + sum(self.added_image(mishap, kept) for mishap in self.mishaps)
        zeros = camera.zeros(scene.n_frames, (self.seed, "frames")) + self.zero_changes
        return Truth(
            image + kept.size * self._cic_as_light(),
            float(camera.gain * self.gains[kept].mean()),
            float(zeros[kept].mean() + camera.offsets(scene.shape).mean()),
        )

    def added_image(self, mishap, frames):
        """Return the photons that a mishap adds to the frames with these numbers."""
        lit = frames[self._photons[mishap][frames] > FAINTEST]
        images = (self._added(mishap, part).sum(0) for part in self._parts(lit))
        return sum(images, np.zeros(self.scene.shape))

    def starlight(self):
        """Return about the mean image of the scene's stars, along their tracks if they move."""
        if not self._shifts.any():
            return self.scene.stars
        some = self._numbers[:: math.ceil(self.scene.n_frames / 50)]
        return self.scene.moved_stars(some, self._shifts[some]).mean(0)

    def plain_variance(self, truth, n_kept):
        """Return about the variance of a plain sum, to weigh pixels against each other."""
        light = truth.image / n_kept - self._cic_as_light()
        return n_kept * self.camera.variance(light) / self.camera.gain**2

    def as_draw(self):
        """Return a draw without mishaps, with this night's good frames and its median sky."""
        even = sum(photons for mishap, photons in self._photons.items() if mishap.star is None)
        sky = self.scene.sky + float(np.median(even))
        scene = replace(self.scene, sky=sky, n_frames=int((~self.bad).sum()))
        return Draw(self.seed, self.camera, scene, self.n_darks)

    @cached_property
    def _numbers(self):
        return np.arange(self.scene.n_frames)

    @cached_property
    def _shifts(self):
        return np.sum(self._of_each("shift"), 0)

    @cached_property
    def _photons(self):
        return {mishap: mishap.photons(self._numbers) for mishap in self.mishaps}

    def _of_each(self, name):
        return [getattr(mishap, name)(self._numbers) for mishap in (Mishap(), *self.mishaps)]

    def _parts(self, frames):
        step = max(1, SAMPLES_AT_ONCE // math.prod(self.scene.shape))
        return (frames[start : start + step] for start in range(0, frames.size, step))

    def _cic_as_light(self):
        """Without darks, nothing tells parallel CIC from light."""
        return 0 if self.n_darks else self.camera.cic(self.scene.shape)

    def _light(self, frames):
        if self._shifts.any():
            return self.scene.moved_light(frames, self._shifts[frames])
        return self.scene.light(frames)

    def _added(self, mishap, frames):
        light = self._photons[mishap][frames, None, None]
        if mishap.star is not None:
            light = light * self.scene.one_star(mishap.star, frames, self._shifts[frames])
        return self.scene.as_seen(light, frames)

    def _expose(self, name):
        camera, seed = self.camera, (self.seed, name)

        def register(charge, part):
            for mishap in self.mishaps:
                lit = np.flatnonzero(self._photons[mishap][part] > FAINTEST)
                if lit.size:
                    rng = stream(seed, mishap.kind, "light", part.start)
                    charge[lit] += _amplified(self._added(mishap, part.start + lit), camera, rng)
            charge *= self.gains[part, None, None]
            for mishap in self.mishaps:
                mishap.in_register(charge, camera, stream(seed, mishap.kind, part.start))

        def output(samples, part):
            samples += self.zero_changes[part, None, None].astype(samples.dtype)
            for mishap in self.mishaps:
                mishap.at_output(samples, self._numbers[part], camera)

        shape = self.scene.n_frames, *self.scene.shape
        frames = camera.expose(self._light, shape, seed, register, output)
        for mishap in self.mishaps:
            mishap.in_file(frames)
        return frames


def _amplified(light, camera, rng):
    charge, lit = np.zeros(light.shape), light > FAINTEST
    charge[lit] = camera.gain * rng.standard_gamma(rng.poisson(light[lit]))
    return charge


def random_night(seed, size="usual"):
    rng = stream(seed, "night")
    chosen = rng.choice(len(KINDS), sometimes(rng, 0.5, 1, 2), replace=False)
    kinds = [KINDS[index] for index in sorted(chosen)]
    # The faults decide how much light the camera can take, and do not depend on the light.
    trial = _night(seed, size, kinds, brightest=1.0)
    zeros = np.concatenate([trial.zero_changes, trial.darks_as_night.zero_changes, [0]])
    # A ramp's low end lies twice as deep as its mean.
    lift = math.ceil(-zeros.min() * (2 if "ramp" in kinds else 1))
    camera = replace(trial.camera, bias=round(trial.camera.bias + lift, 2))
    top = 0.9 * trial.full if trial.full < FULL_SCALE else FULL_SCALE
    worst = replace(
        camera,
        gain=camera.gain * max(1, trial.gains.max()),
        bias=camera.bias + 2 * zeros.max() + FULL_SCALE - top,
    )
    return replace(_night(seed, size, kinds, max(1.0, worst.brightest)), camera=camera)


def _night(seed, size, kinds, brightest):
    """Return a night in which the scene and each event that adds light share ``brightest``."""
    camera, rng = random_camera(seed), stream(seed, "lengths")
    room = brightest / (1 + len(ADD_LIGHT.intersection(kinds)))
    scene = random_scene(seed, "night" if size == "usual" else size, room)
    n_frames, n_darks = (
        round(rng.uniform(*samples[size]) / math.prod(scene.shape))
        for samples in (SAMPLES, DARK_SAMPLES)
    )
    scene = replace(scene, n_frames=max(FEWEST_FRAMES, n_frames))
    has_darks = rng.random() < 0.7 or NEED_DARKS.intersection(kinds)
    n_darks = max(FEWEST_DARKS, n_darks) if has_darks else 0
    if NEED_STARS.intersection(kinds) and not scene.n_stars:
        peak = short(min(log_uniform(rng, 0.3, 100), room / 3 * SHARPEST**2))
        scene = replace(scene, sky=min(scene.sky, short(room / 3)), n_stars=1, star_peak=peak)
    mishaps = (
        getattr(Dice(stream(seed, "mishap", kind), camera, scene, n_darks, room), kind)()
        for kind in kinds
    )
    return Night(seed, camera, scene, n_darks, tuple(mishaps))
