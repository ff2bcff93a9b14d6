"""From the shared options to a network, its households, a tariff and a model."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from torch import nn

from torchlmb.census import Assignment, assign_tracts, read_brackets, read_income, read_locations, read_tracts
from torchlmb.census.buses import has_load
from torchlmb.cli.messages import flag
from torchlmb.cli.options import ModelOptions, TariffName
from torchlmb.equity import BurdenModel, CostOfService, PassThrough, Wholesale
from torchlmb.errors import InputError
from torchlmb.network import Network, read_network
from torchlmb.opf import DCOPF
from torchlmb.study.costs import read_with_costs
from torchlmb.study.households import bus_burden
from torchlmb.study.utilities import read_utilities

_TARIFF_FLAGS = {
    TariffName.PASS_THROUGH: ("adder", "margin"),
    TariffName.COST_OF_SERVICE: ("utilities", "operating_cost", "per_bus"),
}


def load_model(options: ModelOptions, *, on_failure: Literal["raise", "mask"] = "raise") -> BurdenModel:
    """The model with one customer group a bus, over a year."""
    network = load_network(options)
    burden = bus_burden(
        network, load_households(options, network), options.residential_share, options.household_kwh
    )
    return BurdenModel(
        load_opf(options, network, on_failure=on_failure), burden, load_tariff(options, network)
    )


def load_network(options: ModelOptions) -> Network:
    if options.costs is None:
        return read_network(options.case, format=options.case_format)
    return read_with_costs(options.case, options.costs, format=options.case_format, decimal=options.decimal)


def load_opf(
    options: ModelOptions, network: Network, *, on_failure: Literal["raise", "mask"] = "raise"
) -> DCOPF:
    return DCOPF(
        network,
        on_failure=on_failure,
        shedding_price=options.shedding_price,
        flow_penalty=options.flow_penalty,
        dc_lines=options.dc_lines,
        losses=options.losses,
    )


def load_households(options: ModelOptions, network: Network) -> pd.DataFrame | Assignment:
    """A table by bus for `--income`, and an assignment for `--tracts`."""
    if (options.income is None) == (not options.tracts):
        raise InputError("give the households either as --income FILE or as --tracts FILE")
    locations = None
    if options.locations is not None:
        locations = read_locations(options.locations, network, decimal=options.decimal)
    if options.income is not None:
        refuse_unused(options, ("max_distance_km", "column"), "--tracts")
        buses = read_income(options.income, network, decimal=options.decimal)
        if locations is not None:
            buses[["lat", "lon"]] = locations
            buses.attrs["notices"] += locations.attrs["notices"]
        return buses
    tracts = read_tracts(*options.tracts or (), columns=_columns(options.column), decimal=options.decimal)
    reach = {} if options.max_distance_km is None else {"max_distance_km": options.max_distance_km}
    return assign_tracts(network, tracts, locations, **reach)


def load_brackets(path: Path | None, top_income: float | None, decimal: str | None) -> pd.DataFrame | None:
    """The table of `--brackets`, if one is given."""
    if path is None:
        return None
    if top_income is None:
        return read_brackets(path, decimal=decimal)
    return read_brackets(path, top_income=top_income, decimal=decimal)


def load_tariff(options: ModelOptions, network: Network) -> nn.Module:
    for tariff, flags in _TARIFF_FLAGS.items():
        if tariff != options.tariff:
            refuse_unused(options, flags, f"--tariff {tariff}")
    for name in ("adder", "margin", "operating_cost"):
        if not math.isfinite(value := getattr(options, name) or 0.0):
            raise InputError(f"{flag(name)} must be finite, but is {value}")
    if options.tariff == TariffName.WHOLESALE:
        return Wholesale()
    if options.tariff == TariffName.PASS_THROUGH:
        return PassThrough(options.adder or 0.0, options.margin or 0.0)
    utility, cost = ["all"] * len(network.bus_ids), None
    if options.utilities is not None:
        utility, cost = read_utilities(options.utilities, network, decimal=options.decimal)
    if cost is None:
        cost = np.where(has_load(network), options.operating_cost or 0.0, 0.0)
    elif options.operating_cost is not None:
        raise InputError(f"{options.utilities} has an operating_cost column, so leave out --operating-cost")
    return CostOfService(utility, cost, per_bus=options.per_bus)


def refuse_unused(options: ModelOptions, names: tuple[str, ...], needs: str) -> None:
    """A flag that would have no effect is a mistake, or the user would believe that it had one."""
    given = {*settings(options), *input_files(options)}
    for name in names:
        if name in given and getattr(options, name) != getattr(ModelOptions, name):
            raise InputError(f"{flag(name)} needs {needs}")


def input_files(options: ModelOptions) -> dict[str, list[Path]]:
    """The files that were given, by option."""
    lists = {name: value if isinstance(value, list) else [value] for name, value in asdict(options).items()}
    return {name: paths for name, paths in lists.items() if paths and isinstance(paths[0], Path)}


def settings(options: ModelOptions) -> dict[str, Any]:
    """The options that are set and are not files, as JSON holds them."""
    files = input_files(options)
    return {name: value for name, value in asdict(options).items() if name not in files and value is not None}


def _columns(pairs: list[str] | None) -> dict[str, str]:
    columns: dict[str, str] = {}
    for pair in pairs or ():
        field, _, name = pair.partition("=")
        if not name or field in columns:
            raise InputError(f"--column takes FIELD=NAME, once a field, as in income=pay; got {pair!r}")
        columns[field] = name
    return columns
