"""Census tables joined by GEOID."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from torchlmb.census import quantities
from torchlmb.census.geoids import ID_COLUMNS, Places, check_joinable, read_places
from torchlmb.errors import InputError, argument, listing, remedy
from torchlmb.tables.layout import name_key
from torchlmb.tables.table import Table, read_table
from torchlmb.tables.text import FilePath

_FIELDS = tuple(quantities.NAMES)
_LONG = ("variable", "estimate", "value")
_KEYS = {field: [name_key(name) for name in names] for field, names in quantities.NAMES.items()}
# data.census.gov's labels, for a download whose row of codes was deleted.
_LABELS = {
    "income": re.compile(
        r"estimate(medianhouseholdincomeinthepast12monthsin\d{4}inflationadjusteddollars"
        r"|householdsmedianincome)"
    ),
    "households": re.compile("estimatehouseholdstotal"),
}


@dataclass(frozen=True, eq=False)
class _Column:
    """One field of one file, by GEOID."""

    field: str
    file: str
    values: pd.Series


def read_tracts(
    *paths: FilePath, columns: Mapping[str, str] | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """Join census tables of tracts, block groups or ZCTAs.

    The result is indexed by GEOID (text), with a row for every id in any file, and has those of `income`
    (median, $ a year), `households`, `lat` and `lon` that the files hold. Unknown is NaN. Where two files
    give a value, the earlier one counts. `attrs["notices"]` lists what could change an answer.

    `columns` maps "geoid" or any of those four to its name in the files, where that is not recognised.
    `decimal` is "." or ",", for files that do not show their decimal mark.
    """
    if not paths:
        raise InputError("read_tracts needs at least one file")
    named = _check_names(columns)
    tables = [_read(path, named, decimal) for path in paths]
    notices = [notice for table in tables for notice in table.notices]
    found: list[_Column] = []
    for places in _identify(tables, named):
        notices += places.notices
        found += _read_fields(places, named, notices)
    frame = _join(found, notices)
    frame.attrs["notices"] = list(dict.fromkeys(notices))
    quantities.announce(frame.attrs["notices"])
    return frame


def first_rows(places: Places, values: pd.DataFrame, notices: list[str]) -> pd.DataFrame:
    """Index `values` by GEOID. A repeated row counts once; one that contradicts the first is an error."""
    values = values.set_axis(pd.Index(places.geoids, name="geoid"))
    repeated = values.index.duplicated()
    contradicts = repeated & ~values.reset_index().duplicated().to_numpy()
    table = places.table
    if contradicts.any():
        index = int(contradicts.argmax())
        geoid = places.geoids[index]
        first = table.rows[places.geoids.index(geoid)]
        raise table.error(
            index, places.column, f"{geoid} is a duplicate of row {first} with other values; keep one of them"
        )
    if repeated.any():
        notices.append(
            f"{table.path.name}: duplicate rows were counted once: {_count(values.index[repeated])}."
        )
    return values[~repeated]


def _check_names(columns: Mapping[str, str] | None) -> dict[str, str]:
    named = dict(columns or {})
    for field, name in named.items():
        if field not in ("geoid", *_FIELDS) or not isinstance(name, str):
            raise InputError(
                argument("columns")
                + f" maps geoid, {', '.join(_FIELDS)} to column names; got {field!r}: {name!r}"
            )
    return named


def _read(path: FilePath, named: dict[str, str], decimal: str | None) -> Table:
    names = [*ID_COLUMNS, *_LONG, *named.values(), "Energy Burden (% income)"]
    keys = {name_key(name) for name in names}
    fields = [name + ending for known in quantities.NAMES.values() for name in known for ending in ("", "E")]
    return read_table(
        path,
        expect=[*names, *fields, "name", "geographic area name"],
        keep=lambda name: name_key(name) in keys or any(_matching([name], f, named) for f in _FIELDS),
        decimal=decimal,
    )


def _identify(tables: list[Table], named: dict[str, str]) -> list[Places]:
    """Each file's ids. A name in `columns` applies to the files that have it, and some file must."""
    for field, name in named.items():
        if not any(
            name_key(name) in (key, key.removesuffix("e"))
            for table in tables
            for key in map(name_key, [*table.header, *_variables(table)])
        ):
            raise tables[0].lacks(f"no file has the column {name!r} that was named for {field}")
    geoid = named.get("geoid")
    names = [geoid if geoid and table.find(geoid) is not None else None for table in tables]
    places = [read_places(table, name) for table, name in zip(tables, names, strict=True)]
    known = {code for some in places for code in some.geoids if len(code) == 12 and code.startswith("0")}
    if known and len(tables) > 1:
        return [read_places(table, name, known) for table, name in zip(tables, names, strict=True)]
    return places


def _matching(names: Iterable[str], field: str, named: dict[str, str]) -> list[str]:
    """Those of `names` that could hold `field`, the best first."""
    keys = {name: name_key(name) for name in names}
    if field in named:
        chosen = name_key(named[field])
        exact = [name for name, key in keys.items() if key == chosen]
        if given := exact or [name for name, key in keys.items() if key == chosen + "e"]:
            return given
    taken = {name_key(name) for name in named.values()}
    keys = {name: key for name, key in keys.items() if key not in taken}
    found = [name for known in _KEYS[field] for name, key in keys.items() if key in (known, known + "e")]
    return found + [name for name, key in keys.items() if field in _LABELS and _LABELS[field].fullmatch(key)]


