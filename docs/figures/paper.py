"""The simulated figures of Lantz et al. (2008)."""

import matplotlib.pyplot as plt
import numpy as np

import emccdproc
from emccdproc.estimators.basden import basden_boundaries

PAPER = emccdproc.EMCCDModel(84.03, 3.88, 500, 3.9e-3, 4.1e-5)
NOISELESS = emccdproc.EMCCDModel(200, 0, 100)
FLUXES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10)
FLUX_LABEL = "photons per pixel per frame"


def experiment(model, flux, n_frames):
    """Return the photons that arrived, and their frames. Eq. 10 needs both."""
    rng = np.random.default_rng(1)
    side = 300 if flux < 0.3 else 128
    darks = emccdproc.simulate_frames(np.zeros((side, side)), model, n_frames, rng=rng).data
    photons = rng.poisson(flux, darks.shape)
    return photons, darks + np.rint(rng.gamma(photons, model.adu_per_photon)).astype(np.uint16)


def measures(model, n_frames, method):
    """Return E, the misfit of the sum and that of single frames, at each flux."""
    rows = []
    for flux in FLUXES:
        photons, frames = experiment(model, flux, n_frames)
        each = emccdproc.count_each_frame(frames, model, method=method, skip="all").data
        total = each.sum(axis=0)
        of_sum = emccdproc.misfit(total, photons.sum(axis=0))
        rows.append(
            (emccdproc.efficiency(total, flux * n_frames), of_sum, emccdproc.misfit(each, photons))
        )
    return np.transpose(rows)


def distributions():
    _, (one, nine, dark) = plt.subplots(1, 3, figsize=(14, 5), width_ratios=(2, 2, 3))
    x, ideal = np.arange(1, 8000), emccdproc.EMCCDModel(1000, 0.5)
    for n in range(1, 5):
        one.plot(x, ideal.pmf(x, photons=n), label=f"n = {n}")
        nine.plot(x[3:] / 1000, 1000 * ideal.pmf(x[3:], flux=n), label=f"level {n}")
    for boundary in basden_boundaries(4):
        nine.axvline(boundary, color="grey", linestyle=":")
    one.set(title="Fig. 1: a gain of 1000", xlabel="output electrons", ylabel="probability")
    nine.set(title="Fig. 9: Basden's boundaries", xlabel="output / gain", ylabel="density")
    one.legend()
    nine.legend()
    darks = emccdproc.simulate_frames(np.zeros((512, 512)), PAPER, 20, rng=1)
    emccdproc.emccd_dark_fit(darks).plot(ax=dark)
    dark.set_title("Fig. A1: darks")


def estimators():
    _, axes = plt.subplots(2, 2, figsize=(10, 7), sharex=True, sharey=True)
    titles = (
        "Fig. 2: efficiency E",
        "Fig. 3: misfit of the sum",
        "Fig. 4: misfit of single frames",
        "Fig. 5: the same, full posterior",
    )
    for n_frames, style in ((5, ".:"), (10, ".-"), (20, ".-.")):
        curves = [*measures(PAPER, n_frames, "bayes_threshold")]
        curves.append(measures(PAPER, n_frames, "full_posterior")[2])
        for ax, title, curve in zip(axes.flat, titles, curves, strict=True):
            ax.semilogx(FLUXES, curve, style, label=f"{n_frames} frames")
            ax.set(title=title, xlabel=FLUX_LABEL, ylim=(0, 1.4))
    axes[0, 0].legend()


def without_noise():
    _, (single, summed) = plt.subplots(1, 2, figsize=(10, 4), sharey=True)
    for method in ("bayes_threshold", "full_posterior", "basden"):
        _, of_sum, of_each = measures(NOISELESS, 10, method)
        single.semilogx(FLUXES, of_each, ".-", label=method)
        summed.semilogx(FLUXES, of_sum, ".-")
    single.semilogx(
        FLUXES, measures(NOISELESS, 1, "basden")[2], "x-", label="basden, from one frame"
    )
    single.set(title="Fig. 10: misfit of single frames, no noise", xlabel=FLUX_LABEL)
    summed.set(title="Fig. 11: misfit of the sum of 10, no noise", xlabel=FLUX_LABEL)
    summed.legend(*single.get_legend_handles_labels())
