"""An argument of the wrong kind, or out of order, is named."""

import pandas as pd
import pytest
import torch

import torchlmb
from torchlmb.study import figures

GROUPS, BRACKETS = pd.DataFrame({"share": []}), pd.DataFrame({"bracket": []})
NETWORK, STUDY = "network must be a Network, as from read_network", "study must be a Study, as from run_study"


@pytest.mark.parametrize(
    ("function", "arguments", "words"),
    [
        (torchlmb.read_income, ("income.csv", "case.m"), f"{NETWORK}, not a str"),
        (torchlmb.read_locations, ("locations.csv", "case.m"), f"{NETWORK}, not a str"),
        (torchlmb.assign_tracts, (pd.DataFrame(), None), f"{NETWORK}, not a DataFrame"),
        (torchlmb.split_by_bracket, (GROUPS, "S1901.csv"), "brackets must be a DataFrame"),
        (torchlmb.split_by_bracket, (BRACKETS, GROUPS), "groups has no column 'share'"),
        (torchlmb.write_jacobian, (torch.eye(2), "lmb.csv"), "as from labelled_jacobian, not a Tensor"),
        (torchlmb.write_study, ("results", None), f"{STUDY}, not a str"),
        (figures.network_map, (GROUPS,), STUDY),
        (figures.burden_by_income, (GROUPS,), STUDY),
        (figures.lmb_heat_map, (torch.eye(2),), STUDY),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(function, arguments, words):
    with pytest.raises(torchlmb.InputError, match=words):
        function(*arguments)
