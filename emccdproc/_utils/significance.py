"""The one false-alarm rate behind every yes or no that the package takes from the data."""

from typing import Any

from scipy import special

#: The chance that a check fires on good data. A reduction makes some twenty checks, so about one
#: good reduction in five hundred meets a false alarm.
FALSE_ALARM = 1e-4
#: A normal distribution's deviation, over the median size of its values.
SIGMA_PER_MEDIAN = 1 / float(special.ndtri(0.75))


def critical_sigmas(trials: float = 1) -> float:
    """Return the standard errors that the largest of ``trials`` normal values rarely passes."""
    return float(-special.ndtri(FALSE_ALARM / trials))


def is_rare(chi_square: Any, freedom: Any = 1, trials: float = 1) -> Any:
    """Tell whether a chi-square, the largest of ``trials``, is too large for chance."""
    return chi_square > special.chdtri(freedom, FALSE_ALARM / trials)
