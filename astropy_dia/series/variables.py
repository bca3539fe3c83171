"""Finding the variables among the frames' candidates, and ranking them."""

import numpy as np
from astropy.table import Table

from ..core.arrays import Array

#: A source seen in only one frame of a longer series must be this significant.
LONE_SNR = 10.0
#: The fraction of a star's flux that systematic errors may change, for the ranking.
SYSTEMATIC = 0.005


def gather(tables: list[Table], radius: float) -> Array:
    """Positions (x, y) at which candidates recur, each the weighted mean of its detections."""
    from scipy.spatial import KDTree

    rows = np.vstack([np.column_stack([t["x"], t["y"], np.abs(t["snr"])]) for t in tables])
    points, snr = rows[:, :2], rows[:, 2]
    tree, free, found = KDTree(points), np.ones(len(rows), bool), []
    for seed in np.argsort(-snr, kind="stable"):
        if free[seed]:
            members = [
                index for index in tree.query_ball_point(points[seed], radius / 2) if free[index]
            ]
            centre = np.average(points[members], axis=0, weights=snr[members] ** 2)
            free[tree.query_ball_point(points[seed], radius)] = False
            if len(members) > 1 or snr[seed] > LONE_SNR or len(tables) < 3:
                found.append(centre)
    return np.reshape(found, (-1, 2))


def most_variable_first(flux: Array, error: Array, flags: Array, total: Array) -> Array:
    """An order of the sources; arrays are (frame, source). No single point can win a place."""
    good = (flags == 0) & np.isfinite(flux)
    weights = np.where(good, 1 / (error**2 + (SYSTEMATIC * np.nan_to_num(total)) ** 2), 0)
    flux = np.where(good, flux, 0)
    middle = np.ma.median(np.ma.array(flux, mask=~good), axis=0).filled(0) * (len(flux) > 2)
    departures = np.sort(weights * (flux - middle) ** 2, axis=0)
    return np.argsort(-(departures[:-1].sum(0) + 1e-3 * departures[-1]), kind="stable")
