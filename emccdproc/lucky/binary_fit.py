"""The result of fitting a double star."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from emccdproc.lucky.companion import SIDE_SIGMAS, Companion
from emccdproc.lucky.contrast import contrast_table, searched_range
from emccdproc.lucky.detection import Detection
from emccdproc.lucky.orientation import Orientation
from emccdproc.lucky.spectrum import Spectra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAG_PER_LOG = 2.5 / math.log(10)


@dataclass(frozen=True)
class Evidence:
    """All that is kept of the frames."""

    name: str
    spectra: Spectra
    detection: Detection
    companion: Companion | None
    orientation: Orientation


class BinaryFit:
    """
    A star's companion, or the lack of one, as `fit_binary` returns it.

    The companion's values and their errors are NaN if none was detected.

    Attributes
    ----------
    detected : bool
        Whether a companion stands out by five standard errors.
    significance : float
        The standard errors by which the likeliest companion stands out.
    dx, dy : float
        The fainter star's offset from the brighter, in pixels along the columns and the rows.
    flux_ratio, delta_mag : float
        The fainter star's flux over the brighter's, at most 1, and the same in magnitudes.
    separation : `~astropy.units.Quantity`
        In arcseconds if there is a WCS or a ``pixel_scale``, and else in pixels.
    position_angle : `~astropy.units.Quantity`
        Of the fainter star, in degrees from north through east.
    errors : dict
        The standard errors of those six values, by their names. They leave out any error of
        the scale and of the direction of north.
    quadrant_settled : bool
        False if the frames do not show which star is the brighter. The companion may then lie
        opposite, at ``-dx`` and ``-dy`` and 180 degrees on.
    north_from_wcs : bool
        False if there is no WCS. North is then taken to be +y, and east to be -x.
    n_frames : int
        The number of frames that were used.
    """

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        companion, orientation = evidence.companion, evidence.orientation
        self.detected = companion is not None
        self.significance = float(evidence.detection.significance)
        self.quadrant_settled = companion is not None and companion.side_sigmas >= SIDE_SIGMAS
        self.north_from_wcs = orientation.from_wcs
        self.n_frames = evidence.spectra.n_used
        companion = companion or Companion.unknown()
        self.dy, self.dx = map(float, companion.offset)
        self.flux_ratio = companion.ratio
        self.delta_mag = _MAG_PER_LOG * math.log(1 / companion.ratio)
        separation, angle = orientation.polar(companion.offset)
        self.separation, self.position_angle = separation * orientation.unit, angle * u.deg
        along, turn = orientation.polar_errors(companion.offset, companion.deviations)
        self.errors: dict[str, Any] = {
            "dx": math.hypot(*companion.deviations[:, 1]),
            "dy": math.hypot(*companion.deviations[:, 0]),
            "flux_ratio": companion.ratio_error,
            "delta_mag": _MAG_PER_LOG * companion.ratio_error / companion.ratio,
            "separation": along * orientation.unit,
            "position_angle": turn * u.deg,
        }

    @cached_property
    def _limits(self) -> Table:
        evidence, ratio = self._evidence, self.flux_ratio if self.detected else 0.0
        search = evidence.detection.remainder
        return contrast_table(search, evidence.spectra, evidence.orientation, ratio)

    def contrast_curve(self) -> Table:
        """
        Return the table of `~emccdproc.contrast_curve`, without reading the frames again.

        Returns
        -------
        table : `~astropy.table.Table`
            The columns ``separation`` and ``delta_mag``.
        """
        return self._limits.copy()

    def to_table(self) -> Table:
        """
        Return the result as one row, which can be saved or stacked with those of other stars.

        Returns
        -------
        table : `~astropy.table.Table`
            A column for each attribute, and one that ends in ``_err`` for each error.
        """
        row = {"detected": self.detected, "significance": self.significance}
        for name, error in self.errors.items():
            row |= {name: getattr(self, name), f"{name}_err": error}
        for name in ("quadrant_settled", "north_from_wcs", "n_frames"):
            row[name] = getattr(self, name)
        return Table({name: np.atleast_1d(value) for name, value in row.items()})

    def plot(self, image: Any = None) -> "Figure":
        """
        Draw the fringes, their fit, an image of the pair and the contrast curve.

        Parameters
        ----------
        image : `~astropy.nddata.CCDData`, optional
            The `lucky_stack` of the same frames. By default the image is rebuilt from the
            measured power, with the phases of the fitted pair.

        Returns
        -------
        figure : `~matplotlib.figure.Figure`
            Call its ``savefig`` to save it.
        """
        from emccdproc.plotting.binary import binary_figure

        return binary_figure(self, self._evidence, image)

    def __repr__(self) -> str:
        evidence = self._evidence
        if not self.detected:
            closest, reach = searched_range(evidence.detection.model.band, evidence.orientation)
            return (
                f"No companion between {closest:.3g} and {reach:.3g} {self.separation.unit} "
                f"in {self.n_frames} frames "
                f"(the likeliest has {self.significance:.1f} sigma)"
            )
        lines = [f"A companion at {self.significance:.1f} sigma in {self.n_frames} frames"]
        for name in ("separation", "position_angle", "delta_mag", "flux_ratio", "dx", "dy"):
            unit = " pix" if name in ("dx", "dy") else ""
            lines.append(f"  {name:15}{with_error(self, name)}{unit}")
        if not self.north_from_wcs:
            lines.append("There is no WCS, so north is taken to be +y and east to be -x.")
        if not self.quadrant_settled:
            lines.append("The quadrant is not settled: the companion may lie 180 degrees on.")
        return "\n".join(lines)


def with_error(fit: BinaryFit, name: str) -> str:
    """Return one of the values with its error, both to the second digit of the error."""
    value, error = u.Quantity(getattr(fit, name)), u.Quantity(fit.errors[name]).value
    digits = max(1 - math.floor(math.log10(error)), 0) if 0 < error < math.inf else 3
    return f"{value.value:.{digits}f} +/- {error:.{digits}f} {value.unit}".rstrip()
