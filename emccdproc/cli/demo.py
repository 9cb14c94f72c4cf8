"""``emccdproc demo``: the whole chain on a simulated star field."""

from argparse import Namespace
from itertools import count
from pathlib import Path

import numpy as np
from astropy.nddata import CCDData
from astropy.table import Table
from photutils.aperture import CircularAperture, aperture_photometry

import emccdproc
from emccdproc._utils import Array
from emccdproc._utils.files import check_target
from emccdproc.cli.files import write_all
from emccdproc.plotting.images import images_figure

_SIDE, _N_FRAMES, _SKY, _SIGMA, _RADIUS = 160, 200, 0.03, 1.3, 4.0
_FILES = (
    "darks.fits", "frames.fits", "model.fits", "counted.fits", "plain_sum.fits",
    "photometry.ecsv", "dark_fit.png", "images.png",
)  # fmt: skip


def _folder(arguments: Namespace) -> Path:
    names = (Path("emccdproc-demo" + (f"-{n}" if n > 1 else "")) for n in count(1))
    free = (path for path in names if arguments.overwrite or not path.exists())
    folder: Path = arguments.folder or next(free)
    if folder.is_file():
        raise NotADirectoryError(f"'{folder}' is a file. Name a new folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name in _FILES:
        check_target(folder / name, arguments.overwrite, "--overwrite")
    return folder


def _star_field() -> tuple[Array, Array]:
    """Return the (x, y) of 25 stars, and their light in one frame."""
    grid = np.stack(np.meshgrid(*[np.linspace(24, _SIDE - 24, 5)] * 2), axis=-1).reshape(-1, 2)
    positions = grid + np.random.default_rng(1).uniform(-7, 7, grid.shape)
    y, x = np.indices((_SIDE, _SIDE))
    stars = np.zeros((_SIDE, _SIDE))
    for (x0, y0), flux in zip(positions, np.geomspace(0.3, 6, len(grid)), strict=True):
        profile = np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * _SIGMA**2))
        stars += flux * profile / profile.sum()
    return positions, stars


def _photometry(image: CCDData, apertures: CircularAperture, empty: Array) -> tuple[Array, Array]:
    table = aperture_photometry(image, apertures)
    sky = image.data[empty & ~image.mask].mean() * apertures.area
    return table["aperture_sum"].value - sky, table["aperture_sum_err"].value


def demo(arguments: Namespace) -> None:
    """Run ``emccdproc demo``."""
    folder = _folder(arguments)
    print("Simulating darks and a faint star field.")
    camera = emccdproc.EMCCDModel(84.03, 3.88, 500, 3.9e-3, 4.1e-5, exposure=0.1)
    positions, stars = _star_field()
    darks = emccdproc.simulate_frames(np.zeros_like(stars), camera, _N_FRAMES, rng=2)
    frames = emccdproc.simulate_frames(stars + _SKY, camera, _N_FRAMES, rng=3)

    model = emccdproc.emccd_dark_fit(darks)
    error = model.errors["adu_per_photon"]
    print(f"Dark fit: {model.adu_per_photon:.1f} +- {error:.1f} ADU per photon (true: 84.0).\n")
    images = {
        "plain sum": emccdproc.bayes_photon_count(frames, model, method="proportional"),
        "photon counting": emccdproc.bayes_photon_count(frames, model),
    }

    apertures, empty = CircularAperture(positions, _RADIUS), stars < 1e-5
    truth = aperture_photometry(stars * _N_FRAMES, apertures)["aperture_sum"]
    table = Table([*positions.T, truth], names=("x", "y", "true_flux"))
    noise = {}
    print(f"{'in photons':17}{'sky noise':>10}{'aperture error':>16}{'star flux / true':>18}")
    for name, image in images.items():
        flux, errors = _photometry(image, apertures, empty)
        column = name.replace(" ", "_")
        table[column], table[f"{column}_err"] = flux, errors
        noise[name] = image.data[empty].std()
        ratio = f"{flux.sum() / truth.sum():.3f} +- {np.hypot.reduce(errors) / truth.sum():.3f}"
        print(f"{name:17}{noise[name]:10.2f}{np.median(errors):16.1f}{ratio:>18}")
    gain = (noise["plain sum"] / noise["photon counting"]) ** 2
    print(f"\nOn this sky, counting is worth {gain:.2f} times the exposure.")

    results = (
        darks, frames, model, images["photon counting"], images["plain sum"], table,
        model.plot(), images_figure(images),
    )  # fmt: skip
    write_all({folder / n: r for n, r in zip(_FILES, results, strict=True)}, arguments.overwrite)
    print(f"Wrote the frames, images, photometry and pictures into {str(folder)!a}.")
