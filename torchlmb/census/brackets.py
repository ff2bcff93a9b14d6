"""Income brackets as customer groups, because a median hides the poorest households."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd

from torchlmb.census import counties, quantities, variables
from torchlmb.census.geoids import ID_COLUMNS, read_places
from torchlmb.census.tracts import first_rows
from torchlmb.errors import InputError, argument, check_kind, listing
from torchlmb.tables.names import name_key
from torchlmb.tables.table import read_table
from torchlmb.tables.text import FilePath

_EDGES = variables.BRACKET_EDGES
_LABELS = (*(f"${low:,} to ${high - 1:,}" for low, high in pairwise(_EDGES)), f"${_EDGES[-1]:,} or more")
_CODES = tuple(f"S1901_C01_{line:03}E" for line in range(1, 12))  # all households, then % in each bracket


def read_brackets(
    path: FilePath, *, top_income: float = 300_000.0, decimal: str | None = None
) -> pd.DataFrame:
    """Read the ten income brackets of Census table S1901.

    The result has a row for each place and bracket: `geoid`, `bracket`, `households` and
    `household_income`, with `attrs["notices"]`. A bracket's income is taken to be its midpoint, and
    `top_income` ($ a year) for the open bracket from $200,000.
    """
    if not _EDGES[-1] <= top_income < math.inf:
        raise InputError(
            argument("top_income") + f" must be finite and at least {_EDGES[-1]:,}, got {top_income}"
        )
    names = (*ID_COLUMNS, *_CODES)
    keys = {name_key(name) for name in names}
    whole = read_table(path, expect=names, keep=lambda name: name_key(name) in keys, decimal=decimal)
    total_column, *columns = (whole.column(code) for code in _CODES)
    places = read_places(whole)
    table, notices = places.table, [*whole.notices, *places.notices]
    for column in (total_column, *columns):
        variables.check_label(table, column, places.labels.get(column, ""), notices)
    totals = quantities.read_amounts(table, total_column)
    for column in columns:
        table = table.with_text(
            column, [c[:-1].rstrip() if c.endswith("%") else c for c in table.text(column)]
        )
    percent = np.column_stack([table.numbers(column, missing=True, size="small") for column in columns])
    percent[percent < 0] = np.nan  # the API's codes for a suppressed estimate
    sums = percent.sum(axis=1)
    wrong = (totals > 0) & (np.abs(sums - 100) > 1)  # ten roundings to 0.1 miss by at most 0.5
    if wrong.any():
        index = int(wrong.argmax())
        raise table.error(index, columns[0], f"the ten brackets add up to {sums[index]:g} %, not 100 %")

    counts = percent * (totals / np.where(sums > 0, sums, np.nan))[:, None]
    counts[totals == 0] = 0
    frame = first_rows(places, pd.DataFrame(counts), notices)
    unknown = frame.index[frame.isna().any(axis=1)]
    if len(unknown):
        notices.append(
            f"{table.path.name}: places whose brackets are unknown were left out: {len(unknown):,} "
            f"({listing(unknown, 3)})."
        )
    frame = frame.drop(unknown)
    incomes = [*((low + high) / 2 for low, high in pairwise(_EDGES)), float(top_income)]
    brackets = pd.DataFrame(
        {
            "geoid": frame.index.repeat(len(_LABELS)),
            "bracket": np.tile(_LABELS, len(frame)),
            "households": frame.to_numpy().ravel(),
            "household_income": np.tile(incomes, len(frame)),
        }
    )
    brackets.attrs["notices"] = notices
    quantities.announce(notices)
    return brackets


def split_by_bracket(groups: pd.DataFrame, brackets: pd.DataFrame) -> pd.DataFrame:
    """Divide each row of `Assignment.groups` among the brackets of its tract.

    The result has the same columns and `bracket`, with `attrs["notices"]`. Every household of a bus still
    uses the same energy. A tract with no brackets stays one group, whose bracket is "all".
    """
    for frame, name, column, source in (
        (groups, "groups", "share", "assign_tracts(...).groups"),
        (brackets, "brackets", "bracket", "read_brackets"),
    ):
        check_kind(frame, name, pd.DataFrame, source)
        if column not in frame:
            raise InputError(f"{name} has no column {column!r}: it must be as from {source}")
    filled = brackets[brackets["households"] > 0]
    changes = counties.recoded(set(filled["geoid"]), set(groups["geoid"]))
    parts = pd.DataFrame(
        {
            "geoid": filled["geoid"].replace(changes),
            "bracket": filled["bracket"],
            "part": filled["households"] / filled.groupby("geoid")["households"].transform("sum"),
            "income": filled["household_income"],
        }
    )
    split = groups.merge(parts, on="geoid", how="left")
    whole = split["bracket"].isna()
    if whole.all():
        raise InputError("the brackets and the tracts have no GEOID in common")
    part = split["part"].fillna(1.0)
    households, income = split["households"] * part, split["income"].fillna(split["household_income"])
    split = split.drop(columns=["part", "income"]).assign(
        bracket=split["bracket"].fillna("all"),
        households=households,
        household_income=income,
        total_income=households * income,
        share=split["share"] * part,
        imputed=split["imputed"] & whole,
    )
    unsplit = split["geoid"][whole].unique()
    notice = f"Tracts with no brackets, kept as one group: {len(unsplit):,} ({listing(unsplit, 3)})."
    split.attrs["notices"] = [notice] if len(unsplit) else []
    if changes:
        split.attrs["notices"].append(counties.recoding_notice("Brackets", changes))
    quantities.announce(split.attrs["notices"])
    return split
