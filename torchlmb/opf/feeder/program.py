"""The second-order-cone relaxation of a feeder's OPF, in cvxpy, and the layer that solves it."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from torchlmb.opf.feeder.physics import BranchFlow, Linear, cost_coefficients, sizes, split
from torchlmb.opf.feeder.radial import Radial

BACKENDS: dict[str, dict[str, Any]] = {
    "MOREAU": {"solver": "ipm"},
    "DIFFCP": {"solve_method": "Clarabel"},
}


def power_flow(model: BranchFlow, demand: Linear, reactive_demand: Linear) -> list[cp.Constraint]:
    """Real balance (its multipliers are the prices), reactive balance, Ohm's law and the relaxed current."""
    x, sending = model.x, model.sending
    return [
        demand - model.served == 0,
        reactive_demand - model.reactive_served == 0,
        model.ohms_law == 0,
        # current · sending ≥ flow² + reactive_flow²
        cp.SOC(x.current + sending, cp.vstack([2 * x.flow, 2 * x.reactive_flow, x.current - sending])),
    ]


def local_cost(feeder: Radial, stacked: cp.Variable) -> cp.Expression:
    """What the local units cost, in $/h over the feeder's base."""
    quadratic, linear = cost_coefficients(feeder)
    cost = linear @ stacked
    if (curved := np.flatnonzero(quadratic)).size:
        cost += cp.sum_squares(cp.multiply(np.sqrt(quadratic[curved]), stacked[curved]))
    return cost


class ConeLayer:
    """The relaxation as a `CvxpyLayer` on one of `BACKENDS`. It gives no status: certify its answers."""

    def __init__(self, feeder: Radial, backend: str) -> None:
        stacked = cp.Variable(sum(sizes(feeder)))
        model = BranchFlow(feeder, split(feeder, stacked))
        demand, reactive_demand = cp.Parameter(len(feeder.buses)), cp.Parameter(len(feeder.buses))
        price, weight, penalty = cp.Parameter(), cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)

        losses = np.hypot(*feeder.impedance) @ model.x.current
        cost = price * model.x.p[0] + weight * local_cost(feeder, stacked) + penalty * losses
        constraints = power_flow(model, demand, reactive_demand)
        constraints += [cp.SOC(np.ones(p.size), cp.vstack([p, q])) for p, q in model.loadings()]
        ranges = model.network_ranges() + model.unit_ranges()
        value = cp.hstack([each.value for each in ranges])
        low, high = np.concatenate([(each.low, each.high) for each in ranges], axis=1)
        fixed = low == high
        for rows, sign, bound in ((np.isfinite(low), -1, low), (np.isfinite(high), 1, high)):
            if (rows := np.flatnonzero(rows & ~fixed)).size:
                constraints.append(sign * (value[rows] - bound[rows]) <= 0)
        if fixed.any():
            constraints.append(value[np.flatnonzero(fixed)] == low[fixed])

        self._layer = CvxpyLayer(
            cp.Problem(cp.Minimize(cost), constraints),
            parameters=[demand, reactive_demand, price, weight, penalty],
            variables=[stacked, constraints[0].dual_variables[0]],
            solver=backend,
            solver_args=BACKENDS[backend],
        )

    def __call__(
        self, demand: Tensor, reactive_demand: Tensor, price: Tensor, weight: Tensor, penalty: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Minimise price·draw + weight·local cost + penalty·losses: the stacked variables and the prices."""
        stacked, lmp = self._layer(demand, reactive_demand, price, weight, penalty)
        return stacked, lmp
