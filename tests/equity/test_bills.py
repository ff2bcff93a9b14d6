"""The fixed charge and the discount, and the effect of load that is on nobody's bill."""

import pytest
import torch
from torch import nn

from tests.equity.models import HOURS, TARIFFS, close, demands, differences, ring_model
from tests.networks import tensor, two_buses
from torchlmb import DCOPF, BurdenModel, EnergyBurden, InputError, attribute_burden
from torchlmb.study.sweep.fingerprint import fingerprint

DEMAND, INCOME = tensor([20, 100]), tensor([1e6, 4e6])
TERMS = {"households": [10, 30], "fixed_charge": 5.0, "discount": 0.4, "eligible": [0, 0.5]}


def model(hours=730.0, **changes):
    return BurdenModel(DCOPF(two_buses()), EnergyBurden(INCOME, **TERMS | changes), hours=hours)


def test_a_month_of_bills_and_their_derivative():
    billed, paid = model(), tensor([1, 0.8])
    burden = (730 * tensor([340, 4000]) + tensor([50, 150])) * paid / INCOME
    close(billed(DEMAND), burden)
    close(billed.burden(tensor([17, 40]), DEMAND, 730), burden)
    close(billed.lmb(DEMAND), torch.diag(730 * tensor([19, 60]) * paid / INCOME))
    parts = attribute_burden(billed, DEMAND).burden
    close(parts.total(), burden)
    close(parts.tariff, tensor([50, 150]) * paid / INCOME)


def test_both_can_be_learnt():
    charge, discount = nn.Parameter(torch.tensor(5.0)), nn.Parameter(torch.tensor(0.5))
    billed = model(fixed_charge=charge, discount=discount)
    assert len(list(billed.parameters())) == 2
    billed(DEMAND)[1].backward()
    close(charge.grad, 30 * 0.75 / 4e6, 1e-6)
    close(discount.grad, -0.5 * (730 * 4000 + 150) / 4e6, 1e-6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"households": None}, "needs households"),
        ({"discount": None}, "needs discount"),
        ({"discount": 30}, "discount must be a fraction from 0 to 1"),
        ({"eligible": [0, 2]}, "eligible must be a fraction"),
        ({"fixed_charge": [1, 2, 3]}, "fixed_charge must be a scalar or have 2 values"),
        ({"fixed_charge": float("nan")}, "fixed_charge must be finite"),
        ({"households": [1, -1]}, "households must be finite and not negative"),
    ],
)
def test_wrong_terms_are_named(changes, words):
    with pytest.raises(InputError, match=words):
        model(**changes)


def test_a_sweep_tells_them_apart():
    models = [model(), model(fixed_charge=6.0), model(fixed_charge=None), model(discount=0.3)]
    assert len({fingerprint(each, each.opf)["households"] for each in models}) == 4


@pytest.mark.parametrize("tariff", TARIFFS)
def test_load_on_nobodys_bill_acts_through_prices_alone(tariff):
    billed, demand = ring_model(tariff, HOURS), demands(3)
    weights = torch.arange(12.0, dtype=torch.float64).view(2, 6)

    def sums(more):
        return billed.burden(billed.priced(more).price, demand, HOURS) @ weights.T

    with torch.no_grad():
        close(billed.linearise(demand).through_prices(weights), differences(sums, demand), 1e-6)
