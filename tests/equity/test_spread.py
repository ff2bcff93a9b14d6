"""Every closed form and analysis under a spread."""

import numpy as np
import pytest
import torch
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from tests.networks import tensor, triangle, two_buses
from torchlmb import (
    DCOPF,
    BurdenModel,
    CostOfService,
    EnergyBurden,
    PassThrough,
    Wholesale,
    attribute_burden,
    labelled_jacobian,
    rank_upgrades,
)


@pytest.mark.parametrize(
    "tariff",
    [Wholesale(), PassThrough(5, 0.1), CostOfService([1, 1, 2, 2], 3)],
    ids=lambda t: type(t).__name__,
)
@pytest.mark.parametrize("shedding_price", [None, 40.0])
def test_closed_forms_are_the_derivative(tariff, shedding_price):
    network = triangle(
        demand=[10, 20, 70, 2],
        from_bus=[1, 1, 2, 3],
        to_bus=[2, 3, 3, 4],
        flow_limit=[np.inf, 50, 20, np.inf],
    )
    opf = DCOPF(network, spread=0.4, shedding_price=shedding_price)
    model = BurdenModel(opf, EnergyBurden([1e6, 2e6, 3e6, 1e5]), tariff, hours=[5000, 3760])
    demand = network.demand * tensor([[1], [0.8]])
    expected = jacobian(model, demand).sum(1)
    assert (expected - expected.diag().diag()).abs().max() > 1e-3
    assert_close(model.lmb(demand), expected)
    assert_close(model.lmb_factors(demand).dense(), expected)
    assert_close(model.marginals(demand).net, expected.sum(0))
    assert_close(labelled_jacobian(model, demand, factored=True).values.dense(), expected)
    parts = attribute_burden(model, demand)
    assert_close(parts.net.total(), expected.sum(0))
    assert_close(parts.burden.total(), model(demand))
    assert_close(
        parts.net.lines.sum(-1),
        jacobian(lambda d: attribute_burden(model, d).burden.lines.sum(), demand).sum(0),
    )


def test_a_bus_that_is_wholly_shed_in_part_of_the_window():
    # Bus 2 has twice the effect of bus 3 on line 1–2, so it is dropped first, and its price would be 70.
    network = triangle(demand=[0, 5, 80], flow_limit=[30, np.inf, np.inf], linear_cost=[10, 40])
    model = BurdenModel(
        DCOPF(network, spread=[0, 0, 40], shedding_price=50.0), EnergyBurden([1, 1, 1]), hours=1
    )
    # The line fills at 80 MW, and bus 2 is empty at 90. The chances of more are 1/2 and 9/32.
    assert_close(model.marginals(network.demand).lmp[1], tensor(10 + 40 / 2))
    parts = attribute_burden(model, network.demand)
    assert_close(parts.burden.shedding, tensor([0, 5 * (50 - 70) * 9 / 32, 0]))
    assert_close(parts.net.total(), jacobian(model, network.demand).sum(0))
    assert_close(parts.burden.tariff, torch.zeros(3).double())


def test_a_line_that_binds_in_part_of_the_window_is_an_upgrade():
    network = two_buses(demand=[20, 45], quadratic_cost=0)
    model = BurdenModel(DCOPF(network, spread=[0, 10]), EnergyBurden([1e3, 1e3]), hours=1)
    (row,) = rank_upgrades(model, network.demand).itertuples()
    # The chance that bus 2 pays 20 more falls from 0.5²/2 to 0.4²/2.
    assert (row.kind, row.relief) == ("line", pytest.approx(20 * (0.125 - 0.08) * 45 / 1e3))
