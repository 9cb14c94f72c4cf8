"""Times across files: gaps, order, the user's own clock, and the cards of results."""

import ccdproc
import dask.array as da
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from astropy.time import Time
from photutils.aperture import CircularAperture

import emccdproc
from emccdproc import EMCCDWarning, Tally, bayes_photon_count, frame_log, light_curve, read_frames
from emccdproc.io.clock import Clock
from emccdproc.io.instants import from_time
from emccdproc.io.parts import Part
from emccdproc.io.timekeeper import CompleteTimekeeper, Timekeeper
from tests.io.nights import START, at, header_of, noise, save, sky
from tests.plain_camera import HIGH

MODEL, SPOT, FRAMES = HIGH.model, CircularAperture((16, 16), 6), sky(60, 0)
BIAS = CCDData(np.full((32, 32), MODEL.bias), unit="adu")
SKY_CARDS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4}


def since_start(times):
    return (Time(times) - START).sec


def random_night(folder, seed):
    """Write six files with gaps, dead time and changing exposures. Return their frames' times."""
    rng, start, paths, middles, exposures = np.random.default_rng(seed), 0.0, [], [], []
    for n in range(6):
        exposure, dead = rng.choice([0.02, 0.1, 0.5]), rng.choice([0, 0.003])
        cards = {"EXPTIME": exposure, "KCT": exposure + dead, "DATE__OBS": at(start)}
        paths.append(
            save(folder / f"f{n}.fits", FRAMES[10 * n : 10 * n + 10], **cards, **SKY_CARDS)
        )
        middles.append(start + exposure / 2 + (exposure + dead) * np.arange(10))
        exposures.append(np.full(10, exposure))
        start = round(start + 10 * (exposure + dead) + rng.choice([0, 0.7, 300]), 6)
    return paths, np.concatenate(middles), np.concatenate(exposures)


def mean_times(middles, exposures, length):
    return np.average(middles.reshape(-1, length), 1, exposures.reshape(-1, length))


@pytest.mark.parametrize("seed", range(3))
def test_files_in_any_order(tmp_path, seed):
    paths, middles, exposures = random_night(tmp_path, seed)
    order = np.random.default_rng(seed).permutation(6)
    shuffled, numbers = [paths[n] for n in order], np.arange(60).reshape(6, 10)[order].ravel()
    log = frame_log(shuffled, MODEL)
    assert since_start(log["time"]) == pytest.approx(middles[numbers], abs=1e-6)

    shifts = np.random.default_rng(seed).integers(-2, 3, (60, 2))
    expected = light_curve(paths, MODEL, SPOT, 5, shifts=shifts)
    assert since_start(expected.time) == pytest.approx(mean_times(middles, exposures, 5), abs=1e-6)
    for source in (shuffled, read_frames(shuffled)):
        curve = light_curve(source, MODEL, SPOT, 5, shifts=shifts[numbers])
        assert since_start(curve.time) == pytest.approx(since_start(expected.time), abs=1e-6)
        assert curve["flux"].value == pytest.approx(expected["flux"].value)
    bins = [emccdproc.count_in_bins(each, MODEL, 15).data for each in (paths, shuffled)]
    np.testing.assert_allclose(*bins)


def test_bad_frames_keep_their_numbers_and_empty_bins_their_times(tmp_path):
    spoilt = FRAMES.copy()
    spoilt[40:50], spoilt[53] = 0, 0
    late = save(tmp_path / "a.fits", spoilt[30:], DATE__OBS=at(100), EXPTIME=1.0)
    early = save(tmp_path / "b.fits", spoilt[:30], DATE__OBS=at(0), EXPTIME=1.0)
    with pytest.warns(EMCCDWarning, match=r"10 to 19 \(blank.*, 23 \(blank"):
        curve = light_curve([late, early], MODEL, SPOT, 10)
    assert since_start(curve.time) == pytest.approx([5, 15, 25, 105, 115, 125 + 1.5 / 9])


