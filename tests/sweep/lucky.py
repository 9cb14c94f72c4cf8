"""
One run of lucky imaging: a camera, its darks, and a pair, a star or a cluster in speckles.

To look into a run, and to see whether the trail is to blame::

    run = random_lucky(17)
    run = replace(run, camera=replace(run.camera, trail=None))
    darks, frames, outcome = run.darks(), run.frames(), judge_lucky(run)  # In lucky_judge.py.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tests.sweep.camera import Camera, random_camera
from tests.sweep.chance import log_uniform, short, sometimes, stream, uniform
from tests.sweep.draw import Draw
from tests.sweep.lucky_sky import SpeckleSky
from tests.sweep.scene import Scene

FRAMES = {"usual": 1000, "small": 128}
CLUSTER_SIDE, CLUSTER_REACH = 128, 40
#: No pixel of the sharpest frame gets more than this share of the light of a star or a pair.
BRIGHTEST_SHARE = 0.06


class Benchmark(NamedTuple):
    """A scene with the least sharpness that the paper's camera must reach on a sky of 0.01."""

    n_stars: int
    photons: tuple[float, float]
    d_over_r0: float
    least: float


BENCHMARKS = {
    "4 stars of 50": Benchmark(4, (50, 50), 7, 0.8),
    "100 stars of 5-50": Benchmark(100, (5, 50), 7, 0.9),
    "100 stars of 2-10": Benchmark(100, (2, 10), 7, 0.8),
    "guide of 20": Benchmark(1, (20, 20), 7, 0.44),
    "guide of 50": Benchmark(1, (50, 50), 7, 0.62),
    "guide of 100": Benchmark(1, (100, 100), 12, 0.54),
    "guide of 1000": Benchmark(1, (1000, 1000), 7, 0.92),
}
DOUBLE, SINGLES = "double", ("round", "shaken", "dispersed")
#: Seeds take the kinds in this order, so that a short sweep has them all, and one can be picked.
KINDS = (*[DOUBLE] * 17, *SINGLES * 2, *BENCHMARKS)


@dataclass(frozen=True)
class LuckyRun:
    seed: int
    kind: str
    camera: Camera
    sky: SpeckleSky
    n_darks: int

    @property
    def pair(self):
        """The (dy, dx) of a double's fainter star, and its flux over the brighter one's."""
        bright, faint = np.array(self.sky.stars)
        return (faint - bright)[:2], faint[2] / bright[2]

    def darks(self):
        dark = np.zeros(self.sky.shape)
        return self.camera.expose(lambda _: dark, (self.n_darks, *dark.shape), (self.seed, "darks"))

    def frames(self):
        light = self.sky.light
        return self.camera.expose(lambda part: light[part], light.shape, (self.seed, "frames"))

    def as_draw(self):
        """Return a draw of the sky alone, which tells how well the gain can be fixed."""
        scene = Scene(self.sky.shape, self.sky.n_frames, self.sky.sky)
        return Draw(self.seed, self.camera, scene, self.n_darks)


def random_lucky(seed, size="usual"):
    kind, rng = KINDS[seed % len(KINDS)], stream(seed, "lucky")
    benchmark, camera = BENCHMARKS.get(kind), random_camera(seed)
    crowded = benchmark and benchmark.n_stars > 1
    shape = np.full(2, CLUSTER_SIDE) if crowded else rng.integers(64, 97, 2)
    stars = _cluster(rng, benchmark) if crowded else _target(rng, kind)
    stars[:, :2] += shape / 2 + rng.uniform(-6, 6, 2)
    sky = SpeckleSky(
        tuple(shape.tolist()), FRAMES[size],
        d_over_r0=benchmark.d_over_r0 if benchmark else uniform(rng, 6, 14),
        stars=tuple(map(tuple, stars.round(2).tolist())),
        sky=log_uniform(rng, 0.002, 0.1),
        screens=sometimes(rng, 0.15 * (size == "usual"), "hcipy", "fft"),
        drift=sometimes(rng, 0.3, _step(rng, rng.uniform(2, 16)), (0.0, 0.0)),
        dispersion=_step(rng, rng.uniform(1, 6) * (kind == "dispersed")),
        shake=_step(rng, rng.uniform(1, 6) * (kind == "shaken")),
        square_pixels=not benchmark,
        seed=seed,
    )  # fmt: skip
    if benchmark and seed // len(KINDS) % 2 == 0:
        camera, sky = Camera(), replace(sky, sky=0.01, drift=(0.0, 0.0))
    peak = BRIGHTEST_SHARE * np.sort(stars[:, 2])[-2:].sum()
    n_darks = round(sky.n_frames * rng.uniform(0.2, 0.5))
    return LuckyRun(seed, kind, _unsaturated(camera, peak), sky, n_darks)


def _step(rng, length):
    angle = rng.uniform(0, 2 * np.pi)
    return short(length * np.sin(angle)), short(length * np.cos(angle))


def _target(rng, kind):
    """Return one star or two, with the centre of their light at the origin."""
    photons = BENCHMARKS[kind].photons[0] if kind in BENCHMARKS else log_uniform(rng, 300, 3000)
    if kind != DOUBLE:
        return np.array([(0.0, 0.0, photons)])
    ratio = sometimes(rng, 0.05, 1.0, log_uniform(rng, 0.05, 1))
    stars = np.array([(0, 0, photons), (*_step(rng, rng.uniform(3, 20)), ratio * photons)])
    stars[:, :2] -= stars[1, :2] * ratio / (1 + ratio)
    return stars


def _cluster(rng, benchmark):
    places = rng.uniform(-CLUSTER_REACH, CLUSTER_REACH, (benchmark.n_stars, 2))
    if benchmark.n_stars == 4:
        # One to each quadrant, so that none is another's companion.
        places = np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)]) * rng.uniform(18, 30, (4, 2))
    photons = np.exp(rng.uniform(*np.log(benchmark.photons), benchmark.n_stars))
    return np.column_stack([places, photons])


def _unsaturated(camera, peak):
    """Choose a coarser preamplifier until ``peak`` photons fit, as an observer would."""
    while camera.brightest < peak:
        camera = replace(camera, gain=camera.gain / 2, read_noise=camera.read_noise / 2)
    return camera
