"""Plant copies of real stars in real frames, and tabulate what a user gets back."""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.stats import mad_std
from astropy.table import Table, vstack
from scipy import ndimage

from astropy_dia import DIAError, DIAWarning, subtract

BULGE, TRES = "series-bulge-microlens/AKB13475I{:04d}.fits", "series-tres1/lights/tres1-{}.fits.fz"
ESO, DECAM = "pair-eso085/aligned_eso085-030-00{}.fit", "pair-decam-transient/DEC-OBS{}.mini.fits"
PLUTO, SHORT = "pair-pluto/d{}.fits", "pair-pluto-30s/science{}.fits"
RISE, M82 = "series-rise/q_e_20200830_1_{}_1_1.fits", "pair-m82/M82_sdss_r_201905{}.fits"
M51 = "pair-m51-raw/M51_I_00{}.fit"
ASTEROID = "series-asteroid-2713/lux-180.000secs.Light.Open.000000{}.fit"


@dataclass(frozen=True)
class Pair:
    target: str
    reference: str
    fwhm: float
    #: Where something really changed; None if the field is full of variables.
    changes: tuple | None = ()
    #: The part of the frame that both images cover, as fractions: left, right, bottom, top.
    box: tuple = (0.2, 0.8, 0.2, 0.8)
    count: int = 10


PAIRS = {
    "bulge": Pair(BULGE.format(96), BULGE.format(1), 4.0, None),
    "bulge, poor seeing": Pair(BULGE.format(2), BULGE.format(1), 6.7, None),
    "bulge, telescope jump": Pair(BULGE.format(12), BULGE.format(1), 4.4, None),
    "bulge, twilight": Pair(BULGE.format(70), BULGE.format(1), 4.4, None),
    "ESO 085-030": Pair(ESO.format(5), ESO.format(4), 3.0),
    "DECam": Pair(DECAM.format("04a"), DECAM.format("18a"), 5.2, ((128.5, 127.7),), count=4),
    "Pluto": Pair(PLUTO.format(3099), PLUTO.format(2093), 7.9, ((521, 456), (479, 435))),
    "Pluto, cloud": Pair(PLUTO.format(3094), PLUTO.format(2093), 8.9, ((531, 457), (489, 435))),
    "Pluto, overscan": Pair(SHORT.format(4), SHORT.format("05"), 8.8, ((540, 462), (498, 441))),
    "TrES-1, far apart": Pair(TRES.format(101), TRES.format("021"), 2.6, None),
    "TrES-1, close": Pair(TRES.format(101), TRES.format(105), 2.6, None),
    "SN 2007I": Pair(
        "pair-sn2007i/trans_gregister.fits",
        "pair-sn2007i/ref.fits",
        3.2,
        ((499.4, 501.8),),
        (0.25, 0.9, 0.45, 0.78),
    ),
    "M51, raw": Pair(M51.format(6), M51.format(1), 2.9),
    "M82": Pair(M82.format("02_051625"), M82.format("01_050012"), 4.9),
    "RISE": Pair(RISE.format(51), RISE.format(1), 6.4, box=(0.25, 0.75, 0.25, 0.75)),
    "asteroid 2713": Pair(ASTEROID.format(30), ASTEROID.format(20), 3.9, ((430, 423), (436, 423))),
}
#: Stars above this many counts may not be linear in any of these cameras.
LINEAR = 35_000
#: The copies lack the faintest wings, so a flux is right within this share and three sigma.
WINGS = 0.07


def _peaks(light, fwhm):
    """Rows of (y, x) from the highest down. The median keeps hot pixels out."""
    smooth = ndimage.gaussian_filter(ndimage.median_filter(light, 3), fwhm / 4)
    leading = smooth == ndimage.maximum_filter(smooth, 2 * int(2 * fwhm) + 1)
    places = np.argwhere(leading & (smooth > 8 * mad_std(smooth[::4, ::4])))
    return places[np.argsort(-smooth[*places.T])]


