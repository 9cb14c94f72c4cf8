"""The light that falls on the camera, in photons per pixel and frame."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from tests.sweep.chance import log_uniform, series, short, sometimes, stream, uniform

#: The samples of a stack. A long one has a fixed number of frames instead.
SAMPLES = {"small": 3e5, "usual": 3e6, "large": 3e7, "night": 9e6}
SIDES = {
    "small": (16, 64),
    "usual": (6, 512),
    "long": (32, 48),
    "large": (512, 512),
    "night": (16, 256),
}
LONG_FRAMES = 10_000
#: In the best seeing, a star has this fraction of its usual width.
SHARPEST = 0.6
FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


@dataclass(frozen=True)
class Scene:
    shape: tuple[int, int]
    n_frames: int
    sky: float
    #: The last column has this fraction more sky than the mean, and the first column less.
    gradient: float = 0.0
    #: The rms of the response from pixel to pixel. The truth includes it.
    response: float = 0.0
    n_stars: int = 0
    #: What the stars give to their brightest pixel, in steady light.
    star_peak: float = 0.0
    fwhm: float = 3.0
    galaxy_peak: float = 0.0
    #: The rms of the stars' log width, and of their common motion in units of half the FWHM.
    seeing: float = 0.0
    #: The mean optical depth of a cloud that dims all the light, the sky too.
    cloud: float = 0.0
    seed: int = 0

    @property
    def steady(self):
        return not (self.cloud or (self.seeing and self.n_stars))

    def light(self, frames):
        """Return an image for each of a slice of the frames, or one for all in steady light."""
        if self.steady:
            return self._steady_light
        width, dy, dx, clear = (values[frames] for values in self._weather)
        stars = self._stars(width, dy, dx) if self.seeing else self.stars
        return (self._background + stars) * self._response * clear[:, None, None]

    def moved_light(self, frames, shift):
        """Return an image for each of some frames, with the stars moved by rows of (y, x)."""
        return self.as_seen(self._background + self.moved_stars(frames, shift), frames)

    def moved_stars(self, frames, shift):
        width, dy, dx, _ = (values[frames] for values in self._weather)
        return self._stars(width, dy + shift[:, 0], dx + shift[:, 1])

    def one_star(self, index, frames, shift):
        """Return that star alone, with about one photon in its central pixel in usual seeing."""
        width, dy, dx, _ = (values[frames] for values in self._weather)
        y, x, _ = (values[index] for values in self._catalogue)
        flux = np.array([2 * np.pi * (self.fwhm / FWHM_PER_SIGMA) ** 2])
        y, x = y + dy + shift[:, 0], x + dx + shift[:, 1]
        return _gaussians(self.shape, y[:, None], x[:, None], flux, self.fwhm * width)

    def as_seen(self, light, frames):
        """Return the light of some frames after the cloud and the pixels' response."""
        return light * self._weather[3][frames, None, None] * self._response

    def total(self):
        """Return the photons that each pixel expects in all frames."""
        if self.steady:
            return self.n_frames * self._steady_light
        step = max(1, 2**18 // self._response.size)
        parts = (slice(start, start + step) for start in range(0, self.n_frames, step))
        return sum(self.light(part).sum(0) for part in parts)

    @cached_property
    def stars(self):
        """The stars alone, in steady light."""
        return self._stars(np.ones(1), np.zeros(1), np.zeros(1))[0]

    @cached_property
    def galaxy(self):
        """An inclined exponential disc."""
        rng = stream(self.seed, "galaxy")
        centre = rng.uniform(0.2, 0.8, 2) * self.shape
        y, x = np.indices(self.shape) - centre[:, None, None]
        turned = (x + 1j * y) * np.exp(1j * rng.uniform(0, np.pi))
        radius = np.hypot(turned.real, turned.imag / rng.uniform(0.4, 1))
        return self.galaxy_peak * np.exp(-radius / (rng.uniform(0.03, 0.12) * min(self.shape)))

    @cached_property
    def _steady_light(self):
        return (self._background + self.stars) * self._response

    @cached_property
    def _background(self):
        return self.sky * (1 + self.gradient * np.linspace(-1, 1, self.shape[1])) + self.galaxy

    @cached_property
    def _response(self):
        return 1 + self.response * stream(self.seed, "response").standard_normal(self.shape)

    @cached_property
    def _weather(self):
        """Each frame's relative width of the stars, their motion in y and x, and transparency."""
        rng = stream(self.seed, "weather")
        memory = sometimes(rng, 0.5, log_uniform(rng, 1, 30), 0)
        width, dy, dx = (self.seeing * series(rng, self.n_frames, memory) for _ in range(3))
        depth = self.cloud * series(rng, self.n_frames, self.n_frames / rng.uniform(3, 30)) ** 2
        width = np.maximum(np.exp(width), SHARPEST)
        return width, dy * self.fwhm / 2, dx * self.fwhm / 2, np.exp(-depth)

    @cached_property
    def _catalogue(self):
        """The y, x and flux of each star. Fluxes span a factor of 100."""
        rng = stream(self.seed, "stars")
        y, x = (rng.uniform(0.1, 0.9, self.n_stars) * (side - 1) for side in self.shape)
        flux = 100 ** -rng.random(self.n_stars)
        peak = _gaussians(self.shape, y[None], x[None], flux, np.array([self.fwhm])).max()
        return y, x, flux * self.star_peak / (peak or 1)

    def _stars(self, width, dy, dx):
        y, x, flux = self._catalogue
        return _gaussians(self.shape, y + dy[:, None], x + dx[:, None], flux, self.fwhm * width)


def _gaussians(shape, y, x, flux, fwhm):
    """Return an image per frame, from positions by frame and star and a width per frame."""
    sigma = fwhm[:, None, None] / FWHM_PER_SIGMA
    up, across = (
        np.diff(special.ndtr((np.arange(side + 1) - 0.5 - centre[..., None]) / sigma))
        for side, centre in zip(shape, (y, x), strict=True)
    )
    return (up * flux[:, None]).swapaxes(1, 2) @ across


def random_scene(seed, size, brightest):
    """Return a scene in which no pixel of any frame expects more than ``brightest`` photons."""
    rng = stream(seed, "scene")
    rows, columns = (round(log_uniform(rng, *SIDES[size])) for _ in range(2))
    shape = rows, sometimes(rng, 0.6, rows, columns)
    long, pixels = size == "long", shape[0] * shape[1]
    n_frames = LONG_FRAMES if long else max(3, round(SAMPLES[size] / pixels))
    sky = log_uniform(rng, 0.01, 30)
    if not long and rng.random() < 0.3:
        return Scene(shape, n_frames, short(min(sky, 0.9 * brightest)), seed=seed)

    # The sky may take half of the range with its gradient, stars a third, and the galaxy a tenth.
    weather = rng.choice(["seeing", "cloud", "both"]) if long or rng.random() < 0.3 else "steady"
    has_stars = weather != "steady" or rng.random() < 0.7
    n_stars = round(log_uniform(rng, 1, max(1, min(100, pixels / 500))))
    star_peak = short(min(log_uniform(rng, 0.3, 100), brightest / 3 * SHARPEST**2))
    galaxy_peak = short(min(log_uniform(rng, 0.1, 10), brightest / 10))
    return Scene(
        shape,
        n_frames,
        sky=short(min(sky, brightest / 3)),
        gradient=sometimes(rng, 0.5, uniform(rng, -0.5, 0.5), 0.0),
        response=sometimes(rng, 0.5, 0.01, 0.0),
        n_stars=n_stars if has_stars else 0,
        star_peak=star_peak if has_stars else 0.0,
        fwhm=uniform(rng, 2, min(5, min(shape) / 3)),
        galaxy_peak=sometimes(rng, 0.4, galaxy_peak, 0.0),
        seeing=uniform(rng, 0.1, 0.4) if weather in ("seeing", "both") else 0.0,
        cloud=uniform(rng, 0.1, 0.7) if weather in ("cloud", "both") else 0.0,
        seed=seed,
    )
