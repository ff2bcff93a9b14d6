"""Other tools' formats: each against its MATPOWER twin, then with what powerio alone would misread."""

import json

import numpy as np
import pandas as pd
import powerio
import pytest

from tests.cases import case_path
from tests.network.compare import assert_same
from torchlmb.errors import InputError, Notice
from torchlmb.network import read_network

pytestmark = pytest.mark.filterwarnings("error")

FILES = {
    "psse": "twin.raw",
    "psse35": "twin.raw",
    "psse-rawx": "twin.rawx",
    "powerworld": "twin.aux",
    "pandapower-json": "twin.json",
    "pypsa-csv": "twin",
    "powermodels-json": "twin.json",
}


@pytest.fixture
def twin(tmp_path):
    def write(format, name="case9"):
        path = tmp_path / FILES[format]
        powerio.emit(powerio.parse(case_path(name)), format, path)
        if format == "pandapower-json":
            for table in ("line", "trafo"):
                set_columns(path, table, max_loading_percent=100)
        return path

    return write


def set_columns(path, table, **columns):
    """Set columns of a table in a pandapower file."""
    document = json.loads(path.read_text())
    entry = document["_object"].setdefault(table, document["_object"]["bus"] | {"_object": "{}", "dtype": {}})
    frame = pd.DataFrame(**json.loads(entry["_object"])).assign(**columns)
    entry["_object"] = json.dumps(frame.astype(object).where(frame.notna(), None).to_dict("split"))
    path.write_text(json.dumps(document))


def insert(path, after, text):
    original = path.read_text()
    assert after in original
    path.write_text(original.replace(after, after + text, 1))


def branch_rows(network, first_id):
    """Branches in a fixed order, for most formats list lines before transformers."""
    part, ids = network.branches, network.bus_ids - first_id
    ends = ids[part.from_bus], ids[part.to_bus]
    rows = np.c_[*ends, part.reactance * part.tap, part.shift, part.limit, part.in_service]
    return rows[np.lexsort(rows.T[::-1])]


@pytest.mark.parametrize("format", FILES)
def test_twin(twin, format):
    name = "pglib_opf_case24_ieee_rts"
    expected = read_network(case_path(name))
    costs = {"linear_cost": expected.linear_cost, "quadratic_cost": expected.quadratic_cost}
    network = read_network(twin(format, name), **costs if "psse" in format else {})
    first_id = 0 if format == "pandapower-json" else 1
    assert (network.bus_ids - first_id).tolist() == list(range(24))
    assert network.base_mva == expected.base_mva
    assert network.generators.bus.tolist() == expected.generators.bus.tolist()
    for column in ("demand", "generation_min", "generation_max", *costs):
        np.testing.assert_allclose(getattr(network, column), getattr(expected, column), rtol=1e-12)
    np.testing.assert_allclose(branch_rows(network, first_id), branch_rows(expected, 1), rtol=1e-12)


@pytest.mark.parametrize("format", FILES)
def test_utf16(twin, format):
    path = twin(format)
    expected = read_network(path, linear_cost=1)
    for file in path.iterdir() if path.is_dir() else [path]:
        file.write_text(file.read_text(), "utf-16", newline="\r\n")
    assert_same(read_network(path, linear_cost=1), expected)


def test_a_format_without_costs_says_how_to_give_them(twin):
    with pytest.raises(InputError, match=r"twin.raw has no generator costs.*linear_cost=.*--costs FILE"):
        read_network(twin("psse"))


def test_psse_file_that_was_cut_short_is_refused(twin):
    path = twin("psse")
    path.write_text(path.read_text().partition("0 / END OF BRANCH")[0])
    with pytest.raises(InputError, match="cut short"):
        read_network(path, linear_cost=1)


def test_psse_counts_only_loads_that_are_on(twin):
    path = twin("psse")
    insert(path, "BEGIN LOAD DATA\n", "1,'1',0,1,1,50,1,0,0,0,0,1,1,0\n1,'2',1,1,1,5,1,2,0,3,0,1,1,0\n")
    assert read_network(path, linear_cost=1).demand[0] == 5 + 2 + 3


def test_psse_three_winding_transformer_becomes_a_star(twin):
    path = twin("psse")
    windings = [
        f"{tap},0,0,{mva},0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0\n" for tap, mva in [(1.05, 5), (1, 6), (1, 7)]
    ]
    # The third winding is off, and the impedances 0.3, 0.5 and 0.4 are given on bases of their own.
    record = "1,2,3,'1',1,2,1,0,0,2,'T',3,1,1.0\n0,0.15,50,0,1.0,200,0,0.4,100,1.0,0.0\n"
    insert(path, "BEGIN TRANSFORMER DATA\n", record + "".join(windings))
    network = read_network(path, linear_cost=1)
    assert network.bus_ids[9:].tolist() == [10]
    expected = [[0, 9, 0.1 * 1.05, 0, 5, 1], [1, 9, 0.2, 0, 6, 1], [2, 9, 0.3, 0, 7, 0]]
    np.testing.assert_allclose([row for row in branch_rows(network, 1) if row[1] == 9], expected, rtol=1e-12)


