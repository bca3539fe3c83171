"""The result's FITS file. docs/format.rst describes it; old versions must stay readable."""

import io
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.wcs import WCS

from . import __version__
from .core.arrays import Array
from .core.basis import BasisSet
from .core.blocks import Blocks
from .core.layout import Layout
from .core.spatial import SpatialBasis
from .core.weights import Weights
from .errors import InputError
from .fitting.quality import CHECKS
from .fitting.record import Subtraction
from .fitting.solution import Influence, Solution
from .io import files, headers
from .io.saving import atomic, check_destination

FORMAT_VERSION = 1

_IMAGES = {
    "UNCERT": "sigma",
    "FLAGS": "flags",
    "MODEL": "model",
    "TARGET": "target",
    "TARGET_SIGMA": "target_sigma",
    "REFERENCE": "reference",
    "REFERENCE_SIGMA": "reference_sigma",
}
_SOLUTION_ARRAYS = {
    "COEFFICIENTS": "coefficients",
    "FIXED_BLUR": "fixed_blur",
    "SOURCE_BLUR": "source_blur",
    "FIXED_GRAIN": "fixed_noise_kernel",
    "SOURCE_GRAIN": "source_noise_kernel",
    "SUM_COVARIANCE": "sum_covariance",
}
_INFLUENCE = ("FIT_BLOCKS", "FIT_WEIGHTS", "FIT_POSTERIOR")
_CARDS = {
    "DIACONV": ("convolve", "image that was convolved"),
    **{check.card: (check.name, check.meaning) for check in CHECKS if check.card},
    "DIATFWHM": ("target_fwhm", "[pix] seeing of the target"),
    "DIARFWHM": ("reference_fwhm", "[pix] seeing of the reference"),
    "DIAPOOR": ("poor", "the subtraction was judged poor"),
}


def annotated_meta(subtraction: Subtraction) -> Any:
    """The target's header, with the figures that a pipeline would cut on."""
    meta, figures = subtraction.meta.copy(), subtraction.choices | subtraction.quality
    if not isinstance(meta, fits.Header) and all(map(headers.is_plain, meta.values())):
        meta = headers.writable_header(meta)  # CCDData.write cannot take long keys in a dict
    for key, (name, comment) in _CARDS.items():
        value = figures.get(name)
        if isinstance(value, float):
            value = float(f"{value:.6g}") if np.isfinite(value) else None
        meta[key] = (value, comment) if isinstance(meta, fits.Header) else value
    return meta


def write(subtraction: Subtraction, path: Path, overwrite: bool) -> None:
    check_destination(path, overwrite)
    solution = subtraction.solution
    header = _primary_header(subtraction)
    hdus = fits.HDUList([fits.PrimaryHDU(subtraction.difference, header)])
    hdus.append(fits.ImageHDU(subtraction.mask.view(np.uint8), name="MASK"))
    hdus += [
        fits.ImageHDU(getattr(subtraction, field), name=name) for name, field in _IMAGES.items()
    ]
    hdus["UNCERT"].header["UTYPE"] = "StdDevUncertainty"
    hdus += [
        fits.ImageHDU(getattr(solution, field), name=name)
        for name, field in (_SOLUTION_ARRAYS | {"COVARIANCE": "covariance"}).items()
    ]
    hdus.append(fits.ImageHDU(np.array(solution.basis.kernels), name="BASIS"))
    if influence := solution.influence:
        places = np.array(
            [influence.weights.blocks.rows, influence.weights.blocks.columns], np.int32
        )
        arrays = places, influence.weights.diagonal, influence.posterior
        hdus += [fits.ImageHDU(a, name=name) for name, a in zip(_INFLUENCE, arrays, strict=True)]
    record = {
        "settings": subtraction.settings,
        "choices": subtraction.choices,
        "quality": subtraction.quality,
        "warnings": subtraction.warnings,
        "basis": solution.basis._name,
        "degrees": solution.layout.degrees,
        "units": [unit.to_string() for unit in (subtraction.unit, subtraction.reference_unit)],
        "meta": _altered_text(subtraction.meta),
    }
    hdus.append(_bytes_hdu(json.dumps(record, default=np.generic.item).encode(), "RECORD"))
    if isinstance(subtraction.wcs, WCS):
        # A file of its own keeps the distortion tables, which no header can hold.
        stream = io.BytesIO()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            subtraction.wcs.to_fits(relax=True).writeto(stream, output_verify="ignore")
        hdus.append(_bytes_hdu(stream.getvalue(), "WCSFILE"))
    with atomic(path, overwrite) as scratch:
        hdus.writeto(scratch, output_verify="silentfix+ignore")


