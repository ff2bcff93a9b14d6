"""An outside solver's DC OPF. It shares only the `Network` with the package, and none of its solvers.

The variables are generation, flows, angles, one cost for each piecewise-linear unit, shedding and DC flows.
"""

import copy
from typing import NamedTuple

import highspy
import numpy as np
import piqp
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components


class Undecided(Exception):
    """The solver found neither an optimum nor a proof of infeasibility."""


class Result(NamedTuple):
    lmp: np.ndarray
    generation: np.ndarray
    flow: np.ndarray
    cost: float


class Referee:
    """One network's program, built once. Power is in per unit inside."""

    def __init__(self, network, *, shedding_price=None, flow_penalty=0.0, dc_lines=False):
        self.network, self.shedding_price, self.flow_penalty = network, shedding_price, flow_penalty
        buses, units, branches, links = network.buses, network.generators, network.branches, network.dc_lines
        n, k, m, base = len(buses.ids), len(units.bus), len(branches.limit), network.base_mva
        self.links = np.flatnonzero(links.in_service & dc_lines)
        self.curved = [u for u in np.flatnonzero(units.in_service) if units.curves[u] is not None]
        self.sizes = [k, m, n, len(self.curved), n * (shedding_price is not None), len(self.links)]

        def at(positions):
            return sp.eye_array(n, format="csc")[:, positions]

        on = branches.in_service
        incidence = (at(branches.from_bus) - at(branches.to_bus)).T * on[:, None]
        delivered = at(links.to_bus[self.links]) * (1 - links.loss_rate[self.links])
        self.balance = self._row(
            {
                0: at(units.bus),
                1: -incidence.T,
                4: sp.eye_array(n, self.sizes[4]),
                5: delivered - at(links.from_bus[self.links]),
            }
        )
        self.ohm = self._row(
            {1: sp.diags_array(-np.where(on, branches.reactance * branches.tap, 1)), 2: incidence}
        )
        self.shift = branches.shift * on
        lost = np.bincount(links.to_bus[self.links], links.fixed_loss[self.links], n)
        self.fixed_load = buses.shunt_conductance + lost
        island = connected_components(abs(incidence.T) @ abs(incidence))[1]
        self.angle = np.full(n, np.inf)
        self.angle[np.unique(island, return_index=True)[1]] = 0

        limited = on & (np.isfinite(branches.angle_min) | np.isfinite(branches.angle_max))
        rows = [self._row({2: sp.csr_array(incidence)[limited]})]
        self.row_low, self.row_high = list(branches.angle_min[limited]), list(branches.angle_max[limited])
        for place, unit in enumerate(self.curved):
            mw, dollars = units.curves[unit].T
            slopes = np.diff(dollars) / np.diff(mw)
            lines = np.zeros((len(slopes), k))
            lines[:, unit] = -slopes
            rows.append(
                self._row(
                    {
                        0: sp.csr_array(lines),
                        3: sp.eye_array(len(self.curved), format="csr")[[place] * len(slopes)],
                    }
                )
            )
            self.row_low += list((dollars[:-1] - slopes * mw[:-1]) / base)
            self.row_high += [np.inf] * len(slopes)
        self.equalities = sp.vstack([self.balance, self.ohm], format="csc")
        self.inequalities = sp.vstack(rows, format="csc")

    def _row(self, blocks):
        height = next(iter(blocks.values())).shape[0]
        return sp.hstack([blocks.get(i, sp.csr_array((height, size))) for i, size in enumerate(self.sizes)])

    def arrays(self, demand=None, **overrides):
        """Curvature, slope, right-hand side and bounds, in per unit."""
        network, base = self.network, self.network.base_mva
        units, links, live = network.generators, network.dc_lines, network.buses.in_service

        def given(name, keep):
            value = overrides.get(name)
            return np.where(keep, np.asarray(getattr(network, name) if value is None else value), 0.0)

        def stack(*parts):
            return np.concatenate(
                [np.broadcast_to(p, size) for p, size in zip(parts, self.sizes, strict=True)]
            )

        demand = np.asarray(network.demand if demand is None else demand) * live
        limit = given("flow_limit", network.branches.in_service)
        low, high = given("generation_min", units.in_service), given("generation_max", units.in_service)
        sheddable = demand.clip(min=0)[: self.sizes[4]]
        return (
            stack(2 * given("quadratic_cost", units.in_service), self.flow_penalty, 0, 0, 0, 0) * base,
            stack(given("linear_cost", units.in_service), 0, 0, 1, self.shedding_price or 0, 0),
            np.r_[(demand + self.fixed_load * live) / base, self.shift],
            stack(low, -limit, -self.angle, -np.inf, 0, links.minimum[self.links]) / base,
            stack(high, limit, self.angle, np.inf, sheddable, links.maximum[self.links]) / base,
        )

    def solve(self, demand=None, **overrides):
        """The optimum, or None if there is none. HiGHS tries a linear program first, and PIQP the rest."""
        curvature, slope, *_ = arrays = self.arrays(demand, **overrides)
        attempts = (self._piqp, self._highs) if curvature.any() else (self._highs, self._piqp)
        found = None
        try:
            found = attempts[0](*arrays)
        except Undecided:
            if self._imbalance(*arrays[2:]) < 1e-6:
                found = attempts[1](*arrays)
        if found is None:
            return None
        x, duals = found
        units, base = self.network.generators, self.network.base_mva
        cost = base * (curvature @ x**2 / 2 + slope @ x) + units.constant_cost[units.in_service].sum()
        generation, flow, *_ = np.split(x * base, np.cumsum(self.sizes))
        return Result(duals[: self.sizes[2]] * self.network.buses.in_service, generation, flow, cost)

    def highs_model(self, curvature, slope, rhs, low, high):
        """A HiGHS instance that holds the program."""
        matrix = sp.vstack([self.equalities, self.inequalities], format="csc")
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = slope, low, high
        lp.row_lower_, lp.row_upper_ = np.r_[rhs, self.row_low], np.r_[rhs, self.row_high]
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = (
            matrix.indptr,
            matrix.indices,
            matrix.data,
        )
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.passModel(lp)
        if curvature.any():
            hessian = sp.diags_array(curvature, format="csc")
            highs.passHessian(len(slope), hessian.nnz, 1, hessian.indptr, hessian.indices, hessian.data)
        return highs

    def piqp_model(self, curvature, slope, rhs, low, high, tolerance, careful=False):
        """A PIQP instance that holds the program."""
        solver = piqp.SparseSolver()
        settings = solver.settings
        if careful:
            settings.preconditioner_scale_cost = settings.iterative_refinement_always_enabled = True
        settings.eps_abs = settings.eps_duality_gap_abs = tolerance
        settings.eps_rel = settings.eps_duality_gap_rel = tolerance / 100
        matrices = (sp.csc_matrix(m) for m in (sp.diags_array(curvature), self.equalities, self.inequalities))
        hessian, equalities, inequalities = matrices
        solver.setup(
            hessian,
            slope,
            equalities,
            rhs,
            inequalities,
            np.array(self.row_low),
            np.array(self.row_high),
            low,
            high,
        )
        return solver

    def _highs(self, *arrays):
        highs = self.highs_model(*arrays)
        if not arrays[0].any() and self.sizes[2] > 2500:
            highs.setOptionValue("solver", "ipm")
        return _run(highs)

    def _imbalance(self, rhs, low, high):
        """The least power that buses must gain or lose for the limits to hold, for when a solver gives up."""
        if self.sizes[2] > 20_000:
            return self._imbalance_by_piqp(rhs, low, high)
        highs, buses = (
            self.highs_model(0 * np.isfinite(low), np.zeros(len(low)), rhs, low, high),
            self.sizes[2],
        )
        highs.setOptionValue("solver", "ipm")
        ones, rows = np.ones(buses), np.arange(buses, dtype=np.int32)
        for sign in (1, -1):
            highs.addCols(buses, ones, 0 * ones, np.inf * ones, buses, rows, rows, sign * ones)
        found = _run(highs)
        return np.inf if found is None else found[0][len(low) :].sum()

    def _imbalance_by_piqp(self, rhs, low, high):
        """The same for the largest cases, where HiGHS runs out of time. It returns a bound from the dual."""
        buses, elastic = self.sizes[2], copy.copy(self)
        gains = sp.eye_array(len(rhs), buses)
        elastic.equalities = sp.hstack([self.equalities, gains, -gains])
        elastic.inequalities = sp.hstack([self.inequalities, sp.csr_array((len(self.row_low), 2 * buses))])
        slope = np.r_[np.zeros(len(low)), np.ones(2 * buses)]
        bounds = np.r_[low, np.zeros(2 * buses)], np.r_[high, np.full(2 * buses, np.inf)]
        solver = elastic.piqp_model(0 * slope, slope, rhs, *bounds, 1e-6)
        if (status := solver.solve()) != piqp.PIQP_SOLVED:
            raise Undecided(f"PIQP: {status}")
        return solver.result.info.dual_obj

    def _piqp(self, *arrays):
        for tolerance, careful in ((1e-11, False), (1e-10, True), (1e-9, True), (1e-8, True)):
            solver = self.piqp_model(*arrays, tolerance, careful)
            if (status := solver.solve()) == piqp.PIQP_SOLVED:
                return np.array(solver.result.x), -np.array(solver.result.y)
            if not careful and self._imbalance(*arrays[2:]) > 1e-6:
                return None
        raise Undecided(f"PIQP: {status}")


def _run(highs):
    highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
    highs.setOptionValue("dual_feasibility_tolerance", 1e-9)
    highs.setOptionValue("time_limit", 90.0)
    highs.run()
    status = highs.getModelStatus()
    if status == highspy.HighsModelStatus.kInfeasible:
        return None
    if status != highspy.HighsModelStatus.kOptimal:
        raise Undecided(f"HiGHS: {status}")
    return np.array(highs.getSolution().col_value), np.array(highs.getSolution().row_dual)
