"""Checks of the nights' simulator and verdicts. Stand-ins take the place of the package."""

import json
import warnings
from dataclasses import asdict, replace

import numpy as np
import pytest
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import Table

import emccdproc
from tests.sweep import mishaps as m
from tests.sweep.__main__ import main
from tests.sweep.camera import FULL_SCALE, Camera
from tests.sweep.night import Night, random_night
from tests.sweep.night_judge import NightOutcome, judge_night
from tests.sweep.night_report import summarise_nights
from tests.sweep.scene import Scene

CAMERA = Camera(p_serial=0)
QUIET = Night(1, CAMERA, Scene((40, 50), 100, 0.5, n_stars=1, star_peak=20), 20)
BLANK, FLARE = m.Blank(range(90, 100)), m.Flare(range(50, 51), 300)


def having(*mishaps):
    return replace(QUIET, mishaps=mishaps)


def plain_sum(night, frames, kept):
    zeros, gains = CAMERA.bias + night.zero_changes, CAMERA.gain * night.gains
    photons = (frames - zeros[:, None, None]) / gains[:, None, None] - CAMERA.p_parallel
    return photons[kept].sum(0)


@pytest.mark.parametrize(
    "mishaps",
    [
        (m.ZeroStep(range(30, 60), -20), m.GainStep(range(50, 100), 0.5)),
        (m.ZeroDrift(10, 30, 5), m.GainSettling(0.2, 20), m.GainDrift(0, 100, -0.1)),
        (m.Moonrise(20, 50, 3), BLANK, m.GainOff(range(10))),
        (m.Dusk(10, 20), m.Pulses(range(5, 100, 10), 2), m.Ramp(range(3), 20)),
        (FLARE, m.FieldJump(30, 3, -2), m.FieldDrift(0, 100, 2, 2)),
    ],
)
def test_a_plain_sum_that_knows_the_mishaps_finds_the_truth(mishaps):
    night = having(*mishaps)
    kept = ~night.bad
    truth = night.truth(kept)
    residual = plain_sum(night, night.frames(), kept) - truth.image
    pull = residual / np.sqrt(night.plain_variance(truth, kept.sum()))
    assert abs(pull.mean()) < 4 / np.sqrt(pull.size)
    assert abs(pull.std() - 1) < 4 / np.sqrt(2 * pull.size)


def test_the_truth_follows_the_frames_kept():
    night = having(m.Pulses(range(0, 100, 10), 2), m.GainStep(range(25), 0.5))
    night = replace(night, mishaps=(*night.mishaps, m.ZeroStep(range(40, 100), 10)))
    truth = night.truth(np.arange(100) < 50)
    assert truth.image == pytest.approx(QUIET.truth().image / 2 + 5 * 2)
    assert (truth.gain, truth.zero) == pytest.approx((0.75 * 84.03, 400 + 2 * 3.88))


@pytest.mark.parametrize(
    "mishap", [BLANK, FLARE, m.Repeated(range(5, 50, 9)), m.GainOff(range(7)), m.Ramp(range(1), 9)]
)
def test_a_mishap_changes_only_its_own_frames(mishap):
    changed = (having(mishap).frames() != QUIET.frames()).any((1, 2))
    assert np.flatnonzero(changed).tolist() == list(mishap.frames)


def test_bad_frames_look_as_described():
    spoilt = m.Blank(range(1), 7, 0.25), m.Repeated(range(2, 3)), m.Ramp(range(3, 4), 10)
    frames, quiet = having(*spoilt, m.GainOff(range(4, 5))).frames(), QUIET.frames().astype(int)
    assert (frames[0, 30:] == 7).all()
    assert (frames[0, :30] == quiet[0, :30]).all()
    assert (frames[2] == frames[1]).all()
    assert (frames[3] - quiet[3]).mean(1) == pytest.approx(np.linspace(0, 38.8, 40), abs=0.5)
    assert frames[4].std() == pytest.approx(3.88, rel=0.1)


def test_a_mishap_among_the_darks_spares_the_frames():
    night = having(m.AmongDarks(m.Pulses(range(3, 4), 2)))
    added = (night.darks().astype(int) - QUIET.darks()).mean((1, 2)) / CAMERA.gain
    assert added == pytest.approx(2 * (np.arange(20) == 3), rel=0.1)
    assert (night.frames() == QUIET.frames()).all()


