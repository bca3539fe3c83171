"""A subtraction in a few readable lines."""

import textwrap

from ..fitting.quality import CHECKS
from ..fitting.record import Subtraction


def summarize(subtraction: Subtraction) -> str:
    made, found = subtraction.choices, subtraction.quality
    height, width = subtraction.shape
    scale = f"{found['scale']:.5g} +/- {found['scale_error']:.1g}"
    if made["scale_degree"]:
        scale += f" at the centre, {found['scale_min']:.4g} to {found['scale_max']:.4g} overall"
    noise = f"target from {made['target_noise']}, reference from {made['reference_noise']}"
    low, high = made.get("noise_factor_range", [made["noise_factor"]] * 2)
    if (low, high) != (1, 1):
        noise += f"; rescaled by {low:.2f}" + f" to {high:.2f}" * (high != low)
    noise += "; photon noise from the residuals" * made["gain_corrected"]
    splines = made.get("splines") and f"; splines for the {' and '.join(made['splines'])}"
    rows = {
        "image": f"{width} x {height} pixels, {subtraction.unit}",
        "alignment": made["alignment"],
        "seeing": f"target {made['target_fwhm']:.2f}, reference {made['reference_fwhm']:.2f} px",
        "convolved": made["convolve"] + ", after a blur of both images" * made["preblur"],
        "kernel": f"{made['basis_size']} functions, radius {made['kernel_radius']}, "
        f"{made['parameters']} parameters" + ", regularised" * made["regularized"],
        "degrees": ", ".join(
            f"{part} {made[f'{part}_degree']}" for part in ("scale", "shape", "background")
        )
        + (splines or ""),
        "scale": scale,
        "noise": noise,
        "fit": f"{found['pixels_fitted']} pixels, {found['rejected_fraction']:.1%} rejected, "
        f"{made['iterations']} iterations",
        "residuals": ", ".join(
            c.summary.format(found[c.name]) for c in CHECKS if c.summary and c.name in found
        ),
        "masked": f"{found['masked_fraction']:.1%}",
        "verdict": "POOR" if found["poor"] else "good",
    }
    lines = [*rows.items(), *(("warning", message) for message in subtraction.warnings)]
    return "\n".join(
        textwrap.fill(f"{name:11}{text}", 100, subsequent_indent=" " * 11) for name, text in lines
    )
