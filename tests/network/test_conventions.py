"""MATPOWER's conventions, from a PYPOWER dict and from the same tables in a file."""

import numpy as np
import pytest
from pypower.api import case9

from torchlmb.errors import InputError
from torchlmb.network import Network, read_network

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def ppc():
    tables = case9()
    tables["gencost"] = np.pad(tables["gencost"], ((0, 0), (0, 3)))
    return {key: np.array(tables[key], dtype=float) for key in ("baseMVA", "bus", "gen", "branch", "gencost")}


@pytest.fixture(params=["dict", "file"])
def load(request, tmp_path):
    def through_file(ppc):
        text = f"mpc.baseMVA = {ppc['baseMVA']};\n"
        for key in ppc.keys() - {"baseMVA"}:
            rows = ";\n".join(" ".join(map(str, row)) for row in ppc[key])
            text += f"mpc.{key} = [\n{rows}\n];\n"
        (tmp_path / "mine.m").write_text(text)
        return read_network(tmp_path / "mine.m")

    return through_file if request.param == "file" else lambda ppc: Network.from_pypower(ppc, name="mine.m")


def test_taps_shifts_and_ratings(ppc, load):
    ppc["branch"][:2, [3, 5, 8, 9]] = [[-0.1, 0, 1.05, 90], [0, 7, 0, 0]]
    branches = load(ppc).branches
    assert branches.reactance[:2].tolist() == [-0.1, 0]
    assert branches.limit[:2].tolist() == [np.inf, 7]
    assert branches.tap[:2].tolist() == [1.05, 1]
    assert branches.shift[:2].tolist() == [np.pi / 2, 0]


def test_a_single_zero_angle_is_a_bound(ppc, load):
    ppc["branch"][:5, 11:13] = [[0, 0], [-360, 360], [0, 90], [-360, 0], [-45, 400]]
    branches = load(ppc).branches
    assert branches.angle_min[:5].tolist() == [-np.inf, -np.inf, 0, -np.inf, -np.pi / 4]
    assert branches.angle_max[:5].tolist() == [np.inf, np.inf, np.pi / 2, 0, np.inf]


def test_branches_without_angle_columns_have_no_angle_limits(ppc, load):
    ppc["branch"] = ppc["branch"][:, :11]
    assert np.isposinf(load(ppc).branches.angle_max).all()


def test_an_isolated_bus_takes_all_that_is_attached(ppc, load):
    ppc["bus"][2, 1:5] = [4, 10, 5, 2]
    network = load(ppc)
    assert np.flatnonzero(~network.buses.in_service).tolist() == [2]
    assert network.demand[2] == network.buses.shunt_conductance[2] == 0
    assert network.generators.in_service.tolist() == [True, True, False]
    assert np.flatnonzero(~network.branches.in_service).tolist() == [3]


def test_rows_keep_their_order_in_service_or_not(ppc, load):
    ppc["bus"] = ppc["bus"][::-1]
    ppc["bus"][0, [2, 4, 6]] = [-5, 3, 2]
    ppc["gen"][:, [0, 7, 8, 9]] = [[3, -1, 0, 10], [1, 1, np.inf, 0], [1, 1, 0, -40]]
    ppc["branch"][1, 10] = 0
    network = load(ppc)
    assert network.bus_ids.tolist() == list(range(9, 0, -1))
    assert (network.demand[0], network.buses.shunt_conductance[0], network.buses.area[0]) == (-5, 3, 2)
    assert network.generators.bus.tolist() == [6, 8, 8]
    assert network.generators.in_service.tolist() == [False, True, True]
    assert network.generation_min.tolist() == [10, 0, -40]
    assert network.generation_max.tolist() == [0, np.inf, 0]
    assert np.flatnonzero(~network.branches.in_service).tolist() == [1]


