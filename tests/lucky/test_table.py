from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from emccdproc import read_frames, select_frames
from emccdproc.cli import main
from emccdproc.io.parser import open_stack
from emccdproc.lucky.table import checked_table
from tests.calibration.solis_scenes import X, moving_star
from tests.io.andor_writers import solis_text
from tests.scenes import PAPER

STORED = Path(__file__).parents[1] / "stored" / "frames_solis_text_1.ecsv"


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    return solis_text(tmp_path_factory.mktemp("solis") / "star.asc", moving_star())


def assert_follows_the_star(table, frames):
    shifts = checked_table(table, open_stack(frames), None)["dx"]
    np.testing.assert_allclose(shifts, X.mean() - X, atol=0.7)


def test_a_table_that_the_first_release_made_from_solis_text(text, tmp_path):
    Table.read(STORED).write(tmp_path / "old.fits")
    for table in (STORED, Table.read(STORED), tmp_path / "old.fits"):
        assert_follows_the_star(table, text)
    assert_follows_the_star(STORED, read_frames(text))
    # The first release's own cube of these frames still suits it.
    kept = checked_table(STORED, open_stack(moving_star().swapaxes(1, 2)), None)
    np.testing.assert_allclose(kept["dy"], X.mean() - X, atol=0.7)


def test_the_command_migrates_it_once(text, tmp_path):
    PAPER.write(model := tmp_path / "m.fits")
    options = ["-m", model, "-o", tmp_path / "o.fits", "--save-table", tmp_path / "t.ecsv"]
    assert main([str(word) for word in ["lucky", text, "--table", STORED, *options]]) == 0
    assert_follows_the_star(tmp_path / "t.ecsv", text)
    np.testing.assert_array_equal(Table.read(tmp_path / "t.ecsv")["dx"], Table.read(STORED)["dy"])


def test_new_tables_are_left_alone(text, tmp_path):
    PAPER.write(tmp_path / "m.fits")
    table = select_frames(text, tmp_path / "m.fits")
    for name in ("t.ecsv", "t.fits", "t.fits.gz", "t.csv"):
        table.write(tmp_path / name)
        assert_follows_the_star((tmp_path / name).rename(tmp_path / name.upper()), text)


@pytest.mark.parametrize(
    "row", ["1;0,5;0,25;-1,5;1", "1\t0,5\t0,25\t-1,5\t1", '1,,"0,25","-1,5",1']
)
def test_decimal_commas(tmp_path, row):
    names = row[1].join(["frame", "quality", "dy", "dx", "kept"])
    (tmp_path / "t.csv").write_text(f"{names}\n{row}\n0{row[1] * 4}0\n")
    table = checked_table(tmp_path / "t.csv", open_stack(np.zeros((2, 3, 3))), None)
    assert list(table["frame", "dy", "dx", "kept"][0]) == [1, 0.25, -1.5, True]
    assert np.isnan(table["dy"][1])


def test_a_comma_beside_decimal_points_is_not_guessed_at(tmp_path):
    (tmp_path / "t.csv").write_text("frame;quality;dy;dx;kept\n0;1,234;0.5;0.5;1\n")
    with pytest.raises(ValueError, match="'quality' must hold numbers"):
        checked_table(tmp_path / "t.csv", open_stack(np.zeros((2, 3, 3))), None)
