"""Difference image analysis for the Astropy ecosystem, after Bramich et al. (2013)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import provenance as _provenance

__version__ = _provenance.version()

if TYPE_CHECKING:
    from . import surveys as surveys
    from .core.basis import BasisSet
    from .errors import AlignmentError, DIAError, DIAWarning, FitError, InputError
    from .fitter import DIAFitter, subtract
    from .flags import PixelFlag, SourceFlag
    from .frames.alignment import align
    from .frames.detector import NoiseModel
    from .io.images.reading import read_image
    from .measure.export import to_regions
    from .report.pair_page import write_report
    from .report.plots import plot_light_curves
    from .result import DIAResult
    from .series.curves import light_curves
    from .series.outputs.aavso import write_aavso
    from .series.outputs.saved_curves import read_light_curves, write_light_curves
    from .series.outputs.source_list import list_sources
    from .series.reference.best_frames import build_reference

__all__ = [
    "AlignmentError",
    "BasisSet",
    "DIAError",
    "DIAFitter",
    "DIAResult",
    "DIAWarning",
    "FitError",
    "InputError",
    "NoiseModel",
    "PixelFlag",
    "SourceFlag",
    "align",
    "build_reference",
    "light_curves",
    "list_sources",
    "plot_light_curves",
    "read_image",
    "read_light_curves",
    "subtract",
    "to_regions",
    "write_aavso",
    "write_light_curves",
    "write_report",
]

# Names load on first use, so that the command's help needs neither NumPy nor Astropy.
_HOMES = {
    "core.basis": ["BasisSet"],
    "errors": ["AlignmentError", "DIAError", "DIAWarning", "FitError", "InputError"],
    "fitter": ["DIAFitter", "subtract"],
    "flags": ["PixelFlag", "SourceFlag"],
    "frames.alignment": ["align"],
    "frames.detector": ["NoiseModel"],
    "io.images.reading": ["read_image"],
    "measure.export": ["to_regions"],
    "report.pair_page": ["write_report"],
    "report.plots": ["plot_light_curves"],
    "result": ["DIAResult"],
    "series.outputs.aavso": ["write_aavso"],
    "series.curves": ["light_curves"],
    "series.reference.best_frames": ["build_reference"],
    "series.outputs.saved_curves": ["read_light_curves", "write_light_curves"],
    "series.outputs.source_list": ["list_sources"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    if name in ("datasets", "surveys"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__", "datasets", "surveys"]
