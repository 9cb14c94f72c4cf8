"""The commands' arguments. The functions behind them check the values."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

_METHODS = (
    "unbiased (default), bayes_threshold, full_posterior, basden, threshold, "
    "linear_threshold or proportional"
)
_FRAMES = "files, a folder or a pattern: FITS, SIF, SPE, TIFF, SER, .npy, Andor text or spool"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # A later flag would break a script that had relied on an abbreviation.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"emccdproc: error: {message}. See '{self.prog} --help'.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib import metadata

        print(f"emccdproc {metadata.version('emccdproc')}")
        parser.exit()


def _card_and_value(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (equals and key.strip()):
        raise argparse.ArgumentTypeError(f"write KEY=VALUE, such as IMAGETYP=dark, not {text!r}")
    return key, value


def _add_files(
    command: argparse.ArgumentParser, output: str, picture: str, written: str = "FITS"
) -> None:
    add = command.add_argument
    add("frames", nargs="+", type=Path, help=_FRAMES)
    add("-o", "--output", required=written == "FITS", type=Path, metavar=written, help=output)
    add("--plot", type=Path, metavar="PNG", help=picture)
    add("--overwrite", action="store_true", help="replace files that exist")
    add = command.add_argument_group("reading").add_argument
    add("--select", action="append", type=_card_and_value, metavar="KEY=VALUE",
        help="only files with this card, such as 'IMAGETYP=light*'; may be repeated")  # fmt: skip
    add("--channel", metavar="N|NAME", help="one channel of a TIFF, from 0, or one FITS extension")
    add("--partial", action="store_true", help="use the whole frames of a file that was cut short")
    add("--frame-rows", type=int, metavar="N", help="rows per frame in a text export")
    add("--overscan", metavar="SECTION", help="such as [513:528,1:512]; default: BIASSEC")
    add("--skip", action="append", metavar="NAME", help="a correction to switch off, or 'all'")
    add = command.add_argument_group("running").add_argument
    add("--threads", type=int, metavar="N", help="most threads to use")
    add("--scheduler", metavar="ADDRESS", help="a dask cluster whose workers see the same files")
    add("-q", "--quiet", action="store_true", help="show only warnings and errors")


def _add_counting(command: argparse.ArgumentParser, model: str) -> None:
    add = command.add_argument_group("counting").add_argument
    add("-m", "--model", type=Path, metavar="FITS", help=model)
    add("--method", default="unbiased", help=_METHODS)
    add("--threshold", type=float, metavar="ADU", help="above the bias; default: from the model")
    add("--flat", type=Path, metavar="FITS", help="a flat field")
    add("--saturation", type=float, metavar="ADU", help="the value at which the frames saturate")
    _add_raw(add)


def _add_raw(add: Callable[..., Any]) -> None:
    add("--raw", action="store_const", const=True, help="the frames still have their bias")
    add("--subtracted", dest="raw", action="store_const", const=False, help="the bias is off")


def _add_lucky(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("selecting").add_argument
    add("--keep", type=float, metavar="FRACTION", help="of the frames; default: 0.1")
    add("--guide", metavar="X,Y|SECTION", help="the guide star; default: the brightest")
    add("--align", default="auto", help="auto (default), star or correlation")
    add("--quality", default="peak",
        help="peak (default), brightest_pixel, sharpness, gradient or laplacian")  # fmt: skip
    add("--core-fwhm", type=float, metavar="PIXELS", help="default: measured")
    add("--upsample", type=int, default=1, metavar="N", help="output pixels per detector pixel")
    add("--save-table", type=Path, metavar="ECSV", help="write the table of frames")
    add("--table", type=Path, metavar="ECSV", help="use a saved table, and measure nothing")


def parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    top = _Parser(prog="emccdproc", description="Photon counting for EMCCD frames.")
    top.add_argument("--version", action=_Version, nargs=0, help="show the version")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")

    demo = command("demo", "simulate a faint star field and reduce it")
    demo.add_argument("folder", nargs="?", type=Path, help="default: a new emccdproc-demo")
    demo.add_argument("--overwrite", action="store_true", help="replace files that exist")

    inspect = command("inspect", "list the groups of frames in a folder, and log one of them")
    _add_files(inspect, "save the log, as ECSV, CSV or FITS", "draw zero, sky and gain", "TABLE")
    add = inspect.add_argument_group("measuring").add_argument
    add("-m", "--model", type=Path, metavar="FITS", help="default: from the frames' own sky")
    _add_raw(add)

    fit = command("dark-fit", "measure a camera on its darks")
    _add_files(fit, "the model file to write", "draw the fitted histogram")
    add = fit.add_argument_group("camera").add_argument
    add("--electrons-per-adu", type=float, metavar="E", help="gives the EM gain too")
    add("--dark-current", type=float, metavar="E", help="electrons per pixel and second")
    add("--lit", action=argparse.BooleanOptionalAction, help="whether these are science frames")

    count = command("count", "count the photons in a stack of frames")
    _add_files(count, "the image to write", "draw the image")
    _add_counting(count, "from dark-fit; default: calibrate on the frames' own sky")
    add = count.add_argument
    add("--shifts", choices=["wcs"], help="align dithered files by their WCS")
    add("--diagnostics", type=Path, metavar="PNG", help="draw how the model fits these frames")

    lucky = command("lucky", "select, shift and count the sharpest frames")
    _add_files(lucky, "the image to write", "draw it beside the long exposure")
    _add_counting(
        lucky,
        "from dark-fit; default: calibrate on the frames' own sky, or with --method "
        "proportional just shift and add",
    )
    _add_lucky(lucky)

    add = command("plan", "find the best threshold, light level and number of frames").add_argument
    add("model", type=Path, help="a model file from dark-fit")
    add("--photons", type=float, default=10.0, help="in one pixel, in all; default: 10")
    add("--total-time", type=float, metavar="SECONDS", help="of the whole exposure")
    return top
