import hashlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchlmb
from tests.study.files import CASE, DEMAND, FILES, GEOIDS, HOUSEHOLDS, INCOME, LMP, SLOPE, WEIGHT, contents

RUN = "run two.m --income income.csv --out out"
TRACTS = "run two.m --tracts census.csv --locations locations.csv --out out"


def table(name="buses", **options):
    return pd.read_csv(f"out/{name}.csv", dtype={"geoid": str}, **options)


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-11, atol=1e-18)


def test_tables_have_the_promised_columns_and_the_closed_form(cli):
    result = cli(RUN, figures=True)
    assert (result.status, result.err) == (0, "")
    buses, own = table(), (LMP + DEMAND * SLOPE) * WEIGHT
    assert Path("out/buses.csv").read_text().splitlines()[0] == (
        "bus,name,demand_mw,households,household_income,lmp,price,burden,lmb,lmb_to_others,net_lmb,"
        "lmb_per_household_mwh,monthly_bill,household_cost_per_mw,mean_burden_per_mw,burden_low,burden_high"
    )
    assert buses["bus"].tolist() == [7, 3]
    close(buses["burden"], LMP * DEMAND * WEIGHT)
    close(buses["lmb"], own)
    close(buses["lmb_per_household_mwh"], np.array([19, 60]) / INCOME)
    matrix = table("lmb", index_col=0)
    assert (matrix.index.tolist(), matrix.columns.tolist()) == ([7, 3], ["7", "3"])
    close(matrix, np.diag(own))
    for words in ("$/MWh", "%/MW", "Full lines: 1", "no map"):
        assert words in result.out
    assert result.out.index("80,000") < result.out.index("20,000")
    hashed = {"name": "income.csv", "sha256": hashlib.sha256(Path("income.csv").read_bytes()).hexdigest()}
    assert hashed in json.loads(Path("out/study.json").read_text())["inputs"]


@pytest.mark.parametrize(
    ("flags", "price"),
    [
        ("--tariff pass-through --adder 100 --margin 0.5", [127, 190]),
        ("--tariff cost-of-service", [4340 / 120] * 2),
        ("--tariff cost-of-service --operating-cost 130", [4600 / 120] * 2),
        ("--tariff cost-of-service --operating-cost 100 --per-bus", [22, 41]),
        ("--tariff cost-of-service --utilities utilities.csv", [17 + 40.5 / 20, 40 + 300.5 / 100]),
        ("--costs costs.csv", [20.5 + 0.3 * 70, 60.5 + 0.5 * 50]),
        ("--shedding-price 35", [17, 35]),
        # The flow f solves 10 + 0.1(20 + f) + f = 30 + 0.2(100 − f).
        ("--flow-penalty 1", [12 + 3.8 / 1.3, 50 - 7.6 / 1.3]),
    ],
)
def test_flags_set_the_price(cli, flags, price):
    assert cli(f"{RUN} {flags}").status == 0
    close(table()["price"], price)
    close(table()["burden"], price * DEMAND * WEIGHT)


def test_losses_are_paid_for(cli):
    Path("two.m").write_text(CASE.replace("0.1 0 50", "0.1 0 0"))
    cli(RUN)
    assert np.ptp(table()["lmp"]) < 1e-12
    cli(f"{RUN} --losses")
    assert table()["lmp"][1] > 1.02 * table()["lmp"][0]


def test_dc_lines_are_off_until_asked_for(cli):
    Path("two.m").write_text(CASE + "mpc.dcline = [7 3 1 0 0 0 0 1 1 0 10 0 0 0 0 0 0];")
    assert "pass --dc-lines" in cli(RUN).out
    cli(f"{RUN} --dc-lines")
    close(table()["lmp"], [18, 38])


def test_shares(cli):
    cli(f"{RUN} --residential-share 0.4")
    close(table()["burden"], 0.4 * LMP * DEMAND * WEIGHT)
    close(table()["lmb_per_household_mwh"], (LMP + 0.4 * DEMAND * SLOPE) / INCOME)
    result = cli(f"{RUN} --household-kwh 10000")
    close(table()["burden"], LMP * 10 / INCOME)
    assert "use more than the whole load: 1 (7)" in result.out


@pytest.mark.parametrize(("flags", "warned"), [("", False), ("--household-kwh 6", True)])
def test_implausible_use_is_noticed(cli, flags, warned):
    assert ("implausible" in cli(f"{RUN} {flags}").out) == warned
    assert ('class="caution"' in Path("out/report.html").read_text("utf-8")) == warned


