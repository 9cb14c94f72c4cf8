"""
One run of fast photometry: a camera, a field, the files and what the user asks for.

To look into a run, and to see whether the jitter is to blame::

    run = random_run(17)
    run = replace(run, field=replace(run.field, jitter=0))
    outcome, curve = judge_curve(run), measured_curve(run)  # Both are in curve_judge.py.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from astropy.io import fits
from photutils.aperture import CircularAnnulus, CircularAperture

from tests.sweep.camera import Camera, random_camera
from tests.sweep.chance import log_uniform, short, sometimes, stream, uniform
from tests.sweep.curve_field import Field, Star
from tests.sweep.draw import Draw
from tests.sweep.mishaps import CosmicRays
from tests.sweep.scene import Scene

#: The samples of a run, which takes about a second at the usual size, and its range of frames.
SAMPLES, FRAMES = {"usual": 3e6, "small": 5e5}, {"usual": (400, 2000), "small": (150, 400)}
START = np.datetime64("2024-03-01T02:00:00", "ns")
#: The manual's annulus for optimal weights without a background, in aperture radii.
DEFAULT_ANNULUS = 1.8, 3.0


@dataclass(frozen=True)
class Files:
    """When the frames were taken, in seconds."""

    exposure: float = 0.1
    cycle: float = 0.1
    #: The first frame of each file but the first, and the pause before it. One of 0 is no gap.
    breaks: tuple[tuple[int, float], ...] = ()

    def starts(self, n_frames):
        t = np.arange(n_frames)
        return t * self.cycle + sum(pause * (t >= first) for first, pause in self.breaks)

    def write(self, folder, frames):
        starts = self.starts(len(frames))
        for first, stop in pairwise([0, *(first for first, _ in self.breaks), len(frames)]):
            date = START + np.timedelta64(round(starts[first] * 1e9), "ns")
            cards = {"DATE-OBS": str(date), "EXPTIME": self.exposure, "KCT": self.cycle}
            fits.writeto(folder / f"run_{first:05}.fits", frames[first:stop], fits.Header(cards))


@dataclass(frozen=True)
class Run:
    seed: int
    camera: Camera
    field: Field
    n_darks: int
    radius: float
    n_comparison: int = 0
    #: The radii of the annulus that the user gives.
    background: tuple[float, float] | None = None
    bin_frames: int = 1
    weights: str = "aperture"
    files: Files = Files()
    rays: CosmicRays | None = None
    #: The y, the x and the electrons per frame of each hot pixel.
    hot: tuple[tuple[int, int, float], ...] = ()

    @property
    def annulus(self):
        """The radii between which the sky is measured, or None if it is not subtracted."""
        default = tuple(self.radius * factor for factor in DEFAULT_ANNULUS)
        return self.background or (default if self.weights == "optimal" else None)

    @property
    def given(self):
        """The y and x of the target and the comparison stars, rounded to half a pixel."""
        return np.rint(2 * self.field.places[: 1 + self.n_comparison]) / 2

    @cached_property
    def edges(self):
        """The first frame of each bin, and the end. Bins start anew after a gap."""
        gaps = [0, *(first for first, pause in self.files.breaks if pause), self.field.n_frames]
        starts = [range(first, stop, self.bin_frames) for first, stop in pairwise(gaps)]
        return np.concatenate([*starts, gaps[-1:]])

    def options(self):
        """Return the arguments of `light_curve` beside the frames and the model."""
        target, *others = self.given[:, ::-1]
        return {
            "apertures": CircularAperture(target, self.radius),
            "bin_frames": self.bin_frames,
            "background": self.background and CircularAnnulus(target, *self.background),
            "comparison": CircularAperture(others, self.radius) if others else None,
            "weights": self.weights,
            "flat": self.field.flat if self.field.flat_waves else None,
        }

    def darks(self):
        """Return the darks, or None if there are none."""
        if not self.n_darks:
            return None
        shape = self.n_darks, *self.field.shape
        return self.camera.expose(lambda _: self._dark_current, shape, (self.seed, "darks"))

    def expose(self):
        """Return the frames, and rows of the frame, y, x and electrons that rays have left."""
        field, hits = self.field, [np.zeros((0, 4))]

        def register(charge, part):
            added = np.zeros(charge.shape)
            self.rays.in_register(added, self.camera, stream(self.seed, "rays", part.start))
            charge += added
            frame, y, x = places = np.nonzero(added)
            electrons = added[places] / self.camera.gain
            hits.append(np.column_stack([frame + part.start, y, x, electrons]))

        frames = self.camera.expose(
            lambda part: field.light(part) + self._dark_current,
            (field.n_frames, *field.shape),
            (self.seed, "frames"),
            self.rays and register,
        )
        return frames, np.concatenate(hits)

    def as_draw(self):
        """Return a draw of the sky alone, which tells how well the gain can be fixed."""
        scene = Scene(self.field.shape, self.field.n_frames, self.field.sky)
        return Draw(self.seed, self.camera, scene, self.n_darks)

    @cached_property
    def _dark_current(self):
        image = np.zeros(self.field.shape)
        for y, x, electrons in self.hot:
            image[y, x] = electrons
        return image


def random_run(seed, size="usual"):
    camera, rng = random_camera(seed), stream(seed, "curve")
    fwhm = uniform(rng, 2, 6)
    # Observers take one to one and a half widths, and the largest would make the frames slow.
    radius = short(np.clip(fwhm * rng.uniform(1, 1.6), 2.5, 7))
    inner = short(radius * rng.uniform(1.5, 2))
    background = sometimes(rng, 0.65, (inner, short(inner + rng.uniform(3, 6))))
    run = Run(
        seed, camera, None, 0, radius, int(rng.integers(4)), background,
        bin_frames=sometimes(rng, 0.45, 1, round(log_uniform(rng, 2, 100))),
        weights=sometimes(rng, 0.35, "optimal", "aperture"),
    )  # fmt: skip
    field = _random_field(run, fwhm, size)
    n_darks = sometimes(rng, 0.7, math.ceil(field.n_frames * rng.uniform(1 / 3, 1)), 0)
    rate, tail = log_uniform(rng, 1, 20), log_uniform(rng, 0.01, 0.15)
    rays = sometimes(rng, 0.35, CosmicRays(rate, tail, uniform(rng, 3, 25)))
    # Only darks can tell a hot pixel from a star.
    n_hot = sometimes(rng, 0.3, rng.integers(1, 5), 0) if n_darks else 0
    hottest = min(10, camera.brightest / 4)
    hot = tuple(
        (*rng.integers(field.shape).tolist(), log_uniform(rng, 0.3, hottest)) for _ in range(n_hot)
    )
    files = _random_files(stream(seed, "files"), field.n_frames)
    return replace(run, field=field, n_darks=n_darks, files=files, rays=rays, hot=hot)


def _random_files(rng, n_frames):
    exposure = log_uniform(rng, 0.001, 10)
    cycle = short(exposure * sometimes(rng, 0.6, rng.uniform(1.02, 2), 1))
    firsts = np.unique(10 * rng.integers(1, n_frames // 10, rng.integers(5))).tolist()
    pauses = (sometimes(rng, 0.75, short(cycle * log_uniform(rng, 1, 3000)), 0.0) for _ in firsts)
    return Files(exposure, cycle, tuple(zip(firsts, pauses, strict=True)))


def _random_field(run, fwhm, size):
    rng = stream(run.seed, "field")

    def step(longest):
        length, angle = rng.uniform(0.1, 1) * longest, rng.uniform(0, 2 * np.pi)
        return short(length * np.sin(angle)), short(length * np.cos(angle))

    drift, jump = (sometimes(rng, p, step(2 * run.radius), (0.0, 0.0)) for p in (0.35, 0.2))
    jitter = sometimes(rng, 0.25, short(fwhm * log_uniform(rng, 0.03, 0.3)), 0.0)
    # The frame is just large enough to keep every annulus on it, wherever the field goes.
    reach = run.annulus[1] if run.annulus else 2 * run.radius
    corners = np.array([(0, 0), drift, jump, np.add(drift, jump)])
    margin, places = reach + 4 * jitter + 3, _random_places(rng, run, reach)
    places += margin - corners.min(0) - places[: 1 + run.n_comparison].min(0) + rng.random(2)
    shape = np.ceil(places[: 1 + run.n_comparison].max(0) + corners.max(0) + margin).astype(int)
    n_frames = int(np.clip(SAMPLES[size] / shape.prod(), *FRAMES[size]))

    def stretch():
        first = round(n_frames * rng.uniform(0.15, 0.6))
        return range(first, first + round(n_frames * rng.uniform(0.03, 0.25)))

    photons = [sometimes(rng, 0.9, log_uniform(rng, 0.5, 5000), 0.0)]
    photons += [log_uniform(rng, 10, 5000) for _ in places[1:]]
    blinks = range(10, n_frames, int(rng.integers(23, 60)))
    field = Field(
        tuple(shape.tolist()), n_frames,
        sky=short(min(log_uniform(rng, 0.01, 5), run.camera.brightest / 4)),
        stars=tuple(Star(*p.round(2).tolist(), n) for p, n in zip(places, photons, strict=True)),
        fwhm=fwhm,
        beta=sometimes(rng, 0.5, uniform(rng, 2.5, 5)),
        seeing=sometimes(rng, 0.4, (uniform(rng, 0.05, 0.25), log_uniform(rng, 1, 100)), (0, 0)),
        eclipse=sometimes(rng, 0.35, (stretch(), max(uniform(rng, -0.3, 0.9), 0)), (range(0), 1)),
        blinks=sometimes(
            rng, 0.5, (blinks, sometimes(rng, 0.5, log_uniform(rng, 1.5, 10), 0)), (range(0), 1)
        ),
        cloud=sometimes(rng, 0.25, uniform(rng, 0.1, 0.7), 0.0),
        overcast=sometimes(rng, 0.15, stretch(), range(0)),
        drift=drift, jitter=jitter, jump=(round(n_frames * rng.uniform(0.1, 0.9)), *jump),
        flat_waves=sometimes(rng, 0.4, uniform(rng, 0.02, 0.2), 0.0),
        seed=run.seed,
    )  # fmt: skip
    return _unsaturated(field, run.camera.brightest / 2)


def _random_places(rng, run, reach):
    """Put the given stars near the corners of a square, and maybe one in the target's annulus."""
    corners = rng.permutation([(0, 0), (0, 1), (1, 0), (1, 1)])[: 1 + run.n_comparison]
    places = corners * (reach + 1.5 * run.radius + 2) + rng.uniform(-2, 2, corners.shape)
    angle = rng.uniform(0, 2 * np.pi)
    if run.annulus and rng.random() < 0.25:
        way = np.array([np.sin(angle), np.cos(angle)])
        return np.vstack([places, places[0] + np.mean(run.annulus) * way])
    return places


def _unsaturated(field, brightest):
    """Dim each star that would give a pixel more than ``brightest`` photons."""
    shares, variances = field.gaussians
    peak = (shares / (2 * np.pi * variances)).sum(1).max() * field.flat.max()
    most = [brightest / peak / field.level.max()] + [brightest / peak] * (len(field.stars) - 1)
    stars = zip(field.stars, most, strict=True)
    return replace(
        field, stars=tuple(replace(s, photons=short(min(s.photons, top))) for s, top in stars)
    )
