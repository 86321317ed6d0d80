import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "agg")

settings.register_profile(
    "quick",
    max_examples=20,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def test_data():
    """The folder of recordings that are not ours to distribute."""
    folder = os.environ.get("NWBCOMP_TEST_DATA")
    if not folder:
        pytest.skip("NWBCOMP_TEST_DATA is not set")
    return Path(folder)
