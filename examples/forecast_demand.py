"""Train a demand forecaster through the OPF, so that it is most careful where an error misjudges burden.

The island, its households and the weather are all made up.
"""

import torch
from torch import nn

import torchlmb

torch.manual_seed(0)
network, people = torchlmb.demo_island()
# An untrained forecast may be infeasible. With a price on shedding it is merely expensive.
opf = torchlmb.DCOPF(network, shedding_price=1000.0)
model = torchlmb.BurdenModel(opf, torchlmb.EnergyBurden(people.total_income))

usual = network.demand.float()
weather = torch.randn(384, 3)
demand = usual * (1 + 0.2 * (weather @ torch.randn(3, len(usual)) / 2).tanh())
demand += 0.01 * usual * torch.randn_like(demand)
burden = model(demand)
train, test = slice(256), slice(256, None)

forecaster = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, len(usual)), nn.Tanh())


def errors(days):
    """Mean squared errors: of demand in MW, and of a household's burden in percentage points."""
    forecast = usual * (1 + 0.3 * forecaster(weather[days]))
    misjudged = (100 * (model(forecast) - burden[days])).square()
    return (forecast - demand[days]).square().mean(), torchlmb.mean_burden(
        misjudged, people.households
    ).mean()


optimiser = torch.optim.Adam(forecaster.parameters(), lr=0.02)
losses = []
for step in range(61):
    optimiser.zero_grad()
    in_demand, in_burden = errors(train)
    loss = in_demand + 10 * in_burden
    loss.backward()
    optimiser.step()
    losses.append(loss.item())
    if step % 15 == 0:
        print(f"step {step:2}  loss {losses[-1]:.4f}")

with torch.no_grad():
    in_demand, in_burden = errors(test)
print(f"Made-up unseen days: RMS error {in_demand.sqrt():.2f} MW and {in_burden.sqrt():.3f} points of burden")
