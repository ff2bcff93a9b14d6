"""Ties and redundant limits leave prices smooth; a true kink is flagged and priced from above."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from tests.cases import case_path
from tests.networks import tensor, two_buses
from tests.referee import Referee
from torchlmb import DCOPF, read_network
from torchlmb.network.elements import DCLines


@pytest.mark.parametrize("earlier", [None, [20, 10], [20, 100]])
def test_a_kink_is_priced_for_one_more_mw_whatever_came_before(earlier):
    opf = DCOPF(two_buses())
    if earlier:
        opf(tensor(earlier))
    solution = opf(tensor([20, 50]))
    assert solution.solved
    assert not solution.smooth
    assert_close(solution.lmp, tensor([17, 30]))
    assert_close(jacobian(lambda d: opf(d).lmp, tensor([20, 50])), tensor([0.1, 0.2]).diag())


def test_a_kink_in_the_slope_alone_is_flagged():
    # The second unit starts when the first reaches 200 MW and 30 $/MWh.
    opf = DCOPF(two_buses(flow_limit=1e3, generation_max=500))
    solution = opf(tensor([[100, 99.999], [100, 100], [100, 100.001]]))
    assert solution.smooth.tolist() == [True, False, True]
    assert_close(solution.lmp[1], tensor([30, 30]))


@pytest.mark.parametrize(("demand", "prices"), [([20, 250], [17, 70]), ([0, 0], [10, 10])])
def test_the_edge_of_feasibility_is_a_kink(demand, prices):
    solution = DCOPF(two_buses())(tensor(demand))
    assert not solution.smooth
    assert_close(solution.lmp, tensor(prices))


def test_parallel_lines_bind_together_and_share_the_derivative():
    network = two_buses(from_bus=[1, 2], to_bus=[2, 1], flow_limit=25)
    opf = DCOPF(network)
    solution = opf(network.demand)
    assert solution.smooth
    assert_close(solution.flow, tensor([25, -25]))
    by_limit = jacobian(lambda limit: opf(network.demand, flow_limit=limit).lmp, network.flow_limit)
    assert_close(by_limit, tensor([[0.1, 0.1], [-0.2, -0.2]]))


def test_lines_in_series_leave_the_price_between_them_open():
    network = two_buses(demand=[20, 100, 0], from_bus=[1, 3], to_bus=[3, 2])
    solution = DCOPF(network)(network.demand)
    assert not solution.smooth
    assert_close(solution.lmp, tensor([17, 40, 40]))


def test_tied_units_fill_in_file_order_at_one_smooth_price():
    network = two_buses(flow_limit=1e3, generation_max=100, linear_cost=10, quadratic_cost=0)
    solution = DCOPF(network)(tensor([[20, 130], [20, 80], [20, 30]]))
    assert_close(solution.generation, tensor([[100, 50], [100, 0], [50, 0]]))
    assert_close(solution.lmp, tensor(10).expand(3, 2))
    assert solution.smooth.all()


def test_a_unit_with_equal_limits_passes_its_derivative_to_the_limit_that_matters():
    opf = DCOPF(two_buses(flow_limit=1e3))

    def cost(low, high, linear):
        return opf(tensor([20, 100]), generation_min=low, generation_max=high, linear_cost=linear).cost

    limits = (tensor([0, 20]), tensor([200, 20]))
    assert opf(tensor([20, 100]), generation_min=limits[0], generation_max=limits[1]).smooth
    # The price is 20. The fixed unit's marginal cost is 34, and then 5.
    assert_close(jacobian(cost, (*limits, tensor([10, 30])))[:2], (tensor([0, 14]), tensor([0, 0])))
    assert_close(jacobian(cost, (*limits, tensor([10, 1])))[:2], (tensor([0, 0]), tensor([0, -15])))


def test_a_case_with_dependent_binding_rows():
    network = read_network(case_path("pglib_opf_case2000_goc__api"))
    solution = DCOPF(network)(network.demand)
    assert solution.smooth
    assert_close(solution.lmp, torch.from_numpy(Referee(network).solve().lmp), rtol=0, atol=1e-6)


def test_a_kink_where_a_flat_unit_ties_with_a_curved_one():
    opf = DCOPF(two_buses(linear_cost=10, quadratic_cost=[0, 0.1]))
    assert not opf(tensor([20, 50])).smooth
    assert_close(jacobian(lambda d: opf(d).lmp, tensor([20, 50])), tensor([0, 0.2]).diag())


@pytest.mark.parametrize("low", [[0, -np.inf], [-np.inf, -np.inf], [-500, -500]])
def test_a_tie_leaves_a_two_way_unit_idle(low):
    network = two_buses(
        generation_min=low, generation_max=np.inf, quadratic_cost=0, linear_cost=10, flow_limit=np.inf
    )
    solution = DCOPF(network)(network.demand)
    assert_close(solution.generation, tensor([120, 0]))
    assert_close(solution.lmp, tensor([10, 10]))
    assert solution.smooth


@pytest.mark.parametrize("limit", [9999, np.inf])
def test_a_dc_line_that_gains_nothing_is_idle(limit):
    link = DCLines(*map(np.array, ([0], [1], [True], [-limit * 1.0], [limit * 1.0], [0.0], [0.0])))
    solution = DCOPF(replace(two_buses(flow_limit=np.inf), dc_lines=link), dc_lines=True)(tensor([20, 100]))
    assert_close(solution.flow, tensor([100, 0]))
    assert_close(solution.lmp, tensor([22, 22]))
    assert solution.smooth


@pytest.mark.parametrize("earlier", [[20, 100, 0, 0], [20, 100, 5, 5], [20, 100, 5, 0]])
def test_with_shedding_an_island_with_no_unit_is_smooth_unless_it_is_empty(earlier):
    opf = DCOPF(two_buses(demand=[20, 100, 0, 0], from_bus=[1, 3], to_bus=[2, 4]), shedding_price=1e3)
    for demand, smooth in (([20, 100, 0, 0], False), ([20, 100, 5, 0], True)):
        opf(tensor(earlier))
        solution = opf(tensor(demand))
        assert_close(solution.lmp, tensor([17, 40, 1e3, 1e3]))
        assert solution.smooth == smooth


@pytest.mark.parametrize(("name", "output", "saving"), [("case30pwl", 36, 32), (None, 0, -12)])
def test_a_unit_that_is_held_on_a_breakpoint_moves_once(name, output, saving):
    # case30pwl's first unit costs 76 $/MWh above 36 MW, at a price of 44. The other may run either way.
    two_way = two_buses(generation_min=[-50, 0], linear_cost=[10, 22], quadratic_cost=0, flow_limit=np.inf)
    network = read_network(case_path(name)) if name else two_way
    opf, first = DCOPF(network), torch.arange(len(network.linear_cost)) == 0

    def outputs(x):
        low, high = (
            torch.where(first, x, limit) for limit in (network.generation_min, network.generation_max)
        )
        solution = opf(network.demand, generation_min=low, generation_max=high)
        return solution.generation[0], solution.cost

    assert_close(jacobian(outputs, tensor(output)), (tensor(1), tensor(saving)))
