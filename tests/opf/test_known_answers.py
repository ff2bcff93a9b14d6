"""Small networks whose answers follow by hand."""

import numpy as np
import pytest
import torch
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from tests.networks import edited, tensor, triangle, two_buses
from torchlmb import DCOPF, Network, Notice
from torchlmb.network.elements import DCLines

EXACT = {"rtol": 1e-12, "atol": 1e-12}


def price_jacobian(opf, demand):
    return jacobian(lambda d: opf(d).lmp, demand)


def test_two_buses():
    network = two_buses()
    opf = DCOPF(network)
    solution = opf(network.demand)
    assert_close(solution.generation, tensor([70, 50]), **EXACT)
    assert_close(solution.lmp, tensor([17, 40]), **EXACT)
    assert_close(solution.flow, tensor([50]), **EXACT)
    assert_close(solution.cost, tensor(0.05 * 70**2 + 700 + 0.1 * 50**2 + 1500), **EXACT)
    assert solution.solved
    assert solution.smooth
    assert not solution.shed.any()
    assert_close(price_jacobian(opf, network.demand), tensor([0.1, 0.2]).diag(), **EXACT)
    by_limit = jacobian(lambda limit: opf(network.demand, flow_limit=limit).lmp, network.flow_limit)
    assert_close(by_limit, tensor([[0.1], [-0.2]]), **EXACT)


@pytest.mark.parametrize("scale", [1e3, 1e-3, 1e9, 1e-9])
def test_prices_scale_with_costs(scale):
    network = two_buses(linear_cost=[10 * scale, 30 * scale], quadratic_cost=[0.05 * scale, 0.1 * scale])
    opf = DCOPF(network)
    assert_close(opf(network.demand).lmp / scale, tensor([17, 40]), **EXACT)
    assert_close(price_jacobian(opf, network.demand) / scale, tensor([0.1, 0.2]).diag(), **EXACT)


@pytest.mark.parametrize("unit", [1e4, 1e-6])
def test_prices_do_not_depend_on_the_unit_of_power(unit):
    network = two_buses(
        demand=[20 * unit, 100 * unit],
        flow_limit=50 * unit,
        generation_max=200 * unit,
        quadratic_cost=[0.05 / unit, 0.1 / unit],
    )
    assert_close(DCOPF(network)(network.demand).lmp, tensor([17, 40]), **EXACT)


@pytest.mark.parametrize(
    ("changes", "prices"),
    [
        ({"base_mva": 1}, {1: 17, 2: 40}),
        ({"reference_bus": 2}, {1: 17, 2: 40}),
        ({"from_bus": [2], "to_bus": [1]}, {1: 17, 2: 40}),
        ({"reactance": -0.1}, {1: 17, 2: 40}),
        ({"reactance": 0.0}, {1: 17, 2: 40}),
        ({"bus_ids": [2, 1], "demand": [100, 20]}, {1: 17, 2: 40}),
        ({"bus_ids": [7, 3], "from_bus": [7], "to_bus": [3], "generator_bus": [7, 3]}, {7: 17, 3: 40}),
    ],
)
def test_prices_do_not_depend_on_how_the_case_is_written(changes, prices):
    network = two_buses(**changes)
    assert_close(
        DCOPF(network)(network.demand).lmp, tensor([prices[bus] for bus in network.bus_ids]), **EXACT
    )


def test_a_negative_price_stays_negative():
    network = triangle()
    opf = DCOPF(network)
    assert_close(opf(network.demand).lmp, tensor([10, -30, 50]), **EXACT)
    assert not price_jacobian(opf, network.demand).any()


def test_each_island_is_priced_alone():
    network = two_buses(
        demand=[20, 100, 20, 10],
        from_bus=[1, 3],
        to_bus=[2, 4],
        generator_bus=[1, 2, 3, 4],
        linear_cost=[10, 30] * 2,
        quadratic_cost=[0.05, 0.1] * 2,
    )
    opf = DCOPF(network)
    assert_close(opf(network.demand).lmp, tensor([17, 40, 13, 13]), **EXACT)
    expected = torch.block_diag(tensor([0.1, 0.2]).diag(), tensor([[0.1, 0.1], [0.1, 0.1]]))
    assert_close(price_jacobian(opf, network.demand), expected, **EXACT)


def test_an_empty_island_has_a_price_of_zero():
    network = two_buses(demand=[20, 100, 0])
    solution = DCOPF(network)(network.demand)
    assert_close(solution.lmp, tensor([17, 40, 0]), **EXACT)
    assert solution.smooth


def test_one_bus_with_no_branch():
    network = two_buses(demand=[100], from_bus=[], to_bus=[], generator_bus=[1, 1])
    solution = DCOPF(network)(network.demand)
    assert_close(solution.lmp, tensor([20]), **EXACT)
    assert solution.flow.shape == (0,)


def test_rows_out_of_service_keep_their_place_and_carry_zero():
    network = two_buses(
        from_bus=[1, 1],
        to_bus=[2, 2],
        generator_bus=[2, 1, 2],
        linear_cost=[1, 10, 30],
        quadratic_cost=[0, 0.05, 0.1],
    )
    network = edited(network, "generators", in_service=[False, True, True])
    solution = DCOPF(edited(network, "branches", in_service=[False, True]))(network.demand)
    assert_close(solution.generation, tensor([0, 70, 50]), **EXACT)
    assert_close(solution.flow, tensor([0, 50]), **EXACT)


