import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real networks and census tables, which is no part of the project."""
    folder = os.environ.get("TORCHLMB_DATA")
    if not folder:
        pytest.skip("set TORCHLMB_DATA to the folder of real data (docs/data.md)")
    return Path(folder).resolve()
