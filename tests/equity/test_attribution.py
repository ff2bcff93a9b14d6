"""The split of burden and LMB by cause."""

import numpy as np
import pytest
import torch

from tests.equity.models import (
    HOURS,
    TARIFFS,
    close,
    demands,
    differences,
    ring,
    ring_model,
    summarised,
    t_model,
)
from tests.networks import tensor, triangle, two_buses
from torchlmb import (
    DCOPF,
    BurdenModel,
    CostOfService,
    EnergyBurden,
    InputError,
    PassThrough,
    attribute_burden,
)

DEMAND = tensor([20, 100])
INCOME = tensor([1000, 4000])


def test_t():
    why = attribute_burden(t_model(PassThrough(5)), DEMAND)
    slack, slopes = (20 * 17 + 100 * 40) / 120, tensor([20 * 0.1, 100 * 0.2]) / 120
    assert why.branches.tolist() == [0]
    close(why.burden.generation, slack * DEMAND / INCOME)
    close(why.burden.lines[:, 0], (tensor([17, 40]) - slack) * DEMAND / INCOME)
    close(why.burden.tariff, 5 * DEMAND / INCOME)
    close(why.own.generation, (slack + slopes * DEMAND) / INCOME)
    close(why.own.tariff, 5 / INCOME)
    close(why.to_others.generation, slopes * (DEMAND / INCOME).flip(0))
    close(why.to_others.lines[:, 0], -why.to_others.generation)
    assert not why.burden.losses.any()
    assert not why.burden.shedding.any()


def test_one_rate_spreads_each_cause_and_adds_only_the_operating_cost():
    demand = tensor([40, 100])
    why = attribute_burden(t_model(CostOfService([0, 0], 70)), demand)
    slack = (20 * 19 + 100 * 40) / 120
    close(why.burden.generation, slack * demand / INCOME)
    close(why.burden.lines[:, 0], ((40 * 19 + 100 * 40) / 140 - slack) * demand / INCOME)
    close(why.burden.tariff, demand / INCOME)


def test_no_line_binds():
    why = attribute_burden(t_model(), tensor([20, 40]))
    assert why.burden.lines.shape == (2, 0)
    close(why.burden.generation, 16 * tensor([20, 40]) / INCOME)


def test_parallel_branches_are_one_line():
    twins = two_buses(from_bus=[1, 1], to_bus=[2, 2], flow_limit=25)
    why = attribute_burden(t_model(network=twins), DEMAND)
    assert why.branches.tolist() == [0]
    close(why.burden.lines, attribute_burden(t_model(), DEMAND).burden.lines)


def test_shedding_cuts_the_price_of_a_bus_that_is_wholly_shed():
    # With line 1–3 full and bus 2 shedding at $100, a MW at bus 3 would cost 2 × 100 − 10.
    network = triangle(demand=[0, 100, 10], generator_bus=[1, 1], flow_limit=[np.inf, 20, np.inf])
    why = attribute_burden(t_model(network=network, income=[1, 1, 1], shedding_price=100), network.demand)
    close(why.burden.shedding, [0, 0, (100 - 190) * 10])
    close(why.burden.total(), [0, 100 * 100, 100 * 10])


@pytest.mark.parametrize("tariff", TARIFFS)
@pytest.mark.parametrize("hours", [8760.0, HOURS], ids=["snapshot", "horizon"])
@pytest.mark.parametrize("shedding_price", [None, 36])
def test_parts_add_up_and_their_marginals_are_their_derivatives(tariff, hours, shedding_price):
    model = ring_model(tariff, hours, losses=True, shedding_price=shedding_price)
    demand, limits = demands(4, *np.shape(hours)), {}
    if shedding_price:
        demand[..., 1:3] *= tensor([0.2, 2.5])
        limits = {"generation_min": [0, 100, 0, 0], "flow_limit": [8, np.inf, np.inf, 35, np.inf, np.inf]}
    why, summary = attribute_burden(model, demand, **limits), model.marginals(demand, **limits)
    assert why.burden.losses.any()
    assert why.burden.lines.any()
    assert why.burden.shedding.any() == bool(shedding_price)
    for parts, whole in zip(why[1:], summary[2:], strict=True):
        close(parts.total(), whole, 1e-12)

    def stacked(parts):
        return torch.cat([torch.stack([*parts[:2], *parts[3:]], -2), parts.lines.mT], -2)

    lmb = differences(lambda d: stacked(attribute_burden(model, d, **limits).burden), demand)
    for parts, expected in zip(why[2:], summarised(lmb, model.burden.bus), strict=True):
        close(stacked(parts), expected, 1e-7)


def test_each_island_has_its_own_slack():
    units = {"generator_bus": [1, 2, 3], "linear_cost": [10, 30, 10], "quadratic_cost": [0.05, 0.1, 0.05]}
    network = two_buses(demand=[20, 100, 20, 40], from_bus=[1, 3], to_bus=[2, 4], **units)
    why = attribute_burden(t_model(network=network, income=np.ones(4)), network.demand)
    close(why.burden.generation, tensor([4340 / 120, 4340 / 120, 16, 16]) * network.demand)


def test_a_masked_scenario():
    model, demand = ring_model("utility", on_failure="mask"), demands(2) * tensor([[1], [10]])
    demand.requires_grad_()
    why = attribute_burden(model, demand)
    assert all(part[1].isnan().all() for parts in why[1:] for part in parts)
    why.burden.total()[0].sum().backward()
    close(demand.grad, torch.stack([model.marginals(demand[0]).net, torch.zeros(5)]))


def test_an_empty_batch():
    assert attribute_burden(ring_model("utility"), demands(0)).net.total().shape == (0, 5)


def test_only_a_dcopf_has_lines_to_blame():
    with pytest.raises(InputError, match="needs a model whose OPF is a DCOPF, not a Identity"):
        attribute_burden(BurdenModel(torch.nn.Identity(), EnergyBurden([1])), [1])
    with pytest.raises(InputError, match="model must be a BurdenModel"):
        attribute_burden(DCOPF(ring()), demands())
