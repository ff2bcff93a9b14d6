"""What a `HorizonOPF` returns."""

from typing import NamedTuple

from torch import Tensor

from torchlmb.errors import InputError
from torchlmb.opf.solution import RAMPS, STORAGE, Sensitivity
from torchlmb.tensors.algebra import product


class HorizonSolution(NamedTuple):
    """An optimal dispatch over T periods, and its prices. What is not `solved` is NaN throughout."""

    lmp: Tensor  # (..., T, N), $/MWh: ∂cost/∂demand, over the period's hours
    generation: Tensor  # (..., T, K), MW
    flow: Tensor  # (..., T, M), MW; with `dc_lines=True`, the DC lines follow the branches
    shed: Tensor  # (..., T, N), MW
    charge: Tensor  # (..., T, S), MW at the bus
    discharge: Tensor  # (..., T, S), MW at the bus
    stored: Tensor  # (..., T, S), MWh at the end of each period
    cost: Tensor  # (...), $ over the horizon
    solved: Tensor  # (...)
    smooth: Tensor  # (...): false at a kink of the prices, where the derivative is one-sided


class HorizonSensitivity(Sensitivity):
    """`duals` (..., T, R) are each period's. `response` (..., T, R, R) is theirs to a *steady* change in
    demand, the same in every period, and counts the coupling between periods.

    What stored energy and ramps add to an island's price is not in its balance's dual, but in copies of that
    row, marked `STORAGE` and `RAMPS`. A bus that is wholly shed in some period has a row of its own.
    """

    __slots__ = ()

    def price_change(self, more_demand: Tensor) -> Tensor:
        """(..., T, N), $/MWh: the change in prices for `more_demand` (..., 1, N) MW in every period."""
        if more_demand.shape[-2:-1] not in ((), (1,)):
            raise InputError(
                "over a horizon more_demand is the same in every period, of shape (N,) or (..., 1, N), "
                f"not {tuple(more_demand.shape)}; torch.func.jvp gives the effect of any other change"
            )
        return super().price_change(more_demand)

    @property
    def storage(self) -> Tensor:
        """(..., T, N), $/MWh: the worth of the stored energy that one more MW would use up."""
        return product(self.duals * (self.branches == STORAGE), self.rows)

    @property
    def ramps(self) -> Tensor:
        """(..., T, N), $/MWh: what ramps make one more MW cost in other periods."""
        return product(self.duals * (self.branches == RAMPS), self.rows)

    @property
    def congestion(self) -> Tensor:
        """(..., T, N), $/MWh: the rest of the LMP, beside energy, losses, storage and ramps."""
        return super().congestion - self.storage - self.ramps
