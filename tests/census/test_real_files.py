"""Files as their publishers give them, against plain reads that know each file's layout."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.cases import case_path
from torchlmb.census import assign_tracts, read_brackets, read_locations, read_tracts
from torchlmb.errors import InputError
from torchlmb.network import read_network
from torchlmb.tables.stream import read_numbers

pytestmark = pytest.mark.filterwarnings("ignore::torchlmb.errors.Notice")

INCOME = {"income": "B19013_001E"}
SUBJECT = {"income": "S1901_C01_012E", "households": "S1901_C01_001E"}
CENTRES = {"lat": "LATITUDE", "lon": "LONGITUDE"}
# The column of ids, the prefix of the rows that count, and the columns to compare.
FILES = {
    "samples/2019_Gaz_tracts_HI_CT.txt": ("GEOID", "", {"lat": "INTPTLAT", "lon": "INTPTLONG"}),
    "samples/ACSDT5Y2020.B19013-Data.csv": ("GEO_ID", "1500000US", INCOME),
    "samples/ACSDT5Y2021.B19013-Data.csv": ("GEO_ID", "310M600US", INCOME),
    "samples/ACSST5Y2021.S1901-Data.csv": ("GEO_ID", "1400000US", SUBJECT),
    "samples/ACSST5Y2021.S1901-Data.zcta_annotated.csv": ("GEO_ID", "860Z200US", SUBJECT),
    "samples/census_api_acs5_2024_cbsa.json": (
        "metropolitan statistical area/micropolitan statistical area",
        "",
        {**INCOME, "households": "B25003_001E"},
    ),
    "samples/lead-tool-map-data.csv": (
        "Geography ID",
        "",
        {"income": "Household Income", "households": "Total Households"},
    ),
    "honolulu/acs5_2023_hawaii_tracts_tidycensus_long.csv": (
        "GEOID",
        "",
        {"income": "median_income", "households": "households_total"},
    ),
    "honolulu/acs5_2023_honolulu_tracts.csv": ("GEOID", "", {**INCOME, "households": "B11001_001E"}),
    "honolulu/cenpop2020_tracts_hawaii.csv": ("GEOID", "", CENTRES),
    "texas/acs5_2022_texas_tracts.csv": ("GEO_ID", "1400000US", INCOME),
    "texas/cenpop2020_tracts_texas.csv": ("GEOID", "", CENTRES),
    "texas/svi2022_texas_tracts.csv": ("FIPS", "", {"households": "E_HH"}),
}
CODES = {"250,000+": "250000", "250001": "250000", "2,500-": "2500", "-": "nan", "-666666666": "nan"}


def plain(path):
    if path.suffix == ".json":
        header, *rows = json.loads(path.read_text(encoding="utf-8"))
        return pd.DataFrame(rows, columns=header)
    frame = pd.read_csv(path, sep="\t" if path.suffix == ".txt" else ",", dtype=str).rename(columns=str.strip)
    if "variable" in frame:
        return frame.pivot(index="GEOID", columns="variable", values="estimate").reset_index()
    return frame


@pytest.mark.parametrize("name", FILES)
def test_a_real_file_reads_unedited(data, name):
    key, prefix, columns = FILES[name]
    raw = plain(data / name)
    raw = raw[raw[key].str.startswith(prefix)].drop_duplicates(key).sort_values(key)
    frame = read_tracts(data / name).sort_index()
    assert frame.index.tolist() == raw[key].str.removeprefix(prefix).tolist()
    assert list(frame) == list(columns)
    for field, column in columns.items():
        assert_array_equal(frame[field], [float(CODES.get(cell, cell)) for cell in raw[column]])


def test_mixed_vintages_are_refused(data):
    with pytest.raises(InputError, match=r"146 of 329.*2010 and 2020"):
        read_tracts(
            data / "honolulu/acs5_2023_honolulu_tracts.csv", data / "samples/2019_Gaz_tracts_HI_CT.txt"
        )


def test_real_brackets_add_up_to_the_households(data):
    path = data / "samples/ACSST5Y2021.S1901-Data.csv"
    totals = read_brackets(path).groupby("geoid")["households"].sum()
    expected = plain(path).set_index("GEO_ID")["S1901_C01_001E"]["1400000US" + totals.index]
    assert len(totals) == 118
    assert_allclose(totals, expected.astype(float))


@pytest.mark.parametrize("series", ["regional_Load", "rtpv"])
def test_a_year_of_hours_streams_exactly(data, series):
    path = data / f"rts_gmlc/DAY_AHEAD_{series}.csv"
    assert_array_equal(
        np.concatenate(list(read_numbers(path).blocks(1000))), np.loadtxt(path, delimiter=",", skiprows=1)
    )


def test_hawaii(data):
    network = read_network(data / "hawaii40/Hawaii40_20231026.m")
    tracts = read_tracts(
        data / "honolulu/acs5_2023_honolulu_tracts.csv", data / "honolulu/cenpop2020_tracts_hawaii.csv"
    )
    result = assign_tracts(network, tracts, read_locations(data / "hawaii40/bus_coords.csv", network))
    assert result.buses["households"].sum() == pytest.approx(337_061)
    assert (result.buses["households"] > 0).sum() == 27
    assert_allclose(result.buses.loc[27, ["households", "household_income"]], [787, 73_464])
    assert any("bus's mean" in notice and "695 households" in notice for notice in result.notices)


def test_texas_agrees_with_the_haversine_formula(data):
    network = read_network(case_path("case_ACTIVSg2000"))
    tracts = read_tracts(*sorted((data / "texas").glob("*tracts*.csv")))
    locations = read_locations(data / "texas/ACTIVSg2000_bus_coords.csv", network)
    result = assign_tracts(network, tracts, locations)

    tracts = tracts[tracts["households"] > 0]
    lat, lon = np.radians(tracts[["lat", "lon"]].to_numpy()).T[:, :, None]
    bus_lat, bus_lon = np.radians(locations[network.buses.demand > 0].to_numpy()).T
    h = np.sin((lat - bus_lat) / 2) ** 2 + np.cos(lat) * np.cos(bus_lat) * np.sin((lon - bus_lon) / 2) ** 2
    distance = pd.Series(2 * 6371.0088 * np.arcsin(np.sqrt(h.min(axis=1))), tracts.index)
    assert_allclose(result.groups["distance_km"], distance[result.groups["geoid"]], atol=1e-6)
    assert_allclose(result.groups.groupby("bus")["share"].sum(), 1)
    far = tracts[distance > 50]
    (notice,) = (notice for notice in result.notices if notice.startswith("Distant"))
    assert f": {len(far)} (" in notice
    assert f"{far['households'].sum():,.0f} households" in notice
