"""``emccdproc binary``, from files to tables."""

from pathlib import Path

import astropy.units as u
import pytest
from astropy.io import fits
from astropy.table import Table

from emccdproc.cli import main
from tests.lucky.doubles import MODEL, frames_of, pair


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MODEL.write("camera.fits")


def test_a_pair_with_every_output(capsys):
    fits.writeto("a.fits", frames_of(pair(6, -8, 0.25), 100))
    outputs = "-o pair.ecsv --contrast limits.fits --plot pair.png"
    assert main(f"binary a.fits -m camera.fits --pixel-scale 0.02 {outputs}".split()) == 0
    out, err = capsys.readouterr()
    assert "warning" not in err
    assert "north is taken to be +y" in out
    assert "on a further companion" in out
    row, limits = Table.read("pair.ecsv"), Table.read("limits.fits")
    assert row["separation"].quantity.to_value(u.arcsec) == pytest.approx([0.2], abs=0.003)
    assert row["position_angle"][0] == pytest.approx(53.1, abs=1)
    assert row["delta_mag"][0] == pytest.approx(1.505, abs=0.15)
    assert limits["separation"].unit == u.arcsec
    assert Path("pair.png").stat().st_size


def test_a_single_star_without_a_model(capsys):
    fits.writeto("a.fits", frames_of([(0, 0, 2000)], 50))
    assert main(["binary", "a.fits", "--guide", "30,33", "-o", "none.csv"]) == 0
    assert "No companion between" in capsys.readouterr().out
    assert Table.read("none.csv")["detected"][0] == "False"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--contrast limits.png", "must end in"),
        ("-o a.csv --contrast a.csv", "another output"),
        ("--contrast a.fits --overwrite", "is an input"),
        ("--guide here", "X,Y"),
        ("--pixel-scale 0", "pixel_scale"),
    ],
)
def test_refusals(flags, message, capsys):
    fits.writeto("a.fits", frames_of([(0, 0, 2000)], 5))
    assert main(f"binary a.fits {flags}".split()) == 1
    assert message in capsys.readouterr().err
