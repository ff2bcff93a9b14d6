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
MONTHS = 12

# These are None unless they are given, so that a state dict holds them only then.
_TERMS = ("households", "fixed_charge", "discount", "eligible")


class EnergyBurden(Float64Module):
    """burden = (price × demand × hours × share + fixed charges) × (1 − discount) / income, for C groups.

    Args:
        income: (C,) each group's total income in $ a year. Infinity means no households, and a burden of 0.
        bus: (C,) the position of each group's bus. By default there is one group a bus.
        share: a scalar or (C,): the part of its bus's demand that a group uses.
        fixed_charge: a scalar or (C,): $ a month, of 730 hours, for each of the group's `households` (C,).
        discount: a scalar or (C,): the fraction taken off the whole bill.
        eligible: (C,) the part of each group's bill that gets the discount; all of it by default.
    """

    income: Tensor
    share: Tensor
    bus: Tensor | None
    households: Tensor | None
    fixed_charge: Tensor | None
    discount: Tensor | None
    eligible: Tensor | None

    def __init__(
        self,
        income: Any,
        *,
        bus: Any = None,
        share: Any = 1.0,
        households: Any = None,
        fixed_charge: Any = None,
        discount: Any = None,
        eligible: Any = None,
    ) -> None:
        super().__init__()
        if fixed_charge is not None and households is None:
            raise InputError("fixed_charge is for each household, so it needs households, one number a group")
        if eligible is not None and discount is None:
            raise InputError("eligible says who gets the discount, so it needs discount")
        for name, value in zip(_TERMS, (households, fixed_charge, discount, eligible), strict=True):
            if value is None:
                self.register_buffer(name, None)
            else:
                hold(self, name, value)
        hold(self, "income", income)
        hold(self, "share", share)
        if self.income.dim() != 1:
            raise InputError(
                f"income must be a vector, one value a group, but has shape {tuple(self.income.shape)}"
            )
        groups = len(self.income)
        for name in ("share", *_TERMS):
            if (value := getattr(self, name)) is not None and value.shape not in ((), (1,), (groups,)):
                raise InputError(
                    f"{name} must be a scalar or have {groups} values, but has {tuple(value.shape)}"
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
        self.fixed(self.income.new_ones(()))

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
        burden = yearly(over_time("demand", rate, hours), hours)[..., bus] * weight + self.fixed(hours)
        unknown = over_time("demand", missing.expand_as(rate), hours).any(-2)[..., bus]
        return burden.masked_fill(unknown, torch.nan).to(torch.result_type(price, demand))

    def weight(self) -> Tensor:
        """(C,): the burden of each group for each $ of its bus's bill."""
        check("income", self.income, lambda s: s > 0, INCOME_RULE, self._name)
        return self._amount("share") * self.paid() / self.income.double()

    def paid(self) -> Tensor:
        """The part of its bill that each group pays: a scalar or (C,)."""
        if self.discount is None:
            return self.income.new_ones((), dtype=torch.float64)
        eligible = 1.0 if self.eligible is None else self._fraction("eligible")
        return 1 - self._fraction("discount") * eligible

    def fixed(self, hours: Tensor) -> Tensor:
        """The burden of the fixed charge over these hours, on their device: a scalar or (C,)."""
        if self.fixed_charge is None:
            return hours.new_zeros((), dtype=torch.float64)
        # Learning may well take a charge below zero, where it is a credit.
        check("fixed_charge", self.fixed_charge, torch.isfinite, "must be finite", self._name)
        monthly = self.fixed_charge.double() * self._amount("households") * self.paid() / self.income.double()
        return monthly.to(hours.device) * (hours.double().sum() * MONTHS / HOURS_A_YEAR)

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in _TERMS:
            if not hasattr(self, name):
                self.register_buffer(name, None)

    def _amount(self, name: str) -> Tensor:
        value, rule = getattr(self, name), "must be finite and not negative"
        check(name, value, lambda v: (v >= 0) & v.isfinite(), rule, self._name)
        return value.double()

    def _fraction(self, name: str) -> Tensor:
        value = getattr(self, name)
        check(name, value, lambda v: (v >= 0) & (v <= 1), "must be a fraction from 0 to 1", self._name)
        return value.double()

    def _name(self, group: int) -> str:
        return f"{group_at(group)} ({bus_at(group if self.bus is None else int(self.bus[group]))})"


def yearly(rate: Tensor, hours: Tensor) -> Tensor:
    """Integrate a rate (..., T, N) over its periods."""
    return (rate * hours.to(rate).reshape(-1, 1)).sum(-2)
