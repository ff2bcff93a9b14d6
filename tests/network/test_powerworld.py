"""Typed auxiliary files, with values worked out from the format's rules."""

from pathlib import Path

import numpy as np
import powerio
import pytest

from torchlmb import DCOPF, InputError, read_network

pytestmark = pytest.mark.filterwarnings("ignore::torchlmb.errors.Notice")

TRIANGLE = (Path(__file__).parent / "cases/aux_fixed_cost.aux").read_text()
LINE = "Branch (BusNumFrom, BusNumTo, Circuit, {})\n{{\n1 3 1 {}\n}}"


@pytest.fixture
def amended(tmp_path):
    """The triangle, with sections after it."""

    def read(*sections):
        (tmp_path / "grid.aux").write_text("\n".join([TRIANGLE, *sections]))
        return read_network(tmp_path / "grid.aux")

    return read


def test_a_later_record_amends_its_object_under_either_name(amended):
    network = amended(
        'DATA (GEN, [BusNum, GenID, GenMWMax], AUXDEF, YES)\n{ 2 "1 "\n 120 // so } is no end\n}'
    )
    assert network.generation_max.tolist() == [300, 120]
    assert network.notices == ()


def test_a_bus_may_go_by_its_name(amended):
    assert amended('Load (BusName_NomVolt, ID, SMW, IMW, ZMW)\n{\n"B_110.00" 1 4 2 1\n}').demand.tolist() == [
        0,
        7,
        150,
    ]


def test_an_object_is_amended_however_its_buses_are_named(amended):
    network = amended(
        'Load Summer (BusName_NomVolt, ID, SMW)\n{\n"C_110.0" 1 90\n}',
        'Bus (Name_NomVolt, NomG)\n{\n"B_110" 3\n}',
        "Branch (BusNumFrom, BusNumTo, Circuit, Status)\n{\n3 1 1 Open\n}",
    )
    assert (network.demand.tolist(), network.buses.shunt_conductance.tolist()) == ([0, 0, 90], [0, 3, 0])
    assert network.branches.in_service.tolist() == [True, True, False]
    assert (network.branches.from_bus[2], network.notices) == (0, ())


def test_a_later_record_outdates_the_same_value_in_another_form(amended):
    network = amended(
        LINE.format("Tap", "1.1"),
        LINE.format("XFMVABase, Xxfbase, Tapxfbase", "50 0.2 0.95"),
        "Load (BusNum, ID, MW)\n{\n3 1 100\n}",
        "Gen (BusNum, ID, AGC, MW)\n{\n2 1 NO 70\n}",
    )
    assert [network.branches.reactance[2], network.branches.tap[2]] == [0.4, 0.95]
    assert [network.demand[2], network.generation_max[1]] == [100, 70]


def test_a_section_that_may_not_create_only_amends(amended):
    network = amended("DATA (Load, [BusNum, LoadID, LoadSMW], AUXDEF, NO)\n{\n3 1 90\n2 1 5\n}")
    assert network.demand.tolist() == [0, 0, 90]
    assert network.notices == ("grid.aux: Load: left out, for the section says NO to creating it: 2-1",)


@pytest.mark.parametrize(
    "section",
    [
        "Sim_Solution_Options_Value (VariableName, ValueField)\n{\nSBase 50\n}",
        "Sim_Solution_Options (SBase)\n{\n50\n}",
    ],
)
def test_the_base_under_its_older_name(amended, section):
    network = amended(
        section, "OPF_Options_Value (Option, Value)\n{\nOPF_DisLineEnforce NO\nOPF_PtsPerCurve 5\n}"
    )
    assert (network.base_mva, network.notices) == (50, ())


def test_a_bypassed_branch_is_a_tie(amended):
    assert amended(LINE.format("ByPass", "YES")).branches.reactance.tolist() == [0.1, 0.1, 0]


