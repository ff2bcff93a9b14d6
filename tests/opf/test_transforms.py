"""Every mode and order of differentiation, on the dense and on the sparse power flow."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.autograd.functional import hessian, jacobian
from torch.func import jacfwd, jacrev, vmap
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from tests.networks import scenarios, tensor, triangle, two_buses
from torchlmb import DCOPF, BurdenModel, EnergyBurden, InfeasibleError, InputError
from torchlmb.network import elimination, ptdf

INPUTS = ("linear_cost", "quadratic_cost", "generation_min", "generation_max", "flow_limit")
DEMAND = tensor([20, 100])
SLOPE = tensor([0.1, 0.2]).diag()


@pytest.fixture(params=["dense", "sparse"], autouse=True)
def power_flow(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(ptdf, "DENSE_ENTRIES", 0)
        monkeypatch.setattr(elimination, "DENSE_SIZE", 0)
        monkeypatch.setattr(elimination, "DENSE_FILL", 2)


@pytest.fixture
def opf():
    return DCOPF(two_buses())


@pytest.mark.parametrize("options", [{}, {"flow_penalty": 0.05, "losses": True}, {"shedding_price": 32.0}])
def test_every_output_passes_gradcheck_for_every_input(options):
    # One unit is at its minimum, one at its maximum, two are marginal, and one line binds.
    network = triangle(
        demand=[10, 15, 120],
        resistance=0.01,
        flow_limit=[300, 300, 20],
        generator_bus=[1, 3, 2, 3],
        generation_min=[1, 2, 5, 1],
        generation_max=[200, 200, 50, 12],
        linear_cost=[10, 30, 90, 5],
        quadratic_cost=[0.05, 0.1, 0.02, 0.01],
    )
    opf = DCOPF(network, **options)

    def outputs(demand, *others):
        return opf(demand, **dict(zip(INPUTS, others, strict=True)))[:5]

    inputs = tuple(getattr(network, name).requires_grad_() for name in ("demand", *INPUTS))
    assert gradcheck(outputs, inputs, check_forward_ad=True, check_batched_grad=True, nondet_tol=1e-9)
    assert gradgradcheck(outputs, inputs, check_fwd_over_rev=True, fast_mode=True, nondet_tol=1e-9)


def test_every_output_passes_gradcheck_when_only_demand_varies(opf):
    demand = tensor([[20, 100], [20, 10], [230, 20]]).requires_grad_()
    assert gradcheck(lambda d: opf(d)[:5], demand, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(lambda d: opf(d)[:5], demand, check_fwd_over_rev=True, check_batched_grad=True)


def test_the_derivative_by_a_quadratic_cost_of_zero():
    opf = DCOPF(two_buses(quadratic_cost=0))
    by_cost = jacobian(lambda q: opf(DEMAND, quadratic_cost=q).lmp, tensor([0, 0]))
    assert_close(by_cost, tensor([140, 100]).diag())


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: lambda d: jacobian(f, d, vectorize=True),
        lambda f: lambda d: jacobian(f, d, vectorize=True, strategy="forward-mode"),
        jacrev,
        jacfwd,
        lambda f: lambda d: vmap(jacrev(f))(d.expand(3, 2))[1],
        lambda f: lambda d: vmap(vmap(jacfwd(f)))(d.expand(2, 3, 2))[1, 2],
        lambda f: lambda d: jacrev(vmap(f))(d[None])[0, :, 0],
        lambda f: lambda d: jacfwd(vmap(f))(d[None])[0, :, 0],
    ],
)
def test_jacobians(opf, transform):
    assert_close(transform(lambda d: opf(d).lmp)(DEMAND), SLOPE)
    assert_close(transform(lambda d: opf(d).flow)(tensor([20, 10])), tensor([[0, 1]]))


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: lambda d: hessian(f, d),
        lambda f: lambda d: hessian(f, d, vectorize=True),
        torch.func.hessian,
        lambda f: jacrev(jacrev(f)),
        lambda f: jacrev(jacfwd(f)),
        lambda f: jacfwd(jacfwd(f)),
    ],
)
def test_second_derivatives(opf, transform):
    assert_close(transform(lambda d: opf(d).cost)(DEMAND), SLOPE)
    assert_close(transform(lambda d: opf(d).flow.square().sum())(tensor([20, 10])), tensor([0, 2]).diag())
    # A curved input passes its own second derivative through the linear maps.
    assert_close(transform(lambda x: opf(x.square()).flow[0])(tensor([4, 3])), tensor([0, 2]).diag())
    # Uncongested, the price is (120 + 5/a + 15/b) / (1/2a + 1/2b) in the quadratic costs a and b.
    costs = tensor([0.2, 0.1])
    expected = hessian(lambda q: (120 + (tensor([5, 15]) / q).sum()) / (0.5 / q).sum(), costs)
    assert_close(transform(lambda q: opf(DEMAND, quadratic_cost=q, flow_limit=1e3).lmp[0])(costs), expected)


@pytest.mark.parametrize("name", ["demand", *INPUTS])
def test_vmap_over_each_input_equals_a_batch(opf, name):
    values = getattr(opf.network, name) * tensor([[1], [0.4], [1.1]])
    mapped = vmap(lambda value: opf(**{"demand": DEMAND} | {name: value}))(values)
    assert_close(mapped, opf(**{"demand": DEMAND} | {name: values}))


def test_vmap_around_a_batch_along_any_dimension(opf):
    demand, costs = scenarios(DEMAND, 12).reshape(3, 4, 2), scenarios(tensor([0.05, 0.1]), 4)
    mapped = vmap(lambda d, q: opf(d, quadratic_cost=q).lmp, in_dims=(1, 0), out_dims=1)(demand, costs)
    assert_close(mapped, opf(demand, quadratic_cost=costs).lmp)
    with pytest.raises(InfeasibleError, match="scenario 1"):
        vmap(opf)(tensor([[20, 100], [20, 300]]))


def test_a_call_that_vmap_does_not_map(opf):
    demand = DEMAND.clone().requires_grad_()
    vmap(lambda weight: weight * opf(demand).lmp)(tensor([1, 2])).sum().backward()
    assert_close(demand.grad, tensor([0.3, 0.6]))


def test_interleaved_passes_do_not_disturb_each_other(opf):
    congested, free = DEMAND.clone().requires_grad_(), tensor([20, 10]).requires_grad_()
    first, second = opf(congested).lmp, opf(free).lmp
    for row in (1, 0, 1):
        assert_close(torch.autograd.grad(first[row], congested, retain_graph=True)[0], SLOPE[row])
        assert_close(torch.autograd.grad(second[row], free, retain_graph=True)[0], tensor([0.1, 0.1]))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_first_call_without_gradients_does_not_spoil_later_ones(opf, mode):
    with mode():
        assert_close(opf(DEMAND.clone()).lmp, tensor([17, 40]))
    assert_close(jacobian(lambda d: opf(d).lmp, DEMAND), SLOPE)


def test_inside_a_compiled_model(opf):
    demand = DEMAND.clone().requires_grad_()
    compiled = torch.compile(lambda d: opf(d * 1).lmp.sum() * 2, backend="aot_eager")
    compiled(demand).backward()
    assert_close(demand.grad, tensor([0.2, 0.4]))
    assert_close(compiled(tensor([20, 10]).requires_grad_()), tensor(52))


def test_the_solvers_own_backward_pass_agrees_on_a_small_case():
    network = two_buses()

    def derivatives(opf):
        def outputs(demand, *others):
            return opf(demand, **dict(zip(INPUTS, others, strict=True)))[:4]

        return jacobian(outputs, tuple(getattr(network, name) for name in ("demand", *INPUTS)))

    solver = DCOPF(network, derivative="solver")
    assert_close(derivatives(solver), derivatives(DCOPF(network)), rtol=1e-5, atol=1e-5)
    assert solver.layer_solves == 2


def test_vmap_over_nothing(opf):
    assert vmap(lambda d: opf(d).lmp)(torch.zeros(0, 2)).shape == (0, 2)


def test_the_solvers_route_says_what_it_cannot_do():
    with pytest.raises(InputError, match=r"torch\.func"):
        jacrev(lambda d: DCOPF(two_buses(), derivative="solver")(d).lmp)(DEMAND)


@pytest.mark.parametrize("costs", [False, True])
def test_a_checkpoint_that_recomputes_after_the_module_has_learnt_more(opf, costs):
    demands = [tensor([20, load]).requires_grad_() for load in (30, 100)]
    linear = tensor([10, 30]).requires_grad_(costs)

    def loss(demand):
        return opf(demand, linear_cost=linear).lmp.exp().log().sum()

    sum(checkpoint(loss, demand, use_reentrant=False) for demand in demands).backward()
    assert_close([demand.grad for demand in demands], [tensor([0.2, 0.2]), tensor([0.1, 0.2])])


def test_autocast_changes_nothing():
    model = BurdenModel(DCOPF(two_buses(resistance=0.01), losses=True), EnergyBurden([4e7, 3e8]))

    def results():
        parts, factors = model.opf.sensitivity(DEMAND.float()), model.lmb_factors(DEMAND.float())
        return (
            parts.energy,
            parts.congestion,
            parts.price_change(DEMAND.float()),
            factors.dense(),
            factors.column_sums(),
        )

    with torch.autocast("cpu", torch.bfloat16):
        narrowed = results()
    assert_close(narrowed, results(), rtol=1e-6, atol=0)


def test_vmap_over_stacked_modules_with_losses():
    def mapped(*modules):
        buffers = torch.func.stack_module_state(list(modules))[1]
        return vmap(lambda state: torch.func.functional_call(modules[0], state, DEMAND).lmp)(buffers)

    first, second, other = (
        DCOPF(two_buses(resistance=0.05, linear_cost=[cost, 30]), losses=[flow])
        for cost, flow in ((10, 50), (12, 50), (10, 40))
    )
    assert_close(mapped(first, second), torch.stack([first(DEMAND).lmp, second(DEMAND).lmp]))
    with pytest.raises(InputError, match="base_flow differs"):
        mapped(first, other)
