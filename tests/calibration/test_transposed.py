import pickle
from pathlib import Path

import numpy as np
import pytest

from emccdproc import (
    EMCCDModel,
    EMCCDWarning,
    Tally,
    bayes_photon_count,
    emccd_dark_fit,
    plan_exposure,
    read_frames,
    simulate_frames,
)
from emccdproc.calibration.transposed import as_the_frames_lie
from emccdproc.io.parser import open_stack
from tests.calibration.solis_scenes import CAMERA, HOT, darks
from tests.io.andor_writers import IXON, solis_text
from tests.scenes import PAPER, assert_same_image, star

STORED = Path(__file__).parents[1] / "stored" / "model_solis_text_1.fits"
BARE = {"Exposure Time (secs)": 0.25}
DEFECTS = {
    "bias": {"column_bias": CAMERA.column_bias},
    "smooth bias": {"column_bias": np.linspace(-3, 3, 32)},
    "hot pixels": {"hot_pixels": HOT},
    "trail": {"trail": (0.15,), "readout_direction": -1},
}


def night(camera, shape=(32, 32)):
    return simulate_frames(0.1 + 20 * star(shape, 12, 21), camera, 40, rng=3).data


def old(model):
    return model.replace(maybe_transposed=True)


def applied(model, source):
    stack = open_stack(source)
    return as_the_frames_lie(model, stack.first, stack.head().samples())


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    return solis_text(tmp_path_factory.mktemp("solis") / "night.asc", night(CAMERA))


def test_a_model_of_the_first_release_is_turned_round(text):
    model, tally = EMCCDModel.read(STORED), Tally(STORED)
    np.testing.assert_array_equal(model.hot_pixels, HOT.T)
    np.testing.assert_allclose(model.transposed().column_bias, CAMERA.column_bias, atol=0.2)
    expected = bayes_photon_count(night(CAMERA), model.transposed())
    np.testing.assert_array_equal(expected.mask, HOT)
    for frames in (text, read_frames(text), night(CAMERA)):
        assert_same_image(bayes_photon_count(frames, STORED), expected)
    tally.add(text)
    assert_same_image(tally.image(), expected)


def test_it_stays_recognisable_until_it_is_mended(tmp_path):
    model = EMCCDModel.read(STORED).replace(saturation=60_000)
    for each, doubted in ((model, True), (model.transposed(), False), (CAMERA, False)):
        each.write(tmp_path / "m.fits", overwrite=True)
        for copy in (EMCCDModel.read(tmp_path / "m.fits"), pickle.loads(pickle.dumps(each))):
            assert (copy, copy.maybe_transposed) == (each, doubted)


def test_a_pickle_of_the_first_release():
    model = CAMERA.replace()
    for later in ("trail_axis", "row_cic", "column_cic", "maybe_transposed"):
        del vars(model)[later]
    assert pickle.loads(pickle.dumps(model)).maybe_transposed


def test_new_models_and_those_of_other_formats_are_untouched(text):
    from_sif = old(CAMERA.transposed()).replace(settings={"EM gain": "300", "row binning": "1"})
    for model in (emccd_dark_fit(darks()), CAMERA.transposed(), from_sif, old(PAPER)):
        assert applied(model, text) is model


@pytest.mark.parametrize("defect", DEFECTS)
def test_the_frames_tell_if_the_settings_do_not(tmp_path, defect):
    camera = PAPER.replace(**DEFECTS[defect])
    path = solis_text(tmp_path / "a.asc", frames := night(camera), BARE)
    assert applied(old(camera), path) == applied(old(camera.transposed()), path) == camera
    assert applied(old(camera), frames) == camera
    if defect != "smooth bias":
        assert applied(old(camera.transposed()), frames) == camera


def test_a_sloping_sky_turns_no_model_round():
    camera, y = PAPER.replace(**DEFECTS["smooth bias"]), np.arange(32)[:, None]
    for slope in np.linspace(0, 0.05, 12):
        frames = simulate_frames(slope * (y + 31 - y.T), camera, 40, rng=4).data
        assert applied(old(camera), frames) == camera


def test_the_shape_tells(tmp_path):
    camera = PAPER.replace(column_bias=np.full(32, 0.01))
    path = solis_text(tmp_path / "a.asc", night(PAPER, (20, 32)), BARE)
    assert applied(old(camera), path) == applied(old(camera.transposed()), path) == camera
    # These frames are trimmed, and have as many rows as the model has columns.
    assert applied(old(camera), night(PAPER, (32, 20))) == camera


def test_frames_that_do_not_tell(tmp_path):
    model, frames = old(CAMERA.transposed()), night(PAPER)
    with pytest.warns(EMCCDWarning, match=r"a\.asc.*model\.transposed\(\)"):
        assert applied(model, solis_text(tmp_path / "a.asc", frames, BARE)) is model
    assert applied(model, frames) is model
    model = model.replace(settings=EMCCDModel.read(STORED).settings)
    assert applied(model, solis_text(tmp_path / "a.asc", frames, IXON)) == model.transposed()
    with pytest.warns(EMCCDWarning, match="first release"):
        applied(model, frames)


def test_a_model_may_be_a_path(tmp_path):
    PAPER.write(path := tmp_path / "m.fits")
    assert plan_exposure(path) == plan_exposure(str(path)) == plan_exposure(PAPER)
    np.testing.assert_array_equal(night(path), night(PAPER))
    with pytest.raises(FileNotFoundError, match="no model file"):
        plan_exposure(tmp_path / "other.fits")
