"""From a solver's approximate answer to a regime whose KKT system is regular."""

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchlmb.opf.program import FREE, LOWER, UPPER, Point, Program

RANK_TOLERANCE = 1e-7


def resting(values: Tensor, cost: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Statuses. Of a gap and its multiplier, given in like units, an interior-point method shrinks one."""
    status = torch.where(cost < 0, UPPER, LOWER).to(torch.int8)
    gap = torch.where(cost < 0, upper - values, values - lower)
    return status * ((gap < cost.abs()) | (upper <= lower))


def read_regime(program: Program, values: Tensor, duals: Tensor, unit: float) -> Point:
    """The regime of one scenario's answer. `unit` is a typical bus's MW.

    At a degenerate optimum an interior-point method ends amid all that ties. Here redundant rows are
    loosened and redundant flat offers put on a bound; pivoting then mends what that upsets.
    """
    offers = program.offers
    cost = program.reduced_cost(values, duals)
    status = resting(values, cost * unit / program.price, program.lower, program.upper)[0].cpu().numpy()
    matrix, flat = program.matrix.cpu().numpy(), (program.curvature[0] == 0).cpu().numpy()
    free = np.flatnonzero(status[:offers] == FREE)

    binding = np.flatnonzero(status[offers:] != FREE)
    # Of dependent rows, keep those with the larger duals, so that the prices change least.
    priority = (1 + duals[0].abs() / program.price[0]).log1p().cpu().numpy()
    status[offers + binding[_redundant(matrix[np.ix_(binding, free)].T * priority[binding])]] = FREE

    rows = np.flatnonzero((status[offers:] != FREE) | ~flat[offers:])
    marginal = free[flat[free]]
    tied = marginal[_redundant(matrix[np.ix_(rows, marginal)])]
    status[tied] = np.where(cost[0].cpu().numpy()[tied] < 0, UPPER, LOWER)
    return Point(torch.as_tensor(status[None], device=values.device), values, duals)


def _redundant(matrix: np.ndarray) -> np.ndarray:
    """Columns that the others span."""
    if not matrix.size:
        return np.arange(matrix.shape[1])
    triangle, order = scipy.linalg.qr(matrix, mode="r", pivoting=True)
    return order[np.count_nonzero(np.abs(np.diagonal(triangle)) > RANK_TOLERANCE) :]
