"""The caller's options for a series."""

import math
from dataclasses import dataclass
from typing import Any

from astropy import units as u

from ...calibration.bands import for_filter
from ...calibration.calibrating import Calibration
from ...errors import InputError
from ...fitting.hints import Hints, parse_scale
from ...fitting.settings import Settings
from ...frames.detector import NoiseModel
from ...validation import yes_or_no
from .selection import Selection

#: Each of these may be a dict by filter.
BY_FILTER = "zero_point", "band", "color"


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
        hints = Hints(**{name: options.pop(name, None) for name in vars(Hints())})
        noises = {name: options.pop(name, None) for name in ("target_noise", "reference_noise")}
        for name, noise in noises.items():
            if not isinstance(noise, NoiseModel | None):
                raise InputError(f"{name} must be a NoiseModel. A noise map goes in its image.")
        aligned = yes_or_no("aligned", aligned)
        parts = hints.scale if isinstance(hints.scale, tuple | list) else [hints.scale]
        if not any(isinstance(part, u.Quantity) for part in parts):  # a unit waits for the frames'
            parse_scale(hints.scale, u.one)
        return cls(Settings.parse(**options), hints, aligned, *noises.values())


@dataclass(frozen=True)
class Options:
    """The arguments of `light_curves` that its stages read."""

    fit: FitOptions
    reference_frames: Selection | None
    rebuild: bool
    #: As they were given. ``positions`` is None for a search, and when every star is wanted.
    positions: Any
    everything: bool
    comparison: Any
    #: The shortest and the longest period to search, in days.
    periods: tuple[float, float] | None
    detrend: bool
    refine: bool
    #: The names of the frames that lack the sources.
    absent: set[str] | None
    #: The observatory, in geocentric metres.
    site: list[float] | None
    #: The arguments of `Calibration`.
    request: dict[str, Any]

    @property
    def listed(self) -> bool:
        return self.positions is not None

    def calibration(self, wcs: Any, name: str, otherwise: str = "") -> Calibration:
        """For the frames of this filter. If they name none, they are in ``otherwise``."""
        own = {key: for_filter(self.request[key], name) for key in BY_FILTER}
        return Calibration(wcs, name or otherwise, **self.request | own)


def parse_periods(periods: Any) -> tuple[float, float] | None:
    """Return the shortest and the longest period in days."""
    if periods is None:
        return None
    try:
        shortest, longest = (float(u.Quantity(limit, u.day).value) for limit in periods)
    except (TypeError, ValueError):
        shortest = longest = math.nan
    if not 0 < shortest < longest < math.inf:
        raise InputError(
            f"periods must be (shortest, longest), in days or with a unit of time, not {periods!r}."
        )
    return shortest, longest
