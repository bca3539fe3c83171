"""The order of work: search for what was left automatic, then fit what was asked for."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..core.arrays import Array, where
from ..core.blocks import Blocks
from ..core.convolution import convolve_kernels
from ..core.design import Design, ImageDesign, SampleDesign
from ..core.evidence import ring_roughness
from ..core.normal import cell_matrix
from ..core.polynomials import Layout
from ..core.shapes import nyquist_filter
from ..core.threads import together
from . import pixels
from .automatic import automatic_basis, has_fine_residuals, has_wild_scale
from .ghosts import explains, missed_offsets
from .iteration import iterate
from .model import Model
from .noise_bias import NoiseMatrix
from .pair import Pair
from .search import LENIENCY, Search, search
from .settings import Settings, check_parameter_count
from .suspects import hot_pixels, stray_light
from .weights import Weighing

#: The most basis-image values to hold; a larger fit of all pixels runs on FFTs.
STORED_VALUES = 3e7


def fit_model(pair: Pair, allowed: Array | None, settings: Settings) -> Model:
    if settings.basis is None:
        model = _fit_automatic_basis(pair, allowed, settings)
    else:
        model = _fit_given_basis(pair, allowed, settings, settings.basis.kernels)
    if settings.scale_degree is None and model.layout.degrees[0] and has_wild_scale(model):
        return fit_model(pair, allowed, replace(settings, scale_degree=0))
    return model


class _Bench:
    """The padded source and the sample of blocks that one basis is fitted on."""

    def __init__(
        self,
        pair: Pair,
        usable: Array,
        radius: int,
        settings: Settings,
        ghosts: Array | None = None,
    ) -> None:
        self.pair, self.usable = pair, usable
        self.stray: Array | None = None
        budget = pixels.BUDGET // 3 if settings.rough else pixels.BUDGET

        draw = partial(pixels.informative_blocks, pair, usable, budget, ghosts)
        tasks: list[partial] = [partial(pair.padded_source, radius), draw]
        if settings.sigma_clip is not None and settings.max_iterations > 1:
            tasks += [partial(hot_pixels, pair), partial(stray_light, pair)]
        self.source, (self.sample, self.chances), *artefacts = together(*tasks)
        if artefacts:
            self._mend(*artefacts)

    def _mend(self, hot: tuple[Array, Array, Array], stray: tuple[Array, Array]) -> None:
        """Take the source's artefacts out of the copy that is fitted."""
        pair, (self.stray, bright) = self.pair, stray
        margin = (len(self.source.data) - pair.shape[0]) // 2
        data, lit = self.source.data[margin:, margin:], where(bright)
        data[lit] = pair.fixed.data[lit] / pair.ratio + pair.kept_sky
        data[hot[:2]] = hot[2] + pair.kept_sky
        self.source = replace(self.source, mended=hot[:2])

    def weighing(self, blocks: Blocks) -> Weighing:
        weighing = Weighing(self.pair, blocks, self.usable, self.source)
        if self.stray is not None:
            weighing.bar(blocks.take(self.stray))
        return weighing

    def search(self, design: SampleDesign, settings: Settings) -> Search:
        weighing = self.weighing(design.blocks)
        weighing.distrust(settings.sigma_clip)
        return search(design, weighing, settings)


def _fit_automatic_basis(pair: Pair, allowed: Array | None, settings: Settings) -> Model:
    def attempt(pair: Pair, ghosts: Array | None) -> tuple[_Bench, Model]:
        usable = pixels.usable_pixels(pair, allowed, None)
        count = int(np.count_nonzero(usable))
        pixels.check_pixel_count(count, 40)
        pyramid = automatic_basis(pair, count, ghosts)
        bench = _Bench(pair, usable, pyramid.radius, settings, ghosts)
        images = pyramid.basis_images
        design = SampleDesign.build(bench.sample, bench.source.data, pyramid.kernels, images)
        return bench, bench.search(design, settings).model

    bench, model = attempt(pair, None)
    if settings.preblur is None and pair.fixed_blur.size == 1 and has_fine_residuals(model):
        pair = pair.blurred(nyquist_filter(1))
        bench, model = attempt(pair, None)
    if len(ghosts := missed_offsets(model, bench.usable)):
        wider_bench, wider = attempt(pair, ghosts)
        if explains(wider, wider_bench.usable, ghosts):
            bench, model = wider_bench, wider
    if settings.regularization is not None:
        pixels.check_pixel_count(int(np.count_nonzero(bench.usable)), model.layout.size)
    if (
        settings.regularization is not None
        or settings.max_iterations == 1
        or settings.pixels == "all"
    ):
        return _refit(bench, model, model.design, model.layout, model.penalty, settings)
    return model


