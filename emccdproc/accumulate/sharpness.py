"""
Telling a cosmic ray from starlight by its shape.

Light that has come through the optics is a sum of images of a point, so it is at least as wide as
one of them in every direction. That stays so under a Gaussian taper, wherever the taper is centred,
and saturation only widens it. A cosmic ray is narrower across some direction, or ends in a cliff.

Each event is given as a square window of photons around its peak, with NaN for what is not known,
and with the variance of its read noise in photons squared.
"""

import math

import numpy as np
from scipy import special

from emccdproc._utils import Array, Cube, Image, Mask
from emccdproc._utils.significance import critical_sigmas
from emccdproc.calibration.limits import SPECKLE_PEAK

#: An event is judged on the pixels within so many of its peak.
REACH = 4
_Y, _X = np.indices((2 * REACH + 1,) * 2) - REACH
_RING = np.maximum(np.abs(_Y), np.abs(_X)) >= REACH - 1
# A track and its tails may light half of the ring, so the ring is read at this quantile.
_UNLIT = 0.4

# A ray is significantly narrower than a star of this width at half its height, in pixels.
_STAR_FWHM = 2.0
# Real stars are no Gaussians, and a bright one shows that clearly. So a ray must also measure
# less than this.
_RAY_FWHM = 1.5
# Charge that diffuses through 8 microns into pixels of 13 seldom spreads wider than this.
_DIFFUSED_FWHM = 4.0
# A small taper shuts out sky, stars and tails, and a large one takes in more of a track.
_TAPERS = np.exp(-(_Y**2 + _X**2) / (2 * np.array([0.8, 1.3, 2.5])[:, None, None] ** 2))
_MOMENTS = np.array([*(_TAPERS * a for a in (1, _Y, _X, _Y**2, _X**2, _Y * _X)), _TAPERS**2])
# For each taper, the mean width and about four distinct directions, around whichever of a star's
# four middle pixels the noise has made its peak.
_WIDTH_TRIALS = len(_TAPERS) * 5 * 4

# From half of its height, a star of two pixels keeps this share one pixel further out.
_STAR_STEP = 0.15
# A cliff keeps less than this, which is well under what the first dark ring of a telescope has.
_CLIFF = 0.02
# Four directions, three slopes and each step of the window; and the rim as a whole.
_CLIFF_TRIALS = 4 * 3 * (2 * REACH - 1) + 1
# The rim of a saturated star grows steeper with its flat top, and past so many pixels it looks like
# a ray from close by. They have this share of the peak, even with a soft ceiling or a trail.
_LARGEST_TOP, _FLAT = 9, 0.7


def is_sharp(windows: Cube, steady: Cube, read_variance: Array, on_edge: Mask) -> Mask:
    """
    Tell which events are too sharp for starlight, given the ``steady`` light in their windows.

    ``on_edge`` says for y and for x which peaks lie on an edge of the frame. Those may be the steep
    wing of a star beyond it, so only their width along the edge counts.
    """
    # Speckles interfere, so one may be sharper than a star. But it stands in a halo of others,
    # whose brightness is exponential. The wings of a wide flash shield its noise in the same way.
    excess = windows - steady
    sharp = excess[:, REACH, REACH] > SPECKLE_PEAK * _unlit(excess) / -math.log(1 - _UNLIT)
    if sharp.any():
        on_edge = on_edge[:, sharp]
        # The ring may hold the event's own wings, so no more comes off than was expected there.
        most = steady[sharp][:, _RING].mean(axis=1)
        light, noise = _above_even_light(windows[sharp], read_variance[sharp], most)
        flat = (light > _FLAT * light[:, REACH, REACH, None, None]).sum(axis=(1, 2)) > _LARGEST_TOP
        thin = _is_thin(light, noise, on_edge)
        whole = ~np.isnan(windows[sharp]).any(axis=(1, 2))
        close_by = thin[:, 0] | (_has_cliff(light, noise) & whole & ~on_edge.any(axis=0))
        sharp[sharp] = thin[:, 1:].any(axis=1) | (close_by & ~flat)
    return sharp


def ends_in_a_cliff(windows: Cube, read_variance: Array) -> Mask:
    """Tell which windows hold a drop that only a ray or a heavily saturated star has."""
    cliff = _has_cliff(*_above_even_light(windows, read_variance, 0.0))
    return np.asarray(cliff & ~np.isnan(windows).any(axis=(1, 2)))


