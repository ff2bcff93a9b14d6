"""FeederOPF as a PyTorch module: batches, transforms, precision and copies."""

import copy
import pickle

import pytest
import torch
from pypower import idx_brch
from torch.func import hessian, jacfwd, jacrev, vmap
from torch.testing import assert_close

from tests.opf.feeder.feeders import PRICE, add_unit, differences, line_bound, network_of, two_buses
from torchlmb.opf.feeder import FeederOPF


@pytest.fixture(scope="module")
def feeder():
    return FeederOPF(network_of(line_bound("case22")))


@pytest.fixture
def demand(feeder):
    return feeder.network.demand


def test_a_batch_across_active_sets_needs_few_cone_solves_and_equals_cold_solves(feeder, demand):
    batch = demand * torch.linspace(0.3, 1.3, 60, dtype=torch.float64).reshape(3, 20, 1)
    price = torch.linspace(40, 10, 20, dtype=torch.float64)
    fresh = FeederOPF(feeder.network)
    solution = fresh(batch, price=price)
    assert (solution.lmp.shape, solution.draw.shape, solution.solved.shape) == ((3, 20, 22), (3, 20), (3, 20))
    solves = fresh.cone_solves
    assert 1 <= solves <= 3
    assert_close(fresh(batch, price=price), solution, rtol=1e-11, atol=1e-12)
    assert fresh.cone_solves == solves
    for index in ((0, 19), (1, 9), (2, 19)):
        cold = FeederOPF(feeder.network)(batch[index], price=price[index[1]])
        assert_close(solution.lmp[index], cold.lmp, rtol=1e-11, atol=0)


def test_an_empty_batch(feeder):
    solution = feeder(torch.zeros(0, 3, 22), price=PRICE)
    assert (solution.lmp.shape, solution.draw.shape, solution.smooth.shape) == ((0, 3, 22), (0, 3), (0, 3))


def test_gradcheck_and_gradgradcheck():
    ppc = add_unit(two_buses(0.05, 0.04), 2, 2.0, linear=30, quadratic=5, reactive=0.1)
    ppc["branch"][0, idx_brch.RATE_A] = 0.8
    feeder = FeederOPF(network_of(ppc))

    def outputs(demand, price, reactive):
        return feeder(demand, price=price, reactive_demand=reactive)[:4]

    values = [[0.1, 1.0], [0.1, 0.5]], PRICE, [0.0, 0.3]
    inputs = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]
    assert torch.autograd.gradcheck(outputs, inputs, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(outputs, inputs)


def test_function_transforms(feeder, demand):
    def lmp(d):
        return feeder(d, price=PRICE).lmp

    def far_end(d):
        return lmp(d)[-1]

    expected = differences(lmp, demand)
    batch = torch.stack([demand, 0.5 * demand])
    assert_close(vmap(lmp)(batch), lmp(batch))
    assert_close(jacfwd(lmp)(demand), expected, rtol=1e-6, atol=1e-7)
    assert_close(vmap(jacrev(lmp))(batch)[0], expected, rtol=1e-6, atol=1e-7)
    curvature = differences(vmap(jacrev(far_end)), demand)
    assert_close(hessian(far_end)(demand), curvature, rtol=1e-5, atol=1e-6)
    assert_close(jacfwd(jacfwd(far_end))(demand), curvature, rtol=1e-5, atol=1e-6)
    prices = torch.tensor([10.0, 40.0])
    assert_close(vmap(lambda p: feeder(demand, price=p).lmp)(prices), feeder(demand, price=prices).lmp)


def test_float32_comes_out_with_float64_inside(feeder, demand):
    single = demand.float().requires_grad_()
    lmp = copy.deepcopy(feeder).float()(single, price=PRICE).lmp
    assert_close(lmp, feeder(single.double(), price=PRICE).lmp.float(), rtol=1e-7, atol=0)
    assert torch.autograd.grad(lmp.sum(), single)[0].dtype == torch.float32


def test_copies_before_and_after_a_call(feeder, demand):
    original = FeederOPF(feeder.network)
    before = pickle.dumps(original)
    expected = original(demand, price=PRICE)
    assert len(pickle.dumps(original)) == len(before)
    duplicate = copy.deepcopy(original)
    duplicate.load_state_dict(original.state_dict())
    for module in (duplicate, pickle.loads(before)):
        assert_close(module(demand, price=PRICE), expected)


def test_a_module_first_used_in_inference_mode_can_be_differentiated(feeder, demand):
    with torch.inference_mode():
        fresh = FeederOPF(feeder.network)
        lmp = fresh(demand, price=PRICE).lmp
    draw = fresh(demand.requires_grad_(), price=PRICE).draw
    assert_close(lmp, feeder(demand, price=PRICE).lmp)
    assert_close(
        torch.autograd.grad(draw, demand)[0], differences(lambda d: feeder(d, price=PRICE).draw, demand)
    )


def test_no_tensor_is_made_on_the_default_device(feeder, demand):
    with torch.device("meta"):
        solution = FeederOPF(feeder.network)(demand, price=PRICE)
    assert_close(solution, feeder(demand, price=PRICE))


def test_inside_a_compiled_function(feeder, demand):
    compiled = torch.compile(lambda d: feeder(d / 2, price=PRICE).lmp + 1, backend="eager")
    assert_close(compiled(demand), feeder(demand / 2, price=PRICE).lmp + 1)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda(feeder, demand):
    assert_close(feeder(demand.cuda(), price=PRICE).lmp.cpu(), feeder(demand, price=PRICE).lmp)
