"""``emccdproc curve``, from files to tables."""

import json
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.timeseries import TimeSeries
from astropy.utils import iers

from emccdproc import EMCCDWarning, simulate_frames
from emccdproc.cli import main, progress
from emccdproc.cli.apertures import Apertures
from emccdproc.cli.curve_files import curve_files
from emccdproc.cli.curve_summary import curve_lines
from emccdproc.cli.files import write_all
from emccdproc.cli.star_width import star_width
from emccdproc.io.parser import open_stack
from emccdproc.io.provenance import CARDS
from tests.scenes import PAPER, per_frame, star

SHAPE, START = (48, 72), "2024-05-01T22:30:00"
COMMAND = "curve a.fits -m camera.fits --target 16,20"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PAPER.write("camera.fits")


def save(light, n_frames=60):
    header = fits.Header({"EXPTIME": 0.0004, "DATE-OBS": START, "OBJECT": "NN Ser"})
    fits.writeto("a.fits", simulate_frames(light, PAPER, n_frames, rng=1).data, header)


def run(line):
    try:
        return main(line.split())
    except SystemExit as stop:
        return stop.code


def test_a_drifting_field_with_a_flare(capsys, monkeypatch):
    drift, flare = np.linspace(0, 4, 60), per_frame(np.where(np.arange(60) == 5, 3, 1))
    save(0.03 + 60 * flare * star(SHAPE, 20, 16 + drift) + 300 * star(SHAPE, 28, 50 + drift))
    figures = []
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig",
        lambda figure, path, **_: (figures.append(figure), path.touch()),
    )
    place = "--coord 150,-20 --location -17.88,28.76,2300"
    assert run(f"{COMMAND} --comparison 50,28 {place} --plot c.png -o c.ecsv") == 0
    out, err = capsys.readouterr()
    assert "warning" not in err
    assert "60 points from 60 frames" in out
    curve = TimeSeries.read("c.ecsv", time_column="time")
    assert np.median(curve["relative_flux"]) == pytest.approx(0.2, rel=0.12)
    middles = Time(START) + 0.0004 * (np.arange(60) + 0.5) * u.s
    assert abs((curve.time - middles).sec).max() < 1e-6
    site = EarthLocation.from_geodetic(-17.88, 28.76, 2300)
    with iers.conf.set_temp("auto_download", False):
        delay = middles[0].light_travel_time(SkyCoord(150, -20, unit="deg"), location=site)
    assert abs((curve["bjd_tdb"][0] - (middles[0].tdb + delay)).sec) < 1e-5
    named = ("OBJECT", "EMTARGET", "EMCOMPAR", "EMINPUT", "EMMODEL", "EMSITE")
    expected = ["NN Ser", "16,20", "50,28", "a.fits", "camera.fits", "-17.88000,28.76000,2300"]
    assert [curve.meta[key] for key in named] == expected
    assert curve.meta["EMRADIUS"] == pytest.approx(1.7 * 2.355 * 1.5, rel=0.1)
    finder = figures[0].axes[-2]
    image = finder.images[0].get_array()[18:39, 42:63]
    centroid = 42 + np.average(np.arange(21), weights=image.sum(axis=0))
    assert finder.patches[-1].center[0] == pytest.approx(centroid, abs=0.3)


def test_a_small_window_without_a_model_and_with_the_users_clock(capsys):
    save(0.03 + 3 * star((9, 9), 4, 4, 1.2), 600)
    clock = "--start 2020-01-01T02:00:00+02:00 --cycle 2 --coord 150,20 --bin-frames 100"
    assert run(f"curve a.fits --target 4,4 {clock} --track no -o c.csv") == 0
    out, err = capsys.readouterr()
    assert (err.count("no room for an annulus"), err.count("21 ms")) == (1, 1)
    assert "--annulus none" in out
    assert Table.read("c.csv")["time"][0] == "2020-01-01T00:01:39.000200000"


def made_up(flags):
    time = Time(START, precision=3) + 0.0004 * np.arange(3) * u.s
    columns = {"flux": [9, 12, np.nan] * u.electron, "flux_err": [2, 2, 2] * u.electron}
    columns |= {"n_frames": [1] * 3, "dx": [0, 1, 3] * u.pix, "dy": [0, 0, -1] * u.pix}
    columns |= {
        "flag": flags,
        "bjd_tdb": Time(2460432.5, 0.9 + np.arange(3) / 216e6, format="jd", scale="tdb"),
    }
    meta = {
        "OBJECT": "\N{GREEK SMALL LETTER ALPHA} Cen",
        "EMTRACK": "followed",
        "EMINPUT": "a/" * 60,
    }
    return TimeSeries(time=time, data=columns, meta=meta)


