"""The optimality conditions of a feeder's OPF, in plain torch operations.

The linear equations are solved once, for the voltages, flows and the grid's supply in terms of a *point*:
the free variables (currents, substation voltage, local units) followed by the demand and reactive demand.
That leaves a KKT system of about 2n rows in place of 8n, and makes the prices a part of the Lagrangian's
gradient. Every constraint is a row g(point) ≤ 0: the m cones, then the line limits, then the linear limits.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from torchlmb.errors import InputError
from torchlmb.opf.feeder.physics import BranchFlow, Linear, cost_coefficients, sizes, split
from torchlmb.opf.feeder.radial import Radial


class Scenario(NamedTuple):
    """B problems, each with its costs divided by its own price level."""

    load: Tensor  # (B, 2n) demand then reactive demand, p.u.
    price: Tensor  # (B, 1) times the weight
    weight: Tensor  # (B, 1) MWh/$

    def take(self, rows: Tensor) -> Self:
        return type(self)(*(part[rows] for part in self))


class Conditions(NamedTuple):
    """The matrices that take a point to each quantity of the problem, a row for each entry."""

    free: Tensor  # (f,) where the free variables stand among the stacked variables
    real: Tensor  # the flows of the cones, then the loadings of the line limits
    reactive: Tensor
    current: Tensor
    sending: Tensor
    linear: Tensor  # linear · point ≤ bound
    bound: Tensor
    equal: Tensor  # the rows held at zero: fixed variables, and the cones, which makes the point a power flow
    supply: Tensor  # the grid's, then the local units'
    voltage: Tensor  # squared
    quadratic_cost: Tensor  # on the point, zero past the free variables
    linear_cost: Tensor

    @classmethod
    def of(cls, feeder: Radial) -> Self:
        """Eliminate the linear equations of a feeder."""
        count, n, m = sum(sizes(feeder)), len(feeder.buses), len(feeder.branches)
        model = BranchFlow(feeder, split(feeder, sparse.eye_array(count, format="csr")))
        index = split(feeder, np.arange(count))
        substation = index.v[feeder.position(np.array([feeder.reference]))]
        free = np.concatenate([index.current, substation, index.p[1:], index.q[1:], index.curve])
        dependent = np.setdiff1d(np.arange(count), free)

        equations = sparse.vstack([model.served, model.reactive_served, model.ohms_law], format="csc")
        try:
            factors = splu(equations[:, dependent])
        except RuntimeError as error:
            raise InputError("the feeder's shunts resonate with its lines; check GS, BS and BR_B") from error
        basis = np.zeros((count, len(free) + 2 * n))
        basis[free, np.arange(len(free))] = 1
        basis[dependent] = factors.solve(np.hstack([-equations[:, free].toarray(), np.eye(2 * n + m, 2 * n)]))

        def tensor(array: np.ndarray) -> Tensor:
            return torch.tensor(array, device="cpu")

        def on_point(*parts: Linear) -> Tensor:
            return tensor(sparse.vstack(parts) @ basis)

        ranges = model.network_ranges() + model.unit_ranges()
        value = sparse.vstack([each.value for each in ranges], format="csr")
        low, high = np.concatenate([(each.low, each.high) for each in ranges], axis=1)
        lower, upper = np.flatnonzero(np.isfinite(low) & (low < high)), np.flatnonzero(np.isfinite(high))
        loadings = model.loadings()
        inequalities = sum(p.shape[0] for p, _ in loadings) + len(lower)
        quadratic, linear = (np.append(cost[free], np.zeros(2 * n)) for cost in cost_coefficients(feeder))
        return cls(
            free=tensor(free),
            real=on_point(model.x.flow, *(p for p, _ in loadings)),
            reactive=on_point(model.x.reactive_flow, *(q for _, q in loadings)),
            current=on_point(model.x.current),
            sending=on_point(model.sending),
            linear=on_point(-value[lower], value[upper]),
            bound=tensor(np.concatenate([-low[lower], high[upper]])),
            equal=tensor(
                np.concatenate([np.ones(m, bool), np.zeros(inequalities, bool), (low == high)[upper]])
            ),
            supply=on_point(model.x.p),
            voltage=on_point(model.x.v),
            quadratic_cost=tensor(quadratic),
            linear_cost=tensor(linear),
        )

    def to(self, device: torch.device) -> Self:
        return type(self)(*(part.to(device) for part in self))

    def rows(self, point: Tensor) -> Tensor:
        """(B, R) the value of every constraint."""
        m = len(self.current)
        squared = (point @ self.real.T) ** 2 + (point @ self.reactive.T) ** 2
        cones = squared[:, :m] - (point @ self.current.T) * (point @ self.sending.T)
        return torch.cat([cones, squared[:, m:] - 1, point @ self.linear.T - self.bound], -1)

    def gradient(self, point: Tensor, multipliers: Tensor, scenario: Scenario) -> Tensor:
        """The Lagrangian's gradient in the point: at an optimum, zeros and then the prices."""
        cone, curved = multipliers[:, : len(self.current)], multipliers[:, : len(self.real)]
        return (
            scenario.price * self.supply[0]
            + scenario.weight * (2 * self.quadratic_cost * point + self.linear_cost)
            + (2 * curved * (point @ self.real.T)) @ self.real
            + (2 * curved * (point @ self.reactive.T)) @ self.reactive
            - (cone * (point @ self.sending.T)) @ self.current
            - (cone * (point @ self.current.T)) @ self.sending
            + multipliers[:, len(self.real) :] @ self.linear
        )

    def jacobian(self, point: Tensor) -> Tensor:
        """(B, R, f) the derivative of every constraint in the free variables."""
        f, m = len(self.free), len(self.current)

        def product(value: Tensor, slope: Tensor) -> Tensor:
            return (point @ value.T)[..., None] * slope[:, :f]

        curved = 2 * (product(self.real, self.real) + product(self.reactive, self.reactive))
        curved[:, :m] -= product(self.sending, self.current) + product(self.current, self.sending)
        return torch.cat([curved, self.linear[:, :f].expand(len(point), -1, -1)], 1)

    def hessian(self, multipliers: Tensor, scenario: Scenario) -> Tensor:
        """(B, f, f) the Lagrangian's second derivative in the free variables."""
        f = len(self.free)

        def weighted(left: Tensor, right: Tensor) -> Tensor:
            return (left[:, :f].T * multipliers[:, None, : len(left)]) @ right[:, :f]

        half = weighted(self.real, self.real) + weighted(self.reactive, self.reactive)
        half += torch.diag_embed(scenario.weight * self.quadratic_cost[:f]) - weighted(
            self.current, self.sending
        )
        return half + half.mT


