"""The time of each frame, from the cards of the standard and of camera programs."""

import contextlib

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.time import Time
from astropy.wcs import FITSFixedWarning
from hypothesis import given
from hypothesis import strategies as st

from emccdproc import EMCCDWarning, frame_log
from emccdproc.io import instants
from emccdproc.io.fits_cards import Cards
from emccdproc.io.parser import open_stack
from tests.io.nights import START, at, header_of, noise, save


def times_of(source):
    parts = open_stack(source).parts
    if any(part.times is None for part in parts):
        return None
    return instants.to_time(np.concatenate([part.times for part in parts]))


def seconds(n_frames, **cards):
    times = times_of(CCDData(noise(n_frames, 0), unit="adu", meta=header_of(**cards)))
    return None if times is None else (times - START).sec


@given(st.integers(-13_000 * 86400, 400 * 86400), st.integers(0, 10**9 - 1), st.data())
def test_every_scale_agrees_with_astropy(second, nanoseconds, data):
    scale = data.draw(st.sampled_from(["UTC", "TAI", "TT", "TDB", "TCG", "TCB"]))
    truth = getattr(START + second * u.s + nanoseconds * u.ns, scale.lower())
    truth.precision = 9
    instant = instants.from_text(truth.isot, scale)
    assert abs(instant - instants.from_time(truth)) <= 2
    assert abs(instants.to_time(np.array([instant]))[0] - truth) < 2 * u.ns
    assert abs(Time(instants.to_text(instant)) - truth) < 0.51 * u.us


def test_frames_run_evenly_through_a_leap_second():
    cards = header_of(DATE__OBS="2016-12-31T23:59:59", EXPTIME=1.0)
    times = times_of(CCDData(noise(3, 0), unit="adu", meta=cards))
    assert [text[11:21] for text in times.isot] == ["23:59:59.5", "23:59:60.5", "00:00:00.5"]


STARTS = {
    "Z": {"DATE__OBS": at(0) + "Z"},
    "a zone": {"DATE__OBS": "2026-02-28T23:30:00-02:30"},
    "GPS": {"DATE__OBS": (START.tai - 19 * u.s).isot, "TIMESYS": "GPS"},
    "TT(TAI)": {"DATE__OBS": START.tt.isot, "TIMESYS": "TT(TAI)"},
    "MJD in TAI": {"MJD__OBS": START.tai.mjd, "TIMESYS": "tai"},
    "MJD-BEG": {"MJD__BEG": START.mjd, "DATE__OBS": at(0.5)},
    "DATE-BEG": {"DATE__BEG": at(0), "DATE__OBS": at(1)},
    "the first frame's middle": {"DATE__OBS": at(0), "DATE__AVG": at(0.05), "DATE__END": at(0.1)},
    "a rounded twin": {"DATE__OBS": at(0), "MJD__OBS": round(START.mjd, 5)},
    "a twin at the middle": {"DATE__OBS": at(0), "MJD__OBS": (START + 0.5 * u.s).mjd},
    "a twin of 0": {"DATE__OBS": at(0), "MJD__OBS": 0.0},
    "only the middle": {"DATE__AVG": at(0.5)},
    "only the end": {"DATE__END": at(1)},
    "DATE-OBS is the end": {"DATE__OBS": at(1), "DATE__END": at(1)},
    "DATE-OBS is the middle": {"DATE__OBS": at(0.5), "DATE__AVG": at(0.5)},
    "a short UT": {"DATE__OBS": "2026-03-01", "UT": "2:00:00"},
    "no dashes": {"DATE__OBS": "20260301T02:00:00.000"},
    "UTDATE": {"UTDATE": "20260301", "UTTIME": "02:00:00.000"},
    "FRAME": {"FRAME": at(0), "DATE": at(9)},
    "FRAME is the end": {"FRAME": at(0.1), "DATE__OBS": at(0)},
    "FRAME is a type": {"FRAME": "Light", "DATE__OBS": at(0)},
    "a GPS trigger": {
        "GPSSTART": at(0),
        "DATE__OBS": at(-20),
        "GPS__INT": 100,
        "TRIGGER": "External",
    },
    "a stale GPS start": {"GPSSTART": at(-900), "DATE__OBS": at(0), "TRIGGER": "Internal"},
    "local DATE and JD": {"INSTRUME": "SPARC4", "DATE": at(-10800), "JD": round(START.jd, 5)},
}


