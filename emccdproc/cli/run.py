"""What the commands that go from files to files share."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.nddata import CCDData, NDData

import emccdproc
from emccdproc._utils import check_choice
from emccdproc.accumulate.geometry import read_flat
from emccdproc.camera.model import EMCCDModel
from emccdproc.cli.files import check_not_read, check_outputs, write_all
from emccdproc.cli.progress import ProgressBar
from emccdproc.io.parser import open_stack


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise OSError("--scheduler needs dask: pip install 'emccdproc[all]'.") from None
    try:
        client: Any = Client(address, timeout=10, set_as_default=False)
    except OSError:
        raise OSError(f"No dask scheduler answers at {address}. Start one, or check it.") from None
    with client:
        if not client.nthreads():
            raise OSError(f"The scheduler at {address} has no workers. Start 'dask worker'.")
        yield client


def selection_of(arguments: Namespace) -> dict[str, Any]:
    """Return ``select`` and ``channel``. The values of a key that is repeated are alternatives."""
    select: dict[str, list[str]] = {}
    for key, value in arguments.select or ():
        select.setdefault(key.strip().upper(), []).append(value)
    return {"select": select, "channel": arguments.channel}


class Run:
    """The frames of one command, and how its passes over them run."""

    def __init__(self, arguments: Namespace, client: Any) -> None:
        self.arguments, self.client = arguments, client
        reading = self.given("partial", "frame_rows") | selection_of(arguments)
        self.stack = open_stack(arguments.frames, **reading)
        check_not_read(arguments, self.stack)

    def given(self, *names: str) -> dict[str, Any]:
        """Return those of the options that the user has set."""
        values = {name: getattr(self.arguments, name) for name in names}
        return {name: value for name, value in values.items() if value is not None}

    def step(self, function: Callable[..., Any], label: str, **options: Any) -> Any:
        """Run a public function on the frames, with ``label`` on its progress bar."""
        progress = None if self.arguments.quiet else ProgressBar(label)
        options.update(threads=self.arguments.threads, progress=progress, client=self.client)
        return function(frames=self.stack, **options)

    def corrections(self) -> dict[str, Any]:
        """Return the options that steer the calibration."""
        return self.given("threshold", "raw", "saturation", "overscan", "skip")

    def model(self) -> EMCCDModel:
        """Return the stored model, or one from the frames' own sky."""
        from emccdproc.estimators.methods import METHODS

        check_choice("--method", self.arguments.method, METHODS)
        if self.arguments.model is not None:
            return EMCCDModel.read(self.arguments.model)
        overscan = self.arguments.overscan
        model = self.step(emccdproc.emccd_dark_fit, "calibrating", lit=True, overscan=overscan)
        self.say(
            f"No --model: calibrated on the frames' own sky ({model.adu_per_photon:.1f} ADU per "
            "photon), so clock-induced charge (CIC) counts as sky."
        )
        return model

    def flat(self) -> NDData | None:
        """Return the flat field, if there is one."""
        return None if self.arguments.flat is None else read_flat(self.arguments.flat, self.stack)

    def say(self, text: str) -> None:
        """Print, unless the user wants quiet."""
        if not self.arguments.quiet:
            print(text)

    def finish(self, results: dict[Path, Any], summary: str) -> None:
        """Write the results, and say so."""
        write_all(results, self.arguments.overwrite)
        names = ", ".join(ascii(str(path)) for path in results)
        self.say(f"{summary}\nWrote {names}." if results else summary)


@contextmanager
def started(arguments: Namespace) -> Iterator[Run]:
    """Check the outputs, reach the cluster and open the frames."""
    check_outputs(arguments)
    with _client(arguments.scheduler) as client:
        yield Run(arguments, client)


def image_summary(image: CCDData) -> str:
    """Return one line about a counted image."""
    n_frames, usable = image.meta["NCOMBINE"], ~image.mask
    mean = image.data[usable].mean() * image.meta["EMUPSAMP"] ** 2 if usable.any() else np.nan
    return (
        f"{n_frames} frames, method {image.meta['EMMETHOD']}: a mean of {mean / n_frames:.4g} "
        f"{image.unit} per pixel per frame; {image.mask.sum()} pixels masked."
    )
