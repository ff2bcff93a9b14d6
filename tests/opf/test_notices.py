"""Inputs that the OPF cannot honour are named, and never passed over."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.cases import case_path
from tests.networks import edited, tensor, two_buses
from tests.releases.specimens import modules
from torchlmb import (
    DCOPF,
    BurdenModel,
    CombinedOPF,
    EnergyBurden,
    InfeasibleError,
    InputError,
    Notice,
    read_network,
)
from torchlmb.network.elements import DCLines

pytestmark = pytest.mark.filterwarnings("error::torchlmb.Notice")
DEMAND = tensor([20, 100])


def joined_by_dc_lines(*lines):
    """Each line is (from, to, minimum), with a maximum of 200 MW and a loss of 10 %."""
    start, end, minimum = map(np.array, zip(*lines, strict=True))
    ones = np.ones(len(lines))
    links = DCLines(start, end, ones > 0, minimum * ones, 200 * ones, 0 * ones, 0.1 * ones)
    return replace(edited(two_buses(quadratic_cost=0), "branches", in_service=[False]), dc_lines=links)


def test_a_lossy_dc_line_that_may_run_backwards():
    with pytest.warns(Notice, match="DC line from bus 2 to 1 .* gains power"):
        DCOPF(joined_by_dc_lines((1, 0, -200)), dc_lines=True)
    opf = DCOPF(joined_by_dc_lines((1, 0, 0), (0, 1, 0)), dc_lines=True)
    assert_close(opf(DEMAND).generation.sum(), tensor(20 + 100 / 0.9))


@pytest.mark.parametrize(
    ("name", "advice"), [("linear_cost", "pass linear_cost= in the call"), ("tap", "no keyword of the OPF")]
)
def test_a_parameter_that_a_network_would_detach(name, advice):
    with pytest.warns(Notice, match=f"{name} is copied .* no gradient: {advice}"):
        two_buses(**{name: nn.Parameter(tensor(1))})


@pytest.mark.parametrize("options", [{}, {"shedding_price": 1e3}])
def test_negative_losses_are_blamed(options):
    network = read_network(case_path("case14"))
    with pytest.raises(InfeasibleError, match=r"losses are negative here.*pass losses="):
        DCOPF(network, losses=True, **options)(0.02 * network.demand)


def test_negative_losses_in_a_solution():
    network = read_network(case_path("case118"))
    opf = DCOPF(network, losses=True)
    opf(0.9 * network.demand)
    with pytest.warns(Notice, match="losses are negative"):
        solution = opf(0.1 * network.demand)
    assert solution.generation.sum() < 0.1 * network.demand.sum()


def test_results_outside_the_range_of_float16():
    network = read_network(case_path("case118"))
    with pytest.warns(Notice, match="outside the range of float16"):
        DCOPF(network)(network.demand.half())
    assert DCOPF(two_buses())(DEMAND.half()).cost == 2696  # 2,695 to the nearest 2
    with pytest.warns(Notice, match="outside the range of float16"):
        BurdenModel(DCOPF(two_buses()), EnergyBurden([1e12, 1e12])).lmb(DEMAND.half())


def test_limits_for_a_unit_that_is_out_of_service():
    network = edited(two_buses(flow_limit=np.inf), "generators", in_service=[True, False])
    opf = DCOPF(network)
    opf(DEMAND, generation_max=torch.tensor([150.0, 200.0]))
    opf(DEMAND, generation_max=[150, 0])
    with pytest.warns(Notice, match=r"generation_max is ignored .* generator 1 \(bus 2\).*in_service"):
        opf(DEMAND, generation_max=[200, 80])


def test_demand_at_a_bus_that_is_out_of_service():
    opf = DCOPF(edited(two_buses(demand=[20, 100, 0]), "buses", in_service=[True, True, False]))
    opf(tensor([20, 100, 0]))
    with pytest.warns(Notice, match="demand is ignored at bus 3"):
        opf(tensor([20, 100, 5]))


def test_a_combined_model_refuses_a_forward_that_it_would_ignore():
    class Dearer(DCOPF):
        def forward(self, demand, **keywords):
            solution = super().forward(demand, **keywords)
            return solution._replace(lmp=solution.lmp + 100)

    class Named(DCOPF):
        name = "island"

    feeders = {2: modules()["feeder"]}
    with pytest.raises(InputError, match="Dearer with a forward of its own"):
        CombinedOPF(Dearer(two_buses()), feeders)
    combined = CombinedOPF(Named(two_buses()), feeders)
    assert_close(combined(combined.demand).lmp, modules()["combined"](combined.demand).lmp)


def test_the_solvers_own_derivative_warns_where_it_is_wrong():
    opf = DCOPF(two_buses(quadratic_cost=[0, 0.1]), derivative="solver")
    opf(DEMAND.clone().requires_grad_())
    with pytest.warns(Notice, match="wrong gradients by quadratic_cost where that is zero"):
        opf(DEMAND, quadratic_cost=tensor([0, 0.1]).requires_grad_())
    with pytest.warns(Notice, match="wrong gradients at a kink"):
        opf(tensor([20, 50]).requires_grad_())
