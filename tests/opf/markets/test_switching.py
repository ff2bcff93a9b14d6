"""The keywords `reactance` and `branch_status`."""

import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.cases import case_path
from tests.devices import assert_same_on_device
from tests.markets import Market, random_market, switched
from tests.networks import edited, tensor, triangle, two_buses
from torchlmb import DCOPF, Constraints, InfeasibleError, InputError, Notice, read_network


def meshed(**changes):
    """Four buses, with a phase shifter, a parallel pair, a tie, and curved costs."""
    arrays = {
        "demand": [10, 30, 100, 20],
        "from_bus": [1, 1, 2, 3, 3, 1],
        "to_bus": [2, 3, 3, 2, 4, 4],
        "reactance": [0.1, 0.12, 0.2, 0.25, 0.0, 0.3],
        "resistance": 0.01,
        "shift": [0, 0.01, 0, 0, 0.002, 0],
        "flow_limit": [np.inf, 90, 9, 6, np.inf, 80],
        "quadratic_cost": [0.02, 0.05],
    }
    return triangle(**arrays | changes)


def test_the_triangle():
    network = triangle()
    opf, reactance = DCOPF(network), tensor([0.1] * 3).requires_grad_()
    opf(network.demand, reactance=reactance).cost.backward()
    assert_close(reactance.grad, tensor([-8000, 16_000, -8000]))
    assert_close(opf(network.demand, branch_status=[[1, 1, 0], [1, 1, 1]]).cost, tensor([1000, 2600]))
    assert float(opf(network.demand, flow_limit=[np.inf, np.inf, 0]).cost) == pytest.approx(5000)
    assert opf.layer_solves == 2


def test_each_island_balances_alone():
    opf = DCOPF(two_buses())
    parts = opf.sensitivity(tensor([20, 100]), branch_status=[[0], [1]])
    assert_close(parts.solution.lmp, tensor([[12, 50], [17, 40]]))
    assert_close(parts.duals @ parts.rows, parts.solution.lmp)
    assert_close(parts.energy[0], tensor([12, 50]))
    assert_close(parts.price_change(tensor([1, 1])), tensor([[0.1, 0.2]] * 2))
    with pytest.raises(
        InfeasibleError,
        match=r"scenario 1 is infeasible: with branch 0 \(bus 1 to 2\) open, 100 MW short on the island",
    ):
        DCOPF(two_buses(generator_bus=[1, 1], flow_limit=200))([20, 100], branch_status=[[1], [0]])


