"""The branches whose loss would split an island."""

import numpy as np

from torchlmb.network.grid import Flags, Network


def bridges(network: Network) -> Flags:
    """(M,): whether each branch is in service and on no loop, by a depth-first search."""
    branches, count = network.branches, len(network.bus_ids)
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(count)]
    starts, ends = branches.from_bus.tolist(), branches.to_bus.tolist()
    for branch in np.flatnonzero(branches.in_service).tolist():
        neighbours[starts[branch]].append((ends[branch], branch))
        neighbours[ends[branch]].append((starts[branch], branch))

    found = np.zeros(len(starts), dtype=bool)
    # A bus's depth, and the least depth that its subtree reaches by a branch outside the tree.
    depth, reach = [-1] * count, [0] * count
    for root in (bus for bus in range(count) if depth[bus] < 0):
        depth[root], path = 0, [(root, -1)]
        while path:
            bus, entry = path[-1]
            if not neighbours[bus]:
                path.pop()
                if path:
                    found[entry] = reach[bus] == depth[bus]
                    reach[path[-1][0]] = min(reach[path[-1][0]], reach[bus])
                continue
            other, branch = neighbours[bus].pop()
            if depth[other] < 0:
                depth[other] = reach[other] = len(path)
                path.append((other, branch))
            elif branch != entry:
                reach[bus] = min(reach[bus], depth[other])
    return found
