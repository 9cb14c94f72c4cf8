"""The commands that go from files to files."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.nddata import CCDData

import emccdproc
from emccdproc._utils.validators import check_choice
from emccdproc.camera.model import EMCCDModel
from emccdproc.cli.files import check_outputs, write_all
from emccdproc.cli.progress import ProgressBar
from emccdproc.io.parser import open_stack, read_frames
from emccdproc.io.stack import Stack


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


class _Run:
    """The frames of one command, and how its passes over them run."""

    def __init__(self, arguments: Namespace, client: Any) -> None:
        self.arguments, self.client = arguments, client
        self.stack: Stack = open_stack(
            arguments.frames, partial=arguments.partial, frame_rows=arguments.frame_rows
        )

    def given(self, *names: str) -> dict[str, Any]:
        """Return those of the options that the user has set."""
        values = {name: getattr(self.arguments, name) for name in names}
        return {name: value for name, value in values.items() if value is not None}

    def running(self, label: str) -> dict[str, Any]:
        """Return the options of one pass."""
        progress = None if self.arguments.quiet else ProgressBar(label)
        return {"threads": self.arguments.threads, "progress": progress, "client": self.client}

    def corrections(self) -> dict[str, Any]:
        """Return the options that steer the calibration."""
        return self.given("threshold", "raw", "saturation", "overscan", "skip")

    def model(self) -> EMCCDModel:
        """Return the stored model, or one from the frames' own sky."""
        from emccdproc.estimators.paper import METHODS

        check_choice("--method", self.arguments.method, METHODS)
        if self.arguments.model is not None:
            return EMCCDModel.read(self.arguments.model)
        model = emccdproc.emccd_dark_fit(
            self.stack, lit=True, **self.given("overscan"), **self.running("calibrating")
        )
        self.say(
            f"No --model: calibrated on the frames' own sky ({model.adu_per_photon:.1f} ADU per "
            "photon), so clock-induced charge (CIC) counts as sky."
        )
        return model

    def flat(self) -> CCDData | None:
        """Return the flat field, if there is one."""
        if self.arguments.flat is None:
            return None
        cube = read_frames(self.arguments.flat)
        if cube.shape[0] > 1:
            raise ValueError(f"--flat holds {cube.shape[0]} frames. Combine them into one.")
        cube.wcs = None
        return cube[0]

    def say(self, text: str) -> None:
        """Print, unless the user wants quiet."""
        if not self.arguments.quiet:
            print(text)

    def finish(self, results: dict[Path, Any], summary: str) -> None:
        """Write the results, and say so."""
        write_all(results, self.arguments.overwrite)
        self.say(f"{summary}\nWrote {', '.join(ascii(str(path)) for path in results)}.")


@contextmanager
def _started(arguments: Namespace) -> Iterator[_Run]:
    check_outputs(arguments)
    with _client(arguments.scheduler) as client:
        yield _Run(arguments, client)


def _image_summary(image: CCDData) -> str:
    n_frames, usable = image.meta["NCOMBINE"], ~image.mask
    mean = image.data[usable].mean() * image.meta["EMUPSAMP"] ** 2 if usable.any() else np.nan
    return (
        f"{n_frames} frames, method {image.meta['EMMETHOD']}: a mean of {mean / n_frames:.4g} "
        f"{image.unit} per pixel per frame; {image.mask.sum()} pixels masked."
    )


def dark_fit(arguments: Namespace) -> None:
    """Run ``emccdproc dark-fit``."""
    with _started(arguments) as run:
        options = run.given("electrons_per_adu", "dark_current", "lit", "overscan", "skip")
        model = emccdproc.emccd_dark_fit(run.stack, **options, **run.running("fitting"))
    results: dict[Path, Any] = {arguments.output: model}
    if arguments.plot:
        results[arguments.plot] = model.plot()
    run.finish(results, model.summary())


def count(arguments: Namespace) -> None:
    """Run ``emccdproc count``."""
    with _started(arguments) as run:
        flat, model = run.flat(), run.model()
        options = {"method": arguments.method, **run.corrections()}
        image = emccdproc.bayes_photon_count(
            run.stack, model, flat=flat, **options, **run.running("counting")
        )
    results: dict[Path, Any] = {arguments.output: image}
    if arguments.plot:
        from emccdproc.plotting.images import images_figure

        results[arguments.plot] = images_figure({f"{image.meta['NCOMBINE']} frames": image})
    if arguments.diagnostics:
        results[arguments.diagnostics] = emccdproc.plot_diagnostics(
            model, run.stack, **run.corrections(), progress=run.running("checking")["progress"]
        )
    run.finish(results, _image_summary(image))


def _guide(text: str | None) -> Any:
    if text is None or "[" in text:
        return text
    try:
        x, y = map(float, text.split(","))
    except ValueError:
        raise ValueError(
            f"--guide must be X,Y or a section like [1:64,1:64], got {text!r}."
        ) from None
    return x, y


def lucky(arguments: Namespace) -> None:
    """Run ``emccdproc lucky``."""
    from emccdproc.lucky.table import check_keep, checked_table

    guide = _guide(arguments.guide)
    keep = None if arguments.keep is None else check_keep(arguments.keep)
    with _started(arguments) as run:
        plain = arguments.model is None and arguments.method == "proportional"
        flat, model = run.flat(), None if plain else run.model()
        if arguments.table is None:
            options = run.given("keep", "align", "quality", "core_fwhm") | run.corrections()
            table = emccdproc.select_frames(
                run.stack, model, guide=guide, **options, **run.running("measuring")
            )
        else:
            table = checked_table(arguments.table, run.stack.n_frames, keep)
        options = {"method": arguments.method, "flat": flat, **run.corrections()}
        image = emccdproc.lucky_stack(
            run.stack, model, table=table, upsample=arguments.upsample, **options,
            **run.running("stacking"),
        )  # fmt: skip
        results: dict[Path, Any] = {arguments.output: image}
        if arguments.plot:
            from emccdproc.plotting.images import lucky_figure

            still = table.copy()
            still["dy"] = still["dx"] = 0.0
            still["kept"] = True
            long = emccdproc.lucky_stack(
                run.stack, model, table=still, **options, **run.running("long exposure")
            )
            results[arguments.plot] = lucky_figure(long, image, table)
    if arguments.save_table:
        results[arguments.save_table] = table
    run.finish(results, _image_summary(image))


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
