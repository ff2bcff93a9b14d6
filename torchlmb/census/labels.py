"""What the tables say of a tract in words: its county, and any column that the user names."""

import re
from collections.abc import Sequence

import pandas as pd

from torchlmb.census.geoids import Places
from torchlmb.errors import argument
from torchlmb.tables.notation import is_missing

NAME_COLUMNS = ("name", "geographic area name", "location", "geo display label")
# As in "Census Tract 1.07; Honolulu County; Hawaii".
_COUNTY = re.compile(r"Tract [\d.]+[,;] ([^,;]+)[,;] [^,;]+$")


def county_names(files: Sequence[Places]) -> dict[str, str]:
    """By the first five digits of a GEOID, from the tracts' full names."""
    names: dict[str, str] = {}
    for places in reversed(files):
        for column in places.table.cells:
            if places.table.header[column].casefold().replace(".", " ").replace("-", " ") in NAME_COLUMNS:
                cells = {
                    geoid[:5]: cell
                    for geoid, cell in zip(places.geoids, places.table.text(column), strict=True)
                }
                names |= {code: match[1] for code, cell in cells.items() if (match := _COUNTY.search(cell))}
    return names


def read_label(files: Sequence[Places], name: str) -> pd.Series:
    """A column as text by GEOID, NaN where it is blank. Where two rows give it, the earlier counts."""
    parts = [
        pd.Series(places.table.text(column), places.geoids, dtype=object)
        for places in files
        if (column := places.table.find(name)) is not None
    ]
    if not parts:
        raise files[0].table.lacks(f"no file has the column {name!r} that was named in " + argument("keep"))
    cells = pd.concat(parts)
    # "N" is the Census's code for no figure, and everyone else's for no.
    cells = cells[[cell in ("N", "n", "None", "none") or not is_missing(cell) for cell in cells]]
    return cells[~cells.index.duplicated()]
