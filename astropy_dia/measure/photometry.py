"""Forced photometry on the difference, with errors and flags from each source's own place."""

from dataclasses import dataclass, fields

import numpy as np

from ..core.arrays import Array, cutouts, distances, thinned
from ..core.threads import parallel_map, pieces
from ..difference.record import Subtraction
from ..flags import PixelFlag, SourceFlag
from ..psf.profiles import PSF
from . import filtering, shapes
from .absorption import Absorption
from .correlation import NoiseStructure
from .policy import Finding, marks
from .sharpness import Sharpness
from .stamp_fit import SKY_SIGMA, Method, Scene, StampFit, dot
from .surroundings import LocalScatter, Witnesses, flatten

#: A flux is restored for what the fit took up, and flagged if that was more than this fraction.
MOST_ABSORBED = 0.7
#: It is restored between these fractions. A smaller loss is lost in the kernel's own error, and
#: the estimate, being of first order, fails for a larger one.
LEAST_RESTORED = 0.02
MOST_RESTORED = 0.9
#: What the fit took up is known to this part of itself.
RESTORING_ERROR = 0.3
#: A source is flagged if the caller's masks, saturation or the edge hide a pixel within this
#: many core radii, or at least so many pixels, or else this part of its light.
CLEARANCE = 1.4
LEAST_CLEARANCE = 2.5
MOST_LIGHT_HIDDEN = 0.05
#: A defect that was found is only left out, unless that costs this part of the information.
MOST_INFORMATION_LOST = 0.45
#: A place subtracted poorly if its scale factor is this uncertain, if the stars around it leave
#: this part of their profiles, or if its sky scatters this many times more than its noise.
POOR_SCALE = 0.05
POOR_LEFTOVER = 0.15
POOR_SCATTER = 3.0
#: A background that the fit left, and that the host does not explain, is level only to this part.
UNEVENNESS = 0.25
#: No subtraction is trusted to leave less than this part of a star's profile.
LEAST_LEFTOVER = 0.003
#: Anything that could bias a flux either makes a source of this significance or lies on one.
JUDGED_SIGMA = 2.5
#: Sources are measured in batches of about this many pixels, which stay in the cache.
BATCH_PIXELS = 300_000
#: A place has no hold on the fit unless its light, old or new, has this significance.
LEVERAGE_SIGMA = 20.0


@dataclass(frozen=True)
class Fluxes:
    """On the reference's scale. The errors of the two images' noise are kept apart."""

    flux: Array
    target_error: Array
    reference_error: Array
    #: From the scale factor, the kernel, the PSF and the light beneath the source.
    model_error: Array
    #: The part of that which the light beneath gives, and which alone could mimic a source.
    host_error: Array
    #: The factor by which the surroundings raised the two images' errors.
    local_scatter: Array
    flags: Array
    notes: Array
    #: From zero for an artefact to one for a point source that passes every test with ease.
    reliability: Array

    def __getitem__(self, index: Array | slice) -> "Fluxes":
        return Fluxes(*(getattr(self, column.name)[index] for column in fields(self)))

    @property
    def noise(self) -> Array:
        return np.hypot(self.target_error, self.reference_error)

    @property
    def error(self) -> Array:
        return np.hypot(self.noise, self.model_error)


