"""The options and keywords of `DCOPF`, checked once and brought to one shape."""

import math
import numbers
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlmb.errors import InputError, Notice, argument, listing, remedy
from torchlmb.network.grid import Floats, Network
from torchlmb.network.names import branch_name, unit_name
from torchlmb.qp.formulation import Scenarios
from torchlmb.tensors.batch import batch_shape, flatten
from torchlmb.tensors.checks import as_tensor, check_width, require

# A flow penalty puts every line in the dense KKT system.
MOST_PENALISED_BRANCHES = 5000


class Keywords(NamedTuple):
    """The differentiable inputs of a call beside demand, in float64. Each is (B, ·) or (1, ·)."""

    linear_cost: Tensor
    quadratic_cost: Tensor
    generation_min: Tensor
    generation_max: Tensor
    flow_limit: Tensor


# What each input has a value for, and its unit.
INPUTS = {
    "demand": ("bus", "MW"),
    "linear_cost": ("generator", "$/MWh"),
    "quadratic_cost": ("generator", "$/MW²h"),
    "generation_min": ("generator", "MW"),
    "generation_max": ("generator", "MW"),
    "flow_limit": ("branch", "MW"),
}


@dataclass(frozen=True)
class Options:
    """The arguments of `DCOPF` that shape its program."""

    shedding_price: float | None
    flow_penalty: float
    dc_lines: bool
    spread: float | tuple[float, ...] | None = None

    @property
    def ordinary(self) -> bool:
        """Whether the rows are balances and lines with no cost, and nothing else."""
        return not any(
            value
            for name, value in vars(self).items()
            if name not in ("shedding_price", "dc_lines", "spread")
        )


def checked_options(
    network: Any, shedding_price: Any, flow_penalty: Any, dc_lines: Any, spread: Any
) -> Options:
    """The constructor's arguments, if they suit each other and the network."""
    if not isinstance(network, Network):
        raise InputError(f"network must be a Network, as from read_network, not a {type(network).__name__}")
    if shedding_price is not None and not 0 < _number(shedding_price) < math.inf:
        rule = " must be a positive, finite $/MWh" + remedy("or none", " or None")
        raise InputError(argument("shedding_price") + rule + f", but is {shedding_price!r}")
    if not 0 <= _number(flow_penalty) < math.inf:
        raise InputError(
            argument("flow_penalty") + f" must be finite and not negative, but is {flow_penalty!r}"
        )
    if flow_penalty and network.branches.in_service.sum() > MOST_PENALISED_BRANCHES:
        raise InputError(
            argument("flow_penalty") + f" works on at most {MOST_PENALISED_BRANCHES} branches; use 0"
        )
    if shedding_price is None and not network.generators.in_service.any():
        raise InputError("the network has no generator in service")
    return Options(
        None if shedding_price is None else float(shedding_price),
        float(flow_penalty),
        bool(dc_lines),
        _checked_spread(network, spread),
    )


def spread_in_mw(network: Network, spread: float | tuple[float, ...]) -> Floats:
    """(N,): the half-width of the window of demand at each bus."""
    buses = network.buses
    return (
        spread * buses.demand.clip(min=0) if isinstance(spread, float) else np.array(spread)
    ) * buses.in_service


def _checked_spread(network: Network, spread: Any) -> float | tuple[float, ...] | None:
    if spread is None:
        return None
    name, buses = argument("spread"), len(network.bus_ids)
    values = as_tensor("spread", spread, "cpu")
    if isinstance(spread, bool) or values.requires_grad or values.shape not in ((), (buses,)):
        kinds = remedy("spread", f", or {buses} values in MW, one a bus, with no gradient")
        raise InputError(
            name + " must be a fraction of the case's loads" + kinds + f", but is {spread!r:.80}"
        )
    if (wrong := ~(values.isfinite() & (values >= 0))).any():
        where = f" at bus {network.bus_ids[int(wrong.byte().argmax())]}" if values.dim() else ""
        raise InputError(
            name + f" must be finite and not negative, but is {float(values[wrong][0]):g}{where}"
        )
    checked = tuple(values.tolist()) if values.dim() else float(values)
    if checked == 0:
        return None
    if not spread_in_mw(network, checked).any():
        cause = (
            "is zero at every bus in service"
            if values.dim()
            else "is a fraction of the case's loads, and it has none"
        )
        raise InputError(name + f" {cause}")
    return checked


def dc_line_notices(network: Network, dispatched: bool) -> list[str]:
    """What a user should know of the case's DC lines."""
    links, ids = network.dc_lines, network.bus_ids
    if not dispatched and (count := links.in_service.sum()):
        flag = argument("dc_lines", "dc_lines=True")
        return [f"the case's {count} DC line(s) are left off; pass " + flag + " to dispatch them"]
    return [
        f"the DC line from bus {ids[links.from_bus[k]]} to {ids[links.to_bus[k]]} has losses and may run "
        "backwards, when, as in MATPOWER, it gains power. List it as two one-way lines instead"
        for k in np.flatnonzero(links.in_service & (links.loss_rate != 0) & (links.minimum < 0))
    ]