def is_star(windows: Cube, read_variance: Array) -> Mask:
    """Tell which windows have a star at their centre."""
    light, noise = _above_even_light(windows, read_variance, math.inf)
    # The root of amplified light has a variance of a half. The centre is the brightest of nine.
    height = np.sqrt(2 * np.maximum(light[:, REACH, REACH], 0) + noise) - np.sqrt(noise)
    return np.asarray(height > critical_sigmas(9))


def is_narrow_star(windows: Cube, read_variance: Array) -> Mask:
    """Tell which windows have at their centre a star that measures under two pixels."""
    if (found := is_star(windows, read_variance)).any():
        light, noise = _above_even_light(windows, read_variance, math.inf)
        up, across, *_ = _widths(light)
        # The edge of a bright patch stands above the dark half of its ring, and a star above all.
        rim = np.quantile(light[:, _RING], 1 - _UNLIT / 2, axis=1)
        centre, rim = np.sqrt(2 * np.maximum([light[:, REACH, REACH], rim], 0) + noise)
        found &= ((up + across) / 2 < _STAR_WIDTH)[:, 1] & (centre - rim > critical_sigmas(9))
    return found


def is_compact(windows: Cube, read_variance: Array) -> tuple[Mask, Mask]:
    """Tell what is, across some direction, no wider than a diffused ray, and under two pixels."""
    if not len(windows):
        return np.zeros(0, bool), np.zeros(0, bool)
    up, across, both, *_ = _widths(_above_even_light(windows, read_variance, math.inf)[0])
    least = (up + across) / 2 - np.hypot((up - across) / 2, both)
    return (least < _DIFFUSED_WIDTH)[:, 1], (least < _STAR_WIDTH)[:, 1]


def _unlit(windows: Cube) -> Array:
    """Return a low quantile of the ring around each centre, and never under zero."""
    ring = np.sort(windows[:, _RING], axis=1)
    known = np.count_nonzero(~np.isnan(ring), axis=1)
    return np.fmax(ring[np.arange(len(ring)), (_UNLIT * known).astype(int)], 0)


def _above_even_light(
    windows: Cube, read_variance: Array, most: Array | float
) -> tuple[Cube, Array]:
    """Return the windows without gaps and without the even light, and the variance of that."""
    low, ring = _unlit(windows), windows[:, _RING]
    # Even light seldom passes that by three deviations and three photons.
    ring = np.minimum(ring, (low + 3 * np.sqrt(2 * low) + 3)[:, None])
    known = np.maximum(np.count_nonzero(~np.isnan(ring), axis=1), 1)
    even = np.maximum(np.nansum(ring, axis=1) / known, 0)
    noise, even = 2 * even + read_variance, np.minimum(even, most)
    # A gap may hide the rest of a star, so it is taken to be as bright as what lies beside it.
    for _ in range(REACH):
        if not (gaps := np.isnan(windows)).any():
            break
        padded = np.pad(windows, ((0, 0), (1, 1), (1, 1)), "edge")
        sides = padded[:, 1:-1, 2:], padded[:, 1:-1, :-2], padded[:, 2:, 1:-1], padded[:, :-2, 1:-1]
        windows = np.where(gaps, np.fmax.reduce(sides), windows)
    # On a slope, some of the window lies under the ring's level by more than its noise. That
    # would count as negative light, and make any event look narrow.
    light = np.fmax(windows - even[:, None, None], -2 * np.sqrt(noise)[:, None, None])
    return light, noise


def _widths(light: Cube) -> tuple[Array, ...]:
    """Return the variances, their covariance, and the light under each taper and its square."""
    moments = np.tensordot(light, _MOMENTS, ((1, 2), (2, 3)))
    total, y, x, yy, xx, yx, squared = np.moveaxis(moments, 1, 0)
    total = np.where(total > 0, total, np.nan)
    y, x = y / total, x / total
    return yy / total - y**2, xx / total - x**2, yx / total - y * x, total, squared


def _star(fwhm: float) -> Image:
    edges = np.arange(-REACH - 0.5, REACH + 1) * math.sqrt(8 * math.log(2)) / fwhm
    return np.outer(*[np.diff(special.ndtr(edges))] * 2)


_STAR = _star(_STAR_FWHM)
_STAR_WIDTH, _RAY_WIDTH = _widths(np.array([_STAR, _star(_RAY_FWHM)]))[0]
# The wings of so wide an event reach the ring, and come off with the even light.
_DIFFUSED = _star(_DIFFUSED_FWHM)
_DIFFUSED_WIDTH = _widths((_DIFFUSED - _DIFFUSED[_RING].mean())[None])[0][0]


