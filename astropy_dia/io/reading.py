"""One parser for every kind of image input."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import (
    CCDData,
    InverseVariance,
    NDData,
    StdDevUncertainty,
    VarianceUncertainty,
)
from astropy.wcs import WCS

from ..core.arrays import Array
from ..errors import InputError
from ..validation import check_image_size
from . import files, headers

_UNCERTAINTIES = {
    "noise": StdDevUncertainty,
    "variance": VarianceUncertainty,
    "weight": InverseVariance,
}


@dataclass
class _Parts:
    """An image as found, before it is checked."""

    data: Any
    name: str
    meta: Any = field(default_factory=dict)
    unit: Any = None
    wcs: Any = None
    layers: dict[str, Any] = field(default_factory=dict)


def read_image(
    source: Any,
    *,
    hdu: int | str | tuple[str, int] | None = None,
    unit: u.UnitBase | str | None = None,
    mask: Any = None,
    noise: Any = None,
    variance: Any = None,
    weight: Any = None,
) -> CCDData:
    """Read an image with its header, WCS, mask and uncertainty, however it was saved.

    Parameters
    ----------
    source : path-like, HDU, `~astropy.io.fits.HDUList`, array or `~astropy.nddata.NDData`
        A path may be compressed, and may end in an extension, as in ``file.fits[SCI,2]``.
        Extensions such as ERR, VAR, WHT, DQ and MASK are read along with the image.
    hdu : int, str or (str, int), optional
        The extension. By default the primary image, else the first SCI, else the first image.
    unit : `~astropy.units.Unit` or str, optional
        Replaces the image's unit. An image without one is taken to be in adu.
    mask : optional
        Further bad pixels, where non-zero. Of any kind that ``source`` may be.
    noise, variance, weight : optional
        At most one of: the standard deviation, its square, or the inverse of that. Of any
        kind that ``source`` may be. Pixels of zero weight are masked.

    Returns
    -------
    `~astropy.nddata.CCDData`
        In native byte order, with NaN and infinity masked, and the primary header merged into
        the extension's. It may share its pixels with ``source``.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy_dia import read_image
    >>> image = read_image(np.ones((1, 20, 30), ">i2"), weight=np.full((20, 30), 4.0))
    >>> image.shape, image.unit, float(image.uncertainty.array[0, 0])
    ((20, 30), Unit("adu"), 4.0)
    """
    parts = _parse(source, hdu)
    data = _plane(parts.data, parts.name)
    maps = {"noise": noise, "variance": variance, "weight": weight}
    given = {kind: _layer(value, kind) for kind, value in maps.items() if value is not None}
    if len(given) > 1:
        raise InputError(f"Give only one of {' and '.join(given)}: each sets the uncertainty.")
    stored = {kind: parts.layers[kind] for kind in _UNCERTAINTIES if kind in parts.layers}

    bad = ~np.isfinite(data)
    for layer in (parts.layers.get("mask"), None if mask is None else _layer(mask, "mask")):
        if layer is not None:
            bad |= _like(layer, data, "mask").astype(bool, copy=False)
    meta, final_unit = _unit(parts, unit)
    uncertainty = None
    for kind, layer in (given or stored).items():
        values = _like(layer, data, kind)
        if kind == "weight" and (values > 0).any():
            bad |= ~(values > 0)
        layer_unit = None if unit is not None else getattr(layer, "unit", None)
        uncertainty = _UNCERTAINTIES[kind](values, unit=layer_unit, copy=False)
    try:
        return CCDData(
            data, unit=final_unit, mask=bad, uncertainty=uncertainty, meta=meta, wcs=parts.wcs
        )
    except u.UnitsError as error:
        raise InputError(
            f"The uncertainty of {parts.name} has a unit that does not suit {final_unit}. "
            "Convert it, or give it as a plain array."
        ) from error


def _parse(source: Any, extension: Any = None) -> _Parts:
    if isinstance(source, str | os.PathLike):
        path, suffix = files.split_extension(source)
        with files.open_fits(path) as hdus:
            return _from_hdus(hdus, suffix if extension is None else extension, str(path))
    if isinstance(source, fits.HDUList):
        return _from_hdus(source, extension, source.filename() or "The HDUList")
    if isinstance(source, fits.hdu.base._BaseHDU):
        return _from_hdu(source, {}, None, "The HDU")
    if isinstance(source, NDData):
        return _from_nddata(source)
    if not isinstance(source, np.ndarray | list | tuple) and not hasattr(source, "__array__"):
        raise InputError(
            f"A {type(source).__name__} is not an image. "
            "Give a path, an HDU, an array or a CCDData."
        )
    layers = {"mask": source.mask} if isinstance(getattr(source, "mask", 0), np.ndarray) else {}
    plain = getattr(source, "unmasked", source)
    return _Parts(plain, "The array", unit=getattr(source, "unit", None), layers=layers)


def _from_nddata(source: NDData) -> _Parts:
    layers = {} if source.mask is None else {"mask": source.mask}
    if (uncertainty := source.uncertainty) is not None:
        kinds = [kind for kind, cls in _UNCERTAINTIES.items() if isinstance(uncertainty, cls)]
        if not kinds:
            raise InputError(
                "The image's uncertainty is of an unknown kind. Wrap it in StdDevUncertainty, "
                "VarianceUncertainty or InverseVariance."
            )
        values = np.asarray(uncertainty.array)
        layers[kinds[0]] = (
            values << uncertainty.unit if source.unit and uncertainty.unit else values
        )
    wcs = getattr(source.wcs, "low_level_wcs", source.wcs)
    if isinstance(wcs, WCS) and wcs.naxis > 2:
        wcs = wcs.sub(2)
    wcs = wcs if isinstance(wcs, WCS) else source.wcs
    return _Parts(source.data, "The image", source.meta, source.unit, wcs, layers)


def _from_hdus(hdus: fits.HDUList, extension: Any, name: str) -> _Parts:
    image = files.choose_image(hdus, extension, name)
    parts = _from_hdu(image, {} if image is hdus[0] else hdus[0].header, hdus, name)
    parts.layers = files.companions(hdus, image, name)
    return parts


def _from_hdu(hdu: Any, primary: Mapping[str, Any], hdus: fits.HDUList | None, name: str) -> _Parts:
    data = files.pixels(hdu, name)
    header = headers.writable_header(primary, hdu.header)
    wcs = celestial_wcs(header, hdus)
    meta = header if wcs is None else headers.without_wcs(header)
    return _Parts(data, name, meta, wcs=wcs)


def celestial_wcs(header: fits.Header, hdus: fits.HDUList | None = None) -> WCS | None:
    """The header's sky coordinates, or None where they are absent or beyond repair."""
    if "CTYPE1" not in header:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            wcs = WCS(header, hdus, naxis=2)
            wcs.wcs.set()
        except (ValueError, KeyError, MemoryError, AttributeError, TypeError):
            return None
    return wcs if wcs.is_celestial else None