@pytest.mark.parametrize("cards", STARTS.values(), ids=STARTS)
def test_the_start(cards, tmp_path):
    expected = pytest.approx(0.05 + 0.1 * np.arange(10), abs=2e-6)
    assert seconds(10, EXPTIME=0.1, **cards) == expected
    path = save(tmp_path / "a.fits", noise(10, 0), EXPTIME=0.1, **cards)
    assert (times_of(path) - START).sec == expected


def test_a_twin_with_more_digits():
    cards = {"DATE__OBS": "2026-03-01T02:00:00", "MJD__OBS": (START + 0.4 * u.s).mjd}
    assert seconds(1, EXPTIME=0.2, **cards) == pytest.approx([0.5], abs=2e-6)


def test_a_date_of_the_last_century():
    cards = header_of(DATE__OBS="14/10/96", TIME__OBS="10:14:36.1", EXPTIME=2.0)
    assert (
        times_of(CCDData(noise(1, 0), unit="adu", meta=cards)).isot == "1996-10-14T10:14:37.100000"
    )


@pytest.mark.parametrize(
    "cards",
    [{"DATE__OBS": "0000-00-00T00:00:00"}, {"MJD__OBS": 0}, {"DATE__OBS": "2026-02-30T01:00:00"},
     {"DATE__OBS": "2026-03-01", "MJD__OBS": 61100.0}, {"DATE": at(0)}, {"MJD__OBS": 1e300},
     {"DATE__OBS": "1970-01-01T00:00:00"}, {"DATE__OBS": True}],
)  # fmt: skip
def test_what_is_no_start(cards):
    assert seconds(3, EXPTIME=0.1, **cards) is None


@pytest.mark.parametrize(
    ("cards", "first", "cycle"),
    [
        ({"EXPTIME": 0.1, "KCT": 0.25}, 0.05, 0.25),
        ({"EXPTIME": "0,1", "KCT": 0.0}, 0.05, 0.1),
        ({"EXPTIME": 0.1, "DATE__END": at(2.35)}, 0.05, 0.25),
        ({"EXPTIME": 0.12, "DATE__END": "2026-03-01T02:00:02"}, 0.06, 0.12),
        ({"XPOSURE": 0.1, "TELAPSE": 2.35}, 0.05, 0.25),
        ({"XPOSURE": 1.0, "TELAPSE": 2.35}, 0.05, 0.25),
        ({"XPOSURE": 0.01, "TELAPSE": 0.1, "TIMEUNIT": "min"}, 0.3, 0.6),
        ({"EXPOSURE": 100.0, "EM_CGAIN": 3000}, 0.05, 0.1),
        ({"EXPOSURE": 0.1, "GPS__INT": 250, "KCT": 0.2, "TRIGGER": "External"}, 0.05, 0.25),
    ],
)
def test_the_cycle(cards, first, cycle):
    assert seconds(10, DATE__OBS=at(0), **cards) == pytest.approx(first + cycle * np.arange(10))


@pytest.mark.parametrize("clock", ["DATE", "HOSTTIME"])
def test_nuvu_stamps_each_file(tmp_path, clock):
    for n, start in enumerate([0, 0.051, 0.3]):
        cards = {"HOSTTIME": 7000 + 1000 * start} | ({"DATE": at(start)} if clock == "DATE" else {})
        save(tmp_path / f"{n}.fits", noise(1, n)[0], EXPOSURE=50.0, EM_CGAIN=3000, **cards)
    parts = open_stack(tmp_path).parts
    assert parts[0].info.exposure == 0.05
    if clock == "DATE":
        assert (times_of(tmp_path) - START).sec == pytest.approx([0.025, 0.076, 0.325])
    else:
        assert np.diff([part.clock.middles[0] for part in parts]) == pytest.approx([0.051, 0.249])


