"""Bias and noise of every method, against flux."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import emccdproc
from emccdproc.camera.model import noise_of
from emccdproc.camera.planning import variance_floor
from emccdproc.estimators.methods import METHODS

N_FRAMES = 20
model = emccdproc.EMCCDModel(84.03, 3.88, 500, 3.9e-3, 4.1e-5)
fluxes = np.geomspace(0.01, 100, 13)
results = {method: [] for method in METHODS}
for flux in fluxes:
    side = 500 if flux < 0.1 else 160
    frames = emccdproc.simulate_frames(np.full((side, side), flux), model, N_FRAMES, rng=1)
    for method in METHODS:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Eq. B1")
            counts = emccdproc.bayes_photon_count(frames, model, method=method).data
        level = flux * N_FRAMES
        results[method].append((100 * (counts.mean() / level - 1), counts.var() / level))

figure, (bias, noise) = plt.subplots(1, 2, figsize=(10, 4.2))
for method, values in results.items():
    style = {"linewidth": 2.5, "zorder": 3} if method == "unbiased" else {"linewidth": 1}
    for ax, column in zip((bias, noise), np.transpose(values), strict=True):
        ax.semilogx(fluxes, column, label=method, **style)
floor = [variance_floor(noise_of(model), flux) / flux for flux in fluxes]
noise.semilogx(fluxes, floor, "k:", label="floor", zorder=4)
bias.set(xlabel="photons per pixel per frame", ylabel="bias (%)", ylim=(-15, 50))
noise.set(xlabel="photons per pixel per frame", ylabel="variance per photon", ylim=(0.8, 3.5))
bias.legend(*noise.get_legend_handles_labels())
