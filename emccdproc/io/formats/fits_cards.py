"""FITS headers, read so cheaply that thousands of files cost little more than their pixels."""

import functools
import re
from typing import Any

from astropy.io import fits

BLOCK = 2880
_LONGEST_HEADER = 2000 * BLOCK
_END = re.compile(rb"(?:.{80})*?END[ \0]{5}", re.DOTALL)
_PRINTABLE = bytes(byte if 32 <= byte < 127 else 63 if byte else 32 for byte in range(256))
_LEGAL_CARD = re.compile(r"[A-Za-z0-9_ -]{8}= |COMMENT |HISTORY |CONTINUE| {8}|HIERARCH .*=")


@functools.lru_cache(maxsize=1024)
def _value(card: str) -> Any:
    """Let astropy parse a card. The files of one night repeat most of theirs."""
    value = fits.Card.fromstring(card).value
    return None if isinstance(value, fits.Undefined) else value


class Cards:
    """A header whose cards are parsed only when they are asked for."""

    def __init__(self, text: str) -> None:
        self._cards = [text[at : at + 80] for at in range(0, len(text), 80)]
        self._by_key = {
            card.partition("=")[0].removeprefix("HIERARCH ").strip().upper(): card
            for card in reversed(self._cards)
        }
        #: The primary header, from which an extension inherits.
        self.primary: Cards | None = None

    def __contains__(self, key: str) -> bool:
        return key.upper() in self._by_key or (self.primary is not None and key in self.primary)

    def __getitem__(self, key: str) -> Any:
        if key.upper() not in self._by_key and self.primary is not None:
            return self.primary[key]
        card = self._by_key[key.upper()]
        return _value(card) if _LEGAL_CARD.match(card) else None

    def parsed(self) -> Any:
        """Return the whole `~astropy.io.fits.Header`."""
        # Astropy would warn about each illegal card, and later refuse to write it.
        legal = (c if _LEGAL_CARD.match(c) else f"COMMENT {c[:72]}" for c in self._cards)
        header = fits.Header.fromstring("".join(legal))
        if self.primary is not None:
            header.extend(self.primary.parsed(), unique=True)
        return header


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
