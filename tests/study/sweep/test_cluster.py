"""Real scheduler and worker processes, on loopback only."""

import json
import socket
import time

import dask
import psutil
import pytest
from distributed import Client, LocalCluster

from tests.study.sweep.problems import contents, model_of, ramp, run
from torchlmb import InputError
from torchlmb.study.sweep import cluster
from torchlmb.study.sweep.store import Store

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
# For where starting another process would cost more than all the rest.
IN_PROCESS = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "processes": False}
IN_PROCESS |= {"scheduler_kwargs": {"dashboard": False}, "threads_per_worker": 1}


@pytest.fixture(autouse=True)
def patient():
    with dask.config.set({"distributed.comm.timeouts.connect": "120s"}):
        yield


@pytest.fixture
def scheduler(python, tmp_path):
    file = tmp_path / "scheduler.json"
    process = python("-m", "dask", "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", file)
    while not (file.exists() and file.read_text().rstrip().endswith("}")):
        assert process.poll() is None
        time.sleep(0.05)
    return json.loads(file.read_text())["address"]


def start_worker(python, address, folder, threads=1):
    flags = ("--no-nanny", "--nthreads", threads, "--memory-limit", 0, "--local-directory", folder)
    return python("-m", "dask", "worker", address, *LOOPBACK, *flags)


def test_a_worker_dies_in_mid_run_and_each_builds_the_model_once(
    tmp_path, monkeypatch, python, scheduler, uninterrupted
):
    model, demand, expected = uninterrupted
    doomed = start_worker(python, scheduler, tmp_path)
    write, submit = Store.write, Client.submit
    sent, saved, in_flight = [], [], []

    def counted_submit(self, *arguments, **options):
        sent.append(None)
        in_flight.append(len(sent) - len(saved))
        return submit(self, *arguments, **options)

    def builds():
        return list(observer.run(lambda: cluster._solver.cache_info().misses).values())

    def write_and_kill(self, files):
        saved.append(write(self, files))
        if len(saved) == 3:
            assert builds() == [1]
            # Stopped first, so that it dies holding a chunk.
            doomed.suspend()
            start_worker(python, scheduler, tmp_path, threads=2)
            observer.wait_for_workers(2, timeout=120)
        if len(saved) == 8:
            assert any(observer.processing().values())
            doomed.kill()

    monkeypatch.setattr(Client, "submit", counted_submit)
    monkeypatch.setattr(Store, "write", write_and_kill)
    with Client(scheduler, set_as_default=False) as observer:
        run(model, demand, tmp_path / "s", chunk_size=20, scheduler=scheduler)
        assert builds() == [1]
    assert doomed.poll() is not None
    assert contents(tmp_path / "s") == contents(expected)
    assert max(in_flight) <= 4 < len(sent) == 17


def test_a_lost_scheduler_is_named_and_loses_nothing(tmp_path, monkeypatch):
    write = Store.write

    def write_and_stop(self, files):
        write(self, files)
        local.sync(local.scheduler.close)

    with LocalCluster(n_workers=1, **IN_PROCESS) as local, monkeypatch.context() as patch:
        patch.setattr(Store, "write", write_and_stop)
        # The client tries this long to reconnect. The `patient` fixture restores the setting.
        dask.config.set({"distributed.comm.timeouts.connect": "3s"})
        with pytest.raises(ConnectionError, match="connection to the scheduler was lost"):
            run(model_of(), ramp(8), tmp_path / "s", chunk_size=2, scheduler=local.scheduler_address)
    assert run(model_of(), ramp(8), tmp_path / "s") == (8, 8, 0, 0, 2)


def test_local_workers_give_the_same_bytes_listen_on_loopback_and_leave(tmp_path, monkeypatch, uninterrupted):
    model, demand, expected = uninterrupted
    me, write = psutil.Process(), Store.write
    hosts, workers = set(), set()

    def write_and_look(self, files):
        write(self, files)
        workers.update(child for child in me.children() if "--multiprocessing-fork" in child.cmdline())
        for process in (me, *workers):
            hosts.update(c.laddr.ip for c in process.net_connections() if c.status == psutil.CONN_LISTEN)

    monkeypatch.setattr(Store, "write", write_and_look)
    run(model, demand, tmp_path / "s", chunk_size=20, workers=2)
    assert contents(tmp_path / "s") == contents(expected)
    assert (hosts, len(workers)) == ({"127.0.0.1"}, 2)
    assert not psutil.wait_procs(workers, timeout=60)[1]


def test_a_scheduler_that_is_not_there_is_named(tmp_path):
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"no Dask scheduler answers at tcp://127\.0\.0\.1"):
            run(model_of(), ramp(2), tmp_path / "s", scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert not (tmp_path / "s").exists()


def test_a_worker_with_another_release_refuses():
    with pytest.raises(InputError, match=r"the sweep has 0\.0\.0"):
        cluster.solve_chunk("0.0.0", b"", 0, ramp(1))


def test_the_client_keeps_no_chunk_that_it_has_sent():
    local = LocalCluster(n_workers=0, **IN_PROCESS)
    with local, cluster._client(None, local.scheduler_address) as client:
        client.submit(len, bytes(1000))
        client.nthreads()
        assert client.scheduler_comm.message_count > 0
        assert not client.scheduler_comm.recent_message_log
