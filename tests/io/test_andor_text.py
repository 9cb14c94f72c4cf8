import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emccdproc import EMCCDWarning, bayes_photon_count, read_frames
from emccdproc.io.instants import to_text
from emccdproc.io.parser import open_stack
from tests.io.andor_writers import IXON, lab_text, mutate, solis_text
from tests.io.test_formats import CUBE, assert_reads_as, cube_of, shapes
from tests.scenes import PAPER

SMALL = CUBE[:6, :7, :9]
spellings = st.fixed_dictionaries({
    "separator": st.sampled_from(",;\t "), "ending": st.sampled_from(["\n", "\r\n"]),
    "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
})  # fmt: skip


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("text")


def keep_lines(path, wanted):
    path.write_text("".join(np.array(path.read_text().splitlines(True))[wanted]))
    return path


@given(shapes, spellings)
def test_a_labs_text_has_a_line_per_row(folder, shape, spelling):
    cube = cube_of((shape[0] + 1, *shape[1:]))
    assert_reads_as(lab_text(folder / "f.asc", cube, **spelling), cube)


def test_labels_that_any_program_writes_do_not_make_text_solis(tmp_path):
    path = lab_text(tmp_path / "f.asc", SMALL)
    path.write_text(f"Model: iXon\nDate and Time: 2026-03-01\n{path.read_text()}")
    assert_reads_as(path, SMALL)


def test_text_that_does_not_say_where_frames_end(folder):
    path = lab_text(folder / "f.asc", CUBE[:, :7, :9], restart=False)
    with pytest.raises(ValueError, match="frame_rows"):
        read_frames(path)
    np.testing.assert_array_equal(read_frames(path, frame_rows=7).data, CUBE[:, :7, :9])


@given(shapes, spellings, st.booleans(), st.sampled_from([1, 200]), st.sampled_from([1, 2]))
def test_solis_text_has_a_line_per_column(folder, shape, spelling, above, first, binning):
    cube, point = cube_of(shape) + 0.5, "." if spelling["separator"] == "," else ","
    options = {"above": above, "first": first, "step": binning, "point": point, **spelling}
    path = solis_text(folder / "f.asc", cube, {**IXON, "Horizontal Binning": binning}, **options)
    assert_reads_as(path, cube)
    part = pickle.loads(pickle.dumps(open_stack(path).first))
    assert (part.info.exposure, part.clock.cycle, part.clock.zone_known) == (0.25, 0.5, False)
    assert to_text(part.clock.origin, 3) == "2026-03-01T02:00:00.250"


def test_solis_text_that_a_spreadsheet_has_saved(tmp_path):
    path = solis_text(tmp_path / "a.csv", SMALL)
    lines = path.read_text().replace(" ", "\xa0").splitlines()
    quoted = (";".join(f'"{cell}"' for cell in line.split("\t")) for line in lines)
    path.write_text("\n".join(quoted), encoding="utf-8")
    assert_reads_as(path, SMALL)
    assert open_stack(path).first.clock.origin is not None


def test_a_real_export(real):
    # sif-parser's sample of this frame as a spool has its pixels in this order.
    spooled = np.fromfile(real / "formats/solis_spool/0000000000spool.dat", "<u2", 200 * 200)
    assert_reads_as(real / "formats/solis_export.asc", spooled.reshape(1, 200, 200))
    clock = open_stack(real / "formats/solis_export.asc").first.clock
    assert to_text(clock.origin, 3) == "2023-06-29T15:24:16.477"


def test_real_settings(real, tmp_path):
    path = solis_text(tmp_path / "f.asc", SMALL[:1], {})
    path.write_text(path.read_text() + (real / "headers/andor_solis_asc_footer.txt").read_text())
    part = open_stack(path).first
    assert [part.header[key] for key in ("SERNO", "FLIPX", "NUMACC")] == ["10386", 1, 500]
    assert to_text(part.clock.origin, 0) == "2017-09-08T15:03:52"


@pytest.mark.parametrize("above", [False, True])
@pytest.mark.parametrize("first", [0, 1])
def test_a_file_per_frame(tmp_path, above, first):
    paths = [tmp_path / f"m31{n + first:04}.asc" for n in range(3)]
    for path, frame in zip(paths, SMALL, strict=False):
        solis_text(path, [frame], series=3, above=above)
    assert_reads_as(tmp_path, SMALL[:3])
    paths[1].unlink()
    middles = [open_stack(path).first.clock.middles for path in paths[::2]]
    assert np.ravel(middles).tolist() == [0.125, 1.125]


