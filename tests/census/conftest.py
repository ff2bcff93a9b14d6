"""Every table written out in these tests is made up. Real ones come through the `data` fixture."""

import pytest

from torchlmb.network import Network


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
