"""A network checked to be one tree, and its elements in service in per unit."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from torchlmb.errors import InputError, listing
from torchlmb.network import Network
from torchlmb.network.elements import Floats, Ints
from torchlmb.network.names import branch_name


@dataclass(frozen=True, eq=False)
class Radial:
    """The n buses, m = n − 1 branches and k local units in service, as rows of `network`."""

    network: Network
    base: float  # MVA
    buses: Ints
    branches: Ints
    local_units: Ints
    grid_units: Ints  # at the reference bus
    reference: int

    @property
    def curved_units(self) -> Ints:
        """The local units with a piecewise-linear cost."""
        curves = self.network.generators.curves
        return self.local_units[[curves[unit] is not None for unit in self.local_units]]

    @property
    def impedance(self) -> tuple[Floats, Floats]:
        """(m,) resistance and reactance on `base`."""
        branches, rebase = self.network.branches, self.base / self.network.base_mva
        return branches.resistance[self.branches] * rebase, branches.reactance[self.branches] * rebase

    def position(self, rows: Ints) -> Ints:
        """Where rows of the network's buses stand among those in service."""
        return np.searchsorted(self.buses, rows)


def as_radial(network: Network) -> Radial:
    """Refuse a network that is not a single tree fed from its reference bus."""
    buses, branches, units = network.buses, network.branches, network.generators
    references = np.flatnonzero(buses.reference & buses.in_service)
    if len(references) != 1:
        found = f"buses {listing(buses.ids[references])}" if len(references) else "none"
        raise InputError(f"a feeder needs one reference bus, its substation, but this network has {found}")
    reference = int(references[0])
    _check_tree(network, reference)

    at_substation = units.bus == reference
    if not (units.in_service & at_substation).any():
        raise InputError(
            f"no generator is in service at reference bus {buses.ids[reference]}: "
            "a feeder needs one there, to stand for the grid"
        )
    for row in np.flatnonzero(branches.in_service & (branches.limit == 0)):
        raise InputError(f"{branch_name(network, row)} has a limit of 0 MVA; give it a rating, or open it")

    # A file's base can be thousands of times its load. On the load itself, flows are of order one.
    load = float(np.hypot(buses.demand, buses.reactive_demand).sum())
    return Radial(
        network=network,
        base=load or network.base_mva,
        buses=np.flatnonzero(buses.in_service),
        branches=np.flatnonzero(branches.in_service),
        local_units=np.flatnonzero(units.in_service & ~at_substation),
        grid_units=np.flatnonzero(units.in_service & at_substation),
        reference=reference,
    )


def _check_tree(network: Network, reference: int) -> None:
    buses, branches = network.buses, network.branches
    live = np.flatnonzero(buses.in_service)
    joined = DisjointSet(live)
    loops = [
        branch_name(network, row)
        for row in np.flatnonzero(branches.in_service)
        if not joined.merge(branches.from_bus[row], branches.to_bus[row])
    ]
    if loops:
        raise InputError(
            f"the network is meshed, and a feeder must be radial: a loop is closed by {listing(loops)}. "
            "Take one branch of each loop out of service, or use DCOPF"
        )
    apart = [buses.ids[row] for row in live if not joined.connected(row, reference)]
    if apart:
        raise InputError(
            f"no branch in service joins bus {listing(apart)} to reference bus {buses.ids[reference]}"
        )
    if len(live) == 1:
        raise InputError("a feeder needs at least two buses in service, and this network has one")
