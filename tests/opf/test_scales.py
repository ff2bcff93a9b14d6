"""Costs, sizes and curvatures over twelve orders of magnitude: an answer is right, or it is not `solved`."""

from fractions import Fraction

import numpy as np
import pytest
import torch
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from tests.networks import random_arrays, tensor, two_buses
from tests.opf.rational import dispatch
from torchlmb import DCOPF, Network, Notice, SolverError

pytestmark = pytest.mark.filterwarnings("error::torchlmb.Notice")
TINY = Fraction(1, 10**60)


def penalised(penalty, **changes):
    arrays = {"generator_bus": [1] * 5, "generation_max": [100, 100, 1e3, 1e3, 1e3], "quadratic_cost": 0}
    return two_buses(**{"flow_limit": np.inf, "linear_cost": [20.1, 20, *[penalty] * 3]} | arrays | changes)


@pytest.mark.parametrize("penalty", [1e3, 1e6, 1e9, 1e12, 1e20])
@pytest.mark.parametrize("earlier", [None, [0, 50]])
def test_idle_penalty_units_leave_the_merit_order_alone(penalty, earlier):
    opf = DCOPF(penalised(penalty))
    if earlier:
        opf(tensor(earlier))
    solution = opf(tensor([20, 100]))
    assert_close(solution.lmp, tensor([20.1, 20.1]), rtol=1e-13, atol=0)
    assert_close(solution.cost, tensor(2402), rtol=1e-13, atol=0)


def test_a_penalty_that_is_paid_at_one_bus_leaves_the_price_at_the_other():
    solution = DCOPF(penalised(1e9, generator_bus=[1, 1, 2, 2, 2], flow_limit=90))(tensor([30, 100]))
    assert_close(solution.lmp, tensor([20.1, 1e9]), rtol=1e-7, atol=0)
    assert_close(solution.generation, tensor([20, 100, 10, 0, 0]))


def test_prices_that_float64_cannot_tell_apart_are_not_solved():
    network = penalised(1e16, generator_bus=[1, 1, 2, 2, 2], flow_limit=90)
    with pytest.raises(SolverError, match="float64 cannot resolve"):
        DCOPF(network)(tensor([30, 100]))
    opf = DCOPF(network, on_failure="mask")
    with pytest.warns(Notice, match="scenario 1 was neither"):
        assert opf(tensor([[30, 80], [30, 100]])).solved.tolist() == [True, False]


@pytest.mark.parametrize("eps", [0, 1e-3, 1e-6, 1e-9, 1e-12, 1e-15, 1e-30])
def test_a_small_regulariser_leaves_the_cost_gradients(eps):
    network = two_buses(
        generator_bus=[1, 2, 1, 1, 1],
        generation_max=[200, 200, 1, 1, 1],
        linear_cost=[10, 30, 0, 0, 0],
        quadratic_cost=[0, 0.1, 0, 0, 0],
    )
    opf = DCOPF(network)

    def outputs(linear):
        solution = opf(network.demand, linear_cost=linear, quadratic_cost=network.quadratic_cost + eps)
        return solution.cost, solution.generation

    by_cost, by_generation = jacobian(outputs, network.linear_cost)
    assert_close(by_cost, tensor([67, 50, 1, 1, 1]), rtol=1e-12, atol=0)
    assert_close(by_generation, torch.zeros(5, 5).double(), rtol=0, atol=1e-10)


@pytest.mark.parametrize("eps", [1e-6, 1e-9, 1e-12])
def test_a_regulariser_splits_a_tie_evenly(eps):
    linear = tensor([10, 10]).requires_grad_()
    solution = DCOPF(two_buses(flow_limit=np.inf, quadratic_cost=eps))(tensor([20, 100]), linear_cost=linear)
    assert_close(solution.generation, tensor([60, 60]), rtol=1e-9, atol=0)
    assert_close(torch.autograd.grad(solution.cost, linear, retain_graph=True)[0], tensor([60, 60]))
    assert_close(torch.autograd.grad(solution.generation[0], linear)[0], tensor([-0.25, 0.25]) / eps)


def test_a_huge_scenario_leaves_no_rounding_in_the_next():
    opf = DCOPF(two_buses(flow_limit=np.inf, generation_max=np.inf, quadratic_cost=0))
    opf(tensor([0, 1e18]))
    assert_close(opf(tensor([20, 100.1])).generation, tensor([120.1, 0]), rtol=1e-13, atol=0)


def wild(rng, units, load):
    """Linear and quadratic costs and maximum outputs. Some costs are zero, and some nearly equal."""
    linear = 10 ** rng.uniform(-3, 9, units)
    linear = np.where(rng.random(units) < 0.4, linear[0] * (1 + 10 ** rng.uniform(-5, 0, units)), linear)
    linear[rng.integers(units)] *= rng.random() < 0.5
    maximum = 10 ** rng.uniform(-4, 8, units)
    maximum[:2] = load * rng.uniform(1, 3, 2)
    return linear, 10 ** rng.uniform(-12, 0, units) * (rng.random(units) < 0.7), maximum


