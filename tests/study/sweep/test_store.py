import errno
import json
import os
import pickle
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose

import torchlmb
from tests.study.sweep.problems import contents, model_of, prices, ramp, run, stamps, two_buses
from torchlmb import InputError
from torchlmb.study.sweep.store import Store

# Sweeps argv[1] into argv[2], and hangs once five chunks are saved.
HANGING_SWEEP = """
import pathlib, pickle, sys, time, torchlmb
from torchlmb.study.sweep.store import Store

write, saved = Store.write, []

def write_and_hang(self, files):
    saved.append(write(self, files))
    if len(saved) == 5:
        pathlib.Path("hanging").touch()
        time.sleep(600)

Store.write = write_and_hang
torchlmb.sweep(*pickle.loads(pathlib.Path(sys.argv[1]).read_bytes()), sys.argv[2], chunk_size=20)
"""


def assert_unreadable(out):
    for consolidated in (None, False):
        with pytest.raises(Exception, match=r"sweep_is_unfinished|No group found|No such file"):
            xr.open_zarr(out, consolidated=consolidated)


def stop_after(monkeypatch, chunks, then):
    """Call `then` once this many chunks are saved."""
    write, saved = Store.write, []

    def counted(self, files):
        saved.append(write(self, files))
        if len(saved) == chunks:
            then()

    monkeypatch.setattr(Store, "write", counted)


def interrupt():
    raise KeyboardInterrupt


def test_a_live_sweep_keeps_others_out_and_a_killed_one_resumes(tmp_path, python, uninterrupted):
    model, demand, expected = uninterrupted
    out = tmp_path / "s"
    (tmp_path / "inputs").write_bytes(pickle.dumps((model, demand)))
    process = python("-c", HANGING_SWEEP, "inputs", out)
    while not (tmp_path / "hanging").exists():
        assert process.poll() is None
        time.sleep(0.05)
    before = contents(out)
    with pytest.raises(InputError, match="another sweep is writing"):
        run(model, demand, out)
    assert contents(out) == before
    process.kill()
    process.wait()

    assert_unreadable(out)
    before = contents(out)
    for reader in (
        xr.open_zarr,
        zarr.open_group,
        zarr.open,
    ):  # the last two would make a group if none were there
        with pytest.raises(ValueError, match=r"Invalid zarr_format.*sweep_is_unfinished"):
            reader(out)
    assert contents(out) == before
    assert run(model, demand, out).reused == 100
    assert contents(out) == contents(expected)


def test_every_state_that_a_kill_can_leave_resumes_to_the_same_bytes(tmp_path, monkeypatch):
    model, demand, out = model_of(), ramp(2), tmp_path / "s"
    replace, states = os.replace, []

    def photographed(source, target):
        states.append(shutil.copytree(out, tmp_path / str(len(states))))
        (states[-1] / Path(source).name).write_bytes(b"half a fi")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", photographed)
        run(model, demand, out, chunk_size=1)
    reused = []
    for state in states:
        assert_unreadable(state)
        reused.append(run(model, demand, state, chunk_size=1).reused)
        assert contents(state) == contents(out)
    assert reused[-11:] == [1] * 10 + [2]  # a chunk has ten files

    (out / ".lock").touch()  # killed between the last write and the clearing up
    assert run(model, demand, out).reused == 2
    assert contents(out) == contents(states[0])


def test_a_finished_store_is_left_alone_unless_it_has_lost_a_file(tmp_path, uninterrupted):
    model, demand, expected = uninterrupted
    out = shutil.copytree(expected, tmp_path / "s")
    before = stamps(out)
    assert run(model, demand, out).reused == len(demand)
    assert stamps(out) == before
    (out / "burden" / "c.9.0").unlink()
    assert run(model, demand, out).reused == len(demand) - 20
    assert contents(out) == contents(expected)


