"""What the DC model sees of a network: islands, reactances and corridors of parallel branches."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from torchlmb.errors import InputError, listing
from torchlmb.network.grid import Floats, Ints, Network
from torchlmb.network.names import branch_name


class Topology:
    """A branch obeys `reactance`·flow = θ_from − θ_to − `shift`, with flow in MW.

    A branch with no reactance is a tie: it makes two angles equal and carries whatever that takes.
    """

    def __init__(self, network: Network) -> None:
        buses, branches = network.buses, network.branches
        self.network = network
        self.in_service = branches.in_service
        self.reactance = branches.reactance * branches.tap / network.base_mva
        self.shift = np.where(self.in_service, branches.shift, 0.0)
        self.tie = self.in_service & (self.reactance == 0)

        lines, count = np.flatnonzero(self.in_service), len(buses.ids)
        ends = (np.tile(lines, 2), np.r_[branches.from_bus[lines], branches.to_bus[lines]])
        signs = np.repeat([1.0, -1.0], len(lines))
        self.incidence = sp.csr_array((signs, ends), shape=(len(self.in_service), count))

        component = _components(self.incidence)
        # One bus of each component fixes its angles. No result depends on which, so take the first.
        self.references = np.unique(component, return_index=True)[1]
        served = np.flatnonzero(buses.in_service)
        labels, island = np.unique(component[served], return_inverse=True)
        self.islands = sp.csr_array((np.ones(len(served)), (island, served)), shape=(len(labels), count))

        # Each island's slack is spread over its load, which makes the energy price a load-weighted mean.
        load = np.maximum(buses.demand, 0.0)
        weights = self.islands * np.where(self.islands.T @ (self.islands @ load) > 0, load, 1.0)
        self.slack = sp.csr_array(weights / weights.sum(axis=1)[:, None])

        if self.tie.sum() > count - _components(self.incidence[self.tie]).max() - 1:
            names = listing(branch_name(network, k) for k in np.flatnonzero(self.tie))
            raise InputError("branches with no reactance form a loop, so their flows are undefined: " + names)

    def angle_limits(self) -> tuple[Floats, Floats]:
        """(M,) each: the lowest and highest flow in MW that a branch's angle limits allow."""
        branches = self.network.branches
        window = np.array([branches.angle_min, branches.angle_max]) - self.shift
        ordinary = self.in_service & ~self.tie
        limits = window / np.where(ordinary, self.reactance, 1.0)
        low, high = np.where(self.reactance < 0, limits[::-1], limits)
        broken = self.tie & ((window[0] > 0) | (window[1] < 0))
        if broken.any():
            raise InputError(
                branch_name(self.network, broken.argmax()) + " has no reactance and breaks its angle limits"
            )
        return np.where(ordinary, low, -np.inf), np.where(ordinary, high, np.inf)

    def corridors(self) -> tuple[Ints, Floats]:
        """(M,) each: the first branch parallel to each branch, and the ratio of its flow to that one's."""
        branches = self.network.branches
        start, end = branches.from_bus, branches.to_bus
        plain = self.in_service & ~self.tie & (self.shift == 0) & (start != end)
        pair = np.minimum(start, end) * self.incidence.shape[1] + np.maximum(start, end)
        key = np.where(plain, pair, -1 - np.arange(len(pair)))
        _, first, group = np.unique(key, return_index=True, return_inverse=True)
        leader, reactance = first[group], np.where(plain, self.reactance, 1.0)
        return leader, np.where(start == start[leader], 1.0, -1.0) * reactance[leader] / reactance


def _components(incidence: sp.csr_array) -> Ints:
    return connected_components(abs(incidence.T) @ abs(incidence), directed=False)[1]
