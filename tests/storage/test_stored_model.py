"""The parts of a result that only some fits have come back from its file too."""

import numpy as np
import pytest

from astropy_dia import DIAResult, subtract

from ..difference.test_splines import FRINGES, SHAPE, X, Y, transparency
from ..fields import catalogue, gaussians, observe

#: Two new sources that overlap.
BLEND = np.array([[200.3, 140.2], [204.1, 141.5]])


@pytest.fixture(scope="module")
def intricate():
    x, y, flux = catalogue(SHAPE, 500)
    light = gaussians(SHAPE, x, y, flux, 4) + gaussians(SHAPE, *BLEND.T, [2e4, 4e4], 4)
    result = subtract(
        observe(light * transparency(X, Y) + FRINGES + 40.0 * (X >= 160), 1),
        observe(gaussians(SHAPE, x, y, flux, 3), 2, 16),
        sources=BLEND,
        target_psf=gaussians((25, 25), [12], [12], 1, 4),
    )
    assert {"scale", "background"} <= set(result.choices["splines"])
    assert result.choices["background_steps"]
    return result


@pytest.mark.parametrize("compact", [False, True], ids=["whole", "compact"])
def test_splines_steps_named_sources_and_a_given_psf(intricate, compact):
    intricate.write("result.fits", compact=compact)
    again = DIAResult.read("result.fits")
    np.testing.assert_allclose(again.scale, intricate.scale, rtol=1e-6)
    np.testing.assert_allclose(again.background, intricate.background, rtol=1e-6)
    # The second source is not asked for, so only the file can say that it is there.
    before, after = (result.photometry(BLEND[:1]) for result in (intricate, again))
    assert after["flux"].value == pytest.approx([2e4], rel=0.05)
    assert after["flux"].value == pytest.approx(before["flux"].value, rel=0.005)
    if not compact:
        assert after.meta["psf"] == before.meta["psf"]
