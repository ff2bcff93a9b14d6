"""A made-up island, for trying the package with no files."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from torchlmb.census.buses import read_income, read_locations
from torchlmb.network.grid import Network
from torchlmb.network.read import read_network

FOLDER = Path(__file__).parent


def demo_island() -> tuple[Network, pd.DataFrame]:
    """A made-up island of 12 buses with one full line and quadratic costs, and its made-up households.

    The table is as from `read_income`. Its `total_income` column is what `EnergyBurden` takes.
    """
    network = replace(read_network(FOLDER / "island.m"), name="Made-up demo island")
    households = read_income(FOLDER / "income.csv", network)
    households[["lat", "lon"]] = read_locations(FOLDER / "locations.csv", network)
    return network, households
