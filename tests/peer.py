"""The loop that a solver expert would write. It shares only the `Network` with the package.

Outputs are the only variables. PTDF rows are added as lines overload, and DAQP or HiGHS starts each
scenario from the last. Power is in per unit inside. It has no losses, shedding or DC lines.
"""

import daqp
import highspy
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from tests.referee import Undecided

# Up to this many entries, a dense table of flows by output beats a sparse solve.
DENSE = 400_000


class Grid:
    """The network as the program sees it. A piecewise-linear unit has a variable for each segment."""

    def __init__(self, network):
        self.network, self.base = network, network.base_mva
        buses, units, branches = network.buses, network.generators, network.branches
        on, eye = branches.in_service, sp.eye_array(len(buses.ids), format="csr")
        incidence = eye[branches.from_bus[on]] - eye[branches.to_bus[on]]
        island = connected_components(abs(incidence.T) @ abs(incidence))[1]
        self.kept = np.setdiff1d(np.arange(len(island)), np.unique(island, return_index=True)[1])

        # The unknowns are the angles, and the flows of branches that have no reactance.
        reactance, shift, drop = (
            (branches.reactance * branches.tap)[on],
            branches.shift[on],
            incidence[:, self.kept],
        )
        ties, susceptance = np.flatnonzero(reactance == 0), 1 / np.where(reactance == 0, np.inf, reactance)
        by_angle = sp.diags_array(susceptance) @ drop
        self.to_flow = sp.hstack([by_angle, sp.eye_array(len(shift), format="csc")[:, ties]], format="csr")
        system = sp.block_array([[drop.T @ by_angle, drop[ties].T], [drop[ties], None]], format="csc")
        self.factors = splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        push = susceptance * shift
        self.circulation = self.to_flow @ self.factors.solve(np.r_[drop.T @ push, shift[ties]]) - push
        angles = (np.array([branches.angle_min, branches.angle_max])[:, on] - shift) / np.where(
            reactance, reactance, 1e-30
        )
        self.low = np.maximum(angles.min(0), -branches.limit[on] / self.base)
        self.high = np.minimum(angles.max(0), branches.limit[on] / self.base)

        columns = []
        for unit in np.flatnonzero(units.in_service):
            mw, dollars = np.array([[0, 1], [0, 0]]) if units.curves[unit] is None else units.curves[unit].T
            edges = np.r_[-np.inf, mw[1:-1], np.inf]
            columns += zip([unit] * len(mw), edges, edges[1:], np.diff(dollars) / np.diff(mw), strict=False)
        unit, self.start, self.end, self.slope = np.array(columns).T
        self.unit, self.origin = unit.astype(int), np.where(np.isinf(self.start), 0, self.start)
        self.bus, self.placement = units.bus[self.unit], eye[:, units.bus[self.unit]]
        self.islands = (island == np.unique(island[self.bus])[:, None]) * 1.0
        self.stranded = np.flatnonzero(~self.islands.any(0) & buses.in_service)
        self.per_unit, self.by_output, self.by_bus = buses.in_service / self.base, None, None
        if len(shift) * len(island) <= DENSE / 10:
            self.by_bus = self.flows(eye.toarray()).T
        if len(shift) * len(unit) <= DENSE:
            self.by_output = self.flows(self.placement.toarray())

    def flows(self, injection):
        """(M, ·) from (N, ·), without the circulation."""
        source = np.zeros((self.to_flow.shape[1], *injection.shape[1:]), order="F")
        source[: len(self.kept)] = injection[self.kept]
        return self.to_flow @ self.factors.solve(source)

    def rows(self, lines):
        """(len(lines), N) PTDFs."""
        rows = np.zeros((len(lines), self.placement.shape[0]))
        rows[:, self.kept] = self.factors.solve(self.to_flow[lines].T.toarray())[: len(self.kept)].T
        return rows

    def amounts(self, limit):
        """A limit on each unit's output (..., K), as one on each variable."""
        return (np.clip(limit[..., self.unit], self.start, self.end) - self.origin) / self.base


