"""The pictures of situations.rst: each situation is drawn, subtracted and measured."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from astropy.nddata import CCDData
from scipy import ndimage, signal, special

from astropy_dia import DIAWarning, subtract

SIDE, SKY, GAIN, READ_NOISE, SCALE = 256, 400, 2, 8, 0.8
#: Stars are drawn on a grid this many times finer than the pixels, out to this many pixels.
FINE, REACH = 3, 30
_STEPS = np.arange(-REACH * FINE, REACH * FINE + 1) / FINE
DX, DY = np.meshgrid(_STEPS, _STEPS)
RADIUS = np.hypot(DX, DY)
Y, X = np.mgrid[:SIDE, :SIDE]


def seeing(fwhm, beta=3.0):
    return (1 + (2 ** (1 / beta) - 1) * (2 * RADIUS / fwhm) ** 2) ** -beta


def blurred(shape, fwhm):
    return signal.fftconvolve(shape * 1.0, seeing(fwhm), "same")


def airy(spacing):
    phase = np.pi * RADIUS.clip(1e-6) / spacing
    return (special.j1(phase) / phase) ** 2


def stars(count, rng, side=SIDE):
    """Rows of x, y and flux."""
    flux = (3000 * rng.uniform(size=count) ** -1.5).clip(max=2e5)
    return np.c_[rng.uniform(0, side - 1, (count, 2)), flux]


def light(points, psf, glow=0.0, side=SIDE):
    """Points and smooth light, seen through the PSF and summed in pixels."""
    scene = np.kron(glow + np.zeros((side, side)), np.ones((FINE, FINE))) / FINE**2
    x, y, flux = np.transpose(points)
    np.add.at(scene, tuple(np.rint(FINE * (v + 0.5) - 0.5).astype(int) for v in (y, x)), flux)
    image = signal.fftconvolve(np.pad(scene, REACH * FINE, "reflect"), psf / psf.sum(), "valid")
    return image.reshape(side, FINE, side, FINE).sum((1, 3))


def exposed(image, rng, frames=1):
    gain, read_noise = GAIN * frames, READ_NOISE * frames**0.5
    counts = rng.poisson((image + SKY).clip(0) * gain) + rng.normal(0, read_noise, image.shape)
    meta = {"GAIN": gain, "RDNOISE": read_noise}
    return CCDData((counts / gain).astype("f4"), unit="adu", meta=meta)


def scene(rng, flux, count=90, psfs=None, glow=0.0, place=(140, 134), colour=0.0, side=SIDE):
    """The target's and the reference's light, and the new source's x, y and flux."""
    steady, new = stars(count, rng, side), (*place, flux)
    ours, theirs = psfs or (seeing(4), seeing(3))
    tinted = steady * np.c_[np.ones((count, 2)), 1 + colour * rng.normal(size=count)]
    target = SCALE * light([*tinted, new], ours, glow * (1 + colour), side)
    return target, light(steady, theirs, glow, side), new


def galaxy(side=SIDE, length=14):
    y, x = np.mgrid[:side, :side] - side // 2
    radius, angle = np.hypot(x, 1.4 * y), np.arctan2(1.4 * y, x)
    arms = 1 + 0.4 * np.cos(2 * angle - 4 * np.log1p(radius / 5))
    return 900 * np.exp(-radius / length) * arms + 6000 * np.exp(-radius / 2)


def patches(width, rng):
    pattern = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), width, mode="wrap")
    return (pattern - pattern.mean()) / pattern.std()


def show(cases, rng):
    """Each case is the two images' light, the new source, and perhaps options of subtract."""
    size = (2.8 * len(cases), 6.1)
    _, axes = plt.subplots(2, len(cases), figsize=size, subplot_kw={"xticks": [], "yticks": []})
    for (above, below), (name, case) in zip(axes.T, cases.items(), strict=True):
        ours, theirs, (x, y, flux), *options = case
        target, reference = exposed(ours, rng), exposed(theirs, rng, frames=9)
        with warnings.catch_warnings(action="ignore", category=DIAWarning):
            result = subtract(target, reference, **dict(*options))
            row = result.photometry([(x, y)])[0]
        stretched = np.arcsinh((target.data - np.median(target.data)) / 40)
        above.imshow(stretched, vmin=-1, vmax=5, cmap="gray", origin="lower")
        above.set_title(name)
        pulls = np.ma.array(result.normalized, mask=result.difference.mask)
        colours = plt.colormaps["RdBu_r"].with_extremes(bad="0.45")
        below.imshow(pulls, vmin=-6, vmax=6, cmap=colours, origin="lower")
        below.plot(x, y, "o", markersize=26, markerfacecolor="none", color="green")
        ratio, error = row["flux"].value / flux, row["flux_err"].value / flux
        flagged = ", flagged" if row["flags"] else ""
        below.set_xlabel(f"{ratio:.3f} ± {error:.3f} of the truth{flagged}")


def hosts():
    rng = np.random.default_rng(1)
    known = {"aligned": True, "scale": (SCALE, 0.01), "sources": [(37, 34)]}
    stamp = scene(rng, 2e4, 1, glow=galaxy(63, 6), place=(37, 34), side=63)
    cases = {
        "a host, in two filters": scene(rng, 2e4, 30, glow=galaxy(), colour=0.05),
        "a flare on a nucleus": scene(rng, 4e4, 30, glow=galaxy(), place=(128, 128)),
        "a very bright transient": scene(rng, 1e6, 12),
        "a 63-pixel stamp": (*stamp, known),
    }
    show(cases, rng)


def psfs():
    rng = np.random.default_rng(2)
    ring, trail = (RADIUS > 3.5) & (RADIUS < 7), (abs(DX - 2 * DY) < 1) & (RADIUS < 5)
    cases = {
        "defocus": scene(rng, 5e4, 40, (blurred(ring, 3.4), blurred(ring, 2.6))),
        "trailed stars": scene(rng, 2e4, psfs=(blurred(trail, 3.2), seeing(3))),
        "undersampling": scene(rng, 1e4, psfs=(seeing(1.6), seeing(1.3))),
        "diffraction rings": scene(rng, 1e4, psfs=(airy(2.4), airy(2.4))),
    }
    show(cases, rng)


def skies():
    rng = np.random.default_rng(3)
    clear, reference, new = scene(rng, 2e4, 400)
    cloud = patches(35, rng)
    cases = {"patchy cloud": (clear * np.exp(0.08 * cloud) - 12 * cloud, reference, new)}

    clear, reference, new = scene(rng, 2e4)
    steps = 30 * (X >= SIDE // 2) - 20 * (Y >= SIDE // 4)
    cases["fringes and amplifiers"] = (
        clear + steps + 9 * np.sin(3 * patches(60, rng)),
        reference,
        new,
    )

    # The telescope has moved, so the detector's faults lie elsewhere on the sky.
    clear, reference, new = scene(rng, 2e4)
    faults = (rng.uniform(size=X.shape) < 0.002) * 10 ** rng.uniform(2.3, 4, X.shape)
    faults[:, [60, 190]] += 1500
    cases["hot pixels and columns"] = clear + faults, np.roll(reference, 9, 1) + faults, new

    nebula = 400 * np.exp(0.9 * patches(25, rng) + 0.2 * patches(3, rng))
    cases["nebulosity"] = scene(rng, 2e4, 50, glow=nebula)
    show(cases, rng)
