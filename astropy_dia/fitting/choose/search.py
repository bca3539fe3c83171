"""Choosing the model from the data.

A constant kernel is fitted first, with the smoothness of each ring set by the Bayesian
evidence. That kernel becomes the first basis function, so that the scale factor can vary
without changing the shape. The others are the directions that the data constrain best, in
order, and only the leading ones may vary across the image. The evidence then sets how much.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ...core.arrays import Array
from ...core.design import SampleDesign
from ...core.evidence import Prior, best_strengths
from ...core.layout import Layout
from ...core.normal import cell_matrix, sketched_matrix
from ...core.solver import Cholesky, solve
from ...core.spatial import CUBIC
from ..settings import Settings
from ..solve.model import Model, against_shrinkage, known_sum, predicted
from ..solve.noise_bias import NoiseMatrix, Overlaps
from ..solve.sample import Sample
from ..solve.weighting import Prediction, Weighting, weigh
from .degrees import Degrees
from .kernel_basis import Smoothness, departing

#: The fraction of a star's signal that the weights put down to errors of the model: for the
#: guess from the stars' moments, a constant kernel, the first varying one, and in the end.
_GUESSED, _CONSTANT, _ROUGH, MODEL_ERROR = 0.05, 0.02, 0.01, 0.01
#: Functions are grouped by rank, and each group has its own strength at each order.
_TIERS = (1, 6, 21)
#: Functions with a signal-to-noise ratio squared below this are dropped, if enough are left.
_USEFUL, _FEWEST_FUNCTIONS = 0.5, 20
#: The rings start with a Laplacian of this rms, and the splines with terms of this share of the
#: scale factor. The kernel's sum is free to this many times itself.
_START_ROUGHNESS, _START_CLOUD, _FREE_SUM = 0.1, 0.02, 100
#: The strength with which the splines of the shape start: that of a typical cubic term.
_START_SHAPE = 1e3
#: The scatter is expected to fall by this factor, in variance, once a spline follows the cloud.
_CLOUD_STIFFNESS = 50
#: The weights have settled when they move by this share, and the objects' scatter by this factor.
_SETTLED_WEIGHTS, _SETTLED_SCATTER = 0.1, 1.5
#: A scatter below this fraction has little effect on them.
_SLIGHT_SCATTER = 0.005
#: Noise that is correlated over more than this many pixels, as after a wide blur, would pass for
#: the kernel's wings. The evidence is then discounted in proportion.
_SMOOTH_NOISE = 8


@dataclass(frozen=True)
class Search:
    """The chosen model, and how its functions and smoothness relate to the starting basis."""

    model: Model
    mix: Array
    roughness: Array


@dataclass(frozen=True)
class _Round:
    """The state of the search after one solution of the normal equations."""

    sample: Sample
    design: SampleDesign
    overlaps: Overlaps
    layout: Layout
    coefficients: Array
    prediction: Prediction
    weighting: Weighting
    prior: Prior
    strengths: Array
    sigma_clip: float | None
    matrix: Array | None = None
    factor: Cholesky | None = None
    count: int = 0

    def reweighted(self, model_error: float, stiffness: float = 1.0) -> "_Round":
        weighting = weigh(
            self.sample, self.prediction, self.weighting, self.sigma_clip, model_error, stiffness
        )
        return replace(self, weighting=weighting)

    def solved(
        self, evidence_steps: int, tolerance: float, matrix: Array | None = None
    ) -> "_Round":
        """New strengths of the prior and new coefficients, for the present weights."""
        design, layout, start, weights = (
            self.design,
            self.layout,
            self.coefficients,
            self.weighting.weights,
        )
        if matrix is None:
            matrix = cell_matrix(design, layout, weights, design.images.dtype)
        noise = NoiseMatrix(
            self.sample,
            design,
            layout,
            start,
            self.overlaps,
            self.prediction,
            self.weighting,
            matrix,
        )
        push = noise.push
        push[0] += self.prior.pull
        # Anchored on the present solution, the approximate matrix errs only on the small step.
        residual = self.sample.data - self.prediction.values
        gradient = design.project(layout, weights(residual) - noise.echo)
        vector = matrix @ start + gradient + push
        inflation = max(self.prediction.correlation / _SMOOTH_NOISE, 1)
        strengths = best_strengths(
            matrix, vector, self.prior, self.strengths, evidence_steps, inflation
        )
        penalty = self.prior.matrix(strengths, layout.size)
        factor = Cholesky(matrix + penalty)
        likely = factor.solve(vector)
        push += against_shrinkage(
            layout, likely, matrix, penalty, self.prior.pull / self.sample.pair.ratio
        )
        coefficients, values = solve(
            design,
            layout,
            data=self.sample.data,
            weights=weights,
            penalty=penalty,
            preconditioner=factor,
            start=start,
            prediction=self.prediction.values,
            tolerance=tolerance,
            push=push,
            echo=noise.echo,
            projection=gradient,
        )
        rest = noise.remainder(factor, coefficients - start, 1 if layout.kernel_degree else 4)
        coefficients = coefficients + rest
        prediction = predicted(
            self.sample, design, layout, coefficients, None if rest.any() else values
        )
        return replace(
            self,
            coefficients=coefficients,
            prediction=prediction,
            strengths=strengths,
            matrix=matrix,
            factor=factor,
            count=self.count + 1,
        )

    def relaid(self, layout: Layout) -> "_Round":
        """With other degrees. Groups that both layouts have keep their strengths."""
        known = dict(
            zip(_groups(self.layout), self.strengths[len(self.prior.rings) :], strict=True)
        )
        groups = _groups(layout)
        cloud = (_START_CLOUD * self.sample.pair.ratio) ** -2
        strengths = [
            known.get(key, cloud if not key[1] else 1.0 if key[0] <= CUBIC else _START_SHAPE)
            for key in groups
        ]
        constant = np.flatnonzero(layout.terms == 0)[:-1]
        # Powers and splines differ much in size, so past the cubic a term counts by what it adds.
        novelty = self.design.space.novelty(layout.degree)[layout.terms]
        factors = np.where(layout.orders > CUBIC, novelty, 1)
        return replace(
            self,
            layout=layout,
            coefficients=layout.join(*self.layout.split(self.coefficients)),
            prior=replace(
                self.prior, ring_index=constant, groups=tuple(groups.values()), factors=factors
            ),
            strengths=np.r_[self.strengths[: len(self.prior.rings)], strengths],
        )


def search(
    sample: Sample,
    design: SampleDesign,
    smoothness: Smoothness,
    settings: Settings,
    ghosts: bool = False,
) -> Search:
    """With ``ghosts``, nothing is rejected at first: the guess lacks them, so they would be."""
    state = _guessed(sample, design, smoothness, None if ghosts else settings.sigma_clip)
    degrees = Degrees.afforded(sample, state.weighting, settings)
    state = state.relaid(Layout(state.layout.degrees, degrees.background))
    sketch = sketched_matrix(design, state.layout, state.weighting.weights)
    state = state.solved(3, np.inf, sketch).reweighted(_CONSTANT).solved(3, np.inf)

    roughness = state.prior.ring_matrix(state.strengths)
    mix, merits = _ranked_functions(state, roughness)
    # A known scale factor is no part of the smoothness; along the guess, that costs nothing.
    roughness = departing(roughness, smoothness.guess)
    degrees = Degrees.afforded(sample, state.weighting, settings)
    state = _with_trend(_in_new_basis(state, mix).relaid(degrees.layout(merits)))
    state = _iterate(replace(state, sigma_clip=settings.sigma_clip).reweighted(_ROUGH), settings)
    finer = degrees.with_splines(sample, state.design, state.prediction, state.weighting)
    if finer.scale != degrees.scale:  # most of the objects' scatter is about to be explained
        state = state.reweighted(MODEL_ERROR, _CLOUD_STIFFNESS)
    if finer != degrees:
        state, degrees = _iterate(state.relaid(finer.layout(merits)), settings), finer
    return Search(_finished(state, degrees), mix, roughness)


def _guessed(
    sample: Sample, design: SampleDesign, smoothness: Smoothness, sigma_clip: float | None
) -> _Round:
    """The start: the kernel that the stars' moments suggest, and the weights for it."""
    pair, count = sample.pair, len(design.kernels)
    layout = Layout((0,) * count, 0)
    coefficients = np.r_[pair.ratio * smoothness.guess, -pair.ratio * pair.kept_sky]
    prediction = predicted(sample, design, layout, coefficients)
    weighting = weigh(sample, prediction, None, sigma_clip, _GUESSED)
    precision, pull = known_sum(pair, prediction.correlation)
    fixed = smoothness.wings / pair.ratio**2
    fixed[0, 0] += precision + (_FREE_SUM * pair.ratio) ** -2
    prior = Prior(smoothness.rings, fixed, np.arange(count), pull=pull)
    strengths = np.full(len(prior.rings), (_START_ROUGHNESS * pair.ratio) ** -2)
    overlaps = Overlaps.of(design.kernels, pair.source.noise.kernel)
    return _Round(
        *(sample, design, overlaps, layout, coefficients, prediction, weighting),
        *(prior, strengths, sigma_clip),
    )


