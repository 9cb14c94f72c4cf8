import numpy as np
import pytest

from emccdproc import bayes_photon_count, plot_diagnostics, simulate_frames
from emccdproc.estimators.methods import METHODS
from tests.scenes import PAPER, even


def panel(figure, title):
    return next(ax for ax in figure.axes if ax.get_title() == title)


@pytest.mark.parametrize("method", METHODS)
def test_the_image_drawn_is_the_methods_own(method):
    frames = simulate_frames(even(0.05), PAPER, 40, rng=1).data
    figure = plot_diagnostics(PAPER, iter(frames), method=method)
    drawn = panel(figure, "Counted image").images[0].get_array()
    np.testing.assert_allclose(drawn, bayes_photon_count(frames, PAPER, method=method).data)


def test_zeros_are_drawn_in_the_frames_order_from_any_thread(monkeypatch):
    monkeypatch.setattr("emccdproc.accumulate.runner._SAMPLES_PER_CHUNK", 2**15)
    drift = np.linspace(0, 20, 100)
    frames = simulate_frames(even(0.05), PAPER, 100, rng=1, level_offsets=drift)
    (line,) = panel(plot_diagnostics(PAPER, frames, threads=3), "Frame log").child_axes[0].lines
    np.testing.assert_allclose(line.get_ydata(), 500 + drift, atol=0.5)
