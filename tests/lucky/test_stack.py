from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from scipy import ndimage

from emccdproc import bayes_photon_count, lucky_stack, select_frames, simulate_frames
from tests.lucky.truth import moved_sum
from tests.scenes import PAPER, assert_same_image, assert_unit_normal, disc, speckle_field, speckles


@pytest.fixture(scope="module")
def cube():
    light = speckle_field(speckles(300), (64, 80), [(32, 40, 1000)])
    return simulate_frames(light, PAPER, 300, rng=1, exposure=0.02)


@pytest.fixture(scope="module")
def table(cube):
    return select_frames(cube, PAPER)


def test_it_is_selection_then_a_shifted_count(cube, table):
    kept = table[table["kept"]]
    shifts = np.column_stack([kept["dy"], kept["dx"]])
    options = {"method": "proportional", "upsample": 2, "skip": "all"}
    image = lucky_stack(cube, PAPER, table=table, **options)
    assert_same_image(
        image, bayes_photon_count(cube.data[kept["frame"]], PAPER, shifts=shifts, **options)
    )
    assert (image.meta["NCOMBINE"], image.meta["EXPTIME"]) == (30, pytest.approx(0.6))


def test_speckles_are_not_cosmic_rays(cube):
    assert lucky_stack(cube, PAPER, keep=1).meta["EMCOSMIC"] == 0
    assert bayes_photon_count(cube, PAPER).meta["EMCOSMIC"] == 0


def test_a_generator_gives_the_same(cube):
    assert_same_image(lucky_stack(iter(cube.data), PAPER), lucky_stack(cube, PAPER))


@pytest.mark.parametrize("ending", ["ecsv", "csv", "fits"])
def test_the_table_can_be_saved_edited_and_passed_back(cube, table, ending, tmp_path):
    path = tmp_path / f"table.{ending}"
    table.write(path)
    assert_same_image(lucky_stack(cube, PAPER, table=path), lucky_stack(cube, PAPER))
    assert_same_image(
        lucky_stack(cube, PAPER, table=path, keep=0.3), lucky_stack(cube, PAPER, keep=0.3)
    )
    edited = Table.read(path)[::-1][:100]
    edited["kept"] = np.arange(100) < 7
    assert lucky_stack(cube, PAPER, table=edited).meta["NCOMBINE"] == 7
    assert lucky_stack(cube, PAPER, table=edited, keep=0.1).meta["NCOMBINE"] == 10


@pytest.mark.parametrize(("separator", "encoding"), [(";", "utf-8-sig"), ("\t", "utf-16")])
def test_a_table_from_a_spreadsheet(cube, separator, encoding, tmp_path):
    text = "Frame,Quality,dy,dx,Kept\r\n0,1,0,2,TRUE\r\n,,,,\r\n5,2,0,0,FALSE\r\n"
    (tmp_path / "t.CSV").write_bytes(text.replace(",", separator).encode(encoding))
    header = lucky_stack(cube, PAPER, table=tmp_path / "t.CSV").meta
    assert (header["NCOMBINE"], header["EMSHIFT"]) == (1, 2)


def test_stored_format_1_opens_whole(cube):
    path = Path(__file__).parents[1] / "stored" / "frames_format_1.ecsv"
    header = lucky_stack(cube.data[:4], PAPER, table=path, guide=(40, 32)).meta
    assert (header["NCOMBINE"], header["EMSHIFT"], header["EMALIGN"]) == (2, 2.5, "star")


def test_bad_tables_are_refused(cube, table):
    with pytest.raises(ValueError, match="table is for 300 frames"):
        lucky_stack(cube.data[:100], PAPER, table=table)
    with pytest.raises(ValueError, match="no column dx"):
        lucky_stack(cube, PAPER, table=table["frame", "quality", "dy", "kept"])
    with pytest.raises(ValueError, match="keeps no frame"):
        lucky_stack(cube, PAPER, table=table[~table["kept"]])
    with pytest.raises(ValueError, match="Upgrade"):
        lucky_stack(cube, PAPER, table=Table(table, meta={"EMFORMAT": 2}))