def _ranked_functions(state: _Round, roughness: Array) -> tuple[Array, Array]:
    """The fitted kernel, then zero-sum functions by falling expected signal-to-noise squared."""
    assert state.matrix is not None
    count = len(roughness)
    mix = np.zeros((count, count))
    mix[:, 0] = state.coefficients[:count] / (state.coefficients[0] or 1)
    mix[0, 0] = 1
    if count == 1:
        return mix, np.empty(0)
    inner = roughness[1:, 1:] * (1 + 1e-10 * np.eye(count - 1))
    merits, vectors = linalg.eigh(state.matrix[1:count, 1:count], inner, check_finite=False)
    vectors *= np.sign(vectors[np.abs(vectors).argmax(0), np.arange(count - 1)])
    mix[1:, 1:] = vectors[:, ::-1]
    useful = max(int(np.sum(merits > _USEFUL)), min(count - 1, _FEWEST_FUNCTIONS))
    return mix[:, : useful + 1], merits[::-1][:useful]


def _in_new_basis(state: _Round, mix: Array) -> _Round:
    """The same constant kernel, which is now the first function alone."""
    layout = Layout((0,) * mix.shape[1], state.layout.background_degree)
    kernel, background = state.layout.split(state.coefficients)
    prior = replace(
        state.prior, rings=mix.T @ state.prior.rings @ mix, fixed=mix.T @ state.prior.fixed @ mix
    )
    return replace(
        state,
        design=state.design.mixed(mix),
        overlaps=state.overlaps.mixed(mix),
        layout=layout,
        coefficients=layout.join(np.eye(mix.shape[1], 1) * kernel[0], background),
        prior=prior,
    )


