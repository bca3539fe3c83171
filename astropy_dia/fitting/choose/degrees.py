"""How fast the scale factor, the kernel's shape and the background may vary, by the evidence."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array, median, robust_rms
from ...core.layout import Layout
from ...core.solver import Cholesky
from ...core.spatial import CUBIC, term_count
from ..settings import Settings
from ..solve.loop import Fit
from ..solve.objects import CHANGE

#: How many of the best-measured functions may vary at the first, second and higher orders.
_VARYING = (40, 20, 10, 6, 6)
#: A function varies only if its signal-to-noise ratio squared exceeds this; but five always may.
_LEAST_MERIT, _ALWAYS_VARYING = 3, 5
#: The highest orders of the splines: three waves of cloud across the image, and half that for
#: the kernel's shape.
_SPLINE_SCALE, _SPLINE_SHAPE = 10, len(_VARYING)
#: An object counts towards the degrees if its flux is known to this fraction.
_WELL_MEASURED = 1 / 15
#: Objects needed for each term of the scale factor, of its spline and of the shape, and blocks
#: for each term of the background. A star tells one flux, but many things about the shape.
_PER_SCALE_TERM, _PER_SPLINE_TERM, _PER_SHAPE_TERM, _PER_BACKGROUND_TERM = 4, 1.5, 1.3, 15
#: Stars bear a varying scale factor out from this F ratio, which chance reaches once in 500.
_BORNE_OUT = 5
#: Terms must keep this share of their power apart, or single precision loses them.
_DISTINCT = 1e-4
#: The log Bayes factor that an order of the shape needs: "very strong" to Kass and Raftery.
_SUPPORT = 5
#: Other terms must lower chi-squared by twice their number and this much more, which chance
#: does about once in a thousand tries.
_GAIN = 7
#: The same for splines, which are tried at several degrees and on several functions.
_SPLINE_GAIN = 16


@dataclass(frozen=True)
class Degrees:
    """The highest degrees to try. Those that the caller fixed are never changed."""

    scale: int
    shape: int
    background: int
    settings: Settings

    @classmethod
    def afforded(cls, fit: Fit, settings: Settings) -> "Degrees":
        sample, count = fit.sample, _well_measured(fit).sum()
        centres = sample.blocks.centres()
        highest = CUBIC if settings.highest_degree is None else settings.highest_degree
        while highest and not _are_distinct(fit.design.space.terms(*centres, highest)):
            highest -= 1
        # A galaxy's many knots, or a crowd's stars, may share one object.
        count = min(
            count,
            max(np.count_nonzero(sample.pair.seeing.stars[0].snr > 1 / _WELL_MEASURED), count // 2),
        )
        scale, shape = settings.scale_degree, settings.shape_degree
        if scale is None:
            scale = 0 if sample.pair.known.scale else _degree_for(count / _PER_SCALE_TERM, highest)
        shape = (
            _degree_for(count / _PER_SHAPE_TERM, highest)
            if shape is None
            else int(np.max(shape, initial=0))
        )
        background = settings.background_degree
        if background is None:
            background = max(scale, _degree_for(len(sample.blocks) / _PER_BACKGROUND_TERM, highest))
        return cls(scale, shape, background, settings)

    def layout(self, merits: Array) -> Layout:
        degrees = np.zeros(len(merits), int)
        worthy = max(np.count_nonzero(merits > _LEAST_MERIT), _ALWAYS_VARYING)
        for order in range(1, self.shape + 1):
            given = self.settings.shape_degree is not None
            degrees[: min(_VARYING[min(order, CUBIC if given else len(_VARYING)) - 1], worthy)] = (
                order
            )
        return Layout((self.scale, *degrees.tolist()), self.background)

    def with_splines(self, fit: Fit) -> "Degrees":
        """Raised past the cubic where the objects show a pattern that it has left."""
        sample, design, weighting = fit.sample, fit.stored, fit.weighting
        given, objects, blocks = self.settings, weighting.objects, sample.blocks
        usable = _well_measured(fit) & ~objects.have_changed(given.sigma_clip or np.inf)
        usable &= ~sample.diffuse  # a nebula's patches all share one colour
        highest = _degree_for(usable.sum() / _PER_SPLINE_TERM, _SPLINE_SCALE)
        if given.family == "polynomial" or highest <= CUBIC or given.highest_degree is not None:
            return self
        terms = design.space.terms(*blocks.places(), highest)[usable]

        def patterned(values: Array, variance: Array) -> bool:
            return given.spatial is not None or _has_pattern(
                terms, values[usable], variance[usable]
            )

        found = self
        free = given.scale_degree is None and given.background_degree is None
        free = free and not sample.pair.known.scale
        if free and patterned(objects.change, objects.variance + objects.scatter**2):
            found = replace(found, scale=highest)
        if given.shape_degree is None:
            images = design.images[:, 1 : _VARYING[-1] + 1]
            weighted = images * weighting.weights.diagonal[:, None]
            information = blocks.per_object(np.vecdot(weighted, images)).clip(1e-30)
            pulled = blocks.per_object(np.vecdot(weighted, weighting.residual[:, None]))
            amounts = pulled / information
            if any(map(patterned, amounts.T, fit.prediction.correlation / information.T)):
                found = replace(found, shape=min(highest, _SPLINE_SHAPE))
        return found

    def simplest(self, fit: Fit) -> Layout:
        """Without the highest orders that the data do not ask for."""
        layout, coefficients, penalty = fit.layout, fit.coefficients, fit.prior_matrix
        # Where noise is correlated, the posterior is too narrow by this factor.
        posterior, inflation = fit.posterior, fit.prediction.correlation
        varying = (layout.functions > 0) & (layout.functions < len(layout.degrees))

        def support(order: int) -> float:
            """The log Bayes factor for the shape's terms from this order up (Savage and Dickey)."""
            index = np.flatnonzero(varying & (layout.orders >= order))
            if not len(index):
                return 0.0
            spread, values = Cholesky(posterior[np.ix_(index, index)]), coefficients[index]
            shrinkage = spread.log_determinant() + np.log(penalty[index, index]).sum()
            return float(values @ spread.solve(values) + shrinkage) / 2

        def needed(function: int, degree: int, least: int) -> int:
            """Wald's test of one order after another, each given that the higher ones are zero."""
            index = np.flatnonzero(layout.functions == function)
            precision = Cholesky(posterior[np.ix_(index, index)]).inverse()
            pulled = precision @ coefficients[index]
            explained = [
                pulled[:count] @ Cholesky(precision[:count, :count]).solve(pulled[:count])
                for count in map(term_count, range(degree + 1))
            ]
            gains = np.diff(explained) / inflation
            while degree > least and gains[degree - 1] <= _GAIN + 2 * (degree + 1):
                degree -= 1
            return degree

        given, scale, shape, background = self.settings, self.scale, self.shape, self.background
        above = 0.0
        while given.shape_degree is None and 0 < shape <= CUBIC:
            if (total := support(shape)) - above >= _SUPPORT * inflation:
                break
            shape, above = shape - 1, total
        if given.scale_degree is None and 0 < scale <= CUBIC:
            scale = needed(0, scale, 0)
            scale = scale if scale and _stars_bear_out_scale(fit, scale) else 0
        if given.background_degree is None:
            background = needed(len(layout.degrees), background, min(scale, background))
        return Layout((scale, *np.minimum(layout.degrees[1:], shape).tolist()), background)