@pytest.mark.parametrize("finished", [False, True])
def test_other_inputs_are_refused_and_the_store_is_untouched(tmp_path, monkeypatch, finished):
    out, same = tmp_path / "s", {"model": model_of(), "scenarios": ramp(4), "chunk_size": 2}
    if finished:
        run(out=out, **same)
    else:
        stop_after(monkeypatch, 1, interrupt)
        with pytest.raises(KeyboardInterrupt):
            run(out=out, **same)
    edited, last_bit = model_of(), ramp(4)
    edited.opf.flow_limit += 1
    last_bit[-1, -1] = np.nextafter(last_bit[-1, -1], 0)
    before = stamps(out)
    for part, change in [
        ("scenarios", {"scenarios": last_bit}),
        ("scenarios", {"scenarios": ramp(5)}),
        ("scenarios", {"columns": [3, 7]}),
        ("network", {"model": model_of(two_buses(reactance=0.2))}),
        ("network", {"model": edited}),
        ("options", {"model": model_of(shedding_price=1e4)}),
        ("options", {"model": model_of(spread=0.05)}),
        ("households", {"model": model_of(income=[1e6, 5e6])}),
        ("tariff", {"model": model_of(tariff=torchlmb.PassThrough(1.0))}),
        ("hours", {"model": model_of(hours=2)}),
        ("matrices", {"matrices": True}),
        ("chunk_size", {"chunk_size": 3}),
    ]:
        with pytest.raises(InputError, match=rf"other inputs \(it differs in {part}\)"):
            run(out=out, **(same | change))
    assert stamps(out) == before


def test_what_is_not_our_store_is_refused_untouched(tmp_path):
    (tmp_path / "file").write_text("thesis")
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "notes.txt").write_text("notes")
    zarr.create_group(tmp_path / "zarr")
    run(model_of(), ramp(1), tmp_path / "newer")
    root = json.loads((tmp_path / "newer" / "zarr.json").read_text())
    root["attributes"]["format_version"] = 2
    (tmp_path / "newer" / "zarr.json").write_text(json.dumps(root))
    before = stamps(tmp_path)
    for name in ("file", "folder", "zarr", "newer"):
        with pytest.raises(InputError, match="format version 2" if name == "newer" else "not the store of"):
            run(model_of(), ramp(1), tmp_path / name)
    assert stamps(tmp_path) == before


def test_scenarios_that_change_in_mid_run_are_not_mixed_in(tmp_path, monkeypatch):
    demand = ramp(6)
    stop_after(monkeypatch, 1, lambda: demand.fill(60))
    with pytest.raises(InputError, match="changed during the sweep"):
        run(model_of(), demand, tmp_path / "s", chunk_size=2)
    assert run(model_of(), ramp(6), tmp_path / "s").reused == 2
    assert_allclose(xr.open_zarr(tmp_path / "s").lmp, prices(ramp(6)))


def test_a_full_disk_is_named_and_loses_nothing(tmp_path, monkeypatch):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        stop_after(patch, 2, lambda: patch.setattr(os, "fsync", no_space))
        with pytest.raises(OSError, match=r"the disk is full.*Finished chunks are kept"):
            run(model_of(), ramp(6), tmp_path / "s", chunk_size=2)
    assert_unreadable(tmp_path / "s")
    assert run(model_of(), ramp(6), tmp_path / "s").reused == 4
    assert_allclose(xr.open_zarr(tmp_path / "s").lmp, prices(ramp(6)))


def test_a_store_of_format_1_opens_and_resumes(tmp_path):
    """Release 0.1.0 wrote the archive from made-up data. Never make it again: users have such stores."""
    shutil.unpack_archive(Path(__file__).with_name("format_1.zip"), tmp_path)
    model = model_of(tariff=torchlmb.PassThrough(adder=5.0))
    assert_allclose(xr.open_zarr(tmp_path / "finished").price, prices(ramp(5)) + 5)
    assert_unreadable(tmp_path / "unfinished")
    for name, reused in (("finished", 5), ("unfinished", 2)):
        assert run(model, ramp(5), tmp_path / name) == (5, 5, 0, 0, reused)
        store = xr.open_zarr(tmp_path / name)
        assert store.format_version == 1
        assert_allclose(store.price, prices(ramp(5)) + 5)