def _variables(table: Table) -> list[str]:
    """The variables of a long table, which has a row for each place and variable."""
    variable = table.find("variable")
    if variable is None or table.find("estimate", "value") is None:
        return []
    return list(dict.fromkeys(table.text(variable)))


def _locate(
    places: Places, field: str, named: dict[str, str], notices: list[str]
) -> tuple[Places, int] | None:
    """The rows and the column that hold `field`."""
    table = places.table
    header = [table.header[column] for column in table.cells]
    names = _matching([*header, *_variables(table)], field, named)
    if not names:
        return None
    if len(names) > 1:
        notices.append(f"{table.path.name}: {field} was read from {names[0]}, not {listing(names[1:])}.")
    if names[0] in header:
        return places, table.column(names[0])
    variables = table.text(table.column("variable"))
    rows = [index for index, variable in enumerate(variables) if name_key(variable) == name_key(names[0])]
    part = Places(table.take(rows), places.column, [places.geoids[index] for index in rows], [])
    return part, table.column("estimate", "value")


def _read_fields(places: Places, named: dict[str, str], notices: list[str]) -> list[_Column]:
    file = places.table.path.name
    located = {field: found for field in _FIELDS if (found := _locate(places, field, named, notices))}
    if not located:
        raise places.table.lacks(
            "no income, households or coordinates were recognised (name them, as in "
            + remedy("column", 'columns={"income": NAME}', "income")
            + ")"
        )
    if ("lat" in located) != ("lon" in located):
        raise places.table.lacks("one of latitude and longitude is missing")
    series = {}
    for field, (part, column) in located.items():
        if field == "income":
            values = _incomes(part, column, notices)
        elif field == "households":
            values = quantities.read_amounts(part.table, column)
        else:
            values = part.table.numbers(column, missing=True, size="small")
        series[field] = first_rows(part, pd.DataFrame({field: values}), notices)[field]
        unknown = series[field].index[series[field].isna()]
        if len(unknown):
            notices.append(f"{file}: places whose {_word(field)} is unknown: {_count(unknown)}.")
    if "lat" in located:
        lat = series["lat"]

        def error(index: int, field: str, cause: str) -> InputError:
            part, column = located[field]
            return part.table.error(part.geoids.index(lat.index[index]), column, cause)

        quantities.check_coordinates(lat.to_numpy(), series["lon"].reindex(lat.index).to_numpy(), error)
    return [_Column(field, file, values) for field, values in series.items()]


def _incomes(places: Places, column: int, notices: list[str]) -> np.ndarray:
    table = places.table
    incomes = quantities.read_incomes(table, column)
    if incomes.bounded.any():
        bounded = dict.fromkeys(np.array(places.geoids)[incomes.bounded])
        notices.append(quantities.bounds_notice(table.path.name, list(bounded)))
    if table.find("Energy Burden (% income)") is not None:
        notices.append(f"{table.path.name}: incomes in a LEAD export are means, which run above medians.")
    return np.where(incomes.values > 0, incomes.values, np.nan)  # mapping tools write 0 for no figure


def _join(found: list[_Column], notices: list[str]) -> pd.DataFrame:
    merged: dict[str, pd.Series] = {}
    files: dict[str, str] = {}
    for column in found:
        field, new = column.field, column.values
        if field not in merged:
            merged[field], files[field] = new, column.file
            continue
        old = merged[field]
        both = f"{files[field]} and {column.file}"
        # Files of separate areas stack. Any others must be of one geography and vintage.
        lengths = {len(code) for code in (old.index[0], new.index[0]) if code.isdigit()}
        if len(lengths) > 1 or not old.index.intersection(new.index).empty:
            check_joinable(set(old.index), set(new.index), both)
        shared = old.dropna().index.intersection(new.dropna().index)
        differ = shared[old[shared] != new[shared]]
        if len(differ):
            notices.append(f"{both} disagree on {_word(field)}, and the first counts: {_count(differ)}.")
        elif len(shared):
            notices.append(f"{both} both give {_word(field)}; duplicates count once: {_count(shared)}.")
        merged[field] = old.combine_first(new).reindex(old.index.union(new.index, sort=False))
        files[field] += f" + {column.file}"

    compared = [field for field in _FIELDS if field in merged and field != "lon"]
    for a, b in combinations(compared, 2):
        if files[a] != files[b]:
            check_joinable(set(merged[a].index), set(merged[b].index), f"{files[a]} and {files[b]}")
    index = pd.Index(list({code: None for column in found for code in column.values.index}), name="geoid")
    for field in compared:
        absent = index.difference(merged[field].index)
        if len(absent):
            notices.append(f"Unmatched GEOIDs, which {files[field]} does not have: {_count(absent)}.")
    return pd.DataFrame({field: merged[field].reindex(index) for field in _FIELDS if field in merged})


def _word(field: str) -> str:
    return {"households": "number of households", "lat": "location", "lon": "location"}.get(field, field)


def _count(geoids: Sequence[str]) -> str:
    return f"{len(geoids):,} ({listing(geoids, 3)})"
