"""What the transmission OPF modules share: options, defaults, engines, failure reports and stored state."""

import copy
import hashlib
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchlmb.errors import InputError, Notice
from torchlmb.network.bridges import bridges
from torchlmb.network.grid import Network
from torchlmb.network.topology import Topology
from torchlmb.opf.constraints import Constraints
from torchlmb.opf.dc import inputs, results
from torchlmb.opf.dc.formulation import DCFormulation
from torchlmb.opf.dc.inputs import KEYWORDS, Keywords, Options, RowKeywords, Switching
from torchlmb.opf.dc.outages import bridge_notice, tell_of_new_bridges
from torchlmb.opf.dc.results import Found, Shaped
from torchlmb.opf.dc.values import check_demand, check_keywords, check_switching
from torchlmb.opf.engine import Engine, switched_engine
from torchlmb.opf.failure import OnFailure, report_unsolved
from torchlmb.opf.switching import Call, Group, grouped, solve_in_groups, sources, with_open_branches
from torchlmb.qp.derivative import Attached
from torchlmb.qp.formulation import Scenarios
from torchlmb.qp.program import OPTIMAL, Optimum
from torchlmb.qp.solver import Search
from torchlmb.tensors.batch import batch_shape, flatten, positions, take
from torchlmb.tensors.checks import check_choice, check_width
from torchlmb.tensors.modules import Float64Module
from torchlmb.tensors.transforms import recordable, revealed

Model = TypeVar("Model", bound=torch.nn.Module)

# Keywords with no default of the module's own, until one is assigned. Stored modules may lack them.
_UNSET = ("emergency_limit", "constraint_max", *Switching._fields)


