from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchlmb
from tests.study.files import DEMAND, LMP, SLOPE, WEIGHT
from torchlmb import DCOPF, InputError, run_study
from torchlmb.study.analysis import full_branches
from torchlmb.study.bills.utilities import read_utilities


def test_the_island_is_congested_and_smooth_and_its_lmb_is_the_finite_difference():
    network, households = torchlmb.demo_island()
    study = run_study(DCOPF(network), households)
    assert "Made-up" in network.name
    assert study.notices == ()
    assert study.sensitivity.solution.smooth
    assert full_branches(study).tolist() == [7]
    step = 1e-3 * torch.eye(12, dtype=torch.float64)
    matrix = ((study.model(network.demand + step) - study.model(network.demand - step)) / 2e-3).T.numpy()
    assert_allclose(study.lmb.to_frame(), matrix, atol=1e-11)
    assert_allclose(study.buses["net_lmb"], matrix.sum(0), atol=1e-11)
    assert_allclose(study.buses["lmb_to_others"], matrix.sum(0) - matrix.diagonal(), atol=1e-11)


def test_a_flow_penalty_does_not_make_every_line_full():
    network, households = torchlmb.demo_island()
    assert full_branches(run_study(DCOPF(network, flow_penalty=0.01), households)).tolist() == [7]


def test_a_tariff_of_the_users_own_is_studied_and_written(two, tmp_path):
    class Doubled(torch.nn.Module):
        def forward(self, lmp, demand, hours):
            return 2 * lmp

    study = run_study(DCOPF(two[0]), two[1], Doubled())
    assert_allclose(study.lmb.to_frame(), np.diag(2 * (LMP + DEMAND * SLOPE) * WEIGHT), atol=1e-15)
    with pytest.warns(torchlmb.Notice, match="no map"):
        torchlmb.write_study(study, tmp_path / "out")
    assert "What the tariff adds" in (tmp_path / "out/report.html").read_text("utf-8")


def test_the_cases_own_coordinates_and_notices_are_kept(two, folder):
    buses = replace(two[0].buses, lat=np.array([37.05, 37.05]), lon=np.array([-121.95, -121.45]))
    network = replace(two[0], buses=buses, notices=("storage is left out",))
    with pytest.warns(torchlmb.Notice, match="Distant"):
        assignment = torchlmb.assign_tracts(network, torchlmb.read_tracts(folder / "census.csv"))
    study = run_study(DCOPF(network), assignment)
    assert study.locations["lon"].tolist() == [-121.95, -121.45]
    assert study.notices == ("storage is left out", *assignment.notices)


def test_wrong_arguments_are_named(two):
    network, households = two
    for arguments, words in (
        ((network, households), "opf must be a DCOPF"),
        ((DCOPF(network), households[::-1]), "in its order"),
        ((DCOPF(network), households[["households"]]), "household_income"),
        ((DCOPF(network), households.assign(household_income=[1e4, np.nan])), "at bus 3"),
        ((DCOPF(network), households.assign(households=0)), "no bus has households"),
    ):
        with pytest.raises(InputError, match=words):
            run_study(*arguments)


def test_a_masked_failure_is_no_study(two):
    network = replace(two[0], buses=replace(two[0].buses, demand=np.array([20.0, 260.0])))
    with pytest.raises(torchlmb.InfeasibleError):
        run_study(DCOPF(network, on_failure="mask"), two[1])


def test_a_utility_is_one_however_it_is_typed(two, folder):
    (folder / "u.csv").write_text("bus,utility\n3,Island Power\n7,island  POWER\n")
    assert read_utilities(folder / "u.csv", two[0], decimal=None).to_dict("list") == {
        "utility": ["Island Power"] * 2
    }
