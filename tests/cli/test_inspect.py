import csv
import itertools
import re
import shlex

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from matplotlib.image import imread

from emccdproc import frame_log
from emccdproc.cli import main
from emccdproc.cli.arguments import parser
from emccdproc.cli.run import selection_of
from emccdproc.io.parser import open_stack
from emccdproc.io.tables import write_table
from tests.io.nights import at, header_of, noise, save, sky
from tests.plain_camera import HIGH


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def picked_by(options):
    arguments = parser().parse_args(["inspect", "night", *shlex.split(options)])
    parts = open_stack("night", **selection_of(arguments)).parts
    return frozenset((part.path.name, part.channel) for part in parts)


CHOICES = {
    "IMAGETYP": ["Light Frame", "FLAT"], "FILTER": ["r", "R", "H$a", "[OIII]"],
    "OBJECT": ["M31_00{}", "Barnard's star", "M33"], "EMGAIN": [100, 300.0],
}  # fmt: skip


@pytest.mark.parametrize("seed", range(6))
def test_the_options_that_are_listed_pick_each_group(tmp_path, capsys, seed):
    rng, truth = np.random.default_rng(seed), {}
    for n in range(12):
        cards = {key: values[rng.integers(len(values))] for key, values in CHOICES.items()}
        cards = {key: value for key, value in cards.items() if rng.random() < 0.85}
        width = rng.choice([8, 9], p=[0.8, 0.2])
        same = {k: v for k, v in cards.items() if k != "OBJECT" or cards.get("IMAGETYP") != "FLAT"}
        if "OBJECT" in same:
            same = {"IMAGETYP": "Light Frame"} | same
        for copy in range(rng.integers(1, 3)):
            path = tmp_path / f"night/f{n}_{copy}.fits"
            numbered = {k: v.format(copy) if k == "OBJECT" else v for k, v in cards.items()}
            save(path, noise(2, n, (6, width)), **numbered)
            truth.setdefault((width, *same.items()), set()).add((path.name, 0))
    halves = [fits.ImageHDU(noise(2, x), header_of(DETSEC=f"[{x}:{x + 7},1:6]")) for x in (1, 9)]
    fits.HDUList([fits.PrimaryHDU(), *halves]).writeto("night/two.fits")
    expected = {*map(frozenset, truth.values()), *(frozenset({("two.fits", n)}) for n in (1, 2))}
    assert main(["inspect", "night"]) == 0
    listed = re.findall("pick with (.*)", capsys.readouterr().out)
    assert len(listed) == len(expected)
    assert set(map(picked_by, listed)) == expected


def test_the_listing(tmp_path, capsys):
    for n, kind in enumerate(["dark", "dark", "light"]):
        cards = {"IMAGETYP": kind, "EXPTIME": 0.5, "EMGAIN": 300, "DATE__OBS": at(100 * n)}
        save(tmp_path / f"night/f{n}.fits", noise(500, n), OBJECT="M31\\", **cards)
    HIGH.model.write("night/model.fits")
    (tmp_path / "night/broken.fits").write_bytes(b"SIMPLE  =")
    cut = save(tmp_path / "night/later/\x1b[2J.fits", noise(500, 3))
    cut.write_bytes(cut.read_bytes()[:9000])
    assert main(["inspect", "night"]) == 0
    out = capsys.readouterr().out
    assert out.startswith(
        "1. dark: 1000 frames of 8 x 6 pixels in 2 files\n"
        "   files     f0.fits, f1.fits\n"
        "   exposure  0.5 s\n"
        "   settings  EM gain 300\n"
        "   time      2026-03-01 02:00:00.000 to 02:05:50.000 UTC (5.8 min)\n"
        "   pick with --select IMAGETYP=dark\n"
    )
    assert re.search(
        "Passed over.*model.fits\nUnreadable.*broken.fits.*In night.later.*cut short", out, re.S
    )
    assert "\x1b" not in out
    assert main(["inspect", "night", "-o", "log.csv"]) == 1
    assert "one group" in capsys.readouterr().err


@pytest.mark.parametrize("ending", ["ECSV", "csv", "FITS"])
def test_the_log_of_one_group(tmp_path, capsys, ending):
    frames = sky(60, 0)
    frames[33] = 0
    for n in range(2):
        cards = {"IMAGETYP": "light", "EXPTIME": 0.5, "DATE__OBS": at(100 * n)}
        save(tmp_path / f"night/é{n}.fits", frames[30 * n :][:30], **cards)
    save(tmp_path / "night/dark.fits", sky(3, 0, flux=0), IMAGETYP="dark")
    line = f"inspect night --select imagetyp=LIGHT -o night/LOG.{ending} --overwrite"
    for more in ([], ["--plot", "log.PNG"] * (ending == "csv")):
        assert main([*line.split(), *more]) == 0
    out = capsys.readouterr().out
    assert "0.5 s, with 1 gap of up to 85.5 s" in out
    assert "1 frame, counted from 0: 33 (blank" in out
    assert float(re.search(r"zero +([\d.]+)", out)[1]) == pytest.approx(HIGH.model.bias, abs=0.5)
    kind = "fits" if ending == "FITS" else f"ascii.{ending.lower()}"
    log = Table.read(f"night/LOG.{ending}", format=kind)
    assert (str(log["time"][30]), log["flag"][33]) == (at(100.25), "blank")
    assert ending != "csv" or imread("log.PNG").std() > 0.05


def test_text_stays_text_in_every_table(tmp_path):
    names = ["=1+1", "@a", " -2+3", "a;=b", 'a,"b', "a\n=b", "\udcff", "é", "#"]
    table = frame_log(noise(len(names), 0))
    table["file"] = names
    for ending in ("csv", "ecsv", "fits"):
        write_table(table, path := tmp_path / f"t.{ending}")
        assert len(Table.read(path)) == len(names)
    assert Table.read("t.ecsv")["file"][0] == "=1+1"
    assert table["file"].tolist() == names
    lines = (tmp_path / "t.csv").read_text("utf-8").splitlines()
    for separator in ",;":
        cells = itertools.chain(*csv.reader(lines, delimiter=separator))
        assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))]


def test_every_command_selects_and_leaves_raw_files_alone(tmp_path, capsys):
    save(tmp_path / "night/dark.fits", sky(300, 0, flux=0), IMAGETYP="DARK")
    save(tmp_path / "night/m31.fits", sky(20, 1), IMAGETYP="LIGHT")
    count = "count night -m night/model.fits --select IMAGETYP=light --overwrite -o"
    assert main(["dark-fit", "night", "--select", "imagetyp=dark", "-o", "night/model.fits"]) == 0
    for _ in range(2):
        assert main(f"{count} night/OUT.FITS.GZ".split()) == 0
    assert CCDData.read("night/OUT.FITS.GZ", format="fits").meta["NCOMBINE"] == 20
    assert (tmp_path / "night/OUT.FITS.GZ").read_bytes()[:2] == b"\x1f\x8b"
    assert main(f"{count} night/dark.fits".split()) == 1
    again = "lucky night/OUT.FITS.GZ --method proportional --overwrite -o night/OUT.FITS.GZ"
    assert main(again.split()) == 1
    assert capsys.readouterr().err.count("is an input") == 2
    with pytest.raises(SystemExit):
        main(["inspect", "night", "--select", "dark"])
