"""
A guide is a template, and the window of each frame in which that is sought.

One star, a pair, a whole field and an extended object differ only in their templates.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from emccdproc._utils import Array, Cube, FrameNumbers, Image, Mask, PerFrame, Positions, Shape
from emccdproc.lucky.windows import brightest, cutouts, fit_peaks

STAR, PAIR, FIELD, CORRELATION = "star", "pair", "field", "correlation"
#: Guides are chosen on differences of so many errors. A wrong choice then costs little, so it need
#: not be as rare as a false alarm.
CLEAR = 2
#: The rows and the columns of a part of the frame.
Box = tuple[slice, slice]


class Match(NamedTuple):
    """How a template fits some frames."""

    #: The fit at each displacement of the template from the window's corner.
    scores: Cube
    #: The (y, x) of the best score, and of the top of the parabola through it.
    places: Positions
    tops: Positions
    peaks: PerFrame


@dataclass(frozen=True)
class Guide:
    """What frames are aligned on. Places are (y, x), in the first frames."""

    name: str
    #: One template, or one for the even frames and one for the odd. Each of two is made from
    #: the other's frames, so that no frame is matched with its own noise.
    templates: Cube
    #: The place in the template that is reported as the guide's.
    anchor: Array
    corner: Array
    #: The displacements at which the guide may lie. The rim serves only to fit peaks.
    allowed: Mask
    #: Whether the window follows the field's drift.
    drifts: bool

    @property
    def shape(self) -> Shape:
        """The window's."""
        height, width = (np.add(self.allowed.shape, self.templates.shape[1:]) - 1).tolist()
        return height, width

    @functools.cached_property
    def _support(self) -> Box:
        """The part of the template that is matched. A star's is mostly there to sum its flux."""
        whole = self.templates[0] if self.name in (STAR, PAIR) else np.ones_like(self.templates[0])
        rows, columns = ndimage.find_objects((whole != 0).astype(np.uint8))[0]
        return rows, columns

    @functools.cached_property
    def _reached(self) -> Box:
        spans = zip(self._support, self.allowed.shape, strict=True)
        rows, columns = (slice(span.start, span.stop + size - 1) for span, size in spans)
        return rows, columns

    @functools.cached_property
    def _padded(self) -> Shape:
        height, width = (fft.next_fast_len(s.stop - s.start, real=True) for s in self._reached)
        return height, width

    @functools.cached_property
    def _patterns(self) -> Array:
        return np.asarray(fft.rfft2(self.templates[:, *self._support], self._padded)).conj()

    def spectra(self, windows: Cube) -> Array:
        """Return the Fourier transforms of some windows."""
        return np.asarray(fft.rfft2(windows[:, *self._reached], self._padded))

    def image(self, spectrum: Array) -> Image:
        """Return the window that has this ``spectrum``, with some padding."""
        return np.asarray(fft.irfft2(spectrum, self._padded))

    def moved_sum(self, spectra: Array, chosen: Iterable[int], moves: Positions) -> Array:
        """Return the spectrum of the sum of the ``chosen`` windows, each moved by a (dy, dx)."""
        frequencies = fft.fftfreq(self._padded[0]), fft.rfftfreq(self._padded[1])
        down, across = (
            np.exp(-2j * np.pi * np.outer(move, k)).astype(np.complex64)
            for move, k in zip(moves.T, frequencies, strict=True)
        )
        total = np.zeros(spectra.shape[1:], np.complex64)
        for n, rows, columns in zip(chosen, down, across, strict=True):
            total += spectra[n] * np.outer(rows, columns)
        return total

    def kinds(self, numbers: FrameNumbers) -> Array:
        """Return which template each frame meets."""
        return numbers % len(self.templates)

    def match(self, spectra: Array, numbers: FrameNumbers) -> Match:
        """Find the guide in the windows with these ``spectra``."""
        height, width = self.allowed.shape
        products = np.empty_like(spectra)
        for spectrum, kind, product in zip(spectra, self.kinds(numbers), products, strict=True):
            np.multiply(spectrum, self._patterns[kind], out=product)
        # Only the rows of allowed displacements are transformed the second time.
        rows = fft.ifft(products, axis=1, overwrite_x=True)[:, :height]
        scores = np.ascontiguousarray(fft.irfft(rows, self._padded[1])[..., :width])
        places = brightest(np.where(self.allowed, scores, -np.inf))
        return Match(scores, places, *fit_peaks(scores, places))

    def footprints(self, windows: Cube, places: Positions) -> Cube:
        """Return the part of each window that the template covers."""
        return cutouts(windows, np.arange(len(windows)), places, *self.templates.shape[1:])


def within(reach: Array) -> Mask:
    """Return the displacements of up to ``reach`` either way, with the rim round them."""
    return np.pad(np.ones(2 * np.asarray(reach) + 1, bool), 1)
