import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from emccdproc import frame_log
from tests.plain_camera import HIGH
from tests.scenes import even, per_frame

SKY = np.linspace(0.1, 1, 60)
ZERO = np.where(np.arange(60) < 25, 400, 460)
FRAMES = HIGH.expose(per_frame(SKY) * even(1), offset=per_frame(ZERO - 400))
FRAMES[50] = 0
GOOD = np.arange(60) != 50


@pytest.mark.parametrize("model", [HIGH.model, None])
def test_each_frame_gets_its_zero_sky_gain_and_flag(model):
    log = frame_log(iter(FRAMES), model)
    assert log["frame"].tolist() == list(range(60))
    assert log["flag"].tolist() == [""] * 50 + ["blank"] + [""] * 9
    np.testing.assert_allclose(log["zero"][GOOD], ZERO[GOOD], atol=0.5)
    np.testing.assert_allclose(log["sky"][GOOD], SKY[GOOD], rtol=0.08, atol=0.04)
    np.testing.assert_allclose(log["gain"][GOOD], HIGH.gain, rtol=0.03)
    assert np.isnan([log[name][50] for name in ("zero", "sky", "gain")]).all()


def test_frames_that_cannot_be_fitted_still_get_flags(rng):
    frames = rng.normal(300, 5, (20, 32, 32)).round()
    frames[4], frames[9] = 0, frames[8]
    log = frame_log(frames)
    assert dict(log["frame", "flag"][log["flag"] != ""].iterrows()) == {4: "blank", 9: "repeated"}
    assert np.isnan(log["gain"]).all()


def test_files_and_exposures_are_listed_and_the_log_can_be_saved(tmp_path):
    paths = tmp_path / "a.fits", tmp_path / "b's.fits"
    for path, frames in zip(paths, np.split(FRAMES, [20]), strict=True):
        fits.writeto(path, frames, fits.Header({"EXPTIME": 0.1}))
    frame_log(paths, HIGH.model, threads=2).write(tmp_path / "log.ecsv")
    log = Table.read(tmp_path / "log.ecsv")
    assert log["file"][[19, 20]].tolist() == list(map(str, paths))
    assert (set(log["exposure"]), log["zero"].unit) == ({0.1}, "adu")


def test_a_wrong_option_is_not_taken_for_a_failed_fit():
    with pytest.raises(ValueError, match="skip"):
        frame_log(FRAMES, skip="levels")
    with pytest.raises(ValueError, match="overscan"):
        frame_log(FRAMES, overscan="[900:910,:]")
