"""A Jacobian as a diagonal plus a matrix of low rank, which is the form that the LMB takes."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchlmb.equity.burden import yearly
from torchlmb.opf.solution import Sensitivity


class Factors(NamedTuple):
    """matrix[c, j] = diagonal[c]·(j == bus[c]) + left[c] @ right[:, j], with any leading batch shape."""

    diagonal: Tensor  # (..., C)
    left: Tensor  # (..., C, R)
    right: Tensor  # (..., R, N)
    bus: Tensor  # (C,)

    def dense(self) -> Tensor:
        """The matrix, (..., C, N)."""
        matrix = self.left @ self.right
        index = self.bus[:, None].expand(*matrix.shape[:-1], 1)
        return matrix.scatter_add_(-1, index, self.diagonal[..., None].expand_as(index))

    def own(self) -> Tensor:
        """(..., C): each row's entry at its own bus."""
        return self.diagonal + (self.left * self.right[..., self.bus].mT).sum(-1)

    def column_sums(self) -> Tensor:
        """(..., N)."""
        spread = (self.left.sum(-2, keepdim=True) @ self.right)[..., 0, :]
        return spread + by_bus(self.diagonal, self.bus, spread.shape[-1])

    def for_groups(self, bus: Tensor, weight: Tensor) -> Self:
        """From a row a bus to a row a group: its bus's row times its weight."""
        return type(self)(
            self.diagonal[..., bus] * weight, self.left[..., bus, :] * weight[..., None], self.right, bus
        )


def by_bus(values: Tensor, bus: Tensor, buses: int) -> Tensor:
    """Sum (..., C) over the groups at each bus, (..., N)."""
    return values.new_zeros(*values.shape[:-1], buses).scatter_add(-1, bus.expand_as(values), values)


def wholesale_bills(sensitivity: Sensitivity, lmp: Tensor, demand: Tensor, hours: Tensor) -> Factors:
    """∂(Σ hours·lmp·demand)/∂demand for 1 MW more in every period: equation (18) without the incomes.

    `lmp` and `demand` are (..., T, N), and `sensitivity` has the same time axis.
    """
    rows, response, unserved = sensitivity.rows, sensitivity.response, sensitivity.unserved
    energy = demand * hours[:, None]
    if unserved is not None:
        # Which buses respond changes from period to period, so the right factor does too. Beyond N
        # periods' worth of rows, the product is the smaller form.
        served = rows * ~unserved[..., None, :]
        left = (served.mT @ response * energy[..., None]).movedim(-3, -2).flatten(-2)
        rows = served.flatten(-3, -2)
        if rows.shape[-2] > rows.shape[-1]:
            left, rows = left @ rows, torch.eye(rows.shape[-1], dtype=rows.dtype, device=rows.device)
    elif len(hours) <= len(rows):
        left = (rows.T @ response * energy[..., None]).sum(-3)
    else:
        summed = (energy.mT @ response.flatten(-2)).unflatten(-1, response.shape[-2:])
        left = (summed * rows.T[..., None]).sum(-2)
    return Factors(yearly(lmp, hours), left, rows, torch.arange(lmp.shape[-1], device=lmp.device))
