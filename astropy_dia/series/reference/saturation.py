"""Restoring the cores of stars that are mildly saturated in the reference.

A stack is made of the sharpest frames, so it saturates stars that most frames do not. A core that
is restored with the wrong flux does no harm, since the level and the differences then err by
opposite amounts. It only needs the right shape.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...core.arrays import Array, cutouts, nearest
from ...frames.frame import Fault, Frame
from ...psf.profiles import PSF

#: In FWHM: a core is restored out to this radius, where a star has a tenth of its peak.
MAX_CORE_RADIUS = 0.95
#: In FWHM: the PSF is fitted to the unsaturated pixels within this radius.
FIT_RADIUS = 2.0
#: A pixel's model is good to this fraction. A fit that leaves three times as much is of no star.
MISFIT, MAX_MISFITS = 0.03, 3.0
#: Gauss-Newton steps of the position.
STEPS = 3


def with_cores_restored(frame: Frame, sky: Array, sigma: Array, psf: PSF) -> Frame:
    """Fill small saturated cores with the PSF that fits their surroundings, and unmask them."""
    saturated = frame.having(Fault.SATURATED)
    labels, count = ndimage.label(saturated, np.ones((3, 3)))
    if not count:
        return frame
    rows, columns = np.nonzero(saturated)
    owner = labels[rows, columns] - 1
    area, reach = np.bincount(owner), np.zeros(count)
    points = np.column_stack([np.bincount(owner, axis) / area for axis in (columns, rows)])
    np.maximum.at(reach, owner, np.hypot(columns - points[owner, 0], rows - points[owner, 1]))
    small = np.flatnonzero(reach < MAX_CORE_RADIUS * psf.fwhm)
    if not len(small):
        return frame

    points, radius = points[small], int(np.ceil(FIT_RADIUS * psf.fwhm))
    x, y = nearest(points).T
    light, noise, bad = (
        cutouts(image, x, y, radius, 1).reshape(len(x), -1)
        for image in (frame.data - sky, sigma, frame.bad)
    )
    weights = ~bad / (noise**2 + (MISFIT * light) ** 2).astype(float)
    for _ in range(STEPS):
        across, down = points.T
        drawn = psf.draw(across, down, across - x, down - y, radius, slopes=True)
        design = drawn.reshape(3, len(x), -1).swapaxes(0, 1)
        design = np.concatenate([design, np.ones_like(design[:, :1])], 1)
        weighted = design * weights[:, None]
        terms = np.linalg.pinv(weighted @ design.swapaxes(1, 2)) @ (weighted @ light[..., None])
        points = points + (terms[:, 1:3, 0] / terms[:, :1, 0].clip(1e-30)).clip(-1, 1)
    model = (terms.swapaxes(1, 2) @ design)[:, 0]
    # The misfit is judged where the star is bright, since neighbours fill its wings.
    share = ~bad * design[:, 0] ** 2
    chi2 = np.sum(share * weights * (light - model) ** 2, axis=1) / share.sum(1).clip(1e-30)
    stellar = (chi2 < MAX_MISFITS**2) & (terms[:, 0, 0] > 0) & (bad.mean(1) < 1 / 2)

    fitted = np.full(count, -1)
    fitted[small[stellar]] = np.flatnonzero(stellar)
    rows, columns, star = (own[fitted[owner] >= 0] for own in (rows, columns, fitted[owner]))
    pixel = (rows - y[star] + radius) * (2 * radius + 1) + columns - x[star] + radius
    data, faults = frame.data.copy(), frame.faults.copy()
    data[rows, columns], faults[rows, columns] = model[star, pixel] + sky[rows, columns], 0
    return replace(frame, data=data, faults=faults)
