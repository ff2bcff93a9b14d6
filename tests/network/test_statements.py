"""Statements after the tables are applied as MATLAB would apply them, or refused by name."""

import re

import numpy as np
import pytest
from pypower import idx_brch, idx_bus, idx_cost, idx_gen

from torchlmb.errors import InputError
from torchlmb.network import read_network
from torchlmb.network.formats.expressions import evaluate
from torchlmb.network.formats.script import Workspace

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("-2^2", [[-4]]),
        ("2^3^2", [[64]]),
        ("2^-1 * 4", [[2]]),
        ("8/2/2 - 1 - 1", [[0]]),
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2]", [[-1]]),
        ("[1-2, (3 -1) (4)]", [[-1, 2, 4]]),
        ("[1 2\n3 .5]'", [[1, 3], [2, 0.5]]),
        ("1./[2 4].^2", [[0.25, 0.0625]]),
        ("[round([2.5 -0.5 1.4]) floor(-1.5) ceil(1.2) fix(-1.7)]", [[3, -1, 1, -2, 2, -1]]),
        ("1:2+1", [[1, 2, 3]]),
        ("1 | 0 & 0", [[1]]),
        ("~0 + (2 > 1)", [[2]]),
        ("find([0 1; 1 0] == 1)", [[2], [3]]),
    ],
)
def test_arithmetic_follows_matlab(code, expected):
    assert evaluate(code, {}).tolist() == expected


def test_column_names_agree_with_pypower():
    workspace = Workspace("mpc")
    workspace.apply("define_constants")
    theirs = vars(idx_bus) | vars(idx_gen) | vars(idx_brch) | vars(idx_cost)
    codes = {"PQ", "PV", "REF", "NONE", "PW_LINEAR", "POLYNOMIAL"}
    assert len(workspace.variables) == 74
    for name, value in workspace.variables.items():
        assert value.item() == theirs[name] + (name not in codes), name


@pytest.mark.parametrize(
    ("statements", "limits"),
    [
        ("mpc.branch(3,6) = 10;", [250, 250, 10]),
        ("x = 2, mpc.branch(1:x, 6) = [5; 6]", [5, 6, 150]),
        ("define_constants; mpc.branch(mpc.branch(:, RATE_A) > 200, RATE_A) = 0;", [np.inf, np.inf, 150]),
        ("[~, ~, ~, ~, ~, cap] = idx_brch;\nmpc.branch(end - 8, cap) = 1;", [1, 250, 150]),
        ("mpc.branch(1, :) = [];", [250, 150, 300]),
        ("mpc.branch = mpc.branch([3 2 1], :);", [150, 250, 250]),
        ("if 0\nmpc.branch(1,6) = 1;\nelseif 1\nmpc.branch(2,6) = 2;\nelse\nunknown\nend", [250, 2, 150]),
        ("if 0, if 1, unknown, else, unknown, end, else, mpc.branch(1,6) = 1; end", [1, 250, 150]),
        ("%{\nmpc.branch(3,6) = 10;\n%}\n% mpc.branch(2,6) = 10;", [250, 250, 150]),
        ("return\nmpc.branch(3,6) = 10;", [250, 250, 150]),
        ("mpc.note = datestr(now); disp('read');\nend", [250, 250, 150]),
    ],
)
def test_applied(edited, statements, limits):
    assert read_network(edited(append=statements)).flow_limit[:3].tolist() == limits


def test_a_unit_can_be_added_and_the_base_changed(edited):
    statements = """
        mpc.gen(end + 1, [1 8 9]) = [5 1 40];
        mpc.gencost = [mpc.gencost; 2 0 0 3 0 17 0];
        mpc.baseMVA = 50/4;
    """
    network = read_network(edited(append=statements))
    assert (network.generators.bus[3], network.generation_max[3], network.linear_cost[3]) == (4, 40, 17)
    assert network.base_mva == 12.5


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc)",
        "mpc.bus(:, 3) = rand(9, 1)",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4)",
        "mpc.bus(:, 3) = [1 2]",
        "mpc.bus(:, 3) *= 2",
        "mpc.bus(23) = 0",
        "mpc.bus(0, 3) = 1",
        "mpc.bus(5, 3) = mpc.bus(10, 3)",
        "mpc.bus(5, 3) = sqrt(-1)",
        "mpc.bus(5, 3) = stale",
        "mpc.bus(1:1e12, 3) = 0",
        "mpc.bus(:, 3) = []",
        "mpc.('bus')(5, 3) = 0",
        "eval('mpc.bus(5, 3) = 0')",
        "log = evalc('mpc.bus(5, 3) = 0')",
        "change('mpc.bus(5, 3) = 0')",
        "for k = 1:9",
        "if nargin",
    ],
)
def test_refused_by_name(edited, statement):
    path = edited(append=f"stale = 1; stale = input('MW');\n{statement};")
    line = len(path.read_text().splitlines())
    with pytest.raises(
        InputError, match=re.escape(f"edited.m: line {line}: `{statement}` cannot be applied")
    ):
        read_network(path)


def test_an_edit_is_checked_like_the_tables(edited):
    with pytest.raises(InputError, match="gen row 2: PMIN"):
        read_network(edited(append="mpc.gen(2, 10) = 1e3;"))