@pytest.mark.parametrize("trigger", ["Internal", "External Start", "External"])
def test_an_external_trigger_puts_the_cycle_in_doubt(tmp_path, trigger):
    path = solis_text(tmp_path / "a.asc", SMALL, {**IXON, "Trigger Mode": trigger})
    assert bool(open_stack(path).first.clock.cycle_doubt) == (trigger == "External")


def test_one_frame_of_a_series_under_another_name(tmp_path):
    assert_reads_as(solis_text(tmp_path / "a.asc", SMALL[:1], series=3), SMALL[:1])
    strip, region = CUBE[:1, :2], {"{left,right,bottom,top}": "11,58,101,102"}
    assert_reads_as(solis_text(tmp_path / "a.asc", strip, IXON | region, series=3), strip)


def test_settings_with_a_counter_that_runs_on(tmp_path):
    path = solis_text(tmp_path / "a.asc", [np.hstack(SMALL)], series=6)
    assert_reads_as(path, SMALL)


@pytest.mark.parametrize("frame_rows", [7, 9])
def test_frame_rows_may_be_the_rows_or_the_lines_of_solis_text(tmp_path, frame_rows):
    path = solis_text(tmp_path / "a.asc", SMALL)
    np.testing.assert_array_equal(read_frames(path, frame_rows=frame_rows).data, SMALL)
    with pytest.raises(ValueError, match="7 rows and 9 columns"):
        read_frames(path, frame_rows=3 * frame_rows)


@pytest.mark.parametrize(("lost", "whole"), [(1, 5), (9, 5), (13, 4), (45, 1)])
def test_a_series_that_is_cut_short(tmp_path, lost, whole):
    path = keep_lines(solis_text(tmp_path / "a.asc", SMALL, above=True), slice(-lost))
    with pytest.raises(OSError, match=f"cut short: {whole} whole frames of at least 6"):
        read_frames(path)
    with pytest.warns(EMCCDWarning, match="cut short"):
        np.testing.assert_array_equal(read_frames(path, partial=True).data, SMALL[:whole])


def test_a_last_number_that_is_cut_short(tmp_path):
    path = solis_text(tmp_path / "a.asc", SMALL, above=True)
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises(OSError, match="cut short: 5"):
        read_frames(path)


def test_text_that_has_lost_its_settings_is_not_transposed_in_silence(tmp_path):
    path = keep_lines(solis_text(tmp_path / "a.asc", SMALL), slice(30))
    with pytest.warns(EMCCDWarning, match="cut short") as caught:
        read_frames(path, partial=True)
    assert any("transposed" in str(each.message) for each in caught)
    paths = [solis_text(tmp_path / f"b{n:04}.asc", SMALL[:1, :, :7], series=2) for n in (1, 2)]
    keep_lines(paths[1], slice(7))
    with pytest.raises(ValueError, match=r"b0002\.asc.*TEXTLINE"):
        read_frames(paths)


@pytest.mark.parametrize("line", [0, 1, 4, 8, 9, 17, 45])
def test_a_lost_line_shifts_nothing(tmp_path, line):
    path = solis_text(tmp_path / "a.asc", SMALL)
    keep_lines(path, np.arange(len(path.read_text().splitlines())) != line)
    with pytest.raises(ValueError, match=r"a\.asc', line \d+.*missing"):
        read_frames(path)


@pytest.mark.parametrize(
    ("label", "value", "card"),
    [("Spurious Noise Filter", "On", "SPSNFLTR"), ("Number of Accumulations", 5, "NUMACC"),
     ("Spurious Noise Filter Mode", "Median", "SPSNFLTR"), ("Photon counted", "true", "PCNTENLD")],
)  # fmt: skip
def test_processed_frames_are_refused(tmp_path, label, value, card):
    with pytest.raises(ValueError, match=card):
        bayes_photon_count(solis_text(tmp_path / "a.asc", SMALL, {**IXON, label: value}), PAPER)


@pytest.mark.parametrize("above", [False, True])
def test_damage_gives_frames_or_an_error_with_the_name(tmp_path, above):
    for seed in range(150):
        path = solis_text(tmp_path / "a0001.asc", SMALL[: 1 + seed % 3, :3, :4], above=above)
        mutate(path, np.random.default_rng(seed))
        message = path.name
        try:
            read_frames(path)
        except (ValueError, OSError) as error:
            message = str(error)
        assert path.name in message
