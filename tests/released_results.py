"""One result of each kind, made with nothing but the first release's interface."""

import numpy as np
from photutils.aperture import CircularAperture

import emccdproc

CAMERA = emccdproc.EMCCDModel(84.03, 3.88, 500, 3.9e-3, 4.1e-5)
RAW_CARDS = {
    "GAIN": 11.9, "EGAIN": 11.9, "RDNOISE": 46.2, "READNOIS": 46.2, "SATURATE": 60000,
    "EXPOSURE": 0.1, "DATE-OBS": "2026-03-01T02:00:00",
}  # fmt: skip


def frames():
    y, x = np.indices((48, 48)) - 24
    light = 40 * np.exp(-(x**2 + y**2) / 4)
    cube = emccdproc.simulate_frames(light, CAMERA, 40, rng=1, exposure=0.1, overscan=4)
    cube.meta.update(RAW_CARDS)
    return cube


def darks():
    return emccdproc.simulate_frames(np.zeros((128, 128)), CAMERA, 60, rng=2, exposure=0.1)


def results():
    cube, model = frames(), emccdproc.emccd_dark_fit(darks())
    return {
        "background_plane_subtract": emccdproc.background_plane_subtract(cube),
        "bayes_photon_count": emccdproc.bayes_photon_count(cube, model),
        "count_each_frame": emccdproc.count_each_frame(cube, model),
        "count_in_bins": emccdproc.count_in_bins(cube, model, 10),
        "light_curve": emccdproc.light_curve(cube, model, CircularAperture((24, 24), 5), 10),
        "select_frames": emccdproc.select_frames(cube, model),
        "lucky_stack": emccdproc.lucky_stack(cube, model),
        "lucky_stack with no model": emccdproc.lucky_stack(cube, None, method="proportional"),
    }
