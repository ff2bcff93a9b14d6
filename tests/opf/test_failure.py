"""Infeasible demand, failing solvers and bad arguments."""

import pickle

import numpy as np
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from torch.testing import assert_close

from tests.cases import case_path
from tests.networks import edited, tensor, triangle, two_buses
from torchlmb import DCOPF, InfeasibleError, InputError, Notice, SolverError, read_network
from torchlmb.opf import backends

BATCH = [[20, 100], [20, 300], [20, 120]]


def test_the_error_names_the_scenario_and_the_shortfall():
    with pytest.raises(
        InfeasibleError, match=r"scenario 1 .* 50 MW short at bus 2.*shedding_price"
    ) as caught:
        DCOPF(two_buses())(tensor(BATCH))
    assert "the 50 MW limit of branch 0 (bus 1 to 2)" in str(caught.value)
    assert pickle.loads(pickle.dumps(caught.value)).scenarios == ((1,),)


def test_scenarios_are_named_by_their_batch_index():
    with pytest.raises(InfeasibleError, match=r"scenario \(0, 1\)") as caught:
        DCOPF(two_buses())(tensor([BATCH] * 5))
    assert caught.value.scenarios == tuple((row, 1) for row in range(5))


@pytest.mark.parametrize("derivative", ["exact", "solver"])
@pytest.mark.parametrize("order", [[0, 1, 2], [1, 0, 2]])
def test_a_mask_leaves_the_other_scenarios_and_their_gradients_whole(order, derivative):
    demand = tensor(BATCH)[order].requires_grad_()
    linear = tensor([10, 30]).requires_grad_()
    solution = DCOPF(two_buses(), on_failure="mask", derivative=derivative)(demand, linear_cost=linear)
    solved = torch.tensor([True, False, True])[order]
    assert torch.equal(solution.solved, solved)
    assert torch.equal(solution.smooth, solved)
    assert_close(solution.lmp[solved], tensor([[17, 40], [17, 44]]))
    for output in solution[:5]:
        assert output[~solved].isnan().all()
        by_demand, by_cost = torch.autograd.grad(
            output[solved].square().sum(), (demand, linear), retain_graph=True
        )
        assert by_demand.isfinite().all()
        assert by_cost.isfinite().all()
        assert not by_demand[~solved].any()
    (gradient,) = torch.autograd.grad(solution.lmp[solved].sum(), demand)
    assert_close(gradient[solved], tensor([[0.1, 0.2]] * 2), rtol=1e-6, atol=0)


def test_a_batch_of_infeasible_scenarios_does_not_go_to_the_layer_one_by_one():
    opf = DCOPF(two_buses(), on_failure="mask")
    assert not opf(tensor([[20, 300 + k] for k in range(50)])).solved.any()
    assert opf.layer_solves == 1


def test_an_absurd_scenario_does_not_harm_its_batch_mates():
    opf = DCOPF(two_buses(generation_max=[np.inf, 200]), on_failure="mask")
    solution = opf(tensor([[20, 100], [20, 1e18], [20, 250.001], [20, 120]]))
    assert solution.solved.tolist() == [True, False, False, True]
    assert_close(solution.lmp[3], tensor([17, 44]))


@pytest.mark.parametrize(
    ("network", "cause"),
    [
        (
            two_buses(demand=[20, 100, 5, 7], from_bus=[1, 3], to_bus=[2, 4]),
            "12 MW short on the island of buses 3, 4",
        ),
        (two_buses(demand=[220, 230]), "50 MW short at buses .* generators at their maximum"),
        (two_buses(generation_min=[100, 0]), "30 MW more than can be used, at bus 1"),
        (triangle(flow_limit=5, shift=[0.1, 0, 0]), "no dispatch keeps within the 5 MW limit of branch"),
        (edited(two_buses(), "branches", angle_min=[0.06]), "no dispatch keeps within .*angle limit"),
        (read_network(case_path("pglib_opf_case5_pjm__sad")), "the angle limit of branch"),
    ],
)
def test_the_cause_is_named(network, cause):
    with pytest.raises(InfeasibleError, match=f"{cause}.*shedding_price"):
        DCOPF(network)(network.demand)


@pytest.mark.filterwarnings("error::torchlmb.Notice")  # which a backend that stands in for the first gives
def test_the_default_path_runs_a_cvxpylayer(monkeypatch):
    calls, forward = [], CvxpyLayer.forward
    monkeypatch.setattr(CvxpyLayer, "forward", lambda *a, **k: calls.append(1) or forward(*a, **k))
    opf = DCOPF(two_buses())
    opf(tensor([[20, 10 + k] for k in range(200)]))
    assert len(calls) == opf.layer_solves == 1


def failing(count, fault):
    """A `CvxpyLayer.forward` whose first few calls go wrong."""
    calls, forward = [], CvxpyLayer.forward

    def broken(*arguments):
        calls.append(1)
        results = forward(*arguments)
        if len(calls) > count:
            return results
        if fault == "raise":
            raise RuntimeError("solver returned status infeasible")
        return tuple(result * fault for result in results)

    return broken


