"""A part is a run of frames from one array, one file or one FITS extension."""

import bz2
import gzip
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from emccdproc._utils import Array, Cube, Header, PerFrame, Shape
from emccdproc.io.clock import Clock
from emccdproc.io.dialects import HeaderInfo
from emccdproc.io.labels import Labels
from emccdproc.io.pointing import Offset, Pointing

Reader = Callable[[int, int], Array]

#: No EMCCD comes near this many pixels, and counting them would take gigabytes.
LARGEST_FRAME = 4096 * 4096

_OPENERS: dict[str | None, Any] = {None: open, "gzip": gzip.open, "bzip2": bz2.open}


class NoFramesError(ValueError):
    """A sound file holds something other than frames, such as a model or a table."""


@dataclass
class Part:
    """Frames that can be read in any order. It holds no open file, and pickles."""

    name: str
    n_frames: int
    shape: Shape
    _: KW_ONLY
    header: Header = None
    info: HeaderInfo = field(default_factory=HeaderInfo)
    unit: Any = None
    wcs: Any = None
    mask: "Part | None" = None
    uncertainty: "Part | None" = None
    uncertainty_type: str = "std"
    from_camera: bool = False
    #: Frames that the file's header promises, if more than are whole.
    promised: int | None = None
    #: A reader sets this if its format keeps times outside the header's cards.
    clock: Clock | None = None
    #: What ``channel=`` picks this part by: a TIFF's channel or a FITS extension.
    channel: int = 0
    channel_name: str | None = None
    #: Which of several views the frames show, under "channel" or under the card that ``select``
    #: picks it by, such as a stage position. Parts that differ in one of these are never mixed.
    view: dict[str, Any] = field(default_factory=dict)
    #: Whether `info`, `clock` and the next two have been taken from the header.
    described: bool = False
    labels: Labels = Labels()  # noqa: RUF009
    pointing: Pointing | None = None
    #: The part's place in its stack: the instant at the middle of each exposure, the exposures
    #: where they differ, the offset on the sky, and the shift that undoes it if that is wanted.
    times: PerFrame | None = None
    exposures: PerFrame | None = None
    offset_on_sky: Offset | None = None
    shift: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if min(self.shape) < 1:
            raise ValueError(f"{self.name} has frames of shape {self.shape}: no pixels.")
        if math.prod(self.shape) > LARGEST_FRAME:
            raise ValueError(
                f"{self.name} claims frames of {self.shape[1]} x {self.shape[0]} pixels, "
                "past the limit of 4096 x 4096. Check its header, or cut out a region."
            )

    @property
    def plain_name(self) -> str:
        """The name without the quotes that it has in messages, if it is a file's."""
        return self.name[1:-1] if self.name[0] == self.name[-1] == "'" else self.name

    def shrank(self) -> OSError:
        """Return the error for a file that has less than it had when it was opened."""
        return OSError(f"{self.name} shrank while it was read. Wait until it is whole.")

    def without_pixels(self) -> "Part":
        """Return all that is known of the frames, in a part that keeps no array alive."""
        known = {each.name: getattr(self, each.name) for each in fields(Part)}
        return replace(Part(**known), mask=None, uncertainty=None)

    def open(self) -> AbstractContextManager[Reader]:
        """Give a function that returns the frames from ``start`` up to ``stop``."""
        raise NotImplementedError


@dataclass
class ArrayPart(Part):
    """A cube that slices like an array: in memory, mapped or lazy."""

    cube: Any

    def open(self) -> AbstractContextManager[Reader]:
        return nullcontext(lambda start, stop: np.asanyarray(self.cube[start:stop]))


@dataclass
class BinaryPart(Part):
    """Frames at even steps in a file, as most formats store them."""

    path: Path
    offset: int
    dtype: np.dtype[Any]
    stride: int = 0
    compression: str | None = None
    decode: Callable[[Array], Array] | None = None

    @property
    def frame_bytes(self) -> int:
        """Size of one frame's pixels."""
        return math.prod(self.shape) * self.dtype.itemsize

    def limited_to(self, end: int) -> Self:
        """Keep only the frames that are whole in a file that ends at ``end``."""
        spare = end - self.offset - self.frame_bytes
        whole = max(spare // (self.stride or self.frame_bytes) + 1, 0)
        if whole < self.n_frames:
            self.n_frames, self.promised = whole, self.n_frames
        return self

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with open_binary(self.path, self.compression) as file:
            yield lambda start, stop: self._read(file, start, stop)

    def _read(self, file: Any, start: int, stop: int) -> Cube:
        stride = self.stride or self.frame_bytes
        buffer = np.empty((stop - start, stride), np.uint8)
        file.seek(self.offset + start * stride)
        if file.readinto(buffer.data.cast("B")) < buffer.size - stride + self.frame_bytes:
            raise self.shrank()
        frames = buffer[:, : self.frame_bytes].view(self.dtype).reshape(-1, *self.shape)
        if self.decode is not None:
            return self.decode(frames)
        return frames.astype(self.dtype.newbyteorder("="), copy=False)


@contextmanager
def naming_damage(name: str) -> Iterator[None]:
    """Name the file in whatever a parser or a decompressor raises on damaged bytes."""
    try:
        yield
    except (Warning, MemoryError):
        raise
    except Exception as error:
        if name in str(error) or getattr(error, "filename", None):
            raise
        raise OSError(
            f"{name} is damaged ({error!r}). Copy it from the camera's computer again."
        ) from error


def open_binary(path: Path, compression: str | None) -> Any:
    """Open a file for reading, through its compression."""
    return _OPENERS[compression](path, "rb")


def frames_and_shape(name: str, shape: tuple[int, ...]) -> tuple[int, tuple[int, int]]:
    """Split an array's shape into frames and pixels, dropping spare axes of length 1."""
    axes = list(shape)
    while len(axes) > 3 and 1 in axes:
        axes.remove(1)
    if len(axes) not in (2, 3):
        raise ValueError(
            f"{name} has shape {shape}, which is neither a frame (ny, nx) nor a cube "
            "(n_frames, ny, nx). Reshape it, or pick one colour or channel."
        )
    return (axes[0] if len(axes) == 3 else 1), (axes[-2], axes[-1])


def camera_part(path: Path, n_frames: int, shape: Shape, offset: int, dtype: str) -> BinaryPart:
    """Describe the plain frames in a file that only a camera's software writes."""
    return BinaryPart(f"'{path}'", n_frames, shape, path, offset, np.dtype(dtype), from_camera=True)