def _fit_given_basis(
    pair: Pair, allowed: Array | None, settings: Settings, kernels: Array
) -> Model:
    if pair.source_blur.size > 1:
        kernels = convolve_kernels(kernels, pair.source_blur)
    usable = pixels.usable_pixels(pair, allowed, np.abs(kernels).max(0) > 1e-14)
    count = int(np.count_nonzero(usable))
    pixels.check_pixel_count(count, _layout(settings, len(kernels), Layout((0,), 0)).size)
    bench = _Bench(pair, usable, kernels.shape[-1] // 2, settings)
    design = SampleDesign.build(bench.sample, bench.source.data, kernels)
    rejects = settings.sigma_clip is not None and settings.max_iterations > 1
    if settings.degrees_given and settings.regularization is not None and not rejects:
        layout = _layout(settings, len(kernels), Layout((0,), 0))
        return _refit(bench, None, design, layout, None, settings)

    found = bench.search(design, settings)
    layout = _layout(settings, len(kernels), found.model.layout)
    while count < 5 * layout.size and settings.shape_degree is None and layout.kernel_degree:
        lower = max(layout.kernel_degree - 1, 0)
        simpler = _layout(settings, len(kernels), Layout((lower, lower), layout.background_degree))
        if simpler == layout:
            break
        layout = simpler
    check_parameter_count(layout.size)
    pixels.check_pixel_count(count, layout.size)
    pilot = found.model
    table, background = pilot.layout.split(pilot.coefficients)
    pilot.layout = Layout(
        (pilot.layout.kernel_degree,) * len(kernels), pilot.layout.background_degree
    )
    pilot.design, pilot.coefficients = design, pilot.layout.join(found.mix @ table, background)
    # The kernel may vary by as much as its own size, and scale as a whole at no cost.
    away = np.eye(len(kernels))
    away[:, 0] -= found.mix[:, 0]
    penalty = _per_term(layout, found.roughness, 0.1 * away.T @ found.roughness @ away)
    return _refit(bench, pilot, design, layout, penalty, settings)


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
    """A penalty that acts on each polynomial term's kernel alone."""
    penalty = np.zeros((layout.size, layout.size))
    for term in np.unique(layout.terms):
        index = np.flatnonzero((layout.terms == term) & (layout.functions < len(layout.degrees)))
        functions = layout.functions[index]
        penalty[np.ix_(index, index)] = (varying if term else constant)[
            np.ix_(functions, functions)
        ]
    return penalty


def _refit(
    bench: _Bench,
    pilot: Model | None,
    sample: SampleDesign,
    layout: Layout,
    penalty: Array | None,
    settings: Settings,
) -> Model:
    """The paper's iteration, on the pixels asked for, starting from the pilot's outliers."""
    design: Design = sample
    chances = None
    if settings.pixels == "all" and not (bench.chances == 1).all():
        blocks = pixels.all_blocks(bench.usable)
        if len(blocks) * sample.images[0].size <= STORED_VALUES:
            design = sample = SampleDesign.build(blocks, bench.source.data, sample.kernels)
        else:
            design, chances = ImageDesign(blocks, bench.source.data, sample.kernels), bench.chances
    weighing = bench.weighing(design.blocks)
    model = Model(sample, layout, np.zeros(layout.size), weighing, penalty)
    if pilot is not None:
        model.coefficients = layout.join(*pilot.layout.split(pilot.coefficients))
        if settings.max_iterations > 1:
            if pilot.weighing.suspect.any():
                weighing.suspect = weighing.blocks.take(
                    pilot.weighing.blocks.put(pilot.weighing.suspect)
                )
            weighing.carry_source_noise(pilot.kernel, 0.05)
            weighing.update(design.predict(pilot.layout, pilot.coefficients), settings.sigma_clip)
    if settings.regularization is not None:
        model.penalty = _fixed_penalty(model, bench, settings.regularization)
    leniency = LENIENCY if settings.basis is None and settings.regularization is None else None
    iterate(model, design, chances, settings, leniency)
    if settings.regularization is None and settings.max_iterations > 1:
        NoiseMatrix(model, leniency).correct(model, model.coefficients, 4)
    return model


def _fixed_penalty(model: Model, bench: _Bench, strength: float) -> Array | None:
    """Even smoothness, which at a strength of one weighs as much as the data do."""
    if not strength:
        return None
    design, count = model.design, len(model.layout.degrees)
    weights = bench.weighing(design.blocks).weights()
    information = np.diag(cell_matrix(design, Layout((0,) * count, 0), weights))[:count]
    roughness = ring_roughness(design.kernels).sum(0)
    roughness *= strength * np.median(information / np.diag(roughness))
    return _per_term(model.layout, roughness, roughness / 12)
