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

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlmb.opf.batched import BLOCK_ENTRIES, distinct, grouped, inverse, stacked
from torchlmb.opf.program import FREE, Point, Program
from torchlmb.opf.tolerances import BALANCED

# An offer whose marginal cost rises by less than this share over the whole load counts as flat:
# dividing by its curvature would lose the digits that the certificate needs.
FLAT = 1e-4
REFINEMENTS = 3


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
        free, shared = status == FREE, len(curvature) == 1
        curved = free & steep
        everyone = torch.arange(len(status), device=status.device)
        first, which = distinct(free.to(torch.int8) + curved) if shared else (everyone, everyone)
        curved = curved.index_select(0, first)
        # Of the free variables with no curvature to speak of, the offers are flat and the slacks loose.
        flat, loose = (free.index_select(0, first) & ~curved).tensor_split([offers], 1)
        return cls(
            which, _indices(~loose, loose.shape[1]), _indices(flat, free.shape[1]), curved, loose, shared
        )


class Regime:
    """The factorised systems of a batch. A singular one gives values that are not finite."""

    def __init__(self, program: Program, layout: Layout) -> None:
        which, rows, flat, curved, loose, shared = layout
        if not shared:
            rows, flat, curved, loose = (
                field.index_select(0, which) for field in (rows, flat, curved, loose)
            )
            which = torch.arange(len(which), device=which.device)
        compliance = curved / torch.where(curved, program.curvature, 1.0)
        self._matrix, self._which, self._system_rows = program.matrix, which, rows
        self._inverse = _inverse(program, rows, flat, compliance).mT
        self._rows, self._flat, self._compliance, self._loose = (
            field.index_select(0, which) for field in (rows, flat, compliance, loose.to(compliance.dtype))
        )

    def solve(self, reduced_cost: Tensor, mismatch: Tensor) -> tuple[Tensor, Tensor]:
        """The changes in values and duals that cancel these residuals, (B, V) and (B, W)."""
        matrix, rows, flat = self._matrix, self._rows, self._flat
        count, size = matrix.shape
        released = -reduced_cost[:, size - count :] * self._loose
        reduced_cost = torch.addmm(reduced_cost, released, matrix, alpha=-1)
        unmet = torch.addmm(mismatch, self._compliance * reduced_cost, matrix.T)
        right = torch.cat([_pick(unmet, rows), _pick(reduced_cost, flat)], -1)
        on_rows, on_flat = grouped(right, self._which, self._inverse).split(
            [rows.shape[1], flat.shape[1]], -1
        )
        duals = _spread(torch.zeros_like(unmet), rows, on_rows)
        values = _spread(self._compliance * torch.addmm(reduced_cost, duals, matrix, beta=-1), flat, on_flat)
        slacks = torch.addmm(mismatch, values, matrix.T, beta=-1) * self._loose
        return values + pad(slacks, (size - count, 0)), duals + released

    def step(self, program: Program, point: Point) -> Point:
        """The regime's solution: one Newton step from any point, since the system is linear."""
        values = program.pinned(point.status, point.values)
        change, shift = self.solve(program.reduced_cost(values, point.duals), program.mismatch(values))
        return Point(point.status, values + change, point.duals + shift)

    def settle(self, program: Program, point: Point) -> Point:
        """`step`, repeated while an ill-conditioned system leaves a residual."""
        for _ in range(REFINEMENTS):
            point = self.step(program, point)
            if not (program.mismatch(point.values).abs() > BALANCED * program.power).any():
                break
        return point

    def response(self, rows: Tensor) -> Tensor:
        """∂duals/∂rhs between the given rows, (B, len(rows), len(rows))."""
        size = self._rows.shape[1]
        placed = (self._system_rows[:, :, None] == rows).to(self._inverse.dtype)
        return (placed.mT @ self._inverse[:, :size, :size] @ placed).index_select(0, self._which)

    def gains(self) -> tuple[Tensor, Tensor]:
        """The change in values (B, W, V) and in duals (B, W, W) for one more MW on each row's rhs."""
        matrix, size = self._matrix, self._rows.shape[1]
        everything = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
        placed = pad(everything, (0, 0, 0, 1))[self._rows]
        solutions = placed.mT @ self._inverse[self._which, :size]
        duals = solutions[..., :size] @ placed
        flat = self._flat[:, None].expand(-1, len(matrix), -1)
        values = _spread(self._compliance[:, None] * (duals @ matrix), flat, solutions[..., size:])
        values[..., -len(matrix) :] += (values @ matrix.T - everything) * self._loose[:, None]
        return values, duals


def _inverse(program: Program, rows: Tensor, flat: Tensor, compliance: Tensor) -> Tensor:
    count, size = program.matrix.shape
    matrix = pad(program.matrix, (0, 1, 0, 1))
    step = max(1, BLOCK_ENTRIES // max(1, rows.shape[1] * size))
    corners, sides = [], []
    for some_rows, some_flat, weights in zip(
        *(t.split(step) for t in (rows, flat, pad(compliance, (0, 1)))), strict=True
    ):
        binding = matrix.index_select(0, some_rows.flatten()).view(*some_rows.shape, size + 1)
        corners.append((binding * weights[:, None]) @ binding.mT)
        sides.append(binding.gather(2, some_flat[:, None].expand(-1, rows.shape[1], -1)))
    # The padding gets a one on the diagonal, which keeps it apart from the rest.
    corner, side = stacked(corners) + torch.diag_embed((rows == count).to(matrix.dtype)), stacked(sides)
    curvature = pad(program.curvature, (0, 1), value=1.0).expand(len(flat), -1).gather(1, flat)
    system = torch.cat(
        [torch.cat([corner, side], 2), torch.cat([side.mT, torch.diag_embed(-curvature)], 2)], 1
    )
    return inverse(system)


def _indices(mask: Tensor, padding: int) -> Tensor:
    """Each row's true positions, in order, padded to the longest."""
    rank = mask.cumsum(-1)
    width = int(rank[:, -1].max()) if mask.numel() else 0
    columns = torch.arange(mask.shape[1], device=mask.device).expand_as(rank)
    return rank.new_full((len(mask), width + 1), padding).scatter_(1, rank * mask, columns)[:, 1:]


def _pick(values: Tensor, index: Tensor) -> Tensor:
    inside = index < values.shape[1]
    return values.gather(1, index * inside) * inside


def _spread(onto: Tensor, index: Tensor, values: Tensor) -> Tensor:
    inside = index < onto.shape[-1]
    return onto.scatter_add(-1, index * inside, values * inside)
