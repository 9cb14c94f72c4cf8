"""What one file says of when its frames were taken."""

from dataclasses import dataclass

from emccdproc._utils import PerFrame
from emccdproc.io.instants import Instant

#: The doubt about the cycle of a series that did not keep its own pace.
TRIGGERED = "was triggered from outside, so its frames may be further apart than it says"


@dataclass(frozen=True, eq=False)
class Clock:
    """The times in one file, as it records them. Whatever it does not record is None."""

    #: The start of the first exposure, or else the moment from which `middles` count.
    origin: Instant | None = None
    #: Seconds from one frame to the next, which serve where there are no `middles`.
    cycle: float | None = None
    #: From a stamp for each frame: seconds from `origin` to the middle of its exposure. A frame
    #: whose stamp is missing has NaN.
    middles: PerFrame | None = None
    #: Seconds for each frame, where they differ within the file.
    exposures: PerFrame | None = None
    #: False if `origin` is the reading of a clock in an unknown zone, taken as if it were UTC.
    zone_known: bool = True
    #: Where the times come from, in a few words for the result's header.
    source: str = ""
    #: Why the start or the cycle may be wrong, in words that can follow the file's name.
    start_doubt: str | None = None
    cycle_doubt: str | None = None
    #: The nanoseconds that the last digit of `origin` stands for, where that is known.
    step: int = 0
