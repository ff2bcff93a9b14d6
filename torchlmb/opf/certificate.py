"""The test that every answer passes before it counts as solved, and the search for kinks beside it."""

import torch
from torch import Tensor

from torchlmb.opf.program import FREE, Point, Program
from torchlmb.opf.tolerances import POWER_SLACK, PRICE_SLACK


def certified(program: Program, point: Point) -> Tensor:
    """(B,): whether the KKT conditions hold: balance, bounds, stationarity, signs of the multipliers."""
    status, values, duals = point
    cost = program.reduced_cost(values, duals)
    dual_error = torch.where(status == FREE, cost.abs(), status * cost * (program.upper > program.lower))
    primal_error = torch.maximum(program.mismatch(values).abs().amax(-1), program.excess(values).amax(-1))
    return (primal_error <= POWER_SLACK * program.power[:, 0]) & (
        dual_error.amax(-1) <= PRICE_SLACK * program.price_scale(duals)[:, 0]
    )


def margins(program: Program, point: Point, scale: Point) -> Tensor:
    """(B, V): how far each variable is from changing status, in tolerances at the duals of `scale`.

    For a free variable that is the distance to its bounds, and for the others the size of the multiplier.
    """
    gap = program.excess(point.values) / (-POWER_SLACK * program.power)
    multiplier = program.reduced_cost(point.values, point.duals) / (
        PRICE_SLACK * program.price_scale(scale.duals)
    )
    resting = torch.where(program.upper > program.lower, -point.status * multiplier, torch.inf)
    return torch.where(point.status == FREE, gap, resting)
