"""Shared by the tests and by the examples in docstrings and docs."""

import matplotlib
import pytest

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    """Examples write files and draw figures; leave neither behind."""
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")
