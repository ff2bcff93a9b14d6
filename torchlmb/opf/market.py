"""The DC OPF of one network on one device: from a call's inputs to a `Program`, and back to results."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlmb.network.grid import Network
from torchlmb.network.ptdf import Ptdf
from torchlmb.network.topology import Topology
from torchlmb.opf.batched import scatter
from torchlmb.opf.lines import Lines
from torchlmb.opf.offers import Inputs, Offers, Terms, joined
from torchlmb.opf.program import UPPER, Program


@dataclass(frozen=True)
class Options:
    """The arguments of `DCOPF` that shape its program."""

    shedding_price: float | None
    flow_penalty: float
    dc_lines: bool


class Watchlist(NamedTuple):
    """The rows of a program: every island's balance, then the corridors whose limits have mattered."""

    corridors: Tensor  # (W − islands,)
    rows: Tensor  # (W, N): H, the delivery factors of each island and then PTDF rows
    offset: Tensor  # (W,): each row's value with no injections
    matrix: Tensor  # (W, J + W)


class Market:
    """Offers, lines and losses together. `base_flow` (M,) is where losses are linearised, if anywhere."""

    def __init__(
        self, topology: Topology, options: Options, base_flow: Tensor | None, device: torch.device
    ) -> None:
        network = topology.network
        self.topology, self.options, self.device = topology, options, device
        self.ptdf = Ptdf(topology, device)
        self.lines = Lines(topology, device)
        self.offers = Offers(
            network, device, shedding_price=options.shedding_price, dc_lines=options.dc_lines
        )
        self.power, self.base_flow = _typical_power(network), base_flow

        # Each island loses loss_factor·injection + fixed_loss: the tangent to Σ r·flow² at the base flows.
        islands = self.ptdf.islands
        self.loss_factor, self.fixed_loss = (
            islands.new_zeros(islands.shape[1]),
            islands.new_zeros(len(islands)),
        )
        if base_flow is not None:
            branches, flow = network.branches, base_flow
            resistance = torch.as_tensor(branches.resistance * branches.in_service, device=device)
            marginal = 2 * resistance * flow / network.base_mva
            self.loss_factor = self.ptdf.transposed(marginal[None])[0]
            within = islands[:, torch.tensor(branches.from_bus, device=device)]
            self.fixed_loss = within @ (marginal * (self.ptdf.circulation - flow / 2))

        # A direction of more demand everywhere that it could be served, with no symmetry to hide a kink.
        served = self.offers.supplied | (options.shedding_price is not None)
        supplied = topology.islands.T @ (topology.islands @ served.astype(float)) > 0
        self.probe = (0.5 + scatter(len(supplied), device)) * torch.as_tensor(supplied, device=device)

    def has_base_flow(self, flow: Tensor | None) -> bool:
        """Whether its losses are those of these flows."""
        if flow is None or self.base_flow is None:
            return flow is self.base_flow
        return torch.equal(flow, self.base_flow)

    def watch(self, corridors: Tensor, known: Watchlist | None = None) -> Watchlist:
        """A watchlist of these corridors, after those of `known`."""
        if known is None:
            balances = self.ptdf.islands * (1 - self.loss_factor)
            known = Watchlist(corridors[:0], balances, -self.fixed_loss, balances)
        rows = torch.cat([known.rows, self.ptdf.rows(corridors)]) if len(corridors) else known.rows
        slacks = -torch.eye(len(rows), dtype=rows.dtype, device=rows.device)
        return Watchlist(
            torch.cat([known.corridors, corridors]),
            rows,
            torch.cat([known.offset, self.ptdf.circulation[corridors]]),
            torch.cat([self.offers.seen_by(rows), slacks], 1),
        )

    def program(self, inputs: Inputs, watch: Watchlist) -> Program:
        """The OPF with only the watched limits, differentiably."""
        terms, islands = self.offers.terms(inputs), len(self.fixed_loss)
        low, high = (pad(b, (islands, 0)) for b in self.lines.bounds(inputs.flow_limit, watch.corridors))
        penalty = pad(self.options.flow_penalty * self.lines.weight(watch.corridors), (islands, 0))[None]
        return Program(
            watch.matrix,
            torch.addmm(watch.rows @ self.offers.fixed_load - watch.offset, inputs.demand, watch.rows.T),
            joined(terms.curvature, penalty),
            pad(terms.slope, (0, len(watch.rows))),
            joined(terms.lower, low),
            joined(terms.upper, high),
            self.scale(inputs, terms),
            self.offers.typical_price(terms, self.power),
        )

    def scale(self, inputs: Inputs, terms: Terms) -> Tensor:
        """(B, 1) MW: the case's load, or a scenario's demand or forced output if that is more."""
        forced = terms.lower.detach().clamp(min=0) - terms.upper.detach().clamp(max=0)
        demand = torch.linalg.vector_norm(inputs.demand.detach(), 1, -1, keepdim=True)
        return torch.maximum(demand, forced.sum(-1, keepdim=True).clamp(min=self.power))

    def flows(self, amounts: Tensor, demand: Tensor) -> Tensor:
        """(B, M) MW on every branch, watched or not."""
        return self.ptdf.flows(self.offers.placed(amounts, -self.offers.fixed_load - demand))

    def probed(self, inputs: Inputs, distance: Tensor) -> Inputs:
        """The inputs with demand moved along the probe by `distance` (B, 1)."""
        return inputs._replace(demand=inputs.demand + distance * self.probe)

    def unserved(self, status: Tensor, demand: Tensor) -> Tensor | None:
        """(B, N): where one more MW would be shed on the spot. None without a shedding price."""
        if self.options.shedding_price is None:
            return None
        return (self.offers.shedding((status == UPPER).to(demand.dtype)) > 0) & (demand >= 0)

    def capped(self, prices: Tensor, unserved: Tensor | None) -> Tensor:
        """LMPs from balance duals. At a bus that is wholly shed, more demand costs the shedding price."""
        return (
            prices if unserved is None else prices.masked_fill(unserved, self.options.shedding_price or 0.0)
        )


def _typical_power(network: Network) -> float:
    """MW of fixed load, or of dispatchable load as far as it can be served."""
    buses, units = network.buses, network.generators
    low, high = units.minimum[units.in_service], units.maximum[units.in_service]
    fixed = np.abs(buses.demand).sum() + np.abs(buses.shunt_conductance).sum()
    dispatchable = min(-low[high <= 0].sum(), high.clip(min=0).sum())
    return float(max(fixed, low.clip(min=0).sum(), dispatchable if dispatchable < np.inf else 0.0)) or 1.0