def test_costs_of_each_kind_with_a_reactive_block(ppc, load):
    real = [[2, 0, 0, 4, 0, 0.1, 5, 7, 0, 0], [2, 0, 0, 2, 9, 3, 0, 0, 0, 0], [1, 0, 0, 3, 0, 0, 1, 2, 2, 6]]
    ppc["gencost"] = np.array(real + [[2, 0, 0, 4, 1, 1, 1, 1, 0, 0]] * 3)
    units = load(ppc).generators
    assert units.quadratic_cost.tolist() == [0.1, 0, 0]
    assert units.linear_cost.tolist() == [5, 9, 0]
    assert units.constant_cost.tolist() == [7, 3, 0]
    assert units.curves[:2] == (None, None)
    assert units.curves[2].tolist() == [[0, 0], [1, 2], [2, 6]]


def test_dc_lines(ppc, load):
    ppc["dcline"] = np.array([[4, 9, 1, 0, 0, 0, 0, 1, 1, -10, 20, 0, 0, 0, 0, 1.5, 0.02]])
    lines = load(ppc).dc_lines
    assert (lines.from_bus.item(), lines.to_bus.item(), lines.in_service.item()) == (3, 8, True)
    assert (lines.minimum.item(), lines.maximum.item()) == (-10, 20)
    assert (lines.fixed_loss.item(), lines.loss_rate.item()) == (1.5, 0.02)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        ([2, 0, 0, 4, 1e-6, 0, 5, 0, 0, 0], "degree 3"),
        ([2, 0, 0, 3, -0.1, 5, 0, 0, 0, 0], "negative quadratic"),
        ([2, 0, 0, 3, 0, np.nan, 0, 0, 0, 0], "not a finite number"),
        ([1, 0, 0, 3, 0, 0, 10, 200, 20, 390], "slope falls from 20 to 19"),
        ([1, 0, 0, 3, 0, 0, 10, 200, 10, 390], "do not rise"),
        ([1, 0, 0, 1, 5, 5, 0, 0, 0, 0], "fewer than two points"),
    ],
)
def test_a_cost_that_is_not_convex_is_refused_unless_its_unit_is_off(ppc, load, cost, message):
    ppc["gencost"][1] = cost
    with pytest.raises(InputError, match=f"mine.m: gencost row 2: the unit at bus 2 .*{message}"):
        load(ppc)
    ppc["gen"][1, 7] = 0
    assert load(ppc).linear_cost.tolist() == [5, 0, 1]


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("bus", 0, 1, "BUS_I repeats the id 1"),
        ("bus", 0, 2.5, "BUS_I is 2.5"),
        ("bus", 1, 7, "BUS_TYPE is 7"),
        ("bus", 2, np.nan, "PD is nan"),
        ("bus", 2, np.inf, "PD is inf"),
        ("gen", 0, 55, "GEN_BUS is 55, but no bus has that id"),
        ("gen", 7, np.nan, "GEN_STATUS is nan"),
        ("gen", 8, np.nan, "PMAX is not a number"),
        ("gen", 9, 400, r"PMIN \(400\) is above PMAX \(300\)"),
        ("branch", 1, 55, "T_BUS is 55"),
        ("branch", 1, 4, "F_BUS and T_BUS are both 4"),
        ("branch", 3, np.nan, "BR_X is nan"),
        ("branch", 5, -1, "RATE_A is -1"),
        ("branch", 8, -1, "TAP is -1"),
        ("branch", 10, 2, "BR_STATUS is 2"),
        ("branch", 12, -400, r"ANGMIN \(-360\) is above ANGMAX"),
        ("gencost", 0, 3, "MODEL is 3"),
        ("gencost", 3, 2.5, "NCOST is 2.5"),
    ],
)
def test_a_bad_value_is_named_by_table_and_row(ppc, load, table, column, value, message):
    ppc[table][1, column] = value
    with pytest.raises(InputError, match=f"mine.m: {table} row 2: {message}"):
        load(ppc)


def test_a_short_cost_table_is_refused(ppc, load):
    ppc["gencost"] = ppc["gencost"][:2]
    with pytest.raises(InputError, match=r"gencost`? has 2"):
        load(ppc)


def test_a_dict_must_be_whole(ppc):
    with pytest.raises(InputError, match="must be a PYPOWER case dict"):
        Network.from_pypower(case9)
    del ppc["gencost"]
    with pytest.raises(InputError, match="has no gencost"):
        Network.from_pypower(ppc)
