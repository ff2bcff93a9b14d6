"""The branch-flow model, in per unit, stated once.

Everything here is linear in the variables. Given a cvxpy variable it yields the cone program's
expressions; given an identity matrix it yields their coefficients, from which the KKT system is built.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from torchlmb.network.elements import Floats, Ints
from torchlmb.network.names import branch_name
from torchlmb.opf.feeder.radial import Radial

Linear = Any  # a cvxpy expression, or a sparse matrix with a row for each of its entries


class Variables(NamedTuple):
    """A branch's flow is what enters its series impedance at the from end, whichever way power goes."""

    v: Linear  # (n,) squared voltage
    flow: Linear  # (m,)
    reactive_flow: Linear  # (m,)
    current: Linear  # (m,) squared
    p: Linear  # (1 + k,) the grid's supply, then the local units'
    q: Linear  # (1 + k,)
    curve: Linear  # each piecewise-linear cost, over its steepest slope


class Range(NamedTuple):
    """low ≤ value ≤ high, entry by entry. Either side may be infinite."""

    names: list[str]
    value: Linear
    low: Floats
    high: Floats


def sizes(feeder: Radial) -> Variables:
    """The length of each variable."""
    n, m, k = len(feeder.buses), len(feeder.branches), len(feeder.local_units)
    return Variables(n, m, m, m, 1 + k, 1 + k, len(feeder.curved_units))


def split(feeder: Radial, stacked: Linear) -> Variables:
    """Name the parts of the vector of all variables."""
    return Variables(*(stacked[start:stop] for start, stop in pairwise(np.cumsum([0, *sizes(feeder)]))))


class BranchFlow:
    """The model's linear parts. With current · sending = flow² + reactive_flow² it is exact on a tree."""

    def __init__(self, feeder: Radial, x: Variables) -> None:
        buses, branches, units = feeder.network.buses, feeder.network.branches, feeder.network.generators
        rows, base = feeder.branches, feeder.base
        from_bus, to_bus = _at(feeder, branches.from_bus[rows]), _at(feeder, branches.to_bus[rows])
        unit_bus = _at(feeder, np.append(feeder.reference, units.bus[feeder.local_units]))
        r, xl = (diags_array(part) for part in feeder.impedance)
        half_charging = diags_array(branches.charging[rows] * feeder.network.base_mva / base / 2)
        conductance = diags_array(buses.shunt_conductance[feeder.buses] / base)
        susceptance = diags_array(buses.shunt_susceptance[feeder.buses] / base)

        self.feeder, self.x = feeder, x
        self.sending = diags_array(branches.tap[rows] ** -2.0) @ from_bus @ x.v
        receiving = to_bus @ x.v
        p_from, q_from = x.flow, x.reactive_flow - half_charging @ self.sending
        p_to, q_to = r @ x.current - x.flow, xl @ x.current - x.reactive_flow - half_charging @ receiving
        self._ends = (p_from, q_from), (p_to, q_to)

        # These equal the demand, the reactive demand and zero.
        self.served = unit_bus.T @ x.p - from_bus.T @ p_from - to_bus.T @ p_to - conductance @ x.v
        self.reactive_served = unit_bus.T @ x.q - from_bus.T @ q_from - to_bus.T @ q_to + susceptance @ x.v
        drop = r @ x.flow + xl @ x.reactive_flow
        self.ohms_law = self.sending - 2 * drop + (r @ r + xl @ xl) @ x.current - receiving

        # V_sending · conj(V_receiving), whose argument is the angle across the impedance.
        self._real, self._imaginary = self.sending - drop, xl @ x.flow - r @ x.reactive_flow

    def loadings(self) -> list[tuple[Linear, Linear]]:
        """Real and reactive power over the rating, at each end of the rated branches: at most 1 in norm."""
        rating = self.feeder.network.branches.limit[self.feeder.branches] / self.feeder.base
        rated = np.flatnonzero(np.isfinite(rating))
        share = _pick(rated, len(rating), 1 / rating[rated])
        return [(share @ p, share @ q) for p, q in self._ends] if len(rated) else []

    def network_ranges(self) -> list[Range]:
        """The limits on voltages, on the grid's supply and on angles."""
        feeder, x = self.feeder, self.x
        buses, units = feeder.network.buses, feeder.network.generators
        lowest, highest = buses.voltage_min[feeder.buses].clip(min=0), buses.voltage_max[feeder.buses]

        def supply(name: str, value: Linear, low: Floats, high: Floats) -> Range:
            total = (limit[feeder.grid_units].sum(keepdims=True) / feeder.base for limit in (low, high))
            return Range([name], value[:1], *total)

        return [
            Range(
                [f"the voltage at bus {bus}" for bus in buses.ids[feeder.buses]], x.v, lowest**2, highest**2
            ),
            supply("the draw from the grid", x.p, units.minimum, units.maximum),
            supply("the reactive draw from the grid", x.q, units.reactive_min, units.reactive_max),
            *self._angles(),
        ]

    def unit_ranges(self) -> list[Range]:
        """The limits of the local units, and the lines above which their piecewise-linear costs lie."""
        feeder, x = self.feeder, self.x
        units, local, base = feeder.network.generators, feeder.local_units, feeder.base
        if not len(local):
            return []
        names = [f"generator {unit}" for unit in local]
        ranges = [
            Range(names, x.p[1:], units.minimum[local] / base, units.maximum[local] / base),
            Range(names, x.q[1:], units.reactive_min[local] / base, units.reactive_max[local] / base),
        ]
        for index, unit in enumerate(feeder.curved_units):
            slope, intercept, steepest = _segments(feeder, unit)
            each = np.ones(len(slope), dtype=np.int64)
            cost = _pick(each * index, len(feeder.curved_units), 1.0) @ x.curve
            line = _pick(each * (1 + np.searchsorted(local, unit)), 1 + len(local), slope / steepest) @ x.p
            names = [f"the cost of generator {unit}"] * len(slope)
            ranges.append(Range(names, cost - line, intercept / steepest / base, np.full(len(slope), np.inf)))
        return ranges

    def _angles(self) -> list[Range]:
        network, rows = self.feeder.network, self.feeder.branches
        ranges = []
        for sign, limit in ((-1, network.branches.angle_min), (1, network.branches.angle_max)):
            across = limit[rows] - network.branches.shift[rows]
            # No stable power flow has a right angle across a branch, so a wider limit cannot bind.
            limited = np.flatnonzero(sign * across < np.pi / 2)
            if len(limited):
                cos, sin = (_pick(limited, len(rows), sign * f(across[limited])) for f in (np.cos, np.sin))
                names = [f"the angle across {branch_name(network, row)}" for row in rows[limited]]
                zero, beyond = np.zeros(len(limited)), cos @ self._imaginary - sin @ self._real
                if sign > 0:
                    ranges.append(Range(names, beyond, zero - np.inf, zero))
                else:
                    ranges.append(Range(names, -beyond, zero, zero + np.inf))
        return ranges


