import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torchlmb.census import read_tracts
from torchlmb.errors import InputError, Notice

pytestmark = pytest.mark.filterwarnings("ignore::torchlmb.errors.Notice")

A, B = "06999000100", "06999000200"
LAYOUTS = {
    "download": (
        '\ufeff"GEO_ID","NAME","B19013_001E","B19013_001EA","B19013_001M","B11001_001E",\n'
        '"Geography","Geographic Area Name","Estimate!!Median","Annotation","Margin of Error","Total",\n'
        '"0500000US06999","Made-up County","50000","null","1","1987",\n'
        f'"1400000US{A}","Tract 1; Made-up","61250","null","2","1200",\n'
        f'"1400000US{B}","Tract 2; Made-up","73464","null","3","787",\n'
    ),
    "labels only": (
        "Geography,Estimate!!Households!!Total,Estimate!!Households!!Median income (dollars)\n"
        f"1400000US{A},1200,61250\n1400000US{B},787,73464\n"
    ),
    "subject table": f"GEO_ID,S1901_C01_001E,S1901_C01_012E\n{A},1200,61250\n{B},787,73464\n",
    "api": (
        '[["B19013_001E","B11001_001E","state","county","tract"],\n'
        '["61250","1200","06","999","000100"],["73464","787","06","999","000200"]]'
    ),
    "parts as numbers": "state,county,tract,income,households\n6,999,100.0,61250,1200\n6,999,200,73464,787\n",
    "long": (
        f"GEOID,variable,estimate,moe\n{A},B19013_001,61250,2\n{A},B01003_001,3000,2\n"
        f"{B},B11001_001,787,2\n{A},B11001_001,1200,2\n{B},B19013_001,73464,2\n"
    ),
    "wide": f"GEOID,median_incomeE,median_incomeM,householdsE\n{A},61250,2,1200\n{B},73464,3,787\n",
    "lead": (
        "Made-up export\nGeography:,Tracts\n\nGeography ID,Energy Burden (% income),Total Households,"
        f"Household Income\n{A},2,1200,61250\n{B},3,787,73464\n"
    ),
    "spreadsheet": f'geoid\tINCOME ($)\tHouseholds\n{A[1:]}\t$61,250\t1,200\n="{B}"\t$73,464\t787\n',
    "floats": f"GEOID,income,households\n{A[1:]}.0,61250.0,1200\n6.999000200E+09,73464,787\n",
}


def notices(frame):
    return " ".join(frame.attrs["notices"])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_frame(write, layout):
    frame = read_tracts(write(LAYOUTS[layout]))
    assert frame.to_dict("index") == {
        A: {"income": 61250, "households": 1200},
        B: {"income": 73464, "households": 787},
    }


def test_other_geographies_are_reported_and_warned(write):
    with pytest.warns(Notice, match=r"another geography.*1 \(0500000US06999\)") as warned:
        frame = read_tracts(write(LAYOUTS["download"]))
    assert [str(warning.message) for warning in warned] == frame.attrs["notices"]
    assert warned[0].filename == __file__


@pytest.mark.parametrize("cell", ["-666666666", "-666666666.0", "-999", "-", "N", "null", "NA", "", "0"])
def test_a_sentinel_is_unknown(write, cell):
    frame = read_tracts(write(f"GEOID,income\n{A},{cell}\n{B},73464\n"))
    assert_array_equal(frame["income"], [np.nan, 73464])
    assert f"income is unknown: 1 ({A})" in notices(frame)


@pytest.mark.parametrize(("high", "low"), [('"250,000+"', '"2,500-"'), (250001, 2499)])
def test_bounds(write, high, low):
    frame = read_tracts(write(f"GEOID,B19013_001E\n{A},{high}\n{B},{low}\n"))
    assert frame["income"].tolist() == [250_000, 2_500]
    assert "taken at the bound: 2" in notices(frame)


