"""The counting step."""

from collections.abc import Collection
from typing import Any

from astropy.nddata import CCDData

from emccdproc._utils import Frames, Region
from emccdproc.accumulate.runner import Progress, Runner
from emccdproc.calibration.options import count_options
from emccdproc.camera.model import ModelOrPath
from emccdproc.io.provenance import check_add_keyword
from emccdproc.products.job import open_job


def bayes_photon_count(
    frames: Frames, model: ModelOrPath, *, method: str = "unbiased", threshold: Any = None,
    shifts: Any = None, upsample: int = 1, flat: Any = None, raw: bool | None = None,
    saturation: Any = None, overscan: Region = None, skip: str | Collection[str] = (),
    partial: bool = False, threads: int | None = None, progress: Progress | None = None,
    client: Any = None, add_keyword: Any = True,
) -> CCDData:  # fmt: skip
    """
    Count the photons that each pixel received over a stack of EMCCD frames.

    Parameters
    ----------
    frames : frames
        In adu, raw or with only a bias, overscan or plane subtracted. Anything that
        `read_frames` takes; files are read in chunks. Masked and NaN samples are
        skipped, and so are no-data values such as -3.4e38. The input is not modified.
    model : `EMCCDModel` or path
        The camera at the same settings, from `emccd_dark_fit`.
    method : str, optional
        "unbiased", or one of the paper's: "bayes_threshold", "full_posterior", "basden",
        "threshold", "linear_threshold" and "proportional". See :doc:`/methods`.
    threshold : float, optional
        ADU above the bias; a whole number means "strictly above". By default it comes
        from the model. "unbiased" and "proportional" use none.
    shifts : array or "wcs", optional
        Shape ``(n_frames, 2)``: the ``(dy, dx)`` by which to move each frame, as in
        `scipy.ndimage.shift`. Each sample lands in the nearest output pixel. "wcs" moves the
        frames of each file by the offset of its WCS from the first file's.
    upsample : int, optional
        Output pixels per detector pixel, each way. Flux is conserved, and errors are
        right when summed over an aperture.
    flat : array, `~astropy.nddata.CCDData` or path, optional
        A flat field that moves with each frame. Without shifts, `ccdproc.flat_correct` on
        the result does the same.
    raw : bool, optional
        Whether the frames still have their bias. Needed only if an error asks for it.
    saturation : float, optional
        The value at which these frames saturate. By default it comes from the header, the
        model or the data.
    overscan : str or tuple of slices, optional
        Pixels outside the image area. Default: ``BIASSEC`` in the header.
    skip : str or list of str, optional
        Corrections to switch off: "level", "overscan", "bias_structure", "trail",
        "hot_pixels", "cosmic_rays", "saturation", "gain_drift", "dark_current", "flicker",
        "cic_gradient", "bad_frames" or "all". See :doc:`/calibration`.
    partial : bool, optional
        Count the whole frames of a file that was cut short, instead of raising.
    threads : int, optional
        Most threads to use. Default: the available cores, up to four.
    progress : callable, optional
        Called with the frames done and the frames in all, which is None for a generator.
    client : `distributed.Client`, optional
        Count on this cluster, whose workers must see the same files. A generator stays local.
    add_keyword : bool, str, `~ccdproc.Keyword` or dict, optional
        Header entry to record, as in ccdproc. The ``EM*`` cards are always written.

    Returns
    -------
    image : `~astropy.nddata.CCDData`
        Electrons in all frames, dark signal removed, with a positive
        `~astropy.nddata.StdDevUncertainty`. A pixel with missing samples is scaled up to
        the full number of frames. Pixels with no sample, and saturated ones, are masked.

    Raises
    ------
    ValueError
        If the frames cannot be counted, or not with this model.

    Warns
    -----
    EMCCDWarning
        If the result may be wrong.

    Notes
    -----
    The model accounts for the noise of each frame, so an input uncertainty of that kind is
    replaced. A master bias's error is the same in all frames and is propagated. Errors
    that all pixels share, such as the gain's, are in the header, and ``EMSUMERR`` is what
    they give to the total flux. See :doc:`/photometry`.

    References
    ----------
    Lantz, Blanchet, Furfaro and Devaux 2008, "Multi-imaging and Bayesian estimation for
    photon counting with EMCCDs", MNRAS 386, 2262.

    Examples
    --------
    >>> import numpy as np
    >>> from emccdproc import EMCCDModel, bayes_photon_count, simulate_frames
    >>> model = EMCCDModel(84.0, 3.9, 500, 3.9e-3, 4.1e-5)
    >>> frames = simulate_frames(np.full((64, 64), 0.1), model, 200, rng=1)
    >>> image = bayes_photon_count(frames, model)
    >>> round(float(image.data.mean())), image.unit
    (20, Unit("electron"))
    """
    check_add_keyword(add_keyword)
    options = count_options(model, threshold, raw, saturation, overscan, skip)
    runner = Runner(threads, progress, client)
    with open_job(frames, options, runner, method, partial, shifts, upsample, flat) as job:
        return job.count().ccd(job.stack.first, "bayes_photon_count", add_keyword)
