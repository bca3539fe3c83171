"""The entry points: `DIAFitter` for registered images, `subtract` for any."""

from collections.abc import Sequence
from typing import Any

from .core.basis import BasisSet
from .core.threads import use_threads
from .errors import warn
from .fitting import subtraction
from .fitting.settings import DEFAULTS, Settings
from .frames.alignment import Template
from .frames.noise_model import NoiseModel
from .io.reading import read_image
from .result import DIAResult


class DIAFitter:
    """Matches the PSF, flux scale and sky of two registered images, and subtracts them.

    Whatever is left at "auto" is chosen from the data and recorded in `DIAResult.choices`.

    Parameters
    ----------
    basis : "auto" or BasisSet
        The kernel's basis functions.
    scale_degree, background_degree : "auto" or int
        The polynomial degrees of the photometric scale factor and of the background.
    shape_degree : "auto", int or sequence of int
        The degree of the kernel's shape, or of each function of a given basis.
    convolve : {"auto", "reference", "target"}
        The image to convolve. It should be the sharper one.
    pixels : {"auto", "all"}
        Fit a sample of the informative pixels, or every usable one.
    regularization : "auto" or float
        "auto" smooths the kernel as far as the evidence allows, and removes the bias that noise
        in the convolved image causes. 0 is the paper's plain least squares. Any other number
        weighs a smoothness penalty against the data; try 1e-5 to 1e-2.
    preblur : "auto", float or (float, float)
        The FWHM in pixels of a Gaussian blur of both images, or of the target and of the
        reference; 0 for none. "auto" blurs only with the automatic basis, and only as much as
        undersampling or crossed PSFs call for.
    sigma_clip : float or None
        The threshold for rejecting pixels and objects from the fit. None rejects nothing.
    max_iterations : int
        The most fits to make. 1 is a single fit, weighted by the data.
    threads : int, optional
        By default, as many as NumPy's BLAS may use.

    Examples
    --------
    >>> from astropy_dia import BasisSet, DIAFitter, datasets
    >>> pair = datasets.simulate_pair()
    >>> fitter = DIAFitter(BasisSet.mixed(12, inner_radius=4), scale_degree=1, shape_degree=2)
    >>> fitter.fit(pair.target, pair.reference).degrees[:3]
    (1, 2, 2)
    """

    def __init__(
        self,
        basis: BasisSet | str = "auto",
        *,
        scale_degree: int | str = "auto",
        shape_degree: int | Sequence[int] | str = "auto",
        background_degree: int | str = "auto",
        convolve: str = "auto",
        pixels: str = "auto",
        regularization: float | str = "auto",
        preblur: float | tuple[float, float] | str = "auto",
        sigma_clip: float | None = DEFAULTS["sigma_clip"],
        max_iterations: int = DEFAULTS["max_iterations"],
        threads: int | None = None,
    ) -> None:
        self._settings = Settings.parse(
            basis=basis,
            scale_degree=scale_degree,
            shape_degree=shape_degree,
            background_degree=background_degree,
            convolve=convolve,
            pixels=pixels,
            regularization=regularization,
            preblur=preblur,
            sigma_clip=sigma_clip,
            max_iterations=max_iterations,
            threads=threads,
        )

    def fit(
        self,
        target: Any,
        reference: Any,
        *,
        regions: Any = None,
        exclude: Any = None,
        target_noise: NoiseModel | None = None,
        reference_noise: NoiseModel | None = None,
    ) -> DIAResult:
        """Fit the model to two images on one grid. Neither is modified.

        Parameters
        ----------
        target, reference : `~astropy.nddata.CCDData`, or anything that `read_image` reads
            Registered to within a few pixels. The reference may be larger than the target by
            an equal margin on opposite sides.
        regions, exclude : region, sequence of regions, path-like or array of bool, optional
            Where to fit, and where not to. The whole image is subtracted either way. A point
            stands for a stamp around it.
        target_noise, reference_noise : NoiseModel, optional
            By default the noise comes from the uncertainty, else the header, else the pixels.

        Returns
        -------
        DIAResult

        Raises
        ------
        InputError, AlignmentError, FitError
            With the cause and the remedy.

        Warns
        -----
        DIAWarning
            If the subtraction is poor, or the stated noise is not credible.

        Examples
        --------
        >>> from astropy_dia import DIAFitter, datasets
        >>> pair = datasets.simulate_pair()
        >>> round(DIAFitter().fit(pair.target, pair.reference).quality["scale"], 2)
        0.8
        """
        images = read_image(target), read_image(reference)
        with use_threads(self._settings.threads):
            record = subtraction.run(
                *images,
                self._settings,
                regions=regions,
                exclude=exclude,
                target_noise=target_noise,
                reference_noise=reference_noise,
            )
        return _reported(record)

    def __repr__(self) -> str:
        given = {name: value for name, value in self._settings.as_dict().items() if value != "auto"}
        return f"DIAFitter({', '.join(f'{name}={value!r}' for name, value in given.items())})"


def subtract(
    target: Any,
    reference: Any,
    *,
    regions: Any = None,
    exclude: Any = None,
    target_noise: NoiseModel | None = None,
    reference_noise: NoiseModel | None = None,
    **options: Any,
) -> DIAResult:
    """Read two images of one field, align them, and subtract the reference from the target.

    Parameters
    ----------
    target, reference : path-like, HDU, array or `~astropy.nddata.NDData`
        Anything that `read_image` reads. Only the reference is moved, as by `align`.
    regions, exclude, target_noise, reference_noise : optional
        As in `DIAFitter.fit`.
    **options
        Any argument of `DIAFitter`, to override an automatic choice.

    Returns
    -------
    DIAResult

    Examples
    --------
    >>> from astropy_dia import datasets, subtract
    >>> pair = datasets.simulate_pair()
    >>> result = subtract(pair.target, pair.reference[20:, 30:])
    >>> result.choices["alignment"]
    'shifted by (30, 20) pixels'
    """
    settings = Settings.parse(**options)
    target, reference = read_image(target), read_image(reference)
    with use_threads(settings.threads):
        record, _ = subtraction.align_and_run(
            target,
            Template(reference, reference_noise),
            settings,
            regions=regions,
            exclude=exclude,
            target_noise=target_noise,
        )
    return _reported(record)


def _reported(record: subtraction.Subtraction) -> DIAResult:
    for message in record.warnings:
        warn(message)
    return DIAResult(record)
