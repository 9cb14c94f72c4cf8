"""A full register is found wherever it starts, and samples that are no measurement add no light."""

import functools

import numpy as np
import pytest
from scipy import signal

from emccdproc import EMCCDWarning, Tally, bayes_photon_count, count_in_bins
from emccdproc.io.stack import head_length
from tests.accumulate.passes import SIDE, Pass, each, star
from tests.plain_camera import HIGH, LOW, Camera
from tests.scenes import assert_same_image


@functools.cache
def faint(camera):
    return Pass(camera, 0.05 + 100 * star(20, 20, 3))


def bright_star(camera, peak, seeing, rng, n=150):
    """A star whose brightest pixel has about ``peak`` ADU."""
    y, x, width = seeing * rng.normal(size=(3, n))
    return 0.05 + 10.7 * peak / camera.gain * star(20 + y, 20 + x, 3 * np.exp(0.2 * width))


@pytest.mark.parametrize("seeing", [0, 1])
@pytest.mark.parametrize(
    ("camera", "ceiling", "softness"),
    [(HIGH, 2600, 0), (HIGH, 2600, 0.04), (HIGH, 12000, 0.03), (HIGH, 58000, 0.01),
     (LOW, 2600, 0.03), (LOW, 12000, 0.01), (LOW, 58000, 0)],
)  # fmt: skip
def test_a_ceiling_is_found(camera, ceiling, softness, seeing, rng):
    held = []

    def fill(charge):
        held.append(charge > (tops := rng.normal(ceiling, softness * ceiling, charge.shape)))
        return np.minimum(charge, tops)

    sums = faint(camera).sums(
        camera.expose(bright_star(camera, 2 * ceiling, seeing, rng), smear=fill)
    )
    assert sums.saturated[0][held[0].mean(axis=0) > 0.03].all()
    assert not sums.saturated[0, :12].any()
    level = sums.brightest.ceiling(faint(camera).counting.accumulator.calibration, camera.bias)
    assert ceiling * (0.98 - 6 * softness) < level < 1.001 * ceiling


@pytest.mark.parametrize(("camera", "ceiling"), [(HIGH, 3000), (HIGH, 50000), (LOW, 12000)])
def test_a_smooth_compression_is_found(camera, ceiling, rng):
    light = bright_star(camera, 3 * ceiling, 0, rng)
    frames = camera.expose(light, smear=lambda charge: ceiling * np.tanh(charge / ceiling))
    assert faint(camera).sums(frames).saturated[0, 19:22, 19:22].all()


@pytest.mark.parametrize("seeing", [0, 0.3, 1])
@pytest.mark.parametrize("gain", [0.3, 1, 2])
@pytest.mark.parametrize("camera", [HIGH, LOW])
def test_unsaturated_stars_are_not_masked(camera, gain, seeing, rng):
    for peak in 2000, 6000, 16000:
        light = bright_star(camera, peak / gain, seeing, rng, 100)
        frames = camera.expose(light, smear=lambda charge: charge * gain)
        assert (
            not faint(camera).sums(frames[frames.max(axis=(1, 2)) < 65000], 0, gain).saturated.any()
        )


def test_neither_even_light_nor_a_loop_of_frames_is_saturated(rng):
    assert not faint(HIGH).sums(HIGH.expose(np.full((SIDE, SIDE), 200), 100), 200).saturated.any()
    loop = np.tile(HIGH.expose(bright_star(HIGH, 9000, 0, rng, 20)), (30, 1, 1))
    assert not faint(HIGH).sums(loop).saturated.any()


@pytest.fixture(scope="module")
def late():
    """Frames whose star reaches the ceiling in one pixel, and only after the first frames."""
    first = head_length((256, 256))
    light = np.full((first + 16, 256, 256), 0.05, np.float32)
    light[:, :SIDE, :SIDE] += each([400] * first + [1500] * 16) * star(20, 20, 2.2)
    return np.minimum(HIGH.expose(light), 16383)


