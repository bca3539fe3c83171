"""The order of work: search for what was left automatic, then fit what was asked for."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import BLOCK, FWHM_PER_SIGMA, Array, distances
from ...core.blocks import Blocks
from ...core.convolution import convolve_kernels
from ...core.design import Design, ImageDesign, SampleDesign
from ...core.evidence import ring_roughness
from ...core.layout import Layout
from ...core.normal import cell_matrix
from ...core.shapes import gaussian_blur, nyquist_filter
from ...core.spatial import CUBIC
from ...core.weights import Weights
from ...errors import FitError
from ...psf.estimation import measure_psf
from ..pair import Pair
from ..seeing import guessed_kernel
from ..settings import Settings, check_parameter_count
from ..solve import sample as sampling
from ..solve.iteration import Problem, iterate
from ..solve.model import Model, known_sum
from ..solve.sample import Sample
from ..solve.unshared import Unshared, find_unshared
from ..solve.usable import check_pixel_count, usable_pixels
from ..solve.weighting import stated_variance
from .kernel_basis import Smoothness, automatic_basis, departing
from .search import Search, search

#: The most basis-image values to hold; a larger fit of all pixels runs on FFTs.
STORED_VALUES = 3e7
#: Objects that scatter by more than a flat field explains may show cloud in a larger sample.
_HIDES_CLOUD = 0.02
#: That is worth a second fit if the image has this many times the stars of the first.
_MORE_STARS = 1.1
#: The smallest automatic model has about this many parameters.
_FEWEST_PARAMETERS = 40
#: The degrees of a caller's basis are lowered until each parameter has this many pixels.
_PIXELS_PER_PARAMETER = 5
#: A caller's kernel may vary across the image by about three times its own roughness.
_VARYING_STRENGTH = 0.1
#: So many of the brightest blocks are searched for aliasing, given this many stars. It shows
#: as this many times the noise's variance, alternating from pixel to pixel.
_ALIASING_BLOCKS, _ALIASING_STARS, _ALIASING_VARIANCE = 30, 10, 4
#: Not even a diffraction pattern aliases from this FWHM; ripples then come from the flat field.
_NEVER_ALIASED = 3.5
#: Stars wider than this FWHM that leave this fraction of themselves are rings of unlike size.
#: If their PSF cannot be measured, a blur of this many FWHM removes the frequencies past the
#: first null of a ring's spectrum.
_RING_FWHM, _RING_MISFIT, _RING_BLUR = 7, 0.015, 0.6
#: A ring ends within this many of its FWHM.
_RING_REACH = 1.2
#: That is judged on this many of the brightest objects.
_RING_OBJECTS = 9


@dataclass(frozen=True)
class _Pixels:
    """The padded source, and the sample of blocks that one basis is fitted on."""

    pair: Pair
    usable: Array
    padded: Array
    unshared: Unshared | None
    blocks: Blocks
    chances: Array

    @classmethod
    def choose(
        cls,
        pair: Pair,
        usable: Array,
        radius: int,
        settings: Settings,
        budget: int,
        ghosts: Array | None = None,
    ) -> "_Pixels":
        padded, unshared = pair.padded_source(radius), None
        if settings.rejects:
            unshared = find_unshared(pair, usable)
            unshared.remove(pair, padded)
        drawn = sampling.informative_blocks(pair, usable, budget, ghosts)
        return cls(pair, usable, padded, unshared, *drawn)

    def sample(self, blocks: Blocks | None = None) -> Sample:
        return Sample.of(
            self.pair, self.blocks if blocks is None else blocks, self.usable, self.unshared
        )


def fit_model(
    pair: Pair, allowed: Array | None, settings: Settings, ghosts: Array | None = None
) -> Model:
    """``ghosts`` are offsets (y, x) that an automatic kernel must reach too."""
    if settings.basis is not None:
        return _fit_given_basis(pair, allowed, settings, settings.basis.kernels)
    budget = sampling.block_budget(pair)
    pixels, model = _search_automatic_basis(pair, allowed, settings, budget, ghosts)
    blur = _blur_for_misfit(model) if settings.preblur is None else None
    # A spline through patchy cloud needs every star that can be had.
    cloudy = model.layout.degrees[0] > CUBIC or model.weighting.objects.scatter > _HIDES_CLOUD
    cloudy = cloudy and budget < sampling.BUDGET and _stars_left_out(pixels, model)
    if blur is not None or cloudy:
        del pixels, model
        pair = pair if blur is None else pair.blurred(convolve_kernels(pair.fixed_blur, blur))
        budget = sampling.BUDGET if cloudy else budget
        pixels, model = _search_automatic_basis(pair, allowed, settings, budget, ghosts)
    if not settings.plain and settings.pixels != "all":
        return model
    if settings.plain:
        check_pixel_count(int(np.count_nonzero(pixels.usable)), model.layout.size)
    return _refit(
        pixels, model.design, model.layout, model.coefficients, _smoothing(model), settings
    )


def _stars_left_out(pixels: _Pixels, model: Model) -> bool:
    """Each star in the sample stands for one over its chance of being drawn."""
    chances = np.maximum.reduceat(pixels.chances, pixels.blocks.starts)
    chances = chances[model.weighting.objects.measured]
    return bool(np.sum(1 / chances) > _MORE_STARS * len(chances))


def _search_automatic_basis(
    pair: Pair, allowed: Array | None, settings: Settings, budget: int, ghosts: Array | None
) -> tuple[_Pixels, Model]:
    usable = usable_pixels(pair, allowed, None)
    count = int(np.count_nonzero(usable))
    check_pixel_count(count, _FEWEST_PARAMETERS)
    pyramid, rings = automatic_basis(pair, count, ghosts)
    pixels = _Pixels.choose(pair, usable, pyramid.radius, settings, budget, ghosts)
    if pair.seeing.informative:
        design = SampleDesign.build(
            pixels.blocks, pixels.padded, pyramid.kernels, settings.family, pyramid.basis_images
        )
        smoothness = Smoothness.of(pair, design.kernels, rings)
    else:  # nothing can improve on the guess
        kernels = guessed_kernel(pair.seeing, pair.fixed_blur, pyramid.radius)[None]
        design = SampleDesign.build(pixels.blocks, pixels.padded, kernels, settings.family)
        smoothness = Smoothness.of(pair, kernels)
    return pixels, search(pixels.sample(), design, smoothness, settings, ghosts is not None).model


def _blur_for_misfit(model: Model) -> Array | None:
    """A blur for a fixed image that holds detail which no kernel can make from the source.

    That is so for aliased stars, whose residuals alternate from pixel to pixel, and for rings of
    defocus, whose spectra have their nulls at different frequencies.
    """
    pair, weighting, usable = model.pair, model.weighting, model.sample.usable
    if weighting.scatter.is_exact:
        return None
    brightest = np.argsort(-(model.prediction.light * usable).max(1))[:_ALIASING_BLOCKS]
    if pair.seeing.sharper > _RING_FWHM:
        return _own_star(pair) if _misfit_of_objects(model) > _RING_MISFIT**2 else None
    few = len(pair.seeing.stars[0]) < _ALIASING_STARS
    if pair.fixed_blur.size > 1 or few or pair.seeing.sharper > _NEVER_ALIASED:
        return None
    pulls = (weighting.residual * usable)[brightest] / np.sqrt(weighting.expected[brightest])
    pulls = pulls.reshape(-1, BLOCK, BLOCK)
    ripples = [np.mean(np.diff(pulls, 2, axis) ** 2, axis=(1, 2)) / 6 for axis in (1, 2)]
    return nyquist_filter(1) if np.median(np.maximum(*ripples)) > _ALIASING_VARIANCE else None


def _own_star(pair: Pair) -> Array:
    """The core of the source's PSF, as a blur for the fixed image (Yuan and Akerlof 2008).

    That image then has every null that the source has, and the kernel is simply its own PSF.
    """
    source = pair.source
    try:
        psf = measure_psf(source.data, np.sqrt(source.noise.variance(source.data)), source.bad)
    except FitError:
        return gaussian_blur((_RING_BLUR * pair.seeing.broader / FWHM_PER_SIGMA) ** 2 * np.eye(2))
    radius, (y, x) = int(np.ceil(_RING_REACH * psf.fwhm)), np.array(pair.shape)[:, None] / 2
    star = psf.draw(x, y, 0 * x, 0 * y, radius)[0].astype(float)
    star = star.clip(0) * np.clip(3 * (1 - distances(radius) / (radius + 1)), 0, 1)
    return star / star.sum()


def _misfit_of_objects(model: Model) -> float:
    """The squared fraction of themselves that three quarters of the brightest objects leave."""
    weighting, sample = model.weighting, model.sample
    # A star stands out from its surroundings, which a patch of nebula hardly does.
    floor = np.minimum.reduceat(model.prediction.light.min(1), sample.blocks.starts)
    light = model.prediction.light - floor[sample.blocks.objects, None]
    left, power = (
        sample.blocks.per_object((image * sample.usable).sum(1, dtype=float))
        for image in (weighting.residual**2 - weighting.expected, light**2)
    )
    peaks = np.maximum.reduceat((light * sample.usable).max(1), sample.blocks.starts)
    brightest = np.argsort(-peaks)[:_RING_OBJECTS]
    return float(np.quantile(left[brightest] / power[brightest].clip(np.finfo(float).tiny), 1 / 4))


def _smoothing(model: Model) -> Array | None:
    """The search's penalty without a known scale factor, which the iteration adds itself."""
    if model.penalty is None:
        return None
    penalty = model.penalty.copy()
    penalty[0, 0] = max(penalty[0, 0] - known_sum(model.pair, model.prediction.correlation)[0], 0)
    return penalty


