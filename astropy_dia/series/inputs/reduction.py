"""Taking the bias, the dark current and the flat field out of a raw frame, through ccdproc."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from astropy import units as u
from astropy.nddata import CCDData

from ...core.arrays import Array
from ...errors import InputError, warn
from ...io.headers import keywords
from .exposures import fingerprint
from .hot_pixels import HotPixels
from .labels import Labels

#: A dark whose exposure is within this fraction of the frame's serves without being scaled.
SAME_EXPOSURE = 0.05
#: Noise alone seldom gives this many pixels the very same highest value; clipping does.
TIED_AT_SATURATION = 4
#: A 16-bit converter clips at 65,535, or at a little less once the camera has removed an offset.
NEARLY_16_BITS = 0.97 * 2**16


@dataclass(frozen=True)
class Dark:
    image: CCDData
    seconds: float | None
    #: Whether the bias level is still in it. If so it cannot be scaled to another exposure.
    has_bias: bool


@dataclass(frozen=True)
class Reduction:
    """The master frames for one filter. The flat's median is one."""

    bias: CCDData | None = None
    darks: tuple[Dark, ...] = ()
    flat: CCDData | None = None
    #: The steps whose frames were found among the images, not asked for. They give way to a
    #: header which says that the step was done, and to a frame of another shape.
    optional: frozenset[str] = frozenset()
    #: What the master frames leave, or all of them if there is no dark.
    hot: HotPixels | None = None

    @cached_property
    def fingerprint(self) -> str:
        images = [self.bias, self.flat, *(dark.image for dark in self.darks)]
        arrays = [part for i in images for part in ((None,) if i is None else (i.data, i.mask))]
        exposures = [(dark.seconds, dark.has_bias) for dark in self.darks]
        hot = vars(self.hot).values() if self.hot else ()
        return fingerprint(*arrays, *hot, exposures, sorted(self.optional))

    def describe(self) -> list[str]:
        used = {"bias": self.bias, "dark": self.darks or None, "flat": self.flat}
        return [step for step, master in used.items() if master is not None]

    def apply(self, raw: CCDData, labels: Labels) -> CCDData:
        """The reduced frame. Its saturated pixels stay on one level, which its header gives."""
        import ccdproc

        def wanted(step: str, master: CCDData | None) -> bool:
            if master is None or (step in self.optional and step in labels.done):
                return False
            if master.shape != raw.shape and step not in self.optional:
                raise InputError(
                    f"Its shape is {raw.shape} and that of the {step} is {master.shape}. Give a "
                    f"{step} with the frames' binning and window."
                )
            return master.shape == raw.shape

        image = CCDData(
            raw.data.astype(np.result_type(raw.data, np.float32)),
            unit=raw.unit,
            mask=raw.mask,
            uncertainty=raw.uncertainty,
        )
        dark = self._nearest_dark(labels.seconds)
        use_dark = dark is not None and wanted("dark", dark.image)
        # A dark that was subtracted earlier took the bias with it.
        if wanted("bias", self.bias) and not ("bias" in self.optional and "dark" in labels.done):
            image = ccdproc.subtract_bias(image, _like(self.bias, raw), add_keyword=None)
        if dark is not None and use_dark:
            own, other = labels.seconds or 1.0, dark.seconds or labels.seconds or 1.0
            differs = labels.seconds is not None and abs(other / own - 1) > SAME_EXPOSURE
            if differs and dark.has_bias and labels.kind == "light":
                warn(
                    f"The dark of {other:g} s was subtracted from a frame of {own:g} s as it is. "
                    "Give a bias too, so that it can be scaled."
                )
            image = ccdproc.subtract_dark(
                image,
                _like(dark.image, raw),
                data_exposure=own * u.s,
                dark_exposure=other * u.s,
                scale=differs and not dark.has_bias,
                add_keyword=None,
            )
        if wanted("flat", self.flat):
            image = ccdproc.flat_correct(image, self.flat, norm_value=1, add_keyword=None)
        return _with_saturation(image, raw)

    def _nearest_dark(self, seconds: float | None) -> Dark | None:
        def unsuitable(dark: Dark) -> float:
            mismatch = abs(np.log((dark.seconds or seconds or 1) / (seconds or dark.seconds or 1)))
            # Scaling a dark up multiplies its noise, so the longest serves where none matches.
            scalable = not dark.has_bias and mismatch > SAME_EXPOSURE
            return 1 + 1 / (1 + (dark.seconds or 0)) if scalable else mismatch

        return min(self.darks, key=unsuitable, default=None)

    def without_flat(self) -> "Reduction":
        return replace(self, flat=None, optional=frozenset(["bias", "dark"]))


def _like(master: CCDData | None, raw: CCDData) -> CCDData:
    """The master in the frame's unit. One without a unit is taken to be in it."""
    assert master is not None
    assumed = any(keywords.ASSUMED_UNIT_KEY in image.meta for image in (master, raw))
    if not (assumed or master.unit.is_equivalent(raw.unit)):
        raise InputError(
            f"It is in {raw.unit} and its bias or dark in {master.unit}. Give them in one unit."
        )
    factor = 1 if assumed else float(master.unit.to(raw.unit))
    return CCDData(
        master.data if factor == 1 else master.data * factor, unit=raw.unit, mask=master.mask
    )


def _with_saturation(image: CCDData, raw: CCDData) -> CCDData:
    """Reduction would hide the plateau by which saturated stars are known."""
    data = image.data.astype(np.result_type(raw.data, np.float32), copy=False)
    saturated = _saturated(raw)
    meta = keywords.without(keywords.without_stale(raw.meta), keywords.SATURATION_KEYS.__contains__)
    if saturated.any():
        level = np.max(data, where=~image.mask, initial=0)
        meta["SATURATE"], data[saturated] = float(level), level
    return CCDData(
        data,
        unit=raw.unit,
        mask=image.mask,
        uncertainty=image.uncertainty,
        meta=meta,
        wcs=raw.wcs,
        psf=raw.psf,
    )


def _saturated(raw: CCDData) -> Array:
    if level := keywords.positive(raw.meta, keywords.SATURATION_KEYS):
        stated = raw.data >= level
    else:
        stated = np.zeros(raw.shape, bool)
    top = np.max(raw.data, where=~raw.mask, initial=0)
    if raw.data.dtype.kind in "iu" and NEARLY_16_BITS <= top < 2**16:
        return stated | (raw.data >= NEARLY_16_BITS)
    tied = raw.data == top
    return stated | tied if TIED_AT_SATURATION <= tied.sum() < tied.size / 2 else stated
