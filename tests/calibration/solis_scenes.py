"""
The frames from which the first release made the stored ``*_solis_text_1`` files.

It was given `darks` and `moving_star`, written by ``solis_text``, and its default options.
"""

import numpy as np

from emccdproc import simulate_frames
from tests.scenes import PAPER, even, star

HOT = np.zeros((32, 32), bool)
HOT[[3, 9, 28], [20, 30, 5]] = True
CAMERA = PAPER.replace(column_bias=np.tile([6.0, -3, 0, -3], 8), hot_pixels=HOT)
#: The star moves much further along x than along y.
Y, X = 16 + np.random.default_rng(0).normal(0, [[0.3], [3]], (2, 24))


def darks():
    return simulate_frames(even(0, 32), CAMERA, 200, rng=1).data


def moving_star():
    return simulate_frames(400 * star((32, 32), Y, X), PAPER, 24, rng=2).data
