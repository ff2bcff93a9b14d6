"""Limits on flows, thermal and angular together.

Parallel branches carry flows in fixed ratios, so they form one corridor with one limit: the tightest,
stated for the corridor's first branch. Limits that tie share the derivative equally.
"""

import copy
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchlmb.network.topology import Topology


class Lines:
    """The corridors of a network, each known by its first branch."""

    def __init__(self, topology: Topology, device: torch.device) -> None:
        leader, ratio = topology.corridors()
        count = len(leader)
        angles = np.array(topology.angle_limits())
        low, high = np.where(ratio < 0, angles[::-1], angles) / ratio
        window = np.array([np.full(count, -np.inf), np.full(count, np.inf)])
        np.maximum.at(window[0], leader, low)
        np.minimum.at(window[1], leader, high)

        order = np.argsort(leader, kind="stable")
        rank = np.arange(count) - np.searchsorted(leader[order], leader[order])
        members = np.full((count, rank.max(initial=0) + 1), -1)
        members[leader[order], rank] = order

        self.leader = torch.as_tensor(leader, device=device)
        self.corridors = torch.as_tensor(np.unique(leader[topology.in_service]), device=device)
        self._members = torch.as_tensor(members, device=device)
        self._ratio = torch.as_tensor(np.abs(ratio), device=device)
        self._window = torch.as_tensor(window, device=device)
        self._angles = torch.as_tensor(angles, device=device)
        self._in_service = torch.as_tensor(topology.in_service.copy(), device=device)
        self._tightening: Tensor | None = None

    def varied(self, scale: Tensor) -> Self:
        """The same as a function of each susceptance over its present value, (M,), which must be 1."""
        other = copy.copy(self)
        other._tightening, other._window = scale[self.leader] / scale, _scaled(self._window, scale)
        return other

    def bounds(self, limit: Tensor, corridors: Tensor) -> tuple[Tensor, Tensor]:
        """The lowest and highest flow of some corridors, (·, len(corridors)), from `limit` (·, M)."""
        members = self._members[corridors]
        if self._tightening is not None:
            limit = _scaled(limit, self._tightening)
        rating = torch.where(members >= 0, limit[:, members] / self._ratio[members], torch.inf).amin(-1)
        low, high = self._window[:, corridors]
        return torch.maximum(-rating, low), torch.minimum(rating, high)

    def table(self, corridors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By branch its angle limits, ratio and service (4, M); by corridor its branches and its window."""
        branches = torch.cat([self._angles, self._ratio[None], self._in_service[None]]).numpy()
        return branches, self._members.numpy()[corridors], self._window.numpy()[:, corridors]

    def window(self, limit: Tensor) -> tuple[Tensor, Tensor]:
        """The lowest and highest flow of each branch by its own limits, (·, M)."""
        limit = torch.where(self._in_service, limit, torch.inf)
        return torch.maximum(-limit, self._angles[0]), torch.minimum(limit, self._angles[1])

    def weight(self, corridors: Tensor) -> Tensor:
        """Σ flow² over each corridor's branches, for a flow of 1 MW on its first."""
        members = self._members[corridors]
        ratio = self._ratio if self._tightening is None else self._ratio / self._tightening
        return (ratio[members].square() * (members >= 0)).sum(-1)


def _scaled(limit: Tensor, scale: Tensor) -> Tensor:
    """limit·scale, where an infinite limit gives the scale no gradient instead of NaN."""
    finite = limit.isfinite()
    return torch.where(finite, torch.where(finite, limit, 0.0) * scale, limit)