@pytest.mark.parametrize("fault", ["raise", torch.nan, 0.5])
@pytest.mark.parametrize("count", range(1, len(backends.FORWARD)))
def test_a_failing_backend_gives_way_to_the_next(monkeypatch, count, fault):
    monkeypatch.setattr(CvxpyLayer, "forward", failing(count, fault))
    with pytest.warns(Notice, match=f"clarabel: .* so {backends.FORWARD[count]} stood in"):
        assert_close(DCOPF(two_buses())(tensor([20, 100])).lmp, tensor([17, 40]))


def test_the_failure_of_every_backend_is_not_infeasibility(monkeypatch):
    monkeypatch.setattr(CvxpyLayer, "forward", failing(99, "raise"))
    with pytest.raises(SolverError, match=r"clarabel.*moreau.*diffcp"):
        DCOPF(two_buses())(tensor([20, 100]))
    with pytest.warns(Notice, match="neither solved nor shown to be infeasible"):
        assert DCOPF(two_buses(), on_failure="mask")(tensor([20, 100])).lmp.isnan().all()


def test_an_unbounded_program_is_never_solved():
    network = two_buses(flow_limit=np.inf, generation_min=-np.inf, generation_max=np.inf, quadratic_cost=0)
    opf = DCOPF(network)
    opf(network.demand, generation_min=0)
    with pytest.raises(SolverError, match="unbounded"):
        opf(network.demand)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"demand": [1, 2, 3]}, r"demand must have shape \(\.\.\., 2\)"),
        ({"demand": 5.0}, "demand must have shape"),
        ({"demand": "much"}, "demand must be a tensor"),
        ({"demand": [20, np.nan]}, "demand must be finite, but is NaN at bus 3"),
        ({"demand": [[20, 100], [np.inf, 1]]}, "demand .* at bus 7 in scenario 1"),
        ({"linear_cost": [1, 2, 3]}, "linear_cost must have shape"),
        ({"linear_cost": [1, np.nan]}, r"linear_cost .* generator 1 \(bus 3\)"),
        ({"quadratic_cost": -1}, "quadratic_cost must be finite and not negative"),
        ({"generation_min": np.nan}, "generation_min must be a number"),
        ({"generation_min": [0, 300]}, "generation_max must not be below generation_min"),
        ({"flow_limit": -1}, r"flow_limit .* branch 0 \(bus 7 to 3\)"),
        ({"demand": np.ones((3, 2)), "linear_cost": np.ones((4, 2))}, "do not broadcast: demand"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    opf = DCOPF(two_buses(bus_ids=[7, 3], from_bus=[7], to_bus=[3], generator_bus=[7, 3]), on_failure="mask")
    with pytest.raises(InputError, match=message):
        opf(**{"demand": [20, 100]} | arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"on_failure": "skip"}, "'raise', 'mask'"),
        ({"derivative": "fast"}, "'exact', 'solver'"),
        ({"shedding_price": 0}, "shedding_price"),
        ({"shedding_price": "10"}, "shedding_price"),
        ({"flow_penalty": -1}, "flow_penalty"),
        ({"losses": [1, 2]}, "losses"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        DCOPF(two_buses(), **options)


@pytest.mark.parametrize(("reactance", "message"), [([0, 0], "form a loop"), ([0.1, -0.1], "cancel")])
def test_undefined_flows_are_refused(reactance, message):
    network = two_buses(from_bus=[1, 1], to_bus=[2, 2], reactance=reactance)
    with pytest.raises(InputError, match=message):
        DCOPF(network)(network.demand)


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize(
    ("changes", "overrides", "price"),
    [
        ({}, {"generation_min": [0, -150], "generation_max": [200, -120]}, 22.001),
        ({"generation_min": [0, -150], "generation_max": [200, 0], "quadratic_cost": [0.05, 0]}, {}, 25.001),
        ({"shunt_conductance": [12000, 0], "generation_max": [2e4, 0]}, {}, 1210.001),
    ],
)
def test_a_case_with_next_to_no_demand_of_its_own_is_not_called_infeasible(changes, overrides, price, warm):
    opf = DCOPF(two_buses(demand=[0, 0.01], flow_limit=np.inf, **changes))
    if warm:
        opf(tensor([20, 100]))
    assert_close(opf(tensor([0, 0.01]), **overrides).lmp, tensor([price, price]))


def test_equal_limits_survive_rounding_to_float32():
    network = two_buses(generation_min=[20.3, 0], generation_max=[20.3, 200])
    solution = DCOPF(network)(network.demand.float(), generation_max=network.generation_max.float())
    assert_close(solution.generation, torch.tensor([20.3, 99.7]))


def test_the_solved_flags_may_be_edited_in_place():
    demand = tensor(BATCH).requires_grad_()
    solution = DCOPF(two_buses(), on_failure="mask")(demand)
    solution.solved[2] = False
    solution.lmp[solution.solved].sum().backward()
    assert_close(demand.grad, tensor([[0.1, 0.2], [0, 0], [0, 0]]))