def _with_trend(state: _Round) -> _Round:
    """Start the scale factor on the objects' own trend, so that cloud is not taken for scatter."""
    layout, sample, coefficients = state.layout, state.sample, state.coefficients.copy()
    if layout.degrees[0] and not sample.pair.kept_sky:
        terms = state.design.space.terms(*sample.blocks.places(), min(layout.degrees[0], CUBIC))
        trend = state.weighting.objects.trend(terms, ~sample.named)
        coefficients[: len(trend)] += coefficients[0] * trend
    prediction = predicted(sample, state.design, layout, coefficients)
    return replace(state, coefficients=coefficients, prediction=prediction)


def _groups(layout: Layout) -> dict[tuple[int, int], Array]:
    """The coefficients that share a strength, by order and tier. Tier 0 is the scale factor."""
    kernel = layout.functions < len(layout.degrees)
    tiers, orders = np.searchsorted(_TIERS, layout.functions, side="right"), layout.orders
    varying = kernel & (orders > np.where(tiers, 0, CUBIC))
    keys = sorted(set(zip(orders[varying].tolist(), tiers[varying].tolist(), strict=True)))
    return {key: np.flatnonzero(kernel & (orders == key[0]) & (tiers == key[1])) for key in keys}


def _iterate(state: _Round, settings: Settings) -> _Round:
    """Fit a new layout, and go on until the weights have settled."""
    # In chi-squared, where noise moves the solution by one for each parameter.
    tolerance = state.layout.size / 50
    # A spline starts too far from its solution for the evidence to be trusted.
    curved = state.layout.kernel_degree > CUBIC
    state = state.solved(0 if curved else 2, tolerance)
    for done in range(max(settings.max_iterations - 3, 1)):
        before, state = state.weighting, state.reweighted(MODEL_ERROR)
        if (done or not curved) and _settled(before, state.weighting, state.prediction):
            break
        state = state.solved(2, tolerance)
    return state


def _settled(before: Weighting, after: Weighting, model: Prediction) -> bool:
    """Whether the stars' weights have changed little enough for the last matrix to serve."""
    signal, old, new = np.abs(model.light), before.weights.diagonal, after.weights.diagonal
    shrinkage = np.hypot(before.objects.scatter, _SLIGHT_SCATTER) / np.hypot(
        after.objects.scatter, _SLIGHT_SCATTER
    )
    steady = np.vdot(np.abs(new - old), signal) < _SETTLED_WEIGHTS * np.vdot(new, signal)
    return bool(steady and abs(np.log(shrinkage)) < np.log(_SETTLED_SCATTER))


def _finished(state: _Round, degrees: Degrees) -> Model:
    """Drop the orders that the data do not ask for, and solve once more."""
    assert state.factor is not None
    assert state.matrix is not None
    layout, penalty = state.layout, state.prior.matrix(state.strengths, state.layout.size)
    simpler = degrees.simplest(
        layout, state.coefficients, state.factor.inverse(), penalty, state.prediction.correlation
    )
    kept = np.flatnonzero(layout.join(*simpler.split(np.ones(simpler.size))))
    matrix, state = state.matrix[np.ix_(kept, kept)], state.relaid(simpler)
    if simpler != layout:
        prediction = predicted(state.sample, state.design, simpler, state.coefficients)
        state = replace(state, prediction=prediction)
    state = state.solved(0, 1, matrix)
    assert state.factor is not None
    return Model(
        sample=state.sample,
        design=state.design,
        layout=simpler,
        coefficients=state.coefficients,
        prediction=state.prediction,
        weighting=state.weighting,
        weights=state.weighting.weights,
        penalty=state.prior.matrix(state.strengths, simpler.size),
        factor=state.factor,
        iterations=state.count,
    )