def test_cards_that_astropy_has_moved_into_the_wcs(tmp_path):
    sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "BUNIT": "adu"}
    path = save(
        tmp_path / "a.fits",
        noise(1, 0)[0],
        DATE__BEG=START.tt.isot,
        TIMESYS="TT",
        XPOSURE=4.0,
        **sky,
    )
    with pytest.warns(FITSFixedWarning):
        frame = CCDData.read(path)
    assert "TIMESYS" not in frame.meta
    assert (times_of(frame) - START).sec == pytest.approx([2])


@pytest.mark.parametrize(
    ("cards", "message"),
    [({"TIMESYS": "LOCAL"}, "unknown zone"), ({"TRIGGER": "External", "KCT": 0.1}, "triggered"),
     ({"MJD__OBS": START.mjd + 0.125}, "MJD-OBS contradicts"),
     ({"EM_CGAIN": 3000, "WAIT_TIM": 150.0}, "lacks the readout time"),
     ({"TRIGGER": "External Start", "KCT": 0.1}, None)],
)  # fmt: skip
def test_doubts_are_said(cards, message):
    frames = CCDData(noise(3, 0), unit="adu", meta=header_of(DATE__OBS=at(0), EXPTIME=0.1, **cards))
    with pytest.warns(EMCCDWarning, match=message) if message else contextlib.nullcontext():
        log = frame_log(frames)
    assert ("unknown zone" in log.meta["EMTIMSRC"]) == ("TIMESYS" in cards)


@given(st.lists(st.sampled_from("0123456789:-T.Z /,+"), max_size=30).map("".join), st.data())
def test_no_card_raises(text, data):
    keys = [
        "DATE-OBS",
        "UT",
        "MJD-OBS",
        "KCT",
        "EXPTIME",
        "DATE-END",
        "TIMESYS",
        "TELAPSE",
        "NAXIS3",
    ]
    value = st.sampled_from([text, at(0), 0, -1, 1e300, 1e-300, 0.1, True])
    meta = {key: data.draw(value) for key in data.draw(st.sets(st.sampled_from(keys)))}
    log = frame_log(CCDData(noise(3, 0), unit="adu", meta={**meta, "TIMESYS": "UTC"}))
    assert len(log["time"]) == 3


@given(
    st.one_of(st.integers(), st.floats(allow_nan=False, allow_infinity=False), st.booleans(),
              st.text(st.characters(min_codepoint=32, max_codepoint=126), min_size=1, max_size=99)),
)  # fmt: skip
def test_cards_are_read_as_astropy_reads_them(value):
    text = fits.Header([("KEY", value), ("NEXT", 1)]).tostring(endcard=False, padding=False)
    assert Cards(text)["key"] == fits.Header.fromstring(text)["KEY"]


def real_header(real, name):
    lines = (real / "headers" / f"{name}.txt").read_text().splitlines()
    return fits.Header.fromstring("\n".join(line for line in lines if "=" in line[:9]), sep="\n")


@pytest.mark.parametrize(
    ("name", "first", "cycle"),
    [("zorro", "2019-09-12T22:45:09.390", 0.0612572),
     ("alopeke", "2019-12-19T16:12:26.510", 0.02),
     ("sparc4", "2022-11-18T13:33:45.501", 1),
     ("opd_ixon", "2017-07-14T08:19:52.905005", 1e-5),
     ("andor_solis_kinetic", "2012-12-20T22:28:18.010", 0.03030303)],
)  # fmt: skip
def test_real_headers(real, name, first, cycle):
    times = times_of(CCDData(noise(2, 0), unit="adu", meta=real_header(real, name)))
    assert (times - Time(first)).sec == pytest.approx([0, cycle], abs=1e-6)


def test_an_older_sparc4_file_has_local_time_in_its_date(real):
    path = real / "formats/sparc4_bias_gain2.fits"
    (time,) = times_of(path)
    # Its sidereal time is a third card, which neither DATE nor JD is made from.
    time.delta_ut1_utc = 0
    hours = time.sidereal_time("mean", "greenwich").hour - 45.5825 / 15
    assert hours * 3600 == pytest.approx(10 * 3600 + 28 * 60 + 25, abs=10)


def test_lightfields_export_of_one_frame_is_not_trusted(real):
    with pytest.warns(EMCCDWarning, match="its start is a guess"):
        log = frame_log(real / "formats/proem_bias_frame1.fits")
    assert log["time"][0] < Time("2014-05-20T22:00:26")
