"""The arguments of `DCOPF`, checked once and brought to one shape."""

import math
import numbers
from typing import Any

import torch
from torch import Tensor

from torchlmb.errors import InputError
from torchlmb.network.grid import Network
from torchlmb.network.topology import Topology
from torchlmb.opf.checks import as_tensor, batch_shape, check_choice, check_width, flatten_batch, require
from torchlmb.opf.offers import Inputs


def check_options(
    network: Any, on_failure: str, derivative: str, shedding_price: Any, flow_penalty: Any
) -> None:
    """Check the constructor's arguments."""
    if not isinstance(network, Network):
        raise InputError(f"network must be a Network, as from read_network, not a {type(network).__name__}")
    check_choice("on_failure", on_failure, ("raise", "mask"))
    check_choice("derivative", derivative, ("exact", "solver"))
    if shedding_price is not None and not 0 < _number(shedding_price) < math.inf:
        raise InputError(
            f"shedding_price must be a positive, finite $/MWh or None, but is {shedding_price!r}"
        )
    if not 0 <= _number(flow_penalty) < math.inf:
        raise InputError(f"flow_penalty must be finite and not negative, but is {flow_penalty!r}")
    if shedding_price is None and not network.generators.in_service.any():
        raise InputError("the network has no generator in service")


def base_flow(losses: Any, network: Network) -> Tensor:
    """The flows at which losses are linearised."""
    flow, branches = as_tensor("losses", losses, "cpu").detach().double(), len(network.branches.limit)
    if flow.shape != (branches,) or not flow.isfinite().all():
        raise InputError(f"losses must be True, False or {branches} finite flows in MW, one a branch")
    return flow.clone()


def gather(
    network: Network, demand: Tensor, defaults: dict[str, Tensor], overrides: dict[str, Any]
) -> tuple[Inputs, torch.Size]:
    """A call's inputs with one batch dimension, and the batch shape that it stands for."""
    if unknown := overrides.keys() - defaults.keys():
        raise InputError(f"unknown keyword {min(unknown)!r}: the OPF takes {', '.join(defaults)}")
    check_width("demand", demand, len(network.bus_ids), "bus")
    values = {"demand": demand}
    for name, default in defaults.items():
        given = overrides.get(name)
        value = as_tensor(name, default if given is None else given, demand.device)
        if value.shape[-1:] in ((), (1,)):
            value = value.expand(*value.shape[:-1], len(default))
        check_width(name, value, len(default), "branch" if name == "flow_limit" else "generator")
        values[name] = value
    batch = batch_shape(values)
    inputs = Inputs(*(flatten_batch(value, batch) for value in values.values()))
    if any(values[name].dtype != torch.float64 for name in ("generation_min", "generation_max")):
        # Equal limits can cross when one of them is rounded, so a crossing that small is closed.
        rounding = max(torch.finfo(values[name].dtype).eps for name in ("generation_min", "generation_max"))
        low, high = inputs.generation_min.detach(), inputs.generation_max
        crossing = low - high.detach()
        inputs = inputs._replace(
            generation_max=high
            + torch.where((crossing > 0) & (crossing <= rounding * low.abs()), crossing, 0.0)
        )
    return inputs._replace(demand=inputs.demand.expand(batch.numel(), -1)), batch


def check_demand(topology: Topology, demand: Tensor, batch: torch.Size) -> None:
    """Refuse demand that is not a number."""
    if not demand.sum().isfinite():
        ids = topology.network.bus_ids
        require(demand.isfinite(), demand, "demand", "must be finite", lambda bus: f"bus {ids[bus]}", batch)


def check_costs_and_limits(topology: Topology, inputs: Inputs, batch: torch.Size) -> None:
    """Refuse numbers that mean nothing. Those of rows that are out of service are never read."""
    ids, generators = topology.network.bus_ids, topology.network.generators
    demand, linear, quadratic, low, high, limit = inputs
    idle = torch.tensor(~generators.in_service, device=demand.device)
    open_branch = torch.tensor(~topology.in_service, device=demand.device)

    def unit(position: int) -> str:
        return f"generator {position} (bus {ids[generators.bus[position]]})"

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
        require(ok | idle, value, name, rule, unit, batch)
    require((limit >= 0) | open_branch, limit, "flow_limit", "must be 0 or more", topology.branch_name, batch)


def _number(value: Any) -> float:
    """A plain number, or NaN for anything else. An option cannot carry a gradient."""
    if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad:
        return float(value)
    return float(value) if isinstance(value, numbers.Real) else math.nan
