"""
One draw: a camera, a scene and some darks, with their frames and the truth.

To look into a draw, and to see whether a fault is to blame::

    draw = random_draw(17)
    draw = replace(draw, camera=replace(draw.camera, trail=None))
    darks, frames, truth = draw.darks(), draw.frames(), draw.truth()
"""

import math
from dataclasses import dataclass

import numpy as np

from tests.sweep.camera import Camera, random_camera
from tests.sweep.chance import sometimes, stream
from tests.sweep.scene import Scene, random_scene


@dataclass(frozen=True)
class Truth:
    #: The electrons that each pixel expects in all frames.
    image: np.ndarray
    #: The signal of one photon in its own pixel, in ADU.
    gain: float
    #: The mean zero of these frames, with the mean of the bias structure, in ADU.
    zero: float


@dataclass(frozen=True)
class Draw:
    seed: int
    camera: Camera
    scene: Scene
    n_darks: int

    @property
    def _frame_seed(self):
        return self.seed, "frames"

    def darks(self):
        """Return the darks, or None if there are none."""
        if not self.n_darks:
            return None
        dark = np.zeros(self.scene.shape)
        shape = self.n_darks, *dark.shape
        return self.camera.expose(lambda _: dark, shape, (self.seed, "darks"))

    def frames(self):
        shape = self.scene.n_frames, *self.scene.shape
        return self.camera.expose(self.scene.light, shape, self._frame_seed)

    def truth(self):
        camera, scene = self.camera, self.scene
        zeros = camera.zeros(scene.n_frames, self._frame_seed)
        zero = float(zeros.mean() + camera.offsets(scene.shape).mean())
        return Truth(scene.total() + self._cic_as_light(), camera.gain, zero)

    def plain_sum(self, frames):
        """Return the ideal plain sum of the frames, to be compared with the true image."""
        return self.camera.plain_sum(frames, self._frame_seed) + self._cic_as_light()

    def plain_variance(self, truth):
        """Return about the variance of that sum. It serves to weigh pixels against each other."""
        light = (truth.image - self._cic_as_light()) / self.scene.n_frames
        return self.scene.n_frames * self.camera.variance(light) / self.camera.gain**2

    def _cic_as_light(self):
        """Without darks, nothing tells parallel CIC from light."""
        return 0 if self.n_darks else self.scene.n_frames * self.camera.cic(self.scene.shape)


def random_draw(seed, size="usual"):
    camera, rng = random_camera(seed), stream(seed, "number of darks")
    scene = random_scene(seed, size, camera.brightest)
    n_darks = math.ceil(scene.n_frames * rng.uniform(1 / 3, 1))
    return Draw(seed, camera, scene, sometimes(rng, 0.7, n_darks, 0))
