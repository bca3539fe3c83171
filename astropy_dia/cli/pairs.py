"""The pairs of images that one ``subtract`` command stands for: each detector, in each colour."""

import re
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

from astropy.nddata import CCDData

import astropy_dia as dia

from ..calibration.bands import band_of
from ..errors import warn
from ..io.headers.keywords import CHANNEL_KEY
from ..io.images import detectors
from ..io.images.colour import COLOURS


@dataclass(frozen=True)
class Pair:
    #: The detector and the colour, where there are several. Empty for an ordinary pair.
    label: str
    read: Callable[[], tuple[CCDData, CCDData]]

    def named(self, name: str) -> Path:
        """An output's path, with the label ahead of its ending: ``diff.N3.fits.gz``."""
        path = Path(name)
        if not self.label:
            return path
        ending = re.search(r"(\.[^.]+)?(\.(gz|bz2|xz))?$", path.name, re.IGNORECASE)
        cut = ending.start() if ending else len(path.name)
        return path.parent / f"{path.name[:cut]}.{self.label}{path.name[cut:]}"


def list_pairs(arguments: Namespace, layers: tuple[str, ...]) -> list[Pair]:
    several = arguments.detectors is not None
    targets = detectors.list_detectors(arguments.target, unnamed=several)
    survey = arguments.survey
    references = [] if survey else detectors.list_detectors(arguments.reference, unnamed=several)
    if several:
        targets = detectors.select(targets, arguments.detectors, arguments.target)
    elif len(targets) > 1:
        warn(
            f"{arguments.target} holds {len(targets)} detectors, and only {targets[0].label} is "
            "subtracted. Add --detectors all for the others."
        )
        targets = targets[:1]

    def read_one(image: str, hdu: int, channel: str | None) -> CCDData:
        own = getattr(arguments, f"{image}_ignore_flags")
        return dia.read_image(
            getattr(arguments, image),
            hdu=hdu,
            unit=arguments.unit,
            channel=channel,
            epoch=getattr(arguments, f"{image}_epoch"),
            ignore_flags=arguments.ignore_flags if own is None else own,
            **{layer: getattr(arguments, f"{image}_{layer}") for layer in layers},
        )

    read_reference = lru_cache(maxsize=1)(partial(read_one, "reference"))  # one may serve them all

    def read(detector: detectors.Detector, channel: str | None) -> tuple[CCDData, CCDData]:
        target = read_one("target", detector.index, channel)
        if survey:
            # --band may name any column of the catalogue.
            band = band_of((arguments.band or "").removesuffix("mag"))
            return target, dia.surveys.get_reference(target, survey, band)
        reference = read_reference(detectors.counterpart(detector, references).index, channel)
        if colour := target.meta.get(CHANNEL_KEY) or reference.meta.get(CHANNEL_KEY):
            print(f"channel    {colour}")
        elif arguments.channel == "all":
            raise dia.InputError("Neither image is in colour. Leave out --channel.")
        return target, detectors.part_around(reference, target) if several else reference

    pairs = []
    for channel in COLOURS if arguments.channel == "all" else [arguments.channel]:
        for detector in targets:
            words = [detector.label] * several + [channel] * (arguments.channel == "all")
            pairs.append(Pair(".".join(words), partial(read, detector, channel)))
    return pairs
