"""Size and site a budget of batteries by gradient descent: once for least cost, once for least tail burden.

The market runs the batteries at least cost either way, and households pay nothing for them.
The island, its households, its day and the prices of batteries are all made up. Nothing here is random.
"""

import torch

import torchlmb

network, people = torchlmb.demo_island()
shape = torch.tensor([0.62, 0.66, 0.85, 0.95, 1.05, 0.8], dtype=torch.float64)  # a day, four hours at a time
demand = shape[:, None] * network.demand
sites = torchlmb.Storage(network.bus_ids, 0, 0, charge_efficiency=0.95, discharge_efficiency=0.95)
opf = torchlmb.HorizonOPF(network, [4.0] * len(shape), storage=sites)
model = torchlmb.BurdenModel(opf, torchlmb.EnergyBurden(people.total_income), hours=365 * opf.hours)
BUDGET, PRICES = 4.0, torch.tensor([[0.3], [0.25]])  # $ million, and that for a MW and for a MWh


def batteries(scores):
    power, energy = BUDGET * scores.flatten().softmax(0).view_as(scores) / PRICES
    return {"storage_power": power, "storage_energy": energy}


def cost(plan):
    return 365 * opf(demand, **plan).cost / 1e6


def tail(plan):
    return 100 * torchlmb.tail_burden(model(demand, **plan), people.households, 0.2)


losses, outcomes = {}, {}
for goal in cost, tail:
    scores = torch.zeros(2, len(network.bus_ids), dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.Adam([scores], lr=0.3, betas=(0.5, 0.9))
    history = losses[goal.__name__] = []
    for step in range(40):
        optimiser.zero_grad()
        optimiser.param_groups[0]["lr"] = 0.4 * (
            1 - step / 40
        )  # the goals have corners, so steps must shrink
        loss = goal(batteries(scores))
        loss.backward()
        optimiser.step()
        history.append(loss.item())

    plan = batteries(scores.detach())
    spent, borne = outcomes[goal.__name__] = [f(plan).item() for f in (cost, tail)]
    built = zip(network.bus_ids, *plan.values(), strict=True)
    listed = ", ".join(f"{mw:.1f} MW and {mwh:.1f} MWh at bus {bus}" for bus, mw, mwh in built if mwh > 0.5)
    print(
        f"Least {goal.__name__} on the made-up island: loss {history[0]:.3f} -> {history[-1]:.3f}; {listed}"
    )
    print(f"  generation costs ${spent:.3f} million a year; the worst-off fifth pay {borne:.3f} % of income")
