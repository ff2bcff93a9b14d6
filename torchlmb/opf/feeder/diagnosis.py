"""Why a scenario has no certified optimum: no power flow within the limits, or a loose relaxation."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from torchlmb.errors import listing
from torchlmb.network.elements import Floats
from torchlmb.network.names import branch_name
from torchlmb.opf.feeder.physics import BranchFlow, Linear, Range, sizes, split
from torchlmb.opf.feeder.program import local_cost, power_flow
from torchlmb.opf.feeder.radial import Radial

_VIOLATION = 1e-8  # p.u.
_INVENTED = 1e-6  # p.u.


class Diagnosis(NamedTuple):
    infeasible: bool
    cause: str


class _Limits(NamedTuple):
    names: list[str]
    excess: Linear  # at most zero


class Examination:
    """The relaxation once more, for a solver that reports a status, and a copy whose limits can be broken."""

    def __init__(self, feeder: Radial) -> None:
        stacked = cp.Variable(sum(sizes(feeder)))
        self._model = model = BranchFlow(feeder, split(feeder, stacked))
        n = len(feeder.buses)
        self._load, self._price, self._weight = cp.Parameter(2 * n), cp.Parameter(), cp.Parameter(nonneg=True)
        physics = power_flow(model, self._load[:n], self._load[n:])
        if units := model.unit_ranges():
            physics.append(_one_sided(units).excess <= 0)
        self._names, excess = _network_limits(model)

        self._within = excess <= 0
        cost = self._price * model.x.p[0] + self._weight * local_cost(feeder, stacked)
        self._strict = cp.Problem(cp.Minimize(cost), [*physics, self._within])

        # The substation keeps its voltage, or raising it would be the cheapest cure for every low voltage.
        if (ceiling := feeder.network.buses.voltage_max[feeder.reference]) < np.inf:
            physics.append(model.x.v[feeder.position(np.array([feeder.reference]))] <= ceiling**2)
        self._violation = cp.Variable(len(self._names), nonneg=True)
        self._elastic = cp.Problem(
            cp.Minimize(cp.sum(self._violation)), [*physics, excess <= self._violation]
        )

    def diagnose(self, load: Floats, price: float, weight: float) -> Diagnosis:
        """The cause of failure for one row of a `Scenario`."""
        self._load.value, self._price.value, self._weight.value = load, price, weight
        feeder, x = self._model.feeder, self._model.x
        status = _solve(self._strict)
        if status in cp.settings.SOLUTION_PRESENT:
            gap = x.current.value - (x.flow.value**2 + x.reactive_flow.value**2) / self._model.sending.value
            invented = gap * np.hypot(*feeder.impedance)
            if invented.max() > _INVENTED:
                pressing = [self._names[row] for row in np.flatnonzero(self._within.dual_value > _INVENTED)]
                return Diagnosis(False, _looseness(feeder, invented, price / weight, pressing))

        # The relaxation holds every AC power flow, so what it cannot serve nothing can.
        elastic = _solve(self._elastic)
        if elastic == cp.INFEASIBLE:
            total = load[: len(feeder.buses)].sum() * feeder.base
            return Diagnosis(True, f"its voltage collapses under {total:.6g} MW; check the demand's units")
        proven = elastic == cp.OPTIMAL or (elastic == cp.OPTIMAL_INACCURATE and status == cp.INFEASIBLE)
        if proven and (violation := np.asarray(self._violation.value)).max() > _VIOLATION:
            return Diagnosis(True, _violations(self._model, self._names, violation))
        return Diagnosis(
            False, f"no backend gave an answer that could be certified (Clarabel reports {status})"
        )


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
    # The substation's voltage nearly always presses on a limit, and is never the cause.
    substation = f"at bus {feeder.network.bus_ids[feeder.reference]}"
    pressing = [name for name in pressing if not name.endswith(substation)]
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


def _solve(problem: cp.Problem) -> str:
    try:
        problem.solve(solver=cp.CLARABEL, warm_start=False)
    except cp.SolverError:
        return cp.SOLVER_ERROR
    return str(problem.status)
