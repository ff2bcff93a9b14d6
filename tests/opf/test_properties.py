"""What must hold on any network. Odd seeds have round numbers, so ties and kinks abound."""

import numpy as np
import pytest
import torch
from torch.func import jacrev, vmap
from torch.testing import assert_close

from tests.networks import random_arrays, tensor
from tests.referee import Referee
from torchlmb import DCOPF, Network

pytestmark = [
    pytest.mark.parametrize("seed", range(30)),
    pytest.mark.filterwarnings("error::torchlmb.Notice"),
]
OPTIONS = ({}, {"shedding_price": 100.0}, {"flow_penalty": 0.01})


@pytest.fixture
def arrays(seed):
    return random_arrays(seed, degenerate=seed % 2 == 1)


@pytest.fixture
def demand(seed, arrays):
    factors = np.random.default_rng(seed).choice([0, 0.25, 0.5, 1, 1.25], (12, len(arrays["demand"])))
    return tensor(arrays["demand"] * factors)


def module(seed, arrays):
    return DCOPF(Network.from_arrays(**arrays), on_failure="mask", **OPTIONS[seed % 3])


def test_feasibility_and_cost_agree_with_an_outside_solver(seed, arrays, demand):
    opf = module(seed, arrays)
    rng, units = np.random.default_rng(seed), len(opf.linear_cost)
    costs = {
        "linear_cost": rng.choice([0, 10, 20], (12, units)),
        "quadratic_cost": rng.choice([0, 0.1], (12, units)),
    }
    referee = Referee(opf.network, **OPTIONS[seed % 3])
    for overrides in ({}, costs):
        solution = opf(demand, **overrides)
        for k, scenario in enumerate(demand):
            expected = referee.solve(scenario, **{name: value[k] for name, value in overrides.items()})
            assert solution.solved[k] == (expected is not None)
            if expected:
                assert solution.cost[k].item() == pytest.approx(expected.cost, rel=1e-8, abs=1e-7)


def test_the_certificate_holds_when_recomputed(seed, arrays, demand):
    opf = module(seed, arrays)
    solution = opf(demand)
    lmp, generation, flow, _, shed = (field[solution.solved].numpy() for field in solution[:5])
    buses = np.eye(demand.shape[1])
    at, incidence = (
        buses[arrays["generator_bus"] - 1],
        buses[arrays["from_bus"] - 1] - buses[arrays["to_bus"] - 1],
    )
    np.testing.assert_allclose(generation @ at + shed - flow @ incidence, demand[solution.solved], atol=1e-8)
    drop = (flow * arrays["reactance"] / 100 + arrays["shift"]).T
    np.testing.assert_allclose(incidence @ np.linalg.lstsq(incidence, drop)[0], drop, atol=1e-10)
    assert (np.abs(flow) <= arrays["flow_limit"] + 1e-8).all()
    assert (generation >= arrays["generation_min"] - 1e-8).all()
    assert (generation <= arrays["generation_max"] + 1e-8).all()
    profit = lmp @ at.T - arrays["linear_cost"] - 2 * arrays["quadratic_cost"] * generation
    assert (profit[generation < arrays["generation_max"] - 1e-8] <= 1e-8).all()
    assert (profit[generation > arrays["generation_min"] + 1e-8] >= -1e-8).all()


def test_prices_are_the_gradient_of_a_convex_cost(seed, arrays, demand):
    opf = module(seed, arrays)
    parts = opf.sensitivity(demand)
    solved = parts.solution.solved
    gradient, slope = (value[solved] for value in vmap(jacrev(lambda d: (opf(d).cost, opf(d).lmp)))(demand))
    assert_close(gradient, parts.solution.lmp[solved], rtol=1e-9, atol=1e-9)
    assert_close(slope, slope.mT, rtol=1e-9, atol=1e-9)
    assert (torch.linalg.eigvalsh(slope) >= -1e-9).all()
    direction = torch.ones_like(demand).cumsum(-1)
    assert_close(parts.price_change(direction)[solved], slope @ direction[0], rtol=1e-9, atol=1e-9)


def test_unique_prices_do_not_depend_on_row_order_or_reference(seed, arrays, demand):
    rng = np.random.default_rng(seed)
    buses, units, lines = (rng.permutation(len(arrays[name])) for name in ("demand", "linear_cost", "to_bus"))
    by_line = ("from_bus", "to_bus", "reactance", "shift", "flow_limit")
    shuffled = {
        name: v[buses if name == "demand" else lines if name in by_line else units]
        for name, v in arrays.items()
    }
    first = module(seed, arrays)(demand)
    second = module(seed, shuffled | {"bus_ids": buses + 1, "reference_bus": buses[-1] + 1})(demand[:, buses])
    assert torch.equal(first.solved, second.solved)
    assert torch.equal(first.smooth, second.smooth)
    assert_close(first.lmp[first.smooth][:, buses], second.lmp[first.smooth], rtol=1e-9, atol=1e-9)


def test_answers_do_not_depend_on_batch_mates_or_earlier_calls(seed, arrays, demand):
    together, opf = module(seed, arrays)(demand), module(seed, arrays)
    for k in reversed(range(len(demand))):
        assert_close(tuple(opf(demand[k])), tuple(field[k] for field in together), equal_nan=True)
