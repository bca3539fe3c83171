"""Choosing the model from the data.

A constant kernel is fitted first, with the smoothness of each ring set by the Bayesian
evidence. That kernel becomes the first basis function, so that the scale factor can vary
without changing the shape. The others are the directions that the data constrain best, in
order, and only the leading ones may vary across the image. The evidence then sets how much.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..core.arrays import Array
from ..core.design import SampleDesign
from ..core.evidence import Prior, best_strengths, ring_roughness, with_free_wings
from ..core.normal import cell_matrix
from ..core.polynomials import Layout, term_count
from ..core.solver import Cholesky, solve
from .model import Model
from .noise_bias import NoiseMatrix
from .pair import Pair
from .settings import Settings
from .weights import Weighing

#: How many functions may vary at the first, second and higher orders.
VARYING = (70, 40, 20)
#: Functions are grouped by rank, and each group has its own strength at each order.
TIERS = (1, 6, 21)
HIGHEST_DEGREE = 3
#: The fraction of a star's signal that the weights put down to errors of the model, at last.
LENIENCY = 0.002


@dataclass
class Search:
    """The chosen model, and how its functions and smoothness relate to the starting basis."""

    model: Model
    mix: Array
    roughness: Array


def search(design: SampleDesign, weighing: Weighing, settings: Settings) -> Search:
    clip = settings.sigma_clip
    limits = _Limits.of(weighing.pair, weighing, settings)
    rings = ring_roughness(design.kernels)
    rings, wings = with_free_wings(design.kernels, rings, weighing.pair.seeing.broader)
    wings /= weighing.pair.ratio**2
    layout = Layout((0,) * len(design.kernels), limits.background)
    model = Model(design, layout, np.zeros(layout.size), weighing)
    prior = Prior(rings, wings, np.arange(len(design.kernels)))
    strengths = np.full(len(rings), 100 / weighing.pair.ratio**2)
    strengths = _advance(model, prior, strengths, 3, 10 * LENIENCY)
    weighing.update(weighing.prediction, clip)
    strengths = _advance(model, prior, strengths, 4, 10 * LENIENCY)
    weighing.update(weighing.prediction, clip)

    roughness = prior.ring_matrix(strengths)
    mix, merits = _ranked_functions(model, roughness)
    start = model.layout.split(model.coefficients)
    layout = limits.layout(merits)
    model = Model(design.mixed(mix), layout, np.zeros(layout.size), weighing)
    model.coefficients = _restart(layout, *start)
    prior = _prior(layout, mix.T @ rings @ mix, mix.T @ wings @ mix)
    strengths = np.r_[strengths, np.ones(len(prior.groups))]

    _advance(model, prior, strengths, 0, 2.5 * LENIENCY)
    weighing.acquit(clip)
    for _ in range(max(settings.max_iterations - 4, 1)):
        weighing.update(weighing.prediction, clip)
        if model.iterations > 1 and _settled(model.weights, weighing.weights(LENIENCY), weighing):
            break
        strengths = _advance(model, prior, strengths, 2, LENIENCY)
    _simplify(model, limits)
    _solve(
        model,
        weighing.weights(LENIENCY),
        model.predict(),
        1,
        NoiseMatrix(model, LENIENCY)(model.coefficients),
    )
    model.iterations += 2
    return Search(model, mix, roughness)


def _restart(layout: Layout, kernel: Array, background: Array) -> Array:
    """The constant kernel, which is now the first function alone."""
    table = np.zeros((len(layout.degrees), 1))
    table[0] = kernel[0]
    return layout.join(table, background)


def _settled(before: Array, after: Array, weighing: Weighing) -> bool:
    """Whether the stars' weights have changed little enough for the last matrix to serve."""
    signal = np.abs(weighing.prediction)
    return bool(np.vdot(np.abs(after - before), signal) < 0.1 * np.vdot(after, signal))


def _advance(
    model: Model, prior: Prior, strengths: Array, evidence_steps: int, leniency: float
) -> Array:
    """One round: new weights, new strengths of the prior, new coefficients."""
    weighing, layout = model.weighing, model.layout
    weights = weighing.weights(leniency)
    model.matrix = matrix = cell_matrix(model.design, layout, weights, model.design.images.dtype)
    # Anchored on the present solution, the approximate matrix errs only on the small step.
    gradient = model.design.project(layout, weights * (weighing.data - weighing.prediction))
    noise, start = NoiseMatrix(model, leniency), model.coefficients
    vector = matrix @ start + gradient + noise(start)
    strengths = best_strengths(matrix, vector, prior, strengths, evidence_steps)
    model.penalty = prior.matrix(strengths, layout.size)
    model.factorise()
    tolerance = 3000 * leniency if layout.kernel_degree else np.inf
    _solve(model, weights, weighing.prediction, tolerance, noise(start), gradient)
    if noise.correct(model, model.coefficients - start, 1 if layout.kernel_degree else 4):
        weighing.prediction = model.predict()
    weighing.carry_source_noise(model.kernel, 0.1)
    return strengths


def _solve(
    model: Model,
    weights: Array,
    prediction: Array,
    tolerance: float,
    push: Array,
    projection: Array | None = None,
) -> None:
    model.weights = weights
    model.iterations += 1
    model.coefficients, model.weighing.prediction = solve(
        model.design,
        model.layout,
        data=model.weighing.data,
        weights=weights,
        penalty=model.penalty,
        preconditioner=model.factor,
        start=model.coefficients,
        prediction=prediction,
        tolerance=tolerance,
        push=push,
        projection=projection,
    )


