"""Finding the trends that stars share, without taking a star's own signal for one.

There are two steps. The first fits each frame across the field, and a star's correction comes
from the other stars alone. The second finds patterns in time that stars follow each to its own
degree, as with colour and airmass, or blending and seeing (Tamuz et al. 2005).
"""

import numpy as np

from ..core.arrays import MAD_TO_SIGMA, Array
from .ensemble import CLIP_SIGMA, Curves, among_peers, good_median, ratio

#: With fewer comparison stars, one that varies cannot be outvoted.
FEWEST_STARS = 5
#: Stars beyond this many add nothing that matters to a frame's correction.
MOST_STARS = 1500
#: Each term of a frame's fit needs this many stars.
STARS_PER_TERM = 5
#: Rounds of weighing the stars, and of fitting how large each term tends to be.
ROUNDS, PRIOR_ROUNDS = 3, 15

#: Patterns in time need this many frames, and this many stars, for each one.
FRAMES_PER_PATTERN, STARS_PER_PATTERN = 8, 15
MOST_PATTERNS = 5
#: Pure noise reaches the Marchenko-Pastur edge; a pattern must pass it by this factor.
ABOVE_NOISE = 1.15


def across_field(curves: Curves, flux: Array, points: Array, comparison: Array) -> Array:
    """What each frame's scale factor and sky have left, as the comparison stars show it.

    ``flux`` is each source's own flux in the reference, and ``comparison`` indexes the stars.
    """
    stars = comparison[:MOST_STARS]
    trend = np.zeros(curves.change.shape, np.float32)
    if len(stars) < FEWEST_STARS or curves.frames < 2:
        return trend
    terms = _field_terms(points, points[stars], len(stars) // STARS_PER_TERM)
    known = curves[stars]
    design = terms[stars] * flux[stars, None]
    with_sky = len(stars) >= 2 * STARS_PER_TERM
    if with_sky:
        design = np.column_stack([design, np.ones(len(stars))])
    sizes = np.sqrt(np.mean(design**2, axis=0))
    design, fitted = ratio(design, sizes), np.zeros(known.change.shape)
    for _ in range(ROUNDS):
        left = known.less(fitted)
        weights = _robust_weights(left)
        data = np.where(known.good, known.change - left.level(), 0)
        coefficients, covariance = _fit_frames(design, data, weights)
        model = coefficients @ design.T
        leverage = weights * np.einsum("sk,fkl,sl->fs", design, covariance, design, optimize=True)
        fitted = ratio(model - leverage * data, 1 - leverage)  # as if the star had been left out
    coefficients = ratio(coefficients, sizes)
    for part, piece in curves.in_pieces():
        now = np.nan_to_num(flux[part] + piece.change)
        trend[:, part] = coefficients[:, : terms.shape[1]] @ terms[part].T * now
        trend[:, part] += coefficients[:, -1:] * with_sky
    trend[:, stars] += fitted - model
    return trend


def _field_terms(points: Array, stars: Array, most: int) -> Array:
    """A constant, a plane or a quadratic, which is not carried beyond the comparison stars."""
    low, high = stars.min(0), stars.max(0)
    x, y = ratio(2 * np.nan_to_num(points).clip(low, high) - low - high, high - low).T
    orders = [[np.ones(len(x))], [x, y], [x * x - 1 / 3, x * y, y * y - 1 / 3]]
    terms = orders[0]
    for order in orders[1:]:
        if len(terms) + len(order) < most:
            terms = terms + order
    return np.column_stack(terms)


def _robust_weights(curves: Curves) -> Array:
    """Less for a star that scatters beyond its errors, and less for an outlying point."""
    pulls = np.abs(curves.pulls())
    excess = np.maximum(MAD_TO_SIGMA * good_median(pulls, curves.good), 1)
    # A frame that is off as a whole has no outliers.
    typical = np.maximum(MAD_TO_SIGMA * good_median((pulls / excess).T, curves.good.T), 1)
    beyond = pulls / excess / typical[:, None] / (CLIP_SIGMA / 2)
    return curves.weights() / excess**2 / (1 + beyond**4)


def _fit_frames(design: Array, data: Array, weights: Array) -> tuple[Array, Array]:
    """Each frame's coefficients and their covariance. A term that no frame needs shrinks away."""
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    normal = (weights @ products).reshape(len(data), design.shape[1], -1)
    right = (weights * data) @ design
    prior = np.full(design.shape[1], np.mean(data**2) or 1.0)
    for _ in range(PRIOR_ROUNDS):
        coefficients, covariance = _with_prior(normal, right, prior)
        # MacKay's update: the mean square over the number of coefficients that the data fix.
        fixed = 1 - ratio(np.einsum("fkk->fk", covariance), prior, 1.0)
        prior = ratio(np.sum(coefficients**2, axis=0), fixed.sum(0))
    return _with_prior(normal, right, prior)


def _with_prior(normal: Array, right: Array, prior: Array) -> tuple[Array, Array]:
    """Solve many small least-squares problems whose coefficients have these prior variances."""
    root = np.sqrt(prior)
    outer = root[..., :, None] * root[..., None, :]
    covariance = np.linalg.inv(normal * outer + np.eye(normal.shape[-1])) * outer
    return np.einsum("nkl,nl->nk", covariance, right), covariance


class Patterns:
    """The patterns in time that the comparison stars share, and how strongly stars follow them."""

    def __init__(self, curves: Curves, comparison: Array) -> None:
        self.curves, self.stars = curves, comparison[:MOST_STARS]
        most = min(curves.frames // FRAMES_PER_PATTERN, len(self.stars) // STARS_PER_PATTERN)
        self.count = min(most, MOST_PATTERNS)
        if not self.count:
            return
        known = curves[self.stars]
        pulls = known.pulls().clip(-CLIP_SIGMA, CLIP_SIGMA)
        # Every star gets one vote, and every frame the same noise, or these would make patterns.
        pulls = ratio(pulls, np.sqrt(np.mean(pulls**2, axis=0)))
        spread = np.sqrt(np.mean(pulls**2, axis=1, keepdims=True))
        _, strengths, shares = np.linalg.svd(ratio(pulls, spread), full_matrices=False)
        edge = np.sqrt(curves.frames) + np.sqrt(len(self.stars))
        self.count = min(self.count, int(np.sum(strengths > ABOVE_NOISE * edge)))
        # A pattern is a sum over the stars, so a star's own part in it can be taken out again.
        self.votes = (
            pulls
            * good_median(ratio(known.error, good_median(known.error, known.good)).T, known.good.T)[
                :, None
            ]
        )
        self.shares = shares[: self.count] / strengths[: self.count, None]
        self.weigh(curves)

    def weigh(self, corrected: Curves) -> None:
        """Take the errors and the outliers from curves out of which the patterns were fitted."""
        self.weights = corrected.each(
            lambda piece: (piece.weights() / (1 + (piece.pulls() / CLIP_SIGMA) ** 4)).astype(
                piece.error.dtype
            )
        )
        self.prior = self._typical_strengths()

    def trend(self, varying: Array | None = None) -> Array:
        """The patterns as fitted to each source.

        A ``varying`` source is fitted on how each point stands out from the two beside it, where
        its own slower signal cancels. It keeps any slow trend, which could not be told from that.
        """
        trend = np.zeros(self.curves.change.shape, np.float32)
        for part, piece in self.curves.in_pieces() if self.count else ():
            basis, data, weights = self._problem(part, piece)
            normal, right = _normal_equations(basis, data, weights)
            if varying is not None and (own := varying[part]).any():
                normal[own], right[own] = _on_wiggles(basis[own], data[:, own], weights[:, own])
            strengths, _ = _with_prior(normal, right, self.prior[part])
            reach = CLIP_SIGMA * np.sqrt(self.prior[part])  # anything more is the source's own
            trend[:, part] = np.einsum("sfk,sk->fs", basis, strengths.clip(-reach, reach))
        return trend

    def _problem(self, part: slice, piece: Curves) -> tuple[Array, Array, Array]:
        basis = np.repeat((self.votes @ self.shares.T)[None], len(piece), axis=0)
        own = np.flatnonzero((self.stars >= part.start) & (self.stars < part.stop))
        basis[self.stars[own] - part.start] -= self.votes.T[own, :, None] * self.shares.T[own, None]
        weights = self.weights[:, part].astype(float)
        means = ratio(np.einsum("fs,sfk->sk", weights, basis), weights.sum(0)[:, None])
        return basis - means[:, None], piece.residuals(), weights

    def _typical_strengths(self) -> Array:
        """The variance of each pattern's strength among a source's peers, less that of its fit."""
        found, noise = np.zeros((2, len(self.curves), self.count))
        for part, piece in self.curves.in_pieces() if self.count else ():
            normal, right = _normal_equations(*self._problem(part, piece))
            noise[part] = ratio(np.ones(1), np.einsum("skk->sk", normal))
            found[part] = right * noise[part]
        usable = self.curves.good.mean(0) > 1 / 2
        sizes = ratio(np.abs(found), np.sqrt(noise))
        typical = [among_peers(self.curves.light, size, usable) for size in sizes.T]
        excess = (MAD_TO_SIGMA * np.nan_to_num(np.reshape(typical, sizes.T.shape).T)) ** 2 - 1
        return excess.clip(0) * noise


def _normal_equations(basis: Array, data: Array, weights: Array) -> tuple[Array, Array]:
    weighted = (basis * weights.T[:, :, None]).swapaxes(1, 2)
    return weighted @ basis, np.einsum("skf,fs->sk", weighted, data)


def _on_wiggles(basis: Array, data: Array, weights: Array) -> tuple[Array, Array]:
    """On second differences, with errors widened to hold the source's own faster signal."""
    wiggles, variance = np.diff(data, 2, axis=0), ratio(np.ones(1), weights, np.inf)
    weights = 1 / (variance[:-2] + 4 * variance[1:-1] + variance[2:])
    excess = ratio(np.sum(weights * wiggles**2, axis=0), np.count_nonzero(weights, axis=0))
    return _normal_equations(np.diff(basis, 2, axis=1), wiggles, weights / np.maximum(excess, 1))