def test_every_product_finds_a_late_ceiling(late):
    frames = late
    tally = Tally(HIGH.model)
    tally.add(frames)
    with pytest.warns(EMCCDWarning, match="saturated"):
        image, live = bayes_photon_count(frames, HIGH.model), tally.image()
    with pytest.warns(EMCCDWarning, match="saturated"):
        cube = count_in_bins(frames, HIGH.model, 1)
    assert image.mask[20, 20]
    np.testing.assert_array_equal(live.mask, image.mask)
    assert image.meta["EMSATLEV"] == cube.meta["EMSATLEV"] == pytest.approx(16383, abs=20)
    assert cube.mask[frames == 16383].all()
    assert not cube.mask[frames < 16000].any()


@pytest.mark.parametrize("dtype", [np.float32, np.uint16])
@pytest.mark.parametrize("depth", [30, 100, 350, 6000])
@pytest.mark.parametrize("frame", [0, 59])
def test_a_row_that_has_sunk_is_left_out(frame, depth, dtype):
    frames = HIGH.expose(0.05 + 300 * star(20, 8, 3), 60).astype(float)
    # Unsigned samples stop at zero, where they all look alike.
    frames[frame, 20] -= min(depth, 380) if dtype == np.uint16 else depth
    mask = np.zeros(frames.shape, bool)
    mask[frame, 20] = True
    with pytest.warns(EMCCDWarning, match=f"{SIDE} samples .* left out"):
        image = bayes_photon_count(frames.astype(dtype), HIGH.model)
    expected = bayes_photon_count(np.ma.array(frames, mask=mask), HIGH.model)
    np.testing.assert_allclose(image.data, expected.data, atol=0.05, rtol=0.002)


@pytest.mark.parametrize("bias", [0, 400])
@pytest.mark.parametrize(("fwhm", "peak"), [(2, 450), (3, 600), (8, 650)])
def test_unsigned_samples_held_as_signed_ones_are_restored(fwhm, peak, bias):
    light = 0.05 + 1.13 * fwhm**2 * peak * star(20, 20, fwhm)
    frames = HIGH.expose(light, 30, smear=lambda charge: np.minimum(charge, 64000)).astype(np.int32)
    frames -= bias
    frames[frames == 32768] += 2
    assert (frames > 32767).any()
    options = {"raw": not bias, "saturation": 65000}
    wrapped = bayes_photon_count(frames.astype(np.int16), HIGH.model, **options)
    assert_same_image(wrapped, bayes_photon_count(frames, HIGH.model, **options))


@pytest.mark.parametrize("n_faint", [0, 300])
@pytest.mark.parametrize("trail", [0.1, 0.3, -0.04])
def test_a_trail_after_the_register_hides_no_full_pixel(trail, n_faint, monkeypatch):
    monkeypatch.setattr("emccdproc.calibration.calibrate.head_length", lambda _: 200)
    light = 0.05 + each([100] * n_faint + [30000] * 200) * star(20, 20, 3)
    full = np.zeros((SIDE, SIDE), bool)

    def fill(charge):
        full[:] |= (charge > 9000).mean(axis=0) > 0.03
        return signal.lfilter([1, trail], 1, np.minimum(charge, 9000))

    with pytest.warns(EMCCDWarning, match="saturated"):
        image = bayes_photon_count(HIGH.expose(light, smear=fill), HIGH.model.replace(trail=trail))
    assert image.mask[full].all()
    assert image.mask.sum() < 2 * full.sum()


@pytest.mark.parametrize("gain", [3, 4, 6])
@pytest.mark.quick_cases("4")
def test_coarse_codes_in_a_bright_sky_are_no_ceiling(gain):
    camera = Camera(gain, 2.5, 0.01)
    for sky in 15, 24, 40:
        frames = camera.expose(np.full((128, 128), sky), 200, seed=sky)
        assert bayes_photon_count(frames, camera.model).meta["EMSATPIX"] == 0
