"""How a certified optimum moves with its scenario."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlmb.opf.feeder.kkt import ActiveSet, Conditions, Scenario
from torchlmb.opf.feeder.newton import Iterate, dual_size
from torchlmb.tensors import algebra

# A limit with less slack than this and a smaller multiplier is on the point of changing sides.
_BORDERLINE = 1e-9
_SINGULAR = 1e-12
_NEGLIGIBLE = 1e-6


class Linearisation(NamedTuple):
    """The KKT system at B optima."""

    rows: Tensor  # (B, A) and
    held: Tensor  # (B, A): an `ActiveSet`
    inverse: Tensor  # (B, f + A, f + A)
    smooth: Tensor  # (B,)


def binding(conditions: Conditions, found: Iterate) -> Tensor:
    """(B, R) the rows that stay at zero when the scenario moves a little."""
    return conditions.equal | (found.multipliers > _BORDERLINE * dual_size(found))


def linearise(conditions: Conditions, found: Iterate, scenario: Scenario, width: int) -> Linearisation:
    """Invert the KKT matrix of certified optima with at most `width` binding rows, and look for kinks."""
    f, active = len(conditions.free), binding(conditions, found)
    held, jacobian = ActiveSet.of(active, width), conditions.jacobian(found.point)
    matrix = held.matrix(conditions.hessian(found.multipliers, scenario), jacobian)
    inverse = algebra.inverse(matrix)
    borderline = ~active & (conditions.rows(found.point) > -_BORDERLINE)
    smooth = ~borderline.any(-1)

    singular = ~(inverse.abs().amax((-2, -1)) < 0.01 / _SINGULAR)
    if singular.any():
        # Units that tie and limits that coincide leave directions undetermined, most often harmlessly.
        spectrum, vectors = torch.linalg.eigh(matrix[singular])
        null = spectrum.abs() < _SINGULAR * spectrum.abs().amax(-1, keepdim=True)
        inverse[singular] = (vectors * torch.where(null, 0, 1 / spectrum)[:, None]) @ vectors.mT
        undetermined = vectors * null[:, None]

        # The solution jumps if a change of scenario pushes along such a direction.
        push = _push(conditions, found, held, scenario)[singular]
        steady = (push[:, None] @ undetermined).abs().amax((-2, -1)) < _NEGLIGIBLE
        # A borderline limit is no kink if such a direction leads away from it, and from all the others.
        normals = (jacobian[singular] * borderline[singular, :, None]) @ undetermined[:, :f]
        escapes = (normals @ normals.sum(1)[..., None])[..., 0] > _NEGLIGIBLE
        smooth[singular] = steady & (escapes | ~borderline[singular]).all(-1)
    return Linearisation(*held, inverse, smooth)


def follow(conditions: Conditions, found: Iterate, system: Linearisation, scenario: Scenario) -> Iterate:
    """The optimum as a function of the scenario, with exact first and second derivatives.

    Each Newton step with the matrix frozen at the optimum makes one more order of derivative exact.
    """
    f, held = len(conditions.free), ActiveSet(system.rows, system.held)
    free, multipliers = found.point[:, :f], found.multipliers
    for _ in range(2):
        residual = _residual(conditions, free, multipliers, held, scenario)
        # The residual is zero up to rounding. Dropping its value keeps the numbers that were certified.
        step = (system.inverse @ (residual.detach() - residual)[..., None])[..., 0]
        free, multipliers = free + step[:, :f], multipliers + held.spread(step[:, f:], multipliers)
    return Iterate(torch.cat([free, scenario.load], -1), multipliers)


def _residual(
    conditions: Conditions, free: Tensor, multipliers: Tensor, held: ActiveSet, scenario: Scenario
) -> Tensor:
    point = torch.cat([free, scenario.load], -1)
    stationarity = conditions.gradient(point, multipliers, scenario)[:, : len(conditions.free)]
    return held.residual(stationarity, conditions.rows(point))


def _push(conditions: Conditions, found: Iterate, held: ActiveSet, scenario: Scenario) -> Tensor:
    """The residual's derivative along a change of every load and the price, in no particular pattern."""
    load, price, weight = scenario
    direction = torch.arange(1, load.shape[-1] + 1, dtype=load.dtype, device=load.device).square().sin()
    free = found.point[:, : len(conditions.free)]
    # The residual is quadratic, so a central difference of any size is exact.
    ahead, behind = (
        _residual(
            conditions, free, found.multipliers, held, Scenario(load + h * direction, price + h, weight)
        )
        for h in (0.5, -0.5)
    )
    return ahead - behind
