"""What a subtraction returns."""

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from astropy.nddata import CCDData
from astropy.table import Table

from . import storage
from .core.arrays import Array
from .core.basis import BasisSet
from .core.threads import use_threads
from .io.kinds import Length
from .io.saving import check_destination
from .measurements import Measurements
from .report import plots
from .report.summary import summarize
from .validation import in_pixels, whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DIAResult(Measurements):
    """A difference image, the model behind it, and the means to measure it.

    It comes from `subtract`, `DIAFitter.fit` or `DIAResult.read`. Everything lies on the
    target's grid, and positions are zero-based ``(x, y)``. Print it for a summary.

    Examples
    --------
    >>> from astropy_dia import datasets, subtract
    >>> pair = datasets.simulate_pair()
    >>> result = subtract(pair.target, pair.reference)
    >>> result.difference.shape, result.choices["convolve"], result.quality["poor"]
    ((300, 400), 'reference', False)
    """

    @cached_property
    def difference(self) -> CCDData:
        """Target less matched reference, on the target's flux scale, with uncertainty and mask."""
        return self._image(self._record.difference, self._record.sigma)

    @property
    def model(self) -> Array:
        """The reference as matched to the target, background included.

        If the target was convolved, this is ``scale * reference + background``.
        """
        self._record.require_whole("the model")
        return self._record.model

    @cached_property
    def normalized(self) -> Array:
        """The difference in units of its uncertainty."""
        return self._record.difference / self._record.sigma

    @property
    def flags(self) -> Array:
        """Why each pixel is masked, or that it was rejected from the fit; see `PixelFlag`."""
        return self._record.flags

    @cached_property
    def scale(self) -> Array:
        """The photometric scale factor, target over reference, at each pixel."""
        return self._record.solution.scale_map()

    @cached_property
    def background(self) -> Array:
        """What is added to the scaled reference, sky included, at each pixel."""
        return self._record.solution.background_map()

    @property
    def basis(self) -> BasisSet:
        """The kernel's basis, as given or as chosen."""
        return self._record.solution.basis

    @property
    def degrees(self) -> tuple[int, ...]:
        """Each basis function's degree across the image. The first is the scale factor's."""
        return self._record.solution.layout.degrees

    @property
    def coefficients(self) -> Array:
        """The polynomial of each basis function in turn, and last the background's.

        Terms run 1, eta, xi, eta**2, eta*xi, xi**2 and so on. If ``choices["spatial"]`` is
        ``"spline"``, those past the cubic are splines. The model takes the convolved image to
        the other one.
        """
        return self._record.solution.coefficients

    @property
    def covariance(self) -> Array:
        """The formal covariance of `coefficients`, computed on first use."""
        return self._record.solution.covariance

    @property
    def settings(self) -> dict[str, Any]:
        """The fitter's options as they were given."""
        return dict(self._record.settings)

    @property
    def choices(self) -> dict[str, Any]:
        """What was used, whether given or chosen. :doc:`/conventions` lists the keys."""
        return dict(self._record.choices)

    @property
    def quality(self) -> dict[str, Any]:
        """Figures of merit to cut on, and the verdict ``"poor"``; see :ref:`quality`."""
        return dict(self._record.quality)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that the subtraction issued."""
        return self._record.warnings

    def kernel_at(self, x: Length, y: Length) -> Array:
        """The kernel at a position, oriented for true convolution.

        Parameters
        ----------
        x, y : float or `~astropy.units.Quantity`
            Zero-based pixel coordinates.

        Returns
        -------
        `~numpy.ndarray`
            It sums to the scale factor or, if the target was convolved, to its inverse.

        Examples
        --------
        >>> from astropy_dia import datasets, subtract
        >>> pair = datasets.simulate_pair()
        >>> result = subtract(pair.target, pair.reference)
        >>> bool(abs(result.kernel_at(200, 100).sum() - result.scale[100, 200]) < 1e-9)
        True
        """
        return self._record.solution.kernel.at(in_pixels("x", x), in_pixels("y", y))

    def summary(self) -> str:
        """The choices made and the figures of merit, as text.

        Returns
        -------
        str

        Examples
        --------
        >>> from astropy_dia import datasets, subtract
        >>> pair = datasets.simulate_pair()
        >>> print(subtract(pair.target, pair.reference).summary())
        image      400 x 300 pixels, adu
        ...
        verdict    good
        """
        return summarize(self._record)

    def plot(self) -> "Figure":
        """Show at a glance whether the subtraction worked.

        Returns
        -------
        `matplotlib.figure.Figure`
            The inputs, the normalised difference, its histogram, the kernel and the scale factor.

        Examples
        --------
        >>> from astropy_dia import datasets, subtract
        >>> pair = datasets.simulate_pair()
        >>> figure = subtract(pair.target, pair.reference).plot()
        >>> figure.savefig("overview.png")
        """
        return plots.overview(self._record)

    def plot_candidates(self, candidates: Table | None = None, *, count: int = 8) -> "Figure":
        """Show sources as cut-outs of the reference, the target and the difference.

        Parameters
        ----------
        candidates : `~astropy.table.Table`, optional
            From `detect` or `photometry`. By default, what `detect` finds.
        count : int
            How many of the first rows to show.

        Returns
        -------
        `matplotlib.figure.Figure`

        Examples
        --------
        >>> from astropy_dia import datasets, subtract
        >>> pair = datasets.simulate_pair()
        >>> figure = subtract(pair.target, pair.reference).plot_candidates(count=4)
        """
        candidates = self.detect() if candidates is None else candidates
        return plots.candidates(self._record, candidates[: whole_number("count", count, 1, 100)])

    def write(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, compact: bool = False
    ) -> None:
        """Save everything in one FITS file, which `~astropy.nddata.CCDData.read` also opens.

        The file appears only once it is complete.

        Parameters
        ----------
        path : path-like
            Compressed if it ends in ``.gz``.
        overwrite : bool
            Whether to replace an existing file.
        compact : bool
            Keep only what measuring needs, compressed to less than one input's size. That adds
            0.3% to the noise. See :doc:`/format`.

        Examples
        --------
        >>> from astropy_dia import datasets, subtract
        >>> pair = datasets.simulate_pair()
        >>> subtract(pair.target, pair.reference).write("difference.fits")
        """
        record, destination = self._record, Path(path).expanduser()
        check_destination(destination, overwrite)
        if compact:
            with use_threads():
                record = storage.cut_down(record, self._tables.photometer)
        else:
            record.require_whole("a whole file")
        storage.write(record, destination, overwrite)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "DIAResult":
        """Open a file made by `write`.

        Parameters
        ----------
        path : path-like
            Of this release or of any earlier one.

        Returns
        -------
        DIAResult

        Examples
        --------
        >>> from astropy_dia import DIAResult, datasets, subtract
        >>> pair = datasets.simulate_pair()
        >>> subtract(pair.target, pair.reference).write("saved.fits")
        >>> DIAResult.read("saved.fits").choices["convolve"]
        'reference'
        """
        return cls(storage.read(Path(path).expanduser()))

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        (height, width), quality = self._record.shape, self._record.quality
        verdict = "poor" if quality["poor"] else "good"
        return f"<DIAResult: {width} x {height} pixels, scale {quality['scale']:.4g}, {verdict}>"
