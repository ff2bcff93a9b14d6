"""Step a batch from regime to neighbouring regime until each scenario is optimal.

This is a dual active-set method with long steps. The duals always have the signs that the statuses call
for, and every step raises the dual objective. A step either moves the duals towards the regime's own, or,
once there, pushes the worst violator back to its bound. It frees the variable that blocks it, which keeps
the KKT system regular. A push that nothing blocks proves that the scenario is infeasible.
"""

import torch
from torch import Tensor

from torchlmb.opf.batched import scatter
from torchlmb.opf.program import (
    FREE,
    LOWER,
    POWER_TOLERANCE,
    PRICE_TOLERANCE,
    UPPER,
    Point,
    Program,
    positions,
)
from torchlmb.opf.regime import Layout, Regime

UNDECIDED, OPTIMAL, INFEASIBLE = 0, 1, 2

# A missing bound stands at this many times the load, so that every variable can change sides.
FAR = 1e4
# Price changes below this share of the largest are rounding error.
SMALLEST_PIVOT = 1e-9
# The most breakpoints that one step passes.
STRIDE = 12


def prepared(program: Program, tie_break: float) -> Program:
    """The program that pivoting works on: every bound finite, and no two flat offers at one price.

    Raising later offers by up to `tie_break` of the typical price makes the optimum unique, so the
    dispatch of tied units does not depend on where the search began.
    """
    offers, device = program.offers, program.matrix.device
    order = (torch.arange(offers, device=device) + scatter(offers, device) / 2) / offers
    tilt = torch.nn.functional.pad(order, (0, len(program.matrix))) * (program.curvature == 0)
    far = FAR * program.power
    if torch.maximum(-program.lower, program.upper).amax() <= far.amin():
        far = far.amin()  # bounds that the batch shares stay shared
    return program._replace(
        slope=program.slope + tie_break * program.price * tilt,
        lower=program.lower.clamp(min=-far),
        upper=program.upper.clamp(max=far),
    )


def merit_order(program: Program) -> Point:
    """A start that needs no solver: prices of zero, every offer on a bound, every row loose."""
    status = torch.where(program.slope < 0, UPPER, LOWER).to(torch.int8).expand(len(program.rhs), -1).clone()
    status[:, program.offers :] = FREE
    return Point(status, program.rhs.new_zeros(status.shape), torch.zeros_like(program.rhs))


