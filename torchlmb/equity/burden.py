"""Energy burden: the share of income spent on power, equations (1), (2) and (5)."""

from typing import Any

import torch
from torch import Tensor

from torchlmb.equity.values import bus_at, check, check_hours, hold, over_time
from torchlmb.errors import InputError
from torchlmb.opf.checks import as_tensor
from torchlmb.opf.precise import Precise

HOURS_A_YEAR = 8760.0


class EnergyBurden(Precise):
    """burden = price × demand × hours × share / income, for C groups of customers.

    Args:
        income: (C,) each group's total income in $ a year. Infinity means no households, and a burden of 0.
        bus: (C,) the position of each group's bus. By default there is one group a bus.
        share: a scalar or (C,): the part of its bus's demand that a group uses.
    """

    income: Tensor
    share: Tensor
    bus: Tensor | None

    def __init__(self, income: Any, *, bus: Any = None, share: Any = 1.0) -> None:
        super().__init__()
        hold(self, "income", income)
        hold(self, "share", share)
        if not self.income.dim():
            raise InputError("income must have one value a group, not be a scalar")
        groups = self.income.shape[-1]
        if self.share.shape[-1:] not in ((), (1,), (groups,)):
            raise InputError(
                f"share must be a scalar or have {groups} values, but has {tuple(self.share.shape)}"
            )
        if bus is not None:
            bus = as_tensor("bus", bus, self.income.device)
            if bus.shape != (groups,):
                raise InputError(f"bus must have {groups} positions, one a group, but has {tuple(bus.shape)}")
            check("bus", bus, lambda b: (b >= 0) & (b % 1 == 0), "must be a position", "group {}".format)
            bus = bus.long()
        self.register_buffer("bus", bus)
        self.weight()

    def forward(self, price: Tensor, demand: Tensor, hours: Tensor | float = HOURS_A_YEAR) -> Tensor:
        """(..., C) from $/MWh and MW, each (..., N), or (..., T, N) if `hours` holds T durations."""
        hours = as_tensor("hours", hours, demand.device)
        check_hours(hours)
        bill = yearly(over_time("demand", price * demand, hours), hours)
        return (bill[..., self.positions(demand.shape[-1])] * self.weight().to(bill.device)).to(bill.dtype)

    def weight(self) -> Tensor:
        """(C,): the burden of each group for each $ of its bus's bill."""
        check("income", self.income, lambda s: s > 0, "must be positive (inf for no households)", self._name)
        check(
            "share",
            self.share,
            lambda s: (s >= 0) & s.isfinite(),
            "must be finite and not negative",
            self._name,
        )
        return self.share.double() / self.income.double()

    def positions(self, buses: int) -> Tensor:
        """(C,): each group's bus, among this many."""
        if self.bus is None:
            if self.income.shape[-1] != buses:
                raise InputError(
                    f"income has {self.income.shape[-1]} values for {buses} buses: give one a bus, "
                    "or pass bus= to say where each group is"
                )
            return torch.arange(buses, device=self.income.device)
        check(
            "bus",
            self.bus,
            lambda b: b < buses,
            f"must be a position below {buses}, not an id",
            "group {}".format,
        )
        return self.bus

    def _name(self, group: int) -> str:
        return f"group {group} ({bus_at(group if self.bus is None else int(self.bus[group]))})"


def yearly(rate: Tensor, hours: Tensor) -> Tensor:
    """Integrate a rate (..., T, N) over its periods."""
    return (rate * hours.to(rate).reshape(-1, 1)).sum(-2)
