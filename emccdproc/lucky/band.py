"""The frequencies at which fringes are fitted, and the shapes of which the fit is made."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft, special
from scipy.interpolate import BSpline

from emccdproc._utils import Array, Cube, Mask, Shape
from emccdproc._utils.significance import FALSE_ALARM, critical_sigmas
from emccdproc.lucky.light import Light
from emccdproc.lucky.spectrum import NYQUIST, Spectra, Window, ring_means
from emccdproc.lucky.windows import frequencies

# A telescope passes a tenth of the power at four fifths of its cutoff, and a quarter at two
# thirds, so the cutoff lies within this factor of the last frequency that shows speckles.
_BEYOND_SEEN = 1.5
# The band spans at least this factor in frequency, even where the seeing is very good.
_LEAST_SPAN = 4
# Knots that are this factor apart follow the foot of the seeing disc's peak to about 1%.
_KNOT_RATIO = 1.3
# So much of the speckles' typical power, and of the noise's, is added to every power before its
# error is taken. Otherwise the faintest frequencies of a bright star would rule the fit.
_PEDESTAL, _LEAST_PEDESTAL = 0.05, 1e-3
# A seeing disc that the window's edge cuts leaks its power so far from the spectrum's axes.
_EDGE_LEAK = 0.15
# With fewer speckles across the window, there is no room for a companion between star and edge.
_LEAST_SPECKLES = 6


@dataclass(frozen=True)
class Band:
    """Each array has a value for each frequency along its last axis."""

    shape: Shape
    #: Where the frequencies lie in a real Fourier transform of the window.
    chosen: Mask
    ky: Array
    kx: Array
    n_frames: float
    #: The mean power, the deviations of the groups from it, and its mean in rings.
    power: Array
    deviations: Array
    level: Array
    #: Beyond this frequency there is only noise. Its inverse is about the size of a speckle.
    cutoff: float
    pedestal: float
    #: A row for each shape of which the speckles' power, its outline and the noise are made.
    splines: Array
    departures: Array
    floors: Array

    @classmethod
    def of(cls, spectra: Spectra, window: Window, light: Light) -> Self | None:
        """Return the band, or None if the frames show nothing but noise."""
        ky, kx = frequencies(shape := window.shape)
        k = np.hypot(ky, kx)
        # The axes hold the bias of rows and columns, and the edges hold each value twice.
        chosen = (ky != 0) & (kx != 0) & (np.abs(ky) < NYQUIST) & (kx < NYQUIST)
        power, deviations = spectra.mean_and_deviations(spectra.power)
        n_frames = float(spectra.n_frames.sum())
        corners = chosen & in_corners(ky, kx)
        floors = _floors(light, shape, power, corners)
        # A trail that was missed tilts the floor. To allow for one costs precision.
        noise = power[corners], deviations[:, corners]
        floors = floors if regression(floors[:, corners], *noise)[1][-1] else floors[:-1]
        # Each group loses its own floor, which goes up and down with the number of its photons.
        rows = np.vstack([power[None], deviations])
        values = rows[:, corners] @ np.linalg.pinv(floors[:, corners])
        above = rows[:, chosen] - values @ floors[:, chosen]
        radii, excess, counts = ring_means(k[chosen], above[0], shape)
        scatter = np.array([ring_means(k[chosen], row, shape)[1] for row in above[1:]])
        floor = float(power[corners].mean())
        seen = _last_seen(radii, excess, scatter, floor**2 / (counts * n_frames))
        cutoff = min(_BEYOND_SEEN * seen, NYQUIST)
        if cutoff * min(shape) < _LEAST_SPECKLES:
            return None
        lowest = min(window.seeing_frequency, cutoff / _LEAST_SPAN)
        chosen &= k >= lowest
        ky, kx, k = ky[chosen], kx[chosen], k[chosen]
        excess = np.interp(k, radii, np.maximum(excess, 0))
        pedestal = _PEDESTAL * float(np.median(excess[k < cutoff])) + _LEAST_PEDESTAL * floor
        splines = _splines(k, cutoff)
        departures = _departures(ky, kx, cutoff, splines[:2].sum(axis=0))
        return cls(
            shape, chosen, ky, kx, n_frames, power[chosen], deviations[:, chosen],
            excess + floor, cutoff, pedestal, splines, departures, floors[:, chosen],
        )  # fmt: skip

    def phases(self, offset: Array) -> Array:
        """Return the phases of the fringes of a companion at (dy, dx)."""
        return 2 * np.pi * (self.ky * offset[0] + self.kx * offset[1])

    @property
    def lag_shape(self) -> Shape:
        """The shape of a map of offsets that spans the window, with four points to a speckle."""
        height, width = (
            fft.next_fast_len(math.ceil(4 * self.cutoff * size), real=True) for size in self.shape
        )
        return height, width

    def cosine_sums(self, values: Array) -> Cube:
        """Return the sum of each row times cos(2 pi k.s), as a map of s that starts at zero."""
        height, width = self.lag_shape
        within = np.hypot(self.ky, self.kx) < self.cutoff
        rows = np.rint(self.ky[within] * self.shape[0]).astype(np.intp)
        columns = np.rint(self.kx[within] * self.shape[1]).astype(np.intp)
        planes = np.zeros((len(values), height, width // 2 + 1), np.complex64)
        planes[:, rows, columns] = values[:, within] / 2
        return fft.irfft2(planes, (height, width), norm="forward")


def _floors(light: Light, shape: Shape, power: Array, corners: Mask) -> Array:
    """
    Return the shapes of the noise: as the camera gives it, and tilted along the trail.

    Undoing a trail colours the read noise. How much is taken from the model, because a long trail
    acts at low frequencies, of which the corners tell nothing.
    """
    along, trail = frequencies(shape)[light.trail.axis], light.trail
    floor = np.ones_like(along)
    if light.calibration is not None and trail.shares:
        noise = light.calibration.grid.noise
        read = math.prod(shape) * (noise.sigma / noise.gain) ** 2 / trail.variance_factor(shape)
        colour = read * (light.read_noise_colour(shape) - 1)
        floor += colour / max(np.mean((power - colour)[corners]), read)
    return np.array([floor, np.cos(2 * np.pi * along)])


def in_corners(ky: Array, kx: Array) -> Mask:
    """Return the frequencies that hold only noise, if there are two pixels to a speckle."""
    off_axes = np.minimum(np.abs(ky), np.abs(kx)) > _EDGE_LEAK
    return np.asarray(off_axes & (np.hypot(ky, kx) > NYQUIST))


def regression(shapes: Array, power: Array, deviations: Array) -> tuple[Array, Mask]:
    """Return the amounts of some shapes in the power, and whether each is more than chance."""
    weights = np.linalg.pinv(shapes)
    values, errors = power @ weights, np.linalg.norm(deviations @ weights, axis=0)
    return values, np.abs(values) > -special.stdtrit(len(deviations) - 1, FALSE_ALARM) * errors


def _last_seen(radii: Array, excess: Array, deviations: Array, least_variances: Array) -> float:
    """Return the frequency up to which the power in rings clearly stands above the floor."""
    near = (radii >= radii[:, None]) & (radii <= _KNOT_RATIO * radii[:, None])
    # Rings are weighted by their size, or the few values in the corners would drown the rest.
    weights = near / np.maximum(least_variances, np.finfo(float).tiny ** 0.5)
    weights /= weights.sum(axis=1, keepdims=True)
    variances = np.maximum(np.sum((deviations @ weights.T) ** 2, 0), weights**2 @ least_variances)
    seen = weights @ excess > critical_sigmas() * np.sqrt(variances)
    return float(radii[seen].max(initial=0))


def _splines(k: Array, cutoff: float) -> Array:
    """Return cubic B-splines in the logarithm of k, which all vanish from the cutoff on."""
    start, stop = math.log(k.min()), math.log(cutoff)
    knots = np.linspace(start, stop, math.ceil((stop - start) / math.log(_KNOT_RATIO)) + 1)
    places = np.clip(np.log(k), start, stop)
    return BSpline.design_matrix(places, np.pad(knots, 3, "edge"), 3).toarray().T[:-1].copy()


def _departures(ky: Array, kx: Array, cutoff: float, lowest: Array) -> Array:
    """
    Return the ways in which the logarithm of one star's power may depart from being round.

    Blur makes it elliptical at high frequencies, and astigmatism at the ``lowest``. Square pixels
    and the four vanes of a telescope's spider give it a fourfold pattern, which no pair has.
    """
    radius, turn = np.minimum(np.hypot(ky, kx) / cutoff, 1), np.exp(2j * np.arctan2(ky, kx))
    fourfold = np.polynomial.legendre.legvander(2 * radius - 1, 3).T * radius * turn**2
    waves = np.vstack([radius**2 * turn, lowest * turn, fourfold])
    return np.stack([waves.real, waves.imag], axis=1).reshape(-1, len(radius))
