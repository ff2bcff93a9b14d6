"""From demand to burden, and the derivative of that map: locational marginal burden."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchlmb.equity.burden import HOURS_A_YEAR, EnergyBurden, yearly
from torchlmb.equity.factors import Factors, by_bus, wholesale_bills
from torchlmb.equity.room import require_room
from torchlmb.equity.tariffs import BUILT_IN, Wholesale
from torchlmb.equity.values import check_hours, hold, over_time
from torchlmb.errors import InputError
from torchlmb.opf.checks import as_tensor
from torchlmb.opf.dcopf import DCOPF
from torchlmb.opf.opaque import uncompiled
from torchlmb.opf.precise import Precise
from torchlmb.opf.solution import Sensitivity


class Marginals(NamedTuple):
    """The LMB matrix in brief. Its entries are changes in burden for 1 MW held over the model's hours."""

    lmp: Tensor  # (..., N), or (..., T, N) over a horizon; $/MWh
    price: Tensor  # as `lmp`: the retail price
    burden: Tensor  # (..., C)
    own: Tensor  # (..., C): the effect of a group's own bus on it, which is the diagonal
    to_others: Tensor  # (..., N): a bus's effect on the groups at all other buses, equation (20)
    net: Tensor  # (..., N): a bus's effect on all groups, equation (19)


class _Priced(NamedTuple):
    """One pass through the OPF and the tariff, in float64 and with a time axis. Unsolved prices are 0."""

    demand: Tensor
    lmp: Tensor
    price: Tensor
    solved: Tensor  # (...): in every period
    sensitivity: Sensitivity | None


