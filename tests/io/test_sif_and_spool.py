import pickle
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emccdproc import EMCCDWarning, bayes_photon_count, read_frames
from emccdproc.io.formats import spool as spools
from emccdproc.io.instants import to_text
from emccdproc.io.parser import open_stack
from tests.io.andor_writers import mutate, sif, solis_text, spool, spool_file
from tests.io.test_formats import CUBE, assert_reads_as
from tests.scenes import PAPER

SMALL = CUBE[:, :5, :6]
INI = "acquisitionmetadata.ini"


def clock_of(path):
    return open_stack(path).first.clock


@pytest.mark.parametrize(("msec", "second"), [(None, "00.000"), (7, "00.007"), (250, "00.250")])
def test_a_sifs_start(tmp_path, msec, second):
    assert_reads_as(path := sif(tmp_path / "a.sif", SMALL, msec=msec), SMALL)
    assert to_text(clock_of(path).origin, 3) == f"2026-03-01T02:00:{second}"


@pytest.mark.parametrize(
    ("cycle", "starts"),
    [(0.5, [0, 0.5, 60, 3060]), (0.5, [0, 2000, 4000, 4400, 6000, 8000, 9000]),
     (3000, [0, 3000, 6000, 9000]), (10_000, [0, 10_000, 20_000])],
)  # fmt: skip
def test_stamps_keep_gaps_and_do_not_wrap(tmp_path, cycle, starts):
    stamps = [round(start * 1e6) % 2**32 for start in starts]
    path = sif(tmp_path / "a.sif", SMALL[: len(starts)], stamps, cycle=cycle)
    np.testing.assert_allclose(clock_of(path).middles, np.add(starts, 0.125), rtol=0, atol=1e-7)


def test_stamps_that_are_missing_or_run_backwards(tmp_path):
    clock = clock_of(sif(tmp_path / "a.sif", SMALL[:3], [0, 0, 0]))
    assert (clock.middles, clock.cycle) == (None, 0.5)
    clock = clock_of(sif(tmp_path / "a.sif", SMALL[:4], [0, 500_000, 0, 1_500_000]))
    np.testing.assert_array_equal(clock.middles, [0.125, 0.625, np.nan, 1.625])
    with pytest.warns(EMCCDWarning, match="backwards"):
        assert clock_of(sif(tmp_path / "a.sif", SMALL[:3], [0, 900, 800])).middles is None


@pytest.mark.parametrize(
    ("place", "card"), [(0, "SPSNFLTR"), (1, None), (2, "PCNTENLD"), (4, None), (8, "AVGFTRMD")]
)
def test_a_sif_with_filter_settings(tmp_path, place, card):
    filters = "".join("1 " if n == place else "0 " for n in range(9))
    processing = open_stack(sif(tmp_path / "a.sif", SMALL, filters=filters)).first.info.processing
    assert card in processing if card else processing is None


def test_real_times(real):
    series, single = (clock_of(real / f"formats/ixon{n}.sif") for n in ("888_series", "897_single"))
    assert to_text(series.origin, 3) == "2023-09-05T17:09:24.882"
    np.testing.assert_allclose(series.middles, 0.25 + 1.000038 * np.arange(10), atol=2e-6)
    # Its first name has the local time 15.52.11, three hours ahead, a second after its start.
    assert to_text(single.origin, 3) == "2023-11-28T12:52:10.000"


def test_a_real_spool_equals_its_text_export(real):
    folder = real / "formats/solis_spool"
    assert_reads_as(folder, read_frames(real / "formats/solis_export.asc").data)
    assert to_text(clock_of(folder).origin, 3) == "2023-06-29T13:24:16.477"


@given(
    st.tuples(st.integers(1, 25), st.integers(1, 4), st.integers(1, 7)), st.sampled_from([1, 2, 7]),
    st.sampled_from([("Mono16", 16), ("Mono32", 32), ("Mono12Packed", 12)]), st.integers(0, 5),
)  # fmt: skip
def test_spools(tmp_path_factory, shape, per_file, encoding, padding):
    cube = np.random.default_rng(shape).integers(1, 2 ** encoding[1], shape)
    folder = spool(tmp_path_factory.mktemp("spool") / "run", cube, per_file, encoding[0], padding)
    assert_reads_as(folder, cube)
    part = pickle.loads(pickle.dumps(open_stack(folder).first))
    assert (part.info.exposure, part.clock.cycle) == (0.25, 0.5)


