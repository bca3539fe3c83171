"""Repeat the paper's experiments, and write the tables and pictures of the validation page."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from astropy.table import Table
from scipy import signal, special, stats

from astropy_dia import BasisSet, DIAFitter, DIAWarning, NoiseModel, datasets

NOISE = {
    "target_noise": NoiseModel(gain=1, read_noise=5),
    "reference_noise": NoiseModel.noiseless(),
}


def field(side, fluxes, rng):
    """Gaussian stars of FWHM 4 on a sky of 1000."""
    centres = rng.uniform(0, side, (2, len(fluxes), 1))
    down, across = stats.norm.pdf(np.arange(side), centres, 4 / 2.3548)
    return 1000 + (down.T * fluxes) @ across


def target_of(reference, basis, table, background):
    """``table`` has a row of polynomial coefficients for each basis function."""
    side = len(reference) - 2 * basis.radius
    eta = (np.arange(side) - (side - 1) / 2) / side
    terms = [eta ** (d - n) * eta[:, None] ** n for d in range(4) for n in range(d + 1)]
    kernels = np.tensordot(table.T, basis.kernels, 1)
    images = [signal.fftconvolve(reference, kernel, "valid") for kernel in kernels]
    return sum(
        a * term for group in (images, background) for a, term in zip(group, terms, strict=False)
    )


def fitter(basis, scale, shape, background, **options):
    degrees = {"scale_degree": scale, "shape_degree": shape, "background_degree": background}
    plain = {"convolve": "reference", "pixels": "all", "regularization": 0, "sigma_clip": None}
    return DIAFitter(basis, **degrees, **plain | options)


def save(folder, name, rows, note=""):
    Table(rows).write(folder / name, format="ascii.rst", overwrite=True)
    with (folder / name).open("a") as stream:
        stream.write(f"\n{note}\n" if note else "")


def recovery(folder, side, rng):
    bases = {
        "Gaussian": BasisSet.gaussian(6, sigmas=(0.7, 2), degrees=(3, 2)),
        "delta": BasisSet.delta(3, shape="square"),
        "mixed": BasisSet.mixed(6, inner_radius=2),
    }
    rows = []
    for name, basis in bases.items():
        reference = field(side + 2 * basis.radius, 10 ** rng.uniform(2, 5, side**2 // 200), rng)
        rows.append({"basis": f"{name}, {len(basis)} functions"})
        for degree in range(4):
            count = (degree + 1) * (degree + 2) // 2
            table = (
                rng.uniform(0, 0.02, (len(basis), count))
                / np.abs(basis.kernels).sum((1, 2))[:, None]
            )
            table[0, 0] = 1.1
            target = target_of(reference, basis, table, rng.uniform(0, 100, count))
            found = (
                fitter(basis, degree, degree, degree).fit(target, reference, **NOISE).coefficients
            )
            rows[-1][f"degree {degree}"] = f"{np.abs(found[:-count] - table.ravel()).max():.0e}"
    save(folder, "recovery.rst", rows)


def scatter(folder, side, trials, rng):
    basis, names = BasisSet.delta(3, shape="square"), ["a100", "a110", "a101", "b00"]
    reference = field(side + 6, 10 ** rng.uniform(2, 5, side**2 // 200), rng)
    table = rng.uniform(0, 0.02, (49, 6))
    table[0] = 1.1, 0.3, 0.1, 0, 0, 0
    model, truth, shown = (
        target_of(reference, basis, table, [100]),
        [1.1, 0.3, 0.1, 100],
        [0, 1, 2, -1],
    )
    found = np.empty((trials, 2, 4))
    for trial in range(trials):
        # Single precision is far finer than the noise, and twice as fast.
        target = (model + rng.normal(size=model.shape) * np.sqrt(25 + model)).astype("f4")
        for column, iterations in enumerate((1, 3)):
            result = fitter(basis, 1, 2, 0, max_iterations=iterations).fit(
                target, reference.astype("f4"), **NOISE
            )
            found[trial, column] = result.coefficients[shown]
    rows = []
    figure, axes = plt.subplots(1, 4, figsize=(12, 2.8), layout="constrained")
    for k, (panel, error) in enumerate(
        zip(axes, np.sqrt(np.diag(result.covariance))[shown], strict=True)
    ):
        edges = np.linspace(
            min(found[..., k].min(), truth[k] - 4 * error), truth[k] + 4 * error, 30
        )
        for column, colour in enumerate(("red", "black")):
            panel.hist(found[:, column, k], edges, density=True, histtype="step", color=colour)
        fine = np.linspace(edges[0], edges[-1], 300)
        panel.plot(fine, stats.norm.pdf(fine, truth[k], error))
        panel.set(xlabel=names[k], yticks=[])
        panel.locator_params(axis="x", nbins=3)
        once, thrice = (f"{found[:, column, k].mean():.5f}" for column in (0, 1))
        spread = {"scatter": f"{found[:, 1, k].std(ddof=1):.2g}", "formal error": f"{error:.2g}"}
        rows.append(
            {"coefficient": names[k], "truth": truth[k], "one fit": once, "iterated": thrice}
            | spread
        )
    figure.savefig(folder / "histograms.png", dpi=80)
    note = f"These are {trials} trials, so each scatter is uncertain by {(2 * trials) ** -0.5:.0%}."
    save(folder, "scatter.rst", rows, note)


def bias(folder, pairs, rng):
    basis, reference = BasisSet.delta(2, shape="square"), field(205, np.full(100, 1e5), rng)
    profile = np.diff(special.ndtr(np.arange(-2.5, 3) / (2 / 2.3548)))
    model = signal.convolve(reference, np.outer(profile, profile) / profile.sum() ** 2, "valid")
    fitters = [fitter(basis, 0, 0, 0, max_iterations=iterations) for iterations in (1, 4)]
    found = np.empty((pairs, 2))
    for trial in range(pairs):
        noise = rng.normal(size=model.shape) * np.sqrt(25 + model)
        for column, one in enumerate(fitters):
            found[trial, column] = np.mean(
                [one.fit(model + n, reference, **NOISE).coefficients[-1] for n in (noise, -noise)]
            )
    paper = {"one fit": "-1.0085 ± 0.0020", "iterated": "-0.0031 ± 0.0020"}
    rows = [
        {
            "background (ADU)": name,
            "here": f"{values.mean():.4f} ± {stats.sem(values):.4f}",
            "the paper": theirs,
        }
        for (name, theirs), values in zip(paper.items(), found.T, strict=True)
    ]
    save(folder, "bias.rst", rows, f"These are {2 * pairs} trials, of 201 by 201 pixels.")


def cloud(folder, side):
    pair = datasets.simulate_pair(
        shape=(side, side),
        stars=side**2 // 700,
        variables=0,
        target_fwhm=2.2,
        reference_fwhm=1.8,
        cloud=0.12,
    )
    rows = []
    figure, axes = plt.subplots(2, 2, figsize=(9, 9.2), layout="constrained")
    for panel, (scale, shape) in zip(axes.flat, [(0, 0), (0, 1), (1, 0), (1, 1)], strict=True):
        model = fitter(BasisSet.delta(4, shape="square"), scale, shape, 3, preblur=(4, 3.5))
        with warnings.catch_warnings(action="ignore", category=DIAWarning):
            result = model.fit(pair.target, pair.reference)
        panel.imshow(result.normalized, vmin=-12, vmax=12, cmap="RdBu_r", origin="lower")
        panel.set(title=f"scale degree {scale}, shape degree {shape}", xticks=[], yticks=[])
        error = np.sqrt(np.mean((result.scale / pair.scale - 1) ** 2))
        rows.append(
            {
                "scale degree": scale,
                "shape degree": shape,
                "left on stars": f"{result.quality['star_residual']:.1%}",
                "rms error of the scale factor": f"{error:.1%}",
            }
        )
    figure.savefig(folder / "cloud.png", dpi=70)
    save(folder, "cloud.rst", rows)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1000, help="of section 4.1's images")
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent)
    options, rng = parser.parse_args(arguments), np.random.default_rng(0)
    recovery(options.output, options.side, rng)
    scatter(options.output, options.side, options.trials, rng)
    bias(options.output, 2 * options.trials, rng)
    cloud(options.output, min(options.side, 512))


if __name__ == "__main__":
    main()
