"""What a sweep costs around its solves, and how it scales with the scenarios and with a second worker.

    python scripts/benchmark_sweep.py [DATA] [--scenarios 100000 1000000] [--hard 20000 200000]

Hawaii's scenarios solve in microseconds, so reading and writing count. In RTS-GMLC's, every unit's
availability differs too, and solving dominates. A count of 0 leaves a case out.

Each sweep reads a CSV file and writes a new store, in a fresh process. Its time runs from the call to its
return, so it leaves out Python's start and includes the start of any workers. A further scenario's cost is
the difference between the two counts, which holds no start at all. Peak memory is the calling process's.
The scenarios are made up: the case's figures times random factors.
It needs Linux or macOS, and up to 5 kB of temporary disk a scenario.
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
import pandas as pd
import torch

import torchlmb

CASE = "hawaii40/Hawaii40_20231026.m"
TRACTS = ("honolulu/acs5_2023_honolulu_tracts.csv", "honolulu/cenpop2020_tracts_hawaii.csv")
LOCATIONS = "hawaii40/bus_coords.csv"
HARD_CASE = "rts_gmlc/RTS_GMLC.m"
BLOCK = 4096


class Measurement(NamedTuple):
    seconds: float
    cpu_seconds: float  # of the calling process, which more workers cannot share
    megabytes: float
    solved: int


def hawaii(data: Path) -> tuple[torchlmb.Network, torchlmb.BurdenModel]:
    """The grid, and Model 0 with Honolulu's households."""
    network = torchlmb.read_network(data / CASE)
    tracts = torchlmb.read_tracts(*(data / name for name in TRACTS))
    buses = torchlmb.assign_tracts(network, tracts, torchlmb.read_locations(data / LOCATIONS, network)).buses
    burden = torchlmb.EnergyBurden(buses["total_income"].to_numpy())
    return network, torchlmb.BurdenModel(torchlmb.DCOPF(network), burden)


def rts_gmlc(data: Path) -> tuple[torchlmb.Network, torchlmb.BurdenModel]:
    """The grid, and Model 0 with a made-up income at every bus."""
    network = torchlmb.read_network(data / HARD_CASE)
    burden = torchlmb.EnergyBurden(np.full(len(network.bus_ids), 1e9))
    return network, torchlmb.BurdenModel(torchlmb.DCOPF(network), burden)


def write_scenarios(network: torchlmb.Network, count: int, path: Path, *, units: bool = False) -> None:
    """A table of MW with a column for each load bus and, with `units`, for each unit in service."""
    loaded, random = network.buses.demand != 0, np.random.default_rng(0)
    running = np.flatnonzero(network.generators.in_service & units)
    with path.open("w") as file:
        print(*network.bus_ids[loaded], *(f"generator {unit + 1}" for unit in running), sep=",", file=file)
        for start in range(0, count, BLOCK):
            rows = min(BLOCK, count - start)
            level = random.uniform(0.7, 0.85 if units else 1.05, (rows, 1))
            demand = network.buses.demand[loaded] * level * random.uniform(0.9, 1.1, (rows, loaded.sum()))
            available = network.generation_max.numpy()[running] * random.uniform(0.9, 1, (rows, len(running)))
            np.savetxt(file, np.hstack([demand, available]), fmt="%.4f", delimiter=",")


def measure(model: torchlmb.BurdenModel, table: Path, workers: int | None) -> Measurement:
    """One sweep, in the process that calls this."""
    warnings.simplefilter("ignore", torchlmb.Notice)
    sweep, out = torchlmb.sweep, table.with_suffix(".zarr")
    start, cpu = time.perf_counter(), time.process_time()
    counts = sweep(model, table, out, workers=workers, progress=False)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    shutil.rmtree(out)
    return Measurement(seconds, cpu, peak_bytes() / 1e6, counts.solved)


