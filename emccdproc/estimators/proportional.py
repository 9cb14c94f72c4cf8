"""The plain sum, against which every other method is judged."""

from emccdproc._utils import Array, Planes, SumsByKind
from emccdproc.estimators.paper import PaperEstimator


class Proportional(PaperEstimator):
    """The plain sum."""

    name = "proportional"
    uses_threshold = assumes_steady_light = False

    def each(self, values: Array, prior: Array) -> Array:
        return (values - self.dark_mean) / self.gain + 0 * prior

    def total(self, sums: SumsByKind) -> Planes:
        return self.proportional(sums)
