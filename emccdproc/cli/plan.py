"""``emccdproc plan``: how to split an exposure into frames."""

from argparse import Namespace

import emccdproc
from emccdproc.camera.model import EMCCDModel


def plan(arguments: Namespace) -> None:
    """Run ``emccdproc plan``."""
    model = EMCCDModel.read(arguments.model)
    found = emccdproc.plan_exposure(model, arguments.photons, total_time=arguments.total_time)
    timing = "" if found.frame_time is None else f" of {found.frame_time:.3g} s"
    print(
        f"threshold        {found.threshold} ADU above the bias\n"
        f"light level      {found.flux:.2f} photons per pixel per frame\n"
        f"frames           {found.n_frames}{timing}, for {arguments.photons:g} photons in a pixel\n"
        f"signal to noise  {found.snr_gain:.2f} times that of a plain sum of these frames,\n"
        f"                 {found.snr_gain_over_one_frame:.2f} times that of one long frame"
    )
