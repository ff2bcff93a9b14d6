"""A burden model behaves as any other module does."""

import copy
import pickle

import pytest
import torch
from torch import func, nn
from torch.autograd import gradcheck, gradgradcheck
from torch.autograd.functional import hessian, jacobian

from tests.equity.models import HOURS, TARIFFS, close, demands, differences, groups, ring, ring_model, t_model
from tests.networks import tensor
from torchlmb import DCOPF, BurdenModel, InputError, PassThrough, attribute_burden, gini

every_tariff = pytest.mark.parametrize("tariff", TARIFFS)
both_routes = pytest.mark.parametrize("tariff", ["utility", "own"])


def results(model, demand):
    parts = attribute_burden(model, demand).net
    return [model(demand), model.lmb(demand), *model.marginals(demand), parts.generation, parts.tariff]


def all_close(actual, expected, share=1e-10):
    for mine, theirs in zip(actual, expected, strict=True):
        close(mine, theirs, share)


@pytest.mark.parametrize("tariff", ["wholesale", "utility", "own"])
def test_gradcheck_to_demand_and_income(tariff):
    model = ring_model(tariff)

    def burden(demand, income):
        return func.functional_call(model, {"burden.income": 1e7 * income}, demand)

    inputs = ring().demand.requires_grad_(), torch.linspace(1, 2, 6).double().requires_grad_()
    assert gradcheck(burden, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(burden, inputs, fast_mode=True)


@every_tariff
def test_jacobians(tariff):
    model, demand = ring_model(tariff), ring().demand
    for lmb in (
        jacobian(model, demand, vectorize=True),
        func.jacrev(model)(demand),
        func.jacfwd(model)(demand),
    ):
        close(lmb, model.lmb(demand))
    close(func.vmap(func.jacrev(model))(demands(3)), model.lmb(demands(3)))


@every_tariff
def test_vmap(tariff):
    model, demand = ring_model(tariff, HOURS), demands(4, 3)
    all_close(func.vmap(lambda d: results(model, d))(demand), results(model, demand))


def test_vmap_over_the_modules_own_numbers():
    class Matrix(BurdenModel):
        forward = BurdenModel.lmb

    model, adders = Matrix(DCOPF(ring()), groups(), PassThrough()), tensor([1, 5])
    mapped = func.vmap(lambda adder: func.functional_call(model, {"tariff.adder": adder}, demands()))(adders)
    close(mapped[1], BurdenModel(DCOPF(ring()), groups(), PassThrough(5)).lmb(demands()))
    with pytest.raises(InputError, match=r"income must be positive.*group 1"):
        func.vmap(
            lambda income: func.functional_call(t_model(), {"burden.income": income}, tensor([20, 100]))
        )(tensor([[1, 1], [1, -1]]))


def test_the_hessian_on_t():
    def total(demand):
        return t_model()(demand).sum()

    for second in hessian(total, tensor([20, 100])), func.hessian(total)(tensor([20, 100])):
        close(second, [[0.2 / 1000, 0], [0, 0.4 / 4000]])


@both_routes
def test_marginals_are_differentiable_too(tariff):
    model, demand = ring_model(tariff), ring().demand

    def net(demand):
        return model.marginals(demand).net

    expected = differences(net, demand)
    for second in jacobian(net, demand), func.jacrev(net)(demand), func.jacfwd(net)(demand):
        close(second, expected, 1e-6)


@both_routes
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients(tariff, mode):
    model = ring_model(tariff, HOURS)
    with mode():
        quiet = results(model, demands(2, 3))
    assert not any(part.requires_grad for part in quiet)
    all_close(quiet, results(model, demands(2, 3).requires_grad_()))


def test_built_under_inference_mode():
    with torch.inference_mode():
        quiet = results(
            BurdenModel(DCOPF(ring()), groups(), TARIFFS["own"]().double(), hours=HOURS), demands(3)
        )
    all_close(quiet, results(ring_model("own", HOURS), demands(3)))


@both_routes
def test_compiled(tariff):
    model, demand = ring_model(tariff), demands(2).requires_grad_()

    def loss(demand):
        return gini(model(demand.abs()), torch.ones(6)).sum() + model.marginals(demand).net.sum()

    compiled, plain = torch.compile(loss, backend="eager")(demand), loss(demand)
    close(compiled, plain)
    close(*(torch.autograd.grad(value, demand)[0] for value in (compiled, plain)))


@pytest.mark.parametrize("tariff", ["matrix", "utility", "own"])
def test_copies(tariff):
    model, demand = copy.deepcopy(ring_model(tariff, HOURS)), demands(3)
    before = copy.deepcopy(model)
    expected = model.lmb(demand)
    blank = ring_model(tariff, 2 * HOURS)
    blank.burden.income.fill_(1)
    blank.load_state_dict(model.state_dict())
    for other in (
        before,
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
        blank,
        model.to(torch.float32),
    ):
        close(other.lmb(demand), expected)


@every_tariff
def test_float32_in_and_out(tariff):
    model, demand = ring_model(tariff, HOURS), demands(2, 3).float()
    rounded = results(model, demand)
    assert {part.dtype for part in rounded} == {torch.float32}
    all_close(rounded, results(model, demand.double()), 1e-5 if tariff == "own" else 1e-7)


def test_a_float32_tariff_learns_from_float64_demand():
    model = ring_model("own")
    model(demands()).sum().backward()
    wide = ring_model("own").double()
    wide(demands()).sum().backward()
    assert model.tariff.mix.weight.grad.dtype == torch.float32
    close(model.tariff.mix.weight.grad, wide.tariff.mix.weight.grad, 1e-7)


def test_a_parameter_is_learnt_and_other_data_are_copied():
    adder, income = nn.Parameter(torch.tensor(2.0)), tensor([1000, 4000])
    model = t_model(PassThrough(adder), income=income)
    income.zero_()
    assert list(model.parameters()) == [adder]
    model(tensor([20, 100])).sum().backward()
    close(adder.grad, 20 / 1000 + 100 / 4000, 1e-7)


@every_tariff
def test_nothing_is_made_on_the_default_device(tariff):
    model, demand = ring_model(tariff, HOURS, shedding_price=1e3), demands(2, 3)
    with torch.device("meta"):
        actual = results(model, demand)
    all_close(actual, results(model, demand))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@every_tariff
def test_cuda(tariff):
    model, demand = ring_model(tariff, HOURS), demands(2, 3)
    expected = results(model, demand)
    all_close([part.cpu() for part in results(copy.deepcopy(model).cuda(), demand.cuda())], expected, 1e-8)
