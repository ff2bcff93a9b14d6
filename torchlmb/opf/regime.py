"""The KKT system of a regime: which variables are free, and so which rows bind.

With the other variables on their bounds, optimality is linear:

    curvature·v + slope = matrixᵀ·duals   for the free variables,        matrix·v = rhs.

A row whose slack is free and costs nothing drops out, with a dual of zero. A free variable with real
curvature is eliminated. What remains is small: the binding rows A, and the free flat variables L.

    [ A·diag(1/curvature)·Aᵀ   A_L          ] [ duals ]
    [ A_Lᵀ                     −curvature_L ] [ v_L   ]

All of it is plain torch, so every mode and order of derivative comes from autograd.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlmb.opf.program import FREE, POWER_TOLERANCE, Point, Program

# An offer whose marginal cost rises by less than this share over the whole load counts as flat:
# dividing by its curvature would lose the digits that the certificate needs.
FLAT = 1e-4
REFINEMENTS = 3
# The most entries of A that exist at once.
BLOCK_ENTRIES = 1 << 21


class Layout(NamedTuple):
    """The shapes of a batch's U distinct systems, padded to one size."""

    which: Tensor  # (B,): each scenario's system
    rows: Tensor  # (U, R): binding rows, padded with W
    flat: Tensor  # (U, L): free flat variables, padded with V
    curved: Tensor  # (U, V): mask of the eliminated variables
    loose: Tensor  # (U, W): mask of the rows that drop out
    shared: bool  # whether all scenarios have the same curvature

    @classmethod
    def of(cls, program: Program, status: Tensor) -> Self:
        """Read the layout off the statuses."""
        offers, curvature = program.offers, program.curvature
        steep = curvature * (program.power.amin() if len(status) else 0.0) > FLAT * program.price
        # A flow's penalty comes with no slope, so dividing by it cancels nothing, however small it is.
        steep[:, offers:] = curvature[:, offers:] > 0
        code = (status == FREE) * (1 + steep.to(torch.int8))
        shared = len(curvature) == 1
        first, which = distinct(code) if shared else (torch.arange(len(code), device=code.device),) * 2
        code = code[first]
        loose = code[:, offers:] == 1
        flat = _indices(code[:, :offers] == 1, code.shape[1])
        return cls(which, _indices(~loose, loose.shape[1]), flat, code == 2, loose, shared)


class Regime:
    """The factorised systems of a batch. A singular one gives values that are not finite."""

    def __init__(self, program: Program, layout: Layout) -> None:
        which, rows, flat, curved, loose, shared = layout
        if not shared:
            rows, flat, curved, loose = (field[which] for field in (rows, flat, curved, loose))
        compliance = curved / torch.where(curved, program.curvature, 1.0)
        parts = (_inverse(program, rows, flat, compliance), rows, flat, compliance, loose)
        if shared:
            parts = tuple(part[which] for part in parts)  # type: ignore[assignment]
        self._inverse, self._rows, self._flat, self._compliance, self._loose = parts
        self._matrix = program.matrix

    def solve(self, reduced_cost: Tensor, mismatch: Tensor) -> tuple[Tensor, Tensor]:
        """The changes in values and duals that cancel these residuals, (B, V) and (B, W)."""
        matrix, rows, flat = self._matrix, self._rows, self._flat
        offers = matrix.shape[1] - matrix.shape[0]
        released = -reduced_cost[:, offers:] * self._loose
        reduced_cost = torch.addmm(reduced_cost, released, matrix, alpha=-1)
        unmet = torch.addmm(mismatch, self._compliance * reduced_cost, matrix.T)
        right = torch.cat([_pick(unmet, rows), _pick(reduced_cost, flat)], -1)
        on_rows, on_flat = (self._inverse @ right[..., None])[..., 0].split(
            [rows.shape[1], flat.shape[1]], -1
        )
        duals = _spread(on_rows, rows, len(matrix))
        values = self._compliance * torch.addmm(reduced_cost, duals, matrix, beta=-1)
        values = values + _spread(on_flat, flat, matrix.shape[1])
        slacks = torch.addmm(mismatch, values, matrix.T, beta=-1) * self._loose
        return values + pad(slacks, (offers, 0)), duals + released

    def step(self, program: Program, point: Point) -> Point:
        """The regime's solution: one Newton step from any point, since the system is linear."""
        values = program.pinned(point.status, point.values)
        change, shift = self.solve(program.reduced_cost(values, point.duals), program.mismatch(values))
        return Point(point.status, values + change, point.duals + shift)

    def settle(self, program: Program, point: Point) -> Point:
        """`step`, repeated while an ill-conditioned system leaves a residual."""
        for _ in range(REFINEMENTS):
            point = self.step(program, point)
            if not (program.mismatch(point.values).abs() > 0.01 * POWER_TOLERANCE * program.power).any():
                break
        return point

    def response(self, rows: Tensor) -> Tensor:
        """∂duals/∂rhs between the given rows, (B, len(rows), len(rows))."""
        size = self._rows.shape[1]
        placed = (self._rows[:, :, None] == rows).to(self._inverse.dtype)
        return placed.mT @ self._inverse[:, :size, :size] @ placed


