"""The benchmark's images, and the quality of a subtraction against their truth."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from astropy_dia import datasets

FWHM = 4.2


@dataclass(frozen=True)
class Scene:
    """``stars`` and ``variables`` have rows of x, y and flux. ``skies`` is (reference, target)."""

    target: Any
    reference: Any
    scale: Any
    stars: Any
    variables: Any
    skies: tuple[Any, Any]

    @staticmethod
    def variance(image: Any) -> Any:
        gain, read_noise = image.meta["GAIN"], image.meta["RDNOISE"]
        return image.data.clip(0) / gain + (read_noise / gain) ** 2


def wide_field(side: int) -> Scene:
    """6000 stars in 2048 by 2048 pixels, under thin cloud; a hundredth of them saturate.

    Smaller fields are as dense, and up to 40 stars vary, but no more than one in ten.
    """
    stars = round(6000 * (side / 2048) ** 2)
    pair = datasets.simulate_pair(
        shape=(side, side),
        stars=stars,
        variables=min(40, stars // 10),
        target_fwhm=FWHM,
        cloud=0.1,
        brightest=3e6,
    )
    for image in pair.target, pair.reference:
        image.mask = image.data >= image.meta["SATURATE"]
    tables = (
        np.c_[table["x"], table["y"], table["flux"].value] for table in (pair.stars, pair.variables)
    )
    scale = pair.scale.astype("f4")
    return Scene(pair.target, pair.reference, scale, *tables, (250, 400 + 300 * (0.8 - scale)))


def significance(difference: Any, variance: Any, fwhm: float) -> Any:
    """A Gaussian matched filter, in units of the given noise."""
    sigma = fwhm / 2.355
    noise = ndimage.gaussian_filter(variance, sigma / np.sqrt(2)) / (4 * np.pi * sigma**2)
    return ndimage.gaussian_filter(difference, sigma) / np.sqrt(noise)


def peaks(score: Any) -> Any:
    return (np.abs(score) > 5) & (np.abs(score) == ndimage.maximum_filter(np.abs(score), 7))


def quality(scene: Scene, difference: Any, mask: Any) -> dict[str, float]:
    """Judge every tool by the inputs' photon noise, on the same ground less its own mask.

    ``false`` counts 5-sigma peaks that are not variables, per megapixel. ``bright`` is the rms
    significance at the hundred brightest stars. ``masked`` is in per cent.
    """
    ground = np.pad(np.ones(np.subtract(mask.shape, 64), bool), 32)
    ground &= ~ndimage.maximum_filter(scene.target.mask | scene.reference.mask, 21)
    variables = np.zeros(mask.shape, bool)
    variables[*np.rint(scene.variables[:, 1::-1]).astype(int).T] = True
    ground &= ~ndimage.maximum_filter(variables, 29)
    variance = scene.variance(scene.target) / scene.scale**2 + scene.variance(scene.reference)
    judged = ground & ~mask
    score = significance(np.where(judged, np.asarray(difference), 0), variance, FWHM)
    x, y = (
        np.rint(scene.stars[np.argsort(-scene.stars[:, 2]), :2])
        .astype(int)
        .clip(0, len(mask) - 1)
        .T
    )
    return {
        "false": 1e6 * np.sum(peaks(score) & judged) / judged.sum(),
        "bright": float(np.sqrt(np.mean(score[y, x][judged[y, x]][:100] ** 2))),
        "masked": 100 * np.mean(mask[ground]),
    }
