"""Elements as messages name them: by position, and by the ids of their buses."""

import numpy as np

from torchlmb.errors import element
from torchlmb.network.grid import Network


def branch_name(network: Network, position: int | np.integer) -> str:
    ids, branches = network.bus_ids, network.branches
    ends = f" (bus {ids[branches.from_bus[position]]} to {ids[branches.to_bus[position]]})"
    return element("branch", int(position)) + ends


def unit_name(network: Network, position: int | np.integer) -> str:
    return element("generator", int(position)) + f" (bus {network.bus_ids[network.generators.bus[position]]})"
