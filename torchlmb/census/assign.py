"""Tracts to buses."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from torchlmb.census import quantities
from torchlmb.census.buses import bus_frame, coverage_notices, has_load
from torchlmb.errors import InputError, argument, check_kind, listing, remedy
from torchlmb.network.grid import Floats, Ints, Network

EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True, eq=False)
class Assignment:
    """Who lives behind each bus. Incomes are $ a year.

    `buses` is indexed by bus id in the network's order: `households`, `household_income` (NaN where there
    are none), `total_income` (inf there, as `EnergyBurden` takes it), `lat` and `lon`.

    `groups` has a row for each tract at each of its buses: `geoid`, `bus` (id), `position` (of the bus),
    `households`, `household_income`, `total_income`, `share` (of the bus's demand, in proportion to
    households), `distance_km`, and `imputed` (true where the income is the bus's mean).

    `notices` starts with those of the tables that went in.
    """

    buses: pd.DataFrame
    groups: pd.DataFrame
    notices: tuple[str, ...]


def assign_tracts(
    network: Network,
    tracts: pd.DataFrame,
    locations: pd.DataFrame | None = None,
    *,
    max_distance_km: float = 50.0,
) -> Assignment:
    """Give each tract to the nearest bus with load; buses at one site divide it in proportion to load.

    `tracts` is as from `read_tracts`, with all four columns. `locations` is as from `read_locations`, and
    defaults to the case's own coordinates.
    """
    check_kind(network, "network", Network, "read_network")
    if not isinstance(max_distance_km, Real) or not max_distance_km > 0:
        raise InputError(argument("max_distance_km") + f" must be a positive number, got {max_distance_km!r}")
    notices: list[str] = []
    lat, lon = _bus_coordinates(network, locations)
    placed = has_load(network) & ~np.isnan(lat + lon)
    if not placed.any():
        raise InputError(
            "no bus with load has coordinates: give "
            + argument("locations")
            + ", a table of bus, lat and lon"
        )
    unplaced = network.bus_ids[has_load(network) & ~placed]
    if len(unplaced):
        notices.append(
            f"Load buses with no location, whose tracts go to other buses: {len(unplaced):,} "
            f"({listing(unplaced)})."
        )

    position = np.flatnonzero(placed)
    sites, site = np.unique(np.column_stack([lat, lon])[placed], axis=0, return_inverse=True)
    load = network.buses.demand[placed]
    buses = pd.DataFrame({"site": site, "position": position, "part": load / np.bincount(site, load)[site]})
    near = _within_reach(_usable(tracts, notices), sites, max_distance_km, notices)
    groups = _impute(near, notices).merge(buses, on="site")
    groups = groups.assign(households=groups["households"] * groups["part"])

    at, count = groups["position"].to_numpy(), len(network.bus_ids)
    total = groups["households"] * groups["income"]
    households = np.bincount(at, groups["households"], count).astype(np.float64)
    income = np.bincount(at, total, count) / np.where(households > 0, households, np.nan)
    notices += coverage_notices(network, households)
    quantities.announce(notices)
    earlier = [
        n for table in (tracts, locations) if table is not None for n in table.attrs.get("notices", ())
    ]
    return Assignment(
        bus_frame(network, households, income, lat, lon),
        pd.DataFrame(
            {
                "geoid": groups["geoid"],
                "bus": network.bus_ids[at],
                "position": at,
                "households": groups["households"],
                "household_income": groups["income"],
                "total_income": total,
                "share": groups["households"] / households[at],
                "distance_km": groups["distance_km"],
                "imputed": groups["imputed"],
            }
        ),
        (*earlier, *notices),
    )


def _numeric(frame: pd.DataFrame, name: str, columns: Sequence[str], source: str) -> pd.DataFrame:
    """The given columns as floats, with coordinates in range."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{name} must be a DataFrame from {source}, got a {type(frame).__name__}")
    absent = [name for name in columns if name not in frame]
    if absent:
        where = remedy("tracts", source) if source == "read_tracts" else source
        raise InputError(f"{name} has no {' or '.join(absent)}: give " + where + " a file that holds them")
    try:
        values = pd.DataFrame(
            frame[list(columns)].to_numpy(np.float64, na_value=np.nan), frame.index, columns
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers in {', '.join(columns)}: {error}") from None
    quantities.check_coordinates(
        values["lat"].to_numpy(),
        values["lon"].to_numpy(),
        lambda index, _, cause: InputError(f"{name}, at {frame.index[index]}: {cause}"),
    )
    # Programs write (0, 0), which is open sea, for a place that they have no coordinates for.
    values.loc[(values["lat"] == 0) & (values["lon"] == 0), ["lat", "lon"]] = np.nan
    return values


def _bus_coordinates(network: Network, locations: pd.DataFrame | None) -> tuple[Floats, Floats]:
    name = "the case's coordinates" if locations is None else "locations"
    if locations is None:
        locations = pd.DataFrame({"lat": network.buses.lat, "lon": network.buses.lon}, network.bus_ids)
    elif isinstance(locations, pd.DataFrame) and "bus" in locations:
        locations = locations.set_index("bus")
    values = _numeric(locations, name, ("lat", "lon"), "read_locations")
    ids = values.index
    for wrong, cause in (
        (ids.duplicated(), "twice"),
        (~ids.isin(network.bus_ids), "which the network lacks"),
    ):
        if wrong.any():
            raise InputError(f"locations is indexed by bus id, and has {listing(ids[wrong])}, {cause}")
    values = values.reindex(network.bus_ids)
    return values["lat"].to_numpy(), values["lon"].to_numpy()


def _usable(tracts: pd.DataFrame, notices: list[str]) -> pd.DataFrame:
    """The tracts with households and a location, once each."""
    values = _numeric(tracts, "tracts", ("income", "households", "lat", "lon"), "read_tracts")
    values = values.rename_axis("geoid").reset_index()
    amounts = values[["income", "households"]]
    wrong = (values["income"] <= 0) | (values["households"] < 0) | np.isinf(amounts).any(axis=1)
    if wrong.any():
        raise InputError(
            f"tracts {listing(values['geoid'][wrong])}: income must be positive and households not negative, "
            "both finite, or NaN where unknown"
        )
    repeated = values.duplicated()
    contradicts = values["geoid"].duplicated() & ~repeated
    if contradicts.any():
        raise InputError(f"tracts has duplicates with other values: {listing(values['geoid'][contradicts])}")
    _report(values[repeated], "Duplicate tracts, counted once", notices)
    values = values[~repeated]

    uncounted = values["geoid"][values["households"].isna()]
    if len(uncounted):
        notices.append(
            f"Tracts left out as unmatched to a number of households: {len(uncounted):,} "
            f"({listing(uncounted, 3)})."
        )
    _report(values[values["households"] == 0], "Tracts where nobody lives", notices)
    values = values[values["households"] > 0]
    lost = values["lat"].isna() | values["lon"].isna()
    _report(values[lost], "Tracts left out as unmatched to a location", notices)
    if lost.all():
        raise InputError("no tract has both households and a location")
    return values[~lost]


def _within_reach(tracts: pd.DataFrame, sites: Floats, reach: float, notices: list[str]) -> pd.DataFrame:
    points = tracts[["lat", "lon"]].to_numpy()
    distance, site = _nearest(points, sites)
    far = distance > reach
    if far.all():
        if _nearest(points, sites[:, ::-1])[0].min() <= reach:
            cause = "latitude and longitude look swapped in the tracts or the locations"
        elif _nearest(points, sites * [1, -1])[0].min() <= reach:
            cause = "the longitudes of the tracts or the locations have lost their sign (west is negative)"
        else:
            cause = "check that they cover the same area, or raise " + argument("max_distance_km")
        raise InputError(
            f"no tract is within {reach:g} km of a bus with load (the nearest is {distance.min():,.0f} km "
            "away): " + cause
        )
    _report(tracts[far], f"Distant tracts, left out as over {reach:g} km from any bus with load", notices)
    return tracts.assign(site=site, distance_km=distance)[~far]


def _impute(tracts: pd.DataFrame, notices: list[str]) -> pd.DataFrame:
    """Count a tract with no income at the mean of its site, which is the mean of each bus there."""
    imputed = tracts["income"].isna()
    if imputed.all():
        raise InputError("no tract within reach of the network has an income")
    known = tracts[~imputed]
    total = (known["households"] * known["income"]).groupby(known["site"]).sum()
    mean = total / known["households"].groupby(known["site"]).sum()
    tracts = tracts.assign(income=tracts["income"].fillna(tracts["site"].map(mean)), imputed=imputed)
    alone = tracts["income"].isna()
    _report(tracts[imputed & ~alone], "Tracts with no income figure, counted at their bus's mean", notices)
    _report(tracts[alone], "Tracts with no income figure, left out as their bus has no other", notices)
    return tracts[~alone]


def _nearest(points: Floats, sites: Floats) -> tuple[Floats, Ints]:
    """The great-circle km to the nearest site, and its index. The shortest chord is the shortest arc."""
    chord, site = KDTree(_on_sphere(sites)).query(_on_sphere(points))
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1)), site


def _on_sphere(points: Floats) -> Floats:
    lat, lon = np.radians(points).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _report(tracts: pd.DataFrame, what: str, notices: list[str]) -> None:
    if len(tracts):
        households = tracts["households"].sum()
        held = f", with {households:,.0f} households" if households else ""
        notices.append(f"{what}: {len(tracts):,} ({listing(tracts['geoid'], 3)}){held}.")
