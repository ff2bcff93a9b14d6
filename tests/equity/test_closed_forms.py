"""Burden, tariffs and the LMB where they can be worked out by hand."""

import numpy as np
import pytest
import torch

from tests.equity.models import HOURS, UTILITY, close, demands, ring, t_model
from tests.networks import tensor, triangle, two_buses
from torchlmb import DCOPF, BurdenModel, CostOfService, EnergyBurden, PassThrough

DEMAND = tensor([20, 100])
INCOME = tensor([1000, 4000])


def test_wholesale():
    model = t_model()
    close(model(DEMAND), [0.34, 1.0])
    for lmb in model.lmb(DEMAND), torch.autograd.functional.jacobian(model, DEMAND):
        close(lmb, torch.diag(tensor([19, 60]) / INCOME))


def test_a_year_is_the_default():
    model = BurdenModel(DCOPF(two_buses()), EnergyBurden(8760 * INCOME))
    close(model(DEMAND), [0.34, 1.0])


def test_without_congestion_one_price_ties_the_buses_together():
    # Both units run: 10 + 0.1·g₁ = 30 + 0.2·g₂ and g₁ + g₂ = 230, so the price is 32 and its slope 1/15.
    demand = tensor([120, 110])
    summary = t_model(network=two_buses(generation_max=300, flow_limit=np.inf)).marginals(demand)
    close(summary.lmp, [32, 32])
    close(summary.own, (32 + demand / 15) / INCOME)
    close(summary.to_others, (demand / 15 / INCOME).flip(0))
    close(summary.net, 32 / INCOME + (demand / 15 / INCOME).sum())


def test_a_negative_price_gives_a_negative_lmb_and_linear_costs_a_diagonal_one():
    model = t_model(network=triangle(), income=[1, 1, 1])
    close(model.lmb(tensor([0, 0, 100])), torch.diag(tensor([10, -30, 50])))


def test_groups_behind_a_bus():
    burden = EnergyBurden([100, 400, np.inf, 50], bus=[1, 1, 1, 0], share=[0.25, 0.5, 0.25, 1])
    model = BurdenModel(DCOPF(two_buses()), burden, hours=1)
    close(model(DEMAND), [10, 5, 0, 6.8])
    close(model.lmb(DEMAND), [[0, 0.15], [0, 0.075], [0, 0], [0.38, 0]])
    close(model.marginals(DEMAND).net, [0.38, 0.225])
    close(burden(tensor([17, 40]), DEMAND, 1), [10, 5, 0, 6.8])


@pytest.mark.parametrize(
    ("margin", "price", "bills"),
    [
        (0.1, [24, 55], [[28, 0], [0, 85]]),
        ([0.1, 0.2], [24, 65], [[28, 0], [0, 105]]),
        ([[0.1, 0.01], [0.3, 0.2]], [25, 71], [[29, 0.2], [30, 111]]),
    ],
)
def test_pass_through(margin, price, bills):
    model = t_model(PassThrough(5, margin))
    close(model.marginals(DEMAND).price, price)
    close(model.lmb(DEMAND), tensor(bills) / INCOME[:, None])


def test_one_rate_a_utility():
    model = t_model(CostOfService([7, 7], [100, 360]))
    close(model.marginals(DEMAND).price, [40, 40])
    slope = (tensor([19, 60]) - 40) / 120
    close(model.lmb(DEMAND), (40 * torch.eye(2) + DEMAND[:, None] * slope) / INCOME[:, None])


def test_one_rate_a_bus_over_unequal_periods():
    # At (20, 40) the line is free and the price is 16.
    model = t_model(CostOfService([0, 0], [[0, 30], [20, 10]], per_bus=True), hours=[1, 3])
    demand = tensor([[20, 100], [20, 40]])
    summary = model.marginals(demand)
    close(summary.lmp, [[17, 40], [16, 16]])
    close(summary.price, [[1360 / 80, 5980 / 220]] * 2)
    close(summary.burden, tensor([1360, 5980]) / INCOME)
    close(model.lmb(demand), tensor([[19 + 3 * 18, 3 * 2], [3 * 4, 60 + 3 * 20]]) / INCOME[:, None])


def test_a_bus_that_buys_nothing_pays_the_price_of_its_first_megawatt():
    model, demand = t_model(CostOfService([0, 0], per_bus=True)), tensor([0, 100])
    close(model.marginals(demand).price, [15, 40])
    for lmb in model.lmb(demand), torch.autograd.functional.jacobian(model, demand):
        close(lmb, torch.diag(tensor([15, 60]) / INCOME))


@pytest.mark.parametrize("per_bus", [False, True])
def test_revenue_equals_cost(per_bus):
    operating, demand = 10 * demands(3).flip(-1), demands(4, 3)
    tariff = CostOfService(UTILITY, operating, per_bus=per_bus)
    model = BurdenModel(DCOPF(ring()), EnergyBurden(np.ones(5)), tariff, hours=HOURS)
    revenue, cost = model(demand), HOURS @ (DCOPF(ring())(demand).lmp * demand + operating)
    for buses in [[0], [1], [2], [3], [4]] if per_bus else [[0, 3, 4], [1, 2]]:
        close(revenue[:, buses].sum(-1), cost[:, buses].sum(-1))
    price = model.marginals(demand).price
    assert (price == price[:, :1]).all()
    assert (price[..., 1] == price[..., 2]).all() != per_bus


def test_shed_demand_is_billed_at_the_shedding_price():
    model, demand = t_model(shedding_price=1e4), tensor([20, 300])
    close(model(demand), [0.34, 750])
    close(model.lmb(demand), torch.diag(tensor([19, 1e4]) / INCOME))


def test_burden_alone_keeps_a_masked_price_out_of_the_other_gradients():
    income, demand = torch.nn.Parameter(INCOME.clone()), DEMAND.clone().requires_grad_()
    burden = EnergyBurden(income)(tensor([[17, 40], [np.nan, np.nan]]), demand, 1)
    assert burden[1].isnan().all()
    burden[0].sum().backward()
    close(demand.grad, tensor([17, 40]) / INCOME)
    close(income.grad, -tensor([0.34, 1]) / INCOME)
