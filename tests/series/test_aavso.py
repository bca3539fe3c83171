"""What an AAVSO report leaves out."""

from pathlib import Path

import numpy as np
import pytest

from astropy_dia import DIAWarning, SourceFlag, datasets, light_curves, write_aavso


def test_flagged_points_are_not_reported():
    series = datasets.simulate_series(frames=3, shape=(96, 96), stars=60, variables=1)
    curves = light_curves(
        series.images, series.variables, reference=series.reference, zero_point=25.0, workers=1
    )
    assert np.isfinite(curves["mag"]).all()

    def dates(*flags):
        curves["flags"] = flags
        write_aavso(curves, "report.txt", "ABC", filter="V", overwrite=True)
        lines = Path("report.txt").read_text().splitlines()
        return [float(line.split(",")[1]) for line in lines if not line.startswith("#")]

    assert dates(0, SourceFlag.SPIKE, 0) == pytest.approx(curves["time"].utc.jd[::2], abs=1e-6)
    with pytest.warns(DIAWarning, match="Every point is flagged"):
        assert dates(SourceFlag.MASKED, SourceFlag.POOR_FRAME, SourceFlag.BLEMISH) == []
