"""What the images in one FITS file are to each other: frames, amplifiers, masks or errors."""

import re
from collections.abc import Iterable

from emccdproc.io.dialects import comparable, lookup
from emccdproc.io.parts import Part

_UNCERTAINTIES = {"VarianceUncertainty": "var", "InverseVariance": "ivar"}
#: A word of an extension's name that says that it holds no frames.
_BESIDE_FRAMES = re.compile(
    r"(?<![A-Z])([A-Z]*MASKS?|UNCERT[A-Z]*|ERR(ORS?|S)?|(I|INV|INVERSE)?VAR(IANCE)?|SIG(MA)?|STD(DEV)?"
    r"|STAT|RMS|NOISE|DQ|BPM|BADPIX[A-Z]*|QUAL(ITY)?|FLAGS?|WEIGHTS?|WHT|WGT|PSF(IMAGE)?)(?![A-Z])"
)
#: Cards that say which part of which detector an image comes from.
DETECTOR_KEYS = ("DETSEC", "CCDSEC", "AMPSEC", "AMPNAME", "AMPID", "AMP", "CCDNAME", "CHANNEL")
#: In such a name the number is that of an amplifier. In any other it counts frames.
_AMPLIFIER = re.compile(r"(AMP|CCD|CHIP|DET|QUAD|Q|CHAN|CH|OUT|SEG)[A-Z]*[ _-]*\d+")


def frames_among(images: Iterable[Part]) -> list[Part]:
    """Return the images that are frames, each with its mask, its uncertainty and its amplifier."""
    images, frames = list(images), list[Part]()
    for image in images:
        name = str(lookup(image.header, "EXTNAME") or "").strip().upper()
        image.channel_name, image.unit = name or None, lookup(image.header, "BUNIT")
        if not _BESIDE_FRAMES.search(name) or len(images) == 1:
            frames.append(image)
        elif frames and name in ("MASK", "UNCERT"):
            _attach(frames, image)
    if len(frames) > 1:
        _tell_amplifiers_apart(frames)
    return frames


def _attach(frames: list[Part], extra: Part) -> None:
    """Give a mask or an uncertainty to the frames of its version, or else to the last ones."""
    version = lookup(extra.header, "EXTVER")
    alike = (part for part in reversed(frames) if lookup(part.header, "EXTVER") == version)
    owner = frames[-1] if version is None else next(alike, frames[-1])
    if extra.promised or extra.shape != owner.shape or extra.n_frames not in (1, owner.n_frames):
        raise EOFError(f"its {extra.channel_name} extension does not match the frames")
    if extra.channel_name == "MASK":
        owner.mask = extra
    else:
        owner.uncertainty = extra
        owner.uncertainty_type = _UNCERTAINTIES.get(lookup(extra.header, "UTYPE"), "std")
    extra.header = None


def _tell_amplifiers_apart(frames: list[Part]) -> None:
    """Give the images a view for each value of the first thing in which they differ."""

    def series(name: str | None) -> str | None:
        if name is None or _AMPLIFIER.fullmatch(name):
            return name
        return None if name == "PRIMARY" else re.sub(r"[\d_. :-]+", "", name) or None

    traits = [[series(part.channel_name) for part in frames]]
    for key in DETECTOR_KEYS:
        values = (lookup(part.header, key) for part in frames)
        traits.append([None if value is None else comparable(value) for value in values])
    traits.append([str(part.shape) for part in frames])
    for trait in traits:
        if len(set(trait) - {None}) > 1:
            for part, value in zip(frames, trait, strict=True):
                part.view = {"channel": value}
            return
