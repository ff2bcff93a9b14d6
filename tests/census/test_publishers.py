"""The layouts and codes of each publisher. The numbers, here and in files/, are made up."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from torchlmb.census import read_brackets, read_income, read_tracts, split_by_bracket, variables
from torchlmb.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::torchlmb.errors.Notice")

FILES = Path(__file__).parent / "files"
A, B = "15003000100", "15003000200"


def read(*names):
    return read_tracts(*(FILES / name for name in names))


def notices(frame):
    return " ".join(frame.attrs["notices"])


def test_s1903_gives_the_income_of_households_and_not_of_families(write):
    assert read("s1903.csv").to_dict("list") == {"income": [62_000, 41_000], "households": [1500, 1800]}
    with pytest.raises(InputError, match="no income"):
        read_tracts(write(f"GEO_ID,S1903_C03_015E\n{A},85000\n"))


@pytest.mark.parametrize(
    ("label", "is_income"),
    [
        ("Median income (dollars)!!Estimate!!Households", True),
        ("Estimate!!Percent Distribution!!Households", False),
        (None, False),
    ],
)
def test_a_code_that_changed_its_meaning_needs_its_label(write, label, is_income):
    labels = f"Geography,Total!!Estimate!!Households,{label}\n" if label else ""
    frame = read_tracts(write(f"GEO_ID,S1903_C01_001E,S1903_C02_001E\n{labels}{A},1500,62000\n"))
    assert ("income" in frame) == is_income


@pytest.mark.parametrize(
    ("code", "label"),
    [
        ("DP03_0062E", "Estimate!!INCOME AND BENEFITS!!Total households!!$200,000 or more"),
        ("DP03_0062E", "Estimate!!INCOME AND BENEFITS!!Total households"),
        ("B19013_001E", "Margin of Error!!Median household income in the past 12 months"),
        ("S1901_C01_012E", "Estimate!!Families!!Median income (dollars)"),
        ("S1901_C01_012E", "Estimate!!Households!!Mean income (dollars)"),
        ("DP03_0051E", "Estimate!!CLASS OF WORKER!!Unpaid family workers"),
    ],
)
def test_a_label_that_contradicts_its_code_is_refused_unless_the_column_is_named(write, code, label):
    path = write(f'GEO_ID,{code}\nGeography,"{label}"\n{A},62000\n')
    with pytest.raises(InputError, match=f"column '{code}': it is labelled"):
        read_tracts(path)
    field = variables.lookup(code).field
    assert read_tracts(path, columns={field: code})[field].tolist() == [62_000]


def test_a_label_in_the_users_own_words_gets_a_notice(write):
    frame = read_tracts(write(f"GEO_ID,B19013_001E\nGeography,pay\n{A},62000\n"))
    assert "check column B19013_001E: it is labelled 'pay'" in notices(frame)


def test_the_labels_of_brackets_are_checked(write):
    codes = ",".join(f"S1901_C01_{line:03}E" for line in range(1, 12))
    labels = 'Geography,,"Estimate!!Households!!Total!!$10,000 to $14,999"' + "," * 9
    with pytest.raises(InputError, match="'S1901_C01_002E': it is labelled"):
        read_brackets(write(f"GEO_ID,{codes}\n{labels}\n{A},100{',10' * 10}\n"))


def test_our_labels_are_those_of_real_downloads(data):
    checked = set()
    for path in data.glob("samples/ACS?T5Y*.csv"):
        with path.open(encoding="utf-8-sig") as file:
            rows = csv.reader(file)
            for code, label in zip(next(rows), next(rows), strict=True):
                if known := variables.lookup(code):
                    assert variables.agrees(known, label)
                    checked.add(code)
    assert len(checked) == 14


@pytest.mark.parametrize("code", ["DP02PR_0001E", "B11001_E001", "B11001e1", "b11001_001"])
def test_other_spellings_of_households(write, code):
    assert read_tracts(write(f"GEOID,{code}\n72001956300,1500\n"))["households"].tolist() == [1500]


@pytest.mark.parametrize(
    "names",
    [
        ("b19013.dat", "b11001.dat", "centres.csv"),
        ("centres.csv", "b11001.dat", "b19013.dat"),
        ("gisjoin.csv", "centres.csv"),
    ],
)
def test_summary_files_and_nhgis_give_three_tracts(names):
    frame = read(*names)
    assert frame.index.tolist() == [A, B, "15003000300"]
    assert frame["income"].tolist() == [82_000, 54_000, 31_000]
    assert frame["households"].tolist() == [1500, 1800, 1200]
    assert frame["lat"].tolist() == [11.93, 11.94, 12.06]


@pytest.mark.parametrize(
    ("rows", "incomes"),
    [
        (["150030001002"], {"150030001002": 70_000}),
        (["96701"], {"96701": 100_000}),
        (["0400000US15", f"1400000US{B}"], {B: 54_000}),
    ],
)
def test_the_level_is_the_one_that_the_files_share(write, rows, incomes):
    centres = write("GEOID,lat,lon\n" + "".join(f"{row},11.9,-139.9\n" for row in rows))
    assert read_tracts(FILES / "b19013.dat", centres).dropna()["income"].to_dict() == incomes


def test_nhgis_block_groups_under_a_row_of_labels(write):
    text = "GISJOIN,AF49E001\nGIS Join Match Code,Median\nG0600010,1000\nG06000104001001,62000\n"
    frame = read_tracts(write(text), columns={"income": "AF49E001"})
    assert frame["income"].to_dict() == {"060014001001": 62_000}


@pytest.mark.parametrize("order", [1, -1])
def test_connecticut_joins_across_its_change_of_county_codes(order):
    frame = read(*("acs_ct_ma.csv", "cenpop_ct_ma.txt")[::order])
    assert frame.dropna()["households"].sum() == 5500
    assert frame.index[0] == {1: "09110400100", -1: "09003400100"}[order]
    assert frame.set_index("income")["lat"][31_000] == 12.06
    assert "matched by tract number: 3" in notices(frame)


def test_a_tract_number_that_two_counties_have_is_not_matched(write):
    frame = read_tracts(
        write("GEOID,households\n09170990000,0\n09110400100,9\n"),
        write("GEOID,lat,lon\n09001990000,41,-73\n09009990000,41.1,-72.9\n09003400100,41.7,-72.8\n"),
    )
    assert frame.dropna().index.tolist() == ["09110400100"]


def test_mixed_vintages_show_across_a_change_of_county_codes(write):
    new = ["400100", *(f"41{tract:02}{part:02}" for tract in range(3) for part in (1, 2))]
    old = ["400100", *(f"41{tract:02}00" for tract in range(3))]
    with pytest.raises(InputError, match="2010 and 2020"):
        read_tracts(
            write("GEOID,households\n" + "".join(f"09110{tract},9\n" for tract in new)),
            write("GEOID,lat,lon\n" + "".join(f"09003{tract},41,-73\n" for tract in old)),
        )


def test_brackets_join_across_a_change_of_county_codes(write):
    codes = ",".join(f"S1901_C01_{line:03}E" for line in range(1, 12))
    brackets = read_brackets(write(f"GEO_ID,{codes}\n09110400100,100{',10' * 10}\n"))
    groups = pd.DataFrame(
        {
            "geoid": ["09003400100"],
            "households": 100.0,
            "household_income": 5e4,
            "share": 1.0,
            "imputed": False,
        }
    )
    assert split_by_bracket(groups, brackets)["households"].tolist() == [10] * 10


def test_aggregate_income_gives_the_mean(write):
    total = write(f"GEO_ID,B19025_001E\n{A},93000000\n{B},-666666666\n")
    homes = write(f"GEO_ID,B11001_001E\n{B},0\n{A},1500\n")
    median = write(f"GEO_ID,B19013_001E\n{A},50000\n")
    frame = read_tracts(total, homes)
    assert_array_equal(frame["income"], [62_000, np.nan])
    assert "means, which run above medians" in notices(frame)
    assert read_tracts(total, homes, median)["income"][A] == 50_000
    assert read_tracts(total, homes, median, columns={"income": "B19025_001E"})["income"][A] == 62_000
    with pytest.raises(InputError, match="add the number of households"):
        read_tracts(total)


@pytest.mark.parametrize("cell", ['"£41,200"', "41 200 €", '"GBP 41,200"'])
def test_other_money_is_read_with_a_notice(write, network, cell):
    frame = read_income(write(f"bus,households,income\n7,100,{cell}\n"), network)
    assert frame["household_income"][7] == 41_200
    assert "are not converted" in notices(frame)


def test_a_row_of_units_is_passed_over_unless_it_changes_the_values(write, network):
    text = "bus,households,household\xa0income\nid,(count),{}\n7,100,4120\n"
    assert read_income(write(text.format("[$/yr]")), network)["household_income"][7] == 4120
    with pytest.raises(InputError, match=r"row 2, column 'household income': values in '\$/month'"):
        read_income(write(text.format("$/month")), network)


USE = "GEOID,income,households,{}\n,{}\n" + f"{A},62000,1500,6000\n"


@pytest.mark.parametrize("name", ["household_kwh", "kWh per household"])
@pytest.mark.parametrize("units", ["$,count,kWh", "[USD],[-],[kWh/yr]", "$ a year,households,kWh per year"])
def test_a_years_use_is_in_kwh(write, name, units):
    frame = read_tracts(write(USE.format(name, units)))
    assert frame.loc[A].to_dict() == {"income": 62_000, "households": 1500, "household_kwh": 6000}


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ("$,,MWh", "'household_kwh': values in 'MWh'.* in kWh/year"),
        ("$,-,kWh/month", "'household_kwh': values in 'kWh/month'"),
        ("$,%,kWh", "'households': values in '%'"),
        ("$/MWh,,kWh", "'income': values in '.*MWh'"),
    ],
)
def test_a_unit_that_suits_another_column_is_refused(write, units, message):
    with pytest.raises(InputError, match=f"row 2, column {message}"):
        read_tracts(write(USE.format("household_kwh", units)))


def test_a_percentage_is_no_count(write):
    with pytest.raises(InputError, match=r"row 1, column 'households \(%\)': values in '%'"):
        read_tracts(write(f"GEOID,income,households (%)\n{A},62000,15\n"))


def test_use_under_a_name_that_is_not_read_is_named(write):
    frame = read_tracts(write(f"GEOID,income,kWh a month\n{A},62000,500\n"))
    assert "'kWh a month' is not used" in notices(frame)
