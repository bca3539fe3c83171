"""The fast array tools, against the plain NumPy and SciPy that they stand for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from astropy_dia.core import arrays
from astropy_dia.core.blocks import Blocks
from astropy_dia.core.design import SampleDesign
from astropy_dia.core.layout import Layout
from astropy_dia.core.normal import exact_matrix, sketched_matrix
from astropy_dia.core.weights import Weights
from astropy_dia.frames.stars import block_summary, updated_summary


@given(count=st.integers(1, 50), seed=st.integers(0, 99))
def test_medians(count, seed):
    values = np.random.default_rng(seed).normal(size=(3, count + 1))
    assert arrays.median(values) == np.median(values)
    values[:, 1:][values[:, 1:] > 0.5] = np.nan
    np.testing.assert_array_equal(arrays.finite_medians(values), np.nanmedian(values, axis=1))


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_rough_order(unit):
    values = unit * (np.random.default_rng(0).lognormal(0, 3, 5000) - 2)
    rise = values[arrays.roughly_sorted(values)] - values.min()
    assert (rise[1:] >= 0.995 * np.maximum.accumulate(rise)[:-1]).all()


@pytest.mark.parametrize("share", [0.001, 0.05])
@pytest.mark.parametrize("footprint", [arrays.disc(6.3), np.ones((5, 5), bool), np.eye(7) > 0])
def test_growing_a_mask(footprint, share):
    mask = np.random.default_rng(0).random((70, 90)) < share
    expected = ndimage.binary_dilation(mask, footprint)
    np.testing.assert_array_equal(arrays.grow(mask, footprint), expected)


def test_summary_of_changed_blocks():
    data = np.random.default_rng(0).normal(size=(96, 120))
    before, changed = block_summary(data), np.zeros(data.shape, bool)
    changed[42:45, 18:21] = True
    data[changed] = 50
    np.testing.assert_allclose(updated_summary(before, data, changed), block_summary(data))


def test_normal_matrix_and_its_sketch():
    rng = np.random.default_rng(0)
    light = rng.lognormal(0, 1.5, (30, 30))
    blocks = Blocks.where(np.ones(light.shape, bool), (240, 240), light)
    images = rng.normal(size=(900, 9, 64)) * light[blocks.rows, blocks.columns, None, None]
    design, layout = (
        SampleDesign(blocks, np.zeros((9, 3, 3)), images, "polynomial"),
        Layout((0,) * 9, 1),
    )
    weights = Weights(blocks, rng.uniform(0.5, 1, (900, 64)))
    weights = weights.allowing_in_blocks(np.ones((1, 1)), np.full(900, 0.1))
    weights = weights.allowing_in_objects(images[:, 0], np.full(len(blocks.starts), 1e-4))
    columns = np.array([design.predict(layout, unit) for unit in np.eye(layout.size)])
    expected = np.einsum("ibp,jbp->ij", columns, [weights(column) for column in columns])
    np.testing.assert_allclose(exact_matrix(design, layout, weights), expected, atol=1e-6)
    sketch = sketched_matrix(design, layout, weights)
    assert not np.allclose(sketch, expected)
    np.testing.assert_allclose(np.diag(sketch), np.diag(expected), rtol=0.3)
