import struct

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from emccdproc.io import instants
from emccdproc.io.formats import spe_footer
from tests.io import writers
from tests.io.reading import START, assert_damage_is_named, middles, noise, origin, parts, pixels

CUBE = noise(5, 3, 4)
STARTS = np.array([0, 1, 2, 7.5, 8.5])
COMBINED = "PI OnlineProcessing FrameCombination FramesCombined"
ORIENTATION = "PI OnlineCorrections OrientationCorrection"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("spe") / "f.spe"


def stamp(event, seconds, resolution=10**6, zero="2026-03-01T03:00:00.0000001+01:00"):
    attributes = f'type="Int64" bitDepth="64" resolution="{resolution}" absoluteTime="{zero}"'
    return f'<TimeStamp event="Exposure{event}" {attributes}/>', np.rint(seconds * resolution)


NUMBERS = '<FrameTrackingNumber type="Int64" bitDepth="64"/>', 8 + np.arange(5)


def version_3(path, values=(), camera="", cube=CUBE, prologue=""):
    """Exposures of 0.2 s, in a file that was created 5 s before `START`."""
    n, height, width = cube.shape
    columns = [cube.reshape(n, -1), *(v.astype("<i8").reshape(n, 1).view("<u2") for _, v in values)]
    body, header = np.hstack(columns), bytearray(4100)
    struct.pack_into("<f", header, 1992, 3.0)
    struct.pack_into("<Q", header, 678, 4100 + body.nbytes)
    footer = f"""{prologue}<SpeFormat xmlns="http://www.princetoninstruments.com/spe/2009">
        <DataFormat><DataBlock type="Frame" count="{n}" pixelFormat="MonochromeUnsigned16"
        size="{cube[0].nbytes}" stride="{body[0].nbytes}" metaFormat="1">
        <DataBlock type="Region" width="{width}" height="{height}"/></DataBlock></DataFormat>
        <MetaFormat><MetaBlock id="1">{"".join(tag for tag, _ in values)}</MetaBlock></MetaFormat>
        <DataHistories><DataHistory><Origin created="2026-03-01T01:59:55Z"><Camera>
        <ShutterTiming><ExposureTime>200</ExposureTime></ShutterTiming>
        <Acquisition><FrameRate>4</FrameRate></Acquisition>{camera}
        </Camera></Origin></DataHistory></DataHistories></SpeFormat>"""
    path.write_bytes(bytes(header) + body.tobytes() + footer.encode())
    return parts(path)[0]


def version_2(path, *fields):
    content = bytearray(writers.spe_2(path, CUBE).read_bytes())
    for offset, layout, value in fields:
        struct.pack_into("<" + layout, content, offset, value)
    path.write_bytes(content)
    return parts(path)[0]


@given(st.permutations(range(3)), st.integers(2, 3), st.sampled_from([10**3, 10**6, 10**9]))
def test_stamps_in_any_order_overrule_the_frame_rate(path, order, count, resolution):
    values = stamp("Started", STARTS, resolution), stamp("Ended", STARTS + 0.2, resolution), NUMBERS
    part = version_3(path, [values[n] for n in order[:count]])
    np.testing.assert_allclose(middles(part), STARTS + 0.1 + 1e-7, rtol=0, atol=1e-9)
    np.testing.assert_array_equal(pixels(part), CUBE)


def test_missing_stamps(path):
    starts, ends = STARTS * [1, 0, 1, 0, 1], (STARTS + 0.6) * [1, 1, 0, 0, 1]
    part = version_3(path, [stamp("Started", starts), stamp("Ended", ends)])
    np.testing.assert_allclose(middles(part), [0.3, 1.3, 2.3, np.nan, 8.8], atol=1e-6)


def test_stamps_are_read_in_windows(path, monkeypatch):
    monkeypatch.setattr(spe_footer, "_WINDOW", 70)
    part = version_3(path, [stamp("Started", STARTS)])
    np.testing.assert_allclose(middles(part), STARTS + 0.1, atol=1e-6)


@pytest.mark.parametrize(
    "values", [[], [stamp("Started", 0 * STARTS)], [stamp("Ended", STARTS, 0)]]
)
def test_without_stamps_the_frame_rate_serves(path, values):
    part = version_3(path, values)
    assert (origin(part), part.clock.cycle, part.clock.middles) == (-5, 0.25, None)
    assert not part.clock.start_doubt
    assert not part.clock.cycle_doubt


