"""Every table written out in these tests is made up. Real ones come through the `data` fixture."""

from itertools import count

import pytest

from torchlmb.network import Network


@pytest.fixture
def write(tmp_path):
    """Save text under a new name, byte for byte."""
    numbers = count(1)

    def save(text, encoding="utf-8"):
        path = tmp_path / f"table{next(numbers)}.csv"
        path.write_bytes(text.encode(encoding))
        return path

    return save


@pytest.fixture(scope="session")
def network():
    """Bus 9 has no load. The ids are out of order, so that an id taken for a position shows."""
    return Network.from_arrays(
        bus_ids=[7, 3, 9, 1001],
        demand=[30, 10, 0, 20],
        from_bus=[7, 3, 9],
        to_bus=[3, 9, 1001],
        reactance=0.1,
        generator_bus=[9],
        generation_max=100,
        linear_cost=10,
    )
