import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

from tests.study.sweep.problems import contents, model_of, prices, ramp, results, run, two_buses
from torchlmb import InputError, Notice


def with_fields(network, table, **fields):
    return replace(network, **{table: replace(getattr(network, table), **fields)})


def table(folder, text):
    (folder / "scenarios.csv").write_text(text)
    return folder / "scenarios.csv"


def results_in(store):
    labels = ("zarr.json", "index/", "scenario_name/", "year/")
    return {key: content for key, content in contents(store).items() if not key.startswith(labels)}


def test_every_kind_of_source_gives_the_same_store(tmp_path):
    demand = ramp(5)
    frame = pd.DataFrame(
        {"Scenario": [f"future {k}" for k in range(5)], 3: demand[:, 1], "Bus 7": demand[:, 0]}
    )
    frame.insert(1, "Year", 2030)
    frame.to_csv(tmp_path / "plain.csv")
    frame.to_csv(tmp_path / "european.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    frame.to_excel(tmp_path / "book.xlsx", index=False)
    np.save(tmp_path / "array.npy", demand.astype(np.float32))
    run(model_of(), demand, tmp_path / "expected", chunk_size=3)
    sources = [
        *({"scenarios": tmp_path / name} for name in ("plain.csv", "european.csv", "book.xlsx")),
        {"scenarios": frame},
        {"scenarios": np.load(tmp_path / "array.npy", mmap_mode="r")},
        {"scenarios": torch.tensor(demand, requires_grad=True)},
        {"scenarios": demand[:, ::-1], "columns": [3, 7]},
    ]
    for number, source in enumerate(sources):
        run(model_of(), out=tmp_path / str(number), chunk_size=3, **source)
        assert results_in(tmp_path / str(number)) == results_in(tmp_path / "expected")
        store = xr.open_zarr(tmp_path / str(number))
        assert store.sha256_scenarios == xr.open_zarr(tmp_path / "expected").sha256_scenarios
        if number < 4:
            assert store.scenario_name.values.tolist() == frame["Scenario"].tolist()
            assert store.year.values.tolist() == [2030] * 5
        else:
            assert contents(tmp_path / str(number)) == contents(tmp_path / "expected")


def test_a_copy_on_write_map_keeps_its_changes(tmp_path):
    np.save(tmp_path / "array.npy", ramp(4))
    mapped = np.load(tmp_path / "array.npy", mmap_mode="c")
    mapped += 1
    assert_allclose(results(model_of(), mapped, tmp_path / "s", chunk_size=2).lmp, prices(ramp(4) + 1))


def test_an_area_is_spread_in_proportion_to_the_case(tmp_path):
    expected = prices(np.array([[20, 100], [30, 150]]))
    assert_allclose(results(model_of(), table(tmp_path, "Area_1\n120\n180\n"), tmp_path / "a").lmp, expected)
    with pytest.warns(Notice, match="read as its areas"):
        store = results(model_of(), table(tmp_path, "Period,1\n1,120\n2,180\n"), tmp_path / "b")
    assert_allclose(store.lmp, expected)


def test_a_bus_with_no_column_keeps_its_demand_with_a_notice(tmp_path):
    with pytest.warns(Notice, match="keep the case's demand: 7"):
        store = results(model_of(), table(tmp_path, "3\n110\n"), tmp_path / "s")
    assert_allclose(store.lmp, [[17, 42]])
    assert "keep the case's demand" in store.notices


@pytest.mark.parametrize("name", ["generator 1", "GEN_1", "wind farm"])
def test_availability_replaces_the_maximum_and_drags_the_minimum_down(tmp_path, name):
    network = with_fields(two_buses(generation_min=[40, 0]), "generators", names=("Wind Farm", "Gas"))
    scenarios = table(tmp_path, f"7,3,{name}\n20,100,60\n20,100,10\n20,100,250\n")
    with pytest.warns(Notice) as caught:
        store = results(model_of(network), scenarios, tmp_path / "s")
    # The dear unit makes up the 120 MW, until the line fills.
    assert_allclose(store.lmp, [[42, 42], [52, 52], [17, 40]])
    assert [str(each.message) for each in caught] == [
        f"Availability is {what}, and replaces it, 1 time(s): {name}."
        for what in ("below the unit's minimum", "above the unit's maximum")
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("7,3,8\n1,2,3\n", "unknown column '8'"),
        ("7,3,weight\n1,2,3\n", "unknown column 'weight'"),
        ("7,3,generator 0\n1,2,3\n", "unknown column 'generator 0'"),
        ("20.5,100.5\n21,101\n", "unknown column '20.5'"),
        ("Year,Month\n2030,1\n", "no column holds MW"),
        ("7,bus 7\n1,2\n", "are both bus 7"),
        ("7,area 1\n1,2\n", "set the same bus"),
        ("7,3,twin\n1,2,3\n", "could be any of generator 1, generator 2"),
        ("7,3,generator 2\n1,2,3\n", "out of service.*switch it on"),
        ("7,3,generator 1\n1,2,3\n1,2,3\n1,2,-3\n", "scenario 2 .*'generator 1' is -3"),
        ("7,3\n1,2\n1,much\n", "row 3, column '3'"),
        ("7,3\n", "no rows"),
    ],
)
def test_a_bad_table_is_refused_before_anything_is_written(tmp_path, text, message):
    network = with_fields(two_buses(), "generators", names=("twin",) * 2, in_service=np.array([True, False]))
    with pytest.raises(InputError, match=message):
        run(model_of(network), table(tmp_path, text), tmp_path / "s", chunk_size=2)
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        (np.ones((4, 3)), r"shape \(S, 2\)"),
        (np.ones(2), r"shape \(S, 2\)"),
        (np.ones((0, 2)), "S > 0"),
        ([[1, 2], [np.nan, 2]], "scenario 1 .*'7' is nan"),
        (np.ma.masked_equal([[1, 2]], 2), "'3' is nan"),
        (np.ones((1, 2), dtype=complex), "complex128"),
        (pd.DataFrame({7: ["much"], 3: [1]}), "much"),
    ],
)
def test_a_bad_array_is_refused(tmp_path, scenarios, message):
    with pytest.raises(InputError, match=message):
        run(model_of(), scenarios, tmp_path / "s")


