"""The fitted model and the PSFs as named arrays, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.arrays import Array, Shape
from ..core.basis import BasisSet
from ..core.blocks import Blocks
from ..core.convolution import VaryingKernel
from ..core.layout import Layout
from ..core.spatial import SpatialBasis
from ..core.surfaces import FineSurface
from ..core.weights import Weights
from ..difference.record import Subtraction, left_out
from ..difference.solution import Influence, Solution
from ..psf.profiles import PSF

Arrays = Mapping[str, Array]

_SOLUTION_ARRAYS = {
    "COEFFICIENTS": "coefficients",
    "FIXED_BLUR": "fixed_blur",
    "SOURCE_BLUR": "source_blur",
    "FIXED_GRAIN": "fixed_noise_kernel",
    "SOURCE_GRAIN": "source_noise_kernel",
    "SUM_COVARIANCE": "sum_covariance",
}
_PSF_FIGURES = ("oversampling", "error", "misfit", "star_count", "confirmed")


def model_arrays(subtraction: Subtraction) -> dict[str, Array]:
    """All but the images. Arrays that would be empty are left out."""
    solution = subtraction.solution
    arrays = {name: getattr(solution, field) for name, field in _SOLUTION_ARRAYS.items()}
    arrays |= {"BASIS": np.array(solution.basis.kernels), "SOURCES": subtraction.sources}
    if subtraction.leverages is None:
        arrays["COVARIANCE"] = solution.covariance
    else:
        arrays["LEVERAGES"] = subtraction.leverages
    if fine := solution.fine_background:
        arrays |= {"SKY_KNOTS": fine.knots, "SKY_OFFSETS": fine.offsets}
        arrays |= {"SKY_ROWS": fine.edges[0], "SKY_COLUMNS": fine.edges[1]}
    if influence := solution.influence:
        weights, blocks = influence.weights, influence.weights.blocks
        arrays |= {
            "FIT_BLOCKS": np.array([blocks.rows, blocks.columns], np.int32),
            "FIT_OBJECTS": blocks.peaks.astype(np.int32),
            "FIT_WEIGHTS": weights.diagonal,
            "FIT_LOCAL": np.array(weights.local),
            "FIT_SHARED": np.empty(0) if weights.shared is None else weights.shared,
            "FIT_POSTERIOR": influence.posterior,
        }
    for name, psf in subtraction.psfs.items():
        arrays[f"{name.upper()}_PROFILES"] = psf.tables.kernels
        arrays[f"{name.upper()}_TERMS"] = psf.tables.weights
    return {name: np.asarray(array) for name, array in arrays.items() if np.size(array)}


def model_record(subtraction: Subtraction) -> dict[str, Any]:
    return {
        "basis": subtraction.solution.basis._name,
        "degrees": subtraction.solution.layout.degrees,
        "psfs": {
            name: {figure: getattr(psf, figure) for figure in _PSF_FIGURES}
            for name, psf in subtraction.psfs.items()
        },
    }


def restored_solution(arrays: Arrays, record: dict[str, Any], shape: Shape) -> Solution:
    choices, covariance, fine = record["choices"], arrays.get("COVARIANCE"), None
    if "SKY_KNOTS" in arrays:
        rows, columns = (arrays.get(name, np.empty(0, int)) for name in ("SKY_ROWS", "SKY_COLUMNS"))
        fine = FineSurface(arrays["SKY_KNOTS"], (rows, columns), arrays["SKY_OFFSETS"], shape)
    return Solution(
        convolved=choices["convolve"],
        space=SpatialBasis(shape, choices.get("spatial", "polynomial")),
        fine_background=fine,
        basis=BasisSet._trusted(arrays["BASIS"].astype(float), record["basis"]),
        layout=Layout(tuple(record["degrees"]), choices["background_degree"]),
        compute_covariance=_no_covariance if covariance is None else covariance.view,
        influence=_influence(arrays, shape) if "FIT_BLOCKS" in arrays else None,
        **{field: arrays[name] for name, field in _SOLUTION_ARRAYS.items()},
    )


def _no_covariance() -> Array:
    raise left_out("the covariance")


def _influence(arrays: Arrays, shape: Shape) -> Influence:
    rows, columns = arrays["FIT_BLOCKS"]
    blocks = Blocks(rows, columns, arrays.get("FIT_OBJECTS", np.arange(len(rows))), shape)
    local, shared = tuple(arrays.get("FIT_LOCAL", ())), arrays.get("FIT_SHARED")
    return Influence(Weights(blocks, arrays["FIT_WEIGHTS"], local, shared), arrays["FIT_POSTERIOR"])


def restored_psfs(arrays: Arrays, record: dict[str, Any], shape: Shape) -> dict[str, PSF]:
    def tables(name: str) -> VaryingKernel:
        return VaryingKernel(arrays[f"{name}_PROFILES"], arrays[f"{name}_TERMS"], shape)

    return {
        name: PSF(tables(name.upper()), **figures)
        for name, figures in record.get("psfs", {}).items()
    }
