"""The DC OPF of one network on one device, as a parametric QP in demand:

    minimise    Σ ½·curvature·x² + slope·x              over the offers' amounts x,
    subject to  lower ≤ x ≤ upper,
                low ≤ rows·(placement·x − demand − fixed load) + offset ≤ high      for each constraint.

The LMPs are duals·rows.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlmb.network.grid import Network
from torchlmb.network.topology import Topology
from torchlmb.opf.dc.constraints import Constraints
from torchlmb.opf.dc.inputs import Options, spread_in_mw
from torchlmb.opf.dc.offers import Offers
from torchlmb.qp.formulation import Monitored, Scenarios, Screen
from torchlmb.qp.program import UPPER, Program
from torchlmb.tensors.algebra import irregular
from torchlmb.tensors.batch import joined


class DCFormulation:
    """Offers and constraints together. `base_flow` (M,) is where losses are linearised, if anywhere."""

    def __init__(
        self, topology: Topology, options: Options, base_flow: Tensor | None, device: torch.device
    ) -> None:
        self.topology, self.options, self.device = topology, options, device
        self.offers = Offers(topology.network, options, device)
        self.constraints = Constraints(topology, options.flow_penalty, base_flow, device)
        self.power = _typical_power(topology.network)
        self.permanent, self.activities = self.constraints.permanent, len(topology.in_service)
        self.cap, self.corners = options.shedding_price or 0.0, None
        if options.shedding_price is not None:  # a bus can shed no more than its demand
            self.corners = torch.tensor(topology.network.buses.in_service, device=device)

        self.spread = None
        if options.spread is not None:
            self.spread = torch.as_tensor(spread_in_mw(topology.network, options.spread), device=device)

        # More demand everywhere that it could be served.
        served = self.offers.supplied | (options.shedding_price is not None)
        supplied = topology.islands.T @ (topology.islands @ served.astype(float)) > 0
        self.direction = (0.5 + irregular(len(supplied), device)) * torch.as_tensor(supplied, device=device)

    def monitor(self, labels: Tensor, known: Monitored | None = None) -> Monitored:
        rows, offset = self.constraints.rows(labels)
        added = labels, rows, rows @ self.offers.fixed_load - offset
        labels, rows, offset = added if known is None else map(torch.cat, zip(known, added, strict=False))
        slacks = -torch.eye(len(rows), dtype=rows.dtype, device=rows.device)
        return Monitored(labels, rows, offset, torch.cat([self.offers.seen_by(rows), slacks], 1))

    def program(self, scenarios: Scenarios, monitored: Monitored, sides: Tensor | None = None) -> Program:
        demand, keywords = scenarios
        curvature, slope, lower, upper = terms = self.offers.terms(demand, keywords, sides)
        low, high = self.constraints.bounds(keywords, monitored.labels)
        forced = (lower.detach().clamp(min=0) - upper.detach().clamp(max=0)).sum(-1, keepdim=True)
        load = torch.linalg.vector_norm(demand.detach(), 1, -1, keepdim=True)
        return Program(
            monitored.matrix,
            torch.addmm(monitored.offset, demand, monitored.rows.T),
            joined(curvature, self.constraints.curvature(monitored.labels)),
            pad(slope, (0, len(monitored.labels))),
            joined(lower, low),
            joined(upper, high),
            torch.maximum(load, forced.clamp(min=self.power)),
            *self.offers.typical_and_least(terms, self.power),
        )

    def screen(self, scenarios: Scenarios, monitored: Monitored, size: Tensor) -> Screen:
        violated = self.constraints.screen(scenarios.data, monitored.labels, size)
        return lambda demand, amounts: violated(self.offers.injection(amounts, demand))

    def capped(self, sides: Tensor, state: Tensor) -> Tensor | None:
        """Where one more MW would be shed on the spot."""
        return None if self.corners is None else (self.offers.shedding((state == UPPER).double()) > 0) & sides


def _typical_power(network: Network) -> float:
    """MW of fixed load, or of dispatchable load as far as it can be served."""
    buses, units = network.buses, network.generators
    low, high = units.minimum[units.in_service], units.maximum[units.in_service]
    fixed = np.abs(buses.demand).sum() + np.abs(buses.shunt_conductance).sum()
    dispatchable = min(-low[high <= 0].sum(), high.clip(min=0).sum())
    return float(max(fixed, low.clip(min=0).sum(), dispatchable if dispatchable < np.inf else 0.0)) or 1.0
