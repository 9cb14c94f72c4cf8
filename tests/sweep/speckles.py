"""Short exposures of one star through Kolmogorov turbulence, at two pixels per lambda/D."""

import math
from functools import cache

import numpy as np
from scipy import fft, signal

#: The samples across the pupil, and the pixels across a star's image, which is centred.
PUPIL, SIDE = 64, 128
#: A screen is cut into so many pupils each way. Peaks are sought on a grid so many times finer.
TILES, FINER = 4, 4
#: The variance of the tilt along one axis, in (lambda/D)**2, where D is r0 (Noll 1976).
TILT_VARIANCE = 0.182
FRAMES_AT_ONCE = 2 * TILES**2

_ACROSS = (np.arange(PUPIL, dtype=np.float32) - (PUPIL - 1) / 2) / PUPIL
_APERTURE = np.clip((0.5 - np.hypot(_ACROSS[:, None], _ACROSS)) * PUPIL + 0.5, 0, 1)
#: The phases that move a star by lambda/D along y and along x.
_TILTS = 2 * np.pi * np.array(np.meshgrid(_ACROSS, _ACROSS, indexing="ij"))


def tilts_of(phases):
    """Return the (y, x) of the plane that fits each screen best, in lambda/D."""
    weights = _TILTS * _APERTURE
    return np.tensordot(phases, weights, ((1, 2), (1, 2))) / np.sum(weights[0] * _TILTS[0])


def fft_screens(rng, n_frames, d_over_r0):
    """Return phases from a Fourier transform, with the tilt that its lowest frequency lacks."""
    size = TILES * PUPIL
    cycles = fft.fftfreq(size, 1 / PUPIL)
    squared = cycles[:, None] ** 2 + cycles**2
    squared[0, 0] = np.inf
    amplitude = np.sqrt(0.0229 * d_over_r0 ** (5 / 3) * squared ** (-11 / 6)) / TILES
    amplitude, pupils = amplitude.astype(np.float32), []
    for _ in range(math.ceil(n_frames / FRAMES_AT_ONCE)):
        noise = rng.standard_normal((size, 2 * size), np.float32).view(np.complex64)
        two = fft.fft2(amplitude * noise).view(np.float32).reshape(TILES, PUPIL, TILES, PUPIL, 2)
        pupils.append(two.transpose(4, 0, 2, 1, 3).reshape(-1, PUPIL, PUPIL))
    # Neighbouring tiles are a little alike, so they do not become neighbouring frames.
    phases = np.concatenate(pupils)[rng.permutation(n_frames)]
    lacking = TILT_VARIANCE * d_over_r0 ** (5 / 3) - np.mean(tilts_of(phases) ** 2)
    added = rng.normal(0, np.sqrt(max(lacking, 0)), (n_frames, 2))
    return phases + np.tensordot(added.astype(np.float32), _TILTS, 1)


def hcipy_screens(rng, n_frames, d_over_r0):
    """Return phases from HCIPy, whose outer scale is ten thousand pupils."""
    import hcipy

    spectrum = hcipy.power_spectral_density_von_karman(1 / d_over_r0, 1e4)
    factory = hcipy.SpectralNoiseFactoryMultiscale(spectrum, hcipy.make_pupil_grid(PUPIL, 1.0), 8)
    return np.array([factory.make_random(rng)().shaped for _ in range(n_frames)], np.float32)


SCREENS = {"fft": fft_screens, "hcipy": hcipy_screens}


def images_of(phases):
    """Return the image of one photon behind each screen."""
    # Alternating signs bring the image to the centre.
    signs = (-1) ** np.add.outer(np.arange(PUPIL), np.arange(PUPIL))
    pupil = (signs * _APERTURE / (SIDE * np.linalg.norm(_APERTURE))).astype(np.float32)
    images = np.empty((len(phases), SIDE, SIDE), np.float32)
    for part in parts(len(phases)):
        waves = pupil * (np.cos(phases[part]) + 1j * np.sin(phases[part]))
        waves = fft.fft(fft.fft(waves, SIDE, axis=1), SIDE, axis=2)
        images[part] = waves.real**2 + waves.imag**2
    return images


def parts(n_frames):
    return [slice(at, at + FRAMES_AT_ONCE) for at in range(0, n_frames, FRAMES_AT_ONCE)]


def ramps(size, moves):
    """Return, for each (dy, dx), the two factors of the transform that moves a square image."""
    down = np.exp(-2j * np.pi * moves[:, :1] * fft.fftfreq(size))
    across = np.exp(-2j * np.pi * moves[:, 1:] * fft.rfftfreq(size))
    return down.astype(np.complex64)[:, :, None], across.astype(np.complex64)[:, None]


@cache
def _interpolation():
    return signal.resample(np.eye(SIDE), FINER * SIDE).astype(np.float32)


def finer(images, margin=0):
    """Interpolate within the band limit, leaving out ``margin`` pixels on each side."""
    matrix = _interpolation()[FINER * margin : FINER * (SIDE - margin)]
    return matrix @ images @ matrix.T


def perfect_choice(images, keep=0.1):
    """Return the frames with the brightest speckles, and the shifts that bring those together."""
    n_kept, margin = max(round(keep * len(images)), 1), SIDE // 4
    # Pixels miss at most a quarter of a speckle's height, so the best are among these.
    likely = np.argsort(-images.max(axis=(1, 2)))[: 4 * n_kept]
    heights, places = np.empty(len(likely)), np.empty((len(likely), 2))
    for n, frame in enumerate(likely):
        image = finer(images[frame], margin)
        heights[n], places[n] = image.max(), np.unravel_index(image.argmax(), image.shape)
    best = np.argsort(-heights)[:n_kept]
    return likely[best], SIDE // 2 - margin - places[best] / FINER