class Photometer:
    """Measures one difference image with one PSF."""

    def __init__(
        self, subtraction: Subtraction, psf: PSF, scatter: LocalScatter | None = None
    ) -> None:
        self.subtraction, self.psf, self.fwhm = subtraction, psf, psf.fwhm
        self.noise, self.mask = NoiseStructure(subtraction), subtraction.mask
        self.scene = Scene(subtraction, psf, self.noise, self.mask)
        #: In core radii.
        self.clearance = CLEARANCE
        quality = subtraction.quality
        self.colour_scatter = float(quality.get("colour_scatter", quality["star_scatter"]))
        # Where the fit raised the noise to cover a poor subtraction, the sky only seems quiet.
        self._absorbed_scatter = np.fmax(quality["robust_std"], 1) if quality["poor"] else 1.0
        self._sky = float(np.median(thinned(subtraction.model, 4000)))
        #: The significance of a point source at each pixel, given its surroundings' scatter.
        self.score = filtering.significance(self.scene)
        flatten(self.score, self.mask, psf)
        self.scatter = scatter or LocalScatter(self.score, self.scene, self.colour_scatter)
        self.scatter.divide(self.score)
        self.absorption = Absorption(self.scene)
        self._sharpness = Sharpness(self.scene)
        self.witnesses = Witnesses(self.scene, self.score)

    def on_image(self, x: Array, y: Array) -> Array:
        height, width = self.subtraction.shape
        return (x >= -0.5) & (x < width - 0.5) & (y >= -0.5) & (y < height - 0.5)

    def batches(self, y: Array, method: Method, together: bool) -> list[tuple[Array, Array]]:
        """Indices of sources, with their neighbours in other batches, and which are its own."""
        radius, order = self.scene.stamp_radius(method), np.argsort(y, kind="stable")
        found = []
        for part in pieces(len(y), max(BATCH_PIXELS // (2 * radius + 1) ** 2, 1)):
            start, stop = part.start, part.stop
            if together:
                start = int(np.searchsorted(y[order], y[order[start]] - 2 * radius))
                stop = int(np.searchsorted(y[order], y[order[stop - 1]] + 2 * radius, "right"))
            found.append((order[start:stop], np.arange(part.start, part.stop) - start))
        return found

    def measure(self, x: Array, y: Array, method: Method, together: bool = False) -> Fluxes:
        """At exactly these positions. Sources that overlap share their light if ``together``."""
        inside = np.flatnonzero(self.on_image(x, y))
        columns = np.full((len(fields(Fluxes)), len(x)), np.nan)
        columns[-3:] = [[SourceFlag.MASKED | SourceFlag.NO_DATA], [0], [0]]

        def fill(batch: tuple[Array, Array]) -> None:
            index, own = inside[batch[0]], batch[1]
            radius, patterns = self.scene.stamp_radius(method), None
            if together and isinstance(method, str):
                patterns = self.absorption.patterns(x[index], y[index], radius)
            fit = StampFit(self.scene, x[index], y[index], method, together, radius, patterns)
            columns[:, index[own]] = np.array(list(vars(self._fluxes(fit)).values()))[:, own]

        parallel_map(fill, self.batches(y[inside], method, together))
        *values, flags, notes, reliability = columns
        return Fluxes(*values, flags.astype("i4"), notes.astype("i4"), reliability)  # type: ignore[call-arg]

    def _fluxes(self, fit: StampFit) -> Fluxes:
        x, y, solution = fit.x, fit.y, self.subtraction.solution
        scatter, nearby = self.scatter.at(x, y), self.witnesses.at(x, y, self.colour_scatter)
        padding = 0 if isinstance(fit.method, str) else self.noise.radius
        variances = self.noise.variances(fit.weights, fit.column, fit.row, padding) * scatter**2

        # Whatever lies beneath a source subtracts only as well as its colour allows.
        host = cutouts(self.subtraction.model, fit.column, fit.row, fit.radius, self._sky)
        host = ((host - self._sky) / self.noise.unit).astype(np.float32, copy=False)
        fraction = np.hypot(self.colour_scatter, nearby.offset)
        floor = fit.ring_median(host, np.arange(len(x)))
        area, on_host = fit.weights.sum((1, 2)), dot(fit.weights, host)
        lit = np.maximum(np.abs(fit.flux), np.abs(on_host)) ** 2
        lit = lit > LEVERAGE_SIGMA**2 * variances.sum(0)
        # Where the model's own level is uncertain, the ring around the source knows it better.
        effects = self.absorption.effects(fit, lit)
        model_level = effects.level_error
        model_level *= model_level**2 * fit.ring.sum() > self.noise.correlated_area
        level, level_variance, part = fit.background(np.hypot(fraction * floor, model_level))
        flux = fit.flux - fit.unblended(level * area)
        # Light that faded is on the reference's own scale; only what both images hold can differ.
        steady = on_host - part * floor * area
        host_error = fraction * np.abs(steady + np.clip(flux, -steady.clip(0), 0))
        unexpected = (np.abs(level) - SKY_SIGMA * fraction * np.abs(floor)).clip(0)
        host_error = np.hypot(host_error, UNEVENNESS * unexpected * area)
        total = np.maximum(variances.sum(0), np.finfo(float).tiny)
        variances *= 1 + level_variance * area**2 / total
        variances *= fit.blends.inflation if fit.blends else 1

        noise = np.sqrt(variances.sum(0))
        index = np.flatnonzero(fit.measurable & (np.abs(flux) > JUDGED_SIGMA * noise))
        leftover = np.hypot(fraction, np.maximum(nearby.leftover, LEAST_LEFTOVER))[index]
        beneath = (host[index] - (part * floor)[index, None, None]) * leftover[:, None, None]
        spike, misfit, shape_error = np.zeros((3, len(x)))
        misfit[index], shape_error[index] = shapes.judge(
            fit, index, flux[index], level[index], beneath.astype(np.float32), scatter[index]
        )
        spike[index] = self._spikes(fit, index, level, beneath)
        if fit.blends:
            misfit[index] = np.where(fit.blends.inseparable[index], np.inf, misfit[index])

        absorbed, kernel_error = effects.on_flux(part * area)
        restored = self.absorption.stayed_in_fit(fit, absorbed > LEAST_RESTORED)
        left = 1 - restored * np.minimum(absorbed, MOST_RESTORED)
        # In the fit, a source's noise is damped as its flux is. Outside, the model's adds to it.
        kernel_variance = (kernel_error**2 - absorbed * noise**2).clip(0)
        kernel_variance += (RESTORING_ERROR * absorbed.clip(0, 1) * flux / left) ** 2
        flux = flux / left
        scale_error = np.hypot(solution.scale_error_at(x, y), nearby.offset)
        proportional = flux * np.hypot(scale_error, self.scene.psf_error(fit.method))
        model_error = np.sqrt(kernel_variance + host_error**2 + shape_error**2 + proportional**2)

        scale = solution.scale_at(x, y)
        poor = [
            scale_error / POOR_SCALE,
            nearby.leftover / POOR_LEFTOVER,
            scatter * self._absorbed_scatter / POOR_SCATTER,
        ]
        hidden, touched = self._masking(fit)
        severities = {
            Finding.CORE_HIDDEN: hidden,
            Finding.MASK_NEARBY: touched,
            Finding.NOT_MEASURED: np.where(fit.measurable, 0, np.inf),
            Finding.TOO_SHARP: spike**2,  # a star's own ratio is about 0.7
            Finding.MISSHAPEN: np.where(spike > 1, np.minimum(misfit, 1), misfit),
            Finding.UNCERTAIN_FRAME: np.max(poor, axis=0),
            Finding.FAILED_FRAME: np.where(scale > 0, 0, np.inf),
            Finding.ABSORBED: absorbed.clip(0) / MOST_ABSORBED,
        }
        unit = np.where(fit.measurable, self.noise.unit / scale, np.nan)
        target, reference = np.sqrt(variances / left) * np.abs(unit)
        return Fluxes(
            flux * unit,
            target,
            reference,
            model_error * np.abs(unit),
            host_error * np.abs(unit),
            scatter,
            *marks(severities),
        )

    def _spikes(self, fit: StampFit, index: Array, level: Array, beneath: Array) -> Array:
        if not len(index):
            return np.empty(0)
        # On a bright star, noise and the star's own residual are sharp too.
        roots = fit.roots[index] / np.hypot(1, shapes.ALLOWANCE_SIGMA * beneath * fit.roots[index])
        own = fit.stars[index] * fit.flux[index, None, None]
        own *= np.sqrt(
            dot(own * roots, own * roots) / np.maximum(dot(own, own), np.finfo(float).tiny)
        )[:, None, None]
        # A masked pixel holds the star's own light, and so speaks for neither side.
        changes = own + (fit.residual[index] - level[index, None, None]) * roots
        return self._sharpness.severity(
            fit.x[index], fit.y[index], np.sign(fit.flux[index]), changes
        )

    def _masking(self, fit: StampFit) -> tuple[Array, Array]:
        """The severity of what the mask hides of each source."""
        severity = (1 - fit.information) / MOST_INFORMATION_LOST
        index = np.flatnonzero(~fit.good.all((1, 2)))
        place = fit.column[index], fit.row[index], fit.radius
        flags = cutouts(self.subtraction.flags, *place, PixelFlag.EDGE)
        hidden = (flags & ~np.uint8(PixelFlag.REJECTED | PixelFlag.DEFECT)) != 0
        if isinstance(fit.method, str):
            near = distances(fit.radius) <= max(self.clearance * self.psf.core, LEAST_CLEARANCE)
        else:
            near = fit.importance[index] != 0
        touched = (hidden & near).any((1, 2)) | (dot(fit.stars[index], hidden) > MOST_LIGHT_HIDDEN)
        core = distances(fit.radius) <= self.psf.core
        saturated = (flags[:, core] & np.uint8(PixelFlag.SATURATED)).any(1)
        severity[index] = np.maximum(severity[index], saturated * 2)
        nearby = np.zeros(len(severity))
        nearby[index] = 2 * touched
        return severity, nearby