def cost_coefficients(feeder: Radial) -> tuple[Floats, Floats]:
    """Coefficients on the stacked variables x such that cost = base · (quadratic · x² + linear · x) $/h."""
    units, local = feeder.network.generators, feeder.local_units
    quadratic, linear = np.zeros((2, sum(sizes(feeder))))
    index = split(feeder, np.arange(len(linear)))
    quadratic[index.p[1:]] = units.quadratic_cost[local] * feeder.base
    linear[index.p[1:]] = units.linear_cost[local]
    linear[index.curve] = [_segments(feeder, unit)[2] for unit in feeder.curved_units]
    return quadratic, linear


def _segments(feeder: Radial, unit: int) -> tuple[Floats, Floats, float]:
    """The slopes ($/MWh) and intercepts ($/h) of a unit's cost curve, and the size of its slopes."""
    power, cost = np.asarray(feeder.network.generators.curves[unit]).T
    slope = np.diff(cost) / np.diff(power)
    # A straight stretch drawn through several points is one constraint; repeats would look like a kink.
    bends = np.append(True, ~np.isclose(slope[1:], slope[:-1], rtol=1e-12, atol=0))
    # The cost at the first point moves no price, and could dwarf the rest.
    intercept = cost[:-1] - cost[0] - slope * power[:-1]
    return slope[bends], intercept[bends], max(np.abs(slope).max(), 1.0)


def _at(feeder: Radial, rows: Ints) -> csr_array:
    return _pick(feeder.position(rows), len(feeder.buses), 1.0)


def _pick(columns: Ints, width: int, weights: Floats | float) -> csr_array:
    """The matrix whose row i takes entry columns[i] of a vector, times weights[i]."""
    count = len(columns)
    return csr_array((weights * np.ones(count), (np.arange(count), columns)), shape=(count, width))
