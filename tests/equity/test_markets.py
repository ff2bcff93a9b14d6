"""Burden over N-1, users' rows, other topologies and horizons."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.equity.models import Learnt, ring
from tests.markets import Market, switched
from tests.networks import edited, tensor, triangle, two_buses
from torchlmb import (
    DCOPF,
    BurdenModel,
    Constraints,
    CostOfService,
    EnergyBurden,
    HorizonOPF,
    InputError,
    Notice,
    Storage,
    Wholesale,
    attribute_burden,
    labelled_jacobian,
    rank_upgrades,
)

INCOME = tensor([1, 2, 3, 4, 5]) * 1e8
TWO_HOURS = tensor([[20, 20], [20, 100]])
BATTERY = Storage(2, 100, 100, charge_efficiency=0.9, discharge_efficiency=0.9)


def day(**options):
    storage = Storage([3, 4], 25, [30, 100], charge_efficiency=0.9, initial=[None, 10])
    opf = HorizonOPF(ring(), [1, 2, 1], storage=storage, ramp_up=[15, np.inf, 12, np.inf], **options)
    return opf, ring().demand * tensor([[0.4], [0.7], [1.05]]), {}


def secure():
    rows = Constraints(flow=[0, 0, 0, 0, -1, 0], maximum=12, names=["west"])
    opf = DCOPF(ring(), contingencies=[1, 5], constraints=rows, shedding_price=300)
    return opf, ring().demand * tensor([[0.6], [0.7], [0.9]]), {}


def outages():
    status = tensor([[1, 1, 1, 1, 1, 1], [1, 1, 1, 1, 1, 0], [1, 1, 0, 1, 1, 1]])
    return DCOPF(ring(), losses=True), ring().demand * tensor([[1], [0.9], [0.8]]), {"branch_status": status}


MARKETS = {
    "storage": day,
    "storage with shedding": lambda: day(shedding_price=38.0, losses=True),
    "secure": secure,
    "outages": outages,
}


@pytest.mark.parametrize("market", MARKETS.values(), ids=MARKETS)
def test_closed_forms_and_their_parts_are_the_derivative(market):
    opf, demand, keywords = market()
    for tariff in (Wholesale(), CostOfService([0, 0, 1, 1, 1]), Learnt()):
        model = BurdenModel(opf, EnergyBurden(INCOME), tariff, hours=[2190, 4380, 2190])
        steps = 1e-4 * torch.eye(5, dtype=torch.float64)[:, None]
        expected = (model(demand + steps, **keywords) - model(demand - steps, **keywords)).T / 2e-4
        assert_close(model.lmb(demand, **keywords), expected, rtol=1e-5, atol=1e-10)
        marginals, split = model.marginals(demand, **keywords), attribute_burden(model, demand, **keywords)
        assert_close(marginals.net, expected.sum(0), rtol=1e-5, atol=1e-10)
        for name in ("burden", "own", "to_others", "net"):
            assert_close(getattr(split, name).total(), getattr(marginals, name))


def test_a_stores_part_is_the_worth_of_its_energy():
    # In the first hour the line is full, so one more MW at bus 2 is one less charged.
    opf = HorizonOPF(two_buses(), [1, 1], storage=BATTERY)
    model = BurdenModel(opf, EnergyBurden([1e8, 1e8]), hours=4380 * opf.hours)
    split = attribute_burden(model, TWO_HOURS)
    assert split.kinds == ("line", "storage")
    # The slack is five sixths at bus 2.
    assert_close(split.burden.lines[:, 1], 4380 * TWO_HOURS[0] * 28.4634 * 5 / 6 / 1e8)
    by_autograd = torch.func.jacrev(lambda more: attribute_burden(model, TWO_HOURS + more).burden.lines[:, 1])
    assert_close(split.net.lines[:, 1], by_autograd(tensor([0, 0])).sum(0))
    # Each hour's price answers to demand in both.
    own = (28.4634 + 35.14) + 20 * (0.13122 + 0.162) + 100 * (0.162 + 0.2)
    assert float(model.lmb(TWO_HOURS)[1, 1]) == pytest.approx(4380 * own / 1e8)


def test_no_outage_or_users_row_counts_as_energy():
    opf, demand, _ = secure()
    split = attribute_burden(BurdenModel(opf, EnergyBurden(INCOME)), demand[1])
    assert {"outage", "constraint"} <= set(split.kinds)
    assert (split.burden.lines.abs().amax(0) > 1e-4).all()
    assert set(split.outages.tolist()) <= {-1, 1, 5}
    energy = opf(demand[1]).lmp @ ring().demand / ring().demand.sum()
    assert_close(split.burden.generation, 8760 * energy * demand[1] / INCOME)


def test_a_horizon_needs_hours_for_each_period():
    with pytest.raises(InputError, match=r"the OPF has 2 periods.*365 \* opf.hours"):
        BurdenModel(HorizonOPF(two_buses(), [1, 1]), EnergyBurden([1e8, 1e8]))


def test_a_new_circuit_changes_the_reactance_too():
    network = triangle()
    table = rank_upgrades(BurdenModel(DCOPF(network), EnergyBurden([1e8] * 3)), network.demand, circuits=True)
    # Path 1–2–3 then takes 0.4 of the flow, so 40 MW let all 100 MW through. The price falls from 50 to 10.
    best = table.iloc[0]
    assert (best.kind, best.positions, best["name"]) == (
        "circuit",
        (2,),
        "a new circuit beside branch 2 (bus 2 to 3)",
    )
    assert best.saving == pytest.approx(8760 * 1600)
    network = triangle(demand=[0, 0, 150])
    table = rank_upgrades(BurdenModel(DCOPF(network), EnergyBurden([1e8] * 3)), network.demand, circuits=True)
    assert table.set_index("kind").saving["circuit"] == pytest.approx(8760 * 40 * (100 - 60))


def test_upgrades_under_n_1_raise_the_emergency_limit_and_can_lose_the_new_circuit():
    network = edited(two_buses(from_bus=[1, 1], to_bus=[2, 2]), "branches", emergency_rating=[40, 40])
    model = BurdenModel(DCOPF(network, contingencies="all"), EnergyBurden([1e8, 1e8]))
    saving = rank_upgrades(model, network.demand, added=2, circuits=True).set_index("kind").saving / 8760

    def cost(limit):
        return Market(switched(two_buses(flow_limit=limit))).solve(network.demand).cost

    assert saving["line"] == pytest.approx(cost(40) - cost(41))
    assert saving["circuit"] == pytest.approx(cost(40) - cost(80))


def test_upgrades_and_jacobians_over_a_horizon():
    opf = HorizonOPF(two_buses(), [1, 1], storage=BATTERY)
    model = BurdenModel(opf, EnergyBurden([1e8, 1e8]), hours=4380 * opf.hours)
    saving = rank_upgrades(model, TWO_HOURS, circuits=True).set_index("kind").saving / 4380
    for kind, limit in (("line", 51), ("circuit", 100)):
        after = Market(two_buses(flow_limit=limit), [1, 1], storage=BATTERY).solve(TWO_HOURS).cost
        assert saving[kind] == pytest.approx(2727.049 - after)
    opf.storage_power.fill_(10)
    jacobian = labelled_jacobian(model, TWO_HOURS, wrt="storage_power")
    assert (jacobian.columns.name, jacobian.metadata["stores"]) == ("store", {"bus": [2]})
    assert_close(jacobian.values[:, 0], model(TWO_HOURS, storage_power=11) - model(TWO_HOURS))
    with pytest.raises(InputError, match="wrt is emergency_limit, but this OPF has no such input"):
        labelled_jacobian(model, TWO_HOURS, wrt="emergency_limit")


def test_upgrades_under_n_1_where_no_line_can_be_lost():
    with pytest.warns(Notice, match="would split"):
        model = BurdenModel(DCOPF(two_buses(), contingencies="all"), EnergyBurden([1e8, 1e8]))
    table = rank_upgrades(model, two_buses().demand)
    assert table.saving.tolist() == pytest.approx([8760 * (40 - 17 - 0.05 - 0.1)])
