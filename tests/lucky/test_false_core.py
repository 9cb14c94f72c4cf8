"""The guide's own profile, against its noise-free light under the same shifts."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from emccdproc import EMCCDWarning, lucky_stack, select_frames
from tests.lucky.truth import field_of, moved_sum
from tests.plain_camera import HIGH, LOW
from tests.scenes import assert_same_image, disc, speckles


@pytest.fixture(scope="module")
def light():
    return 150 * speckles(300)[:, 12:52, 12:52] + 0.01


@pytest.fixture(scope="module")
def frames(light):
    return HIGH.expose(light)


@pytest.fixture(scope="module")
def table(frames):
    return select_frames(frames, HIGH.model, keep=0.3)


def core_of(table, shape, radius):
    return disc(shape, np.nanmean(table["y"]), np.nanmean(table["x"]), radius)


def excess(image, light, table, radius=1.6):
    """Return by what share the guide reads high, and the stated error of that."""
    truth = moved_sum(light, table)
    core, fine = core_of(table, truth.shape, radius), image.meta["EMUPSAMP"]
    values, variance = (
        each.reshape(len(truth), fine, -1, fine).sum(axis=(1, 3))[core].sum()
        for each in (image.data, image.uncertainty.array**2)
    )
    return values / truth[core].sum() - 1, np.sqrt(variance) / truth[core].sum()


def test_the_core_is_true_unless_the_correction_is_skipped(frames, light, table):
    image, skipped = (
        lucky_stack(frames, HIGH.model, table=table, skip=s) for s in ((), "false_core")
    )
    (high, error), (raw, raw_error) = (excess(each, light, table) for each in (image, skipped))
    assert abs(high) < 3 * error < raw
    assert error > raw_error
    assert image.meta["EMCORE"] == pytest.approx((skipped.data - image.data).max(), rel=0.3)
    assert "EMCORE" not in skipped.meta
    far = ~core_of(table, image.shape, 14)
    assert np.mean(image.data[far] == skipped.data[far]) > 0.8


def test_it_follows_the_flat_and_the_finer_grid(frames, table):
    def taken_off(**options):
        with_it, without = (
            lucky_stack(frames, HIGH.model, table=table, skip=s, **options)
            for s in ((), "false_core")
        )
        return without.data.sum() - with_it.data.sum()

    flat = np.where(disc((40, 40), 20, 20, 15), 1.0, 3.0)
    assert taken_off(upsample=3) == pytest.approx(plain := taken_off(), rel=0.03)
    assert taken_off(flat=flat) == pytest.approx(plain * flat.mean(), rel=0.03)


@pytest.mark.parametrize(
    "options",
    [{"guide": (21, 19), "core_fwhm": 2.3}, {"guide": "[9:32,7:33]", "quality": "gradient"}],
)
def test_a_saved_table_needs_none_of_the_options_again(frames, options, tmp_path):
    image = lucky_stack(frames, HIGH.model, **options)
    assert image.meta["EMCORE"] > 0
    select_frames(frames, HIGH.model, **options).write(tmp_path / "t.csv")
    assert_same_image(lucky_stack(frames, HIGH.model, table=tmp_path / "t.csv"), image)


def test_edits_keep_the_correction(frames, light, table):
    whole = lucky_stack(frames, HIGH.model, table=table)
    only_kept = lucky_stack(frames, HIGH.model, table=table[table["kept"]][::-1])
    assert only_kept.meta["EMCORE"] == pytest.approx(whole.meta["EMCORE"], rel=0.05)
    edited = table.copy()
    edited["kept"][:60] = False
    edited["kept"][np.argmin(table["quality"])] = True
    high, error = excess(lucky_stack(frames, HIGH.model, table=edited), light, edited)
    assert abs(high) < 3 * error


@pytest.mark.parametrize("edit", [lambda q: q.round(2), lambda q: 20 + np.log10(q)])
def test_the_quality_may_be_rounded_or_replaced(frames, table, edit):
    edited = table.copy()
    edited["quality"] = edit(table["quality"])
    images = (lucky_stack(frames, HIGH.model, table=each) for each in (edited, table))
    assert_same_image(*images)


def test_shifts_that_these_photons_did_not_steer_are_left_alone(frames, light, table):
    first_release = Table(table["frame", "quality", "dy", "dx", "kept"], meta={})
    still = table.copy()
    still["dy"] = still["dx"] = 0.0
    for given, shifts in (
        (frames, first_release),
        (frames, still),
        (HIGH.expose(light[::-1]), table),
    ):
        image = lucky_stack(given, HIGH.model, table=shifts)
        assert_same_image(image, lucky_stack(given, HIGH.model, table=shifts, skip="false_core"))


def test_a_table_that_cannot_be_retraced_is_named(frames, table):
    with pytest.warns(EMCCDWarning, match="false core is not undone"):
        lucky_stack(frames, HIGH.model, table=select_frames(frames, None))
    with pytest.warns(EMCCDWarning, match="lost its column drift_x"):
        lucky_stack(frames, HIGH.model, table=table[[n for n in table.colnames if n != "drift_x"]])
    garbled = table.copy()
    garbled["guide"] = "sun"
    with pytest.raises(ValueError, match="'guide' is 'sun'"):
        lucky_stack(frames, HIGH.model, table=garbled)
    assert lucky_stack(frames, HIGH.model, table=garbled, skip="false_core").meta["NCOMBINE"] == 90


@pytest.mark.parametrize("kind", ["star", "pair", "field"])
def test_a_stored_table_is_still_retraced(kind):
    """A change to how guides are learnt must not leave users' tables without the correction."""
    stem = Path(__file__).parents[1] / "stored" / f"guided_by_{kind}"
    table = Table.read(stem.with_suffix(".ecsv"))
    image = lucky_stack(stem.with_suffix(".fits.gz"), HIGH.model, table=table)
    assert image.meta["EMALIGN"] == kind
    assert image.meta["EMCORE"] == pytest.approx(table.meta["core"], rel=0.05)


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore:The guide in")
@pytest.mark.parametrize(
    ("camera", "stars", "keep", "scintillation"),
    [
        (HIGH, [(0, 0, 100)], 0.1, 0), (LOW, [(0, 0, 100)], 0.1, 0), (HIGH, [(0, 0, 40)], 1, 0),
        (HIGH, [(0, 0, 1000)], 0.1, 0), (HIGH, [(0, 0, 200)], 0.1, 0.2),
        (HIGH, [(0, 0, 100), (3, 6, 70)], 0.1, 0),
    ],
    ids=["100", "low gain", "40, all kept", "1000", "scintillation", "pair"],
)  # fmt: skip
def test_bias_and_errors(camera, stars, keep, scintillation, record_property):
    found = []
    for seed in range(8):
        images = speckles(4000)[seed % 4 * 1000 :][:1000]
        flux = np.random.default_rng(seed).lognormal(0, scintillation, (1000, 1, 1))
        light = (flux * field_of(images, (64, 64), stars, sky=0))[:, 8:56, 8:56] + 0.01
        table = select_frames(frames := camera.expose(light, seed=seed), camera.model, keep=keep)
        image = lucky_stack(frames, camera.model, table=table)
        found.append([excess(image, light, table, radius) for radius in (1.6, 2.6, 6)])
    high, error = np.moveaxis(found, 2, 0)
    pulls = np.std((high - high.mean(axis=0)) / error, ddof=3)
    record_property("figures", f"excess {high.mean(axis=0).round(3)}, scatter / error {pulls:.2f}")
    assert (np.abs(high.mean(axis=0)) < 0.03 + 3 * high.std(axis=0) / np.sqrt(8)).all()
    assert 0.6 < pulls < 1.6
