import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import CCDData

from astropy_dia import (
    AlignmentError,
    BasisSet,
    DIAFitter,
    FitError,
    InputError,
    NoiseModel,
    read_image,
    subtract,
)

from .fields import observe, star_pair

TARGET, REFERENCE = star_pair((100, 120), 50)
BLANK = observe(np.zeros((100, 120)), 1)


def changed(image, **parts):
    return CCDData(**{"data": image.data, "unit": image.unit, "meta": image.meta} | parts)


@pytest.mark.parametrize(
    ("target", "reference", "error", "message"),
    [
        (TARGET, REFERENCE[:90], InputError, r"shape \(100, 120\).*align"),
        (TARGET[:90], REFERENCE, InputError, "shape.*align"),
        (
            changed(TARGET, mask=np.ones((100, 120), bool)),
            REFERENCE,
            InputError,
            "target is masked",
        ),
        (TARGET, np.full((100, 120), np.nan), InputError, "reference is masked"),
        (
            changed(TARGET, mask=TARGET.data > 400),
            changed(REFERENCE, mask=TARGET.data <= 400),
            InputError,
            "good in both",
        ),
        (BLANK, REFERENCE, FitError, "target shows no stars"),
        (TARGET, BLANK, FitError, "reference shows no stars"),
        (np.ones((100, 120)), np.ones((100, 120)), FitError, "no stars"),
        (TARGET[:4], REFERENCE[:4], InputError, "at least 8"),
        (TARGET[:80, :100], REFERENCE[20:, 9:109], AlignmentError, "not registered.*align"),
        (TARGET, REFERENCE[::-1], AlignmentError, "align"),
        ({}, REFERENCE, InputError, "not an image"),
    ],
)
def test_unusable_images(target, reference, error, message):
    with pytest.raises(error, match=message):
        DIAFitter().fit(target, reference)


def test_starless_frame_in_subtract():
    with pytest.raises(FitError, match="no stars"):
        subtract(BLANK, REFERENCE)


def test_too_few_pixels():
    with pytest.raises(FitError, match=r"Too few pixels.*smaller basis"):
        DIAFitter(BasisSet.delta(10), shape_degree=3).fit(TARGET[:50, :50], REFERENCE[:50, :50])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": "delta"}, "BasisSet"),
        ({"scale_degree": -1}, "scale_degree"),
        ({"shape_degree": 50}, "0 to 8"),
        ({"shape_degree": [1, 2]}, "needs a basis"),
        ({"basis": BasisSet.delta(1), "shape_degree": [1, 2]}, "2 degrees for 9"),
        ({"basis": BasisSet.delta(15), "shape_degree": 8}, "limit of 12000"),
        ({"convolve": "both"}, "convolve"),
        ({"pixels": 5}, "pixels"),
        ({"regularization": -1}, "regularization"),
        ({"preblur": (1, 2, 3)}, "preblur"),
        ({"preblur": 500}, "at most 20"),
        ({"sigma_clip": 0}, "sigma_clip"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"threads": True}, "threads"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(InputError, match=message):
        DIAFitter(**options)


def test_unknown_option():
    with pytest.raises(TypeError, match="kernel_size"):
        subtract(TARGET, REFERENCE, kernel_size=5)


def test_huge_image_is_refused_before_memory_is_taken():
    with pytest.raises(InputError, match="over the limit"):
        read_image(np.broadcast_to(np.float32(1), (10**6, 10**6)))


@pytest.mark.parametrize(
    ("noise", "message"),
    [(2.0, "NoiseModel"), (NoiseModel(gain=2, read_noise=8, flat=np.ones((9, 9))), "flat")],
)
def test_bad_noise_arguments(noise, message):
    with pytest.raises(InputError, match=message):
        DIAFitter().fit(TARGET, REFERENCE, target_noise=noise)


def test_equivalent_units_are_converted():
    target, reference = CCDData(TARGET.data, unit="mJy"), CCDData(REFERENCE.data / 1000, unit="Jy")
    result = subtract(target, reference)
    assert result.quality["scale"] == pytest.approx(0.8, rel=0.01)
    assert result.difference.unit == u.mJy