def bare_seconds(network: torchlmb.Network, model: torchlmb.BurdenModel, table: Path) -> float:
    """A scenario's share of `model.marginals` on one thread, for new rows that are already in memory."""
    frame = pd.read_csv(table, nrows=4 * BLOCK)
    loaded, running = network.buses.demand != 0, network.generators.in_service
    demand, limits = network.demand.repeat(len(frame), 1), {}
    demand[:, loaded] = torch.tensor(frame.to_numpy()[:, : loaded.sum()])
    if frame.shape[1] > loaded.sum():
        high = network.generation_max.repeat(len(frame), 1)
        high[:, running] = torch.tensor(frame.to_numpy()[:, loaded.sum() :])
        limits = {"generation_max": high, "generation_min": high.minimum(network.generation_min)}
    masking = torchlmb.BurdenModel(
        torchlmb.DCOPF(network, on_failure="mask", search="compiled"), model.burden
    )
    times = []
    with torch.no_grad():
        for rows in torch.arange(len(frame)).chunk(4):
            start = time.perf_counter()
            masking.marginals(demand[rows], **{name: limit[rows] for name, limit in limits.items()})
            times.append((time.perf_counter() - start) / len(rows))
    return float(np.median(times[1:]))


def compare(name: str, network: torchlmb.Network, model: torchlmb.BurdenModel, few: int, many: int) -> None:
    """Print a case's table and ratios."""
    print(f"\n{name}\n\n| scenarios | workers | seconds | caller's CPU seconds | peak MB | solved |")
    print("|---|---|---|---|---|---|")
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for count in (few, many):
            write_scenarios(network, count, table := Path(folder) / f"{count}.csv", units=name != "Hawaii")
            for workers in (None, 1, 2):
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                    run = found[count, workers] = fresh.submit(measure, model, table, workers).result()
                cells = f"{run.seconds:.1f} | {run.cpu_seconds:.1f} | {run.megabytes:.0f} | {run.solved:,}"
                print(f"| {count:,} | {workers or 'none'} | {cells} |", flush=True)
        bare = bare_seconds(network, model, table)

    def ratio(field: str, first: tuple[int, int | None], second: tuple[int, int | None]) -> str:
        return f"{getattr(found[first], field) / getattr(found[second], field):.2f}×"

    alone, one, two = ((found[many, n].seconds - found[few, n].seconds) / (many - few) for n in (None, 1, 2))
    print(
        f"\n{many / few:g}× the scenarios: {ratio('seconds', (many, None), (few, None))} the time, "
        f"{ratio('megabytes', (many, None), (few, None))} the peak memory "
        f"({ratio('megabytes', (many, 1), (few, 1))} with a worker).\n"
        f"A further scenario: {1e6 * alone:.1f} µs, which is {alone / bare:.2f}× the {1e6 * bare:.1f} µs of "
        f"marginals alone; {1e6 * one:.1f} µs with one worker, and {1e6 * two:.1f} µs with two.\n"
        f"Two workers: {ratio('seconds', (many, 1), (many, 2))} the speed of one, and "
        f"{ratio('seconds', (many, None), (many, 2))} that of no cluster; once started, "
        f"{one / two:.2f}× and {alone / two:.2f}×."
    )


def peak_bytes() -> int:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux getrusage would carry the parent's peak over into a new process.
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument(
        "data",
        nargs="?",
        default=os.environ.get("TORCHLMB_DATA"),
        help="holds hawaii40/, honolulu/, rts_gmlc/",
    )
    for flag, default in (("--scenarios", [100_000, 1_000_000]), ("--hard", [20_000, 200_000])):
        parser.add_argument(flag, nargs=2, type=int, default=default, metavar=("FEW", "MANY"))
    arguments = parser.parse_args()
    if not arguments.data:
        parser.error("give the data folder, or set TORCHLMB_DATA")
    warnings.simplefilter("ignore", torchlmb.Notice)  # about tracts, which do not bear on speed
    torch.set_num_threads(1)
    print(f"{os.cpu_count()} cores")
    cases = {"Hawaii": (hawaii, arguments.scenarios), "RTS-GMLC": (rts_gmlc, arguments.hard)}
    for name, (load, (few, many)) in cases.items():
        if few and not 4 <= few < many:
            parser.error("FEW must be at least 4, and less than MANY")
        if few:
            compare(name, *load(Path(arguments.data)), few, many)


if __name__ == "__main__":
    main()