@pytest.mark.parametrize("flags", [["", "", ""], ["", "", "edge+saturated"]])
@pytest.mark.parametrize("ending", ["ecsv", "csv", "FITS"])
@pytest.mark.filterwarnings("ignore:Time column .* reference position")
def test_every_format_keeps_times_flags_and_cards(ending, flags, monkeypatch):
    monkeypatch.setattr("emccdproc.io.tables._ROWS_AT_ONCE", 2)
    curve, path = made_up(flags), Path(f"c.{ending}")
    with warnings.catch_warnings(action="error"):
        write_all(curve_files(curve, path), False)
        table = Table.read(path, format="fits" if ending == "FITS" else None)
    time, dates, cards = table["time"], table["bjd_tdb"], table.meta
    if ending == "ecsv":
        assert table["flag"].tolist() == flags
    else:
        time = Time(time, format="isot" if ending == "csv" else "mjd")
        assert abs((Time(dates, format="jd", scale="tdb") - curve["bjd_tdb"]).sec).max() < 2.1e-5
        dates = Time(table["bmjd_tdb"], format="mjd", scale="tdb")
    assert abs((time - curve.time).sec).max() < 1e-6
    assert abs((dates - curve["bjd_tdb"]).sec).max() < 1e-6
    assert all(column.ndim == 1 for column in table.itercols())
    assert table["quality"].tolist() == [flag != "" for flag in flags]
    assert [flag or "" for flag in table["flag"].tolist()] == flags
    if ending == "csv":
        cards = json.loads(Path("c.csv.json").read_text())
    else:
        assert table["flux"].unit == u.electron
    assert (cards["OBJECT"], cards["EMINPUT"]) == ("\\u03b1 Cen", "a/" * 60)
    if ending == "FITS":
        assert fits.getheader(path, 1).comments["EMTRACK"] == CARDS["EMTRACK"]
        native = Table.read(path, format="fits", astropy_native=True)["time"]
        assert abs((native - curve.time).sec).max() < 1e-6


def test_the_summary():
    text = " ".join(curve_lines(made_up(["", "", "edge+saturated"])))
    for words in ("1 point flagged: edge 1, saturated 1", "1.06 times", "3.0 pixels in x and 1.0"):
        assert words in text


@pytest.mark.parametrize(("sigma", "flux"), [(0.7, 50), (1.5, 3), (8, 2000), (1.5, 0)])
def test_the_width_is_that_of_the_brightest_star(sigma, flux):
    light = 0.03 + flux * (star((80, 80), 41, 38, sigma) + star((80, 80), 8, 70, 2 * sigma) / 9)
    frames = simulate_frames(light, PAPER, 64, rng=2).data
    frames[3, 40, 42], frames[:, 70, 9] = 60000, 900
    stars = np.array([[70.0, 8], [9, 70], [39, 40]])
    width = star_width(open_stack(frames), PAPER, stars)
    assert width == (pytest.approx(2.355 * sigma, rel=0.2) if flux else None)


@pytest.mark.parametrize(
    ("side", "radius", "annulus", "expected"),
    [
        (99, None, None, (5.1, (8.9, 15.3))),
        (99, 2, None, (2, (8.9, 15.3))),
        (99, 10, None, (10, (17.5, 30))),
        (99, None, (4, 9), (4, (4, 9))),
        (15, None, None, (5.1, (5.1, 15.3))),
        (7, None, (), (3.5, ())),
    ],
)
def test_default_sizes(side, radius, annulus, expected):
    stars = np.full((1, 2), side // 2)
    sized = Apertures.sized(stars, radius, annulus, (side, side), lambda: 3.0)
    assert (sized.radius, sized.annulus) == expected


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "or pass --radius"),
        ("--comparison -3,5", "--comparison -3,5 lies outside"),
        ("--comparison 16,20", "given already"),
        ("--target 3,5", "more than once"),
        ("--comparison nan,5", "two numbers"),
        ("--radius -1", "--radius must be"),
        ("--radius 6 --annulus 5,9", "outside the aperture"),
        ("--annulus 200,300", "--annulus none"),
        ("--bin-frames 0", "--bin-frames must be"),
        ("--start noon", "--start must be"),
        ("--cycle 0", "--cycle must be"),
        ("--location -17,28", "--coord"),
        ("--coord Vega", "No name is looked up"),
        ("-o c.txt", "must end in one of .ecsv"),
        ("-o old.csv", "old.csv.json' exists"),
    ],
)
def test_bad_input_names_its_remedy_and_leaves_no_file(words, message, capsys):
    save(np.full(SHAPE, 0.03), 4)
    Path("old.csv.json").touch()
    assert run(f"{COMMAND} -o c.csv {words}")
    assert message in capsys.readouterr().err
    assert len(list(Path().iterdir())) == 3


def test_a_warning_is_shown_once(monkeypatch, capsys):
    def twice(_):
        for _ in range(2):
            with warnings.catch_warnings():
                warnings.warn("Look.", EMCCDWarning, stacklevel=1)

    monkeypatch.setattr("emccdproc.cli.curve.curve", twice)
    assert run(f"{COMMAND} -o c.csv") == 0
    assert capsys.readouterr().err.count("Look.") == 1


def test_the_bar_names_a_second_pass(monkeypatch, capsys):
    clock = iter(range(0, 1000, 20))
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": clock.__next__}))
    bar = progress.ProgressBar("measuring")
    for done in 5, 10, 5, 10:
        bar(done, 10)
    lines = capsys.readouterr().err.splitlines()
    assert [line.partition(" [")[0] for line in lines] == ["measuring"] * 2 + [
        "measuring, pass 2"
    ] * 2
