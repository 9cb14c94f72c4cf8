"""How well the data of a draw can fix the gain: a Cramer-Rao bound, without the package."""

import numpy as np
from scipy import fft

from tests.sweep.camera import N_STAGES

PARAMETERS = ("gain", "read_noise", "serial", "dark_rate", "sky_rate", "dark_zero", "sky_zero")
#: A pixel is sky if sources add less than this fraction to its sky and CIC.
MOST_SOURCE_LIGHT = 0.1


def gain_bound(draw):
    """
    Return the least relative error of the gain, from the histograms of the darks and the sky.

    Zero, read noise, gain and all rates are free. A wandering zero adds to the read noise, and
    gives the darks a zero of their own. Other faults are taken as known, and the sky as even.
    """
    camera, scene = draw.camera, draw.scene
    sky_rate = scene.sky + camera.p_parallel
    n_sky = scene.n_frames * np.sum(scene.stars + scene.galaxy < MOST_SOURCE_LIGHT * sky_rate)
    n_dark = draw.n_darks * np.prod(scene.shape)
    if not n_sky + n_dark:
        return np.inf
    blocks = []
    for kind, rate, n_samples in ("dark", camera.p_parallel, n_dark), ("sky", sky_rate, n_sky):
        scores = _scores(camera, rate)
        scores[f"{kind}_rate"] = scores.pop("rate")
        scores[f"{kind if camera.wander else 'sky'}_zero"] = scores.pop("zero")
        columns = [scores.get(name, 0 * scores["gain"]) for name in PARAMETERS]
        blocks.append(np.sqrt(n_samples) * np.column_stack(columns))
    # The Fisher matrix is scores.T @ scores, and nearly singular in bright light. The information
    # on the gain is the part of its score that the other parameters cannot imitate.
    scores = np.vstack(blocks)
    gain, others = scores[:, 0], scores[:, 1:]
    others = others / np.maximum(np.linalg.norm(others, axis=0), np.finfo(float).tiny)
    left = gain - others @ np.linalg.lstsq(others, gain, rcond=None)[0]
    return float(1 / np.linalg.norm(left))


def _scores(camera, rate):
    """Return the derivatives of a sample's distribution, over its root. The gain's is by log."""
    wander = camera.wander.rms if camera.wander else 0
    sigma = np.sqrt(camera.read_noise**2 * (1 + wander**2) + 1 / 12)
    step, span = sigma / 3, 20 * sigma + camera.gain * (np.sqrt(rate) + 6) ** 2
    size = fft.next_fast_len(int(span / step), real=True)
    s = 2j * np.pi * fft.rfftfreq(size, step)
    # The transform of an exponential signal, for a photon and for every eighth stage.
    photon = 1 / (1 + s * camera.gain)
    stages = 1 / (1 + s * camera.stage_gains[4::8, None])
    serial_rate, serial = camera.p_serial * N_STAGES, stages.mean(0) - 1
    transform = np.exp((sigma * s) ** 2 / 2 + rate * (photon - 1) + serial_rate * serial)
    factors = {
        "gain": rate * photon * (photon - 1) + serial_rate * (stages * (stages - 1)).mean(0),
        "read_noise": sigma * s**2,
        "serial": serial,
        "rate": photon - 1,
        "zero": -s,
    }
    chance = fft.irfft(transform, size)
    # Further out, the FFT gives only its own rounding.
    kept = chance > 1e-11 * chance.max()
    root = np.sqrt(chance[kept])
    return {name: fft.irfft(f * transform, size)[kept] / root for name, f in factors.items()}
