"""From certified optima to tensors that autograd can follow, to any order, with the regimes held fixed."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from torchlmb.qp.formulation import Formulation, Monitored, Scenarios
from torchlmb.qp.kkt import KKT, Partition
from torchlmb.qp.program import FREE, Optimum
from torchlmb.qp.regions import RegionMap
from torchlmb.tensors.algebra import grouped
from torchlmb.tensors.transforms import affine, infinitesimal


class Attached(NamedTuple):
    """An optimum's numbers as functions of the inputs."""

    columns: Tensor  # (B, J)
    duals: Tensor  # (B, W)
    cost: Tensor  # (B,)
    response: Callable[[Tensor], Tensor]  # from R rows to ∂duals/∂rhs between them, (B, R, R)


class Derivative(Protocol):
    """What a solve leaves for the differentiable half of a call."""

    monitored: Monitored

    def binding(self) -> Tensor:
        """(W,): whether each row can have a dual in some scenario."""

    def attach(self, scenarios: Scenarios, optimum: Optimum) -> Attached:
        """Tie the optimum to these inputs, which hold the values that it was found for."""


class NewtonDerivative:
    """In every input: autograd sees one Newton step on the KKT system, whose length is zero."""

    def __init__(self, formulation: Formulation, monitored: Monitored, partition: Partition) -> None:
        self._formulation, self.monitored, self._partition = formulation, monitored, partition

    def binding(self) -> Tensor:
        return ~self._partition.loose.all(0)

    def attach(self, scenarios: Scenarios, optimum: Optimum) -> Attached:
        program = self._formulation.program(scenarios, self.monitored)
        kkt = KKT(program, self._partition._replace(system=optimum.regime))
        values, duals = program.pinned(optimum.state, optimum.values), optimum.duals
        # The residuals are zero up to rounding. Dropping their values keeps the numbers that were certified.
        reduced, mismatch = map(
            infinitesimal, (program.reduced_cost(values, duals), program.mismatch(values))
        )
        change, shift = kkt.solve(reduced, mismatch)
        # The Lagrangian, expanded about the optimum. Its first derivative is the envelope theorem's, and so
        # does not pass through `change`, which is huge and cancels where slightly curved columns tie.
        cost = (
            program.cost(values) + ((duals + shift / 2) * mismatch).sum(-1) + (reduced * change).sum(-1) / 2
        )
        return Attached((values + change)[:, : program.columns], duals + shift, cost, kkt.response)


class RegionDerivative:
    """In the parameter alone: in its region each result is affine, with the gains that the region stores."""

    def __init__(self, regions: RegionMap, used: Tensor) -> None:
        self._map, self.monitored, self._used = regions, regions.monitored, used

    def binding(self) -> Tensor:
        rows = len(self.monitored.labels)
        free = self._map.regions.state[self._used.unique(), -rows:] == FREE
        return ~(free & (self._map.program.curvature[:, -rows:] == 0)).all(0)

    def attach(self, scenarios: Scenarios, optimum: Optimum) -> Attached:
        regions, program, rows, which = (
            self._map.regions,
            self._map.program,
            self.monitored.rows,
            optimum.regime,
        )

        def to_duals(change: Tensor) -> Tensor:
            return grouped(change @ rows.T, which, regions.dual_gain)

        def from_duals(gradient: Tensor) -> tuple[Tensor]:
            return (grouped(gradient, which, regions.dual_gain.mT) @ rows,)

        def to_values(change: Tensor) -> Tensor:
            return grouped(change @ rows.T, which, regions.margin_gain) * regions.free[which]

        def from_values(gradient: Tensor) -> tuple[Tensor]:
            return (grouped(gradient * regions.free[which], which, regions.margin_gain.mT) @ rows,)

        def response(some: Tensor) -> Tensor:
            return regions.dual_gain[:, some[:, None], some].index_select(0, which)

        values = affine(optimum.values, to_values, from_values, scenarios.parameter)
        duals = affine(optimum.duals, to_duals, from_duals, scenarios.parameter)
        return Attached(values[:, : program.columns], duals, program.cost(values), response)