def test_psse_sections_give_a_notice_only_if_they_matter(twin):
    path = twin("psse")
    insert(path, "BEGIN ZONE DATA\n", "1,'NORTH'\n")
    assert read_network(path, linear_cost=1).notices == ()
    insert(path, "BEGIN FACTS DEVICE DATA\n", "'F',4,5,1,10,0,1\n")
    with pytest.warns(Notice, match="FACTS"):
        read_network(path, linear_cost=1)


def test_hawaii_from_powerworld(data):
    folder = data / "hawaii40"
    expected = read_network(folder / "Hawaii40_20231026.m")
    network = read_network(folder / "Hawaii40_20231026.AUX", linear_cost=expected.linear_cost)
    assert network.buses.names == expected.buses.names
    assert network.generators.in_service.tolist() == expected.generators.in_service.tolist()
    # The MATPOWER file prints MW to two decimals and impedances to six.
    for column in ("demand", "generation_min", "generation_max"):
        np.testing.assert_allclose(getattr(network, column), getattr(expected, column), rtol=0, atol=0.005)
    np.testing.assert_allclose(branch_rows(network, 1), branch_rows(expected, 1), rtol=0, atol=5e-7)
    places = pd.read_csv(folder / "bus_coords.csv", index_col=0).loc[network.bus_ids]
    np.testing.assert_allclose(
        np.c_[network.buses.lat, network.buses.lon], places[["lat", "lon"]], rtol=1e-12
    )


def test_powerworld_buses_stand_at_their_substations(tmp_path):
    path = tmp_path / "made_up.aux"
    path.write_text("""
Substation (Number, Name, Latitude, Longitude)
{
    7 "North Bay" 21.5 -158.0 // a comment
}
Bus (Number, Name, NomkV, SubNumber, Latitude, Longitude)
{
    1 "A" 138 7 "" ""
    2 "B" 138 7 21.25 -157.5
    3 "C" 138 "" "" ""
}
Gen (BusNum, ID, Status, MWMax, MWMin)
{
    1 "1" "Closed" 50 0
}
Load (BusNum, ID, Status, SMW, DistStatus, DistMWInput)
{
    2 "1" "Closed" 10 "Closed" 4
}
Interface (Name, Number)
{
    "East" 1
}
""")
    with pytest.warns(Notice):
        network = read_network(path, linear_cost=1)
    np.testing.assert_equal(network.buses.lat, [21.5, 21.25, np.nan])
    np.testing.assert_equal(network.buses.lon, [-158, -157.5, np.nan])
    assert network.demand.tolist() == [0, 10, 0]
    assert network.notices == (
        "made_up.aux: these parts of the case are left out: Interface",
        "made_up.aux: distributed generation is not taken off the load at bus 2",
    )


def test_pandapower_ratings_switches_and_fixed_units(twin):
    path = twin("pandapower-json")
    set_columns(path, "line", max_loading_percent=80, df=0.5)
    set_columns(path, "gen", controllable=[True, False, True])
    set_columns(path, "sgen", bus=[4], p_mw=10.0, scaling=0.5, in_service=True, name="roof")
    set_columns(path, "switch", bus=[3, 3], element=[1, 6], et=["l", "b"], closed=[False, True])
    network = read_network(path)
    np.testing.assert_allclose(network.flow_limit[:3], [100, 100, 60], rtol=1e-12)
    assert np.flatnonzero(~network.branches.in_service).tolist() == [1]
    assert branch_rows(network, 0).tolist().count([3, 6, 0, 0, np.inf, 1]) == 1
    assert network.generation_min.tolist() == [10, 163, 10, 5]
    assert network.generation_max.tolist() == [250, 163, 270, 5]
    assert network.generators.names[3] == "roof"


def test_pandapower_unit_with_no_cost_is_free(twin):
    path = twin("pandapower-json")
    set_columns(path, "sgen", bus=[4], p_mw=10.0, in_service=True, controllable=True)
    assert read_network(path).linear_cost.tolist() == [5, 1.2, 1, 0]


def test_pandapower_unset_loading_gives_a_notice(twin):
    path = twin("pandapower-json")
    set_columns(path, "line", max_loading_percent=None)
    with pytest.warns(Notice, match="9 branches have no max_loading_percent"):
        read_network(path)


