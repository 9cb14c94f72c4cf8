"""The stars of a light curve: their profile, their light in each frame, and their motion."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from tests.sweep.chance import series, stream
from tests.sweep.scene import FWHM_PER_SIGMA, SHARPEST

#: A Moffat profile is a sum of Gaussians whose inverse variances follow a gamma distribution. These
#: six, in units of one over its core radius squared, reach from its far wings to its core.
MOFFAT_NODES = np.geomspace(0.05, 9, 6)
#: The variance of a square pixel along either axis.
PIXEL = 1 / 12
#: A cloud that hides all takes so many frames to come, and as many to go.
CLOUD_EDGE = 5


@dataclass(frozen=True)
class Star:
    y: float
    x: float
    #: In each frame, outside eclipses, flares and cloud.
    photons: float


@dataclass(frozen=True)
class Field:
    """The first star is the target, the comparison stars follow, and any others are in the way."""

    shape: tuple[int, int]
    n_frames: int
    sky: float
    stars: tuple[Star, ...]
    fwhm: float = 3.0
    #: Moffat's exponent, or None for a Gaussian.
    beta: float | None = None
    #: The rms of the log of the width, and the frames over which it is correlated.
    seeing: tuple[float, float] = (0.0, 0.0)
    #: The frames of an eclipse, and the share of the target that is left in them.
    eclipse: tuple[range, float] = (range(0), 1.0)
    #: Single frames, and the factor on the target in each: 0 is an occultation.
    blinks: tuple[range, float] = (range(0), 1.0)
    #: The mean optical depth of a cloud, and the frames in which another hides all the stars.
    cloud: float = 0.0
    overcast: range = range(0)
    #: In pixels: the (dy, dx) over the whole run, the rms by axis, and a frame with its (dy, dx).
    drift: tuple[float, float] = (0.0, 0.0)
    jitter: float = 0.0
    jump: tuple[int, float, float] = (0, 0.0, 0.0)
    #: The height of the flat's waves. Its pixels scatter by a tenth of that.
    flat_waves: float = 0.0
    seed: int = 0

    @property
    def moves(self):
        return bool(self.path.any())

    @cached_property
    def path(self):
        """The (dy, dx) of the field in each frame."""
        t = np.arange(self.n_frames)
        jitter = self.jitter * stream(self.seed, "jitter").standard_normal((t.size, 2))
        jump = np.outer(t >= self.jump[0], self.jump[1:])
        return np.outer(t / t.size, self.drift) + jitter + jump

    @cached_property
    def transparency(self):
        rng, t = stream(self.seed, "cloud"), np.arange(self.n_frames)
        clear = np.exp(-self.cloud * series(rng, t.size, t.size / rng.uniform(3, 30)) ** 2)
        if self.overcast:
            outside = np.maximum(self.overcast[0] - t, t - self.overcast[-1])
            clear *= np.clip(outside / CLOUD_EDGE, 0, 1)
        return clear

    @cached_property
    def level(self):
        """The factor that eclipses, flares and occultations put on the target in each frame."""
        level = np.ones(self.n_frames)
        for frames, factor in self.eclipse, self.blinks:
            level[list(frames)] *= factor
        return level

    @cached_property
    def photons(self):
        """By frame and star."""
        photons = np.outer(self.transparency, [star.photons for star in self.stars])
        photons[:, 0] *= self.level
        return photons

    @cached_property
    def places(self):
        """The y and x of each star before any motion."""
        return np.array([(star.y, star.x) for star in self.stars])

    @cached_property
    def widths(self):
        """The FWHM in each frame."""
        rms, memory = self.seeing
        factor = np.exp(rms * series(stream(self.seed, "seeing"), self.n_frames, memory))
        return self.fwhm * np.clip(factor, SHARPEST, 1 / SHARPEST)

    @cached_property
    def gaussians(self):
        """The share of the light in each Gaussian of the profile, and its variance by frame."""
        if self.beta is None:
            return np.ones(1), (self.widths[:, None] / FWHM_PER_SIGMA) ** 2
        shares = MOFFAT_NODES ** (self.beta - 1) * np.exp(-MOFFAT_NODES)
        core_squared = self.widths[:, None] ** 2 / (4 * (2 ** (1 / self.beta) - 1))
        return shares / shares.sum(), core_squared / (2 * MOFFAT_NODES)

    @cached_property
    def flat(self):
        rng, (y, x) = stream(self.seed, "flat"), np.indices(self.shape)
        up, across = rng.uniform(0.05, 0.3, 2)
        waves = np.sin(up * y + across * x + rng.uniform(0, 2 * np.pi))
        flat = 1 + self.flat_waves * (waves + 0.1 * rng.standard_normal(self.shape))
        return flat / flat.mean()

    def light(self, frames):
        """Return the photons that each pixel expects in each of a slice of the frames."""
        shares, variances = self.gaussians
        centres = self.places + self.path[frames, None]
        sigmas = np.sqrt(variances[frames])[:, None, :, None]
        up, across = (
            np.diff(special.ndtr((np.arange(side + 1) - 0.5 - centre[..., None, None]) / sigmas))
            for side, centre in zip(self.shape, np.moveaxis(centres, -1, 0), strict=True)
        )
        up *= (self.photons[frames, :, None] * shares)[..., None]
        up, across = (each.reshape(len(each), -1, each.shape[-1]) for each in (up, across))
        return (self.sky + up.swapaxes(1, 2) @ across) * self.flat

    def share_within(self, radius, distance):
        """
        Return for each frame the share of a star in a circle at some distance from it.

        Pixels blur twice: once when they collect the light, and once when the circle cuts them.
        """
        shares, variances = self.gaussians
        variances, distance = variances + 2 * PIXEL, np.reshape(distance, (-1, 1))
        return special.chndtr(radius**2 / variances, 2, distance**2 / variances) @ shares
