"""PyPSA's folder of CSV files, with the columns that powerio passes over."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from torchlmb.errors import InputError, listing
from torchlmb.network.formats.case import SIZE_LIMIT, Case, parse
from torchlmb.network.formats.exchange import from_module
from torchlmb.tables.text import read_text

# Columns that we do not model, each with PyPSA's default, at which it has no effect.
_UNMODELLED = {
    "generators": {"p_nom_extendable": 0, "committable": 0, "sign": 1},
    "loads": {"sign": -1},
    "lines": {"s_nom_extendable": 0},
    "transformers": {"s_nom_extendable": 0},
    "links": {"p_nom_extendable": 0, "marginal_cost": 0},
}
_NUMBERS = {
    *(
        "active",
        "v_nom",
        "x",
        "y",
        "r",
        "g",
        "b",
        "s_nom",
        "s_max_pu",
        "tap_ratio",
        "phase_shift",
        "efficiency",
    ),
    *("p_set", "q_set", "p_nom", "p_min_pu", "p_max_pu", "marginal_cost_quadratic"),
    *(column for defaults in _UNMODELLED.values() for column in defaults),
}


def read_pypsa(folder: Path) -> Case:
    """Branches run lines, then transformers."""
    files = sorted(folder.glob("*.csv"))
    if folder / "buses.csv" not in files:
        raise InputError(f"{folder} is not a PyPSA folder, for it has no buses.csv; nor is it a case file")
    if sum(file.stat().st_size for file in files if file.exists()) > SIZE_LIMIT:
        raise InputError(f"{folder} is larger than the limit of {SIZE_LIMIT / 1e6:,.0f} MB for a case")
    # powerio reads a folder only from disk, and only in UTF-8.
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch)
        for file in files:
            (copy / file.name).write_text(read_text(file, limit=SIZE_LIMIT), encoding="utf-8")
        tables = {kind: _table(copy, kind, folder) for kind in ("buses", "shunt_impedances", *_UNMODELLED)}
        case = from_module(parse(copy, "pypsa-csv", folder), folder)
    case.ppc["gen_name"] = list(tables["generators"].index)
    _limit_branches(case, {kind: tables[kind] for kind in ("lines", "transformers")}, folder)
    for kind, defaults in _UNMODELLED.items():
        for column, default in defaults.items():
            if len(names := tables[kind].index[_values(tables[kind], column, default) != default]):
                case.notices.append(f"{column} in {kind}.csv is not applied: {listing(names)}")
    return case


def _table(copy: Path, kind: str, folder: Path) -> pd.DataFrame:
    """A component's table by name, with numbers checked: powerio puts its default in place of a bad one."""
    file = folder / f"{kind}.csv"
    try:
        table = pd.read_csv(copy / file.name, dtype=str, keep_default_na=False, index_col=False).fillna("")
    except FileNotFoundError:
        return pd.DataFrame()
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise InputError(f"{file}: {str(error).strip()}") from None
    if "name" not in table:
        raise InputError(
            f"{file} has no column `name`: PyPSA's tables are comma-separated, with one header row"
        )
    table = table.set_index("name")
    for column in _NUMBERS.intersection(table.columns):
        cells = table[column].str.strip().str.lower()
        table[column] = pd.to_numeric(cells.replace({"true": "1", "false": "0"}), errors="coerce").astype(
            float
        )
        if len(bad := cells[table[column].isna() & (cells != "")]):
            raise InputError(f"{file}: row {bad.index[0]}, column {column}: `{bad.iloc[0]}` is not a number")
    return table


def _values(table: pd.DataFrame, column: str, default: float) -> np.ndarray:
    return table.reindex(columns=[column])[column].fillna(default).to_numpy(dtype=float)


def _limit_branches(case: Case, tables: dict[str, pd.DataFrame], folder: Path) -> None:
    for kind, table in tables.items():
        if "type" in table and len(typed := table.index[table["type"] != ""]):
            raise InputError(
                f"{folder / kind}.csv: {listing(typed)}: a standard type gives the impedance. In PyPSA, call "
                "calculate_dependent_values() and clear the type column before you export"
            )
    names = np.concatenate([table.index for table in tables.values()])
    rating = case.column("branch", "RATE_A")
    if len(names) != len(rating):
        raise InputError(f"{folder}: not every line and transformer could be read")
    rating *= np.concatenate([_values(table, "s_max_pu", 1) for table in tables.values()])
    if len(ties := names[case.column("branch", "BR_X") == 0]):
        case.notices.append(f"a branch with no reactance x is read as a tie: {listing(ties)}")
    if len(unrated := names[(rating == 0) & (case.column("branch", "BR_STATUS") == 1)]):
        case.notices.append(
            f"a rating of 0 is read as no limit, where PyPSA allows no flow: {listing(unrated)}"
        )