class ActiveSet(NamedTuple):
    """The rows that each scenario holds at zero, padded to a common width A."""

    rows: Tensor  # (B, A)
    held: Tensor  # (B, A) false for padding

    @classmethod
    def of(cls, active: Tensor, width: int | None = None) -> Self:
        """From a (B, R) mask."""
        width = int(active.sum(-1).max()) if width is None else width
        rows = torch.argsort(~active, dim=-1, stable=True)[:, :width]
        return cls(rows, active.gather(-1, rows))

    def residual(self, stationarity: Tensor, values: Tensor) -> Tensor:
        """(B, f + A) what Newton's method drives to zero."""
        return torch.cat([stationarity, values.gather(-1, self.rows) * self.held], -1)

    def matrix(self, hessian: Tensor, jacobian: Tensor) -> Tensor:
        """(B, f + A, f + A) the residual's derivative in the free variables and the held multipliers."""
        normals = torch.take_along_dim(jacobian, self.rows[..., None], 1) * self.held[..., None]
        padding = torch.diag_embed(self.held.to(hessian.dtype) - 1)
        return torch.cat([torch.cat([hessian, normals.mT], -1), torch.cat([normals, padding], -1)], -2)

    def spread(self, packed: Tensor, like: Tensor) -> Tensor:
        """(B, A) values at their rows in a (B, R) tensor of zeros."""
        return torch.zeros_like(like).scatter(-1, self.rows, packed * self.held)
