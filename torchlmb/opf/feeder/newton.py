"""From a point near the optimum to a certified one, by Newton's method on the active set's KKT system."""

from typing import NamedTuple, Self

import torch
from scipy.optimize import nnls
from torch import Tensor

from torchlmb.opf.feeder.kkt import ActiveSet, Conditions, Scenario
from torchlmb.tensors import algebra

TOLERANCE = 1e-10
_ROUNDING = 1e-14
_ITERATIONS = 40
# Keeps a step finite when units tie or limits are dependent. It alters the steps, never their fixed point.
_REGULARISATION = 1e-11
# An interior-point answer stops short of its binding limits by far less than this.
_NEARLY_BINDING = 1e-4


class Iterate(NamedTuple):
    """Free variables and multipliers, with the load that they answer."""

    point: Tensor  # (B, f + 2n)
    multipliers: Tensor  # (B, R)

    def take(self, rows: Tensor | slice) -> Self:
        return type(self)(self.point[rows], self.multipliers[rows])

    def put(self, rows: Tensor, other: Self) -> None:
        self.point[rows], self.multipliers[rows] = other


def with_multipliers(conditions: Conditions, point: Tensor, scenario: Scenario) -> Iterate:
    """Multipliers for a solver's answer, on rows that are independent.

    The solver's own are spread over every dependent limit, and where prices are not unique they lie between
    the two one-sided prices. Non-negative least squares picks a vertex.
    """
    values = conditions.rows(point)
    multipliers = torch.zeros_like(values)
    descent = -conditions.gradient(point, multipliers, scenario)[:, : len(conditions.free)]
    fixed = conditions.equal.clone()
    fixed[: len(conditions.current)] = False
    for row, near in enumerate(conditions.equal | (values > -_NEARLY_BINDING)):
        normals = conditions.jacobian(point[row, None])[0]
        columns = torch.cat([normals[near], -normals[fixed]]).T.cpu().numpy()
        fitted = point.new_tensor(nnls(columns, descent[row].cpu().numpy(), maxiter=50 * columns.shape[1])[0])
        multipliers[row, near] = fitted[: int(near.sum())]
        multipliers[row, fixed] -= fitted[int(near.sum()) :]
    return Iterate(point, multipliers)


def polish(conditions: Conditions, start: Iterate, scenario: Scenario) -> tuple[Iterate, Tensor]:
    """Follow the optimum from the start's problem to the scenario's, and say (B,) which are certified.

    A step stops at the first limit that it meets or the first multiplier that it takes to zero, and that row
    changes sides. Changing every violated row at once fails on a feeder, where a whole lateral's voltages
    cross their limit together and only one of them can bind.
    """
    f, equal = len(conditions.free), conditions.equal
    point = torch.cat([start.point[:, :f], scenario.load], -1)
    multipliers = start.multipliers.clone()
    level = conditions.rows(start.point).clamp(max=0)
    active = equal | (multipliers > 0)
    previous = torch.full_like(point[:, 0], torch.inf)
    pending = torch.arange(len(point), device=point.device)

    for _ in range(_ITERATIONS):
        here = Iterate(point, multipliers).take(pending)
        error = _error(conditions, here, scenario.take(pending))
        # One step past the tolerance reaches rounding, so that an answer does not depend on its start.
        converged = (error < _ROUNDING) | (torch.maximum(error, previous[pending]) < TOLERANCE)
        previous[pending] = error
        pending = pending[~converged & error.isfinite()]
        if not len(pending):
            break

        here, held, before = Iterate(point, multipliers).take(pending), active[pending], level[pending]
        step, change, after = _newton_step(conditions, here, held, scenario.take(pending))
        enters = ~held & (after > _ROUNDING)
        leaves = held & ~equal & (here.multipliers + change < 0)
        reach = torch.where(enters, before / (before - after), torch.inf)
        length, row = torch.where(leaves, -here.multipliers / change, reach).min(-1, keepdim=True)
        switch = torch.zeros_like(held).scatter(-1, row, length.isfinite())
        length = length.clamp(0, 1)

        point[pending, :f] += length * step
        active[pending] = held ^ switch
        multipliers[pending] = (here.multipliers + length * change) * active[pending]
        level[pending] = (before + length * (after - before)).clamp(max=0)

    found = Iterate(point, multipliers)
    return found, certify(conditions, found, scenario)


def certify(conditions: Conditions, found: Iterate, scenario: Scenario) -> Tensor:
    """(B,) whether each point is a power flow and an optimum of the relaxation, and so of the AC OPF.

    The relaxation is convex, so its KKT conditions suffice. The sign of the cones' multipliers is what
    tells a tight relaxation from a loose one: a negative one means that inventing losses would pay.
    """
    cones = found.multipliers[:, : len(conditions.current)]
    return (
        (_error(conditions, found, scenario) < TOLERANCE)
        & (cones > -TOLERANCE * dual_size(found)).all(-1)
        & (found.point @ conditions.sending.T > 0).all(-1)
    )


def dual_size(found: Iterate) -> Tensor:
    """(B, 1) the scale against which a multiplier counts as zero."""
    return found.multipliers.abs().amax(-1, keepdim=True).clamp(min=1)


def _error(conditions: Conditions, here: Iterate, scenario: Scenario) -> Tensor:
    """(B,) the largest relative violation of stationarity, feasibility, complementarity or a limit's sign."""
    values = conditions.rows(here.point)
    stationarity = conditions.gradient(*here, scenario)[:, : len(conditions.free)]
    primal = torch.where(conditions.equal | (here.multipliers != 0), values.abs(), values)
    dual = torch.cat([stationarity.abs(), -here.multipliers * ~conditions.equal], -1) / dual_size(here)
    current = (here.point @ conditions.current.T).abs().amax(-1)
    return torch.maximum(primal.amax(-1) / current.clamp(min=1), dual.amax(-1))


def _newton_step(
    conditions: Conditions, here: Iterate, active: Tensor, scenario: Scenario
) -> tuple[Tensor, Tensor, Tensor]:
    """The change in the free variables and the multipliers, and the rows' values after it to first order."""
    f, held = len(conditions.free), ActiveSet.of(active)
    values, jacobian = conditions.rows(here.point), conditions.jacobian(here.point)
    matrix = held.matrix(conditions.hessian(here.multipliers, scenario), jacobian)
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    diagonal[:, :f] += _REGULARISATION
    diagonal[:, f:] -= _REGULARISATION
    residual = held.residual(conditions.gradient(*here, scenario)[:, :f], values)
    step = algebra.solve(matrix, -residual)
    return step[:, :f], held.spread(step[:, f:], values), values + (jacobian @ step[:, :f, None])[..., 0]
