"""FITS headers, read so cheaply that thousands of files cost little more than their pixels."""

import functools
import re
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from astropy.io import fits

Found = TypeVar("Found")

BLOCK, _CARD = 2880, 80
_LONGEST_HEADER = 2000 * BLOCK
_END = re.compile(rb"(?:.{80})*?END[ \0]{5}", re.DOTALL)
_PRINTABLE = bytes(byte if 32 <= byte < 127 else 63 if byte else 32 for byte in range(256))
_LEGAL_CARD = re.compile(r"[A-Za-z0-9_ -]{8}= |COMMENT |HISTORY |CONTINUE| {8}|HIERARCH .*=")
#: Cards that are about one HDU alone.
_OWN = re.compile(r"NAXIS\d*|EXT(NAME|VER)|BSCALE|BZERO|BLANK")
#: Cards with a date and a time. An extension that has one must not get others from the whole file.
_MOMENT = re.compile(r"(DATE|MJD)-(OBS|BEG|AVG|END)|GPSSTART|TELAPSE")
_PLAIN_CARD = re.compile(
    r".{8}= +(?:'([^'&]*)'|([-+]?\d+)|([-+]?\d*\.\d+(?:E[-+]?\d+)?)) *(?:/.*)?"
)


@functools.lru_cache(maxsize=1024)
def _value(card: str) -> Any:
    """Parse a card. The files of one night repeat most of theirs."""
    # Times and pointings differ in every file, and astropy takes twenty times as long over them.
    if plain := _PLAIN_CARD.fullmatch(card):
        text, whole, real = plain.groups()
        return int(whole) if whole else float(real) if real else text.rstrip()
    if not _LEGAL_CARD.match(card):
        return None
    value = fits.Card.fromstring(card).value
    return None if isinstance(value, fits.Undefined) else value


@functools.lru_cache(maxsize=1024)
def _key(card: str) -> str:
    return card[:_CARD].partition("=")[0].removeprefix("HIERARCH ").strip().upper()


class Cards:
    """A header whose cards are parsed only when they are asked for."""

    def __init__(self, text: str) -> None:
        cards = [text[at : at + _CARD] for at in range(0, len(text), _CARD)]
        self._cards = _continued(cards) if "CONTINUE  " in text else cards
        backwards = self._cards[::-1]
        #: The text of each card by its key, and of those that an extension inherits.
        self.images = dict(zip(map(_key, backwards), backwards, strict=True))
        self._primary: Cards | None = None

    def inherit(self, primary: "Cards") -> None:
        """Let the cards of the primary header stand where this one has none."""
        inherited = {key: primary.images[key] for key in _inherited(primary.images, self.images)}
        self._primary, self.images = primary, inherited | self.images

    def __contains__(self, key: str) -> bool:
        return key in self.images or key.upper() in self.images

    def __getitem__(self, key: str) -> Any:
        return _value(self.images.get(key) or self.images[key.upper()])

    def parsed(self) -> Any:
        """Return the whole `~astropy.io.fits.Header`."""
        # Astropy would warn about each illegal card, and later refuse to write it.
        legal = (c if _LEGAL_CARD.match(c) else f"COMMENT {c[:72]}" for c in self._cards)
        header = fits.Header.fromstring("".join(legal))
        return header if self._primary is None else with_inherited(header, self._primary.parsed())


def _inherited(primary: Iterable[str], own: Iterable[str]) -> list[str]:
    timed = any(map(_MOMENT.fullmatch, own))
    return [
        key for key in primary if not (_OWN.fullmatch(key) or (timed and _MOMENT.fullmatch(key)))
    ]


def with_inherited(header: Any, primary: Any) -> Any:
    """Return a copy of an extension's astropy header, with the cards that it inherits."""
    header, keys = header.copy(), set(_inherited(primary, header))
    header.extend([card for card in primary.cards if card.keyword in keys], unique=True)
    return header


def from_cards(keys: Iterable[str]) -> Callable[[Callable[[Any], Found]], Callable[[Any], Found]]:
    """
    Mark a function of a header that looks only at these ``keys``.

    The files of a run have the same cards there, so the function runs once for all of them.
    """
    wanted = tuple(key.upper() for key in keys)

    def decorate(function: Callable[[Any], Found]) -> Callable[[Any], Found]:
        @functools.lru_cache(maxsize=16)
        def of_images(images: tuple[str, ...]) -> Found:
            return function(Cards("".join(images)))

        @functools.wraps(function)
        def cached(header: Any) -> Found:
            if not isinstance(header, Cards):
                return function(header)
            return of_images(tuple(filter(None, map(header.images.get, wanted))))

        return cached

    return decorate


def _continued(cards: list[str]) -> list[str]:
    """Join to each card those that continue its text. LightField writes every value so."""
    runs: list[list[str]] = []
    for card in cards:
        if card.startswith("CONTINUE  ") and runs and "&" in runs[-1][-1]:
            runs[-1].append(card)
        else:
            runs.append([card])
    return ["".join(run) for run in runs]


def next_header(file: Any) -> Cards | None:
    """Return the header at the file's position, or None where there is no whole one."""
    text = b""
    while len(text) < _LONGEST_HEADER:
        block = file.read(BLOCK)
        if len(block) < BLOCK or not (text or block.startswith((b"SIMPLE", b"XTENSION"))):
            return None
        if end := _END.match(block):
            return Cards((text + block[: end.end() - 8]).translate(_PRINTABLE).decode())
        text += block
    return None
