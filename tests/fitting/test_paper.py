"""The shipped path against the literal equations, and the paper's own experiments."""

import numpy as np
import pytest
from astropy.convolution import convolve
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty

from astropy_dia import BasisSet, DIAFitter, DIAWarning, NoiseModel, PixelFlag
from astropy_dia.fitting.solve import plan

from .. import literal
from ..fields import gaussian_field

BASES = {
    "gaussian": BasisSet.gaussian(4, sigmas=(0.8, 1.8), degrees=(2, 1)),
    "delta": BasisSet.delta(1, shape="square"),
    "mixed": BasisSet.mixed(3, inner_radius=1),
}
NOISE = {
    "target_noise": NoiseModel(gain=1, read_noise=5),
    "reference_noise": NoiseModel.noiseless(),
}


def paper_fitter(basis, scale, shape, background, **options):
    plain = {"convolve": "reference", "pixels": "all", "regularization": 0, "sigma_clip": None}
    degrees = {"scale_degree": scale, "shape_degree": shape, "background_degree": background}
    return DIAFitter(basis, **degrees, **plain | options)


def problem(basis, degrees, background, shape=(70, 90), seed=0):
    """A reference, the design's images, true coefficients and the noiseless target."""
    rng = np.random.default_rng(seed)
    wider = np.add(shape, 2 * basis.radius)
    reference = gaussian_field(wider, np.prod(shape) // 100, seed, fwhm=2.5, decades=(3, 5))
    columns = literal.design(reference, basis.kernels, degrees, background)
    sizes = np.abs(basis.kernels).sum((1, 2))
    truth = np.concatenate(
        [
            rng.uniform(0.02, 0.06, len(literal.terms(d))) / s
            for d, s in zip(degrees, sizes, strict=True)
        ]
    )
    truth = np.r_[1.1, truth[1:], rng.uniform(50, 100, len(literal.terms(background)))]
    return reference, columns, truth, np.tensordot(truth, columns, 1)


def noisy(model, seed):
    return model + np.random.default_rng(seed).normal(size=model.shape) * np.sqrt(25 + model)


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize(
    ("scale", "shape", "background"),
    [(0, 0, 0), (1, 1, 1), (2, 2, 2), (3, 3, 3), (1, 2, 0), (0, 1, 3)],
)
def test_exact_recovery(name, scale, shape, background):
    basis = BASES[name]
    reference, _, truth, target = problem(basis, [scale] + [shape] * (len(basis) - 1), background)
    result = paper_fitter(basis, scale, shape, background).fit(target, reference, **NOISE)
    np.testing.assert_allclose(result.coefficients, truth, rtol=1e-6)
    assert np.abs(result.difference.data).max() < 1e-5
    assert not result.difference.mask.any()


@pytest.mark.parametrize("name", BASES)
def test_exact_recovery_with_default_options(name):
    basis = BASES[name]
    reference, _, truth, target = problem(basis, [1] + [2] * (len(basis) - 1), 1)
    result = DIAFitter(basis, scale_degree=1, shape_degree=2, background_degree=1).fit(
        target, reference
    )
    np.testing.assert_allclose(result.coefficients, truth, rtol=1e-4)
    assert not result.flags.any()


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize("iterations", [1, 3])
def test_agrees_with_literal_form(name, degree, iterations):
    """With masks in both images, a flat field, and a noisy reference."""
    basis, rng = BASES[name], np.random.default_rng(1)
    degrees = [degree] + [min(degree + q % 2, 3) for q in range(1, len(basis))]
    reference, columns, _, model = problem(basis, degrees, degree)
    target, flat = noisy(model, 2), rng.uniform(0.8, 1.2, model.shape)
    masks = rng.uniform(size=target.shape) < 0.02, rng.uniform(size=reference.shape) < 0.002
    reference_variance = (4 / 20) ** 2 + reference / 20

    def noise(model, coefficients):
        variance = 25 / flat**2 + model / flat
        if coefficients is None:
            return variance
        pixels = literal.kernel_pixels(coefficients, basis.kernels, degrees, model.shape)
        return variance + literal.carried_variance(reference_variance, pixels)

    good = literal.usable(*masks, basis.kernels)
    coefficients, covariance, model = literal.iterate(columns, target, good, noise, iterations)
    result = paper_fitter(basis, degree, degrees, degree, max_iterations=iterations).fit(
        np.ma.array(np.where(masks[0], 1e9, target), mask=masks[0]),
        np.where(masks[1], np.nan, reference),
        target_noise=NoiseModel(gain=1, read_noise=5, flat=flat),
        reference_noise=NoiseModel(gain=20, read_noise=4),
    )
    errors, factor = np.sqrt(np.diag(covariance)), result.choices["noise_factor"]
    np.testing.assert_allclose((result.coefficients - coefficients) / errors, 0, atol=2e-3)
    np.testing.assert_allclose(
        (result.covariance / factor**2 - covariance) / np.outer(errors, errors), 0, atol=1e-3
    )
    np.testing.assert_allclose(result.model[good], model[good], rtol=1e-4)
    np.testing.assert_allclose(
        result.difference.uncertainty.array[good] / factor,
        np.sqrt(noise(model, coefficients))[good],
        rtol=1e-3,
    )


@pytest.mark.parametrize("name", BASES)
def test_fft_path_agrees_with_literal_form(name, monkeypatch):
    monkeypatch.setattr(plan, "STORED_VALUES", 0)
    basis = BASES[name]
    reference, columns, _, model = problem(basis, [2] * len(basis), 2, shape=(390, 110))
    target, good = noisy(model, 2), np.ones(model.shape, bool)
    good[100:120, 30:70] = False
    coefficients, covariance, model = literal.iterate(columns, target, good, lambda m, _: 25 + m, 4)
    result = paper_fitter(basis, 2, 2, 2).fit(np.ma.array(target, mask=~good), reference, **NOISE)
    errors = np.sqrt(np.diag(covariance))
    assert np.sum((result.model - model)[good] ** 2 / (25 + model[good])) < 1
    np.testing.assert_allclose(np.sqrt(np.diag(result.covariance)), errors, rtol=0.15)
    np.testing.assert_allclose((result.coefficients - coefficients) / errors, 0, atol=0.3)


@pytest.mark.parametrize(
    ("kind", "power"), [(StdDevUncertainty, 1), (VarianceUncertainty, 2), (InverseVariance, -2)]
)
def test_uncertainty_classes_give_the_weights(kind, power):
    basis, rng = BASES["delta"], np.random.default_rng(3)
    reference, columns, _, model = problem(basis, [1] * len(basis), 1)
    sigma = np.broadcast_to(np.linspace(20, 30, model.shape[1]), model.shape)
    target = model + rng.normal(size=model.shape) * sigma
    image = CCDData(target, unit="adu", uncertainty=kind(sigma**power))
    result = paper_fitter(basis, 1, 1, 1).fit(
        image, reference, reference_noise=NoiseModel.noiseless()
    )
    expected, _ = literal.solve(columns, target, sigma**2, np.ones(model.shape, bool))
    np.testing.assert_allclose(result.coefficients, expected, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(result.difference.uncertainty.array, sigma)


def test_scatter_equals_formal_errors():
    basis = BASES["delta"]
    reference, _, truth, model = problem(basis, [1] + [2] * 8, 0, shape=(64, 64))
    fitter = paper_fitter(basis, 1, 2, 0, max_iterations=3)
    results = [fitter.fit(noisy(model, seed), reference, **NOISE) for seed in range(60)]
    misses = np.array([result.coefficients - truth for result in results])
    chi2 = (
        np.einsum("ti,ij,tj->", misses, np.linalg.inv(results[0].covariance), misses) / misses.size
    )
    assert chi2 == pytest.approx(1, abs=4 * np.sqrt(2 / misses.size))
    assert np.abs(misses.mean(0) / np.sqrt(np.diag(results[0].covariance) / 60)).max() < 4


@pytest.mark.parametrize("derived_uncertainty", [False, True])
def test_appendix_b(derived_uncertainty):
    """Weights from the data lower the background by one ADU; iterating cures it."""
    basis = BasisSet.delta(1, shape="square")
    reference = gaussian_field((203, 203), 100, decades=(5, 5))
    model = literal.basis_image(reference, np.outer([1, 2, 1], [1, 2, 1]) / 16)
    backgrounds = []
    for seed in range(8):
        # Mirrored noise cancels the random error, and leaves the bias.
        for target in noisy(model, seed), 2 * model - noisy(model, seed):
            noise = dict(NOISE)
            if derived_uncertainty:
                target = CCDData(
                    target, unit="adu", uncertainty=StdDevUncertainty(np.sqrt(25 + target))
                )
                del noise["target_noise"]
            fits = [
                paper_fitter(basis, 0, 0, 0, max_iterations=n).fit(target, reference, **noise)
                for n in (1, 4)
            ]
            backgrounds.append([fit.background[0, 0] for fit in fits])
    single, iterated = np.mean(backgrounds, axis=0)
    assert single == pytest.approx(-1, abs=0.05)
    assert iterated == pytest.approx(0, abs=0.03)


def test_asymmetric_kernel_on_a_non_square_image():
    kernel = np.zeros((5, 5))
    kernel[2, 2], kernel[2, 4], kernel[1, 2], kernel[4, 1] = 0.5, 0.2, 0.15, 0.05
    reference = gaussian_field((60, 110), 60, fwhm=2.5)
    target = convolve(reference, kernel, normalize_kernel=False) + 7
    result = paper_fitter(BasisSet.delta(2, shape="square"), 0, 0, 0).fit(
        target, reference, **NOISE
    )
    np.testing.assert_allclose(result.kernel_at(10, 20), kernel, atol=1e-8)
    np.testing.assert_allclose(result.background, 7, atol=1e-5)
    border = np.pad(np.zeros((56, 106), bool), 2, constant_values=True)
    np.testing.assert_array_equal(result.flags, border * PixelFlag.EDGE)


def test_kernel_reproduces_the_automatic_model(pair, result):
    for x, y in (60, 50), (200, 140):
        local = convolve(
            pair.reference.data.astype(float), result.kernel_at(x, y), normalize_kernel=False
        )
        assert local[y, x] + result.background[y, x] == pytest.approx(result.model[y, x], rel=1e-5)


def test_shape_degree_below_scale_degree_warns_and_works():
    basis = BASES["delta"]
    reference, _, truth, target = problem(basis, [2] + [0] * 8, 0)
    with pytest.warns(DIAWarning, match="section 2.3"):
        result = paper_fitter(basis, 2, 0, 0).fit(target, reference, **NOISE)
    np.testing.assert_allclose(result.coefficients, truth, rtol=1e-6)


def test_clipping_starts_with_the_second_iteration():
    basis = BASES["delta"]
    reference, _, _, model = problem(basis, [0] * 9, 0)
    target = noisy(model, 0)
    target[29:32, 39:42] += np.outer([25, 50, 25], [50, 100, 50])  # no sharper than a star
    for iterations, rejected in (1, False), (2, True):
        result = paper_fitter(basis, 0, 0, 0, sigma_clip=4, max_iterations=iterations).fit(
            target, reference, **NOISE
        )
        assert bool(result.flags[30, 40] & PixelFlag.REJECTED) == rejected
        assert not result.difference.mask[30, 40]


def test_regularization_smooths_the_kernel(pair):
    def roughness(strength):
        fitter = DIAFitter(
            BasisSet.delta(6), regularization=strength, shape_degree=1, scale_degree=0
        )
        return np.sum(np.diff(fitter.fit(pair.target, pair.reference).kernel_at(130, 100), 2) ** 2)

    plain = roughness(0)
    assert roughness(1e-3) < 0.7 * plain
    assert roughness("auto") < 0.7 * plain
