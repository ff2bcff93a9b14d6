"""The fields of several census files as one table."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import pandas as pd

from torchlmb.census import quantities
from torchlmb.census.geoids import check_joinable
from torchlmb.errors import InputError, listing

_FIELDS = tuple(quantities.NAMES)


@dataclass(frozen=True, eq=False)
class Column:
    """One field of one file, by GEOID."""

    field: str
    file: str
    values: pd.Series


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

    if "aggregate" in merged:
        _take_means(merged, files, notices)
    compared = [field for field in _FIELDS if field in merged and field != "lon"]
    for a, b in combinations(compared, 2):
        if files[a] != files[b]:
            check_joinable(set(merged[a].index), set(merged[b].index), f"{files[a]} and {files[b]}")
    index = pd.Index(list({code: None for column in found for code in column.values.index}), name="geoid")
    for field in compared:
        absent = index.difference(merged[field].index)
        if len(absent):
            notices.append(f"Unmatched GEOIDs, which {files[field]} does not have: {counted(absent)}.")
    return pd.DataFrame({field: merged[field].reindex(index) for field in _FIELDS if field in merged})


def _take_means(merged: dict[str, pd.Series], files: dict[str, str], notices: list[str]) -> None:
    """Turn aggregate income into the income of a household, where there is no other."""
    total, file = merged.pop("aggregate"), files["aggregate"]
    if "income" in merged:
        notices.append(f"{file}: aggregate income was not used, as {files['income']} gives incomes.")
        return
    if "households" not in merged:
        raise InputError(f"{file} holds aggregate income: add the number of households, as in table B11001")
    households = merged["households"].reindex(total.index)
    merged["income"], files["income"] = total.where(total > 0) / households.where(households > 0), file
    notices.append(f"{file}: incomes are aggregate income over households: means, which run above medians.")


def word(field: str) -> str:
    """A field's name in a notice."""
    words = {"households": "number of households", "aggregate": "aggregate income"}
    return "location" if field in ("lat", "lon") else words.get(field, field)


def counted(geoids: Sequence[str]) -> str:
    """How many places, and the first few."""
    return f"{len(geoids):,} ({listing(geoids, 3)})"
