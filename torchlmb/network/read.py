"""Read a network from a case file."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from torchlmb.errors import InputError, Notice, argument, listing, remedy
from torchlmb.network.columns import Columns, as_floats
from torchlmb.network.costs import POLYNOMIAL
from torchlmb.network.elements import Floats
from torchlmb.network.formats.case import SIZE_LIMIT, Case, parse
from torchlmb.network.formats.exchange import from_module
from torchlmb.network.formats.matpower import read_matpower
from torchlmb.network.formats.powermodels import read_powermodels
from torchlmb.network.formats.powerworld import read_powerworld
from torchlmb.network.formats.psse import read_psse
from torchlmb.network.grid import Network
from torchlmb.network.tables import from_tables
from torchlmb.tables.text import read_text

# Our name for each format, and powerio's.
_FORMATS = {
    "matpower": "matpower",
    "psse": "psse",
    "powerworld": "powerworld",
    "pandapower": "pandapower-json",
    "pypsa": "pypsa-csv",
    "powermodels": "powermodels-json",
}
_SUFFIXES = {".m": "matpower", ".raw": "psse", ".rawx": "psse-rawx", ".aux": "powerworld", ".json": None}
_READERS = {
    "psse": read_psse,
    "powerworld": read_powerworld,
    "powermodels-json": read_powermodels,
}


def read_network(
    path: str | os.PathLike[str],
    *,
    linear_cost: ArrayLike | None = None,
    quadratic_cost: ArrayLike | None = None,
    format: str | None = None,
) -> Network:
    """Read a MATPOWER, PSS/E, PowerWorld, pandapower or PowerModels file, or a PyPSA folder.

    `linear_cost` ($/MWh) and `quadratic_cost` ($/MW²h) are each a scalar or (K,), in the order of the
    file's units, those out of service included. Given, they replace all the file's costs.
    `format` is needed only where the name does not tell: "matpower", "psse", "powerworld", "pandapower",
    "pypsa" or "powermodels". Whatever could change an answer is warned as a `Notice` and kept in `notices`.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"path must name a file; Network.from_pypower takes a case dict. Got {type(path).__name__}"
        )
    path = Path(os.path.expanduser(path))
    case = _read_case(path, format)
    if "gen" in case.ppc:
        if linear_cost is None and quadratic_cost is None:
            _require_costs(case, path)
        else:
            case.ppc["gencost"] = _given_costs(linear_cost, quadratic_cost, len(case.ppc["gen"]), path)
    elements = from_tables(case.ppc, str(path))
    if case.locations is not None:
        lat, lon = _on_earth(case.locations).T.copy()
        elements = elements._replace(buses=replace(elements.buses, lat=lat, lon=lon))
    notices = tuple(f"{path.name}: " + notice for notice in case.notices)
    for notice in notices:
        warnings.warn(notice, Notice, stacklevel=2)
    return Network(*elements, name=path.stem, notices=tuple(map(str, notices)))


def _read_case(path: Path, format: str | None) -> Case:
    if format is not None and format not in _FORMATS:
        raise InputError(argument("format") + f" is {format!r}; choose from {listing(_FORMATS)}")
    if format in (None, "pypsa") and os.path.isdir(path):
        from torchlmb.network.formats.pypsa import read_pypsa  # it needs pandas, which is slow to import

        return read_pypsa(path)
    if format == "pypsa":
        raise InputError(f"{path} is not a folder, which is what PyPSA's export_to_csv_folder writes")
    if format is None and path.suffix.lower() in (".csv", ".tsv", ".xlsx") and os.path.exists(path):
        raise InputError(
            f"{path} is named as a table, but a grid case is wanted here: one of {listing(_SUFFIXES)}, "
            "or the whole folder of a PyPSA export"
        )
    if format is None and path.suffix.lower() not in _SUFFIXES and os.path.exists(path):
        raise InputError(
            f"{path}: the name does not tell the format. Cases are read from {listing(_SUFFIXES)} files and "
            f"PyPSA's CSV folders. Save it as one of those, or pass "
            + argument("format", "format=")
            + f" one of {listing(_FORMATS)}"
        )
    text = read_text(path, limit=SIZE_LIMIT)
    token = _SUFFIXES[path.suffix.lower()] if format is None else _FORMATS[format]
    if token == "psse" and text.lstrip().startswith("{"):
        token = "psse-rawx"
    if token == "matpower":
        return read_matpower(text, path)
    module = parse(text.encode(), token, path)
    source = getattr(module.value, "source_format", "")
    if source == "pandapower-json":
        from torchlmb.network.formats.pandapower import read_pandapower  # it needs pandas too

        return read_pandapower(module, text, path)
    reader = _READERS.get(source)
    return reader(module, text, path) if reader else from_module(module, path)


def _require_costs(case: Case, path: Path) -> None:
    """Every unit that the OPF could move needs a cost."""
    gencost = case.ppc.get("gencost", np.zeros((0, 0)))
    count = len(case.ppc["gen"])
    advice = remedy(
        "costs",
        f"Pass read_network linear_cost= (and quadratic_cost=), a scalar or one value a unit "
        f"({count} in all), or give the command line --costs FILE",
        count,
    )
    # PyPSA and PowerWorld write zeros where no cost was ever entered.
    if count and not np.nan_to_num(gencost[:count, 4:], nan=0).any():
        raise InputError(f"{path} has no generator costs, so it has no prices. " + advice)
    if len(gencost) == count and (unpriced := ~gencost.any(axis=1)).any():
        free = (case.column("gen", "GEN_STATUS") > 0) & (
            case.column("gen", "PMIN") != case.column("gen", "PMAX")
        )
        if (needed := np.flatnonzero(unpriced & free)).size:
            buses = case.column("gen", "GEN_BUS")
            units = listing(f"{row + 1} (bus {buses[row]:.0f})" for row in needed)
            raise InputError(f"{path} has no cost for unit {units}. " + advice)
        gencost[unpriced, 0] = POLYNOMIAL


def _given_costs(linear: ArrayLike | None, quadratic: ArrayLike | None, count: int, path: Path) -> Floats:
    """A gencost table for `count` units."""
    if linear is None:
        raise InputError("quadratic_cost needs linear_cost too, for the two replace all the file's costs")
    columns = {}
    for name, value in (("quadratic_cost", 0.0 if quadratic is None else quadratic), ("linear_cost", linear)):
        column = as_floats(value, name)
        if column.shape not in ((), (count,)):
            raise InputError(f"{name} has shape {column.shape}, but {path} has {count} units")
        columns[name] = np.broadcast_to(column, count)
    given = Columns(columns, "generator at index", first=0)
    given.refuse(columns["quadratic_cost"] < 0, "quadratic_cost is {quadratic_cost}; a cost must be convex")
    gencost = np.tile([POLYNOMIAL, 0.0, 0.0, 3.0, 0.0, 0.0, 0.0], (count, 1))
    gencost[:, 4], gencost[:, 5] = given.finite("quadratic_cost"), given.finite("linear_cost")
    return gencost


def _on_earth(locations: Floats) -> Floats:
    """The locations that are degrees. The same fields also hold map projections, drawings and unset zeros."""
    known = np.isfinite(locations).all(axis=1) & locations.any(axis=1)
    places = locations[known]
    projected = (np.abs(places) > (90, 180)).any()
    around_origin = ((places < 0).any(axis=0) & (places > 0).any(axis=0)).all()
    return np.where(np.expand_dims(known & ~(projected | around_origin), 1), locations, np.nan)
