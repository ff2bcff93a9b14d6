from pathlib import Path

import pytest

from tests.study.files import CASE, contents
from torchlmb.cli.messages import with_flags

RUN = "run two.m --income income.csv --out out"
TRACTS = "run two.m --tracts census.csv --out out"
COSTS = f"{RUN} --costs bad.csv"
UTILITIES = f"{RUN} --tariff cost-of-service --utilities bad.csv"


@pytest.mark.parametrize(
    ("line", "bad", "words"),
    [
        ("run none.m --income income.csv --out out", "", "none.m: no such file"),
        ("run income.csv --income two.m --out out", "", "income.csv is named as a table, but a grid case"),
        ("run two.m --income two.m --out out", "", "two.m is a grid case, but a table is wanted"),
        ("run ~/two.m --income ~/bad.csv --out out", "bus\n3\n", "no column 'households'"),
        ("run two.m --out out", "", "either as --income FILE or as --tracts FILE"),
        (f"{RUN} --tracts census.csv", "", "either as --income FILE or as --tracts FILE"),
        ("run two.m --income income.csv", "", "--out"),
        (f"{RUN} --tariff flat", "", "pass-through"),
        (f"{RUN} --adder ten", "", "--adder"),
        (f"{RUN} --adder 0", "", "--adder needs --tariff pass-through"),
        (f"{RUN} --per-bus", "", "--per-bus needs --tariff cost-of-service"),
        (f"{RUN} --tariff pass-through --margin nan", "", "--margin must be finite"),
        (f"{RUN} --max-distance-km 9", "", "--max-distance-km needs --tracts"),
        (f"{RUN} --by tract", "", "--by tract needs --tracts"),
        (f"{TRACTS} --by bracket", "", "--brackets FILE"),
        (f"{TRACTS} --top-income 3e5", "", "--top-income needs"),
        (f"{TRACTS} --column pay", "", "--column takes FIELD=NAME"),
        (TRACTS, "", "give --locations"),
        (f"{RUN} --residential-share 40", "", "--residential-share must be a fraction"),
        (f"{RUN} --household-kwh -1", "", "--household-kwh must be positive"),
        (f"{RUN} --household-kwh 1 --residential-share 1", "", "--residential-share or --household-kwh"),
        (f"{RUN} --shedding-price -5", "", "--shedding-price must be"),
        (f"{RUN} --decimal x", "", "--decimal must be"),
        ("run two.m --income income.csv --out two.m", "", "two.m is a file"),
        ("run two.m --income income.csv --out two.m/sub", "", "two.m"),
        (
            "run two.m --income bad.csv --out out",
            "bus,households,household_income\n3,many,50000\n",
            "bad.csv, row 2, column 'households'",
        ),
        (COSTS, "generator,linear_cost\n0,1\n1,2\n", "numbered 1 to 2"),
        (COSTS, "generator,linear_cost\n1,1\n1,2\n", "duplicate of row 2"),
        (COSTS, "generator,linear_cost\n1,1\n", "no row for generator 2 (bus 3)"),
        (COSTS, "generator,bus,linear_cost\n1,3,1\n2,7,2\n", "unit 1 is at bus 7"),
        (COSTS, "generator,linear_cost,quadratic_cost\n1,1,0\n2,2,-1\n", "row 3, column 'quadratic_cost'"),
        (UTILITIES, "bus,utility\n3,East\n", "no row for bus 7"),
        (UTILITIES, "bus,utility,operating_cost\n3,East,1\n7,,1\n", "row 3, column 'utility'"),
        (f"{UTILITIES} --operating-cost 1", "bus,utility,operating_cost\n3,E,1\n7,W,1\n", "leave out"),
        (
            "run bad.csv --case-format matpower --income income.csv --out out",
            CASE.replace("3 2 100", "3 2 300"),
            "50 MW short at bus 3, because of the 50 MW limit of branch row 1 (bus 7 to 3). "
            "Pass --shedding-price",
        ),
        ("export two.m --of lmp --out j.xlsx", "", "must end in one of .csv, .npz, .parquet"),
        ("export two.m --of lmp --income income.csv --out j.csv", "", "--income needs --of lmb"),
        ("export two.m --of lmp --wrt flow-limit --factored --out j.csv", "", "has a factored form"),
        ("export two.m --income income.csv --out income.csv", "", "is one of the inputs"),
        ("walk", "", "No such command"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_is_one_line_and_writes_nothing(cli, line, bad, words, monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    Path("bad.csv").write_text(bad)
    before = contents(Path())
    result = cli(line)
    assert result.status in (1, 2)
    assert (result.out, result.err.count("\n")) == ("", 1)
    assert words in result.err
    assert contents(Path()) == before


def test_a_file_named_like_an_argument_keeps_its_name():
    assert with_flags("shedding_price.csv: 'top_income' is\nodd") == "shedding_price.csv: 'top_income' is odd"
