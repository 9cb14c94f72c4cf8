"""The figure of a light curve shows what is in the table, however long that is."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from astropy.time import Time
from matplotlib.backends.backend_agg import FigureCanvasAgg

from emccdproc.plotting.light_curve import Finder, curve_figure
from tests.scenes import star

FINDER = Finder(star((40, 60), 10, 20), 16, np.array([[20.0, 10], [45, 30]]), 4, (7, 12))


def curve_of(n, comparison=False):
    ones = np.ones(n)
    curve = QTable({"time": Time(2460000.5, np.arange(n) / 86400, format="jd")})
    curve.update({"flux": 10 * ones * u.electron, "flux_err": ones * u.electron, "sky": ones})
    curve.update({"dx": ones, "dy": -ones, "fwhm": np.nan * ones, "flag": np.full(n, "", "U30")})
    if comparison:
        curve.update({"relative_flux": ones / 4, "relative_flux_err": ones / 9})
        curve["comparison_flux"] = 40 * ones
    curve.meta.update(OBJECT=r"$\nonsense$", EMTRACK="followed")
    return curve


def test_flags_and_apertures_are_drawn_where_they_are():
    curve = curve_of(4, comparison=True)
    curve["flag"][1:3], curve["relative_flux"][2] = ["edge", "edge+comparison_saturated"], np.nan
    figure = curve_figure(curve, FINDER)
    FigureCanvasAgg(figure).draw()
    top, *_, bottom, finder, _ = figure.axes
    marks = {line.get_label(): line.get_xydata() for line in top.lines}
    assert marks["edge (2)"] == pytest.approx(np.array([[1, 0.25]]))
    assert "comparison_saturated (1)" in marks
    assert bottom.get_xlabel() == "seconds after 2023-02-25 00:00:00.000 UTC"
    circles = {(*patch.center, patch.radius) for patch in finder.patches}
    assert circles == {(*centre, r) for centre in ((20, 10), (45, 30)) for r in (4, 7, 12)}
    assert [text.get_text() for text in finder.texts] == ["target", "C1"]


@pytest.mark.parametrize("n", [1, 2000, 200_000])
def test_a_flare_of_one_point_stays_in_sight_among_few_marks(n):
    curve = curve_of(n)
    curve["flux"][n // 2], curve["flag"][::2] = 500 * u.electron, "masked"
    top = curve_figure(curve, FINDER).axes[0]
    assert top.get_ylim()[1] > 500
    assert sum(len(line.get_xdata()) for line in top.lines) < 4000