def _layer(source: Any, kind: str) -> Any:
    if isinstance(source, tuple(_UNCERTAINTIES.values())):
        raise InputError(f"Give the {kind} as an array, or set it as the CCDData's uncertainty.")
    return source if np.isscalar(source) and not isinstance(source, str) else _parse(source).data


def _plane(array: Any, name: str) -> Array:
    try:
        data = np.asarray(array)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array of numbers.") from error
    if data.dtype.names:
        raise InputError(f"{name} is a table, not an image. Give a 2-D array of pixels.")
    if data.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {data.dtype} values. An image must hold real numbers.")
    plane = data.squeeze() if data.ndim > 2 else data
    if plane.ndim != 2 or not plane.size:
        kind = "a cube" if plane.ndim > 2 else "not a 2-D image"
        raise InputError(f"{name} is {kind}: its shape is {data.shape}. Give one 2-D plane.")
    check_image_size(name, plane.shape)
    return plane.astype(plane.dtype.newbyteorder("="), copy=False)


def _like(layer: Any, data: Array, kind: str) -> Array:
    values = np.asarray(layer)
    if values.size == 1:
        return np.full(data.shape, values.item())
    values = _plane(values, f"The {kind}")
    if values.shape != data.shape:
        raise InputError(
            f"The {kind} has the shape {values.shape} and the image {data.shape}. "
            "Give the one that belongs to this image."
        )
    return values


def _unit(parts: _Parts, override: Any) -> tuple[Any, u.UnitBase]:
    meta = parts.meta.copy() if hasattr(parts.meta, "copy") else dict(parts.meta)
    if override is not None:
        unit = override if isinstance(override, u.UnitBase) else headers.parse_unit(override)
        if unit is None:
            raise InputError(f"unit={override!r} is not a unit. Try 'adu' or 'electron'.")
        meta.pop(headers.ASSUMED_UNIT_KEY, None)
        return meta, unit
    if parts.unit is not None:
        return meta, parts.unit
    text = next((value for _, value in headers.lookup(meta, ["BUNIT"])), None)
    unit = headers.parse_unit(text)
    if unit is None:
        meta[headers.ASSUMED_UNIT_KEY] = "assumed"
    return meta, unit or u.adu
