"""How surely a curve varies, judged against the field's stars of the same brightness."""

import numpy as np

from ...core.arrays import MAD_TO_SIGMA, Array
from ..statistics import CLIP_SIGMA, masked_median, ratio
from .curves import Curves

#: Chance gives a constant star this significance about once in a million tests.
VARIABLE_SIGMA = 5.0
#: Curves are averaged over 1, 3, 9 and so on frames, which loses little at any scale between.
WINDOW_STEP = 3
#: With fewer frames, a cosmic ray cannot be told from a variation.
MIN_FRAMES_TO_CLIP = 4
#: One lone bright point is put down to a cosmic ray, and one more for each so many frames.
FRAMES_PER_OUTLIER = 25
#: A lone faint point counts with this share of its significance. No cosmic ray can cause one.
LONE_DIP_SHARE = 0.5
#: Stars are compared in groups of this many, whose median is good to a third of their spread.
PEERS = 15
#: A steady difference from the reference is uncertain by at least this fraction of the light,
#: for the star's colour and the flat field.
MIN_OFFSET_SCATTER = 0.02


class Variability:
    """Tests curves for excess variance on several scales of time.

    Real stars' chi-squared spreads more widely than theory says, since each has its own flat
    field and neighbours. The degrees of freedom are lowered until they match that spread.

    Parameters
    ----------
    stars : Curves
        The field's stars, most of which are constant.
    """

    def __init__(self, stars: Curves) -> None:
        self._windows = [1]
        while self._windows[-1] * WINDOW_STEP <= stars.frames / 2:
            self._windows.append(self._windows[-1] * WINDOW_STEP)
        stars = stars[stars.good.sum(0) >= max(stars.frames / 2, 1)]
        order = np.argsort(stars.light, kind="stable")
        groups = np.array_split(order, len(order) // PEERS) if len(order) >= PEERS else []
        self._light = np.array([np.median(stars.light[group]) for group in groups])
        logs = np.log(self._statistics(stars)[0].clip(1e-3))
        quartiles = np.array([np.quantile(logs[:, own], [0.5, 0.75], axis=1) for own in groups])
        #: For each window and each group: the median log power, and its spread upwards.
        self._median, upper = quartiles.reshape(-1, 2, len(logs)).transpose(1, 2, 0)
        self._spread = MAD_TO_SIGMA * (upper - self._median)
        offsets = np.abs(ratio(stars.mean(), self._offset_error(stars)))
        self._offsets = np.array([MAD_TO_SIGMA * np.median(offsets[own]) for own in groups])

    def _among_peers(self, light: Array, values: Array, otherwise: float) -> Array:
        if not len(self._light):
            return np.full(len(light), otherwise)
        unit = np.median(self._light) or 1.0
        return np.interp(np.arcsinh(light / unit), np.arcsinh(self._light / unit), values)

    def _statistics(self, curves: Curves) -> tuple[Array, Array, Array]:
        """Return the mean square and the largest size of running means, and the deepest dip."""
        pulls = without_lone_points(curves)
        dips = -curves.pulls().min(0)
        sums, counts = (
            np.cumsum(np.pad(a, [(1, 0), (0, 0)]), axis=0) for a in (pulls, curves.good)
        )
        power, peak = [], []
        for window in self._windows:
            inside = counts[window:] - counts[:-window]
            expected = inside * (1 - ratio(inside - 1, counts[-1] - 1))
            squares = (sums[window:] - sums[:-window]) ** 2
            power.append(ratio(squares.sum(0), expected.sum(0)))
            peak.append(ratio(squares, expected).max(0))
        return np.array(power), np.array(peak), dips

    def significance(self, curves: Curves) -> Array:
        """Return the evidence that each curve varies, in standard deviations."""
        return curves.each(self._significance)

    def _significance(self, curves: Curves) -> Array:
        (powers, peaks, dips), count = self._statistics(curves), curves.good.sum(0)
        best = LONE_DIP_SHARE * dips.clip(0)
        for index, window in enumerate(self._windows):
            # Running means that overlap hold one and a half times as many independent values.
            freedom = (count / window * (1 if window == 1 else 3 / 2) - 1).clip(1)
            spread = self._among_peers(curves.light, self._spread[index], 0)
            freedom = np.minimum(freedom, ratio(2.0, spread**2, np.inf).clip(1))
            # The median of reduced chi-squared lies below its mean (Wilson & Hilferty 1931).
            median = np.exp(self._among_peers(curves.light, self._median[index], -np.inf))
            red_noise = np.maximum(median / (1 - 2 / (9 * freedom)) ** 3, 1)
            power = np.maximum(powers[index] / red_noise, 1)
            # The root of twice the log-likelihood ratio is a normal deviate (Wilks 1938).
            squared = freedom * (power - 1 - np.log(power))
            if window > 1:  # one bump or dip, minus the trials over its time
                scan = peaks[index] / red_noise / (1 + spread) - 2 * np.log(count.clip(1))
                squared = np.maximum(squared, scan)
            best = np.maximum(best, np.sqrt(squared))
        return best

    def _offset_error(self, curves: Curves, reference_error: Array | float = 0.0) -> Array:
        noise = ratio(1.0, curves.weights().sum(0), np.inf) + reference_error**2
        return np.sqrt(noise + (MIN_OFFSET_SCATTER * curves.light) ** 2)

    def offset_significance(self, curves: Curves, reference_error: Array) -> Array:
        """Return the evidence that each curve differs steadily from the reference."""
        offset = np.minimum(
            np.abs(curves.each(Curves.mean)), np.abs(masked_median(curves.flux, curves.good))
        )
        spread = np.maximum(self._among_peers(curves.light, self._offsets, 1), 1)
        error = np.maximum(
            spread * self._offset_error(curves), self._offset_error(curves, reference_error)
        )
        return offset / error * (curves.good.sum(0) >= min(curves.frames, 2))


def without_lone_points(curves: Curves) -> Array:
    """Return the pulls, with outliers that their neighbours in time contradict set to zero.

    The largest point that is left counts as the second largest, so that none decides alone.
    """
    pulls = curves.pulls()
    if curves.frames < MIN_FRAMES_TO_CLIP:
        return pulls
    padded = np.pad(pulls, [(1, 1), (0, 0)])
    beside = np.maximum(padded[:-2], padded[2:])
    lone = np.where((pulls > CLIP_SIGMA) & (beside < np.minimum(pulls / 2, CLIP_SIGMA)), pulls, 0)
    next_highest = np.sort(lone, axis=0)[-2 - curves.frames // FRAMES_PER_OUTLIER]
    good = curves.good & ~(lone > next_highest)
    pulls = Curves(curves.flux, curves.error, good, curves.light).pulls()
    second = np.maximum(np.sort(np.abs(pulls), axis=0)[-2], CLIP_SIGMA / 2)
    return pulls.clip(-second, second)


def excursions(flux: Array, error: Array) -> tuple[int, int]:
    """Count a curve's separate visits to the top and to the bottom third of its range."""
    if not len(flux):
        return 0, 0
    low, high = np.min(flux + error), np.max(flux - error)
    third = max(high - low, 0) / 3
    # The errors widen the gap that a curve must cross, so that noise makes no visit.
    side = 1 * (flux - error > high - third - 1e-9 * abs(high)) - (
        flux + error < low + third + 1e-9 * abs(low)
    )
    side = side[side != 0]
    starts = side[np.flatnonzero(np.diff(side, prepend=0))]
    return int(np.sum(starts > 0)), int(np.sum(starts < 0))


def amplitude(flux: Array, error: Array) -> float:
    """Return the range of a curve, after shrinking each point towards its neighbours' mean.

    The shrinkage is Wiener's: it is strong where the curve is smooth compared with its noise.
    """
    if len(flux) < 3:
        return float(np.ptp(flux)) if len(flux) else np.nan
    padded, noise = np.pad(flux, 1, "reflect"), np.square(error, dtype=float)
    beside = (padded[:-2] + padded[2:]) / 2
    # The mean of two neighbours carries half a point's variance. Any more is signal.
    departure = (flux - beside) ** 2
    signal = np.maximum(departure.mean() - 3 / 2 * noise.mean(), departure - 3**2 * noise).clip(0)
    shrinkage = noise / (3 / 2 * noise + signal)
    smoothed = flux + (beside - flux) * shrinkage
    # The noise that remains still widens the range, by about an error at each end.
    remains, variance = np.median(noise * (1 - shrinkage)), np.var(smoothed)
    if not variance:
        return 0.0
    return float(np.ptp(smoothed) * np.sqrt(max(1 - 2 * remains / variance, 1 / 4)))
