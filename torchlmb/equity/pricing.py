"""One pass from demand through an OPF and a tariff to retail prices."""

from functools import reduce
from itertools import chain
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchlmb.equity.burden import yearly
from torchlmb.equity.gradients import recordable
from torchlmb.equity.tariffs import BUILT_IN
from torchlmb.equity.values import bus_at, check, over_time
from torchlmb.errors import InputError
from torchlmb.opf.solution import Sensitivity


class Priced(NamedTuple):
    """Prices in float64 and with a time axis. An unsolved scenario holds stand-ins until it is `masked`."""

    demand: Tensor  # (..., T, N)
    lmp: Tensor
    price: Tensor
    hours: Tensor  # (T,)
    solved: Tensor  # (...): in every period
    dtype: torch.dtype  # the caller's
    call: tuple[Tensor, dict[str, Any]]  # the demand and keywords that the OPF was given
    result: Any  # the OPF's own
    sensitivity: Sensitivity | None

    @property
    def bills(self) -> Tensor:
        """(..., N), $."""
        return yearly(self.price * self.demand, self.hours)

    def masked(self, values: Tensor) -> Tensor:
        """`values` (..., *) as the caller gets them: in its dtype, and NaN in the unsolved scenarios."""
        solved = self.solved[(..., *[None] * (values.dim() - self.solved.dim()))]
        return torch.where(solved, values, torch.nan).to(self.dtype)

    def extrapolated(self, tariff: nn.Module, more: Tensor) -> Self:
        """The prices with `more` (..., N) MW in every period, while the OPF's regime holds."""
        assert self.sensitivity is not None
        more = more[..., None, :]
        demand, lmp = self.demand + more, self.lmp + self.sensitivity.price_change(more)
        return self._replace(
            demand=demand, lmp=lmp, price=_retail(tariff, lmp, demand, self.hours, self.dtype)
        )


def price_demand(
    opf: nn.Module,
    tariff: nn.Module,
    hours: Tensor,
    demand: Tensor,
    overrides: dict[str, Any],
    dtype: torch.dtype,
    *,
    factored: bool = False,
) -> Priced:
    """Solve and price, for a caller who works in `dtype`. `factored` asks a `DCOPF` for its sensitivity."""
    demand = demand.double()
    timed = over_time("demand", torch.atleast_1d(demand), hours)
    sensitivity = opf.sensitivity(demand, **overrides) if factored else None  # type: ignore[operator]
    result = opf(demand, **overrides) if sensitivity is None else sensitivity.solution
    lmp = over_time("demand", result.lmp, hours)
    solved = ~lmp.isnan().flatten(-2).any(-1)
    # NaN must not enter a product, or it would reach the gradients of the scenarios that are solved.
    # Ones stand in, since a tariff may well divide by either.
    lmp, timed = (torch.where(solved[..., None, None], part, 1.0) for part in (lmp, timed))
    if sensitivity is not None:
        duals, response = sensitivity.duals.nan_to_num(0.0), sensitivity.response.nan_to_num(0.0)
        unserved = None if sensitivity.unserved is None else over_time("demand", sensitivity.unserved, hours)
        if not hours.dim():
            duals, response = duals.unsqueeze(-2), response.unsqueeze(-3)
        sensitivity = sensitivity._replace(duals=duals, response=response, unserved=unserved)
    hours = recordable(hours).to(lmp).reshape(-1)
    price = _retail(tariff, lmp, timed, hours, dtype)
    return Priced(timed, lmp, price, hours, solved, dtype, (demand, overrides), result, sensitivity)


def _retail(tariff: nn.Module, lmp: Tensor, demand: Tensor, hours: Tensor, dtype: torch.dtype) -> Tensor:
    if type(tariff) in BUILT_IN:
        return tariff(lmp, demand, hours).expand_as(lmp)

    # A network's demand is float64 and a new layer float32, and a matrix product will not mix the two.
    state = {
        n: t for n, t in chain(tariff.named_parameters(), tariff.named_buffers()) if t.is_floating_point()
    }
    dtype = reduce(torch.promote_types, (t.dtype for t in state.values()), dtype)
    widened = {n: t.to(dtype, copy=True) for n, t in state.items() if t.dtype != dtype or t.is_inference()}
    inputs = (lmp.to(dtype), demand.to(dtype), hours.to(dtype))
    price = torch.func.functional_call(tariff, widened, inputs) if widened else tariff(*inputs)

    if not isinstance(price, Tensor):
        raise InputError(f"the tariff must return a tensor of prices, not a {type(price).__name__}")
    # With as many scenarios as periods, a price that has lost its time axis would broadcast, wrongly.
    if price.shape[:-1] == lmp.shape[:-2] and price.shape[:-1].numel() > 1:
        raise InputError(
            f"the tariff must keep the time axis of {tuple(lmp.shape)}, but gave {tuple(price.shape)}: "
            "reduce with keepdim=True, or return price.expand_as(lmp)"
        )
    try:
        price = price.double().expand_as(lmp)
    except RuntimeError:
        raise InputError(
            f"the tariff's prices must broadcast to {tuple(lmp.shape)}, but are {tuple(price.shape)}"
        ) from None
    check("the tariff's price", price.sum(-2), torch.isfinite, "must be finite", bus_at)
    return price
