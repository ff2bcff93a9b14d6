"""Energy burden: the share of income spent on power, equations (1), (2) and (5)."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchlmb.equity.values import INCOME_RULE, bus_at, check_hours, group_at, hold, over_time
from torchlmb.errors import InputError, Notice
from torchlmb.tensors.batch import batch_shape
from torchlmb.tensors.checks import as_tensor, check, check_width
from torchlmb.tensors.modules import Float64Module

HOURS_A_YEAR = 8760.0


class EnergyBurden(Float64Module):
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
        if self.income.dim() != 1:
            raise InputError(
                f"income must be a vector, one value a group, but has shape {tuple(self.income.shape)}"
            )
        groups = len(self.income)
        if self.share.shape not in ((), (1,), (groups,)):
            raise InputError(
                f"share must be a scalar or have {groups} values, but has {tuple(self.share.shape)}"
            )
        if bus is not None:
            bus = as_tensor("bus", bus, self.income.device)
            if bus.shape != (groups,):
                raise InputError(f"bus must have {groups} positions, one a group, but has {tuple(bus.shape)}")
            check("bus", bus, lambda b: (b >= 0) & (b % 1 == 0), "must be a position", group_at)
            bus = bus.long()
            if not self.share.dim() and self.share == 1 and len(bus.unique()) < groups:
                message = "groups on one bus are each billed for all its demand; pass share= to divide it"
                warnings.warn(message, Notice, stacklevel=2)
        self.register_buffer("bus", bus)
        self.weight()

    def forward(self, price: Tensor, demand: Tensor, hours: Tensor | float = HOURS_A_YEAR) -> Tensor:
        """(..., C) from $/MWh and MW, each (..., N), or (..., T, N) if `hours` holds T durations."""
        demand = as_tensor("demand", demand)
        price, hours = as_tensor("price", price, demand.device), as_tensor("hours", hours, demand.device)
        check_hours(hours)
        if not demand.dim():
            raise InputError("demand must have one value a bus, not be a scalar")
        if price.shape[-1:] not in ((), (1,)):
            check_width("price", price, demand.shape[-1], "bus")
        batch_shape({"price": price, "demand": demand})
        check("demand", demand, torch.isfinite, "must be finite", bus_at)
        over_time("demand", demand, hours)
        # A masked scenario's NaN must not enter a product, or it would reach the gradients of the others.
        missing = price.isnan()
        rate = price.double().masked_fill(missing, 0.0) * demand
        bus, weight = self.positions(demand.shape[-1]).to(rate.device), self.weight().to(rate.device)
        burden = yearly(over_time("demand", rate, hours), hours)[..., bus] * weight
        unknown = over_time("demand", missing.expand_as(rate), hours).any(-2)[..., bus]
        return burden.masked_fill(unknown, torch.nan).to(torch.result_type(price, demand))

    def weight(self) -> Tensor:
        """(C,): the burden of each group for each $ of its bus's bill."""
        check("income", self.income, lambda s: s > 0, INCOME_RULE, self._name)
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
            group_at,
        )
        return self.bus

    def _name(self, group: int) -> str:
        return f"{group_at(group)} ({bus_at(group if self.bus is None else int(self.bus[group]))})"


def yearly(rate: Tensor, hours: Tensor) -> Tensor:
    """Integrate a rate (..., T, N) over its periods."""
    return (rate * hours.to(rate).reshape(-1, 1)).sum(-2)
