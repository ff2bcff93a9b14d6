"""Jacobians of burden and of prices, labelled with the case's ids."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlmb.equity.factors import Factors
from torchlmb.equity.linearisation import Linearisation
from torchlmb.equity.model import BurdenModel
from torchlmb.equity.room import require_room
from torchlmb.errors import InfeasibleError, InputError, Notice, listing
from torchlmb.lazy import importing
from torchlmb.network.grid import Network
from torchlmb.opf.dc.inputs import INPUTS
from torchlmb.opf.dcopf import DCOPF
from torchlmb.opf.solution import BALANCE, Sensitivity
from torchlmb.tensors.checks import as_tensor
from torchlmb.tensors.modules import provides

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
    network, device = opf.network, opf.flow_limit.device
    demand = (
        as_tensor("demand", network.demand if demand is None else demand).detach().to(device, torch.float64)
    )
    if demand.dim() != 1 + (model.hours.dim() if isinstance(model, BurdenModel) else 0):
        raise InputError(f"demand must be one scenario, but has shape {tuple(demand.shape)}")
    with torch.no_grad():
        solve = model.linearise(demand) if isinstance(model, BurdenModel) else None
    return label(model, demand, solve, wrt, factored)[0]


@torch.no_grad()
def label(
    model: BurdenModel | DCOPF, demand: Tensor, solve: Linearisation | None, wrt: str, factored: bool
) -> tuple[Jacobian, Sensitivity]:
    """The same from a burden model's solve, if there is one, with the OPF's sensitivity."""
    opf = cast(DCOPF, model.opf) if isinstance(model, BurdenModel) else model
    network, sensitivity = opf.network, (solve and solve.sensitivity) or opf.sensitivity(demand)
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
    if wrt == "demand" and solve is not None:
        values = solve.factors() if factored else solve.matrix()
    elif wrt == "demand" and provides(opf, "linearise"):
        values = _of_prices(sensitivity, factored)
    elif factored:
        raise InputError(f"a {type(opf).__name__} with a forward of its own has no factored Jacobian")
    else:
        values = _by_autograd(model, demand, wrt, demand if wrt == "demand" else getattr(opf, wrt), len(rows))
    on_host = Factors(*(part.cpu() for part in values)) if isinstance(values, Factors) else values.cpu()
    return Jacobian(on_host, rows, pd.Index(labels, name=axis), metadata), sensitivity


def _of_prices(sensitivity: Sensitivity, factored: bool) -> Tensor | Factors:
    lmp = sensitivity.solution.lmp
    rows = sensitivity.rows if sensitivity.unserved is None else sensitivity.rows * ~sensitivity.unserved
    bus = torch.arange(len(lmp), device=lmp.device)
    factors = Factors(torch.zeros_like(lmp), rows.T @ sensitivity.response, rows, bus)
    if factored:
        return factors
    require_room((len(bus), len(bus)), 1, lmp.device, "The factored form is far smaller.")
    return factors.dense()


def _by_autograd(model: BurdenModel | DCOPF, demand: Tensor, name: str, at: Tensor, rows: int) -> Tensor:
    def output(value: Tensor) -> Tensor:
        result = model(value) if name == "demand" else model(demand, **{name: value})
        return result if isinstance(result, Tensor) else result.lmp

    # The chunks and their concatenation are held together.
    require_room((rows, len(at)), 2, demand.device, "Take the gradient of the sum that you need instead.")
    with importing:  # its first call loads torch's compiler
        return torch.func.jacrev(output, chunk_size=_CHUNK)(at.detach())


def _one_sided(opf: DCOPF, sensitivity: Sensitivity, wrt: str) -> list[str]:
    """Prices can be smooth in demand and still have a kink in a limit that another limit duplicates."""
    notices = [] if sensitivity.solution.smooth.all() else [KINK]
    if wrt == "flow_limit":
        limit = opf.flow_limit
        flow = sensitivity.solution.flow[..., : len(limit)].abs()
        full = torch.atleast_2d((flow >= limit * (1 - 1e-9)) & (flow > 0)).any(0)
        islands = int((sensitivity.branches == BALANCE).sum())
        if full.sum() > torch.linalg.matrix_rank(sensitivity.rows) - islands:
            notices.append(
                f"Some of the full branches (rows {listing(full.nonzero()[:, 0].add(1).tolist())}) reach "
                "their limits together, as parallel lines do. Raising one alone may change nothing: only "
                "the sum of their columns, for limits that move in step, is a derivative."
            )
    elif wrt in ("generation_min", "generation_max"):
        low, high = opf.generation_min, opf.generation_max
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
    options = asdict(opf.options) | {"losses": opf.base_flow is not None}
    if isinstance(model, BurdenModel):
        options |= {"tariff": type(model.tariff).__name__, "hours": float(model.hours.detach().sum())}
    return options