@pytest.mark.parametrize(
    ("full", "shortened"),
    [
        (A, A[1:]),
        ("1500000US060370001001", "60370001001"),
        ("040010001001", "40010001001"),  # as long as a tract of state 40
        ("860Z200US01070", "1070"),
    ],
)
def test_an_id_without_its_zero_still_joins(write, full, shortened):
    frame = read_tracts(
        write(f"GEOID,lat,lon\n{shortened},21.3,-157.9\n"), write(f"GEOID,mhi\n{full},61250\n")
    )
    assert frame.to_dict("index") == {"0" + shortened: {"income": 61250, "lat": 21.3, "lon": -157.9}}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["40001000100"], ["40001000100"]),
        (["60010950100"], ["60010950100"]),
        (["60370001001", "40010001001"], ["060370001001", "040010001001"]),
        (["40010001001", "150030001001"], ["040010001001", "150030001001"]),
        (["40001000100", "400010001001", "400010001002"], ["400010001001", "400010001002"]),
    ],
)
def test_tracts_are_told_from_shortened_block_groups(write, given, expected):
    frame = read_tracts(write("GEOID,income\n" + "".join(f"{code},61250\n" for code in given)))
    assert frame.index.tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("GEOID,income\n1.5003E+10,61250\n", "row 2, column 'GEOID'.*digits are gone"),
        ("GEOID,income\n15003000000,61250\n", "row 2, column 'GEOID'.*digits are gone"),
        (f"GEOID,income\n{A},61250\n,5000\n", "row 3, column 'GEOID': no value"),
        (f"GEOID,income\n{A},61250\n06999OOO200,5000\n", "row 3, column 'GEOID'.*not a GEOID"),
        (f"GEOID,income\n{A},61250\n{A},5000\n", "row 3.*duplicate of row 2"),
        (f"GEOID,income\n{A},-5\n", "row 2, column 'income'.*negative"),
        (f"GEOID,income\n{A},61.25\n", "row 2, column 'income'.*not in thousands"),
        (f"GEOID,households\n{A},1.200\n", "row 2, column 'households'.*could be"),
        (f"GEOID,lat,lon\n{A},-157.9,21.3\n", "row 2, column 'lat'.*swapped"),
        (f"GEOID,lat,lon\n{A},-73.6,41.1\n", "row 2, column 'lat'.*swapped"),
        (f"GEOID,lat,lon\n{A},2360000,612000\n", "decimal degrees"),
        (f"GEOID,lat\n{A},21.3\n", "longitude is missing"),
        (f"GEOID,Income (thousands)\n{A},61\n", "no income, households or coordinates"),
        ("place,income\nBay,61250\n", "no column of GEOIDs"),
    ],
)
def test_a_fault_is_named(write, text, message):
    with pytest.raises(InputError, match=message):
        read_tracts(write(text))


def test_columns_can_be_named(write):
    wide = write(f"code,pay,income\n{A},61250,99999\n")
    long = write(f"GEOID,variable,estimate\n{A},homes,1200\n")
    frame = read_tracts(wide, long, columns={"geoid": "code", "income": "pay", "households": "homes"})
    assert frame.to_dict("index") == {A: {"income": 61250, "households": 1200}}
    with pytest.raises(InputError, match="no file has the column 'wage'"):
        read_tracts(wide, columns={"geoid": "code", "income": "wage"})
    with pytest.raises(InputError, match="got 'pay'"):
        read_tracts(wide, columns={"pay": "income"})


def test_a_join_reports_duplicates_conflicts_and_unmatched_ids(write):
    frame = read_tracts(
        write(f"GEOID,income\n{A},61250\n{A},61250\n{B},-\n"),
        write(f"GEOID,income\n{A},50000\n{B},73464\n"),
        write("GEOID,income\n15999000100,40000\n"),
        write(f"GEOID\tINTPTLAT\tINTPTLONG   \n{A}\t+21.344\t-157.939   \n"),
    )
    assert_array_equal(frame, [[61250, 21.344, -157.939], [73464, np.nan, np.nan], [40000, np.nan, np.nan]])
    assert f"duplicate rows were counted once: 1 ({A})" in notices(frame)
    assert f"disagree on income, and the first counts: 1 ({A})" in notices(frame)
    assert "table4.csv does not have: 2" in notices(frame)


def test_files_that_do_not_belong_together_are_refused(write):
    def centres(codes):
        return write("GEOID,lat,lon\n" + "".join(f"{code},21.3,-157.9\n" for code in codes))

    def tracts(numbers):
        return [f"06999{number:04}00" for number in numbers]

    income = write("GEOID,income\n" + "".join(f"{code},61250\n" for code in tracts(range(1, 11))))
    assert len(read_tracts(income, centres(tracts(range(1, 4))))) == 10
    with pytest.raises(InputError, match=r"only 5 of 10.*2010 and 2020"):
        read_tracts(income, centres(tracts(range(6, 16))))
    with pytest.raises(InputError, match="different kinds of geography"):
        read_tracts(income, centres([A + "1"]))
    with pytest.raises(InputError, match="different kinds of geography"):
        read_tracts(income, write("ZCTA,income\n96701,61250\n"))
