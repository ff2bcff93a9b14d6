"""Emergency ratings: the case's own, and the normal limit where it has none."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from torchlmb.errors import InputError
from torchlmb.network import read_network


@pytest.fixture
def branches(edited):
    return read_network(edited(append="mpc.branch(1:3, 6:8) = [100 0 120; 100 0 0; 0 0 0];")).branches


def test_rate_c_or_else_the_limit(branches):
    assert branches.emergency_limit[:4].tolist() == [120, 100, np.inf, 300]


def test_only_an_unrated_branch_follows_a_replaced_limit(branches):
    assert replace(branches, limit=branches.limit / 2).emergency_limit[:2].tolist() == [120, 50]
    both = replace(branches, limit=branches.limit / 2, emergency_limit=branches.limit)
    assert both.emergency_limit[:2].tolist() == [100, 100]


def test_ratings_of_other_branches_are_refused(branches):
    with pytest.raises(InputError, match="9 values for 2 branches"):
        _ = replace(branches, limit=branches.limit[:2]).emergency_limit


def test_a_pickle_without_ratings(branches):
    del vars(branches)["emergency_rating"]
    loaded = pickle.loads(pickle.dumps(branches))
    assert replace(loaded, tap=loaded.tap).emergency_limit.tolist() == branches.limit.tolist()
