"""Step a batch from regime to neighbouring regime until each scenario is optimal.

This is a dual active-set method with long steps. The duals always have the signs that the statuses call
for, and every step raises the dual objective. A step either moves the duals towards the regime's own, or,
once there, pushes the worst violator back to its bound. It frees the variable that blocks it, which keeps
the KKT system regular. A push that nothing blocks proves that the scenario is infeasible.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlmb.opf.batched import scatter
from torchlmb.opf.line_search import line_search
from torchlmb.opf.program import FREE, LOWER, UPPER, Point, Program, positions
from torchlmb.opf.regime import Layout, Regime
from torchlmb.opf.tolerances import FAR, POWER_TOLERANCE, PRICE_NOISE

UNDECIDED, OPTIMAL, INFEASIBLE = 0, 1, 2

# Shares of a ray's largest price change: below the first, a change is rounding error; above the second,
# a change at a price that should be pinned means that the duals were for other costs.
SMALLEST_PIVOT = 1e-9
LARGEST_DRIFT = 1e-6


class _Standing(NamedTuple):
    """How a regime's own solution, `target`, falls short of optimal."""

    target: Point
    cost: Tensor  # (B, V): the reduced costs there
    wrong: Tensor  # (B, V): those of the wrong sign
    arrived: Tensor  # (B, 1): none is wrong, so the duals can go all the way
    violation: Tensor  # (B, 1): the most by which a variable is beyond its bounds
    violator: Tensor  # (B, 1): which one


def prepared(program: Program, tie_break: float) -> Program:
    """The program that pivoting works on: every bound finite, and no two flat offers at one price.

    Making later offers dearer to use, by up to `tie_break` of the typical price, makes the optimum unique.
    So the dispatch of tied units does not depend on where the search began.
    """
    _, _, curvature, slope, lower, upper, power, price = program
    offers, device = program.offers, program.matrix.device
    order = (torch.arange(offers, device=device) + scatter(offers, device) / 2) / offers
    tilt = pad(order, (0, len(program.matrix))) * (curvature == 0)
    if (lower[:, :offers] < 0).any():
        tilt = torch.where((lower < 0) & (upper <= 0), -tilt, tilt)
    if not (upper - lower).isfinite().all():
        finite = (bound[:, :offers].nan_to_num(0, 0, 0).abs().sum(-1, True) for bound in (lower, upper))
        far = FAR * power + sum(finite)
        lower, upper = torch.where(lower.isinf(), -far, lower), torch.where(upper.isinf(), far, upper)
    return program._replace(slope=slope + tie_break * price * tilt, lower=lower, upper=upper)


def merit_order(program: Program) -> Point:
    """A start that needs no solver: prices of zero, every offer on a bound, every row loose."""
    status = torch.where(program.slope < 0, UPPER, LOWER).to(torch.int8).expand(len(program.rhs), -1).clone()
    status[:, program.offers :] = FREE
    return Point(status, program.rhs.new_zeros(status.shape), torch.zeros_like(program.rhs))


