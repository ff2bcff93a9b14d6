import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from torchlmb.cli import main

CASE = """function mpc = two_buses
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [7 3 20 0 0 0 1 1 0 138 1 1.1 0.9; 3 2 100 0 0 0 1 1 0 138 1 1.1 0.9];
mpc.gen = [7 0 0 0 0 1 100 1 200 0; 3 0 0 0 0 1 100 1 200 0];
mpc.branch = [7 3 0 0.1 0 50 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 3 0.05 10 0; 2 0 0 3 0.1 30 0];
"""


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.m").write_text(CASE)
    (tmp_path / "income.csv").write_text("bus,households,household_income\n7,10000,50000\n3,50000,40000\n")
    (tmp_path / "futures.csv").write_text("scenario,3\nmild,100\nheat wave,300\n")
    return ["sweep", "case.m", "--income", "income.csv", "--scenarios", "futures.csv", "--out", "store.zarr"]


def test_the_command_writes_counts_and_resumes(command, capsys):
    assert main([*command, "--matrices"]) == 0
    printed = capsys.readouterr()
    assert "2 scenarios: 1 solved, 1 infeasible, 0 solver failures." in printed.out
    assert "keep the case's demand: 7" in printed.out
    assert "2/2" in printed.err
    store = xr.open_zarr("store.zarr")
    assert_allclose(store.lmb[0], [19 * 8760 / 5e8, 60 * 8760 / 2e9])
    assert store.lmb_matrix.shape == (2, 2, 2)

    assert main([*command, "--matrices"]) == 0
    assert "An earlier run had finished 2 of them." in capsys.readouterr().out
    assert main([*command, "--matrices", "--shedding-price", "1e4"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "other inputs (it differs in options)" in line


def test_a_missing_extra_is_one_line(command, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main([*command, "--workers", "2"]) == 1
    assert (
        capsys.readouterr().err
        == "error: sweeps need distributed: in torchlmb's folder, pip install '.[sweep]'\n"
    )


def has_saved(process):
    return any(Path("store.zarr/lmp").glob("c.*"))


def has_a_worker(process):
    with suppress(psutil.NoSuchProcess):
        return any(
            "--multiprocessing-fork" in each.cmdline() for each in psutil.Process(process.pid).children()
        )
    return False


@pytest.mark.skipif(not hasattr(os, "killpg"), reason="needs process groups")
@pytest.mark.parametrize(
    ("flags", "ready"),
    [([], has_saved), (["--workers", "1"], has_saved), (["--workers", "1"], has_a_worker)],
    ids=["alone", "workers", "workers starting"],
)
def test_ctrl_c_says_how_to_resume_with_no_traceback(command, flags, ready):
    Path("futures.csv").write_text("scenario,3\n" + "mild,100\n" * 20_000)
    # A test run in the background would hand down an ignored SIGINT.
    code = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from torchlmb.cli import main; sys.exit(main())"
    )
    line = [sys.executable, "-c", code, *command, "--chunk-size", "1", *flags]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            while not ready(process):
                assert process.poll() is None
                time.sleep(0.05)
            os.killpg(process.pid, signal.SIGINT)  # as a terminal does
            _, printed = process.communicate(timeout=120)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 130
    assert printed.splitlines()[1:] == ["Interrupted. Finished chunks are kept: the same command resumes."]


def test_columns_are_ignored_and_renamed_by_flags(command, capsys):
    Path("futures.csv").write_text("scenario,East,temp\nmild,100,20\nheat wave,300,41\n")
    assert main(command) == 1
    assert "--ignore-column NAME" in capsys.readouterr().err
    assert main([*command, "--rename-column", "East"]) == 1
    assert "takes NAME=NEW" in capsys.readouterr().err
    assert main([*command, "--ignore-column", "temp", "--rename-column", "East=bus 3"]) == 0
    assert (
        "skipna=False. To price demand that cannot be served, set --shedding-price" in capsys.readouterr().out
    )
    assert_allclose(xr.open_zarr("store.zarr").swap_dims(scenario="scenario_name").lmp.loc["mild"], [17, 40])
