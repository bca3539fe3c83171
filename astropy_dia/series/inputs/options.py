"""The caller's options for subtracting the frames of a series."""

from dataclasses import dataclass
from typing import Any

from astropy import units as u

from ...errors import InputError
from ...fitting.hints import Hints, parse_scale
from ...fitting.settings import Settings
from ...frames.detector import NoiseModel

_HINTS = ("regions", "exclude", "scale", "sources", "target_psf", "reference_psf")


@dataclass(frozen=True)
class FitOptions:
    """Regions and sources are on the reference's grid, since the frames' grids differ."""

    settings: Settings
    hints: Hints
    aligned: bool
    target_noise: NoiseModel | None
    reference_noise: NoiseModel | None

    @classmethod
    def parse(cls, *, aligned: bool = False, **options: Any) -> "FitOptions":
        """From any arguments of `subtract`."""
        hints = Hints(**{name: options.pop(name, None) for name in _HINTS})
        noises = {name: options.pop(name, None) for name in ("target_noise", "reference_noise")}
        for name, noise in noises.items():
            if not isinstance(noise, NoiseModel | None):
                raise InputError(f"{name} must be a NoiseModel. A noise map goes in its image.")
        if aligned not in (True, False):
            raise InputError(f"aligned must be True or False, not {aligned!r}.")
        parts = hints.scale if isinstance(hints.scale, tuple | list) else [hints.scale]
        if not any(isinstance(part, u.Quantity) for part in parts):  # a unit waits for the frames'
            parse_scale(hints.scale, u.one)
        return cls(Settings.parse(**options), hints, aligned, *noises.values())