def pivot(program: Program, start: Point, steps: int) -> tuple[Point, Tensor]:
    """The last point of each scenario and its verdict. `start` needs regular regimes, and nothing more."""
    cost = program.reduced_cost(program.pinned(start.status, start.values), start.duals)
    point = start._replace(status=_realigned(program, start.status, cost))
    alive = torch.arange(len(cost), device=cost.device)
    last, verdicts = point.take(alive), torch.full_like(alive, UNDECIDED)
    crossed = (program.lower - program.upper > POWER_TOLERANCE * program.power).any(-1)
    verdicts[crossed] = INFEASIBLE

    finished = crossed
    for step in range(steps):
        if finished.all():
            break
        if finished.any():
            going = positions(~finished)
            alive, program, point = alive[going], program.take(going), point.take(going)
        # A long search may be chasing rounding errors, so the demand on the signs eases.
        point, verdict, finished = _advance(program, point, PRICE_TOLERANCE * 10 ** min(step // 25, 3))
        done = positions(finished)
        last, verdicts[alive[done]] = last.put(alive[done], point.take(done)), verdict[done]
    return last, verdicts


def _advance(program: Program, point: Point, tolerance: float) -> tuple[Point, Tensor, Tensor]:
    """One step: the next point, a verdict, and whether that verdict is final."""
    status = point.status
    regime = Regime(program, Layout.of(program, status))
    _, values, target = regime.settle(program, point)
    cost = program.reduced_cost(values, target)
    movable = program.upper > program.lower
    wrong = (status * cost > tolerance * program.price_scale(target)) & movable
    arrived = ~wrong.any(-1, keepdim=True)
    violation, violator = program.excess(values).max(-1, keepdim=True)
    optimal = arrived & (violation <= POWER_TOLERANCE * program.power)
    singular = ~(violation + target.sum(-1, keepdim=True)).isfinite()
    # A variable with equal bounds rests on the one that its price favours, which gets the derivative.
    settled = torch.where(movable | (status == FREE), status, (cost < 0).to(status.dtype) * 2 - 1)
    if (optimal | singular).all():
        return Point(settled, values, target), (optimal & ~singular)[:, 0] * OPTIMAL, optimal[:, 0] | True

    side = torch.where((values < program.lower).gather(1, violator), LOWER, UPPER).to(status.dtype)
    push = torch.zeros_like(values).scatter_(1, violator, (-side * arrived).to(values.dtype))
    ray = torch.where(arrived, regime.solve(-push, torch.zeros_like(target))[1], target - point.duals)
    origin = torch.where(arrived, target, point.duals)
    rate = torch.addmm(push, ray, program.matrix)
    size = torch.maximum(ray.abs().amax(-1, keepdim=True), arrived)
    # Free flat variables pin the prices. If the ray moves those, the old duals were for other costs.
    drift = (rate * ((status == FREE) & (program.curvature == 0))).abs().amax(-1, keepdim=True)
    jump = ~arrived & (drift >= 1e-6 * size)
    pivots = rate * (rate.abs() > torch.maximum(SMALLEST_PIVOT * size, 100 * drift))

    blocking = (status * pivots < 0) & movable & (arrived | wrong)
    room = (-status * torch.addcmul(cost, rate, ~arrived)).clamp_(min=0)
    reach = torch.where(blocking, room / pivots.abs(), torch.inf)
    compliance = torch.where(program.curvature > 0, 1 / program.curvature, 0.0)
    bend = (pivots.square() * compliance * (status == FREE)).sum(-1, keepdim=True)
    gain = torch.where(arrived, violation, bend)
    length, moved = _line_search(program, status, reach, pivots, gain, bend, arrived)
    moved.scatter_(1, violator, torch.where(arrived, side, moved.gather(1, violator)))

    if jump.any():
        moved = torch.where(jump, _realigned(program, status, cost), moved)
    endless = ~optimal & ~jump & ~length.isfinite()
    finished = optimal | singular | endless
    verdict = (optimal & ~singular) * OPTIMAL
    if endless.any():
        verdict += (endless & _separates(program, ray)) * INFEASIBLE
    duals = torch.where(finished | jump, target, origin + length * ray)
    return Point(torch.where(finished, settled, moved), values, duals), verdict[:, 0], finished[:, 0]


def _line_search(
    program: Program, status: Tensor, reach: Tensor, rate: Tensor, gain: Tensor, bend: Tensor, pushing: Tensor
) -> tuple[Tensor, Tensor]:
    """Maximise the dual objective along a ray: the step's length (B, 1), and the statuses after it.

    The objective starts with slope `gain` and curvature −`bend`. At `reach`, a flat variable changes
    sides, which lowers the slope at once, and a curved one comes free, which adds to the bend.
    """
    at, index = reach.topk(min(STRIDE, reach.shape[1]), largest=False)
    exists = at.isfinite()
    at = torch.where(exists, at, 0.0)
    speed, old = rate.gather(1, index).abs(), status.gather(1, index)
    curvature, width = (
        v.expand_as(reach).gather(1, index) for v in (program.curvature, program.upper - program.lower)
    )
    curved = curvature > 0
    drop = torch.where(exists & ~curved, speed * width, 0.0)
    more_bend = torch.where(exists & curved, speed.square() / curvature, 0.0)

    intercept = more_bend * at - drop
    before = gain + _sum_before(intercept) - at * (bend + _sum_before(more_bend))
    reached = (exists & (before > 0)).cummin(-1).values
    passes = curved | (before - drop > POWER_TOLERANCE * program.power * pushing)
    if at.shape[1] == STRIDE:
        passes[:, -1] = False
    passed = (reached & passes).cummin(-1).values
    blocked = reached & ~passed & (_sum_before(~passed) == 0)

    peak = (gain + (intercept * passed).sum(-1, True)) / (bend + (more_bend * passed).sum(-1, True))
    length = torch.where(blocked.any(-1, True), (at * blocked).sum(-1, True), peak)
    new = torch.where(blocked | (passed & curved), FREE, torch.where(passed, -old, old))
    return length, status.scatter(1, index, new)


def _realigned(program: Program, status: Tensor, cost: Tensor) -> Tensor:
    """Statuses that agree with the reduced costs. No change made here can make a regime singular."""
    error = status * cost
    beyond = error > program.curvature * (program.upper - program.lower)
    return torch.where(error > PRICE_TOLERANCE * program.price, -status * beyond, status)


def _separates(program: Program, ray: Tensor) -> Tensor:
    """Farkas' lemma: whether the rows, weighted by `ray`, ask for more than any values can give."""
    weights = ray @ program.matrix
    most = torch.maximum(weights * program.lower, weights * program.upper).sum(-1, keepdim=True)
    return (ray * program.rhs).sum(-1, keepdim=True) - most > 0.5 * POWER_TOLERANCE * program.power


def _sum_before(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values.cumsum(-1)[:, :-1], (1, 0))
