"""Why a scenario has no certified optimum: no power flow within the limits, a loose relaxation, or neither."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from torchlmb.errors import listing
from torchlmb.network.elements import Floats
from torchlmb.opf.feeder.physics import BranchFlow, Linear, Range, sizes, split
from torchlmb.opf.feeder.program import local_cost, power_flow
from torchlmb.opf.feeder.radial import Radial, branch_name

_VIOLATION = 1e-8  # p.u.
_INVENTED = 1e-6  # p.u.


class Diagnosis(NamedTuple):
    infeasible: bool
    cause: str


class _Limits(NamedTuple):
    names: list[str]
    excess: Linear  # at most zero


def diagnose(feeder: Radial, load: Floats, price: float) -> Diagnosis:
    """Solve the relaxation again with a solver that reports a status. `load` is (2n,) p.u., `price` $/MWh."""
    stacked = cp.Variable(sum(sizes(feeder)))
    model = BranchFlow(feeder, split(feeder, stacked))
    physics = power_flow(model, *np.split(load, 2))
    if units := model.unit_ranges():
        physics.append(_one_sided(units).excess <= 0)
    limits = _network_limits(model)

    # The relaxation holds every AC power flow, so what it cannot serve nothing can.
    violation = cp.Variable(len(limits.names), nonneg=True)
    status = _solve(cp.sum(violation), [*physics, limits.excess <= violation])
    if status == cp.INFEASIBLE:
        total = np.split(load, 2)[0].sum() * feeder.base
        return Diagnosis(
            True, f"the lines cannot carry {total:.6g} MW at any voltage; check the demand's units"
        )
    if status == cp.OPTIMAL and np.max(violation.value) > _VIOLATION:
        return Diagnosis(True, _violations(model, limits.names, np.asarray(violation.value)))

    within = limits.excess <= 0
    cost = (price * model.x.p[0] + local_cost(feeder, stacked)) / max(abs(price), 1)
    status = _solve(cost, [*physics, within])
    if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        x = model.x
        gap = x.current.value - (x.flow.value**2 + x.reactive_flow.value**2) / model.sending.value
        invented = gap * np.hypot(*feeder.impedance)
        if invented.max() > _INVENTED:
            pressing = [limits.names[row] for row in np.flatnonzero(within.dual_value > _INVENTED)]
            return Diagnosis(False, _looseness(feeder, invented, price, pressing))
    return Diagnosis(False, f"no backend gave an answer that could be certified (Clarabel reports {status})")


def _network_limits(model: BranchFlow) -> _Limits:
    network, rows = model.feeder.network, model.feeder.branches
    names, excess = _one_sided(model.network_ranges())
    rated = [
        f"the rating of {branch_name(network, row)}" for row in rows if network.branches.limit[row] < np.inf
    ]
    for p, q in model.loadings():
        names, excess = names + rated, cp.hstack([excess, cp.norm(cp.vstack([p, q]), axis=0) - 1])
    return _Limits(names, excess)


def _one_sided(ranges: list[Range]) -> _Limits:
    names, excess = [], []
    for each in ranges:
        for side, sign, bound in (("lower", -1, each.low), ("upper", 1, each.high)):
            if (rows := np.flatnonzero(np.isfinite(bound))).size:
                names += [f"the {side} limit on {each.names[row]}" for row in rows]
                excess.append(sign * (each.value[rows] - bound[rows]))
    return _Limits(names, cp.hstack(excess))


def _violations(model: BranchFlow, names: list[str], violation: Floats) -> str:
    worst_first = np.argsort(-violation)[: np.sum(violation > _VIOLATION)]
    broken = listing(dict.fromkeys(names[row] for row in worst_first), most=3)
    feeder, voltage = model.feeder, np.sqrt(model.x.v.value.clip(min=0))
    return (
        f"no power flow keeps within the limits. The one that comes closest breaks {broken}; it draws "
        f"{model.x.p.value[0] * feeder.base:.6g} MW, and its lowest voltage is {voltage.min():.4f} p.u. "
        f"at bus {feeder.network.bus_ids[feeder.buses[voltage.argmin()]]}"
    )


def _looseness(feeder: Radial, invented: Floats, price: float, pressing: list[str]) -> str:
    if price < 0:
        reason = f"at a price of {price:.6g} $/MWh it pays to waste power"
    elif pressing:
        reason = f"wasting power eases {listing(dict.fromkeys(pressing), most=3)}"
    else:
        reason = "wasting power pays, as it does with a negative cost or resistance"
    where = branch_name(feeder.network, feeder.branches[invented.argmax()])
    return (
        f"the cone relaxation is loose, so its multipliers are not prices: {reason}, and it invents "
        f"{invented.sum() * feeder.base:.3g} MVA of losses, most on {where}"
    )


def _solve(objective: cp.Expression, constraints: list[cp.Constraint]) -> str:
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the status says the same
        try:
            problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return cp.SOLVER_ERROR
    return str(problem.status)
