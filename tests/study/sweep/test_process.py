"""What a sweep tells its caller, and what it leaves of the caller's process."""

import os
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from distributed import LocalCluster

import torchlmb
from tests.cases import case_path
from tests.study.sweep.problems import contents, model_of, ramp, run
from tests.study.sweep.test_cluster import IN_PROCESS
from tests.study.sweep.test_store import interrupt, stop_after
from torchlmb import Notice
from torchlmb.opf import backends
from torchlmb.study.sweep import cluster
from torchlmb.study.sweep.process import gathered, one_thread

FRESH = """
import logging, os, warnings
import threadpoolctl, torch, torchlmb

def state():
    loggers = {"": logging.root, **logging.root.manager.loggerDict}
    return {
        *os.environ.items(),
        *map(repr, warnings.filters),
        *((name, log.level) for name, log in loggers.items() if getattr(log, "level", 0)),
        *((pool["user_api"], pool["num_threads"]) for pool in threadpoolctl.threadpool_info()),
        ("torch", torch.get_num_threads()),
    }

if __name__ == "__main__":
    network, households = torchlmb.demo_island()
    model = torchlmb.BurdenModel(torchlmb.DCOPF(network), torchlmb.EnergyBurden(households["total_income"]))
    before = state()
    for workers in (None, 1):
        torchlmb.sweep(model, network.demand[None], f"store{workers}", workers=workers, progress=False)
        print(state() ^ before)
"""


def test_a_fresh_process_is_left_as_it_was(tmp_path):
    (tmp_path / "fresh.py").write_text(FRESH)
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    environment["PYTHONPATH"] = str(Path(torchlmb.__file__).parents[1])
    done = subprocess.run(
        [sys.executable, "fresh.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("set()\nset()\n", "")


def test_sweeps_that_overlap_restore_the_thread_count():
    inside, leave, seen, own = threading.Event(), threading.Event(), [], torch.get_num_threads()

    def other():
        with one_thread():
            inside.set()
            leave.wait(60)
        seen.append(torch.get_num_threads())

    torch.set_num_threads(2)
    try:
        with one_thread():
            (thread := threading.Thread(target=other)).start()
            inside.wait(60)
        leave.set()
        thread.join()
    finally:
        torch.set_num_threads(own)
    assert seen == [2]


def test_only_this_threads_notices_are_gathered(recwarn):
    notices = []
    with gathered(notices):
        warnings.warn("ours", Notice, stacklevel=1)
        warnings.warn("no notice", RuntimeWarning, stacklevel=1)
        (thread := threading.Thread(target=warnings.warn, args=("theirs", Notice))).start()
        thread.join()
    assert (notices, [str(each.message) for each in recwarn]) == (["ours"], ["no notice", "theirs"])


def test_negative_losses_are_told_once_from_anywhere(tmp_path, monkeypatch):
    network = torchlmb.read_network(case_path("case14"))
    model = model_of(network, income=np.full(14, 1e9), losses=True)
    demand = network.demand * torch.tensor([0.1, 0.1, 1, 0.1])[:, None]

    def told(name, **options):
        with pytest.warns(Notice) as caught:
            run(model, demand, tmp_path / name, chunk_size=1, **options)
        return ["losses are negative" in str(each.message) and bool(each.message.facts) for each in caught]

    assert told("alone") == [True]
    with LocalCluster(n_workers=1, **IN_PROCESS) as local:
        assert told("cluster", scheduler=local.scheduler_address) == [True]
    stop_after(monkeypatch, 4, interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(model, demand, tmp_path / "resumed", chunk_size=1)
    with pytest.warns(Notice, match="losses are negative"):
        run(model, demand, tmp_path / "resumed")
    assert contents(tmp_path / "resumed") == contents(tmp_path / "cluster") == contents(tmp_path / "alone")


def test_a_backend_that_fails_while_warming_up_is_told(tmp_path, monkeypatch):
    def broken(*arguments, **options):
        monkeypatch.undo()
        raise RuntimeError("made to fail")

    monkeypatch.setattr(backends.clarabel, "DefaultSolver", broken)
    with pytest.warns(Notice, match="a backend failed") as caught:
        run(model_of(), ramp(4), tmp_path / "s", chunk_size=2)
    assert len(caught) == 1


def test_unsolved_scenarios_are_told_on_every_run(tmp_path):
    for _ in range(2):
        with pytest.warns(
            Notice, match=r"^1 scenario\(s\) are infeasible, of 2\..*skipna=False.*shedding_price"
        ):
            run(model_of(), [[20, 100], [20, 300]], tmp_path / "s")
    assert xr.open_zarr(tmp_path / "s").burden.mean("scenario", skipna=False).isnull().all()


def test_a_cluster_that_is_paused_for_memory_stops_the_sweep(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "PAUSE_SECONDS", 0.5)
    local = LocalCluster(n_workers=1, memory_limit="10MB", **IN_PROCESS)
    with local:
        while not all(worker.status.name == "paused" for worker in local.workers.values()):
            time.sleep(0.05)
        with pytest.raises(MemoryError, match=r"every worker is paused.* 10 MB"):
            run(model_of(), ramp(4), tmp_path / "s", scheduler=local.scheduler_address)
    assert run(model_of(), ramp(4), tmp_path / "s").solved == 4
