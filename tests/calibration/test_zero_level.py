"""Frames give the same counts whichever way their bias came off."""

import functools
import warnings

import ccdproc
import numpy as np
import pytest
from astropy.nddata import CCDData, StdDevUncertainty

from emccdproc import EMCCDWarning, background_plane_subtract, bayes_photon_count, simulate_frames
from tests.scenes import LOW_GAIN, PAPER, disc, even

INSIDE = disc((96, 96), 48, 48, 36)


@functools.cache
def counted_raw(model, flux):
    """Return raw frames with an overscan, and their image by each method."""
    # At low gain the zero takes more samples to find.
    raw = simulate_frames(flux * INSIDE, model, 60 if model is PAPER else 240, rng=1, overscan=48)
    methods = "unbiased", "bayes_threshold", "proportional"
    return raw, {
        each: bayes_photon_count(raw.data[..., :96], model, method=each) for each in methods
    }


def subtracted(kind, raw, model):
    floats = [CCDData(frame.astype(float), unit="adu") for frame in raw.data]
    if kind == "plane":
        return background_plane_subtract([frame[:, :96] for frame in floats])
    if kind == "overscan":
        return [
            ccdproc.subtract_overscan(f, overscan=f[:, 96:], model=None)[:, :96] for f in floats
        ]
    if kind == "bare":
        return raw.data[..., :96] - model.bias
    darks = simulate_frames(even(0, 96), model, 300, rng=5).data
    master = CCDData(getattr(np, kind)(darks, axis=0), unit="adu")
    return [ccdproc.subtract_bias(frame[:, :96], master) for frame in floats]


@pytest.mark.parametrize("kind", ["plane", "overscan", "mean", "median", "bare"])
@pytest.mark.parametrize(
    ("model", "flux"), [(PAPER, 0.01), (PAPER, 1), (PAPER, 30), (LOW_GAIN, 0.1)]
)
@pytest.mark.quick_cases("model1-1", "30-plane", "model3-0.1-overscan")
def test_same_counts_as_from_raw_frames(kind, model, flux):
    raw, images = counted_raw(model, flux)
    frames, n_frames = subtracted(kind, raw, model), len(raw.data)
    for method, expected in images.items():
        image = bayes_photon_count(frames, model, method=method)
        assert expected.meta["EMRAW"]
        assert not image.meta["EMRAW"]
        assert abs((image.data - expected.data)[INSIDE].mean()) / n_frames < 0.002


@pytest.mark.parametrize("flux", [0.5, 20])
def test_a_plane_through_light_does_not_take_the_light(flux):
    raw = simulate_frames(even(flux, 128), PAPER, 40, rng=1)
    with pytest.warns(EMCCDWarning, match="lit"):
        frames = background_plane_subtract(raw)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EMCCDWarning)
        image = bayes_photon_count(frames, PAPER)
    assert image.data.mean() / 40 == pytest.approx(flux, rel=0.02)


def test_bright_frames_use_the_models_bias_or_the_headers_record():
    raw = simulate_frames(even(30), PAPER, 10, rng=1)
    image = bayes_photon_count(raw, PAPER)
    assert (image.meta["EMZERSRC"], image.meta["EMZERO"]) == ("model", 500)
    master = CCDData(even(500 + PAPER.dark_mean), unit="adu")
    frames = ccdproc.subtract_bias(CCDData(raw.data.astype(float), unit="adu"), master)
    np.testing.assert_allclose(bayes_photon_count(frames, PAPER).data, image.data, rtol=1e-4)


def test_bright_floats_must_say_whether_they_are_raw():
    raw = simulate_frames(even(30), PAPER, 10, rng=1).data.astype(float)
    with pytest.raises(ValueError, match="raw=True or raw=False"):
        bayes_photon_count(raw, PAPER)
    assert bayes_photon_count(raw, PAPER, raw=True).data.mean() == pytest.approx(300, rel=0.01)


@pytest.mark.parametrize("flux", [1, 2])
@pytest.mark.quick_cases("1")
def test_a_buried_peak_gives_no_false_wander(flux):
    image = bayes_photon_count(simulate_frames(even(flux), LOW_GAIN, 500, rng=1), LOW_GAIN)
    assert (image.meta["EMZERO"], image.meta["EMZERRMS"]) == (200, 0)


def test_a_few_bright_samples_are_no_peak():
    frames = simulate_frames(even(30, 1), PAPER, 2, rng=1)
    assert bayes_photon_count(frames, PAPER).meta["EMZERSRC"] == "model"


def test_tiny_frames_are_pooled_to_follow_a_drift():
    frames = simulate_frames(
        even(0.05, 5), PAPER, 20000, rng=1, level_offsets=np.linspace(-4, 8, 20000)
    )
    assert bayes_photon_count(frames, PAPER).data.mean() / 20000 == pytest.approx(0.05, abs=0.0015)


@pytest.mark.parametrize("method", ["proportional", "unbiased"])
@pytest.mark.quick_cases("unbiased")
def test_a_masters_error_grows_as_n(method):
    darks = simulate_frames(even(0), PAPER.replace(p_parallel=0, p_serial=0), 16, rng=2).data
    error = StdDevUncertainty(even(3.89 / 4))
    master = CCDData(darks.mean(axis=0), unit="adu", uncertainty=error)
    raw = simulate_frames(even(0.02), PAPER, 800, rng=1).data
    frames = [ccdproc.subtract_bias(CCDData(f.astype(float), unit="adu"), master) for f in raw]
    image = bayes_photon_count(frames, PAPER, method=method)
    assert "propagated" in image.meta["EMINUNC"]
    assert np.median(image.uncertainty.array) == pytest.approx(image.data.std(), rel=0.1)


def test_noise_in_the_input_is_not_counted_twice(frames):
    noisy = frames.copy()
    noisy.uncertainty = StdDevUncertainty(np.sqrt(np.abs(frames.data - 500.0) * 84 + 15))
    image = bayes_photon_count(noisy, PAPER)
    assert "replaced" in image.meta["EMINUNC"]
    expected = bayes_photon_count(frames, PAPER).uncertainty.array
    np.testing.assert_array_equal(image.uncertainty.array, expected)


@pytest.mark.parametrize("kind", [bool, np.bool_, int, np.float64])
@pytest.mark.parametrize("raw", [True, False])
def test_raw_takes_any_true_or_false(raw, kind):
    frames = simulate_frames(even(30), PAPER, 10, rng=1).data - (0.0 if raw else 500.0)
    image = bayes_photon_count(frames, PAPER, raw=kind(raw), add_keyword=np.bool_(raw))
    assert image.data.mean() == pytest.approx(300, rel=0.01)
    assert image.meta["EMRAW"] is raw
    assert ("PHOTCNT" in image.meta) is raw
