"""Simulated raw frames, with every defect that the package corrects."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from numpy.random import Generator

from emccdproc._utils import Cube, check_count, check_number
from emccdproc.camera.model import (
    EMCCDModel,
    ModelOrPath,
    bias_map,
    check_model,
    cic_map,
    maps_fit,
    noise_of,
)

_SAMPLES_AT_ONCE = 2**21
_LARGEST_CODE = 65535


def simulate_frames(
    flux: Any, model: ModelOrPath, n_frames: int, *, rng: Any = None, exposure: Any = None,
    level_offsets: Any = 0.0, hot_rate: float = 1.0, cosmic_rate: float = 0.0, overscan: int = 0,
    code_scatter: float = 0.0,
) -> CCDData:  # fmt: skip
    """
    Simulate raw frames.

    The model's bias structure, trail, gradient of CIC, hot pixels, dark current and saturation
    are all simulated. For a drifted gain, pass ``model.replace(adu_per_photon=...)``.

    Parameters
    ----------
    flux : array
        Mean photons per pixel per frame: an image, or a cube of ``n_frames`` images
        for light that changes.
    model : `EMCCDModel` or path
        The camera.
    n_frames : int
        Number of frames.
    rng : int or `numpy.random.Generator`, optional
        Seed or generator.
    exposure : float or `~astropy.units.Quantity`, optional
        Seconds per frame, for the dark current and the header. Default: the model's.
    level_offsets : float or array, optional
        ADU to add to the bias, for all frames or for each.
    hot_rate : float, optional
        Electrons per frame in each of the model's hot pixels.
    cosmic_rate : float, optional
        Mean number of cosmic rays per frame. Each leaves 100 to 2000 electrons in up
        to four pixels, and a tail along the row.
    overscan : int, optional
        Columns without light to add at high x. ``BIASSEC`` records them, and the
        model's maps must cover them.
    code_scatter : float, optional
        Rms error of the widths of the ADC's codes, as a fraction.

    Returns
    -------
    frames : `~astropy.nddata.CCDData`
        A cube of integers in adu: unsigned if the bias leaves room for the noise.

    Examples
    --------
    >>> import numpy as np
    >>> from emccdproc import EMCCDModel, simulate_frames
    >>> frames = simulate_frames(np.full((8, 8), 0.1), EMCCDModel(84, 3.9, 500), 20, rng=1)
    >>> frames.shape, frames.dtype.name
    ((20, 8, 8), 'uint16')
    """
    model = check_model(model)
    n_frames = check_count("n_frames", n_frames)
    light = _checked_flux(flux, n_frames)
    _, height, width = light.shape
    shape = (height, width + (overscan and check_count("overscan", overscan)))
    if not maps_fit(model, shape):
        raise ValueError(
            f"The model's maps do not have the frames' shape {shape}. Match the flux to "
            "them, or set them to None with model.replace."
        )
    if exposure is None:
        exposure = model.exposure
    else:
        exposure = check_number("exposure", exposure, unit=u.s, least=0)
    if np.shape(level_offsets) not in ((), (n_frames,)):
        raise ValueError("level_offsets must be one number, or one for each frame.")
    levels = model.bias + np.broadcast_to(u.Quantity(level_offsets, u.adu).value, n_frames)
    cosmic_rate = check_number("cosmic_rate", cosmic_rate, least=0)
    dark = np.full((height, width), noise_of(model, exposure).parallel)
    dark = np.maximum(dark + cic_map(model, shape)[:, :width], 0)
    if model.hot_pixels is not None:
        dark += check_number("hot_rate", hot_rate, least=0) * model.hot_pixels[:, :width]

    rng = np.random.default_rng(rng)
    offsets = bias_map(model, shape)
    unsigned = levels.min() + offsets.min() >= 7 * model.read_noise + 1
    frames = np.empty((n_frames, *shape), np.uint16 if unsigned else np.int32)
    step = max(1, _SAMPLES_AT_ONCE // offsets.size)
    for start in range(0, n_frames, step):
        part = slice(start, start + step)
        electrons = np.zeros(frames[part].shape, np.int64)
        electrons[..., :width] = rng.poisson(light[part] + dark)
        signal = _amplify(electrons, model, rng)
        _add_cosmic_rays(signal[..., :width], model, cosmic_rate, rng)
        signal = _with_trail(signal, model) + offsets + levels[part, None, None]
        signal += rng.normal(0, model.read_noise, signal.shape)
        top = min(model.saturation or np.inf, _LARGEST_CODE if unsigned else 2**31 - 1)
        frames[part] = np.clip(_digitise(signal, code_scatter), 0 if unsigned else None, top)

    header = fits.Header()
    if exposure is not None:
        header["EXPTIME"] = (exposure, "[s] exposure of one frame")
    if overscan:
        header["BIASSEC"] = f"[{width + 1}:{shape[1]},1:{height}]"
    header["HISTORY"] = "Simulated by emccdproc.simulate_frames"
    return CCDData(frames, unit=u.adu, meta=header)


def _checked_flux(flux: Any, n_frames: int) -> Cube:
    light = np.asarray(flux, float)
    if not light.size or not (light.ndim == 2 or light.shape[:-2] == (n_frames,)):
        raise ValueError(
            f"flux must be an image, or a cube of {n_frames} images, got shape "
            f"{light.shape}. For even light use numpy.full((ny, nx), flux)."
        )
    if not (np.isfinite(light).all() and light.min() >= 0):
        raise ValueError("flux must be finite and not negative. Clip it at zero.")
    return np.broadcast_to(light, (n_frames, *light.shape[-2:]))


def _amplify(electrons: Cube, model: EMCCDModel, rng: Generator) -> Cube:
    """Apply eq. 1, and add the charge that arises in the register (eq. A2)."""
    signal = np.zeros(electrons.shape)
    lit = electrons > 0
    signal[lit] = rng.gamma(electrons[lit], model.adu_per_photon)
    n_events = rng.poisson(model.p_serial * model.n_stages * signal.size)
    stages = rng.integers(1, model.n_stages + 1, n_events)
    gains = model.adu_per_photon * model.em_gain ** (-stages / model.n_stages)
    places = rng.integers(signal.size, size=n_events)
    np.add.at(signal.reshape(-1), places, rng.exponential(gains))
    return signal


def _add_cosmic_rays(signal: Cube, model: EMCCDModel, rate: float, rng: Generator) -> None:
    n_frames, height, width = signal.shape
    for _ in range(rng.poisson(rate * n_frames) if rate else 0):
        frame, y, x = rng.integers((n_frames, height, width))
        rows, columns = rng.integers(1, 3, size=2)
        head = model.adu_per_photon * 100 * 20 ** rng.random() / (rows * columns)
        distance = (np.arange(width) - x) * model.readout_direction
        tail = 0.03 * np.exp(-np.abs(distance) / 8)
        profile = np.where(distance < columns, 1.0, tail) * (distance >= 0)
        signal[frame, y : y + rows] += head * profile


def _with_trail(signal: Cube, model: EMCCDModel) -> Cube:
    trailed = signal.copy()
    source, target = (
        cube.swapaxes(model.trail_axis + 1, -1)[..., :: model.readout_direction]
        for cube in (signal, trailed)
    )
    for lag, fraction in enumerate(model.trail, start=1):
        target[..., lag:] += fraction * source[..., :-lag]
    return trailed


def _digitise(signal: Cube, code_scatter: float) -> Cube:
    codes = np.rint(signal)
    if not code_scatter:
        return codes
    # The ADC belongs to the camera, so every call gets the same one.
    errors = np.random.default_rng(0).normal(0, code_scatter / np.sqrt(2), 4096)
    index = codes.astype(np.int64) % errors.size
    above = signal - codes > 0.5 + errors[index]
    below = signal - codes < -0.5 + errors[index - 1]
    return codes + above - below