def pivot(program: Program, start: Point, tolerance: float) -> tuple[Point, Tensor]:
    """The last point of each scenario and its verdict. `start` needs regular regimes, and nothing more."""
    cost = program.reduced_cost(program.pinned(start.status, start.values), start.duals)
    point = start._replace(status=_realigned(program, start, cost, tolerance))
    alive = torch.arange(len(cost), device=cost.device)
    last, verdicts = point.take(alive), torch.full_like(alive, UNDECIDED)
    crossed = (program.lower - program.upper > POWER_TOLERANCE * program.power).any(-1)
    verdicts[crossed] = INFEASIBLE

    finished = crossed
    for step in range(100 + 2 * cost.shape[1]):
        if finished.all():
            break
        if finished.any():
            going = positions(~finished)
            alive, program, point = alive[going], program.take(going), point.take(going)
        # A long search may be chasing rounding errors, so the demand on the signs eases.
        point, verdict, finished = _advance(
            program, point, min(tolerance * 10 ** min(step // 25, 3), PRICE_NOISE)
        )
        done = positions(finished)
        last, verdicts[alive[done]] = last.put(alive[done], point.take(done)), verdict[done]
    return last, verdicts


def _advance(program: Program, point: Point, tolerance: float) -> tuple[Point, Tensor, Tensor]:
    """One step: the next point, a verdict, and whether that verdict is final."""
    status, movable = point.status, program.upper > program.lower
    regime = Regime(program, Layout.of(program, status))
    target = regime.settle(program, point)
    cost = program.reduced_cost(target.values, target.duals)
    wrong = (status * cost > tolerance * program.price_scale(target.duals)) & movable
    standing = _Standing(
        target, cost, wrong, ~wrong.any(-1, True), *program.excess(target.values).max(-1, True)
    )

    singular = ~(standing.violation + target.duals.sum(-1, True)).isfinite()
    optimal = standing.arrived & (standing.violation <= POWER_TOLERANCE * program.power) & ~singular
    verdict, finished = torch.where(optimal, OPTIMAL, UNDECIDED), optimal | singular
    # A variable with equal bounds rests on the one that its price favours, which gets the derivative.
    status = torch.where(
        movable | (status == FREE), status, torch.where(cost < 0, UPPER, LOWER).to(status.dtype)
    )
    duals = target.duals
    if not finished.all():
        moved, moved_duals, ray, endless = _step(program, regime, point.duals, standing, tolerance)
        if (endless := endless & ~finished).any():
            verdict[endless & _separates(program, ray)] = INFEASIBLE
            finished |= endless
        status, duals = torch.where(finished, status, moved), torch.where(finished, duals, moved_duals)
    return Point(status, target.values, duals), verdict[:, 0], finished[:, 0]


def _step(
    program: Program, regime: Regime, duals: Tensor, standing: _Standing, tolerance: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The next statuses and duals, the ray that led there, and whether nothing stopped it."""
    (status, values, target), cost, wrong, arrived, violation, violator = standing
    side = torch.where((values < program.lower).gather(1, violator), LOWER, UPPER).to(status.dtype)
    push = torch.zeros_like(values).scatter_(1, violator, (-side * arrived).to(values.dtype))
    ray = torch.where(arrived, regime.solve(-push, torch.zeros_like(target))[1], target - duals)
    rate = torch.addmm(push, ray, program.matrix)

    size = torch.maximum(ray.abs().amax(-1, True), arrived)
    drift = (rate * ((status == FREE) & (program.curvature == 0))).abs().amax(-1, True)
    pivots = rate * (rate.abs() > torch.maximum(SMALLEST_PIVOT * size, 100 * drift))
    blocking = (status * pivots < 0) & (program.upper > program.lower) & (arrived | wrong)
    room = (-status * torch.addcmul(cost, rate, ~arrived)).clamp_(min=0)
    reach = torch.where(blocking, room / pivots.abs(), torch.inf)

    compliance = torch.where(program.curvature > 0, 1 / program.curvature, 0.0)
    bend = (pivots.square() * compliance * (status == FREE)).sum(-1, True)
    gain, enough = torch.where(arrived, violation, bend), POWER_TOLERANCE * program.power * arrived
    length, moved = line_search(program, status, reach, pivots, gain, bend, enough)
    moved.scatter_(1, violator, torch.where(arrived, side, moved.gather(1, violator)))
    duals = torch.where(arrived, target, duals) + length * ray

    # Duals that were for other costs are no place to step from: take the regime's own, and mend the signs.
    if (jump := ~arrived & (drift >= LARGEST_DRIFT * size)).any():
        moved, duals = (
            torch.where(jump, _realigned(program, standing.target, cost, tolerance), moved),
            torch.where(jump, target, duals),
        )
    return moved, duals, ray, ~jump & ~length.isfinite()


def _realigned(program: Program, point: Point, cost: Tensor, tolerance: float) -> Tensor:
    """Statuses that agree with the reduced costs. No change made here can make a regime singular."""
    status = point.status
    error = status * cost
    beyond = error > program.curvature * (program.upper - program.lower)
    return torch.where(error > tolerance * program.price_scale(point.duals), -status * beyond, status)


def _separates(program: Program, ray: Tensor) -> Tensor:
    """Farkas' lemma: whether the rows, weighted by `ray`, ask for more than any values can give."""
    weights = ray @ program.matrix
    most = torch.maximum(weights * program.lower, weights * program.upper).sum(-1, keepdim=True)
    return (ray * program.rhs).sum(-1, keepdim=True) - most > 0.5 * POWER_TOLERANCE * program.power
