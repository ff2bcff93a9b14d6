"""From demand to burden, and the derivative of that map: locational marginal burden."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchlmb.equity.burden import HOURS_A_YEAR, EnergyBurden
from torchlmb.equity.factors import Factors, by_bus, for_groups, wholesale_bills
from torchlmb.equity.gradients import gradients, recordable
from torchlmb.equity.pricing import Priced, price_demand
from torchlmb.equity.room import require_room
from torchlmb.equity.tariffs import BUILT_IN, Wholesale
from torchlmb.equity.values import check_hours, hold
from torchlmb.errors import InputError
from torchlmb.opf.checks import as_tensor
from torchlmb.opf.dcopf import DCOPF
from torchlmb.opf.opaque import uncompiled
from torchlmb.opf.precise import Precise


class Marginals(NamedTuple):
    """The LMB matrix in brief. Its entries are changes in burden for 1 MW held over the model's hours."""

    lmp: Tensor  # (..., N), or (..., T, N) over a horizon; $/MWh
    price: Tensor  # as `lmp`: the retail price
    burden: Tensor  # (..., C)
    own: Tensor  # (..., C): the effect of a group's own bus on it, which is the diagonal
    to_others: Tensor  # (..., N): a bus's effect on the groups at all other buses, equation (20)
    net: Tensor  # (..., N): a bus's effect on all groups, equation (19)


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
        tariff = Wholesale() if tariff is None else tariff
        for name, part, kind in (
            ("opf", opf, nn.Module),
            ("burden", burden, EnergyBurden),
            ("tariff", tariff, nn.Module),
        ):
            if not isinstance(part, kind):
                raise InputError(
                    f"{name} must be an instance of {kind.__name__}, not a {type(part).__name__}"
                )
        if type(burden).forward is not EnergyBurden.forward:
            raise InputError(
                "burden must not override forward, which is not called; change bills in a tariff"
            )
        self.opf, self.burden, self.tariff = opf, burden, tariff
        hold(self, "hours", hours)
        check_hours(self.hours)
        if isinstance(opf, DCOPF):
            burden.positions(len(opf.network.bus_ids))

    def forward(self, demand: Tensor, **overrides: Any) -> Tensor:
        """Burden (..., C), as a fraction of income, for demand in MW."""
        return uncompiled(self._burden)(demand, overrides)

    def lmb(self, demand: Tensor, **overrides: Any) -> Tensor:
        """The LMB matrix (..., C, N), equation (18): ∂burden[c]/∂demand[j], for 1 MW more in every period.

        With purely linear costs, prices are piecewise constant, so under `Wholesale` it is diagonal.
        """
        return uncompiled(self._lmb)(as_tensor("demand", demand), overrides)

    def lmb_factors(self, demand: Tensor, **overrides: Any) -> Factors:
        """The LMB matrix as a diagonal plus low rank, for a `DCOPF` with a tariff of this package."""
        return uncompiled(self._lmb_factors)(demand, overrides)

    def marginals(self, demand: Tensor, **overrides: Any) -> Marginals:
        """Prices, burden, and the diagonal and column sums of the LMB matrix, which is never formed."""
        return uncompiled(self._marginals)(demand, overrides)

    def _burden(self, demand: Tensor, overrides: dict[str, Any]) -> Tensor:
        priced = self._price(demand, overrides)
        return priced.masked(self._borne(priced))

    def _lmb(self, demand: Tensor, overrides: dict[str, Any]) -> Tensor:
        self._require_room(torch.atleast_1d(demand).shape[: -1 - self.hours.dim()], demand)
        priced = self._linearise(demand, overrides)
        # An override may have widened the batch.
        self._require_room(priced.solved.shape, demand)
        if self._closed_form:
            matrix = self._factors(priced).dense()
        else:
            bus, weight = self._groups(priced)
            matrix = torch.stack(list(self._bill_rows(priced)), -2)[..., bus, :] * weight[:, None]
        return matrix.masked_fill_(~priced.solved[..., None, None], torch.nan).to(priced.dtype)

    def _lmb_factors(self, demand: Tensor, overrides: dict[str, Any]) -> Factors:
        if not self._closed_form:
            raise InputError(
                "only a DCOPF with a tariff of this package has a factored LMB; use lmb or marginals"
            )
        priced = self._linearise(demand, overrides)
        diagonal, left, right, bus = self._factors(priced)
        right = priced.masked(right) if right.dim() == left.dim() else right.to(priced.dtype)
        return Factors(priced.masked(diagonal), priced.masked(left), right, bus.clone())

    def _marginals(self, demand: Tensor, overrides: dict[str, Any]) -> Marginals:
        priced = self._linearise(demand, overrides)
        own, net = self._own_and_net(priced)
        to_others = net - by_bus(own, self._groups(priced)[0], net.shape[-1])
        prices = (part if self.hours.dim() else part.squeeze(-2) for part in (priced.lmp, priced.price))
        return Marginals(*map(priced.masked, (*prices, self._borne(priced), own, to_others, net)))

    @property
    def _closed_form(self) -> bool:
        # A subclass may price differently, so only these very classes are trusted.
        return type(self.opf) is DCOPF and type(self.tariff) in BUILT_IN

    def _price(self, demand: Tensor, overrides: dict[str, Any], *, factored: bool = False) -> Priced:
        demand = as_tensor("demand", demand)
        return price_demand(
            self.opf, self.tariff, self.hours, demand, overrides, demand.dtype, factored=factored
        )

    def _linearise(self, demand: Tensor, overrides: dict[str, Any]) -> Priced:
        if self._closed_form:
            return self._price(demand, overrides, factored=True)
        # Autograd will have to save these results, which it cannot if they are made under inference_mode.
        recording = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(recording):
            overrides = {name: recordable(value) for name, value in overrides.items()}
            return self._price(recordable(demand), overrides, factored=type(self.opf) is DCOPF)

    def _groups(self, priced: Priced) -> tuple[Tensor, Tensor]:
        device = priced.lmp.device
        return self.burden.positions(priced.lmp.shape[-1]).to(device), self.burden.weight().to(device)

    def _borne(self, priced: Priced) -> Tensor:
        bus, weight = self._groups(priced)
        return priced.bills[..., bus] * weight

    def _factors(self, priced: Priced) -> Factors:
        assert priced.sensitivity is not None
        wholesale = wholesale_bills(priced.sensitivity, priced.lmp, priced.demand, priced.hours)
        bills = self.tariff._bills(wholesale, priced.price, priced.demand, priced.hours)  # type: ignore[operator]
        return for_groups(bills, *self._groups(priced))

    def _own_and_net(self, priced: Priced) -> tuple[Tensor, Tensor]:
        if self._closed_form:
            factors = self._factors(priced)
            return factors.own(), factors.column_sums()
        bus, weight = self._groups(priced)
        diagonal, net, total = [], priced.lmp.new_zeros(()), by_bus(weight, bus, priced.lmp.shape[-1])
        for i, row in enumerate(self._bill_rows(priced)):
            diagonal.append(row[..., i].clone())
            net = net + total[i] * row
        return torch.stack(diagonal, -1)[..., bus] * weight, net

    def _bill_rows(self, priced: Priced) -> Iterator[Tensor]:
        """The gradient (..., N) of each bus's bill in turn, for 1 MW more in every period."""

        def bills(more: Tensor) -> Tensor:
            if priced.sensitivity is not None:
                return priced.extrapolated(self.tariff, more).bills
            demand, overrides = priced.call
            demand = demand + (more[..., None, :] if self.hours.dim() else more)
            return price_demand(self.opf, self.tariff, self.hours, demand, overrides, priced.dtype).bills

        return gradients(bills, priced.lmp[..., 0, :], differentiable=priced.bills.requires_grad)

    def _require_room(self, batch: torch.Size, demand: Tensor) -> None:
        shape = (*batch, len(self.burden.income), *demand.shape[-1:])
        copies = (1 if self._closed_form else 2) + (demand.dtype != torch.float64) / 2
        require_room(
            shape, copies, demand.device, "model.marginals gives the diagonal and the sums without it."
        )


def require_dcopf(model: Any, caller: str) -> DCOPF:
    """The OPF of a model, for an analysis that needs its lines and generators."""
    if not isinstance(model, BurdenModel):
        raise InputError(f"model must be a BurdenModel, not a {type(model).__name__}")
    if type(model.opf) is not DCOPF:
        raise InputError(f"{caller} needs a model whose OPF is a DCOPF, not a {type(model.opf).__name__}")
    return model.opf