class BurdenModel(Precise):
    """demand → OPF → tariff → burden.

    Args:
        opf: a `DCOPF`, or any module whose result has `lmp`.
        burden: the customers.
        tariff: how LMPs become retail prices; `Wholesale()` by default.
        hours: how long the one snapshot lasts, or T durations, in which case demand is (..., T, N).

    Keywords of a call go on to the OPF. A scenario that the OPF masks, in any period, is NaN.
    """

    hours: Tensor

    def __init__(
        self,
        opf: nn.Module,
        burden: EnergyBurden,
        tariff: nn.Module | None = None,
        *,
        hours: Any = HOURS_A_YEAR,
    ) -> None:
        super().__init__()
        if not isinstance(burden, EnergyBurden):
            raise InputError(f"burden must be an EnergyBurden, not a {type(burden).__name__}")
        self.opf, self.burden, self.tariff = opf, burden, Wholesale() if tariff is None else tariff
        hold(self, "hours", hours)
        check_hours(self.hours)
        if isinstance(opf, DCOPF):
            burden.positions(len(opf.network.bus_ids))

    def forward(self, demand: Tensor, **overrides: Any) -> Tensor:
        """Burden (..., C), as a fraction of income, for demand in MW."""
        return uncompiled(self._burden)(as_tensor("demand", demand), overrides)

    def lmb(self, demand: Tensor, **overrides: Any) -> Tensor:
        """The LMB matrix (..., C, N), equation (18): ∂burden[c]/∂demand[j], for 1 MW more in every period.

        With purely linear costs, prices are piecewise constant, so under `Wholesale` it is diagonal.
        """
        demand = as_tensor("demand", demand)
        batch = torch.atleast_1d(demand).shape[: -1 - self.hours.dim()]
        shape = (*batch, self.burden.income.shape[-1], *demand.shape[-1:])
        require_room(shape, demand.device, "model.marginals gives the diagonal and the sums without it.")
        priced = self._price(demand, overrides, sensitivity=True)
        if self._closed_form:
            matrix = self._factors(priced).dense()
        else:
            bus, weight = self._groups(priced)
            rows = torch.stack(list(self._bill_rows(priced, overrides, demand.dtype)), -2)
            matrix = rows[..., bus, :] * weight[..., None]
        return matrix.masked_fill_(~priced.solved[..., None, None], torch.nan).to(demand.dtype)

    def lmb_factors(self, demand: Tensor, **overrides: Any) -> Factors:
        """The LMB matrix as a diagonal plus low rank, for a `DCOPF` with a tariff of this package."""
        if not self._closed_form:
            raise InputError(
                "only a DCOPF with a tariff of this package has a factored LMB; use lmb or marginals"
            )
        demand = as_tensor("demand", demand)
        priced = self._price(demand, overrides, sensitivity=True)
        diagonal, left, right, bus = self._factors(priced)
        diagonal, left = (_masked(part, priced.solved, demand.dtype) for part in (diagonal, left))
        return Factors(diagonal, left, right.to(demand.dtype), bus)

    def marginals(self, demand: Tensor, **overrides: Any) -> Marginals:
        """Prices, burden, and the diagonal and column sums of the LMB matrix, which is never formed."""
        demand = as_tensor("demand", demand)
        priced = self._price(demand, overrides, sensitivity=True)
        bus, weight = self._groups(priced)
        buses = demand.shape[-1]
        if self._closed_form:
            factors = self._factors(priced)
            own, net = factors.own(), factors.column_sums()
        else:
            diagonal, net, total = [], priced.lmp.new_zeros(()), by_bus(weight, bus, buses)
            for i, row in enumerate(self._bill_rows(priced, overrides, demand.dtype)):
                diagonal.append(row[..., i].clone())
                net = net + total[..., i, None] * row
            own = torch.stack(diagonal, -1)[..., bus] * weight
        prices = (part if self.hours.dim() else part.squeeze(-2) for part in (priced.lmp, priced.price))
        burden = self._bill(priced.price, priced.demand)[..., bus] * weight
        parts = (*prices, burden, own, net - by_bus(own, bus, buses), net)
        return Marginals(*(_masked(part, priced.solved, demand.dtype) for part in parts))

    @property
    def _closed_form(self) -> bool:
        # A subclass may price differently, so only these very classes are trusted.
        return type(self.opf) is DCOPF and type(self.tariff) in BUILT_IN

    def _burden(self, demand: Tensor, overrides: dict[str, Any]) -> Tensor:
        priced = self._price(demand, overrides)
        bus, weight = self._groups(priced)
        return _masked(
            self._bill(priced.price, priced.demand)[..., bus] * weight, priced.solved, demand.dtype
        )

    def _price(self, demand: Tensor, overrides: dict[str, Any], *, sensitivity: bool = False) -> _Priced:
        dtype, demand = demand.dtype, demand.double()
        if self.hours.dim():
            over_time("demand", demand, self.hours)
        factored = (
            self.opf.sensitivity(demand, **overrides) if sensitivity and type(self.opf) is DCOPF else None
        )
        result = self.opf(demand, **overrides) if factored is None else factored.solution
        lmp = over_time("demand", result.lmp, self.hours)
        # NaN must not enter a product, or it would reach the gradients of the scenarios that are solved.
        solved = ~lmp.isnan().any(-1).any(-1)
        lmp = torch.where(solved[..., None, None], lmp, 0.0)
        demand = over_time("demand", demand, self.hours).expand_as(lmp)
        if factored is not None:
            factored = self._with_time(factored)
        return _Priced(demand, lmp, self._retail(lmp, demand, dtype), solved, factored)

    def _with_time(self, factored: Sensitivity) -> Sensitivity:
        response, unserved = factored.response.nan_to_num(0.0), factored.unserved
        if not self.hours.dim():
            response, unserved = response.unsqueeze(-3), None if unserved is None else unserved.unsqueeze(-2)
        return factored._replace(response=response, unserved=unserved)

    def _retail(self, lmp: Tensor, demand: Tensor, dtype: torch.dtype) -> Tensor:
        # A user's tariff sees the caller's dtype, which is what its own parameters will have.
        dtype = torch.float64 if type(self.tariff) in BUILT_IN else dtype
        price = self.tariff(lmp.to(dtype), demand.to(dtype), self._durations(lmp).to(dtype))
        if price.dim() not in (0, 1, lmp.dim()) and price.shape != lmp.shape[-2:]:
            raise InputError(
                f"the tariff must keep the time axis of {tuple(lmp.shape)}, but gave {tuple(price.shape)}"
            )
        try:
            return price.double().expand_as(lmp)
        except RuntimeError:
            raise InputError(
                f"the tariff's prices must broadcast to {tuple(lmp.shape)}, but are {tuple(price.shape)}"
            ) from None

    def _durations(self, like: Tensor) -> Tensor:
        return self.hours.to(like).reshape(-1)

    def _bill(self, price: Tensor, demand: Tensor) -> Tensor:
        return yearly(price * demand, self.hours)

    def _groups(self, priced: _Priced) -> tuple[Tensor, Tensor]:
        device = priced.lmp.device
        return self.burden.positions(priced.lmp.shape[-1]).to(device), self.burden.weight().to(device)

    def _factors(self, priced: _Priced) -> Factors:
        assert priced.sensitivity is not None
        hours = self._durations(priced.lmp)
        wholesale = wholesale_bills(priced.sensitivity, priced.lmp, priced.demand, hours)
        bills = self.tariff._bills(wholesale, priced.price, priced.demand, hours)  # type: ignore[operator]
        return bills.for_groups(*self._groups(priced))

    def _bill_rows(self, priced: _Priced, overrides: dict[str, Any], dtype: torch.dtype) -> Iterator[Tensor]:
        """The gradient (..., N) of each bus's bill in turn, by autograd, for where there is no closed form."""

        def bills(more: Tensor) -> Tensor:
            demand = priced.demand + more[..., None, :]
            if priced.sensitivity is None:
                again = self._price(demand if self.hours.dim() else demand.squeeze(-2), overrides)
                lmp = again.lmp
            else:
                lmp = priced.lmp + priced.sensitivity.price_change(more[..., None, :])
            return self._bill(self._retail(lmp, demand, dtype), demand)

        nothing = torch.zeros_like(priced.demand[..., 0, :])
        pull_back = torch.func.vjp(bills, nothing)[1]
        position = torch.arange(nothing.shape[-1], device=nothing.device)
        for bus in range(len(position)):
            yield pull_back((position == bus).to(nothing).expand_as(nothing))[0]


def _masked(values: Tensor, solved: Tensor, dtype: torch.dtype) -> Tensor:
    solved = solved.reshape(*solved.shape, *[1] * (values.dim() - solved.dim())) if solved.dim() else solved
    return torch.where(solved, values, torch.nan).to(dtype)