def _typical_star(light, peaks, fwhm):
    """The median of the bright stars that are most alike in sharpness, with a sum of one."""
    half = int(4.5 * fwhm)
    y, x = np.mgrid[-half : half + 1, -half : half + 1]
    radius, stars = np.hypot(x, y) / fwhm, []
    for row, column in peaks[((peaks >= half) & (peaks < np.subtract(light.shape, half))).all(1)]:
        stamp = light[row - half : row + half + 1, column - half : column + half + 1]
        stamp = stamp - np.median(stamp[radius > 4])
        if stamp.max() < LINEAR and stamp[radius < 1].max() == stamp.max() and len(stars) < 30:
            for _ in range(3):
                weighted = stamp * np.exp(-2 * radius**2)
                offset = np.tensordot([y, x], weighted) / weighted.sum()
                stamp = ndimage.shift(stamp, -1.7 * offset, order=5, mode="nearest")
            stars.append(stamp / stamp[radius < 1.5].sum())
    sharpness = np.array(stars)[:, radius < 0.6].sum(1)
    alike = np.argsort(np.abs(sharpness - np.quantile(sharpness, 0.55)))[: 2 * len(stars) // 3 + 1]
    star = np.median(np.array(stars)[alike], axis=0) * np.clip(4 - radius, 0, 1)
    return star / star.sum()


def planted(path, pair, seed):
    """The frame with stars added, every other one beside a source; their places and fluxes."""
    with fits.open(path) as hdus:
        hdu = next(hdu for hdu in hdus if hdu.is_image and hdu.size)
        data, header = hdu.data.astype(float), hdu.header.copy(strip=True)
    rng, valid = np.random.default_rng(seed), np.isfinite(data) & (data != 0)
    light = np.where(valid, data - np.median(data[valid]), 0)
    noise = mad_std((light[:, 4:] - light[:, :-4])[valid[:, 4:]]) / np.sqrt(2)
    peaks = _peaks(light, pair.fwhm)
    star = _typical_star(light, peaks, pair.fwhm)
    half, hosts = len(star) // 2, peaks[light[*peaks.T] < 60 * noise, ::-1]
    low, high = np.reshape(pair.box, (2, 2)).T * data.shape[::-1]
    room = ndimage.distance_transform_edt(valid & (light < LINEAR))
    places = []
    for attempt in range(5000):
        place = rng.uniform(low, high)
        if len(places) % 2 and len(hosts) and attempt < 1000:
            place = rng.choice(hosts) + rng.normal(0, pair.fwhm, 2)
        x, y = place = np.rint(place).astype(int)
        others = np.reshape([*places, *(pair.changes or ())], (-1, 2))
        free = (np.hypot(*(others - place).T) > 6 * pair.fwhm).all() and len(places) < pair.count
        if free and (place > low).all() and (place < high).all() and room[y, x] > half:
            places.append(place)
    flux = 20 * 10 ** rng.uniform(size=len(places)) * noise / np.linalg.norm(star)
    for (x, y), amount in zip(places, flux, strict=True):
        data[y - half : y + half + 1, x - half : x + half + 1] += amount * star
    return fits.PrimaryHDU(data.astype("f4"), header), np.array(places, float), flux


def trial(folder, pair, seed):
    """A row for each planted star. ``false`` is the field's number of other clean candidates."""
    target, places, truth = planted(folder / pair.target, pair, seed)
    rows = Table({"truth": truth})
    try:
        with warnings.catch_warnings(action="ignore", category=DIAWarning):
            result = subtract(target, folder / pair.reference)
            table, candidates = result.photometry(places), result.detect()
    except DIAError:
        rows["flux"] = rows["error"] = rows["false"] = np.nan
        rows["flagged"] = rows["found"] = False
        return rows
    scale = result.scale[*places.astype(int).T[::-1]]
    rows["flux"], rows["error"] = (table[name].value * scale for name in ("flux", "flux_err"))
    clean = candidates[candidates["flags"] == 0]
    real = np.vstack([places, np.reshape(pair.changes or (), (-1, 2))])
    near = np.linalg.norm(np.c_[clean["x"], clean["y"]][:, None] - real, axis=2)
    near = near < max(pair.fwhm / 2, 2)
    rows["flagged"], rows["found"] = table["flags"] != 0, near.any(0)[: len(places)]
    rows["false"] = np.nan if pair.changes is None else float(np.sum(~near.any(1)))
    return rows


def figures(rows):
    """Shares in per cent of all that were planted, so that no flag or refusal improves one."""
    flux, error, truth, false = (np.array(rows[k]) for k in ("flux", "error", "truth", "false"))
    answered = np.isfinite(flux)
    clean = answered & ~rows["flagged"]
    close = np.abs(flux - truth) < np.hypot(3 * error, WINGS * truth)
    shares = {
        "answered": answered,
        "flagged": answered & rows["flagged"],
        "right": clean & close,
        "wrong": clean & ~close,
        "found": rows["found"],
    }
    pulls, false = ((flux - truth) / error)[answered], false[np.isfinite(false)]
    return {name: 100 * float(np.mean(chosen)) for name, chosen in shares.items()} | {
        "pull": float(np.sqrt(np.mean(pulls**2))) if len(pulls) else np.nan,
        "false": float(false.mean()) if len(false) else np.nan,
    }


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that ASTROPY_DIA_DATA names")
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--output", type=Path, default=Path(__file__).with_suffix(".rst"))
    given = parser.parse_args(arguments)
    trials = {
        name: vstack([trial(given.data, pair, seed) for seed in range(given.seeds)])
        for name, pair in PAIRS.items()
    }
    trials["**all**"] = vstack(list(trials.values()))
    table = Table([{"pair": name} | figures(rows) for name, rows in trials.items()])
    for name in table.colnames[1:]:
        layout = "{:.1f}" if name in ("pull", "false") else "{:.0f}%"
        table[name] = ["n/a" if np.isnan(value) else layout.format(value) for value in table[name]]
    table.write(given.output, format="ascii.rst", overwrite=True)
    table.pprint_all()


if __name__ == "__main__":
    main()
