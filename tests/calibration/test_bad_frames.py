"""Bad frames are flagged, left out, counted and named once. Good frames never are."""

import numpy as np
import pytest
from photutils.aperture import CircularAperture

from emccdproc import (
    EMCCDModel,
    EMCCDWarning,
    Tally,
    bayes_photon_count,
    count_each_frame,
    count_in_bins,
    frame_log,
    light_curve,
    lucky_stack,
    select_frames,
    simulate_frames,
)
from tests.plain_camera import HIGH, LOW
from tests.scenes import even, per_frame, star

N = 120


def spoilt(fault, camera, sky, where):
    """Return frames, the flag that those at ``where`` should get, and their numbers."""
    bad = np.zeros(N, bool)
    bad[where] = True
    ramp = np.linspace(0, 15 * camera.read_noise + sky * camera.gain, 64)
    offset = {"row ramp": ramp[:, None], "column ramp": ramp[::-1]}.get(fault, 0) * per_frame(bad)
    gain = per_frame(np.where(bad & (fault == "gain_off"), 0.002, 1))
    frames = camera.expose(even(sky), N, offset=offset, gain=gain)
    for frame in np.flatnonzero(bad):
        if fault == "repeated":
            frames[frame] = frames[frame - 1]
        elif "blank" in fault:
            rows, value = {"blank": (0, 0), "full blank": (0, 65535), "partly blank": (61, 400)}[
                fault
            ]
            frames[frame, rows:] = value
    return frames, fault.split()[-1], np.flatnonzero(bad).tolist()


@pytest.mark.parametrize(("camera", "sky"), [(HIGH, 0.05), (LOW, 0.3), (HIGH, 1), (LOW, 3)])
@pytest.mark.parametrize(
    ("fault", "where"),
    [("blank", np.s_[110:]), ("full blank", np.s_[:2]), ("partly blank", np.s_[7::40]),
     ("repeated", np.s_[30:33]), ("row ramp", np.s_[:1]), ("column ramp", np.s_[50:54]),
     ("gain_off", np.s_[70:])],
    ids=str,
)  # fmt: skip
@pytest.mark.quick_cases("camera0", "camera3")
def test_bad_frames_are_left_out_and_named(camera, sky, fault, where):
    frames, flag, bad = spoilt(fault, camera, sky, where)
    log = frame_log(frames, camera.model)
    assert log["frame"][log["flag"] != ""].tolist() == bad
    assert set(log["flag"][bad]) == {flag}
    with pytest.warns(EMCCDWarning, match=f"from 0: {bad[0]}") as said:
        image = bayes_photon_count(frames, camera.model)
    assert len(said) == 1
    assert (image.meta["NCOMBINE"], image.meta["EMNDROP"]) == (N - len(bad), len(bad))
    error = image.uncertainty.array.mean() / 64
    assert image.data.mean() == pytest.approx(sky * (N - len(bad)), abs=4 * error + 0.003 * sky * N)


def test_bad_frames_can_be_kept():
    frames, _, _ = spoilt("repeated", HIGH, 0.1, np.s_[5:9])
    header = bayes_photon_count(frames, HIGH.model, skip="bad_frames").meta
    assert (header["NCOMBINE"], header["EMNDROP"]) == (N, 0)


def test_a_sky_that_goes_dark_is_no_loss_of_gain():
    sky = per_frame(np.where(np.arange(N) < 50, 0.5, 0))
    assert bayes_photon_count(HIGH.expose(sky * even(1)), HIGH.model).meta["EMNDROP"] == 0


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (32, 32)])
@pytest.mark.parametrize("read_noise", [0, 0.7])
def test_frames_that_agree_by_chance_are_good(shape, read_noise):
    model = EMCCDModel(50, read_noise, 100)
    frames = simulate_frames(np.full(shape, 0.001), model, 300, rng=1)
    assert set(frame_log(frames, model)["flag"]) == {""}


def test_a_border_that_is_always_constant_is_no_blank():
    frames = HIGH.expose(even(0.1), N)
    frames[:, -1, -30:] = 400
    assert set(frame_log(frames, HIGH.model)["flag"]) == {""}


def test_a_long_run_of_blank_frames_at_the_start(monkeypatch):
    monkeypatch.setattr("emccdproc.calibration.calibrate.head_length", lambda shape: 10)
    frames, _, _ = spoilt("blank", HIGH, 0.2, np.s_[:45])
    with pytest.warns(EMCCDWarning, match="0 to 44"):
        assert bayes_photon_count(iter(frames), HIGH.model).data.mean() == pytest.approx(
            15, rel=0.02
        )