def test_demand_that_the_case_cannot_place_is_refused(tmp_path):
    with pytest.raises(InputError, match="no net load in this area"):
        run(model_of(two_buses(demand=[0, 0])), [[5]], tmp_path / "s", columns=["area 1"])
    network = two_buses(bus_ids=[7, 3, 9], demand=[20, 100, 0])
    network = with_fields(network, "buses", in_service=np.array([True, True, False]))
    with pytest.raises(InputError, match="'9' is 5: the bus is out of service"):
        run(model_of(network, income=np.ones(3)), [[20, 100, 5]], tmp_path / "s")


def test_memory_does_not_grow_with_the_scenarios(tmp_path):
    def peak(count, name):
        np.save(tmp_path / f"{count}.npy", ramp(count))
        mapped = np.load(tmp_path / f"{count}.npy", mmap_mode="r")
        tracemalloc.start()
        try:
            run(model_of(), mapped, tmp_path / name)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    run(model_of(), ramp(2), tmp_path / "imports")
    few = peak(8192, "few")
    # Less than one number for each further scenario. Now and then the interpreter resizes a table of its own.
    assert any(peak(8192 + 65536, name) - few < 8 * 65536 for name in ("many", "again"))


@pytest.mark.filterwarnings("ignore::torchlmb.errors.Notice")
@pytest.mark.parametrize(
    "text",
    [
        "Delivery Date,Hour Ending,area 1,DSTFlag\n11/03/2024,02:00,120,N\n11/03/2024,02:00,180,Y\n",
        "Balancing Authority,Hour Number,Demand (MW),Demand Forecast (MW)\nMADE,1,120,1\nMADE,2,180,1\n",
        "scenario,bus\xa07,3\n,MW,MW\nJan,20,100\nFeb,30,150\nTotal,50,250\n",
    ],
)
def test_tables_as_they_are_published(tmp_path, write, text):
    assert_allclose(results(model_of(), write(text), tmp_path / "s").lmp, [[17, 40], [18, 50]])
