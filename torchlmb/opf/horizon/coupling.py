"""The rows that couple periods. With h a period's hours and g a unit's output,

    −ramp_down·h[t] ≤ g[t] − g[t−1] ≤ ramp_up·h[t]      for t > 0,
    0 ≤ stored[t] ≤ storage_energy.

The energy stored is a sum over the charge and discharge so far and the level at the start, so it needs no
variable, and is a row only where a store is full or empty. A cyclic store's last row has it end as it began.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchlmb.network.grid import Floats, Network
from torchlmb.network.names import unit_name
from torchlmb.opf.constraints import Constraints
from torchlmb.opf.dc.linear import LinearRows
from torchlmb.opf.horizon.storage import Storage
from torchlmb.tensors.batch import joined


def _energy_weights(storage: Storage, hours: Floats) -> list[Floats]:
    """(S, T, T) each: the energy after each period, from the outputs of a store's three units."""
    ends, kept = hours.cumsum(), (1 - storage.standing_loss)[:, None, None]
    carried = np.tril(kept ** (ends[:, None] - ends).clip(min=0)) * hours
    level = np.zeros_like(carried)
    level[:, :, 0] = kept[:, 0] ** (ends - hours[0] * ~storage.cyclic[:, None])
    charge = -carried * storage.charge_efficiency[:, None, None]
    return [charge, -carried / storage.discharge_efficiency[:, None, None], level]


class CouplingRows(LinearRows):
    """The user's own rows in each period, then each unit's ramps, then each store's energy."""

    def __init__(
        self, network: Network, hours: Floats, storage: Storage, own: Constraints | None, device: torch.device
    ) -> None:
        """`network` is that of one period, without the stores."""
        self._network, self._storage, self._periods = network, storage, len(hours)
        periods, units, stores = len(hours), len(network.generators.bus), len(storage.bus)
        branches = len(network.branches.limit)
        flow, generation = (sp.csr_array((0, width)) for width in (branches, units))
        if own is not None:
            flow, generation = own.matrices(network)
        each, later = sp.eye_array(periods), np.arange(periods) > 0
        step = sp.diags_array(later * 1.0) - sp.eye_array(periods, k=-1)

        closing = np.flatnonzero(storage.cyclic) * periods + periods - 1
        levels = (closing, 2 * stores * periods + closing - (periods - 1))
        weights, energy = _energy_weights(storage, hours), sp.csr_array((0, 0))
        if stores:
            energy = sp.csr_array(
                sp.hstack([sp.block_diag(list(map(sp.csr_array, part))) for part in weights])
            )
        energy = energy - sp.csr_array((np.ones(len(closing)), levels), shape=energy.shape)
        on_units = sp.vstack([sp.kron(generation, each), sp.kron(sp.eye_array(units), step)])
        on_flows = sp.vstack(
            [sp.kron(flow, each), sp.csr_array(((units + stores) * periods, branches * periods))]
        )
        super().__init__(own, sp.csr_array(on_flows), sp.csr_array(sp.block_diag([on_units, energy])), device)

        self.first_ramp = flow.shape[0] * periods
        self.first_store = self.first_ramp + units * periods
        self.permanent = torch.as_tensor(np.r_[: self.first_ramp, self.first_store + closing], device=device)
        self._hours = torch.as_tensor(hours, device=device)
        self._ramped = torch.as_tensor(network.generators.in_service[:, None] & later, device=device)
        self._closing = torch.as_tensor(np.isin(np.arange(stores * periods), closing), device=device)
        self._energy = torch.as_tensor(np.concatenate(weights, 2), device=device)

    def stored(self, charge: Tensor, discharge: Tensor, level: Tensor) -> Tensor:
        """(B, T, S) MWh, from the outputs of each store's three units, (B, T, S) each."""
        return torch.einsum("stp,bps->bts", self._energy, torch.cat([charge, discharge, level], 1))

    def limits(self, keywords: Any) -> tuple[Tensor, Tensor]:
        down, up = (
            torch.where(self._ramped, rate[:, :, None] * self._hours, torch.inf).flatten(1)
            for rate in (keywords.ramp_down, keywords.ramp_up)
        )
        full = keywords.storage_energy.repeat_interleave(self._periods, 1).masked_fill(self._closing, 0.0)
        low = joined(
            self.scale.new_full((1, self.first_ramp), -torch.inf),
            -down,
            self.scale[None, self.first_store :] * 0,
        )
        return low, joined(keywords.constraint_max, up, full)

    def name(self, row: int, limit: float, upper: bool) -> str:
        period = row % self._periods
        if row < self.first_ramp:
            return super().name(row // self._periods, limit, upper) + f" in period {period}"
        if row < self.first_store:
            rate = f"{abs(limit) / float(self._hours[period]):g} MW/h ramp {'up' if upper else 'down'}"
            unit = unit_name(self._network, (row - self.first_ramp) // self._periods)
            return f"the {rate} of " + unit + f" into period {period}"
        store = self._storage.name((row - self.first_store) // self._periods)
        if self._closing[row - self.first_store]:
            return f"{store} having to end as it began"
        return f"{store} being {f'full, at {limit:g} MWh,' if upper else 'empty'} after period {period}"
