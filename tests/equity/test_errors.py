"""Bad input gets one error that names the cause."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.equity.models import Learnt, t_model
from tests.networks import tensor, two_buses
from torchlmb import (
    DCOPF,
    BurdenModel,
    CostOfService,
    EnergyBurden,
    InputError,
    Notice,
    PassThrough,
    Wholesale,
)

DEMAND = tensor([20, 100])


class Given(nn.Module):
    def __init__(self, rule):
        super().__init__()
        self.rule = rule

    def forward(self, lmp, demand, hours):
        return self.rule(lmp)


class Capped(EnergyBurden):
    def forward(self, *arguments):
        return super().forward(*arguments).clamp(max=1)


@pytest.mark.parametrize("income", [0, -5, np.nan, -np.inf])
def test_an_income_that_is_not_positive(income):
    with pytest.raises(InputError, match=r"income must be positive.* group 2 \(the bus at position 0\)"):
        EnergyBurden([1, 1, income], bus=[0, 1, 0], share=0.5)


def test_an_income_that_turns_bad_later():
    model = t_model()
    model(DEMAND)
    model.burden.income.data[1] = -1
    with pytest.raises(InputError, match=r"income must be positive.* group 1"):
        model(DEMAND)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: EnergyBurden(5.0), "income must be a vector"),
        (lambda: EnergyBurden([[1], [2]]), r"income must be a vector.*\(2, 1\)"),
        (lambda: EnergyBurden(["rich"]), "income must be a tensor or an array of numbers"),
        (lambda: EnergyBurden([1, 1], share=[1, -1]), r"share must be finite and not negative.* group 1"),
        (lambda: EnergyBurden([1, 1], share=[[1], [1]]), "share must be a scalar or have 2 values"),
        (lambda: EnergyBurden([1, 1], bus=[0]), "bus must have 2 positions"),
        (lambda: EnergyBurden([1, 1], bus=[0, -1]), r"bus must be a position.* group 1"),
        (lambda: EnergyBurden([1, 1], bus=[0.5, 1]), r"bus must be a position.* group 0"),
        (lambda: EnergyBurden([1, 1])([1, 2, 3], DEMAND), r"price must have shape \(..., 2\)"),
        (lambda: EnergyBurden([1, 1])(DEMAND, [1, np.nan]), r"demand must be finite.* position 1"),
        (lambda: BurdenModel(DCOPF(two_buses()), EnergyBurden([1, 1], bus=[1, 2])), "below 2, not an id"),
        (lambda: BurdenModel(two_buses(), EnergyBurden([1, 1])), r"opf must be.* not a Network"),
        (lambda: BurdenModel(DCOPF(two_buses()), [1, 1]), r"burden must be.* not a list"),
        (lambda: BurdenModel(DCOPF(two_buses()), Capped([1, 1])), "must not override forward"),
        (lambda: t_model(Wholesale), "tariff must be an instance"),
        (lambda: t_model(income=[1, 2, 3]), "income has 3 values for 2 buses"),
        (lambda: t_model(hours=[1, 0]), r"hours must be positive.* period 1"),
        (lambda: t_model(hours=[]), "hours must be a number or a vector"),
        (lambda: t_model(Learnt(2)).lmb_factors(DEMAND), "use lmb or marginals"),
        (lambda: PassThrough([0, np.nan]), r"adder must be finite.* position 1"),
        (lambda: CostOfService(["a", None]), "utility is None at the bus at position 1"),
        (lambda: CostOfService([np.nan, 1]), "utility is nan at the bus at position 0"),
        (lambda: CostOfService(torch.tensor([0, -1])), "utility is -1 at the bus at position 1"),
        (lambda: CostOfService(["a", ""]), "position 1: every bus needs one"),
        (lambda: CostOfService("ab"), "utility must be a sequence"),
        (lambda: CostOfService({"a", "b"}), "utility must be a sequence"),
        (lambda: CostOfService([[0], [1]]), "nested"),
    ],
)
def test_bad_parts(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


@pytest.mark.parametrize("method", ["forward", "lmb", "marginals"])
@pytest.mark.parametrize(
    ("parts", "demand", "message"),
    [
        ({}, [1, 2, 3], r"demand must have shape \(..., 2\)"),
        ({}, 5.0, r"demand must have shape \(..., 2\)"),
        ({}, [20, np.nan], "demand must be finite, but is NaN at bus 2"),
        ({"hours": [1, 2, 3]}, [[20, 100]] * 2, r"hours has 3 periods.* has \(2, 2\)"),
        ({"hours": [1, 2]}, DEMAND, r"hours has 2 periods.* has \(2,\)"),
        ({"tariff": PassThrough([1, 2, 3])}, DEMAND, r"adder must be a scalar, \(2,\)"),
        ({"tariff": PassThrough(0, np.ones((2, 3)))}, DEMAND, r"margin must be.* \(2, 3\)"),
        ({"tariff": CostOfService([0])}, DEMAND, "utility has 1 entries for 2 buses"),
        ({"tariff": CostOfService(["a", "b"])}, [0, 100], r"energy sold must be positive.* utility 'a'"),
        ({"tariff": CostOfService([0, 0], 5, per_bus=True)}, [0, 100], r"operating_cost.* position 0"),
        ({"tariff": Given(lambda lmp: 5.0)}, DEMAND, "must return a tensor"),
        ({"tariff": Given(lambda lmp: lmp.new_ones(3))}, DEMAND, "must broadcast"),
        ({"tariff": Given(lambda lmp: (30 - lmp).sqrt())}, DEMAND, r"price must be finite.* position 1"),
        ({"tariff": Given(lambda lmp: lmp.mean(-2)), "hours": [1, 2]}, DEMAND.expand(2, 2, 2), "time axis"),
    ],
)
def test_bad_calls(method, parts, demand, message):
    with pytest.raises(InputError, match=message):
        getattr(t_model(**parts), method)(demand)


def test_groups_that_would_each_pay_for_their_whole_bus():
    with pytest.warns(Notice, match="pass share="):
        EnergyBurden([1, 1], bus=[0, 0])


def test_a_matrix_that_cannot_fit_is_refused_before_anything_is_solved():
    model = t_model()
    with pytest.raises(MemoryError, match=r"\(1000000000000, 2, 2\).*model.marginals"):
        model.lmb(DEMAND.expand(10**12, 2))
    assert model.opf.layer_solves == 0
