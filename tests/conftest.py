import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from astropy_dia import datasets, subtract

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=12,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
DATA = os.environ.get("ASTROPY_DIA_DATA") and Path(os.environ["ASTROPY_DIA_DATA"]).resolve()


@pytest.fixture(scope="session")
def data():
    if not DATA:
        pytest.skip("real images are needed: set ASTROPY_DIA_DATA to their folder")
    return DATA


@pytest.fixture(scope="session")
def pair():
    return datasets.simulate_pair(shape=(200, 260), stars=120, variables=4)


@pytest.fixture(scope="session")
def result(pair):
    return subtract(pair.target, pair.reference)
