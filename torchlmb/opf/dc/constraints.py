"""Everything that limits the dispatch, as one kind of thing: a labelled row in the buses' injections.

A corridor's label is the position of its first branch. The I islands' balances are labelled −I to −1.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlmb.network.ptdf import Ptdf
from torchlmb.network.topology import Topology
from torchlmb.opf.dc.inputs import Keywords
from torchlmb.opf.dc.lines import Lines
from torchlmb.qp.formulation import Violations
from torchlmb.qp.tolerances import CLEARANCE, PRIMAL_SLACK, SCREEN_SLACK
from torchlmb.tensors.batch import joined, positions


class Constraints:
    """Each is low ≤ row·injection + offset ≤ high. Balances come first in any list of labels."""

    def __init__(
        self, topology: Topology, flow_penalty: float, base_flow: Tensor | None, device: torch.device
    ) -> None:
        self.ptdf, self.lines = Ptdf(topology, device), Lines(topology, device)
        self.base_flow, self._flow_penalty = base_flow, flow_penalty
        islands, branches = self.ptdf.islands, topology.network.branches
        self.balances = torch.arange(-len(islands), 0, device=device)
        # Under a flow penalty every line shapes the prices.
        self.permanent = torch.cat([self.balances, self.lines.corridors]) if flow_penalty else self.balances

        # Each island loses loss_factor·injection + fixed_loss: the tangent to Σ r·flow² at the base flows.
        self.loss_factor, self.fixed_loss = (
            islands.new_zeros(islands.shape[1]),
            islands.new_zeros(len(islands)),
        )
        if base_flow is not None:
            resistance = torch.as_tensor(branches.resistance * branches.in_service, device=device)
            marginal = 2 * resistance * base_flow / topology.network.base_mva
            self.loss_factor = self.ptdf.transposed(marginal[None])[0]
            within = islands[:, torch.tensor(branches.from_bus, device=device)]
            self.fixed_loss = within @ (marginal * (self.ptdf.circulation - base_flow / 2))

    def rows(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The rows (L, N) and offsets (L,): delivery factors for a balance, and PTDFs for a corridor."""
        islands, corridors = labels[labels < 0], labels[labels >= 0]
        rows = [self.ptdf.islands[islands] * (1 - self.loss_factor)]
        rows += [self.ptdf.rows(corridors)] if len(corridors) else []
        return torch.cat(rows), torch.cat([-self.fixed_loss[islands], self.ptdf.circulation[corridors]])

    def bounds(self, keywords: Keywords, labels: Tensor) -> tuple[Tensor, Tensor]:
        """low and high, (·, L), of labels that include every balance."""
        zero = self.fixed_loss.new_zeros(1, len(self.balances))
        low, high = self.lines.bounds(keywords.flow_limit, labels[len(self.balances) :])
        return joined(zero, low), joined(zero, high)

    def curvature(self, labels: Tensor) -> Tensor:
        """(1, L): the curvature of the cost in each row's value."""
        if not self._flow_penalty:
            return self.fixed_loss.new_zeros(1, len(labels))
        weight = self.lines.weight(labels[len(self.balances) :])
        return torch.cat([torch.zeros_like(self.fixed_loss), self._flow_penalty * weight])[None]

    def losses(self, injection: Tensor) -> Tensor:
        """(B, I) MW that each island loses."""
        return (injection * self.loss_factor) @ self.ptdf.islands.T + self.fixed_loss

    def screen(self, keywords: Keywords, monitored: Tensor, size: Tensor) -> Callable[[Tensor], Violations]:
        """A test of injections (B, N) against every branch's own limits, by a whole power flow."""
        (low, high), leader = self.lines.window(keywords.flow_limit), self.lines.leader
        share = torch.where(
            torch.isin(leader, monitored), -SCREEN_SLACK, size.new_tensor(CLEARANCE * PRIMAL_SLACK)
        )
        inset = share.clamp(min=0) * size.amax() + share.clamp(max=0) * size.amin()
        floor, ceiling = low.amax(0) + inset, high.amin(0) - inset

        def violated(injection: Tensor) -> Violations:
            flow = self.ptdf.flows(injection)
            # Few branches come near a limit in any scenario, so only those are looked at one by one.
            near = positions(~((flow.amin(0) > floor) & (flow.amax(0) < ceiling)))
            some = flow.index_select(1, near)
            if not len(near):
                return Violations(flow, near, some)
            excess = torch.maximum(low[:, near] - some, some - high[:, near]) + share[near] * size
            return Violations(flow, leader[near], excess)

        return violated
