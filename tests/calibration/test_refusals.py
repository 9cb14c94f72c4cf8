"""What cannot be counted never gives a silent image."""

import astropy.units as u
import ccdproc
import numpy as np
import pytest
from astropy.nddata import CCDData
from scipy import ndimage

from emccdproc import EMCCDModel, EMCCDWarning, bayes_photon_count, simulate_frames
from tests.scenes import LOW_GAIN, PAPER, even, star

LIGHT = 0.05 + 40 * star((96, 96), 48, 48, 3)
FLAT = np.random.default_rng(1).normal(1, 0.05, LIGHT.shape)
VIGNETTE = 1.2 - 0.8 * ((np.indices(LIGHT.shape) / 96 - 0.5) ** 2).sum(axis=0) * 2

DAMAGE = {
    "flat-fielded with its bias": lambda raw, bias: raw / FLAT,
    "flat-fielded": lambda raw, bias: (raw - bias) / FLAT,
    "vignetting divided out": lambda raw, bias: (raw - bias) / VIGNETTE,
    "gain-corrected": lambda raw, bias: (raw - bias) * 11.9,
    "in photons": lambda raw, bias: (raw - bias) / 84,
    "interpolated": lambda raw, bias: ndimage.shift(raw, (0, 0.4, 0.3), order=1, mode="nearest"),
    "splined": lambda raw, bias: ndimage.shift(raw, (0, 0.4, 0.3), order=3, mode="nearest"),
    "averaged in pairs": lambda raw, bias: (raw[::2] + raw[1::2]) / 2,
    "averaged": lambda raw, bias: raw.reshape(4, 10, 96, 96).mean(axis=1),
    "binned": lambda raw, bias: raw.reshape(40, 48, 2, 48, 2).sum(axis=(2, 4)),
    "clipped": lambda raw, bias: np.maximum(raw - bias, 0),
    "clipped unsigned": lambda raw, bias: np.maximum(raw - bias, 0).astype(np.uint16),
    "wrapped": lambda raw, bias: raw.astype(np.uint16) - np.uint16(bias),
    "constant": lambda raw, bias: raw * 0 + bias,
}


@pytest.mark.parametrize("model", [PAPER, LOW_GAIN])
@pytest.mark.parametrize("damage", DAMAGE)
def test_processed_frames_with_no_header(damage, model):
    raw = simulate_frames(LIGHT, model, 40, rng=1).data.astype(float)
    with pytest.raises((ValueError, EMCCDWarning), match=r"raw frames|raw=True"):
        bayes_photon_count(DAMAGE[damage](raw, model.bias), model)


def test_ccdprocs_steps_are_seen_in_the_header(frames):
    frame = CCDData(frames.data[0].astype(float), unit="adu")
    flat = CCDData(np.ones(frame.shape), unit="adu")
    with pytest.raises(ValueError, match="flat-fielded"):
        bayes_photon_count(ccdproc.flat_correct(frame, flat), PAPER)
    with pytest.raises(ValueError, match="gain_correct"):
        bayes_photon_count(ccdproc.gain_correct(frame, 1 * u.electron / u.adu), PAPER)
    with pytest.raises(ValueError, match="must be in adu"):
        bayes_photon_count(bayes_photon_count(frames, PAPER), PAPER)


@pytest.mark.parametrize(
    "camera",
    [LOW_GAIN, EMCCDModel(0.1, 3.88, 500), EMCCDModel(20, 3.88, 500), EMCCDModel(84, 9, 500)],
)
def test_another_camera(camera):
    with pytest.raises((ValueError, EMCCDWarning), match="same camera"):
        bayes_photon_count(simulate_frames(LIGHT, camera, 20, rng=1), PAPER)


def test_bright_frames_without_em_gain():
    frames = simulate_frames(even(5000), EMCCDModel(0.2, 3.88, 500), 10, rng=1)
    with pytest.raises(ValueError, match="EM gain may be off"):
        bayes_photon_count(frames, PAPER)


@pytest.mark.parametrize("bias", [500 * 11.9, 500 / 11.9])
def test_a_bias_in_the_wrong_unit(bias, frames):
    with pytest.raises((ValueError, EMCCDWarning), match="bias is in ADU"):
        bayes_photon_count(frames, PAPER.replace(bias=bias))


def test_other_settings_than_the_darks(frames):
    frames.meta["EMGAIN"] = 300
    with pytest.warns(EMCCDWarning, match="EM gain 300 against 1000"):
        bayes_photon_count(frames, PAPER.replace(settings={"EM gain": "1000"}))


@pytest.mark.parametrize(
    "options",
    [{"method": "best"}, {"threshold": -1}, {"threshold": 511}, {"skip": "noise"}, {"threads": 0},
     {"shifts": np.zeros((3, 2))}, {"shifts": np.full((40, 2), np.nan)}, {"upsample": 0.5},
     {"flat": np.ones((2, 2))}, {"raw": "yes"}, {"progress": True}, {"add_keyword": 3}],
)  # fmt: skip
def test_bad_options_are_named(options, frames):
    with pytest.raises(ValueError, match=next(iter(options))):
        bayes_photon_count(frames, PAPER, **options)