def _ranked_functions(model: Model, roughness: Array) -> tuple[Array, Array]:
    """The fitted kernel, then zero-sum functions by falling expected signal-to-noise squared."""
    count = len(roughness)
    mix = np.zeros((count, count))
    mix[:, 0] = model.coefficients[:count] / (model.coefficients[0] or 1)
    mix[0, 0] = 1
    if count == 1:
        return mix, np.empty(0)
    inner = roughness[1:, 1:] * (1 + 1e-10 * np.eye(count - 1))
    merits, vectors = linalg.eigh(model.matrix[1:count, 1:count], inner, check_finite=False)
    vectors *= np.sign(vectors[np.abs(vectors).argmax(0), np.arange(count - 1)])
    mix[1:, 1:] = vectors[:, ::-1]
    useful = max(int(np.sum(merits > 0.5)), min(count - 1, 20))
    return mix[:, : useful + 1], merits[::-1][:useful]


def _prior(layout: Layout, rings: Array, wings: Array) -> Prior:
    shape = (layout.functions > 0) & (layout.functions < len(layout.degrees))
    tiers = np.searchsorted(TIERS, layout.functions, side="right")
    groups = [
        np.flatnonzero(shape & (layout.orders == order) & (tiers == tier))
        for order in range(1, layout.kernel_degree + 1)
        for tier in range(1, len(TIERS) + 1)
    ]
    constant = np.flatnonzero(layout.terms == 0)[:-1]
    return Prior(rings, wings, constant, tuple(group for group in groups if len(group)))


@dataclass(frozen=True)
class _Limits:
    """The highest degrees to try; those that the caller fixed are not lowered."""

    scale: int
    shape: int
    background: int
    settings: Settings

    @classmethod
    def of(cls, pair: Pair, weighing: Weighing, settings: Settings) -> "_Limits":
        stars = pair.seeing.stars
        used = weighing.blocks.put(weighing.usable)
        rows, columns = (
            c.clip(0, n - 1).astype(int)
            for c, n in zip((stars.y, stars.x), pair.shape, strict=True)
        )
        sources = int(np.count_nonzero(used[rows, columns] & (stars.snr > 15)))
        if not len(stars):  # a texture without stars constrains the kernel everywhere
            sources = len(weighing.blocks) // 10

        def afforded(count: float) -> int:
            return max(d for d in range(HIGHEST_DEGREE + 1) if d == 0 or term_count(d) <= count)

        scale, shape = settings.scale_degree, settings.shape_degree
        background = settings.background_degree
        scale = afforded(sources / 4) if scale is None else scale
        shape = afforded(sources / 1.3) if shape is None else int(np.max(shape, initial=0))
        if background is None:
            background = max(scale, afforded(len(weighing.blocks) / 15))
        return cls(scale, shape, background, settings)

    def layout(self, merits: Array) -> Layout:
        degrees = np.zeros(len(merits), int)
        for order in range(1, self.shape + 1):
            count = VARYING[min(order, len(VARYING)) - 1]
            degrees[: max(min(count, np.count_nonzero(merits > 3)), 5)] = order
        return Layout((self.scale, *degrees.tolist()), self.background)


def _simplify(model: Model, limits: _Limits) -> None:
    """Drop the highest orders that the data do not ask for."""
    layout, given, penalty = model.layout, limits.settings, model.penalty
    assert penalty is not None
    posterior = model.factor.inverse()
    dispersion = max(model.weighing.correlation, 2 * model.weighing.overdispersion(model.weights))

    def support(order: int) -> float:
        """The log Bayes factor for the shape's terms from this order up (Savage and Dickey)."""
        varying = (layout.functions > 0) & (layout.functions < len(layout.degrees))
        index = np.flatnonzero(varying & (layout.orders >= order))
        if not len(index):
            return 0.0
        spread, values = Cholesky(posterior[np.ix_(index, index)]), model.coefficients[index]
        shrinkage = spread.log_determinant() + np.log(penalty[index, index]).sum()
        return float(values @ spread.solve(values) + shrinkage) / 2

    shape = limits.shape
    while (
        given.shape_degree is None
        and shape
        and support(shape) - support(shape + 1) < 5 * model.weighing.correlation
    ):
        shape -= 1

    def needed(function: int, degree: int, least: int) -> int:
        """Wald's test of one order after another, each given that the higher ones are zero."""
        index = np.flatnonzero(layout.functions == function)
        precision = np.linalg.pinv(posterior[np.ix_(index, index)], hermitian=True)
        pulled = precision @ model.coefficients[index]
        explained = [
            pulled[:count]
            @ np.linalg.pinv(precision[:count, :count], hermitian=True)
            @ pulled[:count]
            for count in map(term_count, range(degree + 1))
        ]
        while degree > least:
            gain = (explained[degree] - explained[degree - 1]) / dispersion
            if gain > 7 + 2 * (degree + 1):
                break
            degree -= 1
        return degree

    scale, background = limits.scale, limits.background
    if given.scale_degree is None:
        scale = needed(0, scale, 0)
    if given.background_degree is None:
        background = needed(len(layout.degrees), background, scale)
    simpler = Layout((scale, *np.minimum(layout.degrees[1:], shape).tolist()), background)
    kept = np.flatnonzero(layout.join(*simpler.split(np.ones(simpler.size))))
    model.penalty, model.matrix = penalty[np.ix_(kept, kept)], model.matrix[np.ix_(kept, kept)]
    model.factorise()
    model.relayout(simpler)
