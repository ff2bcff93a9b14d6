"""pandapower's JSON. powerio reads it as a power flow; this adds what pandapower's OPF also obeys."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import powerio

from torchlmb.errors import InputError, listing, silenced
from torchlmb.network.formats.case import Case
from torchlmb.network.formats.exchange import from_module

_KM_PER_DEGREE = 111.2  # of latitude
_BUS_COLUMNS = {
    "bus": ["BUS_I"],
    "gen": ["GEN_BUS"],
    "branch": ["F_BUS", "T_BUS"],
    "dcline": ["F_BUS", "T_BUS"],
}


def read_pandapower(module: powerio.PioModule, text: str, path: Path) -> Case:
    """Units run gen, ext_grid, sgen; branches run line, trafo, then the switches between buses."""
    case = from_module(module, path, handled=("switch",))
    # powerio counts buses from 1, where the file's own index starts at 0.
    for table, names in _BUS_COLUMNS.items():
        for name in names:
            case.column(table, name)[:] -= 1
    net = json.loads(text)["_object"]
    # pandas 2 warns of the dtypes of empty columns, but each column is converted as it is read.
    with silenced(FutureWarning, "The behavior of .* concatenation"):
        units = pd.concat({kind: _table(net, kind) for kind in ("gen", "ext_grid", "sgen")})
        branches = pd.concat({kind: _table(net, kind) for kind in ("line", "trafo")})
    starts = _values(branches, "from_bus", np.nan).fillna(_values(branches, "hv_bus", np.nan))
    if not (
        np.array_equal(_values(units, "bus", np.nan), case.column("gen", "GEN_BUS"))
        and np.array_equal(starts, case.column("branch", "F_BUS"))
    ):
        raise InputError(f"{path}: not every generator, line and transformer could be read")
    case.ppc["gen_name"] = list(units.reindex(columns=["name"])["name"].astype(object).fillna(""))
    _limit_units(case, units)
    _derate(case, branches)
    _set_switches(case, _table(net, "switch"), branches.index)
    if _is_drawing(case, _table(net, "line")):
        case.locations = None
    loads = _table(net, "load")
    if len(unknown := loads.index[_values(loads, "p_mw", np.nan).isna()]):
        raise InputError(f"{path}: load {listing(unknown)}: p_mw is not a number")
    if len(flexible := loads.index[_values(loads, "controllable", 0) == 1]):
        case.notices.append(f"controllable loads are held at p_mw: load {listing(flexible)}")
    return case


def _is_drawing(case: Case, lines: pd.DataFrame) -> bool:
    """Whether the geodata are a diagram's. Read as degrees, they would stretch the lines many times over."""
    if case.locations is None or lines.empty:
        return False
    latitude = pd.Series(case.locations[:, 0], index=case.column("bus", "BUS_I").astype(np.int64))
    rise = np.abs(latitude[lines["from_bus"]].to_numpy() - latitude[lines["to_bus"]].to_numpy())
    return bool(np.nansum(rise) * _KM_PER_DEGREE > 2 * _values(lines, "length_km", 0).sum())


def _table(net: dict[str, Any], name: str) -> pd.DataFrame:
    if name not in net:
        return pd.DataFrame()
    split = json.loads(net[name]["_object"])
    return pd.DataFrame(split["data"], index=split["index"], columns=split["columns"])


def _values(table: pd.DataFrame, column: str, default: float) -> pd.Series:
    """An optional column as numbers."""
    return (
        pd.to_numeric(table.reindex(columns=[column])[column], errors="coerce").astype(float).fillna(default)
    )


def _limit_units(case: Case, units: pd.DataFrame) -> None:
    """A gen is free unless it says otherwise, an sgen fixed unless it says otherwise."""
    kind = units.index.get_level_values(0)
    controllable = _values(units, "controllable", np.nan)
    fixed = ((kind == "gen") & (controllable == 0)) | ((kind == "sgen") & (controllable != 1))
    output = _values(units, "p_mw", 0) * _values(units, "scaling", 1)
    case.column("gen", "PMIN")[:] = np.where(fixed, output, _values(units, "min_p_mw", -np.inf))
    case.column("gen", "PMAX")[:] = np.where(fixed, output, _values(units, "max_p_mw", np.inf))


def _derate(case: Case, branches: pd.DataFrame) -> None:
    loading = _values(branches, "max_loading_percent", np.nan)
    rating = case.column("branch", "RATE_A")
    rating *= (loading.fillna(100) / 100 * _values(branches, "df", 1)).to_numpy()
    if unset := np.count_nonzero(loading.isna() & (rating > 0)):
        case.notices.append(
            f"{unset} branches have no max_loading_percent. They are held to their full rating, "
            "where pandapower's own OPF would not limit them"
        )


def _set_switches(case: Case, switches: pd.DataFrame, branches: pd.Index) -> None:
    for switch in switches.itertuples():
        branch = ({"l": "line", "t": "trafo"}.get(switch.et), switch.element)
        if switch.et == "b":
            case.add_row("branch", F_BUS=switch.bus, T_BUS=switch.element, BR_STATUS=switch.closed)
        elif not switch.closed and branch in branches:
            case.column("branch", "BR_STATUS")[branches.get_loc(branch)] = 0
    if len(resistive := switches.index[_values(switches, "z_ohm", 0) > 0]):
        case.notices.append(f"the impedance of switches is left out: switch {listing(resistive)}")