def _fit_given_basis(
    pair: Pair, allowed: Array | None, settings: Settings, kernels: Array
) -> Model:
    if pair.source_blur.size > 1:
        kernels = convolve_kernels(kernels, pair.source_blur)
    usable = usable_pixels(pair, allowed, np.abs(kernels).max(0) > 100 * np.finfo(float).eps)
    count, layout = int(np.count_nonzero(usable)), _layout(settings, len(kernels), Layout((0,), 0))
    check_pixel_count(count, layout.size)
    pixels = _Pixels.choose(pair, usable, kernels.shape[-1] // 2, settings, sampling.BUDGET)
    design = SampleDesign.build(pixels.blocks, pixels.padded, kernels, settings.family)
    if settings.degrees_given and settings.regularization is not None and not settings.rejects:
        return _refit(pixels, design, layout, None, None, settings)

    found = search(pixels.sample(), design, Smoothness.of(pair, kernels), settings)
    layout = _affordable_layout(settings, len(kernels), found.model.layout, count)
    table, background = found.model.layout.split(found.model.coefficients)
    start = layout.join(found.mix @ table, background)
    return _refit(pixels, design, layout, start, _carried_penalty(found, layout), settings)


def _affordable_layout(settings: Settings, functions: int, found: Layout, pixels: int) -> Layout:
    layout = _layout(settings, functions, found)
    for lower in reversed(range(min(layout.kernel_degree, CUBIC))):
        if pixels >= _PIXELS_PER_PARAMETER * layout.size or settings.shape_degree is not None:
            break
        layout = _layout(settings, functions, Layout((lower, lower), layout.background_degree))
    check_parameter_count(layout.size)
    check_pixel_count(pixels, layout.size)
    return layout


def _layout(settings: Settings, count: int, found: Layout) -> Layout:
    """The caller's degrees, with those of the search where they are automatic."""
    scale, shape = settings.scale_degree, settings.shape_degree
    if scale is None:
        full = isinstance(shape, tuple) and len(shape) == count
        scale = shape[0] if isinstance(shape, tuple) and full else found.degrees[0]
    if shape is None:
        shape = max((scale, *found.degrees[1:]))  # section 2.3's caveat
    degrees = (
        shape[len(shape) - count + 1 :] if isinstance(shape, tuple) else (shape,) * (count - 1)
    )
    background = settings.background_degree
    if background is None:
        background = max(found.background_degree, scale)
    return Layout((scale, *degrees), background)


def _carried_penalty(found: Search, layout: Layout) -> Array:
    """The search's smoothness on the caller's basis. The kernel may scale as a whole at no cost."""
    varying = _VARYING_STRENGTH * departing(found.roughness, found.mix[:, 0])
    return _per_term(layout, found.roughness, varying)


def _per_term(layout: Layout, constant: Array, varying: Array) -> Array:
    """A penalty that acts on each spatial term's kernel alone."""
    penalty = np.zeros((layout.size, layout.size))
    for term in np.unique(layout.terms):
        index = np.flatnonzero((layout.terms == term) & (layout.functions < len(layout.degrees)))
        functions = np.ix_(layout.functions[index], layout.functions[index])
        penalty[np.ix_(index, index)] = (varying if term else constant)[functions]
    return penalty


def _refit(
    pixels: _Pixels,
    drawn: SampleDesign,
    layout: Layout,
    start: Array | None,
    penalty: Array | None,
    settings: Settings,
) -> Model:
    """The paper's iteration, on the pixels asked for."""
    design: Design = drawn
    chances, kernels, family = None, drawn.kernels, drawn.space.family
    if settings.regularization is not None:
        penalty = _even_penalty(pixels.sample(), drawn, layout, settings.regularization)
    if settings.pixels == "all" and not (pixels.chances == 1).all():
        blocks = sampling.all_blocks(pixels.pair, pixels.usable)
        if len(blocks) * drawn.images[0].size <= STORED_VALUES:
            design = drawn = SampleDesign.build(blocks, pixels.padded, kernels, family)
        else:
            design, chances = ImageDesign(blocks, pixels.padded, kernels, family), pixels.chances
    problem = Problem(pixels.sample(design.blocks), design, drawn, chances, layout, penalty)
    return iterate(problem, start, settings)


def _even_penalty(
    sample: Sample, design: SampleDesign, layout: Layout, strength: float
) -> Array | None:
    """Even smoothness, which at a strength of one weighs as much as the data do."""
    if not strength:
        return None
    count = len(layout.degrees)
    weights = Weights(sample.blocks, sample.usable / stated_variance(sample, sample.data, 0))
    information = np.diag(cell_matrix(design, Layout((0,) * count, 0), weights))[:count]
    roughness = ring_roughness(design.kernels).sum(0)
    roughness *= strength * np.median(information / np.diag(roughness))
    return _per_term(layout, roughness, roughness / 12)  # the mean square of a linear term
