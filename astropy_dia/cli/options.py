"""What the command's verbs share."""

import argparse
from argparse import Namespace
from pathlib import Path
from typing import Any

import astropy_dia as dia

MODEL_OPTIONS = ("convolve", "scale_degree", "shape_degree", "background_degree", "preblur")
WITH_ERROR: dict[str, Any] = {"nargs": "+", "metavar": ("VALUE", "ERROR")}


def model_options(parser: argparse.ArgumentParser) -> Any:
    model = parser.add_argument_group("the model, chosen from the data unless given")
    model.add_argument(
        "--convolve", choices=["auto", "reference", "target"], help="the image to blur"
    )
    for part in "scale", "shape", "background":
        model.add_argument(
            f"--{part}-degree", type=int, metavar="N", help=f"of the {part}'s polynomial"
        )
    model.add_argument(
        "--preblur", type=float, metavar="FWHM", help="blur both images first; 0 for never"
    )
    model.add_argument("--regions", metavar="DS9", help="fit only within these regions")
    model.add_argument("--exclude", metavar="DS9", help="leave these regions out of the fit")
    return model


def reading_options(parser: argparse.ArgumentParser, *more_channels: str) -> Any:
    """Flags for `read_image`'s ``channel`` and ``ignore_flags``."""
    inputs = parser.add_argument_group("what the files do not say")
    inputs.add_argument(
        "--channel",
        choices=["green", "red", "blue", "raw", *more_channels],
        help="of a colour camera's images (default: green)",
    )
    inputs.add_argument(
        "--ignore-flags",
        metavar="FLAGS",
        help="mask flags that leave a pixel usable, as in 16,64 or HOT,WARM or '~4,256' "
        "(default: the instrument's)",
    )
    return inputs


def noise_options(inputs: Any) -> None:
    for image in "target", "reference":
        inputs.add_argument(
            f"--{image}-ccd",
            nargs=2,
            type=float,
            metavar=("GAIN", "RDNOISE"),
            help="electron/adu and electrons",
        )


def noise_models(arguments: Namespace) -> dict[str, Any]:
    return {
        f"{image}_noise": dia.NoiseModel(gain=ccd[0], read_noise=ccd[1])
        for image in ("target", "reference")
        if (ccd := getattr(arguments, f"{image}_ccd"))
    }


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def save_figure(draw: Any, path: Path, overwrite: bool) -> None:
    import matplotlib.pyplot as plt

    from ..io.saving import atomic

    plt.switch_backend("agg")
    figure = draw()
    with atomic(path, overwrite) as scratch:
        figure.savefig(scratch, dpi=110)
    plt.close(figure)


def with_error(flag: str, words: list[str]) -> float | tuple[float, ...]:
    try:
        numbers = tuple(float(word) for word in words)
    except ValueError:
        numbers = ()
    if len(numbers) not in (1, 2):
        raise dia.InputError(
            f"{flag} takes a number, or a number and its error, not {' '.join(words)!r}."
        )
    return numbers[0] if len(numbers) == 1 else numbers
