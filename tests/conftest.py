import os
from itertools import count
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real networks and census tables, which is no part of the project."""
    folder = os.environ.get("TORCHLMB_DATA")
    if not folder:
        pytest.skip("set TORCHLMB_DATA to the folder of real data (docs/data.md)")
    return Path(folder).resolve()


@pytest.fixture
def write(tmp_path):
    """Save text under a new name, byte for byte."""
    numbers = count(1)

    def save(text, encoding="utf-8"):
        path = tmp_path / f"table{next(numbers)}.csv"
        path.write_bytes(text.encode(encoding))
        return path

    return save
