"""How much of each bus's demand its households use."""

import math
import warnings

import numpy as np
import pandas as pd

from torchlmb.census.assign import Assignment
from torchlmb.census.buses import has_load
from torchlmb.equity.burden import HOURS_A_YEAR, EnergyBurden
from torchlmb.errors import InputError, Notice, argument, listing
from torchlmb.network.grid import Floats, Network

# A tenth of, and three times, the 10 MWh or so that a home in the United States uses in a year.
PLAUSIBLE_MWH = (1.0, 30.0)

_KWH, _SHARE = argument("household_kwh"), argument("residential_share")


def bus_table(network: Network, households: pd.DataFrame | Assignment) -> pd.DataFrame:
    """`households`, `household_income`, `lat` and `lon`, with a row for each of the network's buses."""
    buses = households.buses if isinstance(households, Assignment) else households
    if not isinstance(buses, pd.DataFrame) or not {"households", "household_income"} <= set(buses):
        raise InputError(
            "households must be an Assignment, or a DataFrame with the columns households and "
            "household_income, as from read_income"
        )
    if not np.array_equal(buses.index, network.bus_ids):
        raise InputError("households must be indexed by the network's bus ids, in its order")
    buses = buses.reindex(columns=["households", "household_income", "lat", "lon"]).astype(np.float64)
    count, income = buses["households"], buses["household_income"]
    if (wrong := ~((count == 0) | ((count > 0) & (income > 0) & np.isfinite(count * income)))).any():
        raise InputError(
            f"households at bus {listing(buses.index[wrong])}: the number must be 0, or positive with a "
            "positive household_income"
        )
    if not count.any():
        raise InputError("no bus has households")
    return buses


def bus_burden(
    network: Network,
    households: pd.DataFrame | Assignment,
    residential_share: float | None = None,
    household_kwh: float | None = None,
) -> EnergyBurden:
    """One customer group a bus. It warns if the energy that this gives a household is implausible."""
    buses = bus_table(network, households)
    count = buses["households"].to_numpy()
    share = _shares(network, count, residential_share, household_kwh)
    for notice in use_notices(network, count, share):
        warnings.warn(notice, Notice, stacklevel=2)
    return EnergyBurden(np.where(count > 0, count * buses["household_income"], np.inf), share=share)


def use_notices(network: Network, count: Floats, share: Floats) -> list[str]:
    """What is unlikely about (N,) households using (N,) shares of their buses' demand."""
    homes = has_load(network) & (count > 0)
    ids, (low, high) = network.bus_ids[homes], PLAUSIBLE_MWH
    mwh = (network.buses.demand * share)[homes] * HOURS_A_YEAR / count[homes]
    notices: list[str] = []
    if (odd := (mwh < low) | (mwh > high)).any():
        least, most = (f"{value:,.0f}" if value >= 5 else f"{value:.2g}" for value in (mwh.min(), mwh.max()))
        notices.append(
            f"A household is billed for {least if least == most else f'{least} to {most}'} MWh a year, which "
            f"is implausible (outside {low:g} to {high:g}) at {odd.sum():,} of {len(ids):,} buses "
            f"({listing(ids[odd], 3)}). Burden is in proportion to it. A bus's load may include business "
            "and industry, or be a peak: set " + _KWH + " or " + _SHARE + " to what homes use."
        )
    if (over := share[homes] > 1 + 1e-9).any():
        notices.append(
            "Buses whose households, at this " + _KWH + f", use more than the whole load: {over.sum():,} "
            f"({listing(ids[over], 3)}). They are billed for their use; the load on the grid is unchanged."
        )
    return notices


def _shares(network: Network, count: Floats, share: float | None, kwh: float | None) -> Floats:
    if kwh is None:
        if share is not None and not 0 < share <= 1:
            raise InputError(_SHARE + f" must be a fraction above 0 and at most 1, but is {share}")
        return np.full(len(count), 1.0 if share is None else share, dtype=np.float64)
    if share is not None:
        raise InputError("give " + _SHARE + " or " + _KWH + ", not both")
    if not 0 < kwh < math.inf:
        raise InputError(_KWH + f" must be positive and finite, but is {kwh}")
    homes = has_load(network) & (count > 0)
    energy = network.buses.demand * HOURS_A_YEAR
    return np.divide(count * kwh / 1000, energy, out=np.ones(len(count)), where=homes)