def distinct(code: Tensor) -> tuple[Tensor, Tensor]:
    """For small integers (B, n): a position of each distinct row, and each row's place among those."""
    everyone = torch.arange(len(code), device=code.device)
    if len(code) < 2:
        return everyone, everyone
    keys, which = torch.unique(
        code.double() @ scatter(code.shape[1], code.device).mul(2**36).round(), False, True
    )
    first = everyone.new_zeros(len(keys)).scatter_reduce_(0, which, everyone, "amin", include_self=False)
    # Sorting whole rows is slow, so they are hashed; a collision costs only the sharing.
    return (first, which) if torch.equal(code[first][which], code) else (everyone, everyone)


def scatter(count: int, device: torch.device) -> Tensor:
    """Fixed numbers in [0, 1) with no pattern, drawn without touching the caller's random state."""
    return torch.as_tensor(np.random.default_rng(0).random(count), device=device)


def _inverse(program: Program, rows: Tensor, flat: Tensor, compliance: Tensor) -> Tensor:
    count, size = program.matrix.shape
    matrix = pad(program.matrix, (0, 1, 0, 1))
    step = max(1, BLOCK_ENTRIES // max(1, rows.shape[1] * size))
    blocks = []
    for some_rows, weights in zip(rows.split(step), pad(compliance, (0, 1)).split(step), strict=True):
        binding = matrix[some_rows]
        blocks.append((binding * weights[:, None]) @ binding.mT)
    # The padding gets a one on the diagonal, which keeps it apart from the rest.
    corner = torch.cat(blocks) + torch.diag_embed((rows == count).to(matrix.dtype))
    side = matrix[rows[:, :, None], flat[:, None, :]]
    curvature = pad(program.curvature, (0, 1), value=1.0).expand(len(flat), -1).gather(1, flat)
    system = torch.cat(
        [torch.cat([corner, side], 2), torch.cat([side.mT, torch.diag_embed(-curvature)], 2)], 1
    )
    return torch.linalg.inv_ex(system).inverse


def _indices(mask: Tensor, padding: int) -> Tensor:
    """Each row's true positions, in order, padded to the longest."""
    rank = mask.cumsum(-1)
    width = int(rank[:, -1].max()) if mask.numel() else 0
    columns = torch.arange(mask.shape[1], device=mask.device).expand_as(rank)
    return rank.new_full((len(mask), width + 1), padding).scatter_(1, rank * mask, columns)[:, 1:]


def _pick(values: Tensor, index: Tensor) -> Tensor:
    inside = index < values.shape[1]
    return values.gather(1, index * inside) * inside


def _spread(values: Tensor, index: Tensor, size: int) -> Tensor:
    return values.new_zeros(len(values), size + 1).scatter_add(1, index, values)[:, :size]
