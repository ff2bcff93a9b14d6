"""The DC optimal power flow as a PyTorch module."""

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchlmb.errors import InputError, Notice
from torchlmb.network.grid import Network
from torchlmb.network.topology import Topology
from torchlmb.opf import arguments, failure, routes
from torchlmb.opf.atlas import Atlas
from torchlmb.opf.checks import as_tensor
from torchlmb.opf.finding import Charted, Finding, Pivoted
from torchlmb.opf.market import Market, Options
from torchlmb.opf.offers import Inputs
from torchlmb.opf.opaque import differentiable, opaque, uncompiled
from torchlmb.opf.pivot import OPTIMAL
from torchlmb.opf.precise import Precise
from torchlmb.opf.results import Results
from torchlmb.opf.search import Search
from torchlmb.opf.solution import Sensitivity, Solution

# A flow penalty puts every line in the dense KKT system.
MOST_PENALISED_BRANCHES = 5000
LOSS_ROUNDS = 6


class DCOPF(Precise):
    """Least-cost dispatch under MATPOWER's DC model, with exact derivatives.

    Args:
        network: the grid.
        on_failure: for a scenario with no solution, `"raise"` an error or `"mask"` it with NaN.
        shedding_price: $/MWh at which demand may go unserved.
        flow_penalty: τ, in $/MW²h: adds ½·τ·Σ flow² to the cost.
        derivative: `"exact"` differentiates the regime's KKT system; `"solver"` leaves it to cvxpylayers.
        dc_lines: whether to dispatch the case's DC lines.
        losses: `True` for marginal losses at the flows of the case's own demand, or the
            flows (M,) in MW at which to take them.
    """

    flow_limit: Tensor
    fingerprint: Tensor
    base_flow: Tensor | None

    def __init__(
        self,
        network: Network,
        *,
        on_failure: Literal["raise", "mask"] = "raise",
        shedding_price: float | None = None,
        flow_penalty: float = 0.0,
        derivative: Literal["exact", "solver"] = "exact",
        dc_lines: bool = False,
        losses: bool | Tensor = False,
    ) -> None:
        super().__init__()
        arguments.check_options(network, on_failure, derivative, shedding_price, flow_penalty)
        if flow_penalty and network.branches.in_service.sum() > MOST_PENALISED_BRANCHES:
            raise InputError(f"flow_penalty works on at most {MOST_PENALISED_BRANCHES} branches; use 0")
        if not dc_lines and (count := network.dc_lines.in_service.sum()):
            message = f"the case's {count} DC line(s) are left off; pass dc_lines=True to dispatch them"
            warnings.warn(message, Notice, stacklevel=2)
        self.network, self.on_failure, self.derivative = network, on_failure, derivative
        price = None if shedding_price is None else float(shedding_price)
        self._options = Options(price, float(flow_penalty), bool(dc_lines))
        self._topology = Topology(network)
        self._searches: dict[torch.device, Search] = {}
        for name in Inputs._fields[1:]:
            self.register_buffer(name, getattr(network, name))
        self.register_buffer("fingerprint", _fingerprint(network))
        self.register_buffer("base_flow", None)
        if losses is True:
            self._find_base_flow()
        elif losses is not False:
            self.base_flow = arguments.base_flow(losses, network)

    def forward(
        self,
        demand: Tensor,
        *,
        linear_cost: Tensor | float | None = None,
        quadratic_cost: Tensor | float | None = None,
        generation_min: Tensor | float | None = None,
        generation_max: Tensor | float | None = None,
        flow_limit: Tensor | float | None = None,
    ) -> Solution:
        """Solve for `demand` (..., N) in MW.

        Each keyword replaces the network's values: a scalar, or (..., K) by generator or (..., M) by
        branch, broadcast against the batch. Results have the dtype and device of `demand`.
        """
        overrides = (linear_cost, quadratic_cost, generation_min, generation_max, flow_limit)
        return uncompiled(self._solve)(demand, dict(zip(Inputs._fields[1:], overrides, strict=True))).solution

    def sensitivity(self, demand: Tensor, **overrides: Tensor | float | None) -> Sensitivity:
        """The solution, with its prices split by cause and their derivative in factored form."""
        return uncompiled(self._solve)(demand, overrides).sensitivity()

    @property
    def layer_solves(self) -> int:
        """How many scenarios have gone to the `CvxpyLayer`, since no known regime led to their optimum."""
        return sum(search.layer_solves for search in self._searches.values())

    @contextmanager
    def _forgetting(self) -> Iterator[None]:
        """Discard what is learnt inside, so that the next call repeats even the rounding of this one."""
        memories = {device: (search, search.memory) for device, search in self._searches.items()}
        try:
            yield
        finally:
            self._searches = {}
            for device, (search, memory) in memories.items():
                self._searches[device], search.memory = search, memory

    def _solve(self, demand: Any, overrides: dict[str, Any]) -> Results:
        demand = as_tensor("demand", demand, None if isinstance(demand, Tensor) else self.flow_limit.device)
        defaults = {name: getattr(self, name) for name in Inputs._fields[1:]}
        inputs, batch = arguments.gather(self.network, demand, defaults, overrides)
        given = [value for value in (*defaults.values(), *overrides.values()) if isinstance(value, Tensor)]
        only_demand = not any(map(differentiable, given))
        kept: list[tuple[Search, Finding]] = []

        def find(*tensors: Tensor) -> tuple[Tensor, ...]:
            # Only what has a batch dimension can leave `opaque` as a result, so the rest is kept aside.
            search, finding = self._find(Inputs(*tensors), batch, only_demand)
            kept.append((search, finding))
            return finding.scenarios

        tensors = opaque(find, *inputs)
        search, finding = kept.pop()
        market, source = search.market, finding.source
        if isinstance(source, Atlas):
            dispatch = routes.by_chart(market, source, inputs.demand, Charted(*tensors))
        else:
            dispatch = routes.by_newton(market, finding.watch, source, inputs, Pivoted(*tensors))
        *_, verdict, smooth = tensors
        solved = verdict == OPTIMAL
        if self.derivative == "solver":
            dispatch = routes.by_solver(search, inputs, solved, smooth, dispatch)
        return Results(market, finding, dispatch, solved, smooth, batch, demand.dtype)

    def _find(self, inputs: Inputs, batch: torch.Size, only_demand: bool) -> tuple[Search, Finding]:
        """Everything that branches on values. It runs inside `opaque`."""
        count = next((len(field) for field in inputs if len(field) != 1), 1)
        if count != batch.numel():  # vmap has folded its dimension into the batch
            batch = torch.Size([count // batch.numel(), *batch])
            inputs = inputs._replace(demand=inputs.demand.expand(count, -1))
        shared = all(len(field) == 1 for field in inputs[1:])
        # Shedding is bounded by the demand itself, which no chart allows for.
        charted = count and only_demand and shared and self._options.shedding_price is None
        search = self._search(inputs.demand.device)
        with search.lock:
            known = search.knows(inputs)
            arguments.check_demand(self._topology, inputs.demand, batch)
            if not known:
                arguments.check_costs_and_limits(self._topology, inputs, batch)
            finding = search.charted(inputs, known) if charted else search.regimes(inputs)
            if finding.failed:
                verdict = finding.scenarios.verdict
                failure.report(search, inputs, verdict, batch, mask=self.on_failure == "mask")
        return search, finding

    def _search(self, device: torch.device) -> Search:
        search, flow = self._searches.get(device), self.base_flow
        if flow is not None:  # the buffer may have been loaded, edited or swapped since the last call
            flow = torch.func.debug_unwrap(flow).detach().to(device, torch.float64, copy=True)
        if search is None or not search.market.has_base_flow(flow):
            search = self._searches[device] = Search(Market(self._topology, self._options, flow, device))
        return search

    def _find_base_flow(self) -> None:
        """Losses move the dispatch, which moves the losses. A running mean keeps that from oscillating."""
        for count in range(1, LOSS_ROUNDS + 1):
            solution = self(self.network.demand)
            if not solution.solved:
                raise InputError("losses=True needs the case's own demand to be feasible; pass flows instead")
            flow = solution.flow[: len(self.flow_limit)]
            self.base_flow = flow if self.base_flow is None else self.base_flow.lerp(flow, 2 / (count + 1))
        self._searches = {}

    def extra_repr(self) -> str:
        buses, units = len(self.network.bus_ids), len(self.network.generators.bus)
        return f"{buses} buses, {units} generators, {len(self.flow_limit)} branches"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_searches": {}}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        theirs = state_dict.get(f"{prefix}fingerprint")
        if theirs is not None and not torch.equal(theirs.cpu(), self.fingerprint.cpu()):
            raise InputError("this state dict is from a network with other buses, branches or generators")
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _fingerprint(network: Network) -> Tensor:
    """A hash of what gives a state dict's rows their meaning. Stored dicts hold it, so it must not change."""
    branches = network.branches
    columns = (network.bus_ids, network.generators.bus, branches.from_bus, branches.to_bus)
    digest = hashlib.sha256(b"|".join(np.asarray(column, dtype="<i8").tobytes() for column in columns))
    return torch.tensor(list(digest.digest()), dtype=torch.uint8, device="cpu")