@pytest.mark.parametrize(("step", "located"), [(0.001, True), (1.0, False)])
def test_pandapower_diagram_is_not_a_map(twin, step, located):
    path = twin("pandapower-json")
    lat = 40 + step * np.arange(9)
    set_columns(path, "bus", geo=[json.dumps({"type": "Point", "coordinates": [8, y]}) for y in lat])
    np.testing.assert_equal(read_network(path).buses.lat, lat if located else np.full(9, np.nan))


@pytest.fixture
def pypsa(tmp_path):
    """Write a made-up PyPSA folder, with any of its tables replaced."""

    def write(**tables):
        tables = {
            "network": "name,srid\nmade up,4326",
            "buses": "name,v_nom,x,y\nwest,220,10,50\neast,220,0,0",
            "generators": "name,bus,p_nom,marginal_cost\ncoal,west,300,10",
            "loads": "name,bus,p_set\ntown,east,40",
            "lines": "name,bus0,bus1,x,s_nom,s_max_pu\nlink,west,east,10,100,0.7",
        } | tables
        for name, text in tables.items():
            (tmp_path / f"{name}.csv").write_text(text + "\n")
        return tmp_path

    return write


def test_pypsa_names_places_and_derating(pypsa):
    network = read_network(pypsa())
    assert (network.buses.names, network.generators.names) == (("west", "east"), ("coal",))
    np.testing.assert_equal([network.buses.lat, network.buses.lon], [[50, np.nan], [10, np.nan]])
    assert network.flow_limit.tolist() == [70]


def test_projected_coordinates_are_not_degrees(pypsa):
    network = read_network(pypsa(buses="name,v_nom,x,y\nwest,220,10,50\neast,220,5000,60"))
    assert np.isnan(network.buses.lat).all()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"storage_units": "name,bus,p_nom\nlake,west,5"}, "storage is left out"),
        ({"lines": "name,bus0,bus1,s_nom\nlink,west,east,10"}, "no reactance .*: link"),
        ({"lines": "name,bus0,bus1,x\nlink,west,east,10"}, "a rating of 0 .*: link"),
        ({"generators": "name,bus,marginal_cost,p_nom_extendable\nnew,west,1,True"}, "p_nom_extendable.*new"),
    ],
)
def test_pypsa_notices(pypsa, tables, message):
    with pytest.warns(Notice, match=message):
        read_network(pypsa(**tables))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"lines": "name,bus0,bus1,type,length\nlink,west,east,Al/St,10"}, "link: a standard type"),
        ({"loads": "name,bus,p_set\ntown,east,40 MW"}, "loads.csv: row town, column p_set: .* not a number"),
        ({"loads": "name;bus;p_set\ntown;east;40"}, "loads.csv has no column `name`"),
        ({"generators": "name,bus,p_nom\ncoal,west,300"}, "no generator costs"),
        ({"snapshots": ",snapshot\n0,0\n1,1", "loads-p_set": ",town\n0,5\n1,6"}, "time series"),
    ],
)
def test_pypsa_refusals(pypsa, tables, message):
    with pytest.raises(InputError, match=message):
        read_network(pypsa(**tables))


@pytest.mark.parametrize(("format", "load"), [("pandapower-json", "90.0"), ("powermodels-json", "0.9")])
def test_a_null_load_is_not_zero(twin, format, load):
    path = twin(format)
    head, _, tail = path.read_text().partition('"load"')
    path.write_text(head + '"load"' + tail.replace(load, "null", 1))
    with pytest.raises(InputError, match=r"load \d: \w+ is not a number"):
        read_network(path)


def test_powermodels_switches_are_ties(twin):
    path = twin("powermodels-json")
    document = json.loads(path.read_text())
    document["switch"] = {
        str(index): {"index": index, "f_bus": 1, "t_bus": 2, "state": state, "status": status}
        for index, (state, status) in enumerate([(1, 1), (0, 1), (1, 0)], 1)
    }
    path.write_text(json.dumps(document))
    branches = read_network(path).branches
    assert branches.reactance[9:].tolist() == [0, 0, 0]
    assert branches.in_service[9:].tolist() == [True, False, False]


@pytest.mark.parametrize("name", ["a.m", "a.raw", "a.rawx", "a.aux", "a.json", "a.csv"])
@pytest.mark.parametrize("content", [None, b"", b"bus,income\n1,2\n", b'{"a": 1}', bytes(range(256))])
def test_what_is_no_case_is_refused_by_name(tmp_path, name, content):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=name):
        read_network(tmp_path / name)


def test_a_folder_of_something_else_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"no buses\.csv"):
        read_network(tmp_path)
