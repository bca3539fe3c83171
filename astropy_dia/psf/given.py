"""A PSF that the caller or a file gives."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from scipy import ndimage

from ..core.arrays import Array, Shape, cell_centres
from ..errors import InputError, warn
from ..io.headers import keywords
from ..io.images.reading import read_image
from ..io.kinds import PSFLike
from .profiles import NODES, PSF, half_width, oversampling_for

if TYPE_CHECKING:
    from astropy.modeling import Model

#: A model is drawn out to this many FWHM, where seeing has left about 0.3% of the light,
#: but within these numbers of pixels.
MODEL_REACH = 8.0
MODEL_RADII = (15, 60)
#: A smaller image cannot show a star's profile.
SMALLEST_IMAGE = 3
#: Two PSFs are of one shape if either gives the other's flux to this many of their errors,
#: or to this fraction.
AGREEMENT_SIGMA = 2.5
AGREEMENT = 0.05

_KINDS = "A PSF must be a 2-D image of a star, a file of one, or a model with x_0 and y_0."


def as_psf(given: PSFLike | PSF, shape: Shape, fwhm: float) -> PSF:
    """The PSF of an image of this ``shape``, whose seeing is about ``fwhm`` pixels.

    An image is centred on its star, and has the image's own pixels unless its header has the
    DET_SAMP or OVERSAMP card that STPSF writes. A model may vary with ``x_0`` and ``y_0``.
    """
    if isinstance(given, PSF):
        return given
    if {"x_0", "y_0"} <= set(getattr(given, "param_names", ())):
        return _from_model(given, shape, fwhm)
    image, fineness = _pixels(given)
    if image.ndim != 2 or image.dtype.kind not in "iuf" or min(image.shape) < SMALLEST_IMAGE:
        raise InputError(_KINDS)
    if not np.isfinite(image).all() or not image.sum() > 0:
        raise InputError("The PSF's image must be finite, with a positive sum. Subtract its sky.")
    image = image.astype(float)
    if fineness > 1:  # each real pixel gathers the light of this many, along each axis
        box = np.clip((fineness + 1) / 2 - np.abs(np.arange(-fineness, fineness + 1)), 0, 1)
        image = ndimage.convolve(image, np.outer(box, box), mode="constant")
    # An even side puts the star between two pixels, which only a finer table keeps.
    oversampling = max(oversampling_for(half_width(image) / fineness), 2)
    radius = oversampling * (max(image.shape) // (2 * fineness) + 1)
    steps = np.arange(-radius, radius + 1) * fineness / oversampling
    places = np.meshgrid(*(steps + (side - 1) / 2 for side in image.shape), indexing="ij")
    table = ndimage.map_coordinates(image, places, mode="grid-constant")
    return PSF.from_nodes(table[None], oversampling, shape)


def flux_bias(psf: PSF, truth: PSF) -> float:
    """The fractional error of a flux that is fitted with ``psf``, if stars look like ``truth``."""
    x, y = cell_centres(psf.shape, 3)
    radius = min(psf.radius, truth.radius)
    fitted, true = (one.draw(x, y, 0 * x, 0 * y, radius) for one in (psf, truth))
    return float(np.sum(fitted * true) / np.sum(fitted**2) - 1)


def checked(psf: PSF, measured: PSF | None) -> PSF:
    """Return a given PSF, with the error that the one measured on the stars shows it to have."""
    if measured is None or not measured.confirmed:
        return psf
    bias, allowed = flux_bias(psf, measured), AGREEMENT_SIGMA * measured.error
    if abs(bias) > max(allowed, AGREEMENT):
        warn(
            f"The given PSF makes the stars' fluxes {abs(bias):.0%} too "
            f"{'high' if bias > 0 else 'low'}, which was added to the errors. Check that it is "
            "this image's, with the same pixels, or leave it out to use the stars' own."
        )
    error = float(np.sqrt(max(bias**2 - allowed**2, 0)))
    return replace(psf, error=error, misfit=measured.misfit)


def _pixels(given: PSFLike) -> tuple[Array, int]:
    """The image, and how many of its pixels span one of the detector's."""
    if isinstance(given, str | os.PathLike | fits.HDUList) or hasattr(given, "header"):
        try:
            given = read_image(given)
        except InputError as error:
            raise InputError(f"{error} {_KINDS}") from error
    if isinstance(given, NDData):
        return np.asarray(given.data), max(round(keywords.oversampling(given.meta)), 1)
    try:
        return np.asarray(getattr(given, "array", given)), 1  # a convolution kernel has .array
    except ValueError as error:
        raise InputError(_KINDS) from error


def _from_model(model: "Model", shape: Shape, fwhm: float) -> PSF:
    oversampling = max(oversampling_for(fwhm), 2)
    radius = oversampling * int(np.clip(MODEL_REACH * fwhm, *MODEL_RADII))
    steps = np.arange(-radius, radius + 1) / oversampling
    varies = hasattr(model, "grid_xypos")
    model, tables = model.copy(), []
    for x, y in zip(*cell_centres(shape, NODES if varies else 1), strict=True):
        model.x_0, model.y_0 = x, y
        tables.append(np.nan_to_num(np.asarray(model(*np.meshgrid(x + steps, y + steps)), float)))
    if not np.sum(tables, axis=(1, 2)).min() > 0:
        raise InputError("The PSF model has no positive flux. Give it a positive amplitude.")
    return PSF.from_nodes(np.array(tables), oversampling, shape)
