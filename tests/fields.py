"""Test images, drawn with nothing from the package."""

import numpy as np
from astropy.nddata import CCDData
from scipy import special

GAIN, READ_NOISE = 2.0, 8.0


def gaussian_field(shape, count, seed=0, fwhm=4.0, sky=1000.0, decades=(2, 5)):
    """Section 4.1's noiseless reference."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, shape[1], count), rng.uniform(0, shape[0], count)
    return sky + gaussians(shape, x, y, 10 ** rng.uniform(*decades, count), fwhm)


def gaussians(shape, x, y, flux, fwhm):
    """Stars integrated over the pixels; ``fwhm`` may be a pair (x, y)."""

    def profiles(centres, length, width):
        edges = (np.arange(length + 1) - 0.5 - np.reshape(centres, (-1, 1))) / (width / 2.35482)
        return np.diff(special.ndtr(edges), axis=1)

    across, down = np.resize(fwhm, 2)
    return (profiles(y, shape[0], down).T * flux) @ profiles(x, shape[1], across)


def catalogue(shape, count, seed=0, brightest=2e5):
    rng = np.random.default_rng(seed)
    flux = np.minimum(2000 * rng.uniform(size=count) ** -1.5, brightest)
    return rng.uniform(0, shape[1], count), rng.uniform(0, shape[0], count), flux


def observe(light, seed, frames=1, sky=400.0, **options):
    rng, gain, read_noise = np.random.default_rng(seed), GAIN * frames, READ_NOISE * frames**0.5
    data = (rng.poisson((light + sky) * gain) + rng.normal(0, read_noise, light.shape)) / gain
    return CCDData(
        data.astype("f4"), unit="adu", meta={"GAIN": gain, "RDNOISE": read_noise}, **options
    )


def star_pair(
    shape=(200, 200), count=120, target_fwhm=4.0, reference_fwhm=3.0, frames=16, seed=0, extra=0
):
    """A target at 0.8 of the reference's flux, plus any ``extra`` light."""
    stars = catalogue(shape, count, seed)
    target = observe(0.8 * gaussians(shape, *stars, target_fwhm) + extra, seed + 100)
    return target, observe(gaussians(shape, *stars, reference_fwhm), seed + 200, frames, sky=250)


def robust_std(values):
    return 1.4826 * np.median(np.abs(values - np.median(values)))


def scatter(result):
    return robust_std(result.normalized[~result.difference.mask])


def worst_star(result, width=1.6):
    """The highest significance, by a plain Gaussian filter, among the unmasked pixels."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(np.where(result.difference.mask, 0, result.normalized), width)
    return np.abs(smooth).max() / robust_std(smooth[~result.difference.mask])
