"""The methods that users can choose, by name."""

import functools

from emccdproc.calibration.threshold import ThresholdGrid
from emccdproc.estimators.basden import Basden
from emccdproc.estimators.base import Estimator
from emccdproc.estimators.bayes_threshold import BayesThreshold
from emccdproc.estimators.full_posterior import FullPosterior
from emccdproc.estimators.linear_threshold import LinearThreshold
from emccdproc.estimators.proportional import Proportional
from emccdproc.estimators.response import response_of
from emccdproc.estimators.threshold import Threshold
from emccdproc.estimators.unbiased import Unbiased

_CLASSES = Unbiased, BayesThreshold, FullPosterior, Basden, Threshold, LinearThreshold, Proportional
METHODS: dict[str, type[Estimator]] = {each.name: each for each in _CLASSES}


@functools.lru_cache(maxsize=16)
def estimator_for(method: str, grid: ThresholdGrid) -> Estimator:
    """Return the estimator of a method for one camera. Its tables are costly, so it is shared."""
    return METHODS[method](response_of(grid))
