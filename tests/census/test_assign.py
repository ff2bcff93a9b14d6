from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torchlmb.census import assign_tracts, read_brackets, split_by_bracket
from torchlmb.errors import InputError, Notice

pytestmark = pytest.mark.filterwarnings("ignore::torchlmb.errors.Notice")

# Buses 7 and 3 share a site. Bus 9, which has no load, is the nearest to tract b.
LOCATIONS = pd.DataFrame({"lat": [20, 20, 20.1, 21], "lon": -150.0}, index=[7, 3, 9, 1001])
KM_PER_DEGREE = 6371.0088 * np.pi / 180


def tracts(**rows):
    return pd.DataFrame.from_dict(rows, orient="index", columns=["households", "income", "lat", "lon"])


BASE = tracts(a=(100, 40_000, 20, -150), b=(300, 80_000, 20.1, -150), c=(50, 30_000, 20.8, -150))


def test_a_site_divides_its_tracts_by_load(network):
    result = assign_tracts(network, BASE, LOCATIONS)
    assert result.notices == ()
    assert_allclose(result.buses["households"], [300, 100, 0, 50])
    assert_allclose(result.buses["household_income"], [70_000, 70_000, np.nan, 30_000])
    assert_allclose(result.buses["total_income"], [21e6, 7e6, np.inf, 1.5e6])
    groups = result.groups
    assert groups["geoid"].tolist() == list("aabbc")
    assert groups["bus"].tolist() == [7, 3, 7, 3, 1001]
    assert groups["position"].tolist() == [0, 1, 0, 1, 3]
    assert_allclose(groups["households"], [75, 25, 225, 75, 50])
    assert_allclose(groups["total_income"], [3e6, 1e6, 18e6, 6e6, 1.5e6])
    assert_allclose(groups["share"], [0.25, 0.25, 0.75, 0.75, 1])
    assert_allclose(groups["distance_km"], np.array([0, 0, 0.1, 0.1, 0.2]) * KM_PER_DEGREE)


def test_coordinates_default_to_those_of_the_case(network):
    buses = replace(network.buses, lat=LOCATIONS["lat"].to_numpy(), lon=LOCATIONS["lon"].to_numpy())
    assert_allclose(assign_tracts(replace(network, buses=buses), BASE).buses["households"], [300, 100, 0, 50])
    with pytest.raises(InputError, match="give locations"):
        assign_tracts(network, BASE)


def test_distance_is_along_the_globe(network):
    # At 60°N, 0.3° across the date line is about 17 km, and 0.2° north is 22 km.
    locations = pd.DataFrame({"lat": [60.2, 60], "lon": [179.9, -179.8]}, index=[7, 3])
    result = assign_tracts(network, tracts(a=(10, 40_000, 60, 179.9)), locations)
    assert result.groups["bus"].tolist() == [3]
    assert "no location, whose tracts go to other buses: 1 (1001)" in result.notices[0]


def test_every_household_is_placed_or_reported(network):
    odd = tracts(
        poor=(40, np.nan, 20, -150),
        alone=(11, np.nan, 21, -150),
        far=(12, 50_000, 25, -150),
        lost=(13, 50_000, np.nan, np.nan),
        uncounted=(np.nan, 50_000, 20, -150),
    )
    with pytest.warns(Notice) as warned:
        result = assign_tracts(network, pd.concat([BASE[:2], BASE[:1], odd]), LOCATIONS)
    assert tuple(str(warning.message) for warning in warned) == result.notices
    assert_allclose(result.buses["households"], [330, 110, 0, 0])
    assert_allclose(result.buses["household_income"], [70_000, 70_000, np.nan, np.nan])
    assert set(result.groups["geoid"][result.groups["imputed"]]) == {"poor"}
    for part in (
        "counted once: 1 (a)",
        "number of households: 1 (uncounted)",
        "location: 1 (lost), with 13 households",
        "50 km from any bus with load: 1 (far), with 12 households",
        "bus's mean: 1 (poor), with 40 households",
        "no other: 1 (alone), with 11 households",
        "no burden: 1 (1001), with 20.0 MW",
    ):
        assert any(part in notice for notice in result.notices), part


def test_the_cut_off_can_be_moved(network):
    result = assign_tracts(network, BASE, LOCATIONS, max_distance_km=20)
    assert result.buses["households"].sum() == 400


@pytest.mark.parametrize(
    ("frame", "locations", "message"),
    [
        (BASE.drop(columns="households"), LOCATIONS, "tracts has no households"),
        (BASE.assign(income=0), LOCATIONS, "a, b, c: income must be positive"),
        (BASE.assign(income=np.nan), LOCATIONS, "has an income"),
        (BASE.assign(income="high"), LOCATIONS, "must hold numbers"),
        (BASE.set_axis(list("aab")), LOCATIONS, "duplicates with other values: a"),
        (BASE.assign(lat=40), LOCATIONS, "no tract is within 50 km.*same area"),
        (BASE, LOCATIONS.assign(lon=150), "lost their sign"),
        (BASE, LOCATIONS.set_axis(["lon", "lat"], axis=1), "swapped"),
        (BASE.assign(lon=10), LOCATIONS.assign(lon=10).set_axis(["lon", "lat"], axis=1), "swapped"),
        (BASE, LOCATIONS.reset_index(drop=True), "0, 1, 2, which the network lacks"),
        (BASE, "locations.csv", "DataFrame from read_locations"),
    ],
)
def test_a_fault_is_named(network, frame, locations, message):
    with pytest.raises(InputError, match=message):
        assign_tracts(network, frame, locations)


@pytest.mark.parametrize("reach", [0, -1, np.nan, "far"])
def test_the_cut_off_must_be_positive(network, reach):
    with pytest.raises(InputError, match="max_distance_km"):
        assign_tracts(network, BASE, LOCATIONS, max_distance_km=reach)


S1901 = "GEO_ID," + ",".join(f"S1901_C01_{line:03}E" for line in range(1, 12)) + "\n"


def test_brackets_become_groups(write, network):
    path = write(S1901 + "a,100,20.0,0,0,0,0,50%,0,0,0,30.0\nb,300" + ",-" * 10 + "\n")
    brackets = read_brackets(path, top_income=400_000)
    assert "unknown were left out: 1 (b)" in brackets.attrs["notices"][0]
    assert_array_equal(brackets["households"], [20, 0, 0, 0, 0, 50, 0, 0, 0, 30])
    assert_array_equal(
        brackets["household_income"] / 1000, [5, 12.5, 20, 30, 42.5, 62.5, 87.5, 125, 175, 400]
    )

    groups = split_by_bracket(assign_tracts(network, BASE, LOCATIONS).groups, brackets)
    assert "one group: 2 (b, c)" in groups.attrs["notices"][0]
    at_3 = groups[groups["bus"] == 3]
    assert at_3["bracket"].tolist() == ["$0 to $9,999", "$50,000 to $74,999", "$200,000 or more", "all"]
    assert_allclose(at_3["share"], [0.05, 0.125, 0.075, 0.75])
    assert_allclose(at_3["total_income"], [5 * 5_000, 12.5 * 62_500, 7.5 * 400_000, 75 * 80_000])


def test_brackets_must_be_percentages(write):
    with pytest.raises(InputError, match=r"row 2.*add up to 500 %"):
        read_brackets(write(S1901 + "a,500" + ",50" * 10 + "\n"))
