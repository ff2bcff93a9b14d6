"""The DC optimal power flow as a PyTorch module."""

import hashlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchlmb.errors import InputError, Notice
from torchlmb.network.grid import Network
from torchlmb.network.topology import Topology
from torchlmb.opf import arguments, backends, failure
from torchlmb.opf.checks import as_tensor
from torchlmb.opf.market import Market, Options, Watchlist
from torchlmb.opf.offers import Inputs
from torchlmb.opf.opaque import opaque, uncompiled
from torchlmb.opf.pivot import OPTIMAL
from torchlmb.opf.precise import Precise
from torchlmb.opf.program import FREE, IDLE, Point, positions
from torchlmb.opf.regime import Layout, Regime
from torchlmb.opf.search import Search
from torchlmb.opf.solution import Sensitivity, Solution

# A flow penalty puts every line in the dense KKT system.
MOST_PENALISED_BRANCHES = 5000


class _Found(NamedTuple):
    """The search's results that have no batch dimension."""

    search: Search
    watch: Watchlist
    layout: Layout
    binding: Tensor


class DCOPF(Precise):
    """Least-cost dispatch under MATPOWER's DC model, with exact derivatives.

    Args:
        network: the grid.
        on_failure: for a scenario with no solution, `"raise"` an error or `"mask"` it with NaN.
        shedding_price: $/MWh at which demand may go unserved.
        flow_penalty: τ, in $/MW²h: adds ½·τ·Σ flow² to the cost.
        derivative: `"exact"` differentiates the regime's KKT system; `"solver"` leaves it to cvxpylayers.
        dc_lines: whether to dispatch the case's DC lines.
        losses: `True` for marginal losses at the flows of the case's own lossless optimum, or the
            flows (M,) in MW at which to take them.
    """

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
        if losses is not False:
            self.base_flow = self._lossless_flow() if losses is True else arguments.base_flow(losses, network)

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
        return uncompiled(self._solve)(demand, dict(zip(Inputs._fields[1:], overrides, strict=True)))[0]

    def sensitivity(self, demand: Tensor, **overrides: Tensor | float | None) -> Sensitivity:
        """The solution, with its prices split by cause and their derivative in factored form."""
        return uncompiled(self._solve)(demand, overrides)[1]()

    @property
    def layer_solves(self) -> int:
        """How many scenarios have gone to the `CvxpyLayer`, since no known regime led to their optimum."""
        return sum(search.layer_solves for search in self._searches.values())

    @contextmanager
    def _forgetting(self) -> Iterator[None]:
        """Discard what is learnt inside, so that the next call repeats even the rounding of this one."""
        memories = {device: search.memory for device, search in self._searches.items()}
        try:
            yield
        finally:
            self._searches = {device: self._searches[device] for device in memories}
            for device, memory in memories.items():
                self._searches[device].memory = memory

    def _solve(self, demand: Any, overrides: dict[str, Any]) -> tuple[Solution, Callable[[], Sensitivity]]:
        demand = as_tensor("demand", demand, None if isinstance(demand, Tensor) else self.flow_limit.device)
        defaults = {name: getattr(self, name) for name in Inputs._fields[1:]}
        inputs, batch = arguments.gather(self.network, demand, defaults, overrides)
        shelf: list[_Found] = []

        def find(*tensors: Tensor) -> tuple[Tensor, ...]:
            found, *results = self._find(Inputs(*tensors), batch)
            shelf.append(found)
            return tuple(results)

        *start, which, solved, smooth = opaque(find, *inputs)
        search, watch, layout, binding = shelf.pop()
        market = search.market

        # From here on the regime is fixed, and autograd sees one Newton step on its KKT system.
        program = market.program(inputs, watch)
        regime = Regime(program, layout._replace(which=which))
        point = regime.step(program, Point(*start))
        amounts, prices = point.values[:, : program.offers], point.duals @ watch.rows
        flow = market.flows(amounts, inputs.demand)
        if self.derivative == "solver":
            amounts, flow, prices = _through_layer(search, inputs, solved, (amounts, flow, prices))
        generation, on_links, shed = market.offers.by_element(amounts)
        cost = market.offers.cost(amounts, *(term[:, : program.offers] for term in program[2:4]))
        if self._options.flow_penalty:
            cost = cost + self._options.flow_penalty / 2 * flow.square().sum(-1)
        if self._options.dc_lines:
            flow = torch.cat([flow, on_links], 1)

        def shaped(values: Tensor) -> Tensor:
            if values.is_floating_point():
                if self.on_failure == "mask":
                    values = torch.where(solved.reshape(-1, *[1] * (values.dim() - 1)), values, torch.nan)
                values = values.to(demand.dtype)
            return values.reshape((*batch, *values.shape[1:]))

        lmp = market.capped(prices, point, inputs.demand)
        solution = Solution(*map(shaped, (lmp, generation, flow, cost, shed, solved, smooth)))

        def sensitivity() -> Sensitivity:
            branches = nn.functional.pad(watch.corridors, (len(market.fixed_loss), 0), value=-1)
            unserved = market.unserved(point, inputs.demand)
            return Sensitivity(
                solution,
                watch.rows[binding].to(demand.dtype),
                branches[binding],
                shaped(point.duals[:, binding]),
                shaped(regime.response(binding)),
                None if unserved is None else shaped(unserved),
                market.loss_factor.to(demand.dtype, copy=True),
            )

        return solution, sensitivity

    def _find(self, inputs: Inputs, batch: torch.Size) -> tuple[Any, ...]:
        """Everything that branches on values. It runs inside `opaque`."""
        count = torch.broadcast_shapes(*(field.shape[:1] for field in inputs))
        inputs = inputs._replace(demand=inputs.demand.expand(*count, -1))
        arguments.check_values(self._topology, inputs, batch)
        device = inputs.demand.device
        if device not in self._searches:
            self._searches[device] = Search(Market(self._topology, self._options, self.base_flow, device))
        search = self._searches[device]
        with search.lock:
            watch, point, verdict, smooth = search.solve(inputs)
            failure.report(search, inputs, verdict, batch, mask=self.on_failure == "mask")

        program, solved = search.market.program(inputs, watch), verdict == OPTIMAL
        failed = positions(~solved)
        point.status[failed, : program.offers], point.status[failed, program.offers :] = IDLE, FREE
        point.values[failed], point.duals[failed] = 0.0, 0.0
        layout = Layout.of(program, point.status)
        binding = ~layout.loose.all(0)
        binding[: len(search.market.fixed_loss)] = True
        return _Found(search, watch, layout, positions(binding)), *point, layout.which, solved, smooth

    def _lossless_flow(self) -> Tensor:
        lossless = self._searches
        with torch.no_grad():
            solution = self(self.network.demand)
        if not solution.solved:
            raise InputError("losses=True needs the case's own demand to be feasible; pass flows instead")
        lossless.clear()
        return solution.flow[: len(self.flow_limit)]

    def extra_repr(self) -> str:
        network = self.network
        return f"{len(network.bus_ids)} buses, {len(network.generators.bus)} generators, {len(self.flow_limit)} branches"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_searches": {}}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        theirs = state_dict.get(f"{prefix}fingerprint")
        if theirs is not None and not torch.equal(theirs.cpu(), self.fingerprint.cpu()):
            raise InputError("this state dict is from a network with other buses, branches or generators")
        super()._load_from_state_dict(state_dict, prefix, *rest)
        if self.base_flow is not None:
            self._searches = {}