def _is_thin(light: Cube, noise: Array, on_edge: Mask) -> Mask:
    """Tell by event and taper what is narrower than a star, in some direction or in the mean."""
    up, across, both, total, squared = _widths(light)
    mean = (up + across) / 2
    least = mean - np.hypot((up - across) / 2, both)
    # An edge's own line and its mirror image have a variance of a quarter. Where the next line is
    # as dark as the foot of a cliff, any star would lie too far outside to matter.
    y_edge, x_edge = (on_edge & ~(least[:, -1] < 1 / 4 + _CLIFF))[:, :, None]
    least = np.where(y_edge, across, np.where(x_edge, up, least))

    def too_thin(width: Array, squares: Image) -> Mask:
        # What a photon in each pixel does to the width, squared.
        leverage = (_TAPERS * (squares - _STAR_WIDTH[:, None, None])) ** 2
        of_star = (leverage * _STAR).sum(axis=(1, 2)) / (_TAPERS**2 * _STAR).sum(axis=(1, 2))
        # Amplified light has a variance of twice its mean. That skews a width, but not its root.
        skew = (1 + np.sqrt(np.clip(width / _STAR_WIDTH, 0, 1))) / 2
        variance = 2 * np.maximum(squared, 0) * of_star * skew**2
        variance += noise[:, None] * leverage.sum(axis=(1, 2))
        deficit = (_STAR_WIDTH - np.maximum(width, 0)) * total
        clear = deficit > critical_sigmas(_WIDTH_TRIALS) * np.sqrt(variance)
        return np.asarray(clear & (width < _RAY_WIDTH))

    thin: Mask = too_thin(least, _X**2) & ~(y_edge & x_edge)
    thin |= too_thin(mean, (_X**2 + _Y**2) / 2) & ~(y_edge | x_edge)
    return thin


def _has_cliff(light: Cube, noise: Array) -> Mask:
    """Tell which events drop from half their height to nothing, as a blob or a tail's head does."""
    side = 2 * REACH + 1
    # The three middle lines are added, straight or along a diagonal, and read in both directions.
    lines = np.array([light, light.swapaxes(1, 2)])[:, :, REACH - 1 : REACH + 2]
    lines = lines[..., np.clip(np.arange(-1, side + 1), 0, side - 1)]
    before, middle, after = np.moveaxis(lines, 2, 0)
    strips = [before[..., k : k + side] + after[..., 2 - k : 2 - k + side] for k in range(3)]
    profiles = np.concatenate(strips + middle[..., 1:-1])
    profiles = np.concatenate([profiles, profiles[..., ::-1]])
    top = np.maximum(profiles[..., 2:], 0)
    # Two steps must be dark, so that a dead column makes no cliff.
    foot, under = np.maximum(profiles[..., 1:-1] + profiles[..., :-2], 0), 3 * noise[:, None]
    cliffs = _drops(top, foot, under) & (2 * top > profiles.max(axis=(0, 2))[:, None])
    # A faint blob shows its cliff only along its whole rim.
    high = 2 * light > light[:, REACH, REACH, None, None]
    inner, outer, length = np.zeros((3, len(light)))
    for values, inside in (light, high), (light.swapaxes(1, 2), high.swapaxes(1, 2)):
        for own, beside in (np.s_[:, 1:], np.s_[:, :-1]), (np.s_[:, :-1], np.s_[:, 1:]):
            rim = inside[own] & ~inside[beside]
            inner += (values[own] * rim).sum(axis=(1, 2))
            outer += (values[beside] * rim).sum(axis=(1, 2))
            length += rim.sum(axis=(1, 2))
    all_round = _drops(np.maximum(inner, 0), np.maximum(outer, 0), length * noise / 2)
    return np.asarray(cliffs.any(axis=(0, 2)) | all_round)


def _drops(top: Array, foot: Array, under: Array) -> Mask:
    """Tell where the light falls as a cliff, given the even light that is as noisy as the foot."""
    missing = np.sqrt(_STAR_STEP * top + under) - np.sqrt(foot + under)
    clear = missing > critical_sigmas(_CLIFF_TRIALS) * math.sqrt((1 + _STAR_STEP) / 2)
    return np.asarray(clear & (foot < _CLIFF * top + np.sqrt(under)))