def test_exposure_leaves_out_bad_frames(frames):
    frames = frames.copy()
    frames.data[3] = 0
    with pytest.warns(EMCCDWarning, match="1 frame of .* is left out"):
        header = bayes_photon_count(frames, EMCCDModel(84.03, 3.88, 500, 3.9e-3, 4.1e-5)).meta
    assert header["EXPTIME"] == pytest.approx(3.9)


@pytest.mark.filterwarnings("ignore:.*left out as bad")
@pytest.mark.parametrize("method", ["unbiased", "full_posterior"])
def test_bins_are_scaled_up_or_masked(method):
    frames, _, _ = spoilt("blank", HIGH, 0.5, np.s_[25:50])
    cube = count_in_bins(frames, HIGH.model, 10, method=method)
    assert cube.mask.all(axis=(1, 2)).nonzero()[0].tolist() == [3, 4]
    assert np.isfinite(cube.data + cube.uncertainty.array).all()
    assert cube.data[2].mean() == pytest.approx(cube.data[0].mean(), rel=0.06)
    errors = cube.uncertainty.array.mean(axis=(1, 2))
    assert errors[2] / errors[0] == pytest.approx(np.sqrt(2), rel=0.12)


@pytest.mark.filterwarnings("ignore:.*left out as bad")
def test_a_light_curve_and_single_frames_keep_their_places():
    frames, _, _ = spoilt("blank", HIGH, 0.5, np.s_[25:40])
    curve = light_curve(
        frames, HIGH.model, CircularAperture((30, 30), 9), 10, start="2026-01-01", cycle=1
    )
    assert curve["n_frames"][1:5].tolist() == [10, 5, 0, 10]
    np.testing.assert_allclose((curve.time - curve.time[0]).sec[1:5], [10, 17.5, 30, 40])
    assert np.isnan(curve["flux"]).nonzero()[0].tolist() == [3]
    masked = count_each_frame(frames, HIGH.model).mask.all(axis=(1, 2))
    assert masked.nonzero()[0].tolist() == list(range(25, 40))


def test_a_tally_names_bad_frames_by_their_number_in_it(monkeypatch):
    monkeypatch.setattr("emccdproc.accumulate.runner._SAMPLES_PER_CHUNK", 16 * 64 * 64)
    monkeypatch.setattr("emccdproc.products.tally.head_length", lambda shape: 16)
    frames, tally = spoilt("repeated", HIGH, 0.1, np.s_[64:66])[0], Tally(HIGH.model)
    for piece in np.split(frames, [16, 64]):
        tally.add(piece)
    with pytest.warns(EMCCDWarning, match="64 to 65"):
        assert (tally.n_frames, tally.image().meta["NCOMBINE"]) == (N, N - 2)


def test_a_tally_does_not_grow_with_its_log(monkeypatch):
    monkeypatch.setattr("emccdproc.accumulate.runner._SAMPLES_PER_CHUNK", 16 * 64 * 64)
    monkeypatch.setattr("emccdproc.calibration.summary._MOST_PIECES", 20)
    tally = Tally(HIGH.model)
    tally.add(HIGH.expose(even(0.3), 16))
    tally.empty_copy()
    tally.add(HIGH.expose(even(0.3), 304, seed=2, gain=per_frame(np.linspace(1, 0.8, 304))))
    assert len(tally._log.pieces) <= 20
    assert tally.image().data.mean() == pytest.approx(0.3 * 320, rel=0.01)


def test_lucky_imaging_never_keeps_a_bad_frame(rng):
    light = 0.05 + 300 * star((48, 48), *(24 + rng.normal(0, 2, (2, 60))))
    frames = HIGH.expose(light)
    frames[0], frames[20, 40:], frames[31] = 0, 0, frames[30]
    with pytest.warns(EMCCDWarning, match="3 frames"):
        table = select_frames(frames, HIGH.model, keep=1)
    assert table["frame"][~table["kept"]].tolist() == [0, 20, 31]
    header = lucky_stack(frames, HIGH.model, table=table).meta
    assert (header["NCOMBINE"], header["EMNDROP"]) == (57, 3)


@pytest.mark.parametrize(("side", "sky"), [(3, 7), (3, 20), (8, 2), (8, 4)])
@pytest.mark.quick_cases("3-20", "8-2")
def test_large_samples_in_tiny_frames_are_no_ramp_and_no_jump(side, sky):
    log = frame_log(HIGH.expose(even(sky, side), 60_000), HIGH.model)
    assert not any(log["flag"])
    np.testing.assert_allclose(log["zero"], HIGH.bias, atol=1)
