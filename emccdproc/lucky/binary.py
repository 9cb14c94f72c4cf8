"""The steps for double stars: speckle interferometry, after Labeyrie (1970)."""

from collections.abc import Collection
from typing import Any

import numpy as np
from astropy.table import Table

from emccdproc._utils import Frames, Region, Shape, check_number
from emccdproc.accumulate.runner import Progress, Runner
from emccdproc.camera.model import ModelOrPath
from emccdproc.io.parser import open_stack
from emccdproc.io.provenance import header_and_wcs
from emccdproc.io.stack import head_length
from emccdproc.lucky.band import Band
from emccdproc.lucky.binary_fit import BinaryFit, Evidence
from emccdproc.lucky.companion import Companion
from emccdproc.lucky.detection import detect
from emccdproc.lucky.doubts import warn_of_doubts
from emccdproc.lucky.options import position_or_box
from emccdproc.lucky.orientation import Orientation, checked_scale
from emccdproc.lucky.sample import sample_of
from emccdproc.lucky.select import lucky_calibration, lucky_options
from emccdproc.lucky.spectrum import SpectrumPass
from emccdproc.lucky.target import window_on

# Fewer frames give Student's t no variance, and fewer pixels hardly a value for each parameter.
_LEAST_FRAMES, _LEAST_PIXELS = 4, 24
# So many first frames show the seeing disc, and a neighbour of a hundredth of its light.
_SAMPLE_FRAMES = 128


def fit_binary(
    frames: Frames, model: ModelOrPath | None, *, guide: Region = None, pixel_scale: Any = None,
    max_separation: float | None = None, threshold: Any = None, raw: bool | None = None,
    saturation: Any = None, overscan: Region = None, skip: str | Collection[str] = (),
    partial: bool = False, threads: int | None = None, progress: Progress | None = None,
    client: Any = None,
) -> BinaryFit:  # fmt: skip
    """
    Search a star for a companion, and measure the pair.

    A pair puts fringes on the mean power spectrum of the frames. They are fitted in all good
    frames, which need not be aligned. :doc:`/binary` explains the method and its limits.

    Parameters
    ----------
    frames : frames
        Anything that `read_frames` takes: short exposures, with at least two pixels per
        lambda/D. Files are read once, in chunks.
    model : `EMCCDModel`, path or None
        The camera, or None for frames that cannot be counted.
    guide : optional
        The star's ``(x, y)`` in the first frames; or a FITS section, slices or a photutils
        aperture in which it is the brightest. Default: the brightest star.
    pixel_scale : float or `~astropy.units.Quantity`, optional
        The size of a pixel, in arcseconds unless it has a unit. It replaces the scale of a WCS.
        North and east come from the WCS. Without one they are taken to be +y and -x.
    max_separation : float, optional
        Search at least so many pixels from the star, as far as the frames allow. The default
        is 32 pixels or 1.5 widths of the seeing disc. Without ``guide``, it also takes in a
        second star that the first frames show within 128 pixels.
    threshold, raw, saturation, overscan, skip, partial, threads, progress, client : optional
        As for `bayes_photon_count`.

    Returns
    -------
    fit : `BinaryFit`
        Whether a companion was ``detected``, and its place and brightness with their errors.

    Raises
    ------
    ValueError
        If the frames are too few or too small, or show no speckles.

    Warns
    -----
    EMCCDWarning
        If the pixels are too coarse, the star is saturated, two stars do not explain the
        fringes, or frames are bad.

    See Also
    --------
    contrast_curve : The faintest companion that would have been found.

    Examples
    --------
    >>> import numpy as np
    >>> from emccdproc import EMCCDModel, fit_binary, simulate_frames
    >>> model = EMCCDModel(84.0, 3.9, 500, 3.9e-3, 4.1e-5)
    >>> y, x = np.indices((48, 48)) - 24
    >>> jitter = np.random.default_rng(1).normal(0, 3, (2, 200, 1, 1))
    >>> star = 30 * np.exp(-((y - jitter[0]) ** 2 + (x - jitter[1]) ** 2) / 3)
    >>> pair = star + 0.3 * np.roll(star, (6, -8), axis=(1, 2))
    >>> fit = fit_binary(simulate_frames(pair, model, 200, rng=1), model, pixel_scale=0.02)
    >>> print(f"{fit.separation:.2f}, {fit.position_angle:.0f}, {fit.flux_ratio:.1f}")
    0.20 arcsec, 53 deg, 0.3
    """
    scale = checked_scale(pixel_scale)
    if max_separation is not None:
        max_separation = check_number("max_separation", max_separation, unit="pix", positive=True)
    options = lucky_options(model, "proportional", threshold, raw, saturation, overscan, skip)
    runner, opened = Runner(threads, progress, client), open_stack(frames, partial=partial)
    position, box = position_or_box(guide, opened.shape)
    if min(opened.shape) < _LEAST_PIXELS:
        raise ValueError(
            f"Frames of {opened.shape[1]} x {opened.shape[0]} pixels are too small to show "
            f"fringes. Read out at least {_LEAST_PIXELS} pixels each way."
        )
    # The groups are shares of all frames, so even a stream's frames must be counted first.
    with opened.rereadable() as stack:
        assert stack.n_frames is not None
        _check_enough(stack.n_frames, stack.name)
        sample = sample_of(stack, lucky_calibration(stack, options), _sample_length(stack.shape))
        window = window_on(sample.long_exposure, position, box, max_separation)
        wcs = header_and_wcs(stack.first.header, stack.first.wcs)[1]
        orientation = Orientation.at(window.star, wcs, scale)
        work = SpectrumPass.learnt_from(sample, window, stack.n_frames)
        del sample
        spectra = runner.total(stack, work)
    spectra.log.warn(stack.name)
    _check_enough(int(np.count_nonzero(spectra.n_frames)), stack.name)
    if (band := Band.of(spectra, window, work.light)) is None:
        raise ValueError(
            f"{stack.name} shows no speckles near x={window.star[1]}, y={window.star[0]}: no "
            "fine detail but noise changes from frame to frame. Name the star with guide=(x, y), "
            "or take shorter exposures of a brighter one."
        )
    found = detect(band)
    warn_of_doubts(found, spectra, work.light, stack.name)
    companion = Companion.of(found, spectra, work.filter) if found.model.pair.size else None
    return BinaryFit(Evidence(stack.name, spectra, found, companion, orientation))