def test_shunts_of_buses_and_switched_ones(amended):
    network = amended(
        "Bus (Number, NomG)\n{\n2 3\n}", "Shunt (BusNum, ID, Status, MWNom)\n{\n2 1 Closed 4\n3 1 Open 9\n}"
    )
    assert network.buses.shunt_conductance.tolist() == [0, 7, 0]


def test_fixed_taps_on_both_sides(amended):
    fields = "BusNum, BusNum:1, LineCircuit, XFMVABase, LineX:1, XFFixedTap, XFFixedTap:1, XFNominalKV:1"
    network = amended(f"DATA (Branch, [{fields}])\n{{\n2 1 T 50 0.1 1.05 0.9 121\n}}")
    assert network.branches.reactance[3] == pytest.approx(0.2 * 0.99**2)
    assert network.branches.tap[3] == pytest.approx(1.05 / 0.99)


@pytest.mark.parametrize(
    ("fields", "values", "limits"),
    [("BranchRateSetCTG, BranchPercent", "B 50", [40, 47.5]), ("Disabled", "YES", [np.inf, np.inf])],
)
def test_limit_sets(amended, fields, values, limits):
    branches = amended(f"LimitSet (Name, {fields})\n{{\nDefault {values}\n}}").branches
    assert [branches.limit[2], branches.emergency_limit[2]] == limits


def test_every_part_of_a_cubic_cost(amended):
    fields = "BusNum, ID, GenIOA, GenVariableOM, GenCostShift, GenCostMultiplier"
    units = amended(f"Gen ({fields})\n{{\n1 1 7 3 1 1.5\n}}").generators
    found = [units.quadratic_cost[0], units.linear_cost[0], units.constant_cost[0]]
    assert found == pytest.approx([1.5 * 2 * 0.01, 1.5 * (2 * 5 + 3 + 1), 1.5 * (100 + 2 * 7)])


def test_each_bid_holds_from_its_breakpoint_up(amended):
    network = amended(
        'Gen (BusNum, ID, GenCostModel)\n{\n1 1 "Piecewise Linear"\n'
        "<SUBDATA BidCurve>\n// MW Price\n10 5\n40 8\n</SUBDATA>\n}",
        LINE.format("Monitor", "NO"),
    )
    assert DCOPF(network)(network.demand).cost.item() == pytest.approx(100 + 40 * 5 + 110 * 8)


@pytest.mark.parametrize(
    ("section", "words"),
    [
        (LINE.format("ImpCorrTable", "2"), "Branch: ImpCorrTable is not applied: 1-3-1"),
        (LINE.format("Derate", "0.5"), "Branch: unknown fields are not applied: Derate"),
        (LINE.format("LimitSet", "Summer"), "LimitSet is not defined"),
        (LINE.format("ControlType, AutoControl", "Phase YES"), "held at its angle"),
        (LINE.format("Xxfbase, TapFixedFrom, Tapxfbase", "0.1 1.02 1.05"), "taps are multiplied"),
        (LINE.format("XFMVABase", "50"), "XFMVABase does not change the X or Tap given before: 1-3-1"),
        ("Gen (BusNum, ID, EnforceMWLimit)\n{\n1 1 NO\n2 1 YES\n}", "EnforceMWLimit is not applied: 1-1"),
        ('Gen (BusNum, ID, AGC, MWSetPoint)\n{\n1 1 NO ""\n}', "no MWSetPoint to hold"),
        ("Gen (BusNum, ID, GenCostModel, Status)\n{\n1 1 Spline Open\n}", "unknown CostModel"),
        ("Area (Number, MonitorLimits, Name)\n{\n1 NO North\n}", "MonitorLimits is not applied"),
        ("Limit_Monitoring_Options_Value (Option, Value)\n{\nLMS_IgnoreRadial YES\n}", "LMS_IgnoreRadial"),
        ("OPF_Options_Value (Option, Value)\n{\nOPF_DisLineEnforce YES\n}", "OPF_DisLineEnforce is not"),
        ("OPF_Options (OPFGenAllowCommitment)\n{\nYES\n}", "OPFGenAllowCommitment is not applied"),
        ("Sim_Solution_Options (DCPFModelType)\n{\nGIgnore\n}", "DCPFModelType is not applied"),
        (
            "Sim_Solution_Options_Value (Option, Value)\n{\nDerate 2\n}",
            "unknown fields are not applied: Derate",
        ),
        ("Area (Number, Name, Derate)\n{\n1 North 2\n}", "Area: unknown fields are not applied: Derate"),
        ("Load (BusNum, ID, SMW)\n{\n2 1 5\n2 1 6\n}", "the later record counts: 2-1"),
        ("Branch (BusNumFrom, BusNumTo, Circuit, X)\n{\n3 1 1 0.2\n}", "read as a second branch"),
        ("DCTransmissionLine (BusNumRect)\n{\n1\n}\nNomogram (Name)\n{\n}", "left out: DCTransmissionLine"),
        (
            "SCRIPT\n{\nEnterMode(EDIT);\nScale(LOAD, FACTOR, [2], SYSTEM);\n}",
            "out: the script command Scale",
        ),
    ],
)
def test_notices(amended, section, words):
    (notice,) = amended(section).notices
    assert words in notice


