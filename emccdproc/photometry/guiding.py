"""The pass that keeps the guides in their windows, and notes where they were."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, PerFrame
from emccdproc._utils.significance import critical_sigmas
from emccdproc.photometry.fixes import Cells, find_cells, locate
from emccdproc.photometry.guide_windows import Cutter, remove_flashes, shot_noise
from emccdproc.photometry.guides import LONGEST_BATCH, Sighting
from emccdproc.photometry.search import Sources, find_sources, match

# A cell is long enough for this squared significance. Under 1 in 30 then falls short by chance.
_STRENGTH = 6.5**2
# Each half of a search has twice that, since the whole detector offers more chance peaks.
_SEARCH_STRENGTH = 2 * _STRENGTH
# A batch has at least so many cells, and a running median over so many is not thrown by jitter.
_FEWEST_CELLS, _STEADY = 8, 5
# The state of the guides is taken from so many of the last cells.
_RECENT = 16
# The field is known from so many times the frames of a search, so that a search finds no new star.
_DEEPER = 4
_LONGEST_CELL = LONGEST_BATCH // 4
# Stars of the field are adopted two at a time, up to this many guides in all.
_ADOPTED, _MOST_GUIDES = 2, 7
# The sky is taken from the darkest sides of a window, so a flat with waves of an eighth leaves a
# peak of up to this share of the sky.
_BUMP = 0.25
# Guides must be so many times as bright as such a peak, or ruling it out would lose them too.
_OVER_BUMP = 3


@dataclass(frozen=True)
class Record:
    """What the pass found. The entries of a cell stand at its first frame."""

    #: The length of the cell that starts here, or 0.
    lengths: PerFrame
    places: Array
    variances: Array
    pulls: Array
    #: The guides' score in each frame, where they were or were expected, and the sky's variance.
    signal: PerFrame
    noise: PerFrame
    #: How many guides that score is of.
    n_guides: PerFrame


def combined(scores: Array, noise: Array, usual: Array, width: float) -> tuple[Array, Array]:
    """Return the guides' scores added up by their ``usual`` ones, and the sky's variance."""
    weights = usual / (noise.mean(axis=1) + shot_noise(width) * usual)
    weights = weights / weights.max() if weights.any() else weights + 1
    return weights @ scores, weights**2 @ noise


@dataclass(frozen=True)
class _Field:
    """The stars of some frames, and where the guides were in those."""

    sources: Sources
    centre: Array


class Guider:
    """Works through the frames in batches, and centres the windows anew between them."""

    def __init__(self, cutter: Cutter, sighting: Sighting) -> None:
        self.cutter, self.guides, self.centre = cutter, sighting.guides, sighting.centre
        n_frames = self.n_frames = len(cutter.given)
        places, variances, pulls = np.zeros((3, n_frames, 2), np.float32)
        self.record = Record(
            np.zeros(n_frames, np.int16), places, variances, pulls,
            np.zeros(n_frames, np.float32), np.ones(n_frames, np.float32),
            np.zeros(n_frames, np.int8),
        )  # fmt: skip
        self.strength, self.scatter, self.given = sighting.strength, 0.0, sighting.given
        self.light: float | None = None
        self.usual = np.ones(len(self.guides.stars))
        #: The most light that the guides have shown through several cells.
        self.clear = 0.0
        #: The frames since the last jump in which the guides were seen, and the latest batches.
        self.seen_from = self.last_cell = self.seen_to = sighting.start
        self.batches: list[tuple[int, int, Array]] = []
        #: The best view of the field so far, and the frame up to which views have been taken.
        self.field: _Field | None = None
        self.viewed = 0
        #: The first frame after a jump, until a full view of the field has borne that jump out.
        self.unproven: int | None = None
        #: Where the guides were before and after each jump that a search has found.
        self.jumps: list[tuple[Array, Array]] = []
        #: The last search, the first frame for the next, and the wait after that in cells.
        self.searched, self.next_search, self.wait = 0, sighting.start + 1, 1

    @property
    def length(self) -> int:
        """The frames in a cell."""
        # Jitter smears a pool of frames, so shorter cells than its strength asks for may do.
        wanted = _STRENGTH / 2 if self.jitters else _STRENGTH
        return min(math.ceil(wanted / self.strength), _LONGEST_CELL)

    @property
    def leeway(self) -> float:
        """How far jitter, or noise and rounding, may take the guides from one cell to the next."""
        return max(self.guides.width, critical_sigmas() * self.scatter) + 0.5

    @property
    def span(self) -> int:
        """The frames of a search. Under jitter, a star stays in one place only on average."""
        fewest = _RECENT // 2 if self.jitters else 1
        return 2 * min(max(math.ceil(_SEARCH_STRENGTH / self.strength), fewest), _LONGEST_CELL)

    @property
    def jitters(self) -> bool:
        """Whether the guides move by much of their width from one cell to the next."""
        return 2 * self.scatter > self.guides.width

    @property
    def leapt(self) -> bool:
        """Whether a search has found the guides beyond the reach of their windows."""
        return any(np.hypot(*(new - old)) > self.guides.reach for old, new in self.jumps)

    def bump(self, noise: Array) -> float:
        """Return the most that the flat scores under a sky of some ``noise``, or 0 if too much."""
        # A photon of sky adds 2 to the variance, and even light scores 2 sqrt(pi) times the width.
        sky = max(float(np.median(noise)) - self.cutter.dark_noise, 0) / 2
        bump = _BUMP * sky * 2 * math.sqrt(math.pi) * self.guides.width
        return bump if self.clear > _OVER_BUMP * bump else 0.0

    def run(self, start: int, report: Callable[[int], object]) -> Record:
        """Follow the guides from the frame of their sighting to the end, and then before it."""
        strength = self.strength
        self._follow(start, self.n_frames, report)
        self.strength = strength
        if self.record.lengths.any():
            self._look_back(int((self.record.lengths > 0).argmax()))
        return self.record

    def _look_back(self, first: int) -> None:
        """Measure the frames before the first cell, where the field may have lain elsewhere."""
        record, self.next_search, self.unproven = self.record, self.n_frames, None
        for stop in range(first, 0, -LONGEST_BATCH):
            self.centre = record.places[(record.lengths > 0).argmax()].astype(float)
            if stop == first:
                later = self._view(first, min(first + _DEEPER * self.span, self.n_frames))
                earlier = self._sources(max(first - self.span, 0), first)
                if found := self._match(later, earlier):
                    self.jumps.append((found[0], self.centre))
                    self.centre = found[0]
            start = self.seen_to = max(stop - LONGEST_BATCH, 0)
            self.light = None
            self._follow(start, stop, lambda _: None)

    def _follow(self, start: int, end: int, report: Callable[[int], object]) -> None:
        batch, done = _RECENT * _FEWEST_CELLS, start
        while start < end:
            length = self.length
            cells = min(max(batch // length, _FEWEST_CELLS), LONGEST_BATCH // length)
            stop, gone = self._batch(start, min(start + cells * length, end), length)
            batch = 4 * (stop - start)
            if (mistaken := self._review(gone, stop == end)) is not None:
                start = mistaken
            elif gone:
                start = self._search(stop)
            else:
                # The last cells that showed nothing may yet do so when pooled with the next.
                again = stop < end and (start + stop) / 2 < self.seen_to
                start = min(self.seen_to, stop) if again else stop
            if start > done:
                report(done := start)

    def scores(self, start: int, stop: int, centre: Array) -> tuple[Array, Array]:
        """Return the maps of the guides' scores about a place, and the sky's variance."""
        guides = self.guides
        windows = self.cutter.cut(start, stop, guides.stars + centre, guides.half)
        return windows.scores(guides.width, guides.reach + 1)

    def _batch(self, start: int, stop: int, length: int) -> tuple[int, bool]:
        """Record as many frames as can be trusted. Return their end, and whether to search."""
        guides, record = self.guides, self.record
        maps, noise = self.scores(start, stop, self.centre)
        if length > 1:
            # A ray too faint to stand out in any pixel may still outshine a whole cell of a guide.
            for own, variances in zip(maps, noise, strict=True):
                remove_flashes(own, variances.mean(), 1 / (math.sqrt(math.pi) * guides.width))
        cells = find_cells(maps, noise, guides, length, self.light, self.leeway, self.bump(noise))
        end, gone = self._trusted(cells, start, stop - start, length)
        if not end:
            return start, gone
        cells = cells[cells.starts + cells.lengths <= end]
        steps = np.zeros((end, 2), int)
        record.lengths[start : start + end] = 0
        if len(cells.starts):
            places, variances, pulls = locate(cells, maps, guides)
            at = start + cells.starts
            record.lengths[at], record.places[at] = cells.lengths, self.centre + places
            record.variances[at], record.pulls[at] = variances, pulls
            latest = np.searchsorted(cells.starts, np.arange(end), "right") - 1
            steps = cells.steps[latest] * (latest >= 0)[:, None]
            self.batches = [*self.batches[-2:], (start, start + end, self.centre)]
            self.last_cell, self.seen_to = int(at[-1]), int(at[-1] + cells.lengths[-1])
            self._learn(cells, places)
        y, x = steps.T + guides.reach + 1
        record.signal[start : start + end], record.noise[start : start + end] = combined(
            maps[:, np.arange(end), y, x], noise[:, :end], self.usual, guides.width
        )
        record.n_guides[start : start + end] = len(guides.stars)
        if cells.lengths[cells.lengths <= length].sum() == end:
            self.wait = max(self.wait // 2, 1)
        return start + end, gone

    def _trusted(self, cells: Cells, start: int, n_frames: int, length: int) -> tuple[int, bool]:
        """Return where the guides stray, brighten or vanish, and whether they vanish there."""
        end, ends, leaps = n_frames, cells.starts + cells.lengths, cells.starts[:0]
        if len(ends) > _STEADY:
            # Further out, a star that comes up behind the guide could be taken for it.
            room = np.hypot(*self.guides.rivals().T).min(initial=2 * self.guides.reach) / 4
            steady = ndimage.median_filter(cells.steps, (_STEADY, 1), mode="mirror")
            change = np.hypot(*steady.T) > max(room, 2 * self.scatter, 1)
            change |= (length > 1) & (cells.strengths > 4 * _STRENGTH)
            change[: _STEADY // 2] = False
            end = int(ends[change.argmax()]) if change.any() else end
            # After a leap the windows may hold other stars, which only the whole field can tell.
            leaps = cells.starts[np.hypot(*np.diff(steady, axis=0, prepend=0).T) > self.leeway]
        # One cell may miss a faint guide by chance, but two in a row seldom do.
        needed = 1 if self.strength * length > _SEARCH_STRENGTH else 2 * length
        single = cells.lengths <= length
        lows, highs = np.append(0, ends[single]), np.append(cells.starts[single], n_frames)
        due = np.maximum(lows, self.next_search - start)
        gaps = (highs - lows >= needed) & (due < np.minimum(highs, end))
        due = np.append(due[gaps], leaps[(start + leaps >= self.next_search) & (leaps < end)])
        return (int(due.min()), True) if due.size else (end, False)

    def _learn(self, cells: Cells, places: Array) -> None:
        """Take the guides' place, light and jitter from the last cells."""
        recent = cells[-_RECENT:]
        # A median of more cells would lag behind a drift, and is only needed against jitter.
        count = _STEADY if self.jitters else 2
        self.centre = self.centre + np.median(places[-count:], axis=0)
        self.light = float(np.median(recent.light))
        self.strength = float(np.median(recent.strengths / recent.lengths))
        self.usual = np.maximum(cells.crosses[:, :, 0, 2].sum(axis=0), 0) / cells.lengths.sum()
        if len(places) > _STEADY:
            self.clear = max(self.clear, self.light)
            # The median size of a step between two normal deviates is about their deviation.
            self.scatter = float(np.median(np.abs(np.diff(places, axis=0))))

    def _sources(self, start: int, stop: int) -> Sources:
        return find_sources(self.cutter, start, stop, self.guides.width)

    def _view(self, start: int, stop: int) -> _Field:
        """Return the field in some frames in which the guides were followed."""
        places = self.record.places[start:stop][self.record.lengths[start:stop] > 0]
        centre = np.median(places, axis=0) if len(places) else self.centre
        # Stars that go unnoticed here may be all that is left later, or be taken for a guide.
        known = np.vstack([self.guides.stars, self.given]) + centre
        return _Field(self._sources(start, stop).with_known(known), centre)

    def _match(
        self, field: _Field, now: Sources, expected: Array | None = None
    ) -> tuple[Array, Array] | None:
        """Return where some sources put the guides, and the stars to guide on instead."""
        step = (self.centre if expected is None else expected) - field.centre
        found = match(field.sources, now, self.guides, field.centre, step)
        return found and (field.centre + found[0], found[1] - field.centre)

    def _review(self, gone: bool, last: bool) -> int | None:
        """
        Take a new view of the field before a search, and now and then after a jump.

        If that shows that the jump led to the wrong stars, return the frame to go back to.
        """
        # The last cell may hold the start of whatever took the guides away.
        clean = self.last_cell
        fresh = clean - max(self.seen_from, self.viewed)
        # The wait doubles, so that a jump that cannot be borne out costs few views.
        due = self.unproven is not None and (last or fresh >= self.viewed - self.seen_from)
        if not (gone or due) or (self.field and fresh < self.span):
            return None
        self.viewed = max(clean, min(self.seen_from + self.length, self.n_frames))
        view = self._view(max(self.viewed - _DEEPER * self.span, self.seen_from), self.viewed)
        # A jump that is in doubt gets no credit for having been made.
        expected = view.centre if self.unproven is None else self.jumps[-1][0]
        found = self.field and self._match(self.field, view.sources, expected)
        if found and np.hypot(*(found[0] - view.centre)) > self.guides.reach:
            if (start := self.unproven) is not None:
                lengths = self.record.lengths[start:]
                self.centre = self.record.places[start + lengths.nonzero()[0][0]] - view.centre
                self.centre, self.light, self.batches = self.centre + found[0], None, []
                lengths[:], self.unproven, self.jumps[-1] = 0, None, (expected, self.centre)
                self.seen_from = self.last_cell = self.seen_to = self.viewed = start
            return start
        # A view through cloud must not displace one that shows more of the field.
        trusted = found is not None or self.unproven is None
        if not self.field or (trusted and view.sources.worth >= self.field.sources.worth):
            self.field, self.unproven = view, None
        return None

    def _search(self, start: int) -> int:
        """Look for the field on the whole detector, and return the frame at which to go on."""
        assert self.field is not None
        # After searches that settled nothing, more frames may show the stars that tell.
        guides, span = self.guides, self.span
        depth = min(max(span, start - self.seen_to), _DEEPER * span, LONGEST_BATCH)
        found = self._match(self.field, self._sources(start, min(start + depth, self.n_frames)))
        # Searches that bring nothing come ever more seldom, but the last frames always get one.
        back, self.searched = self.searched, start
        wait = min(self.wait * self.length, LONGEST_BATCH // 2)
        self.next_search = max(min(start + wait, self.n_frames - span), start + self.length)
        self.wait = min(2 * self.wait, LONGEST_BATCH)
        # Frames that showed nothing are looked at again, together with those that follow.
        again = min(max(self.seen_to, start - LONGEST_BATCH // 4), start)
        if found is None:
            return again
        centre, others = found
        others = others[: min(_ADOPTED, _MOST_GUIDES - len(guides.stars))]
        if len(others):
            self._adopt(others)
        moved = np.hypot(*(centre - self.centre)) > guides.width
        if not moved and not len(others):
            return again
        self.light, again = None, min(max(min(back, again), self.seen_to), start)
        if moved:
            self.jumps.append((self.centre, centre))
            self.centre, self.batches, self.wait = centre, [], 1
            self.seen_from, self.unproven = start, again
            self.next_search = start + self.length
        return again

    def _adopt(self, stars: Array) -> None:
        """Add stars of the field, and place them in frames that also show the other guides."""
        self.guides.adopt(stars)
        self.usual = np.append(self.usual, np.full(len(stars), self.usual.max()))
        for start, stop, centre in self.batches:
            maps, noise = self.scores(start, stop, centre)
            cells = find_cells(maps, noise, self.guides, self.length, None, 0)
            if len(cells.starts):
                locate(cells, maps, self.guides)
