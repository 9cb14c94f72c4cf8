"""What a pass keeps of its frame log."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from emccdproc._utils import Array, FrameNumbers, Mask, warn
from emccdproc.calibration.bad_frames import describe, joined, runs_of
from emccdproc.calibration.levels import Readings
from emccdproc.calibration.pieces import FIRST, N_COLUMNS, STOP, merged

# A summary that must not grow keeps up to so many pieces, and so many runs of bad frames.
_MOST_PIECES, _MOST_RUNS = 4096, 64


@dataclass
class LogSummary:
    """The pieces of a log, and its bad frames. Summaries of different frames add."""

    n_frames: int = 0
    n_dropped: int = 0
    blocks: list[Array] = field(default_factory=lambda: [np.zeros((0, N_COLUMNS))])
    #: Rows of first frame, last frame and flag.
    dropped: list[Array] = field(default_factory=lambda: [np.zeros((0, 3), int)])

    @property
    def pieces(self) -> Array:
        """All pieces, in the order of their frames."""
        pieces = np.concatenate(self.blocks)
        return pieces[np.argsort(pieces[:, FIRST], kind="stable")]

    def add(self, readings: Readings, dropped: Mask) -> None:
        """Take in the readings of a block, of which some frames are ``dropped``."""
        self.n_frames += len(dropped)
        self.blocks.append(readings.pieces)
        if dropped.any():
            self.n_dropped += int(dropped.sum())
            self.dropped.append(runs_of(readings.frames[dropped], readings.flags[dropped]))

    def __iadd__(self, other: Self) -> Self:
        for name, value in vars(other).items():
            vars(self)[name] += value
        return self

    def followed_by(self, other: Self, first: int = 0) -> Self:
        """Return a summary of bounded size, in which frame ``first`` of the other comes next."""
        later, shift = other.pieces, self.n_frames - first
        later[:, [FIRST, STOP]] += shift
        pieces = np.concatenate([self.pieces, later])
        while len(pieces) > _MOST_PIECES:
            pieces = merged(pieces, _even_starts(pieces))
        runs = np.concatenate(
            [*self.dropped, np.concatenate(other.dropped) + np.array([shift, shift, 0])]
        )
        counts = self.n_frames + other.n_frames, self.n_dropped + other.n_dropped
        return type(self)(*counts, [pieces], [joined(runs)[:_MOST_RUNS]])

    def numbered_as(self, numbers: FrameNumbers | None) -> Self:
        """Return the summary that names bad frames by the ``numbers`` that they were given."""
        if numbers is None or not self.n_dropped:
            return self
        runs = np.concatenate(self.dropped)
        frames = np.concatenate([numbers[first : last + 1] for first, last, _ in runs])
        flags = np.repeat(runs[:, 2], runs[:, 1] - runs[:, 0] + 1)
        return replace(self, dropped=[runs_of(frames, flags)])

    def dropped_frames(self) -> Mask:
        """Tell for each frame whether it was left out."""
        dropped = np.zeros(self.n_frames, bool)
        for first, last, _ in np.concatenate(self.dropped).tolist():
            dropped[first : last + 1] = True
        return dropped

    @property
    def description(self) -> str:
        """The frames that were left out, and why."""
        return describe(joined(np.concatenate(self.dropped)))

    def warn(self, source: str) -> None:
        """Give the one warning that names the frames of ``source`` which were left out."""
        if n := self.n_dropped:
            warn(
                f"{n} frame{'s' * (n > 1)} of {source} {'are' if n > 1 else 'is'} left out as bad. "
                f"Counted from 0: {self.description}. Look at the frames, and pass "
                "skip='bad_frames' if they are good after all."
            )


def _even_starts(pieces: Array) -> Array:
    """Return where half as many pieces start, which span about equal numbers of frames."""
    places = np.linspace(pieces[0, FIRST], pieces[-1, FIRST], _MOST_PIECES // 2)
    return np.unique(np.searchsorted(pieces[:, FIRST], places))
