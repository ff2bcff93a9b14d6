import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.study.sweep.problems import contents, model_of, prices, ramp, results, run, stamps
from tests.tables.test_hourly import EIA, ERCOT
from torchlmb import InputError, Notice, PassThrough
from torchlmb.study.sweep.schema import RESERVED, Schema

pytestmark = pytest.mark.filterwarnings("ignore::torchlmb.errors.Notice")


def labels(store):
    return {name: store[name].values.tolist() for name in store.coords if name not in RESERVED}


def labelled(count, **columns):
    return pd.DataFrame(ramp(count), columns=[7, 3]).assign(**columns)


@pytest.mark.filterwarnings("error")
def test_every_hour_is_solved_and_keeps_its_labels(tmp_path, write):
    store = results(model_of(), write(ERCOT), tmp_path / "s", chunk_size=3)
    assert_allclose(store.lmp[:, 0], 10 + 0.1 * (50 + np.array([80, 78, 77, 82]) / 6))
    assert labels(store) == {
        "delivery_date": ["11/03/2024"] * 4,
        "hour_ending": ["01:00", "02:00", "02:00", "24:00"],
        "dstflag": ["N", "N", "Y", "N"],
    }
    assert store.hour_ending.long_name == "Hour Ending"
    assert labels(xr.open_zarr(tmp_path / "s", consolidated=False)) == labels(store)


def test_a_systems_demand_is_spread_and_several_systems_are_refused(tmp_path, write):
    store = results(model_of(), write(EIA), tmp_path / "s")
    assert_allclose(store.lmp, prices(np.array([[20, 100]]) * 80 / 120))
    assert labels(store)["hour_number"] == [1]
    with pytest.raises(InputError, match="several series"):
        run(model_of(), write(EIA + "UP,01/01/2024,1,,,30\n"), tmp_path / "t")


def test_labels_read_back_as_written_under_names_that_are_safe(tmp_path, write):
    text = "price,../Année,id,ID,label weight,7,3\nhigh,=1+1,007,1,0.25,20,100\n,été,8,-2,1,20,100\n"
    assert labels(results(model_of(), write(text), tmp_path / "s")) == {
        "price_name": ["high", ""],
        "année": ["=1+1", "été"],
        "id": ["007", "8"],
        "id_2": [1, -2],
        "weight": [0.25, 1],
    }


def test_no_label_can_take_the_name_of_a_result():
    schema = Schema(1, 1, np.arange(2), np.arange(2), True)
    dims = {dim for variable in schema.variables().values() for dim in variable.dims}
    assert {*schema.variables(), *schema.coordinates(), *dims} == set(RESERVED)


def test_a_frames_index_is_a_label_and_its_total_is_left_out(tmp_path):
    frame = labelled(2).set_axis(pd.date_range("2030-01-01", periods=2, freq="h", name="time"))
    assert labels(results(model_of(), frame, tmp_path / "a")) == {
        "time": ["2030-01-01 00:00:00", "2030-01-01 01:00:00"]
    }
    frame = labelled(2).set_axis(["Jan", "Feb"])
    frame.loc["Total"] = frame.sum()
    with pytest.warns(Notice, match="left out: 'Total'"):
        assert labels(results(model_of(), frame, tmp_path / "b")) == {"index": ["Jan", "Feb"]}


@pytest.mark.parametrize("as_frame", [False, True])
def test_columns_can_be_ignored_and_renamed(tmp_path, write, as_frame):
    path = write("name,West,East,temp,p\nJan,20,100,,0.5\nFeb,30,150,3,0.5\nTotal,50,250,3,1\n")
    source = pd.read_csv(path) if as_frame else path
    with pytest.raises(InputError, match=r"unknown column 'West'.*ignore=\[NAME\]"):
        run(model_of(), source, tmp_path / "s")
    rename = {"west": 7, "East": "bus 3", "p": "label weight"}
    store = results(model_of(), source, tmp_path / "s", ignore=["temp", "name"], rename=rename)
    assert_allclose(store.lmp, [[17, 40], [18, 50]])
    assert labels(store) == {"weight": [0.5, 0.5]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ignore": "wind"}, "no column 'wind' to ignore"),
        ({"ignore": [7], "rename": {7: 3}}, "either ignored or given one new name"),
        ({"rename": {7: 3}}, "are both bus 3"),
        ({"rename": ["7=3"]}, "rename must map"),
    ],
)
def test_a_mistake_in_naming_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run(model_of(), ramp(2), tmp_path / "s", **options)


def test_a_store_takes_new_labels_and_never_loses_them_for_none(tmp_path):
    out = tmp_path / "s"
    run(model_of(), labelled(2, name=["a", "b"]), out)
    assert run(model_of(), labelled(2, year=[1, 2]), out).reused == 2
    run(model_of(), labelled(2, year=[1, 2]), tmp_path / "fresh")
    before = stamps(out)
    run(model_of(), labelled(2, year=[1, 2]), out)
    run(model_of(), ramp(2), out)
    assert stamps(out) == before
    (out / "lmp" / "c.0.0").unlink()
    run(model_of(), ramp(2), out)
    assert contents(out) == contents(tmp_path / "fresh")


def test_a_kill_while_labels_are_written_resumes_to_the_same_bytes(tmp_path, monkeypatch):
    out, replace, states = tmp_path / "s", os.replace, []
    run(model_of(), labelled(2, year=[1, 2]), out, chunk_size=1)

    def photographed(source, target):
        if Path(target).parent.name in ("s", "name"):
            states.append(shutil.copytree(out, tmp_path / str(len(states))))
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", photographed)
        run(model_of(), labelled(2, name=["a", "b"]), out)
    assert len(states) > 5
    for state in states:
        run(model_of(), labelled(2, name=["a", "b"]), state)
        assert contents(state) == contents(out)


def test_the_first_stores_gain_their_labels(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format_1.zip"), tmp_path)
    model = model_of(tariff=PassThrough(adder=5.0))
    for name, reused in (("finished", 5), ("unfinished", 2)):
        assert run(model, labelled(5, name=list("abcde")), tmp_path / name).reused == reused
        store = xr.open_zarr(tmp_path / name)
        assert labels(store) == {"name": list("abcde")}
        assert_allclose(store.burden, (prices(ramp(5)) + 5) * ramp(5) / [2e6, 5e6])