def test_a_shunt_is_load_on_the_grid():
    network = two_buses(demand=[20, 90], shunt_conductance=[0, 10])
    assert_close(DCOPF(network)(network.demand).lmp, tensor([17, 40]), **EXACT)


def test_an_angle_limit_bounds_the_flow():
    # 0.05 rad across 0.1 p.u. on 100 MVA is 50 MW.
    network = edited(two_buses(flow_limit=np.inf), "branches", angle_max=[0.05])
    assert_close(DCOPF(network)(network.demand).lmp, tensor([17, 40]), **EXACT)


def test_a_dispatchable_load_buys_until_the_price_meets_its_value():
    network = two_buses(
        generator_bus=[1, 2, 1],
        generation_min=[0, 0, -100],
        generation_max=[200, 200, 0],
        linear_cost=[10, 30, 20],
        quadratic_cost=[0.05, 0.1, 0],
    )
    solution = DCOPF(network)(network.demand)
    assert_close(solution.generation, tensor([100, 50, -30]), **EXACT)
    assert_close(solution.lmp, tensor([20, 40]), **EXACT)


def test_a_piecewise_linear_cost():
    curve = np.array([[10, 150], [40, 450], [60, 650], [100, 1450.0]])  # slopes 10, 10 and 20
    network = two_buses(linear_cost=[0, 30], quadratic_cost=[0, 0.1])
    opf = DCOPF(edited(network, "generators", curves=(curve, None)))
    solution = opf(tensor([[20, 100], [0, 5], [10, 100], [80, 100]]))
    assert_close(solution.lmp, tensor([[20, 40], [10, 10], [20, 40], [20, 40]]), **EXACT)
    assert_close(solution.cost, tensor([850 + 1750, 100, 650 + 1750, 2050 + 1750]), **EXACT)
    assert solution.smooth.tolist() == [True, True, False, True]
    # Polynomial terms add to the curve.
    curved = opf(network.demand, quadratic_cost=[0.05, 0.1], linear_cost=[1, 30])
    assert_close(curved.lmp, tensor([28, 40]), **EXACT)
    assert_close(curved.cost, tensor(850 + 70 + 245 + 1750), **EXACT)


def test_shedding():
    opf = DCOPF(two_buses(), shedding_price=1e4)
    solution = opf(tensor([20, 300]))
    assert_close(solution.shed, tensor([0, 50]), **EXACT)
    assert_close(solution.lmp, tensor([17, 1e4]), **EXACT)
    assert solution.smooth
    assert not opf(tensor([20, 100])).shed.any()


def test_a_bus_that_is_wholly_shed_pays_the_shedding_price():
    # Serving bus 3 would cost 50, and every MW there can be shed for 40.
    opf = DCOPF(
        triangle(generator_bus=[1], linear_cost=10, flow_limit=[np.inf, 20, np.inf]), shedding_price=40
    )
    demand = tensor([0, 100, 10])
    solution = opf(demand)
    assert_close(solution.shed, tensor([0, 40, 10]), **EXACT)
    assert_close(solution.lmp, tensor([10, 40, 40]), **EXACT)
    assert_close(jacobian(lambda d: opf(d).cost, demand), solution.lmp, **EXACT)
    assert not opf(tensor([0, 100, 0])).smooth


def test_flow_penalty():
    # With ½τf² the prices differ by τf: 12 + 0.1f + τf = 50 − 0.2f.
    opf = DCOPF(two_buses(flow_limit=np.inf), flow_penalty=0.2)
    solution = opf(tensor([20, 100]))
    assert_close(solution.flow, tensor([76]), **EXACT)
    assert_close(solution.lmp, tensor([19.6, 34.8]), **EXACT)
    assert_close(price_jacobian(opf, tensor([20, 100])), tensor([[0.08, 0.04], [0.04, 0.12]]), **EXACT)


def test_dc_lines_are_off_unless_asked_for():
    columns = ([0], [1], [True], [0.0], [20.0], [1.0], [0.05])
    network = two_buses()
    network = Network(**vars(network) | {"dc_lines": DCLines(*map(np.array, columns))})
    with pytest.warns(Notice, match="dc_lines=True"):
        assert_close(DCOPF(network)(network.demand).lmp, tensor([17, 40]), **EXACT)
    solution = DCOPF(network, dc_lines=True)(network.demand)
    assert_close(solution.flow, tensor([50, 20]), **EXACT)
    assert_close(solution.generation, tensor([90, 50 - 18]), **EXACT)


def test_losses_on_one_line():
    # At 100 MW the line loses r·f²/100 = 2 MW, and 0.04 MW for each MW more.
    network = two_buses(demand=[0, 100], flow_limit=np.inf, resistance=0.02, linear_cost=[10, 90])
    parts = DCOPF(network, losses=tensor([100])).sensitivity(network.demand)
    generation = (100 - 2) / 0.96
    energy = (10 + 0.1 * generation) / 0.96
    assert_close(parts.solution.generation, tensor([generation, 0]), **EXACT)
    assert_close(parts.energy, tensor([energy, energy]), **EXACT)
    assert_close(parts.loss, tensor([-0.04 * energy, 0]), **EXACT)
    assert_close(parts.congestion, tensor([0, 0]), **EXACT)
