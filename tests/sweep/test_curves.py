"""Checks of the light curves' truth and verdicts, and a few small runs of the package."""

import json
from dataclasses import asdict, replace

import astropy.units as u
import numpy as np
import pytest
from photutils.aperture import CircularAnnulus, CircularAperture

from tests.sweep.__main__ import main
from tests.sweep.camera import Camera
from tests.sweep.curve import Files, Run, random_run
from tests.sweep.curve_field import Field, Star
from tests.sweep.curve_judge import CurveOutcome, judge_curve, judge_table, measured_curve
from tests.sweep.curve_truth import CurveTruth

NO_HITS = np.zeros((0, 4))
FIELD = Field(
    (24, 40), 600, 0.1, (Star(11.6, 11.3, 40), Star(12.2, 28.1, 300)), overcast=range(400, 450)
)
RUN = Run(1, Camera(), FIELD, 300, 4, 1, (7, 10), files=Files(0.1, 0.12, ((200, 5.0),)))


@pytest.fixture(scope="module")
def curve():
    return measured_curve(RUN)


def judged(curve, hits=NO_HITS):
    outcome = CurveOutcome(RUN.seed, repr(RUN), 0.0)
    judge_table(outcome, CurveTruth(RUN, hits), curve, curve)
    return outcome


@pytest.mark.parametrize(("fwhm", "beta"), [(2, None), (3, 2.5), (5, 4)])
def test_the_truth_is_what_photutils_finds_in_the_light(fwhm, beta):
    field = replace(FIELD, n_frames=3, stars=FIELD.stars[:1], overcast=range(0))
    field = replace(field, fwhm=fwhm, beta=beta, seeing=(0.2, 0), drift=(1, 2))
    run = replace(RUN, field=field, n_comparison=0, files=Files())
    found = []
    for light, place in zip(field.light(slice(None)), run.given + field.path, strict=True):
        shapes = CircularAperture(place[::-1], 4), CircularAnnulus(place[::-1], 7, 10)
        star, sky = (shape.do_photometry(light)[0][0] / shape.area for shape in shapes)
        found.append((star - sky) * shapes[0].area)
    assert CurveTruth(run, NO_HITS).flux.value == pytest.approx(found, rel=0.003)


def test_a_good_curve_is_right(curve):
    assert judged(curve).wrong == []


SPOILT = {
    "flux plain mean": ("flux", lambda flux: 1.07 * flux),
    "relative_flux plain mean": ("relative_flux", lambda ratio: 0.92 * ratio),
    "flux scatter": ("flux_err", lambda error: 1.35 * error),
    "flux weighted mean": ("flux_err", None),
    "flux wild, unflagged": ("flux", lambda flux: flux * np.where(np.arange(600) == 50, 4, 1)),
    "flux correlation": ("flux", lambda flux: 0.6 * flux + 0.4 * np.roll(flux, 1)),
    "steady field followed": ("dx", lambda dx: dx + 0.2 * u.pix),
    "lost field not flagged": ("flag", lambda flag: np.full(len(flag), "")),
    "needless flags": ("flag", lambda flag: np.where(np.arange(600) < 30, "edge", flag)),
    "exposures": ("exposure", lambda exposure: 1.2 * exposure),
    "times": ("time", lambda time: time + 10 * u.ms),
    "bins": ("n_frames", lambda n_frames: n_frames + 1),
}


@pytest.mark.parametrize("fault", SPOILT)
def test_a_spoilt_curve_is_silently_wrong(curve, fault):
    (name, spoil), spoilt = SPOILT[fault], curve.copy()
    # Errors that are taken from each point's own flux give the low points too much weight.
    spoilt[name] = spoil(curve[name]) if spoil else abs(curve["flux"]) / 4
    outcome = judged(spoilt)
    assert fault in outcome.faults
    assert outcome.verdict == "silent"
    outcome.warnings.append("The gain is in doubt.")
    assert outcome.verdict == "warned"


def test_a_ray_in_the_aperture_must_be_flagged(curve):
    assert judged(curve, np.array([[20, 12, 13, 500.0]])).faults == ["ray not flagged"]


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_small_runs_are_right(seed, tmp_path, capsys):
    outcome = judge_curve(random_run(seed, "small"))
    assert outcome.verdict == "right", outcome
    (tmp_path / "curves.jsonl").write_text(json.dumps(asdict(outcome)))
    main(["--read", str(tmp_path / "curves.jsonl")])
    assert "1 curves" in capsys.readouterr().out
