"""Elements as messages name them: by position, and by the ids of their buses."""

import numpy as np

from torchlmb.errors import element
from torchlmb.network.grid import Network
from torchlmb.network.unrolled import Unrolled, period_weights

Position = int | np.integer


def branch_name(network: Network, position: Position) -> str:
    ids, branches = network.bus_ids, network.branches
    ends = f" (bus {ids[branches.from_bus[position]]} to {ids[branches.to_bus[position]]})"
    return _element(network, "branch", position) + ends + when(network, position)


def unit_name(network: Network, position: Position) -> str:
    bus = f" (bus {network.bus_ids[network.generators.bus[position]]})"
    return _element(network, "generator", position) + bus + when(network, position)


def when(network: Network, position: Position) -> str:
    """The period that an element stands for, if the network has any."""
    return f" in period {position % len(network.weights)}" if isinstance(network, Unrolled) else ""


def _element(network: Network, kind: str, position: Position) -> str:
    return element(kind, int(position) // len(period_weights(network)))
