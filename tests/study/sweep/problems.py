"""Made-up problems for the sweep's tests."""

from pathlib import Path

import numpy as np
import xarray as xr

import torchlmb
from tests import networks
from tests.cases import case_path

INCOME = np.array([2e6, 5e6])


def two_buses(**changes):
    """Buses 7 and 3, joined by a line of 50 MW."""
    ids = {"bus_ids": [7, 3], "from_bus": [7], "to_bus": [3], "generator_bus": [7, 3]}
    return networks.two_buses(**ids | changes)


def model_of(network=None, tariff=None, *, income=INCOME, hours=1, **options):
    opf = torchlmb.DCOPF(network or two_buses(), **options)
    return torchlmb.BurdenModel(opf, torchlmb.EnergyBurden(income), tariff, hours=hours)


def ramp(count):
    """Demand under which the line of `two_buses` is full."""
    return np.column_stack([20.0 + np.arange(count) % 16, 100.0 + 2 * (np.arange(count) % 64)])


def prices(demand):
    """Each unit's marginal cost while the line is full."""
    return np.column_stack([10 + 0.1 * (demand[:, 0] + 50), 30 + 0.2 * (demand[:, 1] - 50)])


def congested(count):
    """A model whose scenarios fall into many regimes, and some of them into none."""
    network = torchlmb.read_network(case_path("pglib_opf_case24_ieee_rts__api"))
    random = np.random.default_rng(0)
    scale = random.uniform(0.7, 1.0, (count, 1)) * random.uniform(0.85, 1.15, (count, 24))
    scale[::47] *= 1.5
    return model_of(network, income=np.linspace(1e8, 9e8, 24)), network.demand.numpy() * scale


def run(model, scenarios, out, **options):
    return torchlmb.sweep(model, scenarios, out, progress=False, **options)


def results(model, scenarios, out, **options):
    run(model, scenarios, out, **options)
    return xr.open_zarr(out, chunks=None).load()


def contents(folder):
    return {str(f.relative_to(folder)): f.read_bytes() for f in Path(folder).rglob("*") if f.is_file()}


def stamps(folder):
    """What tells whether a file or a folder was touched."""
    return {f: (f.stat().st_ino, f.stat().st_mtime_ns) for f in (folder, *folder.rglob("*"))}
