"""What to build: lines and generators ranked by the burden that more capacity relieves.

Each upgrade is solved for, since a derivative misleads here in three ways. It gives each of two parallel
lines half the credit, though neither relieves anything alone. At a kink it holds on one side only. And with
linear costs it is zero, even a hair from where the price falls.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlmb.equity.gradients import recordable
from torchlmb.equity.model import BurdenModel, require_dcopf
from torchlmb.equity.pricing import Priced
from torchlmb.errors import InputError, listing
from torchlmb.network.names import unit_name
from torchlmb.network.topology import Topology
from torchlmb.opf.dcopf import DCOPF
from torchlmb.tensors.checks import as_tensor

if TYPE_CHECKING:
    import pandas as pd

# A limit counts as reached within this share of the total load. Listing too many costs only time.
REACHED = 1e-8
# A change below this share of a value is the rounding of a second solve.
ROUNDING = 1e-11
# Upgrades are solved in batches of about this many numbers.
BATCH_ENTRIES = 1 << 20
KINDS = {"flow_limit": "line", "generation_max": "generator"}


class _Upgrade(NamedTuple):
    limit: str  # the OPF's keyword
    positions: list[int]
    shares: list[float]  # of the added capacity
    name: str


@torch.no_grad()
def rank_upgrades(
    model: BurdenModel,
    demand: Tensor,
    measure: Callable[[Tensor], Tensor] | None = None,
    *,
    added: float = 1.0,
    **overrides: Any,
) -> "pd.DataFrame":
    """Solve again with `added` MW more on each line and generator that is at its limit, one at a time.

    Args:
        model: its OPF must be a `DCOPF`. Further keywords go on to it.
        demand: as for the model. The scenarios of a batch are averaged.
        measure: what to relieve, from burden (..., C) to (...), such as `mean_burden` over the households
            of a chosen group. By default it is the sum over groups, as in equation (19).
        added: MW, in every period. Parallel branches are raised together, and share it as they share flow.

    Returns:
        A row an upgrade, best first: `kind` ("line" or "generator"), `positions` (a tuple of branches or of
        one generator), `name`, `relief` (the fall in the measure, negative if it rises) and `saving` (the
        fall in the OPF's cost, in $ over the model's hours).
    """
    require_dcopf(model, "rank_upgrades")
    if not 0 < added < math.inf:
        raise InputError(f"added must be a positive, finite number of MW, but is {added}")
    demand = as_tensor("demand", demand).double()
    return ranked(model, model.priced(demand, **overrides), measure, added, overrides)


@torch.no_grad()
def ranked(
    model: BurdenModel,
    base: Priced,
    measure: Callable[[Tensor], Tensor] | None,
    added: float,
    overrides: dict[str, Any],
) -> "pd.DataFrame":
    """The same from a solve that has been made, with these keywords."""
    import pandas as pd  # slow to import, and models need none of it

    opf = require_dcopf(model, "rank_upgrades")
    if not (base.solved.numel() and base.solved.all()):
        raise InputError("demand must hold at least one scenario, and only ones that the OPF can solve")
    demand = base.demand.reshape(base.result.lmp.shape)
    limits = {}
    for name in KINDS:
        own, given = getattr(opf, name), overrides.get(name)
        limit = as_tensor(name, own if given is None else given, demand.device).double()
        limits[name] = limit.expand(*limit.shape[:-1], len(own))

    def outcomes(priced: Priced) -> Iterator[tuple[float, float]]:
        burdens = priced.masked(priced.burden).reshape(-1, *base.solved.shape, len(model.burden.income))
        costs = (priced.result.cost.reshape(len(burdens), -1, len(priced.hours)) @ priced.hours).mean(-1)
        for burden, cost in zip(burdens, costs, strict=True):
            yield _measured(measure, burden), float(cost)

    before = next(outcomes(base))
    after: list[tuple[float, float]] = []
    upgrades = list(_at_limits(Topology(opf.network), limits, _reached(opf, base, overrides | limits)))
    size = max(1, BATCH_ENTRIES // (demand.numel() + base.result.flow.numel()))
    for name, limit in limits.items():
        waiting = (upgrade for upgrade in upgrades if upgrade.limit == name)
        while batch := list(islice(waiting, size)):
            more = limit.new_zeros(len(batch), limit.shape[-1])
            for row, upgrade in zip(more, batch, strict=True):
                row[upgrade.positions] = added * row.new_tensor(upgrade.shares)
            raised = limit + more.view(len(batch), *[1] * (demand.dim() - 1), -1)
            after += outcomes(model.priced(demand, **{**overrides, name: raised}))

    fall = np.array(before) - np.reshape(after, (-1, 2))
    fall[np.abs(fall) <= ROUNDING * np.abs(before)] = 0.0
    labels = [(KINDS[upgrade.limit], tuple(upgrade.positions), upgrade.name) for upgrade in upgrades]
    table = pd.DataFrame(labels, columns=["kind", "positions", "name"]).assign(
        relief=fall[:, 0], saving=fall[:, 1]
    )
    # Reliefs that differ only by rounding are tied, and the larger saving goes first.
    order = np.argsort(-fall[:, 0], kind="stable")
    tier = np.cumsum(np.diff(fall[order, 0], prepend=np.inf) < -ROUNDING * abs(before[0]))
    return table.iloc[order[np.lexsort((-fall[order, 1], tier))]].reset_index(drop=True)


def _measured(measure: Callable[[Tensor], Tensor] | None, burden: Tensor) -> float:
    value = burden.sum(-1) if measure is None else as_tensor("the measure", measure(burden))
    if value.shape not in ((), burden.shape[:-1]):
        raise InputError(
            f"measure must give one number a scenario, {tuple(burden.shape[:-1])}, not {tuple(value.shape)}"
        )
    return float(value.mean())


def _reached(opf: DCOPF, base: Priced, keywords: dict[str, Any]) -> dict[str, Tensor]:
    """Whether each limit is reached, (..., M) and (..., K). Raising any other changes nothing."""
    solution, slack = base.result, REACHED * max(float(base.demand.abs().sum(-1).max()), 1.0)
    values = solution.flow[..., : len(opf.flow_limit)].abs(), solution.generation
    reached = {name: value >= keywords[name] - slack for name, value in zip(KINDS, values, strict=True)}
    if opf.options.spread is not None:
        # A limit that binds in part of the window leaves room on average, but has a shadow price.
        with torch.inference_mode(False), torch.enable_grad():
            given = {name: recordable(value) for name, value in keywords.items()}
            limits = {name: given[name].detach().expand_as(reached[name]).requires_grad_() for name in KINDS}
            cost = opf(base.demand.reshape(solution.lmp.shape).clone(), **given | limits).cost.sum()
            for name, price in zip(KINDS, torch.autograd.grad(cost, list(limits.values())), strict=True):
                reached[name] = reached[name] | (price < -ROUNDING * solution.lmp.abs().max())
    return reached


def _at_limits(
    topology: Topology, limits: dict[str, Tensor], reached: dict[str, Tensor]
) -> Iterator[_Upgrade]:
    """Lines, then generators, that reach their limit in any scenario."""
    network = topology.network
    ids, branches, generators = network.bus_ids, network.branches, network.generators

    def ever(mask: Tensor) -> np.ndarray:
        return mask[None].flatten(0, -2).any(0).cpu().numpy()

    leader, ratio = topology.corridors()
    for first in np.unique(leader[ever(reached["flow_limit"]) & branches.in_service]):
        members = np.flatnonzero(leader == first)
        shares = np.abs(ratio[members]) / np.abs(ratio[members]).sum()
        ends = f"bus {ids[branches.from_bus[first]]} to {ids[branches.to_bus[first]]}"
        name = f"{'branches' if len(members) > 1 else 'branch'} {listing(members)} ({ends})"
        yield _Upgrade("flow_limit", members.tolist(), shares.tolist(), name)

    # A condenser or a dispatchable load has no capacity to add to, and its costs are not those of a plant.
    maximum = limits["generation_max"]
    for unit in np.flatnonzero(ever(reached["generation_max"]) & ever(maximum > 0) & generators.in_service):
        yield _Upgrade("generation_max", [int(unit)], [1.0], str(unit_name(network, unit)))