@pytest.mark.parametrize("seed", range(15))
def test_two_buses_agree_with_rational_arithmetic(seed):
    rng = np.random.default_rng(seed)
    bus, load = np.r_[0, 1, rng.integers(2, size=rng.integers(1, 7))], 10 ** rng.uniform(-2, 6)
    opf = DCOPF(two_buses(demand=[load, load], generator_bus=bus + 1, linear_cost=1, quadratic_cost=0))
    for _ in range(3):
        linear, quadratic, maximum = wild(rng, len(bus), load)
        demand, limit = load * rng.uniform(0.1, 1, 2), load * 10 ** rng.uniform(-2, 1)
        units = [
            (at, *map(Fraction, unit)) for at, *unit in zip(bus, linear, quadratic, maximum, strict=True)
        ]
        exact = np.array([Fraction(value) for value in demand])
        lmp, generation, cost = dispatch(exact, Fraction(limit), units)
        moved = [dispatch(exact + step, Fraction(limit), units) for step in ([TINY, 0], [0, TINY])]
        slope = np.array([(np.r_[each[:2]] - np.r_[lmp, generation]) / TINY for each in moved], float).T
        lmp = np.array(lmp, float)

        # With a gradient to the costs the derivative is a Newton step's, and without it a region's.
        for costs in (tensor(linear).requires_grad_(), tensor(linear)):
            given = {"quadratic_cost": quadratic, "generation_max": maximum, "flow_limit": limit}
            solution = opf(at := tensor(demand).requires_grad_(), linear_cost=costs, **given)
            np.testing.assert_allclose(solution.lmp.detach(), lmp, rtol=1e-9, atol=2e-15 * lmp.max() + 1e-20)
            np.testing.assert_allclose(
                solution.generation.detach(), np.array(generation, float), atol=1e-9 * load
            )
            assert solution.cost.item() == pytest.approx(float(cost), rel=1e-9)
            ours = [torch.autograd.grad(each, at, retain_graph=True)[0] for each in torch.cat(solution[:2])]
            np.testing.assert_allclose(ours[2:], slope[2:], atol=1e-7)
            np.testing.assert_allclose(
                ours[:2], slope[:2], atol=1e-7 * slope[:2].max() + 1e-13 * lmp.max() / load
            )


@pytest.mark.parametrize("seed", range(15))
def test_the_envelope_identities_and_the_merit_order_on_any_network(seed):
    rng, arrays = np.random.default_rng(seed), random_arrays(seed)
    size = 10 ** rng.uniform(-3, 4)
    arrays |= {name: arrays[name] * size for name in ("demand", "flow_limit", "shift")} | {
        "generation_min": 0
    }
    load, at = arrays["demand"].sum(), arrays["generator_bus"] - 1
    linear, quadratic, maximum = (
        tensor(np.array(each)) for each in zip(*(wild(rng, len(at), load) for _ in range(12)), strict=True)
    )
    demand = tensor(arrays["demand"] * rng.uniform(0.1, 1, (12, 1))).requires_grad_()
    opf = DCOPF(Network.from_arrays(**arrays), on_failure="mask")
    solution = opf(
        demand, linear_cost=linear.requires_grad_(), quadratic_cost=quadratic, generation_max=maximum
    )
    ok = solution.solved
    assert ok.any()
    by_demand, by_cost = (
        each[ok] for each in torch.autograd.grad(solution.cost[ok].sum(), (demand, linear), retain_graph=True)
    )
    lmp, generation = solution.lmp[ok].detach(), solution.generation[ok].detach()
    top = lmp.abs().amax(-1, keepdim=True)
    assert ((by_demand - lmp).abs() <= 1e-12 * top).all()
    assert_close(by_cost, generation, rtol=1e-12, atol=1e-12 * load)

    # Costs move output between units but make none, and ∂generation/∂demand is ∂lmp/∂linear_cost.
    weights, direction = tensor(rng.random(len(at))), tensor(rng.random(demand.shape[1]))
    (one,) = torch.autograd.grad((solution.generation[ok] @ weights).sum(), demand, retain_graph=True)
    (other,) = torch.autograd.grad((solution.lmp[ok] @ direction).sum(), linear)
    assert_close(one @ direction, other @ weights, rtol=1e-7, atol=1e-7)

    marginal = (linear + 2 * quadratic * solution.generation)[ok].detach()
    profit, slack = lmp[:, at] - marginal, 1e-8 * marginal + 1e-14 * top + 1e-20
    assert (profit <= slack)[generation < maximum[ok] - 1e-9 * load].all()
    assert (profit >= -slack)[generation > 1e-9 * load].all()
