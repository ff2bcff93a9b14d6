"""`lmb`, `marginals` and `lmb_factors` against autograd and finite differences."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd.functional import jacobian

from tests.cases import case_path
from tests.equity.models import (
    HOURS,
    TARIFFS,
    Learnt,
    close,
    demands,
    differences,
    groups,
    ring,
    ring_model,
    ring_opf,
    summarised,
)
from tests.networks import tensor, two_buses
from torchlmb import (
    DCOPF,
    BurdenModel,
    CombinedOPF,
    CostOfService,
    EnergyBurden,
    FeederOPF,
    InfeasibleError,
    PassThrough,
    Wholesale,
    read_network,
)

every_tariff = pytest.mark.parametrize("tariff", TARIFFS)


def check_routes(model, demand, **overrides):
    lmb = model.lmb(demand, **overrides)
    each = demand.expand(*lmb.shape[:-2], *model.hours.shape, -1)
    close(lmb, differences(lambda d: model(d, **overrides), each), 1e-7)

    def summed(more):
        return model(demand + more, **overrides).reshape(-1, lmb.shape[-2]).sum(0)

    close(lmb.reshape(-1, *lmb.shape[-2:]).sum(0), jacobian(summed, demand.new_zeros(demand.shape[-1])))
    summary = model.marginals(demand, **overrides)
    close(summary.burden, model(demand, **overrides))
    for actual, expected in zip(summary[3:], summarised(lmb, model.burden.bus), strict=True):
        close(actual, expected)
    if not isinstance(model.tariff, Learnt):
        close(model.lmb_factors(demand, **overrides).dense(), lmb)


def test_the_ring_is_congested_in_more_than_one_way():
    duals = DCOPF(ring()).sensitivity(demands(12)).duals[:, 1:]
    assert (duals != 0).all(-1).any()
    assert len((duals != 0).unique(dim=0)) > 1


@every_tariff
@pytest.mark.parametrize("batch", [(), (2, 1, 4)])
@pytest.mark.parametrize("hours", [8760.0, HOURS, np.arange(1.0, 8.0)], ids=["snapshot", "short", "long"])
def test_every_route_agrees(tariff, batch, hours):
    check_routes(ring_model(tariff, hours), demands(*batch, *np.shape(hours)))


@every_tariff
@pytest.mark.parametrize("options", [{"losses": True}, {"flow_penalty": 0.01}], ids=str)
def test_options_of_the_opf(tariff, options):
    check_routes(ring_model(tariff, HOURS, **options), demands(2, 3))


@every_tariff
@pytest.mark.parametrize("hours", [8760.0, HOURS], ids=["snapshot", "horizon"])
def test_shedding(tariff, hours):
    model, demand = ring_model(tariff, hours, shedding_price=36), demands(4, *np.shape(hours))
    demand[..., 1:3] *= tensor([0.2, 2.5])
    limits = {"generation_min": [0, 100, 0, 0], "flow_limit": [8, np.inf, np.inf, 35, np.inf, np.inf]}
    unserved = model.opf.sensitivity(demand, **limits).unserved
    assert unserved.any()
    assert not unserved.all()
    check_routes(model, demand, **limits)


@every_tariff
def test_overrides_may_carry_the_batch(tariff):
    cost = ring().linear_cost * tensor([[1.0], [1.3]])
    model = ring_model(tariff)
    check_routes(model, demands(), linear_cost=cost)
    close(model.lmb(demands(), linear_cost=cost)[1], model.lmb(demands(), linear_cost=cost[1]))
    check_routes(ring_model(tariff, HOURS), demands(3), linear_cost=cost[:, None])


@every_tariff
@pytest.mark.parametrize("hours", [8760.0, HOURS], ids=["snapshot", "horizon"])
@pytest.mark.parametrize("options", [{}, {"shedding_price": 1e3}], ids=str)
def test_an_empty_batch(tariff, hours, options):
    model, demand = ring_model(tariff, hours, **options), demands(2, 0, *np.shape(hours))
    assert model(demand).shape == (2, 0, 6)
    assert model.lmb(demand).shape == (2, 0, 6, 5)
    shapes = [part.shape for part in model.marginals(demand)]
    assert shapes == [demand.shape] * 2 + [(2, 0, 6)] * 2 + [(2, 0, 5)] * 2


@pytest.mark.parametrize(
    "tariff",
    [
        lambda: PassThrough(nn.Parameter(tensor(3.0)), nn.Parameter(torch.eye(5).double() / 50)),
        lambda: CostOfService([0, 0, 1, 1, 1], nn.Parameter(tensor(100.0))),
        Learnt,
    ],
    ids=["matrix", "utility", "own"],
)
@pytest.mark.parametrize("hours", [8760.0, HOURS], ids=["snapshot", "horizon"])
def test_a_masked_scenario_is_nan_and_leaves_every_gradient_alone(tariff, hours):
    burden = EnergyBurden(nn.Parameter(torch.full((5,), 1e8).double()))
    model = BurdenModel(ring_opf(on_failure="mask"), burden, tariff(), hours=hours)
    demand = demands(3, *np.shape(hours))
    # No dispatch can take up a negative load, and no utility could set a rate for it.
    demand[1].view(-1, 5)[-1] = -1e4
    demand.requires_grad_()

    def outputs(demand):
        factored = [] if tariff is Learnt else [model.lmb_factors(demand).dense()]
        return [model(demand), model.lmb(demand), *model.marginals(demand), *factored]

    def gradients(results):
        return torch.autograd.grad(sum(r.square().sum() for r in results), [demand, *model.parameters()])

    masked, clean = outputs(demand), outputs(demand[::2])
    for actual, expected in zip(masked, clean, strict=True):
        assert actual[1].isnan().all()
        close(actual[::2], expected)
    for actual, expected in zip(gradients(r[::2] for r in masked), gradients(clean), strict=True):
        close(actual, expected, 1e-9 if actual.dtype == torch.float64 else 1e-6)


def test_infeasible_demand_raises_by_default():
    with pytest.raises(InfeasibleError, match="scenario 1"):
        ring_model().lmb(demands(2) * tensor([[1], [10]]))


@pytest.mark.parametrize("tariff", ["utility", "own"])
def test_the_solvers_own_derivative_is_a_second_route(tariff):
    model, demand = ring_model(tariff, derivative="solver"), ring().demand
    close(model.lmb(demand), ring_model(tariff).lmb(demand))
    close(jacobian(model, demand), model.lmb(demand), 1e-4)


def test_subclasses_are_not_taken_for_their_parents():
    class Doubled(Wholesale):
        def forward(self, lmp, demand, hours):
            return 2 * lmp

    class Tripled(DCOPF):
        def forward(self, demand):
            solution = super().forward(demand)
            return solution._replace(lmp=3 * solution.lmp)

    lmb = ring_model().lmb(demands())
    close(BurdenModel(DCOPF(ring()), groups(), Doubled()).lmb(demands()), 2 * lmb)
    close(BurdenModel(Tripled(ring()), groups()).lmb(demands()), 3 * lmb)


def test_a_tariff_may_hold_an_old_style_autograd_function():
    class Twice(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: 2 * x)
        backward = staticmethod(lambda ctx, grad: 2 * grad)

    class Tariff(nn.Module):
        def forward(self, lmp, demand, hours):
            return Twice.apply(lmp)

    close(BurdenModel(DCOPF(ring()), groups(), Tariff()).lmb(demands()), 2 * ring_model().lmb(demands()))


def test_a_flat_rate_that_ignores_the_lmp():
    class Flat(nn.Module):
        def forward(self, lmp, demand, hours):
            return lmp.new_tensor(100.0)

    model = BurdenModel(DCOPF(two_buses()), EnergyBurden([1000, 4000]), Flat(), hours=1)
    close(model.lmb(tensor([20, 100])), [[0.1, 0], [0, 0.025]])


@pytest.mark.parametrize("hours", [8760.0, HOURS[:2]], ids=["snapshot", "horizon"])
def test_a_feeder_as_the_opf(hours):
    network = read_network(case_path("case22"))
    burden = EnergyBurden([1e5, 2e5, 3e5], bus=[21, 5, 21], share=0.5)
    model = BurdenModel(FeederOPF(network), burden, PassThrough(10), hours=hours)
    demand, price = network.demand, 20.0
    if np.shape(hours):
        demand, price = demand * tensor([[1], [0.7]]), tensor([20, 35])
    with torch.inference_mode():
        lmb, summary = model.lmb(demand, price=price), model.marginals(demand.clone(), price=price)
    close(lmb, differences(lambda d: model(d, price=price), demand, 1e-5), 1e-7)
    for actual, expected in zip(summary[3:], summarised(lmb, burden.bus), strict=True):
        close(actual, expected)


def test_one_feeder_changes_the_burden_on_another():
    feeder = FeederOPF(read_network(case_path("case22")))
    opf = CombinedOPF(DCOPF(two_buses(flow_limit=np.inf)), {1: feeder, 2: feeder}, on_failure="mask")
    here, there = opf.position(1, 22), opf.position(2, 10)
    model = BurdenModel(opf, EnergyBurden([1e5], bus=[here]))
    lmb = model.lmb(torch.stack([opf.demand, opf.demand + 1e3 * (torch.arange(46) == 0)]))
    assert lmb[1].isnan().all()
    step = 1e-4 * torch.eye(46).double()[[here, there]]
    expected = (model(opf.demand + step) - model(opf.demand - step))[:, 0] / 2e-4
    assert expected[1] > 0
    torch.testing.assert_close(lmb[0, 0, [here, there]], expected, rtol=1e-6, atol=0)