def _primary_header(subtraction: Subtraction) -> fits.Header:
    header = headers.writable_header(annotated_meta(subtraction))
    if isinstance(subtraction.wcs, WCS):
        header = headers.without_wcs(header)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cards = subtraction.wcs.to_header(relax=True).cards
        header.update(
            [card for card in cards if card.keyword not in header or headers.is_wcs(card.keyword)]
        )
    # CCDData.read refuses an empty BUNIT, and this is a unit of one.
    header["BUNIT"] = subtraction.unit.to_string() or "1"
    header["DIAFORMT"] = FORMAT_VERSION, "version of the astropy_dia file format"
    header["DIAVERS"] = __version__, "version of astropy_dia"
    return header


def _altered_text(meta: Any) -> dict[str, str]:
    """The caller's text that FITS cannot hold as it is."""
    if isinstance(meta, fits.Header):
        return {}
    texts = {str(key): value for key, value in meta.items() if isinstance(value, str)}
    return {key: text for key, text in texts.items() if not headers.is_plain(text)}


def _bytes_hdu(content: bytes, name: str) -> fits.ImageHDU:
    return fits.ImageHDU(np.frombuffer(content, np.uint8), name=name)


def read(path: Path) -> Subtraction:
    with files.open_fits(path) as hdus:
        version = hdus[0].header.get("DIAFORMT")
        if not isinstance(version, int):
            raise InputError(f"{path} is not an astropy_dia result. Open it with read_image.")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}; this release reads up to "
                f"{FORMAT_VERSION}. Upgrade astropy_dia."
            )
        if "RECORD" not in hdus:
            raise InputError(
                f"{path} lacks its extensions: it is truncated or was saved by another program. "
                "Open its image with read_image."
            )
        return _version_1(hdus)


def _version_1(hdus: fits.HDUList) -> Subtraction:
    def array(name: str | int) -> Array:
        data = hdus[name].data
        return data.astype(data.dtype.newbyteorder("="))

    record, difference, covariance = (
        json.loads(array("RECORD").tobytes()),
        array(0),
        array("COVARIANCE"),
    )
    influence = None
    if _INFLUENCE[0] in hdus:
        (rows, columns), weights, posterior = map(array, _INFLUENCE)
        influence = Influence(
            Weights(Blocks(rows, columns, np.arange(len(rows)), difference.shape), weights),
            posterior,
        )
    solution = Solution(
        convolved=record["choices"]["convolve"],
        space=SpatialBasis(difference.shape, record["choices"].get("spatial", "polynomial")),
        fine_background=None,
        basis=BasisSet._trusted(array("BASIS"), record["basis"]),
        layout=Layout(tuple(record["degrees"]), record["choices"]["background_degree"]),
        compute_covariance=covariance.view,
        influence=influence,
        **{field: array(name) for name, field in _SOLUTION_ARRAYS.items()},
    )
    meta: Any = headers.writable_header(hdus[0].header)
    wcs = None
    if "WCSFILE" in hdus:
        with fits.open(io.BytesIO(array("WCSFILE").tobytes())) as stored:
            wcs, meta = WCS(stored[0].header, stored), headers.without_wcs(meta)
    if record["meta"]:
        restored = {key.upper() for key in record["meta"]}
        meta = {key: meta[key] for key in meta if key.upper() not in restored} | record["meta"]
    unit, reference_unit = (u.Unit(text, parse_strict="silent") for text in record["units"])
    return Subtraction(
        difference=difference,
        sigma=array("UNCERT"),
        flags=array("FLAGS"),
        images={field: array(name) for name, field in _IMAGES.items()},
        solution=solution,
        unit=unit,
        reference_unit=reference_unit,
        wcs=wcs,
        meta=meta,
        settings=record["settings"],
        choices=record["choices"],
        quality=record["quality"],
        warnings=tuple(record["warnings"]),
    )
