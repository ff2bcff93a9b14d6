"""Each example runs as it stands, and learns what it says it does."""

import runpy
from pathlib import Path

import pytest
import torch

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name):
    with torch.random.fork_rng():
        return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_the_forecaster_learns_and_beats_the_usual_demand_on_unseen_days():
    example = run("forecast_demand")
    losses, unseen = example["losses"], example["burden"][example["test"]]
    assert losses[-1] < losses[0] / 10
    naive = (100 * (example["model"](example["usual"]) - unseen)).square()
    assert (
        example["in_burden"]
        < example["torchlmb"].mean_burden(naive, example["people"].households).mean() / 10
    )


def test_each_placement_of_solar_wins_on_its_own_goal():
    example = run("place_solar")
    assert all(history[-1] < history[0] for history in example["losses"].values())
    cheapest, fairest = example["outcomes"]["cost"], example["outcomes"]["tail"]
    assert cheapest[0] < fairest[0]
    assert fairest[1] < cheapest[1]
    assert example["placed"].sum() == pytest.approx(example["BUDGET"])


def test_the_tariff_cuts_the_tail_and_keeps_the_revenue():
    example = run("learn_tariff")
    losses, revenues = example["losses"], example["revenues"]
    assert losses[-1] < 0.9 * losses[0]
    assert revenues == pytest.approx([revenues[0]] * len(revenues), rel=1e-12)


def test_each_plan_of_batteries_wins_on_its_own_goal():
    example = run("site_batteries")
    assert all(history[-1] < history[0] for history in example["losses"].values())
    cheapest, fairest = example["outcomes"]["cost"], example["outcomes"]["tail"]
    assert cheapest[0] < fairest[0]
    assert fairest[1] < cheapest[1]
    assert example["plans"]["tail"][1].sum() > example["plans"]["cost"][1].sum() + 1


def test_a_price_loss_on_linear_costs_falls_only_with_a_spread():
    example = run("forecast_prices")
    losses, gradients, unseen = example["losses"], example["gradients"], example["unseen"]
    assert max(gradients[0]) == 0
    assert losses[0][-1] == losses[0][0]
    assert losses[0.05][-1] < losses[0.05][0] / 5
    assert unseen[0.05] < unseen[0] / 3