def test_a_repeated_start_continues_the_series(tmp_path):
    cards = header_of(DATE__OBS=at(0), EXPTIME=0.1, KCT=0.3)
    frames = noise(12, 0)
    fits.HDUList([fits.PrimaryHDU(header=cards), *map(fits.ImageHDU, frames)]).writeto(
        tmp_path / "a.fits"
    )
    slices = [CCDData(frames[n : n + 4], unit="adu", meta=cards) for n in (0, 4, 8)]
    for source in (tmp_path / "a.fits", slices, iter(slices)):
        assert since_start(frame_log(source)["time"]) == pytest.approx(0.05 + 0.3 * np.arange(12))


def test_stamps_that_are_missing_are_filled():
    stamps = np.array([np.nan, 1.0, 1.5, np.nan, 2.5, 3.0, 9.0, 1e30])
    part = Part("a", 9, (1, 1), clock=Clock(from_time(START), middles=stamps))
    seconds = (Timekeeper().times(part) - from_time(START)) / 1e9
    assert seconds == pytest.approx([0.5, 1, 1.5, 2, 2.5, 3, 9, 9.5, 10])


@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, [3, 103]), ({"start": at(7)}, [10, 110]), ({"cycle": 1}, [14.6, 114.6]),
     ({"start": at(7), "cycle": 1}, [21.6, 51.6])],
)  # fmt: skip
def test_the_users_clock(tmp_path, options, expected):
    for n in range(2):
        save(tmp_path / f"{n}.fits", FRAMES[30 * n :][:30], DATE__OBS=at(100 * n), EXPTIME=0.2)
    curve = light_curve(tmp_path, MODEL, SPOT, 30, **options)
    assert since_start(curve.time) == pytest.approx(expected)


def test_the_curve_is_in_the_scale_of_the_users_start():
    start = Time(61100.5, format="mjd", scale="tdb")
    curve = light_curve(FRAMES, MODEL, SPOT, 30, start=start, cycle=2)
    assert (curve.time.scale, curve.time.format) == ("tdb", "mjd")
    assert (curve.time - start).sec == pytest.approx([30, 90], abs=1e-6)


def test_the_users_cycle_overrules_stamps_that_share_an_origin():
    timekeeper, origin = CompleteTimekeeper(None, 2.0, None), from_time(START)
    clocks = [Clock(origin, middles=np.array([n * 0.1])) for n in range(3)]
    times = [timekeeper.times(Part("a", 1, (1, 1), clock=clock))[0] for clock in clocks]
    assert np.diff(times).tolist() == [2 * 10**9] * 2


def test_a_file_without_a_time_among_others(tmp_path):
    save(tmp_path / "0.fits", FRAMES[:30], DATE__OBS=at(0), DATE__END=at(6), EXPTIME=0.2)
    save(tmp_path / "1.fits", FRAMES[30:], EXPTIME=0.2)
    with pytest.warns(EMCCDWarning, match="1.fits' has no start time"):
        assert since_start(light_curve(tmp_path, MODEL, SPOT, 30).time) == pytest.approx([3, 9])
    assert frame_log(tmp_path, MODEL)["time"].mask.tolist() == [False] * 30 + [True] * 30
    assert "DATE-END" not in bayes_photon_count(tmp_path, MODEL).meta


def test_a_generator_that_goes_back_in_time(tmp_path):
    paths, *_ = random_night(tmp_path, 0)
    with pytest.warns(EMCCDWarning, match="goes back in time"):
        light_curve(reversed(paths), MODEL, SPOT, 10)


def _tally(paths):
    tally = Tally(MODEL)
    for path in paths:
        tally.add(path)
    return tally.image()


def _lazy(paths):
    cubes = map(read_frames, paths)
    return [CCDData(da.from_array(c.data), unit="adu", meta=c.meta, wcs=c.wcs) for c in cubes]


