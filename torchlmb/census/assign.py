"""Tracts to buses."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torchlmb.census import assignments, margins, quantities
from torchlmb.census.buses import bus_frame, coverage_notices, has_load
from torchlmb.census.nearest import distances, nearest_sites
from torchlmb.errors import InputError, argument, check_kind, listing, remedy
from torchlmb.network.grid import Floats, Network

_MARGINS = ("income_margin", "households_margin", "aggregate_margin")


@dataclass(frozen=True, eq=False)
class Assignment:
    """Who lives behind each bus. Incomes are $ a year.

    `buses` is indexed by bus id in the network's order: `households`, `household_income` (NaN where there
    are none), `total_income` (inf there, as `EnergyBurden` takes it), `lat` and `lon`.

    `groups` has a row for each tract at each of its buses: `geoid`, `bus` (id), `position` (of the bus),
    `households`, `household_income`, `total_income`, `share` (of the bus's demand, in proportion to
    households), `distance_km`, and `imputed` (true where the income is the bus's mean).

    `notices` starts with those of the tables that went in. `left_out` has the `geoid`, `households` and
    `reason` of every tract that is in no group. `tracts` is the table that went in, with each GEOID once.
    """

    buses: pd.DataFrame
    groups: pd.DataFrame
    notices: tuple[str, ...]
    left_out: pd.DataFrame | None = None
    tracts: pd.DataFrame | None = None
    nearest: bool = True  # false for the user's own assignment

    def of_groups(self, column: str) -> Floats:
        """A numeric column of `tracts` for each row of `groups`, NaN if there is no such column."""
        if self.tracts is None or column not in self.tracts:
            return np.full(len(self.groups), np.nan)
        return _floats(self.tracts, "tracts", [column])[column].reindex(self.groups["geoid"]).to_numpy()

    def margins(self) -> tuple[Floats, Floats]:
        """The margin of error of each group's `household_income`, and of each bus's `total_income`."""
        given = [name for name in _MARGINS if self.tracts is not None and name in self.tracts]
        tracts = pd.DataFrame({name: self.of_groups(name) for name in ("income", "households", *given)})
        part = self.groups["households"].to_numpy() / tracts["households"]
        squares = np.bincount(
            self.groups["position"], (part * margins.of_total(tracts)) ** 2, len(self.buses)
        )
        return margins.of_income(tracts).to_numpy(), np.where(squares > 0, np.sqrt(squares), np.nan)


class _Account:
    """The notices, and the tracts that have been left out."""

    def __init__(self) -> None:
        self.notices: list[str] = []
        self.left_out: list[pd.DataFrame] = []

    def note(self, tracts: pd.DataFrame, what: str) -> None:
        if len(geoids := tracts["geoid"].unique()):
            households = tracts["households"].sum()
            held = f", with {households:,.0f} households" if households else ""
            self.notices.append(f"{what}: {len(geoids):,} ({listing(geoids, 3)}){held}.")

    def drop(self, tracts: pd.DataFrame, which: Any, what: str, reason: str) -> pd.DataFrame:
        """The other tracts."""
        self.note(tracts[which], what)
        self.left_out.append(tracts.loc[which, ["geoid", "households"]].assign(reason=reason))
        return tracts[~which]


def assign_tracts(
    network: Network,
    tracts: pd.DataFrame,
    locations: pd.DataFrame | None = None,
    *,
    max_distance_km: float = 50.0,
    assignment: pd.DataFrame | None = None,
) -> Assignment:
    """Give each tract to the nearest bus with load; buses at one site divide it in proportion to load.

    `tracts` is as from `read_tracts`, with all four columns. `locations` is as from `read_locations`, and
    defaults to the case's own coordinates. An `assignment`, as from `read_assignment`, says instead where
    each tract goes, and then nothing needs coordinates.
    """
    check_kind(network, "network", Network, "read_network")
    if not isinstance(max_distance_km, Real) or not max_distance_km > 0:
        raise InputError(argument("max_distance_km") + f" must be a positive number, got {max_distance_km!r}")
    account, points = _Account(), np.column_stack(_bus_coordinates(network, locations))
    if assignment is None:
        groups = _to_nearest(network, tracts, points, max_distance_km, account)
    else:
        groups = _as_given(network, tracts, points, assignment, account)

    at, count = groups["position"].to_numpy(), len(network.bus_ids)
    total = groups["households"] * groups["income"]
    households = np.bincount(at, groups["households"], count).astype(np.float64)
    income = np.bincount(at, total, count) / np.where(households > 0, households, np.nan)
    notices = account.notices + coverage_notices(network, households)
    quantities.announce(notices)
    tables = (table for table in (tracts, locations, assignment) if table is not None)
    return Assignment(
        bus_frame(network, households, income, *points.T),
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
        (*(notice for table in tables for notice in table.attrs.get("notices", ())), *notices),
        pd.concat(account.left_out, ignore_index=True),
        tracts[~tracts.index.duplicated()],
        assignment is None,
    )


def _to_nearest(
    network: Network, tracts: pd.DataFrame, points: Floats, reach: float, account: _Account
) -> pd.DataFrame:
    placed = has_load(network) & ~np.isnan(points).any(axis=1)
    if not placed.any():
        raise InputError(
            "no bus with load has coordinates: give "
            + argument("locations")
            + ", a table of bus, lat and lon"
        )
    if len(unplaced := network.bus_ids[has_load(network) & ~placed]):
        account.notices.append(
            f"Load buses with no location, whose tracts go to other buses: {len(unplaced):,} "
            f"({listing(unplaced)})."
        )
    sites, site = np.unique(points[placed], axis=0, return_inverse=True)
    load = network.buses.demand[placed]
    part = load / np.bincount(site, load)[site]
    buses = pd.DataFrame({"site": site, "position": np.flatnonzero(placed), "part": part})

    tracts = _with_households(tracts, account)
    lost = tracts["lat"].isna() | tracts["lon"].isna()
    tracts = account.drop(tracts, lost, "Tracts left out as unmatched to a location", "no location")
    if not len(tracts):
        raise InputError("no tract has both households and a location")
    distance, site = nearest_sites(tracts[["lat", "lon"]].to_numpy(), sites, reach)
    far = f"over {reach:g} km from any bus with load"
    tracts = tracts.assign(site=site, distance_km=distance)
    tracts = account.drop(tracts, distance > reach, f"Distant tracts, left out as {far}", far)
    groups = _impute(tracts, account).merge(buses, on="site")
    return groups.assign(households=groups["households"] * groups["part"])


def _as_given(
    network: Network, tracts: pd.DataFrame, points: Floats, assignment: pd.DataFrame, account: _Account
) -> pd.DataFrame:
    if isinstance(tracts, pd.DataFrame) and "lat" not in tracts:
        tracts = tracts.assign(lat=np.nan, lon=np.nan)
    peopled = _with_households(tracts, account)
    parts = assignments.parts(assignment, network, tracts.index, account.notices)
    unknown = parts.drop_duplicates("geoid").assign(households=np.nan)
    why = "not in the census tables"
    account.drop(unknown, ~unknown["geoid"].isin(tracts.index), f"Assigned tracts, left out as {why}", why)
    why = "not in the assignment"
    peopled = account.drop(peopled, ~peopled["geoid"].isin(parts["geoid"]), f"Tracts left out as {why}", why)
    groups = peopled.merge(parts, on="geoid")
    groups = groups.assign(
        households=groups["households"] * groups["part"],
        site=groups["position"],
        distance_km=distances(groups[["lat", "lon"]].to_numpy(), points[groups["position"]]),
    )
    return _impute(groups, account).reset_index(drop=True)


def _floats(frame: pd.DataFrame, name: str, columns: Sequence[str]) -> pd.DataFrame:
    try:
        return pd.DataFrame(frame[list(columns)].to_numpy(np.float64, na_value=np.nan), frame.index, columns)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers in {', '.join(columns)}: {error}") from None


def _numeric(frame: pd.DataFrame, name: str, columns: Sequence[str], source: str) -> pd.DataFrame:
    """The given columns as floats, with coordinates in range."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{name} must be a DataFrame from {source}, got a {type(frame).__name__}")
    absent = [name for name in columns if name not in frame]
    if absent:
        where = remedy("tracts", source) if source == "read_tracts" else source
        raise InputError(f"{name} has no {' or '.join(absent)}: give " + where + " a file that holds them")
    values = _floats(frame, name, columns)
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


