"""What the transmission OPF modules share: options, defaults, engines, failure reports and stored state."""

import hashlib
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlmb.errors import InputError, Notice, Unsolved, listing
from torchlmb.network.grid import Network
from torchlmb.network.topology import Topology
from torchlmb.opf.dc import inputs
from torchlmb.opf.dc.diagnosis import explain_window
from torchlmb.opf.dc.formulation import DCFormulation
from torchlmb.opf.dc.inputs import Keywords, Options
from torchlmb.opf.dc.start import Layers
from torchlmb.opf.failure import OnFailure, report
from torchlmb.qp.formulation import Scenarios
from torchlmb.qp.program import FAILED, INFEASIBLE
from torchlmb.qp.solver import Search, Solver
from torchlmb.tensors.batch import positions, scenario_index, scenario_name
from torchlmb.tensors.checks import check_choice
from torchlmb.tensors.modules import Float64Module
from torchlmb.tensors.transforms import revealed


class Engine(NamedTuple):
    """What a module builds for each device that it is called on."""

    formulation: DCFormulation
    layers: Layers
    solver: Solver


class OPF(Float64Module):
    """A network with the options that `DCOPF` describes, and the defaults of a call's keywords."""

    generation_min: Tensor
    generation_max: Tensor
    flow_limit: Tensor
    fingerprint: Tensor
    base_flow: Tensor | None
    search: Search = "auto"  # which stored modules may lack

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
        search: Search = "auto",
    ) -> None:
        super().__init__()
        self._options = inputs.checked_options(network, shedding_price, flow_penalty, dc_lines, spread)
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
        self.network, self.on_failure, self.derivative = network, on_failure, derivative
        self.search, self._topology = search, Topology(network)
        self._engines: dict[torch.device, Engine] = {}
        for name in Keywords._fields:
            self.register_buffer(name, getattr(network, name))
        self.register_buffer("fingerprint", _fingerprint(network))
        self.register_buffer("base_flow", None)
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
    def keywords(self) -> Keywords:
        """The default of each keyword, whether it is held as a buffer or as a parameter."""
        return Keywords(*(getattr(self, name) for name in Keywords._fields))

    @contextmanager
    def forgetting(self) -> Iterator[None]:
        """Discard what is learnt inside, so that the next call repeats even the rounding of this one."""
        with ExitStack() as stack:
            stack.callback(setattr, self, "_engines", dict(self._engines))
            for engine in self._engines.values():
                stack.enter_context(engine.solver.forgetting())
            yield

    def _report(self, engine: Engine, scenarios: Scenarios, status: Tensor, batch: torch.Size) -> None:
        """Raise for what is unsolved. Under a mask only warn, and not of infeasibility."""
        if failed := positions(status == FAILED).tolist():
            headline = "{} was neither solved nor shown to be infeasible"
            if self.on_failure == "raise":
                raise report(
                    failed,
                    batch,
                    headline,
                    lambda _: engine.solver.failure,
                    infeasible=False,
                    alone="the OPF",
                )
            names = listing(scenario_name(scenario_index(k, batch)) for k in failed)
            message = headline.format(f"scenario {names}" if batch.numel() > 1 else "the OPF")
            warnings.warn(f"{message}: {engine.solver.failure}", Unsolved, stacklevel=2)
        elif self.on_failure == "raise":
            raise report(
                positions(status == INFEASIBLE).tolist(),
                batch,
                "{} is infeasible",
                partial(explain_window, engine.formulation, scenarios, engine.solver.reach),
                infeasible=True,
                alone="the OPF",
            )

    def _engine(self, device: torch.device, base_flow: Tensor | None) -> Engine:
        engine = self._engines.get(device)
        # The buffer may have been loaded, edited or swapped since the last call.
        flow = None if base_flow is None else base_flow.to(device, torch.float64, copy=True)
        if engine is None or not same_flow(flow, engine.formulation.constraints.base_flow):
            formulation = DCFormulation(self._topology, self._options, flow, device)
            layers = Layers(formulation)
            engine = self._engines[device] = Engine(formulation, layers, Solver(formulation, layers.start))
        engine.solver.search = self.search
        return engine

    def _find_base_flow(self) -> None:
        """Set `base_flow` to the flows of the case's own demand."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        buses, units = len(self.network.bus_ids), len(self.network.generators.bus)
        return f"{buses} buses, {units} generators, {len(self.flow_limit)} branches"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_engines": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_engines": {}, **state})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        theirs = state_dict.get(f"{prefix}fingerprint")
        if theirs is not None and not torch.equal(theirs.cpu(), self.fingerprint.cpu()):
            raise InputError("this state dict is from a network with other buses, branches or generators")
        super()._load_from_state_dict(state_dict, prefix, *rest)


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