@pytest.mark.parametrize("sifx", [True, False])
@pytest.mark.parametrize(("index", "left", "whole"), [(1, None, 3), (1, 0.5, 4), (3, 0.1, 9)])
def test_a_missing_or_short_file_shifts_nothing(tmp_path, recwarn, sifx, index, left, whole):
    path = spool_file(folder := spool(tmp_path / "run", SMALL, 3), index)
    if left is None:
        path.unlink()
    else:
        path.write_bytes(path.read_bytes()[: int(left * path.stat().st_size)])
    if not sifx:
        (folder / "Spooled files.sifx").unlink()
    with pytest.raises(OSError, match=f"run' is cut short: {whole} whole frames of at least 10"):
        read_frames(folder)
    np.testing.assert_array_equal(read_frames(folder, partial=True).data, SMALL[:whole])


@pytest.mark.parametrize("lacking", [".sifx", "sif-parser"])
def test_a_spool_without_its_header_ends_at_its_blank_frames(tmp_path, monkeypatch, lacking):
    folder = spool(tmp_path / "run", SMALL, 4)
    if lacking == ".sifx":
        (folder / "Spooled files.sifx").unlink()
    else:
        monkeypatch.setitem(sys.modules, "sif_parser._sif_open", None)
    with pytest.warns(EMCCDWarning, match=f"{lacking}.*without their times"):
        assert_reads_as(folder, SMALL)


def test_a_sifx_that_states_other_frames_than_there_are(tmp_path):
    folder = spool(tmp_path / "run", SMALL, 4)
    sif(folder / "Spooled files.sifx", SMALL[:9], pixels=False)
    assert_reads_as(folder, SMALL[:9])
    sif(folder / "Spooled files.sifx", SMALL[:7], pixels=False)
    with pytest.warns(EMCCDWarning, match="beyond the 7 frames"):
        read_frames(folder)
    sif(folder / "Spooled files.sifx", np.zeros((12, 5, 6)), pixels=False)
    with pytest.raises(OSError, match="10 whole frames of at least 12"):
        read_frames(folder)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("AOI", "Old", "old version.*save the frames"), ("Mono16", "RGB8", "RGB8"),
     ("Width = 6", "Width = 7", "do not fit"), ("Height = 5", "Height = -5", "damaged"),
     ("File = 2", "File = 1", "more than the 1"), ("Bytes = 100", "Bytes = 99999999999", "short")],
)  # fmt: skip
def test_an_ini_that_cannot_be_used(tmp_path, old, new, message):
    ini = spool(tmp_path / "run", SMALL, 2) / INI
    ini.write_bytes(ini.read_bytes().replace(old.encode(), new.encode()))
    with pytest.raises((ValueError, OSError), match=f"run.*{message}"):
        read_frames(ini.parent)


def test_which_folders_are_spools(tmp_path):
    folder = spool(tmp_path / "run", SMALL[:1])
    export = solis_text(folder / "a.asc", SMALL)
    assert_reads_as(folder, SMALL[:1])
    spool_file(folder, 0).unlink()
    assert_reads_as(folder, SMALL)
    export.unlink()
    with pytest.raises(ValueError, match="spool with no frames"):
        read_frames(folder)
    (spool(tmp_path / "ixon", SMALL) / INI).unlink()
    with pytest.raises(ValueError, match=f"no {INI}.*save the frames"):
        read_frames(tmp_path / "ixon")
    assert not spools.recognises(tmp_path)


def test_summed_frames_are_refused(tmp_path):
    for path in (sif(tmp_path / "a.sif", CUBE, sums=5), spool(tmp_path / "run", CUBE, sums=5)):
        with pytest.raises(ValueError, match="NUMACC"):
            bayes_photon_count(path, PAPER)


@pytest.mark.filterwarnings("ignore::emccdproc.EMCCDWarning")
@pytest.mark.parametrize("name", ["a.sif", INI, "Spooled files.sifx", "0000000000spool.dat"])
def test_damage_gives_frames_or_an_error_with_the_name(tmp_path, name):
    folder = spool(tmp_path / "run", SMALL[:3, :2, :2], 2)
    sif(folder / "a.sif", SMALL[:3, :2, :2])
    source, whole = folder / name if name == "a.sif" else folder, (folder / name).read_bytes()
    for seed in range(100):
        (folder / name).write_bytes(whole)
        mutate(folder / name, np.random.default_rng(seed))
        message = str(source)
        try:
            read_frames(source)
        except (ValueError, OSError) as error:
            message = str(error)
        assert str(source) in message
