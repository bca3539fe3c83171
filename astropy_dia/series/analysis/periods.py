"""The period of a curve that repeats, with its error, false-alarm probability and aliases."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...core.arrays import Array
from .variability import excursions

#: A sine wave has four parameters, and a period means nothing with hardly more points.
MIN_POINTS = 8
#: Trial frequencies across each peak's width, and in all; the second takes 10 ms for 100 points.
OVERSAMPLING, MAX_FREQUENCIES = 5, 300_000
#: This many of the periodogram's peaks are fitted with harmonics, at these multiples of the
#: period: an eclipsing binary's strongest sine has half its period, and a transit's may have less.
PEAKS, MULTIPLES = 6, (1, 2, 3)
HARMONICS, POINTS_PER_HARMONIC = (1, 2, 3, 5, 8), 5
#: No Fourier series is trusted to leave less than this share of the variance.
MIN_UNEXPLAINED = 5e-4
#: A period is given if the curve spans this many cycles, with at most this false-alarm probability.
MIN_CYCLES, MAX_FALSE_ALARM = 1.5, 0.01
#: Points within this fraction of a cycle in time are not independent evidence for a period.
SAME_PHASE = 0.05
ALIASES = 2


class Period(NamedTuple):
    """In days. All are NaN for a curve that does not repeat."""

    period: float = np.nan
    period_err: float = np.nan
    period_fap: float = np.nan
    period_alias1: float = np.nan
    period_alias2: float = np.nan


def best_period(
    time: Array, flux: Array, error: Array, exposure: float, limits: tuple[float, float] | None
) -> Period:
    """Fit a Fourier series at the highest Lomb-Scargle peaks, and choose by Schwarz's criterion.

    Parameters
    ----------
    time, flux, error : arrays
        The good points, in order. Times are in days.
    exposure : float
        In days. An exposure averages out any period below twice its length.
    limits : (shortest, longest), optional
        The periods to search, in days.
    """
    if (
        len(np.unique(time)) < MIN_POINTS
        or max(excursions(flux, error)) < 2
        or min(excursions(flux, error)) < 2
    ):
        return Period()
    time, span = time - time.mean(), float(np.ptp(time))
    flux, error = flux / np.ptp(flux), error / np.ptp(flux)
    # One very precise point must not decide, since no model here is exact.
    weights = 1 / (error**2 + np.median(error) ** 2)
    weights /= weights.sum()
    flux = flux - weights @ flux

    step = 1 / (OVERSAMPLING * span)
    low, high = (1 / limits[1], 1 / limits[0]) if limits else (2 * step, _highest(time, exposure))
    count = int(
        np.clip((high - low) / step + 1, 2, 100 * MAX_FREQUENCIES if limits else MAX_FREQUENCIES)
    )
    step = min(step, (high - low) / (count - 1)) if high > low else step
    frequency = low + step * np.arange(count)
    power = lomb_scargle(time, flux, weights, low, step, count).clip(0, 1 - MIN_UNEXPLAINED)
    # Of two aliases that fit alike, the longer period is the likelier: there are fewer of them.
    score = np.pad(
        -len(time) * np.log1p(-power) - 2 * np.log(frequency), 1, constant_values=-np.inf
    )
    peaks = np.flatnonzero((score[1:-1] >= score[:-2]) & (score[1:-1] > score[2:]))
    peaks = frequency[peaks[np.argsort(-score[1:-1][peaks])[:PEAKS]]]
    trials = (peaks / np.array(MULTIPLES)[:, None]).ravel()
    widths = np.repeat(1 / (OVERSAMPLING * span) / np.array(MULTIPLES), len(peaks))
    widths, trials = widths[trials >= low], trials[trials >= low]

    for _ in range(2):  # each pass narrows the frequency down fourfold
        grid = (trials[:, None] + widths[:, None] * np.linspace(-1, 1, 5)).clip(low, frequency[-1])
        criterion, harmonics = _criterion(time, flux, weights, grid)
        best = np.arange(len(grid)), criterion.argmin(1)
        trials, widths = grid[best], widths / 3
    order = np.argsort(criterion[best], kind="stable")
    found, found_error = _polished(time, flux, weights, trials[order[0]], harmonics[best][order[0]])
    false_alarm = _false_alarm(
        time, flux, weights, found, harmonics[best][order[0]], count * step * span
    )
    if found * span < MIN_CYCLES or false_alarm > MAX_FALSE_ALARM:
        return Period()
    aliases = [found]
    for other in trials[order]:
        # A multiple of the period repeats too, and is no alias.
        if all(
            np.abs(other * np.array(MULTIPLES) - known).min() * span > 1 / 2 for known in aliases
        ):
            aliases.append(other)
    return Period(
        1 / found, found_error / found**2, false_alarm, *1 / np.array(aliases[1 : ALIASES + 1])
    )


def _highest(time: Array, exposure: float) -> float:
    """Return the highest frequency that the sampling can show.

    Times on an even grid alias at its Nyquist frequency. Uneven times have no such limit (Eyer &
    Bartholdi 1999, A&AS 135, 1), but the exposure's length sets one.
    """
    steps = np.diff(np.unique(time))
    shortest = np.quantile(steps, 0.1)
    even = abs(np.mean(np.exp(2j * np.pi * steps / shortest))) > 0.99
    return 1 / (2 * (shortest if even else exposure or min(shortest, 1 / 1440)))


def lomb_scargle(
    time: Array, flux: Array, weights: Array, low: float, step: float, count: int
) -> Array:
    """Return the floating-mean periodogram (Zechmeister & Kuerster 2009, A&A 496, 577).

    The weights sum to one, and the flux has zero mean. The sums over time are matrix products,
    which for 40 points is sixty times as fast as Astropy's `LombScargle`.
    """
    side = int(np.ceil(np.sqrt(count)))
    coarse = np.exp(2j * np.pi * (low + step * side * np.arange(side))[:, None] * time)
    fine = np.exp(2j * np.pi * step * np.arange(side) * time[:, None])
    signal, mean, double = (
        (left @ right).ravel()[:count]
        for left, right in (
            (coarse * (weights * flux), fine),
            (coarse * weights, fine),
            (coarse**2 * weights, fine**2),
        )
    )
    # The covariance of the cosine and the sine has this trace and this complex anisotropy.
    trace, anisotropy = 1 - np.abs(mean) ** 2, double - mean**2
    explained = np.abs(signal) ** 2 * trace - (signal.conj() ** 2 * anisotropy).real
    return 2 * explained / (trace**2 - np.abs(anisotropy) ** 2 + 1e-9) / (weights @ flux**2)


def _series(time: Array, frequency: Array, harmonics: int) -> Array:
    """Return a constant, and a cosine and a sine for each harmonic, along a last axis."""
    turns = np.exp(2j * np.pi * frequency[..., None] * time)[..., None]
    waves = np.cumprod(np.repeat(turns, harmonics, -1), -1).view(float)
    return np.concatenate([np.ones_like(waves[..., :1]), waves], -1)


def _criterion(time: Array, flux: Array, weights: Array, frequency: Array) -> tuple[Array, Array]:
    """Return the least information criterion at each frequency, and its number of harmonics."""
    count = len(time)
    allowed = np.array([n for n in HARMONICS if n == 1 or n * POINTS_PER_HARMONIC <= count])
    design = _series(time, frequency, allowed[-1])
    rows = np.concatenate([design, np.broadcast_to(flux[:, None], (*design.shape[:-1], 1))], -1)
    gram = (rows.swapaxes(-1, -2) * weights) @ rows + 1e-6 * np.eye(rows.shape[-1])
    # The Cholesky factor's last row gives the fit with each number of terms at once.
    explained = np.cumsum(np.linalg.cholesky(gram)[..., -1, :-1] ** 2, -1) / (weights @ flux**2)
    terms = 2 * allowed
    left = (1 - explained[..., terms]).clip(0) + MIN_UNEXPLAINED
    # The second factor is the allowance for few points of Hurvich & Tsai (1989).
    criterion = count * np.log(left) + terms * np.log(count) * count / (count - terms - 2)
    criterion += 2 * np.log((frequency * np.ptp(time)).clip(1))[..., None]
    return criterion.min(-1), allowed[criterion.argmin(-1)]


def _polished(
    time: Array, flux: Array, weights: Array, frequency: float, harmonics: int
) -> tuple[float, float]:
    """Return the frequency after a Gauss-Newton step, and its error from the residuals."""
    root, order = np.sqrt(weights), np.arange(1, harmonics + 1)
    design = _series(time, np.array(frequency), harmonics)
    amplitudes = np.linalg.lstsq(design * root[:, None], flux * root)[0]
    slope = design[:, 1::2] @ (order * amplitudes[2::2]) - design[:, 2::2] @ (
        order * amplitudes[1::2]
    )
    design = np.column_stack([design, 2 * np.pi * time * slope]) * root[:, None]
    inverse = np.linalg.pinv(design)
    solved = inverse @ (flux * root)
    variance = np.sum((flux * root - design @ solved) ** 2) / max(len(time) - design.shape[1], 1)
    limit = 1 / (OVERSAMPLING * np.ptp(time))
    step = np.clip(solved[-1], -limit, limit)
    return float(frequency + step), float(np.sqrt(variance) * np.linalg.norm(inverse[-1]))


def _false_alarm(
    time: Array, flux: Array, weights: Array, frequency: float, harmonics: int, trials: float
) -> float:
    """Return the chance that points in random order fit as well, at any trial frequency."""
    group = np.r_[0, np.cumsum(np.diff(np.floor((time - time[0]) * frequency / SAME_PHASE)) > 0)]
    total = np.bincount(group, weights)
    time, flux = (np.bincount(group, weights * values) / total for values in (time, flux))
    root, chance = np.sqrt(total), 1.0
    for terms in sorted({2, 2 * harmonics}):
        if (freedom := len(time) - terms - 2) > 0:
            design = _series(time, np.array(frequency), terms // 2) * root[:, None]
            residual = flux * root - design @ np.linalg.lstsq(design, flux * root)[0]
            left = min(residual @ residual / (total @ flux**2) + MIN_UNEXPLAINED, 1)
            chance = min(chance, special.betainc(freedom / 2, terms / 2, left))
    return float(-np.expm1(-max(trials, 1) * chance))