@pytest.mark.parametrize(
    ("response", "doubts"),
    [("NoResponse", 0), ("StartOnSingleTrigger", 1), ("ReadoutPerTrigger", 2)],
)
def test_triggers_cast_doubt_on_the_times_that_were_set(path, response, doubts):
    clock = version_3(path, camera=f"<TriggerResponse>{response}</TriggerResponse>").clock
    assert bool(clock.start_doubt) + bool(clock.cycle_doubt) == doubts


@pytest.mark.parametrize("name", spe_footer.CORRECTIONS)
def test_a_correction_counts_wherever_it_is_in_use(path, name):
    off, on = (f"<{name}><Enabled>{state}</Enabled></{name}>" for state in (False, True))
    idle = on.replace("<Enabled>", '<Enabled relevance="False">')
    key = f"PI OnlineCorrections {name} Enabled"
    assert version_3(path, camera=off + idle).header[key] == "False"
    assert version_3(path, camera=off + on).header[key] == "True"


def test_combined_and_turned_frames(path):
    camera = "".join(
        f"<FrameCombination><FramesCombined>{n}</FramesCombined></FrameCombination>"
        for n in (1, 12)
    )
    turned = """<OrientationCorrection><Enabled>{}</Enabled>
        <FlipVertically>True</FlipVertically></OrientationCorrection>"""
    header = version_3(path, camera=camera + turned.format(True)).header
    assert (header[COMBINED], header[f"{ORIENTATION} FlipVertically"]) == ("12", "True")
    assert (
        f"{ORIENTATION} FlipVertically" not in version_3(path, camera=turned.format(False)).header
    )


def test_entities_are_refused(path):
    with pytest.raises(OSError, match=r"f\.spe' is damaged.*document type"):
        version_3(path, prologue='<!DOCTYPE SpeFormat [<!ENTITY a "b">]>', camera="&a;")


@pytest.mark.parametrize(
    ("field", "key", "value"),
    [
        ((668, "i", 3), COMBINED, "3"),
        ((1422, "i", 70_000), COMBINED, "70000"),
        ((150, "h", 1), "PI OnlineCorrections BackgroundCorrection Enabled", "True"),
        ((706, "h", 1), "PI OnlineCorrections FlatfieldCorrection Enabled", "True"),
        ((1436, "h", 1), "PI OnlineCorrections BlemishCorrection Enabled", "True"),
        ((1438, "h", 1), "PI OnlineCorrections CosmicRayCorrection Enabled", "True"),
        ((600, "h", 1), f"{ORIENTATION} RotateClockwise", "rotated"),
        ((600, "h", 2), f"{ORIENTATION} FlipHorizontally", "True"),
        ((600, "h", 4), f"{ORIENTATION} FlipVertically", "True"),
    ],
)
def test_settings_of_version_2(path, field, key, value):
    assert key not in version_2(path).header
    assert version_2(path, field).header[key] == value


def test_two_regions_of_version_2(path):
    with pytest.raises(ValueError, match=r"f\.spe' holds 2 regions"):
        version_2(path, (1510, "h", 2))


@pytest.mark.parametrize(
    ("local", "utc", "hours", "zone_known"),
    [
        (b"030000", b"020000", 0, True),
        (b"030000", b"", 1, False),
        (b"210000", b"020000", 19, False),
    ],
)
def test_utc_of_version_2_is_taken_only_if_its_date_is_sure(path, local, utc, hours, zone_known):
    part = version_2(path, (20, "10s", b"01Mar2026"), (172, "7s", local), (179, "7s", utc))
    assert (origin(part), part.clock.zone_known) == (3600 * hours, zone_known)


def test_real_files(real):
    (part,) = parts(real / "formats/proem_bias_v3.spe")
    first = part.clock.origin + round(part.clock.middles[0] * 1e9)
    assert instants.to_text(first).startswith("2014-05-20T22:00:22.")
    np.testing.assert_allclose(np.diff(part.clock.middles), 1, atol=2e-3)
    export = fits.getheader(real / "formats/proem_bias_frame1.fits")
    shared = [key for key in part.header if "Adc" in key]
    assert len(shared) == 4
    assert all(part.header[key] == export[key] for key in shared)
    (part,) = parts(real / "formats/stack_v2.spe")
    assert instants.to_text(part.clock.origin, 0) == "2015-07-22T09:40:18"
    assert not part.clock.zone_known


def test_damage(path):
    for seed in range(100):
        version_3(path, [stamp("Started", STARTS), stamp("Ended", STARTS + 0.2)])
        assert_damage_is_named(path, seed, np.arange(4100, path.stat().st_size))
        version_2(path, (20, "10s", b"01Mar2026"), (172, "7s", START.strftime("%H%M%S").encode()))
        assert_damage_is_named(path, seed, np.r_[10:44, 172:186, 656:672, 1446:1450, 1992:1996])