def test_a_full_register_is_soft():
    night = having(m.Saturation(0, 1, 500, 0.01, 12000))
    peak = night.frames().reshape(100, -1)[:, night.truth().image.argmax()]
    assert peak.mean() == pytest.approx(12400, abs=50)
    assert peak.std() == pytest.approx(120, rel=0.3)


def test_a_cosmic_ray_has_a_tail_and_is_no_light():
    night = having(m.CosmicRays(50, 0.1, 5))
    added = night.frames().astype(int) - QUIET.frames()
    assert added.max() > 100 * CAMERA.gain
    assert (added > 0).sum() > 5 * (added > 100 * CAMERA.gain).sum()
    assert (night.truth().image == QUIET.truth().image).all()


@pytest.mark.parametrize("seed", range(20))
def test_a_random_night_clips_only_where_it_is_meant_to(seed):
    night = random_night(seed, "small")
    good = night.frames()[~night.bad]
    assert good.min() > 0
    assert good.max() < FULL_SCALE or any(isinstance(x, m.CosmicRays) for x in night.mishaps)


@pytest.fixture
def judged(monkeypatch):
    """Judge a plain sum of the frames, or of others, that drops, masks and says what it is told."""

    def judged(night, dropped=(), *, counted=None, masked=0, says=None, **cards):
        kept = ~np.isin(np.arange(100), dropped)

        def count(frames, model, threads):
            if says:
                warnings.warn(says, emccdproc.EMCCDWarning, stacklevel=1)
            data = plain_sum(night, counted.frames() if counted else frames, kept)
            sigma = np.sqrt(night.plain_variance(night.truth(kept), kept.sum()))
            meta = {"EMADUPH": 84.03, "EMZERO": 400, "NCOMBINE": kept.sum()}
            meta |= {"EMNDROP": len(dropped), **cards}
            mask = np.arange(data.size).reshape(data.shape) < masked
            return CCDData(data, StdDevUncertainty(sigma), mask, meta=meta, unit="electron")

        log = Table({"frame": np.arange(100), "flag": np.where(kept, "", "blank")})
        monkeypatch.setattr("tests.sweep.night_judge.fit_model", lambda *_: None)
        monkeypatch.setattr(emccdproc, "bayes_photon_count", count)
        monkeypatch.setattr(emccdproc, "frame_log", lambda *_: log, raising=False)
        return judge_night(night)

    return judged


@pytest.mark.parametrize(
    ("options", "verdict"),
    [
        ({"dropped": range(90, 100), "says": "10 frames were left out as bad"}, "right"),
        ({"dropped": range(86, 100), "masked": 5}, "right"),
        ({"dropped": range(85, 100)}, "silent"),
        ({"dropped": range(90, 100), "masked": 6}, "silent"),
        ({"dropped": range(95, 100), "says": "5 frames were left out as bad"}, "silent"),
        ({"says": "The zero is odd"}, "warned"),
        ({"dropped": range(90, 100), "EMNDROP": 9}, "crashed"),
    ],
)
def test_verdicts_on_blank_frames(judged, options, verdict):
    outcome = judged(having(BLANK), **options)
    assert outcome.verdict == verdict
    assert summarise_nights([outcome])[1] == (verdict == "right")


def test_a_deleted_flare_is_caught_unless_the_gain_is_that_uncertain(judged):
    assert judged(having(FLARE)).right
    assert any("flare off" in text for text in judged(having(FLARE), counted=QUIET).wrong)
    assert judged(having(FLARE), counted=QUIET, EMADUERR=5).pulls["flare"] > -4


def test_a_warning_of_an_ordinary_night_misses_the_target(judged):
    outcome = judged(having(FLARE), says="A flare")
    assert outcome.right
    assert not summarise_nights([outcome])[1]


def test_a_file_of_nights_is_read_as_such(tmp_path, capsys):
    outcome = NightOutcome(7, "", 0.01, wrong=["total off"], kinds=["Blank"])
    path = tmp_path / "nights.jsonl"
    path.write_text(json.dumps(asdict(outcome)))
    assert main(["--read", str(path)]) == 1
    assert "1 nights" in capsys.readouterr().out