class Peer:
    """`solver` is "DAQP" or "HiGHS", and `settings` go to it. `lines` are monitored from the start."""

    def __init__(self, network, solver, lines=None, **settings):
        self.grid = grid = Grid(network)
        self.units, self._kind, self._settings = (
            network.generators,
            {"DAQP": _Daqp, "HiGHS": _Highs}[solver],
            settings,
        )
        self.lines, self.rows, self._model = np.zeros(0, dtype=int), grid.islands, None
        if lines is not None and len(lines):
            self.lines, self.rows = lines, np.r_[self.rows, grid.rows(lines)]
        self._curvature = 2 * self.units.quadratic_cost[grid.unit]
        self._bounds = grid.amounts(self.units.minimum), grid.amounts(self.units.maximum)
        self._rise = grid.slope + self._curvature * grid.origin
        self._slope = self.units.linear_cost[grid.unit] + self._rise

    def __call__(self, demand, generation_max=None, linear_cost=None):
        """LMPs (B, N) for demand (B, N) and keywords (B, K), and NaN where it is infeasible."""
        grid, count, (lower, upper) = self.grid, len(demand), self._bounds
        load = (demand + grid.network.buses.shunt_conductance) * grid.per_unit
        upper = [upper] * count if generation_max is None else grid.amounts(generation_max)
        slope = [self._slope] * count if linear_cost is None else linear_cost[:, grid.unit] + self._rise
        idle = grid.circulation - (grid.flows(load.T).T if grid.by_bus is None else load @ grid.by_bus)
        floor, ceiling, totals = grid.low - idle, grid.high - idle, load @ grid.islands.T
        prices, changes = np.full(demand.shape, np.nan), (generation_max is not None, linear_cost is not None)
        for k in np.flatnonzero(~load[:, grid.stranded].any(1)) if len(grid.stranded) else range(count):
            while True:
                low, high = (np.concatenate([totals[k], bound[k, self.lines]]) for bound in (floor, ceiling))
                if self._model is None:
                    matrix = np.ascontiguousarray(self.rows[:, grid.bus])
                    self._model = self._kind(
                        self._curvature * grid.base, matrix, len(totals[k]), self._settings
                    )
                if (found := self._model.solve(slope[k], lower, upper[k], low, high, *changes)) is None:
                    break
                flow = (
                    grid.flows(grid.placement @ found[0])
                    if grid.by_output is None
                    else grid.by_output @ found[0]
                )
                excess = np.maximum(floor[k] - flow, flow - ceiling[k])
                excess[self.lines] = 0
                if not len(excess) or excess.max() <= 1e-11:
                    prices[k] = found[1] @ self.rows
                    break
                worst = np.argsort(-excess)[: min(16, (excess > 1e-11).sum())]
                self.lines, self.rows, self._model = (
                    np.r_[self.lines, worst],
                    np.r_[self.rows, grid.rows(worst)],
                    None,
                )
        return prices


class _Daqp:
    def __init__(self, curvature, matrix, balances, settings):
        self._data, self._settings, self._model = (curvature, matrix, balances), settings, None

    def solve(self, slope, lower, upper, low, high, new_bounds, new_costs):
        low, high = np.concatenate([lower, low]), np.concatenate([upper, high])
        curvature, matrix, balances = self._data
        if self._model is None:
            sense = np.zeros(len(low), dtype=np.intc)
            sense[len(lower) : len(lower) + balances] = 5  # an equality
            self._model = daqp.Model()
            self._model.settings = self._settings
            self._model.setup(np.diag(curvature), slope.copy(), matrix, high, low, sense)
        else:
            self._model.update(f=slope.copy() if new_costs else None, bupper=high, blower=low)
        outputs, _, flag, details = self._model.solve()
        if flag > 0:
            return outputs, -details["lam"][len(lower) :]
        self._model = None
        if flag != -1:
            raise Undecided(f"DAQP: {flag}")
        return None


class _Highs:
    def __init__(self, curvature, matrix, balances, settings):
        self._highs, self._new = highspy.Highs(), True
        self._rows, self._columns = (np.arange(size, dtype=np.int32) for size in matrix.shape)
        for name, value in {"output_flag": False, "presolve": "off", **settings}.items():
            self._highs.setOptionValue(name, value)
        sparse, zeros = sp.csr_array(matrix), np.zeros(len(matrix))
        self._highs.addVars(len(curvature), 0 * curvature, 0 * curvature)
        self._highs.addRows(len(matrix), zeros, zeros, sparse.nnz, sparse.indptr, sparse.indices, sparse.data)
        if curvature.any():
            hessian = sp.diags_array(curvature, format="csc")
            self._highs.passHessian(
                len(curvature), hessian.nnz, 1, hessian.indptr, hessian.indices, hessian.data
            )

    def solve(self, slope, lower, upper, low, high, new_bounds, new_costs):
        highs = self._highs
        if new_bounds or self._new:
            highs.changeColsBounds(len(lower), self._columns, lower, upper)
        if new_costs or self._new:
            highs.changeColsCost(len(slope), self._columns, slope)
        highs.changeRowsBounds(len(low), self._rows, low, high)
        highs.run()
        self._new, status = False, highs.getModelStatus()
        if status == highspy.HighsModelStatus.kInfeasible:
            return None
        if status != highspy.HighsModelStatus.kOptimal:
            raise Undecided(f"HiGHS: {status}")
        solution = highs.getSolution()
        return np.array(solution.col_value), np.array(solution.row_dual)
