"""The fitter's options, checked once."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..core.basis import BasisSet
from ..core.spatial import CUBIC, FAMILIES, term_count
from ..errors import InputError
from ..io.headers.wcs import pixels
from ..validation import (
    MAX_DEGREE,
    MAX_PARAMETERS,
    is_auto,
    one_of,
    positive_number,
    whole_number,
)

#: A wider blur, in pixels of FWHM, would leave nothing of any star.
_WIDEST_BLUR = 20
DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(["basis", "scale_degree", "shape_degree", "background_degree"], "auto"),
    **dict.fromkeys(["convolve", "pixels", "regularization", "preblur", "spatial"], "auto"),
    "weighting": "auto",
    "sigma_clip": 4.0,
    "find_defects": "auto",
    "max_iterations": 6,
    "threads": None,
}


@dataclass(frozen=True)
class Settings:
    """Each option that may be "auto" is None when it is."""

    basis: BasisSet | None
    scale_degree: int | None
    shape_degree: int | tuple[int, ...] | None
    background_degree: int | None
    convolve: str | None
    regularization: float | None
    preblur: tuple[float, float] | None
    spatial: str | None
    pixels: str
    weighting: str | None
    sigma_clip: float | None
    find_defects: bool | None
    max_iterations: int
    threads: int | None
    #: No option, but how far a fallback has lowered the degrees that are automatic.
    highest_degree: int | None = None

    @classmethod
    def parse(cls, **options: Any) -> "Settings":
        if unknown := options.keys() - DEFAULTS.keys():
            raise TypeError(
                f"Unknown option {min(unknown)!r}. The options are {', '.join(DEFAULTS)}."
            )
        options = DEFAULTS | options
        basis = options["basis"]
        if not (is_auto(basis) or isinstance(basis, BasisSet)):
            raise InputError(f"basis must be 'auto' or a BasisSet, not {type(basis).__name__}.")
        automatic = {
            "basis": lambda name, value: value,
            "scale_degree": _degree,
            "shape_degree": lambda name, value: _shape_degree(value, basis),
            "background_degree": _degree,
            "convolve": lambda name, value: one_of(name, value, ("auto", "reference", "target")),
            "regularization": lambda name, value: positive_number(name, value, zero=True),
            "preblur": _preblur,
            "spatial": lambda name, value: one_of(name, value, ("auto", *FAMILIES)),
            "weighting": lambda name, value: one_of(name, value, ("auto", "robust")),
            "find_defects": _switch,
        }
        parsed: dict[str, Any] = {
            name: None if is_auto(options[name]) else parse(name, options[name])
            for name, parse in automatic.items()
        }
        clip, threads = options["sigma_clip"], options["threads"]
        settings = cls(
            **parsed,
            pixels=one_of("pixels", options["pixels"], ("auto", "all")),
            sigma_clip=None if clip is None else positive_number("sigma_clip", clip),
            max_iterations=whole_number("max_iterations", options["max_iterations"], 1, 100),
            threads=None if threads is None else whole_number("threads", threads, 1, 1024),
        )
        if settings.basis is not None:
            degrees = np.resize(settings.shape_degree or 0, len(settings.basis))
            check_parameter_count(sum(map(term_count, degrees)))
        return settings

    @property
    def degrees_given(self) -> bool:
        return None not in (self.scale_degree, self.shape_degree, self.background_degree)

    @property
    def rejects(self) -> bool:
        """Whether outliers are rejected from the fit."""
        return self.sigma_clip is not None and self.max_iterations > 1

    @property
    def finds_defects(self) -> bool:
        """Whether each image is searched for hot pixels, cosmic rays and bad lines."""
        return self.sigma_clip is not None if self.find_defects is None else self.find_defects

    @property
    def plain(self) -> bool:
        """Whether the pixels are weighted as in the paper, by their stated noise alone."""
        if self.weighting == "robust":
            return False
        return self.regularization is not None or self.max_iterations == 1

    @property
    def family(self) -> str:
        """The spatial basis of the kernel. A given degree means a polynomial."""
        given = [self.scale_degree, self.shape_degree, self.background_degree]
        highest = max(int(np.max(degree or 0, initial=0)) for degree in given)
        return "polynomial" if self.plain or highest > CUBIC else self.spatial or "spline"

    @property
    def remedy(self) -> str:
        """For a model that the pixels cannot fix. It names only options that the caller set."""
        degrees = self.scale_degree, self.shape_degree, self.background_degree
        changes = ["a smaller basis"] * (self.basis is not None)
        changes += ["lower degrees"] * any(np.any(degree or 0) for degree in degrees)
        if changes:
            return f"Use {' or '.join(changes)}, or fit more of the image."
        return "Check the masks, and that the images overlap."

    def as_dict(self) -> dict[str, Any]:
        """The options as the caller gave them, in plain types. Threads change no result."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        del values["threads"], values["highest_degree"]
        # These name a series' saved frames too, which an option left alone must not make stale.
        for name in "weighting", "find_defects":
            if values[name] is None:
                del values[name]
        values["basis"] = self.basis and repr(self.basis)
        return {
            name: "auto" if value is None and name != "sigma_clip" else _plain(value)
            for name, value in values.items()
        }


def check_parameter_count(count: int) -> None:
    if count > MAX_PARAMETERS:
        raise InputError(
            f"The model would have {count} parameters, over the limit of {MAX_PARAMETERS}. "
            "Lower shape_degree, or bin the kernel's wings with BasisSet.mixed."
        )


def _plain(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


def _switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be 'auto', True or False, not {value!r}.")
    return bool(value)


def _degree(name: str, value: Any) -> int:
    return whole_number(name, value, 0, MAX_DEGREE)


def _shape_degree(value: Any, basis: Any) -> int | tuple[int, ...]:
    if np.ndim(value) == 0:
        return _degree("shape_degree", value)
    if is_auto(basis):
        raise InputError("One shape_degree for each function needs a basis. Give a BasisSet too.")
    if len(value) not in (len(basis), len(basis) - 1):
        raise InputError(
            f"shape_degree lists {len(value)} degrees for {len(basis)} basis functions. "
            "List one for each, or one for each after the first, which takes scale_degree."
        )
    return tuple(_degree("shape_degree", degree) for degree in value)


def _preblur(name: str, value: Any) -> tuple[float, float]:
    parts = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    widths = [pixels(name, 0 if part is None else part, None, zero=True) for part in parts]
    if len(widths) not in (1, 2):
        raise InputError("preblur must be 'auto', a FWHM, or a pair (target, reference) of them.")
    target, reference = widths[0], widths[-1]
    if max(target, reference) > _WIDEST_BLUR:
        raise InputError(f"preblur is a FWHM in pixels, of at most {_WIDEST_BLUR}, not {value!r}.")
    return target, reference