class OPF(Float64Module):
    """A network with the options that `DCOPF` describes, and the defaults of a call's keywords."""

    generation_min: Tensor
    generation_max: Tensor
    flow_limit: Tensor
    fingerprint: Tensor
    base_flow: Tensor | None
    constraint_max: Tensor | None

    def __init__(
        self,
        network: Network,
        *,
        on_failure: OnFailure = "raise",
        shedding_price: float | None = None,
        flow_penalty: float = 0.0,
        derivative: Literal["exact", "solver"] = "exact",
        dc_lines: bool = False,
        losses: bool | Tensor = False,
        spread: float | Tensor | None = None,
        contingencies: Literal["all"] | Sequence[int] | Tensor | None = None,
        constraints: Constraints | None = None,
        search: Search = "auto",
    ) -> None:
        super().__init__()
        self._options = inputs.checked_options(
            network, shedding_price, flow_penalty, dc_lines, spread, contingencies, constraints
        )
        check_choice("on_failure", on_failure, ("raise", "mask"))
        search = os.environ.get("TORCHLMB_SEARCH", search) if search == "auto" else search  # type: ignore[assignment]
        check_choice("search", search, ("auto", "compiled", "torch"))
        check_choice("derivative", derivative, ("exact", "solver"))
        if derivative == "solver" and self._options.spread is not None:
            raise InputError(
                'derivative="solver" knows nothing of the steps that a spread counts; use "exact"'
            )
        for notice in inputs.dc_line_notices(network, dc_lines):
            warnings.warn(notice, Notice, stacklevel=2)
        if self._options.contingencies == "all" and len(splitting := np.flatnonzero(bridges(network))):
            warnings.warn(bridge_notice(network, splitting), Notice, stacklevel=2)
        self.network, self.on_failure, self.derivative = network, on_failure, derivative
        self.search, self._topology = search, Topology(network)
        self._engines: dict[Any, Engine] = {}
        for name in Keywords._fields:
            self.register_buffer(name, getattr(network, name))
        self.register_buffer("fingerprint", _fingerprint(network))
        for name in ("base_flow", *_UNSET):
            self.register_buffer(name, None)
        if self._options.contingencies is not None:
            rating = torch.tensor(network.branches.emergency_rating, device="cpu")
            self.register_buffer("_emergency_rating", rating, persistent=False)
        if self._options.constraints is not None:
            self.constraint_max = torch.tensor(self._options.constraints.maximum, device="cpu")
        if losses is True:
            self._find_base_flow()
        elif losses is not False:
            self.base_flow = inputs.base_flow(losses, network)

    @property
    def layer_solves(self) -> int:
        """How many scenarios have gone to the `CvxpyLayer`, since no known regime led to their optimum."""
        return sum(engine.layers.solves for engine in self._engines.values())

    @property
    def options(self) -> Options:
        """The constructor's arguments that shape the program."""
        return self._options

    @property
    def keywords(self) -> Keywords | RowKeywords:
        """The default of each cost and limit, whether it is held as a buffer or as a parameter."""
        defaults = self.defaults()
        if isinstance(defaults, RowKeywords) and len(rating := defaults.emergency_limit):
            return defaults._replace(emergency_limit=torch.where(rating.isnan(), self.flow_limit, rating))
        return defaults

    def default(self, name: str) -> Tensor:
        """The value that a keyword has if a call leaves it out."""
        if name not in Switching._fields:  # one that means nothing to this module has no elements
            return getattr(self.keywords, name, self.flow_limit[:0])
        if (own := getattr(self, name)) is not None:
            return own
        reactance = torch.tensor(self.network.branches.reactance, device=self.flow_limit.device)
        return reactance if name == "reactance" else torch.ones_like(reactance)

    def held(self) -> dict[str, Tensor]:
        """The keywords for which the module holds a value."""
        return {name: value for name in KEYWORDS if (value := getattr(self, name)) is not None}

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments for a module like this one."""
        flow = plain_base_flow(self)
        own = {"network": self.network, "on_failure": self.on_failure, "derivative": self.derivative}
        return own | {"search": self.search, "losses": False if flow is None else flow} | vars(self._options)

    def rebuilt(self, **changes: Any) -> "OPF":
        """A module with some of the constructor's arguments changed. `held()` has our own keywords."""
        raise NotImplementedError

    def gather(self, demand: Tensor, overrides: dict[str, Any]) -> Call:
        """A call's inputs with one batch dimension. Their shapes are checked, and their values are not."""
        check_width("demand", demand, len(self.network.bus_ids), "bus")
        defaults, switches = self.defaults(), self.switches(overrides)
        values = inputs.keyword_values(defaults, overrides, demand.device)
        batch = batch_shape({"demand": demand, **values, **(switches or {})})
        scenarios = inputs.flattened(demand, type(defaults)(**values), batch)
        if switches is None:
            return Call(scenarios, batch, None, None)
        switches = {name: value.to(demand.device) for name, value in switches.items()}
        switching = Switching(*(flatten(value, batch) for value in switches.values()))
        return Call(scenarios, batch, switching, sources(switches, batch))

    @contextmanager
    def forgetting(self) -> Iterator[None]:
        """Discard what is learnt inside, so that the next call repeats even the rounding of this one."""
        with ExitStack() as stack:
            stack.callback(setattr, self, "_engines", dict(self._engines))
            for engine in self._engines.values():
                stack.enter_context(engine.solver.forgetting())
            yield

    def defaults(self) -> Keywords | RowKeywords:
        """As `keywords`, but an emergency limit is NaN where it follows the flow limit."""
        plain, options = [getattr(self, name) for name in Keywords._fields], self._options
        if options.contingencies is None and options.constraints is None:
            return Keywords(*plain)
        rating: Any = self._emergency_rating if options.contingencies else self.flow_limit[:0]
        if options.contingencies and self.emergency_limit is not None:
            rating = self.emergency_limit
        maximum = self.flow_limit[:0] if self.constraint_max is None else self.constraint_max
        return RowKeywords._make([*plain, rating, maximum])

    def switches(self, overrides: dict[str, Any]) -> dict[str, Tensor] | None:
        """The reactances and statuses, (..., M) each, unless both are the network's own."""
        given = {name: overrides.get(name) for name in Switching._fields}
        if all(value is None and getattr(self, name) is None for name, value in given.items()):
            return None
        width = len(self.flow_limit)
        return {
            name: inputs.shaped_keyword(
                name, self.default(name) if value is None else value, width, "branch", None
            )
            for name, value in given.items()
        }

    def _results(self, found: Found, shaped: Shaped, linearise: bool) -> tuple[Any, Any]:
        """Tie a solve to its inputs."""
        attached, flow = results.attach(found, by_layer=self.derivative == "solver")
        return self._present(found, attached, flow, shaped, linearise)

    def _solve_in_groups(self, call: Call, dtype: torch.dtype, linearise: bool) -> Any:
        """A call whose scenarios may differ in their networks."""
        if self.derivative == "solver" and call.source is not None:
            raise InputError('derivative="solver" has none by reactance or branch_status; use "exact"')
        return solve_in_groups(
            self._topology.network,
            call,
            partial(self._find_groups, call, self._flows_of_losses()),
            self._results,
            dtype,
            linearise,
        )

    def _find_groups(
        self,
        call: Call,
        base_flow: Tensor | None,
        scenarios: Scenarios,
        switching: Switching | None,
        batch: torch.Size,
    ) -> list[Group]:
        """Everything that branches on values. It runs inside `opaque`."""
        network, device = self._topology.network, scenarios.parameter.device
        self._check(scenarios, batch)
        if switching is not None:
            check_switching(network, switching, batch)
        flow = None if base_flow is None else base_flow.to(device, torch.float64, copy=True)
        formulate = partial(self._formulate, base_flow=flow, device=device, variable=True)
        groups, causes, status = [], {}, torch.zeros(batch.numel(), dtype=torch.long, device=device)
        for which in grouped(scenarios, switching, call):
            row, some = None, scenarios.take(which)
            if switching is None or not len(which):
                engine = self._engine(device, base_flow)
            else:
                row = Switching(*(take(value, which[:1])[0] for value in switching))
                engine = switched_engine(self._engines, network, row, flow, formulate)
                engine.solver.search = self.search
                tell_of_new_bridges(network, engine.formulation.constraints.outages)
            formulation, _, solver = engine
            with solver.lock:
                spread = formulation.spread
                optimum, derivative = solver.solve(some) if spread is None else solver.expect(some, spread)
                cause = engine.cause(some, optimum.status)
            status[which] = optimum.status
            for place in positions(optimum.status != OPTIMAL).tolist():
                causes[int(which[place])] = partial(with_open_branches, network, row, cause, place)
            self._tell(formulation, some.parameter, optimum)
            groups.append(Group(engine, some, optimum, derivative, which, row))
        if causes:
            report_unsolved(status, batch, lambda position: causes[position](), self.on_failure)
        return groups

    def _report(self, engine: Engine, scenarios: Scenarios, status: Tensor, batch: torch.Size) -> None:
        report_unsolved(status, batch, engine.cause(scenarios, status), self.on_failure)

    def _engine(self, device: torch.device, base_flow: Tensor | None) -> Engine:
        engine = self._engines.get(device)
        # The buffer may have been loaded, edited or swapped since the last call.
        flow = None if base_flow is None else base_flow.to(device, torch.float64, copy=True)
        if engine is None or not same_flow(flow, engine.formulation.constraints.base_flow):
            with torch.inference_mode(False):  # a later call may save its tensors for a backward pass
                flow = recordable(flow)
                engine = self._engines[device] = Engine.of(self._formulate(self._topology, flow, device))
        engine.solver.search = self.search
        return engine

    def _formulate(
        self, topology: Topology, base_flow: Tensor | None, device: torch.device, variable: bool = False
    ) -> DCFormulation:
        return DCFormulation(topology, self._options, base_flow, device, variable)

    def _check(self, scenarios: Scenarios, batch: torch.Size) -> None:
        """Refuse values that mean nothing."""
        check_demand(self.network, scenarios.parameter, batch)
        check_keywords(self.network, scenarios.data, batch)

    def _flows_of_losses(self) -> Tensor | None:
        return plain_base_flow(self)

    def _tell(self, formulation: DCFormulation, demand: Tensor, optimum: Optimum) -> None:
        """Give the notices that a solution calls for."""
        results.tell_of_negative_losses(formulation, demand, optimum)

    def _present(
        self, found: Found, attached: Attached, flow: Tensor, shaped: Shaped, linearise: bool
    ) -> tuple[Any, Any]:
        """The solution as the caller sees it, and the sensitivity if it is wanted."""
        raise NotImplementedError

    def _find_base_flow(self) -> None:
        """Set `base_flow` to the flows of the case's own demand."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        buses, units = len(self.network.bus_ids), len(self.network.generators.bus)
        return f"{buses} buses, {units} generators, {len(self.flow_limit)} branches"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_engines": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_engines": {}, "search": "auto", **state})
        for name in _UNSET:
            if not hasattr(self, name):
                self.register_buffer(name, None)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        theirs = state_dict.get(f"{prefix}fingerprint")
        if theirs is not None and not torch.equal(theirs.cpu(), self.fingerprint.cpu()):
            raise InputError("this state dict is from a network with other buses, branches or generators")
        if self.constraint_max is not None:
            state_dict.setdefault(f"{prefix}constraint_max", self.constraint_max)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def with_on_failure(model: Model, on_failure: OnFailure) -> Model:
    """A view of the same model that treats failure in the given way."""
    view: Any = copy.copy(model)
    view.on_failure = on_failure
    if isinstance(model, OPF):  # a copy would start again from the `CvxpyLayer`
        view._engines = model._engines
    return view


def plain_base_flow(opf: OPF) -> Tensor | None:
    """A module's base flows as a constant, whatever transform is at work."""
    if opf.base_flow is None:
        return None
    flows = revealed(opf.base_flow)
    if not (flows == flows[:1]).all():
        raise InputError("vmap cannot map over modules whose base_flow differs: call each in turn")
    return flows[0]


def same_flow(first: Tensor | None, second: Tensor | None) -> bool:
    """Whether two modules have the same losses."""
    return first is second if first is None or second is None else torch.equal(first, second.to(first.device))


def _fingerprint(network: Network) -> Tensor:
    """A hash of what gives a state dict's rows their meaning. Stored dicts hold it, so it must not change."""
    branches = network.branches
    columns = (network.bus_ids, network.generators.bus, branches.from_bus, branches.to_bus)
    digest = hashlib.sha256(b"|".join(np.asarray(column, dtype="<i8").tobytes() for column in columns))
    return torch.tensor(list(digest.digest()), dtype=torch.uint8, device="cpu")
