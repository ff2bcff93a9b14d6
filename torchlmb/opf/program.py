"""The OPF in the standard form that the regime machinery works on, and a point in it."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

# Where a variable is. IDLE marks those of a scenario with no solution, which take no part in anything.
LOWER, FREE, UPPER, IDLE = -1, 0, 1, 2


def take(values: Tensor, scenarios: Tensor) -> Tensor:
    """Some scenarios of a batch. A batch of one stands for all of them."""
    return values if len(values) == 1 else values.index_select(0, scenarios)


def positions(mask: Tensor) -> Tensor:
    """The indices at which a (B,) mask is true."""
    return mask.nonzero()[:, 0]


class Program(NamedTuple):
    """Minimise Σ ½·curvature·v² + slope·v, subject to matrix·v = rhs and lower ≤ v ≤ upper.

    The W rows are the islands' balances and the watched lines. The V = J + W variables are J offers and
    then each row's slack, which is the line's flow: `matrix` is [H·C, −I], shared by the whole batch.
    The other fields have a leading dimension of B or 1.
    """

    matrix: Tensor  # (W, V)
    rhs: Tensor  # (B, W)
    curvature: Tensor  # (·, V)
    slope: Tensor
    lower: Tensor
    upper: Tensor
    power: Tensor  # (B, 1), MW: the scale of the tolerances
    price: Tensor  # (·, 1), $/MWh: likewise

    @property
    def offers(self) -> int:
        """J."""
        return self.matrix.shape[1] - self.matrix.shape[0]

    def take(self, scenarios: Tensor) -> Self:
        """The program of some scenarios."""
        return type(self)(self.matrix, *(take(field, scenarios) for field in self[1:]))

    def pinned(self, status: Tensor, values: Tensor) -> Tensor:
        """`values`, with each variable that rests on a bound put there."""
        return torch.where(status == LOWER, self.lower, torch.where(status == UPPER, self.upper, values))

    def reduced_cost(self, values: Tensor, duals: Tensor) -> Tensor:
        """Marginal cost less price. At the optimum: 0 if free, ≥ 0 at a lower bound, ≤ 0 at an upper."""
        return torch.addmm(torch.addcmul(self.slope, self.curvature, values), duals, self.matrix, alpha=-1)

    def mismatch(self, values: Tensor) -> Tensor:
        """rhs − matrix·v, in MW."""
        return torch.addmm(self.rhs, values, self.matrix.T, alpha=-1)

    def excess(self, values: Tensor) -> Tensor:
        """How far each variable is beyond its bounds: negative inside them."""
        return torch.maximum(self.lower - values, values - self.upper)

    def price_scale(self, duals: Tensor) -> Tensor:
        """(B, 1). Scarcity can lift prices, and their rounding errors, far above every cost."""
        return self.price + 0.01 * duals.abs().amax(-1, keepdim=True)


class Point(NamedTuple):
    """A regime for each scenario, with values and duals at or near its solution."""

    status: Tensor  # (B, V), int8
    values: Tensor  # (B, V)
    duals: Tensor  # (B, W)

    def take(self, scenarios: Tensor) -> Self:
        """A copy of some scenarios."""
        return type(self)(*(field.index_select(0, scenarios) for field in self))

    def widened(self, rows: int) -> Self:
        """The same point once more lines are watched: their flows are free and their duals zero."""
        extra = rows - self.duals.shape[1]
        return type(self)(*(pad(field, (0, extra)) for field in self)) if extra else self

    def put(self, scenarios: Tensor, other: Self) -> Self:
        """This point with some scenarios replaced. It may be changed in place."""
        rows = max(self.duals.shape[1], other.duals.shape[1])
        pairs = zip(self.widened(rows), other.widened(rows), strict=True)
        return type(self)(*(mine.index_copy_(0, scenarios, theirs) for mine, theirs in pairs))
