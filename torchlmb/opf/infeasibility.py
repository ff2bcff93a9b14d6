"""Why a scenario has no dispatch, found by relaxing it one kind of limit at a time."""

import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from torchlmb.errors import listing
from torchlmb.network.grid import Floats
from torchlmb.opf.layer import all_bounds, physics
from torchlmb.opf.market import Market
from torchlmb.opf.offers import Inputs
from torchlmb.opf.tolerances import NEGLIGIBLE, ROUGHLY_NEGLIGIBLE

# The most that the second solver may spend on one relaxation.
SECONDS = 60


class Relaxation(NamedTuple):
    """The least that must give way, in MW."""

    short: Floats  # (N,)
    surplus: Floats  # (N,)
    overload: Floats  # (corridors,)
    binding: Floats  # (2, corridors): the multipliers of the lower and upper limits

    def matters(self, market: Market) -> bool:
        """Whether this shows the scenario to be infeasible."""
        return bool(sum(part.sum() for part in self[:3]) > NEGLIGIBLE * market.power)


def relax(market: Market, inputs: Inputs) -> Relaxation | None:
    """Shed load if that is enough; if not, spill power too; if not, overload lines. None if solvers fail."""
    unit, flow, withdrawal, constraints = physics(market)
    lower, upper, low, high = (bound[0].cpu().numpy() / unit for bound in all_bounds(market, inputs))
    load = ((inputs.demand[0] + market.offers.fixed_load) * market.ptdf.islands.sum(0)).cpu().numpy() / unit
    placement, corridors = market.offers.placement, market.lines.corridors.cpu().numpy()
    forced = (placement @ np.clip(0.0, lower, upper)).clip(min=0) + (-load).clip(min=0)

    ceilings = (load.clip(min=0), forced, np.full(len(low), np.inf))

    for stage in range(3):
        amounts = cp.Variable(len(lower), bounds=[lower, upper])
        short, surplus, overload = slacks = [
            _up_to(most if k <= stage else np.zeros(len(most))) for k, most in enumerate(ceilings)
        ]
        balance = placement @ amounts + short - surplus - withdrawal == load
        limits = {
            side: (finite, sign * flow[corridors[finite]] - overload[finite] <= sign * bound[finite])
            for side, (sign, bound) in enumerate(((-1, low), (1, high)))
            if len(finite := np.flatnonzero(np.isfinite(bound)))
        }
        everything = [balance, *(limit for _, limit in limits.values()), *constraints]
        problem = cp.Problem(cp.Minimize(cp.sum(slacks[stage]) if slacks[stage].size else 0), everything)
        if _solved(problem, trusted_above=ROUGHLY_NEGLIGIBLE * market.power / unit):
            parts = [np.zeros(len(most)) for most in ceilings]
            parts[stage] = np.asarray(slacks[stage].value).clip(min=0) * unit
            binding = np.zeros((2, len(low)))
            for side, (finite, limit) in limits.items():
                binding[side, finite] = limit.dual_value
            return Relaxation(parts[0], parts[1], parts[2], binding)
        if problem.status not in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            break
    return None


def explain(market: Market, inputs: Inputs) -> str:
    """The cause of one infeasible scenario, and whether `shedding_price` would mend it."""
    topology = market.topology
    ids = topology.network.bus_ids
    advice = "Pass shedding_price to shed what cannot be served."
    if market.options.shedding_price is None:
        load = topology.islands @ (inputs.demand[0] + market.offers.fixed_load).cpu().numpy()
        for island in np.flatnonzero(
            (load > 0) & (topology.islands @ market.offers.supplied.astype(float) == 0)
        ):
            buses = _buses(np.sort(ids[topology.islands[[island]].indices]))
            cause = f"{load[island]:.6g} MW short on the island of {buses}"
            return f"{cause}, which has no generator in service. {advice}"
    else:
        advice = "shedding_price sheds demand, but not shunts or losses."

    relaxation = relax(market, inputs)
    if relaxation is None:
        return f"the limits conflict, though no solver could say by how much. {advice}"
    if not relaxation.matters(market):
        return f"the limits conflict by less than {NEGLIGIBLE * market.power:.1g} MW. {advice}"

    limits = _limits(market, inputs, relaxation.binding)
    if relaxation.overload.any():
        cause = f"no dispatch keeps within {limits}, by {relaxation.overload.sum():.6g} MW"
        return f"{cause}. shedding_price cannot mend this."
    amounts = relaxation.short + relaxation.surplus
    where = _buses(
        ids[np.argsort(-amounts.round(6), kind="stable")[: (amounts > 1e-4 * amounts.max()).sum()]]
    )
    if relaxation.surplus.any():
        cause = (
            f"minimum outputs and negative loads are {amounts.sum():.6g} MW more than can be used, at {where}"
        )
        advice = "shedding_price cannot mend a surplus: lower generation_min."
    else:
        cause = f"{amounts.sum():.6g} MW short at {where}"
    if limits:
        return f"{cause}, because of {limits}. {advice}"
    return f"{cause}{'' if relaxation.surplus.any() else ', with the generators at their maximum'}. {advice}"


def _up_to(most: Floats) -> cp.Expression:
    """Between 0 and `most`. A variable with no room slows an interior-point method, so it is left out."""
    room = np.flatnonzero(most > 0)
    if not len(room):
        return cp.Constant(np.zeros(len(most)))
    return sp.eye_array(len(most), format="csc")[:, room] @ cp.Variable(len(room), bounds=[0, most[room]])


def _solved(problem: cp.Problem, trusted_above: float) -> bool:
    attempts: dict[str, dict[str, Any]] = {
        cp.CLARABEL: {"direct_solve_method": "qdldl"},
        cp.SCIPY: {"scipy_options": {"method": "highs", "time_limit": SECONDS}},
    }
    for solver, options in attempts.items():
        with suppress(cp.SolverError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            least = problem.solve(solver=solver, **options)
            if problem.status == cp.OPTIMAL or (
                problem.status == cp.OPTIMAL_INACCURATE and least > trusted_above
            ):
                return True
        if problem.status == cp.INFEASIBLE:
            break
    return False


def _limits(market: Market, inputs: Inputs, multipliers: Floats) -> str:
    """Name the limits that have a multiplier, the weightiest first."""
    topology = market.topology
    (leader, ratio), angles = topology.corridors(), np.array(topology.angle_limits())
    ratings, corridors = inputs.flow_limit[0].cpu().numpy(), market.lines.corridors.cpu().numpy()
    names = []
    for position in np.argsort(-multipliers, axis=None)[: (multipliers > 1e-5).sum()]:
        side, corridor = divmod(int(position), len(corridors))
        members = np.flatnonzero(leader == corridors[corridor])
        by_angle = (
            (2 * side - 1) * angles[np.where(ratio[members] > 0, side, 1 - side), members] / ratio[members]
        )
        by_rating = ratings[members] / np.abs(ratio[members])
        if by_angle.min() < by_rating.min():
            names.append(f"the angle limit of {topology.branch_name(members[by_angle.argmin()])}")
        else:
            branch = members[by_rating.argmin()]
            names.append(f"the {ratings[branch]:g} MW limit of {topology.branch_name(branch)}")
    return listing(names, 4)


def _buses(ids: np.ndarray) -> str:
    return f"bus {ids[0]}" if len(ids) == 1 else f"buses {listing(ids)}"