def test_no_model_is_plain_shift_and_add(cube, table):
    image = lucky_stack(cube, None, method="proportional", table=table)
    moved = [
        ndimage.shift(cube.data[row["frame"]].astype(float), (row["dy"], row["dx"]), order=0)
        for row in table[table["kept"]]
    ]
    inner = np.s_[15:-15, 15:-15]
    assert image.unit == "adu"
    np.testing.assert_allclose(image.data[inner], np.sum(moved, axis=0)[inner])
    scatter = np.std(moved, axis=0, ddof=1) * np.sqrt(30)
    np.testing.assert_allclose(image.uncertainty.array[inner], scatter[inner])
    with pytest.raises(ValueError, match="needs a model"):
        lucky_stack(cube, None)


@pytest.mark.statistical
@pytest.mark.parametrize("flux", [1, 3, 10, 30, 100, 1000])
def test_photometry(flux, record_property):
    images = speckles(4000)
    guided = simulate_frames(speckle_field(images, (64, 64), [(32, 32, 1000)]), PAPER, 4000, rng=1)
    table = select_frames(guided, PAPER)
    # Many stars at once, in the kept frames only.
    table = table[table["kept"]][:100]
    images = images[table["frame"]]
    table["frame"], table.meta = np.arange(100), {}
    light = np.tile(flux * images[:, 8:56, 8:56] + 0.01, (1, 10, 10))
    truth = moved_sum(light, table)[48:96, 48:96]
    aperture = disc((48, 48), *np.unravel_index(truth.argmax(), (48, 48)), 6)

    def in_apertures(image):
        return image.reshape(10, 48, 10, 48).swapaxes(1, 2)[..., aperture].sum(axis=-1).ravel()

    sums, variances = {"unbiased": [], "proportional": []}, []
    for seed in range(3):
        frames = simulate_frames(light, PAPER, 100, rng=seed)
        for method in ("proportional", "unbiased"):
            image = lucky_stack(frames, PAPER, table=table, method=method)
            sums[method].extend(in_apertures(image.data) - truth[aperture].sum())
        variances.extend(in_apertures(image.uncertainty.array**2))
    counted, plain = np.array(sums["unbiased"]), np.array(sums["proportional"])
    loss = (counted - plain) / (truth[aperture] - 1).sum()
    record_property(
        "figures",
        f"flux error {loss.mean():+.4f} +- {loss.std() / 300**0.5:.4f}, variance "
        f"{counted.var() / plain.var():.3f}, "
        f"scatter / error {counted.std() / np.mean(variances) ** 0.5:.3f}",
    )
    assert_unit_normal(plain / plain.std())
    assert abs(loss.mean()) < 0.01 + 2 * loss.std() / np.sqrt(300)
    assert counted.std() == pytest.approx(np.sqrt(np.mean(variances)), rel=0.15)
    assert flux > 3 or counted.var() < (0.8 + 2 * 0.055) * plain.var()


@pytest.mark.statistical
def test_the_sky_is_quieter_and_the_guides_own_flux_holds(record_property):
    light = speckle_field(speckles(4000), (64, 192), [(32, 32, 1000)])
    frames = simulate_frames(light, PAPER, 4000, rng=1)
    table = select_frames(frames, PAPER)
    counted, plain = (
        lucky_stack(frames, PAPER, table=table, method=m) for m in ("unbiased", "proportional")
    )
    sky, truth = np.s_[10:-10, 80:-10], moved_sum(light, table)
    aperture = disc(truth.shape, *np.unravel_index(truth.argmax(), truth.shape), 6)
    variance = counted.data[sky].var() / plain.data[sky].var()
    flux = counted.data[aperture].sum() / truth[aperture].sum()
    record_property("figures", f"sky variance {variance:.3f}, guide's flux {flux:.4f}")
    assert variance < 0.72
    assert flux == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("model", [PAPER, None])
def test_shifts_that_leave_the_image_empty_are_refused(cube, table, model):
    far = table.copy()
    far["dy"] = 100
    with pytest.raises(ValueError, match="lands on the image"):
        lucky_stack(cube, model, table=far, method="proportional")
