"""However a pass is shared out, the result is that of one thread."""

import os
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from distributed import Client, LocalCluster
from photutils.aperture import CircularAperture

from emccdproc import (
    Tally,
    bayes_photon_count,
    count_each_frame,
    count_in_bins,
    emccd_dark_fit,
    light_curve,
    lucky_stack,
    region_level,
    simulate_frames,
)
from emccdproc.accumulate import runner
from emccdproc.accumulate.runner import Runner
from emccdproc.cli import main
from emccdproc.darks import passes
from emccdproc.io.parser import open_stack
from tests.scenes import PAPER, assert_same_image, even, star


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(runner, "_SAMPLES_PER_CHUNK", 2**17)
    monkeypatch.setattr(passes, "_SAMPLES_IN_HEAD", 2**19)


@pytest.fixture(scope="module")
def cube():
    light = 0.05 + 400 * star((64, 64), *np.random.default_rng(0).normal(32, 2, (2, 400)))
    return simulate_frames(light, PAPER, 400, rng=1, cosmic_rate=0.02).data


@pytest.fixture(scope="module")
def paths(cube, tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    for n, piece in enumerate(np.array_split(cube, 7)):
        fits.writeto(folder / f"{n}.fits", piece)
    return sorted(folder.iterdir())


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_threads_and_progress(cube):
    calls, before = [], threading.active_count()
    image = bayes_photon_count(cube, PAPER, threads=3, progress=lambda *args: calls.append(args))
    assert_same_image(image, bayes_photon_count(cube, PAPER, threads=1))
    assert calls == [(min(done, 400), 400) for done in range(32, 420, 32)]
    assert threading.active_count() <= before


def test_a_dask_array_needs_no_client(cube):
    lazy = count_in_bins(da.from_array(cube, 37), PAPER, 45)
    assert_same_image(lazy, count_in_bins(cube, PAPER, 45, threads=1))


@pytest.mark.xdist_group("cluster")
class TestCluster:
    @pytest.mark.parametrize("chunks", [None, (400, 64, 64), (37, 20, 64)])
    @pytest.mark.quick_cases("None", "chunks2")
    def test_counting_and_lucky_stacks(self, cube, paths, client, chunks):
        frames = paths if chunks is None else da.from_array(cube, chunks)
        for step, options in (
            (bayes_photon_count, {}),
            (bayes_photon_count, {"method": "full_posterior", "skip": "flicker"}),
            (lucky_stack, {"keep": 0.3, "upsample": 2}),
        ):
            assert_same_image(
                step(frames, PAPER, client=client, **options), step(cube, PAPER, **options)
            )

    @pytest.mark.parametrize("lazy", [False, True])
    @pytest.mark.quick_cases("True")
    def test_the_other_products(self, cube, paths, client, lazy, rng, monkeypatch):
        monkeypatch.setattr("emccdproc.products.tally.head_length", lambda shape: 50)
        shifts, flat = rng.normal(0, 2, (400, 2)), rng.uniform(0.8, 1.2, (64, 64))

        def products(frames, **where):
            options = {"shifts": shifts, "flat": flat, "skip": "flicker", **where}
            tally = Tally(PAPER, flat=flat)
            tally.add(frames, shifts=shifts, **where)
            images = (
                count_in_bins(frames, PAPER, 6, **options),
                count_in_bins(frames, PAPER, 150, method="full_posterior", **options),
                count_each_frame(frames, PAPER, **options),
                tally.image(),
            )
            aperture = CircularAperture((32, 32), 8)
            curve = light_curve(frames, PAPER, aperture, 45, start="2026-03-01", cycle=1, **options)
            level = region_level(frames, PAPER, np.s_[:10, :], **options)
            return images, np.hstack([curve["flux"], curve["flux_err"], *level]).value

        images, numbers = products(da.from_array(cube, 37) if lazy else paths, client=client)
        expected_images, expected_numbers = products(cube, threads=1)
        for image, expected in zip(images, expected_images, strict=True):
            assert_same_image(image, expected)
        np.testing.assert_allclose(numbers, expected_numbers, rtol=1e-4)

    def test_an_exception_on_a_worker_is_raised(self, paths, client):
        with pytest.raises(AttributeError, match="mx"):
            lucky_stack(paths, PAPER, quality=lambda window: window.mx(), client=client)

    def test_work_that_has_begun_is_never_pickled_again(self, paths, client):
        class Work:
            travelled = False

            def __call__(self, chunk, total):
                return (total or 0) + len(chunk)

            def __getstate__(self):
                assert not self.travelled
                return {"travelled": True}

        assert Runner(client=client).total(open_stack(paths), Work()) == 400

    def test_dark_fit(self, client):
        darks = simulate_frames(even(0), PAPER, 500, rng=1).data
        model, expected = (
            emccd_dark_fit(da.from_array(darks, 64), client=client),
            emccd_dark_fit(darks),
        )
        assert model.fit.n_frames == 500
        assert model.adu_per_photon == pytest.approx(expected.adu_per_photon, rel=1e-9)

    def test_progress_is_reported_on_the_way(self, paths, client):
        calls = []
        bayes_photon_count(paths, PAPER, client=client, progress=lambda done, _: calls.append(done))
        assert len(calls) > 2
        assert calls[-1] == 400

    def test_command_line(self, cube, paths, client, tmp_path):
        PAPER.write(tmp_path / "m.fits")
        files = [
            str(paths[0].parent),
            "-m",
            str(tmp_path / "m.fits"),
            "-o",
            str(tmp_path / "o.fits"),
        ]
        assert main(["count", *files, "--scheduler", client.scheduler.address]) == 0
        assert_same_image(CCDData.read(tmp_path / "o.fits"), bayes_photon_count(cube, PAPER))

    def test_a_worker_killed_halfway(self, cube, client, tmp_path):
        source = Fatal(cube, tmp_path / "killed", os.getpid())
        frames = da.from_array(source, (20, 64, 64), meta=cube[:0], name=False)
        image = bayes_photon_count(frames, PAPER, client=client)
        assert source.marker.exists()
        assert_same_image(image, bayes_photon_count(cube, PAPER))


@dataclass
class Fatal:
    """Frames that end the first worker to read the middle of them."""

    cube: np.ndarray
    marker: Path
    host: int
    shape, ndim, dtype = (400, 64, 64), 3, np.dtype("u2")

    def __getitem__(self, index):
        if index[0].start == 200 and os.getpid() != self.host and not self.marker.exists():
            time.sleep(0.2)
            self.marker.touch()
            os._exit(1)
        return self.cube[index]
