"""A result cut down to what measuring needs, with its images compressed."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits
from scipy import ndimage

from ..core.arrays import Array, thinned
from ..core.basis import BasisSet
from ..core.layout import Layout
from ..difference.record import Subtraction
from ..difference.solution import Solution
from ..measure.detection import bright_leverages
from ..measure.photometry import Photometer

#: The difference is rounded to this share of its noise, which adds 0.3% to that noise.
_DIFFERENCE_STEP = 0.25
#: The noise is rounded to this share of itself, at worst.
_SIGMA_STEP = 0.02
#: Both shares are of the noise at this quantile, so that they hold where the image is deepest.
_DEEPEST = 0.01
#: The light beneath sources only judges them, so it is rounded to twice the noise or to 2.5%.
_HOST_STEP, _HOST_SHARE = 2.0, 0.025
#: Tiles of this many rows compress well, and are quick to read.
_TILE_ROWS = 64
#: The inputs' noise is described from this many pixels, and as many of those that are this much
#: noisier than the sky. A pixel's light has changed if it is this many sigma from zero.
_NOISE_SAMPLE, _NOISY, _CHANGED_SIGMA = 20_000, 1.2, 3
#: A direction of the kernel's variation this far below the strongest is rounding error.
_NEGLIGIBLE = 1e-9


def cut_down(subtraction: Subtraction, photometer: Photometer) -> Subtraction:
    """With the PSF and the fit's hold on bright sources worked out, in place of their sources."""
    if subtraction.leverages is not None:
        return subtraction
    tables = photometer.psf.tables
    tables = replace(tables, kernels=tables.kernels.astype(np.float32))
    return replace(
        subtraction,
        solution=_kernel_alone(subtraction.solution),
        psfs={"difference": replace(photometer.psf, tables=tables)},
        leverages=bright_leverages(photometer),
    )


def _kernel_alone(solution: Solution) -> Solution:
    """The same kernel in as few basis functions as it has spatial terms."""
    kernels, layout = solution.basis.kernels, solution.layout
    table, background = layout.split(solution.coefficients)
    if len(kernels) > 1:
        mix, strengths, terms = np.linalg.svd(table[1:], full_matrices=False)
        used = strengths > _NEGLIGIBLE * strengths[0]
        kernels = np.concatenate([kernels[:1], np.tensordot(mix.T[used], kernels[1:], 1)])
        table = np.vstack([table[:1], strengths[used, None] * terms[used]])
        degrees = (layout.degrees[0], *[max(layout.degrees[1:])] * int(used.sum()))
        layout = Layout(degrees, layout.background_degree)
    return replace(
        solution,
        basis=BasisSet._trusted(kernels, "the kernel's own components"),
        layout=layout,
        coefficients=layout.join(table, background),
        influence=None,
    )


def compressed_images(
    subtraction: Subtraction, header: fits.Header
) -> tuple[list[fits.CompImageHDU], dict[str, Any]]:
    """The HDUs, and the figures with which `stand_ins` makes the other images from them."""
    sigma, model = subtraction.sigma, subtraction.model
    noise, sky = float(np.quantile(thinned(sigma), _DEEPEST)), float(np.median(thinned(model)))
    knee = _HOST_STEP * noise / _HOST_SHARE
    host = np.rint(np.arcsinh((model - sky) / knee) / _HOST_SHARE).astype(np.int16)
    tiles = {"tile_shape": (min(_TILE_ROWS, len(sigma)), sigma.shape[1])}

    def rounded(name: str, image: Array, step: float, **options: Any) -> fits.CompImageHDU:
        return fits.CompImageHDU(image, name=name, quantize_level=-step, **tiles, **options)

    def exact(name: str, image: Array) -> fits.CompImageHDU:
        return fits.CompImageHDU(image, name=name, compression_type="GZIP_2", **tiles)

    dither = {"quantize_method": 1, "dither_seed": 1}
    hdus = [
        rounded(
            "DIFFERENCE", subtraction.difference, _DIFFERENCE_STEP * noise, header=header, **dither
        ),
        exact("MASK", subtraction.mask.view(np.uint8)),
        rounded("UNCERT", sigma, _SIGMA_STEP * noise),
        exact("FLAGS", subtraction.flags),
        exact("HOST", host),
    ]
    variances = {name: _variance_terms(subtraction, name, sky) for name in ("target", "reference")}
    return hdus, {"sky": sky, "knee": knee, "share": _HOST_SHARE, "variances": variances}


def _variance_terms(subtraction: Subtraction, name: str, sky: float) -> list[float]:
    """An input's variance as a sum of the `_predictors`, and last its floor."""
    good = np.flatnonzero(~subtraction.mask) if not subtraction.mask.all() else np.arange(1)
    noisy = good[subtraction.sigma.flat[good] > _NOISY * np.median(thinned(subtraction.sigma))]
    index = np.concatenate([part[:: 1 + len(part) // _NOISE_SAMPLE] for part in (good, noisy)])
    own = subtraction.images[f"{name}_sigma"].flat[index].astype(float)
    predictors = _predictors(subtraction.sigma, subtraction.model - sky, subtraction.difference)
    design = np.column_stack([image.flat[index] for image in predictors]) / own[:, None] ** 2
    norms = np.linalg.norm(design, axis=0) + np.finfo(float).tiny
    terms = np.linalg.lstsq(design / norms, np.ones(len(own)), rcond=1e-4)[0] / norms
    return [*terms.tolist(), float(np.quantile(own, _DEEPEST) ** 2)]


def _predictors(sigma: Array, light: Array, difference: Array) -> list[Array]:
    """The difference's variance, the steady light, the light that changed, and a constant.

    The light's curvature comes last. It makes the stars of the convolved input sharper again.
    """
    changed = difference * (np.abs(difference) > _CHANGED_SIGMA * sigma)
    return [sigma.astype(float) ** 2, light, changed, np.ones_like(light), ndimage.laplace(light)]


def stand_ins(
    difference: Array, sigma: Array, host: Array, figures: dict[str, Any], solution: Solution
) -> dict[str, Array]:
    """The inputs and their noise, as far as the difference and the rounded light tell them."""
    light = figures["knee"] * np.sinh(host * figures["share"])
    images = {"model": light + figures["sky"]}
    images["target"] = images["model"] + difference
    images["reference"] = (images["model"] - solution.background_map()) / solution.scale_map()
    predictors = _predictors(sigma, light, difference)
    for name, (*terms, floor) in figures["variances"].items():
        variance = sum(term * image for term, image in zip(terms, predictors, strict=False))
        images[f"{name}_sigma"] = np.sqrt(np.maximum(variance, floor))
    return {name: image.astype(difference.dtype) for name, image in images.items()}
