"""The commands' arguments. The functions behind them check the values."""

import argparse
import math
import re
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
        # Before Python 3.14, a value such as -17.88,28.76 would be taken for an unknown flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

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


def _two_numbers(text: str) -> tuple[float, float]:
    try:
        first, second = map(float, text.split(","))
    except ValueError:
        first = second = math.nan
    if not (math.isfinite(first) and math.isfinite(second)):
        raise argparse.ArgumentTypeError(f"write two numbers, such as 12.5,30, not {text!r}")
    return first, second


def _radii_or_none(text: str) -> tuple[float, ...]:
    return () if text.lower() == "none" else _two_numbers(text)


def _add_files(
    command: argparse.ArgumentParser, output: str, picture: str, written: str = "FITS",
    required: bool = True,
) -> None:  # fmt: skip
    add = command.add_argument
    add("frames", nargs="+", type=Path, help=_FRAMES)
    add("-o", "--output", required=required, type=Path, metavar=written, help=output)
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
    add("--align", default="auto", help="auto (default), star, field or correlation")
    add("--quality", default="peak",
        help="peak (default), brightest_pixel, sharpness, gradient or laplacian")  # fmt: skip
    add("--core-fwhm", type=float, metavar="PIXELS", help="default: measured")
    add("--upsample", type=int, default=1, metavar="N", help="output pixels per detector pixel")
    add("--save-table", type=Path, metavar="ECSV", help="write the table of frames")
    add("--table", type=Path, metavar="ECSV", help="use a saved table, and measure nothing")


def _add_binary(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--contrast", type=Path, metavar="TABLE", help="write the contrast curve")
    add = command.add_argument_group("measuring").add_argument
    add("-m", "--model", type=Path, metavar="FITS",
        help="from dark-fit; default: take the frames as they are")  # fmt: skip
    add("--guide", metavar="X,Y|SECTION", help="the star; default: the brightest")
    add("--pixel-scale", type=float, metavar="ARCSEC", help="per pixel; default: from the WCS")
    add("--max-separation", type=float, metavar="PIXELS", help="search at least so far")
    add("--threshold", type=float, metavar="ADU", help="above the bias; default: from the model")
    add("--saturation", type=float, metavar="ADU", help="the value at which the frames saturate")
    _add_raw(add)


def _add_curve(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("measuring").add_argument
    add("--target", required=True, action="append", type=_two_numbers, metavar="X,Y",
        help="in the first frames, in pixels from 0 as in photutils; ds9 shows 1 more")  # fmt: skip
    add("--comparison", action="append", default=[], type=_two_numbers, metavar="X,Y",
        help="a comparison star; may be repeated")  # fmt: skip
    add("--radius", type=float, metavar="PIXELS", help="default: from the stars' width")
    add("--annulus", type=_radii_or_none, metavar="IN,OUT",
        help="radii for the sky, or 'none' to leave it in; default: from the width")  # fmt: skip
    add("--weights", choices=["aperture", "optimal"], default="aperture",
        help="optimal weighs pixels by the profile of the bright stars")  # fmt: skip
    add("--track", choices=["auto", "yes", "no"], default="auto",
        help="follow the field; default: auto, if it clearly moves")  # fmt: skip
    add("--shifts", choices=["wcs"], help="align dithered files by their WCS")
    add = command.add_argument_group("timing").add_argument
    add("--bin-frames", type=int, default=1, metavar="N", help="frames per point; default: 1")
    add("--start", metavar="TIME", help="of the first frame, such as 2024-05-01T22:30:00 in UTC")
    add("--cycle", type=float, metavar="SECONDS", help="from frame to frame; default: as recorded")
    add("--coord", metavar='"RA DEC"', help="adds bjd_tdb; '10:00:00 +20:00:00', or in degrees")
    add("--location", metavar="LON,LAT,HEIGHT", help="for bjd_tdb; degrees east and north, metres")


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
    _add_files(
        inspect, "save the log, as ECSV, CSV or FITS", "draw zero, sky and gain", "TABLE", False
    )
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

    binary = command("binary", "measure a double star, or the limits on a companion")
    _add_files(
        binary, "save the result, as ECSV, CSV or FITS", "draw the fringes, their fit and the pair",
        "TABLE", False,
    )  # fmt: skip
    _add_binary(binary)

    curve = command("curve", "measure the light curve of a star")
    _add_files(curve, "the table to write, as ECSV, CSV or FITS", "draw the curve", "TABLE")
    _add_counting(curve, "from dark-fit; default: calibrate on the frames' own sky")
    _add_curve(curve)

    add = command("plan", "find the best threshold, light level and number of frames").add_argument
    add("model", type=Path, help="a model file from dark-fit")
    add("--photons", type=float, default=10.0, help="in one pixel, in all; default: 10")
    add("--total-time", type=float, metavar="SECONDS", help="of the whole exposure")
    return top
