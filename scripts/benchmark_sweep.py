"""How a sweep of Hawaii scales with the number of scenarios, and with a second worker.

    python scripts/benchmark_sweep.py [DATA] [--scenarios 100000 1000000]

Each sweep reads a CSV file and writes a new store, in a fresh process. Its time runs from the call to its
return, so it leaves out Python's start and includes the start of any workers. Peak memory is that of the
calling process. The scenarios are made up: the case's demand times a common and a per-bus random factor.
It needs Linux or macOS, and 2 kB of temporary disk a scenario.
"""

import argparse
import multiprocessing
import os
import resource
import shutil
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

import torchlmb

CASE = "hawaii40/Hawaii40_20231026.m"
TRACTS = ("honolulu/acs5_2023_honolulu_tracts.csv", "honolulu/cenpop2020_tracts_hawaii.csv")
LOCATIONS = "hawaii40/bus_coords.csv"
BLOCK = 10_000


class Measurement(NamedTuple):
    seconds: float
    megabytes: float
    solved: int


def hawaii(data: Path) -> tuple[torchlmb.Network, torchlmb.BurdenModel]:
    """The grid, and Model 0 with Honolulu's households."""
    network = torchlmb.read_network(data / CASE)
    tracts = torchlmb.read_tracts(*(data / name for name in TRACTS))
    buses = torchlmb.assign_tracts(network, tracts, torchlmb.read_locations(data / LOCATIONS, network)).buses
    burden = torchlmb.EnergyBurden(buses["total_income"].to_numpy())
    return network, torchlmb.BurdenModel(torchlmb.DCOPF(network), burden)


def write_scenarios(network: torchlmb.Network, count: int, path: Path) -> None:
    """A table of MW with a column for each load bus."""
    loaded, random = network.buses.demand != 0, np.random.default_rng(0)
    with path.open("w") as file:
        print(*network.bus_ids[loaded], sep=",", file=file)
        for start in range(0, count, BLOCK):
            rows = min(BLOCK, count - start)
            factor = random.uniform(0.7, 1.05, (rows, 1)) * random.uniform(0.9, 1.1, (rows, loaded.sum()))
            np.savetxt(file, network.buses.demand[loaded] * factor, fmt="%.4f", delimiter=",")


def measure(model: torchlmb.BurdenModel, table: Path, workers: int | None) -> Measurement:
    """One sweep, in the process that calls this."""
    out, start = table.with_suffix(".zarr"), time.perf_counter()
    counts = torchlmb.sweep(model, table, out, workers=workers, progress=False)
    seconds = time.perf_counter() - start
    shutil.rmtree(out)
    return Measurement(seconds, peak_bytes() / 1e6, counts.solved)


def peak_bytes() -> int:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux getrusage would carry the parent's peak over into a new process.
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", nargs="?", default=os.environ.get("TORCHLMB_DATA"), help="holds hawaii40/")
    parser.add_argument(
        "--scenarios", nargs=2, type=int, default=[100_000, 1_000_000], metavar=("FEW", "MANY")
    )
    arguments = parser.parse_args()
    if not arguments.data:
        parser.error("give the data folder, or set TORCHLMB_DATA")
    few, many = arguments.scenarios
    warnings.simplefilter("ignore", torchlmb.Notice)  # about tracts, which do not bear on speed
    network, model = hawaii(Path(arguments.data))

    print(f"{os.cpu_count()} cores\n")
    print("| scenarios | workers | seconds | peak MB | solved |\n|---|---|---|---|---|")
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for count, workers in ((few, None), (many, None), (few, 1), (many, 1), (many, 2)):
            if not (table := Path(folder) / f"{count}.csv").exists():
                write_scenarios(network, count, table)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                found.append(fresh.submit(measure, model, table, workers).result())
            seconds, megabytes, solved = found[-1]
            print(
                f"| {count:,} | {workers or 'none'} | {seconds:.1f} | {megabytes:.0f} | {solved:,} |",
                flush=True,
            )

    small, large, short, one, two = found
    print(
        f"\n{many / few:g}× the scenarios: {large.seconds / small.seconds:.2f}× the time, "
        f"{large.megabytes / small.megabytes:.2f}× the peak memory "
        f"({one.megabytes / short.megabytes:.2f}× with a worker).\n"
        f"Two workers: {one.seconds / two.seconds:.2f}× the speed of one, "
        f"{large.seconds / two.seconds:.2f}× that of no cluster."
    )


if __name__ == "__main__":
    main()
