"""The fields of several census files as one table."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from torchlmb.census import quantities
from torchlmb.census.geoids import check_joinable
from torchlmb.errors import InputError, listing

_FIELDS = (*quantities.NAMES, "household_kwh")


@dataclass(frozen=True, eq=False)
class Column:
    """One field of one file, by GEOID."""

    field: str
    file: str
    values: pd.Series
    margin: pd.Series | None = None
    kind: str = "median"  # of an income


def join(found: list[Column], notices: list[str]) -> pd.DataFrame:
    """A row for every id, and a column for every field. Where two files give a value, the earlier counts."""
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
            notices.append(f"{both} disagree on {word(field)}, and the first counts: {counted(differ)}.")
        elif len(shared):
            notices.append(f"{both} both give {word(field)}; duplicates count once: {counted(shared)}.")
        merged[field] = old.combine_first(new).reindex(old.index.union(new.index, sort=False))
        files[field] += f" + {column.file}"

    margins = {field: margin for field in merged if (margin := _margin(found, field)) is not None}
    if "aggregate" in merged:
        _take_means(merged, margins, files, notices)
    compared = [field for field in _FIELDS if field in merged and field not in ("lon", "household_kwh")]
    for a, b in combinations(compared, 2):
        if files[a] != files[b]:
            check_joinable(set(merged[a].index), set(merged[b].index), f"{files[a]} and {files[b]}")
    index = pd.Index(list({code: None for column in found for code in column.values.index}), name="geoid")
    for field in compared:
        absent = index.difference(merged[field].index)
        if len(absent):
            notices.append(f"Unmatched GEOIDs, which {files[field]} does not have: {counted(absent)}.")
    columns = {field: merged[field] for field in _FIELDS if field in merged}
    columns |= {f"{f}_margin": margins[f] for f in ("income", "households", "aggregate") if f in margins}
    return pd.DataFrame({name: values.reindex(index) for name, values in columns.items()}, index)


def _margin(found: list[Column], field: str) -> pd.Series | None:
    """Each place's margin from the file whose estimate counts, if any file has margins."""
    columns = [column for column in found if column.field == field]
    if all(column.margin is None for column in columns):
        return None
    parts = [pd.Series(column.margin, column.values.dropna().index, dtype=float) for column in columns]
    margin = pd.concat(parts)
    return margin[~margin.index.duplicated()]


def _take_means(
    merged: dict[str, pd.Series], margins: dict[str, pd.Series], files: dict[str, str], notices: list[str]
) -> None:
    """Turn aggregate income into the income of a household, where there is no other."""
    total, file = merged.pop("aggregate"), files["aggregate"]
    if "income" in merged:
        notices.append(f"{file}: aggregate income was not used, as {files['income']} gives incomes.")
        margins.pop("aggregate", None)
        return
    if "households" not in merged:
        raise InputError(f"{file} holds aggregate income: add the number of households, as in table B11001")
    households = merged["households"].reindex(total.index)
    merged["income"], files["income"] = total.where(total > 0) / households.where(households > 0), file
    if "aggregate" in margins and "households" in margins:  # the Census's rule for a ratio
        both = pd.DataFrame(
            {"total": margins["aggregate"], "count": merged["income"] * margins["households"]}
        )
        margins["income"] = np.hypot(both["total"], both["count"]) / households
    notices.append(f"{file}: incomes are aggregate income over households: means, which run above medians.")


def word(field: str) -> str:
    """A field's name in a notice."""
    words = {"households": "number of households", "aggregate": "aggregate income", "household_kwh": "use"}
    return "location" if field in ("lat", "lon") else words.get(field, field)


def counted(geoids: Sequence[str]) -> str:
    """How many places, and the first few."""
    return f"{len(geoids):,} ({listing(geoids, 3)})"
