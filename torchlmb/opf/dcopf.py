"""The DC optimal power flow as a PyTorch module."""

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlmb.errors import InputError, Notice, Unsolved, argument, listing, remedy, silenced
from torchlmb.network.grid import Network
from torchlmb.network.topology import Topology
from torchlmb.opf.dc import inputs, results
from torchlmb.opf.dc.diagnosis import LOSS_ADVICE, NEGLIGIBLE, explain_window
from torchlmb.opf.dc.formulation import DCFormulation
from torchlmb.opf.dc.inputs import Keywords, Options
from torchlmb.opf.dc.start import Layers
from torchlmb.opf.failure import OnFailure, report
from torchlmb.opf.solution import Linearised, Sensitivity, Solution
from torchlmb.qp.derivative import Derivative
from torchlmb.qp.formulation import Scenarios, prices
from torchlmb.qp.program import FAILED, INFEASIBLE, OPTIMAL, Optimum
from torchlmb.qp.solver import Solver
from torchlmb.tensors.batch import positions, scenario_index, scenario_name, unflatten, unfolded
from torchlmb.tensors.checks import as_tensor, check_choice
from torchlmb.tensors.modules import Float64Module
from torchlmb.tensors.transforms import differentiable, isolated, opaque, revealed

LOSS_ROUNDS = 6


class _Engine(NamedTuple):
    """What a module builds for each device that it is called on."""

    formulation: DCFormulation
    layers: Layers
    solver: Solver


