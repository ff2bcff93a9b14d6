"""The ranking of upgrades, against closed forms and against networks built with more capacity."""

from functools import partial

import numpy as np
import pytest
import torch

from tests.equity.models import HOURS, TARIFFS, close, demands, groups, ring, ring_model, t_model
from tests.networks import tensor, triangle, two_buses
from torchlmb import DCOPF, BurdenModel, EnergyBurden, InputError, mean_burden, rank_upgrades, tail_burden

DEMAND = tensor([20, 100])
# One more MW on T's line moves the prices by (0.1, −0.2), and saves (40 − 17) − (0.05 + 0.1) $/h.
RELIEF = 0.2 * 100 / 4000 - 0.1 * 20 / 1000


def test_t():
    (row,) = rank_upgrades(t_model(), DEMAND).itertuples(index=False)
    assert row == ("line", (0,), "branch 0 (bus 1 to 2)", pytest.approx(RELIEF), pytest.approx(22.85))


def test_the_exporting_bus_is_worse_off():
    table = rank_upgrades(t_model(), DEMAND.float(), partial(mean_burden, households=[5, 0]), added=10)
    assert table.relief.tolist() == pytest.approx([-1.0 * 20 / 1000])


@pytest.mark.parametrize(("reactance", "limit"), [(0.1, 25), ([0.1, 0.4], [40, 10]), ([0.1, 0.4], [99, 10])])
def test_parallel_branches_are_raised_together(reactance, limit):
    twins = two_buses(from_bus=[1, 2], to_bus=[2, 1], reactance=reactance, flow_limit=limit)
    table = rank_upgrades(t_model(network=twins), DEMAND)
    assert table.name.tolist() == ["branches 0, 1 (bus 1 to 2)"]
    assert table.relief.tolist() == pytest.approx([RELIEF])


def test_lines_in_series_relieve_nothing_alone():
    chain = two_buses(demand=[20, 100, 0], from_bus=[1, 3], to_bus=[3, 2])
    table = rank_upgrades(t_model(network=chain, income=[1000, 4000, np.inf]), chain.demand)
    assert table.relief.tolist() == table.saving.tolist() == [0, 0]


def test_at_a_kink_the_price_jumps():
    model, demand = t_model(), tensor([20, 50])
    after = 17 * 20 / 1000 + 17 * 50 / 4000
    assert rank_upgrades(model, demand).relief.tolist() == pytest.approx([float(model(demand).sum()) - after])


def test_linear_costs_relieve_only_by_a_change_of_regime():
    model, demand = t_model(network=triangle(), income=[1, 1, 1]), tensor([0, 0, 100])
    assert rank_upgrades(model, demand).relief.tolist() == [0]
    assert rank_upgrades(model, demand, added=20).relief.tolist() == pytest.approx([(50 - 10) * 100])


def test_nothing_at_its_limit_and_no_plant_to_enlarge():
    table = rank_upgrades(t_model(), tensor([20, 40]), generation_max=[200, 0])
    assert table.empty
    assert list(table) == ["kind", "positions", "name", "relief", "saving"]


@pytest.mark.parametrize("tariff", ["utility", "own"])
def test_against_networks_built_with_more_capacity(tariff):
    demand, measure = demands(2, 3), partial(tail_burden, households=[3, 1, 4, 0, 5, 9], fraction=0.4)

    def outcome(**limits):
        model = BurdenModel(DCOPF(ring(**limits), losses=flows), groups(), TARIFFS[tariff](), hours=HOURS)
        return tensor([measure(model(demand)).mean().item(), (model.opf(demand).cost @ HOURS).mean()])

    flows = DCOPF(ring())(ring().demand).flow
    table = rank_upgrades(ring_model(tariff, HOURS, losses=flows), demand, measure, added=5)
    assert table.relief.is_monotonic_decreasing
    assert set(table.kind) == {"line", "generator"}
    listed = {(row.kind, *row.positions): [row.relief, row.saving] for row in table.itertuples()}
    before = outcome()
    for kind, name in ("line", "flow_limit"), ("generator", "generation_max"):
        limit = getattr(ring(), name)
        for position, more in enumerate(5 * torch.eye(len(limit))):
            if limit[position].isinf():
                continue
            fall = tensor(listed.get((kind, position), [0, 0]))
            close((before - fall) / outcome(**{name: limit + more}), [1, 1])


def test_a_small_upgrade_follows_the_gradient_and_starts_from_the_overrides():
    model, limit = ring_model(), (0.9 * ring().flow_limit).requires_grad_()
    table = rank_upgrades(model, ring().demand, added=1e-4, flow_limit=limit).query("kind == 'line'")
    model(ring().demand, flow_limit=limit).sum().backward()
    close(tensor(table.relief.tolist()), -1e-4 * limit.grad[[line for (line,) in table.positions]], 1e-6)


@pytest.mark.parametrize(
    ("demand", "keywords", "message"),
    [
        (DEMAND, {"added": 0}, "added must be a positive"),
        (DEMAND, {"measure": lambda burden: burden}, "measure must give one number a scenario"),
        ([[20, 100], [20, 300]], {}, "only ones that the OPF can solve"),
        (np.zeros((0, 2)), {}, "at least one scenario"),
    ],
)
def test_bad_input(demand, keywords, message):
    with pytest.raises(InputError, match=message):
        rank_upgrades(t_model(on_failure="mask"), demand, **keywords)


def test_upgrades_that_relieve_equally_are_ranked_by_their_saving():
    # Each full unit displaces 1 MW of the marginal one, which lowers the price by the same 0.1 $/MWh.
    costs = [3, 1, 4, 0, 2, 5]
    network = two_buses(
        flow_limit=1e3,
        generator_bus=[1] * 7,
        generation_max=[7.1, 3.3, 9.7, 5.9, 1.3, 2.7, 200],
        linear_cost=[*costs, 10],
        quadratic_cost=[0] * 6 + [0.05],
    )
    model = BurdenModel(DCOPF(network), EnergyBurden([3e7, 7e7]))
    assert [costs[k] for (k,) in rank_upgrades(model, network.demand)["positions"]] == sorted(costs)
