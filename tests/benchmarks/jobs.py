"""What is timed. Each job prepares its input, and returns the call and its samples."""

import contextlib
import io
import os
import warnings

import numpy as np
from astropy.io import fits

import emccdproc
from tests.benchmarks.inputs import FIVE_STARS, N_FRAMES, PAPER, SIDE, prepared

FEW_FRAMES = 200


def _loaded(path):
    return emccdproc.read_frames(path).data


def _model(folder, name):
    return PAPER if name == "clean" else emccdproc.EMCCDModel.read(prepared(folder, "camera.fits"))


def numpy_mean(folder):
    cube = _loaded(prepared(folder, "flawed.fits"))
    return lambda: np.mean(cube, axis=0), cube.size


def in_memory(folder, name, method):
    cube, model = _loaded(prepared(folder, f"{name}.fits")), _model(folder, name)
    return lambda: emccdproc.bayes_photon_count(cube, model, method=method), cube.size


def getdata_sum(folder):
    path = prepared(folder, "flawed.fits")
    return lambda: fits.getdata(path).sum(axis=0), N_FRAMES * SIDE**2


def _apertures(with_sky):
    from photutils.aperture import CircularAnnulus, CircularAperture

    places = np.array(FIVE_STARS)[:, :2]
    return [CircularAperture(places, 5), *[CircularAnnulus(places, 9, 15)] * with_sky]


def light_curve(folder, with_sky):
    path, (stars, *sky) = prepared(folder, "five_stars.fits"), _apertures(with_sky)
    options = {"background": sky[0] if sky else None, "start": "2026-03-01", "cycle": 0.1}
    return lambda: emccdproc.light_curve(path, PAPER, stars, 1, **options), N_FRAMES // 2 * SIDE**2


def photutils(folder, with_sky):
    from photutils.aperture import aperture_photometry

    path, apertures = prepared(folder, "five_stars.fits"), _apertures(with_sky)

    def each_frame():
        return [aperture_photometry(frame, apertures) for frame in fits.getdata(path)]

    return each_frame, N_FRAMES // 2 * SIDE**2


def long_curve(folder, n_frames):
    """A point for each of many small frames, which are read from a file as they are needed."""
    from photutils.aperture import CircularAperture

    path, star = prepared(folder, f"{n_frames}_small.fits"), CircularAperture((8, 8), 4)
    clock = {"start": "2026-03-01", "cycle": 0.001}
    return lambda: emccdproc.light_curve(path, PAPER, star, 1, **clock), n_frames * 16**2


def from_file(folder, times):
    paths, model = [prepared(folder, "flawed.fits")] * times, _model(folder, "flawed")
    return lambda: emccdproc.bayes_photon_count(paths, model), times * N_FRAMES * SIDE**2


def live(folder):
    cube, model = _loaded(prepared(folder, "flawed.fits")), _model(folder, "flawed")

    def run():
        tally = emccdproc.Tally(model)
        for frame in cube:
            tally.add(frame)
        return tally.image()

    return run, cube.size


def tiny_frames(folder, n_frames):
    cube = emccdproc.simulate_frames(np.full((16, 16), 0.1), PAPER, n_frames, rng=1).data
    return lambda: emccdproc.bayes_photon_count(cube, PAPER), cube.size


def many_files(folder, n_files):
    paths = [prepared(folder, "files") / f"{n}.fits" for n in range(n_files)]
    return lambda: emccdproc.bayes_photon_count(paths, PAPER), n_files * 64**2


def open_files(folder, n_files):
    paths = [prepared(folder, "files") / f"{n}.fits" for n in range(n_files)]
    return lambda: emccdproc.open_frames(paths, select={"imagetyp": "light"}), n_files * 64**2


def getdata_files(folder):
    paths = list(prepared(folder, "files").iterdir())
    return lambda: sum(fits.getdata(path).astype(float) for path in paths), len(paths) * 64**2


def dark_fit(folder):
    cube = _loaded(prepared(folder, "darks.fits"))
    return lambda: emccdproc.emccd_dark_fit(cube), cube.size


def lucky(folder, name="speckle.fits"):
    cube = _loaded(prepared(folder, name))
    return lambda: emccdproc.lucky_stack(cube, PAPER), cube.size


def double_star(folder):
    cube = _loaded(prepared(folder, "double.fits"))
    return lambda: emccdproc.fit_binary(cube, PAPER), cube.size


def scikit_image(folder):
    from scipy import ndimage
    from skimage.registration import phase_cross_correlation

    cube = _loaded(prepared(folder, "speckle.fits"))[:500]

    def run():
        total, reference = 0, cube[0] - 500.0
        for frame in cube:
            frame = frame - 500.0
            shift = phase_cross_correlation(reference, frame, normalization=None)[0]
            total = total + ndimage.shift(frame, shift, order=1)
        return total

    return run, cube.size


def _few(folder):
    with fits.open(prepared(folder, "clean.fits")) as hdus:
        return hdus[0].section[:FEW_FRAMES]


def ccdproc_combine(folder):
    import ccdproc

    frames = [ccdproc.CCDData(frame, unit="adu") for frame in _few(folder)]
    return lambda: ccdproc.combine(frames, method="sum"), FEW_FRAMES * SIDE**2


def corgidrp(folder):
    # It writes its settings into the home folder on import.
    os.environ["HOME"] = str(folder)
    warnings.simplefilter("ignore")
    with contextlib.redirect_stdout(io.StringIO()):
        from corgidrp import data, mocks, photon_counting

    primary, header, *_ = mocks.create_default_L2a_headers()
    header.update(
        EMGAIN_C=1000, EMGAIN_A=1000, KGAINPAR=11.9, RN=46.2, ISPC=1, BUNIT="detected EM electron"
    )
    header["HISTORY"] = "simulated"
    images = []
    # Fifty frames take it over 3 GiB.
    for n, frame in enumerate(_few(folder)[:50]):
        images.append(data.Image((frame - 500.0) * 11.9, primary.copy(), header.copy()))
        images[-1].filename = f"{n}_l2a.fits"
    frames = data.Dataset(images)
    return lambda: photon_counting.get_pc_mean(frames, safemode=False), len(images) * SIDE**2