class DCOPF(Float64Module):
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
        spread: results are expectations over demand + t·v, with t triangular on (−1, 1). A scalar makes
            v that fraction of the case's own positive loads, and a vector (N,) is v in MW.
    """

    generation_min: Tensor
    generation_max: Tensor
    flow_limit: Tensor
    fingerprint: Tensor
    base_flow: Tensor | None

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
    ) -> None:
        super().__init__()
        self._options = inputs.checked_options(network, shedding_price, flow_penalty, dc_lines, spread)
        check_choice("on_failure", on_failure, ("raise", "mask"))
        check_choice("derivative", derivative, ("exact", "solver"))
        if derivative == "solver" and self._options.spread is not None:
            raise InputError(
                'derivative="solver" knows nothing of the steps that a spread counts; use "exact"'
            )
        for notice in inputs.dc_line_notices(network, dc_lines):
            warnings.warn(notice, Notice, stacklevel=2)
        self.network, self.on_failure, self.derivative = network, on_failure, derivative
        self._topology = Topology(network)
        self._engines: dict[torch.device, _Engine] = {}
        for name in Keywords._fields:
            self.register_buffer(name, getattr(network, name))
        self.register_buffer("fingerprint", _fingerprint(network))
        self.register_buffer("base_flow", None)
        if losses is True:
            self._find_base_flow()
        elif losses is not False:
            self.base_flow = inputs.base_flow(losses, network)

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
        return isolated(self._solve, demand, dict(zip(Keywords._fields, overrides, strict=True)), False)

    def sensitivity(self, demand: Tensor, **overrides: Tensor | float | None) -> Sensitivity:
        """The solution, with its prices split by cause and their derivative in factored form."""
        return self.linearise(demand, **overrides).sensitivity

    def linearise(self, demand: Tensor, **overrides: Tensor | float | None) -> Linearised:
        """The sensitivity, with each scenario's status."""
        return isolated(self._solve, demand, overrides, True)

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

    def _solve(self, demand: Any, overrides: dict[str, Any], linearise: bool) -> Any:
        demand = as_tensor("demand", demand, None if isinstance(demand, Tensor) else self.flow_limit.device)
        defaults, base_flow = self.keywords, plain_base_flow(self)
        scenarios, batch = inputs.gather(self.network, demand, defaults, overrides)
        only_demand = not any(
            differentiable(v) for v in (*defaults, *overrides.values()) if isinstance(v, Tensor)
        )
        # Only what has a batch dimension can leave `opaque` as a result, so the rest is kept aside.
        aside: list[tuple[_Engine, Derivative, bool]] = []

        def find(demand: Tensor, *keywords: Tensor) -> Optimum:
            engine, shape = self._engine(demand.device, base_flow), unfolded(batch, demand, *keywords)
            plain = Scenarios(demand.expand(shape.numel(), -1), Keywords(*keywords))
            optimum, derivative, complete = self._find(engine, plain, shape, only_demand)
            aside.append((engine, derivative, complete))
            return optimum

        optimum = Optimum(*opaque(find, scenarios.parameter, *scenarios.data))
        (formulation, layers, _), derivative, complete = aside.pop()
        amounts, _, lmp, _, cost, _ = attached = derivative.attach(scenarios, optimum)
        flow = results.flows(formulation, optimum.activity, amounts, scenarios.parameter)
        if self.derivative == "solver":
            by_rows = attached.duals @ derivative.rows
            amounts, flow, by_rows = layers.differentiated(scenarios, optimum, amounts, flow, by_rows)
            lmp = prices(formulation, scenarios.parameter, optimum.state, by_rows)[0]

        solved = None if complete else optimum.status == OPTIMAL
        shaped = partial(unflatten, batch=batch, solved=solved, dtype=demand.dtype)
        solution = results.solution(formulation, optimum, amounts, flow, lmp, cost, shaped)
        if not linearise:
            return solution
        sensitivity = results.sensitivity(formulation, derivative, attached, solution, shaped)
        return Linearised(sensitivity, shaped(optimum.status))

    def _find(
        self, engine: _Engine, scenarios: Scenarios, batch: torch.Size, only_demand: bool
    ) -> tuple[Optimum, Derivative, bool]:
        """Everything that branches on values, and whether all is solved. It runs inside `opaque`."""
        formulation, _, solver = engine
        shared = batch.numel() and all(len(value) == 1 for value in scenarios.data)
        with solver.lock:
            known = solver.knows(scenarios)
            inputs.check_demand(self.network, scenarios.parameter, batch)
            if not known:
                inputs.check_keywords(self.network, scenarios.data, batch)
            if formulation.spread is not None:
                optimum, derivative = solver.expect(scenarios, formulation.spread)
            elif only_demand and shared and formulation.corners is None:
                optimum, derivative = solver.locate(scenarios, known)
            else:
                optimum, derivative = solver.solve(scenarios)
            if not (complete := bool((optimum.status == OPTIMAL).all())):
                self._report(engine, scenarios, optimum.status, batch)
        if formulation.constraints.base_flow is not None:
            _tell_of_negative_losses(formulation, scenarios.parameter, optimum)
        return optimum, derivative, complete

    def _report(self, engine: _Engine, scenarios: Scenarios, status: Tensor, batch: torch.Size) -> None:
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

    def _engine(self, device: torch.device, base_flow: Tensor | None) -> _Engine:
        engine = self._engines.get(device)
        # The buffer may have been loaded, edited or swapped since the last call.
        flow = None if base_flow is None else base_flow.to(device, torch.float64, copy=True)
        if engine is None or not same_flow(flow, engine.formulation.constraints.base_flow):
            formulation = DCFormulation(self._topology, self._options, flow, device)
            layers = Layers(formulation)
            engine = self._engines[device] = _Engine(formulation, layers, Solver(formulation, layers.start))
        return engine

    def _find_base_flow(self) -> None:
        """Losses move the dispatch, which moves the losses. A running mean keeps that from oscillating."""
        options, self._options = self._options, replace(self._options, spread=None)
        for count in range(1, LOSS_ROUNDS + 1):
            with silenced(Notice, "the linearised losses"):
                solution = self(self.network.demand)
            if not solution.solved:
                rule = " needs the case's own demand to be feasible" + remedy(
                    "base flows", "; pass flows instead"
                )
                raise InputError(argument("losses", "losses=True") + rule)
            flow = solution.flow[: len(self.flow_limit)]
            self.base_flow = flow if self.base_flow is None else self.base_flow.lerp(flow, 2 / (count + 1))
        self._options, self._engines = options, {}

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


def plain_base_flow(opf: DCOPF) -> Tensor | None:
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


def _tell_of_negative_losses(formulation: DCFormulation, demand: Tensor, optimum: Optimum) -> None:
    amounts = optimum.values[:, : formulation.offers.placement.shape[1]]
    losses = formulation.constraints.losses(formulation.offers.injection(amounts, demand))
    if (losses[optimum.status == OPTIMAL] < -NEGLIGIBLE * formulation.power).any():
        # With no figure in it, Python shows this once and not at every step of a training loop.
        message = "the linearised losses are negative, so less power is made than is used. " + LOSS_ADVICE
        warnings.warn(message, Notice, stacklevel=2)


def _fingerprint(network: Network) -> Tensor:
    """A hash of what gives a state dict's rows their meaning. Stored dicts hold it, so it must not change."""
    branches = network.branches
    columns = (network.bus_ids, network.generators.bus, branches.from_bus, branches.to_bus)
    digest = hashlib.sha256(b"|".join(np.asarray(column, dtype="<i8").tobytes() for column in columns))
    return torch.tensor(list(digest.digest()), dtype=torch.uint8, device="cpu")