OPTIONS = {
    "plain": {},
    "secure": {"contingencies": [2, 4, 5], "constraints": Constraints(flow=[0, 1, 0, 0, 0, 1], maximum=70)},
    "spread": {"spread": 0.5},
    "losses and penalty": {"losses": tensor([30, 50, 5, -5, 5, 20]), "flow_penalty": 0.01},
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_derivatives_in_every_mode(options):
    network = edited(
        meshed(),
        "branches",
        angle_max=[np.inf] * 5 + [0.06],
        emergency_rating=[np.nan] * 2 + [15] * 2 + [np.nan] * 2,
    )
    opf = DCOPF(network, **options)

    def outputs(reactance, status):
        parts = opf.sensitivity(network.demand, reactance=reactance, branch_status=status)
        return torch.cat(
            [*parts.solution[:3], parts.solution.cost[None] / 100, parts.price_change(network.demand)]
        )

    inputs = tensor([0.1, 0.12, 0.2, 0.25, 0.01, 0.3]), tensor([1, 0.9, 1.1, 1, 1, 0.8])
    direction = [inputs[0] * torch.linspace(-1, 2, 6), tensor([1, 0, -1, 1, 2, -2])]
    ahead, behind = (
        outputs(*(x + step * d for x, d in zip(inputs, direction, strict=True))) for step in (1e-5, -1e-5)
    )
    slope = torch.func.jvp(outputs, inputs, tuple(direction))[1]
    assert slope.abs().max() > 1
    assert_close(slope, (ahead - behind) / 2e-5, atol=1e-5, rtol=1e-5)
    jacobians = torch.func.jacrev(outputs, (0, 1))(*inputs)
    assert_close(sum(j @ d for j, d in zip(jacobians, direction, strict=True)), slope)


def test_gradcheck_to_second_order_with_a_tie():
    network = meshed()
    opf, reactance = DCOPF(network), tensor(network.branches.reactance).requires_grad_()

    def outputs(reactance):
        return opf(network.demand, reactance=reactance)[:3]

    assert torch.autograd.gradcheck(outputs, reactance, check_forward_ad=True, eps=1e-4, atol=1e-3)
    assert torch.autograd.gradgradcheck(outputs, reactance, fast_mode=True, eps=1e-4, atol=1e-3)
    cost = lambda x: opf(network.demand, reactance=x).cost  # noqa: E731
    assert_close(torch.func.hessian(cost)(reactance), torch.autograd.functional.hessian(cost, reactance))


def test_an_open_branch_has_the_derivative_of_closing_it():
    network = meshed()
    opf, status = DCOPF(network), tensor([1, 1, 1, 1, 1, 0]).requires_grad_()
    cost = opf(network.demand, branch_status=status).cost
    closer = Market(switched(network, branch_status=[1, 1, 1, 1, 1, 1e-4])).solve(network.demand).cost
    slope = float(torch.autograd.grad(cost, status)[0][5])
    assert slope == pytest.approx((closer - float(cost.detach())) / 1e-4, rel=1e-3)
    assert slope < -10


@pytest.mark.parametrize("options", [{}, {"spread": 0.3, "shedding_price": 300}], ids=str)
def test_a_batch_and_vmap_give_each_scenario_its_own_gradient(options):
    network = meshed()
    opf = DCOPF(network, **options)
    status = tensor([[1, 1, 1, 1, 1, 1], [1, 1, 0, 0, 1, 1], [1, 1, 1, 1, 1, 1], [0.5, 1, 1, 1, 0, 1]])
    demand = network.demand * tensor([[1], [0.9], [0.8], [1.1]])

    def loss(status, demand):
        return opf(torch.stack([demand, 0.95 * demand]), branch_status=status).lmp.square().sum()

    alone = [torch.func.grad(loss, (0, 1))(*each) for each in zip(status, demand, strict=True)]
    alone = tuple(map(torch.stack, zip(*alone, strict=True)))
    assert_close(torch.vmap(torch.func.grad(loss, (0, 1)))(status, demand), alone)
    assert_close(torch.func.grad(loss, (0, 1))(status, demand), alone)


@pytest.mark.parametrize("seed", range(4))
def test_random_topologies_against_the_whole_program(seed):
    (network, options), rng = random_market(seed, degenerate=seed % 3 == 0), np.random.default_rng(seed)
    del options["contingencies"]
    reactance = network.branches.reactance * rng.uniform(0.5, 2, (3, len(network.flow_limit)))
    status = rng.choice([0, 0.5, 1, 1, 1], reactance.shape)
    solution = DCOPF(network, on_failure="mask", **options)(
        network.demand, reactance=reactance, branch_status=status
    )
    for k in range(3):
        expected = Market(switched(network, reactance[k], status[k]), **options).solve(network.demand)
        assert bool(solution.solved[k]) == (expected is not None)
        if expected is not None:
            assert float(solution.cost[k]) == pytest.approx(expected.cost, rel=1e-8)
        if solution.smooth[k]:
            served = network.demand > 0
            assert_close(
                solution.lmp[k, served], tensor(expected.lmp[0]).clamp(max=200)[served], atol=1e-6, rtol=1e-6
            )


def test_a_public_cases_derivative_against_the_outside_solver():
    network = read_network(case_path("pglib_opf_case300_ieee"))
    lost, reactance = [389, 149, 99], tensor(network.branches.reactance)
    opf, direction = DCOPF(network, contingencies=lost), reactance * torch.linspace(-1, 1, len(reactance))
    _, (lmp, cost) = torch.func.jvp(
        lambda x: opf(network.demand, reactance=x)[0:4:3], (reactance,), (direction,)
    )
    ahead, behind = (
        Market(switched(network, reactance + step * direction), contingencies=lost).solve(network.demand)
        for step in (1e-4, -1e-4)
    )
    assert float(cost) == pytest.approx((ahead.cost - behind.cost) / 2e-4, rel=1e-5)
    assert_close(lmp, tensor(ahead.lmp - behind.lmp)[0] / 2e-4, atol=1e-5, rtol=1e-5)


def test_a_contingency_that_becomes_a_bridge_is_left_out_aloud():
    network = two_buses(from_bus=[1, 1], to_bus=[2, 2])
    with pytest.warns(Notice, match=r"with this branch_status.*if it were lost: branch 0 \(bus 1 to 2\)$"):
        solution = DCOPF(network, contingencies="all")(network.demand, branch_status=[1, 0])
    assert_close(solution.lmp, tensor([17, 40]))


def test_a_parameter_can_be_the_default_and_is_pickled():
    network = triangle()
    opf = DCOPF(network)
    opf.reactance = torch.nn.Parameter(tensor([0.1] * 3))
    opf = pickle.loads(pickle.dumps(opf))
    opf(network.demand).cost.backward()
    assert_close(opf.reactance.grad, tensor([-8000, 16_000, -8000]))
    with pytest.warns(Notice, match="pass reactance= in the call"):
        triangle(reactance=opf.reactance)


def test_masks_empty_batches_and_devices():
    opf = DCOPF(triangle(generator_bus=[1, 1]), on_failure="mask")
    status = tensor([[1, 1, 0], [0, 0, 1]])
    assert assert_same_on_device(opf, opf.network.demand, branch_status=status).solved.tolist() == [
        True,
        False,
    ]
    solution = opf(opf.network.demand, branch_status=status.requires_grad_())
    assert torch.autograd.grad(solution.cost[solution.solved].sum(), status)[0].isfinite().all()
    assert opf(opf.network.demand, branch_status=status[:0]).lmp.shape == (0, 3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"reactance": [0.1, np.inf, 0.1]}, r"reactance must be finite.*branch 1 \(bus 1 to 3\)"),
        (
            {"branch_status": [[1, 1, 1], [1, 1, -1]]},
            "branch_status must be finite and not negative.*branch 2.*scenario 1",
        ),
        ({"reactance": [0.1, 0.1]}, r"reactance must have shape \(..., 3\)"),
        ({"reactance": 0}, "form a loop"),
    ],
)
def test_bad_input_names_the_argument_and_the_element(keywords, message):
    with pytest.raises(InputError, match=message):
        DCOPF(triangle())([0, 0, 100], **keywords)


def test_the_layers_own_derivative_is_refused():
    with pytest.raises(InputError, match="has none by reactance"):
        DCOPF(triangle(), derivative="solver")([0, 0, 100], reactance=tensor([0.1] * 3).requires_grad_())
