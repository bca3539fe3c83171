"""The methods of `DIAResult` that measure the difference image."""

from functools import cached_property
from typing import Any

import numpy as np
from astropy import units as u
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import QTable

from . import storage
from .core.arrays import Array, cell_centres
from .core.threads import use_threads
from .errors import InputError
from .fitting import stamp_check
from .fitting.subtraction import Subtraction
from .flags import PixelFlag
from .io.positions import read_positions
from .measure import difference_psf, filtering, injection
from .measure.detection import find_candidates
from .measure.export import flux_table
from .measure.photometry import Photometer
from .measure.vetting import forced
from .validation import one_of, positive_number, whole_number


class Measurements:
    """Kept apart from `DIAResult` for the sake of the reader; not for use by itself."""

    def __init__(self, record: Subtraction) -> None:
        self._record = record

    def _image(self, data: Array, sigma: Array, mask: Array | None = None) -> CCDData:
        return CCDData(
            data,
            unit=self._record.unit,
            uncertainty=StdDevUncertainty(sigma, copy=False),
            mask=self._record.mask if mask is None else mask,
            wcs=self._record.wcs,
            meta=storage.annotated_meta(self._record),
        )

    @cached_property
    def _own_photometer(self) -> Photometer:
        with use_threads():
            return Photometer(self._record, difference_psf.measured(self._record).psf)

    def _photometer(self, psf: Any) -> Photometer:
        if psf is None:
            return self._own_photometer
        return Photometer(self._record, difference_psf.from_caller(psf, self._record))

    def _fluxes(self, flux: Any) -> Array:
        try:
            values = u.Quantity(flux, self._record.reference_unit, float).value
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Fluxes must be numbers, in {self._record.reference_unit}."
            ) from error
        if not np.isfinite(values).all():
            raise InputError("Some fluxes are NaN or infinite. Remove them.")
        return np.ravel(values)

    def psf_at(self, x: float, y: float) -> Any:
        """The difference image's PSF at a position.

        It is measured on the reference's stars and carried through the kernel, unless the
        target is much the deeper image.

        Parameters
        ----------
        x, y : float
            Zero-based pixel coordinates.

        Returns
        -------
        `photutils.psf.ImagePSF`
            Of unit flux, placed at ``(x, y)``.

        Examples
        --------
        >>> import numpy as np
        >>> from astropy_dia import datasets, subtract
        >>> pair = datasets.simulate_pair()
        >>> psf = subtract(pair.target, pair.reference).psf_at(200, 150)
        >>> y, x = np.mgrid[:300, :400]
        >>> round(float(psf(x, y).sum()), 2)
        1.0
        """
        return difference_psf.as_model(self._own_photometer.psf, float(x), float(y))

    @cached_property
    def psf(self) -> Any:
        """The PSF of the whole frame, as a `photutils.psf.GriddedPSFModel` of unit flux."""
        return difference_psf.as_gridded_model(self._own_photometer.psf)

    def photometry(
        self, positions: Any, *, method: str = "psf", radius: float | None = None, psf: Any = None
    ) -> QTable:
        """Measure the change in flux at fixed positions.

        Parameters
        ----------
        positions : array-like, `~astropy.coordinates.SkyCoord`, table, regions or path-like
            Where the sources lie in the target: rows of ``(x, y)``, sky positions, or a table
            or file of either. See :doc:`/positions`.
        method : {"psf", "aperture"}
            Fit the PSF, or sum within a circle and correct for the PSF's light outside it.
        radius : float, optional
            Of the aperture, in pixels. By default, 1.5 times the FWHM.
        psf : 2-D array or PSF model, optional
            The PSF of the difference image, in place of the measured one. It is normalised here.

        Returns
        -------
        `~astropy.table.QTable`
            ``x, y, flux, flux_err, snr, flags``, with ``ra, dec`` if there is a WCS and ``id``
            if the positions have names. Fluxes are on the reference's scale. Errors include
            correlated noise and the scale factor's own error. See `SourceFlag`.

        Examples
        --------
        >>> from astropy_dia import datasets, subtract
        >>> pair = datasets.simulate_pair()
        >>> table = subtract(pair.target, pair.reference).photometry(pair.variables)
        >>> pulls = (table["flux"] - pair.variables["flux"]) / table["flux_err"]
        >>> bool(abs(pulls).max() < 4)
        True
        """
        aperture = one_of("method", method, ("psf", "aperture")) == "aperture"
        if radius is not None and not (aperture and positive_number("radius", radius) <= 100):
            raise InputError("radius needs method='aperture', and is at most 100 pixels.")
        places = read_positions(positions, self._record.wcs)
        with use_threads():
            photometer = self._photometer(psf)
            how = float(radius or 1.5 * photometer.fwhm) if aperture else "psf"
            fluxes = forced(photometer, places.x, places.y, how)
        table = flux_table(self._record, places.x, places.y, fluxes)
        if places.names is not None:
            table.add_column(places.names, 0, "id")
        return table

    def detect(self, threshold: float = 5.0, *, psf: Any = None) -> QTable:
        """Find the sources that brightened or faded.

        Parameters
        ----------
        threshold : float
            The least significance, in sigma, in the `score` image.
        psf : 2-D array or PSF model, optional
            As in `photometry`.

        Returns
        -------
        `~astropy.table.QTable`
            The columns of `photometry`, by falling ``abs(snr)``. Artefacts stay in the table
            with their `SourceFlag`; the rows with ``flags == 0`` are the candidates.

        Examples
        --------
        >>> from astropy_dia import datasets, subtract
        >>> pair = datasets.simulate_pair(variables=6)
        >>> table = subtract(pair.target, pair.reference).detect()
        >>> int((table["flags"] == 0).sum())
        6
        """
        threshold = positive_number("threshold", threshold)
        with use_threads():
            photometer = self._photometer(psf)
            score = self.score if psf is None else filtering.score(photometer)
            table = flux_table(self._record, *find_candidates(photometer, score, threshold))
        return table[np.argsort(-np.abs(table["snr"]), kind="stable")]

    @cached_property
    def score(self) -> Array:
        """The matched filter's significance at each pixel: unit variance, and zero where masked."""
        with use_threads():
            return filtering.score(self._own_photometer)

    @cached_property
    def decorrelated(self) -> CCDData:
        """The difference, filtered so that its noise is white again. Fluxes are unchanged."""
        with use_threads():
            return self._image(*filtering.decorrelated(self._own_photometer))

    def limiting_flux(self, threshold: float = 5.0) -> u.Quantity:
        """The flux at which half of the point sources are detected, typical of the frame.

        Parameters
        ----------
        threshold : float
            As in `detect`.

        Returns
        -------
        `~astropy.units.Quantity`
            On the reference's scale.

        Examples
        --------
        >>> from astropy_dia import datasets, subtract
        >>> pair = datasets.simulate_pair()
        >>> subtract(pair.target, pair.reference).limiting_flux().unit
        Unit("adu")
        """
        threshold = positive_number("threshold", threshold)
        with use_threads():
            noise = self._own_photometer.measure(
                *cell_centres(self._record.shape, 15), "optimal"
            ).noise
        return threshold * np.nanmedian(noise) * self._record.reference_unit

    def inject(self, positions: Any, flux: Any, *, seed: int | None = 0) -> CCDData:
        """Copy the target with artificial stars added, to run the whole chain again.

        Parameters
        ----------
        positions : array-like, `~astropy.coordinates.SkyCoord`, table, regions or path-like
            As in `photometry`.
        flux : float, array-like or `~astropy.units.Quantity`
            For all of the stars or for each, on the reference's scale.
        seed : int, optional
            Of the stars' photon noise, which is added where the target's gain is known.

        Returns
        -------
        `~astropy.nddata.CCDData`

        Examples
        --------
        >>> from astropy_dia import datasets, subtract
        >>> pair = datasets.simulate_pair(variables=0)
        >>> target = subtract(pair.target, pair.reference).inject([(120.3, 80.6)], 9000)
        >>> found = subtract(target, pair.reference).detect()
        >>> round(found["x"][0]), round(found["y"][0])
        (120, 81)
        """
        record, places, fluxes = (
            self._record,
            read_positions(positions, self._record.wcs),
            self._fluxes(flux),
        )
        if len(fluxes) not in (1, len(places.x)):
            raise InputError(
                f"There are {len(fluxes)} fluxes for {len(places.x)} positions. "
                "Give one, or one each."
            )
        untouched = record.solution.convolved == "reference" and not record.choices["preblur"]
        with use_threads():
            psf = (
                self._own_photometer.psf
                if untouched
                else difference_psf.input_psf(record, "target")
            )
        fluxes = fluxes * record.solution.scale_at(places.x, places.y)
        light = injection.drawn(psf, places.x, places.y, fluxes)
        variance = injection.photon_variance(light, record.choices["target_gain"])
        light += np.random.default_rng(seed).normal(size=light.shape) * np.sqrt(variance)
        data, sigma = (
            record.target + light,
            np.sqrt(record.target_sigma.astype(float) ** 2 + variance),
        )
        bad = (record.flags & np.uint8(PixelFlag.BAD_TARGET)) != 0
        dtype = record.target.dtype
        image = self._image(data.astype(dtype), sigma.astype(dtype), bad)
        image.meta = record.meta.copy()
        return image

    def completeness(
        self, flux: Any, *, count: int = 200, threshold: float = 5.0, seed: int | None = 0
    ) -> QTable:
        """Measure how many artificial sources `detect` recovers without a flag.

        The sources go into the difference image at random places clear of the mask, and the
        kernel is not fitted again. To test the fit too, use `inject`.

        Parameters
        ----------
        flux : float, array-like or `~astropy.units.Quantity`
            The fluxes to try, on the reference's scale.
        count : int
            The number of sources at each flux.
        threshold : float
            As in `detect`.
        seed : int, optional
            Of the positions and the photon noise.

        Returns
        -------
        `~astropy.table.QTable`
            ``flux`` and ``completeness``, a fraction.

        Examples
        --------
        >>> from astropy_dia import datasets, subtract
        >>> pair = datasets.simulate_pair()
        >>> result = subtract(pair.target, pair.reference)
        >>> table = result.completeness([0.3, 3] * result.limiting_flux(), count=50)
        >>> table["completeness"].round().tolist()
        [0.0, 1.0]
        """
        fluxes, rng = self._fluxes(flux), np.random.default_rng(seed)
        count, threshold = (
            whole_number("count", count, 1, 10**6),
            positive_number("threshold", threshold),
        )
        with use_threads():
            fractions = [
                injection.recovered_fraction(self._own_photometer, f, count, threshold, rng)
                for f in fluxes
            ]
        return QTable({"flux": fluxes << self._record.reference_unit, "completeness": fractions})

    def check_stamps(self, positions: Any = None) -> QTable:
        """Compare the scale factor and background with local fits (the paper's section 4.2).

        Each stamp is fitted alone, with a constant kernel and background.

        Parameters
        ----------
        positions : optional
            The stamps' centres, as in `photometry`. By default, up to 16 well-spread stars.

        Returns
        -------
        `~astropy.table.QTable`
            ``x, y``, the local ``scale, scale_err, background``, and the global
            ``model_scale, model_background``. A stamp with too few good pixels gives NaN.

        Examples
        --------
        >>> import numpy as np
        >>> from astropy_dia import datasets, subtract
        >>> pair = datasets.simulate_pair(cloud=0.3)
        >>> table = subtract(pair.target, pair.reference).check_stamps()
        >>> bool(np.nanmedian(abs(table["scale"] / table["model_scale"] - 1)) < 0.02)
        True
        """
        if positions is None:
            return stamp_check.check_stamps(self._record, *stamp_check.spread_stars(self._record))
        places = read_positions(positions, self._record.wcs)
        return stamp_check.check_stamps(self._record, places.x, places.y)
