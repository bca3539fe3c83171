"""The linear model of equation 8 as an operator, on a sample of blocks or on a whole image."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from .arrays import BLOCK, Array
from .blocks import Blocks
from .convolution import VaryingKernel, convolve, convolve_patches, correlate
from .layout import Layout
from .spatial import SpatialBasis, term_count, term_orders
from .threads import parallel_map, pieces


class Design(Protocol):
    """Maps coefficients to model pixels, and pixels back."""

    blocks: Blocks
    kernels: Array
    space: SpatialBasis

    def predict(self, layout: Layout, coefficients: Array) -> Array:
        """Equation 8, as (block, pixel)."""

    def project(self, layout: Layout, values: Array) -> Array:
        """The transpose of `predict`; of weighted data, equation 21."""


class SampleDesign:
    """Holds the basis images of some blocks, as (block, pixel, function)."""

    def __init__(self, blocks: Blocks, kernels: Array, images: Array, family: str) -> None:
        self.blocks, self.kernels, self.images = blocks, kernels, images
        self.space = SpatialBasis(blocks.shape, family)
        self._terms = np.empty((0, 0, 0))
        self._pieces = pieces(len(blocks), max(128, -(-len(blocks) // 4)))

    @classmethod
    def build(
        cls,
        blocks: Blocks,
        padded: Array,
        kernels: Array,
        family: str,
        basis_images: Callable[[Array], Array] | None = None,
    ) -> "SampleDesign":
        """``basis_images`` may offer a faster way from patches to images than plain products."""
        convolve_blocks = basis_images or partial(convolve_patches, kernels=kernels)
        images = np.empty((len(blocks), BLOCK**2, len(kernels)), padded.dtype)

        def fill(part: slice) -> None:
            images[part] = convolve_blocks(blocks[part].patches(padded, kernels.shape[-1] // 2))

        parallel_map(fill, pieces(len(blocks), 32))
        return cls(blocks, kernels, images, family)

    def mixed(self, mix: Array) -> "SampleDesign":
        """The design of new functions, each a column of ``mix`` times the present ones."""
        images = np.empty((*self.images.shape[:2], mix.shape[1]), self.images.dtype)
        weights = mix.astype(images.dtype)

        def fill(part: slice) -> None:
            np.matmul(_flat(self.images[part]), weights, out=_flat(images[part]))

        parallel_map(fill, self._pieces)
        kernels = np.tensordot(mix.T, self.kernels, 1)
        design = SampleDesign(self.blocks, kernels, images, self.space.family)
        design._terms = self._terms
        return design

    def terms(self, degree: int) -> Array:
        """The spatial terms as (block, pixel, term)."""
        if self._terms.shape[-1] < term_count(degree):
            (x, y), (m, n) = self.blocks.coordinates(), term_orders(degree).T
            across = self.space.along(x, 1, degree)[..., m].astype(self.images.dtype, "C")
            down = self.space.along(y, 0, degree)[..., n].astype(self.images.dtype, "C")
            self._terms = (across * down).reshape(len(self.blocks), BLOCK**2, -1)
        return self._terms[..., : term_count(degree)]

    def predict(self, layout: Layout, coefficients: Array) -> Array:
        kernel, background = (part.astype(self.images.dtype) for part in layout.split(coefficients))
        terms = self.terms(layout.degree)

        def predict_part(part: slice) -> Array:
            local = _flat(terms[part])
            by_term = _flat(self.images[part]) @ kernel
            model = np.einsum("ij,ij->i", by_term, local[:, : kernel.shape[1]])
            return model + local[:, : len(background)] @ background

        return np.concatenate(parallel_map(predict_part, self._pieces)).reshape(-1, BLOCK**2)

    def project(self, layout: Layout, values: Array) -> Array:
        terms = self.terms(layout.degree)
        values = values.astype(self.images.dtype, copy=False)

        def project_part(part: slice) -> Array:
            local, column = _flat(terms[part]), values[part].reshape(-1, 1)
            weighted = local[:, : term_count(layout.kernel_degree)] * column
            return layout.join((weighted.T @ _flat(self.images[part])).T, (column.T @ local)[0])

        return np.sum(parallel_map(project_part, self._pieces), axis=0)


class ImageDesign:
    """The same operator by FFTs, for more pixels than `SampleDesign` can hold."""

    def __init__(self, blocks: Blocks, padded: Array, kernels: Array, family: str) -> None:
        self.blocks, self.padded, self.kernels = blocks, padded, kernels
        self.space = SpatialBasis(blocks.shape, family)

    def predict(self, layout: Layout, coefficients: Array) -> Array:
        kernel, background = layout.split(coefficients)
        model = convolve(self.padded, VaryingKernel.from_basis(self.kernels, kernel, self.space))
        model += self.space.surface(background, model.dtype)
        return self.blocks.take(model)

    def project(self, layout: Layout, values: Array) -> Array:
        image = self.blocks.put(values.astype(self.padded.dtype, copy=False))
        radius = self.kernels.shape[-1] // 2
        lags = correlate(self.padded, image, radius, self.space, layout.kernel_degree)
        kernel = np.tensordot(self.kernels, lags, ((1, 2), (1, 2)))
        return layout.join(kernel, self.space.moments(image, layout.background_degree))


def _flat(array: Array) -> Array:
    return array.reshape(-1, array.shape[-1])
