"""How flows answer to a change in a branch: its loss, or a little more susceptance.

Either acts as a *push*: a flow forced along the branch, which the network must carry back. On a tie, which
has no reactance, a push is a forced angle instead. A change δ in susceptance pushes δ times the branch's
*drop*, its angle less its phase shift. On a tie the drop is the flow, and δ is the fall in reactance.
"""

import copy
from typing import Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchlmb.network.elimination import sparse_tensor
from torchlmb.network.ptdf import Linear, Ptdf
from torchlmb.network.topology import Topology

# Derivatives by a branch's susceptance are exact up to this order.
ORDER = 3


class BranchFactors(Ptdf):
    """PTDFs that can follow a change in susceptance, and give the flows that a push drives."""

    def __init__(self, topology: Topology, device: torch.device) -> None:
        self._change: Tensor | None = None
        super().__init__(topology, device)
        branches, tie = topology.network.branches, topology.tie
        buses = sp.eye_array(topology.incidence.shape[1], format="csr")
        angles = np.setdiff1d(np.arange(buses.shape[0]), topology.references)
        # An open branch has a drop too, unless its ends are in different islands.
        ends = buses[branches.from_bus] - buses[branches.to_bus]
        angled = ~tie & (abs(ends @ topology.islands.T).sum(axis=1) == 0)
        on_ties = sp.eye_array(len(tie), format="csc")[:, np.flatnonzero(tie)]
        drop = sp.hstack([(sp.diags_array(angled * 1.0) @ ends)[:, angles], on_ties], format="csr")
        self._to_drop, self._from_drop = (sparse_tensor(m, device) for m in (drop, drop.T))
        self._angled = torch.as_tensor(angled[:, None] * 1.0, device=device)

        closed = topology.in_service & ~tie
        shifting = np.divide(topology.shift, topology.reactance, out=topology.shift * tie, where=closed)
        own = torch.as_tensor(np.where(angled, branches.shift, 0.0), device=device)
        self._idle_drop = self._drops_of_push(torch.as_tensor(shifting[:, None], device=device))[:, 0] - own

    def varied(self, change: Tensor) -> Self:
        """The same as a function of `change` (M,), whose value must be zero."""
        other = copy.copy(self)
        other._change = change[:, None]
        pushes = other._pushes(self._idle_drop[:, None])
        other.circulation = self.circulation + Linear.apply(pushes, self._driven, self._driven_by)[:, 0]
        other._shifted = True
        return other

    def apply(self, injection: Tensor) -> Tensor:
        flow = super().apply(injection)
        if self._change is None:
            return flow
        pushes = self._pushes(Linear.apply(injection.T, self._drops, self._drops_by))
        return flow + Linear.apply(pushes, self._driven, self._driven_by).T

    def transposed(self, weights: Tensor) -> Tensor:
        rows = super().transposed(weights)
        if self._change is None:
            return rows
        pushes = self._pushes(Linear.apply(weights.T, self._driven_by, self._driven))
        return rows + Linear.apply(pushes, self._drops_by, self._drops).T

    def driven(self, pushes: Tensor) -> Tensor:
        """The flows (M, B) that pushes (M, B) drive."""
        if self._change is not None:
            pushes = pushes - self._pushes(Linear.apply(pushes, self._drops_of_push, self._drops_of_push))
        return Linear.apply(pushes, self._driven, self._driven_by)

    def _pushes(self, drops: Tensor) -> Tensor:
        """The pushes lower the drops that cause them. Each round counts that to one more order."""
        assert self._change is not None
        pushes = self._change * drops
        for _ in range(ORDER - 1):
            pushes = self._change * (drops - Linear.apply(pushes, self._drops_of_push, self._drops_of_push))
        return pushes

    def _drops(self, injection: Tensor) -> Tensor:
        balanced = torch.addmm(injection, self.slack.T, self.islands @ injection, alpha=-1)
        return self._to_drop @ self._system.solve(self._to_source @ balanced.contiguous())

    def _drops_by(self, weights: Tensor) -> Tensor:
        columns = self._from_source @ self._state(weights)
        return torch.addmm(columns, self.islands.T, self.slack @ columns, alpha=-1)

    def _drops_of_push(self, pushes: Tensor) -> Tensor:
        return self._to_drop @ self._state(pushes)

    def _driven(self, pushes: Tensor) -> Tensor:
        return self._angled * pushes - self._to_flow @ self._state(pushes)

    def _driven_by(self, weights: Tensor) -> Tensor:
        state = self._system.solve(self._from_flow @ weights.contiguous())
        return self._angled * weights - self._to_drop @ state

    def _state(self, pushes: Tensor) -> Tensor:
        return self._system.solve(self._from_drop @ pushes.contiguous())
