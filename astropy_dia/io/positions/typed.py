"""Positions that are typed in place of a file's name."""

import re
from typing import Any

import numpy as np

from ...core.arrays import Array, Shape
from ...errors import InputError, warn
from ..headers.wcs import has_sky, to_pixels
from .columns import coordinates_of

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)"
_DEGREES = r"\s*(?:d|deg|°)"
_THREE = r"[-+]?\d+[:hd° ]\s*\d+[:m' ]\s*\d+\.?\d*[s\"]?"
_PLAIN = re.compile(rf"({_NUMBER})[\s,]+({_NUMBER})")
_ANGLES = (
    re.compile(rf"({_NUMBER}){_DEGREES}[\s,]+({_NUMBER})(?:{_DEGREES})?"),
    re.compile(rf"({_THREE})(?:[\s,]+|(?=[-+]))({_THREE})"),
)
#: Nobody gives a pixel to this many decimals.
_DEGREE_DECIMALS = 4


def is_typed(text: Any) -> bool:
    forms = (_PLAIN, *_ANGLES)
    return isinstance(text, str) and all(any(f.fullmatch(p) for f in forms) for p in _parts(text))


def _parts(text: str) -> list[str]:
    return [part.strip() for part in text.replace("\N{MINUS SIGN}", "-").split(";")]


def read_typed(text: str, wcs: Any, shape: Shape | None) -> Array:
    """Rows of x and y, from positions with semicolons between them."""
    return np.array([_position(part, wcs, shape) for part in _parts(text)])


def _position(text: str, wcs: Any, shape: Shape | None) -> Array:
    def on_image(point: Array) -> bool:
        return shape is not None and bool(np.all((point > -1) & (point < shape[::-1])))

    def on_sky(ra: str, dec: str) -> Array:
        sky = coordinates_of({"ra": np.array([ra]), "dec": np.array([dec])}, True)[0]
        return np.ravel(to_pixels(wcs, sky))

    if plain := _PLAIN.fullmatch(text):
        point = np.array(plain.groups(), float)
        # A pixel's coordinates, read as degrees, would not hit so small a patch of sky by chance.
        angles = 0 <= point[0] <= 360 and abs(point[1]) <= 90
        if angles and has_sky(wcs) and on_image(in_degrees := on_sky(*plain.groups())):
            return in_degrees
        precise = re.search(rf"\.\d{{{_DEGREE_DECIMALS}}}", text)
        if shape and angles and (precise or not on_image(point)):
            cause = "would be off the image" if has_sky(wcs) else "would need a WCS"
            warn(f"{text!r} was read as pixels, since as RA and Dec in degrees it {cause}.")
    elif match := next(filter(None, (form.fullmatch(text) for form in _ANGLES)), None):
        point = on_sky(*match.groups())
    else:
        raise InputError(f"{text!r} is no position. Write X,Y or 12:22:54.9 +15:49:25.")
    if shape and not on_image(point):
        warn(
            f"{text!r} falls at ({point[0]:.0f}, {point[1]:.0f}), off the image of {shape[1]} by "
            f"{shape[0]} pixels. Check the position and the WCS."
        )
    return point
