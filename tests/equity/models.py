"""Made-up models for the tests of burden, and finite differences as their referee."""

from functools import cache

import numpy as np
import torch
from torch import nn

from tests.networks import tensor, two_buses
from torchlmb import DCOPF, BurdenModel, CostOfService, EnergyBurden, Network, PassThrough, Wholesale

HOURS = tensor([1000.0, 5000.0, 2760.0])


def ring(**changes):
    """Five buses. Branches 0 and 3 bind at the case's demand, and three units are free."""
    arrays = {
        "demand": [20, 60, 90, 40, 30],
        "from_bus": [1, 2, 3, 4, 5, 1],
        "to_bus": [2, 3, 4, 5, 1, 4],
        "reactance": [0.1, 0.12, 0.08, 0.1, 0.15, 0.3],
        "resistance": 0.01,
        "flow_limit": [60, np.inf, np.inf, 35, np.inf, np.inf],
        "generator_bus": [1, 3, 5, 4],
        "generation_max": [300, 110, 200, 10],
        "linear_cost": [10, 40, 12, 5],
        "quadratic_cost": [0.03, 0.1, 0.05, 0.01],
    }
    return Network.from_arrays(**arrays | changes)


class Learnt(nn.Module):
    """A user's tariff in float32: not linear, and it mixes buses and periods."""

    def __init__(self, buses=5):
        super().__init__()
        self.mix = nn.Linear(buses, buses)
        with torch.no_grad():
            self.mix.weight.copy_(torch.arange(buses * buses).sin().view(buses, buses))
            self.mix.bias.zero_()

    def forward(self, lmp, demand, hours):
        usual = (demand * hours[:, None]).sum(-2, keepdim=True) / hours.sum()
        return lmp + lmp.abs().log() + 5 * self.mix(usual / 100).tanh()


UTILITY = ["west", "east", "east", "west", "west"]
TARIFFS = {
    "wholesale": Wholesale,
    "adder": lambda: PassThrough([30, 20, 25, 40, 10], 0.05),
    "matrix": lambda: PassThrough(30, torch.arange(25.0).view(5, 5) / 500),
    "utility": lambda: CostOfService(UTILITY, [100, 300, 200, 50, 0]),
    "per_bus": lambda: CostOfService(UTILITY, 100, per_bus=True),
    "own": Learnt,
}


def groups():
    """Six groups, out of order: two behind one bus, none behind another, and one with no households."""
    income = [2e8, 9e8, 4e8, np.inf, 1e8, 7e8]
    return EnergyBurden(income, bus=[2, 0, 2, 3, 3, 1], share=[0.3, 1.0, 0.5, 0.2, 0.4, 0.9])


@cache
def ring_opf(**options):
    """Shared between tests, since building its layer is most of their time."""
    return DCOPF(ring(), **options)


def ring_model(tariff="wholesale", hours=8760.0, **options):
    return BurdenModel(ring_opf(**options), groups(), TARIFFS[tariff](), hours=hours)


def t_model(tariff=None, hours=1.0, income=(1000, 4000), network=None, **options):
    return BurdenModel(DCOPF(network or two_buses(), **options), EnergyBurden(income), tariff, hours=hours)


def demands(*shape):
    """Demand (*shape, 5) for the ring, in more than one regime."""
    noise = np.random.default_rng(1).uniform(0.3, 1.05, (*shape, 5))
    return ring().demand * torch.from_numpy(noise)


def differences(function, demand, step=1e-4):
    """(..., C, N) by central differences, for more demand in every period."""
    buses = demand.shape[-1]
    steps = step * torch.eye(buses, dtype=demand.dtype).view(buses, *[1] * (demand.dim() - 1), buses)
    above, below = function(demand + torch.stack([steps, -steps]))
    return ((above - below) / (2 * step)).movedim(0, -1)


def summarised(lmb, bus):
    """own, to_others and net, from the matrix (..., C, N)."""
    elsewhere = bus[:, None] != torch.arange(lmb.shape[-1])
    return (lmb * ~elsewhere).sum(-1), (lmb * elsewhere).sum(-2), lmb.sum(-2)


def close(actual, expected, share=1e-10):
    """Agreement to a share of the largest expected entry."""
    expected = torch.as_tensor(expected, dtype=torch.float64)
    scale = float(expected.detach().abs().max()) if expected.numel() else 0.0
    torch.testing.assert_close(actual.double(), expected, rtol=0, atol=share * scale)