def base_flow(losses: Any, network: Network) -> Tensor:
    """The flows at which losses are linearised."""
    flow, branches = as_tensor("losses", losses, "cpu").detach().double(), len(network.branches.limit)
    if flow.shape != (branches,) or not flow.isfinite().all():
        raise InputError(f"losses must be True, False or {branches} finite flows in MW, one a branch")
    return flow.clone()


def gather(
    network: Network, demand: Tensor, defaults: Keywords, overrides: dict[str, Any]
) -> tuple[Scenarios, torch.Size]:
    """A call's inputs with one batch dimension, and the batch shape that it stands for."""
    if unknown := overrides.keys() - defaults._fields:
        raise InputError(f"unknown keyword {min(unknown)!r}: the OPF takes {', '.join(defaults._fields)}")
    check_width("demand", demand, len(network.bus_ids), "bus")
    values = {"demand": demand}
    for name, default in zip(defaults._fields, defaults, strict=True):
        given = overrides.get(name)
        value = as_tensor(name, default if given is None else given, demand.device)
        if value.shape[-1:] in ((), (1,)):
            value = value.expand(*value.shape[:-1], len(default))
        check_width(name, value, len(default), INPUTS[name][0])
        values[name] = value
    batch = batch_shape(values)
    demand, *others = (flatten(value, batch) for value in values.values())
    keywords = Keywords(*others)
    if any(values[name].dtype != torch.float64 for name in ("generation_min", "generation_max")):
        # Equal limits can cross when one of them is rounded, so a crossing that small is closed.
        rounding = max(torch.finfo(values[name].dtype).eps for name in ("generation_min", "generation_max"))
        low, high = keywords.generation_min.detach(), keywords.generation_max
        crossing = low - high.detach()
        closing = torch.where((crossing > 0) & (crossing <= rounding * low.abs()), crossing, 0.0)
        keywords = keywords._replace(generation_max=high + closing)
    return Scenarios(demand.expand(batch.numel(), -1), keywords), batch


def check_demand(network: Network, demand: Tensor, batch: torch.Size) -> None:
    """Refuse demand that is not a number, and tell of any that nothing will serve."""
    ids, live = network.bus_ids, network.buses.in_service
    if not demand.sum().isfinite():
        require(demand.isfinite(), demand, "demand", "must be finite", lambda bus: f"bus {ids[bus]}", batch)
    if not live.all() and (given := demand[:, np.flatnonzero(~live).tolist()].any(0)).any():
        buses = listing(ids[~live][given.tolist()])
        warnings.warn(f"demand is ignored at bus {buses}, which is out of service", Notice, stacklevel=2)


def check_keywords(network: Network, keywords: Keywords, batch: torch.Size) -> None:
    """Refuse numbers that mean nothing. Those of rows that are out of service are never used."""
    linear, quadratic, low, high, limit = keywords
    idle = torch.tensor(~network.generators.in_service, device=linear.device)
    open_branch = torch.tensor(~network.branches.in_service, device=linear.device)
    for ok, value, name, rule in (
        (linear.isfinite(), linear, "linear_cost", "must be finite"),
        (
            quadratic.isfinite() & (quadratic >= 0),
            quadratic,
            "quadratic_cost",
            "must be finite and not negative",
        ),
        (low < torch.inf, low, "generation_min", "must be a number"),
        (high > -torch.inf, high, "generation_max", "must be a number"),
        (high >= low, high, "generation_max", "must not be below generation_min"),
    ):
        require(ok | idle, value, name, rule, lambda unit: unit_name(network, unit), batch)
    ok = (limit >= 0) | open_branch
    require(ok, limit, "flow_limit", "must be 0 or more", lambda branch: branch_name(network, branch), batch)
    if not network.generators.in_service.all():
        _tell_of_idle_units(network, keywords)


def _tell_of_idle_units(network: Network, keywords: Keywords) -> None:
    """A caller who gives a unit other limits than the file's expects it to run."""
    idle = np.flatnonzero(~network.generators.in_service)
    for name in ("generation_max", "generation_min"):
        given = getattr(keywords, name)[:, idle.tolist()]
        own = getattr(network, name)[idle.tolist()].to(given.device)
        if (changed := ((given > 0) & ((given - own).abs() > 1e-6 * given)).any(0)).any():
            units = listing((unit_name(network, unit) for unit in idle[changed.tolist()]), 3)
            message = (
                f"{name} is ignored for units that are out of service in the case: " + units + ". To switch "
                "them on, replace network.generators.in_service, as the manual's page on the DC OPF shows"
            )
            warnings.warn(message, Notice, stacklevel=2)
            return


def _number(value: Any) -> float:
    """A plain number, or NaN for anything else. An option cannot carry a gradient."""
    if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad:
        return float(value)
    return float(value) if isinstance(value, numbers.Real) else math.nan
