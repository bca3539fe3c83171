"""The paper's equations, written out slowly and with nothing from the package."""

import numpy as np


def terms(degree):
    return [(total - n, n) for total in range(degree + 1) for n in range(total + 1)]


def coordinates(shape):
    """Equations 4 and 5."""
    j, i = np.indices(shape)
    return (i - (shape[1] - 1) / 2) / shape[1], (j - (shape[0] - 1) / 2) / shape[0]


def shifted(image, r, s, radius):
    """R[i + r, j + s] on the target's grid, for a reference that is ``radius`` wider."""
    height, width = np.subtract(image.shape, 2 * radius)
    return image[radius + s : radius + s + height, radius + r : radius + r + width]


def offsets(radius):
    return [(r, s) for r in range(-radius, radius + 1) for s in range(-radius, radius + 1)]


def basis_image(reference, kernel):
    """Equation 9. The paper correlates, so it sees the package's kernels turned around."""
    radius, kappa = len(kernel) // 2, kernel[::-1, ::-1]
    return sum(
        shifted(reference, r, s, radius) * kappa[radius + s, radius + r] for r, s in offsets(radius)
    )


def design(reference, kernels, degrees, background_degree):
    """Equation 8's image for each parameter."""
    images = [basis_image(reference, kernel) for kernel in kernels]
    images.append(np.ones_like(images[0]))
    eta, xi = coordinates(images[0].shape)
    return np.array(
        [
            image * eta**m * xi**n
            for image, degree in zip(images, [*degrees, background_degree], strict=True)
            for m, n in terms(degree)
        ]
    )


def kernel_pixels(coefficients, kernels, degrees, shape):
    """Equation 12, as [s, r, j, i] in the package's orientation."""
    eta, xi = coordinates(shape)
    values = iter(coefficients)
    amplitudes = [
        sum(next(values) * eta**m * xi**n for m, n in terms(degree)) for degree in degrees
    ]
    return np.einsum("qsr,qji->srji", kernels, amplitudes)


def carried_variance(variance, pixels):
    """The last term of equation 24."""
    radius = len(pixels) // 2
    return sum(
        pixels[radius - s, radius - r] ** 2 * shifted(variance, r, s, radius)
        for r, s in offsets(radius)
    )


def usable(target_mask, reference_mask, kernels):
    """Section 2.6."""
    footprint = np.abs(kernels).max(0) > 0
    return ~target_mask & (basis_image(reference_mask.astype(float), footprint.astype(float)) == 0)


def solve(columns, target, variance, good):
    """Equations 19 to 22."""
    rows = columns[:, good].T / np.sqrt(variance[good])[:, None]
    norms = np.linalg.norm(rows, axis=0)
    inverse = np.linalg.pinv(rows / norms) / norms[:, None]
    return inverse @ (target[good] / np.sqrt(variance[good])), inverse @ inverse.T


def iterate(columns, target, good, noise, iterations):
    """Section 2.5, without clipping. ``noise`` takes the model, and the coefficients or None."""
    model, coefficients = target, None
    for _ in range(iterations):
        coefficients, covariance = solve(columns, target, noise(model, coefficients), good)
        model = np.tensordot(coefficients, columns, 1)
    return coefficients, covariance, model
