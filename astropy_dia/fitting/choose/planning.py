"""A plan for one pair: what the caller fixed, and a search for the rest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.convolution import convolve_kernels
from ...core.design import SampleDesign
from ...core.evidence import ring_roughness
from ...core.layout import Layout
from ...core.normal import cell_matrix
from ...core.spatial import CUBIC
from ...core.weights import Weights
from ..pair import Pair
from ..seeing import guessed_kernel
from ..settings import Settings, check_parameter_count
from ..solve.loop import Fit
from ..solve.plan import Plan
from ..solve.sample import Pixels, Sample
from ..solve.usable import usable_pixels
from ..solve.weighting import stated_variance
from .kernel_basis import Smoothness, about_kernel, automatic_basis
from .search import Search, search

#: The smallest automatic model has about this many parameters.
_FEWEST_PARAMETERS = 40
#: The degrees of a caller's basis are lowered until each parameter has this many pixels.
_PIXELS_PER_PARAMETER = 5
#: A caller's kernel may vary across the image by about three times its own roughness.
_VARYING_STRENGTH = 0.1


class Choice(NamedTuple):
    plan: Plan
    #: The fit that it was chosen on, if `solve` can go on from that.
    pilot: Fit | None = None


def choose(pair: Pair, settings: Settings, ghosts: Array | None = None) -> Choice:
    """What the caller fixed, and a search for the rest.

    ``ghosts`` are offsets (y, x) that an automatic kernel must reach too.
    """
    if settings.basis is not None:
        return Choice(_for_given_basis(pair, settings, settings.basis.kernels))
    found = _search_automatic_basis(pair, settings, ghosts)
    pilot = found.pilot
    plan = _plan(pair, settings, pilot.stored, pilot.sample, pilot.layout, pilot.penalty)
    plan = replace(plan, start=pilot.coefficients / pair.ratio)
    if settings.plain or settings.regularization is not None or settings.pixels == "all":
        return Choice(plan)
    return Choice(plan, replace(pilot, settings=settings))


def _search_automatic_basis(pair: Pair, settings: Settings, ghosts: Array | None) -> Search:
    usable = usable_pixels(pair, None)
    pyramid, rings = automatic_basis(pair, int(np.count_nonzero(usable)), ghosts)
    pixels = Pixels.draw(pair, settings, usable, pyramid.radius, ghosts)
    if pair.seeing.informative:
        pixels.require(_FEWEST_PARAMETERS, settings)
        basis = pyramid.kernels, settings.family, pyramid.basis_images
        design = SampleDesign.build(pixels.blocks, pixels.padded, *basis)
        smoothness = Smoothness.of(pair, design.kernels, rings)
    else:  # nothing can improve on the guess
        kernels = guessed_kernel(pair.seeing, pair.fixed_blur, pyramid.radius)[None]
        design = SampleDesign.build(pixels.blocks, pixels.padded, kernels, settings.family)
        smoothness = Smoothness.of(pair, kernels)
    return search(pixels.sample(), design, smoothness, settings, ghosts is not None)


def _for_given_basis(pair: Pair, settings: Settings, kernels: Array) -> Plan:
    if pair.source_blur.size > 1:
        kernels = convolve_kernels(kernels, pair.source_blur)
    pixels = Pixels.choose(pair, settings, kernels)
    layout = _layout(settings, len(kernels), Layout((0,), 0))
    pixels.require(layout.size, settings)
    design = SampleDesign.build(pixels.blocks, pixels.padded, kernels, settings.family)
    sample = pixels.sample()
    if settings.degrees_given and settings.regularization is not None and not settings.rejects:
        return _plan(pair, settings, design, sample, layout, None)
    found = search(sample, design, Smoothness.of(pair, kernels), settings, trusting=False)
    layout = _affordable_layout(settings, len(kernels), found.pilot.layout, pixels.count)
    # The kernel may scale as a whole at no cost.
    varying = _VARYING_STRENGTH * about_kernel(found.roughness, found.mix[:, 0])
    plan = _plan(
        pair, settings, design, sample, layout, _per_term(layout, found.roughness, varying)
    )
    table, background = found.pilot.layout.split(found.pilot.coefficients)
    return replace(plan, start=layout.join(found.mix @ table, background) / pair.ratio)


def _plan(
    pair: Pair,
    settings: Settings,
    design: SampleDesign,
    sample: Sample,
    layout: Layout,
    penalty: Array | None,
) -> Plan:
    """With the caller's regularization, if there is one, in place of the ``penalty``."""
    if settings.regularization is not None:
        penalty = _even_penalty(sample, design, layout, settings.regularization)
    penalty = None if penalty is None else penalty * pair.ratio**2
    return Plan(design.kernels, layout, settings.family, penalty, None)


def _affordable_layout(settings: Settings, functions: int, found: Layout, pixels: int) -> Layout:
    layout = _layout(settings, functions, found)
    for lower in reversed(range(min(layout.kernel_degree, CUBIC))):
        if pixels >= _PIXELS_PER_PARAMETER * layout.size or settings.shape_degree is not None:
            break
        layout = _layout(settings, functions, Layout((lower, lower), layout.background_degree))
    check_parameter_count(layout.size)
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


def _per_term(layout: Layout, constant: Array, varying: Array) -> Array:
    """A penalty that acts on each spatial term's kernel alone."""
    penalty = np.zeros((layout.size, layout.size))
    for term in np.unique(layout.terms):
        index = np.flatnonzero((layout.terms == term) & (layout.functions < len(layout.degrees)))
        functions = np.ix_(layout.functions[index], layout.functions[index])
        penalty[np.ix_(index, index)] = (varying if term else constant)[functions]
    return penalty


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
