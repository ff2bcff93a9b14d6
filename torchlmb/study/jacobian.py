"""Jacobians of burden and of prices, labelled with the case's ids."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlmb.equity.factors import Factors
from torchlmb.equity.model import BurdenModel
from torchlmb.equity.room import require_room
from torchlmb.errors import InfeasibleError, InputError, Notice, listing
from torchlmb.network.grid import Network
from torchlmb.opf.checks import as_tensor
from torchlmb.opf.dcopf import DCOPF
from torchlmb.opf.solution import Sensitivity

# What a column stands for, and the unit of the input.
INPUTS = {
    "demand": ("bus", "MW"),
    "linear_cost": ("generator", "$/MWh"),
    "quadratic_cost": ("generator", "$/MW²h"),
    "generation_min": ("generator", "MW"),
    "generation_max": ("generator", "MW"),
    "flow_limit": ("branch", "MW"),
}
KINK = (
    "This demand lies at a kink of the prices, where a unit or a line has just reached its limit. The "
    "derivatives are one-sided: a little more demand and a little less have different effects."
)

# Rows in one backward pass. Memory grows with it, and speed hardly does.
_CHUNK = 64


@dataclass(frozen=True, eq=False)
class Jacobian:
    """A matrix with its labels. Generators and branches go by their row in the case, counted from 1."""

    values: Tensor | Factors  # (C, K), or its factors
    rows: pd.Index  # (C,) bus ids
    columns: pd.Index  # (K,), named "bus", "generator" or "branch"
    metadata: dict[str, Any]

    def to_frame(self) -> pd.DataFrame:
        """The whole matrix."""
        matrix = self.values
        if isinstance(matrix, Factors):
            require_room((len(self.rows), len(self.columns)), 1, matrix.left.device, "Work with its factors.")
            matrix = matrix.dense()
        return pd.DataFrame(matrix.numpy(), self.rows, self.columns, copy=False)


def labelled_jacobian(
    model: BurdenModel | DCOPF, demand: Tensor | None = None, *, wrt: str = "demand", factored: bool = False
) -> Jacobian:
    """The derivative of a `BurdenModel`'s burden, or of a `DCOPF`'s LMPs, in one scenario.

    `demand` is in MW, and the case's own by default. `wrt` is "demand" or a keyword of the OPF's call.
    `factored` gives the derivative in demand as a diagonal plus low rank.
    """
    opf = model.opf if isinstance(model, BurdenModel) else model
    if not isinstance(opf, DCOPF):
        raise InputError(f"model must be a DCOPF or a BurdenModel of one, not a {type(opf).__name__}")
    if wrt not in INPUTS:
        raise InputError(f"wrt is {wrt!r}; choose from {listing(INPUTS)}")
    if factored and wrt != "demand":
        raise InputError("only the Jacobian with respect to demand has a factored form")
    network, device = opf.network, opf.get_buffer("flow_limit").device
    demand = (
        as_tensor("demand", network.demand if demand is None else demand).detach().to(device, torch.float64)
    )
    if demand.dim() != 1 + (model.hours.dim() if isinstance(model, BurdenModel) else 0):
        raise InputError(f"demand must be one scenario, but has shape {tuple(demand.shape)}")
    with torch.no_grad():
        sensitivity = opf.sensitivity(demand)
    if not sensitivity.solution.solved.all():
        raise InfeasibleError('the OPF has no solution; on_failure="raise" gives the cause')
    notices = _one_sided(opf, sensitivity, wrt)
    for notice in notices:
        warnings.warn(notice, Notice, stacklevel=2)

    rows = pd.Index(network.bus_ids, name="bus")
    if isinstance(model, BurdenModel):
        rows = rows[model.burden.positions(len(rows)).cpu().numpy()]
    axis, unit = INPUTS[wrt]
    of, of_unit = ("burden", "fraction of income") if isinstance(model, BurdenModel) else ("lmp", "$/MWh")
    labels, described = _columns(network, axis)
    metadata = {
        "of": of,
        "wrt": wrt,
        "units": {"of": of_unit, "wrt": unit},
        "network": network.name,
        "smooth": bool(sensitivity.solution.smooth.all()),
        "options": _options(model, opf),
        "notices": [*network.notices, *notices],
        **described,
    }
    with torch.no_grad():
        values = _in_demand(model, demand, sensitivity, factored) if wrt == "demand" else None
    if values is None:
        values = _in_parameter(model, demand, wrt, opf.get_buffer(wrt), len(rows))
    on_host = Factors(*(part.cpu() for part in values)) if isinstance(values, Factors) else values.cpu()
    return Jacobian(on_host, rows, pd.Index(labels, name=axis), metadata)


def _in_demand(
    model: BurdenModel | DCOPF, demand: Tensor, sensitivity: Sensitivity, factored: bool
) -> Tensor | Factors:
    if isinstance(model, BurdenModel):
        return model.lmb_factors(demand) if factored else model.lmb(demand)
    rows = sensitivity.rows if sensitivity.unserved is None else sensitivity.rows * ~sensitivity.unserved
    bus = torch.arange(len(demand), device=demand.device)
    factors = Factors(torch.zeros_like(demand), rows.T @ sensitivity.response, rows, bus)
    if factored:
        return factors
    require_room((len(bus), len(bus)), 1, demand.device, "The factored form is far smaller.")
    return factors.dense()


def _in_parameter(model: BurdenModel | DCOPF, demand: Tensor, name: str, at: Tensor, rows: int) -> Tensor:
    def output(value: Tensor) -> Tensor:
        result = model(demand, **{name: value})
        return result if isinstance(result, Tensor) else result.lmp

    # The chunks and their concatenation are held together.
    require_room((rows, len(at)), 2, demand.device, "Take the gradient of the sum that you need instead.")
    with torch.no_grad():
        return torch.func.jacrev(output, chunk_size=_CHUNK)(at)


def _one_sided(opf: DCOPF, sensitivity: Sensitivity, wrt: str) -> list[str]:
    """Prices can be smooth in demand and still have a kink in a limit that another limit duplicates."""
    notices = [] if sensitivity.solution.smooth.all() else [KINK]
    if wrt == "flow_limit":
        limit = opf.get_buffer(wrt)
        flow = sensitivity.solution.flow[..., : len(limit)].abs()
        full = torch.atleast_2d((flow >= limit * (1 - 1e-9)) & (flow > 0)).any(0)
        islands = int((sensitivity.branches < 0).sum())
        if full.sum() > torch.linalg.matrix_rank(sensitivity.rows) - islands:
            notices.append(
                f"Some of the full branches (rows {listing(full.nonzero()[:, 0].add(1).tolist())}) reach "
                "their limits together, as parallel lines do. Raising one alone may change nothing: only "
                "the sum of their columns, for limits that move in step, is a derivative."
            )
    elif wrt in ("generation_min", "generation_max"):
        low, high = opf.get_buffer("generation_min"), opf.get_buffer("generation_max")
        fixed = (low == high).cpu().numpy() & opf.network.generators.in_service
        if fixed.any():
            notices.append(
                f"Units whose minimum equals their maximum, so that their columns are one-sided: "
                f"{fixed.sum():,} (rows {listing(np.flatnonzero(fixed) + 1)})."
            )
    return notices


def _columns(network: Network, axis: str) -> tuple[np.ndarray, dict[str, Any]]:
    """The labels, and what the metadata says of the elements that they stand for."""
    ids, units, branches = network.bus_ids, network.generators, network.branches
    if axis == "generator":
        return np.arange(len(units.bus)) + 1, {
            "generators": {"bus": ids[units.bus].tolist(), "name": list(units.names)}
        }
    if axis == "branch":
        ends = {"from_bus": ids[branches.from_bus].tolist(), "to_bus": ids[branches.to_bus].tolist()}
        return np.arange(len(branches.limit)) + 1, {"branches": ends}
    return ids, {}


def _options(model: BurdenModel | DCOPF, opf: DCOPF) -> dict[str, Any]:
    given = opf._options
    options: dict[str, Any] = {
        "shedding_price": given.shedding_price,
        "flow_penalty": given.flow_penalty,
        "dc_lines": given.dc_lines,
        "losses": opf.base_flow is not None,
    }
    if isinstance(model, BurdenModel):
        options |= {"tariff": type(model.tariff).__name__, "hours": float(model.hours.detach().sum())}
    return options