def test_tracts_and_brackets_match_a_model_of_those_groups(cli):
    result = cli(f"{TRACTS} --by bracket --brackets s1901.csv --top-income 400000")
    assert "2 notices" in result.out
    assert "over 50 km from any bus with load: 1 (06001000400), with 500 households" in result.out
    tracts, brackets = table("tracts"), table("brackets")
    assert tracts["geoid"].tolist() == GEOIDS
    assert brackets["households"].tolist() == [20_000, 60_000, 5_000, 15_000]
    for groups, bus, income in (
        (tracts, [0, 1, 1], [90_000, 60_000, 20_000]),
        (brackets, [0, 1, 1, 1], [90_000, 60_000, 5_000, 400_000]),
    ):
        weight = 8760 / HOUSEHOLDS[bus] / income
        close(groups["burden"], (LMP * DEMAND)[bus] * weight)
        close(groups["lmb"], (LMP + DEMAND * SLOPE)[bus] * weight)
        close(groups["demand_mw"].sum(), 120)
    close(table()["household_income"], INCOME)


def test_the_cut_off_can_be_raised(cli):
    cli(f"{TRACTS} --max-distance-km 400")
    assert table()["households"].sum() == 100_500


def test_the_flags_that_messages_suggest_work(cli):
    Path("census.csv").write_text(FILES["census.csv"].replace("GEOID", "code").replace("income", "pay"))
    assert "--column geoid=NAME" in cli(TRACTS).err
    assert cli(f"{TRACTS} --column geoid=code --column income=pay").status == 0
    close(table()["household_income"], INCOME)

    Path("income.csv").write_text("bus;households;household_income\n3;80.000;50.000\n7;20.000;90.000\n")
    assert "--decimal" in cli(RUN).err
    assert cli(f"{RUN} --decimal ,").status == 0
    close(table()["households"], HOUSEHOLDS)

    Path("two.txt").write_text(CASE.partition("mpc.gencost")[0])
    line = "run two.txt --income income.csv --decimal , --out out"
    assert "--case-format" in cli(line).err
    assert "Give --costs FILE, with a row a unit (2 in all)" in cli(f"{line} --case-format matpower").err
    Path("costs.csv").write_text("generator;linear_cost\n1;10,5\n2;30,5\n")
    result = cli(f"{line} --case-format matpower --costs costs.csv")
    close(table()["lmp"], [10.5, 30.5])
    assert "The LMB matrix is therefore diagonal" in result.out


def test_linear_costs_do_not_make_a_pooled_rate_diagonal(cli):
    Path("costs.csv").write_text("generator,linear_cost\n1,10\n2,30\n")
    out = cli(f"{RUN} --costs costs.csv --tariff cost-of-service").out
    assert "changes no LMP" in out
    assert "diagonal" not in out


def test_a_kink_and_unserved_demand_are_noticed(cli):
    assert "one-sided" not in cli(RUN).out
    Path("two.m").write_text(CASE.replace("3 2 100", "3 2 50"))
    assert "one-sided" in cli(RUN).out
    Path("two.m").write_text(CASE.replace("3 2 100", "3 2 300"))
    assert "50 MW of demand goes unserved, at bus 3" in cli(f"{RUN} --shedding-price 1e4").out


def test_a_large_network_gets_factors_in_place_of_the_matrix(cli, monkeypatch):
    cli(RUN)
    dense = table("lmb", index_col=0)
    monkeypatch.setattr("torchlmb.study.output.MOST_DENSE_BUSES", 1)
    assert "lmb_factors.csv" in cli(RUN).out
    assert not Path("out/lmb.csv").exists()
    close(torchlmb.read_jacobian("out/lmb_factors.csv").to_frame(), dense)


def test_a_rerun_removes_only_its_own_stale_files(cli):
    cli(f"{TRACTS} --by tract")
    Path("out/notes.txt").write_text("mine")
    Path("out/brackets.csv").write_text("mine too")
    assert cli(RUN).status == 0
    names = {path.name for path in Path("out").iterdir()}
    assert names == {"buses.csv", "lmb.csv", "report.html", "study.json", "notes.txt", "brackets.csv"}


def test_a_late_failure_leaves_earlier_results_whole(cli):
    cli(RUN)
    before = contents(Path("out"))
    Path("tracts.geojson").write_text("{")
    assert cli(f"{TRACTS} --geojson tracts.geojson", figures=True).status == 1
    assert contents(Path("out")) == before


def test_a_terminal_that_lacks_a_letter_gets_a_question_mark(cli, monkeypatch):
    Path("two.m").write_text(CASE + "mpc.bus_name = {'Lā'; 'b'};", encoding="utf-8")
    with open("printed", "w", encoding="cp1252") as stream, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", stream)
        assert cli(RUN).status == 0
    assert b"L?" in Path("printed").read_bytes()
    assert table()["name"][0] == "Lā"


def test_names_stay_text_in_the_terminal(cli):
    Path("two.m").write_text(CASE + "mpc.bus_name = {'[/red]a'; ':smile:'};")
    out = cli(RUN).out
    assert "[/red]a" in out
    assert ":smile:" in out
