import subprocess
import sys

import numba
import numpy as np
import pytest
from astropy.nddata import CCDData
from astropy.table import Table
from matplotlib.image import imread

from emccdproc import EMCCDModel, bayes_photon_count, lucky_stack, simulate_frames
from emccdproc._utils.compile import kernel
from emccdproc.cli import main, progress
from emccdproc.cli.compiling import NOTICE
from tests.scenes import PAPER, assert_same_image, even, star


@pytest.fixture(autouse=True)
def night(tmp_path, monkeypatch, frames):
    monkeypatch.chdir(tmp_path)
    frames.write("frames.fits")
    PAPER.write("camera.fits")


def run(line):
    try:
        return main(line.split())
    except SystemExit as stop:
        return stop.code


def is_picture(path):
    return imread(path).std() > 0.05


def test_dark_fit_then_count(capsys):
    simulate_frames(even(0, 128), PAPER, 100, rng=1, exposure=0.1).write("darks.fits")
    assert run("dark-fit darks.fits -o model.fits --plot fit.png --electrons-per-adu 11.9") == 0
    assert (
        run("count frames.fits -m model.fits -o out.fits --plot out.png --diagnostics d.png") == 0
    )
    expected = bayes_photon_count("frames.fits", EMCCDModel.read("model.fits"))
    assert_same_image(CCDData.read("out.fits"), expected)
    assert all(map(is_picture, ("fit.png", "out.png", "d.png")))
    assert "em_gain" in capsys.readouterr().out


def test_count_without_a_model_says_that_cic_is_sky(capsys):
    assert run("count frames.fits -o out.fits") == 0
    assert "counts as sky" in capsys.readouterr().out
    assert CCDData.read("out.fits").meta["EMCICSKY"]


def test_lucky(rng):
    light = 0.02 + 500 * star((48, 48), *rng.normal(24, 3, (2, 50)))
    simulate_frames(light, PAPER, 50, rng=1).write("speckle.fits")
    CCDData(rng.uniform(0.9, 1.1, (48, 48)), unit="adu").write("flat.fits")
    common = "lucky speckle.fits -m camera.fits --upsample 2 --flat flat.fits"
    assert run(f"{common} -o a.fits --plot a.png --save-table t.ecsv --guide 24,24") == 0
    assert run(f"{common} -o b.fits --table t.ecsv --keep 0.5") == 0
    assert run("lucky speckle.fits --method proportional -o c.fits --plot c.png") == 0
    options = {"keep": 0.5, "upsample": 2, "flat": CCDData.read("flat.fits"), "guide": (24, 24)}
    assert_same_image(CCDData.read("b.fits"), lucky_stack("speckle.fits", PAPER, **options))
    assert Table.read("t.ecsv")["kept"].sum() == 5
    assert CCDData.read("c.fits").unit == "adu"
    assert is_picture("a.png")


def test_plan(capsys):
    assert run("plan camera.fits --photons 30 --total-time 60") == 0
    printed = capsys.readouterr().out
    assert "11 ADU" in printed
    assert "0.14 photons" in printed


def test_demo(tmp_path, capsys):
    assert run("demo") == 0
    assert "plain sum" in capsys.readouterr().out
    table = Table.read("emccdproc-demo/photometry.ecsv")
    assert (
        np.std((table["photon_counting"] - table["true_flux"]) / table["photon_counting_err"]) < 1.6
    )
    assert is_picture("emccdproc-demo/images.png")
    assert run("demo emccdproc-demo") == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("count frames.fits", "--output"),
        ("count missing.fits -m camera.fits -o out.fits", "no file"),
        ("count frames.fits -m frames.fits -o out.fits", "not a model"),
        ("count frames.fits -o camera.fits", "--overwrite"),
        ("count frames.fits -o frames.fits --overwrite", "is an input"),
        ("count frames.fits -o nowhere/out.fits", "does not exist"),
        ("count frames.fits -o out.fits --plot out.doc", ".png"),
        ("count frames.fits -o out.fits --method best", "unbiased"),
        ("count frames.fits -m camera.fits -o out.fits --flat frames.fits", "Combine"),
        ("lucky frames.fits -m camera.fits -o out.fits --keep 10", "fraction"),
        ("lucky frames.fits -m camera.fits -o out.fits --guide middle", "X,Y"),
        ("lucky frames.fits -m camera.fits -o out.fits --table frames.fits", "table"),
        ("plan camera.fits --photons 0", "photons"),
    ],
)
def test_a_mistake_gives_one_line_and_no_file(line, message, capsys, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert run(line) != 0
    # Whichever test comes first may have to compile.
    (error,) = capsys.readouterr().err.removeprefix(f"{NOTICE}\n").splitlines()
    assert message in error
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_interrupted_run_leaves_no_file(monkeypatch, tmp_path):
    def interrupted(figure, path, **_):
        path.write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", interrupted)
    assert run("count frames.fits -m camera.fits -o out.fits --plot out.png") == 130
    assert sorted(path.name for path in tmp_path.iterdir()) == ["camera.fits", "frames.fits"]


def test_long_work_shows_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", -1)
    monkeypatch.setattr("emccdproc.accumulate.runner._SAMPLES_PER_CHUNK", 2**15)
    assert run("count frames.fits -m camera.fits -o out.fits") == 0
    assert "40/40 frames" in capsys.readouterr().err


def doubled(value):
    return 2 * value


def test_a_command_says_once_that_it_compiles_but_not_that_it_loads(monkeypatch, capsys, tmp_path):
    def command(_):
        # A kernel that is made anew knows only the cache on disk, as in a new process.
        compiled = kernel(doubled)
        assert (compiled(1), compiled(1.5)) == (2, 3)

    def said(cache, options=""):
        monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / cache))
        assert run(f"count frames.fits -o out.fits {options}") == 0
        return capsys.readouterr().err.splitlines()

    monkeypatch.setattr("emccdproc.cli.count.count", command)
    assert said("cache") == [NOTICE]
    assert said("cache") == []
    assert said("another", "--quiet") == []
    # The listener has gone with the command.
    kernel(doubled)(1j)
    assert not capsys.readouterr().err


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "emccdproc", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "dark-fit" in result.stdout
    assert not any(name in result.stderr for name in ("numpy", "astropy", "numba"))
