import pytest

import torchlmb
from tests.study.files import write_files


@pytest.fixture
def folder(tmp_path):
    """The made-up files of `files.py`."""
    write_files(tmp_path)
    return tmp_path


@pytest.fixture
def two(folder):
    """The two-bus network and its households."""
    network = torchlmb.read_network(folder / "two.m")
    return network, torchlmb.read_income(folder / "income.csv", network)
