"""The validation and benchmark scripts still run, at a small size."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from astropy.table import Table

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.long


def test_validation(tmp_path):
    main = runpy.run_path(str(ROOT / "docs/validation/run.py"))["main"]
    main(["--side", "200", "--trials", "2", "--output", "."])
    errors = Table.read("recovery.rst", format="ascii.rst")
    assert max(errors[f"degree {degree}"].max() for degree in range(4)) < 1e-6
    assert len(list(tmp_path.iterdir())) == 6


def test_benchmarks():
    options = ["--parts", "pair", "--tools", "fit", "--size", "400", "--repeats", "1"]
    command = [sys.executable, ROOT / "benchmarks/run.py", *options]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    *_, bright, masked = next(line for line in lines if line.startswith("fit  ")).split()
    assert float(bright) < 1.25
    assert float(masked) < 5


def test_readme_example(tmp_path):
    code = (ROOT / "README.md").read_text().split("```python")[1].split("```")[0]
    names = {}
    exec(code, names)
    assert names["result"].quality["robust_std"] == pytest.approx(1, abs=0.05)
    assert (tmp_path / "overview.png").exists()