WAYS = {
    "files": lambda paths: bayes_photon_count(paths[::-1], MODEL),
    "a stream read twice": lambda paths: bayes_photon_count(iter(paths), MODEL, method="basden"),
    "dask": lambda paths: bayes_photon_count(_lazy(paths), MODEL),
    "a tally": _tally,
    "a ccdproc chain": lambda paths: bayes_photon_count(
        ccdproc.trim_image(ccdproc.subtract_bias(read_frames(paths), BIAS), "[2:30,2:30,:]"), MODEL
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_results_dates_are_those_of_its_frames(tmp_path, way):
    paths, middles, exposures = random_night(tmp_path, 1)
    WAYS[way](paths).write(tmp_path / "out.fits")
    header = CCDData.read(tmp_path / "out.fits").to_hdu()[0].header
    expected = [0, np.average(middles, weights=exposures), middles[-1] + exposures[-1] / 2]
    dates = [header[f"DATE-{which}"] for which in ("OBS", "AVG", "END")]
    assert since_start(dates) == pytest.approx(expected, abs=1e-6)
    assert (header["MJD-OBS"], header["TIMESYS"]) == (pytest.approx(START.mjd, abs=1e-9), "UTC")
    assert header["EXPTIME"] == pytest.approx(exposures.sum())


def test_a_results_dates_are_in_utc_and_leave_out_bad_frames():
    frames = FRAMES.copy()
    frames[:2] = 0
    cards = header_of(DATE__BEG=START.tt.isot, TIMESYS="TT", EXPTIME=1.0, XPOSURE=1.0, TELAPSE=60.0)
    with pytest.warns(EMCCDWarning, match="left out"):
        meta = bayes_photon_count(CCDData(frames, unit="adu", meta=cards), MODEL).meta
    assert (meta["DATE-BEG"], meta["DATE-AVG"], meta["TIMESYS"]) == (at(2), at(31), "UTC")
    assert (meta["XPOSURE"], meta["TELAPSE"]) == (58, 58)


@pytest.mark.filterwarnings("ignore:The background regions look lit")
def test_a_cube_keeps_the_time_of_each_frame(tmp_path):
    paths, middles, _ = random_night(tmp_path / "night", 2)
    cube = read_frames(paths)
    levelled = emccdproc.background_plane_subtract(cube)
    assert since_start(frame_log(levelled)["time"]) == pytest.approx(middles, abs=1e-6)
    for item in np.s_[25:], np.s_[::7, 2:, :9], np.s_[..., 4:], np.s_[[3, 50, 4]]:
        part = ccdproc.subtract_bias(cube, BIAS).copy()[item]
        wanted = item[0] if isinstance(item, tuple) else item
        assert since_start(frame_log(part)["time"]) == pytest.approx(middles[wanted], abs=1e-6)
    assert since_start(frame_log([cube[41], cube[7]])["time"]) == pytest.approx(middles[[41, 7]])

    cube[22:28].write(tmp_path / "even.fits")
    assert since_start(frame_log(tmp_path / "even.fits")["time"]) == pytest.approx(middles[22:28])
    cube.write(tmp_path / "uneven.fits")
    with pytest.warns(EMCCDWarning, match="no longer has the times"):
        frame_log(tmp_path / "uneven.fits")


def test_a_header_that_the_user_corrects_overrules_the_cubes_times(tmp_path):
    cube = read_frames(save(tmp_path / "a.fits", noise(3, 0), DATE__OBS=at(0), EXPTIME=1.0))
    cube.meta["DATE-OBS"] = at(3600)
    assert since_start(frame_log(cube)["time"]) == pytest.approx([3600.5, 3601.5, 3602.5])

    files = [save(tmp_path / f"{n}.fits", noise(1, n), DATE__OBS=at(n**2)) for n in range(3)]
    cube = read_frames(files)
    cube.meta["EXPTIME"] = 0.001
    log = frame_log(cube)
    assert since_start(log["time"]) == pytest.approx([0, 1, 4], abs=0.001)
    assert log["exposure"].tolist() == [0.001] * 3


def test_extensions_keep_their_own_starts(tmp_path):
    whole = header_of(DATE__BEG=at(0), MJD__OBS=START.mjd, EXPTIME=2.0)
    images = [fits.ImageHDU(noise(1, n)[0], header_of(DATE__OBS=at(60 * n))) for n in range(4)]
    hdus = fits.HDUList([fits.PrimaryHDU(header=whole), *images])
    hdus.writeto(tmp_path / "a.fits")
    for source in (hdus, tmp_path / "a.fits"):
        assert since_start(frame_log(source)["time"]) == pytest.approx([1, 61, 121, 181])


@pytest.mark.parametrize("cycle", [0.07, 0.7, 1.3])
def test_starts_in_whole_seconds_do_not_spoil_a_known_cycle(cycle):
    starts = [round(n * cycle, 2) for n in range(40)]
    headers = [header_of(DATE__OBS=at(start)[:19], EXPTIME=0.05, KCT=cycle) for start in starts]
    frames = [CCDData(noise(1, n), unit="adu", meta=each) for n, each in enumerate(headers)]
    assert since_start(frame_log(frames)["time"]) == pytest.approx(np.add(starts, 0.025))


def test_the_header_of_a_cube_or_a_slice_holds_without_it(tmp_path, capsys):
    cube = read_frames(
        save(tmp_path / "a.fits", noise(10, 0), DATE__OBS=at(0), DATE__END=at(19), EXPTIME=1.0)
    )
    cube[7].write(tmp_path / "one.fits")
    for source, expected in (
        (CCDData(cube.data[:3], meta=cube.meta, unit="adu"), [0.5, 2.5, 4.5]),
        (CCDData(cube[8:]), [16.5, 18.5]),
        (CCDData(cube[1::4]), [2.5, 10.5, 18.5]),
        (tmp_path / "one.fits", [14.5]),
    ):
        assert since_start(frame_log(source)["time"]) == pytest.approx(expected)
    assert (cube.meta["DATE-OBS"], capsys.readouterr().out) == (at(0), "")


def test_frames_of_unknown_exposure_fill_their_cycle():
    frames = CCDData(FRAMES, unit="adu", meta=header_of(DATE__OBS=at(0), KCT=2.0))
    meta = bayes_photon_count(frames, MODEL).meta
    assert [meta[f"DATE-{which}"] for which in ("OBS", "AVG", "END")] == [at(0), at(60), at(120)]


def test_frames_that_a_tally_refuses_leave_no_trace(tmp_path):
    paths, *_ = random_night(tmp_path, 0)
    tally = Tally(MODEL)
    for frames, shifts in (paths[0], "auto"), (FRAMES, "wcs"):
        with pytest.raises(ValueError, match="wcs"):
            tally.add(frames, shifts=shifts)
    tally.add(paths[0], shifts="wcs")
    image = tally.image()
    assert (image.meta["DATE-OBS"], image.wcs.has_celestial) == (at(0), True)


def test_a_saved_cube_of_two_exposures_keeps_their_total(tmp_path):
    cube = read_frames([save(tmp_path / f"{t}.fits", noise(4, t), EXPTIME=t) for t in (1, 10)])
    assert (cube.meta["EXPTIME"], cube[4:].meta["EXPTIME"]) == (5.5, 10)
    assert frame_log(cube)["exposure"].tolist() == [1] * 4 + [10] * 4


def test_a_real_start_without_a_cycle(real):
    path = real / "formats/stack_v2.spe"
    with pytest.warns(EMCCDWarning, match="unknown zone"):
        time = frame_log(path)["time"]
    assert (str(time[0])[:19], time.mask.sum()) == ("2015-07-22T09:40:18", 4)
    table = Table({"frame": [0, 1], "quality": [1, 1], "dy": [0, 0], "dx": [0, 0], "kept": [1, 1]})
    meta = emccdproc.lucky_stack(path, None, method="proportional", table=table).meta
    assert (meta["DATE-OBS"][:19], meta["TIMESYS"]) == ("2015-07-22T09:40:18", "LOCAL")
