"""Public cases against outside solvers."""

import numpy as np
import pytest
import torch
from pypower.api import case9, case30pwl, case300, ppoption, rundcopf
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from scripts.losses import price_errors
from scripts.survey import check
from tests.cases import case_path
from tests.networks import scenarios
from tests.opf import appendix
from tests.referee import Referee
from torchlmb import DCOPF, BurdenModel, EnergyBurden, Network, read_network

CONGESTED = [
    "pglib_opf_case24_ieee_rts__api",
    "pglib_opf_case73_ieee_rts__api",
    "pglib_opf_case500_goc__api",
    "case_ACTIVSg500",
    "case_ACTIVSg2000",
]
QUIET = ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_COSTTOL=1e-10, PDIPM_GRADTOL=1e-10, PDIPM_COMPTOL=1e-10)


def study(name):
    """A public network with made-up incomes."""
    network = read_network(case_path(name))
    income = np.random.default_rng(0).uniform(1e8, 1e9, len(network.bus_ids))
    return network, income, BurdenModel(DCOPF(network), EnergyBurden(income), hours=1.0)


@pytest.mark.parametrize("name", CONGESTED)
def test_prices_and_lmb_agree_with_an_outside_solver(name):
    network, income, model = study(name)
    referee, demand = Referee(network), network.demand.numpy()
    np.testing.assert_allclose(model.opf(network.demand).lmp, referee.solve().lmp, rtol=0, atol=1e-6)

    lmb = model.lmb(network.demand)
    largest = lmb.abs().max().item()
    assert_close(jacobian(model, network.demand, vectorize=True), lmb, rtol=0, atol=1e-9 * largest)

    # Every column of a small case. Of a large one, those with the most off the diagonal, and a few others.
    columns = range(len(demand))
    if len(demand) > 100:
        columns = [
            *(lmb - lmb.diag().diag()).abs().sum(0).topk(4).indices.tolist(),
            *columns[:: len(demand) // 4],
        ]
    for column in columns:
        step = 0.01 * (np.arange(len(demand)) == column)
        above, below = (referee.solve(d).lmp * d / income for d in (demand + step, demand - step))
        np.testing.assert_allclose(lmb[:, column], (above - below) / 0.02, rtol=0, atol=1e-6 * largest)


@pytest.mark.parametrize("name", CONGESTED[:4])
def test_the_papers_appendix_agrees(name):
    network, income, model = study(name)
    expected = appendix.lmb(network, income, Referee(network).solve())
    np.testing.assert_allclose(
        model.lmb(network.demand), expected, rtol=0, atol=1e-6 * np.abs(expected).max()
    )


@pytest.mark.parametrize("name", CONGESTED[1:4])
def test_a_batch_reuses_regimes_and_stays_right(name):
    network = read_network(case_path(name))
    opf, demand, referee = DCOPF(network), scenarios(network.demand, 200), Referee(network)
    solution = opf(demand)
    assert opf.layer_solves == 1
    for k in range(7, 200, 32):
        np.testing.assert_allclose(solution.lmp[k], referee.solve(demand[k]).lmp, rtol=0, atol=1e-6)


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    "name",
    [
        "case9Q",
        "case14",
        "case30pwl",
        "case1354pegase",
        "pglib_opf_case14_ieee__sad",
        "pglib_opf_case73_ieee_rts__sad",
        "pglib_opf_case89_pegase__api",
        "pglib_opf_case197_snem__sad",
        "pglib_opf_case240_pserc__api",
        "pglib_opf_case300_ieee",
        "pglib_opf_case1803_snem__api",
    ],
)
def test_a_sample_of_the_survey(name):
    assert check(case_path(name)).faults == []


def test_linear_costs_give_a_diagonal_lmb():
    network, _, model = study("pglib_opf_case118_ieee")
    solution, lmb = model.opf(network.demand), model.lmb(network.demand)
    assert solution.cost.item() == pytest.approx(93132.68, abs=0.005)
    assert (solution.generation >= network.generation_min).all()
    assert torch.equal(lmb, lmb.diag().diag())


def shifted_triangle():
    bus = [[i + 1, 3 if i == 0 else 1, 100 * (i == 2), 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for i in range(3)]
    lines = [(1, 2, 0, 1.05, 5), (1, 3, 0, 0, 0), (2, 3, 20, 0, 0)]
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array(bus, dtype=float),
        "gen": np.array([[at, 0, 0, 0, 0, 1, 100, 1, 200, 0] + [0] * 11 for at in (1, 3)], dtype=float),
        "branch": np.array(
            [[f, t, 0, 0.1, 0, rate, 0, 0, tap, shift, 1, -360, 360] for f, t, rate, tap, shift in lines]
        ),
        "gencost": np.array([[2, 0, 0, 3, 0.01, cost, 0] for cost in (10, 50)]),
    }


def reversed_shift():
    case = shifted_triangle()
    case["branch"][0, 9], case["branch"][2, 5] = -5, 40
    return case


@pytest.mark.parametrize("build", [shifted_triangle, reversed_shift, case9, case30pwl, case300])
def test_matpowers_conventions_agree_with_pypower(build):
    network, expected = Network.from_pypower(build()), rundcopf(build(), QUIET)
    solution = DCOPF(network)(network.demand)
    assert expected["success"]
    assert solution.cost.item() == pytest.approx(expected["f"], rel=1e-8)
    np.testing.assert_allclose(solution.lmp, expected["bus"][:, 13], rtol=0, atol=1e-5)
    if build is not case30pwl:  # its units tie, so its flows are not unique
        np.testing.assert_allclose(solution.flow, expected["branch"][:, 13], rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["case14", "case118", "case300"])
def test_losses_bring_prices_closer_to_the_ac_opf(name):
    _, without, with_losses = price_errors(name)
    assert with_losses < without / 2


def test_a_lossy_congested_case_balances_and_its_prices_add_up():
    network = read_network(case_path("pglib_opf_case118_ieee"))
    opf, demand = DCOPF(network, losses=True), network.demand.requires_grad_()
    parts = opf.sensitivity(demand)
    solution, lines = parts.solution, parts.branches >= 0
    assert min(parts.loss.abs().max(), parts.congestion.abs().max()) > 0.1
    assert_close(parts.energy + parts.loss + parts.duals[lines] @ parts.rows[lines], solution.lmp)
    assert_close(parts.energy + parts.loss + parts.congestion, solution.lmp)
    assert_close(torch.autograd.grad(solution.cost, demand)[0], solution.lmp)
    tangent = torch.tensor(network.branches.resistance) * opf.base_flow * (2 * solution.flow - opf.base_flow)
    assert_close(solution.generation.sum() - demand.sum(), tangent.sum() / network.base_mva)