def _fingerprint(network: Network) -> Tensor:
    """A hash of what gives a state dict's rows their meaning. Stored dicts hold it, so it must not change."""
    branches = network.branches
    columns = (network.bus_ids, network.generators.bus, branches.from_bus, branches.to_bus)
    digest = hashlib.sha256(b"|".join(np.asarray(column, dtype="<i8").tobytes() for column in columns))
    return torch.tensor(list(digest.digest()), dtype=torch.uint8, device="cpu")


def _through_layer(
    search: Search, inputs: Inputs, solved: Tensor, exact: tuple[Tensor, ...]
) -> tuple[Tensor, ...]:
    """The exact values, carrying the gradients of the layer's own backward pass."""
    scenarios = positions(solved)
    if not (len(scenarios) and torch.is_grad_enabled() and any(field.requires_grad for field in inputs)):
        return exact
    search.layer_solves += len(scenarios)
    failures = {}
    for backend in backends.DIFFERENTIATING:
        answer = search.layers.solve(backend, inputs.take(scenarios))
        if not isinstance(answer, Exception):
            return tuple(
                value.detach().index_add(0, scenarios, rough - rough.detach())
                for value, rough in zip(exact, answer[:3], strict=True)
            )
        failures[backend] = answer
    raise failure.solver_error('derivative="solver" failed', failures)