@pytest.mark.parametrize(
    ("section", "message"),
    [
        (LINE.format("X", "0,2"), "does not have 4 values.*decimal point"),
        (LINE.format("X, R", "0.2"), "last record has 4 of 5 values"),
        (LINE.format("X", "high"), "Branch 1-3-1, column X: `high` is not a number"),
        (LINE.format("Status", "Shut"), "`Shut` is not a yes or no"),
        ("Branch (BusNumFrom, BusNumTo, Circuit)\n{\n1 3 2\n}", "1-3-2: it has no reactance"),
        ("Branch (BusNumFrom, BusNumTo, Circuit, Phase)\n{\n3 1 1 5\n}", "set Phase, name the branch 1-3-1"),
        (LINE.format("ByPass", "Maybe"), "ByPass must be YES or NO"),
        (LINE.format("TapFixedTo", "0"), "TapFixedTo must be positive"),
        ("LimitSet (Name, BranchRateSet)\n{\nDefault Z\n}", "a letter from A to O"),
        ("Load (BusName_NomVolt, ID)\n{\nZ_110 1\n}", "neither BusNum nor BusName_NomVolt"),
        ("Load (BusNum, ID, SMW)\n{\n9 1 5\n}", "Load 9-1: there is no bus 9"),
        ("Load (BusNum, ID, SMW)\n{\n2 1 5\n", "cut short"),
        ("Gen (BusNum, ID, GenIOD)\n{\n1 1 0.001\n}", "cost of degree 3"),
        ("Gen (BusNum, ID, GenCostModel)\n{\n2 1 None\n}", r"no cost for unit 2 \(bus 2\)"),
    ],
)
def test_refusals(amended, section, message):
    with pytest.raises(InputError, match=message):
        amended(section)


def test_a_binary_case_goes_to_powerio(tmp_path):
    (tmp_path / "grid.pwb").write_bytes(bytes(range(256)))
    with pytest.raises(InputError, match=r"grid\.pwb: .*PowerWorld"):
        read_network(tmp_path / "grid.pwb")


def test_what_powerio_decodes_of_a_binary_case_is_used(tmp_path, monkeypatch):
    """There is no binary case to test, so powerio's reading of the same case as text stands in."""
    decoded = powerio.parse(TRIANGLE.encode(), format="powerworld", name="grid.aux")
    monkeypatch.setattr(powerio, "parse", lambda *_, **__: decoded)
    (tmp_path / "grid.pwb").write_bytes(b"made up")
    network = read_network(tmp_path / "grid.pwb", linear_cost=[10, 30])
    assert DCOPF(network)(network.demand).cost.item() == pytest.approx(90 * 10 + 60 * 30)
    assert "only the power-flow data of a .pwb file" in network.notices[-1]
