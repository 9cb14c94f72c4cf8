"""Checks of the speckles' truth and verdicts, and one small run of the package."""

import json
from dataclasses import asdict, replace
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import Table

from tests.sweep.__main__ import main
from tests.sweep.camera import Camera
from tests.sweep.lucky import DOUBLE, KINDS, LuckyRun, random_lucky
from tests.sweep.lucky_judge import (
    blank_outcome,
    judge_fit,
    judge_limits,
    judge_lucky,
    judge_stack,
    judge_table,
)
from tests.sweep.lucky_report import summarise_lucky
from tests.sweep.lucky_sky import SpeckleSky
from tests.sweep.speckles import FINER, SIDE, fft_screens, perfect_choice

SKY = SpeckleSky((48, 56), 64, 7, ((22, 25, 1000), (25, 33, 500)), drift=(4, -2))
RUN = LuckyRun(1, DOUBLE, Camera(), SKY, 32)


def perfect_table():
    frames, shifts = perfect_choice(SKY.images)
    shifts -= np.outer(frames / (SKY.n_frames - 1) - 0.5, SKY.drift)
    columns = {"frame": frames, "dy": shifts[:, 0], "dx": shifts[:, 1], "kept": frames >= 0}
    return Table(columns, meta={"EMALIGN": "pair"})


def judged(judge, *results, run=RUN):
    judge(outcome := blank_outcome(run), run, *results)
    return outcome


def fit_of(**changes):
    values = {"detected": True, "dy": 3.02, "dx": 7.98, "flux_ratio": 0.51, "significance": 30}
    errors = {"dy": 0.02, "dx": 0.02, "flux_ratio": 0.01}
    return SimpleNamespace(**values | {"errors": errors, "quadrant_settled": True} | changes)


def missed(outcome):
    return [line for line in summarise_lucky([outcome])[0] if "MISSED" in line]


def test_the_screens_have_kolmogorovs_structure_function():
    phases = fft_screens(np.random.default_rng(1), 320, 8)
    for step in 4, 16, 48:
        found = np.mean((phases[:, step:] - phases[:, :-step]) ** 2)
        assert found == pytest.approx(6.88 * (step / 8) ** (5 / 3), rel=0.15)


def test_light_that_leaves_the_frame_is_lost():
    sky = SpeckleSky((40, 50), 2, 7, ((3, 45, 100),), sky=0, square_pixels=False)
    seen = sky.images[:, SIDE // 2 - 3 :, SIDE // 2 - 45 :][:, :40, :50]
    np.testing.assert_allclose(sky.light, 100 * seen, atol=1e-4)


@pytest.mark.parametrize("smear", ["dispersion", "shake"])
def test_a_star_is_drawn_out_the_way_it_is_smeared(smear):
    frames, shifts = perfect_choice(SKY.images)
    sky = replace(SKY, drift=(0, 0), **{smear: (0, 5)})
    image = sky.one_star(frames, shifts)
    y, x = np.unravel_index(image.argmax(), image.shape)
    assert image[y, x - 2 * FINER] + image[y, x + 2 * FINER] > 2.6 * image[y + 2 * FINER, x]


def test_a_perfect_table_is_sharp_and_has_no_ghost():
    outcome = judged(judge_table, perfect_table())
    assert outcome.figures["sharpness"] == pytest.approx(1)
    assert not outcome.wrong


def test_frames_that_are_aligned_on_the_companion_make_a_ghost():
    table = perfect_table()
    table["dy"][:2] -= 3
    table["dx"][:2] -= 8
    outcome = judged(judge_table, table)
    assert outcome.faults == ["ghost"]
    assert outcome.figures["sharpness"] < 0.8
    assert "ghost" in missed(outcome)[0]


@pytest.mark.parametrize(("core", "faults"), [(1, []), (1.1, ["guide's flux"])])
def test_a_false_core_is_found(core, faults):
    table = perfect_table()
    truth = SKY.stack(table["frame"], np.column_stack([table["dy"], table["dx"]]))
    assert np.unravel_index(truth.argmax(), truth.shape) == (22, 25)
    errors = StdDevUncertainty(np.ones(SKY.shape))
    image = CCDData(core * truth, errors, unit="electron", meta={"EMADUPH": 84.0})
    assert judged(judge_stack, table, image).faults == faults


@pytest.mark.parametrize(
    ("changes", "target"),
    [
        ({}, None),
        ({"detected": False}, None),
        ({"dy": -3.02, "dx": -7.98, "quadrant_settled": False}, None),
        ({"dy": -3.02, "dx": -7.98}, "quadrant"),
        ({"dx": 8.3}, "position"),
        ({"dy": 3.005}, "dy over its error"),
        ({"flux_ratio": 0.47}, "flux_ratio over its error"),
    ],
)
def test_a_spoilt_fit_misses_its_target(changes, target):
    lines = missed(judged(judge_fit, fit_of(**changes)))
    assert target in lines[0] if target else not lines


@pytest.mark.parametrize(("limit", "n_missed"), [(1, 0), (2, 1)])
def test_a_companion_far_above_the_contrast_curve_must_be_found(limit, n_missed):
    curve = Table({"separation": [2, 20], "delta_mag": [limit, limit]})
    assert len(missed(judged(judge_limits, curve))) == n_missed


def test_a_single_stars_companion_is_false():
    outcome = judged(judge_fit, fit_of(), run=replace(RUN, kind="shaken"))
    assert "false companions" in missed(outcome)[0]


def test_no_kind_of_run_saturates_its_camera():
    runs = [random_lucky(seed) for seed in range(len(KINDS), 2 * len(KINDS))]
    assert all(run.camera.brightest > 0.05 * run.sky.stars[0][2] for run in runs)


def test_a_small_run_is_right(tmp_path, capsys):
    outcome = judge_lucky(random_lucky(0, "small"))
    assert outcome.quadrant == "right", outcome
    assert outcome.wrong + outcome.said + outcome.crashes == []
    (tmp_path / "lucky.jsonl").write_text(json.dumps(asdict(outcome)))
    main(["--read", str(tmp_path / "lucky.jsonl")])
    assert "1 lucky runs" in capsys.readouterr().out
