"""One bad dark does not move the fit."""

import contextlib
import tracemalloc

import numpy as np
import pytest

from emccdproc import EMCCDModel, EMCCDWarning, emccd_dark_fit
from tests.plain_camera import HIGH, LOW, Camera
from tests.scenes import even, per_frame

FAULTS = {
    "lit": lambda camera, darks: camera.expose(even(1), 1, seed=2),
    "faintly lit": lambda camera, darks: camera.expose(even(0.15), 1, seed=2),
    "brightly lit": lambda camera, darks: camera.expose(even(200), 1, seed=2),
    "blank": lambda camera, darks: 0,
    "ramp": lambda camera, darks: darks + np.linspace(0, 10 * camera.read_noise, 64),
    "offset": lambda camera, darks: darks + 500,
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(("camera", "frame"), [(HIGH, 0), (LOW, 55)])
def test_one_bad_dark_does_not_move_the_fit(fault, camera, frame, monkeypatch):
    monkeypatch.setattr("emccdproc.darks.passes._SAMPLES_IN_HEAD", 40 * 64 * 64)
    darks = camera.expose(even(0), 60)
    expected = emccd_dark_fit(np.delete(darks, frame, axis=0))
    darks[frame] = FAULTS[fault](camera, darks[frame])
    # A dark whose zero has jumped is good, once that is off.
    said = pytest.warns(EMCCDWarning, match=f"1 frame .* from 0: {frame} ")
    with contextlib.nullcontext() if fault == "offset" else said:
        model = emccd_dark_fit(darks)
    assert model.fit.n_dropped == (fault != "offset")
    for name in "adu_per_photon", "read_noise", "bias", "p_parallel":
        error = expected.errors[name]
        assert getattr(model, name) == pytest.approx(getattr(expected, name), abs=error), name


def test_an_offset_dark_takes_no_more_memory_than_a_good_one():
    darks, peaks = HIGH.expose(even(0, 128), 20), []
    emccd_dark_fit(darks)
    for step in 0, 30_000:
        darks[0] += step
        tracemalloc.start()
        emccd_dark_fit(darks, threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]


def test_a_lit_fit_takes_the_gain_of_most_frames():
    gains = per_frame(np.where(np.arange(150) < 100, 1, 0.5))
    model = emccd_dark_fit(HIGH.expose(even(0.3), 150, gain=gains), lit=True)
    assert model.adu_per_photon == pytest.approx(HIGH.gain, rel=0.015)


def test_the_model_file_records_dropped_darks(tmp_path):
    darks = HIGH.expose(even(0), 40)
    darks[5] = darks[4]
    with pytest.warns(EMCCDWarning, match="identical"):
        emccd_dark_fit(darks).write(tmp_path / "model.fits")
    assert EMCCDModel.read(tmp_path / "model.fits").fit.n_dropped == 1
    assert emccd_dark_fit(darks, skip="bad_frames").fit.n_frames == 40


def test_a_lit_fit_finds_the_read_noise_after_dusk(monkeypatch):
    monkeypatch.setattr("emccdproc.darks.passes._SAMPLES_IN_HEAD", 30 * 64 * 64)
    sky = per_frame(0.1 + 25 * np.exp(-np.arange(300) / 40))
    model = emccd_dark_fit(HIGH.expose(sky * even(1)), lit=True)
    assert model.read_noise == pytest.approx(HIGH.read_noise, rel=0.02)


def test_a_lit_fit_of_frames_that_mostly_have_no_gain():
    gains = per_frame(np.where(np.arange(100) < 35, 1, 0.001))
    with pytest.warns(EMCCDWarning, match="35 to 99"):
        model = emccd_dark_fit(HIGH.expose(even(2), 100, gain=gains), lit=True)
    assert model.adu_per_photon == pytest.approx(HIGH.gain, rel=0.02)


@pytest.mark.parametrize("length", [20, 35, 50])
def test_a_short_blank_in_a_small_dark_is_found(length):
    darks = LOW.expose(even(0, 19), 3000)
    darks.reshape(len(darks), -1)[700:703, -length:] = 0
    with pytest.warns(EMCCDWarning, match="700 to 702 .blank"):
        model = emccd_dark_fit(darks)
    assert model.adu_per_photon == pytest.approx(LOW.gain, abs=4 * model.errors["adu_per_photon"])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.quick_cases("0")
def test_darks_whose_zero_jitters_by_half_a_small_photon_are_not_lit(seed):
    camera, offsets = Camera(2.4, 2.0, 0.003), np.random.default_rng(seed).normal(0, 0.9, 4000)
    model = emccd_dark_fit(camera.expose(even(0, 23), 4000, offset=per_frame(offsets), seed=seed))
    assert model.fit.n_dropped == 0
