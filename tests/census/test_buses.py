import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torchlmb.census import read_income, read_locations
from torchlmb.errors import InputError, Notice

HEADER = "bus,households,household_income\n"


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "1001,1200,61250\n7,787,73464\n3,10,20000\n9,0,\n",
        'Made up\nHousehold Income,BUS,Households\n"$61,250","1,001","1,200"\n73464,7.0,787\n20000,3,10\n',
    ],
)
def test_income_follows_the_order_of_the_network(write, network, text):
    buses = read_income(write(text), network)
    assert buses.index.tolist() == [7, 3, 9, 1001]
    assert_array_equal(buses["households"], [787, 10, 0, 1200])
    assert_array_equal(buses["household_income"], [73464, 20000, np.nan, 61250])
    assert_array_equal(buses["total_income"], [787 * 73464, 200_000, np.inf, 1200 * 61250])
    assert buses.attrs["notices"] == []


def test_gaps_in_an_income_table_are_counted(write, network):
    with pytest.warns(Notice):
        buses = read_income(write(HEADER + '7,787,-666666666\n3,10,"250,000+"\n9,5,20000\n'), network)
    assert_array_equal(buses["total_income"], [np.inf, 2_500_000, 100_000, np.inf])
    unknown, bound, empty, unserved = buses.attrs["notices"]
    assert "1 (7), with at least 787 households" in unknown
    assert "1 (bus 3)" in bound
    assert "2 (7, 1001), with 50.0 MW" in empty
    assert "no positive load: 1 (9)" in unserved


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("7,1,61250\n8,1,61250\n", "row 3, column 'bus': bus '8' is not in the network"),
        ("7.5,1,61250\n", "row 2, column 'bus': bus '7.5' is not in the network"),
        ("7,1,61250\n7,1,61250\n", "row 3, column 'bus': bus 7 is a duplicate of row 2"),
        ("7,1,0\n", "row 2, column 'household_income': income must be positive"),
        ("7,-1,61250\n", "row 2, column 'households'.*negative"),
        ("7,0,61250\n", "no bus has both"),
    ],
)
def test_a_fault_in_an_income_table_is_named(write, network, rows, message):
    with pytest.raises(InputError, match=message):
        read_income(write(HEADER + rows), network)


def test_locations_follow_the_order_of_the_network(write, network):
    locations = read_locations(write("Longitude;Latitude;Bus\n-157,939;21,344;1001\n-158;21;7\n"), network)
    assert_array_equal(locations, [[21, -158], [np.nan, np.nan], [np.nan, np.nan], [21.344, -157.939]])


@pytest.mark.parametrize(
    ("row", "message"),
    [("7,-157.9,21.3", "'lat'.*swapped"), ("7,21.3,", "'lon': no value"), ("7,21.3,202", "'lon'.*range")],
)
def test_a_fault_in_a_location_is_named(write, network, row, message):
    with pytest.raises(InputError, match=f"row 2, column {message}"):
        read_locations(write(f"bus,lat,lon\n{row}\n"), network)
