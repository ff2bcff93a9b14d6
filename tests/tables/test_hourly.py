"""The headers are their publishers'. The numbers are made up."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torchlmb.errors import InputError
from torchlmb.tables.hourly import read_system_load

ERCOT = (
    "Delivery Date,Hour Ending,area 1,DSTFlag\n11/03/2024,01:00,80,N\n11/03/2024,02:00,78,N\n"
    "11/03/2024,02:00,77,Y\n11/03/2024,24:00,82,N\n"
)
EIA = (
    "Balancing Authority,Data Date,Hour Number,Local Time at End of Hour,"
    "UTC Time at End of Hour,Demand (MW)\n"
    "MADE,01/01/2024,1,01/01/2024 1:00:00 AM,01/01/2024 7:00:00 AM,80\n"
)
NYISO = '"Time Stamp","Time Zone","Name","PTID","Integrated Load"\n"07/01/2025 00:00:00","EDT","A",61757,80\n'
PUBLISHED = {
    "eia": EIA,
    "eia, adjusted": "Data Date,Hour Number,Demand Forecast (MW),Demand (MW),Demand (MW) (Adjusted),Region\n"
    "01/01/2024,1,79,,80,CAL\n",
    "ercot zones": "OperDay,HourEnding,COAST,EAST,TOTAL,DSTFlag\n11/03/2024,01:00,50,30,80,N\n",
    "nyiso": NYISO,
    "pjm": "datetime_beginning_utc,datetime_beginning_ept,nerc_region,mkt_region,zone,load_area,"
    "mw,is_verified\n"
    "1/1/2024 5:00:00 AM,1/1/2024 12:00:00 AM,RFC,MIDATL,AE,AECO,80,True\n",
    "caiso": "INTERVALSTARTTIME_GMT,LOAD_TYPE,OPR_DT,OPR_HR,OPR_INTERVAL,TAC_AREA_NAME,POS,MW,GROUP\n"
    "2024-01-01T08:00:00-00:00,0,2024-01-01,1,0,CA ISO-TAC,3.8,80,1\n",
    "iso-ne": '"C","Hourly System Demand"\n"H","Date","Hour Ending","Total Load"\n"H","Date","HE","MWh"\n'
    '"D","01/01/2024","01",80\n"T","1 lines"\n',
    "units": "Date,Hr_End,island\n,hh:mm,(MW)\n2024-01-01,1,80\n",
    "a name with a percentage": "hour,island 50%\n1,80\n",
    "bare": "load\nMW\n80\n",
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_load_is_found(write, name):
    assert read_system_load(write(PUBLISHED[name])).load.tolist() == [80]


def test_a_repeated_hour_stays_and_labels_are_kept_as_written(write):
    found = read_system_load(write(ERCOT))
    assert found.load.tolist() == [80, 78, 77, 82]
    assert found.labels == {
        "Delivery Date": ["11/03/2024"] * 4,
        "Hour Ending": ["01:00", "02:00", "02:00", "24:00"],
        "DSTFlag": ["N", "N", "Y", "N"],
    }


def test_a_column_can_be_named_and_must_be_if_none_stands_out(write):
    path = write("hour,north,south\n1,50,30\n")
    assert read_system_load(path, "South").load.tolist() == [30]
    with pytest.raises(InputError, match="among 'north', 'south'"):
        read_system_load(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NYISO + '"07/01/2025 00:00:00","EDT","B",61754,30\n', "'PTID'.*several series"),
        (EIA + "UP,01/01/2024,1,,,30\n", r"several series \(MADE, UP\)"),
        ("hour,load\n,kW\n1,80000\n", "row 2, column 'load': values in 'kW'"),
        ("hour,load\n1,80 MW\n", "no column is named|not a finite number"),
    ],
)
def test_what_would_be_misread_is_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read_system_load(write(text))


@pytest.mark.parametrize(
    ("column", "label", "left_out"),
    [
        ("scenario", "Total", True),
        ("scenario", " GRAND TOTAL ", True),
        ("", "Sum", True),
        ("month", "Jan Total", True),
        ("date", "Average", True),
        ("scenario", "Average", False),
        ("scenario", "Total eclipse", False),
    ],
)
def test_rows_that_sum_up_are_left_out_with_a_notice(write, column, label, left_out):
    found = read_system_load(write(f"{column},load\nJan,8\n{label},17\nFeb,9\n"))
    assert found.load.tolist() == ([8, 9] if left_out else [8, 17, 9])
    assert any("left out: row 3" in notice for notice in found.notices) == left_out


def test_a_total_with_no_label_gets_a_notice(write):
    assert "the last row is the sum" in read_system_load(write("load\n8\n9\n7\n6\n30\n")).notices[0]
    assert "the last row is the sum" in read_system_load(write("name,load\na,8\nb,9\n,17\n")).notices[0]


def test_a_total_is_not_taken_for_the_header(write):
    assert read_system_load(write("mois,2\n-,-\nJan,8\nFev,9\nTotal,17\n")).load.tolist() == [8, 9]


def test_labels_stay_with_their_rows_all_through_a_long_file(write):
    rows = "".join(f" hour {hour} ,{hour}.5\n" for hour in range(30_000))
    found = read_system_load(write(f"name,load\n{rows}Total,1\n"))
    assert_array_equal(found.load, np.arange(30_000) + 0.5)
    assert found.labels == {"name": [f"hour {hour}" for hour in range(30_000)]}
    assert "row 30002" in found.notices[0]


def test_a_real_year_gives_its_cleaned_series(data):
    path = data / "hourly_load/CISO_2019.csv"
    found = read_system_load(path)
    assert_array_equal(found.load, np.loadtxt(path, delimiter=",", skiprows=1, usecols=3))
    assert list(found.labels) == ["date_time", "category"]


@pytest.mark.parametrize(
    "text", ["hour,load (%)\n1,80\n", "hour,load\n,%\n1,80\n", "hour,load\n,MVAr\n1,80\n"]
)
def test_load_is_in_mw(write, text):
    with pytest.raises(InputError, match="are not converted; give this column in MW"):
        read_system_load(write(text))


def test_a_title_in_another_unit_is_named(write):
    (notice,) = read_system_load(write("Island demand in GW\nhour,load\n1,0.8\n")).notices
    assert "the title speaks of GW" in notice