def _with_households(tracts: pd.DataFrame, account: _Account) -> pd.DataFrame:
    """The tracts that have any, once each."""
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
    account.note(values[repeated], "Duplicate tracts, counted once")
    values = values[~repeated]
    what = "Tracts left out as unmatched to a number of households"
    values = account.drop(values, values["households"].isna(), what, "no number of households")
    # People may well live there, in barracks, dormitories or prisons.
    return account.drop(values, values["households"] == 0, "Tracts with no households", "no households")


def _impute(tracts: pd.DataFrame, account: _Account) -> pd.DataFrame:
    """Count a tract with no income at the mean of its site, which is the mean of each bus there."""
    imputed = tracts["income"].isna()
    if imputed.all():
        raise InputError("no tract within reach of the network has an income")
    known = tracts[~imputed]
    total = (known["households"] * known["income"]).groupby(known["site"]).sum()
    mean = total / known["households"].groupby(known["site"]).sum()
    tracts = tracts.assign(income=tracts["income"].fillna(tracts["site"].map(mean)), imputed=imputed)
    alone = tracts["income"].isna()
    account.note(tracts[imputed & ~alone], "Tracts with no income figure, counted at their bus's mean")
    what = "Tracts with no income figure, left out as their bus has no other"
    return account.drop(tracts, alone, what, "no income figure, nor any at its bus")
