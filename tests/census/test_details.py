"""Margins of error, mean incomes, the user's own columns and assignment, and table B19001."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.networks import two_buses
from torchlmb import InputError, assign_tracts, read_assignment, read_brackets, read_tracts

pytestmark = pytest.mark.filterwarnings("ignore::torchlmb.Notice")

A, B, C = "15003000100", "15003000200", "15003000300"


@pytest.mark.parametrize(
    "names",
    [
        *(
            "B19013_001E,B19013_001M",
            "B19013_E001,B19013_M001",
            "B19013e1,B19013m1",
            "B19013_001,B19013_001M",
        ),
        *("medincomeE,medincomeM", "income,income_moe", "S1901_C01_012E,S1901_C01_012M"),
    ],
)
def test_margins_are_found_beside_their_estimates(write, names):
    path = write(f'GEOID,{names}\n{A},50000,"+/-4,000"\n{B},"250,000+",5000\n{C},60000,**\n')
    assert_allclose(read_tracts(path, margins=True)["income_margin"], [4000, np.nan, np.nan])
    assert list(read_tracts(path)) == ["income"]


def test_a_margin_comes_from_the_file_whose_estimate_counts(write):
    first = write(f"GEOID,income\n{A},50000\n{B},\n")
    rows = (
        f"{A},B19013_001,1111,11",
        f"{B},B19013_001,2222,22",
        f"{A},B11001_001,9,-555555555",
        f"{B},B11001_001,9,-222222222",
    )
    frame = read_tracts(first, write("GEOID,variable,estimate,moe\n" + "\n".join(rows)), margins=True)
    assert_allclose(frame[["income_margin", "households_margin"]], [[np.nan, 0], [22, np.nan]])


def test_mean_income_on_request(write):
    path = write(
        f"GEOID,S1901_C01_001E,S1901_C01_012E,S1901_C01_013E,S1901_C01_013M\n{A},100,50000,70000,900\n"
    )
    median, mean = read_tracts(path), read_tracts(path, mean_income=True, margins=True)
    assert (median["income"][A], median.attrs["income"]) == (50_000, "median")
    assert (mean["income"][A], mean["income_margin"][A], mean.attrs["income"]) == (70_000, 900, "mean")
    assert read_tracts(path, columns={"income": "S1901_C01_013E"}).attrs["income"] == "mean"
    with pytest.raises(InputError, match="needs a mean or aggregate income"):
        read_tracts(write(f"GEOID,income,households\n{A},50000,100\n"), mean_income=True)


def test_aggregate_income_keeps_its_own_margin(write):
    path = write(
        f"GEOID,income,B19025_001E,B19025_001M,B11001_001E,B11001_001M\n{A},5000,8000000,600000,100,10\n"
    )
    tracts = read_tracts(path, mean_income=True, margins=True)
    assert (tracts["income"][A], tracts.attrs["income"]) == (80_000, "mean")
    of_tract, of_bus = assign_tracts(
        two_buses(), tracts, assignment=pd.DataFrame({"geoid": [A], "bus": 2})
    ).margins()
    assert_allclose([*of_tract, *of_bus], [10_000, np.nan, 600_000])


def test_own_columns_use_and_county_names(write):
    name = "Census Tract 1; Honolulu County; Hawaii"
    census = write(f"GEOID,NAME,income,household_kwh\n{A},{name},50000,6000\n{B},{name},60000,\n")
    flags = write(f"GEOID,Is DAC?\n{A},N\n{B},\n")
    frame = read_tracts(census, flags, keep=["is dac"])
    assert frame.fillna("?")[["household_kwh", "is dac"]].to_numpy().tolist() == [[6000, "N"], ["?", "?"]]
    assert frame.attrs["counties"] == {"15003": "Honolulu County"}
    with pytest.raises(InputError, match="no file has the column 'flag'"):
        read_tracts(census, keep=["flag"])


def test_the_users_own_assignment(write):
    tracts = read_tracts(
        write(f"GEOID,income,households\n{A},50000,400\n{B},80000,100\n{C},60000,7\n15003000400,,0\n")
    )
    given = read_assignment(
        write(f"geoid,bus,weight\n{A},1,3\n{A},2,1\n{B},2,1\n15003009900,1,1\n"), two_buses()
    )
    result = assign_tracts(two_buses(), tracts, assignment=given)
    assert_allclose(result.buses[["households", "household_income"]], [[300, 50_000], [200, 65_000]])
    assert result.left_out.set_index("geoid")["reason"].to_dict() == {
        "15003000400": "no households",
        "15003009900": "not in the census tables",
        C: "not in the assignment",
    }


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (f"{A},9,1", "bus '9' is not in the network"),
        (f"{A},2,-1", "must not be negative"),
        (f"{A},2,1\n{A},2,1", "row 3.*twice"),
        (f"{A},1,1", "bus 1, which has no load"),
        (f"{B},2,1", "no GEOID of the census tables"),
    ],
)
def test_a_wrong_assignment_is_named(write, rows, words):
    network, tracts = (
        two_buses(demand=[0, 100]),
        read_tracts(write(f"GEOID,income,households\n{A},50000,400\n")),
    )
    with pytest.raises(InputError, match=words):
        assign_tracts(
            network, tracts, assignment=read_assignment(write(f"geoid,bus,weight\n{rows}\n"), network)
        )


def test_b19001_wide_and_long(write):
    codes, counts = [f"B19001_{line:03}" for line in range(1, 18)], [136, *range(1, 17)]
    wide = "GEO_ID," + ",".join(code + "E" for code in codes) + f"\n{A}," + ",".join(map(str, counts))
    long = "GEOID,variable,estimate\n" + "\n".join(f"{A},{c},{n}" for c, n in zip(codes, counts, strict=True))
    for text in (wide, long):
        brackets = read_brackets(write(text))
        assert_allclose(brackets["households"], range(1, 17))
        assert brackets["household_income"].iloc[[0, 1, 9, 14, 15]].tolist() == [
            5e3,
            12.5e3,
            55e3,
            175e3,
            3e5,
        ]
    with pytest.raises(InputError, match="add up to 136, not 200"):
        read_brackets(write(wide.replace(",136,", ",200,")))


def test_real_b19001_from_factfinder(data):
    path = data / "samples/ACS_17_5YR_B19001_with_ann.csv"
    raw = pd.read_csv(path, skiprows=[1]).filter(like="HD01").iloc[:, 1:]
    assert_allclose(read_brackets(path)["households"], raw.to_numpy().ravel())


def test_medians_understate_the_income_of_los_angeles_by_a_quarter(data):
    path = data / "california/ACSST5Y2022.S1901-Data.csv"
    median, mean = (
        read_tracts(path, mean_income=choice).prod(axis=1, skipna=False) for choice in (False, True)
    )
    assert 1 - median.sum() / mean[median.notna()].sum() == pytest.approx(0.25, abs=0.02)