def contrast_curve(
    frames: Frames, model: ModelOrPath | None, *, guide: Region = None, pixel_scale: Any = None,
    max_separation: float | None = None, threshold: Any = None, raw: bool | None = None,
    saturation: Any = None, overscan: Region = None, skip: str | Collection[str] = (),
    partial: bool = False, threads: int | None = None, progress: Progress | None = None,
    client: Any = None,
) -> Table:  # fmt: skip
    """
    Find the faintest companion that `fit_binary` would detect, at each separation.

    If the frames show a companion, these are the limits for a further one. To have both the fit
    and the limits from one reading of the frames, call `BinaryFit.contrast_curve`.

    Parameters
    ----------
    frames, model, guide, pixel_scale, max_separation
        As for `fit_binary`.
    threshold, raw, saturation, overscan, skip, partial, threads, progress, client : optional
        As for `bayes_photon_count`.

    Returns
    -------
    table : `~astropy.table.Table`
        A companion that is ``delta_mag`` magnitudes fainter than the brightest star is detected
        at five sigma half of the time, over all position angles. It is 0 where not even an equal
        star would be. ``separation`` is in arcseconds if there is a WCS or a ``pixel_scale``,
        and else in pixels. It runs from 1.25 speckles to the edge of the search.
    """
    return fit_binary(
        frames, model, guide=guide, pixel_scale=pixel_scale, max_separation=max_separation,
        threshold=threshold, raw=raw, saturation=saturation, overscan=overscan, skip=skip,
        partial=partial, threads=threads, progress=progress, client=client,
    ).contrast_curve()  # fmt: skip


def _sample_length(shape: Shape) -> int:
    return min(_SAMPLE_FRAMES, head_length(shape))


def _check_enough(n_frames: int, name: str) -> None:
    if n_frames < _LEAST_FRAMES:
        raise ValueError(
            f"{name} has too few good frames for the errors to be measured. Give at least "
            f"{_LEAST_FRAMES}, and better some hundreds."
        )
