"""A market written out in full for the outside solvers of `referee`, with none of the package's shortcuts.

Each outage has flows and angles of its own, each store's energy is a variable, and every ramp is a row.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tests.networks import edited, random_arrays
from tests.referee import Referee, Undecided
from torchlmb import Constraints, Network, Storage
from torchlmb.network.bridges import bridges


class Result(NamedTuple):
    lmp: np.ndarray  # (T, N)
    generation: np.ndarray  # (T, K)
    cost: float


def switched(network, reactance=None, branch_status=None):
    """The network that these keywords describe."""
    branches = network.branches
    status = np.ones(len(branches.limit)) if branch_status is None else np.asarray(branch_status)
    reactance = branches.reactance if reactance is None else np.asarray(reactance)
    return edited(
        network,
        "branches",
        reactance=reactance / np.where(status > 0, status, 1),
        in_service=branches.in_service & (status > 0),
    )


class Market(Referee):
    """`networks` is one network, or one for each period. Power is in per unit inside."""

    def __init__(
        self,
        networks,
        hours=(1.0,),
        *,
        storage=None,
        ramp_up=np.inf,
        ramp_down=np.inf,
        contingencies=(),
        constraints=None,
        **options,
    ):
        self.hours, self.storage = np.asarray(hours, dtype=float), storage or Storage([], [], [])
        networks = networks if isinstance(networks, list) else [networks] * len(self.hours)
        self.network, self.constraints = networks[0], constraints
        self.periods = [Referee(network, **options) for network in networks]
        self.outages = [
            [
                Referee(switched(network, branch_status=np.arange(len(network.flow_limit)) != k))
                for k in contingencies
            ]
            for network in networks
        ]
        (units, branches, buses), stores = self.periods[0].sizes[:3], len(self.storage.bus)
        # A period's variables: its referee's, each outage's flows and angles, charge, discharge and energy.
        widths = [sum(self.periods[0].sizes), *[branches + buses] * len(contingencies), *[stores] * 3]
        edges = np.cumsum([0, *widths])
        every = sp.eye_array(edges[-1] * len(networks), format="csr")
        at = sp.eye_array(buses, format="csc")[:, self.storage.positions(self.network)]
        self.width, self.sizes = edges[-1], [0, 0, buses * len(networks)]

        def part(period, index):
            start = period % len(networks) * self.width
            return every[start + edges[:-1][index] : start + edges[1:][index]]

        balances, equalities, rows, low, high = [], [], [], [], []
        for t, (period, hour) in enumerate(zip(self.periods, self.hours, strict=True)):
            own, charge, discharge, energy = (part(t, index) for index in (0, -3, -2, -1))
            output, flow = own[:units], own[units : units + branches]
            balances.append(period.balance @ own + at @ (discharge - charge))
            equalities.append(period.ohm @ own)
            for index, after in enumerate(self.outages[t], 1):
                leaving = [each.balance.tocsc()[:, units : units + branches] for each in (period, after)]
                equalities.append(leaving[1] @ part(t, index)[:branches] - leaving[0] @ flow)
                equalities.append(after.ohm.tocsc()[:, units : units + branches + buses] @ part(t, index))
            kept = (1 - self.storage.standing_loss) ** hour * (self.storage.cyclic | (t > 0))
            equalities.append(
                energy
                - sp.diags_array(kept) @ part(t - 1, -1)
                - sp.diags_array(hour * self.storage.charge_efficiency) @ charge
                + sp.diags_array(hour / self.storage.discharge_efficiency) @ discharge
            )
            rows.append(period.inequalities @ own)
            low.append(period.row_low)
            high.append(period.row_high)
            if constraints is not None:
                on_flows, on_outputs = constraints.matrices(self.network)
                rows.append(on_flows @ flow + on_outputs @ output)
                low.append(np.full(len(constraints.maximum), -np.inf))
                high.append(constraints.maximum / self.network.base_mva)
            up, down = (
                np.broadcast_to(rate, units) * hour / self.network.base_mva for rate in (ramp_up, ramp_down)
            )
            if t and (limited := np.isfinite(up) | np.isfinite(down)).any():
                rows.append((output - part(t - 1, 0)[:units])[limited])
                low.append(-down[limited])
                high.append(up[limited])
        self.equalities = sp.vstack(balances + equalities, format="csc")
        self.inequalities = sp.vstack(rows, format="csc")
        self.row_low, self.row_high = np.concatenate(low), np.concatenate(high)

    def arrays(self, demand, **overrides):
        """Curvature, slope, right-hand side and bounds. A keyword with two dimensions has a row a period."""
        storage, base = self.storage, self.network.base_mva
        demand, none = np.reshape(np.asarray(demand), (len(self.hours), -1)), np.zeros(len(storage.bus))
        columns, balances, others = [], [], []
        for t, (period, hour) in enumerate(zip(self.periods, self.hours, strict=True)):
            given = {name: np.asarray(value) for name, value in overrides.items()}
            given = {name: value[t] if value.ndim > 1 else value for name, value in given.items()}
            curvature, slope, rhs, low, high = period.arrays(demand[t], **given)
            columns.append([hour * curvature, hour * slope, low, high])
            balances.append(rhs[: demand.shape[1]])
            others.append(rhs[demand.shape[1] :])
            for after in self.outages[t]:
                rating = given.get("emergency_limit", self.network.branches.emergency_limit)
                most = np.r_[np.where(after.network.branches.in_service, rating, 0) / base, after.angle]
                columns.append([np.zeros(len(most)), np.zeros(len(most)), -most, most])
                others += [np.zeros(demand.shape[1]), after.shift]
            for cost, most in (
                (none, storage.power),
                (hour * storage.cost, storage.power),
                (none, storage.energy),
            ):
                columns.append([none, cost, none, most / base])
            others.append(np.nan_to_num(storage.initial) * (t == 0) / base)
        curvature, slope, low, high = map(np.concatenate, zip(*columns, strict=True))
        return curvature, slope, np.concatenate(balances + others), low, high

    def solve(self, demand, **overrides):
        """The optimum, or None if there is none."""
        curvature, slope, *_ = arrays = self.arrays(demand, **overrides)
        try:
            found = (self._piqp if curvature.any() else self._highs)(*arrays)
        except Undecided:
            found = (self._highs if curvature.any() else self._piqp)(*arrays)
        if found is None:
            return None
        (x, duals), units, base = found, self.network.generators, self.network.base_mva
        cost = base * (curvature @ x**2 / 2 + slope @ x)
        return Result(
            duals[: self.sizes[2]].reshape(len(self.hours), -1) / self.hours[:, None],
            base * x.reshape(len(self.hours), -1)[:, : len(units.bus)],
            cost + self.hours.sum() * units.constant_cost[units.in_service].sum(),
        )


def random_market(seed, *, degenerate=False):
    """A seeded network, and `contingencies` and `constraints` for it. Shedding keeps most feasible."""
    arrays, rng = random_arrays(seed, degenerate=degenerate), np.random.default_rng(seed + 1000)
    network = Network.from_arrays(**arrays | {"generation_min": 0.0})
    rating = network.branches.limit * rng.choice([np.nan, 0.9, 1.0, 1.3], len(network.flow_limit))
    network = replace(network, branches=replace(network.branches, emergency_rating=rating))
    looped = np.flatnonzero(~bridges(network))
    constraints = Constraints(
        flow=[rng.choice([-1, 0, 1], len(rating)), np.zeros(len(rating))],
        generation=[np.zeros(len(network.linear_cost)), 100 * rng.random(len(network.linear_cost))],
        maximum=[15.0, 40 * float(network.demand.sum())],
    )
    lost = rng.choice(looped, min(len(looped), 4), replace=False).tolist()
    return network, {"contingencies": lost, "constraints": constraints, "shedding_price": 200.0}


def random_horizon(seed, network, *, degenerate=False):
    """Hours, demand (T, N), and stores and ramps for a network."""
    rng = np.random.default_rng(seed + 2000)
    periods, units = rng.integers(2, 7), len(network.linear_cost)

    def draw(low, high, size):
        return rng.choice(np.linspace(low, high, 3), size) if degenerate else rng.uniform(low, high, size)

    storage = Storage(
        rng.choice(network.bus_ids, 2),
        draw(5, 25, 2),
        draw(10, 50, 2),
        charge_efficiency=draw(0.8, 1, 2),
        discharge_efficiency=draw(0.8, 1, 2),
        standing_loss=draw(0, 0.04, 2),
        initial=[None, 5.0],
        cost=draw(0, 2, 2),
    )
    up, down = (np.where(rng.random(units) < 0.6, draw(5, 25, units), np.inf) for _ in range(2))
    demand = network.demand * network.demand.new_tensor(draw(0.4, 1.2, (periods, 1)))
    return draw(0.5, 1.5, periods), demand, {"storage": storage, "ramp_up": up, "ramp_down": down}


def scigrid_stores(folder, network):
    """The pumped hydro of PyPSA's SciGRID example, empty at the start."""
    table = pd.read_csv(folder / "storage_units.csv", dtype={"bus": str})
    return Storage(
        network.bus_ids[[network.buses.names.index(bus) for bus in table.bus]],
        table.p_nom,
        table.p_nom * table.max_hours,
        charge_efficiency=table.efficiency_store,
        discharge_efficiency=table.efficiency_dispatch,
        initial=0,
        cost=table.marginal_cost,
    )
