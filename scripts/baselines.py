"""What the benchmark compares against: the same OPF on plain cvxpylayers, and loops of outside solvers."""

import time
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from cvxpylayers.torch import CvxpyLayer
from highspy import HighsModelStatus
from piqp import PIQP_SOLVED
from torch import Tensor

from tests.referee import Referee
from torchlmb import Network


def program(network: Network, demand, low, high, *, flows: bool) -> tuple[cp.Problem, cp.Constraint]:
    """The DC OPF in per unit, and its balance. With `flows` they are variables; without, only angles are."""
    units, branches, base = network.generators, network.branches, network.base_mva
    on, closed, buses = (
        units.in_service,
        branches.in_service,
        sp.eye_array(len(network.bus_ids), format="csr"),
    )
    incidence = buses[branches.from_bus[closed]] - buses[branches.to_bus[closed]]
    reactance, shift = (branches.reactance * branches.tap)[closed], branches.shift[closed]
    generation, angle = cp.Variable(on.sum()), cp.Variable(buses.shape[0])
    constraints = [angle[0] == 0, generation >= low, generation <= high]
    if flows:
        flow = cp.Variable(closed.sum())
        constraints.append(cp.multiply(reactance, flow) == incidence @ angle - shift)
    else:
        flow = sp.diags_array(1 / reactance) @ incidence @ angle - shift / reactance

    by_angle = np.sort((np.array([branches.angle_min, branches.angle_max])[:, closed] - shift) / reactance, 0)
    for sign, bound in ((-1, -by_angle[0]), (1, by_angle[1])):
        bound = np.minimum(bound, branches.limit[closed] / base)
        if (finite := np.isfinite(bound)).any():
            constraints.append(sign * flow[finite] <= bound[finite])

    cost = units.quadratic_cost[on] * base @ cp.square(generation) + units.linear_cost[on] @ generation
    curves = [(k, curve) for k, curve in enumerate(np.array(units.curves, object)[on]) if curve is not None]
    if curves:
        slopes = [np.diff(curve[:, 1]) / np.diff(curve[:, 0]) for _, curve in curves]
        owner = np.repeat(np.arange(len(curves)), [len(s) for s in slopes])
        mw, dollars = np.concatenate([curve[:-1] for _, curve in curves]).T / base
        spend, output = cp.Variable(len(curves)), generation[np.array([k for k, _ in curves])[owner]]
        constraints.append(spend[owner] >= cp.multiply(np.concatenate(slopes), output - mw) + dollars)
        cost += cp.sum(spend)
    load = demand + network.buses.shunt_conductance / base
    balance = buses[:, units.bus[on]] @ generation - incidence.T @ flow == load
    return cp.Problem(cp.Minimize(cost), [balance, *constraints]), balance


class PlainLayer:
    """LMPs from a `CvxpyLayer` on Moreau's interior-point method. Moreau needs the bounds as parameters."""

    def __init__(self, network: Network, *, flows: bool) -> None:
        self.network, self.on = network, torch.tensor(network.generators.in_service)
        parameters = [cp.Parameter(size) for size in (len(network.bus_ids), *[int(self.on.sum())] * 2)]
        problem, balance = program(network, *parameters, flows=flows)
        self.layer = CvxpyLayer(
            problem, parameters, [balance.dual_variables[0]], solver="MOREAU", solver_args={"solver": "ipm"}
        )

    def __call__(self, demand: Tensor, **limits: Tensor) -> Tensor:
        bounds = (
            limits.get(name, getattr(self.network, name)) for name in ("generation_min", "generation_max")
        )
        values = (demand, *(bound[..., self.on] for bound in bounds))
        return -self.layer(*(value / self.network.base_mva for value in values))[0]


def rows(limits: dict[str, Tensor], which: int | slice) -> dict[str, Tensor]:
    """The limits of some scenarios."""
    return {name: value[which] if value.dim() > 1 else value for name, value in limits.items()}


def timed(work: Callable[[], object]) -> float:
    """Seconds."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_layer(network: Network, demand: Tensor, limits: dict[str, Tensor]) -> tuple[float, str]:
    """Seconds a scenario, forward and backward, in the formulation and batching that win a trial."""

    def seconds(layer: PlainLayer, batch: int, count: int) -> float:
        def work() -> None:
            for start in range(0, count, batch):
                which = start if batch == 1 else slice(start, min(start + batch, count))
                layer(demand[which].clone().requires_grad_(), **rows(limits, which)).sum().backward()

        return timed(work) / count

    trials = []
    for flows in (False, True):
        for batch in (1, 16, 256) if len(network.bus_ids) < 200 else (1, 16):
            layer, batch = PlainLayer(network, flows=flows), min(batch, len(demand))
            seconds(layer, batch, batch)  # the first call sets the solver up
            trials.append((seconds(layer, batch, min(max(batch, 16), len(demand))), flows, batch, layer))
    _, flows, batch, layer = min(trials, key=lambda trial: trial[0])
    how = f"{'flows' if flows else 'angles'}, {'looped' if batch == 1 else f'batches of {batch}'}"
    return seconds(layer, batch, len(demand)), how


def best_loop(network: Network, demand: Tensor, limits: dict[str, Tensor]) -> tuple[float, str]:
    """Seconds a scenario for forward solves alone, by the faster of PIQP and warm-started HiGHS."""
    referee = Referee(network)
    programs = [referee.arrays(demand[k], **rows(limits, k))[2:] for k in range(len(demand))]
    piqp, highs = referee.piqp_model(*referee.arrays(), 1e-8), referee.highs_model(*referee.arrays())
    highs.setOptionValue("time_limit", 10.0)  # for the trial, in all
    buses, units = (np.arange(size, dtype=np.int32) for size in (len(network.bus_ids), referee.sizes[0]))

    def with_piqp(rhs: np.ndarray, low: np.ndarray, high: np.ndarray) -> bool:
        piqp.update(b=rhs, **({"x_l": low, "x_u": high} if limits else {}))
        return piqp.solve() == PIQP_SOLVED

    def with_highs(rhs: np.ndarray, low: np.ndarray, high: np.ndarray) -> bool:
        highs.changeRowsBounds(len(buses), buses, rhs[buses], rhs[buses])
        if limits:
            highs.changeColsBounds(len(units), units, low[units], high[units])
        highs.run()
        return highs.getModelStatus() == HighsModelStatus.kOptimal

    def seconds(solve: Callable[..., bool], some: list[tuple[np.ndarray, ...]]) -> float:
        solved: list[bool] = []
        elapsed = timed(lambda: solved.extend(solve(*arrays) for arrays in some))
        # A solver that gives up is not fast.
        return elapsed / len(some) if np.mean(solved) > 0.95 else np.inf

    solvers = {"PIQP": with_piqp, "HiGHS": with_highs}
    with_highs(*programs[0])
    name = min(solvers, key=lambda name: seconds(solvers[name], programs[1:17]))
    highs.setOptionValue("time_limit", np.inf)
    return seconds(solvers[name], programs), name


def clarabel_solve(network: Network) -> float:
    """Clarabel's own seconds for one solve, without cvxpy's, in the faster formulation."""
    on, base = network.generators.in_service, network.base_mva
    values = (network.buses.demand, network.generators.minimum[on], network.generators.maximum[on])
    times = []
    for flows in (False, True):
        problem = program(network, *(value / base for value in values), flows=flows)[0]
        try:
            problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            continue
        times.append(problem.solver_stats.solve_time)
    return min(times)
