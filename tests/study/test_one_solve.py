"""A study reads one solve, whatever holds the OPF's numbers."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchlmb
from tests.networks import tensor, two_buses
from torchlmb import DCOPF, InputError, Notice, labelled_jacobian, run_study
from torchlmb.qp.solver import Solver


def test_a_study_solves_once(monkeypatch):
    (network, households), calls, locate = torchlmb.demo_island(), [], Solver.locate
    monkeypatch.setattr(Solver, "locate", lambda *arguments: calls.append(1) or locate(*arguments))
    run_study(DCOPF(network), households)
    assert len(calls) == 1


def test_limits_and_costs_that_are_parameters():
    network, households = torchlmb.demo_island()
    plain, learning = DCOPF(network), DCOPF(network)
    for name in ("flow_limit", "generation_min", "generation_max", "linear_cost"):
        setattr(learning, name, nn.Parameter(getattr(network, name)))
    assert_close(
        *(torch.tensor(run_study(opf, households).buses["lmb"].to_numpy()) for opf in (learning, plain))
    )
    for wrt in ("demand", "flow_limit", "generation_max"):
        assert_close(*(labelled_jacobian(opf, wrt=wrt).values for opf in (learning, plain)))


def test_the_jacobian_of_a_subclass_is_that_of_its_own_forward():
    class Tripled(DCOPF):
        def forward(self, demand):
            solution = super().forward(demand)
            return solution._replace(lmp=3 * solution.lmp)

    assert_close(labelled_jacobian(Tripled(two_buses())).values, tensor([0.3, 0.6]).diag())
    with pytest.raises(InputError, match="no factored Jacobian"):
        labelled_jacobian(Tripled(two_buses()), factored=True)


@pytest.mark.parametrize(("limit", "arbitrary"), [(1e3, True), (5, False)])
def test_a_split_of_shedding_that_file_order_decides_is_named(limit, arbitrary):
    network = two_buses(generation_max=[50, 10], flow_limit=limit)
    households = (
        torchlmb.demo_island()[1]
        .iloc[-2:]
        .set_axis(network.bus_ids)
        .assign(households=[2e4, 1e5], household_income=5e4)
    )
    with pytest.warns(Notice):
        study = run_study(DCOPF(network, shedding_price=1e3), households)
    assert any("is arbitrary" in notice for notice in study.notices) == arbitrary