def _stars_bear_out_scale(fit: Fit, degree: int) -> bool:
    """Where diffuse light rivals the stars, whether they too ask for a varying scale factor.

    A galaxy's many patches can tilt it, and the stars that then disagree are taken to have changed.
    """
    stars = _well_measured(fit) & ~fit.sample.diffuse
    terms = term_count(degree)
    if not terms < stars.sum() < 2 * np.sum(_well_measured(fit) & fit.sample.diffuse):
        return True
    x, y = (axis[stars] for axis in fit.sample.blocks.places())
    fitted = fit.design.space.evaluate(fit.layout.split(fit.coefficients)[0][0], x, y)
    left = 1 + fit.weighting.objects.change[stars]
    spreads = [
        np.abs(own / median(own) - 1).clip(max=CHANGE).mean() for own in (left, left * fitted)
    ]
    gain = (spreads[1] / spreads[0]) ** 2 - 1
    return bool(gain * (stars.sum() - terms) > _BORNE_OUT * (terms - 1))


def _degree_for(terms: float, highest: int) -> int:
    return max(degree for degree in range(highest + 1) if not degree or term_count(degree) <= terms)


def _are_distinct(terms: Array) -> bool:
    """On a narrow overlap the higher terms are nearly sums of the lower ones."""
    terms = terms / np.linalg.norm(terms, axis=0).clip(np.finfo(float).tiny)
    return bool(np.linalg.eigvalsh(terms.T @ terms)[0] > _DISTINCT)


def _well_measured(fit: Fit) -> Array:
    return (fit.weighting.objects.variance < _WELL_MEASURED**2) & ~fit.sample.named


def _has_pattern(terms: Array, values: Array, variance: Array) -> bool:
    """Whether terms beyond the cubic explain the values, however much else they scatter."""
    values = values - median(values)
    best = variance <= median(variance)
    variance = variance + max(robust_rms(values[best]) ** 2 - median(variance[best]), 0)
    pulls = (values / np.sqrt(variance)).clip(-3, 3)
    explained = np.cumsum((pulls @ np.linalg.qr(terms / np.sqrt(variance)[:, None])[0]) ** 2)
    cubic = term_count(CUBIC)
    gains = (explained[cubic:] - explained[cubic - 1]) / max(np.mean(pulls**2), 1)
    return bool(np.max(gains - 2 * np.arange(1, len(gains) + 1)) > _SPLINE_GAIN)
